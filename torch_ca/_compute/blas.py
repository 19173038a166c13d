"""Large dense products, by the quickest of the libraries at hand.

torch's MKL leaves much of an AMD processor unused. There NumPy's OpenBLAS is up to twice as fast. In float32, torch's
own oneDNN is too, though it copies its operands: it takes the small products, and all where OpenBLAS lacks AVX-512.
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

# A product needs this many multiplications to repay the few calls that switching libraries takes.
_LARGE_FOR_OPENBLAS = 10**8
_LARGE_FOR_ONEDNN = 2 * 10**7
_THINNEST = 16  # a product with a shorter side is bound by memory in any library
_THINNEST_FOR_OPENBLAS = 64  # in float32, oneDNN is quicker on thinner products
_WIDEST_GRAM = 1500  # each thread makes a whole result, and mirrors it
_WITH_AVX512 = ("SkylakeX", "Cooperlake", "SapphireRapids")  # OpenBLAS's names for its kernels, on AMD too
_ONE_AT_A_TIME = threading.Lock()  # the limit on threads is the whole process's


@cache
def is_mkl_on_amd() -> bool:
    with suppress(OSError):
        return bool(torch.backends.mkl.is_available()) and "AuthenticAMD" in Path("/proc/cpuinfo").read_text()
    return False


@cache
def _openblas() -> Any:
    """Return the controller of OpenBLAS's threads, or None if OpenBLAS is absent or no quicker than torch."""
    from threadpoolctl import ThreadpoolController

    if not is_mkl_on_amd():
        return None
    found = ThreadpoolController().select(internal_api="openblas")
    return found if found.lib_controllers else None


@cache
def _openblas_has_avx512() -> bool:
    libraries = [] if _openblas() is None else _openblas().lib_controllers
    return bool(libraries) and all(library.architecture in _WITH_AVX512 for library in libraries)


@cache
def _is_onednn_quicker() -> bool:
    has_wide_vectors = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return is_mkl_on_amd() and has_wide_vectors and torch.backends.mkldnn.is_available()


def by_openblas(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right by NumPy, called on torch's own threads, since a second pool would compete for cores."""
    result = empty(len(left), right.shape[1], dtype=left.dtype)
    a, b, out = map(Tensor.numpy, (left, right, result))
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


def gram_by_openblas(block: Tensor) -> Tensor | None:
    """Return blockᵀ·block by NumPy, which computes only one triangle, or None where that is not the quickest."""
    rows, size = block.shape
    is_large = size <= _WIDEST_GRAM and rows * size**2 >= _LARGE_FOR_OPENBLAS
    if not (block.is_cpu and is_large and _openblas()):
        return None
    if block.dtype == torch.float32 and not _openblas_has_avx512():
        return None
    pieces = np.array_split(block.numpy(), thread_count())
    with _ONE_AT_A_TIME, _openblas().limit(limits=1):
        first, *others = side_by_side(lambda k: torch.from_numpy(pieces[k].T @ pieces[k]), len(pieces))
    for other in others:
        first += other
    return first


def by_onednn(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right in float32, by oneDNN's linear layer.

    The layer multiplies by its weight's transpose, and its backward pass by the weight itself. So one of them suits
    either layout of `right`.
    """
    rows = left.contiguous().to_mkldnn()
    result: Tensor
    if right.stride(0) == 1:
        result = torch.nn.functional.linear(rows, right.T.contiguous())
    else:
        result = torch.ops.aten.mkldnn_linear_backward_input([len(left), right.shape[1]], rows, right.contiguous())
    return result.to_dense()


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right, by the quickest library for its shape and dtype."""
    if right.ndim != 2 or not left.is_cpu:
        return left @ right
    thinnest = min(*left.shape, right.shape[1])
    multiplications = left.numel() * right.shape[1]
    if thinnest < _THINNEST or multiplications < _LARGE_FOR_ONEDNN:
        return left @ right
    is_large = multiplications >= _LARGE_FOR_OPENBLAS
    if left.dtype == torch.float64 and is_large and _openblas():
        return by_openblas(left, right)
    if left.dtype == torch.float32 and is_large and thinnest >= _THINNEST_FOR_OPENBLAS and _openblas_has_avx512():
        return by_openblas(left, right)
    if left.dtype == torch.float32 and _is_onednn_quicker():
        return by_onednn(left, right)
    return left @ right
