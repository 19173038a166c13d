"""Triton kernels for coordinate steps. Numbers come in float64 tensors: Triton passes a Python float as float32.

`table` has `stride` 6, or 0 when all coordinates share its one row.
"""

import triton
import triton.language as tl

from .launching import kernel
from .products import _add, _dot, _span


@triton.jit
def _term(row: tl.tensor) -> tl.tensor:
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3), tl.load(row + 4)


@triton.jit
def _prox(row: tl.tensor, rhs: tl.tensor, curvature: tl.tensor, reach: tl.tensor, ENTROPY: tl.constexpr) -> tl.tensor:
    """Compute `Terms.prox` for the coordinate whose terms are at `row`."""
    l1, l2, linear, lower, upper = _term(row)
    if ENTROPY:
        signed = lower + upper
        target = tl.where(signed > 0, rhs, -rhs)
        slope = curvature * tl.abs(signed)
        mirrored = target > slope / 2
        target = tl.where(mirrored, slope - target, target)
        logit = tl.minimum(target, 0.0)
        step = target * 0 + 1
        while tl.abs(step) > 1e-9 * (1 - logit):
            share = tl.exp(logit) / (1 + tl.exp(logit))
            step = logit - tl.minimum(logit - (logit + slope * share - target) / (1 + slope * share * (1 - share)), 0.0)
            logit -= step
        best = signed * tl.where(mirrored, 1.0, tl.exp(logit)) / (1 + tl.exp(logit))
    else:
        shrunk = rhs + linear
        shrunk -= tl.minimum(tl.maximum(shrunk, -l1), l1)
        total = tl.maximum(curvature, 0.0) + l2
        edge = tl.where(shrunk > 0, upper, lower)
        edge = tl.where(tl.abs(edge) == float("inf"), tl.where(shrunk > 0, reach, -reach), edge)
        best = tl.minimum(tl.maximum(shrunk / tl.where(total > 0, total, 1.0), lower), upper)
        best = tl.where(shrunk == 0, tl.minimum(tl.maximum(shrunk, lower), upper), tl.where(total > 0, best, edge))
    return best


