"""What linear regressors share: a loss, a penalty, and one objective for each target."""

from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_matrix
from sklearn.base import RegressorMixin

from .._fitting.fit import Fit
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Values
from ..losses import Loss, Squared
from ..penalties import Penalty
from .base import Linear, to_numpy, to_tensor
from .descriptions import REGRESSION_ATTRIBUTES


class LinearRegressor(RegressorMixin, Linear):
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
        terms = self._penalty()._terms(fit.data.shape[1], fit.data.local.device).scaled(fit.total_weight)
        return fit.objective(fit.features(self.fit_intercept), self._loss(), terms, 1 / fit.total_weight, output)

    def _form(self) -> str | None:
        """Only the primal can start from coefficients."""
        return "primal" if getattr(self, "warm_start", False) else None

    def _solve(self, fit: Fit, starts: list[Answer | None]) -> list[Answer]:
        return [fit.solve(self._objective(fit, k), start, self._form(), len(starts)) for k, start in enumerate(starts)]

    def _fit(
        self, X: Features, y: Values, sample_weight: Values | None, kind: str, offset: Values | None = None
    ) -> Self:
        fit = self._agree(X, y, sample_weight, kind, offset, self._loss)
        count = fit.targets.shape[1] if fit.targets.ndim == 2 else 1
        shape = (fit.data.shape[1],) if count == 1 else (count, fit.data.shape[1])
        starts: list[Answer | None] = [None] * count
        if self._warm(shape):
            parts = (
                to_tensor(self.coef_, fit.weights.device).view(count, -1),
                to_tensor(np.resize(getattr(self, "intercept_", 0.0), count), fit.weights.device),
            )
            starts = [Answer(*pair) for pair in zip(*parts, strict=True)]
        with fit.session:
            answers = self._solve(fit, starts)
        self.coef_ = to_numpy(torch.stack([answer.coefficients.flatten() for answer in answers])).reshape(shape)
        intercepts = to_numpy(torch.stack([answer.intercept.reshape(()) for answer in answers]))
        self.intercept_ = intercepts if fit.targets.ndim == 2 else float(intercepts[0])
        gaps = [result.gap for result in fit.session.results]
        self.dual_gap_ = np.array(gaps) if len(gaps) > 1 else gaps[0]
        self._finish(fit, X)
        return self

    @property
    def sparse_coef_(self) -> csr_matrix:
        return csr_matrix(self.coef_)
