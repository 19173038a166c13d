"""SySCD, algorithm 1 of Ioannou, Mendler-Dünner and Parnell (2019), with the ranks as one more level above the nodes.

The paper's shared vector v is the image, B is `bucket_size`, and T2, T3 and T4 are `node_rounds`,
`buckets_per_thread` and `updates_per_bucket`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compute import Columns, backend
from ..._compute.threads import side_by_side, thread_count
from ..._matrix.transfer import balanced_sizes
from ..._problems.problem import Problem
from .._owning import OwningRun
from .topology import cache_line_bytes, memory_nodes, pinned, place


class Node(NamedTuple):
    cpus: Sequence[int] | None
    threads: int
    span: slice  # among this rank's coordinates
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

    def nodes(self, columns: Columns) -> list[Node]:
        """This rank's coordinates, parted among the memory nodes that its threads run on."""
        lines = columns.lines
        threads = self.threads or (thread_count(lines.values.numel()) if lines.values.is_cpu else 1)
        placement = place(threads, self.topology or memory_nodes())
        if len(placement) == 1 or not len(lines):
            return [Node(None, threads, slice(0, len(lines)), columns)]
        edges = np.cumsum([0, *balanced_sizes(lines.counts, len(placement))]).tolist()

        def first_touch(k: int) -> Node:  # a page lands on the node of the thread that first writes it
            with pinned(placement[k][0]):
                own = torch.arange(edges[k], edges[k + 1], device=lines.values.device)
                parts = backend(own).take(lines, own), columns.terms[own], columns.curvature[own], columns.weights
                basis = None if columns.basis is None else columns.basis[own]
            return Node(*placement[k], slice(edges[k], edges[k + 1]), Columns(*parts, basis, columns.core))

        return side_by_side(first_touch, len(placement))


class SySCDRun(OwningRun):
    name = "SySCD"

    def __init__(self, problem: Problem, seed: int, settings: Layout) -> None:
        super().__init__(problem, seed)
        self.settings, self.bucket_size = settings, settings.bucket_size or cache_line_bytes() // 8
        self.nodes = settings.nodes(self.design.columns(self.design.matrix.by_columns(), self.span, problem.terms))
        self.counters["threads"] = sum(node.threads for node in self.nodes)

    def _deal(self, node: Node, random: np.random.Generator) -> list[np.ndarray]:
        count, share = -(-len(node.columns.lines) // self.bucket_size), self.settings.buckets_per_thread
        if self.settings.repartition:
            hands = np.array_split(random.permutation(count), node.threads)
        else:
            hands = [random.permutation(hand) for hand in np.array_split(np.arange(count), node.threads)]
        return hands if share is None else [np.resize(hand, share if len(hand) else 0) for hand in hands]

    def round(self) -> None:
        from ..._compute.cpu.descent import deal

        point, random, size = self.problem.point, self.random(), self.bucket_size
        node_replicas = self.problem.comm.size * len(self.nodes)
        start = torch.cat([point.image, point.correction])
        shared, progress = [start] * len(self.nodes), 0.0

        def work(task: int) -> tuple[Tensor, Tensor | float]:
            k, buckets, seed = tasks[task]
            node = self.nodes[k]
            with pinned(node.cpus):
                order = deal(buckets, size, len(node.columns.lines), self.settings.updates_per_bucket or size, seed)
                replica, values = private_copy(shared[k]), point.coefficients[self.span][node.span]
                replicas = node_replicas * node.threads
                return replica, backend(values).sweep(
                    node.columns, order.to(values.device), values, replica[:-2], replica[-2:], replicas
                )

        for _ in range(self.settings.node_rounds):
            hands = [(k, hand) for k, node in enumerate(self.nodes) for hand in self._deal(node, random)]
            tasks = [(k, hand, int(random.integers(2**62))) for k, hand in hands]
            results = side_by_side(work, len(tasks))
            progress += sum(float(moved) for _, moved in results)
            for k in range(len(self.nodes)):  # a replica moved σ times as far as its steps, so their sum is the mean
                shared[k] = _mean([replica for (replica, _), task in zip(results, tasks, strict=True) if task[0] == k])
        change = (_mean(shared) - start) / self.problem.comm.size
        self.commit(change[:-2], change[-2:], progress)


def private_copy(vector: Tensor) -> Tensor:
    """Written by the calling thread alone; torch's own copy would start threads of its own."""
    return torch.from_numpy(vector.numpy().copy()) if vector.is_cpu else vector.clone()


def _mean(vectors: list[Tensor]) -> Tensor:
    return vectors[0] if len(vectors) == 1 else sum(vectors[1:], vectors[0]) / len(vectors)
