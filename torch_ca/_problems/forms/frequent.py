"""The features that many samples share. Replicas collide on them, and they make the dual ill-conditioned.

A feature's *curvature* is that of the loss along its weight, over the penalty's. The weight of a feature with a high
one moves by only a step size γ times what the samples ask for, so that γ·curvature stays within a limit. Where such
features outnumber the samples, they make no direction of the dual stand out, so the limit rises to their bulk's level.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.bulk import bulk_level
from ..._matrix.touched import Touched

# A feature is frequent from this many samples' worth of curvature, over all ranks. Below it, the penalty absorbs a
# collision.
_FREQUENT_FROM = 1.0
_KINKED_FREQUENT_FROM = 2.0  # most duals stay at a bound, and collide with nothing
_WITH_OWNERS = 1.5  # a factor on both where merges cross a link: a third fewer bytes, for hardly more epochs
# One frequent feature is allowed for this many entries, so that a merge costs far less than a sweep.
_ENTRIES_EACH = 400
_ALWAYS_ALLOWED = 4096  # a message of this many frequent features takes little more than its latency
_RANK_A_SAMPLE = 0.5  # for `bulk_level`: a feature may have twice the curvature of a whole sample
_OUTLYING = 1e-4  # a γ below this fraction of the usual one marks a feature in a hundred times the units
_LEVELS_A_HALVING = 4  # γ is rounded to a power of 2^(1/4)
_LEVELS = 255  # the values that γ can take. A byte holds one of them, or the mark of a rare feature
_MOST_VARIANCE = 1.0  # the column that stands in for the intercept's has a mean of 1, and at most this variance


class Intercept(NamedTuple):
    """The coefficient that sets the mean score, so that the frequent features can be centred.

    A model with no intercept has one in effect: its weight along the features' mean m. That one's column is
    t = x·m / ‖m‖², and it has a penalty. Writing x as (x − t·m) + t·m keeps all lengths, so the problem is the same.
    """

    step: float  # how far it moves for each unit of Σ a·t
    column: Tensor  # t, for this rank's samples
    penalty: float = 0.0  # 1 / ‖m‖², or 0 for a true intercept


class Frequent(NamedTuple):
    """The frequent features. The first four vectors have an entry for each, and are the same on all ranks."""

    features: Tensor  # in rising order
    step_sizes: Tensor  # γ
    root_steps: Tensor  # √γ
    mean: Tensor  # zeros if `intercept` is None
    present: Tensor  # which of them this rank has among its local features
    places: Tensor  # their places among the local features
    all_places: Tensor  # the place of every frequent feature, or −1 if this rank lacks it
    marks: Tensor  # for each local feature, as `Damping` has them
    factors: Tensor  # as `Damping` has them
    intercept: Intercept | None = None

    def local(self, values: Tensor) -> Tensor:
        """Turn values for the frequent features into a local vector."""
        return values.new_zeros(len(self.marks)).index_copy_(0, self.places, values[self.present])

    def part_of(self, local: Tensor) -> Tensor:
        """Return the frequent features' entries of a local vector."""
        return torch.zeros_like(self.mean).index_copy_(0, self.present, local[self.places])

    def has_outliers(self, most: int) -> bool:
        """Say whether a few features, at `most` so many, have a γ far below that of all the others."""
        steps = self.step_sizes
        usual = steps.kthvalue(most + 1).values if len(steps) > most else 1.0
        return bool((steps < _OUTLYING * usual).any())


