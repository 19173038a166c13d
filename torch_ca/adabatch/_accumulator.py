"""One optimizer step from many micro-batches."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import choice, number, version
from ._batch import Batch
from ._noise import NoisePolicy

_VERSION = 1


class Accumulator:
    """Steps `optimizer` once for each `Batch`, on the gradient of the whole batch's mean loss.

    Args:
        model: Under DistributedDataParallel only the last micro-batch synchronises. FSDP2 and `torch.compile` work too.
        optimizer: Of the model's parameters.
        precision: `torch.float16` (with loss scaling) or `torch.bfloat16`, for mixed precision.
        max_norm: Clips the accumulated gradient.
        policy: A `NoisePolicy`, which then watches the gradients.

    Example:
        >>> model = torch.nn.Linear(1, 1)
        >>> accumulator = Accumulator(model, torch.optim.SGD(model.parameters(), 0.1))
        >>> for batch in torch_ca.AdaBatchLoader(torch.ones(20, 1), 8, micro_batch=4).steps():
        ...     accumulator.step(batch, lambda piece: (model(piece).square().sum(), len(piece)))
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
        self._model = model
        self._optimizer = optimizer
        self._precision = precision
        self._policy = policy
        self._max_norm = None if max_norm is None else number("max_norm", max_norm, positive=True)
        self._device = next(model.parameters()).device
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=precision == torch.float16)
        self._sharded = [module for module in model.modules() if hasattr(module, "set_requires_gradient_sync")]
        # A summed loss is divided by a guess at its count, which keeps float16 in range. As a power of two, the guess
        # leaves no trace in the result.
        self._count_each = 1.0

    def _autocast(self) -> AbstractContextManager[Any]:
        """Without a precision, any autocast of the caller's is turned off."""
        if self._precision is None and not torch.is_autocast_enabled(self._device.type):
            return nullcontext()
        return torch.autocast(self._device.type, self._precision, enabled=self._precision is not None)

    def _passes(self, batch: Batch) -> Iterator[tuple[Any, float, bool]]:
        """Each micro-batch, its weight, and whether it is the last. FSDP gathers in every pass, so a rank with fewer
        micro-batches than another repeats its last at weight 0."""
        count = max(len(batch.weights), batch._most if self._sharded else 0)
        for index, (piece, weight) in enumerate(zip(batch, batch.weights, strict=True), 1):
            yield piece, weight, index == count
        for extra in range(index + 1, count + 1):
            yield piece, 0.0, extra == count

    def step(self, batch: Batch, mean_loss: Callable[[Any], Tensor | tuple[Tensor, Tensor | float]]) -> Tensor:
        """`mean_loss` maps a micro-batch to its mean over samples; or, for a mean over tokens or class weights, to the
        pair (summed loss, count). The results average, over ranks, to the batch's mean loss."""
        parameters = [p for group in self._optimizer.param_groups for p in group["params"] if p.requires_grad]
        hold_back = getattr(self._model, "no_sync", nullcontext)
        policy = self._policy
        comm = batch._comm
        losses = []
        counts = []
        guess = batch.size * self._count_each / comm.size
        self._optimizer.zero_grad()
        scale = self._scaler.scale(torch.ones((), device=self._device)) if policy else 1.0
        for piece, weight, last in self._passes(batch):
            watching: AbstractContextManager[list[Tensor]] = (
                policy._watching(parameters, self._sharded) if policy else nullcontext([])
            )
            with nullcontext() if last else hold_back(), watching as squares:
                with self._autocast():
                    loss = mean_loss(piece)
                if isinstance(loss, Tensor):
                    loss = loss if weight == 1 else loss * weight
                else:
                    counts.append(float(loss[1]) * bool(weight))
                    loss = loss[0] * (bool(weight) / guess)
                    weight = counts[-1] / guess
                self._scaler.scale(loss).backward()
            if policy and weight and squares:
                policy._pieces.append(torch.stack(squares).sum() / (scale**2 * weight * comm.size))
            losses.append(loss.detach())
        self._scaler.unscale_(self._optimizer)
        factor = 1.0
        if counts and (count := float(comm.total(torch.tensor(sum(counts), dtype=torch.float64)))):
            factor = guess * comm.size / count
            self._count_each = 2.0 ** round(math.log2(count / batch.size))
            torch._foreach_mul_([p.grad for p in parameters if p.grad is not None], factor)
        if policy:
            policy._record(parameters, batch.size, factor)
        if self._max_norm is not None:
            nn.utils.clip_grad_norm_(parameters, self._max_norm)
        self._scaler.step(self._optimizer)
        self._scaler.update()
        total = losses[0] if len(losses) == 1 else torch.stack(losses).sum(0)
        return total if factor == 1 else total * factor

    def state_dict(self) -> dict[str, Any]:
        return {"version": _VERSION, "scaler": self._scaler.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version("Accumulator state", state_dict, _VERSION)
        if state_dict["scaler"]:
            self._scaler.load_state_dict(state_dict["scaler"])
