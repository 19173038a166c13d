"""Conjugate gradients on a ridge problem: (Q + D)·a = b, for the quadratic's Hessian Q and the penalty's D."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._problems.forms.ridges import ManyRidges, Products
from ..._problems.kernel_objective import KernelObjective
from ..._problems.objective import Objective
from ..._problems.operators.design import Design
from ..._problems.problem import Certificate, Problem, Starts
from ..._types import State
from .._run import Run
from .recurrence import Recurrence

_LONGEST_WAIT = 24  # rounds between certificates, or half of those so far: the recurrence drifts from the residual


def require_linear_system(problem: Problem, name: str) -> None:
    if not problem.terms.is_quadratic or not isinstance(problem.on_data, Design):
        raise ValueError(
            f"{name} does not serve this model, but only ridge problems without positive=True. Use solver='auto'."
        )


class ConjugateRun(Run[Any]):
    """Conjugate gradients under way: on vectors for one target, or on matrices with a column for each of many."""

    limit = 10_000
    always_due = False
    needs_certificate = True

    def __init__(self, problem: Any, seed: int, precondition: Callable[[Tensor], Tensor], name: str) -> None:
        """Start on `problem`, which is a `Problem` or has the methods of `ManyRidges`."""
        super().__init__(problem, seed)
        self.name = name
        like = problem.point.coefficients if self._many is None else problem.residual()
        self.recurrence = Recurrence(torch.zeros_like(like), precondition, FeatureSpace(problem.comm, len(like)))
        self._checked = 0

    def for_all(self, objective: Objective | KernelObjective, starts: Starts) -> "ConjugateRun":
        """Return a run on all the targets of `objective`, with the preconditioner that this has for one of them."""
        ridges = ManyRidges(objective, self.problem, Products.of(self.problem), starts)
        run = ConjugateRun(ridges, self.seed, self.recurrence.precondition, self.name)
        run.limit = self.limit
        return run

    def _take_residual(self) -> None:
        self.recurrence.residual = self.problem.residual()
        self._checked = self.rounds

    def certify(self) -> Certificate:
        certificate = super().certify()
        self._take_residual()
        return certificate

    def certificates(self) -> list[Certificate]:
        certificates = super().certificates()
        if self._many is not None:
            self._take_residual()
        return certificates

    def round(self) -> None:
        self.recurrence.turn()
        step, product = self.recurrence.multiply(self.problem.along)
        length = self.recurrence.advance(product)
        self.problem.advance(step, length, self.recurrence.residual)

    def due(self) -> bool:
        is_overdue = self.rounds - self._checked >= max(_LONGEST_WAIT, self._checked // 2)
        if self.always_due or is_overdue:
            return True
        return self.recurrence.should_stop(self.problem.seems_solved(self.recurrence.residual, self.goal))

    def state(self, portable: bool) -> State:
        return super().state(portable) | self.recurrence.state()

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.recurrence.load(state)
