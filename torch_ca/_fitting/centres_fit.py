"""The fit of a kernel model on centres: ridge for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from .._matrix import Data
from .._problems.centres_objective import CentresObjective
from .._problems.operators.centres import Centres
from .._problems.outputs import signs
from .._problems.problem import Answer, Origin
from ..losses import Loss, Squared
from ..solvers import ConjugateGradient
from .fit import Fit
from .kernel_fit import least_ridge
from .solve import solve_each


def drawn_rows(fit: Fit, count: int) -> Tensor:
    """Return a mask over the rows of all ranks, with `count` of those that have any weight, or all of those.

    The draw depends on the seed and on the rows' order, and not on how they are split.
    """
    usable = fit.weights > 0
    usable = fit.data.gather_rows(usable.to(torch.uint8)) if fit.weighted else usable.new_ones(fit.data.shape[0])
    rows = usable.nonzero()[:, 0]
    drawn = np.random.default_rng(fit.session.seed).choice(len(rows), min(count, len(rows)), replace=False)
    return torch.zeros_like(usable, dtype=torch.bool).index_fill_(
        0, rows[torch.from_numpy(drawn).to(rows.device)], True
    )


@dataclass
class CentresFit:
    """Each method returns a coefficient for each centre. Vectors cover this rank's rows of `fit.data`."""

    fit: Fit
    data: Data  # as the kernel is to see it, split by rows
    centres: Centres

    def _own(self, values: Tensor) -> Tensor:
        return self.fit.data.carry(values, self.data)

    def _solve(self, objective: CentresObjective) -> list[Answer]:
        """A solver that the caller has named works on stored features, as for any linear model."""
        if isinstance(self.fit.planner.solver, ConjugateGradient | None):
            return solve_each(self.fit, objective)
        answers = solve_each(self.fit, objective.as_linear())
        weights = torch.stack([answer.coefficients.flatten() for answer in answers], 1)
        (coefficients,) = self.data.comm.agree(self.centres.coefficients(weights))
        return [Answer(own, answer.intercept) for own, answer in zip(coefficients.T, answers, strict=True)]

    def ridge(self, alphas: list[float]) -> list[Answer]:
        """Solve for each of the fit's targets."""
        fit = self.fit
        targets = self._own(fit.target_columns.double().contiguous())
        ridges = [alpha or least_ridge(self.centres.diagonal) for alpha in alphas]
        vectors = targets, self._own(fit.weights)
        source = fit.features(False)
        return self._solve(
            CentresObjective(self.centres, self.data, Squared(), *vectors, source=source, ridges=ridges, scale=2.0)
        )

    def margin(self, loss: Loss, targets: Tensor, costs: Tensor, intercept: bool) -> Answer:
        """Solve Σ cost·loss + ‖f‖²/2, on the rows that have a cost."""
        fit = self.fit
        total, unused = fit.total(torch.stack([costs.sum(), (costs == 0).sum()])).tolist()
        if not total:
            return fit.session.take_known(Answer(costs.new_zeros(self.centres.count), costs.new_zeros(())), 0.0).answer
        origin = fit.origin(loss, total / fit.total_weight) if intercept else Origin()
        costs = self._own(costs)
        rows = costs.nonzero()[:, 0]
        data = self.data.take_rows(rows) if unused else self.data
        vectors = self._own(targets.double())[rows, None], costs[rows]
        source = fit.features(False)
        return self._solve(
            CentresObjective(
                self.centres, data, loss, *vectors, source=source, intercept=bool(intercept), origin=origin
            )
        )[0]

    def pairs(self, loss: Loss, costs: Tensor, intercept: bool) -> tuple[Tensor, Tensor]:
        """Return a row of coefficients and an intercept for each pair of classes, with the first positive."""
        labels = self.fit.targets
        answers = [
            self.margin(loss, signs(labels == first), costs * ((labels == first) | (labels == second)), intercept)
            for first, second in combinations(range(len(self.fit.classes)), 2)
        ]
        intercepts = torch.stack([answer.intercept.reshape(()) for answer in answers])
        return torch.stack([answer.coefficients for answer in answers]), intercepts
