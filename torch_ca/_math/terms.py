"""The separable half of every problem, g(a) = Σ g_i(a_i), in one form that all kernels understand:

    g_i(a) = l1·|a| + l2·a²/2 − linear·a,   lower ≤ a ≤ upper.

That covers the penalties of the primal and the conjugate losses of the dual. Two variations: a group adds
radius·‖a_group‖, and `entropy` replaces g_i by the logistic loss's conjugate on the same interval.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._memory import pieces_of

L1, L2, LINEAR, LOWER, UPPER, RADIUS = range(6)
Value = float | Tensor


def soft(values: Tensor, threshold: Tensor) -> Tensor:
    return values - values.clamp(-threshold, threshold)


class _Facts(NamedTuple):
    """How many rows of the table are of each kind."""

    kinked: int
    straight: int  # with a kink, and no curvature
    bounded: int
    boxed: int
    pinned: int
    unpenalised: int
    uneven: int  # with another curvature than the first row's


@dataclass(frozen=True)
class Terms:
    # Shape (coordinates, 6), or (1, 6) when all coordinates share a row. A batch of tasks that each have their own
    # penalty has (tasks, 1) before that, which only the methods that work entry by entry take.
    table: Tensor
    groups: Tensor | None = None  # each coordinate's group, numbered from 0
    entropy: bool = False
    # Whether a group covers its features in all outputs. `repeated` spells that out, and the methods that work entry by
    # entry heed it for values of shape (tasks, outputs, features).
    spans_outputs: bool = False

    @classmethod
    def of(
        cls,
        device: torch.device,
        *,
        l1: Value = 0.0,
        l2: Value = 0.0,
        linear: Value = 0.0,
        lower: Value = -math.inf,
        upper: Value = math.inf,
        radius: Value = 0.0,
    ) -> Terms:
        fields = (l1, l2, linear, lower, upper, radius)
        if not any(isinstance(field, Tensor) for field in fields):
            return cls(torch.tensor([fields], dtype=torch.float64, device=device))
        columns = [torch.as_tensor(field, dtype=torch.float64, device=device) for field in fields]
        return cls(torch.atleast_2d(torch.stack(torch.broadcast_tensors(*columns), -1)))

    def __getitem__(self, which: Tensor | slice) -> Terms:
        if self.table.shape[0] == 1 and self.groups is None:
            return self
        table = self.table if len(self.table) == 1 else self.table[which]
        return replace(self, table=table, groups=None if self.groups is None else self.groups[which])

    def part(self, which: Tensor | None) -> Terms:
        """Return the terms of some coordinates. Facts such as `sparse` stay the whole's, so all parts act alike."""
        if which is None:
            return self
        part = self[which]
        vars(part)["_facts"] = self._facts
        return part

    def pieces(self, size: int) -> list[slice]:
        """Cut `size` coordinates into pieces that stay in cache. Terms with groups are not cut."""
        return pieces_of(size, self.table.device) if self.groups is None else [slice(None)]

    def to(self, device: torch.device) -> Terms:
        return replace(
            self, table=self.table.to(device), groups=None if self.groups is None else self.groups.to(device)
        )

    def scaled(self, factor: float) -> Terms:
        """Return `factor` times the penalty."""
        return replace(self, table=self.table * self.table.new_tensor([factor, factor, factor, 1, 1, factor]))

    def in_units(self, units: Tensor) -> Terms:
        """Return the penalty of units·a. The bounds stay on a, and a group's members must have the same unit."""
        ones = torch.ones_like(units)
        return replace(self, table=self.table * torch.stack([units, units.square(), units, ones, ones, units], 1))

    def repeated(self, outputs: int) -> Terms:
        """Return the penalty of a matrix with a column for each of the `outputs`, flattened row by row."""
        if outputs == 1:
            return self
        table = self.table if len(self.table) == 1 else self.table.repeat_interleave(outputs, 0)
        if self.groups is None:
            return Terms(table)
        if self.spans_outputs:
            return Terms(table, self.groups.repeat_interleave(outputs))
        return Terms(table, (self.groups[:, None] * outputs + torch.arange(outputs, device=table.device)).flatten())

    def across_outputs(self, features: int) -> Terms:
        """Put the L1 weight on the norm of each feature's coefficients in all outputs, so that they vanish together."""
        swapped = self.table[:, [RADIUS, L2, LINEAR, LOWER, UPPER, L1]]
        return Terms(swapped, torch.arange(features, device=self.table.device), spans_outputs=True)

    @cached_property
    def fields(self) -> tuple[Tensor, ...]:
        return self.table.unbind(-1)

    @cached_property
    def _facts(self) -> _Facts:
        # On a row or a few, NumPy takes a fraction of the time. A long table stays on its device.
        table: Any = self.table.cpu().numpy() if self.table.is_cpu or len(self.table) == 1 else self.table
        l1, l2, _, lower, upper, radius = table.reshape(-1, 6).T
        kinked = (l1 + radius) > 0
        movable = lower < upper
        below = lower > -math.inf
        above = upper < math.inf
        counts = [
            kinked.sum(),
            (kinked & (l2 == 0)).sum(),
            ((below | above) & movable).sum(),
            ((below & (lower != 0)) | (above & (upper != 0))).sum(),
            (~movable).sum(),
            (~kinked & (l2 == 0)).sum(),
            (l2 != l2[:1]).sum(),
        ]
        return _Facts(*(torch.stack(counts).tolist() if isinstance(table, Tensor) else map(int, counts)))

    @property
    def sparse(self) -> bool:
        """Whether a kink at zero should leave most coordinates there."""
        return self._facts.kinked > 0

    @property
    def has_kinks_throughout(self) -> bool:
        """Whether every coordinate has an L1 weight, with no groups, and no bounds other than 0."""
        return self._facts.kinked == len(self.table) and self.groups is None and not self.boxed

    @property
    def strongly_convex(self) -> bool:
        """Whether every coordinate with a kink is also curved, so that its conjugate is finite everywhere."""
        return not self._facts.straight

    @property
    def boxed(self) -> bool:
        """Whether there are bounds other than 0 and infinity."""
        return self._facts.boxed > 0

    @property
    def is_plain(self) -> bool:
        """Whether the table alone describes g, with no groups and no entropy."""
        return self.groups is None and not self.entropy

    @property
    def is_quadratic(self) -> bool:
        """Whether g is a plain quadratic, so that a linear solve minimises it."""
        return not (self.sparse or self._facts.bounded or self.entropy)

    @property
    def is_unconstrained(self) -> bool:
        """Whether g is a plain quadratic, and no coordinate is pinned to one value."""
        return self.is_quadratic and not self._facts.pinned

    @cached_property
    def ridge(self) -> float:
        """λ if g is λ·‖a‖²/2 and no more, which is what the dual methods need. Otherwise 0."""
        return float(self.fields[L2][0]) if self.is_unconstrained and not self._facts.uneven else 0.0

    @property
    def movable(self) -> Tensor:
        """Whether each coordinate can move. One is pinned if its bounds meet, as for a dual of sample weight 0."""
        return self.fields[LOWER] < self.fields[UPPER]

    def free_count(self, size: int) -> int:
        return self._facts.unpenalised * (size if len(self.table) == 1 else 1)

    def free(self, size: int) -> Tensor:
        """Return the coordinates that have no penalty at all."""
        if self.free_count(size) in (0, size):
            return torch.arange(self.free_count(size), device=self.table.device)
        return (self.fields[L1] + self.fields[L2] + self.fields[RADIUS] == 0).nonzero()[:, 0]

    def cone(self, values: Tensor | None = None) -> Terms:
        """Move each finite bound to 0. Given `values`, drop the bounds that they do not touch."""
        table = self.table.clone() if values is None else self.table.expand(len(values), -1).clone()
        for side, far in ((LOWER, -math.inf), (UPPER, math.inf)):
            table[:, side] = torch.where(
                table[:, side].isfinite() if values is None else table[:, side] == values, 0.0, far
            )
        return replace(self, table=table)

    def with_free(self, size: int, count: int) -> Terms:
        """Return these terms for `size` coordinates, followed by `count` with none. Each field is contiguous."""
        own = self.table.mT.expand(*self.table.shape[:-2], -1, size)
        table = torch.cat([own, Terms.of(own.device).table.T.expand(*own.shape[:-1], count)], -1).mT
        if self.groups is None:
            return Terms(table)
        added = self.groups.max() + 1 + torch.arange(count, device=table.device)
        return Terms(table, torch.cat([self.groups, added]), spans_outputs=self.spans_outputs)

    def clip(self, values: Tensor) -> Tensor:
        return values.clamp(self.fields[LOWER], self.fields[UPPER])

    def interior(self, values: Tensor) -> Tensor:
        """Mark where g is differentiable: off the kink and off the bounds."""
        l1, _, _, lower, upper, radius = self.fields
        return (values > lower) & (values < upper) & ((values != 0) | (l1 + radius == 0))

    @cached_property
    def _group_index(self) -> tuple[Tensor, Tensor]:
        assert self.groups is not None
        _, index, sizes = self.groups.unique(return_inverse=True, return_counts=True)
        return index, sizes

    def group_sums(self, values: Tensor) -> Tensor:
        """Return for each coordinate the sum over its group."""
        index, sizes = self._group_index
        index = index.expand_as(values)
        sums = values.new_zeros(*values.shape[:-1], len(sizes)).scatter_add_(-1, index, values)
        if self._spanned(values) > 1:
            sums = sums.sum(1, keepdim=True).expand_as(sums)
        return sums.gather(-1, index)

    def _spanned(self, values: Tensor) -> int:
        """Return how many outputs a group covers in `values`, which is 1 unless groups span the outputs."""
        return values.shape[1] if self.spans_outputs and values.ndim == 3 else 1

    def values(self, a: Tensor) -> Tensor:
        """Return each g_i(a_i). A group's norm is shared evenly among its members."""
        l1, l2, linear, lower, upper, radius = self.fields
        if self.entropy:
            width = upper - lower
            fraction = (a.abs() / width).nan_to_num(0.0).clamp(0, 1)
            other = fraction.clamp(max=1 - 1e-16).neg_().log1p_().mul_(1 - fraction)  # vectorised, unlike xlogy
            return fraction.clamp(min=1e-300).log_().mul_(fraction).add_(other).mul_(width)
        result = l1 * a.abs() + (0.5 * l2 * a - linear) * a
        if self.groups is not None:
            index, sizes = self._group_index
            result = result + radius * self.group_sums(a * a).sqrt() / (sizes[index] * self._spanned(a))
        return result

    def rise(self, before: Tensor, after: Tensor) -> Tensor:
        """Return g(after) − g(before) for a penalty, with no cancellation between the two."""
        l1, l2, _, _, _, radius = self.fields
        squares = (after - before) * (after + before)
        if not self.sparse:
            return squares @ l2 / 2 if len(l2) > 1 else squares.sum() * l2[0] / 2
        rises = torch.addcmul(l1 * (after.abs() - before.abs()), l2, squares, value=0.5)
        if self.groups is not None:
            norms = self.group_sums(before * before).sqrt() + self.group_sums(after * after).sqrt()
            rises += radius * squares / norms.clamp(min=1e-300)
        return rises.sum()

    def prox(self, rhs: Tensor, curvature: Tensor, reach: Value = 0.0) -> Tensor:
        """Return the a that minimises curvature·a²/2 − rhs·a + g(a), for each coordinate or group.

        Where that is linear and falls without bound, the answer is `reach` in that direction.
        """
        l1, l2, linear, lower, upper, radius = self.fields
        if self.entropy:
            return self._entropy_prox(rhs, curvature)
        shrunk = soft(rhs + linear, l1)
        total = curvature.clamp(min=0) + l2
        if self.groups is not None:
            shrunk = self.clip(shrunk)  # the bounds of a group penalty are 0 or infinite
            shrunk = shrunk * (1 - radius / self.group_sums(shrunk * shrunk).sqrt()).nan_to_num(0.0).clamp(min=0)
        best = self.clip(torch.where(shrunk == 0, 0.0, shrunk / total))
        heading = best.sign() if self.groups is None else shrunk / self.group_sums(shrunk * shrunk).sqrt()
        return torch.where(best.isinf(), heading * reach, best)

    def _entropy_prox(self, rhs: Tensor, curvature: Tensor) -> Tensor:
        """Solve the entropy's prox by Newton's method on the logit, mirrored to where the equation is convex."""
        signed = self.fields[LOWER] + self.fields[UPPER]
        target = rhs * signed.sign()
        slope = curvature * signed.abs()
        mirrored = target > slope / 2
        target = torch.where(mirrored, slope - target, target)
        logit = target.clamp(max=0)
        for _ in range(40):
            sigmoid = logit.sigmoid()
            logit = (logit - (logit + slope * sigmoid - target) / (1 + slope * sigmoid * (1 - sigmoid))).clamp(max=0)
        return signed * torch.where(mirrored, -logit, logit).sigmoid()

    def conjugates(self, rhs: Tensor, reach: Value = 0.0) -> Tensor:
        """Return each g_i*(rhs_i). Where it is infinite, a_i is confined to ±`reach`; 0 suits a feasible rhs."""
        if self.entropy:
            signed = self.fields[LOWER] + self.fields[UPPER]
            return signed.abs() * F.softplus(rhs * signed.sign(), threshold=40)
        best = self.prox(rhs, rhs.new_zeros(()), reach)
        return rhs * best - self.values(best)

    def feasible_scale(self, rhs: Tensor) -> Tensor:
        """Return the largest factor, up to 1, that brings `rhs` within the kinks, along its last dimension.

        Coordinates with no kink are ignored, and so is a direction that a bound at 0 blocks.
        """
        l1, _, _, lower, upper, radius = self.fields
        size = torch.where(rhs > 0, rhs * (upper > 0), -rhs * (lower < 0))
        if self.groups is None:
            return torch.where((size > l1) & (l1 > 0), l1 / size, 1.0).amin(-1)
        # Each group's excess is convex in the factor, so Newton's method from 1 falls onto the root.
        scale = torch.ones_like(size)
        for _ in range(30 if l1.any() else 1):
            excess = (scale * size - l1).clamp(min=0)
            norm = self.group_sums(excess * excess).sqrt()
            step = (norm - radius) * norm / self.group_sums(excess * size)
            scale = torch.where((norm > radius) & (l1 + radius > 0), scale - step, scale)
        return scale.amin(-1)

    def dual_norm(self, rhs: Tensor) -> float:
        """Return the least factor on the penalty whose kinks hold `rhs`, so that zero is optimal."""
        l1, _, _, lower, upper, radius = self.fields
        ratios = torch.where(rhs > 0, rhs * (upper > 0), -rhs * (lower < 0)) / (l1 + radius)
        largest = float(ratios.nan_to_num(0.0, 0.0).max())
        if self.groups is None or not largest:
            return largest
        return largest / 2 / float(self.feasible_scale(rhs * (2 / largest)))  # sure to lie outside, so it is scaled

    def slopes(self, a: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective's rate of change as each coordinate moves up, and down. It is infinite at a bound."""
        l1, l2, linear, lower, upper, _ = self.fields
        slope = gradient + l2 * a - linear
        up = torch.where(a < upper, slope + torch.where(a >= 0, l1, -l1), math.inf)
        return up, torch.where(a > lower, torch.where(a <= 0, l1, -l1) - slope, math.inf)

    def gaps(self, a: Tensor, gradient: Tensor, objective: float) -> Tensor:
        """Return each coordinate's duality gap. One that stays at a kink or a bound gets minus its margin there.

        No |a_i| can exceed objective / l1, and that bounded support makes the Lasso's gaps finite.
        """
        l1 = self.fields[L1]
        radius = self.fields[RADIUS]
        reach = objective / torch.where(l1 + radius > 0, l1 + radius, 1.0)
        gaps = a * gradient + self.values(a) + self.conjugates(-gradient, reach)
        if self.entropy:
            return gaps.clamp(min=0)
        if self.groups is None:
            slack = torch.minimum(*self.slopes(a, gradient))
        else:
            shrunk = self.clip(soft(-gradient, l1))
            slack = (radius - self.group_sums(shrunk * shrunk).sqrt()) * (self.group_sums(a.abs()) == 0)
            gaps = self.group_sums(gaps)
        return torch.where(slack > 0, -slack, gaps.clamp(min=0))
