"""One optimizer step's samples, as they are divided among ranks and micro-batches."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .._comm import Communicator


def split(samples: int, parts: int) -> list[int]:
    """Return up to `parts` nearly equal sizes. A size of 1, which batch normalisation refuses, is avoided."""
    parts = max(1, min(parts, samples // 2))
    return [samples // parts + (i < samples % parts) for i in range(parts)]


def micro_batches(share: int, micro_batch: int | None) -> list[int]:
    return [1] * share if micro_batch == 1 or not share else split(share, -(-share // (micro_batch or share)))


@dataclass(frozen=True)
class Batch:
    """This rank's share of one optimizer step, from `AdaBatchLoader.steps`. Iterating loads its micro-batches.

    Attributes:
        size: The samples on all ranks.
        weights: For each micro-batch, the factor on its mean loss that makes the average of the ranks' gradients the
            gradient of the whole batch's mean loss.

    Example:
        >>> batch = next(torch_ca.AdaBatchLoader(range(100), 8, micro_batch=4).steps())
        >>> mean = sum(weight * piece.float().mean() for piece, weight in zip(batch, batch.weights))
    """

    size: int
    weights: list[float]
    _pieces: Iterator[Any]
    _most: int = 0  # the largest number of micro-batches on any rank
    _comm: Communicator = field(default_factory=Communicator.of)

    def __iter__(self) -> Iterator[Any]:
        return self._pieces
