"""Ridge with its penalty chosen by cross-validation, and ridge as a classifier."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit, signs
from .._fitting.folds import cross_validate, draw_folds, scores_of
from .._fitting.targets import ridge_targets
from .._host import shielded
from .._matrix import Matrix
from .._problems.leave_one_out import left_out_residuals
from .._problems.objective import Objective
from .._problems.problem import Answer, stacked
from .._types import Features, Values
from ..penalties import L2, Penalty
from .base import estimator, to_numpy
from .classifiers import LinearClassifier
from .least_squares import LeastSquares, Ridge
from .regression import LinearTargets
from .weighting import ClassWeight, class_weighted


class _Predicted(Ridge):
    """Takes predictions for X, so that scikit-learn's scorers work on what the ranks have computed."""

    def predict(self, X: Features) -> np.ndarray:
        return np.asarray(X)


@estimator
class RidgeCV(LeastSquares):
    """`Ridge`, with alpha chosen by leave-one-out cross-validation, for the cost of one eigendecomposition.

    Args:
        alphas: The values to try.
        scoring: A scorer, or its name, that looks only at predictions. By default the squared error; with `cv`, R².
        cv: None to leave out one sample at a time; or a number of folds, or a scikit-learn splitter.
        store_cv_results: Keep each sample's squared error, or with `scoring` its prediction, in `cv_results_`.
        alpha_per_target: Choose an alpha for each target.
        gcv_mode: scikit-learn's, accepted and without effect.

    Attributes:
        alpha_: The chosen alpha, or one for each target.
        best_score_: Its score.
        cv_results_: For this rank's rows: shape (samples, alphas), or (samples, targets, alphas).

    Example:
        >>> best = RidgeCV(alphas=[0.1, 1, 10]).fit(X, y).alpha_
    """

    alphas: Values = (0.1, 1.0, 10.0)
    _: KW_ONLY
    fit_intercept: bool = True
    scoring: str | Callable[..., float] | None = None
    cv: Any = None
    store_cv_results: bool = False
    alpha_per_target: bool = False
    gcv_mode: str | None = None

    def _grid(self) -> list[float]:
        return [
            number("alphas", alpha, positive=self.cv is None) for alpha in np.ravel(np.asarray(self.alphas)).tolist()
        ]

    def _penalty(self) -> Penalty:
        return L2(1.0)

    def _needs_even_penalty(self) -> bool:
        return True

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("the number of alphas", len(self._grid()), positive=True)
        get_scorer(self.scoring)
        if self.cv is not None and (self.store_cv_results or self.alpha_per_target):
            raise ValueError("store_cv_results and alpha_per_target are for leave-one-out, so they need cv=None.")

    def _ridge(self, fit: Fit, alpha: float, output: int | None) -> Objective:
        return fit.objective(self._loss(), fit.terms(L2(alpha)), intercept=self.fit_intercept, scale=2.0, output=output)

    def _objective(self, fit: Fit, output: int | None) -> Objective:
        alpha = self.alpha_ if self._shares_penalty() else self.alpha_[output]
        return self._ridge(fit, float(alpha), output)

    def _shares_penalty(self) -> bool:
        return np.size(self.alpha_) == 1

    def _scored(self, fit: Fit, predictions: Tensor, weighted: bool) -> np.ndarray:
        """From shape (samples, targets, alphas) to (1, alphas), or to a row for each target."""
        held = fit.weights > 0
        parts = fit.target_columns, predictions, fit.weights
        truth, guesses, weights = (to_numpy(fit.data.gather_some_rows(part[held])) for part in parts)
        scorer = get_scorer(self.scoring or "r2")
        weighting = {"sample_weight": weights} if weighted else {}
        apart = self.alpha_per_target or fit.target_count == 1
        columns: list[Any] = list(range(fit.target_count)) if apart else [slice(None)]
        return np.array([[scorer(_Predicted(), p[k].T, truth[:, k], **weighting) for p in guesses.T] for k in columns])

    def _left_out(self, fit: Fit) -> np.ndarray:
        targets = fit.target_columns
        alphas = targets.new_tensor(self._grid())
        residuals = left_out_residuals(fit.features(self.fit_intercept), targets, fit.weights, alphas)
        if self.scoring is None:
            kept = residuals.square_() * fit.weights[:, None, None]
        else:
            kept = targets[:, :, None] - residuals
        if self.store_cv_results:
            self.cv_results_ = to_numpy(kept if fit.targets.ndim == 2 else kept[:, 0])
        if self.scoring is not None:
            return self._scored(fit, kept, fit.weighted)
        errors = to_numpy(fit.total(kept.sum(0))) / fit.data.shape[0]
        return -errors if self.alpha_per_target else -errors.mean(0, keepdims=True)

    def _candidates(self, fit: Fit) -> Iterator[Answer]:
        count = fit.target_count
        for alpha in self._grid():
            objective_of = partial(self._ridge, fit, alpha)
            answers = ridge_targets(fit, objective_of) if count > 1 else None
            yield stacked(answers or [fit.solve(objective_of(output), solves=count) for output in range(count)])

    def _by_folds(self, fit: Fit) -> np.ndarray:
        def score(held_out: Fit, answers: list[Answer]) -> list[float]:
            return self._scored(held_out, scores_of(held_out.data, answers).transpose(1, 2), fit.weighted)[0].tolist()

        return cross_validate(fit, draw_folds(fit, self.cv), self._candidates, score).mean(1)[None]

    def _choose(self, fit: Fit) -> None:
        scores = self._left_out(fit) if self.cv is None else self._by_folds(fit)
        scores = to_numpy(fit.data.comm.agree(torch.from_numpy(scores))[0])
        alphas = np.array(self._grid())[np.nan_to_num(scores, nan=-np.inf).argmax(1)]
        best = scores.max(1)
        self.alpha_: Any = alphas if len(scores) > 1 else float(alphas[0])
        self.best_score_: Any = best if len(scores) > 1 else float(best[0])


