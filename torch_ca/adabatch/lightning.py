"""AdaBatch under Lightning's Trainer. It needs torch_ca's 'lightning' extra."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from ._base import BatchScheduler
from ._callers import require_attributes
from ._following import Following
from ._loader import AdaBatchLoader

__all__ = ["AdaBatchCallback"]


def _loader(trainer: Trainer) -> AdaBatchLoader:
    if not isinstance(loader := trainer.train_dataloader, AdaBatchLoader):
        raise ValueError(f"AdaBatchCallback needs an AdaBatchLoader to train on, not a {type(loader).__name__}.")
    if loader._samples is None:
        raise ValueError("Lightning reads a stream one batch ahead, so AdaBatchCallback needs an indexed data set.")
    return loader


def _schedulers(trainer: Trainer) -> list[BatchScheduler]:
    found = (config.scheduler for config in trainer.lr_scheduler_configs)
    return [scheduler for scheduler in found if isinstance(scheduler, BatchScheduler)]


def _by_samples(trainer: Trainer) -> list[Following]:
    """The schedulers that were written in steps of the first batch size."""
    found = (scheduler for scheduler in _schedulers(trainer) if isinstance(scheduler, Following))
    return [scheduler for scheduler in found if scheduler.interval == "step" and scheduler._end < math.inf]


class AdaBatchCallback(Callback):
    """Tells Lightning how long the epoch has become, so that it validates on time, and weighs the ranks' losses.

    Train on an `AdaBatchLoader`, and return its scheduler from `configure_optimizers` with the right "interval".
    Checkpoints hold the place within the epoch. Under a schedule by steps, `max_steps` and a whole number for
    `limit_train_batches` count steps of the first batch size, so the run ends with its schedule.

    Example:
        >>> import lightning
        >>> trainer = lightning.Trainer(max_epochs=3, callbacks=[AdaBatchCallback()])
    """

    _saved_loader: dict[str, Any] | None = None

    def _recount(self, trainer: Trainer, done: int, taken: int) -> None:
        """After `done` steps, which took so many samples."""
        loader = _loader(trainer)
        limit = trainer.limit_train_batches
        length = done + loader._steps_from(taken)
        if isinstance(limit, float):
            length = math.ceil(length * limit)
        elif _by_samples(trainer):
            left = max(0, limit * _by_samples(trainer)[0]._first - taken)
            length = min(length, max(1, done + round(left / loader.batch_size)))
        else:
            length = min(length, limit)
        loop: Any = trainer.fit_loop
        loop.max_batches = loop._data_fetcher.length = length
        interval = trainer.val_check_interval
        if isinstance(interval, float):
            trainer.val_check_batch = max(1, int(length * interval))
        elif isinstance(interval, int) and trainer.check_val_every_n_epoch is not None:
            trainer.val_check_batch = min(interval, length)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Lightning skips the loader's state if it has asked for the loader before, to estimate the steps."""
        states = checkpoint.get("loops", {}).get("fit_loop", {}).get("state_dict", {}).get("combined_loader")
        self._saved_loader = states[0] if states and trainer.state.fn == "fit" else None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)

    def _take_charge(self, trainer: Trainer, loader: AdaBatchLoader) -> None:
        """A data module may have made this loader after the one that the schedulers were given."""
        if self._saved_loader is not None:
            loader.load_state_dict(self._saved_loader)
            self._saved_loader = None
        for scheduler in _schedulers(trainer):
            if scheduler._loader is not loader:
                scheduler._follow(loader)
                scheduler._publish()
                loader.epoch = loader.epoch if loader._resuming else trainer.current_epoch
            if isinstance(scheduler, Following) and isinstance(scheduler._schedule, LambdaLR) and trainer.max_steps > 0:
                scheduler._end = min(scheduler._end, trainer.max_steps)  # a function does not say where it ends
        loader._managed = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        require_attributes("lightning", trainer.fit_loop, "_data_fetcher", "max_batches")
        loader = _loader(trainer)
        self._take_charge(trainer, loader)
        place = loader._place if loader._resuming else None
        self._recount(trainer, *((place.steps, place.taken[0]) if place else (0, 0)))

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if (weight := _loader(trainer).weight) != 1:
            loss.register_hook(lambda gradient: gradient * weight)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        loader = _loader(trainer)
        is_last = batch_idx + 1 >= trainer.fit_loop.max_batches
        if loader._place is not None and not is_last:
            self._recount(trainer, batch_idx + 1, loader._place.taken[0])
        if batch_idx + 1 >= trainer.fit_loop.max_batches:  # Lightning will not ask for more, so the pass ends here
            loader._place = None
        scheduled = _by_samples(trainer)
        if trainer.max_steps > 0 and scheduled and all(one._read >= trainer.max_steps for one in scheduled):
            trainer.should_stop = True
