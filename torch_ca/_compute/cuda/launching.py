"""How tensors and terms are handed to a kernel."""

from typing import Any

import torch
from torch import Tensor

from ..._math.terms import Terms
from ..operands import Lines

BLOCK = 128
MOST_IN_TURN = 4096  # steps of one program; a display's watchdog ends a kernel that runs for seconds


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **constants)


def blocks(size: int) -> int:
    return -(-size // BLOCK)


def operands(lines: Lines) -> tuple[Any, ...]:
    return (*(lines.parts if lines.sparse else [lines.values] * 3), lines.width)


def table(terms: Terms) -> tuple[Tensor, int]:
    """And its stride, which is 0 where all coordinates share a row."""
    stride = terms.table.shape[1] if len(terms.table) > 1 else 0
    return terms.table.contiguous(), stride
