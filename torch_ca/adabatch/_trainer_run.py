"""The steps of a run under Hugging Face's Trainer: how many samples it has, and the batches that they come in."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, RandomSampler
from transformers import TrainerCallback

from ._batch import Batch
from ._following import Following
from ._loader import AdaBatchLoader
from ._sources import announce_epoch, next_size

_LOADER_OPTIONS = ("collate_fn", "num_workers", "pin_memory", "worker_init_fn", "multiprocessing_context")


class _EveryNth(IterableDataset[Any]):
    """One rank's samples, of a stream that all ranks have whole."""

    def __init__(self, stream: IterableDataset[Any], rank: int, ranks: int) -> None:
        self._stream = stream
        self._rank = rank
        self._ranks = ranks

    def set_epoch(self, epoch: int) -> None:
        announce_epoch(self._stream, epoch)

    def __iter__(self) -> Iterator[Any]:
        return islice(self._stream, self._rank, None, self._ranks)


def loader_like(usual: DataLoader[Any], batch_size: int, args: Any) -> AdaBatchLoader:
    """Make a loader with the samples, the order and the options of the one that Trainer would use."""
    if not isinstance(usual, DataLoader) or usual.batch_size is None:
        raise ValueError(
            "AdaBatchTrainer cuts the batches itself. Give it a DataLoader with a sampler, not a batch sampler."
        )
    dataset: Any = usual.dataset
    sampler: Any = usual.sampler
    if isinstance(dataset, IterableDataset):
        dataset = _EveryNth(dataset, args.process_index, args.world_size)
        sampler = None
    elif type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == len(dataset):
        sampler = None
    options = {name: getattr(usual, name) for name in _LOADER_OPTIONS}
    if usual.num_workers:
        options["prefetch_factor"] = usual.prefetch_factor
    return AdaBatchLoader(
        dataset,
        batch_size,
        micro_batch=args.per_device_train_batch_size,
        drop_last=args.dataloader_drop_last,
        seed=args.seed if args.data_seed is None else args.data_seed,
        sampler=sampler,
        **options,
    )


class Run(TrainerCallback):
    """A run's batches, which Trainer iterates over. As a callback, it tells Trainer where epochs and the run end."""

    loader: AdaBatchLoader
    scheduler: Following
    total: int  # samples
    seen = 0

    def begin(self, loader: AdaBatchLoader, args: Any) -> None:
        """Start a run, which `args` describe at the first batch size."""
        self.loader = loader
        self.seen = 0
        self._first = loader.batch_size
        self._each = loader._samples or math.inf  # samples in an epoch
        used = self._each
        if loader._samples and loader._drop_last:
            used = self._each // self._first * self._first or self._each
        total = args.max_steps * self._first if args.max_steps > 0 else args.num_train_epochs * used
        if total == math.inf:
            raise ValueError("A stream has no length, so give max_steps.")
        self.total = math.ceil(total)
        self.epochs = math.ceil(total / used) if loader._samples else None
        self.first_steps = math.ceil(total / self._first)

    def _size(self, batch_size: int, seen: int, taken: int) -> int:
        """Return the next batch size after `seen` samples, `taken` of them in this epoch. It is 0 at the run's end."""
        left = self.total - seen
        self.loader._is_cut_by_caller = left < self._each - taken
        if not self.loader._is_cut_by_caller:
            return batch_size
        is_too_few = seen > 0 and 2 * left < batch_size  # too few for a rate that is meant for a full batch
        has_no_batch_to_join = self.loader._drop_last or not taken or left <= 0
        if is_too_few and has_no_batch_to_join:
            return 0
        return batch_size if self.loader._drop_last else next_size(left, batch_size, evens=batch_size > self._first)

    def count_steps(self, played: Following) -> int:
        """Count the run's optimizer steps, by simulating its schedule without data."""
        taken = steps = 0
        while played._samples < self.total:
            if not self.loader._size_at(self._each, taken, played.batch_size):
                taken = 0
            batch_size = self._size(played.batch_size, played._samples, taken)
            if not batch_size:
                break
            size = self.loader._size_at(self._each, taken, batch_size)
            played._advance(size)
            taken += size
            steps += 1
        return steps

    def _next_size(self) -> int:
        place = self.loader._place
        taken = sum(place.taken) if place else 0
        has_ended = not self.loader._size_at(self._each, taken, self.scheduler.batch_size)
        return self._size(self.scheduler.batch_size, self.seen, 0 if has_ended else taken)

    def __iter__(self) -> Iterator[Batch]:
        while True:
            is_fresh = not self.loader._resuming
            is_empty = True
            if is_fresh:
                self.loader._place = None
            batches = self.loader.steps()
            while True:
                self.loader.batch_size = self._next_size() or self.scheduler.batch_size
                batch = next(batches, None)
                if batch is None:
                    break
                is_empty = False
                self.seen += batch.size
                yield batch
            if is_fresh and is_empty:
                raise ValueError("train_dataset gave no samples.")

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        state.num_train_epochs = self.epochs or state.num_train_epochs

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        place = self.loader._place
        assert place is not None
        taken = sum(place.taken)
        has_ended = not self.loader._has_more or not self.loader._size_at(self._each, taken, self.scheduler.batch_size)
        state.epoch = place.epoch + (1.0 if has_ended else taken / min(self._each, self.total))
        control.should_epoch_stop = control.should_epoch_stop or has_ended
        if self.seen >= self.total or not self._next_size():
            state.max_steps = state.global_step  # Trainer's own flow then ends the run
        else:
            state.max_steps = max(state.max_steps, state.global_step + 1)
