"""Least squares with groups that span the tasks, reduced to the Gram matrix and a few sums for each task.

After one pass over the data, neither a step nor a certificate needs another. Every feature must have a penalty.
"""

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute.blas import product
from ..._types import State
from ..certificates.penalty_side import penalty_side
from ..objective import Objective
from ..problem import Answer, Certificate
from .targets import SumErrors, certificates_from_sums, epsilon_of, intercepts_for


class MultiTaskGram:
    """Multi-task least squares. `values`, and the last certificate's `gradient`, have a row for each feature."""

    form = "primal"
    floor = resolution = 0.0
    gradient: Tensor

    def __init__(self, objective: Objective) -> None:
        self.design = objective.features.design("primal", "rows")
        self.gram = self.design.kept_gram()
        self.terms = objective.terms
        self.scale = objective.scale
        self._sums = objective.target_sums(float32=False)
        self._epsilon = epsilon_of(self.design, float32=False)
        self._correlations = self._sums.correlations.T.contiguous()
        (self.baseline,) = self.comm.agree_on(float(self._sums.baselines.sum()))
        self.values = torch.zeros_like(self._correlations)

    @property
    def comm(self) -> Communicator:
        return self.design.comm

    def _objective_and_bound(self, energy: float, explained: float, gradient: Tensor) -> tuple[float, float]:
        """Return the objective and a lower bound, from a residual whose sum of squares is `energy`."""
        side = penalty_side(self.terms, self.values.view(-1), gradient.reshape(-1))
        bounds = (scale * (energy * (1 - scale / 2) - explained) - conjugate for scale, conjugate in side.conjugates)
        return energy / 2 + side.penalty, max(bounds)

    def certify(self) -> Certificate:
        """Return a certificate that also holds for the largest gradient that the sums' rounding allows."""
        values = self.values
        norms = self.design.stored_norms[:, None]
        self.gradient = gradient = product(self.gram, values).sub_(self._correlations)
        explained = float((values * gradient).sum())
        energy = max(0.0, 2 * self.baseline - float((values * self._correlations).sum()) + explained)
        sizes = (norms * values).norm(dim=0)
        reach = self._epsilon * (sizes + (2 * self._sums.baselines).sqrt())  # each task's error, for a norm of 1
        objective, bound = self._objective_and_bound(energy, explained, gradient)
        least = self._objective_and_bound(energy, explained, gradient + (norms * reach).copysign_(gradient))[1]
        error = (reach @ sizes)[None]
        errors = SumErrors(error, 2 * error + abs(bound - least))
        objectives, bounds, baselines = error.new_tensor([[objective], [bound], [self.baseline]])
        return certificates_from_sums(objectives, bounds, errors, baselines)[0]

    def answer(self) -> Answer:
        rows = self.values.T.clone(memory_format=torch.contiguous_format)
        return Answer(rows, self.comm.agree(intercepts_for(self.design, self._sums.means, rows))[0])

    def start_at(self, answer: Answer) -> None:
        values = answer.coefficients.to(self.values).reshape(self.values.shape[::-1]).T
        self.values = self.comm.agree(self.terms.clip(values.reshape(-1)).view_as(self.values))[0]

    def state(self, portable: bool) -> State:
        intercepts = intercepts_for(self.design, self._sums.means, self.values.T)
        return {"model": [part.to("cpu", copy=True) for part in (self.values.T, intercepts)]}

    def load(self, state: State, portable: bool) -> None:
        self.values = state["model"][0].T.to(self.values, copy=True).contiguous()
