"""Warm-started paths, and the estimators that choose a penalty by cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import Tags
from torch import Tensor

from .. import penalties
from .._checks import number
from .._fitting.agreement import Arguments
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._fitting.folds import Fold, HeldOut, splits_of
from .._fitting.path import TINY_ALPHA, given_alphas, grid, walk
from .._fitting.search import Search, chosen_alpha, cross_validate, fold_means, scores_of
from .._fitting.solve import Solution, solve
from .._host import shielded
from .._matrix import Matrix
from .._problems.forms.targets import float32_resolves
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Validation, Values
from ..losses import Squared
from .base import estimator, to_numpy
from .descriptions import REGRESSION_ATTRIBUTES
from .regression import LinearRegressor


def _negated_errors(held_out: Fit, answers: list[Answer]) -> np.ndarray:
    """Return minus the mean squared errors, in shape (answers, targets).

    Several targets are scored in float32, unless its rounding could show in the errors.
    """
    data = held_out.data

    def mean_squares(float32: bool) -> Tensor:
        residuals = scores_of(data, answers, float32).sub_(held_out.targets_less_offset()[:, None])
        return held_out.mean(residuals.square_().flatten(1))

    float32 = held_out.target_count > 1 and held_out.suits_float32
    errors = mean_squares(float32)
    if float32:
        squares = data.comm.total(data.part(data.local.moments(held_out.weights)[1]))
        terms = torch.cat([answer.coefficients.square() @ squares for answer in answers]) / held_out.total_weight
        if not data.comm.agree_on(float(float32_resolves(terms, errors)))[0]:
            errors = mean_squares(float32=False)
    return -to_numpy(errors).reshape(len(answers), -1)


@estimator
class _Path(LinearRegressor):
    _: KW_ONLY
    alphas: Any = 100
    n_alphas: int | None = None
    eps: float = 1e-3
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Values | None = None
    cv: Any = None
    one_standard_error: bool = False
    patience: int | None = None
    alpha_per_target: bool = False
    # These arguments of scikit-learn's are accepted, and have no effect.
    precompute: Any = "auto"
    copy_X: bool = True
    selection: str = "cyclic"
    n_jobs: int | None = None

    _attributes = REGRESSION_ATTRIBUTES | {
        "alpha_": "The chosen alpha, or one for each target.",
        "alphas_": "The values that were tried. If `alphas` is a count, the shape is ([targets,] [L1 ratios,] alphas).",
        "mse_path_": "The mean squared errors, in shape ([targets,] [L1 ratios,] alphas, folds).",
    }

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.alpha_per_target is True
        return tags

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

    def _penalty(self, ratio: float = 1.0) -> penalties.Penalty:
        """Return the penalty with a strength of 1 and this L1 ratio."""
        return penalties.ElasticNet(1.0, ratio, weights=self.penalty_weights, positive=self.positive)

    def _take_in(self, arguments: Arguments) -> Fit:
        return self._agree(arguments, "targets" if self.alpha_per_target else "target")

    def _objective(self, fit: Fit) -> Objective:
        """Return the objective at the chosen alphas. If targets chose different L1 ratios, all get the largest."""
        ratio = float(np.max(getattr(self, "l1_ratio_", 1.0)))
        return self._unit_objective(fit, ratio).penalised(np.ravel(self.alpha_).tolist())

    def _unit_objective(self, fit: Fit, ratio: float) -> Objective:
        """Return the objective with a penalty of strength 1."""
        terms = fit.terms(self._penalty(ratio))
        if fit.targets.ndim == 2 and not self.alpha_per_target:
            terms = terms.across_outputs(fit.data.shape[1])
        return fit.mean_objective(Squared(), terms, intercept=self.fit_intercept)

    def _grids(self, fit: Fit) -> np.ndarray:
        """Return the alphas to try, in shape (independent targets, L1 ratios, alphas)."""
        alphas = self._given()
        lasso = self._unit_objective(fit, 1.0)
        ratios = np.array(self._ratios())
        if not isinstance(alphas, int):
            return np.broadcast_to(alphas, (lasso.count, len(ratios), len(alphas)))
        if not lasso.terms.sparse:
            return np.broadcast_to(
                grid(fit, lasso, alphas, self.eps) / ratios[:, None], (lasso.count, len(ratios), alphas)
            )
        largest = np.array([factor or TINY_ALPHA for factor in lasso.largest_factors(fit.suits_float32)])
        return largest[:, None, None] * np.geomspace(1, self.eps, alphas) / ratios[:, None]

    def _errors(self, fit: Fit, splits: Sequence[Fold | HeldOut], grids: np.ndarray) -> np.ndarray:
        """Return the held-out errors, in shape (targets, L1 ratios, alphas, folds)."""

        def paths(train: Fit) -> list[Iterator[Solution]]:
            units = [self._unit_objective(train, ratio) for ratio in self._ratios()]
            return [walk(train, unit, grids[:, k].T) for k, unit in enumerate(units)]

        scores = cross_validate(fit, splits, Search(paths, grids.shape[2], _negated_errors, self.patience))
        return -np.moveaxis(scores, -1, 0)

    def _refit(self, fit: Fit, alphas: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each target's coefficients, intercept and gap, at its own alpha and L1 ratio."""
        coefficients = np.empty((len(alphas), fit.data.shape[1]))
        intercepts, gaps = np.empty((2, len(alphas)))
        for ratio in np.unique(ratios).tolist():
            alike = np.flatnonzero(ratios == ratio).tolist()
            solution = solve(fit, self._unit_objective(fit, ratio).select(alike).penalised(alphas[alike].tolist()))
            coefficients[alike] = to_numpy(solution.model.coefficients)
            intercepts[alike] = to_numpy(solution.model.intercept)
            gaps[alike] = [result.gap for result in solution.results]
        return coefficients, intercepts, gaps

    @shielded
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        groups: Values | None = None,
        *,
        offset: Values | None = None,
        validation: Validation = None,
    ) -> Self:
        """Choose alpha by cross-validation, and fit all the data with it.

        `groups` is passed to the splitter. `validation` gives held-out rows to use in place of folds, as (X, y[,
        sample_weight[, offset]]).
        """
        fit = self._take_in(Arguments(X, y, sample_weight, offset, validation))
        with fit.session:
            fit.require_room(fit.target_count)
            splits = splits_of(fit, self.cv, groups)
            grids = self._grids(fit)
            errors = self._errors(fit, splits, grids)
            paths = np.nan_to_num(fold_means(errors, 3), nan=np.inf).min(2).argmin(1)
            steps = [chosen_alpha(own[path], self.one_standard_error) for own, path in zip(errors, paths, strict=True)]
            alphas = grids[np.arange(len(grids)), paths, steps]
            ratios = np.array(self._ratios())[paths]
            choosing = len(fit.session.results)
            coefficients, intercepts, gaps = self._refit(fit, alphas, ratios)
        targets: Any = slice(None) if fit.targets.ndim == 2 else 0
        which_ratios: Any = slice(None) if len(self._ratios()) > 1 else 0
        self.alpha_: Any = alphas if fit.targets.ndim == 2 else float(alphas[0])
        self.coef_ = coefficients[targets]
        self.intercept_ = intercepts[targets]
        self.alphas_ = grids[targets, which_ratios].copy() if isinstance(self._given(), int) else grids[0, 0].copy()
        self.mse_path_ = errors[targets, which_ratios]
        self.dual_gap_ = gaps[targets]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_: Any = ratios if fit.targets.ndim == 2 else float(ratios[0])
        self._finish(fit, X, choosing)
        return self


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
        l1_ratio: The L1 fraction of the penalty, or a list of values to choose from.

    Attributes:
        l1_ratio_: The chosen L1 ratio.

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
    """Fit the elastic net for falling alphas, with no intercept. Return `(alphas, coefs, dual_gaps)`.

    Args:
        X: The features, or a shard of them.
        y: The targets. With several columns the penalty is `MultiTaskElasticNet`'s, and `coefs` gains a first axis.
        l1_ratio: The L1 fraction of the penalty.
        sample_weight: A weight for each sample.
        return_n_iter: Also return the rounds that each alpha took.
        settings: Those of `LassoCV`, such as `alphas` (a count or the values), `eps`, `tol` and `checkpoint`.

    Example:
        >>> alphas, coefs, gaps = enet_path(X, y, l1_ratio=0.9, alphas=10)
    """
    for unused in ("Xy", "coef_init", "check_input", "X_scale"):  # in scikit-learn these only save work
        settings.pop(unused, None)
    # In scikit-learn, a caller has sparse features centred by giving their means as X_offset.
    settings["fit_intercept"] = settings.pop("X_offset", None) is not None and hasattr(X, "tocoo")
    path = LassoCV(**settings) if l1_ratio == 1 else ElasticNetCV(l1_ratio=l1_ratio, **settings)
    several = has_several_columns(y)
    if several and path.positive:
        raise ValueError("positive=True needs a single target.")
    fit = path._agree(Arguments(X, y, sample_weight), "targets" if several else "target")
    with fit.session:
        alphas = path._grids(fit)[0, 0].copy()
        coefficients = np.empty((len(alphas), *fit.targets.shape[1:], fit.data.shape[1]))
        for row, solution in zip(coefficients, walk(fit, path._unit_objective(fit, l1_ratio), alphas), strict=True):
            row[:] = to_numpy(solution.model.coefficients)
    fit.session.result()
    found = alphas, np.moveaxis(coefficients, 0, -1), np.array([result.gap for result in fit.session.results])
    return (*found, [result.rounds for result in fit.session.results]) if return_n_iter else found


def lasso_path(
    X: Features, y: Values, *, sample_weight: Values | None = None, return_n_iter: bool = False, **settings: Any
) -> tuple[Any, ...]:
    """Fit the Lasso for falling alphas, with no intercept. Return `(alphas, coefs, dual_gaps)`.

    `coefs` has shape (features, alphas).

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
