"""AdaBatch under Hugging Face's Trainer. It needs torch_ca's 'huggingface' extra."""

import copy
import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback, get_scheduler

from ._batch import Batch
from ._following import Following
from ._loader import AdaBatchLoader
from ._sources import next_size

__all__ = ["AdaBatchTrainer"]


class _Scheduler(Following):
    """Its state holds the loader's, since Trainer saves no other."""

    _loader: AdaBatchLoader
    _managed = True

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"loader": self._loader.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._loader.load_state_dict(state_dict["loader"])
        super().load_state_dict(state_dict)


class _Epochs(TrainerCallback):
    """To Trainer, the run is one pass over this. So it also marks the real epochs' ends."""

    loader: AdaBatchLoader

    def __iter__(self) -> Iterator[Batch]:
        while True:
            fresh = not self.loader._resuming
            empty = True
            for batch in self.loader.steps():
                empty = False
                yield batch
            if fresh and empty:
                raise ValueError("train_dataset gave no samples.")

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        place = self.loader._place
        samples = self.loader._samples
        if place and samples:
            ended = not self.loader._steps_from(place.taken[0])
            state.epoch = place.epoch + (1.0 if ended else place.taken[0] / samples)
            for action, strategy in (("log", "logging"), ("evaluate", "eval"), ("save", "save")):
                if ended and getattr(args, f"{strategy}_strategy") == "epoch" and not control.should_training_stop:
                    setattr(control, f"should_{action}", True)


class AdaBatchTrainer(Trainer):
    """A `Trainer` that turns its rate schedule into a batch schedule, as `AdaBatch.from_scheduler` does.

    The training arguments describe the run at the first batch size. It sees the same samples in fewer steps, and never
    puts more than `per_device_train_batch_size` through the model at once. It runs on one process or under DDP.

    Args:
        arguments: Trainer's.
        rule: "sqrt" for Adam, or "linear" for SGD.
        growth: The factor by which the batch grows.
        max_batch_size: Over all ranks.
        options: Trainer's.

    Example:
        >>> from transformers import TrainingArguments
        >>> settings = TrainingArguments("out", lr_scheduler_type="cosine", use_cpu=True)
        >>> trainer = AdaBatchTrainer(torch.nn.Linear(1, 1), settings, max_batch_size=256)
    """

    def __init__(
        self, *arguments: Any, rule: str = "sqrt", growth: float = 2, max_batch_size: int | None = None, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled or self.args.n_gpu > 1 or self.lr_scheduler is not None:
            raise ValueError("AdaBatchTrainer takes no DeepSpeed, FSDP, DataParallel or scheduler of your own.")
        self._settings: dict[str, Any] = {
            "interval": "step",
            "rule": rule,
            "growth": growth,
            "max_batch_size": max_batch_size,
        }
        self._given = self.args
        self._first = self.get_total_train_batch_size(self.args)
        self.args = copy.copy(self.args)
        self.args.gradient_accumulation_steps = 1
        self.args.ignore_data_skip = True
        self._epochs = _Epochs()
        self._weight = 1.0
        self.add_callback(self._epochs)

    def _schedule(self, optimizer: torch.optim.Optimizer, steps: int) -> Any:
        given: Any = self._given
        return get_scheduler(
            given.lr_scheduler_type, optimizer, given.get_warmup_steps(steps), steps, given.lr_scheduler_kwargs
        )

    def _count_steps(self, loader: AdaBatchLoader) -> int:
        """Play the schedule through, with no data."""
        given = self._given
        each = loader._samples or math.inf
        total = given.max_steps * self._first if given.max_steps > 0 else given.num_train_epochs * each
        if total == math.inf:
            raise ValueError("A stream has no length, so give max_steps.")
        self._steps = math.ceil(total / self._first)
        (optimizer := torch.optim.SGD([torch.zeros(1)], given.learning_rate)).step()
        played = Following(self._schedule(optimizer, self._steps), self._first, **self._settings)
        start = 0
        played._largest = int(min(played._largest or each, each)) if each < math.inf else played._largest
        while played._samples < total:
            start = start if next_size(each, start, played.batch_size, given.dataloader_drop_last) else 0
            size = next_size(each, start, played.batch_size, given.dataloader_drop_last)
            played._advance(size)
            start += size
        return played.last_epoch

    def get_train_dataloader(self) -> Any:
        if isinstance(self.train_dataset, torch.utils.data.IterableDataset) and self.args.world_size > 1:
            raise ValueError("On several ranks, AdaBatchTrainer needs an indexed train_dataset.")
        args = self.args
        usual = super().get_train_dataloader()
        self._epochs.loader = AdaBatchLoader(
            usual.dataset,
            self._first,
            micro_batch=args.per_device_train_batch_size,
            drop_last=args.dataloader_drop_last,
            seed=args.seed if args.data_seed is None else args.data_seed,
            collate_fn=usual.collate_fn,
            num_workers=args.dataloader_num_workers,
        )
        args.max_steps = self._count_steps(self._epochs.loader)
        return self._epochs

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> Any:
        schedule = self._schedule(optimizer or self.optimizer, self._steps)  # type: ignore[arg-type]
        scheduler: Any = _Scheduler(schedule, self._epochs.loader, **self._settings)
        self.lr_scheduler = scheduler
        self._created_lr_scheduler = True
        return self.lr_scheduler

    def get_batch_samples(self, epoch_iterator: Iterator[Batch], num_batches: int, device: torch.device) -> Any:
        batch = next(epoch_iterator)
        pieces = counted = list(batch)
        if not batch.weights[0] and "labels" in pieces[0]:  # filler
            counted = [{"labels": torch.full_like(pieces[0]["labels"], -100)}]
        count = self._get_num_items_in_batch(counted, device)
        return [{"pieces": pieces, "weights": batch.weights}], count

    def training_step(self, model: torch.nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        losses = []
        for piece, weight in zip(inputs["pieces"], inputs["weights"], strict=True):
            # Given the batch's count of tokens, the model's loss is already its share of the mean.
            self._weight = weight if num_items_in_batch is None else float(bool(weight))
            with nullcontext() if piece is inputs["pieces"][-1] else self.accelerator.no_sync(model):
                losses.append(super().training_step(model, piece, num_items_in_batch))
        self._weight = 1.0
        return torch.stack(losses).sum()

    def compute_loss(self, model: torch.nn.Module, inputs: Any, return_outputs: bool = False, **options: Any) -> Any:  # type: ignore[override]
        loss = super().compute_loss(model, inputs, return_outputs, **options)
        return loss if isinstance(loss, tuple) else loss * self._weight
