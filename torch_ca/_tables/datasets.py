"""Any supported data file, as this rank's rows."""

import sys
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from .._comm import Communicator
from .._compute import Lines
from .._matrix import Matrix, as_matrix, matrix_of
from .encoding import encode
from .files import TableFiles
from .layout import Layout
from .libsvm import read_rows
from .mapped import HEADER, open_mapped, read_header
from .options import TableOptions
from .parquet import is_parquet
from .tables import read_to_fit
from .text import part_files

_TABLES = (".csv", ".tsv", ".tab", ".parquet", ".pq", ".xlsx", ".xlsm")


@dataclass
class Dataset:
    X: Matrix
    y: np.ndarray | None
    layout: Layout | None = None  # for a table
    zero_based: bool | None = None  # for LIBSVM data
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # as `Batch` has them
    notes: list[str] = field(default_factory=list)  # what was decided, in words


def my_rows(X: Any, y: Any, comm: Communicator) -> Dataset:
    """From data that every rank has whole."""
    first, last = (X.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    own = X if comm.size == 1 else X[first:last]
    return Dataset(as_matrix(own), None if y is None else np.array(y[first:last]))


def _load(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is cut off, holds Python objects, or is not a NumPy file.") from error


def _arrays(path: Path, target: str | None, width: int | None) -> tuple[Any, Any]:
    """`target` is a column's number, or another .npy file. A model's `width` tells whether that column is there."""
    X = _load(path)
    y = None
    if isinstance(X, np.lib.npyio.NpzFile):
        y = X.get("y")
        if "format" in X:
            from scipy.sparse import load_npz

            X = as_matrix(load_npz(path)).to_numpy()
        elif "X" in X:
            X = X["X"]
        else:
            raise ValueError(f"{path} should hold arrays named X and y, but holds {', '.join(X.files) or 'none'}.")
    if X.ndim != 2:
        raise ValueError(f"{path} should hold a 2-D array, not one of shape {X.shape}.")
    if target is not None and target.lstrip("-").isdigit() and X.shape[1] != width:
        if not -X.shape[1] <= int(target) < X.shape[1] or not isinstance(X, np.ndarray):
            raise ValueError(f"--target {target} is not a column of a dense array in {path}, whose shape is {X.shape}.")
        y = X[:, int(target)]
        X = np.delete(X, int(target), 1)
    elif target is not None and target.endswith(".npy"):
        y = _load(Path(target))
    if y is None and width is None:
        raise ValueError(f"{path} has no y. Give --target a column's number, or a .npy file.")
    if y is not None and np.shape(y)[:1] != X.shape[:1]:
        raise ValueError(f"{path} has {X.shape[0]} samples, but y has shape {np.shape(y)}.")
    return X, y


def is_table(source: str, target: str | None, zero_based: bool | None) -> bool:
    """A file of no known kind is one if it has a target column, unless the model was fitted to LIBSVM text."""
    if Path(source, HEADER).is_file():
        return False
    first = part_files(source)[0]
    suffixes = [suffix.lower() for suffix in first.suffixes[-2:]]
    if suffixes[-1:] in ([".npy"], [".npz"]):
        return False
    return (
        any(suffix in _TABLES for suffix in suffixes)
        or is_parquet(first)
        or (target is not None and zero_based is None)
    )


def _table_to_fit(files: TableFiles, labels: bool, comm: Communicator) -> Dataset:
    if files.target is None:
        raise ValueError(f"{files.files[0]} is a table, so name the column to predict with --target.")
    table, y = read_to_fit(files, labels, comm)
    assert table._layout is not None
    with comm.together():
        X = encode(table, table._layout, by_name=True)
    extras = {"weight": table.sample_weight, "offset": table.offset}
    given = {role: values for role, values in extras.items() if values is not None}
    dataset = Dataset(X, y, table._layout, None, given, table.notes)
    del table
    pa.default_memory_pool().release_unused()
    return dataset


def read_dataset(
    source: str,
    comm: Communicator,
    target: str | None = None,
    *,
    labels: bool = False,
    width: int | None = None,
    zero_based: bool | None = None,
    options: TableOptions | None = None,
) -> Dataset:
    """`width` and `zero_based` are those of a model that is to predict for this data."""
    options = options or TableOptions()
    with comm.together():
        mapped = Path(source, HEADER).is_file()
        files = [] if mapped else part_files(source)
        tabular = is_table(source, target, zero_based)
        if not tabular and (options.weight or options.offset):
            raise ValueError(f"{source} is not a table, so it has no column of weights or offsets.")
        if files and files[0].suffix.lower() in (".npy", ".npz"):
            if len(files) > 1:
                raise ValueError(f"{source} names {len(files)} NumPy files. Give one.")
            return my_rows(*_arrays(files[0], target, width), comm)
    if tabular:
        return _table_to_fit(TableFiles(source, files, target, options, verbose=sys.stderr.isatty()), labels, comm)
    if mapped:
        X, y = open_mapped(source, "rows" if comm.process_group else None, group=comm.process_group)
        return Dataset(getattr(X, "local", X), y.numpy(), zero_based=read_header(source)["zero_based"])
    data, y, from_zero = read_rows(source, comm, None, "auto" if zero_based is None else zero_based, torch.float64)
    rows = data.local.by_rows()
    widened = matrix_of(Lines(rows.values, max(rows.width, width or 0), *rows.parts[1:]))
    return Dataset(widened, y.numpy(), zero_based=from_zero)
