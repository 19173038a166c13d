"""What the quasi-Newton method knows of the inverse Hessian: a preconditioner, and the last few steps."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from ..._objectives.terms import L2
from ..._problems.composite import Composite
from ..._problems.hessian import gram, sample_rows
from .._block_solver import factorise, substitute

Preconditioner = Callable[[Tensor], Tensor]  # on flattened parameters

_LONG = 2**16  # parameters from which steps are remembered in float32, since reading them is then what takes the time
_ROWS_EACH = 6  # sampled rows for each feature of a Gram preconditioner


def gram_preconditioner(problem: Composite, scores: Tensor, random: np.random.Generator) -> Preconditioner:
    """The Hessian of a sample of rows, with every output given the mean curvature."""
    model, size = problem.model, len(problem.parameters)
    weights = model.mean_curvature(scores)
    rows, factors = sample_rows(model, weights * problem.leverage, _ROWS_EACH * size + 1000, random)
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
    """L-BFGS, with its two loops as matrix products (Byrd, Nocedal and Schnabel, 1994)."""

    def __init__(self, size: int, like: Tensor, precondition: Preconditioner) -> None:
        dtype = torch.float32 if like.numel() > _LONG else torch.float64
        self._steps, self._changes = (like.new_empty(size, like.numel(), dtype=dtype) for _ in range(2))
        self._products = np.zeros((size, size))  # step i · change j
        self._order: list[int] = []  # the slots in use, oldest first
        self._precondition, self._scale = precondition, 1.0

    def __len__(self) -> int:
        return len(self._order)

    def clear(self) -> None:
        self._order, self._scale = [], 1.0

    def add(self, step: Tensor, change: Tensor, free: Tensor | None) -> None:
        """`change` is that of the gradient over `step`."""
        seen = change if free is None else change * free
        curvature, size = float(step @ change), float(seen @ self._precondition(seen))
        if not (1e-300 < curvature < np.inf and size > 0):
            return
        slot = len(self._order) if len(self._order) < len(self._steps) else self._order.pop(0)
        self._order.append(slot)
        torch.mul(step, curvature**-0.5, out=self._steps[slot])  # scaled, so that float32 holds them in any units
        torch.mul(change, curvature**-0.5, out=self._changes[slot])
        self._products[: len(self), slot] = (self._steps[: len(self)] @ self._changes[slot]).cpu().numpy()
        self._products[slot, slot], self._scale = 1.0, curvature / size

    def solve(self, gradient: Tensor, free: Tensor | None) -> Tensor:
        """The inverse Hessian of the `free` coordinates (1, and 0 for the others) times `gradient`."""
        if not self._order:
            return self._precondition(gradient)
        steps, changes, order = self._steps[: len(self)], self._changes[: len(self)], self._order
        triangle, first, second = self._products[order][:, order], np.empty(len(order)), np.empty(len(order))
        length = float(gradient.norm()) or 1.0

        def dots(lines: Tensor, vector: Tensor) -> np.ndarray:
            return (lines @ vector.to(lines.dtype)).cpu().numpy()[order]

        def combined(lines: Tensor, factors: np.ndarray) -> Tensor:
            return torch.from_numpy(factors).to(lines) @ lines

        gradient = gradient / length
        first[order] = solve_triangular(triangle, dots(steps, gradient), check_finite=False)
        gradient -= combined(changes, first)
        result = self._precondition(gradient if free is None else gradient.mul_(free)).mul_(self._scale)
        second[order] = solve_triangular(triangle, first[order] - dots(changes, result), trans="T", check_finite=False)
        result += combined(steps, second)
        return result.mul_(length if free is None else free * length)
