"""The hot loops, in three implementations behind one interface, `Backend`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

import torch

from .._checks import choice
from .._importing import imported
from .operands import Columns, Damping, Lines, Momentum, Steps, Width
from .protocol import Backend

__all__ = ["Backend", "Columns", "Damping", "Lines", "Momentum", "Steps", "Width", "backend", "numbers", "using"]

_chosen = [os.environ.get("TORCH_CA_BACKEND", "auto")]


def _launches(loops: Backend, device: torch.device) -> bool:
    """Try a Triton kernel, since a missing C compiler or an old GPU shows only at the first launch."""
    try:
        ones = torch.ones(1, 1, dtype=torch.float64, device=device)
        float(loops.dots(Lines(ones, 1), ones[0]))
    except Exception as error:
        warnings.warn(f"Triton cannot run on {device}, so slower tensor operations are used. ({error})", stacklevel=1)
        return False
    return True


@cache
def _load(name: str, device: torch.device) -> Backend:
    """Import the backend for `device`. That waits until first use, since numba and Triton are slow to load."""
    choice("TORCH_CA_BACKEND", name, ["auto", "tensor", "numba", "triton"])
    # Triton takes host tensors only in its interpreter.
    is_interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if name != "tensor" and device.type == "cpu" and not is_interpreted:
        imported("_compute.cpu")
        from . import cpu

        return cpu
    if name == "triton" or (name != "tensor" and find_spec("triton")):
        from . import cuda

        if name == "triton" or device.type != "cuda" or _launches(cuda, device):
            return cuda
    from . import tensor

    return tensor


def backend(tensor: torch.Tensor) -> Backend:
    """Return the loops that serve `tensor`'s device."""
    return _load(_chosen[-1], tensor.device)


@contextmanager
def using(name: str) -> Iterator[None]:
    _chosen.append(name)
    try:
        yield
    finally:
        _chosen.pop()


def numbers(*scalars: torch.Tensor) -> list[float]:
    """Return the values of scalar tensors, with a single synchronisation if they are on a GPU."""
    return [float(scalar) for scalar in scalars] if scalars[0].is_cpu else torch.stack(scalars).tolist()
