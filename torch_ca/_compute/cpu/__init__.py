"""The hot loops as numba kernels that release the GIL. `tensor` documents each function."""

from .active_set import minimise
from .descent import descend, recur, sweep
from .duality import conjugate, feasible_scale, gaps, penalty
from .products import accumulate, cross, dots, moments, narrow_gram, pack, take, transpose, unpack

__all__ = [
    "accumulate",
    "conjugate",
    "cross",
    "descend",
    "dots",
    "feasible_scale",
    "gaps",
    "minimise",
    "moments",
    "narrow_gram",
    "pack",
    "penalty",
    "recur",
    "sweep",
    "take",
    "transpose",
    "unpack",
]

SWEEPS_BEAT_GRAM = True  # here steps on the columns are cheaper than the same steps on their Gram matrix
