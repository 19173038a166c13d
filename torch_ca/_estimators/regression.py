"""What linear regressors share: a loss, a penalty, and an objective with an output for each target."""

from typing import Self

import numpy as np
from scipy.sparse import csr_matrix

from .._fitting.agreement import Arguments
from .._fitting.fit import Fit
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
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

    def _objective(self, fit: Fit) -> Objective:
        return fit.mean_objective(self._loss(), fit.terms(self._penalty()), intercept=self.fit_intercept)

    def _on_dual(self) -> bool | None:
        """Return the caller's wish for a method on the samples, or against one, if there is a wish."""
        return None

    def _choose(self, fit: Fit) -> None:
        """Settle the penalty's strength, if it comes from the data."""

    @shielded
    def _fit(self, arguments: Arguments, kind: str) -> Self:
        return self._fit_agreed(self._agree(arguments, kind, self._loss), arguments.X)

    def _fit_agreed(self, fit: Fit, X: Features) -> Self:
        with fit.session:
            self._choose(fit)
            choosing = len(fit.session.results)
            solution = self._solve(fit, self._objective(fit), self._on_dual())
        coefficients = to_numpy(solution.model.coefficients)
        intercepts = to_numpy(solution.model.intercept)
        self.coef_ = coefficients if fit.target_count > 1 else coefficients[0]
        self.intercept_ = intercepts if fit.targets.ndim == 2 else intercepts[0]
        gaps = [result.gap for result in solution.results]
        self.dual_gap_ = np.array(gaps) if len(gaps) > 1 else gaps[0]
        self._finish(fit, X, choosing)
        return self

    @property
    def sparse_coef_(self) -> csr_matrix:
        return csr_matrix(self.coef_)


class LinearRegressor(Regressor, LinearTargets):
    pass
