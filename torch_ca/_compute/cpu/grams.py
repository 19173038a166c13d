"""Products of two sparse matrices, and the triangles that Gram matrices travel as."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operands import NARROW, Lines
from ..threads import side_by_side, thread_count
from .copies import take, transpose
from .jit import kernel
from .primitives import Array
from .products import array, empty, shared_out, zeros


@kernel
def _cross(left: Any, right: Any, weights: Array, symmetric: bool, out: Array, first: int, stride: int) -> None:
    values, indices, starts = right
    for j in range(first, out.shape[0], stride):
        row = out[j]
        limit = j if symmetric else out.shape[1]
        for k in range(left[2][j], left[2][j + 1]):
            i = left[1][k]
            factor = np.float64(left[0][k]) * (weights[i] if weights.size else 1.0)
            for entry in range(starts[i], starts[i + 1]):
                if indices[entry] > limit:
                    break
                row[indices[entry]] += factor * values[entry]
        if symmetric:
            for i in range(j):
                out[i, j] = row[i]


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    out = zeros(len(left), right.width)
    parts = thread_count(len(left.values) * (1 + len(right.values) / max(1, len(right))))
    arguments = left.arrays, right.arrays, array(weights), symmetric, out
    side_by_side(lambda part: _cross(*arguments, part, parts), parts)
    return torch.from_numpy(out)


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    rows = transpose(chosen := take(lines, which))
    return narrow_gram(rows, weights) if len(which) <= NARROW else cross(chosen, rows, weights, True)


@kernel
def _add_outer_products(rows: Any, weights: Array, lower: Array, first: int, last: int) -> None:
    values, indices, starts = rows
    for i in range(first, last):
        for k in range(starts[i], starts[i + 1]):
            factor = np.float64(values[k]) * (weights[i] if weights.size else 1.0)
            target = lower[indices[k]]
            for entry in range(starts[i], k + np.uint64(1)):
                target[indices[entry]] += factor * values[entry]


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    def part(first: int, last: int) -> Array:
        lower = np.zeros((rows.width, rows.width))
        _add_outer_products(rows.arrays, array(weights), lower, first, last)
        return lower

    lower = sum(shared_out(rows, None, part, 1 + len(rows.values) / max(1, 2 * len(rows))))
    return torch.from_numpy(lower + np.tril(lower, -1).T).clone()


@kernel
def _copy_triangle(matrix: Array, triangle: Array, packing: bool) -> None:
    k = 0
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            if packing:
                triangle[k] = matrix[i, j]
            else:
                matrix[i, j] = matrix[j, i] = triangle[k]
            k += 1


def pack(matrix: Tensor) -> Tensor:
    triangle = np.empty(len(matrix) * (len(matrix) + 1) // 2)
    _copy_triangle(array(matrix), triangle, True)
    return torch.from_numpy(triangle)


def unpack(triangle: Tensor, size: int) -> Tensor:
    matrix = empty(size, size)
    _copy_triangle(matrix, array(triangle), False)
    return torch.from_numpy(matrix)
