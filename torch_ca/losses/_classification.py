"""Classification losses. The binary ones see their targets as ±1."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._math.conjugates import within
from .._math.terms import Terms
from ._base import Loss, inverse

_LEAST_EXPONENT = -60.0  # smaller probabilities are negligible, and their products are slow subnormals in float32
_RAREST = 1e-16  # the frequency given to a class with no samples, as may happen in a fold


def _signed_box(targets: Tensor, costs: Tensor, size: Tensor | float) -> dict[str, Tensor]:
    """Return bounds that give each dual coefficient its target's sign, and a magnitude of at most `size`."""
    signed = torch.where(costs > 0, targets * size, 0.0)
    return {"lower": signed.clamp(max=0), "upper": signed.clamp(min=0)}


def softmax(scores: Tensor) -> Tensor:
    """Return the softmax of each row. torch's own is slow for a few classes, and ignores the scores' memory layout."""
    odds = (scores - scores.amax(1, keepdim=True)).clamp_(min=_LEAST_EXPONENT).exp_()
    return odds.div_(odds.sum(1, keepdim=True))


def plus_targets(values: Tensor, targets: Tensor, factors: Tensor | float) -> Tensor:
    """Add factors·targets to `values` in place. Class indices count as one-hot rows, and soft labels as they are."""
    factors = factors.to(values) if isinstance(factors, Tensor) else values.new_full((), factors)
    factors = factors.expand(len(values), 1)
    if targets.ndim == 2:
        return values.addcmul_(targets.to(values.dtype), factors)
    return values.scatter_add_(1, targets[:, None], factors)


def _entropy(chances: Tensor) -> Tensor:
    """Return p·log p. It uses the plain logarithm, which torch vectorises, and not xlogy, which it does not."""
    return chances.clamp(min=1e-300).log_().mul_(chances)


@dataclass(frozen=True)
class Hinge(Loss):
    """max(0, 1 − target·score), the loss of support vector machines.

    Example:
        >>> model = torch_ca.LinearModel(Hinge(), torch_ca.penalties.L1(0.01)).fit(X, labels)
    """

    target_kind = "binary"
    minimum = 0.0
    smooth = False

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (1 - targets * scores).clamp(min=0)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return -targets * (targets * scores < 1)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = (signed := duals * targets).clamp(-1, 0)
        return within(inside, inside, signed)

    def _best_constant(self, mean: Tensor) -> Tensor:
        return mean.sign()

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return Terms.of(costs.device, linear=targets, **_signed_box(targets, costs, costs))


@dataclass(frozen=True)
class SquaredHinge(Loss):
    """max(0, 1 − target·score)²

    Example:
        >>> model = torch_ca.LinearModel(SquaredHinge(), torch_ca.penalties.L2(0.01)).fit(X, labels)
    """

    target_kind = "binary"
    minimum = 0.0

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (1 - targets * scores).clamp(min=0).square()

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (targets * scores - 1).clamp(max=0) * (2 * targets)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * (targets * scores < 1).to(scores.dtype)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = (signed := duals * targets).clamp(max=0)
        return within(inside * (1 + inside / 4), inside, signed)

    def _best_constant(self, mean: Tensor) -> Tensor:
        return mean

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return Terms.of(costs.device, l2=inverse(costs) / 2, linear=targets, **_signed_box(targets, costs, math.inf))


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(−target·score)). For a `y` of proportions p between 0 and 1, it is log(1 + exp(score)) − p·score.

    Example:
        >>> model = torch_ca.LinearModel(Logistic(), torch_ca.penalties.GroupL2(0.01, groups=2)).fit(X, labels)
    """

    target_kind = "binary"
    minimum = 0.0

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(targets * scores)

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        flipped = -targets
        return (flipped * scores).sigmoid_() * flipped

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        smaller = scores.abs().neg_().sigmoid_()
        return smaller * (1 - smaller)

    def _evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        errors = (targets * scores).neg_()
        wrong = errors.sigmoid()
        return errors.clamp_(min=0).sub_(torch.maximum(wrong, 1 - wrong).log_()), wrong.mul_(targets).neg_()

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        inside = (wrong := -duals * targets).clamp(0, 1)
        return within(
            _entropy(inside).add_(inside.clamp(max=1 - 1e-16).neg_().log1p_().mul_(1 - inside)), inside, wrong
        )

    def _best_constant(self, mean: Tensor) -> Tensor:
        return ((1 + mean).clamp(min=_RAREST) / (1 - mean).clamp(min=_RAREST)).log()

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms:
        return replace(Terms.of(costs.device, **_signed_box(targets, costs, costs)), entropy=True)

    def _on_soft_labels(self) -> Loss:
        return LogisticShares()


@dataclass(frozen=True)
class LogisticShares(Loss):
    """The logistic loss for soft labels. A probability p is given as the target 2·p − 1, between −1 and 1."""

    target_kind = "binary"
    minimum = 0.0
    curvature = Logistic.curvature  # type: ignore[assignment]
    _best_constant = Logistic._best_constant  # type: ignore[assignment]

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores.abs() - targets * scores) / 2 + scores.abs().neg_().exp_().log1p_()

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return ((1 - targets) * scores.sigmoid() - (1 + targets) * (-scores).sigmoid()) / 2

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        probabilities = duals + (1 + targets) / 2
        inside = probabilities.clamp(0, 1)
        return within(_entropy(inside) + _entropy(1 - inside), inside, probabilities)


@dataclass(frozen=True)
class Softmax(Loss):
    """−log softmax(scores)[target], the cross-entropy. Scores have a column for each class, and targets number them.

    Targets may also be soft labels: rows that sum to 1, such as a teacher's probabilities.
    `curvature` is the diagonal of each sample's Hessian, diag(p) − p·pᵀ.

    Example:
        >>> model = torch_ca.LinearModel(Softmax(), torch_ca.penalties.L2(0.01)).fit(X, labels)
    """

    target_kind = "classes"
    minimum = 0.0

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self._evaluate(scores, targets)[0]

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self._evaluate(scores, targets)[1]

    def _evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        shifted = scores - scores.amax(1, keepdim=True)
        own = shifted.gather(1, targets[:, None]) if targets.ndim == 1 else (shifted * targets).sum(1, keepdim=True)
        sums = shifted.clamp_(min=_LEAST_EXPONENT).exp_().sum(1, keepdim=True)
        slopes = plus_targets(shifted.div_(sums), targets, -1.0)
        return (sums.log_() - own)[:, 0], slopes

    def _slope_by_target(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.full_like(scores, -1.0)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        probabilities = softmax(scores)
        return probabilities.mul_(1 - probabilities)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        probabilities = plus_targets(duals.clone(), targets, 1.0)
        inside = probabilities.clamp(0, 1)
        return within(_entropy(inside).sum(1), inside, probabilities)

    def _best_constant(self, mean: Tensor) -> Tensor:
        logs = mean.clamp(min=_RAREST).log()
        return logs - logs.mean()

    def _on_soft_labels(self) -> Loss:
        return self
