"""How often replicas are merged, and how much curvature a feature may then keep.

Between two merges, the replicas together correct an error in a weight about γ·curvature / merges times over. Where that
is near 1 they need no damping. So on sparse data the limit on γ·curvature follows the merges, and few of them serve.
"""

import math
from typing import NamedTuple

from ..._problems.forms.frequent import most_frequent
from .._iterations import dual_epoch_seconds
from .._task import Task

_HIGHEST_LIMIT = 100  # for dense data, whose correlated directions converge more slowly under a lower one
# The limit for sparse data, for each merge: a + b / replicas, since few replicas lose little by damping.
_SMOOTH = 2.5, 10.0
# Ranks keep their rows. Errors in their duals that cancel between ranks never show in a merge, and each rank's own
# curvature slows their decay. So that is kept low, and a longer multiplier step makes up for it.
_SMOOTH_ON_RANKS = 1.0, 2.5
_MULTIPLIER_STEP_ON_RANKS = 1.5
_KINKED = 0.8, 1.5  # a sample off its bounds answers a change of score in full
_SPARSE_MERGES = 6  # the usual merges in an epoch
_CHEAP_MERGES = 16  # the merges where they cost little. The extra ones leave less noise in the model, and save an epoch
_KINKED_MERGES = 2  # the merges in a sweep for a loss with kinks, most of whose sweeps are short
_FEWEST_MERGES = 3  # fewer cost epochs
_DENSE_MERGES_EACH = 4  # for each replica: dense features are all shared
_DENSE_MERGES_ON_RANKS = 22  # threads are dealt like samples, but ranks may hold unlike ones, whose models part faster
_MERGING_TIME = 0.15  # merges beyond the fewest may take this fraction of an epoch's time
_ENTRIES_A_SLOT = 10**6  # a single replica pauses this often, up to `_MOST_PAUSES`, for its lagging weights
_MOST_PAUSES = 4
_MERGE_OPERATIONS = 5  # a merge's operations on a vector of the frequent features


class Merging(NamedTuple):
    replicas: int  # on all ranks
    merges: int  # how often the frequent features are merged in an epoch
    limit: float  # the limit on γ·curvature
    multiplier_step: float = 1.0


def usual_merges(task: Task, replicas: int) -> int:
    if replicas == 1:
        return int(min(max(task.entries // _ENTRIES_A_SLOT, 1), _MOST_PAUSES)) if task.sparse else 1
    if task.sparse:
        return _SPARSE_MERGES if task.smooth else _KINKED_MERGES
    return max(2 + _DENSE_MERGES_EACH * replicas, _DENSE_MERGES_ON_RANKS if task.ranks > 1 else 0)


def merge_seconds(task: Task) -> float:
    frequent = min(task.features, most_frequent(task.entries)) if task.sparse else task.features
    sending = task.message(frequent / 2)  # rounding shortens it, but takes time too
    return sending + task.vector(_MERGE_OPERATIONS * frequent) + task.calls / 2


def affordable_merges(task: Task, replicas: int) -> int:
    """Return the usual number, or fewer on a slow link, and more where they cost little."""
    usual = usual_merges(task, replicas)
    if replicas == 1:
        return usual
    most = _CHEAP_MERGES if task.sparse and task.smooth else usual
    fewest = usual
    if task.ranks > 1:
        fewest = _FEWEST_MERGES if task.sparse else math.ceil(2 * math.sqrt(replicas))
    affordable = _MERGING_TIME * dual_epoch_seconds(task) / replicas / merge_seconds(task)
    return int(min(most, max(fewest, affordable)))


def merging_for(task: Task, replicas: int, merges: int | None) -> Merging:
    if merges is None or replicas == 1:
        merges = usual_merges(task, replicas)
    if not task.sparse or merges == replicas == 1:
        return Merging(replicas, merges, _HIGHEST_LIMIT)
    if task.smooth and task.ranks > 1:
        many, few = _SMOOTH_ON_RANKS
        limit = merges * (many + few / task.ranks)
    else:
        many, few = _SMOOTH if task.smooth else _KINKED
        limit = max(min(merges, _SPARSE_MERGES), merges * _SPARSE_MERGES / _CHEAP_MERGES) * (many + few / replicas)
    return Merging(replicas, merges, min(limit, _HIGHEST_LIMIT), _MULTIPLIER_STEP_ON_RANKS if task.ranks > 1 else 1.0)
