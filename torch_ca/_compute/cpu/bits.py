"""The Gram matrix of features that are 0 or 1, by counting the bits that two columns share."""

from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from ..threads import side_by_side
from .jit import kernel
from .primitives import Array
from .products import zeros

_WORD = 64  # rows
_WORDS = 512  # of each column at a time
_TILE = 32  # columns, whose words stay in a core's own cache while the others stream past


def _count_bits(context: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_bit_count: Any = intrinsic(_count_bits)


@kernel
def _pack(rows: Array, words: Array, one: Array) -> None:
    for word in range(words.shape[1]):
        one[:] = 0
        for bit in range(min(_WORD, len(rows) - word * _WORD)):
            for j in range(np.uint64(rows.shape[1])):
                one[j] |= np.uint64(rows[word * _WORD + bit, j]) << np.uint64(bit)
        for j in range(rows.shape[1]):
            words[j, word] = one[j]


@kernel
def _add_counts(words: Array, gram: Array, first: int, last: int) -> None:
    """For the columns from `first` to `last`, with each of those before them."""
    for j in range(last):
        for i in range(max(first, j), last):
            shared = np.uint64(0)
            for k in range(np.uint64(words.shape[1])):
                shared += _bit_count(words[i, k] & words[j, k])
            gram[i, j] += shared
            gram[j, i] = gram[i, j]


def binary_gram(rows: Tensor) -> Tensor:
    """Of contiguous bytes."""
    width = rows.shape[1]
    gram = zeros(width, width)
    for piece in rows.split(_WORD * _WORDS):
        words = np.empty((width, -(-len(piece) // _WORD)), np.uint64)
        _pack(piece.numpy(), words, np.empty(width, np.uint64))

        def tile(index: int, words: Array = words) -> None:
            _add_counts(words, gram, index * _TILE, min(width, (index + 1) * _TILE))

        side_by_side(tile, -(-width // _TILE))
    return torch.from_numpy(gram)
