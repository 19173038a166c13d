"""Turn whatever the caller has into a checked `Matrix`, without changing it and, where possible, without a copy."""

import math
import mmap
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compute import Lines
from .._types import Features
from .matrix import Matrix
from .storages import matrix_of

MAX_SIDE = 2**31 - 1  # sparse indices are 32-bit
# The kernels read these dtypes without conversion. Booleans are read as uint8.
_READ_IN_NUMPY = (np.float64, np.float32, np.float16, np.int8, np.uint8)
_READ_IN_TORCH = (torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int8, torch.uint8)


def from_numpy(array: np.ndarray) -> Tensor:
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # the data is only ever read
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


def _is_mapped(array: Any) -> bool:
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


def _floating(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must be real.")
    return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)


def _readable(values: np.ndarray, sparse: bool = False) -> np.ndarray:
    if values.dtype == np.bool_:
        return values.view(np.uint8)
    if sparse and values.dtype == np.float16:
        return values.astype(np.float32)
    return values if values.dtype in _READ_IN_NUMPY else _floating(values)


def _dense(X: Tensor, mapped: bool = False) -> Matrix:
    by_columns = not X.is_contiguous() and X.T.is_contiguous()
    values = X.T if by_columns else X.contiguous()
    return matrix_of(Lines(values, values.shape[1]), by_columns=by_columns, mapped=mapped)


def compressed(values: Any, indices: Any, starts: Any, shape: tuple[int, ...], by_columns: bool) -> Matrix:
    """Make a matrix from CSR or CSC arrays, after checking the indices, which SciPy and the kernels would trust."""
    from .._compute.cpu.inspection import BROKEN, UNSORTED, inspect

    count, width = shape[::-1] if by_columns else shape
    mapped = _is_mapped(values)
    values = np.ascontiguousarray(_readable(values, sparse=True))
    state = BROKEN
    if indices.dtype.kind in "iu" and starts.dtype.kind in "iu" and starts.shape == (count + 1,):
        indices = np.ascontiguousarray(indices, np.int32 if indices.dtype == np.int32 else np.int64)
        starts = np.array(starts, np.int64)
        if values.ndim == indices.ndim == 1 and starts[0] == 0 <= starts[-1] <= min(len(values), len(indices)):
            state = inspect(from_numpy(indices).numpy(), starts, width)
    if state == BROKEN:
        raise ValueError(f"X is a damaged sparse matrix: its index arrays do not fit its shape {tuple(shape)}.")
    values = values[: starts[-1]]
    indices = indices[: starts[-1]]
    if state == UNSORTED:
        from scipy.sparse import csr_array

        tidy = csr_array((_floating(values), indices, starts), (count, width), copy=True)  # bytes could overflow
        tidy.sum_duplicates()
        values = tidy.data
        indices = tidy.indices
        starts = tidy.indptr.astype(np.int64)
    lines = Lines(from_numpy(values), width, from_numpy(indices.astype(np.int32, copy=False)), from_numpy(starts))
    return matrix_of(lines, by_columns=by_columns, mapped=mapped)


def _from_scipy(X: Any) -> Matrix:
    from scipy.sparse import coo_array

    if X.format not in ("csr", "csc"):
        if X.format == "bsr":
            X = X.copy()
            X.check_format()
        X = X.tocoo()
        X = coo_array((_floating(X.data), (X.row, X.col)), X.shape).tocsr()  # the constructor checks the indices
    return compressed(X.data, X.indices, X.indptr, X.shape, X.format == "csc")


def _sparse_values(values: Tensor) -> Tensor:
    """Convert a sparse tensor's values as `_readable` does an array's."""
    if values.dtype == torch.bool:
        return values.view(torch.uint8)
    if values.dtype in (torch.float16, torch.bfloat16):
        return values.float()
    return values if values.dtype in _READ_IN_TORCH else values.double()


def in_place(values: Tensor, indices: Tensor, starts: Tensor, shape: Any, by_columns: bool) -> Matrix | None:
    """Check CSR or CSC tensors on their own device, and share them. Return None unless they are sound and sorted."""
    count, width = shape[::-1] if by_columns else shape
    if not (values.ndim == 1 and indices.shape == values.shape and starts.shape == (count + 1,) and len(values)):
        return None
    starts = starts.long().contiguous()
    is_unsorted = torch.zeros(len(values) + 1, dtype=torch.bool, device=values.device)
    torch.le(indices[1:], indices[:-1], out=is_unsorted[1:-1])
    is_unsorted.index_fill_(0, starts.clamp(0, len(values)), False)  # a new line may start lower
    faults = [starts[0] != 0, starts[-1] != len(values), (starts.diff() < 0).any(), is_unsorted.any()]
    if torch.stack([*faults, indices.min() < 0, indices.max() >= width]).any():
        return None
    return matrix_of(Lines(values.contiguous(), width, indices.int().contiguous(), starts), by_columns=by_columns)


