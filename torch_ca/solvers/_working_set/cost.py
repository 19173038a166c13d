"""What the working set costs. Every rank solves the same block, so only the certificates' passes gain from ranks."""

from .._budget import most_in_gram
from .._iterations import (
    BLOCK_FRACTION,
    LEAST_EPOCHS,
    degeneracy,
    dual_epoch_seconds,
    dual_setup_seconds,
    gradient_seconds,
    kink_factor,
    loss_setup_seconds,
)
from .._task import Cost, Task
from .many_duals import UPDATES

_DENSE_BLOCK = 300  # beyond this many features, a dense block is a falling fraction of them
_DENSE_GRAM = 400  # the side of a typical Gram block
_ACTIVE_FRACTION = 0.7  # a pass reads this fraction of a block's entries, once some coordinates stay at zero
_ROUNDS = 8
_PASSES = 40  # passes over the block in a whole fit
_NEWTON_PASSES = 120  # the same, for a loss other than least squares
_MODEL_CALLS = 6  # iterations' worth of Python, to state a Newton step's quadratic model
_WHOLE_GRAM_ROUNDS = 50  # this many cost as much as forming the matrix
_FEW_SAMPLES = 1024  # up to which the block solver is one compiled kernel
_ACTIVE_SET_SOLVES = 10  # the factorisations that an active set takes
_MULTI_TASK_ROUNDS = 6
_MULTI_TASK_PASSES = 60
_KERNEL_CALLS = 30
_STEPS_A_WORD = 5  # entries of a Gram matrix that steps read from cache, in the time of a number from memory
_WIDE_CONDITION = 10  # the most that counts for the dual, and as much again for each sample that a feature has
# A factor on the dual's epochs where a few features dwarf the rest, since only linear solves then make progress.
_OUTLIER_EPOCHS = 1000
_UNSHRUNK = 2  # times the epochs, where no dual stays at a bound, so that a block is all the samples
# A smooth loss leaves most samples in the block, which is solved further than the gap needs. That doubles the work.
_REVISITS = 2
# Beyond any cache, a block's short rows each cost a miss in random order. SySCD reads them in buckets.
_BEYOND_CACHE = 2**28  # bytes
_MISSES = 3  # a hinge on a click log took three times as long as by SySCD
_EPOCHS_A_ROUND = 8
_MANY_TARGETS_CALLS = 12  # iterations' worth of Python in a fit of many Lassos
_FRESH_COPIES = 3  # a factor on moving all the data among ranks, since every copy lands in memory that must be mapped


def whole_gram_cost(task: Task) -> Cost:
    gram = task.split("rows") + task.gram(task.features, task.samples)
    return Cost(gram / task.solves + task.block_solve(task.features / 2) + task.product(), _WHOLE_GRAM_ROUNDS)


def many_targets_seconds(task: Task) -> float:
    """Price many Lassos that share the whole Gram matrix, with the targets divided among the ranks."""
    shared = task.split("rows") + task.gram(task.features, task.samples) + task.product(task.count)
    steps = _ROUNDS * BLOCK_FRACTION * task.features * task.accuracy_factor  # for each target
    stepping = task.count * task.vector(steps * task.features / _STEPS_A_WORD) / (task.ranks * task.threads)
    if not task.on_cpu:
        stepping += task.steps_in_turn(steps, task.count / task.ranks)
    return shared / task.solves + stepping + _MANY_TARGETS_CALLS * task.calls


def _gathering_seconds(task: Task, block: float) -> float:
    """Price gathering the fraction `block` of the columns, which later problems of a path reuse."""
    seconds = task.split("rows") + task.whole_width() + task.gathering(block)
    if task.sparse:
        return seconds + task.storing_by("columns")
    seconds += block * task.storing_by("columns")
    if task.samples > task.features:  # its Gram blocks are of columns that must be picked out first
        passes = 3 if task.stored_by == "rows" else 2
        seconds += passes * task.gram(min(task.features, _DENSE_GRAM), task.samples)
    return seconds


def primal_cost(task: Task) -> Cost:
    size = task.features
    block = BLOCK_FRACTION if task.sparse else BLOCK_FRACTION * min(1.0, _DENSE_BLOCK / size)
    each_round = task.product() + 3 * task.calls + 3 * task.message(size / 3) + task.vector(10 * size)
    if not task.least_squares:  # a new quadratic model, and a line search
        each_round += 3 * task.product() + 4 * task.losses() + 8 * task.message(size / 4) + _MODEL_CALLS * task.calls
    passes = _PASSES if task.least_squares else _NEWTON_PASSES
    steps = passes * task.accuracy_factor * block * _ACTIVE_FRACTION * task.product() * task.workers
    solving = kink_factor(task) * (_ROUNDS * each_round + steps)
    return Cost(_gathering_seconds(task, block) / task.solves + solving, kink_factor(task) * _ROUNDS)


