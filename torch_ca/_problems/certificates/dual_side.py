"""The loss's side of a dual certificate. An intercept demands Σ a = 0, which the iterates meet only in the limit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._compute import numbers
from ..._math.terms import Terms
from ..._memory import zeros
from .whitening import EPSILON

# How far the weights drift from Σ a·x in a thousand updates of each, relative to the terms of that sum.
DRIFT = 30 * EPSILON
_ENTROPY_STRIDE = 8  # no logistic dual is at a bound, so a few take up the change, for a fraction of a pass


class Balance:
    """Makes Σ a = 0 by shrinking the duals of the heavier sign: only those off their bounds, if that is enough."""

    def __init__(self, terms: Terms, duals: Tensor) -> None:
        self._duals = duals
        self._inner = zeros(len(duals), device=duals.device)
        if terms.entropy:
            self._inner[::_ENTROPY_STRIDE] = duals[::_ENTROPY_STRIDE]
        else:
            for piece in terms.pieces(len(duals)):
                torch.mul(duals[piece], terms[piece].interior(duals[piece]), out=self._inner[piece])
        # For the ranks to add up: the sum and the size of all duals, and of those that are free to move.
        self.sums = numbers(duals.sum(), duals.norm(1), self._inner.sum(), self._inner.norm(1))

    def change(self, sums: Sequence[float]) -> Tensor | None:
        """Return the change that balances the duals, or None. Call it once, with `self.sums` added over the ranks."""
        excess, size, inner_sum, inner_size = sums
        if not excess:
            return None
        heavy = (inner_sum + math.copysign(inner_size, excess)) / 2
        if abs(heavy) < 2 * abs(excess):
            heavy = (excess + math.copysign(size, excess)) / 2
            self._inner.copy_(self._duals)
        heavier_sign = self._inner.clamp_(min=0) if excess > 0 else self._inner.clamp_(max=0)
        return heavier_sign.mul_(-excess / heavy)
