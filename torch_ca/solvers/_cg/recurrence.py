"""The recurrence of preconditioned conjugate gradients. The caller holds the matrix and the answer."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._comm import Communicator


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.flatten() @ right.flatten())


class Iteration:
    def __init__(self, residual: Tensor, precondition: Callable[[Tensor], Tensor], comm: Communicator) -> None:
        self._comm = comm
        self.residual, self._precondition = residual, precondition
        self.direction = torch.zeros_like(residual)
        self.size = 0.0  # residual · preconditioned residual, at the last turn

    def turn(self) -> Tensor:
        """The next direction."""
        preconditioned = self._precondition(self.residual)
        previous, self.size = self.size, _dot(self.residual, preconditioned)
        self.direction = preconditioned + (self.size / previous if previous else 0.0) * self.direction
        if not self._comm.uniform:
            self.direction, self.residual, size = self._comm.agree(
                self.direction, self.residual, self.direction.new_tensor(self.size)
            )
            self.size = float(size)
        return self.direction

    def advance(self, product: Tensor) -> float:
        """How far to go along the direction, given the matrix times it. The residual follows."""
        curvature = _dot(self.direction, product)
        (length,) = self._comm.agree_on(_dot(self.residual, self.direction) / curvature if curvature > 0 else 0.0)
        self.residual = self.residual - length * product
        return length
