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
from .._host import shielded
from .._matrix import Matrix
from .._matrix.kernel import kernel_times
from .._types import Features, Values
from ..losses import EpsilonInsensitive, Hinge, Loss, SquaredHinge
from .base import Classifier, Regressor, estimator, to_numpy, to_tensor
from .classifiers import UNPENALISED_C
from .kernel import KernelModel, Prepared
from .probabilities import coupled, fit_sigmoid
from .weighting import ClassWeight, class_factors

_FOLDS = 5  # the probabilities are fitted to the held-out scores of this many, as in LIBSVM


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
    n_components: int | Features | None = None

    _attributes = {
        "support_": "The places of the support vectors among the samples of all ranks. Given centres have none.",
        "support_vectors_": "Those samples, or the centres.",
        "n_support_": "How many there are; for a classifier on all rows, in each class.",
        "n_components_": "The number of centres, or None for a model on all rows.",
        "dual_coef_": "Their coefficients, in LIBSVM's layout. On centres there is a row for each pair of classes.",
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

    def _prepared(self, fit: Fit) -> Prepared:
        prepared = self._prepare(fit, self.memory_budget if self.cache_size is None else int(self.cache_size * 2**20))
        if prepared.on_centres is None and self.kernel != "linear":  # the linear kernel gives a linear model
            prepared.rows.warn_if_long()
        return prepared

    def _store(self, fit: Fit, duals: Tensor, intercepts: Tensor, weights: Tensor, labels: Tensor) -> None:
        used = duals.any(0)
        order = labels[used].argsort(stable=True)
        support = used.nonzero()[:, 0][order]
        samples = self._samples(fit, used)
        self.support_vectors_ = samples[to_numpy(order)] if samples.shape[1] else samples
        self.dual_coef_, self.intercept_, self._weights = map(to_numpy, (duals[:, support], intercepts, weights))
        self.support_ = to_numpy(support)
        self.n_support_ = to_numpy(labels[used].bincount(minlength=max(1, len(fit.classes))))

    def _store_centres(self, prepared: Prepared, coefficients: Tensor, intercepts: Tensor) -> None:
        self.support_vectors_ = prepared.centres
        self.support_ = prepared.places
        self.dual_coef_ = to_numpy(coefficients)
        self.intercept_ = to_numpy(intercepts)
        self.n_support_ = np.array([coefficients.shape[1]])
        self._weights = np.zeros((0, len(prepared.shift)))
        if self.kernel == "linear":
            self._weights = np.asarray(self.dual_coef_ @ prepared.centres)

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

    def _fit_on_rows(self, prepared: Prepared, loss: Loss, costs: Tensor) -> None:
        fit = prepared.rows.fit
        answer = prepared.rows.margin(loss, fit.data.gather_rows(fit.targets), costs, self.fit_intercept)
        assert answer.dual is not None
        duals = torch.zeros_like(costs).masked_scatter_(costs > 0, answer.dual)
        weights = answer.coefficients[None] if self.kernel == "linear" else costs.new_zeros(0, fit.data.shape[1])
        self._store(fit, duals[None], answer.intercept.reshape(1), weights, torch.zeros_like(costs).long())

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "target")
        with fit.session:
            prepared = self._prepared(fit)
            loss = EpsilonInsensitive(self.epsilon)
            costs = self._cost() * fit.weights
            if prepared.on_centres is None:
                self._fit_on_rows(prepared, loss, fit.data.gather_rows(costs))
            else:
                answer = prepared.on_centres.margin(loss, costs, self.fit_intercept)
                self._store_centres(prepared, answer.coefficients[None], answer.intercept.reshape(1))
        self._keep_kernel(prepared)
        self._finish(fit, X)
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        return self.support_vectors_, self.dual_coef_.T, self.support_

    def predict(self, X: Features) -> np.ndarray:
        return self._scores(X)[:, 0]


