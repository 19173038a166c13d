"""What the batch schedulers share: the loader, and sole charge of the optimizer's rates."""

import gc
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._checks import integer
from ._callers import called_from
from ._loader import AdaBatchLoader


def innermost(optimizer: Any) -> Optimizer:
    """Return the optimizer inside accelerate's, Lightning's or post-local SGD's wrapper."""
    while (inner := getattr(optimizer, "optimizer", None) or getattr(optimizer, "optim", None)) is not None:
        optimizer = inner
    return optimizer


def groups_of(optimizer: Any) -> list[dict[str, Any]]:
    if hasattr(optimizer, "averager"):  # post-local SGD keeps the old groups when a state is loaded
        optimizer.param_groups = optimizer.optim.param_groups
    return optimizer.param_groups


def rates_of(optimizer: Optimizer) -> list[float]:
    return [float(group["lr"]) for group in groups_of(optimizer)]


def set_rates(optimizer: Optimizer, rates: Sequence[float | Tensor]) -> None:
    groups = groups_of(optimizer)
    if len(groups) != len(rates):
        raise ValueError(
            f"The optimizer has {len(groups)} parameter groups, and its schedule {len(rates)}. "
            "Add all groups before making the scheduler; one that is to start later can have requires_grad=False."
        )
    for group, rate in zip(groups, rates, strict=True):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(rate)
        else:
            group["lr"] = rate


class _Flag:
    """An optimizer hook that records that a step was taken."""

    raised = True

    def __call__(self, *_: Any) -> None:
        self.raised = True


class BatchScheduler(LRScheduler):
    """The base of the schedulers that set a batch size and rates.

    Several may share a loader. Its batch is then the least that any wants, and each sets its rates for that.
    """

    _looked_for_others = _managed = False
    _loader: AdaBatchLoader | None = None
    _wanted: int

    def _attach(self, optimizer: Optimizer, loader: AdaBatchLoader | int, largest: int | None) -> None:
        self.optimizer = optimizer
        self._first = loader.batch_size if isinstance(loader, AdaBatchLoader) else integer("loader", loader)
        self._wanted = self._first
        self._has_stepped = False
        if isinstance(loader, AdaBatchLoader):
            for other in list(loader._schedulers):  # those of an earlier run
                if other._has_stepped or other.optimizer is optimizer:
                    loader._schedulers.discard(other)
            self._follow(loader)
        self._largest = None if largest is None else integer("max_batch_size", largest, self._first)
        if self._loader is not None and (samples := self._loader._samples):  # beyond the data, the rate must decay
            self._largest = max(self._first, min(self._largest or samples, samples))
        self._stepped = _Flag()
        innermost(optimizer).register_step_post_hook(self._stepped)

    @property
    def _rate_follows_batch(self) -> bool:
        """Whether the rate grows with the batch. If so, a short batch must not be stepped at a full one's rate."""
        return True

    def _follow(self, loader: AdaBatchLoader) -> None:
        self._loader = loader
        self._counted = loader._yielded
        loader._schedulers.add(self)
        if self._rate_follows_batch:
            loader._grown_from = self._first

    @property
    def batch_size(self) -> int:
        """The global batch of the coming step."""
        loader = self._loader
        if loader is None or (len(loader._schedulers) == 1 and self in loader._schedulers):
            return self._wanted
        return min(scheduler._wanted for scheduler in (self, *loader._schedulers))

    def _set_own_rates(self) -> None:
        raise NotImplementedError

    def _publish(self) -> None:
        """Set the loader's batch, and the rates for it."""
        self._set_own_rates()
        loader = self._loader
        if loader is not None and loader.batch_size != self.batch_size:
            loader.batch_size = self.batch_size
            for other in loader._schedulers:
                other._set_own_rates()

    def _is_repeat(self) -> bool:
        """Check a call of `step`, and say whether it is one of those that accelerate repeats for each process."""
        repeat = not self._stepped.raised and called_from("accelerate", depth=3)
        self._stepped.raised = False
        self._has_stepped = self._has_stepped or getattr(self, "last_epoch", -1) >= 0
        if called_from("transformers", depth=3) and not self._managed:
            raise ValueError("Trainer cannot change its batch. Use torch_ca.adabatch.huggingface.AdaBatchTrainer.")
        own = zip(rates_of(self.optimizer), getattr(self, "_last_lr", ()), strict=False)
        if len(self.optimizer.param_groups) != len(self.base_lrs):
            set_rates(self.optimizer, self.base_lrs)  # which refuses
        if not self._looked_for_others and not all(math.isclose(a, b, rel_tol=1e-6) for a, b in own):
            others = (other for other in gc.get_objects() if issubclass(type(other), LRScheduler))
            for other in others:
                if not isinstance(other, BatchScheduler) and getattr(other, "optimizer", None) is self.optimizer:
                    raise ValueError(
                        f"A {type(other).__name__} also sets this optimizer's rates, which AdaBatch would overwrite. "
                        "Wrap it with AdaBatch.from_scheduler, and step only the wrapper."
                    )
            self._looked_for_others = True
        return repeat

    def _seed_state(self) -> dict[str, int | None]:
        return {"seed": None if self._loader is None else self._loader._seed}

    def _load_seed(self, state: dict[str, Any]) -> None:
        """Give the loader the state's seed. A state from before seeds were stored had the default of 0."""
        if self._loader is not None and not self._loader._seed_given and (seed := state.get("seed", 0)) is not None:
            self._loader._seed = seed
            self._loader._seed_agreed = True
