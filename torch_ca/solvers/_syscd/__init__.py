"""SySCD (Ioannou, Mendler-Dünner and Parnell, 2019): coordinate descent on replicas of the model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import ADDED_SETTING, integer
from ..._compute import choice
from ..._matrix import Data
from ..._problems.forms.proximal_dual import ProximalDual
from ..._problems.objective import Objective
from ..._problems.problem import Certifiable, Problem
from .._iterations import LEAST_EPOCHS, degeneracy, dual_epoch_seconds, dual_setup_seconds, plain_descent_cost
from .._method import Form, Method, form_on_features
from .._on_loss import TINY_ENTRIES
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import Cost, Task
from .fixed import FixedRun, Layout
from .measured import SWEEPS_APART, MeasuredRun
from .merging import Merging, affordable_merges, merge_seconds, merging_for

# With `dual="auto"`, a smooth loss on tall, ill-conditioned data is solved on the features.
_TALL = 4  # samples for each feature
_WELL_CONDITIONED = 30
# The epochs grow with the root of the condition, until the lag of the frequent features takes up the rest.
_EPOCH_GROWTH = 1.5
_MOST_EPOCHS = 16
_EPOCHS_FOR_DOUBLING = 0.1  # each doubling of the replicas adds this fraction to the epochs
# Ranks keep their rows, which slows the last digits: on text, a gap of 1e-6 takes four times the epochs of threads.
_FIXED_ROWS_POWER = 3.5
# Operations on a vector of the touched features, to merge the rare ones: among threads, and through their owners.
_RARE_OPERATIONS = 10
_OWNERS_OPERATIONS = 50
# Where duals stay at their bounds, a round sweeps again over the samples that still move.
_KINKED_SWEEPS = 12
_EPOCHS_A_ROUND = 1.5


@dataclass(frozen=True)
class SySCD(Layout, QuadraticSolver):
    """Coordinate descent on all cores and ranks. A seed, a thread count and a topology fix the result bit for bit.

    Each thread works on its own replica of the model, and the replicas are merged.

    Args:
        threads: The threads on each rank. By default as many as the process may use, and fewer for small data. More
            threads than cores take turns.
        bucket_size: Neighbouring coordinates that are visited together. By default one cache line of them, or up
            to eight among many samples.
        node_rounds: Merges within each NUMA node for each one between nodes and ranks.
        buckets_per_thread: The buckets that a thread visits in a round. By default a round is one epoch.
        updates_per_bucket: The steps in a visit to a bucket. By default one for each of its coordinates.
        repartition: Deal the buckets anew in each round. With False, each thread keeps its own.
        topology: The CPUs of each NUMA node. By default the system's.
        damping: "fixed" damps each replica by their number, as the paper does. "measured" damps them by how far their
            last steps overlapped, which takes far fewer epochs. It serves the dual, with the paper's `node_rounds`,
            `buckets_per_thread`, `updates_per_bucket` and `repartition` at their defaults; elsewhere it is "fixed".
        merges: How often the frequent features are merged in an epoch, with measured damping. The default follows
            their cost.
        dual: Work on the samples, or with False on the features. "auto" chooses by the data's shape.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=SySCD(threads=2)).fit(X, labels)
    """

    damping: str = field(default="measured", metadata=ADDED_SETTING)
    merges: int | None = field(default=None, metadata=ADDED_SETTING)
    dual: bool | str = field(default="auto", metadata=ADDED_SETTING)

    _names = {"syscd": {}}
    _split = "columns"

    def __post_init__(self) -> None:
        for name in ("threads", "bucket_size", "node_rounds", "buckets_per_thread", "updates_per_bucket", "merges"):
            if getattr(self, name) is not None or name == "node_rounds":
                integer(name, getattr(self, name))
        nodes = self.topology
        if nodes is not None and not (len(nodes) and all(np.ndim(node) == 1 and len(node) for node in nodes)):
            raise ValueError("topology must list the CPUs of each node, such as [[0, 1], [2, 3]].")
        choice("damping", self.damping, ("measured", "fixed"))
        choice("dual", self.dual, ("auto", True, False))

    def _is_measured(self) -> bool:
        plain = self.node_rounds == 1 and self.repartition and not (self.buckets_per_thread or self.updates_per_bucket)
        return self.damping == "measured" and plain

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        if task.kernel or task.over_budget or task.entries <= TINY_ENTRIES:
            return
        if task.outputs == 1 and not task.grouped:
            yield Method("SySCD", cls(1, dual=False), form_on_features(task), plain_descent_cost(task))
        for threads in {1, task.threads} if task.has_dual else ():
            solver = cls(threads, merges=affordable_merges(task, task.ranks * threads))
            name = f"SySCD with {threads} threads" if threads > 1 else "SySCD"
            yield Method(name, solver, Form.DUAL, solver._cost(task))

    def _cost(self, task: Task) -> Cost:
        replicas = task.ranks * (self.threads or task.threads)
        epochs = _epochs(task, replicas)
        sweeping = dual_epoch_seconds(task) / replicas
        merges = merging_for(task, replicas, self.merges).merges * merge_seconds(task) if replicas > 1 else 0.0
        operations = _OWNERS_OPERATIONS if task.has_owners else _RARE_OPERATIONS
        rare = task.exchange(value_bytes=2) + task.vector(operations * task.touched)
        if task.duals_at_bounds:
            sweeps = 1 if task.smooth else _KINKED_SWEEPS
            sweeping *= _EPOCHS_A_ROUND
            merges = sweeps * merges + _KINKED_SWEEPS * task.calls
            if replicas > task.ranks:
                merges += sweeps * task.calls  # to deal each sweep's samples to the threads
            rare *= max(1, sweeps / SWEEPS_APART)
        each = sweeping + merges + rare + task.calls
        return Cost(task.split("rows") + dual_setup_seconds(task) + epochs * each + 2 * task.losses(), epochs)

    def _prefers_dual(self, objective: Objective) -> bool:
        samples, features = objective.data.shape
        if not objective.loss.smooth or samples < _TALL * features:
            return True
        return objective.conditioning.condition < _WELL_CONDITIONED

    def _form(self, objective: Objective, on_dual: bool | None) -> Form:
        if self.dual is True and not objective.has_dual:
            raise ValueError(
                "dual=True needs one output, a built-in loss, and an L2 penalty with no weights or bounds."
            )
        return super()._form(objective, on_dual if self.dual == "auto" else bool(self.dual))

    def _merging(self, data: Data, smooth: bool) -> Merging:
        """Plan the merges of the replicas, for `data` that is split by rows."""
        comm = data.comm
        samples, features = data.shape
        if self.threads:
            replicas = self.threads * comm.size
        else:
            replicas = int(comm.sum_numbers(self._threads_for(data.local.stored))[0])
        sparse = data.local.sparse
        task = Task(
            samples=samples, features=features, entries=data.entries, sparse=sparse, smooth=smooth, ranks=comm.size
        )
        return merging_for(task, replicas, self.merges)

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        if form is Form.DUAL and self._is_measured():
            return objective.proximal_dual(self._merging(objective.data.split("rows"), objective.loss.smooth).limit)
        return super()._problem(objective, form)

    def _start(self, problem: Problem | ProximalDual, seed: int) -> Run[Any]:
        if isinstance(problem, ProximalDual):
            return MeasuredRun(problem, seed, self, self._merging(problem.data, problem.loss.loss.smooth))
        return FixedRun(problem, seed, self)


def _epochs(task: Task, replicas: int) -> float:
    is_wide = task.sparse and 2 * task.samples < task.features  # the samples are then nearly orthogonal
    if task.least_squares and not is_wide:  # no curvature fades, and the bound of Shalev-Shwartz and Zhang is about met
        alone = LEAST_EPOCHS + task.condition
    else:
        alone = min(LEAST_EPOCHS + _EPOCH_GROWTH * math.sqrt(task.condition), _MOST_EPOCHS)
    epochs = degeneracy(task) * alone * task.accuracy_factor * (1 + _EPOCHS_FOR_DOUBLING * math.log2(replicas))
    if task.ranks > 1:
        epochs *= max(1.0, task.accuracy_factor) ** _FIXED_ROWS_POWER
    return epochs
