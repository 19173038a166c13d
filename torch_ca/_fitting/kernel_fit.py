"""A kernel model's fit: ridge for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import torch
from torch import Tensor

from .._math.kernel_functions import Kernel
from .._math.terms import Terms
from .._matrix import Data
from .._matrix.digest import digest_of
from .._memory import memory_limit
from .._problems.objective import KernelObjective, Objective, WeightedData
from .._problems.operators.kernel import KernelQuadratic, SplitFeatures, SplitSamples
from .._problems.problem import Answer, Origin
from .._problems.samples import SampleLoss
from .._types import Budget
from ..losses import Hinge, Loss, Squared
from ..solvers import _SOLVERS, _smo
from ..solvers._budget import budget_bytes
from ..solvers._cg.many_targets import Targets
from ..solvers._method import Form
from ..solvers._solve import Attempt, Work
from .fit import Fit, signs
from .planner import Plan
from .targets import for_many_targets, many_targets_work

_NO_RIDGE = 1e-12  # of the kernel's mean diagonal: what alpha = 0 stands for


def kernel_budget(budget: Budget, data: Data) -> int:
    """By default a quarter of this rank's GPU or share of the host, and the same on all ranks."""
    if budget is not None:
        return budget_bytes(budget, data.nbytes)
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if data.local.device.type == "cpu" else 1
    return int(min(data.comm.notes(memory_limit(data.local.device) // (4 * sharing))))


@dataclass
class KernelFit:
    """Targets, weights and costs cover the samples of all ranks."""

    fit: Fit
    data: Data  # as the kernel is to see it
    kernel: Kernel
    budget: int
    serials: Tensor | None = None  # each sample's column of X, for a precomputed kernel in LIBSVM's layout

    def _quadratic(self, data: Data, intercept: bool) -> KernelQuadratic:
        kind = SplitSamples if data.by == "rows" else SplitFeatures
        return kind(data, self.kernel, intercept)

    def _objective(self, quadratic: KernelQuadratic, samples: SampleLoss) -> KernelObjective:
        return KernelObjective(quadratic=quadratic, samples=samples, source=self.fit.features(False))

    def _solve(self, objective: KernelObjective) -> Answer:
        return self.fit.session.solve(self.fit.planner.plan_kernel(objective, self.budget).kernel_work(objective))

    def _joint_identity(self, objective: KernelObjective, *inputs: Tensor) -> Callable[[int], str | None]:
        """For outputs that `inputs` set apart from `objective`."""
        shared = cache(lambda: objective.identity() and digest_of(objective.identity(), *inputs))
        return lambda output: None if shared() is None else digest_of(shared(), output)

    def ridge(self, targets: Tensor, weights: Tensor, alphas: list[float]) -> list[Answer]:
        """For each column of `targets`."""
        quadratic = self._quadratic(self.data, intercept=False)
        session = self.fit.session
        count = len(alphas)
        least = _NO_RIDGE * float(quadratic.curvature.mean()) or 1.0

        def objective_of(output: int) -> KernelObjective:
            samples = SampleLoss(Squared(), targets[:, output].contiguous(), weights)
            return replace(self._objective(quadratic, samples), ridge=alphas[output] or least, scale=2.0)

        def alone(output: int) -> Answer:
            return self._solve(objective_of(output))

        first = objective_of(0)
        plan = None
        if count > 1 and len(set(alphas)) == 1 and session.tol:
            plan = for_many_targets(self.fit.planner.plan_kernel(first, self.budget, count))
        if plan is None:
            return [alone(output) for output in range(count)]

        def answers(duals: Tensor) -> list[Answer]:
            return [Answer(column, duals.new_zeros(()), column) for column in duals.T]

        stated = Targets(targets, weights @ targets.square() / (2 * first.ridge), answers)
        work = many_targets_work(plan, plan.kernel_work(first), lambda _: stated, count)
        return session.solve_together(replace(work, identity=self._joint_identity(first, targets)), alone)

    def margin(self, loss: Loss, targets: Tensor, costs: Tensor, intercept: bool) -> Answer:
        """Σ cost·loss + ‖w‖²/2 over the samples that have a cost. With the linear kernel, the coefficients are w."""
        chosen = costs > 0
        part = self.data.subset(chosen)
        targets = targets[chosen]
        costs = costs[chosen]
        origin = self.fit.origin(loss, float(costs.sum()) / self.fit.total_weight) if intercept else Origin()
        if origin.level is not None:
            targets = targets - origin.level
        if self.kernel.name != "linear":
            objective = self._objective(self._quadratic(part, intercept), SampleLoss(loss, targets, costs))
            return self._solve(replace(objective, origin=origin))
        features = WeightedData(part, part.local_rows(costs), intercept)
        terms = Terms.of(costs.device, l2=1.0)
        linear = Objective(features, loss, part.local_rows(targets), terms, keeps_dual=True, origin=origin)
        planner = self.fit.planner
        if planner.solver is not None and planner.solver._form(linear, on_dual=True) is not Form.DUAL:
            raise planner.refusal(
                [kind for kind in _SOLVERS if kind._serves(planner.kernel_task_for(part, self.budget))]
            )
        return self.fit.solve(linear, on_dual=True)

    def pairs(self, loss: Loss, labels: Tensor, costs: Tensor, intercept: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For each pair of classes, the first positive: the duals in LIBSVM's layout, the intercept, and w."""
        count = len(self.fit.classes)
        is_linear = self.kernel.name == "linear"
        pairs = list(combinations(range(count), 2))

        def costs_of(pair: int) -> Tensor:
            first, second = pairs[pair]
            return costs * ((labels == first) | (labels == second))

        def alone(pair: int) -> Answer:
            own_costs = costs_of(pair)
            if not own_costs.any():
                return Answer(costs.new_zeros(self.data.shape[1]), costs.new_zeros(()), costs[:0])
            return self.margin(loss, signs(labels == pairs[pair][0]), own_costs, intercept)

        work = self._pairs_work(labels, costs) if loss == Hinge() and intercept and not is_linear else None
        answers = (
            [alone(pair) for pair in range(len(pairs))]
            if work is None
            else self.fit.session.solve_together(work, alone)
        )
        duals = costs.new_zeros(count - 1, len(costs))
        for pair, (first, second) in enumerate(pairs):
            samples = costs_of(pair).nonzero()[:, 0]
            own = answers[pair].dual
            assert own is not None
            duals[torch.where(labels[samples] == first, second - 1, first), samples] = own
        intercepts = torch.stack([answer.intercept.reshape(()) for answer in answers])
        if not is_linear:
            return duals, intercepts, costs.new_zeros(0, self.data.shape[1])
        # Far from the origin, the sum over support vectors would cancel.
        return duals, intercepts, torch.stack([answer.coefficients for answer in answers])

    def _pairs_work(self, labels: Tensor, costs: Tensor) -> Work | None:
        """All pairs by minimal optimisation, if they are small. It has no rounds that `max_iter` could count."""
        session = self.fit.session
        count = len(self.fit.classes)
        if self.fit.planner.solver is not None or not session.tol or session.max_iter is not None:
            return None
        task = self.fit.planner.kernel_task_for(self.data, self.budget)
        largest = int(labels.bincount(minlength=count).topk(2).values.sum())
        offered = _smo.offer(task, count, largest)
        if offered is None or not labels.bincount(costs, count).all():
            return None
        method, on_demand = offered
        pairs = _smo.Pairs(self.data, self.kernel, labels, costs, count, on_demand and self.kernel.between is None)
        quadratic = self._quadratic(self.data, intercept=False)
        largest_diagonal = float(quadratic.curvature.max())
        return Work(
            attempts=[Attempt(method.label, lambda seed, _: _smo.PairsRun(pairs, largest_diagonal, session.tol, seed))],
            reason=Plan.cheapest([method], task).reason,
            identity=self._joint_identity(self._objective(quadratic, SampleLoss(Hinge(), labels, costs))),
            outputs=count * (count - 1) // 2,
        )
