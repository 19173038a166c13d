"""Ridge for many targets at once: the linear system (Q + D)·A = B, with a column of A and B for each.

In the primal and in the dual alike, a column's duality gap is rᵀ·D⁻¹·r/2, for its residual r. Where the penalty D is
zero or next to it, the distance to the optimum is rᵀ·(Q + D)⁻¹·r/2, which a factorisation bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.terms import L2
from ..._types import State
from ..certificates.whitening import EPSILON
from ..kernel_objective import KernelObjective
from ..objective import Objective
from ..operators.design import Design
from ..problem import Answer, Certificate, ManyProblems, Problem, Starts, start_rows
from .targets import SumErrors, certificates_from_sums, epsilon_of, intercepts_for

_LEAST_OBJECTIVE = 1e-14  # relative to the baseline; the driver asks for no smaller gap


class Products(NamedTuple):
    """How Q multiplies, and how far its rounding can reach."""

    times: Callable[[Tensor], Tensor]
    norms: Tensor  # the norms of the coordinates' columns
    epsilon: float  # the error of an entry of Q, relative to its columns' norms
    magnification: float  # from the square of a residual's error, relative to those norms, to the objective
    float32: bool = False
    # Multiplies by at least half the inverse Hessian. It is given where D⁻¹ does not serve.
    inverse: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(cls, problem: Problem) -> Products:
        """Return the products with the data, or with its Gram matrix if that is kept."""
        quadratic = problem.on_data
        magnification = float((problem.norms.square() / problem.terms.fields[L2]).max())
        if isinstance(quadratic, Design) and quadratic.keeps_gram:
            return cls(quadratic.times, quadratic.stored_norms, epsilon_of(quadratic, float32=False), magnification)
        return cls(quadratic.times, problem.norms, EPSILON, magnification)


class _Targets(NamedTuple):
    rhs: Tensor  # B
    baselines: Tensor  # each column's objective at zero coefficients
    answers: Callable[[Tensor], list[Answer]]  # turns A into each target's answer


def _of_linear_model(objective: Objective, first: Problem, float32: bool) -> _Targets:
    design = first.on_data
    assert isinstance(design, Design)

    def answers(coefficients: Tensor) -> list[Answer]:
        rows = coefficients.T.clone(memory_format=torch.contiguous_format)
        return list(map(Answer, *first.comm.agree(rows, intercepts_for(design, means, rows))))

    def answers_from_duals(duals: Tensor) -> list[Answer]:
        size = duals.norm(dim=0).clamp_(min=1e-300)  # float32 has a narrow range
        products = design.data.times((duals / size).float()) * size if float32 else design.data.times(duals)
        products = design.gather_shared_vector(products)
        return answers(products if design.mean is None else products.addr_(design.mean, duals.sum(0), alpha=-1))

    if first.form == "dual":
        targets = objective.centred_targets(objective.data)
        means = targets.means
        baselines = targets.squares() / 2 / objective.terms.ridge
        return _Targets(objective.data.gather_rows(targets.rows()), baselines, answers_from_duals)
    correlations, baselines, means = objective.target_sums(float32)
    return _Targets(correlations.T, baselines, answers)


def _of_kernel_model(objective: KernelObjective) -> _Targets:
    def answers(duals: Tensor) -> list[Answer]:
        return [Answer(column, duals.new_zeros(()), column) for column in duals.T.clone()]

    baselines = objective.weights @ objective.targets.square() / (2 * objective.ridges[0])
    return _Targets(objective.targets, baselines, answers)


class ManyRidges(ManyProblems):
    """Ridge for many targets. It has the methods of `Problem` that conjugate gradients use, on matrices."""

    def __init__(
        self, objective: Objective | KernelObjective, first: Problem, products: Products, starts: Starts
    ) -> None:
        """Start at `starts`, or at zero. `first` is any one target's problem, whose Q and D all targets share."""
        self.form = first.form
        self.scale = first.scale
        self.comm = first.comm
        self._products = products
        self._ridge = first.terms.fields[L2].expand(first.size)[:, None]
        self._movable = first.terms.movable.expand(first.size)[:, None]
        if isinstance(objective, KernelObjective):
            targets = _of_kernel_model(objective)
        else:
            targets = _of_linear_model(objective, first, products.float32)
        self._rhs = targets.rhs * self._movable
        self._answers = targets.answers
        (self.baselines,) = self.comm.agree(targets.baselines)
        self._values = torch.zeros_like(self._rhs)
        self._residual = self._rhs
        self._steps = 0  # steps taken from zero. After the first, the running residual drifts from the true one
        if any(starts):
            rows = start_rows(starts, self._values.T, "coefficients" if self.form == "primal" else "dual")
            self._values = (rows.T * self._movable).contiguous()
            self._steps = 2 if self._values.any() else 0
        self._goals = torch.zeros_like(self.baselines)  # each relative to its target's objective
        # For each target, how many certificates in a row have shown that rounding keeps it from its goal.
        self._blocked_checks = torch.zeros_like(self.baselines)
        self._checked_steps = -1  # the count of steps at the last certificate

    def residual(self) -> Tensor:
        return self._residual

    def along(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        return directions, self._products.times(directions).addcmul_(self._ridge, directions).mul_(self._movable)

    def advance(self, directions: Tensor, lengths: Tensor, residual: Tensor) -> None:
        self._values.addcmul_(directions, lengths)
        self._residual = residual
        self._steps += 1

    def expect_drift(self) -> None:
        """Call this before a step whose product is rounded, so that no certificate trusts its residual."""
        self._steps = max(self._steps, 1)

    def _objectives_and_gaps(self) -> tuple[Tensor, Tensor]:
        if self._products.inverse is None:
            gaps = self._ridge[:, 0].reciprocal() @ self._residual.square() / 2
        else:
            gaps = torch.linalg.vecdot(self._products.inverse(self._residual), self._residual, dim=0).clamp_(min=0)
        gains = (self._rhs + self._residual).mul_(self._values).sum(0) / 2
        return (self.baselines - gains if self.form == "primal" else gains + gaps), gaps

    def seems_solved(self, residual: Tensor, goal: float) -> bool:
        objectives, gaps = self._objectives_and_gaps()
        goals = self._goals * torch.minimum(objectives, self.baselines).clamp(min=_LEAST_OBJECTIVE * self.baselines)
        return bool((gaps <= goals / 2).all())

    def _rounding(self) -> tuple[Tensor, Tensor]:
        """Return each target's error in its objective, and the gap that the error in its residual would make alone."""
        products = self._products
        size = (products.norms[:, None] * self._values).norm(dim=0)
        of_objective = size.square()
        if self.form == "primal":  # B is a product too
            with_rhs = size + (2 * self.baselines).sqrt()
            of_objective = size * with_rhs
            size = with_rhs
        of_residual = products.magnification * (products.epsilon * size) ** 2
        return products.epsilon * of_objective, of_residual.where(size > 0, 0.0)  # the magnification may be infinite

    def certificates(self) -> list[Certificate]:
        (self._values,) = self.comm.agree(self._values)
        if self._steps > 1:
            self._residual = self._rhs - self.along(self._values)[1]
        objectives, gaps, of_objective, of_residual = self.comm.agree(*self._objectives_and_gaps(), *self._rounding())
        self._objectives = objectives
        self._least_gaps = of_objective + of_residual
        of_bound = self._least_gaps + 2 * (of_residual * gaps).nan_to_num(0.0, math.inf).sqrt()
        errors = SumErrors(of_objective if self.form == "primal" else of_bound, of_bound)  # a dual's includes its gap
        self._is_within_error = gaps <= of_bound
        self._blocked_checks += self._steps != self._checked_steps
        self._checked_steps = self._steps
        return certificates_from_sums(objectives, objectives - gaps, errors, self.baselines)

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        wanted = self.baselines.new_tensor(goals)
        fractions = wanted / torch.minimum(self._objectives, self.baselines)
        self._goals = fractions.nan_to_num(1.0, 1.0).clamp(min=0)
        self._blocked_checks *= self._is_within_error | ((self._least_gaps > wanted) & (wanted > 0))
        is_short = wanted.new_tensor(gaps) > wanted
        self.stalled = bool(is_short.any() and (self._blocked_checks[is_short] > 1).all())

    def answers(self) -> list[Answer]:
        return self._answers(self._values)

    def state(self, portable: bool) -> State:
        residual = self._residual.to("cpu", copy=True) if self._steps <= 1 else None
        blocked = [self._checked_steps, self._blocked_checks.tolist()]
        values = self._values.to("cpu", copy=True)
        return {"values": values, "steps": self._steps, "residual": residual, "blocked": blocked}

    def load(self, state: State, portable: bool) -> None:
        self._values = state["values"].to(self._rhs, copy=True)
        self._steps = state["steps"]
        if "blocked" in state:
            self._checked_steps, checks = state["blocked"]
            self._blocked_checks = self.baselines.new_tensor(checks)
        if state["residual"] is not None:
            self._residual = state["residual"].to(self._rhs)
