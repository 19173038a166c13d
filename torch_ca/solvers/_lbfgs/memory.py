"""What the quasi-Newton method knows of the inverse Hessian: a preconditioner, and the last few steps."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import gram, sample_rows

Preconditioner = Callable[[Tensor], Tensor]  # on flattened parameters

_LONG = 2**16  # parameters from which steps are remembered in float32, since reading them is then what takes the time
_ROWS_EACH = 6  # sampled rows for each feature of a Gram preconditioner
_LEAST_ROWS = 1000


def preconditioner_rows(features: int) -> int:
    return _ROWS_EACH * features + _LEAST_ROWS


def gram_preconditioner(problem: Composite, scores: Tensor, random: np.random.Generator) -> Preconditioner:
    """The Hessian of a sample of rows, with every output given the mean curvature."""
    model, size = problem.model, len(problem.parameters)
    weights = model.mean_curvature(scores)
    rows, factors = sample_rows(model, weights * problem.leverage, preconditioner_rows(size), random)
    matrix = gram(model, rows, weights[rows] * factors, torch.float32)
    l2 = problem.terms.fields[L2].expand(problem.coefficients.numel())[:: problem.loss.outputs]
    typical = problem.constant.curvature * torch.cat([problem.scatter, l2.new_tensor([problem.constant.weight])])
    matrix.diagonal().add_(typical, alpha=1e-9)[:-1].add_(l2)
    factor = factorise(matrix, 1e-6)  # the damping covers the rounding of float32
    if problem.loss.outputs > 2:  # a product is several times as quick as two triangular solves
        inverse = torch.cholesky_inverse(factor)
        return lambda vector: (vector.view(size, -1).T @ inverse).T.reshape(-1)
    return lambda vector: substitute(factor, vector.view(size, -1)).reshape(-1)


class Memory:
    """L-BFGS, with its two loops as matrix products (Byrd, Nocedal and Schnabel, 1994). It never waits for a GPU."""

    def __init__(self, size: int, like: Tensor, precondition: Preconditioner) -> None:
        dtype = torch.float32 if like.numel() > _LONG else torch.float64
        self._steps, self._changes = (like.new_empty(size, like.numel(), dtype=dtype) for _ in range(2))
        # Of the triangle of step i · change j, for i no newer than j. It is stored by slot, and transposed.
        self._inverse = like.new_zeros(size, size, dtype=dtype)
        self._precondition, self._scale, self._added = precondition, like.new_ones(()), 0

    def __len__(self) -> int:
        return min(self._added, len(self._steps))

    def clear(self) -> None:
        self._added, self._scale = 0, torch.ones_like(self._scale)
        self._inverse.zero_()

    def add(self, step: Tensor, change: Tensor, free: Tensor | None) -> None:
        """`change` is that of the gradient over `step`. A pair with no curvature is stored as zeros."""
        seen, curvature = change if free is None else change * free, step @ change
        scale = (curvature / (seen @ self._precondition(seen))).nan_to_num_(0.0, 0.0)
        self._scale = torch.where(scale > 0, scale, self._scale)
        factor = curvature.rsqrt_().nan_to_num_(0.0, 0.0)  # so that float32 holds them in any units
        slot, self._added = self._added % len(self._steps), self._added + 1
        torch.mul(step, factor, out=self._steps[slot])
        torch.mul(change, factor, out=self._changes[slot])
        inverse, products = self._inverse[: len(self), : len(self)], self._steps[: len(self)] @ self._changes[slot]
        inverse[:, slot], products[slot] = 0.0, 0.0  # the oldest pair leaves
        inverse[slot] = (products @ inverse).neg_()
        inverse[slot, slot] = 1.0

    def solve(self, gradient: Tensor, free: Tensor | None) -> Tensor:
        """The inverse Hessian of the `free` coordinates (1, and 0 for the others) times `gradient`."""
        if not (count := len(self)):
            return self._precondition(gradient)
        steps, changes, inverse = self._steps[:count], self._changes[:count], self._inverse[:count, :count]
        length = gradient.norm().clamp_(min=1e-300)
        gradient = gradient / length
        first = (steps @ gradient.to(steps.dtype)) @ inverse
        gradient -= first @ changes
        result = self._precondition(gradient if free is None else gradient.mul_(free)).mul_(self._scale)
        result += (inverse @ torch.addmv(first, changes, result.to(steps.dtype), alpha=-1)) @ steps
        return result.mul_(length if free is None else free * length)
