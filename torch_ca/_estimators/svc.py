"""Kernel support vector machines."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import choice, number
from .._fitting.agreement import Arguments
from .._fitting.fit import Fit
from .._fitting.kernel_fit import KernelFit
from .._host import shielded
from .._matrix import Matrix
from .._problems.operators.kernel import kernel_times
from .._types import Features, Values
from ..losses import EpsilonInsensitive, Hinge, Loss, SquaredHinge
from .base import Classifier, Regressor, estimator, to_numpy, to_tensor
from .classifiers import UNPENALISED_C
from .kernel import KernelModel
from .probabilities import coupled, fit_sigmoid
from .weighting import ClassWeight, class_factors

_FOLDS = 5  # whose held-out scores the probabilities are fitted to, as in LIBSVM


@estimator
class _Machine(KernelModel):
    _: KW_ONLY
    C: float = 1.0
    kernel: str | Callable[..., Any] = "rbf"
    degree: int = 3
    gamma: float | str | None = "scale"
    coef0: float = 0.0
    fit_intercept: bool = True
    cache_size: float | None = None
    shrinking: bool = True

    _attributes = {
        "support_": "The places of the support vectors among the samples of all ranks.",
        "support_vectors_": "Those samples.",
        "n_support_": "How many there are; for a classifier, in each class.",
        "dual_coef_": "Their coefficients, in LIBSVM's layout.",
        "intercept_": "One for each pair of classes, or a single one.",
        "coef_": "With the linear kernel, the weights of the features.",
    }

    def _cost(self) -> float:
        return UNPENALISED_C if math.inf == self.C else number("C", self.C, positive=True)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._cost()
        if self.cache_size is not None:
            number("cache_size", self.cache_size, positive=True)

    def _duals(self, fit: Fit) -> tuple[KernelFit, np.ndarray]:
        return self._prepare(fit, self.memory_budget if self.cache_size is None else int(self.cache_size * 2**20))

    def _store(self, fit: Fit, duals: Tensor, intercepts: Tensor, weights: Tensor, labels: Tensor) -> None:
        used = duals.any(0)
        order = labels[used].argsort(stable=True)
        support = used.nonzero()[:, 0][order]
        samples = self._samples(fit, used)
        self.support_vectors_ = samples[to_numpy(order)] if samples.shape[1] else samples
        self.dual_coef_, self.intercept_, self._weights = map(to_numpy, (duals[:, support], intercepts, weights))
        self.support_ = to_numpy(support)
        self.n_support_ = to_numpy(labels[used].bincount(minlength=max(1, len(fit.classes))))

    def _rescale(self, units: np.ndarray) -> None:
        super()._rescale(units)
        self._weights = self._weights / units

    @property
    def coef_(self) -> np.ndarray:
        if self.kernel != "linear":
            raise AttributeError("coef_ is only available when using a linear kernel")
        return self._weights

    @shielded
    def _scores(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        if self.kernel == "linear":
            data = self._queries(X)
            return to_numpy(data.times(to_tensor(self._weights, data.local.device).T)) + self.intercept_
        return self._expansion(X) + self.intercept_


@estimator
class SVR(Regressor, _Machine):
    """Minimises ‖w‖²/2 + C·Σ max(0, |y − f(x)| − epsilon), where f is linear in the kernel's features.

    Example:
        >>> predicted = SVR(C=2.0, epsilon=0.2).fit(X, y).predict(X)
    """

    _: KW_ONLY
    epsilon: float = 0.1

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        EpsilonInsensitive(self.epsilon)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "target")
        with fit.session:
            problems, shift = self._duals(fit)
            targets = fit.data.gather_rows(fit.targets)
            costs = self._cost() * fit.data.gather_rows(fit.weights)
            answer = problems.margin(EpsilonInsensitive(self.epsilon), targets, costs, self.fit_intercept)
            assert answer.dual is not None
            duals = torch.zeros_like(costs).masked_scatter_(costs > 0, answer.dual)
            weights = answer.coefficients[None] if self.kernel == "linear" else costs.new_zeros(0, fit.data.shape[1])
            self._store(fit, duals[None], answer.intercept.reshape(1), weights, torch.zeros_like(costs).long())
        self._keep_kernel(problems, shift)
        self._finish(fit, X)
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        return self.support_vectors_, self.dual_coef_.T, self.support_

    def predict(self, X: Features) -> np.ndarray:
        return self._scores(X)[:, 0]


def _pair_factors(duals: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """From LIBSVM's layout, and each sample's class, to shape (samples, pairs)."""
    pairs = combinations(range(len(duals) + 1), 2)
    return np.stack([(owners == i) * duals[j - 1] + (owners == j) * duals[i] for i, j in pairs], 1)


@estimator
class SVC(Classifier, _Machine):
    """Minimises ‖w‖²/2 + C·Σ loss(y·f(x)) for each pair of classes, where f is linear in the kernel's features.

    The pairs then vote. A `kernel` that is a function takes two matrices of samples.

    Args:
        loss: "hinge" for max(0, 1 − y·f), or "squared_hinge" for its square.
        probability: Also fit `predict_proba`, to scores from 5-fold cross-validation.
        decision_function_shape: "ovr" for a score for each class, or "ovo" for one for each pair.
        break_ties: Settle a tied vote by the summed scores, and not by the order of the classes.

    Attributes:
        classes_: The labels, in sorted order.
        class_weight_: The factor on C for each class.
        probA_: With `probability`, the slope of each pair's sigmoid.
        probB_: And its intercept.

    Example:
        >>> predicted = SVC(C=2.0, gamma=0.1).fit(X, labels).predict(X)
    """

    _: KW_ONLY
    class_weight: ClassWeight = None
    decision_function_shape: str = "ovr"
    break_ties: bool = False
    loss: str = "hinge"
    probability: bool = False

    def _loss(self) -> Loss:
        choice("loss", self.loss, ("hinge", "squared_hinge"))
        return Hinge() if self.loss == "hinge" else SquaredHinge()

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        self._loss()
        choice("decision_function_shape", self.decision_function_shape, ("ovr", "ovo"))

    def _numbers_for_classes(self, fit: Fit) -> float:
        """Every rank holds the duals of all rows, and a vote takes two tables of pairs by classes."""
        count = len(fit.classes)
        return count * fit.data.shape[0] + 2 * count * math.comb(count, 2)

    def _sigmoids(self, problems: KernelFit, labels: Tensor, costs: Tensor) -> np.ndarray:
        owners = to_numpy(labels)
        data = problems.data.split("rows")
        weights = to_numpy(costs) / self._cost()
        order = np.random.default_rng(problems.fit.session.seed).permutation(len(owners))
        folds = torch.from_numpy(order[owners[order].argsort(kind="stable")].argsort() % _FOLDS).to(labels.device)
        pairs = list(combinations(range(len(problems.fit.classes)), 2))
        scores = np.zeros((len(owners), len(pairs)))
        for held in (folds == fold for fold in range(min(_FOLDS, len(owners)))):
            duals, intercepts, _ = problems.pairs(self._loss(), labels, costs * ~held, self.fit_intercept)
            used = duals.any(0)
            factors = to_tensor(_pair_factors(to_numpy(duals[:, used]), to_numpy(labels[used])), labels.device)
            tested = data.subset(held)
            values = kernel_times(problems.kernel, data.subset(used).gathered(), tested.local, factors)
            scores[to_numpy(held)] = to_numpy(tested.gather_rows(values) + intercepts)
        chosen = [np.isin(owners, pair) for pair in pairs]
        fitted = [fit_sigmoid(scores[c, p], owners[c] == pairs[p][0], weights[c]) for p, c in enumerate(chosen)]
        return to_numpy(data.comm.agree(to_tensor(fitted, labels.device))[0]).T

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "labels")
        with fit.session:
            factors = class_factors(fit, self.class_weight)
            problems, shift = self._duals(fit)
            labels = fit.data.gather_rows(fit.targets)
            costs = self._cost() * fit.data.gather_rows(fit.weights) * factors[labels]
            sigmoids = self._sigmoids(problems, labels, costs) if self.probability else np.empty((2, 0))
            choosing = len(fit.session.results)
            flip = -1 if len(fit.classes) == 2 else 1  # of two classes, the second is the positive one
            duals, intercepts, weights = problems.pairs(self._loss(), labels, costs, self.fit_intercept)
            self._store(fit, flip * duals, flip * intercepts, flip * weights, labels)
        self.classes_ = fit.classes
        self.class_weight_ = to_numpy(factors)
        self.probA_ = sigmoids[0]
        self.probB_ = sigmoids[1]
        self._keep_kernel(problems, shift)
        self._finish(fit, X, choosing)
        self.n_iter_ = np.array([result.rounds for result in fit.session.results[choosing:]])
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        owners = np.repeat(range(len(self.classes_)), self.n_support_)
        return self.support_vectors_, _pair_factors(self.dual_coef_, owners), self.support_

    def _pair_scores(self, X: Features) -> np.ndarray:
        """With each pair's first class positive."""
        return self._scores(X) * (-1 if len(self.classes_) == 2 else 1)

    def _tally(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each class's votes, and its summed scores squashed to under a third of a vote."""
        first, second = np.eye(len(self.classes_))[np.array(np.triu_indices(len(self.classes_), 1))]
        votes = (scores > 0) @ first + (scores <= 0) @ second
        confidence = scores @ (first - second)
        return votes, confidence / (3 * (np.abs(confidence) + 1))

    def decision_function(self, X: Features) -> np.ndarray:
        scores = self._pair_scores(X)
        if len(self.classes_) == 2:
            return -scores[:, 0]
        return scores if self.decision_function_shape == "ovo" else np.add(*self._tally(scores))

    def predict(self, X: Features) -> np.ndarray:
        votes, confidence = self._tally(self._pair_scores(X))
        if self.break_ties:
            votes = votes + confidence
        return self.classes_[votes.argmax(1)]

    @available_if(lambda model: model.probability)
    def predict_proba(self, X: Features) -> np.ndarray:
        """A column for each class. The likeliest class can differ from the vote's."""
        scores = self._pair_scores(X)
        if not len(getattr(self, "probA_", ())):
            raise NotFittedError("predict_proba needs a fit with probability=True. Fit again.")
        return coupled(expit(-(self.probA_ * scores + self.probB_)), len(self.classes_))

    @available_if(lambda model: model.probability)
    def predict_log_proba(self, X: Features) -> np.ndarray:
        return np.log(self.predict_proba(X))