def _from_torch(X: Tensor) -> Matrix:
    if X.is_complex():
        raise ValueError("Complex data not supported: X must be real.")
    if X.device.type == "mps":
        raise ValueError("X is on an Apple GPU, which lacks the float64 that certificates need. Pass X.cpu().")
    X = X.detach()
    if X.layout == torch.strided:
        X = X.view(torch.uint8) if X.dtype == torch.bool else X
        return _dense(X if X.dtype in _READ_IN_TORCH else X.double())
    if X.layout in (torch.sparse_csr, torch.sparse_csc):
        by_columns = X.layout == torch.sparse_csc
        index = (X.row_indices(), X.ccol_indices()) if by_columns else (X.col_indices(), X.crow_indices())
        values = _sparse_values(X.values())
        if not X.is_cpu and (shared := in_place(values, *index, X.shape, by_columns)) is not None:
            return shared
        indices, starts = (part.cpu().numpy() for part in index)
        return compressed(values.cpu().numpy(), indices, starts, X.shape, by_columns).to(X.device)
    from scipy.sparse import coo_array

    entries = X.cpu().to_sparse_coo()
    values = _sparse_values(entries._values())
    return _from_scipy(coo_array((values.numpy(), tuple(entries._indices().numpy())), X.shape)).to(X.device)


def as_matrix(X: Any) -> Matrix:
    if isinstance(X, Matrix):  # it comes from a file reader, which has already checked it
        return X
    if torch.is_tensor(X) or (hasattr(X, "tocoo") and hasattr(X, "format")):
        if X.ndim != 2:
            raise ValueError(f"X must have 2 dimensions, not shape {tuple(X.shape)}. Reshape your data.")
        if max(X.shape) > MAX_SIDE:
            raise ValueError(f"X has shape {tuple(X.shape)}, and the limit for either side is {MAX_SIDE:,}.")
        matrix = _from_torch(X) if torch.is_tensor(X) else _from_scipy(X)
    else:
        X = collected(X)
        if isinstance(X, np.ndarray) and X.dtype.kind == "V" and np.can_cast(X.dtype, np.float32):
            X = X.astype(np.float32)  # JAX gives bfloat16 and similar types as void dtypes
        if is_frame(X) and not len(X.columns):  # an empty shard, whose dtype scikit-learn cannot find
            X = np.empty((len(X), 0))
        if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "fiub") or isinstance(X, np.matrix):
            from sklearn.utils import check_array

            limits = {"ensure_all_finite": False, "ensure_min_samples": 0, "ensure_min_features": 0}
            X = check_array(X, accept_sparse=True, input_name="X", **limits)
            return as_matrix(X if hasattr(X, "tocoo") else _readable(X))
        X = _readable(X)
        X = X if X.flags.aligned and (X.flags.c_contiguous or X.flags.f_contiguous) else np.array(X, order="C")
        X = X.copy() if min(X.strides) < 0 else X  # a reversed axis of length 1 still counts as contiguous
        matrix = _dense(from_numpy(X), _is_mapped(X))
    # One bad entry makes the sums of squares non-finite. The solvers need those anyway, so this check is free.
    if not math.isfinite(matrix.moments()[1].sum()):
        raise ValueError("X contains NaN or infinity, or a value too large to square. Drop or impute those entries.")
    return matrix


def as_table(name: str, values: Any, length: int, device: torch.device) -> Tensor:
    """Convert as `as_vector` does with `several`, but keep float32, and do not copy many columns of floats."""
    table = values
    has_many_columns = isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] > 1
    if has_many_columns and values.dtype in (np.float32, np.float64) and values.flags.aligned:
        table = from_numpy(values) if min(values.strides) > 0 else values
    is_single = torch.is_tensor(table) and table.dtype == torch.float32 and table.layout == torch.strided
    if not is_single or table.ndim != 2 or table.shape[1] < 2 or len(table) != length or not length:
        return as_vector(name, table, length, device, several=True)
    if not math.isfinite(table.detach().sum()) and not table.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity, or a value too large to square.")
    return table.detach().to(device)


def as_vector(name: str, values: Any, length: int, device: torch.device, several: bool = False) -> Tensor:
    """Convert to finite float64 numbers: one for each sample, or with `several` perhaps a row for each."""
    if not torch.is_tensor(values):
        if hasattr(values, "tocoo"):
            raise ValueError(f"{name} must be dense, not a sparse matrix.")
        try:
            values = np.asarray(values)
            values = torch.from_numpy(np.array(values, None if values.dtype.kind == "c" else np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}") from error
    if values.is_complex():
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if values.ndim not in (1, 1 + several) or len(values) != length or 0 in values.shape[1:]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but X has {length} samples. Give one for each.")
    vector: Tensor = values.detach().to(device, torch.float64).contiguous()
    if not math.isfinite(vector.view(-1) @ vector.view(-1)):
        raise ValueError(f"{name} contains NaN or infinity, or a value too large to square.")
    return vector


def collected(X: Features) -> Features:
    """Collect a Polars `LazyFrame`, and return anything else as it is."""
    return X.collect() if is_lazy(X) else X


def is_lazy(X: Features) -> bool:
    return hasattr(type(X), "collect_schema") and hasattr(type(X), "collect")


def is_frame(X: Features) -> bool:
    """Say whether `X` is a data frame of pandas, Polars or Arrow."""
    if is_lazy(X):
        return True
    return hasattr(X, "columns") and any(hasattr(X, name) for name in ("iloc", "get_columns", "column_names"))


def has_columns(X: Features) -> bool:
    """Say whether `X` is a data frame, or a table from `read_table`."""
    return is_frame(X) or hasattr(X, "_stretches")
