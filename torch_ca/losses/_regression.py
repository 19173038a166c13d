"""Losses of the residual, target − score."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import number
from .._math.conjugates import within
from .._math.terms import Terms
from ._base import Loss, inverse


@dataclass(frozen=True)
class Squared(Loss):
    """(target − score)²/2

    Example:
        >>> model = torch_ca.LinearModel(Squared(), torch_ca.penalties.L2(0.1, lower=0.0)).fit(X, y)
    """

    minimum = 0.0
    _of_residual = True
    _quadratic = True

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets).square() / 2

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores - targets

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.ones_like(scores)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        return duals * (duals / 2 + targets)

    def _best_constant(self, mean: Tensor) -> Tensor:
        return mean

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        upper = torch.where(costs > 0, math.inf, 0.0)
        return Terms.of(costs.device, l2=inverse(costs), linear=targets, lower=-upper, upper=upper)


@dataclass(frozen=True)
class Huber(Loss):
    """r²/2 for a residual r up to `delta`, and delta·(|r| − delta/2) beyond, so that outliers count for less.

    Args:
        delta: The residual at which the loss turns from quadratic to linear, in the target's units.

    Example:
        >>> model = torch_ca.LinearModel(Huber(1.0), torch_ca.penalties.L1(0.01)).fit(X, y)
    """

    delta: float = 1.0
    minimum = 0.0
    _of_residual = True

    def __post_init__(self) -> None:
        number("delta", self.delta, positive=True)

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        slopes = self.derivative(scores, targets)
        return slopes * (scores - targets - slopes / 2)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets).clamp(-self.delta, self.delta)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return ((scores - targets).abs() <= self.delta).to(scores.dtype)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = duals.clamp(-self.delta, self.delta)
        return within(inside * (inside / 2 + targets), inside, duals)

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return Terms.of(
            costs.device, l2=inverse(costs), linear=targets, lower=-self.delta * costs, upper=self.delta * costs
        )


@dataclass(frozen=True)
class Quantile(Loss):
    """The pinball loss: q·r for a residual r = target − score above 0, and (q − 1)·r below.

    Args:
        q: The quantile to predict, between 0 and 1.

    Example:
        >>> model = torch_ca.LinearModel(Quantile(0.9), torch_ca.penalties.L1(0.01)).fit(X, y)
    """

    q: float = 0.5
    minimum = 0.0
    smooth = False
    _of_residual = True

    def __post_init__(self) -> None:
        if not 0 < number("q", self.q) < 1:
            raise ValueError(f"q must be above 0 and below 1, not {self.q!r}.")

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets) * self.derivative(scores, targets)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores > targets).to(scores.dtype) - self.q

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = duals.clamp(-self.q, 1 - self.q)
        return within(inside * targets, inside, duals)

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return Terms.of(costs.device, linear=targets, lower=(self.q - 1) * costs, upper=self.q * costs)


@dataclass(frozen=True)
class EpsilonInsensitive(Loss):
    """max(0, |target − score| − epsilon), the loss of support vector regression.

    Args:
        epsilon: The largest residual that costs nothing.

    Example:
        >>> model = torch_ca.LinearModel(EpsilonInsensitive(0.1), torch_ca.penalties.L2(0.1)).fit(X, y)
    """

    epsilon: float = 0.1
    minimum = 0.0
    smooth = False
    _of_residual = True

    def __post_init__(self) -> None:
        number("epsilon", self.epsilon)

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return ((scores - targets).abs() - self.epsilon).clamp(min=0)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets).sign() * ((scores - targets).abs() > self.epsilon)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = duals.clamp(-1, 1)
        return within(inside * targets + self.epsilon * inside.abs(), inside, duals)

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return Terms.of(costs.device, l1=float(self.epsilon), linear=targets, lower=-costs, upper=costs)


@dataclass(frozen=True)
class SquaredEpsilonInsensitive(Loss):
    """max(0, |target − score| − epsilon)², for `LinearSVR`."""

    epsilon: float = 0.0
    minimum = 0.0
    _of_residual = True

    def __post_init__(self) -> None:
        number("epsilon", self.epsilon)

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self.derivative(scores, targets).square() / 4

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * (scores - targets - (scores - targets).clamp(-self.epsilon, self.epsilon))

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * ((scores - targets).abs() >= self.epsilon).to(scores.dtype)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        return duals * (duals / 4 + targets) + self.epsilon * duals.abs()

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        upper = torch.where(costs > 0, math.inf, 0.0)
        return Terms.of(
            costs.device, l1=float(self.epsilon), l2=inverse(costs) / 2, linear=targets, lower=-upper, upper=upper
        )
