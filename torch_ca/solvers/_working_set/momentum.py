"""Coordinate descent with Nesterov's momentum between sweeps, for blocks on which plain passes have stalled.

A step is a sweep forwards and one back. That makes it a symmetric map, as a gradient step is, so momentum takes the
square root of its condition number. A step that raises the objective is undone, and the momentum starts anew.
"""

import numpy as np
import torch
from torch import Tensor

from ..._compute import Columns, backend
from ..._problems.operators.quadratic import Point

# Momentum begins after this many rounds of plain passes have fallen short. Those skip coordinates at their bounds, so
# at first they win.
STALLS_FOR_MOMENTUM = 2
_STEPS = 80  # the most steps in a round. Momentum is lost between rounds, but the block must be chosen again


def _rise(columns: Columns, before: Point, after: Point) -> float:
    """Return how much the objective rises from `before` to `after`."""
    middle = before.shared_vector + after.shared_vector
    if columns.weights is not None:
        middle *= columns.weights
    twice = middle @ (after.shared_vector - before.shared_vector)
    if columns.basis is not None:
        twice += (after.coefficients - before.coefficients) @ columns.basis @ (before.correction + after.correction)
    loops = backend(twice)
    penalties = [loops.penalty(columns.terms, point.coefficients) for point in (before, after)]
    return float(twice) / 2 + (penalties[1] - penalties[0])


def descend_with_momentum(
    columns: Columns, block: Tensor, point: Point, ratio: float, random: np.random.Generator
) -> tuple[Tensor, bool]:
    """Move the coordinates `block` of `point`, until a step gains `ratio` of the most that one has.

    Returns the new coefficients, and whether it got that far. Momentum magnifies the rounding of its shared vector.
    """
    loops = backend(point.shared_vector)
    order = block[torch.from_numpy(random.permutation(len(block))).to(block.device)]
    there_and_back = torch.cat([order, order.flip(0)])
    previous = current = point
    since_restart = 0
    most = 0.0
    for _ in range(_STEPS):
        blend = 1 + since_restart / (since_restart + 3)
        trial = Point(*(old.lerp(new, blend) for old, new in zip(previous.parts(), current.parts(), strict=True)))
        loops.sweep(columns, there_and_back, *trial.parts())
        gain = -_rise(columns, current, trial)
        if gain <= 0 and since_restart:
            since_restart = 0
            continue
        previous = current
        current = trial
        since_restart += 1
        most = max(most, gain)
        if gain <= ratio * most:
            return current.coefficients, True
    return current.coefficients, False
