"""Warm-started paths, and the estimators that choose a penalty by cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from .. import penalties
from .._checks import number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._fitting.folds import chosen_alpha, cross_validate, draw_folds, scores_of
from .._fitting.path import given_alphas, grid, walk
from .._host import shielded
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Values
from ..losses import Squared
from .base import Linear, Regressor, estimator, to_numpy
from .descriptions import REGRESSION_ATTRIBUTES


def _squared_errors(held_out: Fit, answers: list[Answer]) -> list[float]:
    residuals = scores_of(held_out.data, answers)[:, :, 0] - held_out.target_columns
    return held_out.mean(residuals.square_()).tolist()


@estimator
class _Path(Regressor, Linear):
    _: KW_ONLY
    alphas: Any = 100
    n_alphas: int | None = None
    eps: float = 1e-3
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Values | None = None
    cv: Any = None
    one_standard_error: bool = False
    # scikit-learn's, and without effect.
    precompute: Any = "auto"
    copy_X: bool = True
    selection: str = "cyclic"
    n_jobs: int | None = None

    _attributes = REGRESSION_ATTRIBUTES | {
        "alpha_": "The chosen alpha.",
        "alphas_": "The values that were tried, for each L1 share if there are several.",
        "mse_path_": "The mean squared error of each alpha on each fold.",
    }

    def _ratios(self) -> list[float]:
        return [1.0]

    def _given(self) -> np.ndarray | int:
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            return given_alphas(self.alphas)
        count: Any = 100 if self.alphas is None else self.alphas
        return given_alphas(self.n_alphas or count)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("eps", self.eps, positive=True, most=1)
        if 0 in self._ratios() and isinstance(self._given(), int):
            raise ValueError("With l1_ratio=0 no alpha gives all zeros, so there is no default grid. Give alphas.")
        self._given()

    def _objective(self, fit: Fit, ratio: float) -> Objective:
        """With a penalty of strength 1."""
        terms = fit.terms(penalties.ElasticNet(1.0, ratio, weights=self.penalty_weights, positive=self.positive))
        joint = fit.targets.ndim == 2
        if joint:
            terms = terms.across(fit.target_count, fit.data.shape[1])
        return replace(fit.mean_objective(Squared(), terms, intercept=self.fit_intercept), joint=joint)

    def _grids(self, fit: Fit) -> list[np.ndarray]:
        """One for each L1 share."""
        alphas = self._given()
        if not isinstance(alphas, int):
            return [alphas] * len(self._ratios())
        lasso_grid = grid([self._objective(fit, 1.0)], alphas, self.eps)
        return [lasso_grid / ratio for ratio in self._ratios()]

    def _walk(self, fit: Fit, alphas: Sequence[float], ratio: float) -> Iterator[Answer]:
        return walk(fit, self._objective(fit, ratio), alphas)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, groups: Values | None = None) -> Self:
        """`groups` is for the splitter, and covers this rank's rows."""
        fit = self._agree(Arguments(X, y, sample_weight), "target")
        with fit.session:
            folds = draw_folds(fit, self.cv, groups)
            ratios = self._ratios()
            grids = self._grids(fit)

            def candidates(train: Fit) -> Iterator[Answer]:
                for ratio, alphas in zip(ratios, grids, strict=True):
                    yield from self._walk(train, alphas.tolist(), ratio)

            errors = cross_validate(fit, folds, candidates, _squared_errors).reshape(len(ratios), -1, len(folds))
            best = int(np.nanmean(errors, 2).min(1).argmin())
            alpha = float(grids[best][chosen_alpha(errors[best], self.one_standard_error)])
            choosing = len(fit.session.results)
            (answer,) = self._walk(fit, [alpha], ratios[best])
        self.alpha_ = alpha
        self.coef_ = to_numpy(answer.coefficients.flatten())
        self.intercept_ = np.float64(float(answer.intercept))
        self.alphas_ = np.array(grids) if len(ratios) > 1 and isinstance(self._given(), int) else grids[0].copy()
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[best]
        self._finish(fit, X, choosing)
        self.dual_gap_ = self.result_.gap
        return self

    def predict(self, X: Features) -> np.ndarray:
        return self._scores(X)


