"""What L-BFGS knows of the inverse Hessian: a preconditioner, and the last few steps."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from .preconditioners import Preconditioner

_LONG = 2**16  # parameters from which steps are remembered in float32, since reading them is then what takes the time


class Memory:
    """L-BFGS's two loops as matrix products (Byrd, Nocedal and Schnabel, 1994), which never wait for a GPU.

    Where features have owners, each holds its own part of every vector, and only dot products are summed (Chen, Wang
    and Zhou, 2014).
    """

    def __init__(self, size: int, like: Tensor, precondition: Preconditioner, space: FeatureSpace) -> None:
        dtype = torch.float32 if like.numel() > _LONG or space.is_split else torch.float64
        self._steps, self._changes = (like.new_empty(size, like.numel(), dtype=dtype) for _ in range(2))
        # The inverse of the triangle of step i · change j, for i no newer than j. It is stored by slot, and transposed.
        self._inverse = like.new_zeros(size, size, dtype=dtype)
        self._precondition = precondition
        self._space = space
        self._scale = like.new_ones(())
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, len(self._steps))

    def clear(self) -> None:
        self._added = 0
        self._scale = torch.ones_like(self._scale)
        self._inverse.zero_()

    def _dots(self, rows: Tensor, vector: Tensor) -> Tensor:
        """Return rows·vector over the owned features, in float64. The vector is scaled so that float32 holds it."""
        length = vector.norm().clamp_(min=1e-300)
        return (rows @ (vector / length).to(rows.dtype)).double() * length

    def add(self, step: Tensor, change: Tensor, free: Tensor | None) -> None:
        """Remember a `step` and the gradient's `change` over it. A pair with no curvature is stored as zeros."""
        seen = change if free is None else change * free
        older = len(self)
        own = step @ change, seen @ self._precondition(seen, free), self._dots(self._steps[:older], change)
        curvature, modelled, older_products = self._space.sum(*own)
        scale = (curvature / modelled).nan_to_num_(0.0, 0.0)
        self._scale = torch.where(scale > 0, scale, self._scale)
        factor = curvature.rsqrt().nan_to_num_(0.0, 0.0)  # so that float32 holds them in any units
        slot = self._added % len(self._steps)
        self._added += 1
        torch.mul(step, factor, out=self._steps[slot])
        torch.mul(change, factor, out=self._changes[slot])
        inverse = self._inverse[: len(self), : len(self)]
        products = F.pad(older_products * factor, (0, len(self) - older)).to(inverse.dtype)
        inverse[:, slot] = 0.0  # the oldest pair leaves
        products[slot] = 0.0
        inverse[slot] = (products @ inverse).neg_()
        inverse[slot, slot] = 1.0

    def solve(self, gradient: Tensor, free: Tensor | None) -> Tensor:
        """Multiply `gradient` by the inverse Hessian on the coordinates where `free` is 1."""
        count = len(self)
        if not count:
            return self._precondition(gradient, free)
        steps = self._steps[:count]
        changes = self._changes[:count]
        inverse = self._inverse[:count, :count]
        products, square = self._space.sum(self._dots(steps, gradient), gradient @ gradient)
        length = square.sqrt().clamp_(min=1e-300)
        first = (products / length).to(steps.dtype) @ inverse
        gradient = (gradient / length).sub_(first @ changes)
        result = self._precondition(gradient if free is None else gradient.mul_(free), free).mul_(self._scale)
        (products,) = self._space.sum(changes @ result.to(steps.dtype))
        result += (inverse @ (first - products)) @ steps
        return result.mul_(length if free is None else free * length)
