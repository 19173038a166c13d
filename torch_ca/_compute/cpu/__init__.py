"""The hot loops as numba kernels that release the GIL."""

from functools import partial

from .. import tensor
from ..tensor import step_pairs
from .copies import restrict, take, transpose
from .descent import descend, recur, sweep
from .duality import conjugate, duality, gaps, penalty
from .grams import cross, gram, narrow_gram, pack, unpack
from .many_lassos import descend as descend_lassos
from .many_lassos import refresh as refresh_lassos
from .merges import add_lanes, add_shared, load_shared, round_to_lanes, shared_change
from .multi_task import descend_groups
from .places import add_at, pick, put_at, renumber, touched
from .products import accumulate, dots, moments, multiply, tiers

__all__ = [
    "NAME",
    "ON_CPU",
    "accumulate",
    "add_at",
    "add_lanes",
    "add_shared",
    "conjugate",
    "cross",
    "descend",
    "descend_groups",
    "descend_lassos",
    "dots",
    "duality",
    "gaps",
    "gram",
    "load_shared",
    "moments",
    "multiply",
    "narrow_gram",
    "pack",
    "penalty",
    "pick",
    "put_at",
    "recur",
    "refresh_lassos",
    "renumber",
    "restrict",
    "round_to_lanes",
    "shared_change",
    "step_pairs",
    "sweep",
    "sweep_each",
    "take",
    "tiers",
    "touched",
    "transpose",
    "unpack",
]

NAME: str = "numba"
ON_CPU: bool = True
sweep_each = partial(tensor.sweep_each, one_pass=sweep)
