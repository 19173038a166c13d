"""The recurrence of preconditioned conjugate gradients. The caller holds the matrix and the answer."""

from collections.abc import Callable

import torch
from torch import Tensor


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.flatten() @ right.flatten())


class Iteration:
    def __init__(self, residual: Tensor, precondition: Callable[[Tensor], Tensor]) -> None:
        self.residual, self._precondition = residual, precondition
        self.direction = torch.zeros_like(residual)
        self.size = 0.0  # residual · preconditioned residual, at the last turn

    def turn(self) -> Tensor:
        """The next direction."""
        preconditioned = self._precondition(self.residual)
        previous, self.size = self.size, _dot(self.residual, preconditioned)
        self.direction = preconditioned + (self.size / previous if previous else 0.0) * self.direction
        return self.direction

    def advance(self, product: Tensor) -> float:
        """How far to go along the direction, given the matrix times it. The residual follows."""
        curvature = _dot(self.direction, product)
        if not curvature > 0:
            return 0.0
        length = _dot(self.residual, self.direction) / curvature
        self.residual = self.residual - length * product
        return length
