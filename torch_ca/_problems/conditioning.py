"""How hard an objective with an L2 penalty is for first-order methods, from the features' moments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.bulk import even_sample, without_outliers
from .._matrix import Data
from .._matrix.data import Centred
from .._matrix.touched import Touched

_PROBED_ROWS = 48  # their thousand pairs give the effective rank to within a fifth or so
_WORTH_PROBING = 300_000  # entries
_UNLIKE_UNITS = 100  # times the lower quartile of the features' sizes. TF-IDF weights stay within a third of that


class Conditioning(NamedTuple):
    """As in `Task`."""

    condition: float = math.inf
    effective_rank: float = math.inf
    has_outliers: bool = False
    has_uneven_units: bool = False
    redundancy: float = math.inf


def units_differ(centred: Centred) -> bool:
    """Whether the entries of some sparse features are far larger than those of others, however frequent each is."""
    squares = centred.squares(about_mean=False)
    # Σ x² / Σ x is the size of a feature's entries. With mixed signs, the sum is about the root of the squares.
    sizes = squares / torch.maximum(centred.weight * centred.mean.abs(), squares.sqrt())
    sample = even_sample(sizes)
    sample = sample[sample > 0]
    return len(sample) > 0 and float(sizes.nan_to_num(0.0).max()) > _UNLIKE_UNITS * sample[3 * len(sample) // 4]


def _effective_rank(data: Data, mean: Tensor) -> float:
    """(Σ λ)² / Σ λ² over the covariance's eigenvalues, from the products of a few rows on each rank."""
    count = data.local.shape[0]
    rows = torch.linspace(0, count - 1, min(_PROBED_ROWS, count), device=mean.device)
    block = data.local.take_rows(rows.long().clamp_(max=count - 1)).dense() - mean
    products = block @ block.T
    squares = products.diagonal()
    sums = torch.stack([squares.sum().square(), products.square().sum()]) - squares.square().sum()
    lengths, overlaps = data.comm.total(sums).tolist()
    return max(1.0, lengths / overlaps) if overlaps > 0 else math.inf


def conditioning_of(touched: Touched, intercept: bool, l2: Tensor, curvature: float) -> Conditioning:
    """`l2` is one number, or one for each feature. `curvature` is a typical sample's."""
    centred = touched.centred
    space = touched.space
    ridge = float(l2.median())
    data = centred.data
    scatter = centred.squares(about_mean=intercept)
    if len(l2) > 1:
        scatter = (scatter * ridge / space.owned_part(l2)).nan_to_num(0.0, 0.0)
    whole_trace = float(scatter.sum())
    is_uneven = not data.local.sparse or units_differ(centred)
    if is_uneven:
        scatter = without_outliers(scatter)
    own_figures = whole_trace, float(scatter.sum()), float(scatter @ scatter), float(is_uneven)
    whole_trace, trace, squares, uneven_ranks = space.total(*own_figures)
    has_outliers = whole_trace > 2 * trace
    loud = trace * (trace / squares) if 0 < squares < math.inf else 1.0
    redundancy = math.inf
    if not data.local.sparse and data.by == "rows" and data.entries >= _WORTH_PROBING and not has_outliers:
        loud = min(loud, _effective_rank(data, centred.mean))
        redundancy = data.shape[1] / loud
    condition = curvature * trace / ridge / data.shape[0]
    return Conditioning(condition, loud, has_outliers, uneven_ranks > 0, redundancy)
