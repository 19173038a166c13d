"""AdaBatch under Hugging Face's Trainer. It needs torch_ca's 'huggingface' extra."""

import copy
import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers import Seq2SeqTrainer, Trainer, get_scheduler
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from ._batch import Batch
from ._callers import require_attributes
from ._following import Following, FollowingPlateau
from ._schedules import takes_metric
from ._trainer_run import Run, loader_like

__all__ = ["AdaBatchSeq2SeqTrainer", "AdaBatchTrainer"]

_IGNORED = -100  # a label that does not count
_OURS = ("create_scheduler", "get_batch_samples")  # methods that a subclass may not replace


class _Scheduler(Following):
    """A scheduler whose state also holds the loader's, since Trainer saves no other."""

    _managed = True
    run: Run

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"loader": self.run.loader.state_dict(), "seen": self.run.seen}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.run.loader.load_state_dict(state_dict["loader"])
        self.run.seen = state_dict.get("seen", state_dict["samples"])
        super().load_state_dict(state_dict)


class _PlateauScheduler(_Scheduler, FollowingPlateau):  # type: ignore[misc]
    pass


class _Step(dict[str, Tensor]):
    """This rank's micro-batches. As a mapping it has all their tokens, from which Trainer counts those and FLOPs."""

    def __init__(self, pieces: list[Any], weights: list[float], counts: list[int | None], counted: list[str]) -> None:
        self.pieces = pieces
        self.weights = weights
        self.counts = counts
        for name in counted:
            if torch.is_tensor(pieces[0].get(name)):
                tokens = torch.cat([piece[name].flatten() for piece in pieces])
                self[name] = tokens if any(weights) else tokens[:0]


class _Unsharding:
    """An accelerator that leaves a loader as it is."""

    def __init__(self, accelerator: Any) -> None:
        self._accelerator = accelerator

    def __getattr__(self, name: str) -> Any:
        if name in ("prepare", "prepare_data_loader"):
            return lambda loader, *_, **__: loader
        return getattr(self._accelerator, name)


