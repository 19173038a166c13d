"""What each Triton kernel does, for the stand-in device, by the CPU's loops. One that takes steps returns how many of
them follow one another.

Concurrent coordinate steps all read the vectors as they were before any of them wrote, as they may on a GPU.
"""

import numpy as np
import torch

from torch_ca._compute import Columns, Lines, Momentum, Steps, cpu, tensor
from torch_ca._compute.cpu.jit import kernel
from torch_ca._compute.cpu.primitives import add_line, dot, entropy_prox, prox, term_of, weighted_dot
from torch_ca._compute.operands import Lassos, Pairs, starts_of
from torch_ca._math.terms import Terms


def _lines(values, indices, starts, width):
    return Lines(values, width) if values.ndim == 2 else Lines(values, width, indices, starts)


def dots(_, values, indices, starts, width, which, count, splits, vector, out, CHOSEN, WEIGHTED, SQUARES, **__):
    lines = _lines(values, indices, starts, width)
    if SQUARES:
        sums = cpu.moments(lines, vector if WEIGHTED else None, True)
    else:
        sums = cpu.dots(lines, vector, which if CHOSEN else None)
    out.copy_(sums) if splits == 1 else out.add_(sums)


def accumulate(_, values, indices, starts, width, which, count, splits, factors, out, CHOSEN, WEIGHTED, SQUARES, **__):
    lines = _lines(values, indices, starts, width)
    if SQUARES:
        out += cpu.moments(lines, factors if WEIGHTED else None, False)
    else:
        cpu.accumulate(lines, factors, out, which if CHOSEN else None)


column_sums = accumulate


def multiply(_, values, indices, starts, matrix, outputs, out, TRANSPOSED, **__):
    out.copy_(cpu.multiply(Lines(values, len(out if TRANSPOSED else matrix), indices, starts), matrix, TRANSPOSED))


def gram(_, values, indices, starts, which, size, weights, out, WEIGHTED, **__):
    lines = Lines(values, int(indices.numpy().max(initial=0)) + 1, indices, starts)
    out.copy_(cpu.gram(lines, which, weights if WEIGHTED else None))


def cross(_, factors, inner, rows, values, indices, starts, width, out, **__):
    used, places, counts = rows.unique(return_inverse=True, return_counts=True)
    order = places.argsort(stable=True)
    left = Lines(factors[order], len(starts) - 1, inner[order].int(), starts_of(counts))
    out.index_add_(0, used, cpu.cross(left, Lines(values, width, indices, starts), None))


def gaps(_, table, stride, values, gradient, objective, size, out, **__):
    out.copy_(cpu.gaps(Terms(table), values, gradient, float(objective)))


def recur(_, gram, size, table, stride, groups, positions, steps, count, curvatures, *point, **flags):
    taken, counts = steps.unique_consecutive(return_counts=True)
    momentum = Momentum(*point[2:4], point[4][taken], point[5][taken]) if flags["MOMENTUM"] else None
    terms = Terms(table, groups if flags["GROUPS"] else None, flags["ENTROPY"])
    point[6].add_(cpu.recur(gram, terms, Steps(positions, curvatures[taken], starts_of(counts)), *point[:2], momentum))
    return count


@kernel
def _sweep_in_waves(lines, problem, order, replicas, values, shared_vector, correction, changes):
    table, entropy, curvatures, weights, basis, core = problem
    for first in range(0, order.size, changes.size):
        wave = order[first : first + changes.size]
        for place, j in enumerate(wave):
            slope = weighted_dot(lines, j, shared_vector, weights) if weights.size else dot(lines, j, shared_vector)
            if basis.size:
                slope += basis[j, 0] * correction[0] + basis[j, 1] * correction[1]
            old, curvature = values[j], replicas * curvatures[j]
            if entropy:
                values[j] = entropy_prox(term_of(table, j), curvature * old - slope, curvature, old)
            else:
                values[j] = prox(term_of(table, j), curvature * old - slope, curvature, 0.0)
            changes[place] = replicas * (values[j] - old)
        for place, j in enumerate(wave):
            add_line(lines, j, changes[place], shared_vector)
            for part in range(2 if basis.size else 0):
                correction[part] += changes[place] * (core[part, 0] * basis[j, 0] + core[part, 1] * basis[j, 1])


