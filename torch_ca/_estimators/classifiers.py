"""Linear support vector machines and logistic regression."""

import math
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import losses, penalties
from .._checks import choice, number
from .._fitting.fit import Fit
from .._host import shielded
from .._matrix import Matrix
from .._problems.problem import Answer
from .._types import Features, Values
from .base import Classifier, Linear, estimator, to_numpy, to_tensor
from .descriptions import CLASSIFIER_ATTRIBUTES
from .weighting import ClassWeight, class_factors, class_weighted

UNPENALISED_C = 1e10  # with no penalty at all, separable data has no optimum, and no data has a dual point


class LinearClassifier(Classifier, Linear):
    classes_: np.ndarray
    fit_intercept: bool
    _attributes = CLASSIFIER_ATTRIBUTES

    def _solve_for(
        self,
        fit: Fit,
        loss: losses.Loss,
        weights: Tensor | None,
        C: float,
        l1_ratio: float,
        start: Answer | None,
        output: int | None = None,
    ) -> Answer:
        """C·Σ weights·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2"""
        terms = fit.terms(penalties.ElasticNet(1 / C, l1_ratio))
        objective = fit.objective(fit.features(self.fit_intercept, weights), loss, terms, C, output)
        objective.keeps_dual = bool(getattr(self, "warm_start", False) or hasattr(self, "Cs"))
        return fit.solve(objective, start)

    def _starts(self, fit: Fit, rows: int) -> list[Answer | None]:
        """The last fit's answers, if this one is to start from them."""
        if not (self._warm((rows, fit.data.shape[1])) and hasattr(self, "_answers")):
            return [None] * rows
        parts: Any = [[p if p is None else to_tensor(p, fit.weights.device) for p in saved] for saved in self._answers]
        return [Answer(*answer) for answer in parts]

    def _store(self, fit: Fit, X: Features, answers: list[Answer], model_from: int = 0) -> None:
        self.classes_ = fit.classes
        self.coef_ = np.vstack([to_numpy(answer.coefficients) for answer in answers])
        self.intercept_ = np.hstack([to_numpy(answer.intercept) for answer in answers])
        if getattr(self, "warm_start", False):
            self._answers: list[Any] = [[None if p is None else to_numpy(p) for p in answer] for answer in answers]
        self._finish(fit, X, model_from)

    def sparsify(self) -> Self:
        """Hold `coef_` as a SciPy matrix, which is smaller if most coefficients are zero."""
        check_is_fitted(self)
        self.coef_ = csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Undo `sparsify`."""
        check_is_fitted(self)
        self.coef_ = csr_matrix(self.coef_).toarray()
        return self

    def decision_function(self, X: Features) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Features) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


@estimator
class LinearSVC(LinearClassifier):
    """Minimises ‖w‖²/2 (or ‖w‖₁) + C·Σ loss, one class against the rest. The intercept is not penalised.

    Args:
        penalty: "l2", or with the squared hinge "l1".
        loss: "hinge" for max(0, 1 − y·score), or "squared_hinge" for its square.
        multi_class: Only "ovr".

    Example:
        >>> predicted = LinearSVC(C=0.5).fit(X, labels).predict(X)
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    warm_start: bool = False
    # scikit-learn's, and without effect.
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0
    multi_class: str = "ovr"

    def _needs_even_penalty(self) -> bool:
        return self.penalty == "l2"

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("C", self.C, positive=True)
        choice("loss", self.loss, ("hinge", "squared_hinge"))
        choice("penalty", self.penalty, ("l2",) if self.loss == "hinge" else ("l1", "l2"))
        choice("multi_class", self.multi_class, ("ovr",))

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(X, y, sample_weight, "labels")
        with fit.session:
            factors = class_factors(fit, self.class_weight)[fit.targets]
            loss = losses.Hinge() if self.loss == "hinge" else losses.SquaredHinge()
            positives, answers = range(len(fit.classes)) if len(fit.classes) > 2 else [1], []
            for positive, start in zip(positives, self._starts(fit, len(positives)), strict=False):
                weights = None
                if self.class_weight is not None:  # as in LIBLINEAR, it does not count among the rest
                    weights = fit.weights * torch.where((fit.targets == positive) | (len(positives) == 1), factors, 1.0)
                answers.append(
                    self._solve_for(fit, loss, weights, self.C, float(self.penalty == "l1"), start, positive)
                )
        self._store(fit, X, answers)
        return self


@estimator
class LogisticBase(LinearClassifier):
    _: KW_ONLY
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    # scikit-learn's, and without effect.
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None

    def predict_proba(self, X: Features) -> np.ndarray:
        scores = self.decision_function(X)
        return expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else softmax(scores, 1)

    def predict_log_proba(self, X: Features) -> np.ndarray:
        scores = self.decision_function(X)
        return log_expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else log_softmax(scores, 1)


def log_loss(fit: Fit) -> losses.Loss:
    return losses.Logistic() if len(fit.classes) == 2 else losses.Softmax()


def l1_share(penalty: str | None, l1_ratio: float | None) -> float:
    choice("penalty", penalty, ("auto", "l1", "l2", "elasticnet", None))
    if penalty in ("auto", "elasticnet"):
        return number("l1_ratio", 0.0 if l1_ratio is None and penalty == "auto" else l1_ratio, most=1)
    return float(penalty == "l1")


@estimator
class LogisticRegression(LogisticBase):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2; multinomial for three classes or more.

    Args:
        penalty: "l1" and "l2" override `l1_ratio`. None, like `C=inf`, stands for an L2 penalty with C = 1e10.

    Example:
        >>> chances = LogisticRegression(C=0.5).fit(X, labels).predict_proba(X)
    """

    penalty: str | None = "auto"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    def _strengths(self) -> tuple[float, float]:
        share = l1_share(self.penalty, self.l1_ratio)
        if self.penalty is None or math.inf == self.C:
            return UNPENALISED_C, 0.0
        return number("C", self.C, positive=True), share

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._strengths()

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(X, y, sample_weight, "labels")
        with fit.session:
            weights = class_weighted(fit, self.class_weight)
            start = self._starts(fit, 1 if len(fit.classes) == 2 else len(fit.classes))[0]
            answer = self._solve_for(fit, log_loss(fit), weights, *self._strengths(), start)
        self._store(fit, X, [answer])
        self.n_iter_ = np.array([self.n_iter_])
        return self
