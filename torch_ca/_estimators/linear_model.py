"""Any loss with any penalty."""

from dataclasses import KW_ONLY, replace
from typing import Self

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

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
from ..solvers._run import Solver
from .base import Linear, estimator, plain, to_numpy, to_tensor
from .weighting import class_factors


@estimator
class AnyLinear(Linear):
    """Predicts as its `loss` says."""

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
        return isinstance(penalty, GroupL2) or (unbounded and not penalty.shares()[0] and self._loss()._duals_rest())

    @property
    def _classifies(self) -> bool:
        return getattr(self.loss, "target_kind", "real") != "real"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required, tags.target_tags.multi_output = True, not self._classifies
        if self._classifies:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._loss()
        self._penalty()

    def _take_in(self, X: Features, y: Values, sample_weight: Values | None, offset: Values | None) -> Fit:
        fit = self._agree(X, y, sample_weight, "labels" if self._classifies else "targets", offset, self._loss)
        if self._classifies:
            class_factors(fit, None)  # there must be two classes
        return fit

    def _outputs(self, fit: Fit) -> list[int | None]:
        """One for each objective. Softmax has a single one for all classes."""
        if not self._classifies:
            return list(range(fit.targets.shape[1] if fit.targets.ndim == 2 else 1))
        return (
            list(range(len(fit.classes))) if len(fit.classes) > 2 and self._loss().target_kind == "binary" else [None]
        )

    def _objective(
        self, fit: Fit, penalty: Penalty, output: int | None, weights: torch.Tensor | None = None
    ) -> Objective:
        features, total = fit.features(self.fit_intercept, weights), fit.weight_of(weights)
        terms = fit.terms(penalty).scaled(total)
        return fit.objective(features, self._loss(), terms, 1 / total, output)

    def _unit_objectives(self, fit: Fit, weights: torch.Tensor | None = None) -> list[Objective]:
        """Each output's objective, with a penalty of strength 1."""
        return [
            self._objective(fit, replace(self._penalty(), alpha=1.0), output, weights) for output in self._outputs(fit)
        ]

    def _store(self, fit: Fit, answers: list[Answer]) -> None:
        self.coef_ = np.vstack([to_numpy(answer.coefficients) for answer in answers])
        self.intercept_ = np.hstack([to_numpy(answer.intercept) for answer in answers])
        self.__dict__.pop("classes_", None)
        if self._classifies:
            self.classes_ = fit.classes
        elif fit.targets.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])

    @available_if(lambda model: model._classifies)
    def decision_function(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """The scores: one for two classes, and otherwise one for each class."""
        scores = self._scores(X, offset)
        return scores if scores.shape[1] > 2 else scores[:, 0] if scores.shape[1] == 1 else scores[:, 1] - scores[:, 0]

    @shielded
    def predict(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """Labels; or for a regression the scores through the loss's inverse link."""
        if not self._classifies:
            return to_numpy(self._loss().predict(torch.from_numpy(self._scores(X, offset))))
        scores = self.decision_function(X, offset)
        labels: np.ndarray = self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
        return labels

    @available_if(lambda model: isinstance(model.loss, Logistic | Softmax))
    def predict_proba(self, X: Features, offset: Values | None = None) -> np.ndarray:
        """A column for each class."""
        scores = self.decision_function(X, offset)
        if scores.ndim == 1:
            return expit(np.stack([-scores, scores], 1))
        return softmax(scores if isinstance(self.loss, Softmax) else -np.logaddexp(0, -scores), 1)

    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Accuracy, or for a regression R²."""
        y, sample_weight = plain(y), plain(sample_weight)
        return float(
            (accuracy_score if self._classifies else r2_score)(y, self.predict(X), sample_weight=sample_weight)
        )


@estimator
class LinearModel(AnyLinear):
    """Minimises the weighted mean of loss(x·w + b + offset, y), plus penalty(w).

    A loss of labels makes it a classifier. With three classes or more, a two-class loss takes each against the rest.
    A regression's `y` may have a column for each of several targets.

    Args:
        loss: An object from `torch_ca.losses`, or of your own subclass of `Loss`. By default `Squared()`.
        penalty: An object from `torch_ca.penalties`. By default none.

    Attributes:
        coef_: Shape (features,) for one target, and otherwise (outputs, features).
        intercept_: A number for one target, and otherwise one for each output.
        classes_: A classifier's labels, in sorted order.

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
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Seed = None,
        memory_budget: Budget = None,
        checkpoint: PathLike | Checkpoint | None = None,
        callback: Callback | None = None,
        verbose: bool | int = False,
    ) -> None:
        """Written out, since a dataclass would put the inherited `solver` first."""
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> Self:
        """`offset` is added to each sample's score. It may have a column for each output."""
        fit = self._take_in(X, y, sample_weight, offset)
        outputs, device = self._outputs(fit), fit.weights.device
        rows = len(fit.classes) if self._loss().target_kind == "classes" else len(outputs)
        starts: list[Answer | None] = [None] * len(outputs)
        if self._warm((rows, fit.data.shape[1])) or (rows == 1 and self._warm((fit.data.shape[1],))):
            parts = (to_tensor(part, device).view(len(outputs), -1) for part in (self.coef_, self.intercept_))
            starts = [Answer(*pair) for pair in zip(*parts, strict=True)]
        with fit.session:
            answers = [
                fit.solve(self._objective(fit, self._penalty(), output), start, start and "primal", len(outputs))
                for output, start in zip(outputs, starts, strict=True)
            ]
        self._store(fit, answers)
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
        """Warm-started fits for falling values of the penalty's alpha. The model itself is left as it is.

        `alphas` and `eps` are as in `LinearModelCV`. Returns `(alphas, coefs, intercepts, gaps)`, with the alphas along
        the last dimension of each.
        """
        fit = self._take_in(X, y, sample_weight, offset)
        with fit.session:
            objectives = self._unit_objectives(fit)
            values = grid(objectives, alphas, eps)
            walks = [list(walk(fit, objective, values.tolist())) for objective in objectives]
        fit.session.result()
        fitted, found = LinearModel(self.loss), []
        for answers in zip(*walks, strict=True):
            fitted._store(fit, list(answers))
            found.append((fitted.coef_ / (1 if fit.divisors is None else to_numpy(fit.divisors)), fitted.intercept_))
        coefs, intercepts = (np.stack(parts, -1) for parts in zip(*found, strict=True))
        return values, coefs, intercepts, np.reshape([r.gap for r in fit.session.results], (len(walks), -1)).sum(0)
