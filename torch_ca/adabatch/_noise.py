"""Grow the batch when the gradient's noise scale (McCandlish et al., 2018) has outgrown it.

A batch of B samples comes as m pieces: micro-batches, on all ranks. With G the true gradient and S the summed
variance of one sample's, the pieces' squared norms, weighted by size, average |G|² + m·S/B, and the whole batch's
averages |G|² + S/B. The two give S and |G|², and the noise scale S/|G|²: the batch at which noise equals signal.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._checks import number, version
from .._comm import Communicator, ProcessGroup

_VERSION = 1


def _square(gradient: Tensor) -> Tensor:
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    norm = torch.linalg.vector_norm(values.detach(), dtype=torch.promote_types(values.dtype, torch.float32))
    return (norm.full_tensor() if hasattr(norm, "full_tensor") else norm).square()


class NoisePolicy:
    """Grows the batch when the gradient's noise scale allows it.

    Give the same policy to the `Accumulator` and to the scheduler. It needs at least two micro-batches or ranks in a
    step. Measuring takes no extra backward pass, and one small all-reduce an epoch.

    Args:
        threshold: After an epoch the batch grows once, if the grown batch is at most this times `noise_scale`.
        group: The ranks that share each batch. By default the world.

    Attributes:
        noise_scale: The noise scale over the last epoch, in samples.

    Example:
        >>> policy, model = NoisePolicy(), torch.nn.Linear(1, 1)
        >>> optimizer = torch.optim.SGD(model.parameters(), 0.1)
        >>> scheduler = torch_ca.AdaBatch(optimizer, 32, policy=policy)
        >>> accumulator = torch_ca.adabatch.Accumulator(model, optimizer, policy=policy)
    """

    def __init__(self, threshold: float = 1.0, *, group: ProcessGroup | None = None) -> None:
        self.threshold = number("threshold", threshold, positive=True)
        self.noise_scale = math.nan
        self._group = group
        self._pieces: list[Tensor] = []  # each piece's squared norm, over its fraction of the batch
        self._steps: list[Tensor] = []

    @property
    def _comm(self) -> Communicator:
        return Communicator.of(self._group)

    @contextmanager
    def _watching(self, parameters: Sequence[Tensor], sharded: Sequence[nn.Module]) -> Iterator[list[Tensor]]:
        """Collect the squares of one pass's own gradients, before they are added to others or averaged over ranks."""
        squares: list[Tensor] = []
        hooks: dict[object, RemovableHandle] = {}

        def watch(tensors: Iterable[Tensor]) -> None:
            for p in tensors:
                if p.requires_grad and p not in hooks and not hasattr(p, "full_tensor"):
                    hooks[p] = p.register_hook(lambda gradient: squares.append(_square(gradient)))

        watch(parameters)
        for module in sharded:  # FSDP puts the whole parameters in place only as the forward pass reaches them
            hooks[module] = module.register_forward_pre_hook(lambda own, _: watch(own.parameters()))
        try:
            yield squares
        finally:
            for hook in hooks.values():
                hook.remove()

    def _record(self, parameters: Sequence[Tensor], size: int, factor: float) -> None:
        """Close a step, whose gradients were multiplied by `factor` after the passes.

        Its row holds this rank's part of four sums: the pieces' squared norms, their count, the batch's squared norm,
        and the batch's size.
        """
        batch = torch.stack([_square(p.grad) for p in parameters if p.grad is not None]).sum().double()
        pieces = factor * torch.stack(self._pieces).sum().double() if self._pieces else torch.zeros_like(batch)
        counts = batch.new_tensor([len(self._pieces), size / self._comm.size])
        self._steps.append(torch.stack([pieces, counts[0], batch / self._comm.size, counts[1]]))
        self._pieces = []

    def _allows(self, batch_size: int) -> bool:
        """Close the epoch, and say whether its noise justifies `batch_size`."""
        if not self._steps:
            raise ValueError("NoisePolicy saw no step this epoch. Pass it to the Accumulator as policy= too.")
        device = self._steps[-1].device  # restored rows are on the CPU
        table = self._comm.total(torch.stack([step.to(device) for step in self._steps]))
        self._steps = []
        if (table[:, 1] <= 1).all():
            raise ValueError("NoisePolicy needs two pieces in a step. Set micro_batch to half the batch or less.")
        pieces, count, batch, size = table[(table[:, 1] > 1) & table.isfinite().all(1)].T
        variance = size * (pieces - batch) / (count - 1)
        signal = float((batch - variance / size).sum())
        # A signal lost in the noise means a scale beyond what this batch can measure.
        if signal > 0:
            self.noise_scale = float(variance.sum()) / signal
        else:
            self.noise_scale = math.inf if len(size) else math.nan
        return batch_size <= self.threshold * self.noise_scale

    def state_dict(self) -> dict[str, Any]:
        """Return this rank's measurements of the epoch so far. Only a run that resumes in mid-epoch needs them."""
        steps = [step.tolist() for step in self._steps]
        return {"version": _VERSION, "noise_scale": self.noise_scale, "ranks": self._comm.size, "steps": steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the measurements. On another number of ranks, only the rest of the epoch is measured."""
        version("NoisePolicy state", state_dict, _VERSION)
        self.noise_scale = state_dict["noise_scale"]
        self._steps = list(torch.tensor(state_dict["steps"], dtype=torch.float64))
        if state_dict["ranks"] != self._comm.size:
            self._steps = [torch.full_like(step, math.nan) for step in self._steps]  # which `_allows` leaves out
