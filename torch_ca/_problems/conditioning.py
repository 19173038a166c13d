"""How hard an objective with an L2 penalty is for first-order methods, from the features' moments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.bulk import even_sample, without_outliers
from .._matrix.data import Centred
from .._matrix.touched import Touched

# Units differ if a feature's entries are this many times the lower quartile's. TF-IDF weights stay within a third of
# that.
_UNLIKE_UNITS = 100


class Conditioning(NamedTuple):
    """An objective's conditioning. `Task` describes the fields of the same names."""

    condition: float = math.inf
    has_outliers: bool = False
    feature_curvature: float = 0.0


def units_differ(centred: Centred) -> bool:
    """Return whether some sparse features have far larger entries than others, however frequent each is."""
    squares = centred.squares(about_mean=False)
    # Σ x² / Σ x is the size of a feature's entries. With mixed signs, the sum is about the root of the squares.
    sizes = squares / torch.maximum(centred.weight * centred.mean.abs(), squares.sqrt())
    sample = even_sample(sizes)
    sample = sample[sample > 0]
    return len(sample) > 0 and float(sizes.nan_to_num(0.0).max()) > _UNLIKE_UNITS * sample[3 * len(sample) // 4]


def conditioning_of(touched: Touched, intercept: bool, l2: Tensor, curvature: float) -> Conditioning:
    """Estimate the conditioning, from `l2` (one number, or one for each feature) and a typical sample's `curvature`."""
    centred = touched.centred
    ridge = float(l2.median())
    scatter = centred.squares(about_mean=intercept)
    if len(l2) > 1:
        scatter = (scatter * ridge / touched.space.owned_part(l2)).nan_to_num(0.0, 0.0)
    whole_trace = float(scatter.sum())
    if not centred.data.local.sparse or units_differ(centred):
        scatter = without_outliers(scatter)
    whole_trace, trace, squares = touched.space.total(whole_trace, float(scatter.sum()), float(scatter @ scatter))
    return Conditioning(
        condition=curvature * trace / ridge / centred.data.shape[0],
        has_outliers=whole_trace > 2 * trace,
        feature_curvature=curvature * squares / trace / ridge if 0 < trace < math.inf else 0.0,
    )