class AdaBatchTrainer(Trainer):
    """A `Trainer` that turns its rate schedule into a batch schedule, as `AdaBatch.from_scheduler` does.

    The training arguments describe the run at the first batch size. It sees the same samples in fewer steps, and never
    puts more than `per_device_train_batch_size` through the model at once. It runs on one process or under DDP.

    For another kind of trainer, inherit from both: `class Mine(AdaBatchTrainer, TheirTrainer)`. A loss of your own must
    be a mean over the labels that count, or a sum over `num_items_in_batch`.

    Args:
        arguments: Trainer's positional arguments.
        rule: "sqrt" for Adam, or "linear" for SGD.
        growth: The factor by which the batch grows.
        max_batch_size: The largest batch, over all ranks.
        keep_weight_decay: Keep the weight decay for each sample as the batch grows.
        options: Trainer's keyword arguments.

    Example:
        >>> from transformers import TrainingArguments
        >>> settings = TrainingArguments("out", lr_scheduler_type="cosine", use_cpu=True)
        >>> trainer = AdaBatchTrainer(torch.nn.Linear(1, 1), settings, max_batch_size=256)
    """

    def __init__(
        self,
        *arguments: Any,
        rule: str = "sqrt",
        growth: float = 2,
        max_batch_size: int | None = None,
        keep_weight_decay: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._refuse_unsupported()
        self._settings: dict[str, Any] = {
            "interval": "step",
            "rule": rule,
            "growth": growth,
            "max_batch_size": max_batch_size,
            "keep_weight_decay": keep_weight_decay,
        }
        # Trainer goes by "ForCausalLM" in the class's name, and so misses GPT-2 and its like.
        is_listed = type(self.model).__name__ in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
        self._predicts_next_token = self._loss_shifts_labels or is_listed
        self._given = self.args
        self._first = self.get_total_train_batch_size(self.args)
        self.args = copy.copy(self.args)
        self.args.gradient_accumulation_steps = 1
        self.args.ignore_data_skip = True
        self._run = Run()
        self.callback_handler.callbacks.insert(0, self._run)  # the others see what it sets
        # These go round the instance's own methods, so that a subclass's see micro-batches and plain loaders.
        self.training_step = self._step_on_batch  # type: ignore[method-assign, assignment]
        self.get_train_dataloader = self._begin_run  # type: ignore[method-assign]

    def _refuse_unsupported(self) -> None:
        require_attributes("transformers", self, "loss_is_scaled_for_ga", "_loss_shifts_labels")
        args = self.args
        if self.is_deepspeed_enabled or self.is_fsdp_enabled or args.n_gpu > 1 or self.lr_scheduler is not None:
            raise ValueError("AdaBatchTrainer takes no DeepSpeed, FSDP, DataParallel or scheduler of your own.")
        if args.auto_find_batch_size or args.lr_scheduler_type == "greedy" or "lomo" in args.optim:
            raise ValueError("AdaBatchTrainer takes no auto_find_batch_size, greedy schedule or LOMO. Leave it out.")
        for name in _OURS:
            owners = [kind for kind in type(self).__mro__ if name in vars(kind)]
            if owners != [AdaBatchTrainer, Trainer]:
                raise ValueError(f"{type(self).__name__} has its own {name}, which AdaBatchTrainer must do itself.")

    def _schedule(self, optimizer: Any) -> Any:
        given: Any = self._given
        steps = self._run.first_steps
        warm_up = given.get_warmup_steps(steps)
        return get_scheduler(given.lr_scheduler_type, optimizer, warm_up, steps, given.lr_scheduler_kwargs)

    def _count_steps(self) -> int:
        """Count the run's optimizer steps. For a plateau schedule, it is the most that there can be."""
        optimizer = torch.optim.SGD([torch.zeros(1)], self._given.learning_rate)
        schedule = self._schedule(optimizer)
        if takes_metric(schedule):
            schedule = torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0)
        played = Following(schedule, self._run.loader, **self._settings)
        optimizer.step()
        steps = self._run.count_steps(played)
        self._run.loader._schedulers.discard(played)
        self._run.loader.batch_size = self._first
        return steps

    def _begin_run(self) -> Any:
        accelerator = self.accelerator
        self.accelerator = _Unsharding(accelerator)  # type: ignore[assignment]
        try:
            usual = type(self).get_train_dataloader(self)
        finally:
            self.accelerator = accelerator
        self._run.begin(loader_like(usual, self._first, self.args), self._given)
        self.args.max_steps = self._count_steps()
        return self._run

    def set_initial_training_values(self, args: Any, dataloader: Any) -> Any:
        """Give Trainer the true counts of samples, which it reports."""
        epochs, steps_each, _, _, *others = super().set_initial_training_values(args, dataloader)
        return epochs, steps_each, self._run.loader._samples or self._run.total, self._run.total, *others

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> Any:
        schedule = self._schedule(optimizer or self.optimizer)
        kind = _PlateauScheduler if takes_metric(schedule) else _Scheduler
        scheduler: Any = kind(schedule, self._run.loader, **self._settings)
        scheduler.run = self._run
        self._run.scheduler = self.lr_scheduler = scheduler
        self._created_lr_scheduler = True
        return scheduler

    def _label_count(self, piece: Any) -> int | None:
        """Count the labels over which a micro-batch's loss is the mean, if it has any."""
        labels = piece.get("shift_labels", piece.get("labels"))
        if not torch.is_tensor(labels):
            return None
        if self._predicts_next_token and labels.ndim > 1 and "shift_labels" not in piece:
            labels = labels[..., 1:]
        return int((labels != _IGNORED).sum())

    def get_batch_samples(self, epoch_iterator: Iterator[Batch], num_batches: int, device: torch.device) -> Any:
        """Load one step's micro-batches, with their weights.

        Each micro-batch's loss is its own mean, whether or not the model heeds `num_items_in_batch`. The weights
        turn those into the whole batch's mean.
        """
        batch = next(epoch_iterator)
        pieces = list(batch)
        weights = batch.weights
        counts = list(map(self._label_count, pieces))
        if None not in counts:
            own = [count if count and weight else 0 for count, weight in zip(counts, weights, strict=True)]
            (total,) = batch._comm.sum_numbers(sum(own))
            weights = [count * batch._comm.size / (total or 1) for count in own]
        counted = [getattr(self.model, "main_input_name", "input_ids"), "attention_mask"]
        return [_Step(pieces, weights, counts, counted)], None

    def _step_on_batch(self, model: torch.nn.Module, step: _Step, num_items_in_batch: Any = None) -> Tensor:
        losses = []
        settings = self.loss_is_scaled_for_ga, self.args.average_tokens_across_devices
        self.loss_is_scaled_for_ga = self.args.average_tokens_across_devices = False
        try:
            for k, (piece, weight, count) in enumerate(zip(step.pieces, step.weights, step.counts, strict=True), 1):
                self.current_gradient_accumulation_steps = 1 / weight if weight else math.inf  # type: ignore[assignment]
                items = None if count is None else torch.tensor(max(count, 1), device=self.args.device)
                with nullcontext() if k == len(step.pieces) else self.accelerator.no_sync(model):
                    loss = type(self).training_step(self, model, piece, items)
                losses.append(loss if weight else torch.zeros_like(loss))
        finally:
            self.loss_is_scaled_for_ga, self.args.average_tokens_across_devices = settings
        return torch.stack(losses).sum()


class AdaBatchSeq2SeqTrainer(AdaBatchTrainer, Seq2SeqTrainer):
    """A `Seq2SeqTrainer` that turns its rate schedule into a batch schedule, as `AdaBatchTrainer` does.

    Args:
        arguments: Seq2SeqTrainer's positional arguments.
        rule: This, `growth`, `max_batch_size` and `keep_weight_decay` are as in `AdaBatchTrainer`.
        options: Seq2SeqTrainer's keyword arguments.

    Example:
        >>> from transformers import Seq2SeqTrainingArguments
        >>> trainer = AdaBatchSeq2SeqTrainer(torch.nn.Linear(1, 1), Seq2SeqTrainingArguments("out", use_cpu=True))
    """
