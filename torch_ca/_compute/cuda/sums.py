"""Triton kernels that sum the separable terms: for a certificate, and to judge a pass of concurrent steps."""

import triton
import triton.language as tl

from .kernels import _prox, _term
from .launching import kernel


@triton.jit
def _places(size: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Return this program's indices, clamped below `size` so that they can be read, and a mask of the real ones."""
    k = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(k, size - 1), k < size


@triton.jit
def _add_up(out: tl.tensor, parts: tl.tensor, inside: tl.tensor) -> None:
    tl.atomic_add(out, tl.sum(tl.where(inside, parts, 0.0)), sem="relaxed")


@triton.jit
def _value(row: tl.tensor, a: tl.tensor, ENTROPY: tl.constexpr) -> tl.tensor:
    """Compute `Terms.values` for the coordinates whose terms are at `row`."""
    l1, l2, linear, lower, upper = _term(row)
    if ENTROPY:
        share = tl.minimum(tl.abs(a) / tl.where(upper > lower, upper - lower, 1.0), 1.0)
        logs = tl.log(tl.where(share > 0, share, 1.0)), tl.log(tl.where(share < 1, 1 - share, 1.0))
        value = (upper - lower) * (share * logs[0] + (1 - share) * logs[1])
    else:
        value = l1 * tl.abs(a) + (l2 * a / 2 - linear) * a
    return value


@triton.jit
def _conjugate(row: tl.tensor, rhs: tl.tensor) -> tl.tensor:
    best = _prox(row, rhs, rhs * 0, rhs * 0, False)
    return rhs * best - _value(row, best, False)


@kernel()
def scales(
    table: tl.tensor, stride: tl.tensor, gradient: tl.tensor, size: tl.tensor, out: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """Write to `out` the `Terms.feasible_scale` at −gradient of each program's coordinates."""
    j, _ = _places(size, BLOCK)
    l1, _l2, _linear, lower, upper = _term(table + j * stride)
    slope = tl.load(gradient + j)
    outside = (tl.abs(slope) > l1) & (l1 > 0) & tl.where(slope < 0, upper > 0, lower < 0)
    tl.store(out + tl.program_id(0), tl.min(tl.where(outside, l1 / tl.where(outside, tl.abs(slope), 1.0), 1.0)))


@kernel()
def duality(
    table: tl.tensor,
    stride: tl.tensor,
    values: tl.tensor,
    gradient: tl.tensor,
    size: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Add the figures of `Backend.duality` to `out`, which must already hold the scale at index 2."""
    j, inside = _places(size, BLOCK)
    row = table + j * stride
    a = tl.load(values + j)
    slope = tl.load(gradient + j)
    _add_up(out, _value(row, a, False), inside)
    _add_up(out + 1, a * slope, inside)
    _add_up(out + 3, _conjugate(row, -tl.load(out + 2) * slope), inside)
    _add_up(out + 4, _conjugate(row, -slope), inside)


@kernel()
def judge(
    table: tl.tensor,
    stride: tl.tensor,
    curvatures: tl.tensor,
    weights: tl.tensor,
    basis: tl.tensor,
    replicas: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    out: tl.tensor,
    WEIGHTED: tl.constexpr,
    LOW_RANK: tl.constexpr,
    ENTROPY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add to `out` a pass's Σ curvature·δ², and by how much the objective fell less than a tenth of that.

    `before` and `after` each hold `size` values, a shared vector of `width`, and the correction. Rounding is forgiven.
    """
    j, inside = _places(size, BLOCK)
    sigma = tl.load(replicas)
    old = tl.load(before + j)
    new = tl.load(after + j)
    moved = sigma * tl.load(curvatures + j) * (new - old) * (new - old)
    was = _value(table + j * stride, old, ENTROPY)
    short = _value(table + j * stride, new, ENTROPY) - was + moved / 10 - 1e-15 * tl.abs(was)
    if LOW_RANK:
        for part in tl.static_range(2):
            mean = (tl.load(before + size + width + part) + tl.load(after + size + width + part)) / 2
            short += (new - old) * tl.load(basis + 2 * j + part) * mean
    _add_up(out, moved, inside)
    _add_up(out + 1, short, inside)
    j, inside = _places(width, BLOCK)
    old = tl.load(before + size + j)
    new = tl.load(after + size + j)
    short = (new - old) * (new + old) / (2 * sigma) - 1e-15 * old * old
    if WEIGHTED:
        short *= tl.load(weights + j)
    _add_up(out + 1, short, inside)


@kernel()
def settle(before: tl.tensor, after: tl.tensor, size: tl.tensor, verdict: tl.tensor, BLOCK: tl.constexpr) -> None:
    """Accept the pass if `judge` found no fault with it, and otherwise undo it. Both buffers get the result."""
    j, inside = _places(size, BLOCK)
    kept = tl.where(tl.load(verdict + 1) <= 0, tl.load(after + j, inside), tl.load(before + j, inside))
    tl.store(before + j, kept, inside)
    tl.store(after + j, kept, inside)
