"""Ridge with its penalty chosen by cross-validation, and ridge as a classifier."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import number
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit, signs
from .._fitting.path import scores_of
from .._host import shielded
from .._matrix import Matrix
from .._problems.leave_one_out import left_out_residuals
from .._problems.objective import Objective
from .._types import Features, Values
from ..penalties import L2, Penalty
from .base import estimator, to_numpy
from .classifiers import LinearClassifier
from .least_squares import LeastSquares, Ridge
from .regression import LinearTargets
from .weighting import ClassWeight, class_weighted, folds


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

    def _ridge(self, fit: Fit, alpha: float, output: int, weights: Tensor | None = None) -> Objective:
        return fit.objective(fit.features(self.fit_intercept, weights), self._loss(), fit.terms(L2(alpha)), 2.0, output)

    def _objective(self, fit: Fit, output: int) -> Objective:
        return self._ridge(fit, float(np.ravel(self.alpha_)[output % np.size(self.alpha_)]), output)

    def _shares_penalty(self) -> bool:
        return np.size(self.alpha_) == 1

    def _scored(self, fit: Fit, predictions: Tensor, weights: Tensor) -> np.ndarray:
        """From shape (samples, targets, alphas) to (1, alphas), or to a row for each target."""
        held = to_numpy(fit.data.gather_rows(weights)) > 0
        truth, guesses, factors = (
            to_numpy(fit.data.gather_rows(p))[held] for p in (fit.target_rows.T, predictions, weights)
        )
        scorer, weighting = get_scorer(self.scoring or "r2"), {"sample_weight": factors} if fit.weighted else {}
        count = truth.shape[1]
        columns: list[Any] = list(range(count)) if self.alpha_per_target or count == 1 else [slice(None)]
        return np.array([[scorer(_Predicted(), p[k].T, truth[:, k], **weighting) for p in guesses.T] for k in columns])

    def _left_out(self, fit: Fit) -> np.ndarray:
        targets, data = fit.target_rows.T, fit.data
        residuals = left_out_residuals(
            fit.features(self.fit_intercept), targets, fit.weights, targets.new_tensor(self._grid())
        )
        kept = (
            residuals.square_() * fit.weights[:, None, None]
            if self.scoring is None
            else targets[:, :, None] - residuals
        )
        if self.store_cv_results:
            self.cv_results_ = to_numpy(kept if fit.targets.ndim == 2 else kept[:, 0])
        if self.scoring is not None:
            return self._scored(fit, kept, fit.weights)
        errors = to_numpy(data.comm.total(data.share(kept.sum(0)))) / data.shape[0]
        return -errors if self.alpha_per_target else -errors.mean(0, keepdims=True)

    def _fold(self, fit: Fit, train: Tensor, test: Tensor) -> np.ndarray:
        weights, grid, outputs = fit.weights * train, self._grid(), range(len(fit.target_rows))
        answers = [fit.solve(self._ridge(fit, a, k, weights), solves=len(outputs)) for a in grid for k in outputs]
        return self._scored(
            fit, scores_of(fit.data, answers).view(-1, len(grid), len(outputs)).transpose(1, 2), fit.weights * test
        )

    def _choose(self, fit: Fit) -> None:
        if self.cv is None:
            scores = self._left_out(fit)
        else:
            scores = np.mean([self._fold(fit, *split) for split in folds(fit, self.cv, False)], 0)
        scores = to_numpy(fit.data.comm.agree(torch.from_numpy(scores))[0])
        alphas, best = np.array(self._grid())[np.nan_to_num(scores, nan=-np.inf).argmax(1)], scores.max(1)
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

    def _objective(self, fit: Fit, output: int) -> Objective:
        return fit.objective(fit.features(self.fit_intercept), self._loss(), fit.terms(self._penalty()), 2.0, output)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        several = has_several_columns(y)
        fit = self._agree(X, y, sample_weight, "targets" if several else "labels")
        if several:
            with fit.data.comm.together():
                if self.class_weight is not None or ((fit.targets != 0) & (fit.targets != 1)).any():
                    raise ValueError("A y with several columns must hold only 0 and 1, and takes no class_weight.")
            fit.classes, fit.targets = np.arange(fit.targets.shape[1]), signs(fit.targets == 1)
        else:
            if (weights := class_weighted(fit, self.class_weight)) is not None:
                fit.weights, fit.weighted, fit.total_weight = weights, True, fit.weight_of(weights)
            positives = torch.arange(int(len(fit.classes) == 2), len(fit.classes), device=fit.targets.device)
            fit.targets = signs(fit.targets[:, None] == positives)
        self._fit_agreed(fit, X)
        self.classes_, self.coef_, self.multilabel_ = fit.classes, np.atleast_2d(self.coef_), several
        return self

    def predict(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return (self._scores(X) > 0).astype(int) if self.multilabel_ else super().predict(X)
