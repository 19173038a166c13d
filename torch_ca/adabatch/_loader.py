"""A loader whose global batch may change between epochs, split over ranks and into micro-batches."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

from .._checks import integer
from .._comm import Communicator


def _split(samples: int, parts: int) -> list[int]:
    """Up to `parts` nearly equal sizes. None is 1 if that can be helped, which batch normalisation refuses."""
    parts = max(1, min(parts, samples // 2))
    return [samples // parts + (i < samples % parts) for i in range(parts)]


@dataclass(frozen=True)
class Batch:
    """This rank's share of one optimizer step. Iterating loads its micro-batches one at a time.

    `size` counts the samples on all ranks. `weights` holds, for each micro-batch, the factor on its mean loss that
    makes the average of the ranks' gradients the gradient of the whole batch's mean loss.
    """

    size: int
    weights: list[float]
    _pieces: Iterator[Any]

    def __iter__(self) -> Iterator[Any]:
        return self._pieces


class _Seeded(Dataset[Any]):
    """Seeds a worker for each micro-batch, so augmentation does not depend on how long the worker has lived."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitems__(self, request: tuple[int, list[int]]) -> list[Any]:
        seed, indices = request
        if get_worker_info() is not None:
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
        fetch = getattr(self.dataset, "__getitems__", None)
        return fetch(indices) if fetch else [self.dataset[i] for i in indices]


class _Requests:
    """The batch sampler. It runs in the main process, so workers never hold a stale batch size."""

    def __init__(self) -> None:
        self.epoch: list[tuple[int, list[int]]] = []

    def __iter__(self) -> Iterator[Any]:
        return iter(self.epoch)


class AdaBatchLoader:
    """Loads `batch_size` samples a step over all ranks of `group` (by default the world, if there is one).

    Iterating yields this rank's share, as a DataLoader would; `steps()` yields it in micro-batches of about
    `micro_batch` samples at most. The order depends on `seed` and `epoch` alone, and `epoch` advances with each pass.
    Every sample comes once, and a single left-over sample joins the batch before it. When `train` is set, all ranks
    take equally many steps: a rank left without a share gets filler of weight 0. Otherwise there is no filler, and
    no shuffling by default. Other options go to torch's DataLoader.
    """

    def __init__(
        self,
        dataset: Any,
        batch_size: int,
        *,
        micro_batch: int | None = None,
        train: bool = True,
        shuffle: bool | None = None,
        drop_last: bool = False,
        seed: int = 0,
        group: Any = None,
        **options: Any,
    ) -> None:
        if not hasattr(dataset, "__len__") or len(dataset) == 0:
            raise ValueError("dataset must have a length, and at least one sample.")
        self.dataset = dataset
        self.batch_size = integer("batch_size", batch_size)
        self.micro_batch = None if micro_batch is None else integer("micro_batch", micro_batch)
        self.epoch = 0
        self.weight = 1.0
        """The factor on the mean loss of the share last yielded. It is 1 unless the ranks' shares differ."""
        self._train, self._drop_last = train, drop_last
        self._shuffle = train if shuffle is None else shuffle
        self._seed = integer("seed", seed, 0)
        self._comm = Communicator.of(group)
        self._requests = _Requests()
        options.setdefault("persistent_workers", options.get("num_workers", 0) > 0)
        # With its own generator, starting the workers draws nothing from the training loop's random numbers.
        options.setdefault("generator", torch.Generator())
        self._loader = DataLoader(_Seeded(dataset), batch_sampler=self._requests, **options)

    def _sizes(self) -> list[int]:
        full, rest = divmod(len(self.dataset), integer("batch_size", self.batch_size))
        sizes = [self.batch_size] * full
        if self._drop_last and full:
            return sizes
        if rest == 1 and full:
            return [*sizes[:-1], self.batch_size + 1]
        return [*sizes, rest] if rest else sizes

    def __len__(self) -> int:
        """The optimizer steps in an epoch at the current batch size."""
        return len(self._sizes())

    def _epoch(self, micro_batch: int | None) -> Iterator[Batch]:
        rank, ranks = self._comm.rank, self._comm.size
        rng = np.random.default_rng([self._seed, self.epoch])
        order = (rng.permutation if self._shuffle else np.arange)(len(self.dataset)).tolist()
        self.epoch += 1
        steps, pieces, start = [], [], 0
        for size in self._sizes():
            shares = _split(size, ranks)
            if rank < len(shares):
                first, share = start + sum(shares[:rank]), shares[rank]
                counts = [1] * share if micro_batch == 1 else _split(share, -(-share // (micro_batch or share)))
                for count in counts:
                    pieces.append(order[first : first + count])
                    first += count
                steps.append((size, [count * ranks / size for count in counts]))
            elif self._train:
                pieces.append(order[start : start + 2])
                steps.append((size, [0.0]))
            start += size
        seeds = rng.integers(2**32, size=(len(pieces), ranks))[:, rank].tolist()
        self._requests.epoch = list(zip(seeds, pieces, strict=True))
        loaded = iter(self._loader)
        for size, weights in steps:
            batch = Batch(size, weights, islice(loaded, len(weights)))
            yield batch
            for _ in batch:  # what the caller skipped must not leak into the next step
                pass

    def steps(self) -> Iterator[Batch]:
        """One epoch, as a `Batch` for each optimizer step."""
        return self._epoch(self.micro_batch)

    def __iter__(self) -> Iterator[Any]:
        for batch in self._epoch(None):
            self.weight = batch.weights[0]
            yield from batch
