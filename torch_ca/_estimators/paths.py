"""Warm-started paths, and the estimators that choose a penalty by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from torch import Tensor

from .. import penalties
from .._checks import integer, number
from .._fitting.arguments import Fit
from .._fitting.setups import primal_design
from .._matrix import Matrix
from .._problems.primal import Primal
from .._problems.problem import Answer
from ..solvers import WorkingSet
from ..solvers._run import budget_bytes
from ..solvers._working_set.rounds import is_tall
from ..solvers._working_set.segment import solve_segment
from .base import Linear, estimator, to_numpy
from .weighting import folds


@estimator
class _Path(RegressorMixin, Linear):
    _: KW_ONLY
    alphas: Any = 100
    n_alphas: int | None = None
    eps: float = 1e-3
    fit_intercept: bool = True
    positive: bool = False
    penalty_weights: Any = None
    cv: Any = None
    # scikit-learn's, and without effect.
    precompute: Any = "auto"
    copy_X: bool = True
    selection: str = "cyclic"
    n_jobs: int | None = None

    def _ratios(self) -> list[float]:
        return [1.0]

    def _given(self) -> np.ndarray | int:
        if self.alphas is None or isinstance(self.alphas, Integral):
            return integer("alphas", self.n_alphas or (100 if self.alphas is None else self.alphas))
        integer("the number of alphas", np.size(self.alphas))
        return np.sort([number("alphas", alpha) for alpha in np.ravel(np.asarray(self.alphas)).tolist()])[::-1]

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("eps", self.eps, positive=True, most=1)
        if 0 in self._ratios() and isinstance(self._given(), int):
            raise ValueError("With l1_ratio=0 no alpha gives all zeros, so there is no default grid. Give alphas.")
        self._given()

    def _terms(self, fit: Fit, alpha: float, ratio: float) -> Any:
        penalty = penalties.ElasticNet(alpha, ratio, weights=self.penalty_weights, positive=self.positive)
        return penalty._terms(fit.data.shape[1], fit.data.local.device)

    def _problem(self, fit: Fit, weights: Tensor | None = None) -> tuple[Primal, Any]:
        solver = fit.chooser.solver or fit.chooser.least_squares(self._terms(fit, 1.0, 1.0))[0]
        design = primal_design(fit, solver, self.fit_intercept, weights)
        problem = Primal(design, fit.data.carry(fit.targets, design.data), self._terms(fit, 1.0, 1.0))
        problem.scale = 1 / problem.weight
        if isinstance(solver, WorkingSet) and is_tall(design.data, fit.chooser.budget, solves=10):
            problem.condense()
        return problem, solver

    def _grid(self, problem: Primal, ratio: float) -> np.ndarray:
        count = self._given()
        if not isinstance(count, int):
            return count
        return (problem.largest_factor() / problem.weight / ratio or 1e-15) * np.geomspace(1, self.eps, count)

    def _walk(self, fit: Fit, problem: Primal, solver: Any, alphas: np.ndarray, ratio: float) -> Iterator[Answer]:
        """All the solves share one problem, and so whatever its solver has gathered."""
        unit, stale = self._terms(fit, 1.0, ratio), False
        last: list[Answer] = []

        def begin(seed: int) -> Any:
            problem.repenalise(unit.scaled(alphas[k] * problem.weight))
            if len(last) == 2 and alphas[k - 1] < alphas[k - 2]:  # between kinks, the Lasso's path is a straight line
                older, newer = (answer.coefficients for answer in last)
                ahead = torch.lerp(older, newer, min(3, (alphas[k] - alphas[k - 2]) / (alphas[k - 1] - alphas[k - 2])))
                problem.start_at(last[1]._replace(coefficients=ahead * (ahead * newer > 0)))
            elif stale:
                problem.start_at(last[-1])
            return solver._start(problem, seed)

        k, session, factors = 0, fit.session, (alphas * problem.weight).tolist()
        while k < len(alphas):
            answers = []
            if isinstance(solver, WorkingSet) and session.unwatched and len(alphas) > 1:
                budget = budget_bytes(solver.memory_budget, fit.data.nbytes)
                for answer, certificate in solve_segment(problem, unit, factors[k:], session.tol, budget, session.seed):
                    session.record("working set, primal", problem, certificate)
                    answers.append(answer)
            answers = answers or [session.solve(begin)]
            k, last, stale = k + len(answers), [*last, *answers][-2:], session.replayed
            yield from answers

    def _errors(self, fit: Fit, train: Tensor, test: Tensor, grids: list[np.ndarray]) -> Tensor:
        """One fold's mean squared errors, by ratio and alpha."""
        problem, solver = self._problem(fit, fit.weights * train)
        weights, sums = fit.weights * test, []
        for ratio, grid in zip(self._ratios(), grids, strict=True):
            problem.start_at(Answer(problem.quadratic.zeros(problem.size), weights.new_zeros(())))
            for answer in self._walk(fit, problem, solver, grid, ratio):
                sums.append(weights @ (fit.data.times(answer.coefficients) + answer.intercept - fit.targets) ** 2)
        errors, total = fit.data.comm.sum(fit.data.share(torch.stack(sums)), fit.data.share(weights.sum()))
        return (errors / total).view(len(grids), -1)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "target") as fit:
            splits, ratios = folds(fit, self.cv, False), self._ratios()
            problem, solver = self._problem(fit)
            grids = [self._grid(problem, ratio) for ratio in ratios]
            errors = to_numpy(torch.stack([self._errors(fit, *split, grids) for split in splits], 2))
            best_ratio, best_alpha = np.unravel_index(np.nanmean(errors, 2).argmin(), errors.shape[:2])
            choosing, alpha = len(fit.session.results), grids[best_ratio][best_alpha]
            (answer,) = self._walk(fit, problem, solver, np.array([alpha]), ratios[best_ratio])
        self.alpha_, self.coef_, self.intercept_ = float(alpha), to_numpy(answer.coefficients), float(answer.intercept)
        self.alphas_ = np.array(grids) if len(ratios) > 1 and isinstance(self._given(), int) else grids[0].copy()
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[best_ratio]
        self._finish(fit, X, choosing)
        self.dual_gap_ = self.result_.gap
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)


