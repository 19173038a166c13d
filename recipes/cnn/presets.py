"""A run's optimizer and schedule, and the experiments of chapter 7 of Devarakonda's thesis (2018) by name."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import nn
from torch.optim import SGD, AdamW, Optimizer
from torch.optim.lr_scheduler import (
    ChainedScheduler,
    CosineAnnealingLR,
    LinearLR,
    LRScheduler,
    MultiStepLR,
    SequentialLR,
)

from torch_ca.adabatch import AdaBatch, AdaBatchLoader, NoisePolicy

_WARMUP_START = 0.01  # of the peak rate, as in torchvision's reference scripts


@dataclass(frozen=True)
class Preset:
    """The optimizer and schedule of a run.

    Under "steps", the rate of a fixed batch would fall by `gamma` at each milestone. Under "cosine" it would fall
    smoothly to zero. A batch that grows by `growth` at a time stands in for part of that fall.
    """

    batch_size: int
    rate: float
    gamma: float
    growth: int = 1
    epochs: int = 100
    milestones: tuple[int, ...] = (20, 40, 60, 80)
    weight_decay: float = 5e-4
    warmup_epochs: float = 0
    reference_batch_size: int | None = None  # the batch that `rate` is meant for, if not the first
    noise: bool = False  # whether a NoisePolicy says when the batch grows
    schedule: str = "steps"
    optimizer: str = "sgd"
    max_batch_size: int | None = None  # by default, one growth for each milestone

    def compressed(self, epochs: int) -> Preset:
        """Return the same schedule in `epochs` epochs."""
        milestones = tuple(math.ceil(m * epochs / self.epochs) for m in self.milestones)
        warmup = self.warmup_epochs * epochs / self.epochs
        return replace(self, epochs=epochs, milestones=milestones, warmup_epochs=warmup)

    def fixed(self) -> Preset:
        """Return the same schedule at the first batch size, so that the rate takes all the decay."""
        return replace(self, growth=1, noise=False)

    @property
    def moves_by_epochs(self) -> bool:
        """Whether it is one of the thesis's schedules. The others move after every optimizer step."""
        if self.warmup_epochs and self.reference_batch_size is None:
            return False
        return (self.schedule, self.optimizer) == ("steps", "sgd")

    def _peak_rate(self) -> float:
        ratio = self.batch_size / (self.reference_batch_size or self.batch_size)
        return self.rate * (ratio if self.optimizer == "sgd" else math.sqrt(ratio))

    def optimizer_for(self, model: nn.Module) -> Optimizer:
        rate = self.rate if self.moves_by_epochs else self._peak_rate()  # the thesis's schedule scales its own rate
        if self.optimizer == "sgd":
            return SGD(model.parameters(), rate, momentum=0.9, weight_decay=self.weight_decay)
        weights = [p for p in model.parameters() if p.ndim > 1]
        biases_and_norms = [p for p in model.parameters() if p.ndim <= 1]
        groups: list[dict[str, Any]] = [{"params": weights}, {"params": biases_and_norms, "weight_decay": 0.0}]
        return AdamW(groups, rate, weight_decay=self.weight_decay)

    def _rate_schedule(self, optimizer: Optimizer, steps_per_epoch: float) -> LRScheduler:
        """Make torch's schedule for a batch that stays at its first size."""
        steps = math.ceil(self.epochs * steps_per_epoch)
        warmup_steps = min(round(self.warmup_epochs * steps_per_epoch), steps - 1)
        if self.schedule == "steps":
            decay = MultiStepLR(optimizer, [int(epoch * steps_per_epoch) for epoch in self.milestones], self.gamma)
            if not warmup_steps:
                return decay
            return ChainedScheduler([decay, LinearLR(optimizer, _WARMUP_START, total_iters=warmup_steps)])
        cosine = CosineAnnealingLR(optimizer, steps - warmup_steps)
        if not warmup_steps:
            return cosine
        warmup = LinearLR(optimizer, _WARMUP_START, total_iters=warmup_steps)
        return SequentialLR(optimizer, [warmup, cosine], [warmup_steps])

    def scheduler(self, optimizer: Optimizer, loader: AdaBatchLoader | int, policy: NoisePolicy | None) -> Any:
        largest = self.max_batch_size or self.batch_size * self.growth ** len(self.milestones)
        growing: dict[str, Any] = {"growth": self.growth, "max_batch_size": largest, "policy": policy}
        if self.moves_by_epochs:
            return AdaBatch.from_multi_step_lr(
                optimizer,
                loader,
                self.milestones,
                self.gamma,
                warmup_epochs=self.warmup_epochs,
                reference_batch_size=self.reference_batch_size,
                **growing,
            )
        assert isinstance(loader, AdaBatchLoader)
        loader.batch_size = min(loader.batch_size, len(loader.dataset))  # the schedule counts whole batches
        schedule = self._rate_schedule(optimizer, len(loader.dataset) / loader.batch_size)
        return AdaBatch.from_scheduler(
            schedule, loader, rule="linear" if self.optimizer == "sgd" else "sqrt", **growing
        )


def cifar_presets(model: str) -> dict[str, Preset]:
    small = Preset(256 if model == "alexnet" else 128, rate=0.01, gamma=0.375)
    multi = Preset(128, rate=0.1, gamma=0.25)
    warm = replace(multi, batch_size=1024, warmup_epochs=5, reference_batch_size=128)
    return {
        "fixed-small": small,  # figures 7.3 and 7.4
        "fixed-large": replace(small, batch_size=16 * small.batch_size),
        "adaptive": replace(small, growth=2),
        "multi-fixed": multi,  # figures 7.5 and 7.6
        "multi-adaptive": replace(multi, growth=2),
        "multi-fixed-warmup": warm,
        "multi-adaptive-warmup": replace(warm, growth=2),
        "noise": replace(small, growth=2, noise=True),  # not in the thesis
    }


def cifar_baseline(name: str, preset: Preset) -> Preset:
    """Return the small fixed batch that the thesis sets the preset `name` against, in figures 7.3 to 7.6."""
    if name == "fixed-large":
        return replace(preset, batch_size=max(1, preset.batch_size // 16))
    if preset.reference_batch_size is None:
        return preset.fixed()
    warmup = 0 if preset.moves_by_epochs else preset.warmup_epochs  # the thesis warms up only to a scaled rate
    size = preset.reference_batch_size
    return replace(preset.fixed(), batch_size=size, reference_batch_size=None, warmup_epochs=warmup)


def imagenet_presets() -> dict[str, Preset]:
    plain = Preset(4096, rate=0.1, gamma=0.1, epochs=90, milestones=(30, 60), weight_decay=1e-4)
    warm = replace(plain, warmup_epochs=5, reference_batch_size=256)
    presets = {f"fixed-{size}": replace(plain, batch_size=size) for size in (4096, 8192, 16384)}  # figure 7.7
    presets["adaptive-4096"] = replace(plain, growth=2)
    for size in (8192, 16384, 32768, 65536):  # figure 7.8
        presets[f"fixed-{size}-warmup"] = replace(warm, batch_size=size)
    for size in (8192, 16384):  # figure 7.9
        for growth in (2, 4, 8):
            presets[f"adaptive-{size}-warmup-x{growth}"] = replace(warm, batch_size=size, growth=growth)
    return presets
