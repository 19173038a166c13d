"""The hot loops as whole-tensor operations, for any device. They are the reference for the other backends."""

from ..merges import add_lanes, add_shared, load_shared, round_to_lanes, shared_change
from .copies import add_at, pack, pick, put_at, renumber, restrict, take, touched, transpose, unpack
from .descent import descend, recur, sweep
from .duality import conjugate, duality, gaps, penalty
from .multi_task import descend_groups
from .outputs import descend_lassos, refresh_lassos, step_pairs, sweep_each
from .products import accumulate, cross, dots, gram, moments, multiply, narrow_gram, tiers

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

NAME: str = "tensor"
ON_CPU: bool = False
