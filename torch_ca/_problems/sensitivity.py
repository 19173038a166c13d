"""The gradients of a fit, by implicit differentiation.

At the optimum the objective's gradient F is zero on the free parameters, and the others stay where they are under a
small change. So for a gradient g with respect to the parameters, solve H·v = g with the Hessian on the free ones. The
gradient with respect to any input is then that of −v·F, with v and the parameters held fixed. No iterate of the fit is
needed. In names, `by_x` is the gradient with respect to x.

If the loss has kinks, the rows that lie at a kink stay there under a small change. What moves instead is their slopes,
which are the dual coefficients.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.terms import L1, L2, LOWER, RADIUS, UPPER
from ..losses import Loss
from .forms.tasks import Optimum
from .operators.free_hessian import FreeHessian, LossCurvature, PenaltyCurvature
from .operators.task_features import Span
from .task_loss import Kinks

NO_SOLUTION = 0.03  # a solve whose relative residual is above this has given no usable gradient
_KINKED_TOL = 1e-10  # at this relative gap, the rows at a loss's kinks can be told from those near them
_KINK_CURVATURE = 1e6  # given to a row at a kink, relative to the penalty's. A refinement gains 6 digits
_MOST_REFINEMENTS = 30
_OUT_OF_BOUNDS = 1e-3  # by how much a dual coefficient at a kink may miss its bounds, which lie about 1 apart
_ROUNDING = 1e-12  # the rounding error of a sum of weights that add up to 1
_SEEN = 1e-2  # a component above this fraction of a gradient is more than rounding to bfloat16 could explain
_ON_A_TAIL = 0.9  # a score that a further Newton step would move by this much is taken to be diverging
_MISMATCH = 1e-2  # a relative error above this, in the gradient of a penalty's strength, is worth a second solve
_FINEST = 1e-9  # the smallest relative residual that a solve is asked for. It is well above their rounding


def gap_for_gradients(loss: Loss, tol: float) -> float:
    """Return the relative gap that a fit must reach, if it is to be differentiated."""
    return tol if loss.smooth else min(tol, _KINKED_TOL)


class Adjoint(NamedTuple):
    """The solution v of the backward pass's system, and the changes that it makes to the rows' scores and slopes."""

    parameters: Tensor
    scores: Tensor  # A·v
    slopes: Tensor  # the change in the weighted slopes


class Sensitivity:
    def __init__(self, optimum: Optimum, tol: float) -> None:
        """Prepare to differentiate `optimum`. `tol` is the relative gap that the caller asked for."""
        self.problem, self.parameters, self.scores = optimum
        self.residual = 0.0  # the largest relative residual of any solve that missed its accuracy
        self.is_degenerate = False  # whether the rows at kinks could not be told from the others
        self._gap = gap_for_gradients(self.problem.loss.loss, tol)
        # The parameters err by about the root of the gap, so a solve that is three times as accurate adds little.
        self._accuracy = max(_FINEST, math.sqrt(min(tol, 1e-3)) / 3)
        self._span: Span | None
        self._narrow, self._span = self.problem.in_span or (self.problem, None)
        self._penalty_curvature = self.problem.penalty.curvature(self.parameters)

    @cached_property
    def _kinks(self) -> tuple[Kinks, Tensor]:
        """The loss's kinks, and which rows lie at one.

        Such a row's distance from its kink is about the size of the gap, and other rows are much further away. The
        square root of the gap separates the two.
        """
        features = self.problem.features
        kinks = Kinks.of(self.problem.loss)
        reach = math.sqrt(max(self._gap, 1e-14)) * kinks.spread(lambda part: features.row_sums(part * features.weights))
        return kinks, (((kinks.linear - self.scores).abs() - kinks.margin).abs() <= reach) & (features.weights > 0)

    def _kinks_curvature(self) -> LossCurvature:
        """Return a curvature so high on the rows at the loss's kinks that the penalty can hardly move them."""
        features = self.problem.features
        bend = self._penalty_curvature.diagonal
        reach = (features.squares(features.weights) / bend).nan_to_num_(0.0, 0.0).sum(2, keepdim=True)
        curvature = _KINK_CURVATURE * features.rows / reach.where(reach > 0, 1.0)
        return LossCurvature(self._kinks[1] * curvature * features.weights, has_jumps=True)

    @cached_property
    def _finite_intercepts(self) -> Tensor | None:
        """A mask of the intercepts that have a finite optimum, or None if all do.

        The intercept of a class that no row has would fall without bound, so it is held fixed.
        """
        loss = self.problem.loss
        if not self.problem.has_intercept or loss.loss.target_kind == "real":
            return None
        means = self.problem.features.row_sums(loss.targets * loss.weights)
        is_mixed = means > 0 if loss.is_coupled else means.abs() < 1 - _ROUNDING
        return None if is_mixed.all() else is_mixed

    def _free(self) -> Tensor | None:
        free = self.problem.penalty.free(self.parameters)
        if self._finite_intercepts is None:
            return free
        if free is None:
            free = self._finite_intercepts.new_ones(*self.parameters.shape[:2], self._narrow.features.width)
        free[..., -1:] = self._finite_intercepts
        return free

    def by_parameters(self, by_weight: Tensor, by_bias: Tensor) -> Tensor:
        """Turn the gradients of the weight and the bias into that of the parameters. A softmax's biases are centred."""
        mean = self.problem.features.mean
        if mean is None:
            return by_weight
        by_bias = by_bias[..., None]
        is_finite = torch.ones_like(by_bias) if self._finite_intercepts is None else self._finite_intercepts
        by_bias = by_bias * is_finite
        if self.problem.loss.is_coupled:
            by_bias -= is_finite * by_bias.sum(1, keepdim=True) / is_finite.sum(1, keepdim=True)
        return torch.cat([torch.addcmul(by_weight, by_bias, mean, value=-1), by_bias], 2)

    def is_singular(self, gradient: Tensor) -> bool:
        """Return whether the solve for `gradient` has shown that the optimum is not unique.

        Under an L1 penalty, a softmax's objective can be flat along a common shift of all classes. That matters only
        if `gradient` has a component along the shift.
        """
        if self.hessian.is_singular or not self.problem.terms.sparse or self.hessian.shifts is None:
            return self.hessian.is_singular
        along = (self.hessian.shifts * gradient).sum(1, keepdim=True) * self.problem.penalty.l1.sign()
        return bool(along.norm() > _SEEN * gradient.norm())

    def is_unbounded(self) -> bool:
        """Return whether unpenalised coefficients are on their way to infinity, as where they separate the classes.

        On an exponential tail, a Newton step moves some scores by about 1 however far the fit has gone.
        """
        problem = self.problem
        loss = problem.loss.loss
        if not problem.terms.free_count(1) or loss._of_residual or not loss.smooth:
            return False
        gradient = problem.features.correlate(self.slopes) + problem.penalty.gradient(self.parameters)
        step = self.hessian.solve(gradient, self._accuracy).values
        is_far = (problem.features.scores(step).abs() > _ON_A_TAIL) & (self.hessian.loss.diagonal > 0)
        if self._finite_intercepts is not None:
            is_far &= self._finite_intercepts
        return bool(problem.features.row_sums(is_far.double()).any())

    @cached_property
    def hessian(self) -> FreeHessian:
        """The Hessian on the free parameters. It is in the span of the rows, if the problem has that form."""
        narrow = self._narrow
        if narrow.is_quadratic:
            return narrow.constant_hessian
        of_loss = narrow.loss.curvature(self.scores) if narrow.loss.loss.smooth else self._kinks_curvature()
        of_penalty = self._penalty_curvature if self._span is None else PenaltyCurvature(narrow.penalty.l2)
        return FreeHessian(narrow.features, of_loss, of_penalty, self._free())

    def _solved(self, rhs: Tensor) -> Adjoint:
        span = self._span
        reduced = rhs if span is None else span.reduced(rhs)
        values, residuals = self.hessian.solve(reduced, self._accuracy)
        if residuals is not None and (largest := float(residuals.max())) > self._accuracy:
            self.residual = max(self.residual, largest)
            values = values.masked_fill(residuals > NO_SOLUTION, 0.0)  # they would be noise of any size
        scores = self._narrow.features.scores(values)
        if span is not None:  # off the span, the Hessian is the ridge alone
            values = span.expanded(values - self.hessian.penalty.times(reduced)).addcmul_(rhs, span.inverse_ridge)
        return Adjoint(values, scores, self.hessian.loss.times(scores))

    def adjoint(self, gradient: Tensor) -> Adjoint:
        """Solve H·v = `gradient`, which is with respect to the parameters."""
        if not math.isfinite(gradient.sum()):  # a loss scaler looks for this in the gradients
            return Adjoint(*(torch.full_like(part, math.nan) for part in (self.parameters, self.scores, self.scores)))
        adjoint = self._solved(gradient)
        return adjoint if self.problem.loss.loss.smooth else self._held_at_kinks(adjoint, gradient)

    def _held_at_kinks(self, adjoint: Adjoint, gradient: Tensor) -> Adjoint:
        """Refine the adjoint by the method of multipliers, until the rows at kinks do not move.

        A high but finite curvature alone lets those rows move a little.
        """
        features = self.problem.features
        energy = self.problem.by_system(gradient * adjoint.parameters)
        excess = features.row_sums(adjoint.slopes * adjoint.scores) - self._accuracy * energy
        if features.comm.agree_on(float(excess.max()))[0] <= 0:  # those rows hold next to none of the energy
            return adjoint
        for _ in range(_MOST_REFINEMENTS):
            force = self.hessian.loss.times(adjoint.scores)
            of_penalty = self._penalty_curvature.times(adjoint.parameters)
            change = self._solved(gradient - of_penalty - features.correlate(adjoint.slopes + force))
            change = change._replace(slopes=change.slopes + force)
            adjoint = Adjoint(*map(torch.add, adjoint, change))
            moved, size = features.row_sums(torch.stack([change.slopes, adjoint.slopes]).square_()).sum(2)
            error = math.sqrt((moved / size).nan_to_num_(0.0).max())
            if error <= self._accuracy or self.residual:
                return adjoint
        self.residual = max(self.residual, error)
        return adjoint

    @cached_property
    def slopes(self) -> Tensor:
        """The loss's weighted slopes. Those of the rows at kinks are the ones that make the parameters optimal."""
        problem = self.problem
        features = problem.features
        slopes = problem.loss.slopes(self.scores)
        if problem.loss.loss.smooth:
            return slopes
        kinks, at_kink = self._kinks
        slopes = slopes.masked_fill_(at_kink, 0.0)
        slopes += self.adjoint(-features.correlate(slopes) - problem.penalty.gradient(self.parameters)).slopes
        duals = -slopes / features.weights
        is_outside = (duals < kinks.lower - _OUT_OF_BOUNDS) | (duals > kinks.upper + _OUT_OF_BOUNDS)
        self.is_degenerate = bool(features.row_sums((is_outside & at_kink).double()).any())
        return slopes

    def by_features(self, adjoint: Adjoint) -> tuple[Tensor, Tensor]:
        """Return the gradient of X as two factors, of shapes (tasks, rank, rows) and (tasks, rank, features)."""
        rows = torch.cat([self.slopes, adjoint.slopes], 1).neg_()
        return rows, torch.cat([adjoint.parameters, self.parameters], 1)[..., : self.problem.features.count]

    def by_targets(self, adjoint: Adjoint) -> Tensor:
        loss = self.problem.loss
        if loss.loss._of_residual:
            return adjoint.slopes
        return -loss.each(loss.loss._slope_by_target, self.scores) * loss.weights * adjoint.scores

    def by_weights(self, adjoint: Adjoint) -> Tensor:
        """Return the gradient with respect to the rows' unnormalised weights, multiplied by the sum of those."""
        loss = self.problem.loss
        unmasked = replace(loss, weights=torch.ones_like(loss.weights))
        slopes = unmasked.slopes(self.scores).nan_to_num(0.0, 0.0, 0.0)
        slopes = slopes if loss.loss.smooth else slopes.masked_fill_(self._kinks[1], 0.0)  # those rows stay there
        own = (slopes * adjoint.scores).sum(1, keepdim=True)
        return self.problem.features.row_sums(own * loss.weights) - own

    def _polished(self, adjoint: Adjoint) -> Tensor:
        """Return the parameters, after one more Newton step if the penalty's gradient needs that.

        A fit that nearly interpolates its rows can err in directions that only the penalty sees, and v is large in
        those. Then the two sides of v·Λw = −v·Aᵀ·slopes, which are equal at the optimum, differ.
        """
        problem = self.problem
        if not problem.loss.loss.smooth:  # its fit was held to a far smaller gap
            return self.parameters
        of_penalty = problem.penalty.gradient(self.parameters)
        along = problem.by_system(adjoint.parameters * of_penalty)
        of_rows = problem.features.row_sums(adjoint.scores * self.slopes)
        mismatch = (along + problem.by_system(of_rows)).square().sum() - _MISMATCH**2 * along.square().sum()
        if not problem.features.comm.agree_on(float(mismatch))[0] > 0:
            return self.parameters
        residual = self.residual  # this right-hand side may be all rounding, which says nothing of the Hessian
        step = self._solved(problem.features.correlate(self.slopes) + of_penalty).parameters
        self.residual = residual
        return self.parameters - step

    def by_terms(self, adjoint: Adjoint, gradient: Tensor) -> Tensor:
        """Return the gradient with respect to the table of the penalty's terms, in the table's shape."""
        problem, parameters, solved = self.problem, self.parameters, adjoint.parameters
        penalty = problem.penalty
        polished = self._polished(adjoint)
        fields = {L1: -solved * parameters.sign(), L2: -solved * polished}
        if problem.terms.groups is not None:
            fields[RADIUS] = -solved * penalty.directions(polished)
        elif not problem.terms.is_unconstrained:  # a coefficient that a bound holds moves with it
            left = gradient - problem.features.correlate(adjoint.slopes)
            fields[LOWER] = left * (parameters == penalty.lower)
            fields[UPPER] = left * ((parameters == penalty.upper) & (parameters != penalty.lower))
        table = torch.zeros_like(problem.terms.table)
        for column, values in fields.items():
            table[..., column] = values[..., : penalty.count].sum_to_size(table.shape[:-1])
        return table
