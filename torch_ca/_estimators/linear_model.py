"""The linear model that takes any loss with any penalty."""

from dataclasses import KW_ONLY, replace
from typing import Self

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from .._fitting.agreement import Arguments
from .._fitting.arguments import are_soft_labels, has_several_columns, plain
from .._fitting.fit import Fit
from .._fitting.path import grid, walk
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._storage.checkpoint import Checkpoint
from .._types import Budget, Callback, Features, PathLike, Seed, Values
from ..losses import Logistic, Loss, Softmax, Squared
from ..penalties import L2, GroupL2, Penalty
from ..solvers._method import Solver
from .base import Linear, estimator, to_numpy
from .weighting import class_factors


@estimator
class AnyLinear(Linear):
    """The base of `LinearModel` and `LinearModelCV`. Its `loss` makes it a classifier or a regressor."""

    loss: Loss | None = None
    penalty: Penalty | None = None
    _: KW_ONLY
    fit_intercept: bool = True

    def _loss(self) -> Loss:
        if not isinstance(self.loss, Loss | None):
            raise ValueError(
                f"loss must be an object from torch_ca.losses, or of a subclass of Loss, not {self.loss!r}."
            )
        return self.loss or Squared()

    def _penalty(self) -> Penalty:
        if not isinstance(self.penalty, Penalty | None):
            raise ValueError(f"penalty must be None or an object from torch_ca.penalties, not {self.penalty!r}.")
        return self.penalty or L2(0.0)

    def _needs_even_penalty(self) -> bool:
        penalty = self._penalty()
        unbounded = penalty.lower is None and penalty.upper is None
        return isinstance(penalty, GroupL2) or (
            unbounded and not penalty.shares()[0] and self._loss()._duals_at_bounds()
        )

    @property
    def _classifies(self) -> bool:
        return getattr(self.loss, "target_kind", "real") != "real"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = not self._classifies
        if self._classifies:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags()
        else:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
        return tags

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._loss()
        self._penalty()

    def _take_in(self, arguments: Arguments) -> Fit:
        is_two_class = getattr(self.loss, "target_kind", None) == "binary"
        if is_two_class and arguments.y is not None and has_several_columns(arguments.y):
            return self._agree(arguments, "tags", self._loss)
        fit = self._agree(arguments, "labels" if self._classifies else "targets", self._loss)
        if self._classifies and not fit.has_soft_labels:
            class_factors(fit, None)  # there must be two classes
        return fit

    def _objective(self, fit: Fit) -> Objective:
        return fit.mean_objective(self._loss(), fit.terms(self._penalty()), intercept=self.fit_intercept)

    def _unit_objective(self, fit: Fit) -> Objective:
        """Return the objective with a penalty of strength 1."""
        terms = fit.terms(replace(self._penalty(), alpha=1.0))
        return fit.mean_objective(self._loss(), terms, intercept=self.fit_intercept)

    def _store(self, fit: Fit, answer: Answer) -> None:
        self.coef_ = to_numpy(answer.coefficients)
        self.intercept_ = to_numpy(answer.intercept)
        self.__dict__.pop("classes_", None)
        self.__dict__.pop("multilabel_", None)
        if self._classifies:
            self.classes_ = fit.classes
            self.multilabel_ = fit.tags is not None
        elif fit.targets.ndim == 1:
            self.coef_ = self.coef_[0]
            self.intercept_ = float(self.intercept_[0])

    @available_if(lambda model: model._classifies)
    def decision_function(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Return the scores: one for two classes, and otherwise one for each class."""
        scores = self._scores(X, offset)
        if scores.shape[1] == 2 and not self._is_multilabel:  # a softmax over two classes
            return scores[:, 1] - scores[:, 0]
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @shielded
    def predict(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Return labels, or for a regression the scores through the loss's inverse link."""
        if not self._classifies:
            return to_numpy(self._loss().predict(torch.from_numpy(self._scores(X, offset))))
        scores = self.decision_function(X, offset)
        if self._is_multilabel:
            return (scores > 0).astype(int)
        labels: np.ndarray = self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
        return labels

    @available_if(lambda model: isinstance(model.loss, Logistic | Softmax))
    def predict_proba(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Return the probabilities, with a column for each class."""
        scores = self.decision_function(X, offset)
        if self._is_multilabel:
            return expit(scores)
        if scores.ndim == 1:
            return expit(np.stack([-scores, scores], 1))
        return softmax(scores if isinstance(self.loss, Softmax) else -np.logaddexp(0, -scores), 1)

    def score(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> float:
        """Return the accuracy, or for a regression R²."""
        y = y.toarray() if hasattr(y, "toarray") else np.asarray(plain(y))
        if self._classifies and are_soft_labels(y, self._loss()):  # score against the likeliest class
            y = y.argmax(1) if has_several_columns(y) else y > 0.5
        metric = accuracy_score if self._classifies else r2_score
        return float(metric(y, self.predict(X, offset), sample_weight=plain(sample_weight)))


@estimator
class LinearModel(AnyLinear):
    """Minimises the weighted mean of loss(x·w + b + offset, y), plus penalty(w).

    A classification loss makes it a classifier. With three classes or more, a two-class loss fits each class against
    the rest. `Logistic` also takes proportions as `y`, and `Softmax` takes rows of them; the classes are then numbered
    from 0. A regression's `y` may have a column for each of several targets.
    Under a two-class loss, `y` may have a column of 0 and 1 for each label.

    Args:
        loss: An object from `torch_ca.losses`, or of your own subclass of `Loss`. By default `Squared()`.
        penalty: An object from `torch_ca.penalties`. By default none.

    Attributes:
        coef_: The coefficients, in shape (features,) for one target, and otherwise (outputs, features).
        intercept_: A number for one target, and otherwise one for each output.
        classes_: A classifier's labels, in sorted order.
        multilabel_: Whether `y` had a column for each label. Predictions then have too.

    Example:
        >>> model = LinearModel(torch_ca.losses.Huber(1.0), torch_ca.penalties.L1(0.01)).fit(X, y)
        >>> gap, plan = model.result_.gap, model.result_.plan
    """

    solver: str | Solver = "auto"
    _: KW_ONLY
    warm_start: bool = False

    def __init__(
        self,
        loss: Loss | None = None,
        penalty: Penalty | None = None,
        solver: str | Solver = "auto",
        *,
        fit_intercept: bool = True,
        warm_start: bool = False,
        standardize: bool = False,
        drop_first: bool = False,
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Seed = None,
        memory_budget: Budget = None,
        checkpoint: PathLike | Checkpoint | None = None,
        callback: Callback | None = None,
        verbose: bool | int = False,
    ) -> None:
        """Store the settings. This is written out because a dataclass would put the inherited `solver` first."""
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> Self:
        """Fit to `y`. `offset` is added to each sample's score, and may have a column for each output."""
        fit = self._take_in(Arguments(X, y, sample_weight, offset))
        with fit.session:
            solution = self._solve(fit, self._objective(fit))
        self._store(fit, solution.model)
        self._finish(fit, X)
        return self

    @shielded
    def path(
        self,
        X: Features,
        y: Values,
        alphas: int | Values = 30,
        *,
        eps: float | None = None,
        sample_weight: Values | None = None,
        offset: Values | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Make warm-started fits for falling values of the penalty's alpha. The model itself is left as it is.

        `alphas` and `eps` are as in `LinearModelCV`. Returns `(alphas, coefs, intercepts, gaps)`, with the alphas along
        the last dimension of each.
        """
        fit = self._take_in(Arguments(X, y, sample_weight, offset))
        with fit.session:
            objective = self._unit_objective(fit)
            values = grid(fit, objective, alphas, eps)
            fitted = LinearModel(self.loss)
            coefs = []
            intercepts = []
            gaps = []
            for solution in walk(fit, objective, values):
                fitted._store(fit, solution.model)
                gaps.append(sum(result.gap for result in solution.results))
                coefs.append(fitted.coef_ if fit.divisors is None else fitted.coef_ / to_numpy(fit.divisors))
                intercepts.append(fitted.intercept_)
        fit.session.result()
        return values, np.stack(coefs, -1), np.stack(intercepts, -1), np.array(gaps)
