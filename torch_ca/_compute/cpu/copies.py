"""Copies of some lines or positions, and the transpose."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._memory import empty
from .. import tensor
from ..operands import Lines, starts_of
from ..threads import side_by_side
from . import dense
from .jit import kernel
from .primitives import Array
from .products import array, shared_out


@kernel
def _take(lines: Any, which: Array, taken: Any) -> None:
    values, indices, starts = lines
    for k in range(which.size):
        source = starts[which[k]]
        target = taken[2][k]
        for entry in range(taken[2][k + 1] - target):
            taken[0][target + entry] = values[source + entry]
            taken[1][target + entry] = indices[source + entry]


def _unfilled(like: Lines, width: int, starts: Array) -> Lines:
    values = np.empty(starts[-1], like.arrays[0].dtype)
    indices = np.empty(starts[-1], np.int32)
    return Lines(torch.from_numpy(values), width, torch.from_numpy(indices), torch.from_numpy(starts))


def take(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        return Lines(lines.values.index_select(0, which), lines.width)
    chosen = array(which)
    starts = np.zeros(len(which) + 1, np.int64)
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
            out[0][cursor] = values[k]
            out[1][cursor] = number
            cursor += np.uint64(number >= 0)
        out[2][j] = cursor - begin
    return cursor


def restrict(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        out = np.empty((len(lines), len(which)), lines.arrays.dtype)
        shared_out(lines, None, lambda first, last: dense.restrict(lines.arrays, array(which), out, first, last))
        return Lines(torch.from_numpy(out).view(lines.values.dtype), len(which))
    numbers = np.full(lines.width, -1, np.int32)
    numbers[which.numpy()] = np.arange(len(which))
    # Room for all entries, so that one pass does. Pages that are never written take no memory.
    values = empty(len(lines.values), dtype=lines.values.dtype).numpy()
    indices = empty(len(lines.values), dtype=torch.int32).numpy()
    counts = np.empty(len(lines), np.int64)
    end = 0

    def part(first: int, last: int) -> slice:
        return slice(
            int(lines.arrays[2][first]), _restrict(lines.arrays, numbers, (values, indices, counts), first, last)
        )

    for written in shared_out(lines, None, part):
        size = written.stop - written.start
        if written.start != end:
            values[end : end + size] = values[written]
            indices[end : end + size] = indices[written]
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
            flipped[0][target] = values[k]
            flipped[1][target] = j
            cursors[indices[k]] = target + np.uint64(1)


def transpose(lines: Lines) -> Lines:
    if not lines.sparse:
        return tensor.transpose(lines)
    _, indices, bounds = lines.arrays

    def count(first: int, last: int) -> tuple[Array, int, int]:
        counts = np.zeros(lines.width, np.int64)
        _count(indices[bounds[first] : bounds[last]], counts)
        return counts, first, last

    parts = shared_out(lines, None, count)
    starts = np.zeros(lines.width + 1, np.int64)
    np.sum([counts for counts, _, _ in parts], 0).cumsum(out=starts[1:])
    flipped = _unfilled(lines, len(lines), starts)
    cursors = [starts[:-1].copy()]
    for counts, _, _ in parts[:-1]:
        cursors.append(cursors[-1] + counts)
    side_by_side(
        lambda p: _transpose(lines.arrays, cursors[p].view(np.uint64), flipped.arrays, *parts[p][1:]), len(parts)
    )
    return flipped
