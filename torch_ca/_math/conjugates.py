"""The conjugate ℓ*(u) = sup_z u·z − ℓ(z) of a smooth convex loss, from its values and derivatives alone.

At u = ℓ′(z) it is exactly u·z − ℓ(z). Any other u is bracketed between two such derivatives. ℓ* is convex, so the
chord between them lies above it: the result is an upper bound, which keeps a duality gap true however wide the bracket.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Elementwise = Callable[[Tensor, Tensor], Tensor]  # a function of scores and targets

ROUNDING = 1e-13  # how far a dual value may lie outside the conjugate's domain, relative to the largest one
_MOST_STEPS = 120  # enough to widen a bracket from 1e-12 to 1e24, and then to halve it as often


def conjugate_bound(
    value: Elementwise,
    derivative: Elementwise,
    duals: Tensor,
    targets: Tensor,
    scores: Tensor,
    *,
    step: Tensor,
    width: float,
) -> Tensor:
    """Return an upper bound on ℓ*(duals) for each sample. It is infinite where no derivative reaches the dual value.

    The search starts at `scores` with a step of size `step`. It ends once a bracket is no wider than `width` times its
    distance from the start. The bound's error is then below that fraction of the Fenchel–Young gap at the start.
    """
    near = scores.clone()
    near_slope = derivative(scores, targets).clone()
    step = step.clone()
    far = torch.full_like(near, math.nan)
    far_slope = torch.full_like(near, math.nan)
    direction = (duals - near_slope).sign()
    slack = ROUNDING * float(near_slope.abs().max()) if len(near) else 0.0
    which = ((duals - near_slope).abs() > slack).nonzero()[:, 0]
    for _ in range(_MOST_STEPS):
        if not len(which):
            break
        inner = near[which]
        outer = far[which]
        sign = direction[which]
        trial = torch.where(outer.isnan(), inner + sign * step[which], (inner + outer) / 2)
        slope = derivative(trial, targets[which])
        short = ((duals[which] - slope) * sign > 0) & slope.isfinite()  # an overflow counts as too far
        for ends, slopes, chosen in ((near, near_slope, short), (far, far_slope, ~short)):
            ends[which[chosen]] = trial[chosen]
            slopes[which[chosen]] = slope[chosen]
        step[which] *= 4
        narrow = (far[which] - near[which]).abs() <= width * (far[which] - scores[which]).abs()
        reached = (duals[which] - near_slope[which]).abs() <= slack
        which = which[~((narrow & far_slope[which].isfinite()) | reached)]
    result = duals * near - value(near, targets)
    which = ((duals - near_slope).abs() > slack).nonzero()[:, 0]
    if len(which):
        inner = near[which]
        outer = far[which]
        low = near_slope[which]
        high = far_slope[which]
        fraction = (duals[which] - low) / (high - low)
        outer_value = high * outer - value(torch.where(outer.isnan(), inner, outer), targets[which])
        chord = torch.lerp(result[which] - (duals[which] - low) * inner, outer_value, fraction)
        result[which] = torch.where(chord.isfinite(), chord, math.inf)
    return result


def within(values: Tensor, inside: Tensor, duals: Tensor) -> Tensor:
    """Return a closed-form conjugate's `values`, with infinity where `duals` lie outside its domain beyond rounding.

    `inside` is the projection of `duals` on the domain, and `values` must have been computed there.
    """
    if not duals.numel():
        return values
    distance = (duals - inside).abs_()
    slack = 10 * ROUNDING * inside.abs().max()
    if distance.is_cpu and distance.max() <= slack:
        return values
    if distance.ndim > values.ndim:  # a sample's outputs share one value
        distance = distance.amax(-1)
    return torch.where(distance <= slack, values, math.inf)
