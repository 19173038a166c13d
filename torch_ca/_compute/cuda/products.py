"""Triton kernels for products with the data. Atomic sums are relaxed, since nothing is ordered by them."""

import triton
import triton.language as tl

from .launching import kernel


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
def _tile(
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    count: tl.tensor,
    tile: tl.tensor,
    SPARSE: tl.constexpr,
    CHOSEN: tl.constexpr,
    LINES: tl.constexpr,
) -> tl.tensor:
    """Return the places of a tile's lines among the `count` that are chosen, their first entries and their lengths."""
    place = tile.to(tl.int64) * LINES + tl.arange(0, LINES)
    line = tl.minimum(place, count - 1)
    if CHOSEN:
        line = tl.load(which + line).to(tl.int64)
    first, last = _span(starts, line, width, SPARSE)
    return place, first, tl.where(place < count, last - first, 0)


@triton.jit
def _put(out: tl.tensor, sums: tl.tensor, inside: tl.tensor, splits: tl.tensor) -> None:
    if splits == 1:
        tl.store(out, sums, inside)
    else:
        tl.atomic_add(out, sums, inside, sem="relaxed")


@kernel("values", "width", "vector")
def dots(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    count: tl.tensor,
    splits: tl.tensor,
    vector: tl.tensor,
    out: tl.tensor,
    SPARSE: tl.constexpr,
    CHOSEN: tl.constexpr,
    WEIGHTED: tl.constexpr,
    SQUARES: tl.constexpr,
    LINES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Sum along each line, with `vector` as weights. With SQUARES, a second row of `out` gets the sums of squares.

    `splits` programs share each tile of lines, so that a few long lines fill the GPU as many short ones do.
    """
    place, first, length = _tile(starts, width, which, count, tl.program_id(0) // splits, SPARSE, CHOSEN, LINES)
    longest = tl.max(length) if SPARSE else width
    sums = tl.zeros((LINES, BLOCK), tl.float64)
    squares = tl.zeros((LINES, BLOCK), tl.float64)
    block = (tl.program_id(0) % splits).to(tl.int64)
    while block * BLOCK < longest:
        k = block * BLOCK + tl.arange(0, BLOCK)
        at = first[:, None] + k[None, :]
        # The compiler makes wide loads of dense lines only if it can see that the mask is a rectangle.
        inside = k[None, :] < length[:, None] if SPARSE else (place < count)[:, None] & (k < width)[None, :]
        entry = tl.load(values + at, inside, 0.0).to(tl.float64)
        weighted = entry
        if WEIGHTED:
            if SPARSE:
                weighted = entry * tl.load(vector + tl.load(indices + at, inside, 0), inside, 0.0)
            else:
                weighted = entry * tl.load(vector + k, k < width, 0.0)[None, :]
        sums += weighted
        if SQUARES:
            squares += weighted * entry
        block += splits
    _put(out + place, tl.sum(sums, 1), place < count, splits)
    if SQUARES:
        _put(out + count + place, tl.sum(squares, 1), place < count, splits)


@kernel("values", "width")
def accumulate(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    count: tl.tensor,
    splits: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    CHOSEN: tl.constexpr,
    WEIGHTED: tl.constexpr,
    SQUARES: tl.constexpr,
    LINES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add sparse lines to `out`, each times its factor. The other arguments are as in `dots`."""
    place, first, length = _tile(starts, width, which, count, tl.program_id(0) // splits, True, CHOSEN, LINES)
    factor = tl.full((LINES,), 1.0, tl.float64)
    if WEIGHTED:
        factor = tl.load(factors + place, place < count, 0.0)
    length = tl.where(factor != 0, length, 0)
    longest = tl.max(length)
    block = (tl.program_id(0) % splits).to(tl.int64)
    while block * BLOCK < longest:
        k = block * BLOCK + tl.arange(0, BLOCK)
        at = first[:, None] + k[None, :]
        inside = k[None, :] < length[:, None]
        entry = tl.load(values + at, inside, 0.0).to(tl.float64)
        target = out + tl.load(indices + at, inside, 0)
        tl.atomic_add(target, factor[:, None] * entry, inside, sem="relaxed")
        if SQUARES:
            tl.atomic_add(target + width, factor[:, None] * entry * entry, inside, sem="relaxed")
        block += splits


@kernel("values", "width")
def column_sums(
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    which: tl.tensor,
    count: tl.tensor,
    splits: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    CHOSEN: tl.constexpr,
    WEIGHTED: tl.constexpr,
    SQUARES: tl.constexpr,
    LINES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add dense lines to `out`, each times its factor. `splits` programs share each block of positions."""
    k = (tl.program_id(0) // splits).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    sums = tl.zeros((LINES, BLOCK), tl.float64)
    squares = tl.zeros((LINES, BLOCK), tl.float64)
    tile = (tl.program_id(0) % splits).to(tl.int64)
    while tile * LINES < count:
        place, first, _length = _tile(starts, width, which, count, tile, False, CHOSEN, LINES)
        inside = (place < count)[:, None] & (k < width)[None, :]
        entry = tl.load(values + first[:, None] + k[None, :], inside, 0.0).to(tl.float64)
        weighted = entry
        if WEIGHTED:
            weighted = entry * tl.load(factors + place, place < count, 0.0)[:, None]
        sums += weighted
        if SQUARES:
            squares += weighted * entry
        tile += splits
    tl.atomic_add(out + k, tl.sum(sums, 0), k < width, sem="relaxed")
    if SQUARES:
        tl.atomic_add(out + width + k, tl.sum(squares, 0), k < width, sem="relaxed")


@kernel()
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
    """Multiply sparse lines by `matrix`, in its precision. A program takes a line and a block of outputs."""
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


@kernel()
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
    """Compute the inner products of sparse lines. A program bisects the longer of a pair for the other's indices."""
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


@kernel()
def cross(
    factors: tl.tensor,
    inner: tl.tensor,
    rows: tl.tensor,
    values: tl.tensor,
    indices: tl.tensor,
    starts: tl.tensor,
    width: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Multiply two sparse matrices. For each entry of the left one, a program adds a row of the right to `out`."""
    entry = tl.program_id(0)
    first, last = _span(starts, tl.load(inner + entry).to(tl.int64), width, True)
    row = out + tl.load(rows + entry).to(tl.int64) * width
    _add(values, indices, first, last, tl.load(factors + entry), row, True, BLOCK)
