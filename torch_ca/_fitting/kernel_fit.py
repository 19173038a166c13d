"""A kernel model's fit: its duals, one at a time under the driver, or many together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math.kernel_functions import Kernel
from .._math.terms import Terms
from .._matrix import Data
from .._planning.kernels import margin_methods, pair_method, ridge_methods
from .._planning.methods import Method
from .._problems.certificates.whitening import EPSILON
from .._problems.forms.dual import Dual
from .._problems.objective import Features, Objective
from .._problems.operators.kernel import SplitFeatures, SplitSamples, kernel_matrix
from .._problems.operators.quadratic import Quadratic
from .._problems.problem import Answer, Certificate
from .._problems.samples import SampleLoss
from ..losses import Hinge, Loss, Squared
from ..solvers._cg.conjugate_gradients import ConjugateRun
from ..solvers._driver import Attempt
from ..solvers._run import Run
from ..solvers._stopping import SLACK
from ..solvers._task import Task
from .fit import Fit, signs
from .planner import Plan
from .targets import solve_together


@dataclass
class KernelFit:
    """Targets, weights and costs cover the samples of all ranks."""

    fit: Fit
    data: Data  # as the kernel is to see it
    kernel: Kernel
    budget: int

    def quadratic(self, intercept: bool, data: Data | None = None) -> Quadratic:
        data = data or self.data
        return (SplitSamples if data.by == "rows" else SplitFeatures)(data, self.kernel, intercept)

    def _task(self, samples: int) -> Task:
        data, threads = self.data, self.fit.planner.threads
        shape = samples, data.shape[1], data.entries * samples / data.shape[0], data.local.sparse
        return Task(*shape, ranks=data.comm.size, threads=threads, serial=data.serial, budget=self.budget)

    def _attempts(
        self, quadratic: Quadratic, samples: SampleLoss, ridge: float, scale: float, solves: int = 1
    ) -> tuple[list[Attempt], str]:
        task, solver = self._task(quadratic.size), self.fit.planner.solver
        if solver is not None:
            plan = Plan.given(Method("the given solver", solver, "kernel"))
        elif samples.loss._quadratic:
            task = replace(task, condition=float(quadratic.curvature.mean()) / ridge, solves=solves)
            plan = Plan.cheapest(ridge_methods(task), task)
        else:
            plan = Plan.cheapest(margin_methods(task), task)

        def begin(method: Method, seed: int, start: Answer | None) -> Run[Any]:
            problem = Dual(quadratic, samples, samples.constant_model(quadratic.basis is not None), ridge, scale)
            if start is not None:
                problem.start_at(start)
            return method.solver._start(problem, seed)

        return plan.attempts_by(begin), plan.reason

    def solve(self, quadratic: Quadratic, samples: SampleLoss, ridge: float = 1.0, scale: float = 1.0) -> Answer:
        """scale·(Σ weight·loss + ridge·aᵀ·K·a/2)"""
        return self.fit.session.solve(*self._attempts(quadratic, samples, ridge, scale))

    def ridge(self, targets: Tensor, weights: Tensor, alphas: list[float]) -> Tensor:
        """A column of dual coefficients for each column of `targets`."""
        quadratic, session = self.quadratic(False), self.fit.session
        alphas = [alpha or 1e-12 * float(quadratic.curvature.mean()) or 1.0 for alpha in alphas]

        def loss(k: int) -> SampleLoss:
            return SampleLoss(Squared(), targets[:, k].contiguous(), weights)

        if len(alphas) > 1 == len(set(alphas)) and session.unwatched and self.fit.planner.solver is None:
            attempts, reason = self._attempts(quadratic, loss(0), alphas[0], 2.0, len(alphas))
            for attempt in attempts:
                run, baselines = attempt.start(session.seed, None), weights @ targets.square() / (2 * alphas[0])
                assert isinstance(run, ConjugateRun)
                if (found := solve_together(session, run, targets, baselines, reason, attempt.patience)) is not None:
                    return found
        return torch.stack([self.solve(quadratic, loss(k), a, 2.0).coefficients for k, a in enumerate(alphas)], 1)

    def margin(self, loss: Loss, targets: Tensor, costs: Tensor, chosen: Tensor, intercept: bool) -> Answer:
        """Σ cost·loss + ‖w‖²/2 over the `chosen` samples. With the linear kernel, the coefficients are w."""
        part, targets, costs = self.data.subset(chosen), targets[chosen], costs[chosen]
        if self.kernel.name != "linear":
            return self.solve(self.quadratic(intercept, part), SampleLoss(loss, targets, costs))
        features, terms = Features(part, part.local_rows(costs), intercept), Terms.of(costs.device, l2=1.0)
        return self.fit.solve(Objective(features, loss, part.local_rows(targets), terms, keeps_dual=True), None, "dual")

    def pairs(self, loss: Loss, labels: Tensor, costs: Tensor, intercept: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For each pair of classes, the first positive: the duals in LIBSVM's layout, the intercept, and w."""
        count, linear = len(self.fit.classes), self.kernel.name == "linear"
        pairs = list(combinations(range(count), 2))
        duals, intercepts = costs.new_zeros(count - 1, len(costs)), costs.new_zeros(len(pairs))
        weights = costs.new_zeros(len(pairs) * linear, self.data.shape[1])
        plain = loss == Hinge() and intercept and not linear
        for p in self._together(labels, costs, np.array(pairs), duals, intercepts) if plain else range(len(pairs)):
            first, second = pairs[p]
            chosen, positive = ((labels == first) | (labels == second)) & (costs > 0), labels == first
            if chosen.any():
                answer = self.margin(loss, signs(positive), costs, chosen, intercept)
                assert answer.dual is not None
                duals[torch.where(positive[chosen], second - 1, first), chosen.nonzero()[:, 0]] = answer.dual
                intercepts[p] = answer.intercept
                if linear:  # far from the origin, the sum over support vectors would cancel
                    weights[p] = answer.coefficients
        return duals, intercepts, weights

    def _together(
        self, labels: Tensor, costs: Tensor, pairs: np.ndarray, duals: Tensor, intercepts: Tensor
    ) -> list[int]:
        """Solve small pairs in one kernel, dealt to the ranks and their threads. Returns the pairs that are left."""
        session, comm, count = self.fit.session, self.data.comm, len(self.fit.classes)
        sizes, totals = (labels.bincount(part, count).cpu().numpy() for part in (None, costs))
        task = self._task(len(labels))
        method = pair_method(task, count, int(np.sort(sizes)[-2:].sum()))
        on_demand = method is not None and method.name.endswith("on demand")
        if method is None or self.fit.planner.solver or not session.unwatched or session.max_iter or not totals.all():
            return list(range(len(pairs)))
        from .._compute.cpu.pairs import solve_pairs

        order, on_demand = labels.argsort(stable=True), on_demand and self.kernel.between is None
        samples, baselines = self.data.gathered().take_rows(order), 2 * totals[pairs].min(1)
        source = samples.dense().double() if on_demand else kernel_matrix(self.kernel, samples)
        own = SLACK * session.tol / (1 + SLACK * session.tol)
        goals = 0.9 * np.stack([session.tol * baselines, own + 0 * baselines, 1e-13 * baselines], 1)
        mine, figures = slice(comm.rank, None, comm.size), np.zeros((len(pairs), 4))
        edges, function = np.concatenate([[0], sizes.cumsum()]), self.kernel if on_demand else None
        found, figures[mine] = solve_pairs(source, function, costs[order].numpy(), edges, pairs[mine], goals[mine])
        duals[:, order], summed = comm.sum(torch.from_numpy(found), torch.from_numpy(figures))
        intercepts[:], largest = summed[:, 2], float(self.quadratic(False).curvature.max())
        reason, left = Plan.cheapest([method], task).reason, []
        for p, ((objective, bound, _, size), baseline) in enumerate(
            zip(summed.tolist(), baselines.tolist(), strict=True)
        ):
            progress = session.judge(Certificate(objective, bound, EPSILON * largest * size**2), baseline, 1.0)
            if progress.met:
                session.record("minimal optimisation, dual", progress, reason)
            else:
                left.append(p)
        return left
