"""Newton's method for an L2 penalty, by conjugate gradients on products with the Hessian, over all outputs at once.

Features are centred as they are used. A vector has a row for each output, with the intercept last.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._objectives.terms import L2
from .._linear.iteration import Iteration
from .rounds import NewtonRun

_MOST_PRODUCTS = 500
_LONG_MESSAGE = 8192  # words, from which their number matters beside the latency
_MOST_CONDITION = 1e6


class ProductsRun(NewtonRun):
    name = "Newton with conjugate gradients"

    def _gradient_and_means(self) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's gradient, and the means, weighted by curvature, that part the intercept from the features."""
        problem = self.problem
        if not problem.fit_intercept:
            return *problem.gradient(), torch.zeros_like(problem.shift)
        forces = torch.cat([problem.slopes, problem.curvatures.mean(1, keepdim=True)], 1)
        features, sums = problem.summed(*problem.adjoint(forces))
        return features[:-1], sums[:-1], features[-1] / (sums[-1] + 1e-300)

    def _diagonal(self) -> Tensor:
        """The Hessian's, if all samples had the mean curvature, so that no vector need be sent for it."""
        problem, total = self.problem, self.problem.total_curvature + 1e-300
        diagonal = problem.scatter * (total / problem.total_cost) + problem.terms.fields[L2]
        diagonal = 0.05 * diagonal + 0.95 * diagonal.median()  # part-way scaling, as Hsia, Chiang and Lin (2018) advise
        return torch.cat([diagonal, diagonal.new_tensor([total])])

    def _message_dtype(self) -> torch.dtype:
        """Rounding a product errs in the step by about ε·√condition, and trace over penalty bounds the condition.

        So float32 often serves, at half the bytes. Gradients and certificates stay in float64.
        """
        problem = self.problem
        trace = float(problem.scatter.sum()) * problem.total_curvature / problem.total_cost
        is_long = problem.comm.size > 1 and problem.coefficients.numel() >= _LONG_MESSAGE
        return torch.float32 if is_long and trace <= _MOST_CONDITION * problem.terms.fields[L2] else torch.float64

    def round(self) -> None:
        problem, diagonal, dtype = self.problem, self._diagonal(), self._message_dtype()
        gradient, intercept_gradient, mean = self._gradient_and_means()
        hessian = problem.loss.hessian(problem.scores, problem.curvatures)

        def centred(features: Tensor, sums: Tensor) -> Tensor:
            return torch.cat([features - sums[:, None] * mean, sums[:, None]], 1)

        def penalised(coefficients: Tensor) -> Tensor:
            return F.pad(problem.terms.fields[L2] * coefficients, (0, 1))

        def product(vector: Tensor) -> Tensor:
            forces = hessian(problem.scores_of(vector[:, :-1], vector[:, -1] - vector[:, :-1] @ mean))
            (total,) = problem.summed(centred(*problem.adjoint(forces)).to(dtype))
            return total + penalised(vector[:, :-1])

        residual = -centred(gradient, intercept_gradient) - penalised(problem.coefficients)
        iteration = Iteration(residual, lambda r: r / diagonal)
        step = torch.zeros_like(iteration.turn())
        goal = self.forcing() * iteration.size
        for _ in range(_MOST_PRODUCTS):
            if iteration.size <= goal or not (length := iteration.advance(product(iteration.direction))):
                break
            step += length * iteration.direction
            iteration.turn()
        self.search(problem.coefficients + step[:, :-1], problem.intercept + step[:, -1] - step[:, :-1] @ mean)
