"""Newton's method for an L2 penalty, by conjugate gradients on products with the Hessian, over all outputs at once."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._math.terms import L2
from ..._problems.forms.composite import Composite
from .._on_loss import CompositeRun
from .recurrence import Iteration

_MOST_PRODUCTS = 500
_LONG_MESSAGE = 8192  # words, from which their number matters beside the latency
_MOST_CONDITION = 1e6


class ProductsRun(CompositeRun):
    name = "Newton with conjugate gradients"

    def __init__(self, problem: Composite, seed: int) -> None:
        super().__init__(problem, seed)
        problem.curvature_sum = 0.0  # it rides with each certificate

    def _message_dtype(self, trace: float) -> torch.dtype:
        """Rounding a product errs in the step by about ε·√condition, and trace over penalty bounds the condition.

        So float32 often serves, at half the bytes. Gradients and certificates stay in float64.
        """
        problem = self.problem
        is_long = problem.comm.size > 1 and problem.coefficients.numel() >= _LONG_MESSAGE
        return torch.float32 if is_long and trace <= _MOST_CONDITION * problem.terms.fields[L2].min() else torch.float64

    def round(self) -> None:
        problem, loss, known = self.problem, self.problem.loss, self.problem.evaluation()
        total = (problem.curvature_sum or 0.0) / loss.outputs + 1e-300
        l2 = F.pad(problem.terms.fields[L2].expand(problem.coefficients.numel()).view(-1, loss.outputs), (0, 0, 0, 1))
        # The Hessian's diagonal if all samples had the mean curvature, so that no vector need be sent for it.
        curved = problem.scatter * (total / problem.constant.weight)
        diagonal = curved + l2[:-1, 0]
        diagonal = 0.05 * diagonal + 0.95 * diagonal.median()  # part-way scaling, as Hsia, Chiang and Lin (2018) advise
        diagonal = F.pad(diagonal.masked_fill_(diagonal <= 0, 1.0), (0, 1), value=total)[:, None]
        dtype = self._message_dtype(*problem.comm.agree_on(float(curved.sum())))
        hessian, matrix, mean = loss.hessian(known.scores), problem.data.local, problem.model.mean

        def product(vector: Tensor) -> Tensor:
            forces = hessian(problem.model.scores(vector)[:, :, None])[:, :, 0]
            features, sums = matrix.correlate(forces), forces.sum(0, keepdim=True) * problem.fit_intercept
            share = torch.cat([features if mean is None else features - mean[:, None] * sums, sums])
            return problem.comm.total(share.to(dtype)) + l2 * vector

        iteration = Iteration(-known.gradient - l2 * problem.parameters, lambda r: r / diagonal, problem.comm)
        step = torch.zeros_like(iteration.turn())
        goal = self.forcing() * iteration.size
        for _ in range(_MOST_PRODUCTS):
            if iteration.size <= goal or not (length := iteration.advance(product(iteration.direction))):
                break
            step += length * iteration.direction
            iteration.turn()
        if not step.any():  # no curvature along the gradient, as beyond every kink
            step = iteration.direction
        problem.tighten(self.search(problem.parameters + step), self.goal)
