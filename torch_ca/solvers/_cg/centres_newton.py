"""Newton's method on centres. Its steps come from conjugate gradients on the rows that have any curvature.

The outputs take their steps side by side, so that they share the passes over all rows, and the all-reduces.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._compute import numbers
from ..._math.cholesky import factorise, substitute
from ..._problems.forms.on_centres import CentreLosses
from .._run import Run
from .recurrence import Recurrence
from .sampled_hessian import Curved, sampled_hessian

_FORCING = 0.01  # a step is precise enough once its residual's squared norm has fallen to this fraction
_LEAST_PRODUCTS = 10  # a step may always take this many, however cheap a new preconditioner is
_CALL_FLOPS = 3e7  # what a product's tensor calls take
_SOLVE_FLOPS = 100  # a product's four triangular solves are bound by memory, and cost this times centres²
_INTERCEPT_DAMPING = 1e-9  # relative to the loss's typical curvature. It is needed since no sample need have any
_FLAT = 0.01  # a line search ends at this fraction of its first slope, or of its length
_MOST_TRIALS = 60  # enough to shorten a step that only that damping bounds


@dataclass
class _System:
    """An output's Hessian for one step."""

    curved: Curved
    l2: Tensor
    product_flops: float  # on each rank, as are the factor's
    factor_flops: float

    def loss_times(self, direction: Tensor) -> Tensor:
        """Return this rank's part of the product with the loss's Hessian."""
        return self.curved.matrix.there_and_back(direction[:, None], self.curved.curvature)[1][:, 0]


def _lengths(slopes_at: Callable[[np.ndarray, np.ndarray], np.ndarray], first: np.ndarray) -> np.ndarray:
    """Return where some convex functions are least between 0 and 1, by the Illinois method on their slopes.

    `first` has the slopes at 0. `slopes_at(which, lengths)` gives those of the functions `which`.
    """
    each = np.arange(len(first))
    ends = np.stack([np.zeros_like(first), np.ones_like(first)])  # each function's bracket
    slopes = np.stack([first, slopes_at(each, ends[1])])
    lengths = (slopes[1] <= 0).astype(float)
    which = each[(first < 0) & (slopes[1] > 0)]  # if the first is not below 0, rounding hides the descent
    last_moved = np.full(len(first), -1)
    for _ in range(_MOST_TRIALS):
        if not len(which):
            break
        low, high = ends[:, which]
        lengths[which] = trials = low + (high - low) * slopes[0, which] / (slopes[0, which] - slopes[1, which])
        there = slopes_at(which, trials)
        moved = (there > 0).astype(int)
        slopes[1 - moved, which] /= np.where(moved == last_moved[which], 2, 1)
        ends[moved, which], slopes[moved, which], last_moved[which] = trials, there, moved
        which = which[(abs(there) > -_FLAT * first[which]) & (ends[0, which] < (1 - _FLAT) * ends[1, which])]
    lengths[which] = ends[0, which]
    return lengths


