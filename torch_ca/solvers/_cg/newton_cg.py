"""Newton's method for an L2 penalty, by conjugate gradients on products with the Hessian, over all outputs at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._math.terms import L2
from ..._problems.forms.composite import Composite
from ..._problems.forms.separate import SeparateLosses
from .._on_loss import LossRun
from .hessian_preconditioners import Spectrum, for_each_output, part_way_diagonal
from .recurrence import Recurrence

_MOST_PRODUCTS = 500  # in a round
_LONG_MESSAGE = 8192  # words, from which their number matters beside the latency
_MOST_CONDITION = 1e6  # up to which a product may be rounded to float32
_FAR_BELOW = 0.1  # of its goal: an output's residual that is smaller still does not make up for the others'


class NewtonCGRun(LossRun):
    name = "Newton with conjugate gradients"

    def __init__(self, problem: Composite, seed: int, spectrum: Spectrum | None = None) -> None:
        """`spectrum` is that of the features' Gram matrix, as a preconditioner for many outputs."""
        super().__init__(problem, seed)
        self._spectrum = spectrum
        problem.curvature_sum = 0.0  # it rides with each certificate
        self.counters["products"] = 0

    @property
    def iterations(self) -> int:
        return self.counters["products"] + 3 * self.rounds

    def _message_dtype(self, trace: float) -> torch.dtype:
        """Rounding a product errs in the step by about ε·√condition, and trace over penalty bounds the condition.

        So float32 often serves, at half the bytes. Gradients and certificates stay in float64.
        """
        problem = self.problem
        is_long = problem.comm.size > 1 and problem.space.width * problem.loss.outputs >= _LONG_MESSAGE
        is_tame = trace <= _MOST_CONDITION * problem.whole_terms.fields[L2].min()
        return torch.float32 if is_long and is_tame else torch.float64

    def _correlated(self, forces: Tensor, dtype: torch.dtype) -> Tensor:
        """The centred features times `forces`, over all ranks, shaped as the parameters."""
        model = self.problem.model
        own = model.matrix.correlate(forces).double()
        totals = forces.sum(0, dtype=torch.float64)
        if model.space.is_split:
            sums, total = model.space.reduce(own, totals, dtype)
            return model.centred(sums, total)
        # Centred before it is rounded, since a large mean would cancel the digits that are sent.
        return model.comm.total(model.centred(own, totals).to(dtype))

    def _newton_step(self, precondition: Callable[[Tensor], Tensor], message_dtype: torch.dtype) -> Tensor:
        """Solve for the step. Independent outputs each have a recurrence, and outputs that share a term have one."""
        problem = self.problem
        known = problem.evaluation()
        l2 = problem.l2
        hessian = problem.loss.hessian(known.scores, dtype=problem.product_dtype)
        residual = -(known.gradient + l2 * problem.parameters)
        shape = residual.shape

        def product(direction: Tensor) -> Tensor:
            vector = direction.view(shape)
            forces = hessian(problem.model.scores(vector.to(problem.product_dtype))[:, :, None])[:, :, 0]
            return (self._correlated(forces, message_dtype) + l2 * vector).view_as(direction)

        recurrence = Recurrence(residual if self._many else residual.flatten(), precondition, problem.space)
        step = torch.zeros_like(recurrence.turn())
        goal = self.forcing() * recurrence.size
        has_moved = True
        for _ in range(_MOST_PRODUCTS):
            if recurrence.should_stop(not (has_moved and _is_far(recurrence.size, goal))):
                break
            length = recurrence.advance(recurrence.multiply(product))
            self.counters["products"] += 1
            has_moved = bool(length.any())
            if has_moved:
                step.addcmul_(recurrence.direction, length)
                recurrence.turn()
        if not problem.space.total(float(step.any()))[0]:  # no curvature along the gradient, as beyond every kink
            step = recurrence.direction
        return step.view(shape)

    def round(self) -> None:
        problem = self.problem
        if isinstance(problem, SeparateLosses):
            problem.search(self._newton_step(for_each_output(problem, self._spectrum), torch.float64))
            return
        total = (problem.curvature_sum or 0.0) / problem.loss.outputs + 1e-300
        # The Hessian's diagonal if all samples had the mean curvature, so that no vector need be sent for it.
        curved = problem.scatter * (total / problem.constant.weight)
        message_dtype = self._message_dtype(*problem.space.total(float(curved.sum())))
        step = self._newton_step(part_way_diagonal(problem, curved, total), message_dtype)
        problem.tighten(self.search(problem.parameters + step), self.goal)


def _is_far(sizes: Tensor, goals: Tensor) -> bool:
    """Return whether the residuals are above their goals, on the geometric mean. Later rounds serve the slowest."""
    return float((sizes / goals).nan_to_num(0.0).clamp(min=_FAR_BELOW).log().mean()) > 0
