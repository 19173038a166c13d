"""Newton's method for an L2 penalty, by conjugate gradients on products with the Hessian, over all outputs at once."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._math.terms import L2
from ..._problems.forms.composite import Composite
from .._on_loss import LossRun
from .recurrence import Recurrence

_MOST_PRODUCTS = 500  # in a round
_LONG_MESSAGE = 8192  # words, from which their number matters beside the latency
_MOST_CONDITION = 1e6  # up to which a product may be rounded to float32
_SCALING = 0.05  # the diagonal's share of the preconditioner: part-way, as Hsia, Chiang and Lin (2018) advise


class NewtonCGRun(LossRun):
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

    def _diagonal(self, curved: Tensor, total: float, l2: Tensor) -> Tensor:
        diagonal = curved + l2[:-1, 0]
        diagonal = diagonal.median().lerp(diagonal, _SCALING)
        diagonal = F.pad(diagonal.masked_fill_(diagonal <= 0, 1.0), (0, 1), value=total)
        return diagonal.repeat_interleave(self.problem.loss.outputs)

    def round(self) -> None:
        problem = self.problem
        loss = self.problem.loss
        known = self.problem.evaluation()
        total = (problem.curvature_sum or 0.0) / loss.outputs + 1e-300
        l2 = F.pad(problem.terms.fields[L2].expand(problem.coefficients.numel()).view(-1, loss.outputs), (0, 0, 0, 1))
        # The Hessian's diagonal if all samples had the mean curvature, so that no vector need be sent for it.
        curved = problem.scatter * (total / problem.constant.weight)
        diagonal = self._diagonal(curved, total, l2)
        dtype = self._message_dtype(*problem.comm.agree_on(float(curved.sum())))
        hessian = loss.hessian(known.scores)
        mean = problem.model.mean

        def product(flat: Tensor) -> Tensor:
            vector = flat.view_as(l2)
            forces = hessian(problem.model.scores(vector)[:, :, None])[:, :, 0]
            share = F.pad(problem.data.local.correlate(forces), (0, 0, 0, 1))
            if mean is not None:
                share[-1] = forces.sum(0)
                share[:-1] -= mean[:, None] * share[-1]
            return (problem.comm.total(share.to(dtype)) + l2 * vector).flatten()

        residual = -(known.gradient + l2 * problem.parameters).flatten()
        recurrence = Recurrence(residual, diagonal.reciprocal().mul, problem.comm)
        step = torch.zeros_like(recurrence.turn())
        goal = self.forcing() * float(recurrence.size)
        for _ in range(_MOST_PRODUCTS):
            if float(recurrence.size) <= goal:
                break
            length = float(recurrence.advance(product(recurrence.direction)))
            if not length:
                break
            step += length * recurrence.direction
            recurrence.turn()
        if not step.any():  # no curvature along the gradient, as beyond every kink
            step = recurrence.direction
        problem.tighten(self.search(problem.parameters + step.view_as(l2)), self.goal)
