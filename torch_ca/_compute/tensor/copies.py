"""Copies of a matrix and of its parts, as tensor operations.

Sparse entries are taken a piece at a time. Their temporaries hold several 64-bit numbers for each entry, which for the
whole matrix would be many times its own size.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..operands import Lines, starts_of

_PIECES = 32  # cut in so many, a matrix's temporaries take under 2 bytes for each of its entries
_LEAST_PIECE = 2**14  # with fewer entries in a piece, launches cost more than the memory is worth
_MOST_PIECE = 2**26  # entries; CUDA sorts fewer than 2³¹ at once


def _piece_size(lines: Lines) -> int:
    return min(max(_LEAST_PIECE, -(-len(lines.values) // _PIECES)), _MOST_PIECE)


def pieces(lines: Lines, size: int = 0) -> list[slice]:
    """Cut the entries of sparse lines into ranges of `size`, by default so that their temporaries stay small."""
    total = len(lines.values)
    size = size or _piece_size(lines)
    return [slice(first, min(first + size, total)) for first in range(0, total, size)]


def _places(lines: Lines, piece: slice) -> Tensor:
    return torch.arange(piece.start, piece.stop, device=lines.values.device)


def entries(lines: Lines, size: int = 0) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the values, the positions and the lines of the entries in each of `pieces`."""
    values, indices, _ = lines.parts
    for piece in pieces(lines, size):
        yield values[piece], indices[piece], lines.owners(_places(lines, piece))


def take(lines: Lines, which: Tensor, size: int = 0) -> Lines:
    """Return a copy of the chosen lines. Sparse entries are copied `size` at a time, as in `pieces`."""
    if not lines.sparse:
        return Lines(lines.values[which], lines.width)
    values, indices, starts = lines.parts
    new_starts = starts_of(lines.counts[which])
    total = int(new_starts[-1])
    taken = Lines(values.new_empty(total), lines.width, indices.new_empty(total), new_starts)
    shifts = starts[which] - new_starts[:-1]
    for piece in pieces(taken, size or _piece_size(lines)):
        places = _places(lines, piece)
        sources = shifts[taken.owners(places)].add_(places)
        torch.index_select(values, 0, sources, out=taken.values[piece])
        torch.index_select(indices, 0, sources, out=taken.parts[1][piece])
    return taken


def restrict(lines: Lines, which: Tensor) -> Lines:
    if not lines.sparse:
        return Lines(lines.values.gather(1, which.expand(len(lines), -1)), len(which))
    values, indices, starts = lines.parts
    numbers = indices.new_full((lines.width,), -1)
    numbers[which] = torch.arange(len(which), dtype=indices.dtype, device=indices.device)
    counts = starts.new_zeros(len(lines))
    for _, positions, owners in entries(lines):
        counts.index_add_(0, owners, (renumber(positions, numbers) >= 0).long())
    new_starts = starts_of(counts)
    total = int(new_starts[-1])
    # The entries that are left out all go to one spare place, so the host need not know how many a piece keeps.
    kept_values = values.new_empty(total + 1)
    kept_indices = indices.new_empty(total + 1)
    last = starts.new_full((), -1)
    for piece in pieces(lines):
        renumbered = renumber(indices[piece], numbers)
        is_kept = renumbered >= 0
        places = is_kept.cumsum(0).add_(last)
        last = places[-1].clone()
        places = torch.where(is_kept, places, total)
        kept_values.index_copy_(0, places, values[piece])
        kept_indices.index_copy_(0, places, renumbered)
    return Lines(kept_values[:total], len(which), kept_indices[:total], new_starts)


def transpose(lines: Lines) -> Lines:
    """Return the same matrix, stored along its other axis. Sparse lines are transposed by a counting sort."""
    if not lines.sparse:
        return Lines(lines.values.T.contiguous(), len(lines))
    values, indices, starts = lines.parts
    one = starts.new_ones(())
    counts = starts.new_zeros(lines.width)
    for piece in pieces(lines):
        counts.index_add_(0, indices[piece], one.expand(piece.stop - piece.start))
    transposed = Lines(values.new_empty(len(values)), len(lines), indices.new_empty(len(values)), starts_of(counts))
    next_places = counts.copy_(transposed.parts[2][:-1])
    for piece in pieces(lines):
        positions, order = indices[piece].sort(stable=True)
        places = torch.arange(len(order), device=order.device).sub_(torch.searchsorted(positions, positions))
        places += next_places.index_select(0, positions)
        next_places.index_add_(0, positions, one.expand(len(order)))
        transposed.values.index_copy_(0, places, values[piece][order])
        transposed.parts[1].index_copy_(0, places, lines.owners(order.add_(piece.start)).int())
    return transposed


def touched(lines: Lines) -> Tensor:
    marks = torch.zeros(lines.width, dtype=torch.bool, device=lines.values.device)
    for piece in pieces(lines):
        marks.index_fill_(0, lines.parts[1][piece].long(), True)
    return marks


def renumber(indices: Tensor, numbers: Tensor) -> Tensor:
    return numbers.index_select(0, indices)


def pick(values: Tensor, places: Tensor, dtype: torch.dtype) -> Tensor:
    return values.index_select(0, places).to(dtype)


def put_at(values: Tensor, places: Tensor, rows: Tensor) -> None:
    values.index_copy_(0, places, rows.to(values.dtype))


def add_at(values: Tensor, places: Tensor, rows: Tensor, factor: float = 1.0) -> None:
    values.index_add_(0, places, rows.to(values.dtype), alpha=factor)


def pack(matrix: Tensor) -> Tensor:
    rows, columns = torch.tril_indices(len(matrix), len(matrix), device=matrix.device)
    return matrix[rows, columns]


def unpack(triangle: Tensor, size: int) -> Tensor:
    rows, columns = torch.tril_indices(size, size, device=triangle.device)
    matrix = triangle.new_empty(size, size)
    matrix[rows, columns] = triangle
    matrix[columns, rows] = triangle
    return matrix
