"""Products, gathers and Gram blocks. Each kernel does lines `first` to `last`, so that threads can share the work."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _memory
from .. import tensor
from ..operands import NARROW, Lines, starts_of
from ..threads import side_by_side, thread_count
from . import dense
from .jit import kernel
from .primitives import Array, add_line, dot, factor_at, index_at, span, value_at

_ALL = np.empty(0, np.int64)  # an empty choice of lines stands for all of them
NO_WEIGHTS = np.empty(0)


def array(vector: Tensor | None, otherwise: Array = NO_WEIGHTS) -> Array:
    return otherwise if vector is None else vector.contiguous().numpy()


def zeros(*shape: int) -> Array:
    return _memory.zeros(*shape).numpy()


def empty(*shape: int) -> Array:
    return _memory.empty(*shape).numpy()


def _shared(lines: Lines, which: Tensor | None, task: Callable[[int, int], Any], effort: float = 1.0) -> list[Any]:
    """Run `task(first, last)` on ranges of the chosen lines that hold about equally many entries."""
    count, entries = len(lines) if which is None else which.shape[0], lines.values.numel()
    if not count or entries * effort < 2**18 or (count < 2 and which is not None):
        return [task(0, count)]
    if lines.sparse:
        ends = lines.parts[2].numpy()[1:] if which is None else lines.counts.numpy()[which.numpy()].cumsum()
        parts = thread_count(int(ends[-1]) * effort)
        cuts = [0, *ends.searchsorted([int(ends[-1]) * part // parts for part in range(1, parts)]).tolist(), count]
    else:
        parts = thread_count(count * lines.width * effort)
        cuts = [count * part // parts for part in range(parts + 1)]
    return side_by_side(lambda part: task(cuts[part], cuts[part + 1]), parts)


@kernel
def _dots(lines: Any, which: Array, vector: Array, out: Array, first: int, last: int) -> None:
    for k in range(first, last):
        out[k] = dot(lines, which[k] if which.size else k, vector)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    out = empty(len(lines if which is None else which))
    arguments = lines.arrays, array(which, _ALL), array(vector), out
    if which is None and not lines.sparse:
        _shared(lines, None, lambda first, last: dense.dots(lines.arrays, *arguments[2:], first, last))
    else:
        _shared(lines, which, lambda first, last: _dots(*arguments, first, last))
    return torch.from_numpy(out)


@kernel
def _accumulate(lines: Any, which: Array, factors: Array, out: Array, first: int, last: int) -> None:
    for k in range(first, last):
        if factors[k] != 0.0:
            add_line(lines, which[k] if which.size else k, factors[k], out)


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    arguments, total, count = (lines.arrays, array(which, _ALL), array(factors)), out.numpy(), len(factors)

    def part(first: int, last: int) -> Array:
        target = total if last - first == count else np.zeros(lines.width)
        if which is None and not lines.sparse:
            dense.accumulate(lines.arrays, arguments[2], target, first, last)
        else:
            _accumulate(*arguments, target, first, last)
        return target

    for partial in _shared(lines, which, part):
        if partial is not total:
            total += partial


@kernel
def _multiply(lines: Any, matrix: Array, transposed: bool, out: Array, first: int, last: int) -> None:
    values, indices, starts = lines
    for j in range(first, last):
        for k in range(starts[j], starts[j + 1]):
            i, value = np.int64(indices[k]), out.dtype.type(values[k])
            source, target = (matrix[j], out[i]) if transposed else (matrix[i], out[j])
            for column in range(np.uint64(out.shape[1])):
                target[column] += value * source[column]


def _multiply_dense(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    count = matrix.shape[1]
    padded = matrix.new_empty(-(-count // 3) * 3, len(matrix))
    padded[:count], padded[count:] = matrix.T, 0.0
    vectors, shared = padded.numpy(), None if transposed else padded.new_empty(len(padded), len(lines)).numpy()

    def part(first: int, last: int) -> Array:
        out = padded.new_zeros(len(padded), lines.width).numpy() if shared is None else shared
        dense.multiply(lines.arrays, vectors, transposed, out, first, last)
        return out

    total, *others = _shared(lines, None, part, len(vectors) / 2)
    return torch.from_numpy(sum(others, total) if transposed else total)[:count].T


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    if not lines.sparse:
        return _multiply_dense(lines, matrix, transposed)
    source, width = array(matrix), matrix.shape[1]
    shared = None if transposed else matrix.new_zeros(len(lines), width).numpy()

    def part(first: int, last: int) -> Array:
        out = matrix.new_zeros(lines.width, width).numpy() if shared is None else shared
        _multiply(lines.arrays, source, transposed, out, first, last)
        return out

    # A thread's own result must be small beside the entries that it reads.
    worth_sharing = not transposed or len(lines.values) > 16 * lines.width
    total, *others = _shared(lines, None, part, (1 + width / 4) * worth_sharing)
    for other in others if transposed else ():
        total += other
    return torch.from_numpy(total)


@kernel
def _moments_along(lines: Any, weights: Array, out: Array, first: int, last: int) -> None:
    for j in range(first, last):
        total = squares = 0.0
        begin, end = span(lines, j)
        if weights.size:
            for k in range(begin, end):
                weighted = value_at(lines, (j, k)) * weights[index_at(lines, (j, k))]
                total += weighted
                squares += weighted * value_at(lines, (j, k))
        else:
            for k in range(begin, end):
                total += value_at(lines, (j, k))
                squares += value_at(lines, (j, k)) ** 2
        out[0, j], out[1, j] = total, squares


@kernel
def _moments_across(lines: Any, weights: Array, sums: Array, squares: Array, first: int, last: int) -> None:
    for j in range(first, last):
        weight = weights[j] if weights.size else 1.0
        begin, end = span(lines, j)
        for k in range(begin, end):
            value, i = value_at(lines, (j, k)), index_at(lines, (j, k))
            sums[i] += weight * value
            squares[i] += weight * value * value


def moments(lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
    arguments = lines.arrays, array(weights)
    if along:
        out = empty(2, len(lines))
        _shared(lines, None, lambda first, last: _moments_along(*arguments, out, first, last))
        return torch.from_numpy(out)

    def part(first: int, last: int) -> Array:
        partial = zeros(2, lines.width)
        (_moments_across if lines.sparse else dense.moments)(*arguments, *partial, first, last)
        return partial

    partials = _shared(lines, None, part)
    for partial in partials[1:]:
        partials[0] += partial
    return torch.from_numpy(partials[0])


@kernel
def _tiers(lines: Any, damping: Any, vector: Array, out: Array, first: int, last: int) -> None:
    for j in range(first, last):
        plain = marked = product = 0.0
        begin, end = span(lines, j)
        for k in range(begin, end):
            value, i = value_at(lines, (j, k)), index_at(lines, (j, k))
            plain += value * value * factor_at(lines, (damping[0], damping[1], i))
            marked += value * value * factor_at(lines, (damping[0], damping[2], i))
            product += value * vector[i]
        out[0, j], out[1, j], out[2, j] = plain, marked, product


def tiers(lines: Lines, marks: Tensor, factors: Tensor, vector: Tensor) -> Tensor:
    out, plain, marked = empty(3, len(lines)), np.zeros(len(factors)), array(factors).copy()
    if lines.sparse:
        plain[0], marked[0] = 1.0, 0.0
    arguments = lines.arrays, (array(marks), plain, marked), array(vector), out
    _shared(lines, None, lambda first, last: _tiers(*arguments, first, last))
    return torch.from_numpy(out)


@kernel
def _take(lines: Any, which: Array, taken: Any) -> None:
    values, indices, starts = lines
    for k in range(which.size):
        source, target = starts[which[k]], taken[2][k]
        for entry in range(taken[2][k + 1] - target):
            taken[0][target + entry], taken[1][target + entry] = values[source + entry], indices[source + entry]


def _unfilled(like: Lines, width: int, starts: Array) -> Lines:
    values, indices = np.empty(starts[-1], like.arrays[0].dtype), np.empty(starts[-1], np.int32)
    return Lines(torch.from_numpy(values), width, torch.from_numpy(indices), torch.from_numpy(starts))


def take(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        return Lines(lines.values.index_select(0, which), lines.width)
    chosen, starts = array(which), np.zeros(len(which) + 1, np.int64)
    lines.counts.numpy()[chosen].cumsum(out=starts[1:])
    taken = _unfilled(lines, lines.width, starts)
    _take(lines.arrays, chosen, taken.arrays)
    return taken


@kernel
def _restrict(lines: Any, numbers: Array, out: Any, first: int, last: int) -> int:
    """Every entry is written and only the chosen advance the cursor, since a branch would mispredict."""
    values, indices, starts = lines
    cursor = starts[first]
    for j in range(first, last):
        begin = cursor
        for k in range(starts[j], starts[j + 1]):
            number = numbers[indices[k]]
            out[0][cursor], out[1][cursor] = values[k], number
            cursor += np.uint64(number >= 0)
        out[2][j] = cursor - begin
    return cursor


def restrict(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        out = np.empty((len(lines), len(which)), lines.arrays.dtype)
        _shared(lines, None, lambda first, last: dense.restrict(lines.arrays, array(which), out, first, last))
        return Lines(torch.from_numpy(out), len(which))
    numbers = np.full(lines.width, -1, np.int32)
    numbers[which.numpy()] = np.arange(len(which))
    # Room for all entries, so that one pass does. Pages that are never written take no memory.
    values, indices = np.empty_like(lines.arrays[0]), np.empty(len(lines.values), np.int32)
    counts, end = np.empty(len(lines), np.int64), 0

    def part(first: int, last: int) -> slice:
        return slice(
            int(lines.arrays[2][first]), _restrict(lines.arrays, numbers, (values, indices, counts), first, last)
        )

    for written in _shared(lines, None, part):
        size = written.stop - written.start
        if written.start != end:
            values[end : end + size], indices[end : end + size] = values[written], indices[written]
        end += size
    return Lines(
        torch.from_numpy(values[:end]), len(which), torch.from_numpy(indices[:end]), starts_of(torch.from_numpy(counts))
    )


@kernel
def _count(indices: Array, counts: Array) -> None:
    for i in indices:
        counts[i] += 1


@kernel
def _transpose(lines: Any, cursors: Array, flipped: Any, first: int, last: int) -> None:
    values, indices, starts = lines
    for j in range(first, last):
        for k in range(starts[j], starts[j + 1]):
            target = cursors[indices[k]]
            flipped[0][target], flipped[1][target] = values[k], j
            cursors[indices[k]] = target + np.uint64(1)


def transpose(lines: Lines) -> Lines:
    if not lines.sparse:
        return tensor.transpose(lines)
    _, indices, bounds = lines.arrays

    def count(first: int, last: int) -> tuple[Array, int, int]:
        counts = np.zeros(lines.width, np.int64)
        _count(indices[bounds[first] : bounds[last]], counts)
        return counts, first, last

    parts = _shared(lines, None, count)
    starts = np.zeros(lines.width + 1, np.int64)
    np.sum([counts for counts, _, _ in parts], 0).cumsum(out=starts[1:])
    flipped, cursors = _unfilled(lines, len(lines), starts), [starts[:-1].copy()]
    for counts, _, _ in parts[:-1]:
        cursors.append(cursors[-1] + counts)
    side_by_side(
        lambda p: _transpose(lines.arrays, cursors[p].view(np.uint64), flipped.arrays, *parts[p][1:]), len(parts)
    )
    return flipped


@kernel
def _cross(left: Any, right: Any, weights: Array, symmetric: bool, out: Array, first: int, stride: int) -> None:
    values, indices, starts = right
    for j in range(first, out.shape[0], stride):
        row, limit = out[j], j if symmetric else out.shape[1]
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
            factor, target = np.float64(values[k]) * (weights[i] if weights.size else 1.0), lower[indices[k]]
            for entry in range(starts[i], k + np.uint64(1)):
                target[indices[entry]] += factor * values[entry]


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    def part(first: int, last: int) -> Array:
        lower = np.zeros((rows.width, rows.width))
        _add_outer_products(rows.arrays, array(weights), lower, first, last)
        return lower

    lower = sum(_shared(rows, None, part, 1 + len(rows.values) / max(1, 2 * len(rows))))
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
