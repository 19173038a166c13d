"""Reading and writing a vector at listed places, as the messages between ranks need."""

import numpy as np
import torch
from torch import Tensor

from ..._memory import empty
from .. import tensor
from ..operands import Lines
from .jit import kernel
from .primitives import Array


@kernel
def _mark(indices: Array, marks: Array) -> None:
    for i in indices:
        marks[i] = True


def touched(lines: Lines) -> Tensor:
    marks = np.zeros(lines.width, bool)
    _mark(lines.arrays[1], marks)
    return torch.from_numpy(marks)


@kernel
def _pick(values: Array, places: Array, out: Array) -> None:
    for k in range(places.size):
        out[k] = values[places[k]]


@kernel
def _write(values: Array, places: Array, rows: Array, keep: bool, factor: float) -> None:
    for k in range(places.size):
        values[places[k]] = (values[places[k]] if keep else 0.0) + factor * rows[k]


def renumber(indices: Tensor, numbers: Tensor) -> Tensor:
    out = empty(len(indices), dtype=torch.int32)
    _pick(numbers.numpy(), indices.numpy().view(np.uint32), out.numpy())
    return out


def _is_vector(values: Tensor) -> bool:
    return values.numel() == len(values) and values.is_contiguous()


def pick(values: Tensor, places: Tensor, dtype: torch.dtype) -> Tensor:
    if not _is_vector(values):
        return tensor.pick(values, places, dtype)
    out = values.new_empty(len(places), *values.shape[1:], dtype=torch.promote_types(dtype, torch.float32))
    _pick(values.view(-1).numpy(), places.numpy().view(np.uint64), out.view(-1).numpy())
    return out.to(dtype)


def _written(values: Tensor, places: Tensor, rows: Tensor, keep: bool, factor: float) -> None:
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32)).reshape(-1).contiguous()
    _write(values.view(-1).numpy(), places.numpy().view(np.uint64), rows.numpy(), keep, factor)


def put_at(values: Tensor, places: Tensor, rows: Tensor) -> None:
    if _is_vector(values):
        _written(values, places, rows, keep=False, factor=1.0)
    else:
        tensor.put_at(values, places, rows)


def add_at(values: Tensor, places: Tensor, rows: Tensor, factor: float = 1.0) -> None:
    if _is_vector(values):
        _written(values, places, rows, keep=True, factor=factor)
    else:
        tensor.add_at(values, places, rows, factor)
