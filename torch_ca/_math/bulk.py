"""Which features stand out from the rest, by the curvature that each gives its own weight."""

import numpy as np
from torch import Tensor

_PROBED = 4096  # features, whose curvatures stand for all
_FEW = 0.02  # of the features
_LOUD = 300  # times the curvature of all but a few features


def even_sample(values: Tensor) -> np.ndarray:
    """Of a value for each feature, largest first. NaN counts as 0."""
    sample = values[:: max(1, len(values) // _PROBED)].nan_to_num(0.0)
    return np.sort(sample.cpu().numpy())[::-1]


def bulk_level(curvatures: Tensor, rank: float) -> float:
    """The τ at which Σ min(curvature, τ) = rank·τ. It is 0 if there are no more features than `rank`.

    A Hessian has no more large eigenvalues than there are samples. Features below τ share the ones that the others
    leave, which all lie near τ. Each feature above it has about one of its own.
    """
    if len(curvatures) <= rank:
        return 0.0
    sizes = even_sample(curvatures)
    rank *= len(sizes) / len(curvatures)
    above = np.arange(np.ceil(rank), dtype=int)
    below = sizes[::-1].cumsum()[::-1]
    return float((below[above] / (rank - above)).min())


def without_outliers(curvatures: Tensor) -> Tensor:
    """With the few that are in far larger units than the rest brought down to the top of those."""
    sizes = even_sample(curvatures)
    sizes = sizes[sizes > 0]
    if len(sizes) < 2:
        return curvatures
    top = float(sizes[1 + int(_FEW * (len(sizes) - 1))])
    return curvatures.masked_fill(curvatures > _LOUD * top, top)
