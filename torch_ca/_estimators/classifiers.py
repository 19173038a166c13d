"""Linear support vector machines and logistic regression."""

import math
from dataclasses import KW_ONLY, replace
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.utils.validation import check_is_fitted

from .. import losses, penalties
from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._fitting.labels import solve_labels, solve_labels_from
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer, stacked
from .._types import Features, Values
from .base import Classifier, Linear, estimator, to_numpy
from .descriptions import CLASSIFIER_ATTRIBUTES
from .weighting import ClassWeight, class_factors, class_weighted

UNPENALISED_C = 1e10  # with no penalty at all, separable data has no optimum, and no data has a dual point
_ROWS_OF_A_CLASS = 3  # on average. Labels that have fewer are taken for IDs


class LinearClassifier(Classifier, Linear):
    classes_: np.ndarray
    fit_intercept: bool
    class_weight: ClassWeight
    _attributes = CLASSIFIER_ATTRIBUTES

    def _penalised(
        self, fit: Fit, loss: losses.Loss, C: float, l1_ratio: float, output: int | None = None
    ) -> Objective:
        """C·Σ weights·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2"""
        terms = fit.terms(penalties.ElasticNet(1 / C, l1_ratio))
        objective = fit.objective(loss, terms, intercept=self.fit_intercept, scale=C, output=output)
        objective.keeps_dual = bool(getattr(self, "warm_start", False))
        return objective

    @property
    def _is_multilabel(self) -> bool:
        return getattr(self, "multilabel_", False)

    def _take_in(self, X: Features, y: Values, sample_weight: Values | None) -> Fit:
        kind = "tags" if y is not None and has_several_columns(y) else "labels"
        return self._agree(Arguments(X, y, sample_weight), kind)

    def _each_tag(self, fit: Fit, loss: losses.Loss, C: float, l1_ratio: float) -> list[Answer]:
        """`class_weight` weighs each label's own 0 and 1."""

        def objective_of(one: Fit) -> Objective:
            if self.class_weight is not None:
                one = replace(one, classes=np.arange(2))
                one = one.reweighted(class_factors(one, self.class_weight, least=1)[one.targets])
            return self._penalised(one, loss, C, l1_ratio)

        intercept = bool(self.fit_intercept)
        starts = self._starts(fit, len(fit.classes), len(fit.classes))
        # A loss with a kink goes on from its duals, which only a label that is solved by itself keeps.
        needs_duals = getattr(self, "warm_start", False) and not loss.smooth
        if starts[0] is not None or needs_duals:
            return solve_labels_from(fit, objective_of, intercept, starts)
        return [solve_labels(fit, objective_of, intercept)]

    def _store(self, fit: Fit, X: Features, answers: list[Answer], model_from: int = 0) -> None:
        self.classes_ = fit.classes
        self.coef_, self.intercept_ = map(to_numpy, stacked(answers)[:2])
        self.multilabel_ = fit.tags is not None
        self.__dict__.pop("_duals", None)
        if getattr(self, "warm_start", False):
            self._duals = [None if answer.dual is None else to_numpy(answer.dual) for answer in answers]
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

    def _each_class(self, fit: Fit, loss: losses.Loss, l1_ratio: float) -> list[Answer]:
        factors = class_factors(fit, self.class_weight)
        if len(fit.classes) > 2 and self.class_weight is None and not self.warm_start:
            return self._each_tag(fit, loss, self.C, l1_ratio)
        positives = range(len(fit.classes)) if len(fit.classes) > 2 else [1]
        answers = []
        for positive, start in zip(positives, self._starts(fit, len(positives), len(positives)), strict=True):
            weighted = fit
            if self.class_weight is not None:  # as in LIBLINEAR, it does not count among the rest
                counts = (fit.targets == positive) | (len(positives) == 1)
                weighted = fit.reweighted(torch.where(counts, factors[fit.targets], 1.0))
            answers.append(fit.solve(self._penalised(weighted, loss, self.C, l1_ratio, positive), start))
        return answers

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._take_in(X, y, sample_weight)
        loss = losses.Hinge() if self.loss == "hinge" else losses.SquaredHinge()
        l1_ratio = float(self.penalty == "l1")
        with fit.session:
            if fit.tags is None:
                answers = self._each_class(fit, loss, l1_ratio)
            else:
                answers = self._each_tag(fit, loss, self.C, l1_ratio)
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
        if self._is_multilabel:
            return expit(scores)
        return expit(np.stack([-scores, scores], 1)) if scores.ndim == 1 else softmax(scores, 1)

    def predict_log_proba(self, X: Features) -> np.ndarray:
        scores = self.decision_function(X)
        if self._is_multilabel:
            return log_expit(scores)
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
            if fit.tags is None:
                objective = self._penalised(class_weighted(fit, self.class_weight), log_loss(fit), *self._strengths())
                (start,) = self._starts(fit, objective.outputs, solves=1)
                answers = [fit.solve(objective, start)]
            else:
                answers = self._each_tag(fit, losses.Logistic(), *self._strengths())
        self._store(fit, X, answers)
        self.n_iter_ = np.array([self.n_iter_])
        return self
