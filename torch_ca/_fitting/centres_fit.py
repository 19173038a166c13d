"""The fit of a kernel model on centres: ridge for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._matrix import Data
from .._matrix.centres import CentreMatrix, Centres
from .._problems.centres_objective import CentrePairs, CentresObjective
from .._problems.problem import Answer, Origin
from ..losses import Loss, Squared
from ..solvers import Cholesky, ConjugateGradient, Newton, QuasiNewton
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


class CentresFit:
    """Each method returns a coefficient for each centre. Vectors cover this rank's rows of `fit.data`."""

    def __init__(self, fit: Fit, samples: Data, centres: Centres) -> None:
        """Make the features of `samples`, which are as the kernel is to see them, and split by rows.

        A linear solver that the caller has named gets them stored, unless they exceed the budget and it needs only
        their products.
        """
        self.fit = fit
        self.centres = centres
        solver = fit.planner.solver
        self._is_linear = not isinstance(solver, ConjugateGradient | None)
        local = CentreMatrix(centres, samples.local)
        is_within_budget = 8 * max(samples.sizes) * centres.count <= fit.planner.budget
        if self._is_linear and (is_within_budget or not isinstance(solver, Cholesky | Newton | QuasiNewton)):
            local = local.stored_copy()
        entries = samples.shape[0] * centres.count
        self._features = replace(samples, local=local, entries=entries, mapped=local.mapped, stored_by="rows")

    def _objective(
        self, kind: type[CentresObjective], loss: Loss, targets: Tensor, weights: Tensor, **settings: Any
    ) -> CentresObjective:
        vectors = (self.fit.data.carry(vector, self._features) for vector in (targets, weights))
        return kind(self._features, loss, *vectors, centres=self.centres, source=self.fit.features(False), **settings)

    def _solve_linear(self, objective: CentresObjective) -> list[Answer]:
        answers = solve_each(self.fit, objective.as_linear())
        parameters = torch.stack([answer.coefficients.flatten() for answer in answers], 1)
        (coefficients,) = self._features.comm.agree(self.centres.coefficients(parameters))
        return [Answer(own, answer.intercept) for own, answer in zip(coefficients.T, answers, strict=True)]

    def _solve(self, objective: CentresObjective) -> list[Answer]:
        if not self._is_linear:
            return solve_each(self.fit, objective)
        if not isinstance(objective, CentrePairs):
            return self._solve_linear(objective)
        known = objective.known()
        return [
            self.fit.session.take_known(*known[k]).answer if k in known else self._solve_linear(objective.output(k))[0]
            for k in range(objective.count)
        ]

    def ridge(self, alphas: list[float]) -> list[Answer]:
        """Solve for each of the fit's targets."""
        vectors = self.fit.target_columns.double().contiguous(), self.fit.weights
        ridges = [alpha or least_ridge(self.centres.diagonal) for alpha in alphas]
        return self._solve(self._objective(CentresObjective, Squared(), *vectors, ridges=ridges, scale=2.0))

    def margin(self, loss: Loss, costs: Tensor, intercept: bool) -> Answer:
        """Solve Σ cost·loss + ‖f‖²/2 for the fit's one target."""
        fit = self.fit
        origin = fit.origin(loss, float(fit.total(costs.sum())) / fit.total_weight) if intercept else Origin()
        targets = fit.targets.double()[:, None]
        objective = self._objective(CentresObjective, loss, targets, costs, intercept=bool(intercept), origin=origin)
        return self._solve(objective.on_weighted_rows())[0]

    def pairs(self, loss: Loss, costs: Tensor, intercept: bool) -> tuple[Tensor, Tensor]:
        """Return a row of coefficients and an intercept for each pair of classes, with the first positive."""
        fit = self.fit
        pairs = list(combinations(range(len(fit.classes)), 2))
        totals = fit.total(fit.targets.bincount(costs, len(fit.classes)).double()).tolist()
        settings = {"pairs": pairs, "ridges": [1.0] * len(pairs), "class_weights": totals, "intercept": bool(intercept)}
        answers = self._solve(self._objective(CentrePairs, loss, fit.targets, costs, **settings))
        intercepts = torch.stack([answer.intercept.reshape(()) for answer in answers])
        return torch.stack([answer.coefficients for answer in answers]), intercepts
