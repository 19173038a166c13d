"""The dual variables of an interior-point method, kept strictly inside their sets.

Each kink and bound is written as a maximum over a dual variable u, of a linear form z of the parameters:

    max over u in its set of  u·(level − z) − softness·u²/2.

A constraint on u has a slack and a multiplier, whose product is led to a target μ. Newton's step on those conditions
reduces to Δu = curvature·(pull − Δz), so the parameters see each barrier as a weighted least-squares term.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.terms import RADIUS, Terms

_TINY = 1e-300  # it replaces a multiplier of 0, which belongs to an absent constraint


class Iterate(NamedTuple):
    """A point, or a step. The last dimension is over the samples or the features."""

    duals: Tensor
    slacks: Tensor
    multipliers: Tensor


class Pull(NamedTuple):
    scores: Tensor  # the change in z at which the duals would stay as they are
    targets: Tensor | float  # the values that each slack × multiplier aims at


class Barrier(ABC):
    point: Iterate
    constraints: Tensor  # how many there are

    @property
    @abstractmethod
    def force(self) -> Tensor:
        """The sum of the duals on each z."""

    @abstractmethod
    def linearise(self, scores: Tensor) -> None:
        """Prepare Newton's equations at the current point, where z = `scores`."""

    @abstractmethod
    def add_curvature(self, matrix: Tensor) -> None:
        """Add the barrier's curvature to the normal equations' `matrix`. z must be the coefficients."""

    @abstractmethod
    def pull(self, mu: float, predicted: Iterate | None) -> Pull:
        """Return the pull towards products of `mu`, less the second-order terms of a `predicted` step.

        With no predicted step, the pull is towards products of 0.
        """

    @abstractmethod
    def force_after(self, pull: Pull) -> Tensor:
        """Return what `force` would be after a full step that leaves z as it is."""

    @abstractmethod
    def step(self, pull: Pull, change: Tensor) -> Iterate:
        """Return the step in the duals, slacks and multipliers that goes with a `change` in z."""

    @abstractmethod
    def figures(self, step: Iterate) -> Tensor:
        """Return the inverse of the longest feasible length, and Σ slack × multiplier as a quadratic in the length."""

    def advance(self, step: Iterate, length: float) -> None:
        for part, change in zip(self.point, step, strict=True):
            part.add_(change, alpha=length)


class Intervals(Barrier):
    """Duals of shape (kinds, count), each in an interval. Slacks and multipliers are for the lower and upper ends."""

    def __init__(self, level: Tensor, lower: Tensor, upper: Tensor, softness: Tensor) -> None:
        """Take tensors that broadcast together. A dual whose interval is one point must be 0, and stays there."""
        self._level, lower, upper, softness = torch.broadcast_tensors(level, lower, upper, softness)
        self._ends = torch.stack([lower, upper])
        self._movable = (lower < upper).double()
        self._softness = torch.where(lower < upper, softness, 1.0)
        self._present = self._ends.isfinite() * self._movable
        self._signs = torch.stack([self._present[0], -self._present[1]])  # how each slack changes as its dual rises
        self.constraints = self._present.sum()

    def start(self, scores: Tensor, mu: float, reach: Tensor) -> None:
        """Put each dual in the middle of its interval, or `reach` from its one end, with products of at least `mu`."""
        lower, upper = self._ends
        duals = torch.where(lower.isfinite(), lower + reach, upper - reach)
        duals = torch.where(self._ends.isfinite().all(0), (lower + upper) / 2, duals).nan_to_num(0.0, 0.0, 0.0)
        slacks = torch.where(self._present > 0, (duals - self._ends).abs(), 1.0)
        residuals = self._level - scores - self._softness * duals
        multipliers = ((-self._signs * residuals).clamp_(min=0) + mu / slacks) * self._present
        self.point = Iterate(duals, slacks, multipliers)

    @property
    def force(self) -> Tensor:
        return self.point.duals.clamp(*self._ends).sum(0)

    def linearise(self, scores: Tensor) -> None:
        duals, slacks, multipliers = self.point
        self._residuals = (self._level - scores).addcmul_(self._softness, duals, value=-1)
        self._rates = multipliers / slacks
        self._curvature = self._movable / (self._rates[0] + self._rates[1]).add_(self._softness)

    @property
    def curvature(self) -> Tensor:
        return self._curvature.sum(0)

    def add_curvature(self, matrix: Tensor) -> None:
        matrix.diagonal().add_(self.curvature)

    def pull(self, mu: float, predicted: Iterate | None) -> Pull:
        if predicted is None:
            return Pull(self._residuals, 0.0)
        targets = (mu * self._present).addcmul_(predicted.slacks, predicted.multipliers, value=-1)
        at_lower, at_upper = targets / self.point.slacks
        return Pull((self._residuals + at_lower).sub_(at_upper), targets)

    def force_after(self, pull: Pull) -> Tensor:
        return torch.addcmul(self.point.duals, self._curvature, pull.scores).sum(0)

    def step(self, pull: Pull, change: Tensor) -> Iterate:
        duals = (pull.scores - change).mul_(self._curvature)
        slacks = self._signs * duals
        multipliers = torch.addcmul(self.point.multipliers, self._rates, slacks).neg_()
        if isinstance(pull.targets, Tensor):
            multipliers.addcdiv_(pull.targets, self.point.slacks)
        return Iterate(duals, slacks, multipliers)

    def figures(self, step: Iterate) -> Tensor:
        slacks, multipliers, slack_changes, multiplier_changes = (
            part.reshape(-1) for part in (*self.point[1:], *step[1:])
        )
        if not len(slacks):  # a rank with no rows
            return slacks.new_zeros(4)
        steepest = torch.minimum((slack_changes / slacks).min(), (multiplier_changes / (multipliers + _TINY)).min())
        linear = slacks @ multiplier_changes + slack_changes @ multipliers
        return torch.stack([-steepest, slacks @ multipliers, linear, slack_changes @ multiplier_changes])


