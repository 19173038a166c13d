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


def rates_of(optimizer: Optimizer) -> list[float]:
    return [float(group["lr"]) for group in optimizer.param_groups]


def set_rates(optimizer: Optimizer, rates: Sequence[float | Tensor]) -> None:
    for group, rate in zip(optimizer.param_groups, rates, strict=True):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(rate)
        else:
            group["lr"] = rate


class _Flag:
    """Raised by each optimizer step."""

    raised = True

    def __call__(self, *_: Any) -> None:
        self.raised = True


class BatchScheduler(LRScheduler):
    _looked_for_others = _managed = False

    def _attach(self, optimizer: Optimizer, loader: AdaBatchLoader | int, largest: int | None) -> None:
        self._loader = loader if isinstance(loader, AdaBatchLoader) else None
        self._first = self._loader.batch_size if self._loader is not None else integer("loader", loader)
        self._largest = None if largest is None else integer("max_batch_size", largest, self._first)
        if self._loader is not None and (samples := self._loader._samples):  # beyond the data, the rate must decay
            self._largest = max(self._first, min(self._largest or samples, samples))
        self._stepped = _Flag()
        getattr(optimizer, "optimizer", optimizer).register_step_post_hook(self._stepped)

    def _is_repeat(self) -> bool:
        """Check a call of `step`. accelerate repeats it for every process, since it takes batches to be local."""
        repeat = not self._stepped.raised and called_from("accelerate", depth=3)
        self._stepped.raised = False
        if called_from("transformers", depth=3) and not self._managed:
            raise ValueError("Trainer cannot change its batch. Use torch_ca.adabatch.huggingface.AdaBatchTrainer.")
        own = zip(rates_of(self.optimizer), getattr(self, "_last_lr", ()), strict=False)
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
        """A state from before seeds were stored had the default of 0."""
        if self._loader is not None and not self._loader._seed_given and (seed := state.get("seed", 0)) is not None:
            self._loader._seed = seed
            self._loader._seed_agreed = True
