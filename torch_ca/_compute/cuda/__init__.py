"""The hot loops for CUDA tensors: Triton where it matters, and the tensor operations for the rest."""

from ..merges import add_lanes, add_shared, load_shared, round_to_lanes, shared_change
from ..tensor import (
    add_at,
    descend_groups,
    pack,
    pick,
    put_at,
    refresh_lassos,
    renumber,
    restrict,
    take,
    tiers,
    touched,
    transpose,
    unpack,
)
from .certifying import conjugate, duality, gaps, penalty
from .multiplying import accumulate, cross, dots, gram, moments, multiply, narrow_gram
from .on_grams import recur
from .outputs import descend_lassos, step_pairs, sweep_each
from .passes import descend, sweep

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

NAME: str = "triton"
ON_CPU: bool = False
