"""The hot loops as numba kernels that release the GIL."""

from .descent import descend, recur, sweep
from .duality import conjugate, duality, gaps, penalty
from .places import add_at, pick, put_at, renumber, touched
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
    "add_at",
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
    "pick",
    "put_at",
    "recur",
    "renumber",
    "restrict",
    "sweep",
    "take",
    "tiers",
    "touched",
    "transpose",
    "unpack",
]

NAME: str = "numba"
SERIAL: bool = True