def sweep(programs, values, indices, starts, width, order, size, jump, offset, count, table, stride, *rest, **flags):
    order = order[(offset + jump * torch.arange(count)) % size].numpy()
    curvatures, weights, basis, core, replicas, _, *point = (part.numpy() for part in rest)
    weights, basis = weights if flags["WEIGHTED"] else np.empty(0), basis if flags["LOW_RANK"] else np.empty((0, 2))
    problem = table.numpy(), flags["ENTROPY"], curvatures, weights, basis, core
    lines = _lines(values, indices, starts, width).arrays
    _sweep_in_waves(lines, problem, order, replicas[0], *point, np.empty(programs))
    return -(-count // programs)


def sweep_each(outputs, values, indices, starts, width, size, orders, counts, begin, most, table, *rest, **flags):
    curvatures, weights, basis, core, *point, moved = rest
    weights, basis = weights if flags["WEIGHTED"] else None, basis if flags["LOW_RANK"] else None
    lines, ends = _lines(values, indices, starts, width), counts.clamp(begin, begin + most).tolist()
    for output, (own, end) in enumerate(zip(table.split(size), ends, strict=True)):
        columns = Columns(lines, Terms(own, None, flags["ENTROPY"]), curvatures, weights, basis, core)
        moved[output] += cpu.sweep(columns, orders[output, begin:end], *(part[output] for part in point))
    return max(ends) - begin


def lasso_passes(_, gram, size, table, stride, factors, live, values, gradients, passes, **__):
    unread = torch.zeros_like(factors)  # the figures that these would give are not wanted
    lassos = Lassos(gram, table, unread.new_zeros(size), torch.zeros_like(values), unread, factors, values, gradients)
    cpu.descend_lassos(lassos, torch.where(live > 0, -torch.inf, torch.inf).double(), passes)
    return passes * int(values.count_nonzero(1).max())


def step_pairs(_, matrix, samples, members, size, costs, values, gradients, live, steps, **__):
    tensor.step_pairs(Pairs(matrix, members, costs, values, gradients), live > 0, steps)
    return steps


def scales(_, table, stride, gradient, size, out, **__):
    out.fill_(Terms(table).feasible_scale(-gradient))


def duality(_, table, stride, values, gradient, size, out, **__):
    terms, scale = Terms(table), float(out[2])
    out[:2] = out.new_tensor([cpu.penalty(terms, values), values @ gradient])
    out[3:] = out.new_tensor([cpu.conjugate(terms, gradient, factor) for factor in (scale, 1.0)])


def judge(_, table, stride, curvatures, weights, basis, replicas, before, after, size, width, out, **flags):
    (values, shared_vector, correction), new = (point.split([size, width, 2]) for point in (before, after))
    terms, weights = Terms(table, None, flags["ENTROPY"]), weights if flags["WEIGHTED"] else 1.0
    was = terms.values(values)
    out[0] = replicas[0] * curvatures @ (new[0] - values) ** 2
    rise = (terms.values(new[0]) - was).sum()
    rise += ((new[1] - shared_vector) * weights) @ (new[1] + shared_vector) / (2 * replicas[0])
    rise += (new[0] - values) @ basis @ (new[2] + correction) / 2 if flags["LOW_RANK"] else 0.0
    out[1] = rise + out[0] / 10 - 1e-15 * (was.abs().sum() + (shared_vector * weights) @ shared_vector)


def settle(_, before, after, size, verdict, **__):
    before.copy_(after) if verdict[1] <= 0 else after.copy_(before)