@estimator
class LassoCV(_Path):
    """The Lasso, with alpha chosen by cross-validation. `cv` is scikit-learn's, over the rows of all ranks in order."""


@estimator
class ElasticNetCV(_Path):
    """The elastic net, with alpha and `l1_ratio` (one or a list) chosen by cross-validation."""

    _: KW_ONLY
    l1_ratio: Any = 0.5

    def _ratios(self) -> list[float]:
        return [number("l1_ratio", ratio, most=1) for ratio in np.ravel(self.l1_ratio).tolist()]


def lasso_path(
    X: Any, y: Any, *, sample_weight: Any = None, return_n_iter: bool = False, **settings: Any
) -> tuple[Any, ...]:
    """The Lasso for falling alphas, with no intercept: `(alphas, coefs, dual_gaps)`; `coefs` is features × alphas.

    `settings` are those of `LassoCV`, such as `alphas` (a count or the values), `eps`, `tol` and `checkpoint`.
    """
    path = LassoCV(**settings, fit_intercept=False)
    with path._fitting(X, y, sample_weight, "target") as fit:
        problem, solver = path._problem(fit)
        alphas = path._grid(problem, 1.0).copy()
        coefficients = np.empty((len(alphas), fit.data.shape[1]))
        for row, answer in zip(coefficients, path._walk(fit, problem, solver, alphas, 1.0), strict=True):
            row[:] = to_numpy(answer.coefficients)
    fit.session.result()
    found = alphas, coefficients.T, np.array([result.gap for result in fit.session.results])
    return (*found, [result.rounds for result in fit.session.results]) if return_n_iter else found
