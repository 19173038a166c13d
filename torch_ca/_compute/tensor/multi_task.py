"""Minimise a quadratic that several tasks share, plus a group penalty, by whole products with its Gram matrix.

A GPU takes block steps slowly, since each must wait for the last. So all groups step at once here, by accelerated
proximal gradient (Beck and Teboulle, 2009) with restarts (O'Donoghue and Candès, 2015).
"""

import math

import torch
from torch import Tensor

from ..._math.terms import soft
from ..operands import Groups

_STEPS = 10  # steps between synchronisations. They count as one pass
_MOST_PASSES = 200  # these launch for about half a second, after which a certificate is due
_POWER_STEPS = 30
_MARGIN = 1.1  # the power method approaches the largest eigenvalue from below
_NEWTON_STEPS = 3  # for the norms of groups with several features, which start from the last step's
_NOISE = 1e-30  # a step's progress below this fraction of Σ curvature·value² is only rounding


def _overlap(gram: Tensor, curvatures: Tensor) -> Tensor:
    """Estimate the factor on the curvatures that makes steps in all groups at once safe."""
    scales = curvatures.rsqrt().nan_to_num_(0.0, 0.0)
    vector = torch.arange(len(gram), dtype=gram.dtype, device=gram.device).square_().cos_()  # as good as random
    for _ in range(_POWER_STEPS):
        vector = scales * (gram @ (scales * vector / vector.norm()))
    return _MARGIN * vector.norm().nan_to_num_(1.0)


class _Prox:
    """The groups' proximal map, with a curvature for each feature. `totals` adds the L2 weights to those."""

    def __init__(self, groups: Groups, curvatures: Tensor, values: Tensor) -> None:
        self._l1, l2, _, self._lower, self._upper, self._radius = groups.table.T[:, :, None]
        self.totals = curvatures + l2
        self._count = len(groups.starts) - 1
        self._group = torch.repeat_interleave(groups.starts.diff(), output_size=len(values))
        self._norms = self._sums(values.square().sum(1, keepdim=True)).sqrt()

    def _sums(self, values: Tensor) -> Tensor:
        """Return for each feature the sum over its group."""
        if self._count == len(values):
            return values
        return values.new_zeros(self._count, 1).index_add_(0, self._group, values)[self._group]

    def __call__(self, rhs: Tensor) -> Tensor:
        """A group's new norm solves Σ squares / (totals·norm + radius)² = 1. One step finds a single feature's."""
        shrunk = soft(rhs, self._l1).clamp_(self._lower, self._upper)
        squares = shrunk.square().sum(1, keepdim=True)
        for _ in range(1 if self._count == len(rhs) else _NEWTON_STEPS):
            divisors = torch.addcmul(self._radius, self.totals, self._norms)
            parts = squares / divisors.square()
            value, slope = self._sums(parts), self._sums(parts * self.totals / divisors)
            self._norms = self._norms.addcmul_(value / slope, value.sqrt() - 1).nan_to_num_(0.0, 0.0).clamp_(min=0)
        bend = (self._radius / self._norms).nan_to_num_(0.0, math.inf)
        return torch.where(self.totals > 0, shrunk / (self.totals + bend), 0.0)


def descend_groups(groups: Groups, values: Tensor, gradient: Tensor, ratio: float, passes: int) -> Tensor:
    curvatures = _overlap(groups.gram, groups.curvatures) * groups.curvatures[:, None]
    prox = _Prox(groups, curvatures, values)
    start = ahead = values
    age = values.new_zeros(())  # steps since the momentum was last dropped
    enough = None
    for step in range(1, _STEPS * min(passes, _MOST_PASSES) + 1):
        slopes = torch.addmm(gradient, groups.gram, ahead - start)
        before, values = values, prox((curvatures * ahead).sub_(slopes))
        change = values - ahead
        pull = prox.totals * change
        if enough is None:
            enough = ratio * (pull * change).sum()
        if step % _STEPS == 0 and (pull * change).sum() <= enough.maximum(_NOISE * (prox.totals * values**2).sum()):
            break
        velocity = values - before
        age = (age + 1).mul_((pull * velocity).sum() >= 0)
        ahead = torch.addcmul(values, age / (age + 3), velocity)
    return values
