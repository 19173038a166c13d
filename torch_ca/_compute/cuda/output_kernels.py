"""Triton kernels with one program for each output. A program's steps follow one another, so no guard is needed."""

import triton.language as tl

from .kernels import _at, _prox
from .launching import kernel
from .products import _add, _dot, _span


@kernel()
def lasso_passes(
    gram: tl.tensor,
    size: tl.tensor,
    table: tl.tensor,
    stride: tl.tensor,
    factors: tl.tensor,
    live: tl.tensor,
    values: tl.tensor,
    gradients: tl.tensor,
    passes: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Take cyclic passes with the target's vectors in registers. They jump over the features that stay at zero."""
    target = tl.program_id(0).to(tl.int64)
    k = tl.arange(0, BLOCK)
    factor = tl.load(factors + target)
    kinks = factor * tl.load(table + tl.minimum(k, size - 1) * stride)
    a = tl.load(values + target * size + k, k < size, 0.0)
    slopes = tl.load(gradients + target * size + k, k < size, 0.0)
    left = passes * tl.load(live + target)
    while left > 0:
        j = tl.min(tl.where((a != 0) | (tl.abs(slopes) > kinks), k, size))
        while j < size:
            row = tl.load(gram + j * size + k, k < size, 0.0).to(tl.float64)
            curvature = tl.load(gram + j * size + j).to(tl.float64)
            before = _at(a, k == j)
            rhs = curvature * before - _at(slopes, k == j)
            after = _prox(table + j * stride, rhs / factor, curvature / factor, before * 0, False)
            a = tl.where(k == j, after, a)
            slopes += (after - before) * row
            j = tl.min(tl.where((k > j) & ((a != 0) | (tl.abs(slopes) > kinks)), k, size))
        left -= 1
    tl.store(values + target * size + k, a, k < size)
    tl.store(gradients + target * size + k, slopes, k < size)


@kernel()
def sweep_each(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    size: tl.tensor,
    orders: tl.tensor,
    counts: tl.tensor,
    begin: tl.tensor,
    most: tl.tensor,
    table: tl.tensor,
    curvatures: tl.tensor,
    weights: tl.tensor,
    basis: tl.tensor,
    core: tl.tensor,
    points: tl.tensor,
    shared_vectors: tl.tensor,
    corrections: tl.tensor,
    moved: tl.tensor,
    SPARSE: tl.constexpr,
    WEIGHTED: tl.constexpr,
    LOW_RANK: tl.constexpr,
    ENTROPY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Step on the coordinates in the output's row of `orders`, from place `begin`, for at most `most` steps."""
    output = tl.program_id(0).to(tl.int64)
    shared_vector = shared_vectors + output * width
    first_correction = tl.load(corrections + 2 * output)
    second_correction = tl.load(corrections + 2 * output + 1)
    total = tl.load(moved + output)
    end = tl.minimum(tl.load(counts + output), begin + most)
    at = begin
    while at < end:
        j = tl.load(orders + output * size + at)
        old = tl.load(points + output * size + j)
        first, last = _span(starts, j, width, SPARSE)
        slope = _dot(values, indices, first, last, shared_vector, weights, SPARSE, WEIGHTED, BLOCK)
        if LOW_RANK:
            first_basis = tl.load(basis + 2 * j)
            second_basis = tl.load(basis + 2 * j + 1)
            slope += first_basis * first_correction + second_basis * second_correction
        curvature = tl.load(curvatures + j)
        new = _prox(table + (output * size + j) * 6, curvature * old - slope, curvature, old * 0, ENTROPY)
        tl.debug_barrier()  # all threads have read the old point
        if new != old:
            tl.store(points + output * size + j, new)
            _add(values, indices, first, last, new - old, shared_vector, SPARSE, BLOCK)
            total += curvature * (new - old) * (new - old)
            if LOW_RANK:
                first_correction += (new - old) * (tl.load(core) * first_basis + tl.load(core + 1) * second_basis)
                second_correction += (new - old) * (tl.load(core + 2) * first_basis + tl.load(core + 3) * second_basis)
        tl.debug_barrier()  # all threads will see the new point
        at += 1
    tl.store(corrections + 2 * output, first_correction)
    tl.store(corrections + 2 * output + 1, second_correction)
    tl.store(moved + output, total)


@kernel()
def step_pairs(
    matrix: tl.tensor,
    samples: tl.tensor,
    members: tl.tensor,
    size: tl.tensor,
    costs: tl.tensor,
    values: tl.tensor,
    gradients: tl.tensor,
    live: tl.tensor,
    steps: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Take the steps of `Backend.step_pairs`, with the pair's vectors, of length `size`, in registers."""
    own = tl.program_id(0).to(tl.int64) * size
    k = tl.arange(0, BLOCK)
    member = tl.load(members + own + k, k < size, 0)
    diagonal = tl.load(matrix + member * samples + member)
    cost = tl.load(costs + own + k, k < size, 0.0)
    a = tl.load(values + own + k, k < size, 0.0)
    gradient = tl.load(gradients + own + k, k < size, 0.0)
    left = steps * tl.load(live + tl.program_id(0))
    while left > 0:
        upper = tl.maximum(cost, 0.0)
        lower = tl.minimum(cost, 0.0)
        candidates = tl.where(a < upper, gradient, float("inf"))
        least, rising = tl.min(candidates, 0, return_indices=True)
        sample = tl.load(members + own + rising)
        row = tl.load(matrix + sample * samples + member)
        slopes = tl.where(a > lower, tl.maximum(gradient - least, 0.0), 0.0)
        curvatures = diagonal + tl.load(matrix + sample * samples + sample) - 2 * row
        falling = tl.argmax(slopes * slopes / tl.maximum(curvatures, 1e-12), 0)
        room = _at(upper - a, k == rising)
        reach = _at(a - lower, k == falling)
        lengths = slopes / tl.where(curvatures > 0, curvatures, 1.0)
        lengths = tl.where((curvatures > 0) | (slopes == 0), lengths, room)
        change = tl.minimum(_at(lengths, k == falling), tl.minimum(room, reach))
        if change > 0:
            a = tl.where(k == rising, tl.where(change == room, upper, a + change), a)
            a = tl.where(k == falling, tl.where(change == reach, lower, a - change), a)
            gradient += change * (row - tl.load(matrix + tl.load(members + own + falling) * samples + member))
        left = tl.where(change > 0, left - 1, 0)
    tl.store(values + own + k, a, k < size)
    tl.store(gradients + own + k, gradient, k < size)
