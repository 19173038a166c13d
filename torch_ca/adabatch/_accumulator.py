"""One optimizer step from many micro-batches."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import choice, number, version
from ._loader import Batch
from ._noise import NoisePolicy

_VERSION = 1


class Accumulator:
    """Steps `optimizer` once for each `Batch`, on the gradient of the whole batch's mean loss.

    Under DistributedDataParallel only the last micro-batch synchronises. `precision` is `torch.float16` (with loss
    scaling) or `torch.bfloat16` for mixed precision. `max_norm` clips the accumulated gradient.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        precision: torch.dtype | None = None,
        max_norm: float | None = None,
        policy: NoisePolicy | None = None,
    ) -> None:
        choice("precision", precision, (None, torch.float16, torch.bfloat16))
        self._model, self._optimizer, self._precision, self._policy = model, optimizer, precision, policy
        self._max_norm = None if max_norm is None else number("max_norm", max_norm, positive=True)
        self._device = next(model.parameters()).device
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=precision == torch.float16)

    def step(self, batch: Batch, mean_loss: Callable[[Any], Tensor]) -> Tensor:
        """`mean_loss` maps a micro-batch to its mean loss. The results average, over ranks, to the batch's."""
        parameters = [p for group in self._optimizer.param_groups for p in group["params"] if p.requires_grad]
        hold_back = getattr(self._model, "no_sync", nullcontext)
        total = torch.zeros((), device=self._device)
        self._optimizer.zero_grad()
        scale = self._scaler.scale(total + 1) if self._policy else 1.0
        for index, (piece, weight) in enumerate(zip(batch, batch.weights, strict=True), 1):
            with nullcontext() if index == len(batch.weights) else hold_back():
                with torch.autocast(self._device.type, self._precision, enabled=self._precision is not None):
                    loss = mean_loss(piece) * weight
                with self._policy._watching(parameters, weight, scale) if self._policy else nullcontext():
                    self._scaler.scale(loss).backward()
            total = total + loss.detach()
        self._scaler.unscale_(self._optimizer)
        if self._policy:
            self._policy._record(parameters, batch.size)
        if self._max_norm is not None:
            nn.utils.clip_grad_norm_(parameters, self._max_norm)
        self._scaler.step(self._optimizer)
        self._scaler.update()
        return total

    def state_dict(self) -> dict[str, Any]:
        return {"version": _VERSION, "scaler": self._scaler.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version("Accumulator state", state_dict, _VERSION)
        if state_dict["scaler"]:
            self._scaler.load_state_dict(state_dict["scaler"])
