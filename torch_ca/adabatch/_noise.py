"""Grow the batch when the gradient's noise scale (McCandlish et al., 2018) has outgrown it.

A batch of B samples comes as m pieces: micro-batches, on all ranks. With G the true gradient and S the summed
variance of one sample's, the pieces' squared norms, weighted by size, average |G|² + m·S/B, and the whole batch's
averages |G|² + S/B. The two give S and |G|², and the noise scale S/|G|²: the batch at which noise equals signal.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._checks import number
from .._comm import Communicator


def _square(gradient: Tensor) -> Tensor:
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return torch.linalg.vector_norm(values.detach(), dtype=torch.promote_types(values.dtype, torch.float32)).square()


class NoisePolicy:
    """Give one to both `Accumulator` and `AdaBatch`. It needs at least two micro-batches or ranks in a step.

    After an epoch the batch grows once if the grown batch is at most `threshold` times the measured `noise_scale`.
    Measuring takes no extra backward pass, and one small all-reduce an epoch.
    """

    def __init__(self, threshold: float = 1.0, *, group: Any = None) -> None:
        self.threshold = number("threshold", threshold, positive=True)
        self.noise_scale = math.nan
        self._comm = Communicator.of(group)
        self._pieces: list[Tensor] = []
        self._steps: list[Tensor] = []

    @contextmanager
    def _watching(self, parameters: Sequence[Tensor], weight: float, loss_scale: Tensor | float) -> Iterator[None]:
        """Record one backward pass's own gradient, before it is added to others or averaged over ranks."""
        squares: list[Tensor] = []
        hooks = [p.register_hook(lambda gradient: squares.append(_square(gradient))) for p in parameters]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()
        if weight and squares:
            self._pieces.append(torch.stack(squares).sum() / (loss_scale**2 * weight * self._comm.size))

    def _record(self, parameters: Sequence[Tensor], size: int) -> None:
        """Close a step. The row is this rank's part of: pieces' norms, pieces, the batch's norm, its size."""
        batch = torch.stack([_square(p.grad) for p in parameters if p.grad is not None]).sum().double()
        pieces = torch.stack(self._pieces).sum().double() if self._pieces else torch.zeros_like(batch)
        counts = batch.new_tensor([len(self._pieces), size / self._comm.size])
        self._steps.append(torch.stack([pieces, counts[0], batch / self._comm.size, counts[1]]))
        self._pieces = []

    def _allows(self, batch_size: int) -> bool:
        """Close the epoch, and say whether its noise justifies `batch_size`."""
        if not self._steps:
            raise ValueError("NoisePolicy saw no step this epoch. Pass it to the Accumulator as policy= too.")
        table = self._comm.total(torch.stack(self._steps))
        self._steps = []
        if not (table[:, 1] > 1).any():
            raise ValueError("NoisePolicy needs two pieces in a step. Set micro_batch to half the batch or less.")
        pieces, count, batch, size = table[(table[:, 1] > 1) & table.isfinite().all(1)].T
        variance = size * (pieces - batch) / (count - 1)
        signal = float((batch - variance / size).sum())
        # A signal lost in the noise means a scale beyond what this batch can measure.
        self.noise_scale = float(variance.sum()) / signal if signal > 0 else math.inf if len(size) else math.nan
        return batch_size <= self.threshold * self.noise_scale