@kernel()
def gaps(
    table: tl.tensor,
    stride: tl.tensor,
    values: tl.tensor,
    gradient: tl.tensor,
    objective: tl.tensor,
    size: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Write each coordinate's duality gap to `out`, as `Terms.gaps` computes it."""
    k = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    j = tl.minimum(k, size - 1)
    l1, l2, linear, lower, upper = _term(table + j * stride)
    a = tl.load(values + j)
    slope = tl.load(gradient + j)
    best = _prox(table + j * stride, -slope, a * 0, tl.load(objective) / tl.where(l1 > 0, l1, 1.0), False)
    gap = (a - best) * (slope - linear) + l1 * (tl.abs(a) - tl.abs(best)) + l2 * (a * a - best * best) / 2
    inner_slope = slope + l2 * a - linear
    up = tl.where(a < upper, inner_slope + tl.where(a >= 0, l1, -l1), float("inf"))
    slack = tl.minimum(up, tl.where(a > lower, tl.where(a <= 0, l1, -l1) - inner_slope, float("inf")))
    tl.store(out + k, tl.where(slack > 0, -slack, tl.maximum(gap, 0.0)), k < size)


@triton.jit
def _at(vector: tl.tensor, is_wanted: tl.tensor) -> tl.tensor:
    """Return one entry of a vector that is spread over the program's registers."""
    return tl.sum(tl.where(is_wanted, vector, 0.0))


@triton.jit
def _group_prox(
    rows: tl.tensor, row: tl.tensor, rhs: tl.tensor, curvature: tl.tensor, is_member: tl.tensor, is_own: tl.tensor
) -> tl.tensor:
    """Compute `Terms.prox` for one coordinate of a group. `rows` and `rhs` cover all coordinates."""
    l1, _l2, linear, lower, upper = _term(rows)
    shrunk = rhs + linear
    shrunk -= tl.minimum(tl.maximum(shrunk, -l1), l1)
    shrunk = tl.minimum(tl.maximum(shrunk, lower), upper)
    norm = tl.sqrt(_at(shrunk * shrunk, is_member))
    radius = tl.load(row + 5)
    total = tl.maximum(curvature, 0.0) + tl.load(row + 1)
    stays = (norm > radius) & (total > 0)
    return tl.where(stays, _at(shrunk, is_own) * (norm - radius) / tl.where(stays, norm * total, 1.0), 0.0)


@kernel()
def recur(
    gram: tl.tensor,
    size: tl.tensor,
    table: tl.tensor,
    stride: tl.tensor,
    groups: tl.tensor,
    positions: tl.tensor,
    steps: tl.tensor,
    count: tl.tensor,
    curvatures: tl.tensor,
    values: tl.tensor,
    gradient: tl.tensor,
    carried: tl.tensor,
    carried_gradient: tl.tensor,
    blend: tl.tensor,
    carry: tl.tensor,
    moved: tl.tensor,
    ENTROPY: tl.constexpr,
    GROUPS: tl.constexpr,
    MOMENTUM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Take proximal steps in one program that keeps its vectors in registers.

    Each of the `count` positions belongs to the step that `steps` gives for it.
    """
    k = tl.arange(0, BLOCK)
    a = tl.load(values + k, k < size, 0.0)
    slopes = tl.load(gradient + k, k < size, 0.0)
    u = tl.load(carried + k, k < size, 0.0)
    u_slopes = tl.load(carried_gradient + k, k < size, 0.0)
    members = tl.load(groups + k, k < size, -1) if GROUPS else k
    total = tl.load(moved)
    rhs = slopes
    previous = tl.load(steps) - 1
    at = count * 0
    while at < count:
        t = tl.load(steps + at)
        j = tl.load(positions + at)
        curvature = tl.load(curvatures + t)
        if t != previous:  # a step's coordinates all see the point from before it
            rhs = curvature * a - slopes
            if MOMENTUM:
                rhs -= tl.load(blend + t) * u_slopes
        before = _at(a, k == j)
        if GROUPS:
            rows = table + tl.minimum(k, size - 1) * stride
            after = _group_prox(rows, table + j * stride, rhs, curvature, members == tl.load(groups + j), k == j)
        else:
            after = _prox(table + j * stride, _at(rhs, k == j), curvature, before * 0, ENTROPY)
        if after != before:
            row = (after - before) * tl.load(gram + j * size + k, k < size, 0.0)
            a = tl.where(k == j, after, a)
            slopes = slopes + row
            if MOMENTUM:
                u += tl.where(k == j, tl.load(carry + t) * (after - before), 0.0)
                u_slopes += tl.load(carry + t) * row
            total += curvature * (after - before) * (after - before)
        previous = t
        at += 1
    tl.store(values + k, a, k < size)
    tl.store(gradient + k, slopes, k < size)
    tl.store(moved, total)
    if MOMENTUM:
        tl.store(carried + k, u, k < size)
        tl.store(carried_gradient + k, u_slopes, k < size)


@kernel()
def sweep(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    order: tl.tensor,
    size: tl.tensor,
    jump: tl.tensor,
    offset: tl.tensor,
    count: tl.tensor,
    table: tl.tensor,
    stride: tl.tensor,
    curvatures: tl.tensor,
    weights: tl.tensor,
    basis: tl.tensor,
    core: tl.tensor,
    replicas: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    shared_vector: tl.tensor,
    correction: tl.tensor,
    SPARSE: tl.constexpr,
    WEIGHTED: tl.constexpr,
    LOW_RANK: tl.constexpr,
    ENTROPY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Run TPA-SCD (Parnell et al., 2017): programs step distinct coordinates at once, adding to one vector atomically.

    Step t, of `count`, takes the coordinate at place offset + t·jump of `order`, modulo its `size`.
    """
    t = tl.program_id(0)
    two = tl.arange(0, 2)
    sigma = tl.load(replicas)
    while t < count:
        j = tl.load(order + (offset + t.to(tl.int64) * jump) % size)
        first, last = _span(starts, j, width, SPARSE)
        slope = _dot(values, indices, first, last, shared_vector, weights, SPARSE, WEIGHTED, BLOCK)
        if LOW_RANK:  # an atomic read, so that all threads of the program see one value
            slope += tl.load(basis + 2 * j) * tl.atomic_add(correction, sigma * 0, sem="relaxed")
            slope += tl.load(basis + 2 * j + 1) * tl.atomic_add(correction + 1, sigma * 0, sem="relaxed")
        old = tl.load(before + j)
        curvature = sigma * tl.load(curvatures + j)
        new = _prox(table + j * stride, curvature * old - slope, curvature, old * 0, ENTROPY)
        if new != old:
            tl.store(after + j, new)
            _add(values, indices, first, last, sigma * (new - old), shared_vector, SPARSE, BLOCK)
            if LOW_RANK:
                mixed = tl.load(core + 2 * two) * tl.load(basis + 2 * j) + tl.load(core + 2 * two + 1) * tl.load(
                    basis + 2 * j + 1
                )
                tl.atomic_add(correction + two, sigma * (new - old) * mixed, sem="relaxed")
        tl.debug_barrier()
        t += tl.num_programs(0)
