"""The hot loops as numba kernels that release the GIL."""

from .descent import descend, recur, sweep
from .duality import conjugate, duality, gaps, penalty
from .products import (
    accumulate,
    cross,
    dots,
    gram,
    moments,
    multiply,
    narrow_gram,
    pack,
    restrict,
    take,
    tiers,
    transpose,
    unpack,
)

__all__ = [
    "NAME",
    "SERIAL",
    "accumulate",
    "conjugate",
    "cross",
    "descend",
    "dots",
    "duality",
    "gaps",
    "gram",
    "moments",
    "multiply",
    "narrow_gram",
    "pack",
    "penalty",
    "recur",
    "restrict",
    "sweep",
    "take",
    "tiers",
    "transpose",
    "unpack",
]

NAME: str = "numba"
SERIAL: bool = True
