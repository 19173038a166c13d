"""Block coordinate descent on a Gram matrix that several tasks share. A block is one feature's row of coefficients."""

import math

import numpy as np
from torch import Tensor

from ..._math.terms import L2, LOWER, RADIUS, UPPER
from .jit import kernel
from .primitives import Array
from .products import array


@kernel
def _descend(
    gram: Array, table: Array, values: Array, gradient: Array, target: Array, ratio: float, passes: int
) -> None:
    size, tasks = values.shape
    enough = 0.0
    for count in range(passes):
        moved = magnitude = 0.0
        for j in range(size):
            curvature = max(gram[j, j], 0.0)
            norm = 0.0
            for t in range(tasks):
                target[t] = min(max(curvature * values[j, t] - gradient[t, j], table[j, LOWER]), table[j, UPPER])
                norm += target[t] ** 2
            norm = math.sqrt(norm)
            total = curvature + table[j, L2]
            factor = (1 - table[j, RADIUS] / norm) / total if norm > table[j, RADIUS] and total > 0 else 0.0
            for t in range(tasks):
                change = factor * target[t] - values[j, t]
                values[j, t] = factor * target[t]
                moved = moved + total * change**2
                magnitude = magnitude + total * values[j, t] ** 2
                if change != 0:
                    for k in range(np.uint64(size)):
                        gradient[t, k] += change * gram[j, k]
        enough = enough if count else ratio * moved
        if moved <= max(enough, 1e-30 * magnitude):  # below that, steps are rounding
            return


def minimise(gram: Tensor, table: Tensor, values: Tensor, gradient: Tensor, ratio: float, passes: int) -> Tensor:
    """New `values`, after a pass that moves `ratio` times as much as the first. Each argument has a row per feature.

    A row of `table` is that of `Terms`, with bounds of 0 or infinity.
    """
    parts = [part.to("cpu", copy=True).contiguous() for part in (table, values, gradient.T)]
    _descend(array(gram.cpu().contiguous()), *map(array, parts), np.empty(len(parts[2])), ratio, passes)
    return parts[1].to(values.device)
