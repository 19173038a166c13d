"""What linear regressors share: a loss, a penalty, and one objective for each target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.sparse import csr_matrix

from .._fitting.agreement import Arguments
from .._fitting.fit import Fit
from .._fitting.targets import solve_targets
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer, stacked
from .._types import Features
from ..losses import Loss, Squared
from ..penalties import Penalty
from .base import Linear, Regressor, to_numpy
from .descriptions import REGRESSION_ATTRIBUTES


class LinearTargets(Linear):
    """Minimises the weighted mean of `_loss()`, plus `_penalty()`."""

    fit_intercept: bool
    _attributes = REGRESSION_ATTRIBUTES

    def _loss(self) -> Loss:
        return Squared()

    def _penalty(self) -> Penalty:
        raise NotImplementedError

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._loss()
        self._penalty()

    def _objective(self, fit: Fit, output: int) -> Objective:
        """Of one target, before its factor on the penalty."""
        return fit.mean_objective(self._loss(), fit.terms(self._penalty()), intercept=self.fit_intercept, output=output)

    def _factors(self, fit: Fit) -> list[float]:
        """Each target's."""
        return [1.0] * fit.target_count

    def _on_dual(self) -> bool | None:
        """Only the primal can start from coefficients."""
        return False if getattr(self, "warm_start", False) else None

    def _choose(self, fit: Fit) -> None:
        """Settle the penalty's strength, if it comes from the data."""

    def _solve_at(self, fit: Fit, factors: list[float], starts: Sequence[Answer | None]) -> list[Answer]:
        count = fit.target_count
        on_dual = self._on_dual()
        if count > 1 and not isinstance(getattr(self, "dual", None), bool):
            known = [start for start in starts if start is not None]
            together = solve_targets(fit, self._objective(fit, 0), factors, stacked(known)[0] if known else None)
            if together is not None:
                return [together]
        answers = []
        for output, (factor, start) in enumerate(zip(factors, starts, strict=True)):
            objective = self._objective(fit, output)
            if factor != 1:
                objective = replace(objective, terms=objective.terms.scaled(factor))
            answers.append(fit.solve(objective, start, on_dual=on_dual, solves=count))
        return answers

    def _solve(self, fit: Fit) -> list[Answer]:
        """An answer may cover several targets."""
        return self._solve_at(fit, self._factors(fit), self._starts(fit, fit.target_count, fit.target_count))

    @shielded
    def _fit(self, arguments: Arguments, kind: str) -> Self:
        return self._fit_agreed(self._agree(arguments, kind, self._loss), arguments.X)

    def _fit_agreed(self, fit: Fit, X: Features) -> Self:
        with fit.session:
            self._choose(fit)
            choosing = len(fit.session.results)
            answer = stacked(self._solve(fit))
        coefficients = to_numpy(answer.coefficients)
        intercepts = to_numpy(answer.intercept)
        self.coef_ = coefficients if fit.target_count > 1 else coefficients[0]
        self.intercept_ = intercepts if fit.targets.ndim == 2 else intercepts[0]
        gaps = [result.gap for result in fit.session.results[choosing:]]
        self.dual_gap_ = np.array(gaps) if len(gaps) > 1 else gaps[0]
        self._finish(fit, X, choosing)
        return self

    @property
    def sparse_coef_(self) -> csr_matrix:
        return csr_matrix(self.coef_)


class LinearRegressor(Regressor, LinearTargets):
    pass
