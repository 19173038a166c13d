"""One optimizer step from many micro-batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._checks import choice, number, version
from ._batch import Batch
from ._noise import NoisePolicy

_VERSION = 1


class _Optimizers:
    """Several optimizers as one, so that an overflow in any gradient makes all of them skip the step."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._optimizers = optimizers
        parameters = [p for group in self.param_groups for p in group["params"]]
        if not optimizers or len(set(parameters)) < len(parameters):
            raise ValueError("Give at least one optimizer, and give each parameter to only one of them.")

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def zero_grad(self) -> None:
        for optimizer in self._optimizers:
            optimizer.zero_grad()

    def step(self) -> None:
        for optimizer in self._optimizers:
            optimizer.step()


class Accumulator:
    """Steps `optimizer` once for each `Batch`, on the gradient of the whole batch's mean loss.

    Args:
        model: Under DistributedDataParallel only the last micro-batch synchronises. FSDP2 and `torch.compile` work too.
        optimizer: The model's optimizer, or a list of optimizers that divide its parameters among them.
        precision: `torch.float16` (with loss scaling) or `torch.bfloat16`, for mixed precision.
        max_norm: The largest norm of the accumulated gradient, over all optimizers. A larger one is clipped.
        policy: A `NoisePolicy`, which then watches the gradients.
        sync_each_piece: Under FSDP2, reduce the gradients after every micro-batch, which keeps them sharded. With
            False they are reduced once a step, and each rank holds whole gradients until then.

    Example:
        >>> model = torch.nn.Linear(1, 1)
        >>> accumulator = Accumulator(model, torch.optim.SGD(model.parameters(), 0.1))
        >>> for batch in torch_ca.AdaBatchLoader(torch.ones(20, 1), 8, micro_batch=4).steps():
        ...     accumulator.step(batch, lambda piece: (model(piece).square().sum(), len(piece)))
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        precision: torch.dtype | None = None,
        max_norm: float | None = None,
        policy: NoisePolicy | None = None,
        sync_each_piece: bool = True,
    ) -> None:
        choice("precision", precision, (None, torch.float16, torch.bfloat16))
        choice("sync_each_piece", sync_each_piece, (True, False))
        self._model = model
        optimizers: list[Any] = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
        self._optimizer: Any = optimizers[0] if len(optimizers) == 1 else _Optimizers(optimizers)
        self._post_local = [each for each in optimizers if hasattr(each, "averager")]
        self._precision = precision
        self._policy = policy
        self._max_norm = None if max_norm is None else number("max_norm", max_norm, positive=True)
        self._device = next(model.parameters()).device
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=precision == torch.float16)
        self._sharded: list[Any] = [part for part in model.modules() if hasattr(part, "set_requires_gradient_sync")]
        self._sync_each_piece = sync_each_piece
        # A summed loss is divided by an estimate of its count, which keeps float16 in range. As a power of two, the
        # estimate leaves no trace in the result.
        self._count_per_sample = 1.0

    def _autocast(self) -> AbstractContextManager[Any]:
        """Apply the precision. Without one, any autocast of the caller's is turned off."""
        if self._precision is None and not torch.is_autocast_enabled(self._device.type):
            return nullcontext()
        return torch.autocast(self._device.type, self._precision, enabled=self._precision is not None)

    @contextmanager
    def _without_sync(self) -> Iterator[None]:
        """Keep a pass's gradients on this rank."""
        sharded = [] if self._sync_each_piece else self._sharded
        for module in sharded:
            module.set_requires_gradient_sync(False, recurse=False)
        try:
            with getattr(self._model, "no_sync", nullcontext)():
                yield
        finally:
            for module in sharded:
                module.set_requires_gradient_sync(True, recurse=False)

    def _passes(self, batch: Batch) -> Iterator[tuple[Any, float, bool]]:
        """Yield each micro-batch, its weight, and whether it is the last.

        FSDP gathers in every pass, so a rank with fewer micro-batches than another repeats its last at weight 0.
        """
        count = max(len(batch.weights), batch._most if self._sharded else 0)
        for index, (piece, weight) in enumerate(zip(batch, batch.weights, strict=True), 1):
            yield piece, weight, index == count
        for extra in range(index + 1, count + 1):
            yield piece, 0.0, extra == count

    def _step_optimizer(self) -> None:
        """Step, unless float16 has overflowed.

        Under post-local SGD one rank may overflow alone. It must still join the others in averaging the weights.
        """
        steps_before = [each.averager.step for each in self._post_local]
        self._scaler.step(self._optimizer)
        self._scaler.update()
        for each, before in zip(self._post_local, steps_before, strict=True):
            if each.averager.step == before:
                each.averager.average_parameters(each.param_groups)

    def step(self, batch: Batch, mean_loss: Callable[[Any], Tensor | tuple[Tensor, Tensor | float]]) -> Tensor:
        """Take one optimizer step. The ranks' results average to the batch's mean loss.

        `mean_loss` maps a micro-batch to its mean over samples. For a mean over tokens or class weights, it gives the
        pair (summed loss, count).
        """
        parameters = [p for group in self._optimizer.param_groups for p in group["params"] if p.requires_grad]
        policy = self._policy
        comm = batch._comm
        losses = []
        counts = []
        estimated_count = batch.size * self._count_per_sample / comm.size
        self._optimizer.zero_grad()
        scale = self._scaler.scale(torch.ones((), device=self._device)) if policy else 1.0
        for piece, weight, last in self._passes(batch):
            watching: AbstractContextManager[list[Tensor]] = (
                policy._watching(parameters, self._sharded) if policy else nullcontext([])
            )
            with nullcontext() if last else self._without_sync(), watching as squares:
                with self._autocast():
                    loss = mean_loss(piece)
                if isinstance(loss, Tensor):
                    loss = loss if weight == 1 else loss * weight
                else:
                    counts.append(float(loss[1]) * bool(weight))
                    loss = loss[0] * (bool(weight) / estimated_count)
                    weight = counts[-1] / estimated_count
                self._scaler.scale(loss).backward()
            if policy and weight and squares:
                policy._pieces.append(torch.stack(squares).sum() / (scale**2 * weight * comm.size))
            losses.append(loss.detach())
        self._scaler.unscale_(self._optimizer)
        factor = 1.0
        if counts and (count := float(comm.total(torch.tensor(sum(counts), dtype=torch.float64)))):
            factor = estimated_count * comm.size / count
            self._count_per_sample = 2.0 ** round(math.log2(count / batch.size))
            torch._foreach_mul_([p.grad for p in parameters if p.grad is not None], factor)
        if policy:
            policy._record(parameters, batch.size, factor)
        if self._max_norm is not None:
            nn.utils.clip_grad_norm_(parameters, self._max_norm)
        self._step_optimizer()
        total = losses[0] if len(losses) == 1 else torch.stack(losses).sum(0)
        return total if factor == 1 else total * factor

    def state_dict(self) -> dict[str, Any]:
        """Return the state of float16's loss scaling."""
        return {"version": _VERSION, "scaler": self._scaler.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the loss scaling, if that run had any."""
        version("Accumulator state", state_dict, _VERSION)
        if state_dict["scaler"]:
            self._scaler.load_state_dict(state_dict["scaler"])
