"""Large dense products, by the quicker of the two libraries at hand.

torch's MKL runs float64 at about 0.6 of the speed of NumPy's OpenBLAS on AMD's processors. There NumPy is called on
torch's own threads, since a second pool would fight them for the cores.
"""

import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._memory import empty
from .threads import side_by_side, thread_count

_LARGE = 10**8  # multiplications, from which changing over is worth its few calls
_THINNEST = 16  # a side, below which a product is bound by memory in either library
_ONE_AT_A_TIME = threading.Lock()  # the limit on threads is the whole process's


@cache
def _openblas() -> Any:
    """The control of its threads, if it is the quicker."""
    from threadpoolctl import ThreadpoolController

    with suppress(OSError):
        if torch.backends.mkl.is_available() and "AuthenticAMD" in Path("/proc/cpuinfo").read_text():
            found = ThreadpoolController().select(internal_api="openblas")
            return found if found.lib_controllers else None
    return None


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right"""
    sides = (*left.shape, right.shape[-1])
    is_large = right.ndim == 2 and min(sides) >= _THINNEST and left.numel() * sides[-1] >= _LARGE
    if not (is_large and left.is_cpu and left.dtype == torch.float64 and _openblas()):
        return left @ right
    result = empty(len(left), right.shape[1])
    a, b, out = left.numpy(), right.numpy(), result.numpy()
    parts = thread_count()

    def part(index: int) -> None:
        length = max(out.shape)
        own = slice(length * index // parts, length * (index + 1) // parts)
        if len(out) == length:
            np.matmul(a[own], b, out=out[own])
        else:
            np.matmul(a, b[:, own], out=out[:, own])

    with _ONE_AT_A_TIME, _openblas().limit(limits=1):
        side_by_side(part, parts)
    return result
