"""A 64-bit digest of a matrix that does not depend on how it is stored or split: a sum of its entries' hashes."""

from typing import Any

import numpy as np

from ..operands import Lines
from .jit import helper, kernel
from .primitives import bits_of, index_at, span, value_at

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_HALF = np.uint64(32)


@helper
def _mixed(word: Any) -> Any:
    word = (word ^ (word >> _HALF)) * _MIXER
    return word ^ (word >> _HALF)


@kernel
def _digest(lines: Any, count: int, first: Any, line_stride: Any, position_stride: Any) -> Any:
    total = np.uint64(0)
    for j in range(count):
        begin, end = span(lines, j)
        for k in range(begin, end):
            value = value_at(lines, (j, k))
            place = first + np.uint64(j) * line_stride + np.uint64(index_at(lines, (j, k))) * position_stride
            hashed = _mixed(_mixed(np.uint64(bits_of(value))) + place * _GOLDEN)
            total += hashed if value != 0.0 else np.uint64(0)
    return total


def digest(lines: Lines, first: int, line_stride: int, position_stride: int) -> int:
    """An entry's place in the whole matrix is first + line·line_stride + position·position_stride."""
    return int(_digest(lines.arrays, len(lines), *map(np.uint64, (first, line_stride, position_stride))))
