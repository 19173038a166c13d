"""LIBSVM files, read whole or a range for each rank."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, integer
from .._comm import Communicator
from .._compute import Lines
from .._compute.operands import starts_of
from .._host import shielded
from .._matrix import Data, Shard, matrix_of
from .._memory import require_memory
from .._types import PathLike
from .locations import part_files
from .parts import own_parts
from .text import complete_lines, line_at, text_size


def parsed_rows(source: PathLike, rank: int = 0, ranks: int = 1, multilabel: bool = False) -> Iterator[Any]:
    """Yield the rows that begin in this rank's range of the text's bytes, a chunk at a time."""
    from .libsvm_parser import TextError, parse

    for file, start, stop in own_parts(part_files(source), rank, ranks):
        size = text_size(file) if start > 0 or stop < 1 else 0
        for offset, text in complete_lines(file, round(start * size), round(stop * size) if stop < 1 else math.inf):
            try:
                yield parse(text, multilabel)
            except TextError as error:
                raise ValueError(f"{file}, line {line_at(file, offset + error.offset)}: {error}") from None


def layout(
    source: PathLike, rows: int, least: int, most: int, *, n_features: int | None, zero_based: bool | str
) -> tuple[int, int]:
    """Return the first index and the width, from the smallest and largest index in the whole data."""
    choice("zero_based", zero_based, ("auto", True, False))
    if not rows:
        raise ValueError(f"{source} holds no samples.")
    if zero_based is False and least == 0:
        raise ValueError(f"{source} has a feature 0, but its indices should start at 1.")
    base = 0 if zero_based is True or least == 0 else 1
    width = max(1, most + 1 - base)
    if n_features is not None and integer("n_features", n_features) < width:
        raise ValueError(f"{source} has {width} features, more than n_features={n_features}.")
    width = n_features or width
    require_memory(64 * width, f"{source}: a model with {width:,} features", "Number the features consecutively.")
    return base, width


def _indicators(source: PathLike, pairs: np.ndarray, rows: int, n_labels: int | None, comm: Communicator) -> Tensor:
    """Make a column of 0 and 1 for each label of any rank, from this rank's pairs of a row and a label."""
    width = 1 + max(comm.notes(int(pairs[:, 1].max(initial=0))))
    with comm.together():
        if n_labels is not None and integer("n_labels", n_labels) < width:
            raise ValueError(f"{source} has a label {width - 1}, but there are only {n_labels}, numbered from 0.")
        width = n_labels or width
        require_memory(rows * width, f"{source}: a table of {width:,} labels", "Number the labels consecutively.")
        indicators = torch.zeros(rows, width, dtype=torch.uint8)
        indicators.numpy()[pairs[:, 0], pairs[:, 1]] = 1
    return indicators


def read_rows(
    source: PathLike,
    comm: Communicator,
    n_features: int | None,
    zero_based: bool | str,
    dtype: torch.dtype,
    *,
    multilabel: bool = False,
    n_labels: int | None = None,
) -> tuple[Data, Tensor, bool]:
    """Return this rank's rows, their labels, and whether the indices started at 0."""
    multilabel = bool(multilabel) or n_labels is not None
    with comm.together() as notes:
        choice("dtype", dtype, (torch.float64, torch.float32))
        arrays = [
            np.empty(0, kind) for kind in (np.int64 if multilabel else np.float64, np.int64, np.int32, str(dtype)[6:])
        ]
        for rows in parsed_rows(source, comm.rank, comm.size, multilabel):
            if multilabel:  # a chunk numbers its rows from 0
                rows = rows._replace(labels=(rows.labels + [len(arrays[1]), 0]).ravel())
            require_memory(
                2 * sum(array.nbytes for array in arrays), f"Fitting {source}", "Use more ranks, or convert_libsvm."
            )
            for array, part in zip(arrays, rows, strict=True):
                array.resize(len(array) + len(part), refcheck=False)  # in place, so the data is never held twice
                array[len(array) - len(part) :] = part
        labels, counts, indices, values = map(torch.from_numpy, arrays)
        notes.append([len(counts), int(arrays[2].min(initial=1)), int(arrays[2].max(initial=0)), len(values)])
    sizes, least, most, entries = zip(*notes, strict=True)
    base, width = layout(source, sum(sizes), min(least), max(most), n_features=n_features, zero_based=zero_based)
    arrays[2] -= base
    if multilabel:
        labels = _indicators(source, arrays[0].reshape(-1, 2), len(counts), n_labels, comm)
    matrix = matrix_of(Lines(values, width, indices, starts_of(counts)))
    return Data(matrix, comm, "rows", list(sizes), sum(entries), False), labels, base == 0


@shielded
def read_libsvm(
    path: PathLike,
    by: str | None = None,
    *,
    group: Any = None,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: torch.dtype = torch.float64,
    multilabel: bool = False,
    n_labels: int | None = None,
) -> tuple[Any, Tensor]:
    """Read `(X, y)` from a LIBSVM file, or from a folder or pattern of parts, plain or compressed.

    With `by=None`, X is all of it, as a torch CSR tensor. With "rows" or "columns" all ranks of `group` call this, and
    X is this rank's shard. Indices start at 1 unless a 0 occurs. For a test file, give the training data's
    `n_features`, and `zero_based=True` if that started at 0.

    Args:
        path: The file, folder or pattern, or its URL.
        by: None, "rows" or "columns".
        group: A process group. By default the world.
        n_features: The width, if it is more than the file shows.
        zero_based: Whether indices start at 0. "auto" says so if a 0 occurs.
        dtype: torch.float64 or torch.float32.
        multilabel: Whether lines begin with any number of labels, as in `0,2 1:0.5`. y is then a matrix of 0 and 1,
            with a column for each label from 0.
        n_labels: The columns of that y, if they are more than the file shows. It implies `multilabel`.

    Example:
        >>> from pathlib import Path
        >>> size = Path("data.svm").write_text("+1 1:0.5 7:2\\n-1 2:1\\n")
        >>> features, targets = read_libsvm("data.svm", by="rows")
    """
    choice("by", by, (None, "rows", "columns"))
    comm = Communicator() if by is None else Communicator.of(group)
    rows, labels, _ = read_rows(path, comm, n_features, zero_based, dtype, multilabel=multilabel, n_labels=n_labels)
    data = rows.split(by or "rows")
    X = data.local.to_torch()
    return X if by is None else Shard(X, by, group), rows.carry(labels, data)
