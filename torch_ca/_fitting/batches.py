"""Least squares on batches that are never in memory together: their sums, and a few rows that stand for them all."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import require_memory
from .._problems.forms.targets import CentredTargets, target_sums
from .fit import Fit

_INDEPENDENT = 1e-10  # the share of a feature's scatter that the others must leave, for Cholesky's factor to serve
_NO_DIRECTION = 1e-14  # of the largest eigenvalue: what rounding leaves of one that is zero


class BatchSums(NamedTuple):
    """Weighted, over all rows so far, and about their means if there is an intercept."""

    weight: Tensor
    feature_means: Tensor
    target_means: Tensor
    gram: Tensor
    correlations: Tensor  # (targets, features)
    squares: Tensor  # of each target

    @classmethod
    def of(cls, fit: Fit, intercept: bool) -> BatchSums:
        size = fit.data.shape[1]
        require_memory(40 * size**2, f"partial_fit keeps a Gram matrix of {size:,}², and", "Call fit on a mapped file.")
        design = fit.features(intercept).design("primal", "rows")
        level = fit.target_level if intercept else None
        columns, weights = (fit.data.carry(part, design.data) for part in (fit.target_columns, fit.weights))
        targets = CentredTargets(design.data, columns, weights, level=level, intercept=intercept)
        sums = target_sums(design, targets, rough=False)
        return cls(
            weight=weights.new_tensor(fit.total_weight),
            feature_means=design.zeros(size)
            if design.mean is None or design.shift is None
            else design.mean + design.shift,
            target_means=targets.means if level is None else targets.means + level,
            gram=design.full_gram(),
            correlations=sums.correlations,
            squares=2 * sums.baselines,
        )

    def merged(self, other: BatchSums) -> BatchSums:
        """Scatters are joined by their means' distance, so nothing cancels (Chan, Golub and LeVeque, 1983)."""
        weight = self.weight + other.weight
        share = float(other.weight / weight)
        between = float(self.weight) * share
        features = other.feature_means - self.feature_means
        targets = other.target_means - self.target_means
        return BatchSums(
            weight=weight,
            feature_means=self.feature_means + share * features,
            target_means=self.target_means + share * targets,
            gram=(self.gram + other.gram).addr_(features, features, alpha=between),
            correlations=(self.correlations + other.correlations).addr_(targets, features, alpha=between),
            squares=self.squares + other.squares + between * targets.square(),
        )

    def equivalent_rows(self) -> tuple[Tensor, Tensor]:
        """R and Z, such that ‖Z − R·w‖² is the batches' sum of squared residuals for every w."""
        diagonal = self.gram.diagonal()
        norms = torch.where(diagonal > 0, diagonal, 1.0).sqrt()
        scaled = self.gram / norms / norms[:, None]
        correlations = (self.correlations / norms).T
        lower, failed = torch.linalg.cholesky_ex(scaled)
        if not failed and lower.diagonal().square().min() > _INDEPENDENT:
            root = lower.T
            targets = torch.linalg.solve_triangular(lower, correlations, upper=False)
        else:
            values, vectors = torch.linalg.eigh(scaled)
            kept = values > _NO_DIRECTION * values[-1]
            lengths = values[kept, None].sqrt()
            root = vectors.T[kept] * lengths * (diagonal > 0)
            targets = vectors.T[kept] @ correlations / lengths
        unexplained = (self.squares - targets.square().sum(0)).clamp(min=0).sqrt()
        return torch.cat([root * norms, torch.zeros_like(norms)[None]]), torch.cat([targets, unexplained[None]])
