"""The check that lets the other kernels go without bounds checks."""

import numpy as np

from .jit import kernel
from .primitives import Array

SOUND, UNSORTED, BROKEN = range(3)


@kernel
def inspect(indices: Array, starts: Array, width: int) -> int:
    """`starts` must begin at 0 and end within `indices`."""
    for j in range(starts.size - 1):
        if starts[j] > starts[j + 1]:
            return BROKEN
    total = np.uint64(starts[-1])
    outside = 0
    descents = 0
    for k in range(total):
        outside += (indices[k] < 0) | (indices[k] >= width)
    for k in range(np.uint64(1), total):
        descents += indices[k] <= indices[k - np.uint64(1)]
    for j in range(1, starts.size - 1):  # a new line may start lower
        if 0 < starts[j] < starts[j + 1]:
            descents -= indices[starts[j]] <= indices[starts[j] - 1]
    if outside:
        return BROKEN
    return UNSORTED if descents else SOUND
