"""Kernel ridge regression and kernel support vector machines."""

from dataclasses import KW_ONLY
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import choice, number
from .._fitting.arguments import Fit
from .._fitting.setups import signs
from .._matrix import Data, Matrix, as_matrix
from .._objectives.kernels import Kernel
from .._objectives.losses import Hinge, Squared
from .._problems.design import Design
from .._problems.dual import Dual
from .._problems.kernel import SplitFeatures, SplitSamples, kernel_times
from .._problems.quadratic import Quadratic
from ..solvers import SStep
from ..solvers._run import Solver
from .base import Convex, estimator, to_numpy, to_tensor
from .classifiers import class_factors
from .least_squares import alphas_for


def _moved(matrix: Matrix, shift: np.ndarray) -> Matrix:
    """`matrix` less `shift`, which is zero for most features."""
    if not shift.any():
        return matrix
    if not matrix.sparse:
        return matrix.combined(torch.sub, to_tensor(shift, matrix.device))
    from scipy.sparse import csr_matrix

    return as_matrix(matrix.to_numpy() - csr_matrix(np.ones((matrix.shape[0], 1))) @ csr_matrix(shift)).to(
        matrix.device
    )


class KernelModel(Convex):
    kernel: str
    gamma: Any
    degree: int
    coef0: float
    _gamma: float
    _shift: np.ndarray
    _units: np.ndarray | None = None

    def _kernel(self, gamma: float) -> Kernel:
        return Kernel(self.kernel, gamma, self.degree, self.coef0)

    def _check(self, matrix: Matrix) -> None:
        self._kernel(
            1.0
            if self.gamma is None or (isinstance(self.gamma, str) and self.gamma in ("scale", "auto"))
            else self.gamma
        )

    def _prepare(self, fit: Fit, budget: Any) -> tuple[Data, Solver, float, np.ndarray]:
        """The data as the solver is to see it, the solver, gamma, and what was taken from the features."""
        solver = fit.chooser.kernel(isinstance(self, KernelRidge), budget)
        centred = fit.data.centred(fit.weights if fit.weighted else None, may_shift=self.kernel == "rbf")
        gamma, features = self.gamma, fit.data.shape[1]
        if gamma == "scale":
            means = centred.mean + centred.shift
            spread = float(centred.scatter.sum() / centred.weight + (means - means.mean()).square().sum())
            gamma = 1 / spread if spread else 1.0
        data = centred.data if isinstance(solver, SStep) and fit.data.comm.group else centred.data.split("rows")
        return data, solver, 1 / features if gamma in (None, "auto") else float(gamma), to_numpy(centred.shift)

    def _quadratic(self, data: Data, gamma: float, intercept: bool) -> Quadratic:
        return (SplitSamples if data.by == "rows" else SplitFeatures)(data, self._kernel(gamma), intercept)

    def _expansion(self, X: Any, samples: Any, factors: np.ndarray) -> np.ndarray:
        """K(X, samples)·factors, a tile at a time."""
        queries = self._queries(X)
        rows = queries.split("rows")
        device = rows.local.device
        local = rows.local if self._units is None else rows.local.combined(torch.div, to_tensor(self._units, device))
        left, right = _moved(as_matrix(samples).to(device), self._shift), _moved(local, self._shift)
        return to_numpy(
            rows.carry(kernel_times(self._kernel(self._gamma), left, right, to_tensor(factors, device)), queries)
        )

    def _rescale(self, units: np.ndarray) -> None:
        self._units = units


