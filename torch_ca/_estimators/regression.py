"""What linear regressors share: a loss, a penalty, and an objective with an output for each target."""

from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_matrix
from sklearn.metrics import r2_score

from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.fit import Fit
from .._fitting.solve import Solution
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._types import Features, Values
from ..losses import Loss, Squared
from .base import Linear, Regressor, to_numpy
from .descriptions import REGRESSION_ATTRIBUTES


class LinearTargets(Linear):
    """Minimises the weighted mean of `_loss()`, plus `_penalty()`."""

    fit_intercept: bool
    _attributes = REGRESSION_ATTRIBUTES

    def _loss(self) -> Loss:
        return Squared()

    def _take_in(self, arguments: Arguments) -> Fit:
        return self._agree(arguments, "targets", self._loss)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._loss()
        self._penalty()

    def _objective(self, fit: Fit) -> Objective:
        return fit.mean_objective(self._loss(), fit.terms(self._penalty()), intercept=self.fit_intercept)

    def _on_dual(self) -> bool | None:
        """Return True if the caller asked for a dual method, False for a primal one, and None for either."""
        return None

    @shielded
    def _fit(self, arguments: Arguments) -> Self:
        return self._fit_agreed(self._take_in(arguments), arguments.X)

    def _fit_agreed(self, fit: Fit, X: Features) -> Self:
        with fit.session:
            solution = self._solve(fit, self._objective(fit), self._on_dual())
        return self._store_targets(fit, X, solution)

    def _store_targets(self, fit: Fit, X: Features, solution: Solution, model_from: int = 0) -> Self:
        coefficients = to_numpy(solution.model.coefficients)
        intercepts = to_numpy(solution.model.intercept)
        self.coef_ = coefficients if fit.target_count > 1 else coefficients[0]
        self.intercept_ = intercepts if fit.targets.ndim == 2 else intercepts[0]
        gaps = [result.gap for result in solution.results]
        self.dual_gap_ = np.array(gaps) if len(gaps) > 1 else gaps[0]
        self._finish(fit, X, model_from)
        return self

    @property
    def sparse_coef_(self) -> csr_matrix:
        return csr_matrix(self.coef_)


class LinearRegressor(Regressor, LinearTargets):
    @shielded
    def predict(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Return the predictions. `offset` is added to each sample's score, as in `fit`."""
        return to_numpy(self._loss().predict(torch.from_numpy(self._scores(X, offset))))

    def score(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> float:
        """Return R², on this rank's rows."""
        return float(r2_score(plain(y), self.predict(X, offset), sample_weight=plain(sample_weight)))
