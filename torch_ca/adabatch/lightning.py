"""AdaBatch under Lightning's Trainer. It needs torch_ca's 'lightning' extra."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from ._loader import AdaBatchLoader

__all__ = ["AdaBatchCallback"]


def _loader(trainer: Trainer) -> AdaBatchLoader:
    if not isinstance(loader := trainer.train_dataloader, AdaBatchLoader):
        raise ValueError(f"AdaBatchCallback needs an AdaBatchLoader to train on, not a {type(loader).__name__}.")
    if loader._samples is None:
        raise ValueError("Lightning reads a stream one batch ahead, so AdaBatchCallback needs an indexed data set.")
    return loader


class AdaBatchCallback(Callback):
    """Tells Lightning how long the epoch has become, so that it validates on time, and weighs the ranks' losses.

    Train on an `AdaBatchLoader`, and return its scheduler from `configure_optimizers` with the right "interval".
    Checkpoints hold the place within the epoch.

    Example:
        >>> import lightning
        >>> trainer = lightning.Trainer(max_epochs=3, callbacks=[AdaBatchCallback()])
    """

    def _recount(self, trainer: Trainer, done: int, left: int) -> None:
        loop = trainer.fit_loop
        limit = trainer.limit_train_batches
        interval = trainer.val_check_interval
        length = min(done + left, limit) if isinstance(limit, int) else math.ceil((done + left) * limit)
        assert loop._data_fetcher is not None
        loop.max_batches = loop._data_fetcher.length = length
        if isinstance(interval, float):
            trainer.val_check_batch = max(1, int(length * interval))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loader = _loader(trainer)
        loader._managed = True
        place = loader._place if loader._resuming else None
        self._recount(trainer, place.steps if place else 0, loader._steps_from(place.taken[0] if place else 0))

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if (weight := _loader(trainer).weight) != 1:
            loss.register_hook(lambda gradient: gradient * weight)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        loader = _loader(trainer)
        if loader._place is not None:
            self._recount(trainer, batch_idx + 1, loader._steps_from(loader._place.taken[0]))
        if batch_idx + 1 >= trainer.fit_loop.max_batches:  # Lightning will not ask for more, so the pass ends here
            loader._place = None
