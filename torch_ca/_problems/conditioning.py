"""How hard an objective with an L2 penalty is for first-order methods, from the features' moments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.bulk import even_sample, without_outliers
from .._matrix.data import Centred
from .._matrix.touched import Touched

_UNLIKE_UNITS = 100  # times the lower quartile of the features' sizes. TF-IDF weights stay within a third of that


class Conditioning(NamedTuple):
    """The facts of these names in `Task`."""

    condition: float = math.inf
    has_outliers: bool = False


def units_differ(centred: Centred) -> bool:
    """Return whether some sparse features have far larger entries than others, however frequent each is."""
    squares = centred.squares(about_mean=False)
    # Σ x² / Σ x is the size of a feature's entries. With mixed signs, the sum is about the root of the squares.
    sizes = squares / torch.maximum(centred.weight * centred.mean.abs(), squares.sqrt())
    sample = even_sample(sizes)
    sample = sample[sample > 0]
    return len(sample) > 0 and float(sizes.nan_to_num(0.0).max()) > _UNLIKE_UNITS * sample[3 * len(sample) // 4]


def conditioning_of(touched: Touched, intercept: bool, l2: Tensor, curvature: float) -> Conditioning:
    """`l2` is one number, or one for each feature. `curvature` is a typical sample's."""
    centred = touched.centred
    ridge = float(l2.median())
    scatter = centred.squares(about_mean=intercept)
    if len(l2) > 1:
        scatter = (scatter * ridge / touched.space.owned_part(l2)).nan_to_num(0.0, 0.0)
    whole_trace = float(scatter.sum())
    if not centred.data.local.sparse or units_differ(centred):
        scatter = without_outliers(scatter)
    whole_trace, trace = touched.space.total(whole_trace, float(scatter.sum()))
    return Conditioning(curvature * trace / ridge / centred.data.shape[0], has_outliers=whole_trace > 2 * trace)
