"""DuHL, algorithm 2 of Dünner, Parnell and Jaggi (2017): duality gaps choose the columns to keep in fast memory.

The paper's unit A is where the data lies (a disk or the host), unit B is `device`, and z is the gap memory.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._comm.launch import find_device
from ..._compute import backend
from ..._memory import memory_limit, require_memory
from ..._problems.operators.quadratic import Cache, Point
from ..._problems.problem import Certificate, Problem
from ..._types import State
from .._budget import budget_bytes
from .._owning import OwningRun
from .resident import Resident

if TYPE_CHECKING:
    from . import DuHL

# Fractions of a refresh, as in `_stalest`: for the largest gaps, and for those and the nearest to moving together.
_FOR_LARGEST = Fraction(1, 3)
_FOR_URGENT = Fraction(5, 6)
_RESIDENT_EDGE = 1 + 1e-9  # a factor on a resident column's gap, so that it wins a tie
# A factor on the slack of resident columns at a bound. They keep their order, ahead of the others at a bound.
_NEARLY_ZERO = 1e-200
_INNER_RATIO = 1e-6  # the resident block is solved once a pass makes this fraction of the first one's progress
_REFRESH_ENTRIES = 2**20  # what the background worker reads between looks at whether to stop


class _FastMemory(Cache):
    resident: Resident | None = None


class DuHLRun(OwningRun):
    name = "DuHL"

    def __init__(self, problem: Problem, seed: int, settings: "DuHL", is_inner: bool = False) -> None:
        super().__init__(problem, seed)
        # A certificate knows every gap. A repeatable fit must not depend on when its caller asks for one, so it takes
        # only the first one's gaps. Within a Newton step, certificates come at fixed times, and all of them serve.
        self._takes_certified_gaps = settings.refresh is None or (is_inner and settings.refresh_order == "urgent")
        self.settings = settings
        slow = self.design.matrix
        self.counts = slow.column_counts() if slow.mapped else slow.by_columns().counts
        with problem.comm.together():
            self.fast = slow.device if settings.device is None else find_device(settings.device)
            largest = int(self.counts.max()) * slow.stored.entry_bytes if len(self.counts) else 0
            given = settings.memory_budget
            usual = min(slow.nbytes // 4, memory_limit(self.fast) // 2)
            budget = max(usual, largest) if given is None else budget_bytes(given, slow.nbytes)
            if budget < largest:
                unit = "feature" if problem.form == "primal" else "sample"
                raise ValueError(
                    f"memory_budget is {budget:,} bytes, less than one column: the largest {unit} takes {largest:,}."
                )
            require_memory(min(budget, slow.nbytes), "DuHL's memory_budget", "Lower it.", self.fast)
        held = self.design.cache(_FastMemory)
        self.resident = held.resident = held.resident or Resident(slow, self.counts, budget, self.fast)
        self.memory: Tensor | None = None
        self._drift = 0.0  # the length of the model's path so far
        self._seen = self.design.zeros(len(self.counts))  # the drift when each gap was last computed
        self._cursor = 0  # how far the sequential rule, or the refresh, has got
        self._cycle = self._shuffled()
        self.counters |= {"bytes_copied": 0, "bytes_refreshed": 0, "bytes_certified": 0}

    def _shuffled(self) -> Tensor:
        return torch.from_numpy(np.random.default_rng(self.seed).permutation(len(self.counts))).to(self.counts.device)

    def _gaps(self, point: Point, own: Tensor, correlations: Tensor) -> Tensor:
        which = own + self.span.start
        problem = self.problem
        self._seen[own] = self._drift
        gradient = self.design.corrected(correlations, which, point)
        return backend(gradient).gaps(problem.terms[which], point.coefficients[which], gradient, problem.objective)

    def _refresh(self, point: Point, own: Tensor) -> None:
        """Recompute some remembered gaps from the slow memory."""
        assert self.memory is not None
        slow = self.design.matrix
        self.memory[own] = self._gaps(point, own, slow.correlate(self.design.weighted(point.shared_vector), own))
        entries = int(self.counts[own].sum()) if slow.has_columns else slow.entries
        self.counters["bytes_refreshed"] += entries * slow.stored.entry_bytes

    def _stalest(self, count: int) -> Tensor:
        """Return coordinates outside the block to refresh, of three kinds.

        Those with the largest gaps are about to be copied in, on figures that may be stale. One at a bound may
        have begun to move, if its slack is small relative to the drift since it was seen. The others take turns.
        """
        assert self.memory is not None
        if self.settings.refresh_order == "random":
            self._cursor += 1
            drawn = np.random.default_rng([self.seed, self._cursor]).permutation(len(self.counts))[:count]
            return torch.from_numpy(np.sort(drawn)).to(self.counts.device)
        outside = ~self.resident.holds
        best = self.memory.masked_fill(~outside, -math.inf).topk(min(int(_FOR_LARGEST * count), len(outside)))
        urgent = best.indices[best.values > 0]
        nearness = self.memory / (self._curvature[self.span].sqrt() * (self._drift - self._seen))
        nearness = nearness.masked_fill(~outside | (self.memory >= 0), -math.inf)
        best = nearness.topk(min(int(_FOR_URGENT * count) - len(urgent), len(outside)))
        urgent = torch.cat([urgent, best.indices[best.values > -math.inf]])
        outside[urgent] = False
        turn = outside[self._cycle.roll(-self._cursor)].nonzero()[: count - len(urgent), 0]
        others = self._cycle[(turn + self._cursor) % max(1, len(outside))]
        if len(turn):
            self._cursor = (self._cursor + int(turn[-1]) + 1) % len(outside)
        return torch.cat([urgent, others]).sort().values

    def _keep_refreshing(self, point: Point, stop: threading.Event) -> None:
        """Run the background worker. It always does one piece, and at most the whole, since `point` stands still."""
        size = len(self.counts)
        slow = self.design.matrix
        piece = max(2, size * _REFRESH_ENTRIES // max(1, slow.entries)) if slow.has_columns else size
        for _ in range(0, size, piece):
            self._refresh(point, self._stalest(piece))
            if stop.is_set():
                return

    def _ranking(self) -> Tensor:
        rule = self.settings.selection
        size = len(self.counts)
        device = self.counts.device
        if rule == "sequential":
            return torch.arange(size, device=device).roll(-self._cursor)
        if rule in ("random", "importance"):
            draws = torch.from_numpy(self.random().exponential(size=size)).to(device)
            return (draws if rule == "random" else draws / self._curvature[self.span].sqrt()).argsort()
        assert self.memory is not None
        if rule == "exact":
            self._refresh(self.problem.point, torch.arange(size, device=device))
        # Among equal gaps, zero included, a resident column stays. The rest are taken in a fixed random order.
        priority = torch.where(self.resident.holds, self.memory.clamp(min=0) * _RESIDENT_EDGE, self.memory)
        at_bound = (priority == 0) & self.resident.holds
        priority = torch.where(at_bound, self.memory * _NEARLY_ZERO, priority)
        return self._cycle[priority[self._cycle].argsort(descending=True, stable=True)]

    def _select(self) -> Tensor:
        ranking = self._ranking()
        by_gaps = self.settings.selection in ("gaps", "exact")
        if self.problem.augmentation and by_gaps and len(self.resident.coordinates):
            # Where coordinates must sum to zero, blocks with nothing in common cannot trade, so half of one stays.
            new = ~self.resident.holds[ranking]
            late = new & ((self.counts[ranking] * new).cumsum(0) - self.counts[ranking] > self.resident.capacity // 2)
            ranking = torch.cat([ranking[~late], ranking[late]])
        block = ranking[: int((self.counts[ranking].cumsum(0) <= self.resident.capacity).sum())]
        if self.settings.selection == "sequential" and len(ranking):
            self._cursor = (self._cursor + len(block)) % len(ranking)
        return block

    def _solve(self) -> tuple[Tensor, Tensor, Tensor]:
        """Sweep the resident block. Returns the changes to shared vector and correction, and the progress."""
        point = self.problem.point
        own = self.resident.coordinates
        replicas = self.problem.comm.size
        which = own + self.span.start
        home = point.shared_vector.device
        columns = self.design.columns(self.resident.lines(), which, self.problem.terms)
        before = point.coefficients[which]
        values, shared_vector, correction = (
            part.to(self.fast, copy=True) for part in (before, point.shared_vector, point.correction)
        )
        order = torch.arange(len(own), device=self.fast)
        seed = int(self.random().integers(2**62))
        backend(values).descend(
            columns, order, values, shared_vector, correction, self.settings.passes, _INNER_RATIO, seed, replicas
        )
        after = values.to(home)
        point.coefficients[which] = after
        progress = self._curvature[which] @ (after - before) ** 2
        return (
            (shared_vector.to(home) - point.shared_vector) / replicas,
            (correction.to(home) - point.correction) / replicas,
            progress,
        )

    def round(self) -> None:
        copied = self.resident.bytes_copied
        point = self.problem.point
        settings = self.settings
        self.resident.hold(self._select())
        self.counters["bytes_copied"] += self.resident.bytes_copied - copied
        if settings.selection == "gaps" and settings.refresh is None:
            stop = threading.Event()
            with ThreadPoolExecutor(1, "torch_ca gaps") as pool:
                worker = pool.submit(self._keep_refreshing, point.copy(), stop)
                try:
                    changes = self._solve()
                finally:
                    stop.set()
                worker.result()
        else:
            changes = self._solve()
        self.commit(*changes)
        self._drift += math.sqrt(self._progress)
        if settings.selection == "gaps":
            assert self.memory is not None
            own = self.resident.coordinates
            weighted = self.design.weighted(point.shared_vector).to(self.fast)
            correlations = backend(weighted).dots(self.resident.lines(), weighted)
            self.memory[own] = self._gaps(point, own, correlations.to(own.device))
            if settings.refresh is not None:
                self._refresh(point, self._stalest(math.ceil(settings.refresh * len(self.counts))))

    def certify(self) -> Certificate:
        certificate = super().certify()
        problem = self.problem
        self.counters["bytes_certified"] += self.design.matrix.nbytes
        if self.memory is None or self._takes_certified_gaps:
            values = problem.point.coefficients[self.span]
            gradient = problem.gradient[self.span]
            self._seen.fill_(self._drift)
            self.memory = backend(values).gaps(problem.terms[self.span], values, gradient, problem.objective)
        return certificate

    def state(self, portable: bool) -> State:
        state = super().state(portable)
        if not portable and self.memory is not None:  # these are this rank's own; a checkpoint finds them again
            state["own"] = [self.memory.to("cpu", copy=True), self.resident.coordinates.cpu(), self._cursor]
            state["drift"] = [self._drift, self._seen.to("cpu", copy=True)]
        return state

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._cycle = self._shuffled()
        self.memory = None if portable else self.memory
        if "own" in state:
            memory, held, self._cursor = state["own"]
            self._drift = state["drift"][0]
            self._seen = state["drift"][1].to(self.counts.device, copy=True)
            self.memory = memory.to(self.counts.device, copy=True)
            held = held.to(self.counts.device)
            self.resident.hold(held[:0])
            rising = (held.diff() < 0).nonzero()[:, 0] + 1  # each batch was appended in rising order
            for end in [*rising.tolist(), len(held)]:
                self.resident.hold(held[:end])
