"""Sums of long vectors in a few bits for each entry, with error feedback.

All ranks round their entries to whole multiples of one *quantum*. Several such integers share a 64-bit word, each in a
*lane* that is wide enough for the sum over the ranks. An all-reduce adds the words exactly, so only a rank's own
rounding is lost. The rank keeps that remainder, and adds it to its next vector.

The quantum must be known before the message is sent, so it is taken from the last one. Each rank's errors travel too.
If they show that the quantum did not suit, the remainders follow at once, in a quantum that does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._compute import backend
from .._compute.operands import Lanes
from .communicator import Communicator

_WORD_BITS = 63  # the sign's bit stays clear, so that no sum overflows
_OWN_BITS = 6  # for one rank's entry. With fewer, so many messages must be repeated that no bytes are saved
# The next message's lanes hold this fraction of the largest entry. Such entries are few, and the rest get finer quanta.
_REACH = 0.5
_TOLERATED = 0.25  # the remainders' squares may add up to this fraction of the vectors' squares
_MOST_MESSAGES = 4  # for one sum. The second has the right quantum, and each later one gains `_OWN_BITS` bits


class RoundedSum(NamedTuple):
    numbers: list[float]  # their sums over the ranks, in float64
    reach: float  # for the next sum


def lanes_for(ranks: int, reach: float) -> Lanes:
    """Return the most lanes that leave each of `ranks` its bits, for entries whose size is up to `reach`."""
    count = _WORD_BITS // (_OWN_BITS + math.ceil(math.log2(ranks)))
    bits = _WORD_BITS // count
    limit = (2**bits - 1) // (2 * ranks)
    return Lanes(in_a_word=count, bits=bits, limit=limit, quantum=reach / limit or 1.0)


def rounded_sum(
    comm: Communicator, values: Tensor, total: Tensor, numbers: Sequence[float], reach: float
) -> RoundedSum:
    """Set `total` to about the sum of `values` over the ranks, with the same bits on all, and sum `numbers`.

    What this rank has not sent is left in `values`. The first message clips its entries at `reach`, which must
    be the same on all ranks.
    """
    total.zero_()
    first = last = _send(comm, values, total, numbers, reach)
    for _ in range(_MOST_MESSAGES - 1):
        if not last.square_left > _TOLERATED * first.square:
            break
        last = _send(comm, values, total, (), last.largest_left)
    return RoundedSum(first.numbers, _REACH * first.largest)


class _Sent(NamedTuple):
    """The sum of the squares and the largest size, over all ranks: of the values, and then of their remainders."""

    square: float
    largest: float
    square_left: float
    largest_left: float
    numbers: list[float]


def _send(comm: Communicator, values: Tensor, total: Tensor, numbers: Sequence[float], reach: float) -> _Sent:
    """Move what one message can hold from all ranks' `values` to `total`."""
    loops = backend(values)
    lanes = lanes_for(comm.size, reach)
    length = -(-len(values) // lanes.in_a_word)
    message = values.new_zeros(length + comm.size * (4 + len(numbers)), dtype=torch.int64)
    words = message[:length]
    # A rank writes its floats in its own row, to which the others add zeros. So they cross bit for bit.
    table = message[length:].view(torch.float64).view(comm.size, -1)
    table[comm.rank] = values.new_tensor([*loops.round_to_lanes(values, lanes, words), *numbers])
    comm.sum_in_place(message)
    loops.add_lanes(words, lanes, comm.size, total)
    squares, sizes, squares_left, sizes_left, *columns = table.T.tolist()
    return _Sent(sum(squares), max(sizes), sum(squares_left), max(sizes_left), [sum(column) for column in columns])
