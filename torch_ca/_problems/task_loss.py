"""A loss bound to the rows of one or more tasks: the weighted mean of ℓ(score + offset, target) for each.

Scores have shape (tasks, outputs, rows), and exclude the offset.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._math.conjugates import conjugate_bound
from .._math.terms import L1, LINEAR, LOWER, UPPER, Terms, soft
from ..losses import Loss
from .operators.free_hessian import LossCurvature
from .user_loss import check_loss, concave_at, not_convex

_MOST_DOUBLINGS = 60  # the most times that the bracket round the best intercept is doubled
_HALVINGS = 16  # bisections of that bracket. The baseline's error is the square of what is left, so few are needed
_SCALINGS = 20  # iterative scaling steps, which find a softmax's best intercepts when there is an offset


@dataclass
class TaskLoss:
    loss: Loss
    targets: Tensor  # shaped as the scores. They are class probabilities for a softmax, and ±1 for two classes
    weights: Tensor  # shape (tasks, 1, rows), with a sum of 1 for each task
    offset: Tensor | None = None

    @property
    def is_coupled(self) -> bool:
        """Whether the loss couples a row's outputs, as a softmax does."""
        return self.loss.target_kind == "classes"

    @cached_property
    def _counted(self) -> Tensor | None:
        return None if self.weights.all() else self.weights > 0

    @cached_property
    def extremes(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest target of each output, over the rows that have weight."""
        targets = self.targets
        if self._counted is not None:
            heaviest = self.weights.argmax(2, keepdim=True).expand(-1, targets.shape[1], -1)
            targets = targets.where(self._counted, targets.gather(2, heaviest))
        return targets.amin(2, keepdim=True), targets.amax(2, keepdim=True)

    def _listed(self, values: Tensor) -> Tensor:
        """Flatten the tasks into one list of samples, as the loss takes them."""
        return values.mT.reshape(-1, values.shape[1]) if self.is_coupled else values.reshape(-1)

    def _shaped(self, values: Tensor) -> Tensor:
        tasks, outputs, rows = self.targets.shape
        if self.is_coupled:
            return values.view(tasks, rows, outputs if values.ndim == 2 else 1).mT
        return values.view(tasks, outputs, rows)

    @cached_property
    def _listed_targets(self) -> Tensor:
        return self._listed(self.targets)

    def _shifted(self, scores: Tensor) -> Tensor:
        """Add the offset to the scores. A row of weight 0 gets the score 0, so that it cannot overflow."""
        scores = scores if self.offset is None else scores + self.offset
        return scores if self._counted is None else scores * self._counted

    def each(self, method: Callable[[Tensor, Tensor], Tensor], scores: Tensor) -> Tensor:
        """Apply one of the loss's methods to every row, without the weights."""
        return self._shaped(method(self._listed(self._shifted(scores)), self._listed_targets))

    def values(self, scores: Tensor) -> Tensor:
        """Return the weighted means, in shape (tasks, outputs, 1), or (tasks, 1, 1) if the outputs are coupled."""
        return self.each(self.loss.value, scores) @ self.weights.mT

    def slopes(self, scores: Tensor) -> Tensor:
        return self.each(self.loss.derivative, scores) * self.weights

    def curvature(self, scores: Tensor) -> LossCurvature:
        if self.loss._quadratic:
            return LossCurvature(self.weights)
        if self.is_coupled:
            chances = self._shifted(scores).softmax(1)
            return LossCurvature(chances * self.weights, chances)
        curvature = self.each(self.loss.curvature, scores).nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)
        return LossCurvature(curvature.mul_(self.weights))

    def conjugates(self, duals: Tensor, scores: Tensor) -> Tensor:
        """Return an upper bound on the conjugate of `values` at `duals`, which are near the slopes at `scores`."""
        unit = self._listed(duals / self.weights.clamp(min=1e-300))
        values = self.each(lambda shifted, targets: self.loss.conjugate(unit, targets, shifted), scores)
        total = (values if self._counted is None else values.where(self._counted, 0.0)) @ self.weights.mT
        if self.offset is None:
            return total
        return total - (duals * self.offset).sum((1, 2) if self.is_coupled else 2, keepdim=True)

    def balanced(self, slopes: Tensor) -> Tensor:
        """Return a nearby dual point that sums to zero over the rows, as an intercept demands."""
        sums = slopes.sum(2, keepdim=True)
        if not self.is_coupled:  # shrink the slopes of the sign that has the larger sum
            fraction = (2 * sums / (slopes.abs().sum(2, keepdim=True) + sums.abs())).nan_to_num_(0.0)
            return slopes - (slopes * sums.sign()).clamp_(min=0).mul_(fraction)
        # Each row hands the same fraction of every over-predicted class to the under-predicted ones.
        given = torch.addcmul(slopes, self.targets, self.weights)
        given *= (sums.clamp(min=0) / given.sum(2, keepdim=True)).nan_to_num_(0.0)
        wanted = sums.clamp(max=0)
        wanted = (wanted / wanted.sum(1, keepdim=True)).nan_to_num_(1 / slopes.shape[1])
        return (slopes - given).addcmul_(given.sum(1, keepdim=True), wanted)

    def check(self, scores: Tensor, thoroughly: bool = False) -> None:
        """Raise if a loss of the caller's own is seen not to be convex at these scores."""
        if self.loss._trusted:
            return
        arguments = self._listed(self._shifted(scores)), self._listed_targets
        if thoroughly:
            check_loss(self.loss, *arguments)
        elif concave_at(self.loss, *arguments):
            raise not_convex(self.loss)

    def floors(self, scores: Tensor) -> Tensor:
        """Return the least that each task's loss could be with any scores. The search for it starts at `scores`."""
        loss = self.loss
        if loss.minimum is not None:
            return scores.new_full((len(scores),), loss.minimum * (1 if self.is_coupled else scores.shape[1]))

        def least(start: Tensor, targets: Tensor) -> Tensor:
            step = 1 + start.abs()
            return -conjugate_bound(loss.value, loss.derivative, 0 * start, targets, start, step=step, width=1e-5)

        lowest = self.each(least, scores).nan_to_num(-math.inf, -math.inf, -math.inf)
        return (lowest * self.weights).nan_to_num(0.0, neginf=-math.inf).sum((1, 2))

    def best_intercepts(self) -> Tensor:
        """Return the best intercepts for the model with zero coefficients, in shape (tasks, outputs, 1)."""
        mean = self.targets @ self.weights.mT
        best = self.loss._best_constant(mean)
        if best is not None and self.offset is None:
            return best

        def slope(intercepts: Tensor) -> Tensor:
            return self.slopes(intercepts.expand_as(self.targets)).sum(2, keepdim=True)

        if best is None or not self.is_coupled:
            start = mean if best is None and self.loss._of_residual else 0 * mean
            spread = (self.targets - mean).abs() @ self.weights.mT if self.loss._of_residual else 0 * mean
            return _roots(slope, start, spread.where(spread > 0, 1.0))
        for _ in range(_SCALINGS):
            best = best + (mean.clamp(min=1e-16) / (mean + slope(best)).clamp(min=1e-300)).log()
        return best


