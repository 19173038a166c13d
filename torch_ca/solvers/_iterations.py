"""How many iterations the first-order and Newton methods typically take, and what one on the loss costs.

The factors were fitted to runs on random and public data, to the default tolerance.
"""

import math
from typing import NamedTuple

from ._task import Task

BLOCK_SHARE = 0.3  # of the entries, that a sparse model's working set holds
ILL_CONDITIONED = 100
TALL = 4  # samples for each feature, from which a smooth loss takes far fewer Newton steps than sweeps of its dual
# With a weak penalty and few samples for each feature, nearly every sample that counts lies at the margin, where the
# curvature jumps. Dense fits of 1.3 to 4 samples a feature took 8 to 11 times their usual steps.
_CROWDED_MARGIN = 10
_CROWDED_IF_SMOOTH = 2  # samples for each feature; with more, the dual is slower still
_CROWDED_IF_KINKED = 5


class Growth(NamedTuple):
    """Iterations, as least + factor·√(condition number), up to `most`."""

    least: float
    factor: float
    most: float


_SPARSE = Growth(least=8, factor=2.5, most=40)  # a diagonal preconditioner evens out most of it
_SHORT_ROWS = Growth(least=8, factor=2.5, most=150)  # in uneven units, see `curvature_is_patchy`
_ALIKE = Growth(least=8, factor=2.5, most=15)  # sparse features that are about equally frequent hardly ever meet
_DENSE = Growth(least=10, factor=6, most=250)
_UNCORRELATED = 50  # iterations at most, on dense features that are independent and alike
_SHORT_ROW = 30  # entries
_PATCHY_FROM = 2  # samples for each feature; with fewer, the samples are separated and all of them curved


def has_short_rows(task: Task) -> bool:
    return task.sparse and task.entries <= _SHORT_ROW * task.samples


def curvature_is_patchy(task: Task) -> bool:
    """Whether one feature in large units decides many a sample's score.

    Each feature's curvature then changes by itself from step to step, and no fixed scaling follows it.
    """
    is_spread_out = task.has_uneven_units and not task.has_outliers
    is_tall = task.samples >= _PATCHY_FROM * task.features
    return has_short_rows(task) and is_spread_out and is_tall and not task.least_squares


def _is_tall_and_alike(task: Task) -> bool:
    return task.samples >= TALL * task.features and task.features / 2 <= task.effective_rank < math.inf


def krylov_iterations(task: Task) -> float:
    """Of conjugate gradients or L-BFGS."""
    growth = _SPARSE if task.sparse else _DENSE
    if curvature_is_patchy(task):
        growth = _SHORT_ROWS
    elif task.sparse and task.least_squares and _is_tall_and_alike(task):
        growth = _ALIKE
    usual = min(growth.least + growth.factor * math.sqrt(task.condition * task.samples_each), growth.most)
    if task.smooth and not (task.least_squares or task.duals_at_bounds):
        usual = min(usual, _UNCORRELATED * math.sqrt(task.redundancy))
    return usual * task.accuracy_factor


def crowding(task: Task) -> int:
    """A factor on the steps of a method on the loss."""
    most = _CROWDED_IF_SMOOTH if task.smooth else _CROWDED_IF_KINKED
    has_margin = task.duals_at_bounds and task.has_dual and not (task.sparse and task.smooth)
    crowded = has_margin and task.samples <= most * task.features and task.condition > ILL_CONDITIONED
    return _CROWDED_MARGIN if crowded else 1


def gradient_seconds(task: Task, share: float = 1.0, with_owners: bool = False) -> float:
    """One evaluation of the loss and its gradient, on a `share` of the entries."""
    passes = 2 if task.sparse or task.outputs > 2 else 1.5  # dense rows stay in cache from one product to the next
    words = task.features * task.outputs * share**2  # the features in use are the frequent ones
    sending = (
        task.exchange(value_bytes=4, outputs=task.outputs) if with_owners and task.has_owners else task.message(words)
    )
    return passes * share * task.product(task.outputs) + task.losses() + sending + 3 * task.calls


