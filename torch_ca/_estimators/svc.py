"""Kernel support vector machines."""

from dataclasses import KW_ONLY
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import choice, number
from .._fitting.fit import signs
from .._matrix import Matrix
from .._problems.objective import Features as F
from .._problems.objective import Objective
from .._types import Features, Values
from ..losses import Hinge
from ..penalties import L2
from .base import estimator, to_numpy, to_tensor
from .kernel import KernelModel
from .weighting import class_factors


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

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(X, y, sample_weight, "labels")
        with fit.session:
            factors, count = class_factors(fit, self.class_weight), len(fit.classes)
            budget = self.memory_budget if self.cache_size is None else int(self.cache_size * 2**20)
            data, solver, gamma, shift = self._prepare(fit, budget)
            labels = fit.data.gather_rows(fit.targets)
            costs = self.C * fit.data.gather_rows(fit.weights) * factors[labels]
            # LIBSVM's layout: a sample has a coefficient for each other class, and a pair's first class is positive.
            duals, intercepts = costs.new_zeros(count - 1, len(costs)), []
            weights = costs.new_zeros(count * (count - 1) // 2 * (self.kernel == "linear"), data.shape[1])
            for first, second in combinations(range(count), 2):
                chosen = ((labels == first) | (labels == second)) & (costs > 0)
                targets = signs(labels[chosen] == first)
                if not chosen.any():
                    intercepts.append(0.0)
                    continue
                part = data.subset(chosen)
                if self.kernel == "linear":
                    o = Objective(
                        F(part, part.local_rows(costs[chosen]), True),
                        Hinge(),
                        part.local_rows(targets),
                        L2(1.0)._terms(1, costs.device),
                        keeps_dual=True,
                    )
                    answer = fit.solve(o, None, "dual")
                else:
                    answer = self._solve(
                        fit, solver, self._quadratic(part, gamma, True), Hinge(), targets, costs[chosen], 1.0, 1.0
                    )
                assert answer.dual is not None
                duals[torch.where(targets > 0, second - 1, first), chosen.nonzero()[:, 0]] = answer.dual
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
        classes = range(len(self.classes_))
        owner, duals = np.repeat(classes, self.n_support_), self.dual_coef_
        factors = [(owner == i) * duals[j - 1] + (owner == j) * duals[i] for i, j in combinations(classes, 2)]
        return np.stack(factors, 1)

    @property
    def coef_(self) -> np.ndarray:
        if self.kernel != "linear":
            raise AttributeError("coef_ is only available when using a linear kernel")
        return self._weights

    def _pair_scores(self, X: Features) -> np.ndarray:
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

    def decision_function(self, X: Features) -> np.ndarray:
        scores = self._pair_scores(X)
        if len(self.classes_) == 2:
            return scores[:, 0]
        return scores if self.decision_function_shape == "ovo" else np.add(*self._tally(scores))

    def predict(self, X: Features) -> np.ndarray:
        scores = self._pair_scores(X)
        votes, confidence = self._tally(-scores if len(self.classes_) == 2 else scores)
        return self.classes_[(votes + self.break_ties * confidence).argmax(1)]
