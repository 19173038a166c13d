"""Linear support vector machines and logistic regression."""

import math
from dataclasses import KW_ONLY
from typing import Self

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.utils.validation import check_is_fitted

from .. import losses, penalties
from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Values
from .base import Classifier, Linear, estimator, to_numpy
from .descriptions import CLASSIFIER_ATTRIBUTES
from .weighting import ClassWeight, class_weighted, label_weighting

UNPENALISED_C = 1e10  # with no penalty at all, separable data has no optimum, and no data has a dual point
_ROWS_OF_A_CLASS = 3  # on average. Labels that have fewer are taken for IDs


class LinearClassifier(Classifier, Linear):
    classes_: np.ndarray
    fit_intercept: bool
    class_weight: ClassWeight
    _attributes = CLASSIFIER_ATTRIBUTES

    def _penalised(self, fit: Fit, loss: losses.Loss, C: float, l1_ratio: float) -> Objective:
        """Return C·Σ weights·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2."""
        terms = fit.terms(penalties.ElasticNet(1 / C, l1_ratio))
        return fit.objective(loss, terms, intercept=self.fit_intercept, scale=C)

    @property
    def _is_multilabel(self) -> bool:
        return getattr(self, "multilabel_", False)

    def _take_in(self, X: Features, y: Values, sample_weight: Values | None) -> Fit:
        kind = "tags" if y is not None and has_several_columns(y) else "labels"
        return self._agree(Arguments(X, y, sample_weight), kind)

    def _class_weighted(self, fit: Fit, loss: losses.Loss, C: float, l1_ratio: float) -> Objective:
        """As `_penalised`, with the classes' weights."""
        if fit.tags is None and (len(fit.classes) <= 2 or loss.target_kind == "classes"):
            return self._penalised(class_weighted(fit, self.class_weight), loss, C, l1_ratio)
        reweighted = label_weighting(fit, self.class_weight)
        objective = self._penalised(fit, loss, C, l1_ratio)
        if reweighted is not None:
            objective.own_features = lambda label: reweighted(label).features(self.fit_intercept)
        return objective

    def _store(self, fit: Fit, X: Features, model: Answer, model_from: int = 0) -> None:
        self.classes_ = fit.classes
        self.coef_ = to_numpy(model.coefficients)
        self.intercept_ = to_numpy(model.intercept)
        self.multilabel_ = fit.tags is not None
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
        if self._is_multilabel:
            return (scores > 0).astype(int)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


@estimator
class LinearSVC(LinearClassifier):
    """Minimises ‖w‖²/2 (or ‖w‖₁) + C·Σ loss, one class against the rest. The intercept is not penalised.

    `y` may be a dense or sparse matrix of 0 and 1, with a column for each label. One that no sample has gets zero
    coefficients and an intercept of −1.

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

    def _numbers_for_classes(self, fit: Fit) -> float:
        """Classes are solved a block at a time, so any number fits. For IDs that would take hours, to no purpose."""
        are_ids = fit.data.shape[0] < _ROWS_OF_A_CLASS * len(fit.classes)
        return fit.score_count if are_ids else 0.0

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._take_in(X, y, sample_weight)
        loss = losses.Hinge() if self.loss == "hinge" else losses.SquaredHinge()
        with fit.session:
            solution = self._solve(fit, self._class_weighted(fit, loss, self.C, float(self.penalty == "l1")))
        self._store(fit, X, solution.model)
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
        if self._is_multilabel:
            return expit(scores)
        return expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else softmax(scores, 1)

    def predict_log_proba(self, X: Features) -> np.ndarray:
        scores = self.decision_function(X)
        if self._is_multilabel:
            return log_expit(scores)
        return log_expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else log_softmax(scores, 1)


def log_loss(fit: Fit) -> losses.Loss:
    return losses.Logistic() if len(fit.classes) == 2 or fit.tags is not None else losses.Softmax()


def l1_share(penalty: str | None, l1_ratio: float | None) -> float:
    choice("penalty", penalty, ("auto", "l1", "l2", "elasticnet", None))
    if penalty in ("auto", "elasticnet"):
        return number("l1_ratio", 0.0 if l1_ratio is None and penalty == "auto" else l1_ratio, most=1)
    return float(penalty == "l1")


@estimator
class LogisticRegression(LogisticBase):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2; multinomial for three classes or more.

    `y` may be a dense or sparse matrix of 0 and 1, with a column for each label. One that no sample has gets zero
    coefficients and a probability of 5e-17.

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
        fit = self._take_in(X, y, sample_weight)
        with fit.session:
            solution = self._solve(fit, self._class_weighted(fit, log_loss(fit), *self._strengths()))
        self._store(fit, X, solution.model)
        self.n_iter_ = np.array([self.n_iter_])
        return self
