"""What linear regressors share: a loss, a penalty, and one objective for each target."""

from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_matrix

from .._fitting.fit import Fit
from .._fitting.targets import ridge_targets
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Values
from ..losses import Loss, Squared
from ..penalties import Penalty
from .base import Linear, Regressor, to_numpy, to_tensor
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
        terms = fit.terms(self._penalty()).scaled(fit.total_weight)
        return fit.objective(fit.features(self.fit_intercept), self._loss(), terms, 1 / fit.total_weight, output)

    def _form(self) -> str | None:
        """Only the primal can start from coefficients."""
        return "primal" if getattr(self, "warm_start", False) else None

    def _choose(self, fit: Fit) -> None:
        """Settle the penalty's strength, if it comes from the data."""

    def _shares_penalty(self) -> bool:
        """Whether all targets have the same."""
        return True

    def _solve(self, fit: Fit, starts: list[Answer | None]) -> list[Answer]:
        """An answer may cover several targets."""
        if len(starts) > 1 and self._form() is None and self._shares_penalty():
            together = ridge_targets(fit, self._objective(fit, 0))
            if together is not None:
                return [together]
        return [fit.solve(self._objective(fit, k), start, self._form(), len(starts)) for k, start in enumerate(starts)]

    @shielded
    def _fit(
        self, X: Features, y: Values, sample_weight: Values | None, kind: str, offset: Values | None = None
    ) -> Self:
        return self._fit_agreed(self._agree(X, y, sample_weight, kind, offset, self._loss), X)

    def _fit_agreed(self, fit: Fit, X: Features) -> Self:
        count = fit.targets.shape[1] if fit.targets.ndim == 2 else 1
        shape = (fit.data.shape[1],) if count == 1 else (count, fit.data.shape[1])
        starts: list[Answer | None] = [None] * count
        if self._warm(shape):
            parts = (
                to_tensor(self.coef_, fit.weights.device).view(count, -1)
                * (1 if fit.divisors is None else fit.divisors),
                to_tensor(np.resize(getattr(self, "intercept_", 0.0), count), fit.weights.device),
            )
            starts = [Answer(*pair) for pair in zip(*parts, strict=True)]
        with fit.session:
            self._choose(fit)
            choosing = len(fit.session.results)
            answers = self._solve(fit, starts)
        self.coef_ = to_numpy(torch.cat([answer.coefficients.flatten() for answer in answers])).reshape(shape)
        intercepts = to_numpy(torch.cat([answer.intercept.flatten() for answer in answers]))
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
