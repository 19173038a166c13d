"""Exact digests of a fit's inputs. They are the same on any number of ranks, and for any storage."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

from .._compute import Lines
from .data import Data
from .matrix import Matrix
from .storages import matrix_of

_PIECE_ENTRIES = 2**24  # a GPU's matrix is copied to the host this many entries at a time
_HALF = 2**32  # a digest is summed over ranks in halves, which float64 holds exactly


def _own_digest(matrix: Matrix, first_row: int, first_column: int, width: int) -> int:
    from .._compute.cpu.digest import digest

    lines = matrix.stored
    line_stride, position_stride = (width, 1) if matrix.stored_by == "rows" else (1, width)
    first = first_row * width + first_column
    if lines.values.is_cpu:
        return digest(lines, first, line_stride, position_stride)
    total = 0
    step = max(1, len(lines) * _PIECE_ENTRIES // max(1, matrix.entries))
    for line in range(0, len(lines), step):
        piece = lines.between(line, line + step).to(torch.device("cpu"))
        total += digest(piece, first + line * line_stride, line_stride, position_stride)
    return total


def _summed(data: Data, digests: Sequence[int]) -> list[int]:
    halves = data.comm.sum_numbers(*(half for digest in digests for half in divmod(digest % _HALF**2, _HALF)))
    return [(int(high) * _HALF + int(low)) % _HALF**2 for high, low in zip(halves[::2], halves[1::2], strict=True)]


def digest_of_data(data: Data) -> int:
    first_row, first_column = (data.span.start, 0) if data.by == "rows" else (0, data.span.start)
    return _summed(data, [_own_digest(data.local, first_row, first_column, data.shape[1])])[0]


def digests_of_rows(data: Data, tensors: Sequence[Tensor | None]) -> list[int]:
    """Return a digest of each tensor over all ranks. Each holds values for this rank's rows of `data`."""
    counts_here = data.by == "rows" or data.comm.rank == 0
    first_row = data.span.start if data.by == "rows" else 0
    digests = [0] * len(tensors)
    for k, tensor in enumerate(tensors):
        if tensor is not None and counts_here:
            table = tensor[:, None] if tensor.ndim == 1 else tensor
            table = (table if table.is_floating_point() else table.double()).contiguous()
            digests[k] = _own_digest(matrix_of(Lines(table, table.shape[1])), first_row, 0, table.shape[1])
    return _summed(data, digests)


def digest_of(*parts: object) -> str:
    """Return a digest of values that every rank holds whole: tensors by their bits, and others by their `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.cpu().numpy().tobytes() if isinstance(part, Tensor) else repr(part).encode())
        hashed.update(b"|")
    return hashed.hexdigest()[:32]
