"""Any supported data file, as this rank's rows."""

import io
import sys
import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePosixPath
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
from .locations import File, part_files
from .mapped import HEADER, open_mapped, read_header
from .options import TableOptions
from .parquet import is_parquet
from .tables import read_to_fit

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
    """Take this rank's rows from data that every rank has whole."""
    first, last = (X.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    own = X if comm.size == 1 else X[first:last]
    return Dataset(as_matrix(own), None if y is None else np.array(y[first:last]))


def _whole(file: File) -> Any:
    """Return what NumPy can load: the path of a file on a disk, which it maps, or else the bytes."""
    if file.is_local:
        return file.path
    with file.open() as stream:
        return io.BytesIO(stream.read())


def _load(path: File) -> Any:
    try:
        return np.load(_whole(path), mmap_mode="r" if path.is_local else None, allow_pickle=False)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is cut off, holds Python objects, or is not a NumPy file.") from error


def _arrays(path: File, target: str | None, width: int | None) -> tuple[Any, Any]:
    """Load `(X, y)`. `target` is a column's number or a .npy file; a model's `width` shows if that column is there."""
    X = _load(path)
    y = None
    if isinstance(X, np.lib.npyio.NpzFile):
        y = X.get("y")
        if "format" in X:
            from scipy.sparse import load_npz

            X = as_matrix(load_npz(_whole(path))).to_numpy()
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
        y = _load(part_files(target)[0])
    if y is None and width is None:
        raise ValueError(f"{path} has no y. Give --target a column's number, or a .npy file.")
    if y is not None and np.shape(y)[:1] != X.shape[:1]:
        raise ValueError(f"{path} has {X.shape[0]} samples, but y has shape {np.shape(y)}.")
    return X, y


def _converted_folder(files: list[File]) -> str | None:
    """Return the folder that `convert_libsvm` wrote, if these are its files."""
    header = next((file for file in files if PurePosixPath(file.path).name == HEADER), None)
    if header is None:
        return None
    folder = PurePosixPath(header.path).parent
    if not header.is_local or any(PurePosixPath(file.path).parent != folder for file in files):
        raise ValueError(f"{header} belongs to a converted folder. Give that folder alone, and on a disk.")
    return str(folder)


def _are_tables(files: list[File], target: str | None, zero_based: bool | None) -> bool:
    first = next((file for file in files if file.size), files[0])
    if _converted_folder(files) or first.suffix in (".npy", ".npz"):
        return False
    is_named_so = any(suffix in _TABLES for suffix in first.suffixes)
    return is_named_so or (target is not None and zero_based is None) or is_parquet(first)


def is_table(source: str, target: str | None, zero_based: bool | None) -> bool:
    """Recognise a table. An unknown file is one if a target is named, unless the model was fitted to LIBSVM text."""
    return _are_tables(part_files(source), target, zero_based)


def _table_to_fit(files: TableFiles, labels: bool, drop_first: bool, comm: Communicator) -> Dataset:
    if files.target is None:
        raise ValueError(f"{files.files[0]} is a table, so name the column to predict with --target.")
    table, y = read_to_fit(files, labels, comm)
    assert table._layout is not None
    layout = table._layout.with_references() if drop_first else table._layout
    with comm.together():
        X = encode(table, layout, by_name=True)
    extras = {"weight": table.sample_weight, "offset": table.offset}
    given = {role: values for role, values in extras.items() if values is not None}
    dataset = Dataset(X, y, layout, None, given, table.notes)
    del table
    pa.default_memory_pool().release_unused()
    return dataset


def _libsvm(
    source: str,
    comm: Communicator,
    width: int | None,
    zero_based: bool | None,
    *,
    may_be_multilabel: bool,
    n_labels: int | None,
) -> Dataset:
    """Read LIBSVM text. If it `may_be_multilabel`, a line with several labels makes it multi-label data."""
    from .libsvm_parser import MANY_LABELS

    read = partial(read_rows, source, comm, None, "auto" if zero_based is None else zero_based, torch.float64)
    notes = []
    try:
        data, y, from_zero = read(n_labels=n_labels)
    except ValueError as error:
        if not may_be_multilabel or MANY_LABELS not in str(error):
            raise
        data, y, from_zero = read(multilabel=True)
        if not any(comm.notes(bool((y.sum(1) > 1).any()))):  # so the line merely lost its label
            raise
        notes.append(f"lines with several labels: {y.shape[1]:,} labels in all, each with its own model")
    rows = data.local.by_rows()
    widened = matrix_of(Lines(rows.values, max(rows.width, width or 0), *rows.parts[1:]))
    return Dataset(widened, y.numpy(), zero_based=from_zero, notes=notes)


def read_dataset(
    source: str,
    comm: Communicator,
    target: str | None = None,
    *,
    labels: bool = False,
    width: int | None = None,
    zero_based: bool | None = None,
    n_labels: int | None = None,
    options: TableOptions | None = None,
    drop_first: bool = False,
) -> Dataset:
    """Read this rank's rows. `width`, `zero_based` and `n_labels` are those of a model that is to predict for them."""
    options = options or TableOptions()
    with comm.together():
        files = part_files(source)
        mapped = _converted_folder(files)
        tabular = _are_tables(files, target, zero_based)
        if not tabular and (options.weight or options.offset):
            raise ValueError(f"{source} is not a table, so it has no column of weights or offsets.")
        if files[0].suffix in (".npy", ".npz"):
            if len(files) > 1:
                raise ValueError(f"{source} names {len(files)} NumPy files. Give one.")
            return my_rows(*_arrays(files[0], target, width), comm)
    if tabular:
        table = TableFiles(source, files, target, options, verbose=sys.stderr.isatty())
        return _table_to_fit(table, labels, drop_first, comm)
    if mapped:
        X, y = open_mapped(mapped, "rows" if comm.process_group else None, group=comm.process_group)
        return Dataset(getattr(X, "local", X), y.numpy(), zero_based=read_header(mapped)["zero_based"])
    return _libsvm(source, comm, width, zero_based, may_be_multilabel=labels or width is not None, n_labels=n_labels)
