"""Minimise a quadratic plus separable terms, given its Gram matrix. Nothing is sent.

Coordinate passes find out which coordinates stay at a kink or a bound. A linear solve then finishes the others,
which passes alone do slowly when columns are correlated or badly scaled.

A GPU takes sequential steps slowly and factors quickly. So it keeps a large block, and sends a small one to the host.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._compute import Steps, backend
from .._compute.tensor.descent import shuffles
from .._math.cholesky import factorise, substitute
from .._math.terms import Terms
from ._blocks import Units, plan_steps

LARGEST_ON_HOST = 512  # a GPU's block of this many coordinates is 2 MB, which a core factors in a few milliseconds
_CALL = 3e5  # what the tensor calls of one linear solve cost, in Gram entries visited
# The largest blocks for the compiled active set. LAPACK factors a plain quadratic sooner.
_COMPILED_QUADRATIC = 128
_COMPILED = 1024
_MOST_ALTERNATIONS = 40  # the most times that passes and linear solves take turns
_FIRST_PASSES = 4  # passes before the first linear solve. They double from there
_MOST_PASSES = 64
_PASSES_FOR_A_SOLVE = 32  # the most that are taken at once because a solve would be dear
_VISIT = 30  # a step's cost on top of its row of the Gram matrix, in entries visited
_FLOPS_AN_ENTRY = 10  # a factorisation does this many in the time of visiting one entry
# On a GPU, in the same unit, from data sheets: a coordinate step takes a microsecond, and a solve eighty launches.
_GPU_STEP = 3e3
_GPU_CALL = 3e6
_GPU_FLOPS_AN_ENTRY = 150
_NOISE = 1e-30  # a pass's progress below this fraction of Σ curvature·value² is only rounding
_DAMPING = 1e-12  # the fraction of its diagonal that is added to a singular block
_PAST_THE_BOUND = 1 + 1e-12  # so that the coordinate which stops a step lands on its bound
_LENGTHS = 8  # the step lengths that are tried, from the first bound to the full step
_SHORTEST_FOR_GROUPS = 1e-2  # a group's norm bends, so even a step that meets no bound may be too long


def _newton_step(gram: Tensor, terms: Terms, values: Tensor, gradient: Tensor, which: Tensor) -> bool:
    """Step towards the minimum over `which`, keeping their signs. Returns whether a bound stopped it."""
    terms = terms[which]
    start = values[which]
    rows = gram[which]
    l1, l2, linear, lower, upper, radius = terms.fields
    block = rows[:, which]
    hessian = block.clone()
    slope = gradient[which] + l2 * start - linear + l1 * start.sign()
    hessian.diagonal().add_(l2)
    if terms.groups is not None:
        norm = terms.group_sums(start * start).sqrt().clamp(min=1e-150)
        unit = start / norm
        slope += radius * unit
        hessian += (radius / norm)[:, None] * (
            torch.diag(torch.ones_like(unit)) - (terms.groups[:, None] == terms.groups) * unit.outer(unit)
        )
    direction = -substitute(factorise(hessian, _DAMPING), slope)
    lower = torch.where((l1 > 0) & (start > 0), lower.clamp(min=0), lower)
    upper = torch.where((l1 > 0) & (start < 0), upper.clamp(max=0), upper)
    room = (torch.where(direction > 0, upper, lower) - start) / direction
    reach = float(room.nan_to_num(math.inf).abs().min()) * _PAST_THE_BOUND
    if reach >= 1 and terms.groups is None:
        after = (start + direction).clamp(lower, upper)
    else:  # going past the first bound, and clipping, often settles many coordinates at once
        shortest = max(min(reach, _SHORTEST_FOR_GROUPS if terms.groups is not None else 1), 1e-300)
        lengths = torch.logspace(math.log10(shortest), 0, _LENGTHS, dtype=torch.float64, device=gram.device)
        trials = torch.addr(start, lengths, direction).clamp(lower, upper)
        changes = trials - start
        gains = (changes * torch.addmm(gradient[which], changes, block, alpha=0.5)).sum(1)
        gain, best = (gains + (terms.values(trials) - terms.values(start)).sum(1)).min(0)
        if not gain < 0:
            return False
        after = trials[best]
    values[which] = after
    gradient.addmv_(rows.T, after - start)
    return reach < 1


def solving_device(gram: Tensor, tasks: int = 1) -> torch.device:
    """Return the device on which this block is solved. A pass reads it once for each of the `tasks` that share it."""
    return gram.device if tasks * gram.numel() > LARGEST_ON_HOST**2 else torch.device("cpu")


def _efforts(gram: Tensor, free: int) -> tuple[float, float]:
    """Return the costs of a linear solve for `free` coordinates and of a pass, in Gram entries that a core visits."""
    size = len(gram)
    if gram.is_cpu:
        return _CALL + free**3 / (3 * _FLOPS_AN_ENTRY) + 8 * size * free, size * (free / 2 + _VISIT)
    return _GPU_CALL + free**3 / (3 * _GPU_FLOPS_AN_ENTRY), size * _GPU_STEP


def _orders(count: int, size: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """Return `count` shuffles of `size` places, one after another."""
    if device.type != "cpu":
        return shuffles(count, size, random, device).flatten()
    return torch.from_numpy(random.permuted(np.broadcast_to(np.arange(size), (count, size)), axis=1).reshape(-1))


def minimise(
    gram: Tensor, terms: Terms, values: Tensor, gradient: Tensor, *, ratio: float, random: np.random.Generator
) -> float:
    """Update `values` and `gradient` until a pass moves `ratio` times as much as the first, or effort runs out.

    Returns the effort that it took, in Gram entries that a core visits.
    """
    if solving_device(gram) != gram.device:
        point = torch.stack([values, gradient]).cpu()
        effort = minimise(gram.cpu(), terms.to(point.device), point[0], point[1], ratio=ratio, random=random)
        values[:], gradient[:] = point.to(gram.device)
        return effort
    loops = backend(gram)
    size = len(gram)
    units = Units(terms.groups, len(gram))
    plain = not (units.grouped or terms.entropy)
    if plain and loops.ON_CPU and size <= (_COMPILED_QUADRATIC if terms.is_quadratic else _COMPILED):
        from .._compute.cpu import active_set

        return active_set.minimise(gram, terms, values, gradient, ratio, int(random.integers(2**62)))
    everything = torch.arange(units.count, device=gram.device)[:, None]
    curvatures = plan_steps(gram, terms, *units.expand(everything)).curvatures

    def passes(count: int) -> float:
        chosen = _orders(count, units.count, random, gram.device)
        positions, starts = units.expand(chosen[:, None])
        steps = Steps(positions, curvatures[chosen], starts, width=1 if starts is None else 0)
        return float(loops.recur(gram, terms, steps, values, gradient))

    first = passes(1)
    count = _FIRST_PASSES
    credit = 0.0
    effort = 0.0
    for _ in range(_MOST_ALTERNATIONS):
        which = terms.interior(values).nonzero()[:, 0]
        solve, visit = _efforts(gram, len(which))
        count = max(count, min(_PASSES_FOR_A_SOLVE, int(solve / visit / 2)))
        moved = passes(count) / count
        noise = _NOISE * float((values * values) @ gram.diagonal())
        effort += count * visit
        if min(moved, passes(1)) <= max(ratio * first, noise):
            break
        credit += 4 * count * visit + _CALL
        while credit >= solve and not terms.entropy and len(which := terms.interior(values).nonzero()[:, 0]):
            credit -= solve
            effort += solve
            if not _newton_step(gram, terms, values, gradient, which):
                if passes(1) <= max(ratio * first, noise):
                    return effort
                break
        count = min(2 * count, _MOST_PASSES)
    return effort
