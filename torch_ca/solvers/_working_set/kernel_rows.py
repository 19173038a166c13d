"""The working-set method on a kernel model's dual.

A round solves a block of samples on their own kernel matrix, and adds the rows of those that moved to K·a. On large
problems those rows are in float32, and cover only the samples that have not settled at a bound, as with LIBSVM's
shrinking. A certificate always covers all samples, in float64.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._compute import numbers
from ..._problems.forms.kernel_dual import KernelDual
from ..._problems.operators.kernel import SplitSamples
from ..._problems.operators.quadratic import Point
from ..._problems.problem import Certificate, Problem
from ..._types import State
from .._block_solver import minimise
from .._blocks import Units
from .._budget import GRAM_COPIES, most_in_gram
from .._run import Run
from .selection import balanced, priorities

_BLOCK = 1024  # samples
_TINY = 256  # samples, up to which full precision costs next to nothing
_RATIO = 3e-3  # a block is solved once a pass makes this fraction of the first one's progress
_SHRINKS_FROM = 4  # shrinking needs more than this many blocks' worth of samples
# If more than this fraction of the samples in play is left, a new start costs more than it saves.
_WORTH_SHRINKING = 0.75
# A sample is left out if its slack exceeds this fraction of the largest violation. With 0.1, too many have to come
# back; with 1, few leave before the end.
_SETTLED = 0.3
_SHRINKS_EVERY = 4  # rounds
_FLOAT32_ERROR = 1e-4  # float32 is tried if a kernel's values err in it by no more than this
_OF_GOAL = 0.8  # the estimated gap asks for a certificate at this fraction of the goal
_LONGEST_WAIT = 100  # rounds between certificates, or as many as there have been
_GAIN = 0.5  # float32 is kept only if a certificate shows the gap to have fallen by this factor


def _slack(problem: Problem) -> Tensor:
    """Return how far each sample is from moving. It is negative for one that would move."""
    return torch.minimum(*problem.terms.slopes(problem.point.coefficients, problem.gradient))


def _has_many_free(problem: Problem, size: int) -> bool:
    """Return whether more samples are off their bounds than a block of the largest gaps makes room for."""
    if problem.size <= size or problem.terms.is_quadratic:
        return False
    return problem.comm.agree_on(int(problem.terms.interior(problem.point.coefficients).sum()))[0] > size // 2


def _neighbourhood(problem: Problem, kernel: SplitSamples, size: int, random: np.random.Generator) -> Tensor:
    """Return the unsettled samples that are nearest to one, which is drawn by its violation.

    What converges slowly is how near samples share their load, and scattered blocks seldom hold them together.
    """
    slack = _slack(problem)
    squares = slack.clamp(max=0).square_()
    running = squares.cumsum(0)
    drawn = (running < random.random() * running[-1]).sum()
    pivot = torch.tensor([int(problem.comm.agree_on(int(drawn))[0])], device=slack.device)
    typical = (running[-1] / squares.count_nonzero().clamp(min=1)).sqrt()
    (distances,) = problem.comm.agree(kernel.distances_from(pivot).masked_fill_(slack > typical, math.inf))
    return distances.topk(size, largest=False, sorted=False).indices.sort().values


class KernelRun(Run[Problem]):
    """The working set on a kernel. Every round keeps K·a exact, so a certificate takes no kernel values."""

    name = "working set (kernel rows)"
    needs_certificate = True
    solves_in_one_round = True
    limit = 10_000

    def __init__(self, problem: Problem, seed: int, budget: int) -> None:
        super().__init__(problem, seed)
        self.size = _block_size(problem, budget)
        self.full_precision = problem.size <= min(self.size, _TINY)
        self.limit *= min(20, -(-problem.size // most_in_gram(budget)))  # a small budget takes more rounds
        self._cache_bytes = budget - 8 * GRAM_COPIES * self.size**2

    def _step(self, problem: Problem, random: np.random.Generator) -> None:
        """Solve the block with the largest gaps; or, every other round, a neighbourhood."""
        kernel = problem.quadratic
        assert isinstance(kernel, SplitSamples)
        if problem.size > self.size:
            kernel.cache_rows(self._cache_bytes)
        if problem.augmentation:
            problem.gradient += problem.recentre(problem.point)
        if self.rounds % 2 and _has_many_free(problem, self.size):
            block = _neighbourhood(problem, kernel, self.size, random)
        else:
            block = balanced(problem, Units(None, problem.size), self.size, random)
        values = problem.point.coefficients[block]
        ratio = 0.0 if self.full_precision or problem.terms.is_quadratic else _RATIO
        minimise(kernel.block(block), problem.terms[block], values, problem.gradient[block], ratio=ratio, random=random)
        kernel.assign(problem.point, block, *problem.comm.agree(values))

    def round(self) -> None:
        self._step(self.problem, self.random())


class ShrinkingRun(KernelRun):
    """A run that leaves out settled samples.

    Costly kernel values should not be made a second time for a certificate. So with those it begins to shrink only
    once the support vectors' rows outgrow the cache.
    """

    problem: KernelDual
    _part: Problem  # over the samples in play
    _places: Tensor  # the places of those samples among all

    def __init__(self, problem: KernelDual, seed: int, budget: int) -> None:
        super().__init__(problem, seed, budget)
        assert isinstance(problem.quadratic, SplitSamples)
        self._float32 = bool(problem.comm.agree_on(problem.quadratic.float32_error <= _FLOAT32_ERROR)[0])
        self._shrinks = problem.quadratic.is_cheap
        self._estimated_gap = math.inf
        self._checked = 0  # the round of the last certificate

    def certify(self) -> Certificate:
        certificate = super().certify()
        if self._estimated_gap <= self.goal and certificate.objective - certificate.bound > _GAIN * self.gap:
            self._float32 = False
        self._part = self.problem
        self._places = torch.arange(self.problem.size, device=self.problem.quadratic.device)
        self._checked = self.rounds
        return certificate

    def _in_play(self) -> Tensor:
        """Return a mask of the samples that are near to moving, and at least a block of them."""
        slack = _slack(self._part)
        limit = torch.maximum(-_SETTLED * slack.min(), slack.topk(self.size, largest=False).values[-1])
        return self._part.comm.agree((slack <= limit).double())[0] > 0

    def _leave_out_settled(self) -> None:
        """Leave out the settled samples, if they are many. The first call always makes a copy, perhaps in float32."""
        part = self._part
        chosen = self._in_play()
        if int(chosen.sum()) > _WORTH_SHRINKING * part.size:
            if part is not self.problem:
                return
            chosen = torch.ones_like(chosen)
        which = chosen.nonzero()[:, 0]
        kernel = part.quadratic
        assert isinstance(kernel, SplitSamples)
        dtype = torch.float32 if self._float32 else torch.float64
        self._part = smaller = Problem(kernel.subset(chosen, dtype), part.terms[which], part.scale)
        shared_vector = part.point.shared_vector[kernel.data.local_rows(chosen)]
        smaller.point = Point(part.point.coefficients[which], shared_vector, part.point.correction)
        smaller.gradient = part.gradient[which]
        smaller.form = part.form
        smaller.objective = part.objective
        smaller.augmentation = part.augmentation
        self._places = self._places[which]

    def _has_outgrown_cache(self) -> bool:
        kernel = self.problem.quadratic
        assert isinstance(kernel, SplitSamples)
        (support,) = kernel.comm.agree_on(int(self.problem.point.coefficients.count_nonzero()))
        if 8 * (support + self.size) * max(kernel.data.sizes) <= self._cache_bytes:
            return False
        kernel.forget_rows()
        return True

    def round(self) -> None:
        self._shrinks = self._shrinks or self._has_outgrown_cache()
        if not self._shrinks:
            return super().round()
        self.problem.expect_drift()
        if (self.rounds - self._checked) % _SHRINKS_EVERY == 0:
            self._leave_out_settled()
        part = self._part
        self._step(part, self.random())
        point = part.point
        self.problem.point.coefficients[self._places] = point.coefficients
        part.gradient = part.quadratic.evaluate(point)[0]
        gaps = priorities(part.terms, point.coefficients, part.gradient, part.objective)
        # With an intercept, the duals' sum must be taken back to zero, at about this cost.
        gap, excess = numbers(gaps.clamp(min=0).sum(), point.correction[1])
        (self._estimated_gap,) = part.comm.agree_on(gap + excess**2 * float(part.quadratic.curvature.mean()) / 2)

    def due(self) -> bool:
        is_overdue = self.rounds - self._checked >= max(_LONGEST_WAIT, self._checked)
        return is_overdue or not self._shrinks or self._estimated_gap <= _OF_GOAL * self.goal

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"float32": self._float32}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._float32 &= state.get("float32", True)


def _block_size(problem: Problem, budget: int) -> int:
    """Return the samples in a block. Ridge blocks are solved by one factorisation, so they can be larger."""
    return min(most_in_gram(budget // 2), (4 if problem.terms.is_quadratic else 1) * _BLOCK)


def kernel_run(problem: Problem, seed: int, budget: int) -> KernelRun:
    is_large = problem.size > _SHRINKS_FROM * _block_size(problem, budget) and not problem.terms.is_quadratic
    assert isinstance(problem, KernelDual)
    return ShrinkingRun(problem, seed, budget) if is_large else KernelRun(problem, seed, budget)
