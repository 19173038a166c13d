"""Ridge for many targets at once: (Q + D)·A = B by conjugate gradients, with a matrix product for each iteration.

In the primal and in the dual alike, a column's duality gap is rᵀ·D⁻¹·r/2, for its residual r.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._comm.exchange import FeatureSpace
from ..._compute.blas import product
from ..._math.cholesky import LEAST_DAMPING, factorise, substitute
from ..._math.terms import L2
from ..._problems.certificates.whitening import EPSILON
from ..._problems.forms.targets import SumErrors, certificates_from_sums, epsilon_of, gram_of
from ..._problems.operators.design import Design
from ..._problems.problem import Answer, Certificate, Problem
from ..._types import State
from .._run import Driven
from .._stopping import FULL_PRECISION
from .conjugate_gradients import ConjugateRun, is_overdue
from .recurrence import Recurrence

_ROUGH_ROUNDS = 2  # the first is all but exact on the matrix that was factored


class Targets(NamedTuple):
    rhs: Tensor  # B
    baselines: Tensor  # each column's objective at zero coefficients
    answers: Callable[[Tensor], list[Answer]]  # from A


@dataclass(kw_only=True)
class System:
    """The side of the equations that all targets share."""

    name: str
    form: str
    scale: float
    limit: int
    comm: Communicator
    times: Callable[[Tensor], Tensor]  # by Q
    precondition: Callable[[Tensor], Tensor]
    ridge: Tensor  # D, as a column
    movable: Tensor
    norms: Tensor  # of the coordinates' columns
    epsilon: float = EPSILON  # of an entry of Q, beside its columns' norms
    magnification: float  # from the square of a residual's error, beside those norms, to the objective


def _system(problem: Problem, precondition: Callable[[Tensor], Tensor], name: str, limit: int) -> System:
    ridge = problem.terms.fields[L2].expand(problem.size)
    return System(
        name=name,
        form=problem.form,
        scale=problem.scale,
        limit=limit,
        comm=problem.comm,
        times=problem.on_data.times,
        precondition=precondition,
        ridge=ridge[:, None],
        movable=problem.terms.movable.expand(problem.size)[:, None],
        norms=problem.norms[:, None],
        magnification=float((problem.norms.square() / ridge).max()),
    )


def system_of(single: ConjugateRun) -> System:
    """From a run on any one of the targets."""
    system = _system(single.problem, single.recurrence.precondition, single.name, single.limit)
    design = single.problem.on_data
    if isinstance(design, Design) and design.keeps_gram:
        return replace(system, norms=design.stored_norms[:, None], epsilon=epsilon_of(design, rough=False))
    return system


def rough_system(problem: Problem) -> System:
    """On a Gram matrix that was multiplied in float32. Certificates allow for its rounding."""
    design = problem.on_data
    assert isinstance(design, Design)
    gram = gram_of(design, rough=True)
    epsilon = epsilon_of(design, rough=True)
    ridge = problem.terms.fields[L2].expand(problem.size)
    movable = problem.terms.movable.expand(problem.size)
    hessian = (gram + ridge.diag()).mul_(movable).mul_(movable[:, None])
    factor = factorise(hessian, LEAST_DAMPING)
    solve: Callable[[Tensor], Tensor] = partial(substitute, factor)
    squares = design.stored_norms.square() * movable
    magnification = float(squares @ ridge.reciprocal())
    if problem.form == "primal":  # tall data is curved far more than by its penalty
        inverse = torch.cholesky_inverse(factor)
        solve = partial(product, inverse)
        by_inverse = 2 * float(squares @ inverse.diagonal())
        if epsilon * by_inverse < 1:  # the true Hessian is then at least half of this one
            magnification = min(magnification, by_inverse)
    return replace(
        _system(problem, solve, "Cholesky", _ROUGH_ROUNDS),
        times=partial(product, gram),
        norms=design.stored_norms[:, None],
        epsilon=epsilon,
        magnification=magnification,
    )


class ManyTargetsRun(Driven):
    def __init__(self, system: System, targets: Targets, seed: int) -> None:
        super().__init__(seed)
        self.name = system.name
        self.form = system.form
        self.scale = system.scale
        self.limit = system.limit
        self._system = system
        self._comm = system.comm
        self._rhs = targets.rhs * system.movable
        self._answers = targets.answers
        (self._baselines,) = self._comm.agree(targets.baselines)
        self._values = torch.zeros_like(self._rhs)
        self._recurrence = Recurrence(self._rhs, system.precondition, FeatureSpace(self._comm, len(self._rhs)))
        self._checked = 0
        self._goals = torch.zeros_like(self._baselines)  # each over its objective
        # For each target, how many certificates in a row have shown that rounding keeps it from its goal.
        self._blocked_checks = torch.zeros_like(self._baselines)

    def _times(self, directions: Tensor) -> Tensor:
        system = self._system
        return system.times(directions).addcmul_(system.ridge, directions).mul_(system.movable)

    def _objectives_and_gaps(self) -> tuple[Tensor, Tensor]:
        residual = self._recurrence.residual
        gaps = self._system.ridge[:, 0].reciprocal() @ residual.square() / 2
        gains = (self._rhs + residual).mul_(self._values).sum(0) / 2
        return (self._baselines - gains if self.form == "primal" else gains + gaps), gaps

    def round(self) -> None:
        directions = self._recurrence.turn()
        self._values.addcmul_(directions, self._recurrence.advance(self._times(directions)))

    def due(self) -> bool:
        objectives, gaps = self._objectives_and_gaps()
        goals = self._goals * torch.minimum(objectives, self._baselines).clamp(min=FULL_PRECISION * self._baselines)
        return is_overdue(self.rounds, self._checked) or bool(self._comm.agree_on(bool((gaps <= goals / 2).all()))[0])

    def baselines(self) -> list[float]:
        return self._baselines.tolist()

    def _rounding(self) -> tuple[Tensor, Tensor]:
        """Each target's error in its objective, and the gap that the error in its residual would make alone."""
        system = self._system
        size = (system.norms * self._values).norm(dim=0)
        of_objective = size.square()
        if self.form == "primal":  # B is a product too
            with_rhs = size + (2 * self._baselines).sqrt()
            of_objective = size * with_rhs
            size = with_rhs
        return system.epsilon * of_objective, system.magnification * (system.epsilon * size) ** 2

    def certificates(self) -> list[Certificate]:
        (self._values,) = self._comm.agree(self._values)
        if self.rounds > 1:  # the recurrence drifts from the true residual
            self._recurrence.residual = self._rhs - self._times(self._values)
        self._checked = self.rounds
        objectives, gaps, of_objective, of_residual = self._comm.agree(*self._objectives_and_gaps(), *self._rounding())
        self._objectives = objectives
        self._least_gaps = of_objective + of_residual
        of_bound = self._least_gaps + 2 * (of_residual * gaps).sqrt()
        errors = SumErrors(of_objective if self.form == "primal" else of_bound, of_bound)  # a dual's includes its gap
        self._is_within_error = gaps <= of_bound
        return certificates_from_sums(objectives, objectives - gaps, errors, self._baselines)

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        wanted = self._baselines.new_tensor(goals)
        shares = wanted / torch.minimum(self._objectives, self._baselines)
        self._goals = shares.nan_to_num(1.0, 1.0).clamp(min=0)
        self._blocked_checks.add_(1).mul_(self._is_within_error | (self._least_gaps > wanted))
        is_short = wanted.new_tensor(gaps) > wanted
        self.stalled = bool(is_short.any() and (self._blocked_checks[is_short] > 1).all())

    def answers(self) -> list[Answer]:
        return self._answers(self._values)

    def state(self, portable: bool) -> State:
        own = {"rounds": self.rounds, "seed": self.seed, "values": self._values.to("cpu", copy=True)}
        return own | self._recurrence.state()

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._values = state["values"].to(self._rhs, copy=True)
        self._recurrence.load(state)
        self._recurrence.residual = self._rhs - self._times(self._values)
