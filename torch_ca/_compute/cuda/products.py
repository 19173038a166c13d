"""Triton kernels for products with the data. Atomic sums are relaxed, since nothing is ordered by them."""

import triton
import triton.language as tl


@triton.jit
def _span(starts: tl.tensor, line: tl.tensor, width: tl.tensor, SPARSE: tl.constexpr) -> tl.tensor:
    if SPARSE:
        first = tl.load(starts + line)
        last = tl.load(starts + line + 1)
    else:
        first = line * width
        last = (line + 1) * width
    return first, last


@triton.jit
def _entries(
    values: tl.tensor,
    indices: tl.tensor,
    first: tl.tensor,
    at: tl.tensor,
    last: tl.tensor,
    SPARSE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    k = at + tl.arange(0, BLOCK)
    if SPARSE:  # noqa: SIM108
        index = tl.load(indices + k, k < last, 0).to(tl.int64)
    else:
        index = k - first
    return tl.load(values + k, k < last, 0.0).to(tl.float64), index, k < last


@triton.jit
def _dot(
    values: tl.tensor,
    indices: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    vector: tl.tensor,
    weights: tl.tensor,
    SPARSE: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((BLOCK,), tl.float64)
    at = first
    while at < last:
        entry, index, inside = _entries(values, indices, first, at, last, SPARSE, BLOCK)
        if WEIGHTED:
            entry *= tl.load(weights + index, inside, 0.0)
        total += entry * tl.load(vector + index, inside, 0.0, volatile=True)
        at += BLOCK
    return tl.sum(total)


@triton.jit
def _add(
    values: tl.tensor,
    indices: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    factor: tl.tensor,
    out: tl.tensor,
    SPARSE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    at = first
    while at < last:
        entry, index, inside = _entries(values, indices, first, at, last, SPARSE, BLOCK)
        tl.atomic_add(out + index, factor * entry, inside, sem="relaxed")
        at += BLOCK


@triton.jit
def dots(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    vector: tl.tensor,
    out: tl.tensor,
    SPARSE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    first, last = _span(starts, tl.load(which + tl.program_id(0)), width, SPARSE)
    tl.store(out + tl.program_id(0), _dot(values, indices, first, last, vector, vector, SPARSE, False, BLOCK))


@triton.jit
def accumulate(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    SPARSE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    factor = tl.load(factors + tl.program_id(0))
    if factor != 0:
        first, last = _span(starts, tl.load(which + tl.program_id(0)), width, SPARSE)
        _add(values, indices, first, last, factor, out, SPARSE, BLOCK)


@triton.jit
def column_sums(
    values: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    count: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`accumulate` for dense lines. A program sums a block of columns over many lines, so atomics are rare."""
    across = tl.cdiv(width, BLOCK)
    k = tl.program_id(0) % across * BLOCK + tl.arange(0, BLOCK)
    total = tl.zeros((BLOCK,), tl.float64)
    at = tl.program_id(0) // across * ROWS
    last = tl.minimum(at + ROWS, count)
    while at < last:
        total += tl.load(factors + at) * tl.load(values + tl.load(which + at) * width + k, k < width, 0.0).to(
            tl.float64
        )
        at += 1
    tl.atomic_add(out + k, total, k < width, sem="relaxed")


@triton.jit
def multiply(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    matrix: tl.tensor,
    width: tl.tensor,
    out: tl.tensor,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each sparse line and each block of the `width` outputs, in the matrix's precision."""
    across = tl.cdiv(width, BLOCK)
    line = (tl.program_id(0) // across).to(tl.int64)
    k = tl.program_id(0) % across * BLOCK + tl.arange(0, BLOCK)
    at, last = _span(starts, line, width, True)
    total = tl.zeros((BLOCK,), out.dtype.element_ty)
    while at < last:
        entry, index, inside = _entries(values, indices, at, at, last, True, 32)
        entry = entry.to(total.dtype)[:, None]
        place = index[:, None] * width + k
        mask = inside[:, None] & (k < width)
        if TRANSPOSED:
            tl.atomic_add(out + place, entry * tl.load(matrix + line * width + k, k < width, 0.0), mask, sem="relaxed")
        else:
            total += tl.sum(entry * tl.load(matrix + place, mask, 0.0), 0)
        at += 32
    if not TRANSPOSED:
        tl.store(out + line * width + k, total, k < width)


@triton.jit
def gram(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    which: tl.tensor,
    size: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each pair of sparse lines looks up the shorter one's positions in the longer, by bisection."""
    i = tl.program_id(0) // size
    j = tl.program_id(0) % size
    at, last = _span(starts, tl.load(which + i), size, True)
    begin, end = _span(starts, tl.load(which + j), size, True)
    if (last - at < end - begin) | ((last - at == end - begin) & (i <= j)):
        total = tl.zeros((BLOCK,), tl.float64)
        while at < last:
            entry, index, inside = _entries(values, indices, at, at, last, True, BLOCK)
            low = index * 0 + begin
            length = end - begin
            while length > 1:
                low += tl.where(tl.load(indices + low + length // 2) <= index, length // 2, 0)
                length -= length // 2
            if WEIGHTED:
                entry *= tl.load(weights + index, inside, 0.0)
            total += entry * tl.load(values + low, inside & (tl.load(indices + low) == index), 0.0).to(tl.float64)
            at += BLOCK
        tl.store(out + i * size + j, tl.sum(total))
        tl.store(out + j * size + i, tl.sum(total))


@triton.jit
def cross(
    factors: tl.tensor,
    inner: tl.tensor,
    owners: tl.tensor,
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each entry of the left matrix adds a row of the right one to the result."""
    entry = tl.program_id(0)
    first, last = _span(starts, tl.load(inner + entry).to(tl.int64), width, True)
    _add(values, indices, first, last, tl.load(factors + entry), out + tl.load(owners + entry) * width, True, BLOCK)
