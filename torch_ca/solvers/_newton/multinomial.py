"""Newton's method on a block of all classes' coefficients. The Hessian is Xᵀ·(diag(p) − p·pᵀ)·X, over the samples."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor

from ..._compute import backend
from ..._objectives.terms import LOWER, UPPER, Terms
from ..._problems.smooth import Smooth
from .._block_solver import minimise
from .._working_set.selection import priorities
from .rounds import NewtonRun

SMALL = 400  # coefficients whose whole Hessian is cheaper than conjugate gradients


class MultinomialRun(NewtonRun):
    name = "Newton with working set"

    def __init__(self, problem: Smooth, seed: int, most: int) -> None:
        super().__init__(problem, seed)
        self._most = most  # coefficients in a block

    def _select(self, gradient: Tensor) -> Tensor:
        problem, values = self.problem, self.problem.coefficients.flatten()
        size = min(max(SMALL, 2 * int(values.count_nonzero())), self._most, len(values))
        return priorities(problem.terms, values, gradient, problem.objective, size).topk(size).indices.sort().values

    def _hessian(self, block: Tensor, chances: Tensor) -> Tensor:
        """Over the coefficients `block`, followed by the intercepts."""
        problem, matrix = self.problem, self.problem.data.local
        classes, width = problem.coefficients.shape
        slots = [(block // width == k).nonzero()[:, 0] for k in range(classes)]
        features = [block[slot] % width for slot in slots]
        half = chances.new_zeros(len(block) + classes, len(block) + classes)
        for k, other in combinations_with_replacement(range(classes), 2):
            weights = problem.loss.costs * chances[:, k] * (float(k == other) - chances[:, other])
            half[slots[k][:, None], slots[other]] = matrix.cross(features[k], features[other], weights)
            if problem.fit_intercept:
                half[slots[k], len(block) + other] = matrix.correlate(weights, features[k])
                half[slots[other], len(block) + k] = matrix.correlate(weights, features[other])
                half[len(block) + k, len(block) + other] = weights.sum()
        (triangle,) = problem.summed(backend(half).pack(half.T))
        return backend(half).unpack(triangle, len(half))

    def round(self) -> None:
        problem = self.problem
        gradient, intercept_gradient = problem.gradient()
        gradient = gradient.flatten()
        block, coefficients = self._select(gradient), problem.coefficients.clone()
        unpenalised = Terms.of(block.device).table.expand(len(intercept_gradient), -1)
        table = torch.cat([problem.terms.table.expand(len(block), -1), unpenalised])
        table[-1, [LOWER, UPPER]] = 0  # the loss ignores a shift of all intercepts, so the last one stays
        values = torch.cat([coefficients.flatten()[block], torch.zeros_like(problem.intercept)])
        slopes = torch.cat([gradient[block], intercept_gradient])
        hessian = self._hessian(block, problem.scores.softmax(1))
        minimise(hessian, Terms(table), values, slopes, 0.0 if self.full_precision else 1e-5, self.random())
        (values,) = problem.comm.broadcast(values)
        coefficients.view(-1)[block] = values[: len(block)]
        self.search(coefficients, problem.intercept + values[len(block) :])
