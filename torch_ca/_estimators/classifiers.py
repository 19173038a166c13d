"""Linear support vector machines and logistic regression."""

import math
from dataclasses import KW_ONLY
from typing import Self

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from .. import losses, penalties
from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns, plain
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
_ROWS_OF_A_CLASS = 3  # labels with fewer rows than this for each class, on average, are taken to be IDs


class LinearClassifier(Classifier, Linear):
    classes_: np.ndarray
    fit_intercept: bool
    class_weight: ClassWeight
    _attributes = CLASSIFIER_ATTRIBUTES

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

    def decision_function(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Return the scores, with `offset` added: one for two classes, and otherwise one for each class."""
        scores = self._scores(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Features, offset: Values | None = None) -> np.ndarray:
        scores = self.decision_function(X, offset)
        if self._is_multilabel:
            return (scores > 0).astype(int)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> float:
        """Return the accuracy, on this rank's rows."""
        return float(accuracy_score(plain(y), self.predict(X, offset), sample_weight=plain(sample_weight)))


class MarginClassifier(LinearClassifier):
    """Minimises C·Σ weights·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2."""

    def _strengths(self) -> tuple[float, float]:
        """Return C and the L1 ratio."""
        raise NotImplementedError

    def _penalty(self) -> penalties.Penalty:
        C, l1_ratio = self._strengths()
        return penalties.ElasticNet(1 / C, l1_ratio)

    def _take_in(self, arguments: Arguments) -> Fit:
        has_tags = arguments.y is not None and has_several_columns(arguments.y)
        return self._agree(arguments, "tags" if has_tags else "labels")

    def _loss_of(self, fit: Fit) -> losses.Loss:
        loss = self._loss_for(len(fit.classes) if fit.tags is None else 2)
        if loss.target_kind == "classes" and fit.offset is not None and fit.offset.shape[1:].numel() == 1:
            raise ValueError(
                f"One offset for all {len(fit.classes)} classes would change no probability. Give it a column for each."
            )
        return loss

    def _penalised(self, fit: Fit, C: float, l1_ratio: float) -> Objective:
        """Return the objective at these strengths, without the classes' weights."""
        terms = fit.terms(penalties.ElasticNet(1 / C, l1_ratio))
        return fit.objective(self._loss_of(fit), terms, intercept=self.fit_intercept, scale=C)

    def _objective(self, fit: Fit) -> Objective:
        if fit.tags is None and (len(fit.classes) <= 2 or self._loss_of(fit).target_kind == "classes"):
            return self._penalised(class_weighted(fit, self.class_weight), *self._strengths())
        reweighted = label_weighting(fit, self.class_weight)
        objective = self._penalised(fit, *self._strengths())
        if reweighted is not None:
            objective.own_features = lambda label: reweighted(label).features(self.fit_intercept)
        return objective

    def _store(self, fit: Fit, X: Features, model: Answer, model_from: int = 0) -> None:
        self.classes_ = fit.classes
        self.coef_ = to_numpy(model.coefficients)
        self.intercept_ = to_numpy(model.intercept)
        self.multilabel_ = fit.tags is not None
        self._finish(fit, X, model_from)

    @shielded
    def _fit(self, arguments: Arguments) -> Self:
        fit = self._take_in(arguments)
        with fit.session:
            solution = self._solve(fit, self._objective(fit))
        self._store(fit, arguments.X, solution.model)
        return self


@estimator
class LinearSVC(MarginClassifier):
    """Minimises ‖w‖²/2 (or ‖w‖₁) + C·Σ loss, one class against the rest. The intercept is not penalised.

    `y` may be a dense or sparse matrix of 0 and 1, with a column for each label. A label that no sample has gets
    zero coefficients and an intercept of −1.

    Args:
        penalty: "l2", or with the squared hinge "l1".
        loss: "hinge" for max(0, 1 − y·score), or "squared_hinge" for its square.
        multi_class: Must be "ovr".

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
    # These arguments of scikit-learn's are accepted, and have no effect.
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0
    multi_class: str = "ovr"

    def _loss(self) -> losses.Loss:
        return losses.Hinge() if self.loss == "hinge" else losses.SquaredHinge()

    def _strengths(self) -> tuple[float, float]:
        return self.C, float(self.penalty == "l1")

    def _needs_even_penalty(self) -> bool:
        return self.penalty == "l2"

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("C", self.C, positive=True)
        choice("loss", self.loss, ("hinge", "squared_hinge"))
        choice("penalty", self.penalty, ("l2",) if self.loss == "hinge" else ("l1", "l2"))
        choice("multi_class", self.multi_class, ("ovr",))

    def _numbers_for_classes(self, fit: Fit) -> float:
        """Ask for room for all the classes' scores only if the labels look like IDs.

        Classes are solved a block at a time, so any number of them fits in memory. But a fit to IDs would take hours,
        to no purpose, and it is better refused.
        """
        are_ids = fit.data.shape[0] < _ROWS_OF_A_CLASS * len(fit.classes)
        return fit.score_count if are_ids else 0.0

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, *, offset: Values | None = None) -> Self:
        """Fit to the labels `y`. `offset` is added to the scores, and may have a column for each class."""
        return self._fit(Arguments(X, y, sample_weight, offset))


@estimator
class LogisticBase(MarginClassifier):
    _: KW_ONLY
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    # These arguments of scikit-learn's are accepted, and have no effect.
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None

    def _loss(self) -> losses.Loss:
        return losses.Logistic()

    def _loss_for(self, classes: int) -> losses.Loss:
        return losses.Softmax() if classes > 2 else self._loss()

    def predict_proba(self, X: Features, offset: Values | None = None) -> np.ndarray:
        scores = self.decision_function(X, offset)
        if self._is_multilabel:
            return expit(scores)
        return expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else softmax(scores, 1)

    def predict_log_proba(self, X: Features, offset: Values | None = None) -> np.ndarray:
        scores = self.decision_function(X, offset)
        if self._is_multilabel:
            return log_expit(scores)
        return log_expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else log_softmax(scores, 1)


def l1_ratio_of(penalty: str | None, l1_ratio: float | None) -> float:
    choice("penalty", penalty, ("auto", "l1", "l2", "elasticnet", None))
    if penalty in ("auto", "elasticnet"):
        return number("l1_ratio", 0.0 if l1_ratio is None and penalty == "auto" else l1_ratio, most=1)
    return float(penalty == "l1")


@estimator
class LogisticRegression(LogisticBase):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2; multinomial for three classes or more.

    `y` may be a dense or sparse matrix of 0 and 1, with a column for each label. A label that no sample has gets
    zero coefficients and a probability of 5e-17.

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

    @property
    def _is_unpenalised(self) -> bool:
        return self.penalty is None or math.inf == self.C

    def _strengths(self) -> tuple[float, float]:
        l1_ratio = l1_ratio_of(self.penalty, self.l1_ratio)
        if self._is_unpenalised:
            return UNPENALISED_C, 0.0
        return number("C", self.C, positive=True), l1_ratio

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._strengths()

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, *, offset: Values | None = None) -> Self:
        """Fit to the labels `y`. `offset` is added to the scores. With three classes or more, give each a column."""
        self._fit(Arguments(X, y, sample_weight, offset))
        self.n_iter_ = np.array([self.n_iter_])
        return self
