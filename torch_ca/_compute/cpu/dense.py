"""Passes over dense rows, four at a time: that keeps more reads in flight, and writes the result a quarter as often."""

import numpy as np

from .jit import kernel
from .primitives import Array, add_line, dot

_TILE_BYTES = 2**14  # half of a core's first-level cache


@kernel
def dots(rows: Array, vector: Array, out: Array, first: int, last: int) -> None:
    end = last - (last - first) % 4
    for j in range(first, end, 4):
        a = b = c = d = 0.0
        for k in range(np.uint64(rows.shape[1])):
            a += rows[j, k] * vector[k]
            b += rows[j + 1, k] * vector[k]
            c += rows[j + 2, k] * vector[k]
            d += rows[j + 3, k] * vector[k]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d
    for j in range(end, last):
        out[j] = dot(rows, j, vector)


@kernel
def accumulate(rows: Array, factors: Array, out: Array, first: int, last: int) -> None:
    """Rows with a factor of 0 are not read."""
    p = q = r = held = 0
    for j in range(first, last):
        if factors[j] == 0.0:
            continue
        held += 1
        if held < 4:
            p, q, r = j, p, q
            continue
        a, b, c, d, held = factors[p], factors[q], factors[r], factors[j], 0
        for k in range(np.uint64(rows.shape[1])):
            out[k] += a * rows[p, k] + b * rows[q, k] + c * rows[r, k] + d * rows[j, k]
    for _ in range(held):
        add_line(rows, p, factors[p], out)
        p, q = q, r


@kernel
def moments(rows: Array, weights: Array, sums: Array, squares: Array, first: int, last: int) -> None:
    for j in range(first, last, 4):
        p, q, r = min(j + 1, last - 1), min(j + 2, last - 1), min(j + 3, last - 1)
        a, b, c, d = (weights[j], weights[p], weights[q], weights[r]) if weights.size else (1.0, 1.0, 1.0, 1.0)
        b, c, d = b * (j + 1 < last), c * (j + 2 < last), d * (j + 3 < last)
        for k in range(np.uint64(rows.shape[1])):
            w, x, y, z = np.float64(rows[j, k]), np.float64(rows[p, k]), np.float64(rows[q, k]), np.float64(rows[r, k])
            sums[k] += a * w + b * x + c * y + d * z
            squares[k] += a * w * w + b * x * x + c * y * y + d * z * z


@kernel
def restrict(rows: Array, which: Array, out: Array, first: int, last: int) -> None:
    for j in range(first, last):
        for k in range(np.uint64(which.size)):
            out[j, k] = rows[j, np.uint64(which[k])]


@kernel
def multiply(rows: Array, vectors: Array, transposed: bool, out: Array, first: int, last: int) -> None:
    """`dots` or `accumulate` for each row of `vectors`, on a few rows at a time, which stay in the nearest cache."""
    tile = 4 * max(1, _TILE_BYTES // (4 * rows.shape[1] * rows.itemsize))
    for start in range(first, last, tile):
        for c in range(len(vectors)):
            if transposed:
                accumulate(rows, vectors[c], out[c], start, min(start + tile, last))
            else:
                dots(rows, vectors[c], out[c], start, min(start + tile, last))
