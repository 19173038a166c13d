"""The recurrence of preconditioned conjugate gradients, for a vector or for each column of a matrix.

With residual r, preconditioner M and the matrix A:

    p ← M·r + (r·M·r / the last r·M·r)·p,    length = r·p / p·A·p,    r ← r − length·A·p

The caller holds A and the answer.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._types import State


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0.0)


class Recurrence:
    def __init__(self, residual: Tensor, precondition: Callable[[Tensor], Tensor], space: FeatureSpace) -> None:
        """The vectors cover the features that this rank owns in `space`."""
        self._space = space
        self.precondition = precondition
        self.residual = residual
        self.direction = torch.zeros_like(residual)
        self.size = residual.new_zeros(residual.shape[1:])  # r·M·r, at the last turn

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right if left.ndim == 1 else (left * right).sum(0)

    def _agreed(self, *parts: Tensor) -> Sequence[Tensor]:
        return parts if self._space.is_split else self._space.comm.agree(*parts)

    def turn(self) -> Tensor:
        """The next direction."""
        preconditioned = self.precondition(self.residual)
        (size,) = self._space.sum(self._dot(self.residual, preconditioned))
        direction = torch.addcmul(preconditioned, self.direction, _ratio(size, self.size))
        self.direction, self.residual, self.size = self._agreed(direction, self.residual, size)
        return self.direction

    def advance(self, product: Tensor) -> Tensor:
        """How far to go along the direction, given the matrix times it. The residual follows."""
        slope, curvature = self._space.sum(self._dot(self.residual, self.direction), self._dot(self.direction, product))
        (length,) = self._agreed(_ratio(slope, curvature))
        self.residual = torch.addcmul(self.residual, product, length, value=-1)
        return length

    def state(self) -> State:
        return {"direction": self.direction.to("cpu", copy=True), "size": self.size.tolist()}

    def load(self, state: State) -> None:
        self.direction = state["direction"].to(self.residual)
        self.size = self.residual.new_tensor(state["size"])