def _pair_factors(duals: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Turn duals in LIBSVM's layout, with each sample's class in `owners`, into shape (samples, pairs)."""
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
        probB_: With `probability`, the intercept of each pair's sigmoid.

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
        """Count the numbers that the classes take: all rows' duals on every rank, and two tables for the vote."""
        count = len(fit.classes)
        return count * fit.data.shape[0] + 2 * count * math.comb(count, 2)

    def _held_out_scores(self, prepared: Prepared, labels: Tensor, costs: Tensor, held: Tensor) -> Tensor:
        """Fit without the rows `held`, and return their scores for each pair. The arguments cover all ranks' rows."""
        rows = prepared.rows
        data = rows.data.split("rows")
        costs = costs * ~held
        if prepared.on_centres is None:
            duals, intercepts, _ = rows.pairs(self._loss(), labels, costs, self.fit_intercept)
            used = duals.any(0)
            factors = to_tensor(_pair_factors(to_numpy(duals[:, used]), to_numpy(labels[used])), labels.device)
            samples = data.subset(used).gathered()
        else:
            own_costs = rows.fit.data.local_rows(costs)
            coefficients, intercepts = prepared.on_centres.pairs(self._loss(), own_costs, self.fit_intercept)
            factors = coefficients.T
            samples = prepared.on_centres.centres.samples
        tested = data.subset(held)
        return tested.gather_rows(kernel_times(rows.kernel, tested.local, samples, factors)) + intercepts

    def _sigmoids(self, prepared: Prepared, costs: Tensor) -> np.ndarray:
        """Return Platt's slope and intercept for each pair. `costs` covers this rank's rows."""
        fit = prepared.rows.fit
        labels = fit.data.gather_rows(fit.targets)
        costs = fit.data.gather_rows(costs)
        owners = to_numpy(labels)
        weights = to_numpy(costs) / self._cost()
        order = np.random.default_rng(fit.session.seed).permutation(len(owners))
        folds = torch.from_numpy(order[owners[order].argsort(kind="stable")].argsort() % _FOLDS).to(labels.device)
        pairs = list(combinations(range(len(fit.classes)), 2))
        scores = np.zeros((len(owners), len(pairs)))
        for held in (folds == fold for fold in range(min(_FOLDS, len(owners)))):
            scores[to_numpy(held)] = to_numpy(self._held_out_scores(prepared, labels, costs, held))
        chosen = [np.isin(owners, pair) for pair in pairs]
        fitted = [fit_sigmoid(scores[c, p], owners[c] == pairs[p][0], weights[c]) for p, c in enumerate(chosen)]
        return to_numpy(fit.data.comm.agree(to_tensor(fitted, labels.device))[0]).T

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "labels")
        with fit.session:
            factors = class_factors(fit, self.class_weight)
            prepared = self._prepared(fit)
            costs = self._cost() * fit.weights * factors[fit.targets]
            sigmoids = self._sigmoids(prepared, costs) if self.probability else np.empty((2, 0))
            choosing = len(fit.session.results)
            flip = -1 if len(fit.classes) == 2 else 1  # of two classes, the second is the positive one
            if prepared.on_centres is None:
                labels, costs = map(fit.data.gather_rows, (fit.targets, costs))
                duals, intercepts, weights = prepared.rows.pairs(self._loss(), labels, costs, self.fit_intercept)
                self._store(fit, flip * duals, flip * intercepts, flip * weights, labels)
            else:
                coefficients, intercepts = prepared.on_centres.pairs(self._loss(), costs, self.fit_intercept)
                self._store_centres(prepared, flip * coefficients, flip * intercepts)
        self.classes_ = fit.classes
        self.class_weight_ = to_numpy(factors)
        self.probA_ = sigmoids[0]
        self.probB_ = sigmoids[1]
        self._keep_kernel(prepared)
        self._finish(fit, X, choosing)
        self.n_iter_ = np.array([result.rounds for result in fit.session.results[choosing:]])
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        if self.n_components_:
            return self.support_vectors_, self.dual_coef_.T, self.support_
        owners = np.repeat(range(len(self.classes_)), self.n_support_)
        return self.support_vectors_, _pair_factors(self.dual_coef_, owners), self.support_

    def _pair_scores(self, X: Features) -> np.ndarray:
        """Return each pair's scores, with its first class positive."""
        return self._scores(X) * (-1 if len(self.classes_) == 2 else 1)

    def _tally(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's votes, and its summed scores squashed to under a third of a vote."""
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
        """Return probabilities, with a column for each class. The likeliest class can differ from the vote's."""
        scores = self._pair_scores(X)
        if not len(getattr(self, "probA_", ())):
            raise NotFittedError("predict_proba needs a fit with probability=True. Fit again.")
        return coupled(expit(-(self.probA_ * scores + self.probB_)), len(self.classes_))

    @available_if(lambda model: model.probability)
    def predict_log_proba(self, X: Features) -> np.ndarray:
        return np.log(self.predict_proba(X))
