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

    def _gradient_and_means(self) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's gradient, and the means, weighted by curvature, that part the intercept from the features."""
        problem = self.problem
        if not problem.fit_intercept:
            return *problem.gradient(), torch.zeros_like(problem.shift)
        features, sums = problem.pulled_back(torch.cat([problem.slopes, problem.curvatures.mean(1, keepdim=True)], 1))
        return features[:-1], sums[:-1], features[-1] / (sums[-1] + 1e-300)

    def _diagonal(self) -> Tensor:
        """The Hessian's, if all samples had the mean curvature, so that no vector need be sent for it."""
        problem, total = self.problem, self.problem.total_curvature + 1e-300
        diagonal = problem.scatter * (total / problem.total_cost) + problem.terms.fields[L2]
        diagonal = 0.05 * diagonal + 0.95 * diagonal.median()  # part-way scaling, as Hsia, Chiang and Lin (2018) advise
        return torch.cat([diagonal, diagonal.new_tensor([total])])

    def round(self) -> None:
        problem, l2, diagonal = self.problem, self.problem.terms.fields[L2], self._diagonal()
        gradient, intercept_gradient, mean = self._gradient_and_means()
        hessian = problem.loss.hessian(problem.scores, problem.curvatures)

        def joined(features: Tensor, sums: Tensor, coefficients: Tensor) -> Tensor:
            return torch.cat([features - sums[:, None] * mean + l2 * coefficients, sums[:, None]], 1)

        def product(vector: Tensor) -> Tensor:
            forces = hessian(problem.scores_of(vector[:, :-1], vector[:, -1] - vector[:, :-1] @ mean))
            return joined(*problem.pulled_back(forces), vector[:, :-1])

        iteration = Iteration(-joined(gradient, intercept_gradient, problem.coefficients), lambda r: r / diagonal)
        step = torch.zeros_like(iteration.turn())
        goal = self.forcing() * iteration.size
        for _ in range(_MOST_PRODUCTS):
            if iteration.size <= goal or not (length := iteration.advance(product(iteration.direction))):
                break
            step += length * iteration.direction
            iteration.turn()
        self.search(problem.coefficients + step[:, :-1], problem.intercept + step[:, -1] - step[:, :-1] @ mean)
