"""Linear support vector machines and logistic regression."""

import math
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from torch import Tensor

from .._checks import choice, number
from .._fitting.arguments import Fit
from .._fitting.setups import signs, starter
from .._matrix import Matrix
from .._objectives.losses import Hinge, Logistic, Multinomial, SquaredHinge
from .._problems.problem import Answer
from .base import Linear, estimator, to_numpy, to_tensor
from .weighting import class_factors

_UNPENALISED_C = 1e10  # with no penalty at all, separable data has no optimum, and no data has a dual point


class LinearClassifier(ClassifierMixin, Linear):
    classes_: np.ndarray

    def _starts(self, fit: Fit, rows: int) -> list[Answer | None]:
        """The last fit's answers, if this one is to start from them."""
        if not (self._warm((rows, fit.data.shape[1])) and hasattr(self, "_answers")):
            return [None] * rows
        parts: Any = [[p if p is None else to_tensor(p, fit.weights.device) for p in saved] for saved in self._answers]
        return [Answer(*answer) for answer in parts]

    def _store(self, fit: Fit, X: Any, answers: list[Answer], model_from: int = 0) -> None:
        self.classes_ = fit.classes
        self.coef_ = np.vstack([to_numpy(answer.coefficients) for answer in answers])
        self.intercept_ = np.hstack([to_numpy(answer.intercept) for answer in answers])
        if getattr(self, "warm_start", False):
            self._answers: list[Any] = [[None if p is None else to_numpy(p) for p in answer] for answer in answers]
        self._finish(fit, X, model_from)

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


@estimator
class LinearSVC(LinearClassifier):
    """Minimises ‖w‖²/2 (or ‖w‖₁) + C·Σ loss, one class against the rest. The intercept is not penalised."""

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    fit_intercept: bool = True
    class_weight: Any = None
    warm_start: bool = False
    # scikit-learn's, and without effect.
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0
    multi_class: str = "ovr"

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("C", self.C, positive=True)
        choice("loss", self.loss, ("hinge", "squared_hinge"))
        choice("penalty", self.penalty, ("l2",) if self.loss == "hinge" else ("l1", "l2"))
        choice("multi_class", self.multi_class, ("ovr",))

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "labels") as fit:
            factors, costs = class_factors(fit, self.class_weight)[fit.targets], self.C * fit.weights
            loss, l1_ratio = Hinge if self.loss == "hinge" else SquaredHinge, float(self.penalty == "l1")
            positives, answers = range(len(fit.classes)) if len(fit.classes) > 2 else [1], []
            for positive, start in zip(positives, self._starts(fit, len(positives)), strict=False):
                chosen = fit.targets == positive
                # As in LIBLINEAR, a class's weight counts in its own problem, and not as one of the rest.
                weighted = costs * torch.where(chosen | (len(positives) == 1), factors, 1.0)
                begin = starter(fit, loss, signs(chosen), weighted, l1_ratio, self.fit_intercept, start)
                answers.append(fit.session.solve(begin))
        self._store(fit, X, answers)
        return self


@estimator
class LogisticBase(LinearClassifier):
    _: KW_ONLY
    fit_intercept: bool = True
    class_weight: Any = None
    # scikit-learn's, and without effect.
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None

    def _solve(self, fit: Fit, weights: Tensor, C: float, l1_ratio: float, start: Answer | None) -> Answer:
        binary = len(fit.classes) == 2
        loss, targets = (Logistic, signs(fit.targets == 1)) if binary else (Multinomial, fit.targets)
        return fit.session.solve(starter(fit, loss, targets, C * weights, l1_ratio, self.fit_intercept, start))

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else softmax(scores, 1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return log_expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else log_softmax(scores, 1)


def l1_share(penalty: Any, l1_ratio: Any) -> float:
    choice("penalty", penalty, ("auto", "l1", "l2", "elasticnet", None))
    if penalty in ("auto", "elasticnet"):
        return number("l1_ratio", 0.0 if l1_ratio is None and penalty == "auto" else l1_ratio, most=1)
    return float(penalty == "l1")


@estimator
class LogisticRegression(LogisticBase):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2; multinomial for three classes or more.

    `penalty` "l1" and "l2" override `l1_ratio`. `penalty=None` and `C=inf` stand for a ridge penalty with C = 1e10.
    """

    penalty: str | None = "auto"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    def _strengths(self) -> tuple[float, float]:
        share = l1_share(self.penalty, self.l1_ratio)
        if self.penalty is None or math.inf == self.C:
            return _UNPENALISED_C, 0.0
        return number("C", self.C, positive=True), share

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._strengths()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "labels") as fit:
            weights = fit.weights * class_factors(fit, self.class_weight)[fit.targets]
            start = self._starts(fit, 1 if len(fit.classes) == 2 else len(fit.classes))[0]
            answer = self._solve(fit, weights, *self._strengths(), start)
        self._store(fit, X, [answer])
        self.n_iter_ = np.array([self.n_iter_])
        return self
