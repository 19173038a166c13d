"""Newton's method on centres. Its steps come from conjugate gradients on the rows that have any curvature."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._compute import numbers
from ..._problems.forms.on_centres import CentreLoss
from ..._problems.smoothed import SmoothedLoss
from .._cg.recurrence import Recurrence
from .._run import Run
from .preconditioner import SampledHessian

_FORCING = 0.01  # a step is precise enough once its residual's squared norm has fallen to this fraction
_LEAST_PRODUCTS = 10  # a step may always take this many, however cheap a new preconditioner is
_CALL_FLOPS = 3e7  # what a product's tensor calls take
_SOLVE_FLOPS = 100  # a product's four triangular solves are bound by memory, and cost this times centres²
_INTERCEPT_DAMPING = 1e-9  # relative to the loss's typical curvature. It is needed since no sample need have any
_LENGTH_TOLERANCE = 0.01
_MOST_TRIALS = 60  # enough for bisection to shorten a step that only that damping bounds


class CentresNewtonRun(Run[CentreLoss]):
    name = "Newton with conjugate gradients (centres)"
    needs_certificate = True

    def __init__(self, problem: CentreLoss, seed: int) -> None:
        super().__init__(problem, seed)
        self.counters["products"] = 0
        self._hessian: SampledHessian | None = None
        self._credit = 0.0  # flops of products, after which a new preconditioner would have been as cheap

    def _newton_step(self) -> Tensor:
        problem = self.problem
        curvature = problem.loss.curvature(problem.scores)[:, 0]
        curved = curvature.nonzero()[:, 0]
        curvature = curvature[curved]
        rows, total = problem.comm.sum_numbers(len(curved), float(curvature.sum()))
        features = problem.features.for_steering(total, problem.ridge).take_rows(curved)
        count = features.centres.count
        l2 = problem.l2.clone()
        l2[count:] = _INTERCEPT_DAMPING * problem.constant.curvature * problem.constant.weight
        flops = rows / problem.comm.size * count * features.centres.value_flops + _SOLVE_FLOPS * count**2 + _CALL_FLOPS
        if self._hessian is None or self._credit < flops:
            self._hessian = None  # its memory goes first
            random = np.random.default_rng([self.seed, self.rounds, problem.comm.rank])
            self._hessian = SampledHessian(features, curvature, l2[:, 0], random)
            self._credit = self._hessian.flops
            self.counters["hessians"] = self.counters.get("hessians", 0) + 1

        def product(direction: Tensor) -> Tensor:
            return features.hessian_times(direction, curvature).addcmul_(l2, direction)

        recurrence = Recurrence(-problem.gradient, self._hessian.solve, FeatureSpace(problem.comm, len(l2)))
        step = torch.zeros_like(recurrence.turn())
        goal = _FORCING * float(recurrence.size)
        for _ in range(max(_LEAST_PRODUCTS, math.ceil(self._hessian.flops / flops))):
            if recurrence.should_stop(float(recurrence.size) <= goal):
                break
            length = recurrence.advance(recurrence.multiply(product))
            step.addcmul_(recurrence.direction, length)
            recurrence.turn()
            self.counters["products"] += 1
            self._credit -= flops
        return problem.comm.agree(step)[0]

    def _length(self, scores: Tensor, change: Tensor, step: Tensor) -> float:
        """Return how much of the step minimises the objective, up to all of it. It takes no pass over the kernel."""
        from scipy.optimize import brentq

        problem = self.problem
        pull = problem.l2 * step
        start, bend = problem.comm.agree_on(*numbers((pull * problem.parameters).sum(), (pull * step).sum()))

        @cache
        def slope(length: float) -> float:
            own = problem.loss.slopes(torch.add(scores, change, alpha=length)).mul_(change).sum()
            return problem.comm.sum_numbers(float(own))[0] + start + length * bend

        if slope(1.0) <= 0 or slope(0.0) >= 0:  # in the second case rounding hides the descent
            return float(slope(1.0) <= 0)
        return float(brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=_LENGTH_TOLERANCE, maxiter=_MOST_TRIALS, disp=False))

    def round(self) -> None:
        problem = self.problem
        step = self._newton_step()
        (promised,) = problem.comm.agree_on(-float((problem.gradient * step).sum()))
        # The scores are made anew in the same pass, so that they cannot drift from the parameters.
        scores, change = problem.features.scores(torch.cat([problem.parameters, step], 1)).split(1, 1)
        length = self._length(scores, change, step)
        problem.parameters = torch.add(problem.parameters, step, alpha=length)
        problem.scores = torch.add(scores, change, alpha=length)
        is_tightened = isinstance(problem.loss, SmoothedLoss) and problem.loss.tighten(
            problem.scores, promised, self.goal
        )
        self.stalled = not (length or is_tightened)
