"""The operands of the hot loops. Matrix entries may be of a narrow type; every vector and every sum is float64."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.terms import Terms

NARROW = 200  # the Gram matrix of this many columns fits a core's own cache
SEGMENT = 1024  # entries of a sparse line that one program of a GPU takes
_AS_BITS = {torch.float16: torch.uint16, torch.bfloat16: torch.int16}  # how dense 16-bit floats reach numba


@dataclass(frozen=True)
class Lines:
    """Rows or columns, each contiguous in memory. Sparse lines hold sorted, distinct indices below `width`."""

    values: Tensor  # dense: (count, width); sparse: (entries,)
    width: int
    indices: Tensor | None = None  # int32 (entries,)
    starts: Tensor | None = None  # int64 (count + 1,), from 0

    def __len__(self) -> int:
        return self.values.shape[0] if self.starts is None else self.starts.shape[0] - 1

    @property
    def sparse(self) -> bool:
        return self.starts is not None

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.indices is not None and self.starts is not None
        return self.values, self.indices, self.starts

    @property
    def entry_bytes(self) -> int:
        index_bytes = 4 if self.sparse else 0
        return self.values.element_size() + index_bytes

    @cached_property
    def counts(self) -> Tensor:
        """The number of stored entries in each line."""
        if self.starts is None:
            return torch.full((len(self),), self.width, device=self.values.device)
        return self.starts.diff()

    @cached_property
    def longest(self) -> int:
        """The most entries in one line."""
        return int(self.counts.max()) if self.sparse and len(self) else self.width

    def owners(self, places: Tensor) -> Tensor:
        """Return the sparse lines that hold the entries at `places`."""
        return torch.searchsorted(self.parts[2][1:], places, right=True)

    @cached_property
    def segments(self) -> tuple[Lines, Tensor]:
        """The sparse entries cut into lines of at most `SEGMENT`, and the line that each of those comes from."""
        values, indices, starts = self.parts
        cuts = torch.cat([starts, torch.arange(0, len(values), SEGMENT, device=starts.device)]).sort().values
        return Lines(values, self.width, indices, cuts), self.owners(cuts[:-1]).clamp_(max=len(self) - 1)

    @cached_property
    def numbers(self) -> Tensor:
        return torch.arange(len(self), device=self.values.device)

    @cached_property
    def arrays(self) -> Any:
        """The arrays that the numba kernels take. Unsigned indices spare each access a test for wrap-around."""
        if not self.sparse:
            return self.values.view(_AS_BITS.get(self.values.dtype, self.values.dtype)).numpy()
        values, indices, starts = (part.numpy() for part in self.parts)
        return values, indices.view(np.uint32), starts.view(np.uint64)

    def between(self, first: int, last: int) -> Lines:
        """Return a view of consecutive lines."""
        if not self.sparse:
            return Lines(self.values[first:last], self.width)
        values, indices, starts = self.parts
        starts = starts[first : last + 1]
        begin = int(starts[0])
        end = int(starts[-1])
        return Lines(values[begin:end], self.width, indices[begin:end], starts - begin)

    def to(self, device: torch.device) -> Lines:
        if not self.sparse:
            return Lines(self.values.to(device), self.width)
        values, indices, starts = (part.to(device) for part in self.parts)
        return Lines(values, self.width, indices, starts)

    @staticmethod
    def joined(pieces: Sequence[Lines]) -> Lines:
        if len(pieces) == 1:
            return pieces[0]
        values = torch.cat([piece.values for piece in pieces])
        width = pieces[0].width
        if not pieces[0].sparse:
            return Lines(values, width)
        indices = torch.cat([piece.parts[1] for piece in pieces])
        return Lines(values, width, indices, starts_of(torch.cat([piece.counts for piece in pieces])))


def starts_of(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1, dtype=torch.int64), counts.cumsum(0)])


class Steps(NamedTuple):
    """Block steps on a Gram matrix. Step t moves `positions[starts[t]:starts[t + 1]]`, with groups kept together."""

    positions: Tensor
    curvatures: Tensor  # for each step, the inverse of its step size
    starts: Tensor | None = None  # None: one coordinate a step
    inverses: Tensor | None = None  # (steps, b, b): solve each block exactly instead
    width: int = 1  # the coordinates in every step; 0 for groups
    linear: bool = False  # whether the terms are a plain quadratic, so that each step is linear in the earlier ones


class Momentum(NamedTuple):
    """The accelerated method's second sequence u. Step t adds blend[t] times its gradient, and moves it carry[t]."""

    values: Tensor
    gradient: Tensor
    blend: Tensor
    carry: Tensor


class Damping(NamedTuple):
    """A factor on the change of each position of the shared vector. It replaces a sweep's single `replicas`."""

    marks: Tensor  # uint8 (shared vector,): each position's place in `factors`. Dense lines go without
    factors: Tensor  # for each mark; with dense lines, for each position
    curvature: Tensor  # (coordinates,): a second part of each curvature, added to `Columns.curvature`
    replicas: float  # the factor on that part, and on the correction


class Shared(NamedTuple):
    """The features that replicas merge often. Each vector has an entry for each."""

    places: Tensor  # the feature's index in a replica's weights, or −1 where the replica lacks it
    step_sizes: Tensor  # γ: how much of a change in `sums` the weight follows at once
    mean: Tensor
    weights: Tensor
    sums: Tensor


class Lanes(NamedTuple):
    """How rounded values share 64-bit words. Value i is in lane i // words of word i % words."""

    in_a_word: int
    bits: int  # the width of each
    limit: int  # a value is rounded to at most this many quanta. The limit is then added, so that no lane is negative
    quantum: float


@dataclass
class Width:
    """How many steps the last sweep on a GPU could take at once, so that the next one starts there."""

    level: int = 0
    sweeps: int = 0


class Columns(NamedTuple):
    """A problem by its columns: coordinate j's gradient is line_j·(weights ∘ shared vector) + basis_j·correction.

    Moving it by δ adds δ·line_j to the shared vector, and δ·core·basis_j to the correction.
    """

    lines: Lines
    terms: Terms
    curvature: Tensor
    weights: Tensor | None
    basis: Tensor | None  # (coordinates, 2)
    core: Tensor  # (2, 2)
    damping: Damping | None = None
    width: Width | None = None


class Lassos(NamedTuple):
    """Lassos on one Gram matrix: target t minimises w·gram·w/2 − correlations[t]·w + baselines[t] + factors[t]·g(w)."""

    gram: Tensor
    table: Tensor  # g's table, as in `Terms`. Every L1 weight is above 0, and bounds are 0 or infinite
    norms: Tensor  # each feature's norm
    correlations: Tensor
    baselines: Tensor
    factors: Tensor
    values: Tensor
    gradients: Tensor


class Groups(NamedTuple):
    """A Gram matrix that several tasks share, and a penalty on groups of consecutive features in all those tasks."""

    gram: Tensor
    curvatures: Tensor  # for each feature. Within a group, they make a diagonal matrix that is at least its block
    table: Tensor  # a row of `Terms` for each feature, with bounds of 0 or infinity
    starts: Tensor  # each group's first feature, followed by the number of features


class Pairs(NamedTuple):
    """Kernel SVMs on subsets of the same samples. Each minimises aᵀ·K·a/2 − y·a, with Σ a = 0 and 0 ≤ y·a ≤ cost.

    All but `matrix` have a row for each pair of classes, which is padded with samples of no cost.
    """

    matrix: Tensor  # K, between all the samples
    members: Tensor  # the pair's samples
    costs: Tensor  # each with the sign of its y
    values: Tensor
    gradients: Tensor
