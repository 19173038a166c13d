"""Ridge with its penalty chosen by cross-validation, and ridge as a classifier."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from torch import Tensor

from .._checks import number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._fitting.folds import draw_folds, splits_of
from .._fitting.ridge_search import RidgeSearch, squared_errors, whole_residuals
from .._fitting.search import Search, cross_validate, fold_means, scores_of, skipping
from .._fitting.solve import Solution, solve
from .._host import shielded
from .._matrix import Matrix
from .._problems.forms.targets import CentredTargets
from .._problems.objective import Objective
from .._problems.outputs import signs
from .._problems.problem import Answer
from .._problems.spectra import Residuals
from .._types import Features, Validation, Values
from ..penalties import L2, Penalty
from .base import estimator, to_numpy
from .classifiers import LinearClassifier
from .least_squares import LeastSquares, Ridge
from .regression import LinearTargets
from .weighting import ClassWeight, class_weighted


class _Predicted(Ridge):
    """A stand-in regressor whose X is already the predictions, so that scikit-learn's scorers can rate them."""

    def predict(self, X: Features, offset: Values | None = None) -> np.ndarray:
        return np.asarray(X)


@estimator
class RidgeCV(LeastSquares):
    """`Ridge`, with alpha chosen by leave-one-out cross-validation, for the cost of one eigendecomposition.

    Args:
        alphas: The values to try.
        scoring: A scorer, or its name, that looks only at predictions. By default the squared error; with `cv`, R².
        cv: None to leave out one sample at a time; or a number of folds, or a scikit-learn splitter.
        store_cv_results: Keep each sample's squared error, or with `scoring` its prediction, in `cv_results_`.
        gcv_mode: Accepted for compatibility with scikit-learn. It has no effect.

    Attributes:
        alpha_: The chosen alpha, or one for each target.
        best_score_: The score of the chosen alpha.
        cv_results_: The stored results for this rank's rows, in shape (samples, alphas), or (samples, targets, alphas).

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
    patience: int | None = None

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
        if self.cv is not None and self.store_cv_results:
            raise ValueError("store_cv_results is for leave-one-out, so it needs cv=None.")

    def _unit_objective(self, fit: Fit) -> Objective:
        return fit.objective(self._loss(), fit.terms(L2(1.0)), intercept=self.fit_intercept, scale=2.0)

    def _objective(self, fit: Fit) -> Objective:
        return self._unit_objective(fit).penalised(np.broadcast_to(self.alpha_, fit.target_count).tolist())

    def _falling(self) -> np.ndarray:
        """Return the indices that sort the alphas from the largest to the smallest."""
        return np.argsort(-np.array(self._grid()), kind="stable")

    def _by_scorer(self, held_out: Fit, residuals: Tensor) -> np.ndarray:
        """Apply the scorer to residuals of shape (rows, targets, alphas)."""
        held = held_out.weights > 0
        targets = held_out.target_columns.double()
        parts = targets, targets[:, :, None] - residuals, held_out.weights
        truth, guesses, weights = (to_numpy(held_out.data.gather_some_rows(part[held])) for part in parts)
        scorer = get_scorer(self.scoring)
        weighting = {"sample_weight": weights} if held_out.weighted else {}
        apart = self.alpha_per_target or held_out.target_count == 1
        columns: list[Any] = list(range(held_out.target_count)) if apart else [slice(None)]
        return np.array([[scorer(_Predicted(), p[k].T, truth[:, k], **weighting) for k in columns] for p in guesses.T])

    def _rated(self, held_out: Fit, pieces: Iterator[Residuals], alphas: int) -> np.ndarray:
        """Return scores of shape (alphas, targets), or (alphas, 1) if the targets share an alpha."""
        if self.scoring not in (None, "r2", "neg_mean_squared_error"):
            return self._by_scorer(held_out, whole_residuals(held_out, pieces, alphas))
        errors = squared_errors(held_out, pieces, alphas)
        if self.scoring == "neg_mean_squared_error":
            scores = -errors / held_out.total_weight
        else:
            parts = held_out.data, held_out.target_columns, held_out.weights
            spread = CentredTargets(*parts, level=held_out.target_level, intercept=True).squares()
            scores = torch.where(spread > 0, 1 - errors / spread, (errors == 0).double())
        return to_numpy(scores if self.alpha_per_target else scores.mean(1, keepdim=True))

    def _left_out(self, fit: Fit, search: RidgeSearch) -> np.ndarray:
        rows = search.fit
        count = len(self._grid())
        pieces = search.left_out()
        if self.store_cv_results:
            residuals = whole_residuals(rows, pieces, count)
            pieces = iter([Residuals(slice(None), slice(None), residuals.transpose(1, 2))])
            if self.scoring is None:
                kept = residuals.square() * rows.weights[:, None, None]
            else:
                kept = rows.target_columns[:, :, None] - residuals
            kept = rows.data.carry(kept, fit.data)
            self.cv_results_ = to_numpy(kept if fit.targets.ndim == 2 else kept[:, 0])
        if self.scoring is not None:
            return self._rated(rows, pieces, count)
        errors = to_numpy(squared_errors(rows, pieces, count)) / fit.data.shape[0]
        return -errors if self.alpha_per_target else -errors.mean(1, keepdims=True)

    def _by_solves(self, fit: Fit, groups: Values | None) -> np.ndarray:
        """Solve for each alpha, and return scores of shape (falling alphas, folds, targets or 1)."""
        alphas = np.array(self._grid())[self._falling()].tolist()

        def paths(train: Fit) -> list[Iterator[Solution]]:
            unit = self._unit_objective(train)
            return [(solve(train, unit.penalised([alpha] * unit.count)) for alpha in alphas)]

        def score(held_out: Fit, answers: list[Answer]) -> np.ndarray:
            residuals = held_out.targets_less_offset()[:, None] - scores_of(held_out.data, answers)
            return self._rated(held_out, iter([Residuals(slice(None), slice(None), residuals)]), len(answers))

        return cross_validate(fit, splits_of(fit, self.cv, groups), Search(paths, len(alphas), score, self.patience))[0]

    def _held_out_scores(self, fit: Fit, groups: Values | None) -> np.ndarray:
        """Return scores of shape (falling alphas, folds, targets or 1), by eigendecompositions or by solves.

        A decomposition scores all alphas at once, so `patience` then saves no work and only limits the choice.
        """
        if fit.held_out is not None:
            if self.store_cv_results:
                raise ValueError("store_cv_results is for leave-one-out, so it takes no validation.")
            return self._by_solves(fit, groups)
        search = RidgeSearch(fit, self._grid(), self.fit_intercept)
        if self.cv is None:
            scores = self._left_out(fit, search)[:, None]
        elif search.serves_folds():
            rated_by = None if callable(self.scoring) else f"{self.scoring}, {self.alpha_per_target}"
            rate = partial(self._rated, alphas=len(self._grid()))
            scores = search.by_folds(draw_folds(fit, self.cv, groups), rate, rated_by)
        else:
            return self._by_solves(fit, groups)
        return skipping(scores[self._falling()], self.patience)

    def _choose(self, fit: Fit, groups: Values | None) -> None:
        if groups is not None and self.cv is None and fit.held_out is None:
            raise ValueError("Leave-one-out takes no groups. Give cv a splitter that does, such as GroupKFold().")
        scores = fold_means(self._held_out_scores(fit, groups), 1)[self._falling().argsort()]
        scores = np.nan_to_num(to_numpy(fit.data.comm.agree(torch.from_numpy(scores))[0]), nan=-np.inf)
        alphas = np.array(self._grid())[scores.argmax(0)]
        best = scores.max(0)
        self.alpha_: Any = alphas if len(alphas) > 1 else float(alphas[0])
        self.best_score_: Any = best if len(alphas) > 1 else float(best[0])

    @shielded
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        check_input: bool = True,
        *,
        offset: Values | None = None,
        groups: Values | None = None,
        validation: Validation = None,
    ) -> Self:
        """Choose alpha by cross-validation, and fit all the data with it.

        `groups` is passed to the splitter. `validation` gives held-out rows to use in place of folds or leave-one-out,
        as (X, y[, sample_weight[, offset]]).
        """
        fit = self._take_in(Arguments(X, y, sample_weight, offset, validation))
        with fit.session:
            self._choose(fit, groups)
            choosing = len(fit.session.results)
            solution = self._solve(fit, self._objective(fit))
        return self._store_targets(fit, X, solution, choosing)


@estimator
class RidgeClassifier(LinearClassifier, LinearTargets):
    """Minimises ‖Y − X·Wᵀ − b‖² + alpha·‖W‖², where Y is 1 for a sample's class and −1 for the others.

    `y` may also be a matrix of 0 and 1, with a column for each label that a sample can have.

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

    def _objective(self, fit: Fit) -> Objective:
        terms = fit.terms(self._penalty())
        return fit.objective(self._loss(), terms, intercept=self.fit_intercept, scale=2.0)

    def _take_in(self, arguments: Arguments) -> Fit:
        """Take in the labels as targets of ±1, with the classes' weights."""
        if arguments.y is None or not has_several_columns(arguments.y):
            fit = self._agree(arguments, "labels")
            positives = torch.arange(1 if len(fit.classes) == 2 else 0, len(fit.classes), device=fit.targets.device)
            return replace(class_weighted(fit, self.class_weight), targets=signs(fit.targets[:, None] == positives))
        fit = self._agree(arguments, "targets")
        with fit.data.comm.together():
            if self.class_weight is not None or ((fit.targets != 0) & (fit.targets != 1)).any():
                raise ValueError("A y with several columns must hold only 0 and 1, and takes no class_weight.")
        return replace(fit, classes=np.arange(fit.target_count), targets=signs(fit.targets == 1), target_level=None)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, *, offset: Values | None = None) -> Self:
        """Fit to the labels `y`. `offset` is added to the scores, and may have a column for each class."""
        fit = self._take_in(Arguments(X, y, sample_weight, offset))
        self._fit_agreed(fit, X)
        self.classes_ = fit.classes
        self.coef_ = np.atleast_2d(self.coef_)
        self.multilabel_ = has_several_columns(y)
        return self
