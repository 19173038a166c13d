"""The public face of SySCD."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import ADDED_SETTING, choice, integer
from ..._problems.forms.proximal_dual import ProximalDual
from ..._problems.problem import Problem
from .._run import Run, Solver
from .fixed import Layout, SySCDRun
from .measured import MeasuredRun


@dataclass(frozen=True)
class SySCD(Layout, Solver):
    """Coordinate descent on all cores and ranks. A seed, a thread count and a topology fix the result bit for bit.

    Each thread works on its own replica of the model, and the replicas are merged.

    Args:
        threads: By default what the process may use, and fewer for small data. More threads than cores take turns.
        bucket_size: Neighbouring coordinates that are visited together. By default one cache line of them.
        node_rounds: Merges within each NUMA node for each one between nodes and ranks.
        buckets_per_thread: In a round. By default a round is one epoch.
        updates_per_bucket: By default one for each of its coordinates.
        repartition: Deal the buckets anew in each round. With False, each thread keeps its own.
        topology: The CPUs of each NUMA node. By default the system's.
        damping: "fixed" damps each replica by their number, as the paper does. "measured" damps them by how far their
            last steps overlapped, which takes far fewer epochs. It serves the dual, with the paper's `node_rounds`,
            `buckets_per_thread`, `updates_per_bucket` and `repartition` at their defaults; elsewhere it is "fixed".
        merges: Of the frequent features in each epoch, with measured damping. By default by what they cost.
        dual: Work on the samples, or with False on the features. "auto" chooses by the data's shape.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=SySCD(threads=2)).fit(X, labels)
    """

    damping: str = field(default="measured", metadata=ADDED_SETTING)
    merges: int | None = field(default=None, metadata=ADDED_SETTING)
    dual: bool | str = field(default="auto", metadata=ADDED_SETTING)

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

    def _start(self, problem: Problem | ProximalDual, seed: int) -> Run[Any]:
        if isinstance(problem, ProximalDual):
            return MeasuredRun(problem, seed, self, self.merges)
        return SySCDRun(problem, seed, self)
