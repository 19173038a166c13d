"""The experiments of chapter 7 of Devarakonda's thesis (2018), by name."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch.optim import Optimizer

from torch_ca.adabatch import AdaBatch, AdaBatchLoader, NoisePolicy


@dataclass(frozen=True)
class Preset:
    """SGD with momentum 0.9. Rate over batch falls by `gamma` at each milestone, as the batch grows by `growth`."""

    batch_size: int
    rate: float
    gamma: float
    growth: int = 1
    epochs: int = 100
    milestones: tuple[int, ...] = (20, 40, 60, 80)
    weight_decay: float = 5e-4
    warmup_epochs: float = 0
    reference_batch_size: int | None = None
    noise: bool = False

    def compressed(self, epochs: int) -> Preset:
        """The same schedule in `epochs` epochs."""
        milestones = tuple(math.ceil(m * epochs / self.epochs) for m in self.milestones)
        warmup = self.warmup_epochs * epochs / self.epochs
        return replace(self, epochs=epochs, milestones=milestones, warmup_epochs=warmup)

    def scheduler(self, optimizer: Optimizer, loader: AdaBatchLoader | int, policy: NoisePolicy | None) -> AdaBatch:
        return AdaBatch.from_multi_step_lr(
            optimizer,
            loader,
            self.milestones,
            self.gamma,
            growth=self.growth,
            max_batch_size=self.batch_size * self.growth ** len(self.milestones),
            warmup_epochs=self.warmup_epochs,
            reference_batch_size=self.reference_batch_size,
            policy=policy,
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
