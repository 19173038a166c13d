"""Lasso, elastic net, group lasso and ridge."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from torch import Tensor

from .. import penalties
from .._checks import choice, number
from .._fitting.arguments import Fit
from .._fitting.setups import dual_design, primal_design
from .._matrix import Matrix
from .._objectives.losses import Squared
from .._objectives.terms import Terms
from .._problems.dual import Dual
from .._problems.primal import Primal
from .._problems.problem import Answer, Problem
from ..solvers._run import Run, Solver
from .base import Linear, estimator, to_numpy, to_tensor


class LeastSquares(MultiOutputMixin, RegressorMixin, Linear):
    fit_intercept: bool

    def _penalty(self) -> Any:
        raise NotImplementedError

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._penalty()

    def _problems(self, fit: Fit, count: int) -> tuple[Solver, Any]:
        """The solver, and a function from a target and its number to its problem."""
        terms = self._penalty()._terms(fit.data.shape[1], fit.data.local.device).scaled(fit.total_weight)
        solver, _ = fit.chooser.least_squares(terms)
        design = primal_design(fit, solver, self.fit_intercept)
        return solver, lambda y, _: Primal(design, fit.data.carry(y, design.data), terms, 1 / fit.total_weight)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`y` may have a column for each of several targets, which share what is gathered."""
        with self._fitting(X, y, sample_weight, "targets") as fit:
            targets = fit.target_rows
            shape = (fit.data.shape[1],) if len(targets) == 1 else (len(targets), fit.data.shape[1])
            solver, problem_for = self._problems(fit, len(targets))
            start = to_tensor(self.coef_, targets.device).view(len(targets), -1) if self._warm(shape) else None
            answers = []
            for index, target in enumerate(targets):

                def begin(seed: int, index: int = index, target: Tensor = target) -> Run[Any]:
                    problem: Problem = problem_for(target, index)
                    if start is not None:
                        problem.start_at(Answer(start[index], start.new_zeros(())))
                    return solver._start(problem, seed)

                answers.append(fit.session.solve(begin))
        self.coef_ = to_numpy(torch.stack([answer.coefficients for answer in answers])).reshape(shape)
        intercepts = np.array([float(answer.intercept) for answer in answers])
        self.intercept_ = intercepts if fit.targets.ndim == 2 else float(intercepts[0])
        gaps = [result.gap for result in fit.session.results]
        self.dual_gap_ = np.array(gaps) if len(gaps) > 1 else gaps[0]
        self._finish(fit, X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)

    @property
    def sparse_coef_(self) -> Any:
        from scipy.sparse import csr_matrix

        return csr_matrix(self.coef_)


@estimator
class _Sparse(LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Any = None
    warm_start: bool = False
    # scikit-learn's, and without effect: the solver chooses these for itself, and never changes X.
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        choice("selection", self.selection, ("cyclic", "random"))


@estimator
class Lasso(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) + alpha·Σ penalty_weights·|w|."""

    def _penalty(self) -> Any:
        return penalties.L1(self.alpha, weights=self.penalty_weights, positive=self.positive)


@estimator
class ElasticNet(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) + alpha·Σ penalty_weights·(l1_ratio·|w| + (1 − l1_ratio)·w²/2)."""

    l1_ratio: float = 0.5

    def _penalty(self) -> Any:
        return penalties.ElasticNet(self.alpha, self.l1_ratio, weights=self.penalty_weights, positive=self.positive)


@estimator
class GroupLasso(_Sparse):
    """Minimises ‖y − X·w − b‖²/(2n) plus `penalties.GroupL2`, where `penalty_weights` has one for each group."""

    groups: Any = 1
    l1_ratio: float = 0.0

    def _penalty(self) -> Any:
        return penalties.GroupL2(
            self.alpha, self.groups, self.l1_ratio, weights=self.penalty_weights, positive=self.positive
        )


def alphas_for(alpha: Any, count: int | None = None) -> list[float]:
    """One alpha, or one for each of `count` targets."""
    alphas = [number("alpha", value) for value in (np.ravel(alpha).tolist() if np.ndim(alpha) else [alpha])]
    if count is not None and len(alphas) not in (1, count):
        raise ValueError(f"alpha has {len(alphas)} values, but y has {count} targets.")
    return alphas * (count or 1) if len(alphas) == 1 else alphas


@estimator
class Ridge(LeastSquares):
    """Minimises ‖y − X·w − b‖² + alpha·Σ penalty_weights·w². With `dual="auto"`, wide data is solved in the dual."""

    alpha: Any = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Any = None
    warm_start: bool = False
    dual: bool | str = "auto"
    copy_X: bool = True

    def _penalty(self) -> Any:
        return [
            penalties.L2(alpha, weights=self.penalty_weights, positive=self.positive)
            for alpha in alphas_for(self.alpha)
        ]

    def _problems(self, fit: Fit, count: int) -> tuple[Solver, Any]:
        choice("dual", self.dual, ("auto", True, False))
        alphas = alphas_for(self.alpha, count)
        terms: list[Terms] = [penalty._terms(fit.data.shape[1], fit.data.local.device) for penalty in self._penalty()]
        has_dual = min(alphas) > 0 and self.penalty_weights is None and not self.positive
        if self.dual is True and not has_dual:
            raise ValueError("dual=True needs alpha above 0, and neither positive nor penalty_weights.")
        warm = self.warm_start and self.dual == "auto"  # only the primal can start from coefficients
        solver, dual = fit.chooser.least_squares(terms[0], has_dual and not warm and self.dual)
        if not dual:
            design = primal_design(fit, solver, self.fit_intercept)
            return solver, lambda y, k: Primal(design, fit.data.carry(y, design.data), terms[k % len(terms)], 2.0)
        weights = fit.data.gather_rows(fit.weights)
        design = dual_design(fit.data, solver, self.fit_intercept, weights)
        return solver, lambda y, k: Dual(design, Squared(fit.data.gather_rows(y), weights / alphas[k]), 2 * alphas[k])
