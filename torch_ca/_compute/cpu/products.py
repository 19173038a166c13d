"""Products and moments. Each kernel does lines `first` to `last`, so that threads can share the work."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _memory
from ..operands import Lines
from ..threads import side_by_side, thread_count
from . import dense
from .jit import helper, kernel, scalar_kernel
from .primitives import Array, add_line, dot, index_at, mark_at, misses_cache, prefetch_ahead, span, value_at

_ALL = np.empty(0, np.int64)  # an empty choice of lines stands for all of them
NO_WEIGHTS = np.empty(0)


def array(vector: Tensor | None, otherwise: Array = NO_WEIGHTS) -> Array:
    return otherwise if vector is None else vector.contiguous().numpy()


def zeros(*shape: int) -> Array:
    return _memory.zeros(*shape).numpy()


def empty(*shape: int) -> Array:
    return _memory.empty(*shape).numpy()


def shared_out(lines: Lines, which: Tensor | None, task: Callable[[int, int], Any], effort: float = 1.0) -> list[Any]:
    """Run `task(first, last)` on ranges of the chosen lines that hold about equally many entries."""
    count = len(lines) if which is None else which.shape[0]
    entries = lines.values.numel()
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


@helper
def _dot_prefetching(lines: Any, j: int, vector: Array) -> float:
    total = 0.0
    first, last = span(lines, j)
    for k in range(first, last):
        prefetch_ahead(lines, (k, vector))
        total += value_at(lines, (j, k)) * vector[index_at(lines, (j, k))]
    return total


@kernel
def _dots(lines: Any, which: Array, vector: Array, out: Array, first: int, last: int) -> None:
    if misses_cache(lines, vector) and not which.size:
        for j in range(first, last):
            out[j] = _dot_prefetching(lines, j, vector)
    else:
        for k in range(first, last):
            out[k] = dot(lines, which[k] if which.size else k, vector)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    out = empty(len(lines if which is None else which))
    arguments = lines.arrays, array(which, _ALL), array(vector), out
    if which is None and not lines.sparse:
        shared_out(lines, None, lambda first, last: dense.dots(lines.arrays, *arguments[2:], first, last))
    else:
        shared_out(lines, which, lambda first, last: _dots(*arguments, first, last))
    return torch.from_numpy(out)


@helper
def _add_line_prefetching(lines: Any, j: int, factor: float, vector: Array) -> None:
    first, last = span(lines, j)
    for k in range(first, last):
        prefetch_ahead(lines, (k, vector))
        vector[index_at(lines, (j, k))] += factor * value_at(lines, (j, k))


@kernel
def _accumulate(lines: Any, which: Array, factors: Array, out: Array, first: int, last: int) -> None:
    prefetches = misses_cache(lines, out) and not which.size
    for k in range(first, last):
        if factors[k] == 0.0:
            continue
        if prefetches:
            _add_line_prefetching(lines, k, factors[k], out)
        else:
            add_line(lines, which[k] if which.size else k, factors[k], out)


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    arguments = (lines.arrays, array(which, _ALL), array(factors))
    total = out.numpy()

    def part(first: int, last: int) -> Array:
        target = total if first == 0 else zeros(lines.width)
        if which is None and not lines.sparse:
            dense.accumulate(lines.arrays, arguments[2], target, first, last)
        else:
            _accumulate(*arguments, target, first, last)
        return target

    for partial in shared_out(lines, which, part):
        if partial is not total:
            total += partial


@kernel
def _multiply(lines: Any, matrix: Array, transposed: bool, out: Array, first: int, last: int) -> None:
    values, indices, starts = lines
    for j in range(first, last):
        for k in range(starts[j], starts[j + 1]):
            i = np.int64(indices[k])
            value = out.dtype.type(values[k])
            source, target = (matrix[j], out[i]) if transposed else (matrix[i], out[j])
            for column in range(np.uint64(out.shape[1])):
                target[column] += value * source[column]


def _multiply_dense(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    count = matrix.shape[1]
    padded = matrix.new_empty(-(-count // 3) * 3, len(matrix))
    padded[:count] = matrix.T
    padded[count:] = 0.0
    vectors = padded.numpy()
    shared = None if transposed else padded.new_empty(len(padded), len(lines)).numpy()

    def part(first: int, last: int) -> Array:
        out = padded.new_zeros(len(padded), lines.width).numpy() if shared is None else shared
        dense.multiply(lines.arrays, vectors, transposed, out, first, last)
        return out

    total, *others = shared_out(lines, None, part, len(vectors) / 2)
    return torch.from_numpy(sum(others, total) if transposed else total)[:count].T


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    if not lines.sparse:
        return _multiply_dense(lines, matrix, transposed)
    source = array(matrix)
    width = matrix.shape[1]
    shared = None if transposed else matrix.new_zeros(len(lines), width).numpy()

    def part(first: int, last: int) -> Array:
        out = matrix.new_zeros(lines.width, width).numpy() if shared is None else shared
        _multiply(lines.arrays, source, transposed, out, first, last)
        return out

    # A thread's own result must be small beside the entries that it reads.
    worth_sharing = not transposed or len(lines.values) > 16 * lines.width
    total, *others = shared_out(lines, None, part, (1 + width / 4) * worth_sharing)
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
        out[0, j] = total
        out[1, j] = squares


@scalar_kernel
def _moments_across(lines: Any, weights: Array, pairs: Array, first: int, last: int) -> None:
    """A position's two sums are the parts of one complex number, so that they cost one miss and one addition."""
    prefetches = misses_cache(lines, pairs)
    for j in range(first, last):
        weight = weights[j] if weights.size else 1.0
        begin, end = span(lines, j)
        for k in range(begin, end):
            if prefetches:
                prefetch_ahead(lines, (k, pairs))
            value = value_at(lines, (j, k))
            pairs[index_at(lines, (j, k))] += complex(weight * value, weight * value * value)


