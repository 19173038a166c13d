"""Batch schedules that follow one of torch's rate schedulers."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._checks import choice, integer, number, version
from .._comm import Communicator
from ._base import BatchScheduler, rates_of, set_rates
from ._loader import AdaBatchLoader

_VERSION = 1
_POWERS = {"linear": 1.0, "sqrt": 0.5, None: 0.0}  # of the batch, by which the rate grows with it
_MOST_GROWTH = 1024  # where neither max_batch_size nor the data sets a limit; rates that fall to zero would set none
_COUNTERS = ("last_epoch", "_samples", "_tokens", "_read", "_own", "_peaks", "batch_size")


class Following(BatchScheduler):
    """See `AdaBatch.from_scheduler` and `AdaBatch.from_ramp`."""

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
    ) -> None:
        if not isinstance(schedule, LRScheduler) or isinstance(schedule, BatchScheduler):
            raise ValueError(f"schedule must be one of torch's rate schedulers, not {schedule!r}.")
        choice("interval", interval, ("step", "epoch"))
        choice("rule", rule, ("linear", "sqrt") if ramp is None else _POWERS)
        choice("unit", unit, ("samples", "tokens"))
        if number("growth", growth) < 1:
            raise ValueError(f"growth must be at least 1, not {growth!r}.")
        self.optimizer = schedule.optimizer
        self._schedule = schedule
        self.interval = interval
        self._attach(self.optimizer, loader, max_batch_size)
        self._power = _POWERS[rule]
        self._growth = growth
        self._unit = unit
        self._ramp = (
            None
            if ramp is None
            else sorted((number("a ramp's key", k), integer("a ramp's size", v)) for k, v in ramp.items())
        )
        self._own = self._peaks = rates_of(self.optimizer)  # the wrapped schedule's rates, and their highest so far
        self.base_lrs = list(getattr(schedule, "base_lrs", self._own))
        self.batch_size = self._first
        self.last_epoch = self._step_count = self._samples = self._tokens = self._read = 0
        self._apply()

    def _size(self) -> int:
        if self._ramp is not None:
            passed = bisect_right(self._ramp, (self._tokens if self._unit == "tokens" else self._samples, math.inf))
            return self._ramp[passed - 1][1] if passed else self._first
        # By the group that has fallen least, so that no rate is raised above its peak.
        share = max((rate / peak for rate, peak in zip(self._own, self._peaks, strict=True) if peak), default=1.0)
        if share <= 0 or self._growth == 1:
            return self.batch_size
        growths = math.floor(math.log(max(share, 1e-30), 1 / self._growth) + 1e-9)
        return round(min(self._first * self._growth**growths, self._largest or _MOST_GROWTH * self._first))

    def get_lr(self) -> list[float | Tensor]:
        return [rate * (self.batch_size / self._first) ** self._power for rate in self._own]

    def _apply(self) -> None:
        self.batch_size = self._size()
        self._last_lr = self.get_lr()
        set_rates(self.optimizer, self._last_lr)
        if self._loader is not None:
            self._loader.batch_size = self.batch_size

    def _summed(self, value: float | Tensor) -> tuple[float, int]:
        comm = Communicator.of(self._loader._group) if self._loader is not None else Communicator()
        return float(comm.total(torch.tensor(float(value), dtype=torch.float64))), comm.size

    def _advance(self, samples: int, metrics: float | Tensor | None = None) -> None:
        schedule = self._schedule
        self._samples = self._samples + samples
        self.last_epoch = self.last_epoch + 1
        plateau = isinstance(schedule, ReduceLROnPlateau)
        if plateau != (metrics is not None):
            raise ValueError("step() takes a metric if, and only if, it wraps a ReduceLROnPlateau.")
        wanted = self._samples // self._first if self.interval == "step" and not plateau else self._read + 1
        set_rates(self.optimizer, self._own)  # most schedulers work from the rates that they last set
        while self._read < min(wanted, getattr(schedule, "total_steps", wanted)):
            if metrics is None:
                schedule.step()
            else:
                total, ranks = self._summed(metrics)  # or the ranks might come to different batches
                schedule.step(total / ranks)  # type: ignore[arg-type]
            self._read = self._read + 1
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
        sizes = []
        if (loader := self._loader) is not None:
            sizes = loader._unscheduled
            loader._unscheduled = []
            if len(sizes) > 1 and loader._place is None and self.interval == "step" and metrics is None:
                warnings.warn(
                    "step() came after a whole epoch. Call it after each batch, or give interval='epoch'.", stacklevel=2
                )
        self._advance(sizes[-1] if sizes else self.batch_size, metrics)

    def state_dict(self) -> dict[str, Any]:
        own = {name.lstrip("_"): getattr(self, name) for name in _COUNTERS} | self._seed_state()
        groups = [
            {key: group[key] for key in ("momentum", "betas") if key in group} for group in self.optimizer.param_groups
        ]
        return {"version": _VERSION, **own, "groups": groups, "schedule": self._schedule.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The optimizer's rates and the loader's size follow, whether or not those were loaded first."""
        version("AdaBatch.from_scheduler state", state_dict, _VERSION)
        self._schedule.load_state_dict(dict(state_dict["schedule"]))
        for name in _COUNTERS:
            setattr(self, name, state_dict[name.lstrip("_")])
        for group, cycled in zip(self.optimizer.param_groups, state_dict["groups"], strict=True):
            group.update(cycled)
        self._load_seed(state_dict)
        self._apply()