class CentresNewtonRun(Run[CentreLosses]):
    name = "Newton with conjugate gradients (centres)"
    needs_certificate = True

    def __init__(self, problem: CentreLosses, seed: int) -> None:
        super().__init__(problem, seed)
        self.counters.update(products=0, hessians=0)
        self._factors: dict[int, Tensor] = {}  # each live output's preconditioner
        self._credits = np.zeros(len(problem.outputs))  # flops of products, after which a new one would be as cheap

    def _systems(self) -> list[_System]:
        problem = self.problem
        centres = problem.centres
        count = centres.count
        outputs = [problem.outputs[index] for index in problem.live]
        curvatures = [output.loss.curvature(output.scores)[:, 0] for output in outputs]
        totals = problem.comm.total(torch.stack([torch.stack([own.sign().sum(), own.sum()]) for own in curvatures]))
        systems = []
        for output, curvature, (rows, total) in zip(outputs, curvatures, totals.tolist(), strict=True):
            places = curvature.nonzero()[:, 0]
            matrix = output.matrix.with_tiles_in(problem.steering_dtype(total)).take_rows(places)
            l2 = problem.l2[:, 0].clone()
            l2[count:] = _INTERCEPT_DAMPING * output.constant.curvature * output.constant.weight
            product = rows / problem.comm.size * count * centres.value_flops + _SOLVE_FLOPS * count**2 + _CALL_FLOPS
            curved = Curved(matrix, curvature[places], rows, total)
            factor = 2 * curved.sample_size * count**2 / problem.comm.size + count**3
            systems.append(_System(curved, l2, product, factor))
        return systems

    def _renew_factors(self, systems: list[_System]) -> None:
        """Make a new preconditioner for each output that has spent as much on products as one costs."""
        problem = self.problem
        each = list(zip(problem.live, systems, strict=True))
        self._factors = {k: self._factors[k] for k, system in each if self._credits[k] >= system.product_flops}
        random = np.random.default_rng([self.seed, self.rounds, problem.comm.rank])
        for index, system in each:
            if index not in self._factors:
                hessian = sampled_hessian(system.curved, problem.comm, random)
                hessian.diagonal().add_(system.l2)
                self._factors[index] = factorise(hessian)
                self._credits[index] = system.factor_flops
                self.counters["hessians"] += 1

    def _newton_steps(self) -> Tensor:
        """Return a step for each live output. An iteration is one all-reduce for them all."""
        problem = self.problem
        comm = problem.comm
        live = problem.live
        systems = self._systems()
        self._renew_factors(systems)
        l2 = torch.stack([system.l2 for system in systems], 1)
        flops = np.array([system.product_flops for system in systems])
        limits = np.maximum(_LEAST_PRODUCTS, np.array([system.factor_flops for system in systems]) / flops)
        is_short = np.ones(len(live), bool)

        def for_short(columns: Tensor, apply: Callable[[int, Tensor], Tensor]) -> Tensor:
            return torch.stack([apply(k, own) if is_short[k] else 0 * own for k, own in enumerate(columns.T)], 1)

        def precondition(residuals: Tensor) -> Tensor:
            return for_short(residuals, lambda k, own: substitute(self._factors[live[k]], own))

        def product(directions: Tensor) -> Tensor:
            return comm.total(for_short(directions, lambda k, own: systems[k].loss_times(own))).addcmul_(l2, directions)

        recurrence = Recurrence(-problem.gradient[:, problem.live_columns], precondition, FeatureSpace(comm, len(l2)))
        steps = torch.zeros_like(recurrence.turn())
        goals = _FORCING * recurrence.size
        for taken in range(int(limits.max())):
            is_far = recurrence.size > goals
            is_far_here = is_far.cpu().numpy() & (taken < limits)
            if recurrence.should_stop(not is_far_here.any()):
                break
            if comm.uniform:  # other ranks could not tell which outputs are done, without a collective more
                is_short = is_far_here
                recurrence.direction *= is_far.new_tensor(is_short)
            length = recurrence.advance(recurrence.multiply(product))
            steps.addcmul_(recurrence.direction, length)
            recurrence.turn()
            self.counters["products"] += 1
            self._credits[live] -= flops * is_short
        return comm.agree(steps)[0]

    def round(self) -> None:
        problem = self.problem
        comm = problem.comm
        live = problem.live
        outputs = [problem.outputs[index] for index in live]
        columns = problem.live_columns
        parameters = problem.parameters[:, columns]
        steps = self._newton_steps()
        pull = problem.l2 * steps
        sums = torch.stack([problem.gradient[:, columns] * steps, pull * parameters, pull * steps]).sum(1)
        first, start, bend = comm.agree(sums)[0].cpu().numpy()
        # The scores are made anew in the same pass, so that they cannot drift from the parameters.
        lines = [both.T.contiguous()[:, :, None] for both in problem.times(torch.stack([parameters, steps], 2))]

        def scores_at(k: int, length: float) -> Tensor:
            return torch.add(lines[k][0], lines[k][1], alpha=length)

        def slopes_at(which: np.ndarray, lengths: np.ndarray) -> np.ndarray:
            each = zip(which, lengths, strict=True)
            own = (outputs[k].loss.slopes(scores_at(k, length)).mul_(lines[k][1]).sum() for k, length in each)
            return np.array(comm.sum_numbers(*numbers(*own))) + start[which] + lengths * bend[which]

        lengths = _lengths(slopes_at, first)
        problem.parameters[:, columns] = torch.addcmul(parameters, steps, steps.new_tensor(lengths))
        moving = []
        for k, (output, goal) in enumerate(zip(outputs, problem.goals[columns].tolist(), strict=True)):
            output.scores = scores_at(k, lengths[k])
            if output.loss.tighten(output.scores, -first[k], goal) or lengths[k]:
                moving.append(live[k])
        problem.live = moving or live
        self.stalled = not moving
