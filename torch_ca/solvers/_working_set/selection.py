"""Choose a block of coordinates by their duality gaps, as the last certificate left them."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._compute import backend
from ..._math.terms import Terms
from ..._problems.problem import Problem
from .._blocks import Units

_TO_SPARE = 1.1  # a block holds the support only if it is this many times larger, and so has room for newcomers


def priorities(terms: Terms, values: Tensor, gradient: Tensor, objective: float, room: int = 0) -> Tensor:
    """Return each coordinate's gap. The support goes first, if a block of `room` holds it with some to spare."""
    gaps: Tensor = backend(values).gaps(terms, values, gradient, objective)
    used = values if terms.groups is None else terms.group_sums(values.abs())  # groups come whole
    if room and terms.sparse:
        gaps.masked_fill_((used != 0) & (used.count_nonzero() <= room / _TO_SPARE), math.inf)
    return gaps


def _priorities(problem: Problem, room: int = 0) -> Tensor:
    gaps = priorities(problem.terms, problem.point.coefficients, problem.gradient, problem.objective, room)
    return problem.comm.agree(gaps)[0]


def ranked(problem: Problem, units: Units, size: int, moving_only: bool = False) -> Tensor:
    """Return up to `size` coordinates, best first. Groups come whole, so the last may go over."""
    gaps = _priorities(problem, size)
    if not units.grouped:
        candidates = max(1, int((gaps > 0).sum())) if moving_only else len(gaps)
        return gaps.topk(min(size, candidates)).indices
    best = problem.terms.group_sums(gaps)[units.leaders].argsort(descending=True, stable=True)
    count = int((units.sizes[best].cumsum(0) < size).sum()) + 1
    return units.expand(best[:count, None])[0]


def unsettled(problem: Problem, spare: int) -> Tensor:
    """Return all coordinates that do not stay at a bound, and those of the others that are closest to moving."""
    gaps = _priorities(problem)
    count = int((gaps >= 0).sum())
    return gaps.topk(min(problem.size, count + count // 2 + spare), sorted=False).indices


def balanced(problem: Problem, units: Units, size: int, random: np.random.Generator) -> Tensor:
    """Return about `size` coordinates with the largest gaps, in rising order.

    Where coordinates must sum to zero, as many are taken that want to rise as want to fall. Those off their bounds get
    up to half the room: they take up what the others' moves do to the rest, which would otherwise swing.
    """
    values = problem.point.coefficients
    terms = problem.terms
    if size >= problem.size or problem.form == "primal" or terms.is_quadratic:
        return ranked(problem, units, size).sort().values
    gaps = _priorities(problem)
    jitter = torch.from_numpy(random.uniform(1, 1 + 1e-9, len(gaps))).to(gaps.device)  # breaks ties
    free = terms.interior(values).nonzero()[:, 0]
    free = free[jitter[free].argsort()[: size // 2]]
    chosen = [free]
    count = max(1, (size - len(free)) // 2)
    for slope in terms.slopes(values, problem.gradient):
        urge = torch.where(slope < 0, gaps, -slope) * jitter
        chosen.append(urge.index_fill_(0, free, -math.inf).topk(count).indices)
    return torch.cat(chosen).unique()
