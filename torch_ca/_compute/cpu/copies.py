"""Copies of some lines or positions, and the transpose."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._memory import empty, zeros
from .. import tensor
from ..operands import Lines
from ..threads import side_by_side
from . import dense
from .jit import kernel
from .primitives import Array
from .products import array, shared_out

_LONG = 2**22  # entries, from which the memory that a copy's values take is worth saving
_PROBED = 1024  # of them, which show nearly all other data to differ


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
def _restrict(lines: Any, bits: Array, numbers: Array, out: Any, first: int, last: int) -> int:
    """A line's chosen entries are first listed, by a bitmap that stays in cache, and then copied.

    Every entry is listed and only the chosen advance the cursor, since a branch would mispredict.
    """
    values, indices, starts = lines
    kept_values, kept_indices, counts = out
    cursor = starts[first]
    for j in range(first, last):
        begin = cursor
        for k in range(starts[j], starts[j + 1]):
            kept_indices[cursor] = k - starts[j]
            cursor += np.uint64((bits[indices[k] >> 3] >> (indices[k] & 7)) & 1)
        for place in range(begin, cursor):
            k = starts[j] + np.uint64(kept_indices[place])
            kept_indices[place] = numbers[indices[k]]
            if kept_values.size:
                kept_values[place] = values[k]
        counts[j] = cursor - begin
    return cursor


def _has_one_value(values: Array) -> bool:
    """As one-hot data has. Only long arrays are looked at, since a shared value takes kernels of its own."""
    if len(values) < _LONG or (values[:_PROBED] != values[0]).any():
        return False
    return values.strides == (0,) or bool(values.min() == values.max())


def _restrict_sparse(lines: Lines, which: Tensor) -> Lines:
    numbers = np.full(lines.width, -1, np.int32)
    numbers[which.numpy()] = np.arange(len(which))
    bits = np.packbits(numbers >= 0, bitorder="little")
    shares_value = _has_one_value(lines.arrays[0])
    # Room for all entries, so that one pass does. Pages that are never written take no memory.
    values = empty(0 if shares_value else len(lines.values), dtype=lines.values.dtype)
    indices = empty(len(lines.values), dtype=torch.int32)
    starts = zeros(len(lines) + 1, dtype=torch.int64)
    out = values.numpy(), indices.numpy(), starts.numpy()[1:]

    def part(first: int, last: int) -> slice:
        return slice(int(lines.arrays[2][first]), _restrict(lines.arrays, bits, numbers, out, first, last))

    end = 0
    for written in shared_out(lines, None, part):
        size = written.stop - written.start
        if written.start != end:
            for kept in out[:2]:
                kept[end : end + size] = kept[written]
        end += size
    kept_values = lines.values[:1].expand(end) if shares_value else values[:end]
    return Lines(kept_values, len(which), indices[:end], starts.cumsum_(0))


def restrict(lines: Lines, which: Tensor) -> Lines:
    if lines.sparse:
        return _restrict_sparse(lines, which)
    out = np.empty((len(lines), len(which)), lines.arrays.dtype)
    shared_out(lines, None, lambda first, last: dense.restrict(lines.arrays, array(which), out, first, last))
    return Lines(torch.from_numpy(out).view(lines.values.dtype), len(which))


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
