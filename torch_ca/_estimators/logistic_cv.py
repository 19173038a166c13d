"""Logistic regression with its penalty chosen by cross-validation."""

from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.metrics import accuracy_score, get_scorer
from torch import Tensor

from .._checks import choice, integer, number
from .._fitting.fit import Fit
from .._matrix import Matrix
from .._problems.problem import Answer
from .._types import Features, Values
from .base import estimator, to_numpy
from .classifiers import LogisticBase, LogisticRegression, l1_share, log_loss
from .weighting import class_factors, folds


class _Scored(LogisticRegression):
    """Takes scores for X, so that scikit-learn's scorers work on what the ranks have computed."""

    def _scores(self, X: Features, offset: Values | None = None) -> np.ndarray:
        return X


@estimator
class LogisticRegressionCV(LogisticBase):
    """`LogisticRegression`, with C and `l1_ratio` chosen by cross-validation.

    Args:
        Cs: How many values of C to try, from 1e-4 to 1e4, or the values.
        l1_ratios: The L1 shares to try. By default 0.
        penalty: "l1" and "l2" override `l1_ratios`.
        scoring: A scorer's name, or a function of (estimator, X, y). By default accuracy.

    Attributes:
        C_: The chosen C, a number.
        l1_ratio_: The chosen L1 share.
        Cs_: The values that were tried.
        l1_ratios_: Likewise.
        scores_: Shape (folds, l1_ratios, Cs).

    Example:
        >>> best = LogisticRegressionCV(Cs=[0.1, 1, 10], cv=3).fit(X, labels).C_
    """

    _: KW_ONLY
    Cs: Any = 10
    l1_ratios: Any = None
    penalty: str = "auto"
    cv: Any = None
    scoring: Any = None

    def _grid(self) -> tuple[np.ndarray, list[float]]:
        choice("penalty", self.penalty, ("auto", "l1", "l2", "elasticnet"))
        ratios = dict.fromkeys(l1_share(self.penalty, ratio) for ratio in np.ravel(self.l1_ratios).tolist())
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, integer("Cs", self.Cs)), list(ratios)
        return np.array([number("Cs", C, positive=True) for C in np.ravel(self.Cs).tolist()]), list(ratios)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        integer("the number of Cs", len(self._grid()[0]))
        get_scorer(self.scoring)

    def _score(self, fit: Fit, answer: Answer, labels: np.ndarray, weights: np.ndarray) -> float:
        scores: Tensor = (
            fit.data.times(answer.coefficients.view(-1, fit.data.shape[1]).T.contiguous()) + answer.intercept
        )
        model, held = _Scored(), weights > 0
        model.classes_, held_scores = fit.classes, to_numpy(fit.data.gather_rows(scores))[held]
        if not held.any():
            return np.nan
        if self.scoring is None:
            return float(accuracy_score(labels[held], model.predict(held_scores), sample_weight=weights[held]))
        weighting = {"sample_weight": weights[held]} if fit.weighted else {}
        return float(get_scorer(self.scoring)(model, held_scores, labels[held], **weighting))

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(X, y, sample_weight, "labels")
        with fit.session:
            weights = fit.weights * class_factors(fit, self.class_weight)[fit.targets]
            (Cs, ratios), splits = self._grid(), folds(fit, self.cv, True)
            labels = fit.classes[to_numpy(fit.data.gather_rows(fit.targets))]
            scores = np.empty((len(splits), len(ratios), len(Cs)))
            for fold, (train, test) in enumerate(splits):
                trained = weights * train
                held = to_numpy(fit.data.gather_rows(fit.weights * test))
                for row, ratio in enumerate(ratios):
                    answer = None
                    for column in Cs.argsort():
                        answer = self._solve(fit, log_loss(fit), trained, Cs[column], ratio, answer)
                        scores[fold, row, column] = self._score(fit, answer, labels, held)
            row, column = np.unravel_index(np.nanmean(scores, 0).round(12).argmax(), scores.shape[1:])
            choosing = len(fit.session.results)
            answer = self._solve(fit, log_loss(fit), weights, Cs[column], ratios[row], None)
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, np.array(ratios), scores
        self.C_, self.l1_ratio_ = float(Cs[column]), ratios[row]
        self._store(fit, X, [answer], choosing)
        return self
