"""Passes over dense rows, four at a time: that keeps more reads in flight, and writes the result a quarter as often."""

import numpy as np

from .jit import helper, kernel
from .primitives import Array, add_line, add_rows, dot, widen

_TILE_BYTES = 2**14  # half of a core's first-level cache


@kernel
def dots(rows: Array, vector: Array, out: Array, first: int, last: int) -> None:
    end = last - (last - first) % 4
    for j in range(first, end, 4):
        a = b = c = d = 0.0
        for k in range(np.uint64(rows.shape[1])):
            a += widen(rows[j, k]) * vector[k]
            b += widen(rows[j + 1, k]) * vector[k]
            c += widen(rows[j + 2, k]) * vector[k]
            d += widen(rows[j + 3, k]) * vector[k]
        out[j] = a
        out[j + 1] = b
        out[j + 2] = c
        out[j + 3] = d
    for j in range(end, last):
        out[j] = dot(rows, j, vector)


@kernel
def accumulate(rows: Array, factors: Array, out: Array, first: int, last: int) -> None:
    add_rows(rows, factors, out, first, last)


@kernel
def moments(rows: Array, weights: Array, sums: Array, squares: Array, first: int, last: int) -> None:
    for j in range(first, last, 4):
        p = min(j + 1, last - 1)
        q = min(j + 2, last - 1)
        r = min(j + 3, last - 1)
        a, b, c, d = (weights[j], weights[p], weights[q], weights[r]) if weights.size else (1.0, 1.0, 1.0, 1.0)
        # Past the end, the last row stands in with no weight.
        b = b if j + 1 < last else 0.0
        c = c if j + 2 < last else 0.0
        d = d if j + 3 < last else 0.0
        for k in range(np.uint64(rows.shape[1])):
            w = np.float64(widen(rows[j, k]))
            x = np.float64(widen(rows[p, k]))
            y = np.float64(widen(rows[q, k]))
            z = np.float64(widen(rows[r, k]))
            sums[k] += a * w + b * x + c * y + d * z
            squares[k] += a * w * w + b * x * x + c * y * y + d * z * z


@kernel
def restrict(rows: Array, which: Array, out: Array, first: int, last: int) -> None:
    for j in range(first, last):
        for k in range(np.uint64(which.size)):
            out[j, k] = rows[j, np.uint64(which[k])]


@helper
def _dots_block(rows: Array, j: int, vectors: Array, c: int, out: Array) -> None:
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = out.dtype.type(0)
    for k in range(np.uint64(rows.shape[1])):
        p = vectors[c, k]
        q = vectors[c + 1, k]
        r = vectors[c + 2, k]
        w = widen(rows[j, k])
        x = widen(rows[j + 1, k])
        y = widen(rows[j + 2, k])
        z = widen(rows[j + 3, k])
        p0 = p0 + p * w
        p1 = p1 + p * x
        p2 = p2 + p * y
        p3 = p3 + p * z
        q0 = q0 + q * w
        q1 = q1 + q * x
        q2 = q2 + q * y
        q3 = q3 + q * z
        r0 = r0 + r * w
        r1 = r1 + r * x
        r2 = r2 + r * y
        r3 = r3 + r * z
    out[c, j] = p0
    out[c, j + 1] = p1
    out[c, j + 2] = p2
    out[c, j + 3] = p3
    out[c + 1, j] = q0
    out[c + 1, j + 1] = q1
    out[c + 1, j + 2] = q2
    out[c + 1, j + 3] = q3
    out[c + 2, j] = r0
    out[c + 2, j + 1] = r1
    out[c + 2, j + 2] = r2
    out[c + 2, j + 3] = r3


@helper
def _accumulate_block(rows: Array, j: int, factors: Array, c: int, out: Array) -> None:
    p0 = factors[c, j]
    p1 = factors[c, j + 1]
    p2 = factors[c, j + 2]
    p3 = factors[c, j + 3]
    q0 = factors[c + 1, j]
    q1 = factors[c + 1, j + 1]
    q2 = factors[c + 1, j + 2]
    q3 = factors[c + 1, j + 3]
    r0 = factors[c + 2, j]
    r1 = factors[c + 2, j + 1]
    r2 = factors[c + 2, j + 2]
    r3 = factors[c + 2, j + 3]
    for k in range(np.uint64(rows.shape[1])):
        w = widen(rows[j, k])
        x = widen(rows[j + 1, k])
        y = widen(rows[j + 2, k])
        z = widen(rows[j + 3, k])
        out[c, k] += p0 * w + p1 * x + p2 * y + p3 * z
        out[c + 1, k] += q0 * w + q1 * x + q2 * y + q3 * z
        out[c + 2, k] += r0 * w + r1 * x + r2 * y + r3 * z


@kernel
def multiply(rows: Array, vectors: Array, transposed: bool, out: Array, first: int, last: int) -> None:
    """`dots` or `accumulate` for each row of `vectors`, in their precision. They come in threes: four rows by three
    vectors keep twelve sums in the sixteen vector registers of AVX2."""
    tile = 4 * max(1, _TILE_BYTES // (4 * rows.shape[1] * rows.itemsize))
    end = last - (last - first) % 4
    for start in range(first, end, tile):
        for c in range(0, len(vectors), 3):
            for j in range(start, min(start + tile, end), 4):
                if transposed:
                    _accumulate_block(rows, j, vectors, c, out)
                else:
                    _dots_block(rows, j, vectors, c, out)
    for j in range(end, last):
        for c in range(len(vectors)):
            if transposed:
                add_line(rows, j, vectors[c, j], out[c])
            else:
                out[c, j] = dot(rows, j, vectors[c])
