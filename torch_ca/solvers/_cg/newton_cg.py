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
        is_long = problem.comm.size > 1 and problem.space.width * problem.loss.outputs >= _LONG_MESSAGE
        is_tame = trace <= _MOST_CONDITION * problem.whole_terms.fields[L2].min()
        return torch.float32 if is_long and is_tame else torch.float64

    def _typical(self, diagonal: Tensor) -> float:
        """Its median, or the mean of the owners' medians."""
        own = float(diagonal.median()) if len(diagonal) else 0.0
        total, owners = self.problem.space.total(own, float(len(diagonal) > 0))
        return total / owners

    def _correlated(self, forces: Tensor, dtype: torch.dtype) -> Tensor:
        """The centred features times `forces`, over all ranks, shaped as the parameters."""
        model = self.problem.model
        own = model.matrix.correlate(forces)
        if model.space.is_split:
            sums, total = model.space.reduce(own, forces.sum(0), dtype)
            return model.centred(sums, total)
        # Centred before it is rounded, since a large mean would cancel the digits that are sent.
        return model.comm.total(model.centred(own, forces.sum(0)).to(dtype))

    def _diagonal(self, curved: Tensor, total: float, l2: Tensor) -> Tensor:
        diagonal = curved + l2[:-1, 0]
        diagonal = _SCALING * diagonal + (1 - _SCALING) * self._typical(diagonal)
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
        dtype = self._message_dtype(*problem.space.total(float(curved.sum())))
        hessian = loss.hessian(known.scores)

        def product(flat: Tensor) -> Tensor:
            vector = flat.view_as(l2)
            forces = hessian(problem.model.scores(vector)[:, :, None])[:, :, 0]
            return (self._correlated(forces, dtype) + l2 * vector).flatten()

        residual = -(known.gradient + l2 * problem.parameters).flatten()
        recurrence = Recurrence(residual, diagonal.reciprocal().mul, problem.space)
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
        if not problem.space.total(float(step.any()))[0]:  # no curvature along the gradient, as beyond every kink
            step = recurrence.direction
        problem.tighten(self.search(problem.parameters + step.view_as(l2)), self.goal)
