"""Penalties on the coefficients `w`. Optimizers minimise the mean loss plus one of these.

`weights` scales the penalty of each feature (for `GroupL2`, of each group), and 0 leaves it unpenalised.
`positive=True` keeps the coefficients at or above zero.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from ._checks import integer, number
from ._objectives.terms import Terms

__all__ = ["L1", "L2", "ElasticNet", "GroupL2"]


@dataclass(frozen=True, eq=False)
class _Penalty:
    alpha: float
    _: KW_ONLY
    weights: Any = None
    positive: bool = False

    def __post_init__(self) -> None:
        number("alpha", self.alpha)
        number("l1_ratio", self._l1_share(), most=1)

    def _l1_share(self) -> float:
        raise NotImplementedError

    def _strengths(self, count: int, unit: str, device: torch.device) -> Any:
        if self.weights is None:
            return float(self.alpha)
        weights = self.weights if torch.is_tensor(self.weights) else torch.from_numpy(np.array(self.weights, float))
        if weights.shape != (count,) or not bool((weights.isfinite() & (weights >= 0)).all()):
            raise ValueError(f"The penalty weights must be {count} finite numbers of at least 0, one for each {unit}.")
        return self.alpha * weights.to(device, torch.float64)

    def _terms(self, features: int, device: torch.device) -> Terms:
        strength, share = self._strengths(features, "feature", device), self._l1_share()
        return Terms.of(device, share * strength, (1 - share) * strength, lower=0.0 if self.positive else -math.inf)


class L1(_Penalty):
    """alpha·‖w‖₁"""

    def _l1_share(self) -> float:
        return 1.0


class L2(_Penalty):
    """alpha·‖w‖²/2"""

    def _l1_share(self) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class ElasticNet(_Penalty):
    """alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2)"""

    l1_ratio: float = 0.5

    def _l1_share(self) -> float:
        return self.l1_ratio


@dataclass(frozen=True, eq=False)
class GroupL2(_Penalty):
    """alpha·Σ_g weights_g·((1 − l1_ratio)·‖w_g‖₂ + l1_ratio·‖w_g‖₁); an `l1_ratio` above 0 is the sparse-group lasso.

    `groups` is a size (consecutive groups; the last may be shorter), a label for each feature, or lists of features.
    With labels, `weights` follows their sorted order.
    """

    groups: Any = 1
    l1_ratio: float = 0.0

    def _l1_share(self) -> float:
        return self.l1_ratio

    def _labels(self, features: int) -> tuple[np.ndarray, int]:
        if isinstance(self.groups, Integral) or not hasattr(self.groups, "__len__"):
            size = integer("groups", self.groups)
            return np.arange(features) // size, -(-features // size)
        groups = self.groups.tolist() if hasattr(self.groups, "tolist") else list(self.groups)
        if all(np.ndim(group) == 0 for group in groups):
            if len(groups) != features:
                raise ValueError(f"groups has {len(groups)} labels, but X has {features} features.")
            names, labels = np.unique(groups, return_inverse=True)
            return labels, len(names)
        members = np.array([feature for group in groups for feature in np.ravel(group)])
        if not np.array_equal(np.sort(members), np.arange(features)):
            raise ValueError(f"groups must hold each feature from 0 to {features - 1} exactly once.")
        owners = np.repeat(np.arange(len(groups)), [np.size(group) for group in groups])
        return owners[np.argsort(members)], len(groups)

    def _terms(self, features: int, device: torch.device) -> Terms:
        labels, count = self._labels(features)
        groups = torch.from_numpy(labels).to(device)
        strength = self._strengths(count, "group", device)
        strength = strength if self.weights is None else strength[groups]
        lower = 0.0 if self.positive else -math.inf
        terms = Terms.of(device, self.l1_ratio * strength, lower=lower, radius=(1 - self.l1_ratio) * strength)
        return replace(terms, groups=groups.unique(return_inverse=True)[1])