def most_frequent(entries: float) -> int:
    return max(_ALWAYS_ALLOWED, int(entries) // _ENTRIES_EACH)


def _survey(touched: Touched, curvatures: Tensor, limit: float) -> tuple[float, float]:
    """Return the sum of all features' curvatures within the limit, for each sample, and the level of their bulk."""
    space = touched.space
    samples = touched.centred.data.shape[0]
    fraction = len(curvatures) / space.width
    bulk = bulk_level(curvatures, _RANK_A_SAMPLE * samples * fraction)
    total, bulk = space.total(float(curvatures.clamp(max=limit).sum()), fraction * bulk)
    return total / samples, bulk


def _least_curvature(each_sample: float, limit: float, smooth: bool, has_owners: bool) -> float:
    """Return the curvature from which a feature is frequent. `each_sample` is a whole sample's, from `_survey`."""
    least = _FREQUENT_FROM if smooth else _KINKED_FREQUENT_FROM
    if has_owners:
        least *= _WITH_OWNERS
    if least >= limit:
        return least
    # A sample's own curvature shortens its steps, and so softens collisions. But a feature beyond the limit must lag.
    return min(least * (1 + each_sample), limit)


def _candidates(touched: Touched, curvatures: Tensor, least: float) -> Tensor:
    """Return the places of the frequent features among the owned ones."""
    data = touched.centred.data
    if not data.local.sparse:
        return torch.arange(len(curvatures), device=curvatures.device)
    chosen = (curvatures >= least).nonzero()[:, 0]
    most = most_frequent(data.entries) // (data.comm.size if touched.space.is_split else 1)
    if len(chosen) > most:
        chosen = chosen[curvatures[chosen].topk(most, sorted=False).indices].sort().values
    return chosen


def _from_owners(touched: Touched, chosen: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return all owners' chosen features in rising order, with their levels and their means."""
    space = touched.space
    mean = touched.centred.mean[chosen]
    if space.owned_features is None:
        return chosen, space.agree(levels).long(), mean
    own = torch.stack([space.owned_features[chosen] * _LEVELS + levels, mean], 1)
    table = torch.cat(space.comm.gather(own))
    keys, order = table[:, 0].long().sort()
    return keys // _LEVELS, keys % _LEVELS, table[order, 1]


def _column_along(touched: Touched, frequent: Frequent, square: float) -> Tensor | None:
    """Return x·m / ‖m‖² for this rank's samples, unless it varies too much to stand in for a constant."""
    column = touched.matrix.times(frequent.local(frequent.mean / square))
    (scatter,) = touched.space.comm.sum_numbers(float((column - 1).square().sum()))
    return column if scatter <= _MOST_VARIANCE * touched.centred.data.shape[0] else None


def _placed(touched: Touched, features: Tensor, levels: Tensor, mean: Tensor) -> Frequent:
    """Find the features among this rank's local ones, and mark them there with their levels."""
    space = touched.space
    present = torch.arange(len(features), device=features.device)
    places = features
    if space.features is not None:
        places = torch.searchsorted(space.features, features)
        present = (torch.cat([space.features, features.new_tensor([-1])])[places] == features).nonzero()[:, 0]
        places = places[present]
    marks = torch.zeros(space.local_size, dtype=torch.uint8, device=features.device)
    marks.index_copy_(0, places, (levels[present] + 1).byte())
    factors = mean.new_tensor([1.0] + [0.5 ** (level / _LEVELS_A_HALVING) for level in range(_LEVELS)])
    step_sizes = factors[levels + 1]
    return Frequent(
        features=features,
        step_sizes=step_sizes,
        root_steps=step_sizes.sqrt(),
        mean=mean.contiguous(),
        present=present,
        places=places,
        all_places=torch.full_like(features, -1).index_copy_(0, present, places),
        marks=marks,
        factors=factors if touched.matrix.sparse else step_sizes,
    )


def _with_intercept(touched: Touched, frequent: Frequent, step: float, is_given: bool) -> Frequent:
    """Add the model's intercept, or else the weight along the mean, if that one's curvature is beyond the limit."""
    if is_given:
        return frequent._replace(intercept=Intercept(step, frequent.mean.new_ones(1).expand(touched.matrix.shape[0])))
    (square,) = touched.space.comm.agree_on(float(frequent.mean @ frequent.mean))
    column = _column_along(touched, frequent, square) if square > step else None
    if column is None:
        return frequent._replace(mean=torch.zeros_like(frequent.mean))
    return frequent._replace(intercept=Intercept(step, column, penalty=1 / square))


def frequent_features(touched: Touched, curvature: float, limit: float, *, intercept: bool, smooth: bool) -> Frequent:
    """Choose the frequent features and their step sizes γ.

    `curvature` is a typical sample's, over the penalty's. `limit` bounds γ times a feature's curvature.
    """
    centred = touched.centred
    space = touched.space
    curvatures = space.agree(centred.squares(about_mean=intercept) * curvature)
    each_sample, bulk = _survey(touched, curvatures, limit)
    chosen = _candidates(touched, curvatures, _least_curvature(each_sample, limit, smooth, space.is_split))
    uncentred = 0.0  # the square of the rare features' mean, which holds Σ a back as the intercept's own step does
    if bulk > limit:
        limit = bulk
        (uncentred,) = space.total(float(centred.mean.square().index_fill_(0, chosen, 0.0).sum()))
    levels = ((curvatures[chosen] / limit).log2() * _LEVELS_A_HALVING).round().clamp(0, _LEVELS - 1)
    frequent = _placed(touched, *_from_owners(touched, chosen, levels))
    return _with_intercept(touched, frequent, limit / (curvature * centred.weight) + uncentred, is_given=intercept)
