"""The machine as SySCD sees it: its cache line, and which CPUs share a memory node."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..._compute.threads import allowed_cpus

SYSTEM = Path("/sys/devices/system")


def cache_line_bytes(system: Path = SYSTEM) -> int:
    try:
        return max(8, int((system / "cpu/cpu0/cache/index0/coherency_line_size").read_text()))
    except (OSError, ValueError):
        return 64


def memory_nodes(system: Path = SYSTEM) -> list[list[int]]:
    """Return the CPUs that this process may use in each NUMA node, or a single node if the system does not say."""
    nodes = []
    try:
        for path in sorted(system.glob("node/node*/cpulist")):
            ranges = [part.split("-") for part in path.read_text().strip().split(",") if part]
            nodes.append([cpu for r in ranges for cpu in range(int(r[0]), int(r[-1]) + 1) if cpu in allowed_cpus()])
    except (OSError, ValueError):
        nodes = []
    return [node for node in nodes if node] or [sorted(allowed_cpus())]


def place(threads: int, nodes: Sequence[Sequence[int]]) -> list[tuple[Sequence[int], int]]:
    """Spread the threads evenly over as few nodes as hold them, largest first. Return each one's CPUs and threads."""
    used: list[Sequence[int]] = []
    for node in sorted(nodes, key=len, reverse=True):
        if sum(map(len, used)) < threads:
            used.append(node)
    return [(node, len(range(k, threads, len(used)))) for k, node in enumerate(used)]  # as cards are dealt


@contextmanager
def pinned(cpus: Sequence[int] | None) -> Iterator[None]:
    """Keep the calling thread on those of `cpus` that it may use."""
    before = allowed_cpus() if cpus is not None and hasattr(os, "sched_setaffinity") else set()
    wanted = before.intersection(cpus or ())
    if wanted:
        os.sched_setaffinity(0, wanted)
    try:
        yield
    finally:
        if wanted:
            os.sched_setaffinity(0, before)
