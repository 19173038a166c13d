"""A rank's part of a Gram block, encoded as a message that an all-reduce can sum."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import Lines, backend
from ..._compute.operands import starts_of
from ..._matrix import matrix_of


class Share(NamedTuple):
    words: Tensor
    gram: Callable[[Tensor], Tensor]  # decodes the sum of all ranks' words into the Gram block


def as_it_is(gram: Tensor) -> Share:
    return Share(gram, lambda total: total)


def triangle(gram: Tensor) -> Share:
    loops = backend(gram)
    size = gram.shape[0]
    return as_it_is(gram) if size == 1 else Share(loops.pack(gram), lambda total: loops.unpack(total, size))


def entries(columns: Lines, weights: Tensor | None, counts: Tensor, *, rank: int, span: slice, height: int) -> Share:
    """Encode the sparse columns themselves. The message grows linearly with their number, not quadratically.

    This rank holds rows `span` of `height`, and `counts` has each rank's entries in each column. Every entry has a
    place of its own in the message, where the other ranks put zeros.
    """
    values, rows, own_starts = columns.parts
    starts = starts_of(counts.sum(0))
    places = (starts[:-1] + counts[:rank].sum(0) - own_starts[:-1]).repeat_interleave(counts[rank].long())
    places += torch.arange(len(places), device=places.device)
    words = values.new_zeros(2, int(starts[-1]), dtype=torch.float64)
    words[0].put_(places, values.double() if weights is None else values * weights[rows].sqrt())
    words[1].put_(places, rows.double() + span.start)

    def gram(total: Tensor) -> Tensor:
        rows = total[1]
        width = height
        if height > 16 * len(rows):  # a transpose passes over all rows, so number just those that occur
            used, rows = rows.unique(return_inverse=True)
            width = len(used)
        return matrix_of(Lines(total[0], width, rows.int(), starts), by_columns=True).gram()

    return Share(words, gram)
