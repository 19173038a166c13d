"""How many iterations the iterative methods typically take, and what one costs.

The factors were fitted to runs on random and public data, to the default tolerance. They are coarse on purpose: a
method that is slower than they say hands over by itself (`_forecast.py`).
"""

import math

from ._task import Cost, Task

BLOCK_FRACTION = 0.3  # the fraction of the entries that a sparse model's working set holds
# Conjugate gradients and L-BFGS take least + growth·√(condition number) iterations, up to a limit.
_LEAST_ITERATIONS = 8
_ITERATION_GROWTH = 2.5
MOST_ITERATIONS = 40  # on sparse features, where a diagonal preconditioner evens out most of the spectrum
_FREQUENT_POWER = 0.25  # frequent sparse features overlap, and the iterations grow with this power of their curvature
_CORRELATED = 4  # a factor on the iterations for dense features
_STAND_INS = 10  # smooth problems' worth of iterations, for a loss with kinks
_DEGENERATE = 20  # a nearly degenerate SVM takes this many times the usual iterations
# The condition numbers from which a penalty counts as very weak. Kinks make an SVM degenerate sooner.
_WEAK_IF_SMOOTH = 1e6
_WEAK_IF_KINKED = 1e4
_FEW_IF_SMOOTH = 4  # samples for each feature; with more, the classes overlap and the squared hinge is curved
_FEW_IF_KINKED = 10
_VISIT = 5e-8  # seconds for a coordinate step, on top of reading its entries
_VISIT_WITH_LOGARITHM = 1.2e-7
_PASSES_AN_EPOCH = 2.5  # a product and an update, in random order
# The steps that a GPU's guard lets run at once, as counted on the stand-in: as a rule, and on sparse smooth problems.
_IN_FLIGHT = 8
_SPARSE_IN_FLIGHT = 64
_SETUP_PASSES = 3
_SETUP_OPERATIONS = 30  # operations on a vector of the features
_SETUP_COLLECTIVES = 5  # short ones, in addition to those that every method takes
_OWNERS_COLLECTIVES = 12
LEAST_EPOCHS = 3.5  # coordinate descent on a dual takes at least this many
_PLAIN_EPOCHS = 300  # coordinate descent takes this many with no working set and no correction for heavy columns


def krylov_iterations(task: Task, most: float = MOST_ITERATIONS) -> float:
    """Estimate the iterations of conjugate gradients or L-BFGS. `most` is their limit on sparse features."""
    condition = task.condition * max(1.0, task.samples / task.features)
    usual = min(_LEAST_ITERATIONS + _ITERATION_GROWTH * math.sqrt(condition), most)
    if not task.sparse:
        return _CORRELATED * usual * task.accuracy_factor
    frequent = _LEAST_ITERATIONS * task.feature_curvature**_FREQUENT_POWER
    # A classifier's curvature fades as it fits the frequent features. That of least squares stays.
    return max(usual, frequent if task.least_squares else min(frequent, most)) * task.accuracy_factor


def degeneracy(task: Task) -> int:
    """Return a factor on iterations where an SVM is nearly a linear program, with most of its samples at the margin.

    That takes a very weak penalty, and not many more samples than features. Only a factorisation is then quick.
    """
    most = _FEW_IF_SMOOTH if task.smooth else _FEW_IF_KINKED
    least_condition = _WEAK_IF_SMOOTH if task.smooth else _WEAK_IF_KINKED
    is_nearly_square = task.features / 2 <= task.samples <= most * task.features
    is_weak = task.duals_at_bounds and task.has_dual and task.condition > least_condition
    return _DEGENERATE if is_weak and is_nearly_square else 1


def kink_factor(task: Task) -> int:
    """Return a factor on the iterations of a method on the loss, which smooths any kinks again and again."""
    return (1 if task.smooth else _STAND_INS) * degeneracy(task)


def gradient_seconds(task: Task, fraction: float = 1.0, with_owners: bool = False) -> float:
    """Price one evaluation of the loss and its gradient, on a `fraction` of the entries."""
    passes = 2 if task.sparse or task.outputs > 2 else 1.5  # dense rows stay in cache from one product to the next
    words = task.features * task.outputs * fraction**2  # the features in use are the frequent ones
    sending = (
        task.exchange(value_bytes=4, outputs=task.outputs) if with_owners and task.has_owners else task.message(words)
    )
    return passes * fraction * task.product(task.outputs) + task.losses() + sending + 3 * task.calls


def loss_setup_seconds(task: Task, with_owners: bool = False) -> float:
    """Price the first and last certificates, and the collectives for the constant model."""
    certificates = 2 * gradient_seconds(task, with_owners=with_owners)
    return task.split("rows") + task.whole_width() + certificates + 3 * task.message()


def dual_epoch_seconds(task: Task) -> float:
    """Price an epoch of coordinate descent over all samples, on one core or one GPU."""
    if not task.on_cpu:
        rarely_collide = task.sparse and not task.duals_at_bounds
        in_flight = _SPARSE_IN_FLIGHT if rarely_collide else _IN_FLIGHT
        return task.steps_in_turn(task.samples / in_flight) + _PASSES_AN_EPOCH * task.product() * task.ranks
    visit = _VISIT if task.duals_at_bounds or task.least_squares else _VISIT_WITH_LOGARITHM
    return _PASSES_AN_EPOCH * task.product() * task.workers + task.samples * visit


def dual_setup_seconds(task: Task) -> float:
    """Price the moments, the certificates, and gathering the model."""
    collectives = _OWNERS_COLLECTIVES if task.has_owners else _SETUP_COLLECTIVES
    sending = task.exchange(value_bytes=8) + task.message(task.features / 2) + collectives * task.message()
    vectors = task.whole_width() + task.vector(_SETUP_OPERATIONS * task.touched)
    return _SETUP_PASSES * task.product() + task.storing_by("rows") + sending + vectors


def plain_descent_cost(task: Task, rounds_an_epoch: float = 1.0) -> Cost:
    """Price the papers' plain coordinate methods. They were never the quickest, so they only ever take over."""
    epochs = _PLAIN_EPOCHS * kink_factor(task) * task.accuracy_factor
    each_round = 3 * task.calls + task.message(max(task.samples, task.features) / rounds_an_epoch)
    epoch = dual_epoch_seconds(task) + rounds_an_epoch * each_round
    return Cost(task.split("columns") + task.transposition() + epochs * epoch, epochs * rounds_an_epoch)