def _roots(slope: Callable[[Tensor], Tensor], start: Tensor, step: Tensor) -> Tensor:
    """Return where each of some rising functions crosses zero, or the furthest point tried if it never does."""
    sign = -slope(start).sign()
    near, far = start, start + sign * step
    for _ in range(_MOST_DOUBLINGS):
        is_short = slope(far) * sign < 0
        if not is_short.any():
            break
        near, far = far.where(is_short, near), torch.where(is_short, 2 * far - start, far)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        is_short = slope(middle) * sign < 0
        near, far = middle.where(is_short, near), far.where(is_short, middle)
    return (near + far) / 2


@dataclass(frozen=True)
class Kinks:
    """A loss with kinks, by its dual: ℓ(score) = max (linear − score)·a − margin·|a|, over lower ≤ a ≤ upper."""

    linear: Tensor
    margin: float
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, loss: TaskLoss) -> Kinks:
        targets = loss.targets.reshape(-1)
        terms: Terms | None = loss.loss._dual_terms(targets, torch.ones_like(targets))
        if terms is None:
            raise ValueError(f"{loss.loss!r} has smooth = False, and a loss of your own must be smooth.")
        linear, lower, upper = (terms.fields[k].reshape(loss.targets.shape) for k in (LINEAR, LOWER, UPPER))
        margin = float(terms.fields[L1][0]) if len(targets) else 0.0
        return cls(linear if loss.offset is None else linear - loss.offset, margin, lower, upper)

    def spread(self, mean_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the scale of the scores: the kinks' mean distance from their mean, or failing that, 1."""
        spread = mean_of((self.linear - mean_of(self.linear)).abs())
        return spread.where(spread > 0, 1.0)


@dataclass(kw_only=True)
class SmoothedTaskLoss(TaskLoss):
    """A loss with kinks, smoothed by the method of multipliers, as `SmoothedLoss` is for one task.

    Each output has a `width` of its own. `conjugates` remains the true loss's.
    """

    kinks: Kinks
    centre: Tensor
    width: Tensor

    @classmethod
    def of(cls, true: TaskLoss) -> SmoothedTaskLoss:
        kinks = Kinks.of(true)
        width = kinks.spread(lambda values: values @ true.weights.mT)
        centre = torch.zeros_like(true.targets)
        return cls(true.loss, true.targets, true.weights, true.offset, kinks=kinks, centre=centre, width=width)

    def duals(self, scores: Tensor) -> Tensor:
        kinks = self.kinks
        residuals = torch.addcmul(kinks.linear - scores, self.centre, self.width)
        residuals = soft(residuals, residuals.new_tensor(kinks.margin)) if kinks.margin else residuals
        return residuals.div_(self.width).clamp_(kinks.lower, kinks.upper)

    def moved(self, duals: Tensor) -> Tensor:
        """Return the proximal term, width·‖duals − centre‖²/2, which the smoothing subtracts from the loss."""
        return self.width / 2 * ((duals - self.centre).square_() @ self.weights.mT)

    def values(self, scores: Tensor) -> Tensor:
        duals = self.duals(scores)
        values = duals * (self.kinks.linear - scores) - self.kinks.margin * duals.abs()
        return values @ self.weights.mT - self.moved(duals)

    def slopes(self, scores: Tensor) -> Tensor:
        return self.duals(scores).mul_(self.weights).neg_()

    def curvature(self, scores: Tensor) -> LossCurvature:
        duals = self.duals(scores)
        inside = (duals > self.kinks.lower) & (duals < self.kinks.upper)
        inside = inside & (duals != 0) if self.kinks.margin else inside
        return LossCurvature(inside * (self.weights / self.width), has_jumps=True)

    def recentred(self, duals: Tensor, which: Tensor, width: Tensor) -> SmoothedTaskLoss:
        """Return a copy with a new centre and width for the outputs `which`."""
        return replace(self, centre=duals.where(which, self.centre), width=width.where(which, self.width))
