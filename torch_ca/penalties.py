"""Penalties on the coefficients `w`. `LinearModel` and the optimizers minimise a mean loss plus one of these."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from ._checks import ADDED_SETTING, choice, integer, number
from ._docs import documented
from ._math.terms import Terms, Value
from ._types import Values

__all__ = ["L1", "L2", "ElasticNet", "GroupL2", "Penalty"]

_ARGUMENTS = {
    "alpha": """The penalty's strength, at least 0. It may be a tensor, and `solve` then gives it a gradient. For a
        batch of tasks, the tensor may hold a value for each task.""",
    "weights": """A factor on the penalty of each feature. 0 leaves that feature unpenalised, and infinity keeps it at
        zero. A pandas Series or a dict goes by the names of X's columns. For a batch of tasks, there may be a row for
        each.""",
    "positive": "Keep the coefficients at or above zero.",
    "lower": "The least value of a coefficient: a number, or one for each feature, given as `weights` are.",
    "upper": "The greatest value of a coefficient, given as `lower` is.",
}


def _numbers(values: Any, device: torch.device) -> torch.Tensor:
    tensor = values if isinstance(values, torch.Tensor) else torch.from_numpy(np.array(values, float))
    return tensor.to(device, torch.float64)


@documented(_ARGUMENTS)
@dataclass(frozen=True, eq=False)
class Penalty:
    """alpha·Σ weights·(l1·|w| + l2·w²/2), for lower ≤ w ≤ upper. A subclass states l1 and l2 in `shares`.

    Example:
        >>> class Balanced(Penalty):
        ...     def shares(self):
        ...         return 1.0, 1.0
        >>> penalty = Balanced(0.1, lower=-1.0, upper=1.0)
    """

    alpha: float | torch.Tensor
    _: KW_ONLY
    weights: Values | Mapping[Any, float] | None = None
    positive: bool = False
    lower: Values | Mapping[Any, float] | None = field(default=None, metadata=ADDED_SETTING)
    upper: Values | Mapping[Any, float] | None = field(default=None, metadata=ADDED_SETTING)

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, torch.Tensor):  # a tensor may change, so it is checked at each use
            number("alpha", self.alpha)
        for share in self.shares():
            number("each of a penalty's shares", share)

    def shares(self) -> tuple[float, float]:
        """Return the factors on |w| and on w²/2."""
        raise NotImplementedError("A penalty must define shares(). Use L1, L2, ElasticNet or GroupL2, or a subclass.")

    def _alphas(self, device: torch.device, tasks: int) -> Value:
        """Return alpha as a number, or as a tensor of shape () or (tasks, 1, 1)."""
        if not isinstance(self.alpha, torch.Tensor):
            return float(self.alpha)
        alpha = _numbers(self.alpha, device)
        if alpha.numel() != 1 and not (tasks and alpha.numel() == len(alpha) == tasks):
            wanted = f"one number, or one for each of the {tasks} tasks" if tasks else "one number"
            raise ValueError(f"alpha has shape {tuple(alpha.shape)}. Give {wanted}. Each feature's goes in weights.")
        is_valid = alpha.isfinite() & (alpha >= 0)
        if not is_valid.all():
            raise ValueError(f"alpha must be finite and at least 0, not {float(alpha.detach()[~is_valid][0]):g}.")
        return alpha.reshape(() if alpha.numel() == 1 else (tasks, 1, 1))

    def _strengths(self, count: int, unit: str, device: torch.device, tasks: int) -> tuple[Value, torch.Tensor | None]:
        """Return alpha times each weight, and a mask of the infinite weights, or None if all are finite."""
        alpha = self._alphas(device, tasks)
        if self.weights is None:
            return alpha, None
        weights = _numbers(self.weights, device)
        if weights.shape not in ((count,), (tasks or None, count)) or not bool((weights >= 0).all()):
            raise ValueError(f"The penalty weights must be {count} numbers of at least 0, one for each {unit}.")
        weights = weights if weights.ndim == 1 else weights[:, None]
        excluded = weights.isinf()
        if not excluded.any():
            return alpha * weights, None
        # Bounds hold these coefficients at zero, so any finite weight serves. A typical one keeps the scaling good.
        like_the_others = float(weights.detach().masked_fill(excluded, 0.0).max()) or 1.0
        return alpha * weights.masked_fill(excluded, like_the_others), excluded

    def _bounds(self, features: int, device: torch.device, excluded: torch.Tensor | None) -> tuple[Value, Value]:
        if self.lower is None and self.upper is None and excluded is None:
            return 0.0 if self.positive else -math.inf, math.inf
        lower = _numbers(-math.inf if self.lower is None else self.lower, device)
        upper = _numbers(math.inf if self.upper is None else self.upper, device)
        for name, bound in (("lower", lower), ("upper", upper)):
            if bound.shape not in ((), (features,)) or bound.isnan().any():
                raise ValueError(f"{name} must be a number, or {features} numbers: one for each feature. NaN is none.")
        lower = lower.clamp(min=0) if self.positive else lower
        if excluded is not None:
            lower = torch.where(excluded, lower.clamp(min=0), lower)
            upper = torch.where(excluded, upper.clamp(max=0), upper)
        empty = ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).flatten()
        if empty.any():
            raise ValueError(
                f"lower and upper leave no value for feature {int(empty.nonzero()[0]) % features}. Keep lower ≤ upper, "
                "and 0 between them where a weight is infinite."
            )
        return lower, upper

    def _terms(self, features: int, device: torch.device) -> Terms:
        with torch.no_grad():
            return self._tracked_terms(features, device)

    def _tracked_terms(self, features: int, device: torch.device, tasks: int = 0) -> Terms:
        """Return the terms, built by operations that autograd tracks. `tasks` is the size of a batch, or 0 for none."""
        strength, excluded = self._strengths(features, "feature", device, tasks)
        (l1, l2) = self.shares()
        lower, upper = self._bounds(features, device, excluded)
        return Terms.of(device, l1=l1 * strength, l2=l2 * strength, lower=lower, upper=upper)


@documented(_ARGUMENTS)
class L1(Penalty):
    """alpha·‖w‖₁, which sets most coefficients to zero.

    Example:
        >>> penalty = L1(0.01, weights=[0, 1, 1], upper=2.0)
    """

    def shares(self) -> tuple[float, float]:
        return 1.0, 0.0


@documented(_ARGUMENTS)
class L2(Penalty):
    """alpha·‖w‖²/2

    Example:
        >>> penalty = L2(0.1, lower=0.0, upper=[1.0, 2.0, 5.0])
    """

    def shares(self) -> tuple[float, float]:
        return 0.0, 1.0


@documented(_ARGUMENTS)
@dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    """alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2)

    Args:
        l1_ratio: The L1 fraction of the penalty, from 0 to 1.

    Example:
        >>> penalty = ElasticNet(0.01, l1_ratio=0.9)
    """

    l1_ratio: float = 0.5

    def shares(self) -> tuple[float, float]:
        return number("l1_ratio", self.l1_ratio, most=1), 1 - self.l1_ratio


@documented(_ARGUMENTS)
@dataclass(frozen=True, eq=False)
class GroupL2(Penalty):
    """alpha·Σ_g weights_g·((1 − l1_ratio)·‖w_g‖₂ + l1_ratio·‖w_g‖₁), which sets whole groups to zero.

    With several outputs, each has its own groups, unless they are `across_outputs`.

    Args:
        groups: A size (consecutive groups; the last may be shorter), a label for each feature, lists of features, or
            "columns" for a group for each column of a data frame. Labels and lists may go by the columns' names.
        l1_ratio: The L1 fraction of the penalty. A value above 0 gives the sparse-group lasso.
        weights: A factor on the penalty of each group. If the groups have labels, give the factors in the labels'
            sorted order, or as a Series indexed by them.
        across_outputs: A group holds its features' coefficients in all outputs, so a layer loses whole inputs. For the
            input channels of a convolution, `groups` is the size of its kernel, such as 9.
        lower: Must be None. The only bound that groups take is `positive`.
        upper: Must be None.

    Example:
        >>> penalty = GroupL2(0.05, groups=[[0, 1], [2, 3, 4]])
    """

    groups: Any = 1  # a number, labels of any type, or ragged lists
    l1_ratio: float = 0.0
    across_outputs: bool = field(default=False, kw_only=True, metadata=ADDED_SETTING)

    def shares(self) -> tuple[float, float]:
        if self.lower is not None or self.upper is not None:
            raise ValueError("lower and upper are for separable penalties. GroupL2 takes only positive=True.")
        choice("across_outputs", self.across_outputs, (True, False))
        return number("l1_ratio", self.l1_ratio, most=1), 0.0

    def _labels(self, features: int) -> tuple[np.ndarray, Sequence[Any]]:
        """Return each feature's group, numbered from 0, and the groups' labels."""
        if isinstance(self.groups, str):  # a matrix has one feature in each column
            choice("groups", self.groups, ("columns",))
            return np.arange(features), range(features)
        if isinstance(self.groups, Integral) or not hasattr(self.groups, "__len__"):
            size = integer("groups", self.groups)
            return np.arange(features) // size, range(-(-features // size))
        groups = self.groups.tolist() if hasattr(self.groups, "tolist") else list(self.groups)
        if all(np.ndim(group) == 0 for group in groups):
            if len(groups) != features:
                raise ValueError(f"groups has {len(groups)} labels, but X has {features} features.")
            names, labels = np.unique(groups, return_inverse=True)
            return labels, names.tolist()
        members = np.array([feature for group in groups for feature in np.ravel(group)])
        if not np.array_equal(np.sort(members), np.arange(features)):
            raise ValueError(f"groups must hold each feature from 0 to {features - 1} exactly once.")
        owners = np.repeat(np.arange(len(groups)), [np.size(group) for group in groups])
        return owners[np.argsort(members)], range(len(groups))

    def _tracked_terms(self, features: int, device: torch.device, tasks: int = 0) -> Terms:
        labels, names = self._labels(features)
        groups = torch.from_numpy(labels).to(device)
        strength, excluded = self._strengths(len(names), "group", device, tasks)
        if isinstance(strength, torch.Tensor) and self.weights is not None:
            strength = strength[..., groups]
        lower, upper = self._bounds(features, device, None if excluded is None else excluded[..., groups])
        radius = (1 - self.l1_ratio) * strength
        terms = Terms.of(device, l1=self.l1_ratio * strength, lower=lower, upper=upper, radius=radius)
        spans = self.across_outputs and bool(torch.as_tensor(radius).any())  # otherwise the outputs are independent
        return replace(terms, groups=groups.unique(return_inverse=True)[1], spans_outputs=spans)
