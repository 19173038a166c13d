"""Products with a matrix, as tensor operations. Every sum is taken in float64."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..operands import Lines
from ..protocol import Backend
from .copies import entries, take, transpose

CHUNK = 2**22  # numbers in a dense temporary
_BATCHES = 8  # two copies of this fraction of a matrix are as large as its other temporaries
_LEAST_BATCH = 2**16  # entries


def _dense_chunks(lines: Lines) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, CHUNK // max(1, lines.width))
    for first in range(0, len(lines), size):
        yield slice(first, first + size), lines.values[first : first + size].double()


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    lines = lines if which is None else take(lines, which)
    result = vector.new_zeros(len(lines))
    if lines.sparse:
        for values, positions, owners in entries(lines):
            result.index_add_(0, owners, values * vector[positions])
        return result
    for rows, chunk in _dense_chunks(lines):
        result[rows] = chunk @ vector
    return result


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    lines = lines if which is None else take(lines, which)
    if lines.sparse:
        for values, positions, owners in entries(lines):
            out.index_add_(0, positions, values * factors[owners])
        return
    for rows, chunk in _dense_chunks(lines):
        out += factors[rows] @ chunk


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    result = matrix.new_zeros(lines.width if transposed else len(lines), matrix.shape[1])
    for values, positions, owners in entries(lines, max(1, CHUNK // max(1, matrix.shape[1]))):
        sources, targets = (owners, positions) if transposed else (positions, owners)
        result.index_add_(0, targets, matrix[sources] * values.to(matrix.dtype)[:, None])
    return result


def moments(lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
    result = lines.values.new_zeros((2, len(lines) if along else lines.width), dtype=torch.float64)
    if lines.sparse:
        for values, positions, owners in entries(lines):
            kept, summed = (owners, positions) if along else (positions, owners)
            weighted = values.double() if weights is None else values * weights[summed]
            result[0].index_add_(0, kept, weighted)
            result[1].index_add_(0, kept, weighted * values)
        return result
    for rows, chunk in _dense_chunks(lines):
        if along:
            weighted = chunk if weights is None else chunk * weights
            result[:, rows] += torch.stack([weighted, weighted * chunk]).sum(2)
        else:
            weighted = chunk if weights is None else chunk * weights[rows, None]
            result += torch.stack([weighted, weighted * chunk]).sum(1)
    return result


def tiers(lines: Lines, marks: Tensor, factors: Tensor, vector: Tensor) -> list[Tensor]:
    plain = moments(lines, (marks == 0).double(), True)[1] if lines.sparse else vector.new_zeros(len(lines))
    weights = factors[marks.long()].masked_fill_(marks == 0, 0.0) if lines.sparse else factors
    return [plain, moments(lines, weights, True)[1], dots(lines, vector)]


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    result = left.values.new_zeros(len(left) * right.width, dtype=torch.float64)
    for values, inner, rows in entries(left, max(1, 4 * CHUNK // max(1, right.width))):
        factors = values.double() if weights is None else values * weights[inner]
        for others, columns, entry in entries(take(right, inner.long(), CHUNK), CHUNK):
            result.index_add_(0, rows[entry] * right.width + columns, factors[entry] * others)
    return result.view(len(left), right.width)


def _batches(lines: Lines, which: Tensor) -> tuple[Tensor, ...]:
    """Split the chosen lines into batches whose copies are small beside the matrix."""
    size = max(_LEAST_BATCH, len(lines.values) // _BATCHES)
    counts = lines.counts[which]
    return which.split(((counts.cumsum(0) - counts) // size).unique_consecutive(return_counts=True)[1].tolist() or 1)


def inner_products(loops: Backend, lines: Lines, left: Tensor, right: Tensor, weights: Tensor | None) -> Tensor:
    """Return the weighted inner products of the sparse lines `left` with the lines `right`."""
    left_batches = _batches(lines, left)

    def with_batch(batch: Tensor) -> Tensor:
        others = transpose(take(lines, batch))
        return torch.cat([loops.cross(take(lines, some), others, weights) for some in left_batches])

    return torch.cat([with_batch(batch) for batch in _batches(lines, right)], 1)


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    from .. import tensor

    return inner_products(tensor, lines, which, which, weights)


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    return cross(transpose(rows), rows, weights, True)
