"""Block coordinate descent on a Gram matrix that several tasks share.

A block is a group of consecutive features, with their coefficients in all tasks. Its step minimises a quadratic with a
diagonal Hessian, plus the group's penalty.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._math.terms import L1, L2, LOWER, RADIUS, UPPER
from ..operands import Groups
from .jit import helper, kernel
from .primitives import Array, add_rows
from .products import array

_MOST_NEWTON_STEPS = 50  # for a group's norm, which usually takes three
_SETTLED = 1e-14  # of that norm: a Newton step that is only rounding


@helper
def _norm_of_step(squares: Array, totals: Array, first: int, last: int, radius: float) -> float:
    """Solve Σ squares / (totals·norm + radius)² = 1, or return 0 if that sum is at most 1 there.

    The sum to the power of −1/2 is concave in the norm, so Newton's method rises to the root from 0.
    """
    norm = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        value = slope = 0.0
        for j in range(first, last):
            inverse = 1 / (totals[j] * norm + radius)
            value += squares[j] * inverse**2
            slope += squares[j] * inverse**3 * totals[j]
        if value <= 1 or slope <= 0:
            break
        step = value * (math.sqrt(value) - 1) / slope
        norm += step
        if step <= _SETTLED * norm:
            break
    return norm


@kernel
def _descend(groups: Any, values: Array, gradient: Array, scratch: Any, ratio: float, passes: int) -> None:
    gram, curvatures, table, starts = groups
    targets, squares, totals, changes = scratch
    tasks = values.shape[1]
    enough = 0.0
    for count in range(passes):
        moved = magnitude = 0.0
        for group in range(len(starts) - 1):
            first = starts[group]
            last = starts[group + 1]
            for j in range(first, last):
                square = 0.0
                for t in range(tasks):
                    target = curvatures[j] * values[j, t] - gradient[t, j]
                    target -= min(max(target, -table[j, L1]), table[j, L1])
                    targets[j - first, t] = min(max(target, table[j, LOWER]), table[j, UPPER])
                    square += targets[j - first, t] ** 2
                squares[j] = square
                totals[j] = curvatures[j] + table[j, L2]
            radius = table[first, RADIUS]
            norm = _norm_of_step(squares, totals, first, last, radius) if radius > 0 else 1.0
            for j in range(first, last):
                factor = norm / (totals[j] * norm + radius) if totals[j] > 0 else 0.0
                for t in range(tasks):
                    value = factor * targets[j - first, t]
                    targets[j - first, t] = value - values[j, t]
                    values[j, t] = value
                    moved += totals[j] * targets[j - first, t] ** 2
                    magnitude += totals[j] * value**2
            for t in range(tasks):
                for j in range(first, last):
                    changes[j] = targets[j - first, t]
                add_rows(gram, changes, gradient[t], first, last)
        enough = enough if count else ratio * moved
        if moved <= max(enough, 1e-30 * magnitude):  # below that, steps are rounding
            return


def descend_groups(groups: Groups, values: Tensor, gradient: Tensor, ratio: float, passes: int) -> Tensor:
    size, tasks = values.shape
    values = values.contiguous().clone()
    scratch = np.empty((int(groups.starts.diff().max()), tasks)), np.empty(size), np.empty(size), np.empty(size)
    arrays = tuple(array(part.contiguous()) for part in groups)
    _descend(arrays, array(values), array(gradient.T.contiguous().clone()), scratch, ratio, passes)
    return values
