"""A loader whose global batch may change at any step, split over ranks and into micro-batches."""

import math
import warnings
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import astuple
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import torch
from torch.utils.data import DistributedSampler, IterableDataset

from .._checks import integer, version
from .._comm import Communicator, ProcessGroup
from ._batch import Batch
from ._callers import called_from
from ._sources import IndexedPass, Place, Prefetcher, StreamPass, announce_epoch, next_size

_VERSION = 2


class Yielded(NamedTuple):
    """What a loader has yielded so far."""

    steps: int
    samples: int


class AdaBatchLoader:
    """Loads `batch_size` samples a step over all ranks. A new `batch_size` takes effect at the very next step.

    Iterating yields this rank's share, as a DataLoader would; `steps()` yields it in micro-batches. Every sample comes
    once, and a single left-over sample joins the batch before it. Once a scheduler has grown the batch, an epoch's last
    few batches share its end evenly, so that none is far smaller than its rate is meant for.

    Args:
        dataset: An indexed data set, the same on all ranks; or an `IterableDataset` of this rank's own samples.
        batch_size: The first batch size, over all ranks.
        micro_batch: About the most samples in one micro-batch of `steps()`, or in one pass under `AdaBatchCallback`.
        train: If True, all ranks take equally many steps: one left without a share gets padding of weight 0.
        shuffle: It defaults to `train`. The order depends on the seed and `epoch` alone. Streams are not shuffled.
        drop_last: Leave out a short last batch.
        seed: By default that of a `generator` option, or of `torch.manual_seed`, on rank 0.
        group: The ranks that share each batch. By default the world, if there is one when a pass begins.
        sampler: Gives the order of a whole epoch, for all ranks. Rank 0's order is used.
        options: Further arguments of torch's DataLoader, such as `num_workers` and `collate_fn`.

    Attributes:
        epoch: The number of the next pass.
        weight: The factor on the mean loss of the share last yielded. It is 1 unless the ranks' shares differ.

    Example:
        >>> loader = AdaBatchLoader(range(100), batch_size=8)
        >>> for samples in loader:
        ...     loader.batch_size += 2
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
        seed: int | None = None,
        group: ProcessGroup | None = None,
        sampler: Iterable[int] | None = None,
        **options: Any,
    ) -> None:
        self._streams = isinstance(dataset, IterableDataset)
        if not self._streams and (not hasattr(dataset, "__len__") or len(dataset) == 0):
            raise ValueError("dataset must be an IterableDataset, or have a length and at least one sample.")
        if (self._streams and (shuffle or sampler is not None)) or (shuffle and sampler is not None):
            raise ValueError("Only one of shuffle, sampler and an IterableDataset can decide the order.")
        if options.pop("batch_sampler", None) is not None:
            raise ValueError("The loader cuts the batches itself, so it takes no batch_sampler. Give a sampler.")
        if isinstance(sampler, DistributedSampler):
            raise ValueError("The loader divides the samples among the ranks itself. Leave out the DistributedSampler.")
        self.dataset = dataset
        self.sampler = sampler
        self.batch_size = integer("batch_size", batch_size)
        self.micro_batch = None if micro_batch is None else integer("micro_batch", micro_batch)
        self.epoch = 0
        self.weight = 1.0
        self._train = train
        self._drop_last = drop_last
        self._group = group
        self._shuffle = train if shuffle is None else shuffle
        generator = options.pop("generator", None) or getattr(sampler, "generator", None) or torch.default_generator
        self._seed = generator.initial_seed() if seed is None else integer("seed", seed, 0)
        self._seed_given = self._seed_agreed = seed is not None
        self._options = options
        self._prefetcher = Prefetcher(dataset, options)
        self._place: Place | None = None  # the position in the pass that last yielded, until it ends
        self._resuming = self._managed = False
        self._yielded = Yielded(0, 0)
        self._schedulers: WeakSet[Any] = WeakSet()
        self._grown_from = math.inf  # a scheduler's first batch size
        self._is_cut_by_caller = False  # a run that ends before the pass does evens out its own last batches
        self._has_more = True  # whether the pass that last yielded has another step
        self._is_split_by_callback = False  # Lightning then gets a step's first micro-batch, and the callback the rest
        self._rest_of_step: tuple[list[Any], list[float]] = ([], [])  # those micro-batches, and their weights
        self._join()

    def _join(self) -> Communicator:
        comm = Communicator.of(self._group)
        if comm.size > 1 and self._shuffle and not self._seed_agreed:
            self._seed = comm.notes(self._seed)[0]
            self._seed_agreed = True
        return comm

    @property
    def _samples(self) -> int | None:
        """The number of samples in an epoch, if that is known."""
        source: Any = self.dataset if self.sampler is None else self.sampler
        return None if self._streams or not hasattr(source, "__len__") else len(source)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_schedulers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _schedulers=WeakSet())

    def _size_at(self, samples: float, start: int, batch_size: int) -> int:
        if self._is_cut_by_caller and not self._drop_last:
            return int(min(batch_size, samples - start))
        drops = self._drop_last and (start > 0 or samples >= batch_size)  # an epoch has at least one step
        return next_size(samples - start, batch_size, drops=drops, evens=batch_size > self._grown_from)

    def _steps_from(self, start: int) -> int:
        if self._samples is None:
            raise TypeError("A loader of a stream has no length.")
        full, rest = divmod(self._samples - start, integer("batch_size", self.batch_size))
        if self._drop_last:
            return max(full, 1) if start == 0 else full  # an epoch has at least one step
        is_evened = self.batch_size > self._grown_from and full > 1
        rest_is_a_batch = rest > 1 or (rest == 1 and (not full or is_evened))  # or it joins the batch before it
        return full + 1 if rest_is_a_batch else full

    def __len__(self) -> int:
        """Return the number of optimizer steps in a whole epoch at the current batch size."""
        return self._steps_from(0)

    def _sampled(self, seed: int, epoch: int, comm: Communicator) -> torch.Tensor:
        sampler: Any = self.sampler
        announce_epoch(sampler, epoch)
        with torch.random.fork_rng([]):
            (getattr(sampler, "generator", None) or torch.default_generator).manual_seed(seed)
            order = torch.tensor([int(index) for index in sampler], dtype=torch.int64)
        return comm.gather(order if comm.rank == 0 else order[:0])[0]

    def _begin(self) -> tuple[Place, np.random.Generator, Communicator]:
        place = self._place if self._resuming and self._place else Place(self.epoch)
        self._resuming = False
        self._place = place
        self.epoch = max(self.epoch, place.epoch + 1)
        comm = self._join()  # the ranks may first have to agree on the seed
        return place, np.random.default_rng([self._seed, place.epoch]), comm

    def _indexed_pass(self, micro_batch: int | None) -> tuple[Place, IndexedPass]:
        place, random, comm = self._begin()
        shuffles = self._shuffle and self.sampler is None
        order = random.permutation(len(self.dataset)) if shuffles else np.arange(len(self.dataset))
        seed = int(random.integers(2**32))
        place.taken = place.taken or [0]
        if self.sampler is not None:
            place.order = self._sampled(seed, place.epoch, comm) if place.order is None else place.order
            order = place.order.numpy()
        return place, IndexedPass(order, seed, comm, micro_batch, self._train, self._size_at)

    def _took(self, place: Place, counts: list[int]) -> None:
        place.taken = [sum(pair) for pair in zip(place.taken, counts, strict=True)]
        place.steps = place.steps + 1
        self._place = place
        self._yielded = Yielded(self._yielded.steps + 1, self._yielded.samples + sum(counts))

    def _indexed(self, micro_batch: int | None) -> Iterator[Batch]:
        place, samples = self._indexed_pass(micro_batch)
        while samples.has_more(place.taken[0], integer("batch_size", self.batch_size)):
            batch = samples.batch(place.taken[0], self.batch_size, self._prefetcher)
            self._took(place, [batch.size])
            self._has_more = samples.has_more(place.taken[0], self.batch_size)
            if batch.weights:
                yield batch
        self._place = None

    def _streamed(self, micro_batch: int | None) -> Iterator[Batch]:
        place, random, world = self._begin()
        comm = world if self._train else Communicator()  # evaluation takes no steps together
        parts = 1 if self._train else world.size
        place.taken = place.taken or [0] * comm.size
        if len(place.taken) != comm.size:
            raise ValueError(f"The state is of {len(place.taken)} ranks' streams. Resume on as many, not {comm.size}.")
        announce_epoch(self.dataset, place.epoch)
        stream = StreamPass(self.dataset, self._options, int(random.integers(2**32)) + world.rank, comm, place.taken)
        while True:
            size = -(-integer("batch_size", self.batch_size) // parts)
            found = stream.batch(size, micro_batch, drop_last=self._drop_last, evens=self.batch_size > self._grown_from)
            if found is None:
                break
            self._took(place, found[1])
            self._has_more = stream.has_more
            yield found[0]
        self._place = None

    def steps(self) -> Iterator[Batch]:
        """Yield a `Batch` for each optimizer step of one epoch, or after `load_state_dict` of the rest of one."""
        return (self._streamed if self._streams else self._indexed)(self.micro_batch)

    def _first_micro_batches(self) -> Iterator[Any]:
        """Yield each step's first micro-batch, and leave the others in `_rest_of_step`.

        A module may log across ranks in every pass, so a rank with fewer passes repeats one at weight 0.
        """
        for batch in self.steps():
            first, *others = batch
            padding = batch._most - len(batch.weights)
            self.weight = batch.weights[0]
            self._rest_of_step = others + [deepcopy(first) for _ in range(padding)], batch.weights[1:] + [0.0] * padding
            yield first

    def __iter__(self) -> Iterator[Any]:
        is_under_lightning = called_from("lightning", "pytorch_lightning")
        if is_under_lightning and self._is_split_by_callback:
            yield from self._first_micro_batches()
            return
        if is_under_lightning and self._train and not self._managed:
            message = "Lightning counts an epoch's batches once, and stops validating when they become fewer."
            warnings.warn(f"{message} Add torch_ca.adabatch.lightning.AdaBatchCallback().", stacklevel=2)
        for batch in (self._streamed if self._streams else self._indexed)(None):
            self.weight = batch.weights[0]
            yield from batch

    @property
    def batch_sampler(self) -> Iterable[list[int]]:
        """This rank's indices, step by step.

        accelerate's `skip_first_batches` reads it, so it covers a whole epoch. After `load_state_dict`, the steps that
        are done come first, as empty lists.
        """
        return _Indices(self)

    prefetch_factor = None  # accelerate copies it, and its default does not suit a loader with no workers

    @property
    def collate_fn(self) -> Any:
        return self._options.get("collate_fn")

    def state_dict(self) -> dict[str, Any]:
        """Return the batch size, the seed, and the position after the last step yielded. All ranks have the same."""
        own = {"batch_size": self.batch_size, "epoch": self.epoch, "seed": self._seed, "samples": self._samples}
        # torch.distributed.checkpoint loads only the keys that a fresh loader has, and takes a tuple as one value.
        return {"version": _VERSION, **own, "place": None if self._place is None else astuple(self._place)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Make the next pass go on from a saved position. An indexed data set may now be on another number of ranks."""
        version("AdaBatchLoader state", state_dict, _VERSION)
        if state_dict["samples"] != self._samples:
            raise ValueError(f"The state is of an epoch of {state_dict['samples']} samples, not {self._samples}.")
        self.batch_size, self.epoch, self._seed = (state_dict[name] for name in ("batch_size", "epoch", "seed"))
        place = state_dict["place"]
        if isinstance(place, dict):  # version 1
            self._place = Place(**place)
        else:
            self._place = None if place is None else Place(*place)
        self._resuming = self._seed_agreed = self._seed_given = True


class _Indices:
    def __init__(self, loader: AdaBatchLoader) -> None:
        self._loader = loader

    def __len__(self) -> int:
        place = self._loader._place if self._loader._resuming else None
        return place.steps + self._loader._steps_from(place.taken[0]) if place else len(self._loader)

    def __iter__(self) -> Iterator[list[int]]:
        loader = self._loader
        place, samples = loader._indexed_pass(None)
        yield from ([] for _ in range(place.steps))
        while size := loader._size_at(len(samples.order), place.taken[0], loader.batch_size):
            requests, weights = samples.cut(place.taken[0], size)
            loader._took(place, [size])
            for (_, indices), loader.weight in zip(requests, weights, strict=True):
                yield indices
        loader._place = None
