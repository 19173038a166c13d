"""How hard an objective with an L2 penalty is for first-order methods, from the features' moments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._matrix import Data
from .._matrix.touched import Touched

_PROBED_ROWS = 48  # their thousand pairs give the effective rank to within a fifth or so
_WORTH_PROBING = 300_000  # entries


class Conditioning(NamedTuple):
    """As in `Task`."""

    condition: float = math.inf
    loud_features: float = math.inf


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
    trace, squares = space.total(float(scatter.sum()), float(scatter @ scatter))
    loud = trace * (trace / squares) if 0 < squares < math.inf else 1.0
    if not data.local.sparse and data.by == "rows" and data.entries >= _WORTH_PROBING:
        loud = min(loud, _effective_rank(data, centred.mean))
    return Conditioning(curvature * trace / ridge / data.shape[0], loud)
