"""Passes of concurrent coordinate steps.

Steps taken at once can overshoot together on correlated columns. So the device judges each pass, and keeps it only if
it lowers the objective about as a sequential one would. The host reads the verdicts of several passes at a time, and
then lets fewer steps run at once.

One program takes each step. Lines that are too long for that are swept through their Gram blocks, by whole products.
"""

import numpy as np
import torch
from torch import Tensor

from ..operands import Columns, Width
from ..tensor.descent import damped, repeated, sweep_by_grams, walk
from . import kernels, launching, sums
from .launching import (
    BLOCK,
    MOST_IN_TURN,
    blocks,
    curvatures_and_basis,
    flags,
    for_one_line,
    mean_length,
    operands,
    table,
)

_RETRY = 8  # after this many calls, more programs are tried again
_PROGRAMS = (512, 64, 8, 1)  # coordinates in flight, tried in turn; the last is the sequential method
_UNSEEN = 8  # passes between synchronisations; on most data a needless pass costs far less than one of those
_LONG_LINE = 2**15  # one program takes longer to read this many entries than a launch of the whole GPU on them


class _Passes:
    def __init__(self, columns: Columns, order: Tensor, point: tuple[Tensor, ...], replicas: float) -> None:
        self._columns = columns
        self._order = order.contiguous()
        self._point = point
        self._before = torch.cat(point)
        self._after = torch.cat(point)
        self._problem = curvatures_and_basis(columns)
        self._core = columns.core.contiguous()
        self._flags = flags(columns)
        self._replicas = self._before.new_full((1,), replicas)
        self._terms = table(columns.terms)
        self._width = width = columns.width or Width()
        width.sweeps += 1
        if width.sweeps % _RETRY == 0:
            width.level -= 1
        width.level = min(max(0, width.level), len(_PROGRAMS) - 1)

    def _one(self, jump: int, offset: int, verdict: Tensor) -> None:
        lines = self._columns.lines
        size = len(self._order)
        programs = _PROGRAMS[self._width.level]
        before = self._before
        after = self._after
        sizes = [len(part) for part in self._point]
        for first in range(0, size, programs * MOST_IN_TURN):
            count = min(size - first, programs * MOST_IN_TURN)
            visits = self._order, size, jump, (offset + first * jump) % size, count
            problem = *self._terms, *self._problem, self._core, self._replicas, before, *after.split(sizes)
            arguments = *operands(lines), *visits, *problem
            launching.launch(kernels.sweep, min(programs, count), *arguments, **self._flags, **for_one_line(lines))
        arguments = *self._terms, *self._problem, self._replicas, before, after, *sizes[:2], verdict
        launching.launch(sums.judge, blocks(max(sizes[:2])), *arguments, **self._flags, BLOCK=BLOCK)
        if programs == 1:  # only rounding can fault sequential steps
            verdict[1] = 0.0
        launching.launch(sums.settle, blocks(len(before)), before, after, len(before), verdict, BLOCK=BLOCK)

    def take(self, walks: list[tuple[int, int]]) -> list[float]:
        """Take a pass for each jump and offset through the order. Returns Σ curvature·δ² of those that were kept."""
        verdicts = self._before.new_zeros(len(walks), 2)
        for (jump, offset), verdict in zip(walks, verdicts, strict=True):
            self._one(jump, offset, verdict)
        kept = [moved for moved, short in verdicts.tolist() if short <= 0]
        self._width.level += len(kept) < len(walks)
        return kept

    def finish(self) -> None:
        for part, new in zip(self._point, self._before.split([len(part) for part in self._point]), strict=True):
            part.copy_(new)


def sweep(
    columns: Columns, order: Tensor, values: Tensor, shared_vector: Tensor, correction: Tensor, replicas: float = 1.0
) -> Tensor | float:
    from .. import cuda

    if columns.damping is not None:
        return damped(sweep, columns, order, values, shared_vector, correction, replicas)
    if not len(order) or mean_length(columns.lines) >= _LONG_LINE or len(order.unique()) < len(order):
        return sweep_by_grams(cuda, columns, order, values, shared_vector, correction, replicas)
    passes = _Passes(columns, order, (values, shared_vector, correction), replicas)
    while not (moved := passes.take([(1, 0)])):
        pass
    passes.finish()
    return moved[0]


def descend(
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    passes: int,
    ratio: float,
    seed: int,
    replicas: float = 1.0,
) -> float:
    if not len(order):
        return 0.0
    point = values, shared_vector, correction
    if mean_length(columns.lines) >= _LONG_LINE:
        return repeated(lambda shuffled: sweep(columns, shuffled, *point, replicas), order, passes, ratio, seed)
    runner = _Passes(columns, order, point, replicas)
    random = np.random.default_rng(seed)
    moved: list[float] = []
    while len(moved) < passes and not (moved and moved[-1] <= ratio * moved[0]):
        moved += runner.take([walk(len(order), random) for _ in range(min(_UNSEEN, passes - len(moved)))])
    runner.finish()
    return moved[-1] / moved[0] if moved[0] else 0.0
