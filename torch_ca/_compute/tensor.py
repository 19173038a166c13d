"""The hot loops as whole-tensor operations, for any device. No value goes to the host for each coordinate."""

from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import Tensor

from .._math.terms import L2, LINEAR, Terms
from .merges import add_shared as add_shared
from .merges import load_shared as load_shared
from .merges import shared_change as shared_change
from .operands import Columns, Lines, Momentum, Steps, starts_of

NAME: str = "tensor"
ON_CPU: bool = False
_CHUNK = 2**22  # numbers in a temporary array
_TRIANGLE = 4096  # the side of the largest triangular system
_STEPS = 64  # steps swept together; beyond a few hundred the unsettled ones could overflow


def owners(lines: Lines) -> Tensor:
    """The line of each stored entry."""
    return torch.repeat_interleave(lines.counts, output_size=len(lines.values))


def _dense_chunks(lines: Lines) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, _CHUNK // max(1, lines.width))
    for first in range(0, len(lines), size):
        yield slice(first, first + size), lines.values[first : first + size].double()


def take(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        return Lines(lines.values[which], lines.width)
    values, indices, starts = lines.parts
    counts = lines.counts[which]
    taken = starts_of(counts)
    total = int(taken[-1])
    source = (starts[which] - taken[:-1]).repeat_interleave(counts, output_size=total)
    source += torch.arange(total, device=values.device)
    return Lines(values[source], lines.width, indices[source], taken)


def restrict(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        return Lines(lines.values.gather(1, which.expand(len(lines), -1)), len(which))
    values, indices, starts = lines.parts
    numbers = indices.new_full((lines.width,), -1)
    numbers[which] = torch.arange(len(which), dtype=indices.dtype, device=indices.device)
    renumbered = numbers[indices]
    chosen = renumbered >= 0
    return Lines(values[chosen], len(which), renumbered[chosen], starts_of(chosen)[starts])


def transpose(lines: Lines) -> Lines:
    if not lines.sparse:
        return Lines(lines.values.T.contiguous(), len(lines))
    values, indices, _ = lines.parts
    ordered, order = indices.sort(stable=True)
    starts = torch.searchsorted(ordered, torch.arange(lines.width + 1, dtype=torch.int32, device=values.device))
    return Lines(values[order], len(lines), owners(lines)[order].int(), starts)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    lines = lines if which is None else take(lines, which)
    result = vector.new_zeros(len(lines))
    if lines.sparse:
        return result.index_add_(0, owners(lines), lines.values * vector[lines.parts[1]])
    for rows, chunk in _dense_chunks(lines):
        result[rows] = chunk @ vector
    return result


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    lines = lines if which is None else take(lines, which)
    if lines.sparse:
        out.index_add_(0, lines.parts[1], lines.values * factors[owners(lines)])
        return
    for rows, chunk in _dense_chunks(lines):
        out += factors[rows] @ chunk


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    values = lines.values.to(matrix.dtype)
    indices = lines.parts[1]
    line = owners(lines)
    sources, targets = (line, indices) if transposed else (indices, line)
    result = matrix.new_zeros(lines.width if transposed else len(lines), matrix.shape[1])
    size = max(1, _CHUNK // max(1, matrix.shape[1]))
    for entries, source, target in zip(values.split(size), sources.split(size), targets.split(size), strict=True):
        result.index_add_(0, target, matrix[source] * entries[:, None])
    return result


def moments(lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
    result = lines.values.new_zeros((2, len(lines) if along else lines.width), dtype=torch.float64)
    if lines.sparse:
        values = lines.values.double()
        indices = lines.parts[1]
        line = owners(lines)
        kept, summed = (line, indices) if along else (indices.long(), line)
        weighted = values if weights is None else values * weights[summed]
        return result.index_add_(1, kept, torch.stack([weighted, weighted * values]))
    for rows, chunk in _dense_chunks(lines):
        if along:
            weighted = chunk if weights is None else chunk * weights
            result[:, rows] += torch.stack([weighted, weighted * chunk]).sum(2)
        else:
            weighted = chunk if weights is None else chunk * weights[rows, None]
            result += torch.stack([weighted, weighted * chunk]).sum(1)
    return result


def tiers(lines: Lines, marks: Tensor, factors: Tensor, vector: Tensor) -> list[Tensor]:
    plain = moments(lines, (marks == 0).double(), True)[1] if lines.sparse else vector.new_zeros(len(lines))
    weights = factors[marks.long()].masked_fill_(marks == 0, 0.0) if lines.sparse else factors
    return [plain, moments(lines, weights, True)[1], dots(lines, vector)]


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    values, indices, _ = left.parts
    values = values.double() if weights is None else values * weights[indices]
    offsets = owners(left) * right.width
    result = values.new_zeros(len(left) * right.width)
    size = max(1, 4 * _CHUNK // max(1, right.width))
    for first in range(0, len(values), size):
        rows = take(right, indices[first : first + size].long())
        entry = owners(rows) + first
        result.index_add_(0, offsets[entry] + rows.parts[1], values[entry] * rows.values)
    return result.view(len(left), right.width)


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    chosen = take(lines, which)
    return cross(chosen, transpose(chosen), weights)


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    return cross(transpose(rows), rows, weights, True)


def pack(matrix: Tensor) -> Tensor:
    rows, columns = torch.tril_indices(len(matrix), len(matrix), device=matrix.device)
    return matrix[rows, columns]


def unpack(triangle: Tensor, size: int) -> Tensor:
    rows, columns = torch.tril_indices(size, size, device=triangle.device)
    matrix = triangle.new_empty(size, size)
    matrix[rows, columns] = triangle
    matrix[columns, rows] = triangle
    return matrix


def _recur_linear(gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor) -> Tensor:
    """For ridge, the changes of all steps solve one triangular system."""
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
    """Each step depends only on earlier ones, so the changes are the fixed point of a triangular map. Sweeping it
    settles at least one more step each time, and usually all of them in a few sweeps.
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
    one_pass: Callable[..., Tensor | float],
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    replicas: float,
) -> Tensor | float:
    """A sweep with `Damping`, as a plain one on the shared vector over its damping, with that damping as weights."""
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


def sweep(
    columns: Columns, order: Tensor, values: Tensor, shared_vector: Tensor, correction: Tensor, replicas: float = 1.0
) -> Tensor | float:
    if columns.damping is not None:
        return damped(sweep, columns, order, values, shared_vector, correction, replicas)
    moved = values.new_zeros(())
    for chunk in order.split(4 * _STEPS):
        which, positions = chunk.unique(return_inverse=True)
        lines = take(columns.lines, which)
        weights = columns.weights
        if lines.sparse:
            gram = cross(lines, transpose(lines), weights)
        else:
            block = lines.values.double()
            gram = (block if weights is None else block * weights) @ block.T
        gradient = dots(lines, shared_vector if weights is None else shared_vector * weights)
        if columns.basis is not None:
            basis = columns.basis[which]
            gram += basis @ columns.core @ basis.T
            gradient += basis @ correction
        after = values[which]
        steps = Steps(positions, replicas * columns.curvature[chunk])
        moved += recur(replicas * gram, columns.terms[which], steps, after, gradient)
        change = replicas * (after - values[which])
        values[which] = after
        accumulate(lines, change, shared_vector)
        if columns.basis is not None:
            correction += columns.core @ (change @ basis)
    return moved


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
    generator = torch.Generator().manual_seed(seed)
    moved: list[float] = []
    while len(moved) < passes and not (moved and moved[-1] <= ratio * moved[0]):
        shuffled = order[torch.randperm(len(order), generator=generator).to(order.device)]
        moved.append(float(sweep(columns, shuffled, values, shared_vector, correction, replicas)))
    return moved[-1] / moved[0] if moved[0] else 0.0


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    return terms.gaps(values, gradient, objective)


def penalty(terms: Terms, values: Tensor) -> float:
    return float(terms.values(values).sum())


def conjugate(terms: Terms, gradient: Tensor, scale: float) -> float:
    return float(terms.conjugates(-scale * gradient).sum())


def duality(terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
    whole = terms.conjugates(-gradient).sum()
    scale = terms.feasible_scale(-gradient) if terms.sparse else None
    scaled = [whole.new_ones(()), whole] if scale is None else [scale, terms.conjugates(-scale * gradient).sum()]
    return torch.stack([terms.values(values).sum(), values @ gradient, *scaled, whole]).tolist()


def touched(lines: Lines) -> Tensor:
    indices = lines.parts[1]
    return torch.zeros(lines.width, dtype=torch.bool, device=indices.device).index_fill_(0, indices.long(), True)


def renumber(indices: Tensor, numbers: Tensor) -> Tensor:
    return numbers.index_select(0, indices)


def pick(values: Tensor, places: Tensor, dtype: torch.dtype) -> Tensor:
    return values.index_select(0, places).to(dtype)


def put_at(values: Tensor, places: Tensor, rows: Tensor) -> None:
    values.index_copy_(0, places, rows.to(values.dtype))


def add_at(values: Tensor, places: Tensor, rows: Tensor, factor: float = 1.0) -> None:
    values.index_add_(0, places, rows.to(values.dtype), alpha=factor)
