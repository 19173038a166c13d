"""The recurrence of preconditioned conjugate gradients, for a vector or for each column of a matrix.

With residual r, preconditioner M and the matrix A:

    p ← M·r + (r·M·r / the last r·M·r)·p,    length = r·p / p·A·p,    r ← r − length·A·p

The caller holds A and the answer.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._types import State


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0.0)


class Recurrence:
    def __init__(self, residual: Tensor, precondition: Callable[[Tensor], Tensor], comm: Communicator) -> None:
        self._comm = comm
        self.precondition = precondition
        self.residual = residual
        self.direction = torch.zeros_like(residual)
        self.size = residual.new_zeros(residual.shape[1:])  # r·M·r, at the last turn

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right if left.ndim == 1 else (left * right).sum(0)

    def turn(self) -> Tensor:
        """The next direction."""
        preconditioned = self.precondition(self.residual)
        size = self._dot(self.residual, preconditioned)
        direction = torch.addcmul(preconditioned, self.direction, _ratio(size, self.size))
        self.direction, self.residual, self.size = self._comm.agree(direction, self.residual, size)
        return self.direction

    def advance(self, product: Tensor) -> Tensor:
        """How far to go along the direction, given the matrix times it. The residual follows."""
        (length,) = self._comm.agree(
            _ratio(self._dot(self.residual, self.direction), self._dot(self.direction, product))
        )
        self.residual = torch.addcmul(self.residual, product, length, value=-1)
        return length

    def state(self) -> State:
        return {"direction": self.direction.to("cpu", copy=True), "size": self.size.tolist()}

    def load(self, state: State) -> None:
        self.direction = state["direction"].to(self.residual)
        self.size = self.residual.new_tensor(state["size"])
