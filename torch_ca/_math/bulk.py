"""Tell the few features of high curvature from the bulk. A feature's curvature is its entry on a Hessian's diagonal."""

import numpy as np
from torch import Tensor

_PROBED = 4096  # about this many features are sampled to estimate the distribution of all curvatures
_FEW = 0.02  # the fraction of the features that may be outliers
_OUTLIER_RATIO = 300  # an outlier has over this many times the largest curvature in the bulk


def even_sample(values: Tensor) -> np.ndarray:
    """Return an evenly spaced sample of per-feature values, sorted with the largest first. NaN counts as 0."""
    sample = values[:: max(1, len(values) // _PROBED)].nan_to_num(0.0)
    return np.sort(sample.cpu().numpy())[::-1]


def bulk_level(curvatures: Tensor, rank: float) -> float:
    """Return the level τ at which Σ min(curvature, τ) = rank·τ, or 0 if there are no more features than `rank`.

    A Hessian has no more large eigenvalues than there are samples. Each feature above τ accounts for about one of them.
    The features below τ together account for the rest, which all lie near τ.
    """
    if len(curvatures) <= rank:
        return 0.0
    sizes = even_sample(curvatures)
    rank *= len(sizes) / len(curvatures)
    above = np.arange(np.ceil(rank), dtype=int)
    below = sizes[::-1].cumsum()[::-1]
    return float((below[above] / (rank - above)).min())


def without_outliers(curvatures: Tensor) -> Tensor:
    """Return the curvatures with the few outliers, from large-scale columns, lowered to the largest in the bulk."""
    sizes = even_sample(curvatures)
    sizes = sizes[sizes > 0]
    if len(sizes) < 2:
        return curvatures
    top = float(sizes[1 + int(_FEW * (len(sizes) - 1))])
    return curvatures.masked_fill(curvatures > _OUTLIER_RATIO * top, top)