def loss_setup_seconds(task: Task, with_owners: bool = False) -> float:
    """The first and last certificates, and the collectives for the constant model."""
    certificates = 2 * gradient_seconds(task, with_owners=with_owners)
    return task.split("rows") + task.whole_width() + certificates + 3 * task.message()


_VISIT = 5e-8  # seconds for a coordinate step beside its entries
_VISIT_WITH_LOGARITHM = 1.2e-7
_PASSES_AN_EPOCH = 2.5  # a product and an update, in random order
# The steps that a GPU's guard lets run at once, as counted on the stand-in: as a rule, and on sparse smooth problems.
_IN_FLIGHT = 8
_SPARSE_IN_FLIGHT = 64
_SETUP_PASSES = 3
_SETUP_OPERATIONS = 30  # on a vector of the features
_SETUP_COLLECTIVES = 5  # short ones, beside those that every method takes
_OWNERS_COLLECTIVES = 12
_LEAST_EPOCHS = 3.5
_EPOCHS_FOR_CONDITION = 1.5
_NEARLY_SQUARE = 0.6  # samples for each feature, beyond which the gap falls sooner than that eigenvalue's part does
# Times the usual epochs, where the dual is crowded. Dense fits then take thousands, and sparse ones hundreds.
_CROWDED_DENSE_EPOCHS = 300
_CROWDED_SPARSE_EPOCHS = 20
_LOUD_A_SAMPLE = 0.5  # features; with fewer, the samples' Gram matrix is far from full rank in them
_STIFF = 1000  # a feature's curvature over the penalty's: ten times the most that SySCD leaves unsoftened


def dual_epoch_seconds(task: Task) -> float:
    """Of coordinate descent over all samples, on one core or one GPU."""
    if not task.on_cpu:
        rarely_collide = task.sparse and not task.duals_at_bounds
        in_flight = _SPARSE_IN_FLIGHT if rarely_collide else _IN_FLIGHT
        return task.steps_in_turn(task.samples / in_flight) + _PASSES_AN_EPOCH * task.product() * task.ranks
    visit = _VISIT if task.duals_at_bounds or task.least_squares else _VISIT_WITH_LOGARITHM
    return _PASSES_AN_EPOCH * task.product() * task.workers + task.samples * visit


def dual_is_crowded(task: Task) -> bool:
    """Whether about as many duals as features are off their bounds. Their Gram matrix is then nearly singular."""
    return not task.smooth and crowding(task) > 1 and task.samples > _NEARLY_SQUARE * task.features


def loud_features_abound(task: Task) -> bool:
    """Whether an SVM on sparse data has stiff features, and about as many of them as samples, or more.

    No few features then dominate the samples' Gram matrix, so plain descent on the dual is quick.
    """
    stiffness = task.condition * task.samples / task.effective_rank
    abound = task.effective_rank >= _LOUD_A_SAMPLE * task.samples
    return task.sparse and task.duals_at_bounds and abound and stiffness > _STIFF


def dual_epochs(task: Task) -> float:
    """Among many more features than samples, the samples are nearly orthogonal, whatever the condition.

    As they grow as many, their Gram matrix's least eigenvalue falls as (1 − √(samples / features))², by the law of
    Marchenko and Pastur. Duals that rest at a bound take no part in that.
    """
    most = 3 + task.samples_each
    if not task.duals_at_bounds:
        most = max(most, 3 / (1 - math.sqrt(min(task.samples_each, _NEARLY_SQUARE))) ** 2)
    epochs = (_LEAST_EPOCHS + _EPOCHS_FOR_CONDITION * min(task.condition, most)) * task.accuracy_factor
    if dual_is_crowded(task):
        epochs *= _CROWDED_SPARSE_EPOCHS if task.sparse else _CROWDED_DENSE_EPOCHS
    return epochs


def dual_setup_seconds(task: Task) -> float:
    """The moments, the certificates, and gathering the model."""
    collectives = _OWNERS_COLLECTIVES if task.has_owners else _SETUP_COLLECTIVES
    sending = task.exchange(value_bytes=8) + task.message(task.features / 2) + collectives * task.message()
    vectors = task.whole_width() + task.vector(_SETUP_OPERATIONS * task.touched)
    return _SETUP_PASSES * task.product() + task.storing_by("rows") + sending + vectors
