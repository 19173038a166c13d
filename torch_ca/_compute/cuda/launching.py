"""How kernels are declared, and how tensors and terms are handed to them."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from ..._math.terms import Terms
from ..operands import Columns, Lines

BLOCK = 128
MOST_IN_TURN = 4096  # the most steps of one program, since a display's watchdog ends a kernel that runs for seconds


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """Declare a kernel that the host launches. Wide loads need to know the alignment of the arguments `aligned`.

    Triton would otherwise compile it anew whenever any argument became 1, or a multiple of 16, or ceased to be.
    """

    def declare(function: Callable[..., None]) -> Any:
        names = inspect.signature(function).parameters
        return triton.jit(function, do_not_specialize=[n for n in names if n not in aligned and not n.isupper()])

    return declare


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **constants)


def blocks(size: int) -> int:
    return -(-size // BLOCK)


def in_registers(size: int) -> dict[str, int]:
    """Return the constants for a program that holds vectors of `size`, with up to 8 numbers of each in a thread."""
    block = max(BLOCK, 1 << (size - 1).bit_length())
    return {"BLOCK": block, "num_warps": min(16, max(4, block // 256))}


def mean_length(lines: Lines) -> float:
    return lines.values.numel() / max(1, len(lines))


def operands(lines: Lines) -> tuple[Any, ...]:
    """Return the values, indices, starts and width. Dense lines give their values in place of the arrays they lack."""
    parts = lines.parts if lines.sparse else [lines.values] * 3
    return *(part.contiguous() for part in parts), lines.width


def table(terms: Terms) -> tuple[Tensor, int]:
    """Return the terms' table and its stride, which is 0 where all coordinates share a row."""
    stride = terms.table.shape[1] if len(terms.table) > 1 else 0
    return terms.table.contiguous(), stride


def curvatures_and_basis(columns: Columns) -> tuple[Tensor, ...]:
    """Return the curvatures, the weights and the basis. The curvatures stand in for any that is absent."""
    curvature = columns.curvature.contiguous()
    return curvature, *(curvature if part is None else part.contiguous() for part in (columns.weights, columns.basis))


def flags(columns: Columns) -> dict[str, bool]:
    weighted = columns.weights is not None
    return {"WEIGHTED": weighted, "LOW_RANK": columns.basis is not None, "ENTROPY": columns.terms.entropy}


def for_one_line(lines: Lines) -> dict[str, int]:
    """Return the constants for a program that reads a line at a time. For short lines it is a single warp."""
    length = mean_length(lines)
    block, warps = (BLOCK, 1) if length <= 2 * BLOCK else (8 * BLOCK, 8)
    return {"SPARSE": lines.sparse, "BLOCK": block, "num_warps": warps}
