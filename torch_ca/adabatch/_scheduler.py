"""The scheduler: a step's size is rate over batch, so a larger batch can stand in for a smaller rate."""

from __future__ import annotations

import warnings
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ConstantLR, LRScheduler

from .._checks import integer, number, version
from ._base import BatchScheduler, innermost, set_rates
from ._following import Following, following
from ._loader import AdaBatchLoader
from ._noise import NoisePolicy

_VERSION = 2


class _Default(str):
    """A default value that can be told apart from the same text given by the caller."""


_DEFAULT_RULE = _Default("linear")


class AdaBatch(BatchScheduler):
    """Every `step_size` epochs, or at `milestones`, multiply the batch by `growth` and the rate by `decay`.

    Rate over batch then falls by `decay / growth`. Call `step()` after each epoch; or after each batch, and all counts
    are of steps. `from_scheduler` follows any other schedule, and `from_ramp` takes the sizes from you.

    Args:
        optimizer: The optimizer whose rates are set.
        loader: An `AdaBatchLoader`, or just the first batch size for a loop that reads `batch_size` itself.
        step_size: Epochs between growths.
        milestones: The epochs at which the batch grows, in place of `step_size`.
        growth: The factor on the batch.
        decay: The factor on the rate.
        max_batch_size: The largest batch. Beyond it, or beyond the size of the data, the rate takes all the decay.
        warmup_epochs: The epochs over which the rates rise to their linearly scaled values.
        reference_batch_size: The batch that the optimizer's rates are meant for.
        policy: A `NoisePolicy`, which then says when the batch grows. Rate over batch follows the schedule if one is
            given, and otherwise falls with each growth.

    Attributes:
        batch_size: The global batch of the coming step.

    Example:
        >>> optimizer = torch.optim.SGD(torch.nn.Linear(1, 1).parameters(), 0.1)
        >>> scheduler = AdaBatch(optimizer, torch_ca.AdaBatchLoader(range(100), 8), step_size=2, decay=0.75)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        loader: AdaBatchLoader | int,
        step_size: int | None = None,
        *,
        milestones: Iterable[int] | None = None,
        growth: float = 2,
        decay: float = 1.0,
        max_batch_size: int | None = None,
        warmup_epochs: float = 0,
        reference_batch_size: int | None = None,
        policy: NoisePolicy | None = None,
    ) -> None:
        has_both = step_size is not None and milestones is not None
        has_none = step_size is None and milestones is None and policy is None
        if has_both or has_none:
            raise ValueError("Give either step_size or milestones, or a policy.")
        if number("growth", growth) < 1:
            raise ValueError(f"growth must be at least 1, not {growth!r}.")
        if warmup_epochs and reference_batch_size is None:
            raise ValueError("warmup_epochs needs reference_batch_size, the batch that the rates are meant for.")
        self._attach(optimizer, loader, max_batch_size)
        self._policy = policy
        self._step_size = None if step_size is None else integer("step_size", step_size)
        self._milestones = None if milestones is None else sorted(integer("milestones", m, 0) for m in milestones)
        self._growth = float(growth)
        self._decay = number("decay", decay, positive=True)
        self._warmup = number("warmup_epochs", warmup_epochs)
        reference = self._first if reference_batch_size is None else reference_batch_size
        self._scale = self._first / integer("reference_batch_size", reference)
        self._growths = 0
        super().__init__(optimizer)

    @classmethod
    def from_step_lr(
        cls, optimizer: Optimizer, loader: AdaBatchLoader | int, step_size: int, gamma: float = 0.1, **options: Any
    ) -> AdaBatch:
        """Make the replacement for `StepLR(optimizer, step_size, gamma)`."""
        return cls(optimizer, loader, step_size, decay=gamma * options.get("growth", 2), **options)

    @classmethod
    def from_multi_step_lr(
        cls,
        optimizer: Optimizer,
        loader: AdaBatchLoader | int,
        milestones: Iterable[int],
        gamma: float = 0.1,
        **options: Any,
    ) -> AdaBatch:
        """Make the replacement for `MultiStepLR(optimizer, milestones, gamma)`."""
        return cls(optimizer, loader, milestones=milestones, decay=gamma * options.get("growth", 2), **options)

    @staticmethod
    def from_scheduler(
        schedule: LRScheduler,
        loader: AdaBatchLoader | int,
        *,
        interval: str = "step",
        rule: str = _DEFAULT_RULE,
        growth: float = 2,
        max_batch_size: int | None = None,
        keep_weight_decay: bool = False,
        policy: NoisePolicy | None = None,
    ) -> Following:
        """Turn any rate schedule, written for the first batch size, into a batch schedule. Step only the result.

        Each time the schedule's rate has fallen from its peak by another factor of `growth`, the batch grows by it, up
        to `max_batch_size`. After a restart it shrinks again. A `ReduceLROnPlateau` gets its metric by `step(metric)`.
        A loop that goes on beyond the schedule's end stays at its last rate, with a warning.

        Args:
            schedule: A rate scheduler of torch or timm.
            interval: With "step" the schedule is read at the samples seen over the first batch size, so it ends on the
                same sample. With "epoch" it moves once for each `step()`.
            rule: Rate over batch follows the schedule with "linear", for SGD. Rate over the batch's square root does
                with "sqrt", for Adam (Meterez et al., Seesaw, 2025).
            keep_weight_decay: Raise the weight decay with the batch, so that under "sqrt" it stays the same for each
                sample. Otherwise it falls.
            policy: A `NoisePolicy`, which then says after each epoch whether the batch grows. `rule` still applies.
        """
        if rule is _DEFAULT_RULE and "adam" in type(innermost(getattr(schedule, "optimizer", None))).__name__.lower():
            message = 'The default rule, "linear", suits SGD, and raises Adam\'s rate too far. Give rule="sqrt".'
            warnings.warn(message, stacklevel=2)
        options: dict[str, Any] = {"growth": growth, "max_batch_size": max_batch_size, "policy": policy}
        return following(schedule)(schedule, loader, interval, rule, keep_weight_decay=keep_weight_decay, **options)

    @staticmethod
    def from_ramp(
        schedule: LRScheduler | Optimizer,
        loader: AdaBatchLoader | int,
        sizes: Mapping[int, int],
        *,
        unit: str = "samples",
        rule: str | None = None,
    ) -> Following:
        """Set the batch by the samples or tokens seen. Call `step()`, or `step(tokens=...)`, after each batch.

        Args:
            schedule: A rate scheduler, which is read as in `from_scheduler`; or the optimizer, for constant rates.
            sizes: From a count of `unit`, "samples" or "tokens", to the batch size from there on. Sizes may fall.
            rule: By default the rates ignore the batch. "linear" and "sqrt" scale them with it.
        """
        schedule = ConstantLR(schedule, 1.0) if isinstance(schedule, Optimizer) else schedule
        return following(schedule)(schedule, loader, "step", rule, ramp=sizes, unit=unit)

    def _stage(self) -> int:
        if self._milestones is not None:
            return bisect_right(self._milestones, self.last_epoch)
        return self._growths if self._step_size is None else self.last_epoch // self._step_size

    def _size_after(self, growths: int) -> int:
        size = float(self._first)
        for _ in range(growths):
            size = min(size * self._growth, self._largest or 2**62)
        return round(size)

    def _rates(self, epoch: float) -> list[float | Tensor]:
        warmed = min(1.0, epoch / self._warmup) if self._warmup else 1.0
        factor = (self._decay / self._growth) ** self._stage() * self.batch_size / self._first
        return [rate * factor * (1 + (self._scale - 1) * warmed) for rate in self.base_lrs]

    def get_lr(self) -> list[float | Tensor]:
        return self._rates(self.last_epoch)

    def _set_rates(self, epoch: float) -> None:
        self._last_lr = self._rates(epoch)
        set_rates(self.optimizer, self._last_lr)

    def _set_own_rates(self) -> None:
        self._set_rates(self.last_epoch)

    def _move(self) -> None:
        self._wanted = self._size_after(self._growths if self._policy else self._stage())
        self._publish()
        if self._loader is not None:
            self._loader.epoch = self.last_epoch

    def step(self, epoch: int | None = None) -> None:
        """Move to the next epoch's batch and rates."""
        if self._is_repeat():
            return
        if self._policy and self.last_epoch >= 0:
            allowed = self._policy._allows(self._size_after(self._growths + 1))
            if allowed and self.last_epoch + 1 >= self._warmup:
                self._growths += 1
        super().step(epoch)
        self._move()

    def warm_up(self, fraction: float) -> None:
        """Set the warm-up rates for `fraction` of the way through the epoch. A loop may call it before each batch."""
        if self.last_epoch < self._warmup:
            self._set_rates(self.last_epoch + fraction)

    def state_dict(self) -> dict[str, Any]:
        own = {"epoch": self.last_epoch, "growths": self._growths, "base_lrs": [*self.base_lrs]}
        return {"version": _VERSION, **own, **self._seed_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the epoch. The optimizer and loader follow, whether or not the optimizer was loaded first."""
        version("AdaBatch state", state_dict, _VERSION)
        self.last_epoch = state_dict["epoch"]
        self._growths = state_dict["growths"]
        self.base_lrs = list(state_dict["base_lrs"])
        self._load_seed(state_dict)
        self._move()
