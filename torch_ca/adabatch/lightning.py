"""AdaBatch under Lightning's Trainer. It needs torch_ca's 'lightning' extra."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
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
    """Return the schedulers that were written in steps of the first batch size."""
    found = (scheduler for scheduler in _schedulers(trainer) if isinstance(scheduler, Following))
    return [scheduler for scheduler in found if scheduler.interval == "step" and scheduler._end < math.inf]


def _run_micro_batches(trainer: Trainer, make_closure: Callable[..., Any], inputs: Any, *arguments: Any) -> Any:
    """Run Lightning's forward and backward passes for each micro-batch of a step, and synchronise only the last.

    The micro-batch that Lightning loaded goes last, so that its hooks get a batch and outputs that belong together.
    """
    loader = _loader(trainer)
    others, weights = loader._rest_of_step
    weights = [*weights, loader.weight]
    without_sync = getattr(trainer.strategy, "block_backward_sync", nullcontext)
    losses = []
    for index, loader.weight in enumerate(weights):
        is_last = index == len(others)
        own_inputs = inputs if is_last else inputs | {"batch": _on_device(trainer, others[index])}
        closure = make_closure(own_inputs, *arguments)
        if index > 0:
            closure._zero_grad_fn = None
        with nullcontext() if is_last else without_sync():
            result = closure.closure()
        if result.loss is not None:
            losses.append(result.loss * loader.weight)
    if losses and any(weights):
        result.loss = sum(losses) / sum(weights)
    return result


def _on_device(trainer: Trainer, micro_batch: Any) -> Any:
    """Move a micro-batch to the device as Lightning does, through the module's hooks."""
    converted = trainer.precision_plugin.convert_input(micro_batch)
    return trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(converted))


def _closure_of_step(trainer: Trainer, make_closure: Callable[..., Any], *arguments: Any) -> Any:
    """Make the closure that Lightning hands to the optimizer, over all of a step's micro-batches."""
    closure = make_closure(*arguments)
    closure.closure = partial(_run_micro_batches, trainer, make_closure, *arguments)
    return closure


def _split_steps(trainer: Trainer, loader: AdaBatchLoader) -> None:
    """Make Lightning keep to the loader's `micro_batch`, until `_stop_splitting`."""
    module = trainer.lightning_module
    loads_for_itself = is_param_in_hook_signature(module.training_step, "dataloader_iter", explicit=True)
    if not module.automatic_optimization or loads_for_itself or trainer.strategy.handles_gradient_accumulation:
        message = "micro_batch is ignored under manual optimization, dataloader_iter or DeepSpeed."
        warnings.warn(f"{message} Limit the passes with max_batch_size.", stacklevel=2)
        return
    loop: Any = trainer.fit_loop.epoch_loop.automatic_optimization
    require_attributes("lightning", loop, "_make_closure")
    loop._make_closure = partial(_closure_of_step, trainer, loop._make_closure)
    loader._is_split_by_callback = True


def _stop_splitting(trainer: Trainer) -> None:
    vars(trainer.fit_loop.epoch_loop.automatic_optimization).pop("_make_closure", None)
    if isinstance(loader := trainer.train_dataloader, AdaBatchLoader):
        loader._is_split_by_callback = False
        loader._rest_of_step = [], []


class AdaBatchCallback(Callback):
    """Tells Lightning how long the epoch has become, so that it validates on time, and weighs the ranks' losses.

    Train on an `AdaBatchLoader`, and return its scheduler from `configure_optimizers` with the right "interval".
    Checkpoints hold the place within the epoch. Under a schedule by steps, `max_steps` and a whole number for
    `limit_train_batches` count steps of the first batch size, so the run ends with its schedule.

    If the loader has a `micro_batch`, `training_step` is called for each micro-batch, and the optimizer steps once.

    Example:
        >>> import lightning
        >>> trainer = lightning.Trainer(max_epochs=3, callbacks=[AdaBatchCallback()])
    """

    _saved_loader: dict[str, Any] | None = None

    def _recount(self, trainer: Trainer, done: int, taken: int) -> None:
        """Tell Lightning the epoch's length, after `done` steps that took `taken` samples."""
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
        """Keep the loader's state. Lightning skips it if it has already asked for the loader, to estimate the steps."""
        states = checkpoint.get("loops", {}).get("fit_loop", {}).get("state_dict", {}).get("combined_loader")
        self._saved_loader = states[0] if states and trainer.state.fn == "fit" else None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)

    def _take_charge(self, trainer: Trainer, loader: AdaBatchLoader) -> None:
        """Point the schedulers at this loader, which a data module may have made after theirs."""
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
        _stop_splitting(trainer)
        if loader.micro_batch is not None:
            _split_steps(trainer, loader)
        place = loader._place if loader._resuming else None
        self._recount(trainer, *((place.steps, place.taken[0]) if place else (0, 0)))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _stop_splitting(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        _stop_splitting(trainer)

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
