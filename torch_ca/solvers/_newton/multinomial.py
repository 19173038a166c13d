"""Newton's method on all classes at once. Their Hessian is Xᵀ·(diag(p) − p·pᵀ)·X, summed over the samples."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor

from ..._compute import backend
from ..._objectives.terms import L2, LOWER, UPPER, Terms
from ..._problems.smooth import Smooth
from .._block_solver import minimise
from .._linear.iteration import Iteration
from .._run import budget_bytes
from .._working_set.rounds import WorkingSet, most_in_gram
from .._working_set.selection import priorities
from .rounds import NewtonRun

_SMALL = 400  # coefficients whose whole Hessian is cheaper than conjugate gradients


class MultinomialRun(NewtonRun):
    def __init__(self, problem: Smooth, seed: int, settings: WorkingSet) -> None:
        super().__init__(problem, seed, settings)
        self._most = most_in_gram(budget_bytes(settings.memory_budget, problem.data.nbytes))
        self._on_gram = problem.terms.sparse or problem.coefficients.numel() <= min(_SMALL, self._most)
        self.name = f"Newton with {'working set' if self._on_gram else 'conjugate gradients'}"

    def round(self) -> None:
        problem = self.problem
        gradient = problem.data.correlate(problem.slopes).T
        intercept_gradient = problem.summed(problem.slopes.sum(0))[0] * problem.fit_intercept
        propose = self._from_gram if self._on_gram else self._from_products
        coefficients, intercept = propose(gradient, intercept_gradient, problem.scores.softmax(1))
        change = problem.scores_of(coefficients - problem.coefficients, intercept - problem.intercept)
        self.search(coefficients, intercept, change)

    def _select(self, gradient: Tensor) -> Tensor:
        problem, values = self.problem, self.problem.coefficients.flatten()
        size = min(max(_SMALL, 2 * int(values.count_nonzero())), self._most, len(values))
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

    def _from_gram(self, gradient: Tensor, intercept_gradient: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        problem, gradient = self.problem, gradient.flatten()
        block, coefficients = self._select(gradient), problem.coefficients.clone()
        unpenalised = Terms.of(block.device).table.expand(len(intercept_gradient), -1)
        table = torch.cat([problem.terms.table.expand(len(block), -1), unpenalised])
        table[-1, [LOWER, UPPER]] = 0  # the loss ignores a shift of all intercepts, so the last one stays
        values = torch.cat([coefficients.flatten()[block], torch.zeros_like(problem.intercept)])
        slopes = torch.cat([gradient[block], intercept_gradient])
        hessian = self._hessian(block, chances)
        minimise(hessian, Terms(table), values, slopes, 0.0 if self.eager else 1e-5, self.random())
        (values,) = problem.comm.leading(values)
        coefficients.view(-1)[block] = values[: len(block)]
        return coefficients, problem.intercept + values[len(block) :]

    def _from_products(self, gradient: Tensor, intercept_gradient: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        """Conjugate gradients on centred features. A vector has a row for each class, with the intercept last."""
        problem, mean, l2 = self.problem, self.problem.mean, self.problem.terms.fields[L2]
        data, weighted = problem.data, chances * problem.loss.costs[:, None]

        def joined(features: Tensor, sums: Tensor, coefficients: Tensor) -> Tensor:
            return torch.cat([features - sums[:, None] * mean + l2 * coefficients, sums[:, None]], 1)

        def product(vector: Tensor) -> Tensor:
            scores = problem.scores_of(vector[:, :-1], vector[:, -1] - vector[:, :-1] @ mean)
            forces = weighted * (scores - (chances * scores).sum(1, keepdim=True))
            features, sums = problem.summed(data.local.correlate(forces), forces.sum(0) * problem.fit_intercept)
            return joined(features.T, sums, vector[:, :-1])

        spread = problem.curvatures.mean(1)
        (sums, squares), total = problem.summed(data.local.moments(spread), spread.sum())
        diagonal = torch.cat([(squares - 2 * mean * sums + mean**2 * total).clamp(min=0) + l2, total[None] + 1e-300])
        diagonal = 0.05 * diagonal + 0.95 * diagonal.median()  # part-way scaling, as Hsia, Chiang and Lin (2018) advise
        iteration = Iteration(-joined(gradient, intercept_gradient, problem.coefficients), lambda r: r / diagonal)
        step = torch.zeros_like(iteration.turn())
        goal = self.forcing() * iteration.size
        for _ in range(500):
            if iteration.size <= goal or not (length := iteration.advance(product(iteration.direction))):
                break
            step += length * iteration.direction
            iteration.turn()
        return problem.coefficients + step[:, :-1], problem.intercept + step[:, -1] - step[:, :-1] @ mean