def all_columns_cost(task: Task) -> Cost:
    """Price Newton steps with an L2 penalty, which leaves no feature out."""
    each_round = 4 * task.product() + 4 * task.losses() + (3 + _MODEL_CALLS) * task.calls
    steps = _NEWTON_PASSES * task.accuracy_factor * task.product() * task.workers
    setup = loss_setup_seconds(task) + task.storing_by("columns") / task.solves
    return Cost(setup + kink_factor(task) * (_ROUNDS * each_round + steps), kink_factor(task) * _ROUNDS)


def _epochs(task: Task) -> float:
    """Estimate the dual's epochs. They grow with the condition, until few samples are left off their bounds."""
    degenerate = 1 if task.smooth else degeneracy(task)
    outlying = _OUTLIER_EPOCHS if task.has_outliers else 1
    if task.duals_at_bounds:
        epochs = LEAST_EPOCHS + min(task.condition, _WIDE_CONDITION * (1 + task.samples / task.features))
    else:
        epochs = _UNSHRUNK * (LEAST_EPOCHS + task.condition)
    return epochs * task.accuracy_factor * outlying * degenerate


def many_duals_cost(task: Task) -> Cost:
    epochs = _epochs(task)
    rounds = 1 + epochs / UPDATES
    steps = (epochs * dual_epoch_seconds(task) / task.threads + 4 * rounds * task.calls) * task.count / task.ranks
    if not task.on_cpu:  # one program takes all of an output's steps
        steps = task.steps_in_turn(epochs * task.samples, task.count / task.ranks) + 4 * rounds * task.calls
    certificates = rounds * (2 * task.product(task.count) + 4 * task.count * task.losses() + 3 * task.calls)
    setup = _FRESH_COPIES * task.gathering(1) + dual_setup_seconds(task)
    return Cost(setup / task.solves + steps + certificates, rounds)


def dual_cost(task: Task) -> Cost:
    epochs = _epochs(task)
    steps = epochs * dual_epoch_seconds(task) * (_REVISITS if task.smooth else 1)
    if task.sparse and task.nbytes > _BEYOND_CACHE:
        steps *= _MISSES
    rounds = 2 + epochs / _EPOCHS_A_ROUND
    # Where passes stall, an active set on the Gram matrix ends them, if that is small or not far above the data.
    fits = task.samples <= max(_FEW_SAMPLES, min(2 * task.entries / task.samples, most_in_gram(task.budget)))
    if fits and (task.duals_at_bounds or task.least_squares):  # the logistic loss's dual is not quadratic
        on_gram = task.gram(task.samples, task.features) * task.ranks
        on_gram += _ACTIVE_SET_SOLVES * (1 if task.smooth else degeneracy(task)) * task.block_solve(task.samples)
        steps = min(steps, 3 * dual_epoch_seconds(task) + on_gram)
        rounds = min(rounds, 4)
    setup = _FRESH_COPIES * (task.split("columns") + task.gathering(1)) + dual_setup_seconds(task)
    return Cost(setup + steps + 4 * rounds * task.calls, rounds)


def _multi_task_block(task: Task) -> float:
    return min(task.features, max(_DENSE_GRAM, BLOCK_FRACTION * task.features), task.samples, most_in_gram(task.budget))


def multi_task_gram_cost(task: Task) -> Cost:
    """Price passes on the whole Gram matrix. A feature at zero takes no step, but each step updates all gradients."""
    shared = task.split("rows") + task.gram(task.features, task.samples) + task.product(task.outputs)
    passes = task.vector(_MULTI_TASK_PASSES * _multi_task_block(task) * task.features * task.outputs / 2)
    return Cost(shared / task.solves + passes + _MULTI_TASK_ROUNDS * task.calls, _MULTI_TASK_ROUNDS)


def multi_task_cost(task: Task) -> Cost:
    size = _multi_task_block(task)
    grams = task.gram(size, task.samples) * (1 if size == task.features else 3)
    passes = task.vector(_MULTI_TASK_PASSES * size**2 * task.outputs / 2)
    gradients = 2 * _MULTI_TASK_ROUNDS * gradient_seconds(task)
    return Cost(loss_setup_seconds(task) + grams + gradients + passes, _MULTI_TASK_ROUNDS)


def kernel_cost(task: Task) -> Cost:
    return Cost(2 * task.kernel_matrix() + _KERNEL_CALLS * (task.calls + task.message()))