@estimator
class RidgeClassifier(LinearClassifier, LinearTargets):
    """Minimises ‖Y − X·Wᵀ − b‖² + alpha·‖W‖², where Y is 1 for a sample's class and −1 for the others.

    `y` may also be a matrix of 0 and 1, with a column for each label that a sample can have.

    Attributes:
        multilabel_: Whether `y` was such a matrix. Predictions then are too.

    Example:
        >>> predicted = RidgeClassifier(alpha=2.0).fit(X, labels).predict(X)
    """

    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    positive: bool = False
    copy_X: bool = True

    def _penalty(self) -> Penalty:
        return L2(self.alpha, positive=self.positive)

    def _objective(self, fit: Fit, output: int | None) -> Objective:
        terms = fit.terms(self._penalty())
        return fit.objective(self._loss(), terms, intercept=self.fit_intercept, scale=2.0, output=output)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        several = has_several_columns(y)
        fit = self._agree(Arguments(X, y, sample_weight), "targets" if several else "labels")
        if several:
            with fit.data.comm.together():
                if self.class_weight is not None or ((fit.targets != 0) & (fit.targets != 1)).any():
                    raise ValueError("A y with several columns must hold only 0 and 1, and takes no class_weight.")
            fit = replace(fit, classes=np.arange(fit.target_count), targets=signs(fit.targets == 1), target_level=None)
        else:
            first = 1 if len(fit.classes) == 2 else 0
            positives = torch.arange(first, len(fit.classes), device=fit.targets.device)
            fit = replace(class_weighted(fit, self.class_weight), targets=signs(fit.targets[:, None] == positives))
        self._fit_agreed(fit, X)
        self.classes_ = fit.classes
        self.coef_ = np.atleast_2d(self.coef_)
        self.multilabel_ = several
        return self

    def predict(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return (self._scores(X) > 0).astype(int) if self.multilabel_ else super().predict(X)
