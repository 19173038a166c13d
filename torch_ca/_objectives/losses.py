"""Losses Σ cost_i·ℓ(target_i, score_i). Two-class targets are ±1.

A loss enters the dual through `terms`: g_i(a) = (cost_i·ℓ)*(−a), so that the model is Σ a_i·x_i.
A smooth loss also gives what Newton's method needs, on scores of shape (samples, outputs).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .terms import Terms


@dataclass
class Loss:
    targets: Tensor
    costs: Tensor

    @cached_property
    def terms(self) -> Terms:
        raise NotImplementedError

    def totals(self) -> Tensor:
        """Sums over the samples, from which `constant_model` follows: here the cost of each class."""
        return torch.stack([self.costs @ (self.targets < 0).double(), self.costs @ (self.targets > 0).double()])

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        """The best intercept (0 without one) of the model with zero coefficients, and its loss."""
        raise NotImplementedError

    def _box(self, size: Tensor | float) -> dict[str, Tensor]:
        """The dual coefficient has the target's sign, and at most this size."""
        signed = torch.where(self.costs > 0, self.targets * size, 0.0)
        return {"lower": signed.clamp(max=0), "upper": signed.clamp(min=0)}

    def _inverse_costs(self) -> Tensor:
        return torch.where(self.costs > 0, 1 / self.costs, 1.0)


class Squared(Loss):
    """(target − score)²/2"""

    @cached_property
    def terms(self) -> Terms:
        upper = torch.where(self.costs > 0, math.inf, 0.0)
        return Terms.of(self.costs.device, l2=self._inverse_costs(), linear=self.targets, lower=-upper, upper=upper)

    def totals(self) -> Tensor:
        mean = self.costs @ self.targets / self.costs.sum()
        return torch.stack([mean, self.costs @ (self.targets - mean) ** 2, self.costs @ self.targets**2])

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        return totals[:1] * intercept, float(totals[1 if intercept else 2]) / 2


class Hinge(Loss):
    """max(0, 1 − target·score)"""

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.costs.device, linear=self.targets, **self._box(self.costs))

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        return totals.diff().sign() * intercept, float(2 * totals.min() if intercept else totals.sum())


class SmoothLoss(Loss):
    outputs = 1

    def value(self, scores: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative by each score, and the second."""
        raise NotImplementedError

    def hessian(self, scores: Tensor, curvatures: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from a change in the scores to the change in the first derivatives."""
        return curvatures.mul

    def imbalance(self, slopes: Tensor) -> Tensor:
        """Sums over the samples, for `balanced`."""
        return torch.stack([slopes.clamp(min=0).sum(), -slopes.clamp(max=0).sum()])

    def balanced(self, slopes: Tensor, imbalance: Tensor, totals: Tensor) -> Tensor:
        """A nearby dual point that sums to zero over the samples, as an intercept demands."""
        factors = (imbalance.min() / imbalance).nan_to_num(1.0)
        return slopes * torch.where(slopes > 0, factors[0], factors[1])

    def conjugate(self, slopes: Tensor) -> Tensor:
        return self.terms.values(-slopes[:, 0]).sum()


class SquaredHinge(SmoothLoss):
    """max(0, 1 − target·score)²"""

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.costs.device, l2=self._inverse_costs() / 2, linear=self.targets, **self._box(math.inf))

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        best = totals.diff() / totals.sum() * intercept
        return best, float(totals[0] * (1 + best) ** 2 + totals[1] * (1 - best) ** 2)

    def value(self, scores: Tensor) -> Tensor:
        return self.costs @ (1 - self.targets * scores[:, 0]).clamp(min=0).square()

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = (1 - self.targets * scores[:, 0]).clamp(min=0)
        return (-2 * self.costs * self.targets * shortfall)[:, None], (2 * self.costs * (shortfall > 0))[:, None]


class Logistic(SmoothLoss):
    """log(1 + exp(−target·score))"""

    @cached_property
    def terms(self) -> Terms:
        return replace(Terms.of(self.costs.device, **self._box(self.costs)), entropy=True)

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        best = totals.log().diff() * intercept
        return best, float(totals[0] * F.softplus(best, threshold=40) + totals[1] * F.softplus(-best, threshold=40))

    def value(self, scores: Tensor) -> Tensor:
        return self.costs @ F.softplus(-self.targets * scores[:, 0], threshold=40)

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        wrong = torch.sigmoid(-self.targets * scores[:, 0])
        weighted = self.costs * wrong
        return (-self.targets * weighted)[:, None], (weighted * (1 - wrong))[:, None]

    def conjugate(self, slopes: Tensor) -> Tensor:
        """As the terms' own values, but with plain logarithms, which are vectorised."""
        wrong = (slopes[:, 0].abs() / self.costs).nan_to_num_(0.0).clamp_(1e-300, 1 - 1e-16)
        return self.costs @ (wrong * wrong.log() + (1 - wrong) * torch.log1p(-wrong))


@dataclass
class Multinomial(SmoothLoss):
    """−log softmax(scores)[target], where targets number the classes. `derivatives` gives the Hessian's diagonal."""

    outputs: int = 3

    @cached_property
    def _observed(self) -> Tensor:
        return F.one_hot(self.targets.long(), self.outputs) * self.costs[:, None]

    def totals(self) -> Tensor:
        return self._observed.sum(0)

    def constant_model(self, totals: Tensor, intercept: bool) -> tuple[Tensor, float]:
        logs = (totals / totals.sum()).clamp(min=1e-16).log() * intercept
        return logs - logs.mean(), float(-totals @ logs.log_softmax(0))

    def value(self, scores: Tensor) -> Tensor:
        return -(self._observed * scores.log_softmax(1)).sum()

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        chances = scores.softmax(1)
        expected = chances * self.costs[:, None]
        return expected - self._observed, expected * (1 - chances)

    def hessian(self, scores: Tensor, curvatures: Tensor) -> Callable[[Tensor], Tensor]:
        chances = scores.softmax(1)
        expected = chances * self.costs[:, None]
        return lambda change: expected * (change - (chances * change).sum(1, keepdim=True))

    def imbalance(self, slopes: Tensor) -> Tensor:
        return slopes.sum(0)

    def balanced(self, slopes: Tensor, imbalance: Tensor, totals: Tensor) -> Tensor:
        """Each sample hands the same share of every over-predicted class to the under-predicted ones."""
        given = (slopes + self._observed) * (imbalance.clamp(min=0) / (totals + imbalance)).nan_to_num(0.0)
        wanted = imbalance.clamp(max=0)
        return slopes - given + given.sum(1, keepdim=True) * (wanted / wanted.sum()).nan_to_num(1 / self.outputs)

    def conjugate(self, slopes: Tensor) -> Tensor:
        chances = ((slopes + self._observed) * self._inverse_costs()[:, None]).clamp(0, 1)
        return self.costs @ torch.xlogy(chances, chances).sum(1)
