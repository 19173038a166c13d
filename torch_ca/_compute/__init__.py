"""The hot loops, three times behind one interface. `tensor` defines it, and is the reference for the others."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch

from .._checks import choice
from .operands import Columns, Lines, Momentum, Steps

__all__ = ["Columns", "Lines", "Momentum", "Steps", "backend", "using"]

_MODULES = {"tensor": ".tensor", "numba": ".cpu", "triton": ".cuda"}
_chosen = [os.environ.get("TORCH_CA_BACKEND", "auto")]


@cache
def _load(name: str, device: torch.device) -> Any:
    choice("TORCH_CA_BACKEND", name, ["auto", *_MODULES])
    if name == "auto" or (name == "numba" and device.type != "cpu"):
        name = "numba" if device.type == "cpu" else "triton" if find_spec("triton") else "tensor"
    return import_module(_MODULES[name], __name__)


def backend(tensor: torch.Tensor) -> Any:
    """The module whose loops serve `tensor`'s device."""
    return _load(_chosen[-1], tensor.device)


@contextmanager
def using(name: str) -> Iterator[None]:
    _chosen.append(name)
    try:
        yield
    finally:
        _chosen.pop()