class Balls(Barrier):
    """A dual for each feature, with ‖u‖ ≤ radius over each group. The slack is (radius² − ‖u‖²)/2.

    Every member of a group holds a copy of its slack and multiplier.
    """

    def __init__(self, terms: Terms, coefficients: Tensor, mu: float) -> None:
        assert terms.groups is not None
        radius = terms.fields[RADIUS].expand(len(coefficients))
        self._groups = terms.groups
        self._sums = terms.group_sums
        self._present = (radius > 0).double()
        self._fractions = self._present / self._sums(torch.ones_like(radius))  # each copy's weight in a group sum
        self.constraints = self._fractions.sum()
        radius = torch.where(radius > 0, radius, 1.0)
        slacks = radius.square() / 2
        multipliers = mu / slacks + 2 * self._sums(coefficients.square()).sqrt() / radius
        self.point = Iterate(torch.zeros_like(slacks), slacks, multipliers)

    @property
    def force(self) -> Tensor:
        return self.point.duals

    def linearise(self, scores: Tensor) -> None:
        """Prepare Newton's equations, in which the curvature is (I − u·uᵀ/(slack + ‖u‖²)) / multiplier."""
        duals, slacks, _ = self.point
        self._scores = scores
        self._damped = duals / (slacks + self._sums(duals.square()))

    def _curvature_times(self, vector: Tensor) -> Tensor:
        duals, _, multipliers = self.point
        return (vector - self._damped * self._sums(duals * vector)) / multipliers * self._present

    def add_curvature(self, matrix: Tensor) -> None:
        duals, _, multipliers = self.point
        matrix -= (self._groups[:, None] == self._groups) * torch.outer(self._damped / multipliers, duals)
        matrix.diagonal().add_(self._present / multipliers)

    def pull(self, mu: float, predicted: Iterate | None) -> Pull:
        if predicted is None:
            return Pull(-self._scores, 0.0)
        duals, slacks, multipliers = self.point
        bend = self._sums(predicted.duals.square()) / 2
        targets = mu - predicted.slacks * predicted.multipliers + multipliers * bend
        return Pull(-self._scores - targets / slacks * duals - predicted.multipliers * predicted.duals, targets)

    def force_after(self, pull: Pull) -> Tensor:
        return self.point.duals + self._curvature_times(pull.scores)

    def step(self, pull: Pull, change: Tensor) -> Iterate:
        duals, slacks, multipliers = self.point
        moves = self._curvature_times(pull.scores - change)
        slack_changes = -self._sums(duals * moves)
        multiplier_changes = (pull.targets - multipliers * slack_changes) / slacks - multipliers
        return Iterate(moves, slack_changes, multiplier_changes * self._present)

    def figures(self, step: Iterate) -> Tensor:
        _, slacks, multipliers = self.point
        # The slack is quadratic in the length, and this is the inverse of its positive root.
        root = (step.slacks.square() + 2 * slacks * self._sums(step.duals.square())).sqrt()
        steepest = torch.maximum((root - step.slacks) / (2 * slacks), -step.multipliers / multipliers).max()
        linear = slacks * step.multipliers + step.slacks * multipliers
        products = torch.stack([slacks * multipliers, linear, step.slacks * step.multipliers]) @ self._fractions
        return torch.cat([steepest[None], products])

    def advance(self, step: Iterate, length: float) -> None:
        super().advance(step, length)
        self.point.slacks.sub_(self._sums(step.duals.square()), alpha=length**2 / 2)


def loss_barrier(terms: Terms, scores: Tensor, mu: float, *, has_kink: bool) -> Intervals:
    """Return the barrier of a loss whose conjugate is `terms`.

    A kink in the conjugate, as of an ε-insensitive loss, makes two duals for each sample: one of each sign.
    """
    epsilon, softness, level, lower, upper, _ = terms.fields
    if has_kink:
        zeros = torch.zeros_like(lower)
        level = torch.stack([level - epsilon, level + epsilon])
        barrier = Intervals(level, torch.stack([zeros, lower]), torch.stack([upper, zeros]), softness)
    else:
        barrier = Intervals(level[None], lower, upper, softness)
    barrier.start(scores, mu, reach=(mu / softness).sqrt())
    return barrier


def penalty_barriers(terms: Terms, coefficients: Tensor, mu: float, curvature: Tensor) -> list[Barrier]:
    """Return barriers for the L1 part, bounds and groups. `curvature` is the loss's typical one by coefficient."""
    l1, _, _, lower, upper, radius = (field.expand(len(coefficients)) for field in terms.fields)
    zeros = torch.zeros_like(l1)
    kinds = []  # a level, and the ends of the dual's interval
    if l1.any():
        kinds.append(torch.stack([zeros, -l1, l1]))
    if (bounded := lower.isfinite() & terms.movable).any():
        kinds.append(torch.stack([lower, zeros, zeros + math.inf]).where(bounded, 0.0))
    if (bounded := upper.isfinite() & terms.movable).any():
        kinds.append(torch.stack([upper, zeros - math.inf, zeros]).where(bounded, 0.0))
    barriers: list[Barrier] = []
    if kinds:
        levels, lowest, highest = torch.stack(kinds, 1)
        intervals = Intervals(levels, lowest, highest, zeros)
        intervals.start(coefficients, mu, reach=(mu * curvature).sqrt())
        barriers.append(intervals)
    if terms.groups is not None and radius.any():
        barriers.append(Balls(terms, coefficients, mu))
    return barriers
