"""Logistic regression with its penalty chosen by cross-validation."""

from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.metrics import accuracy_score, get_scorer
from torch import Tensor

from .._checks import choice, integer, number
from .._fitting.arguments import Fit
from .._matrix import Matrix
from .._problems.problem import Answer
from .base import estimator, to_numpy
from .classifiers import LogisticBase, LogisticRegression, l1_share
from .weighting import class_factors, folds


class _Scored(LogisticRegression):
    """Takes scores for X, so that scikit-learn's scorers work on what the ranks have computed."""

    def _scores(self, X: Any) -> np.ndarray:
        return X


@estimator
class LogisticRegressionCV(LogisticBase):
    """`Cs` is a count of values from 1e-4 to 1e4, or the values. `scoring` is a scorer's name; by default accuracy.

    `C_` and `l1_ratio_` are numbers, and `scores_` has shape (folds, l1_ratios, Cs).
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
        scores: Tensor = fit.data.times(answer.coefficients.view(-1, fit.data.shape[1]).T) + answer.intercept
        model, held = _Scored(), weights > 0
        model.classes_, held_scores = fit.classes, to_numpy(fit.data.gather_rows(scores))[held]
        if not held.any():
            return np.nan
        if self.scoring is None:
            return float(accuracy_score(labels[held], model.predict(held_scores), sample_weight=weights[held]))
        weighting = {"sample_weight": weights[held]} if fit.weighted else {}
        return float(get_scorer(self.scoring)(model, held_scores, labels[held], **weighting))

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "labels") as fit:
            weights = fit.weights * class_factors(fit, self.class_weight)[fit.targets]
            (Cs, ratios), splits = self._grid(), folds(fit, self.cv, True)
            labels = fit.classes[to_numpy(fit.data.gather_rows(fit.targets))]
            scores = np.empty((len(splits), len(ratios), len(Cs)))
            for fold, (train, test) in enumerate(splits):
                held = to_numpy(fit.data.gather_rows(fit.weights * test))
                for row, ratio in enumerate(ratios):
                    answer = None
                    for column in Cs.argsort():
                        answer = self._solve(fit, weights * train, Cs[column], ratio, answer)
                        scores[fold, row, column] = self._score(fit, answer, labels, held)
            row, column = np.unravel_index(np.nanmean(scores, 0).round(12).argmax(), scores.shape[1:])
            choosing = len(fit.session.results)
            answer = self._solve(fit, weights, Cs[column], ratios[row], None)
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, np.array(ratios), scores
        self.C_, self.l1_ratio_ = float(Cs[column]), ratios[row]
        self._store(fit, X, [answer], choosing)
        return self
