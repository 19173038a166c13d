"""The Gaussian kernel between short rows and some centres, with its products, made in registers a tile at a time.

A row costs one multiply-add for each of its non-zeros, whether it is stored dense or sparse. The centres lie in panels:
a panel holds each feature of as many centres as there are lanes, and then their squared norms. Both are scaled so that
the sum over a panel is the kernel's exponent, to the base 2.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operands import Lines
from ..threads import side_by_side, thread_count
from .jit import helper, kernel
from .lanes import LANE_BYTES, exp2, load, store, total
from .primitives import Array, index_at, span, value_at

_ROWS = 48  # in a tile. More would share the reading of a panel, but push the tile out of a core's own cache
_SKEW = 16  # numbers after each row of a tile, so that its rows do not compete for the same lines of the cache


@helper
def _pack(lines: Any, first: int, count: int, panel: Array, scale: float, packed: Any) -> None:
    """Write the non-zeros of `count` rows, their features' places in a panel, and the rows' parts of the exponent."""
    values, places, starts, own = packed
    used = 0
    for row in range(count):
        square = 0.0
        begin, end = span(lines, first + row)
        for k in range(begin, end):
            value = value_at(lines, (first + row, k))
            values[used] = value
            places[used] = np.int64(index_at(lines, (first + row, k))) * panel.shape[1]
            used += value != 0.0
            square += value * value
        starts[row + 1] = used
        own[row] = -scale * square


@kernel
def _sweep(lines: Any, rows: Any, centres: Any, operands: Any, results: Any, room: Any) -> None:
    """For the `rows` (first, last): scores += K·vectors, and then sums += Kᵀ·(curvature·scores + forces).

    Operands and results that are not wanted are empty. A `tile` that is not `_ROWS` high is left holding all of K.
    """
    panels, scale, least = centres
    vectors, curvature, forces = operands
    scores, sums, tile = results
    values, places, starts, own, factors, partial = room
    features = panels.shape[1] - 1
    width = panels.shape[2]
    stride = tile.shape[1]
    for first in range(rows[0], rows[1], _ROWS):
        count = min(_ROWS, rows[1] - first)
        top = 0 if len(tile) == _ROWS else first
        _pack(lines, first, count, panels[0], scale, (values, places, starts, own))
        for p in range(len(panels)):
            panel = panels[p]
            for row in range(count):
                exponent = load(panel, features * width) + own[row]
                for k in range(starts[row], starts[row + 1]):
                    exponent = exponent + load(panel, places[k]) * values[k]
                value = exp2(exponent, least)
                if len(tile):
                    store(tile, (top + row) * stride + p * width, value)
                for output in range(len(vectors)):
                    scores[first + row, output] += total(value * load(vectors[output], p * width))
        for output in range(len(sums)):
            for row in range(count):
                factor = forces[first + row, output] if len(forces) else 0.0
                if len(curvature):
                    factor += curvature[first + row] * scores[first + row, output]
                factors[output, row] = factor
        for p in range(len(panels)):
            for output in range(len(sums)):
                value = load(tile, p * width) * factors[output, 0]
                for row in range(1, count):
                    value = value + load(tile, row * stride + p * width) * factors[output, row]
                store(partial, 0, value)
                target = sums[output, p * width :]
                for k in range(np.uint64(width)):
                    target[k] += partial[k]


def _aligned(*shape: int, dtype: torch.dtype) -> Array:
    """torch starts an array at a line of the cache, and NumPy does not."""
    return torch.empty(shape, dtype=dtype).numpy()


class Panels:
    """Centres, ready for exp(−gamma·‖x − centre‖²) in `dtype`. No value is below exp(`least_exponent`)."""

    def __init__(self, centres: Tensor, gamma: float, least_exponent: float, dtype: torch.dtype) -> None:
        self._count, features = centres.shape
        self._dtype = dtype
        self._width = LANE_BYTES // dtype.itemsize
        self._padded = -(-self._count // self._width) * self._width
        scale = gamma / math.log(2)
        table = torch.zeros(self._padded, features + 1, dtype=dtype)
        table[: self._count, :-1] = 2 * scale * centres
        table[: self._count, -1] = -scale * centres.square().sum(1)
        panels = table.view(-1, self._width, features + 1).mT.contiguous()
        self._centres = panels.numpy(), scale, least_exponent / math.log(2)

    def _room(self, lines: Lines, outputs: int) -> tuple[Array, ...]:
        entries = _ROWS * lines.width + 1
        shapes = (entries,), (_ROWS,), (outputs, _ROWS), (self._width,)
        values, own, factors, partial = (_aligned(*shape, dtype=self._dtype) for shape in shapes)
        return values, np.empty(entries, np.int64), np.zeros(_ROWS + 1, np.uint64), own, factors, partial

    def _shared_out(self, lines: Lines, operands: Any, scores: Array, outputs: int, whole: Array | None) -> Array:
        """Run the kernel on the threads, and return the sums for so many `outputs`."""
        parts = thread_count(len(lines) * self._count)

        def part(index: int) -> Array:
            rows = len(lines) * index // parts, len(lines) * (index + 1) // parts
            sums = np.zeros((outputs, self._padded))
            tile = _aligned(_ROWS if outputs else 0, self._padded + _SKEW, dtype=self._dtype)
            results = scores, sums, tile if whole is None else whole
            _sweep(lines.arrays, rows, self._centres, operands, results, self._room(lines, outputs))
            return sums

        first, *others = side_by_side(part, parts)
        return sum(others, first)

    def values(self, lines: Lines) -> Tensor:
        """Return the kernel matrix, with a row for each line."""
        whole = _aligned(max(len(lines), _ROWS + 1), self._padded, dtype=self._dtype)
        nothing = _aligned(0, 0, dtype=self._dtype), np.empty(0), np.empty((0, 0))
        self._shared_out(lines, nothing, np.empty((0, 0)), 0, whole)
        return torch.from_numpy(whole)[: len(lines), : self._count]

    def products(
        self, lines: Lines, vectors: Tensor | None, curvature: Tensor | None, forces: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the scores K·vectors, and Kᵀ·(curvature·scores + forces). What is None is left out."""
        padded = torch.zeros(0 if vectors is None else vectors.shape[1], self._padded, dtype=self._dtype)
        if vectors is not None:
            padded[:, : self._count] = vectors.T
        scores = torch.zeros(len(lines), len(padded), dtype=torch.float64)
        operands = (
            padded.numpy(),
            np.empty(0) if curvature is None else curvature.contiguous().numpy(),
            np.empty((0, 0)) if forces is None else forces.contiguous().numpy(),
        )
        outputs = operands[2].shape[1] if curvature is None else len(padded)
        sums = self._shared_out(lines, operands, scores.numpy(), outputs, None)
        return scores, torch.from_numpy(sums)[:, : self._count].T
