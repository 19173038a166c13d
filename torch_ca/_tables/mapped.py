"""Sparse data on disk, stored by rows and by columns so that either kind of coordinate is one contiguous read."""

import json
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import choice
from .._comm import Communicator
from .._compute import Lines
from .._host import shielded
from .._matrix import Shard, matrix_of
from .._matrix.intake import compressed, from_numpy
from .._matrix.storages import on_disk
from .._matrix.transfer import balanced_sizes
from .._types import PathLike
from .libsvm import layout, parsed_rows

HEADER = "torch_ca.json"
_FORMAT = "torch_ca mapped matrix"
_VERSION = 1
_PIECE = 2**22  # entries transposed at a time


def _mapped(folder: Path, name: str, dtype: str, length: int, mode: Any = "r") -> np.ndarray:
    path = folder / name
    kind = np.dtype(dtype).newbyteorder("<")
    if mode == "w+":
        with open(path, "wb") as file:  # written out, since a full disk would kill a process that maps a sparse file
            for first in range(0, length, _PIECE):
                file.write(bytes(min(_PIECE, length - first) * kind.itemsize))
    if not path.is_file() or path.stat().st_size != length * kind.itemsize:
        raise ValueError(f"{path} is missing or cut off. Convert the data again.")
    if not length:
        return np.empty(0, kind)
    return np.memmap(path, kind, "r" if mode == "r" else "r+")


def _write_columns(folder: Path, dtype: str, starts: np.ndarray, base: int, width: int) -> None:
    entries = int(starts[-1])
    counts = np.zeros(width, np.int64)
    values = _mapped(folder, "rows.values", dtype, entries)
    indices = _mapped(folder, "rows.indices", "int32", entries, "r+")
    for first in range(0, entries, _PIECE):
        indices[first : first + _PIECE] -= base
        counts += np.bincount(indices[first : first + _PIECE], minlength=width)
    cursors = np.cumsum(np.r_[0, counts])
    cursors.tofile(folder / "columns.starts")
    targets = [
        _mapped(folder, f"columns.{name}", kind, entries, "w+")
        for name, kind in (("values", dtype), ("indices", "int32"))
    ]
    rows = Lines(from_numpy(values), width, from_numpy(indices), torch.from_numpy(starts))
    first = 0
    for size in balanced_sizes(rows.counts, entries // _PIECE + 1):
        piece = matrix_of(rows.between(first, first + size)).by_columns()
        piece_values, piece_rows, piece_starts = (part.numpy() for part in piece.parts)
        where = np.repeat(cursors[:-1] - piece_starts[:-1], np.diff(piece_starts)) + np.arange(len(piece_values))
        targets[0][where] = piece_values
        targets[1][where] = piece_rows + first
        cursors[:-1] += np.diff(piece_starts)
        first += size
    for array in (indices, *targets) if entries else ():
        array.flush()  # type: ignore[attr-defined]


@shielded
def convert_libsvm(
    source: PathLike,
    folder: PathLike,
    *,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    dtype: torch.dtype = torch.float64,
) -> None:
    """Stream LIBSVM text into a new `folder` for `open_mapped`. The folder appears only once it is whole.

    Args:
        source: A file, or a folder or pattern of parts.
        folder: It must not exist yet, or be empty.
        n_features: The width, if it is more than the file shows.
        zero_based: Whether indices start at 0. "auto" says so if a 0 occurs.
        dtype: torch.float64 or torch.float32.

    Example:
        >>> from pathlib import Path
        >>> size = Path("data.svm").write_text("+1 1:0.5 7:2\\n-1 2:1\\n")
        >>> convert_libsvm("data.svm", "converted")
    """
    choice("dtype", dtype, (torch.float64, torch.float32))
    target = Path(folder)
    kind = str(dtype)[6:]
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise FileExistsError(f"{folder} exists already. Remove it, or choose another folder.")
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    try:
        (partial := scratch / "data").mkdir()
        counts = [np.zeros(1, np.int64)]
        least = 1
        most = 0
        with ExitStack() as stack:
            files = [
                stack.enter_context(open(partial / name, "wb")) for name in ("targets", "rows.indices", "rows.values")
            ]
            for rows in parsed_rows(source):
                for file, part in zip(files, (rows.labels, rows.indices, rows.values.astype(kind)), strict=True):
                    file.write(part.data)
                counts.append(rows.counts)
                least = int(rows.indices.min(initial=least))
                most = int(rows.indices.max(initial=most))
        starts = np.concatenate(counts).cumsum()
        base, width = layout(source, len(starts) - 1, least, most, n_features=n_features, zero_based=zero_based)
        starts.tofile(partial / "rows.starts")
        _write_columns(partial, kind, starts, base, width)
        sizes = {"shape": [len(starts) - 1, width], "entries": int(starts[-1]), "dtype": kind, "zero_based": base == 0}
        (partial / HEADER).write_text(json.dumps({"format": _FORMAT, "version": _VERSION, **sizes}))
        partial.replace(target)
    finally:
        shutil.rmtree(scratch)


def read_header(folder: PathLike) -> dict[str, Any]:
    try:
        header: dict[str, Any] = json.loads(Path(folder, HEADER).read_text())
        version = header["version"]
        usable = header["format"] == _FORMAT
        usable &= version != _VERSION or (header["dtype"] in ("float32", "float64") and len(header["shape"]) == 2)
    except (OSError, ValueError, KeyError, TypeError):
        usable = False
    if not usable:
        raise ValueError(f"{folder} is not a folder made by convert_libsvm.")
    if version != _VERSION:
        raise ValueError(
            f"{folder} has format version {version}, and this release reads up to {_VERSION}. Upgrade torch_ca."
        )
    return header


@shielded
def open_mapped(folder: PathLike, by: str | None = None, *, group: Any = None) -> tuple[Any, Tensor]:
    """Open a converted folder as `(X, y)`, with X left on disk. `by` is as in `read_libsvm`.

    Args:
        folder: What `convert_libsvm` wrote.
        by: None for all of it, or "rows" or "columns" for this rank's shard.
        group: A process group. By default the world.

    Example:
        >>> from pathlib import Path
        >>> size = Path("data.svm").write_text("+1 1:0.5 7:2\\n-1 2:1\\n")
        >>> torch_ca.convert_libsvm("data.svm", "on-disk")
        >>> features, targets = open_mapped("on-disk")
    """
    choice("by", by, (None, "rows", "columns"))
    comm = Communicator() if by is None else Communicator.of(group)
    path = Path(folder)
    with comm.together():
        header = read_header(folder)
        forms = []
        for axis, name in enumerate(("rows", "columns")):
            parts = (
                ("values", header["dtype"], header["entries"]),
                ("indices", "int32", header["entries"]),
                ("starts", "int64", header["shape"][axis] + 1),
            )
            values, indices, starts = (_mapped(path, f"{name}.{part}", kind, length) for part, kind, length in parts)
            forms.append(compressed(values, indices, starts, header["shape"], bool(axis)).stored)
        whole = on_disk(*forms)
        y = torch.from_numpy(np.array(_mapped(path, "targets", "float64", header["shape"][0])))
    if by is None or comm.size == 1:
        return whole if by is None else Shard(whole, by, group), y
    along = whole if by == "rows" else whole.T
    sizes = balanced_sizes(along.by_rows().counts, comm.size)
    first = sum(sizes[: comm.rank])
    last = sum(sizes[: comm.rank + 1])
    local = along.between(first, last)
    local.source = along
    return (Shard(local, by, group), y[first:last]) if by == "rows" else (Shard(local.T, by, group), y)
