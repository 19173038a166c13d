"""Coordinate steps, as tensor operations. No value goes to the host for each coordinate."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._math.terms import L2, LINEAR, Terms
from ..operands import Columns, Lines, Momentum, Steps
from ..protocol import Backend
from .products import CHUNK

_TRIANGLE = 4096  # the side of the largest triangular system
_STEPS = 64  # steps swept together; beyond a few hundred the unsettled ones could overflow
_GRAM_STEPS = 256  # steps that share a Gram block, whose cost grows with their square

Sweep = Callable[..., Tensor | float]  # as `Backend.sweep`


def walk(size: int, random: np.random.Generator) -> tuple[int, int]:
    """Draw a jump and an offset that visit all of `size` places: a shuffle that needs no copy to the device."""
    while math.gcd(jump := int(random.integers(1, size + 1)), size) > 1:
        pass
    return jump, int(random.integers(size))


def shuffles(count: int, size: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """Return `count` orders of `size` places, with a row for each. They are made on the device, from `walk`s."""
    jumps, offsets = torch.tensor([walk(size, random) for _ in range(count)], device=device).T[:, :, None]
    return (offsets + jumps * torch.arange(size, device=device)) % size


def _recur_linear(gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor) -> Tensor:
    """Take steps on a plain quadratic, whose changes all come from one triangular system."""
    width = steps.width
    moved = gram.new_zeros(())
    for first in range(0, len(steps.curvatures), size := max(1, _TRIANGLE // width)):
        where = steps.positions[first * width : (first + size) * width]
        chosen = terms[where]
        rows = gram[where]
        step = torch.arange(len(where), device=gram.device) // width
        l2 = chosen.fields[L2]
        curvature = steps.curvatures[first:][step]
        coupling = (rows[:, where] + l2 * (where[:, None] == where)) * (step[:, None] > step)
        system = torch.cat([coupling, (chosen.fields[LINEAR] - gradient[where] - l2 * values[where])[:, None]], 1)
        if steps.inverses is None:
            system *= (chosen.movable / (curvature + l2)).nan_to_num(0.0, 0.0)[:, None]
        else:
            system = (steps.inverses[first : first + size] @ system.view(-1, width, len(where) + 1)).flatten(0, 1)
        change = torch.linalg.solve_triangular(system[:, :-1], system[:, -1:], upper=False, unitriangular=True)[:, 0]
        values.index_add_(0, where, change)
        gradient.addmv_(rows.T, change)
        moved += curvature @ change.square()
    return moved


def recur(
    gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor, momentum: Momentum | None = None
) -> Tensor:
    """Take `steps` on a quadratic, as `Backend.recur` describes, by fixed-point iteration.

    Each step depends only on earlier ones, so the changes are the fixed point of a triangular map. Each iteration
    settles at least one more step, and a few usually settle them all.
    """
    count = len(steps.curvatures)
    if steps.linear and momentum is None:
        return _recur_linear(gram, terms, steps, values, gradient)
    bounds = range(0, count * steps.width + 1, steps.width) if steps.width else cast(Tensor, steps.starts).tolist()
    step_of = torch.arange(count, device=gram.device)
    if steps.starts is not None:
        step_of = step_of.repeat_interleave(steps.starts.diff(), output_size=bounds[-1])
    moved = gram.new_zeros(())
    for first in range(0, count, _STEPS):
        last = min(count, first + _STEPS)
        where = steps.positions[bounds[first] : bounds[last]]
        step = step_of[bounds[first] : bounds[last]]
        chosen = terms[where]
        curvature = steps.curvatures[step]
        rows = gram[where]
        if chosen.groups is not None:  # a group that comes twice is two groups
            chosen = Terms(chosen.table, chosen.groups * count + step)
        earlier = step[:, None] > step
        coupling = rows[:, where] * earlier
        repeats = ((where[:, None] == where) & earlier).double()
        start = values[where]
        slope = gradient[where]
        if momentum is not None:
            coupling *= 1 + momentum.blend[step, None] * momentum.carry[step]
            slope += momentum.blend[step] * momentum.gradient[where]
        change = torch.zeros_like(start)
        for sweep in range(last - first):
            before = change
            current = start + repeats @ change
            here = slope + coupling @ change
            if steps.inverses is None:
                after = chosen.prox(curvature * current - here, curvature)
            else:
                here = here + chosen.fields[L2] * current - chosen.fields[LINEAR]
                after = current - (steps.inverses[first:last] @ here.view(last - first, -1, 1)).flatten()
            change = after - current
            if sweep % 16 == 15 and torch.equal(change, before):
                break
        # Write each coordinate's last value rather than a sum of changes, so that zeros and bounds stay exact.
        order = torch.arange(len(where), device=gram.device)
        values[where] = after[((where[:, None] == where) * order).amax(1)]
        gradient += change @ rows
        if momentum is not None:
            momentum.values.index_add_(0, where, change * momentum.carry[step])
            momentum.gradient.add_((change * momentum.carry[step]) @ rows)
        moved += (curvature * change * change).sum()
    return moved


def damped(
    one_pass: Sweep,
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    replicas: float,
) -> Tensor | float:
    """Take a sweep with `Damping` as a plain one: divide the shared vector by the factors, and weight by them."""
    assert columns.damping is not None and columns.weights is None
    marks, factors, marked, strong = columns.damping
    weights = factors[marks.long()] if columns.lines.sparse else factors
    curvature = replicas * columns.curvature + strong * marked
    plain = Columns(
        columns.lines, columns.terms, curvature, weights, columns.basis, columns.core * strong, None, columns.width
    )
    moved = one_pass(plain, order, values, shared_vector.div_(weights), correction)
    shared_vector.mul_(weights)
    return moved


def _gram(loops: Backend, lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    if lines.sparse:
        return loops.gram(lines, which, weights)
    gram = lines.values.new_zeros(len(which), len(which), dtype=torch.float64)
    size = 4 * CHUNK // len(which)
    for first in range(0, lines.width, size):
        block = lines.values[:, first : first + size][which].double()
        gram.addmm_(block if weights is None else block * weights[first : first + size], block.T)
    return gram


def sweep_by_grams(
    loops: Backend,
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    replicas: float = 1.0,
) -> Tensor | float:
    """Take a sweep's steps on Gram blocks, so that the data enters only through the whole products of `loops`."""
    if columns.damping is not None:
        return damped(partial(sweep_by_grams, loops), columns, order, values, shared_vector, correction, replicas)
    lines = columns.lines
    weights = columns.weights
    moved = values.new_zeros(())
    for first in range(0, len(order), _GRAM_STEPS):
        chunk = order[first : first + _GRAM_STEPS]
        which, positions = chunk.unique(return_inverse=True)
        gram = _gram(loops, lines, which, weights)
        gradient = loops.dots(lines, shared_vector if weights is None else shared_vector * weights, which)
        if columns.basis is not None:
            basis = columns.basis[which]
            gram += basis @ columns.core @ basis.T
            gradient += basis @ correction
        after = values[which]
        steps = Steps(positions, replicas * columns.curvature[chunk])
        moved += loops.recur(replicas * gram, columns.terms[which], steps, after, gradient)
        change = replicas * (after - values[which])
        values[which] = after
        loops.accumulate(lines, change, shared_vector, which)
        if columns.basis is not None:
            correction += columns.core @ (change @ basis)
    return moved


def sweep(
    columns: Columns, order: Tensor, values: Tensor, shared_vector: Tensor, correction: Tensor, replicas: float = 1.0
) -> Tensor | float:
    from .. import tensor

    return sweep_by_grams(tensor, columns, order, values, shared_vector, correction, replicas)


def repeated(
    one_pass: Callable[[Tensor], Tensor | float], order: Tensor, passes: int, ratio: float, seed: int
) -> float:
    """Give `one_pass` shuffles of `order`, and stop as `Backend.descend` does."""
    generator = torch.Generator().manual_seed(seed)
    moved: list[float] = []
    while len(moved) < passes and not (moved and moved[-1] <= ratio * moved[0]):
        moved.append(float(one_pass(order[torch.randperm(len(order), generator=generator).to(order.device)])))
    return moved[-1] / moved[0] if moved[0] else 0.0


def descend(
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    passes: int,
    ratio: float,
    seed: int,
    replicas: float = 1.0,
) -> float:
    point = values, shared_vector, correction
    return repeated(lambda shuffled: sweep(columns, shuffled, *point, replicas), order, passes, ratio, seed)
