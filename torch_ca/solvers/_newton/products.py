"""Newton's method for an L2 penalty, by conjugate gradients on products with the Hessian, over all outputs at once.

Features are centred as they are used. A vector has a row for each output, with the intercept last.
"""

import torch
from torch import Tensor

from ..._objectives.terms import L2
from .._linear.iteration import Iteration
from .rounds import NewtonRun

_MOST_PRODUCTS = 500


class ProductsRun(NewtonRun):
    name = "Newton with conjugate gradients"

    def _metric(self) -> tuple[Tensor, Tensor]:
        """The features' means, weighted by curvature, which part the intercept from the rest; and a diagonal.

        The diagonal is the Hessian's if all samples had the mean curvature, so that no vector need be sent for it.
        """
        problem, curvatures = self.problem, self.problem.curvatures.mean(1)
        sums = problem.data.local.correlate(curvatures) if problem.fit_intercept else curvatures.new_zeros(1)
        sums, total, cost = problem.summed(sums, curvatures.sum() + 1e-300, problem.loss.costs.sum())
        diagonal = problem.scatter * (total / cost) + problem.terms.fields[L2]
        diagonal = 0.05 * diagonal + 0.95 * diagonal.median()  # part-way scaling, as Hsia, Chiang and Lin (2018) advise
        return (sums / total).expand_as(diagonal), torch.cat([diagonal, total[None]])

    def round(self) -> None:
        problem, l2, (mean, diagonal) = self.problem, self.problem.terms.fields[L2], self._metric()
        hessian = problem.loss.hessian(problem.scores, problem.curvatures)

        def joined(features: Tensor, sums: Tensor, coefficients: Tensor) -> Tensor:
            return torch.cat([features - sums[:, None] * mean + l2 * coefficients, sums[:, None]], 1)

        def product(vector: Tensor) -> Tensor:
            forces = hessian(problem.scores_of(vector[:, :-1], vector[:, -1] - vector[:, :-1] @ mean))
            return joined(*problem.pulled_back(forces), vector[:, :-1])

        iteration = Iteration(-joined(*problem.gradient(), problem.coefficients), lambda r: r / diagonal)
        step = torch.zeros_like(iteration.turn())
        goal = self.forcing() * iteration.size
        for _ in range(_MOST_PRODUCTS):
            if iteration.size <= goal or not (length := iteration.advance(product(iteration.direction))):
                break
            step += length * iteration.direction
            iteration.turn()
        self.search(problem.coefficients + step[:, :-1], problem.intercept + step[:, -1] - step[:, :-1] @ mean)
