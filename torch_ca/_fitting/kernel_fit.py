"""A kernel model's fit: ridge for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._checks import counted
from .._math.kernel_functions import Kernel
from .._matrix import Data
from .._matrix.kernel import typical_non_zeros, value_flops
from .._memory import memory_limit
from .._problems.kernel_objective import KernelData, KernelObjective, PairsObjective
from .._problems.problem import Answer, Origin
from .._types import Budget
from ..losses import Loss, Squared
from ..solvers._budget import budget_bytes
from .fit import Fit
from .solve import solve_each

_NO_RIDGE = 1e-12  # alpha = 0 stands for this fraction of the kernel's mean diagonal
_TYPICAL_PASSES = 20  # a fit to very many rows takes this many over the whole kernel matrix
_HOUR = 3600  # seconds


def kernel_budget(budget: Budget, data: Data) -> int:
    """Return the bytes for kernel values, alike on all ranks: by default a quarter of a rank's GPU or host share."""
    if budget is not None:
        return budget_bytes(budget, data.nbytes)
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if data.local.device.type == "cpu" else 1
    return int(min(data.comm.notes(memory_limit(data.local.device) // (4 * sharing))))


def _in_libsvm_layout(duals: list[Tensor], labels: Tensor, costs: Tensor, classes: int) -> Tensor:
    """Join each pair's duals into a column for each sample, with a row for each of the other classes."""
    samples = costs.nonzero()
    own = labels[samples]
    rows = torch.arange(classes - 1, device=labels.device)
    others = rows + (rows >= own)
    pairs = torch.minimum(own, others) * classes + torch.maximum(own, others)  # these sort as the pairs do
    places = (rows * len(costs) + samples).flatten()[pairs.flatten().argsort(stable=True)]
    return costs.new_zeros(classes - 1, len(costs)).put_(places, torch.cat(duals))


def least_ridge(diagonal: Tensor) -> float:
    """Return what alpha = 0 stands for, from the kernel's diagonal."""
    return _NO_RIDGE * float(diagonal.mean()) or 1.0


@dataclass
class KernelFit:
    """A kernel model's fit on all rows. Its targets, weights and costs cover the samples of all ranks."""

    fit: Fit
    data: Data  # as the kernel is to see it
    kernel: Kernel
    budget: int
    serials: Tensor | None = None  # each sample's column of X, for a precomputed kernel in LIBSVM's layout

    def _samples(self, intercept: bool) -> KernelData:
        return KernelData(self.data, self.kernel, self.fit.features(False), bool(intercept), self.budget)

    def warn_if_long(self) -> None:
        """Warn of a fit that is estimated to take an hour or more, unless the caller has limited its rounds."""
        local = self.data.local
        samples, features = self.data.shape
        flops = value_flops(self.kernel, features, typical_non_zeros(local), local.sparse)
        task = replace(self.fit.planner.task_for(self.data), value_flops=flops)
        hours = _TYPICAL_PASSES * task.kernel_pass(samples) / _HOUR
        if hours >= 1 and not task.limits_rounds:
            warnings.warn(
                f"A kernel model on all {samples:,} rows may take about {counted(round(hours), 'hour')} here. "
                "Give n_components (the command's --components) a few thousand centres, to fit it on those.",
                stacklevel=2,
            )

    def ridge(self, alphas: list[float]) -> list[Answer]:
        """Solve for each of the fit's targets."""
        self.warn_if_long()
        data = self.fit.data
        targets = data.gather_rows(self.fit.target_columns.double().contiguous())
        weights = data.gather_rows(self.fit.weights)
        samples = self._samples(intercept=False)
        ridges = [alpha or least_ridge(samples.quadratic.curvature) for alpha in alphas]
        return solve_each(self.fit, KernelObjective(samples, Squared(), targets, weights, ridges, scale=2.0))

    def margin(self, loss: Loss, targets: Tensor, costs: Tensor, intercept: bool) -> Answer:
        """Solve Σ cost·loss + ‖w‖²/2. With the linear kernel, the coefficients are w."""
        origin = self.fit.origin(loss, float(costs.sum()) / self.fit.total_weight) if intercept else Origin()
        objective = self._samples(intercept).margin(loss, targets, costs, origin)
        return solve_each(self.fit, objective, on_dual=True)[0]

    def pairs(self, loss: Loss, labels: Tensor, costs: Tensor, intercept: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return for each pair of classes, the first positive: the duals in LIBSVM's layout, the intercept, and w."""
        objective = PairsObjective.of(self._samples(intercept), loss, labels, costs, len(self.fit.classes))
        answers = solve_each(self.fit, objective, on_dual=True)
        duals = _in_libsvm_layout([cast(Tensor, answer.dual) for answer in answers], labels, costs, objective.classes)
        intercepts = torch.stack([answer.intercept.reshape(()) for answer in answers])
        if self.kernel.name != "linear":
            return duals, intercepts, costs.new_zeros(0, self.data.shape[1])
        # Far from the origin, the sum over support vectors would cancel.
        return duals, intercepts, torch.stack([answer.coefficients for answer in answers])
