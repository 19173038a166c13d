"""The recurrence of preconditioned conjugate gradients, for a vector or for each column of a matrix.

With residual r, preconditioner M and the matrix A:

    p ← M·r + (r·M·r / the last r·M·r)·p,    length = r·p / p·A·p,    r ← r − length·A·p

The caller holds A and the answer. Ranks that may round differently, as GPUs do, take over rank 0's p and r in the
all-reduce of A·p. So they never differ by more than one iteration's rounding, and need no other collective.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._types import State

Product = TypeVar("Product")


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0.0)


class Recurrence:
    def __init__(self, residual: Tensor, precondition: Callable[[Tensor], Tensor], space: FeatureSpace) -> None:
        """Start from `residual`. All vectors cover the features that this rank owns in `space`."""
        self._space = space
        self.precondition = precondition
        self.residual = residual
        self.direction = torch.zeros_like(residual)
        self.size = residual.new_zeros(residual.shape[1:])  # r·M·r, at the last turn
        self._own_verdict = False  # it travels in the next product's all-reduce
        self._agreed_verdict = False

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right if left.ndim == 1 else (left * right).sum(0)

    def turn(self) -> Tensor:
        """Return the next direction."""
        preconditioned = self.precondition(self.residual)
        (size,) = self._space.sum(self._dot(self.residual, preconditioned))
        self.direction = torch.addcmul(preconditioned, self.direction, _ratio(size, self.size))
        self.size = size
        return self.direction

    def multiply(self, times: Callable[[Tensor], Product]) -> Product:
        """Return `times(direction)`. Its all-reduce carries what the ranks must agree on."""
        with self._space.agreeing([self.direction, self.residual, self.size], [self._own_verdict]) as verdicts:
            product = times(self.direction)
        self._own_verdict = False
        self._agreed_verdict = bool(verdicts[0])
        return product

    def should_stop(self, verdict: bool) -> bool:
        """Return the same `verdict` on all ranks. If theirs may differ, it is rank 0's, and comes an iteration late."""
        if not self._space.copies_may_differ:
            return verdict
        self._own_verdict = verdict and not self._agreed_verdict
        return self._agreed_verdict

    def advance(self, product: Tensor) -> Tensor:
        """Return how far to go along the direction, given the matrix times it. The residual follows."""
        slope, curvature = self._space.sum(self._dot(self.residual, self.direction), self._dot(self.direction, product))
        length = _ratio(slope, curvature)
        self.residual = torch.addcmul(self.residual, product, length, value=-1)
        return length

    def state(self) -> State:
        return {"direction": self.direction.to("cpu", copy=True), "size": self.size.tolist()}

    def load(self, state: State) -> None:
        self.direction = state["direction"].to(self.residual)
        self.size = self.residual.new_tensor(state["size"])
