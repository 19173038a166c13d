"""Where a loader's samples come from: an indexed data set, or a stream."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice, tee
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate, get_worker_info

from .._comm import Communicator
from ._batch import Batch, micro_batches, split

Request = tuple[int, list[int]]  # a seed for the augmentation, and the samples of one micro-batch
Cut = tuple[list[Request], list[float]]  # this rank's micro-batches of one step, and their weights
_CHUNK = 32  # samples that a stream's worker sends at once; the order must not depend on the batch size
# A rate that is meant for a grown batch is too high for a short one. So a last batch below `_SHORT` of the size is
# evened out with those before it. Among `_EVENED` batches, each then has at least that fraction.
_SHORT = 0.75
_EVENED = 4
_SEED_STRIDE = 2654435761  # spreads neighbouring positions over the 32-bit seeds


def announce_epoch(source: Any, epoch: int) -> None:
    """Tell the epoch to a sampler or a stream that shuffles by it."""
    if hasattr(source, "set_epoch"):
        source.set_epoch(epoch)


def next_size(left: float, batch_size: int, *, drops: bool = False, evens: bool = False) -> int:
    """Return the size of the next batch, with `left` samples to go. It is 0 at the end.

    `drops` leaves a short last batch out. `evens` has the batches before it share their samples with it.
    """
    if left <= batch_size:
        return 0 if drops and left < batch_size else int(left)
    if drops:
        return batch_size
    if evens and left < _EVENED * batch_size and 0 < left % batch_size < _SHORT * batch_size and left > batch_size + 1:
        return math.ceil(left / math.ceil(left / batch_size))
    return batch_size + 1 if left == batch_size + 1 and batch_size > 1 else batch_size


@dataclass
class Place:
    """A position within one pass over the data."""

    epoch: int
    steps: int = 0
    taken: list[int] = field(default_factory=list)  # samples: one count for all ranks, or for streams each rank's
    order: torch.Tensor | None = None  # a sampler's, which may not be repeatable


class _Seeded(Dataset[Any]):
    """Seeds a worker for each micro-batch, so augmentation does not depend on how long the worker has lived."""

    def __init__(self, dataset: Any, is_tensors: bool) -> None:
        """Wrap `dataset`. With `is_tensors`, a batch is gathered from each tensor at once, not sample by sample."""
        self.dataset = dataset
        self.is_tensors = is_tensors

    def __getitems__(self, request: Request) -> list[Any]:
        seed, indices = request
        if get_worker_info() is not None:
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
        if self.is_tensors:
            rows = torch.tensor(indices)
            return [tensor[rows] for tensor in self.dataset.tensors]
        fetch = getattr(self.dataset, "__getitems__", None)
        return fetch(indices) if fetch else [self.dataset[i] for i in indices]


class _Requests:
    """The batch sampler. It runs in the main process, so workers never hold a stale batch size."""

    coming: Iterator[Request] = iter(())

    def __iter__(self) -> Iterator[Any]:
        return self.coming

    def __getstate__(self) -> dict[str, Any]:
        return {}


class Prefetcher:
    """A DataLoader that works ahead on the requests that it expects, and starts again when another comes."""

    def __init__(self, dataset: Any, options: dict[str, Any]) -> None:
        self._arguments = (dataset, options)
        self._requests = _Requests()
        self._expected = iter(list[Request]())
        options = {"persistent_workers": options.get("num_workers", 0) > 0} | options
        is_tensors = type(dataset) is TensorDataset and options.get("collate_fn") is None
        if is_tensors:
            options["collate_fn"] = list
        # With its own generator, starting the workers draws nothing from the training loop's random numbers.
        self._loader = DataLoader(
            _Seeded(dataset, is_tensors), batch_sampler=self._requests, generator=torch.Generator(), **options
        )

    def load(self, request: Request, from_here: Callable[[], Iterator[Request]]) -> Any:
        if next(self._expected, None) != request:
            self._requests.coming, self._expected = tee(from_here())
            next(self._expected)
            self._loaded = iter(self._loader)
        return next(self._loaded)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prefetcher, self._arguments


@dataclass
class IndexedPass:
    """One order of the samples, cut into batches of whatever size is asked for next."""

    order: np.ndarray
    seed: int
    comm: Communicator
    micro_batch: int | None
    train: bool
    size_at: Callable[[int, int, int], int]  # from the samples, those taken, and the batch size

    def __post_init__(self) -> None:
        self._last_cut: tuple[tuple[int, int], Cut] | None = None

    def _size(self, start: int, batch_size: int) -> int:
        return self.size_at(len(self.order), start, batch_size)

    def has_more(self, start: int, batch_size: int) -> bool:
        return self._size(start, batch_size) > 0

    def cut(self, start: int, size: int) -> Cut:
        """Cut one step into micro-batches. The result is cached, since the loop and the prefetcher both ask."""
        if self._last_cut is None or self._last_cut[0] != (start, size):
            self._last_cut = (start, size), self._cut(start, size)
        return self._last_cut[1]

    def _cut(self, start: int, size: int) -> Cut:
        rank = self.comm.rank
        shares = split(size, self.comm.size)
        if rank >= len(shares):
            return ([(self.seed, self.order[start : start + 2].tolist())], [0.0]) if self.train else ([], [])
        first = start + sum(shares[:rank])
        counts = micro_batches(shares[rank], self.micro_batch)
        requests = []
        for count in counts:
            requests.append(((self.seed + first * _SEED_STRIDE) % 2**32, self.order[first : first + count].tolist()))
            first += count
        return requests, [count * self.comm.size / size for count in counts]

    def _requests(self, start: int, batch_size: int) -> Iterator[Request]:
        while size := self._size(start, batch_size):
            yield from self.cut(start, size)[0]
            start += size

    def batch(self, start: int, batch_size: int, prefetcher: Prefetcher) -> Batch:
        size = self._size(start, batch_size)
        requests, weights = self.cut(start, size)

        def pieces() -> Iterator[Any]:
            for k, request in enumerate(requests):
                yield prefetcher.load(request, lambda: islice(self._requests(start, batch_size), k, None))  # noqa: B023

        most = len(micro_batches(split(size, self.comm.size)[0], self.micro_batch))
        return Batch(size, weights, pieces(), most, self.comm)


class StreamPass:
    """Each rank's own stream. For training, a short all-reduce at each step tells how many samples the others found."""

    def __init__(
        self, dataset: IterableDataset[Any], options: dict[str, Any], seed: int, comm: Communicator, taken: list[int]
    ) -> None:
        self._collate = options.get("collate_fn") or default_collate
        self._comm = comm
        options = options | {"collate_fn": list, "generator": torch.Generator().manual_seed(seed)}
        self._samples = (sample for chunk in DataLoader(dataset, _CHUNK, **options) for sample in chunk)
        self._filler = list(deque(islice(self._samples, taken[comm.rank]), 2))  # a stream can only be read again
        self._ahead = list(islice(self._samples, 2))
        self._filler = self._filler or self._ahead
        live, has_samples = zip(*comm.notes([bool(self._ahead), bool(self._filler)]), strict=True)
        self._live = [rank for rank, alive in enumerate(live) if alive]
        if any(has_samples) and not all(has_samples):
            raise ValueError(f"The stream of rank {has_samples.index(False)} is empty. Give each at least one sample.")

    @property
    def has_more(self) -> bool:
        return bool(self._live)

    def batch(
        self, batch_size: int, micro_batch: int | None, *, drop_last: bool, evens: bool
    ) -> tuple[Batch, list[int]] | None:
        """Return the next step, and each rank's count of samples. To even the last two out, it reads one ahead."""
        if not self._live:
            return None
        comm = self._comm
        share = dict(zip(self._live, split(batch_size, len(self._live)), strict=False)).get(comm.rank, 0)
        wanted = (2 * share if evens else share) + 2
        found = [*self._ahead, *islice(self._samples, max(0, wanted - len(self._ahead)))]
        if share and len(found) < wanted and not drop_last:  # the stream's end is in sight
            share = next_size(len(found), share, evens=evens)
        mine = found[:share]
        self._ahead = found[share:]
        table = torch.zeros(2, comm.size, dtype=torch.int64)
        table[0, comm.rank] = len(mine)
        table[1, comm.rank] = len(self._ahead)
        taken, left = comm.total(table).tolist()
        self._live = [rank for rank, count in enumerate(left) if count]
        size = sum(taken)
        if drop_last and size < batch_size and not self._live:
            return None
        counts = micro_batches(len(mine), micro_batch)
        samples = iter(mine or self._filler)
        pieces = (self._collate(list(islice(samples, count))) for count in counts or [2])
        weights = [count * comm.size / size for count in counts] or [0.0]
        return Batch(size, weights, pieces, len(micro_batches(max(taken), micro_batch)), comm), taken
