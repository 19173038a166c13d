"""Standard errors at an optimum. Every kind is the diagonal of H⁻¹·V·H⁻¹.

H is the objective's Hessian, with the ridge, and V is the variance of the loss's gradient. The robust kinds estimate V
from the gradients of rows or clusters. The nonrobust kind takes it to be the dispersion times the expected information.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problems.samples import ALL
from .clusters import cluster_products
from .likelihood import is_log_loss, saturated_log_likelihoods, variance_power
from .optimum import Optimum, Point, Reached, RowWeights


class Sampling(NamedTuple):
    """How this rank's rows were drawn."""

    cov_type: str
    counts: Tensor | None  # the observations that each row stands for, if not one
    clusters: Tensor | None  # a key for each row
    has_likelihood: bool


class Estimates(NamedTuple):
    coefficients: Tensor  # with the intercept in the last column
    errors: Tensor  # NaN where a coefficient is held in place or undetermined
    biases: Tensor  # by how much the ridge shrinks each coefficient, to first order
    deviance: float
    log_likelihood: float
    degrees_of_freedom: float  # the model's effective number of parameters, which a ridge reduces
    observations: float
    dispersion: float


class _Errors:
    def __init__(self, optimum: Optimum, reached: Reached, sampling: Sampling) -> None:
        self._optimum = optimum
        self._reached = reached
        self._sampling = sampling
        self._loss = optimum.samples.loss
        self._slopes = optimum.slopes(reached.scores)
        self._is_used = optimum.weights > 0
        counts = sampling.counts
        self._counts = self._is_used.double() if counts is None else self._own(counts) * self._is_used
        (self.observations,) = optimum.comm.sum_numbers(float(self._counts.sum()))
        shrunk = (reached.inverse * optimum.ridge).sum()
        (self.degrees,) = optimum.comm.agree_on(float(optimum.free_count - shrunk))
        if self.observations <= self.degrees:
            raise ValueError(
                f"{self.observations:g} samples cannot tell the errors of {self.degrees:g} coefficients. "
                "Use fewer features, or a stronger L2 penalty."
            )
        self._expected = self._expected_curvature()
        self.dispersion = self._dispersion()

    def _own(self, values: Tensor) -> Tensor:
        return self._optimum.objective.data.carry(values, self._optimum.data)

    def _expected_curvature(self) -> Tensor | None:
        """Return each row's weighted curvature, in expectation over its target.

        Return None for classification and Poisson losses. Their curvature does not depend on the target, and they have
        no dispersion.
        """
        optimum = self._optimum
        samples = optimum.samples
        loss = self._loss
        if loss._of_residual:  # all rows have the same distribution of residuals
            total = optimum.comm.total(samples.curvature(self._reached.scores).sum())
            return optimum.weights * (total / optimum.centred.weight)
        if variance_power(loss) in (None, 1):
            return None
        scores = samples._arguments(self._reached.scores, ALL)[0]
        return optimum.weights * loss.curvature(scores, loss.predict(scores))

    def _dispersion(self) -> float:
        """Return Pearson's estimate, or 1 for a family that has no dispersion."""
        if self._expected is None:
            return 1.0
        pearson = (self._slopes[:, 0].square() / self._expected).nansum()  # a row of no weight gives 0/0
        return float(self._optimum.comm.total(pearson)) / (self.observations - self.degrees)

    def _by_rows(self) -> RowWeights:
        each = self._slopes / self._counts.clamp(min=1e-300)[:, None]
        return lambda k, j: self._slopes[:, k] * each[:, j]

    def _sandwich(self) -> tuple[Tensor, Tensor]:
        """Return H⁻¹ and V. The small-sample factors are Stata's and statsmodels'."""
        optimum = self._optimum
        cov_type, _, clusters, _ = self._sampling
        inverse = self._reached.inverse
        spare = self.observations - self.degrees
        if clusters is not None:
            rows = self._slopes, self._own(clusters), self._is_used
            products, count = cluster_products(optimum.centred, optimum.has_intercept, *rows)
            if count < 2:
                raise ValueError("groups has one cluster, and their errors need at least 2.")
            return inverse, products * (count / (count - 1) * (self.observations - 1) / spare)
        if cov_type != "nonrobust":
            return inverse, optimum.gram(self._by_rows()) * (self.observations / spare if cov_type == "HC1" else 1.0)
        expected = self._expected
        if expected is None or self._loss._quadratic:
            return inverse, self.dispersion * self._reached.hessian
        information = optimum.gram(lambda k, j: expected)
        return optimum.inverse(information), self.dispersion * information

    def standard_errors(self) -> Tensor:
        """Return the standard errors, in the shape that `Optimum.model` gives the coefficients."""
        optimum = self._optimum
        inverse, variance = self._sandwich()
        # Each of these rows says how a coefficient of the caller's features moves with the gradient.
        influence = optimum.model(inverse.reshape(-1, optimum.features.width)).view(len(inverse), -1).T
        errors = ((influence @ variance) * influence).sum(1).clamp_(min=0).sqrt_()
        has_none = ~influence.any(1) | optimum.is_undetermined.flatten()
        return optimum.comm.agree(errors.masked_fill_(has_none, torch.nan))[0].view(optimum.rows, -1)

    def deviance_and_log_likelihood(self) -> tuple[float, float]:
        """Return the deviance, and the log-likelihood or NaN for a loss that has none.

        The deviance is twice the excess of the loss over that of the saturated model.
        """
        optimum = self._optimum
        samples = optimum.samples
        scores = self._reached.scores
        least = -samples.conjugate(torch.zeros_like(scores), scores) if is_log_loss(self._loss) else 0.0
        value, least = optimum.comm.sum_numbers(float(samples.value(scores)), float(least))
        deviance = 2 * (value - least)
        power = variance_power(self._loss)
        if not self._sampling.has_likelihood or power is None:
            return deviance, -value if self._sampling.has_likelihood else math.nan
        # As is usual, least squares uses the maximum-likelihood dispersion, and the other families use Pearson's.
        dispersion = deviance / self.observations if power == 0 else self.dispersion
        if not dispersion:
            return deviance, math.inf
        targets = samples.targets[:, 0]
        rows = (self._is_used & (targets > 0) if power else self._is_used).nonzero()[:, 0]
        targets, weights, counts = targets[rows], optimum.weights[rows], self._counts[rows]
        saturated = optimum.comm.total(counts @ saturated_log_likelihoods(targets, weights / counts, power, dispersion))
        return deviance, float(saturated) - deviance / (2 * dispersion)


def estimates_from(optimum: Optimum, start: Point, sampling: Sampling) -> Estimates:
    """Go from `start` to the optimum, and return the coefficients there with their standard errors."""
    reached = optimum.reached_from(start)
    errors = _Errors(optimum, reached, sampling)
    coefficients = optimum.model(reached.parameters)
    if optimum.objective.origin.level is not None:
        coefficients[:, -1] += optimum.objective.origin.level
    shrinkage = reached.inverse @ (optimum.ridge @ reached.parameters.flatten())
    return Estimates(
        coefficients,
        errors.standard_errors(),
        optimum.model(shrinkage.view_as(reached.parameters)),
        *errors.deviance_and_log_likelihood(),
        errors.degrees,
        errors.observations,
        errors.dispersion,
    )
