"""Move matrices between ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._comm import Communicator
from .._compute import Lines
from .._compute.operands import starts_of
from .matrix import Matrix
from .storages import matrix_of

PIECE_BYTES = 2**25  # the most that a rank sends in one exchange, unless a single row is larger


def _packed(lines: Lines) -> Tensor:
    parts = (*lines.parts[:2], lines.counts.int()) if lines.sparse else (lines.values.flatten(),)
    nothing = lines.values.new_empty(0, dtype=torch.uint8)  # an empty tensor may have strides that forbid a view
    return torch.cat([nothing, *(part.contiguous().view(torch.uint8) for part in parts if len(part))])


def _unpacked(message: Tensor, count: int, width: int, like: Lines) -> Lines:
    def read(part: Tensor, dtype: torch.dtype) -> Tensor:  # copied, since a part of a message need not be aligned
        return part.clone().view(dtype) if len(part) else part.new_empty(0, dtype=dtype)

    if not like.sparse:
        return Lines(read(message, like.values.dtype).view(count, width), width)
    entries = (len(message) - 4 * count) // like.entry_bytes
    values, indices, counts = message.split([entries * (like.entry_bytes - 4), 4 * entries, 4 * count])
    return Lines(
        read(values, like.values.dtype), width, read(indices, torch.int32), starts_of(read(counts, torch.int32))
    )


def gather_lines(
    comm: Communicator, lines: Lines, shapes: Sequence[tuple[int, int]], entries: Sequence[int] | None = None
) -> list[Lines]:
    """Gather every rank's lines, whose (count, width) are `shapes`. Known sparse `entries` save a collective."""
    if comm.size == 1:
        return [lines]
    entries = entries if lines.sparse else [count * width for count, width in shapes]
    lengths = None
    if entries:
        count_bytes = 4 if lines.sparse else 0  # for each line
        lengths = [n * lines.entry_bytes + count_bytes * shape[0] for n, shape in zip(entries, shapes, strict=True)]
    messages = comm.gather(_packed(lines), lengths)
    return [_unpacked(message, *shape, lines) for message, shape in zip(messages, shapes, strict=True)]


def balanced_sizes(counts: Tensor, parts: int) -> list[int]:
    """Return the lengths of `parts` consecutive ranges that hold about equally many entries."""
    ends = (counts + 1).cumsum(0)
    cuts = torch.searchsorted(ends, ends[-1] * torch.arange(1, parts, device=ends.device) // parts, right=True).tolist()
    return [last - first for first, last in zip([0, *cuts], [*cuts, len(counts)], strict=True)]


def rows_to_columns(comm: Communicator, matrix: Matrix, heights: Sequence[int]) -> tuple[Matrix, list[int]]:
    """Redistribute each rank's `heights` rows as ranges of whole columns. Also return the ranges' lengths."""
    widths = balanced_sizes(comm.total(matrix.column_counts()), comm.size)
    edges = starts_of(torch.tensor(widths)).tolist()
    rows = matrix.by_rows()
    cuts = starts_of(torch.tensor(balanced_sizes(rows.counts, matrix.nbytes // PIECE_BYTES + 1) if len(rows) else [0]))
    all_cuts = [theirs.tolist() for theirs in comm.gather(cuts)]
    received: list[list[Lines]] = [[] for _ in heights]
    for turn in range(max(map(len, all_cuts)) - 1):
        ranges = [(theirs[min(turn, len(theirs) - 1)], theirs[min(turn + 1, len(theirs) - 1)]) for theirs in all_cuts]
        piece = matrix.between(*ranges[comm.rank]).T
        replies = comm.exchange([_packed(piece.between(*edges[r : r + 2]).by_columns()) for r in range(comm.size)])
        for pieces, reply, (first, last) in zip(received, replies, ranges, strict=True):
            pieces.append(_unpacked(reply, last - first, widths[comm.rank], rows))
    return matrix_of(Lines.joined([piece for pieces in received for piece in pieces])), widths
