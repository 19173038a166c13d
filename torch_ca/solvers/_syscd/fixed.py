"""SySCD, algorithm 1 of Ioannou, Mendler-Dünner and Parnell (2019), with the ranks as one more level above the nodes.

The paper's v is the shared vector, B is `bucket_size`, and T2, T3 and T4 are `node_rounds`,
`buckets_per_thread` and `updates_per_bucket`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compute import Columns, Lines, backend
from ..._compute.threads import side_by_side, thread_count
from ..._matrix.transfer import balanced_sizes
from ..._problems.problem import Problem
from .._owning import OwningRun
from .topology import cache_line_bytes, memory_nodes, pinned, place


@cache
def _coordinates_in_a_cache_line() -> int:
    return cache_line_bytes() // 8


class Node(NamedTuple):
    cpus: Sequence[int] | None
    threads: int
    span: slice  # the node's range of this rank's coordinates
    columns: Columns


@dataclass(frozen=True)
class Layout:
    """The settings that say how work is dealt to threads. `SySCD` describes them."""

    threads: int | None = None
    bucket_size: int | None = None
    node_rounds: int = 1
    buckets_per_thread: int | None = None
    updates_per_bucket: int | None = None
    repartition: bool = True
    topology: Sequence[Sequence[int]] | None = None

    def _threads_for(self, lines: Lines) -> int:
        return self.threads or (thread_count(lines.values.numel()) if lines.values.is_cpu else 1)

    def nodes(self, columns: Columns) -> list[Node]:
        """Divide this rank's coordinates among the memory nodes that its threads run on."""
        lines = columns.lines
        threads = self._threads_for(lines)
        placement = place(threads, self.topology or memory_nodes())
        if len(placement) == 1 or not len(lines):
            return [Node(None, threads, slice(0, len(lines)), columns)]
        edges = np.cumsum([0, *balanced_sizes(lines.counts, len(placement))]).tolist()

        def first_touch(k: int) -> Node:  # a page lands on the node of the thread that first writes it
            cpus, threads = placement[k]
            with pinned(cpus):
                own = torch.arange(edges[k], edges[k + 1], device=lines.values.device)
                part = columns._replace(
                    lines=backend(own).take(lines, own),
                    terms=columns.terms[own],
                    curvature=columns.curvature[own],
                    basis=None if columns.basis is None else columns.basis[own],
                    width=None,
                )
            return Node(cpus, threads, slice(edges[k], edges[k + 1]), part)

        return side_by_side(first_touch, len(placement))

    def _orders(self, node: Node, count: int, random: np.random.Generator, lines: int = 1) -> list[Tensor]:
        """Deal `count` coordinates to a node's threads, in buckets that by default fill so many cache `lines`."""
        from ..._compute.cpu.descent import deal

        size = self.bucket_size or lines * _coordinates_in_a_cache_line()
        buckets = -(-count // size)
        device = node.columns.lines.values.device
        if self.repartition:
            hands = np.array_split(random.permutation(buckets), node.threads)
        else:
            hands = [random.permutation(hand) for hand in np.array_split(np.arange(buckets), node.threads)]
        if self.buckets_per_thread is not None:
            hands = [np.resize(hand, self.buckets_per_thread) if len(hand) else hand for hand in hands]
        updates = self.updates_per_bucket or size
        return [deal(hand, size, count, updates, int(random.integers(2**62))).to(device) for hand in hands]


class FixedRun(OwningRun):
    """SySCD with the paper's damping: σ replicas each take σ times the curvature, and are then averaged."""

    name = "SySCD"

    def __init__(self, problem: Problem, seed: int, layout: Layout) -> None:
        super().__init__(problem, seed)
        self._layout = layout
        self._nodes = layout.nodes(self.design.columns(self.design.matrix.by_columns(), self.span, problem.terms))
        self.counters["threads"] = sum(node.threads for node in self._nodes)

    def _sweep(self, node: Node, order: Tensor, start: Tensor) -> tuple[Tensor, float]:
        """Sweep a replica of `start`, the shared vector followed by the correction. Return it, and the progress."""
        replicas = self.problem.comm.size * len(self._nodes) * node.threads
        with pinned(node.cpus):
            replica = private_copy(start)
            values = self.problem.point.coefficients[self.span][node.span]
            point = values, replica[:-2], replica[-2:]
            return replica, float(backend(values).sweep(node.columns, order, *point, replicas=replicas))

    def round(self) -> None:
        point = self.problem.point
        random = self.random()
        start = torch.cat([point.shared_vector, point.correction])
        shared = [start] * len(self._nodes)
        progress = 0.0
        for _ in range(self._layout.node_rounds):
            tasks = [
                partial(self._sweep, node, order, own)
                for node, own in zip(self._nodes, shared, strict=True)
                for order in self._layout._orders(node, len(node.columns.lines), random)
            ]
            replicas, progresses = zip(*side_by_side(partial(_call, tasks), len(tasks)), strict=True)
            progress += sum(progresses)
            edges = accumulate((node.threads for node in self._nodes), initial=0)
            shared = [_mean(replicas[first:last]) for first, last in pairwise(edges)]
        change = (_mean(shared) - start) / self.problem.comm.size
        self.commit(change[:-2], change[-2:], progress)


def _call(tasks: Sequence[Callable[[], Any]], index: int) -> Any:
    return tasks[index]()


def private_copy(vector: Tensor) -> Tensor:
    """Copy `vector` on the calling thread alone; torch's own copy would start threads of its own."""
    return torch.from_numpy(vector.numpy().copy()) if vector.is_cpu else vector.clone()


def _mean(vectors: Sequence[Tensor]) -> Tensor:
    return vectors[0] if len(vectors) == 1 else sum(vectors[1:], vectors[0]) / len(vectors)
