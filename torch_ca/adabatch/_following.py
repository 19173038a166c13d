"""Batch schedules that follow a rate scheduler."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR, ReduceLROnPlateau

from .._checks import choice, integer, number, version
from .._comm import Communicator
from ._base import BatchScheduler, groups_of, rates_of, set_rates
from ._loader import AdaBatchLoader
from ._noise import NoisePolicy
from ._schedules import end_of, is_timms, move_to, takes_metric

_VERSION = 1
_POWERS = {"linear": 1.0, "sqrt": 0.5, None: 0.0}  # the rate grows as this power of the batch size
_MOST_GROWTH = 1024  # the limit on growth if neither max_batch_size nor the data sets one, since rates may fall to zero
_COUNTERS = ("last_epoch", "_samples", "_tokens", "_read", "_own", "_peaks")


class Following(BatchScheduler):
    """The scheduler that `AdaBatch.from_scheduler` and `AdaBatch.from_ramp` return. See those for its arguments."""

    def __init__(
        self,
        schedule: LRScheduler,
        loader: AdaBatchLoader | int,
        interval: str,
        rule: str | None,
        *,
        growth: float = 2,
        max_batch_size: int | None = None,
        ramp: Mapping[int, int] | None = None,
        unit: str = "samples",
        keep_weight_decay: bool = False,
        policy: NoisePolicy | None = None,
    ) -> None:
        if not (isinstance(schedule, LRScheduler) or is_timms(schedule)) or isinstance(schedule, BatchScheduler):
            raise ValueError(f"schedule must be one of torch's or timm's rate schedulers, not {schedule!r}.")
        choice("interval", interval, ("step", "epoch"))
        choice("rule", rule, ("linear", "sqrt") if ramp is None else _POWERS)
        choice("unit", unit, ("samples", "tokens"))
        if number("growth", growth) < 1:
            raise ValueError(f"growth must be at least 1, not {growth!r}.")
        if policy and interval == "step" and not isinstance(loader, AdaBatchLoader):
            raise ValueError("A policy decides at each epoch's end. Give an AdaBatchLoader, or interval='epoch'.")
        self._schedule = schedule
        self._policy = policy
        self.interval = interval
        self._power = _POWERS[rule]
        self._attach(schedule.optimizer, loader, max_batch_size)
        self._end = end_of(schedule) if interval == "step" or isinstance(schedule, OneCycleLR) else math.inf
        self._has_warned = False
        self._decays = (
            [group.get("weight_decay", 0.0) for group in groups_of(self.optimizer)] if keep_weight_decay else []
        )
        self._growth = growth
        self._unit = unit
        self._ramp = None
        if ramp is not None:
            self._ramp = sorted((number("a ramp's key", k), integer("a ramp's size", v)) for k, v in ramp.items())
        self._own = self._peaks = rates_of(self.optimizer)  # the wrapped schedule's rates, and their highest so far
        self.base_lrs = list(getattr(schedule, "base_lrs", self._own))
        self.last_epoch = self._step_count = self._samples = self._tokens = self._read = 0
        self._apply()

    @property
    def _rate_follows_batch(self) -> bool:
        return self._power > 0

    def _capped(self, batch_size: float) -> int:
        return round(min(batch_size, self._largest or _MOST_GROWTH * self._first))

    def _size(self) -> int:
        if self._policy is not None:
            return self._wanted
        if self._ramp is not None:
            passed = bisect_right(self._ramp, (self._tokens if self._unit == "tokens" else self._samples, math.inf))
            return self._ramp[passed - 1][1] if passed else self._first
        # Follow the group whose rate has fallen least, so that no rate is raised above its peak.
        fraction = max((rate / peak for rate, peak in zip(self._own, self._peaks, strict=True) if peak), default=1.0)
        if fraction <= 0 or self._growth == 1:
            return self._wanted
        growths = math.floor(math.log(max(fraction, 1e-30), 1 / self._growth) + 1e-9)
        return self._capped(self._first * self._growth**growths)

    def get_lr(self) -> list[float | Tensor]:
        factor = (self.batch_size / self._first) ** self._power
        return [rate * factor for rate in self._own]

    def _set_own_rates(self) -> None:
        """Set the rates for the batch, and the weight decay if it is kept.

        A step shrinks the weights by rate·decay. That product grows with the batch, to keep the decay per sample.
        """
        self._last_lr = self.get_lr()
        set_rates(self.optimizer, self._last_lr)
        for group, decay in zip(self.optimizer.param_groups, self._decays, strict=False):
            group["weight_decay"] = decay * (self.batch_size / self._first) ** (1 - self._power)

    def _apply(self) -> None:
        self._wanted = self._size()
        self._publish()

    @property
    def _has_ended(self) -> bool:
        return self._read >= self._end

    def _summed(self, value: float | Tensor) -> tuple[float, int]:
        comm = Communicator.of(self._loader._group) if self._loader is not None else Communicator()
        return float(comm.total(torch.tensor(float(value), dtype=torch.float64))), comm.size

    def _advance(self, samples: int, metrics: float | Tensor | None = None) -> None:
        schedule = self._schedule
        self._samples = self._samples + samples
        self.last_epoch = self.last_epoch + 1
        plateau = takes_metric(schedule)
        if plateau != (metrics is not None):
            raise ValueError("step() takes a metric if, and only if, it wraps a ReduceLROnPlateau.")
        wanted = self._samples // self._first if self.interval == "step" and not plateau else self._read + 1
        set_rates(self.optimizer, self._own)  # most schedulers work from the rates that they last set
        metric = None
        if metrics is not None:
            total, ranks = self._summed(metrics)  # averaged, lest the ranks come to different batches
            metric = total / ranks
        while self._read < min(wanted, self._end):
            self._read = self._read + 1
            move_to(schedule, self._read, metric)
            self._own = rates_of(self.optimizer)
            self._peaks = list(map(max, self._peaks, self._own))
        self._apply()

    def step(self, metrics: float | Tensor | None = None, *, tokens: int | Tensor | None = None) -> None:  # type: ignore[override]
        """Move on by an optimizer step, or an epoch. `tokens` are this rank's in that step, for a ramp by tokens."""
        if self._is_repeat():
            return
        if (self._unit == "tokens") != (tokens is not None):
            raise ValueError("step() takes tokens= if, and only if, it follows a ramp with unit='tokens'.")
        self._tokens += 0 if tokens is None else round(self._summed(tokens)[0])
        if self._has_ended and self._samples >= (self._end + 1) * self._first and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The schedule ended after {self._end:,} steps' worth of samples, and stays at its last rate. A larger "
                "batch gets there in fewer steps, so end the loop by epochs or samples.",
                stacklevel=2,
            )
        self._consult_policy()
        self._advance(self._samples_stepped(metrics is None), metrics)

    def _consult_policy(self) -> None:
        """At an epoch's end, grow the batch if the policy allows it."""
        if self._policy is None or (self.interval == "step" and self._loader is not None and self._loader._has_more):
            return
        grown = self._capped(self._wanted * self._growth)
        if self._policy._allows(grown):
            self._wanted = grown

    def _samples_stepped(self, by_samples: bool) -> int:
        """Return the samples since the last call. A loop that accumulates several batches counts their mean."""
        loader = self._loader
        if loader is None or loader._yielded == self._counted:
            return self.batch_size
        steps = loader._yielded.steps - self._counted.steps
        samples = loader._yielded.samples - self._counted.samples
        self._counted = loader._yielded
        if steps > 1 and loader._place is None and self.interval == "step" and by_samples:
            message = "step() came after a whole epoch. Call it after each batch, or give interval='epoch'."
            warnings.warn(message, stacklevel=3)
        return round(samples / steps)

    def state_dict(self) -> dict[str, Any]:
        own = {name.lstrip("_"): getattr(self, name) for name in _COUNTERS} | self._seed_state()
        own |= {"batch_size": self._wanted, "decays": self._decays}
        groups = [
            {key: group[key] for key in ("momentum", "betas") if key in group} for group in self.optimizer.param_groups
        ]
        return {"version": _VERSION, **own, "groups": groups, "schedule": self._schedule.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the schedule. The optimizer's rates and the loader's size follow, in any order of loading."""
        version("AdaBatch.from_scheduler state", state_dict, _VERSION)
        self._schedule.load_state_dict(dict(state_dict["schedule"]))
        for name in _COUNTERS:
            setattr(self, name, state_dict[name.lstrip("_")])
        self._wanted = state_dict["batch_size"]
        if self._decays:
            self._decays = state_dict.get("decays") or self._decays
        for group, cycled in zip(groups_of(self.optimizer), state_dict["groups"], strict=True):
            group.update(cycled)
        self._load_seed(state_dict)
        self._apply()


class FollowingPlateau(Following, ReduceLROnPlateau):  # type: ignore[misc]
    """A `Following` that is also a `ReduceLROnPlateau`, since frameworks give a metric only to that class."""


def following(schedule: Any) -> type[Following]:
    return FollowingPlateau if takes_metric(schedule) else Following
