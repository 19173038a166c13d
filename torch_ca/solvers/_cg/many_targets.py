"""Ridge for many targets at once: (Q + D)·A = B by conjugate gradients, with a matrix product for each iteration.

In the primal and in the dual alike, a column's duality gap is rᵀ·D⁻¹·r/2, for its residual r.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._math.terms import L2
from ..._problems.certificates.whitening import EPSILON
from ..._problems.problem import Answer, Certificate
from ..._types import State
from .._run import Driven
from .._stopping import FULL_PRECISION
from .conjugate_gradients import ConjugateRun, is_overdue
from .recurrence import Recurrence


class Targets(NamedTuple):
    rhs: Tensor  # B
    baselines: Tensor  # each column's objective at zero coefficients
    answers: Callable[[Tensor], list[Answer]]  # from A


class ManyTargetsRun(Driven):
    def __init__(self, single: ConjugateRun, targets: Targets) -> None:
        """`single` is on any one of the targets, and lends its problem and its preconditioner."""
        super().__init__(single.seed)
        self.name = single.name
        self.form = single.form
        self.scale = single.scale
        self.limit = single.limit
        problem = single.problem
        self._comm = problem.comm
        self._quadratic = problem.on_data
        self._norms = problem.norms[:, None]
        self._ridge = problem.terms.fields[L2].expand(problem.size)[:, None]
        self._movable = problem.terms.movable.expand(problem.size)[:, None]
        self._rhs = targets.rhs * self._movable
        self._answers = targets.answers
        (self._baselines,) = self._comm.agree(targets.baselines)
        self._values = torch.zeros_like(self._rhs)
        space = FeatureSpace(self._comm, len(self._rhs))
        self._recurrence = Recurrence(self._rhs, single.recurrence.precondition, space)
        self._checked = 0
        self._goals = torch.zeros_like(self._baselines)  # each over its objective

    def _times(self, directions: Tensor) -> Tensor:
        return self._quadratic.times(directions).addcmul_(self._ridge, directions).mul_(self._movable)

    def _objectives_and_gaps(self) -> tuple[Tensor, Tensor]:
        residual = self._recurrence.residual
        gaps = (residual.square() / self._ridge).sum(0) / 2
        gains = (self._values * (self._rhs + residual)).sum(0) / 2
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

    def certificates(self) -> list[Certificate]:
        (self._values,) = self._comm.agree(self._values)
        if self.rounds > 1:  # the recurrence drifts from the true residual
            self._recurrence.residual = self._rhs - self._times(self._values)
        self._checked = self.rounds
        objectives, gaps = self._objectives_and_gaps()
        size = (self._norms * self._values).norm(dim=0)
        magnified = float((self._norms.square() / self._ridge).max())  # a weak penalty magnifies a residual's error
        rounding = EPSILON * size**2 + magnified * (EPSILON * (size + (2 * self._baselines).sqrt())) ** 2
        (figures,) = self._comm.agree(torch.stack([objectives, objectives - gaps, rounding], 1))
        self._objectives = figures[:, 0]
        return [Certificate(*row) for row in figures.tolist()]

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        shares = self._baselines.new_tensor(goals) / torch.minimum(self._objectives, self._baselines)
        self._goals = shares.nan_to_num(1.0, 1.0).clamp(min=0)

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
