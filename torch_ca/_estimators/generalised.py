"""Regressors with a loss other than least squares: for counts and costs, quantiles, and support vectors."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from .. import losses, penalties
from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.fit import Fit
from .._problems.objective import Objective
from .._types import Features, Values
from ..losses._regression import SquaredEpsilonInsensitive
from .base import estimator
from .regression import LinearRegressor


class _OneTarget(LinearRegressor):
    def _take_in(self, arguments: Arguments) -> Fit:
        return self._agree(arguments, "target", self._loss)

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> Self:
        """Fit to `y`. `offset` is added to each sample's score; with a log link, give the log of the exposure."""
        return self._fit(Arguments(X, y, sample_weight, offset))


@estimator
class _Deviance(_OneTarget):
    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    penalty_weights: Values | None = None
    warm_start: bool = False

    def _penalty(self) -> penalties.Penalty:
        return penalties.ElasticNet(self.alpha, self.l1_ratio, weights=self.penalty_weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self, "power", 1) != 0
        return tags

    def score(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> float:
        """Return D², the fraction of the deviance that is explained, on this rank's rows."""
        power = getattr(self._loss(), "power", 0)
        return float(
            d2_tweedie_score(plain(y), self.predict(X, offset), sample_weight=plain(sample_weight), power=power)
        )


@estimator
class PoissonRegressor(_Deviance):
    """Minimises the mean of y·log(y/μ) − y + μ, with μ = exp(x·w + b + offset), for counts and rates.

    The penalty is alpha·Σ penalty_weights·(l1_ratio·|w| + (1 − l1_ratio)·w²/2).

    Example:
        >>> model = PoissonRegressor(alpha=0.01).fit(X, y.clip(0).round(), offset=np.zeros(len(y)))
    """

    def _loss(self) -> losses.Loss:
        return losses.Poisson()


@estimator
class GammaRegressor(_Deviance):
    """Minimises the mean of log(μ/y) + y/μ − 1, with μ = exp(x·w + b + offset), for positive amounts.

    The penalty is alpha·Σ penalty_weights·(l1_ratio·|w| + (1 − l1_ratio)·w²/2).

    Example:
        >>> model = GammaRegressor(alpha=0.01).fit(X, np.exp(y))
    """

    def _loss(self) -> losses.Loss:
        return losses.Gamma()


@estimator
class TweedieRegressor(_Deviance):
    """Minimises half the mean Tweedie deviance, plus alpha·Σ penalty_weights·(l1_ratio·|w| + (1 − l1_ratio)·w²/2).

    Args:
        power: 0 for least squares, or from 1 (Poisson) to 2 (Gamma). Other powers are not convex in the score.
        link: "auto", which is "identity" for power 0 and otherwise "log". No other pairing is convex everywhere.

    Example:
        >>> model = TweedieRegressor(power=1.5, alpha=0.01, l1_ratio=0.5).fit(X, y.clip(0))
    """

    _: KW_ONLY
    power: float = 0.0
    link: str = "auto"

    def _loss(self) -> losses.Loss:
        choice(f"With power={self.power!r}, link", self.link, ("auto", "identity" if self.power == 0 else "log"))
        return losses.Squared() if self.power == 0 else losses.Tweedie(self.power)


@estimator
class QuantileRegressor(_OneTarget):
    """Minimises the mean of max(quantile·r, (quantile − 1)·r), for the residuals r, plus alpha·‖w‖₁.

    Args:
        quantile: The quantile to predict, between 0 and 1.
        solver_options: Accepted for compatibility with scikit-learn. It has no effect.

    Example:
        >>> upper = QuantileRegressor(quantile=0.9, alpha=0.01).fit(X, y).predict(X)
    """

    _: KW_ONLY
    quantile: float = 0.5
    alpha: float = 1.0
    fit_intercept: bool = True
    penalty_weights: Values | None = None
    solver_options: dict[str, Any] | None = None

    def _loss(self) -> losses.Loss:
        return losses.Quantile(number("quantile", self.quantile, positive=True, most=1))

    def _penalty(self) -> penalties.Penalty:
        return penalties.L1(self.alpha, weights=self.penalty_weights)


@estimator
class LinearSVR(_OneTarget):
    """Minimises ‖w‖²/2 + C·Σ loss(y − x·w − b). The intercept is not penalised.

    Args:
        loss: "epsilon_insensitive" for max(0, |r| − epsilon), or "squared_epsilon_insensitive" for its square.

    Example:
        >>> predicted = LinearSVR(C=0.5, epsilon=0.1).fit(X, y).predict(X)
    """

    _: KW_ONLY
    epsilon: float = 0.0
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    fit_intercept: bool = True
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0

    def _loss(self) -> losses.Loss:
        choice("loss", self.loss, ("epsilon_insensitive", "squared_epsilon_insensitive"))
        return (SquaredEpsilonInsensitive if self.loss.startswith("squared") else losses.EpsilonInsensitive)(
            self.epsilon
        )

    def _penalty(self) -> penalties.Penalty:
        return penalties.L2(1 / number("C", self.C, positive=True))

    def _needs_even_penalty(self) -> bool:
        return True

    def _objective(self, fit: Fit) -> Objective:
        terms = fit.terms(self._penalty())
        return fit.objective(self._loss(), terms, intercept=self.fit_intercept, scale=self.C)

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> Self:
        super().fit(X, y, sample_weight, offset)
        self.intercept_ = np.atleast_1d(self.intercept_)
        return self
