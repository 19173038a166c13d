"""Block coordinate descent with one all-reduce for `s` steps.

A round sums the Gram matrix Q and the gradient q of the distinct coordinates J in its blocks. Each step is then local:

    δ = prox(c_j − q_j / Q_jj) − c_j,    q_J ← q_J + δ·Q_Jj.

The steps index into Q, so a repeated coordinate needs no correction.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._compute import Columns, backend
from ..._problems.operators.design import Design
from ..._problems.problem import Problem
from ..._types import State
from .._blocks import BlockStream, Units, plan_steps, some_steps
from .._run import Run
from .tuning import Tuner

_CHECK_ROUNDS = 24  # the fewest rounds between certificates in a long fit; one takes two collectives at times
_FEWEST_CHECK_STEPS = 64
_LOCAL_STEPS = 4096  # a round with no process group takes this many, which hides its Python calls
# Unless the caller sets max_iter, a fit may take the most of these. Uniform steps converge slowly on sparse answers.
_LIMIT_ROUNDS = 1000
_LIMIT_STEPS = 200_000
_LIMIT_EPOCHS = 2000


class Stepping(Protocol):
    """The settings of `SStep`."""

    @property
    def s(self) -> int | str: ...
    @property
    def block_size(self) -> int: ...
    @property
    def accelerated(self) -> bool: ...
    @property
    def restart(self) -> bool: ...
    @property
    def overlap(self) -> bool | str: ...


class Selection(NamedTuple):
    first: int
    length: int
    coordinates: Tensor
    positions: Tensor
    starts: Tensor | None


class SStepRun(Run[Problem]):
    name = "s-step"

    def __init__(self, problem: Problem, seed: int, settings: Stepping) -> None:
        super().__init__(problem, seed)
        groups = problem.terms.groups
        self.units = Units(None if groups is None else groups.cpu(), problem.size)
        self.block_size = min(settings.block_size, self.units.count)
        self.epoch = -(-self.units.count // self.block_size)  # in steps
        self.stream = BlockStream(self.units.count, self.block_size, seed)
        self.steps = self._checked_steps = self._checked_rounds = 0
        s = settings.s
        design = problem.quadratic
        self._columns = None
        if isinstance(design, Design):
            lines = design.matrix.by_columns()  # every round reads a few columns, so store them together
            plain = self.block_size == 1 and groups is None and not settings.accelerated
            if plain and problem.comm.process_group is None and backend(lines.values).ON_CPU:
                self._columns = design.columns(lines, slice(None), problem.terms)
                s = _LOCAL_STEPS if s == "auto" else s
        self.tuner = Tuner(problem, s, settings.overlap, self.block_size * problem.size / self.units.count)
        self.limit = max(_LIMIT_ROUNDS, max(_LIMIT_STEPS, _LIMIT_EPOCHS * self.epoch) // self.tuner.s)
        self.counters["s"] = self.tuner.s
        self._first = torch.zeros(1, dtype=torch.int64)
        self._upcoming: Selection | None = None

    def _selection(self, blocks: np.ndarray, first: int) -> Selection:
        flat, starts = self.units.expand(torch.from_numpy(blocks))
        single = blocks.size == len(flat) == 1
        coordinates, positions = (flat, self._first) if single else flat.unique(return_inverse=True)
        device = self.problem.quadratic.device
        starts = None if starts is None else starts.to(device)
        return Selection(first, len(blocks), coordinates.to(device), positions.to(device), starts)

    def _select(self, first: int) -> Selection:
        if self._upcoming is not None and self._upcoming[:2] == (first, self.tuner.s):
            return self._upcoming
        return self._selection(self.stream.take(first, self.tuner.s), first)

    def _look_ahead(self) -> None:
        self._upcoming = self._select(self.steps + self.tuner.s)
        self.problem.quadratic.prepare(self._upcoming.coordinates)

    def round(self) -> None:
        """Take `s` block steps for one all-reduce."""
        start = time.perf_counter()
        if self._columns is None:
            self._descend(self._select(self.steps))
        else:
            self._sweep(self._columns)
        self.counters |= {"s": self.tuner.s, "overlap": self.tuner.overlap, "steps": self.steps}
        # On a GPU, launches and NCCL return before they finish.
        if self.tuner.timing and self.problem.point.shared_vector.is_cuda:
            torch.cuda.synchronize(self.problem.quadratic.device)
        self.tuner.observe(time.perf_counter() - start)

    def _room(self) -> float:
        """Return the steps left until the intercept's multiplier moves, which it does after each epoch."""
        return self.epoch - self.steps % self.epoch if self.problem.augmentation else math.inf

    def _sweep(self, columns: Columns) -> None:
        """Take a round's steps on the columns themselves, which is cheaper when there is no communication to avoid."""
        point = self.problem.point
        last = self.steps + self.tuner.s
        while self.steps < last:
            count = int(min(last - self.steps, room := self._room()))
            order = torch.from_numpy(self.stream.take(self.steps, count).ravel().copy())
            backend(order).sweep(columns, order, *point.parts())
            self.steps += count
            if count == room:
                self.problem.recentre(point)

    def _descend(self, selection: Selection, recentring: bool = True) -> None:
        problem = self.problem
        coordinates = selection.coordinates
        point = self.problem.point
        meanwhile = self._look_ahead if self.tuner.overlap and recentring else None
        gram, (gradient,) = problem.quadratic.gather(coordinates, [point], meanwhile)  # the only collective
        terms = problem.terms[coordinates]
        values = point.coefficients.take(coordinates)
        exact = problem.terms.is_quadratic and not self.units.grouped
        steps = plan_steps(gram, terms, selection.positions, selection.starts, exact)
        done = 0
        while done < selection.length:
            room = self._room() if recentring else math.inf
            count = int(min(selection.length - done, room))
            backend(gram).recur(gram, terms, some_steps(steps, done, done + count), values, gradient)
            done += count
            self.steps += count
            if count == room or done == selection.length:
                problem.quadratic.assign(point, coordinates, values)
            if count == room:
                gradient += problem.recentre(point)

    def due(self) -> bool:
        """Say whether to certify. That costs an epoch and a collective, so checks thin out until both are slight."""
        rounds = self.rounds - self._checked_rounds
        steps = self.steps - self._checked_steps
        fewest_rounds = min(_CHECK_ROUNDS, self._checked_rounds)
        fewest_steps = min(self.epoch, max(self._checked_steps, _FEWEST_CHECK_STEPS))
        if rounds < fewest_rounds or steps < fewest_steps:
            return False
        self._checked_rounds = self.rounds
        self._checked_steps = self.steps
        return True

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"steps": [self.steps, self._checked_steps, self._checked_rounds]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.steps, self._checked_steps, self._checked_rounds = state["steps"]
        self.stream = BlockStream(self.units.count, self.block_size, self.seed)
        self._upcoming = None