@estimator
class KernelRidge(MultiOutputMixin, RegressorMixin, KernelModel):
    """Minimises ‖y − K·a‖² + alpha·aᵀ·K·a. An alpha of 0 stands for 1e-12 of the kernel's mean diagonal."""

    alpha: Any = 1.0
    _: KW_ONLY
    kernel: str = "linear"
    gamma: Any = None
    degree: int = 3
    coef0: float = 1.0

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        alphas_for(self.alpha)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "targets") as fit:
            data, solver, gamma, shift = self._prepare(fit, self.memory_budget)
            targets, weights = fit.data.whole(fit.targets), fit.data.whole(fit.weights)
            columns, quadratic, answers = targets.view(len(targets), -1).T, self._quadratic(data, gamma, False), []
            for target, alpha in zip(columns, alphas_for(self.alpha, len(columns)), strict=True):
                alpha = alpha or 1e-12 * float(quadratic.curvature.mean()) or 1.0
                problem = Dual(quadratic, Squared(target.contiguous(), weights / alpha), 2 * alpha)
                answers.append(fit.session.solve(partial(solver._start, problem)))
            self.X_fit_ = fit.data.gathered().to_numpy().copy()
        self.dual_coef_ = to_numpy(torch.stack([answer.coefficients for answer in answers], 1).view_as(targets))
        self._gamma, self._shift = gamma, shift
        self._finish(fit, X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._expansion(X, self.X_fit_, self.dual_coef_)


@estimator
class SVC(ClassifierMixin, KernelModel):
    """The hinge-loss machine with a kernel and an unpenalised intercept, with a vote between each pair of classes.

    `cache_size`, in MiB, is scikit-learn's name for `memory_budget`.
    """

    _: KW_ONLY
    C: float = 1.0
    kernel: str = "rbf"
    degree: int = 3
    gamma: Any = "scale"
    coef0: float = 0.0
    class_weight: Any = None
    decision_function_shape: str = "ovr"
    break_ties: bool = False
    cache_size: float | None = None
    shrinking: bool = True  # scikit-learn's, and without effect

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        number("C", self.C, positive=True)
        choice("decision_function_shape", self.decision_function_shape, ("ovr", "ovo"))
        if self.cache_size is not None:
            number("cache_size", self.cache_size, positive=True)

    def _start_pair(
        self, data: Data, chosen: torch.Tensor, solver: Solver, gamma: float, loss: Hinge, seed: int
    ) -> Any:
        data = data.subset(chosen)
        if self.kernel != "linear":
            return solver._start(Dual(self._quadratic(data, gamma, True), loss), seed)
        data = data.split("columns" if solver._split == "rows" else "rows")
        return solver._start(Dual(Design.dual(data, data.mine(loss.costs), True), loss), seed)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._fitting(X, y, sample_weight, "labels") as fit:
            factors, count = class_factors(fit, self.class_weight), len(fit.classes)
            budget = self.memory_budget if self.cache_size is None else int(self.cache_size * 2**20)
            data, solver, gamma, shift = self._prepare(fit, budget)
            labels = fit.data.whole(fit.targets)
            costs = self.C * fit.data.whole(fit.weights) * factors[labels]
            # LIBSVM's layout: a sample has a coefficient for each other class, and a pair's first class is positive.
            duals, intercepts = costs.new_zeros(count - 1, len(costs)), []
            weights = costs.new_zeros(count * (count - 1) // 2 * (self.kernel == "linear"), data.shape[1])
            for first, second in combinations(range(count), 2):
                chosen = ((labels == first) | (labels == second)) & (costs > 0)
                loss = Hinge(signs(labels[chosen] == first), costs[chosen])
                if not chosen.any():
                    intercepts.append(0.0)
                    continue
                answer = fit.session.solve(partial(self._start_pair, data, chosen, solver, gamma, loss))
                assert answer.dual is not None
                duals[torch.where(loss.targets > 0, second - 1, first), chosen.nonzero()[:, 0]] = answer.dual
                intercepts.append(float(answer.intercept))
                if self.kernel == "linear":  # far from the origin, the sum over support vectors would cancel
                    weights[len(intercepts) - 1] = answer.coefficients
            used = duals.any(0)
            order = labels[used].argsort(stable=True)
            support = used.nonzero()[:, 0][order]
            self.support_vectors_ = fit.data.subset(used).gathered().to_numpy()[to_numpy(order)]
        flip = -1 if count == 2 else 1  # but with two classes, scikit-learn makes the second positive
        self.dual_coef_, self.intercept_ = flip * to_numpy(duals[:, support]), flip * np.array(intercepts)
        self._weights = flip * to_numpy(weights)
        self.support_, self.n_support_ = to_numpy(support), to_numpy(labels[used].bincount(minlength=count))
        self.classes_, self.class_weight_, self._gamma, self._shift = fit.classes, to_numpy(factors), gamma, shift
        self._finish(fit, X)
        self.n_iter_ = np.array([result.rounds for result in fit.session.results])
        return self

    def _rescale(self, units: np.ndarray) -> None:
        super()._rescale(units)
        self._weights = self._weights / units

    def _pair_factors(self) -> np.ndarray:
        """Shape (support vectors, pairs)."""
        owner, pairs = (
            np.repeat(np.arange(len(self.classes_)), self.n_support_),
            combinations(range(len(self.classes_)), 2),
        )
        return np.stack(
            [(owner == i) * self.dual_coef_[j - 1] + (owner == j) * self.dual_coef_[i] for i, j in pairs], 1
        )

    @property
    def coef_(self) -> np.ndarray:
        if self.kernel != "linear":
            raise AttributeError("coef_ is only available when using a linear kernel")
        return self._weights

    def _pair_scores(self, X: Any) -> np.ndarray:
        if self.kernel == "linear":
            data = self._queries(X)
            return to_numpy(data.times(to_tensor(self._weights, data.local.device).T)) + self.intercept_
        check_is_fitted(self)
        return self._expansion(X, self.support_vectors_, self._pair_factors()) + self.intercept_

    def _tally(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each class's votes, and its summed scores squashed to under a third of a vote."""
        pairs = np.array(list(combinations(range(len(self.classes_)), 2)))
        first, second = np.eye(len(self.classes_))[pairs.T]
        confidence = scores @ (first - second)
        return (scores > 0) @ first + (scores <= 0) @ second, confidence / (3 * (np.abs(confidence) + 1))

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._pair_scores(X)
        if len(self.classes_) == 2:
            return scores[:, 0]
        return scores if self.decision_function_shape == "ovo" else np.add(*self._tally(scores))

    def predict(self, X: Any) -> np.ndarray:
        scores = self._pair_scores(X)
        votes, confidence = self._tally(-scores if len(self.classes_) == 2 else scores)
        return self.classes_[(votes + self.break_ties * confidence).argmax(1)]
