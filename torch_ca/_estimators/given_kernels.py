"""Kernels that the caller supplies, as a function or as a matrix of values. Neither is known to be semidefinite."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._comm import Communicator
from .._math.kernel_functions import Kernel
from .._matrix import Data
from .._matrix.kernel import kernel_matrix
from .base import to_numpy, to_tensor

_CHECKED = 1000  # samples on which a kernel is seen to be positive semidefinite
# Errors in a kernel's values, as shares of the largest. Independent errors move the eigenvalues of n samples by about
# √n times as much.
_FLOAT32_ERROR = 1e-6  # which is let pass
_ROUNDING_ERROR = 1e-3  # of three decimals, or of float16. Up to here a matrix is repaired
_NOT_SEMIDEFINITE = (
    "The kernel is not symmetric and positive semidefinite, so no duality gap can be given. "
    "If its values were rounded, compute them in a higher precision."
)


def called(function: Callable[..., Any], left: Tensor, right: Tensor) -> Tensor:
    """Return the values of the caller's function between two blocks of samples."""
    if not len(left) or not len(right):
        return left.new_zeros(len(left), len(right))
    result = function(to_numpy(left), to_numpy(right))
    values = to_tensor(result, left.device)
    if values.shape != (len(left), len(right)) or not values.isfinite().all():
        raise ValueError(
            f"kernel must return finite numbers of shape {len(left), len(right)}, not {tuple(values.shape)}."
        )
    return values


def looked_up(table: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
    """Return the table's values between two blocks of samples, whose one feature is their number."""
    assert table is not None
    return table[left[:, 0].long()][:, right[:, 0].long()]


def _largest(matrix: Tensor) -> float:
    return float(matrix.diagonal().abs().max()) + 1e-300


def _is_definite(matrix: Tensor, shift: float) -> bool:
    shifted = matrix.clone()
    shifted.diagonal().add_(shift)
    return not torch.linalg.cholesky_ex(shifted).info


def _is_semidefinite(matrix: Tensor) -> bool:
    error = _FLOAT32_ERROR * _largest(matrix)
    return bool((matrix - matrix.T).abs().max() <= 10 * error) and _is_definite(matrix, error * len(matrix) ** 0.5)


def _stride(samples: int) -> int:
    return -(-samples // _CHECKED)


def require_semidefinite(kernel: Kernel, data: Data) -> None:
    """Refuse a function that is not positive semidefinite on evenly spaced samples."""
    chosen = torch.arange(data.shape[0], device=data.local.device) % _stride(data.shape[0]) == 0
    samples = data.subset(chosen).gathered()
    with data.comm.together():
        if not _is_semidefinite(kernel_matrix(kernel, samples, samples)):
            raise ValueError(_NOT_SEMIDEFINITE)


def _needed_shift(table: Tensor) -> float:
    """Return what the diagonal must gain to undo the harm of rounding. It is 0 for a semidefinite table."""
    stride = _stride(len(table))
    part = table[::stride, ::stride]
    if _is_semidefinite(part):
        return 0.0
    largest = _largest(table)
    if (table - table.T).abs().max() <= 2 * _ROUNDING_ERROR * largest:
        symmetric = (table + table.T) / 2
        least = float(torch.linalg.eigvalsh(symmetric[::stride, ::stride])[0])
        shift = max(-1.1 * least * stride**0.5, _FLOAT32_ERROR * largest)  # a tenth more, so that one try is enough
        while shift <= _ROUNDING_ERROR * largest * len(table) ** 0.5:
            if _is_definite(symmetric, shift):
                return shift
            shift *= 2
    raise ValueError(_NOT_SEMIDEFINITE)


def _serial_numbers(rows: Tensor) -> Tensor:
    """In LIBSVM's layout, column 0 holds each sample's number, from 1, which is that of its own column."""
    samples, columns = rows.shape
    serials = rows[:, 0].long()
    are_numbers = (serials == rows[:, 0]) & (serials >= 1) & (serials < columns)
    if not are_numbers.all() or len(serials.unique()) < samples:
        raise ValueError(
            f"A precomputed kernel must be a square matrix, not one of shape {samples, columns}; "
            "or have LIBSVM's layout, with each row's serial number, from 1, in column 0."
        )
    return serials


def precomputed(rows: Tensor, comm: Communicator) -> tuple[Tensor, Tensor | None]:
    """Return a semidefinite table from the rows of all ranks, and the samples' columns if the rows are not square."""
    with comm.together() as notes:
        serials = None if rows.shape[0] == rows.shape[1] else _serial_numbers(rows)
        table = rows if serials is None else rows[:, serials]
        notes.append(_needed_shift(table))
    shift = max(notes)
    if shift:
        warnings.warn(
            "The precomputed kernel is slightly indefinite, as rounded values are. "
            f"The fit and its duality gap are of that kernel with {shift:.1e} added to its diagonal.",
            stacklevel=2,
        )
        table = (table + table.T) / 2
        table.diagonal().add_(shift)
    return table, serials