@estimator
class LassoCV(_Path):
    """`Lasso`, with alpha chosen by cross-validation along warm-started paths.

    Example:
        >>> best = LassoCV(alphas=20, cv=3).fit(X, y).alpha_
    """


@estimator
class ElasticNetCV(_Path):
    """`ElasticNet`, with alpha and `l1_ratio` chosen by cross-validation along warm-started paths.

    Args:
        l1_ratio: The L1 share of the penalty, or a list of them to choose from.

    Attributes:
        l1_ratio_: The chosen share.

    Example:
        >>> model = ElasticNetCV(l1_ratio=[0.5, 0.9], alphas=20, cv=3).fit(X, y)
    """

    _: KW_ONLY
    l1_ratio: Any = 0.5

    def _ratios(self) -> list[float]:
        return [number("l1_ratio", ratio, most=1) for ratio in np.ravel(self.l1_ratio).tolist()]


@shielded
def enet_path(
    X: Features,
    y: Values,
    *,
    l1_ratio: float = 0.5,
    sample_weight: Values | None = None,
    return_n_iter: bool = False,
    **settings: Any,
) -> tuple[Any, ...]:
    """The elastic net for falling alphas, with no intercept: `(alphas, coefs, dual_gaps)`, as `lasso_path`.

    Args:
        X: The features, or a shard of them.
        y: The targets. With several columns the penalty is `MultiTaskElasticNet`'s, and `coefs` gains a first axis.
        l1_ratio: The L1 share of the penalty.
        sample_weight: A weight for each sample.
        return_n_iter: Also return the rounds that each alpha took.
        settings: Those of `LassoCV`, such as `alphas` (a count or the values), `eps`, `tol` and `checkpoint`.

    Example:
        >>> alphas, coefs, gaps = enet_path(X, y, l1_ratio=0.9, alphas=10)
    """
    for unused in ("Xy", "coef_init", "check_input", "X_scale"):  # scikit-learn's, which only save it work
        settings.pop(unused, None)
    # scikit-learn's way to have sparse features centred, by giving their means
    settings["fit_intercept"] = settings.pop("X_offset", None) is not None and hasattr(X, "tocoo")
    path = LassoCV(**settings) if l1_ratio == 1 else ElasticNetCV(l1_ratio=l1_ratio, **settings)
    several = has_several_columns(y)
    if several and path.positive:
        raise ValueError("positive=True needs a single target.")
    fit = path._agree(Arguments(X, y, sample_weight), "targets" if several else "target")
    with fit.session:
        alphas = path._grids(fit)[0].copy()
        coefficients = np.empty((len(alphas), *fit.targets.shape[1:], fit.data.shape[1]))
        for row, answer in zip(coefficients, path._walk(fit, alphas.tolist(), l1_ratio), strict=True):
            row[:] = to_numpy(answer.coefficients)
    fit.session.result()
    found = alphas, np.moveaxis(coefficients, 0, -1), np.array([result.gap for result in fit.session.results])
    return (*found, [result.rounds for result in fit.session.results]) if return_n_iter else found


def lasso_path(
    X: Features, y: Values, *, sample_weight: Values | None = None, return_n_iter: bool = False, **settings: Any
) -> tuple[Any, ...]:
    """The Lasso for falling alphas, with no intercept: `(alphas, coefs, dual_gaps)`; `coefs` is features × alphas.

    Args:
        X: The features, or a shard of them.
        y: The targets.
        sample_weight: A weight for each sample.
        return_n_iter: Also return the rounds that each alpha took.
        settings: Those of `LassoCV`, such as `alphas` (a count or the values), `eps`, `tol` and `checkpoint`.

    Example:
        >>> alphas, coefs, gaps = lasso_path(X, y, alphas=10)
    """
    return enet_path(X, y, l1_ratio=1.0, sample_weight=sample_weight, return_n_iter=return_n_iter, **settings)
