"""The features that many samples share. Replicas collide on them, and they make the dual stiff.

A feature's stiffness is the curvature that the samples give its weight, over the penalty's. The weight of a stiff one
moves by only a share γ of what the samples ask for, so that γ·stiffness stays within a limit. Where stiff features
outnumber the samples, they make no direction of the dual stand out, so the limit rises to the level of their bulk.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.bulk import bulk_level
from ..._matrix.touched import Touched

_FREQUENT_FROM = 1.0  # samples' worth of curvature, over all ranks: below it, the penalty absorbs a collision
_KINKED_FREQUENT_FROM = 4.0  # most samples rest, and collide with nothing
_ENTRIES_EACH = 400  # of the data, for each frequent feature, so that merging stays small beside a sweep
_ALWAYS_ALLOWED = 4096
_RANK_A_SAMPLE = 0.5  # for `bulk_level`: a feature may be twice as stiff as a whole sample
_MOST_OUTLIERS = 8  # each costs a vector of the samples
_OUTLYING = 1e-4  # of the usual γ: a hundred times the units
_STEPS = 4  # of γ, for each halving
_LEVELS = 255  # of γ. A byte holds one, or the mark of a rare feature


class Frequent(NamedTuple):
    """The vectors have an entry for each frequent feature, and are the same on all ranks."""

    features: Tensor  # in rising order
    shares: Tensor  # γ
    mean: Tensor  # zeros if there is no intercept
    intercept_step: float  # how far the intercept moves for each unit of Σ a, or 0 if there is none
    present: Tensor  # which of them this rank has among its local features
    places: Tensor  # and where
    all_places: Tensor  # of all of them, with −1 for those that it lacks
    marks: Tensor  # for each local feature, as `Damping` has them
    factors: Tensor  # likewise


def outliers(frequent: Frequent) -> Tensor:
    """Among the frequent features: the few whose γ lies far below that of all the others."""
    shares = frequent.shares
    usual = float(shares.kthvalue(_MOST_OUTLIERS + 1).values) if len(shares) > _MOST_OUTLIERS else 1.0
    return (shares < _OUTLYING * usual).nonzero()[:, 0]


def most_frequent(entries: float) -> int:
    return max(_ALWAYS_ALLOWED, int(entries) // _ENTRIES_EACH)


def _survey(touched: Touched, stiffness: Tensor, stiffest: float) -> tuple[float, float]:
    """Over all features: the stiffness within the limit, for each sample; and the level of the bulk."""
    space = touched.space
    samples = touched.centred.data.shape[0]
    share = len(stiffness) / space.width
    bulk = bulk_level(stiffness, _RANK_A_SAMPLE * samples * share)
    total, bulk = space.total(float(stiffness.clamp(max=stiffest).sum()), share * bulk)
    return total / samples, bulk


def _candidates(touched: Touched, stiffness: Tensor, least: float) -> Tensor:
    """Among the owned features."""
    data = touched.centred.data
    space = touched.space
    if not data.local.sparse:
        return torch.arange(len(stiffness), device=stiffness.device)
    chosen = (stiffness >= least).nonzero()[:, 0]
    most = most_frequent(data.entries) // (data.comm.size if space.is_split else 1)
    if len(chosen) > most:
        chosen = chosen[stiffness[chosen].topk(most, sorted=False).indices].sort().values
    return chosen


def frequent_features(
    touched: Touched, curvature: float, stiffest: float, *, intercept: bool, smooth: bool
) -> Frequent:
    """`curvature` is a typical sample's, over the penalty's. `stiffest` is the limit on γ·stiffness."""
    centred = touched.centred
    space = touched.space
    comm = touched.space.comm
    stiffness = centred.squares(about_mean=intercept) * curvature
    if not space.is_split:
        (stiffness,) = comm.agree(stiffness)
    each_sample, bulk = _survey(touched, stiffness, stiffest)
    usual = _FREQUENT_FROM if smooth else _KINKED_FREQUENT_FROM
    features = _candidates(touched, stiffness, least=min(usual * (1 + each_sample), max(usual, stiffest)))
    uncentred = 0.0  # the square of the rare features' mean, which holds Σ a back as the intercept's own step does
    if bulk > stiffest:
        stiffest = bulk
        (uncentred,) = space.total(float(centred.mean.square().index_fill_(0, features, 0.0).sum()))
    levels = ((stiffness[features] / stiffest).log2() * _STEPS).round().clamp(0, _LEVELS - 1)
    mean = centred.mean[features] if intercept else torch.zeros_like(levels)
    if space.owned_features is None:
        (levels,) = comm.agree(levels)
    else:
        table = torch.cat(comm.gather(torch.stack([space.owned_features[features] * _LEVELS + levels, mean], 1)))
        keys, order = table[:, 0].long().sort()
        features = keys // _LEVELS
        levels = keys % _LEVELS
        mean = table[order, 1]
    factors = mean.new_tensor([1.0] + [0.5 ** (level / _STEPS) for level in range(_LEVELS)])
    shares = factors[levels.long() + 1]
    present = torch.arange(len(features), device=features.device)
    places = features
    if space.features is not None:
        places = torch.searchsorted(space.features, features).clamp_(max=len(space.features) - 1)
        present = (space.features[places] == features).nonzero()[:, 0]
        places = places[present]
    marks = torch.zeros(space.local_size, dtype=torch.uint8, device=features.device)
    marks.index_copy_(0, places, (levels[present] + 1).byte())
    return Frequent(
        features=features,
        shares=shares,
        mean=mean.contiguous(),
        intercept_step=stiffest / (curvature * centred.weight) + uncentred if intercept else 0.0,
        present=present,
        places=places,
        all_places=torch.full_like(features, -1).index_copy_(0, present, places),
        marks=marks,
        factors=factors if touched.matrix.sparse else shares,
    )
