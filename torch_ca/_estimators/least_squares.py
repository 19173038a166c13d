"""Least-squares estimators: unpenalised, ridge, and the Lasso with its variants."""

import warnings
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, clone
from sklearn.utils import Tags
from torch import Tensor

from .. import penalties
from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.batches import BatchSums
from .._fitting.fit import Fit
from .._host import shielded
from .._math.terms import L2
from .._matrix import Matrix
from .._problems.objective import Objective
from .._types import Features, Values
from .base import estimator, to_numpy, to_tensor
from .regression import LinearRegressor

_ROUNDED_AWAY = (
    "What partial_fit has kept of the batches is too rounded to prove a gap within tol. "
    "Give all batches to a new model with these settings, or raise alpha or tol."
)


class LeastSquares(MultiOutputMixin, LinearRegressor):
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        check_input: bool = True,
        *,
        offset: Values | None = None,
    ) -> Self:
        """Fit to the targets `y`. `offset` is added to the scores. Both may have a column for each target.

        The input is always checked, whatever `check_input` is.
        """
        return self._fit(Arguments(X, y, sample_weight, offset))


@estimator
class _Sparse(LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Values | None = None
    warm_start: bool = False
    # These arguments of scikit-learn's have no effect: the solver chooses for itself, and never changes X.
    precompute: object = False
    copy_X: bool = True
    selection: str = "cyclic"

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        choice("selection", self.selection, ("cyclic", "random"))


@estimator
class Lasso(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) + alpha·Σ penalty_weights·|w|, which sets most coefficients to zero.

    Example:
        >>> model = Lasso(alpha=0.1).fit(X, y)
        >>> chosen = model.coef_.nonzero()[0]
    """

    def _penalty(self) -> penalties.Penalty:
        return penalties.L1(self.alpha, weights=self.penalty_weights, positive=self.positive)


@estimator
class ElasticNet(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) + alpha·Σ penalty_weights·(l1_ratio·|w| + (1 − l1_ratio)·w²/2).

    Example:
        >>> model = ElasticNet(alpha=0.1, l1_ratio=0.9).fit(X, y)
    """

    l1_ratio: float = 0.5

    def _penalty(self) -> penalties.Penalty:
        return penalties.ElasticNet(self.alpha, self.l1_ratio, weights=self.penalty_weights, positive=self.positive)


@estimator
class GroupLasso(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) + alpha·Σ_g penalty_weights_g·((1 − l1_ratio)·‖w_g‖₂ + l1_ratio·‖w_g‖₁).

    Args:
        groups: A size (consecutive groups; the last may be shorter), a label for each feature, lists of features, or
            "columns" for a group for each column of a data frame. Labels and lists may go by the columns' names.
        l1_ratio: The L1 fraction of the penalty. A value above 0 gives the sparse-group lasso.
        penalty_weights: A factor on the penalty of each group. A pandas Series or a dict goes by the groups' labels.

    Example:
        >>> model = GroupLasso(alpha=0.1, groups=2).fit(X, y)
    """

    groups: Any = 1
    l1_ratio: float = 0.0

    def _needs_even_penalty(self) -> bool:
        return True

    def _penalty(self) -> penalties.Penalty:
        return penalties.GroupL2(
            self.alpha, self.groups, self.l1_ratio, weights=self.penalty_weights, positive=self.positive
        )


@estimator
class _MultiTask(LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    warm_start: bool = False
    copy_X: bool = True
    selection: str = "cyclic"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def _objective(self, fit: Fit) -> Objective:
        if fit.targets.ndim == 1:
            raise ValueError("y has a single target. Give it a column for each task, or use Lasso or ElasticNet.")
        if fit.target_count == 1:
            return super()._objective(fit)
        terms = fit.terms(self._penalty()).across_outputs(fit.data.shape[1])
        return fit.mean_objective(self._loss(), terms, intercept=self.fit_intercept)

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        self.coef_ = np.atleast_2d(self.coef_)
        super()._finish(fit, X, model_from)


@estimator
class MultiTaskLasso(_MultiTask):
    """Minimises ‖Y − X·Wᵀ − b‖²/(2n) + alpha·Σ_j ‖W[:, j]‖₂, so that all targets use the same few features.

    Example:
        >>> model = MultiTaskLasso(alpha=0.1).fit(X, np.c_[y, 2 * y])
    """

    def _penalty(self) -> penalties.Penalty:
        return penalties.L1(self.alpha)


@estimator
class MultiTaskElasticNet(_MultiTask):
    """Minimises ‖Y − X·Wᵀ − b‖²/(2n) + alpha·Σ_j (l1_ratio·‖W[:, j]‖₂ + (1 − l1_ratio)·‖W[:, j]‖²/2).

    Example:
        >>> model = MultiTaskElasticNet(alpha=0.1, l1_ratio=0.9).fit(X, np.c_[y, 2 * y])
    """

    _: KW_ONLY
    l1_ratio: float = 0.5

    def _penalty(self) -> penalties.Penalty:
        return penalties.ElasticNet(self.alpha, self.l1_ratio)


@estimator
class LinearRegression(LeastSquares):
    """Minimises ‖y − X·w − b‖²/(2n). If the minimiser is not unique, it gives the one of least norm.

    Example:
        >>> model = LinearRegression().fit(X, y)
    """

    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    copy_X: bool = True
    n_jobs: int | None = None

    def _penalty(self) -> penalties.Penalty:
        return penalties.L2(0.0, positive=self.positive)


def alphas_for(alpha: Any, count: int | None = None) -> list[float]:
    """Return one alpha, or one for each of `count` targets."""
    alpha = list(alpha.values()) if isinstance(alpha, dict) else alpha
    alphas = [number("alpha", value) for value in (np.ravel(alpha).tolist() if np.ndim(alpha) else [alpha])]
    if count is not None and len(alphas) not in (1, count):
        raise ValueError(f"alpha has {len(alphas)} values, but y has {count} targets.")
    return alphas * (count or 1) if len(alphas) == 1 else alphas


@estimator
class Ridge(LeastSquares):
    """Minimises ‖y − X·w − b‖² + alpha·Σ penalty_weights·w². With alpha = 0 it is the solution of least norm.

    Args:
        alpha: The penalty's strength, or one for each target.
        dual: True solves the dual, over the samples, and False the primal. "auto" leaves it to the planner.

    Example:
        >>> model = Ridge(alpha=2.0).fit(X, y)
    """

    alpha: Values = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Values | None = None
    warm_start: bool = False
    dual: bool | str = "auto"
    copy_X: bool = True

    _stored = LeastSquares._stored | {"batches": "_sums"}

    def _penalty(self) -> penalties.Penalty:
        """Return the penalty with a strength of 1."""
        return penalties.L2(1.0, weights=self.penalty_weights, positive=self.positive)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        choice("dual", self.dual, ("auto", True, False))
        if (
            not (min(alphas_for(self.alpha)) > 0 and self.penalty_weights is None and not self.positive)
            and self.dual is True
        ):
            raise ValueError("dual=True needs alpha above 0, and neither positive nor penalty_weights.")

    def _needs_even_penalty(self) -> bool:
        return self.dual is True

    def _on_dual(self) -> bool | None:
        return None if self.dual == "auto" else bool(self.dual)

    def _objective(self, fit: Fit) -> Objective:
        unit = fit.objective(self._loss(), fit.terms(self._penalty()), intercept=self.fit_intercept, scale=2.0)
        return unit.penalised(self._factors(fit))

    def _factors(self, fit: Fit) -> list[float]:
        return alphas_for(fit.in_target_order("alpha", self.alpha), fit.target_count)

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        self.__dict__.pop("_sums", None)
        super()._finish(fit, X, model_from)

    def _take_in_batch(self, arguments: Arguments) -> Fit:
        """Take in a batch, matching its columns to those of the earlier batches, whose order may differ."""
        plain: Ridge = clone(self).set_params(standardize=False, checkpoint=None)
        if not hasattr(self, "coef_"):
            return plain._take_in(arguments)
        batch = plain._take_in_like(self, arguments)
        if getattr(arguments.X, "shape", (0, 0))[1] > self.n_features_in_:
            warnings.warn("This batch has columns that the first one lacked. They are left out.", stacklevel=4)
        return batch

    def _earlier_sums(self, fit: Fit) -> BatchSums | None:
        if fit.layout is not None and fit.layout.has_levels:
            raise ValueError("partial_fit takes numbers only, since a later batch may bring new levels. Encode them.")
        if not hasattr(self, "coef_"):
            return None
        if not hasattr(self, "_sums"):
            warnings.warn("fit keeps no sums, so partial_fit starts anew with this batch.", stacklevel=4)
            return None
        stored: list[Any] = self._sums
        had_intercept, *parts = stored
        sums = BatchSums.from_stored([part.to(fit.weights.device) for part in parts])
        if (had_intercept, len(sums.squares)) != (self.fit_intercept, fit.target_count):
            raise ValueError(f"The earlier batches had {len(sums.squares)} targets and fit_intercept={had_intercept}.")
        return sums

    def _units_of(self, sums: BatchSums | None, fit: Fit) -> Tensor:
        """Return what each feature is divided by before it is penalised."""
        if self.standardize and not self.fit_intercept:
            raise ValueError("partial_fit can standardize only with fit_intercept=True.")
        return sums.deviations if self.standardize and sums is not None else fit.weights.new_ones(fit.data.shape[1])

    def _on_rows(self, batch: Fit) -> "Ridge":
        """Return the estimator to fit to the equivalent rows that summarise all batches.

        Those rows are already centred and scaled, and their columns have no names.
        """
        model: Ridge = clone(self).set_params(alpha=self._factors(batch), fit_intercept=False, standardize=False)
        if self.penalty_weights is not None:
            terms = batch.terms(self._penalty())
            model.penalty_weights = to_numpy(torch.where(terms.movable, terms.fields[L2], torch.inf))
        return model.set_params(checkpoint=None)

    @shielded
    def partial_fit(
        self, X: Features, y: Values, sample_weight: Values | None = None, *, offset: Values | None = None
    ) -> Self:
        """Add a batch, and fit all batches so far exactly. The model keeps their QR factor R, and not their rows."""
        batch = self._take_in_batch(Arguments(X, y, sample_weight, offset))
        earlier = self._earlier_sums(batch)
        weights = batch.terms(self._penalty()).fields[L2].expand(batch.data.shape[1])
        ridges = torch.outer(weights.new_tensor(self._factors(batch)), weights)
        with batch.session:
            sums = BatchSums.of(batch, self.fit_intercept, ridges.amin(0) * self._units_of(earlier, batch).square())
        sums = sums if earlier is None else earlier.merged(sums)
        units = self._units_of(sums, batch)
        ridges *= units.square()
        rows, targets = sums.equivalent_rows(ridges.amin(0))
        solved = self._on_rows(batch).fit(rows / units, targets if batch.targets.ndim == 2 else targets[:, 0])

        coefficients = to_tensor(solved.coef_, units.device) / units
        intercepts = sums.target_means - coefficients @ sums.feature_means
        figures = sums.gaps(torch.atleast_2d(coefficients), to_tensor(solved.dual_gap_, units.device), ridges)
        self.coef_, agreed, gaps, relative = map(to_numpy, batch.data.comm.agree(coefficients, intercepts, *figures))
        self.intercept_ = agreed if batch.targets.ndim == 2 else agreed[0]
        self.dual_gap_ = gaps if len(gaps) > 1 else float(gaps[0])
        worst = float(relative.max())
        result = replace(solved.result_, gap=float(gaps.sum()), relative_gap=worst, converged=worst <= self.tol)
        if solved.result_.converged and not result.converged:
            warnings.warn(_ROUNDED_AWAY, stacklevel=3)
        batch.session.results.append(result)
        self._finish(batch, batch.given)
        self._sums = [bool(self.fit_intercept), *(part.cpu() for part in sums)]
        return self
