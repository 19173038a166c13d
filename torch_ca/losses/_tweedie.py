"""Half the deviance of counts and costs, with a log link: the predicted mean is exp(score)."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._checks import number
from .._math.conjugates import within
from ._base import Loss


@dataclass(frozen=True)
class Tweedie(Loss):
    """Half the Tweedie deviance between the target and the mean μ = exp(score). With p = `power`, that is

    target^(2−p)/((1−p)(2−p)) − target·μ^(1−p)/(1−p) + μ^(2−p)/(2−p).

    Args:
        power: The variance's exponent, from 1 (Poisson) to 2 (Gamma). Between them, targets are positive or exactly
            zero. Outside that range the loss is not convex in the score.

    Example:
        >>> model = torch_ca.LinearModel(Tweedie(1.5), torch_ca.penalties.L2(0.01)).fit(X, y.clip(0))
    """

    power: float = 1.5
    minimum = 0.0

    def __post_init__(self) -> None:
        if not 1 <= number("power", self.power) <= 2:
            raise ValueError(f"power must be from 1 to 2, where the loss is convex, not {self.power!r}.")

    def _halves(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ^(2−p) and target·μ^(1−p). The exponent is capped, so a target of 0 never multiplies infinity."""
        rising = torch.ones_like(scores) if self.power == 2 else ((2 - self.power) * scores).exp()
        return rising, targets if self.power == 1 else targets * ((1 - self.power) * scores).clamp(max=700).exp()

    def _evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        rising, falling = self._halves(scores, targets)
        p = self.power
        if p in (1, 2):
            return rising - targets * scores if p == 1 else falling + scores, rising - falling
        return rising / (2 - p) + falling / (p - 1), rising - falling

    def _constant(self, targets: Tensor) -> Tensor:
        p = self.power
        logs = targets.clamp(min=1e-300).log()
        if p in (1, 2):
            return targets * (logs - 1) if p == 1 else -1 - logs
        return ((2 - p) * logs).exp() * (targets > 0) / ((2 - p) * (1 - p))

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self._evaluate(scores, targets)[0] + self._constant(targets)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.sub(*self._halves(scores, targets))

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        rising, falling = self._halves(scores, targets)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        if self.power == 1:
            inside = torch.maximum(duals, -targets)
            means = inside + targets
            logs = means * means.clamp(min=1e-300).log() - targets * targets.clamp(min=1e-300).log()
            return within(logs - inside, inside, duals)
        if self.power == 2:
            inside = duals.clamp(max=1)
            return within(
                (1 - inside) * (1 - inside).clamp(min=1e-300).log() + inside * (1 + targets.log()), inside, duals
            )
        # The conjugate of a sum is at most the sum of its terms' conjugates, for any split of the dual value between
        # them. Newton's step on the score gives nearly the best split.
        up = 2 - self.power
        down = self.power - 1
        positive = targets > 0
        rising, falling = self._halves(scores, targets)
        step = ((duals - rising + falling) / (up * rising + down * falling)).nan_to_num(0.0)
        second = torch.where(step > 0, falling * (-down * step).exp(), rising * (up * step).exp() - duals)
        second = torch.maximum(second, -duals).clamp_(min=0).mul_(positive)
        inside = torch.maximum(duals, -second)
        first = inside + second
        logs = second.clamp(min=1e-300).log() - targets.clamp(min=1e-300).log()
        values = first * (first.clamp(min=1e-300).log() - 1) / up + second * (logs - 1) / down
        return within(values - self._constant(targets), inside, duals)

    def predict(self, scores: Tensor) -> Tensor:
        return scores.exp()

    def accepts(self, targets: Tensor) -> tuple[Tensor, str]:
        return (targets > 0, "above 0") if self.power == 2 else (targets >= 0, "at least 0")

    def _best_constant(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-300).log()


@dataclass(frozen=True)
class Poisson(Tweedie):
    """Half the Poisson deviance, target·log(target/μ) − target + μ with μ = exp(score), for counts and rates.

    Example:
        >>> model = torch_ca.LinearModel(Poisson(), torch_ca.penalties.L1(0.01)).fit(X, y.clip(0).round())
    """

    power: float = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class Gamma(Tweedie):
    """Half the Gamma deviance, log(μ/target) + target/μ − 1 with μ = exp(score), for positive amounts.

    Example:
        >>> model = torch_ca.LinearModel(Gamma(), torch_ca.penalties.L2(0.01)).fit(X, np.exp(y))
    """

    power: float = field(default=2.0, init=False, repr=False)
