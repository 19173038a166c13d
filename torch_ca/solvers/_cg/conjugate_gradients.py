"""Conjugate gradients on a ridge problem: (Q + D)·a = b, for the quadratic's Hessian Q and the penalty's D."""

from collections.abc import Callable

from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._math.terms import L2, LINEAR
from ..._problems.operators.design import Design
from ..._problems.problem import Certificate, Problem
from ..._types import State
from .._run import Run
from .recurrence import Recurrence

_LONGEST_WAIT = 24  # rounds between certificates, or half of those so far: the recurrence drifts from the residual


def require_linear_system(problem: Problem, name: str) -> None:
    if not problem.terms.is_quadratic or not isinstance(problem.on_data, Design):
        raise ValueError(
            f"{name} does not serve this model, but only ridge problems without positive=True. Use solver='auto'."
        )


def is_overdue(rounds: int, checked: int) -> bool:
    return rounds - checked >= max(_LONGEST_WAIT, checked // 2)


class ConjugateRun(Run[Problem]):
    limit = 10_000
    always_due = False
    needs_certificate = True

    def __init__(self, problem: Problem, seed: int, precondition: Callable[[Tensor], Tensor], name: str) -> None:
        super().__init__(problem, seed)
        self.name = name
        space = FeatureSpace(problem.comm, problem.size)
        self.recurrence = Recurrence(problem.quadratic.zeros(problem.size), precondition, space)
        self._checked = 0

    def certify(self) -> Certificate:
        certificate = super().certify()
        problem = self.problem
        l2 = problem.terms.fields[L2]
        linear = problem.terms.fields[LINEAR]
        residual = linear - problem.gradient - l2 * problem.point.coefficients
        self.recurrence.residual = residual * problem.terms.movable
        self._checked = self.rounds
        return certificate

    def round(self) -> None:
        terms = self.problem.terms
        direction = self.recurrence.turn()
        step, product = self.problem.quadratic.along(direction)
        length = self.recurrence.advance((product + terms.fields[L2] * direction) * terms.movable)
        self.problem.point.add(step, length)

    def due(self) -> bool:
        """With a ridge penalty the gap follows from the residual, so a certificate is needed only to confirm it."""
        if self.always_due or is_overdue(self.rounds, self._checked):
            return True
        residual = self.recurrence.residual
        (twice_gap,) = self.problem.comm.agree_on(float(residual @ (residual / self.problem.terms.fields[L2])))
        return twice_gap / 2 <= self.goal

    def state(self, portable: bool) -> State:
        return super().state(portable) | self.recurrence.state()

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.recurrence.load(state)