def moments(lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
    arguments = lines.arrays, array(weights)
    if along:
        out = empty(2, len(lines))
        shared_out(lines, None, lambda first, last: _moments_along(*arguments, out, first, last))
        return torch.from_numpy(out)

    def part(first: int, last: int) -> Array:
        if lines.sparse:
            pairs = zeros(2 * lines.width)
            _moments_across(*arguments, pairs.view(np.complex128), first, last)
            return pairs.reshape(-1, 2).T
        partial = zeros(2, lines.width)
        dense.moments(*arguments, *partial, first, last)
        return partial

    partials = shared_out(lines, None, part)
    for partial in partials[1:]:
        partials[0] += partial
    moments = empty(2, lines.width)
    moments[:] = partials[0]
    return torch.from_numpy(moments)


@scalar_kernel
def _tiers(lines: Any, damping: Any, vector: Array, out: Any, first: int, last: int) -> None:
    marks, rare, factors = damping
    vector_is_far = misses_cache(lines, vector)
    marks_are_far = misses_cache(lines, marks)
    for j in range(first, last):
        plain = marked = product = 0.0
        begin, end = span(lines, j)
        for k in range(begin, end):
            if vector_is_far:
                prefetch_ahead(lines, (k, vector))
            if marks_are_far:
                prefetch_ahead(lines, (k, marks))
            value = value_at(lines, (j, k))
            i = index_at(lines, (j, k))
            mark = mark_at(lines, (marks, i))
            plain += value * value * rare[mark]
            marked += value * value * factors[mark]
            product += value * vector[i]
        out[0][j] = plain
        out[1][j] = marked
        out[2][j] = product


def tiers(lines: Lines, marks: Tensor, factors: Tensor, vector: Tensor) -> list[Tensor]:
    out = tuple(empty(len(lines)) for _ in range(3))
    rare = np.zeros(len(factors))
    marked = array(factors).copy()
    if lines.sparse:
        rare[0] = 1.0
        marked[0] = 0.0
    arguments = lines.arrays, (array(marks), rare, marked), array(vector), out
    shared_out(lines, None, lambda first, last: _tiers(*arguments, first, last))
    return list(map(torch.from_numpy, out))
