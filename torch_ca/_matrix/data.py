"""The samples × features matrix of a fit, as all its ranks have agreed on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._comm import Communicator
from .._comm.communicator import require_same
from .._compute import Lines, backend
from .._compute.arithmetic import arithmetic_signature
from .._memory import zeros
from .._types import Features
from .intake import as_matrix
from .matrix import Matrix
from .shards import Shard
from .storages import matrix_of
from .transfer import balanced_sizes, gather_lines, rows_to_columns

_FAR = 1e4  # beyond this ratio of mean² to variance, implicit centring would cancel too many digits
_CANCELLED = 1e-13  # a scatter below this fraction of the sum of squares is only rounding error
_OPERATIONS = 16  # a computed constant column, such as fee / amount, may have been rounded this many times

Made = TypeVar("Made")


class Centred(NamedTuple):
    """The features' means and scatters. `data` is the original minus `shift`, and the vectors describe `data`."""

    data: Data
    shift: Tensor
    mean: Tensor
    scatter: Tensor  # Σ weight·(x − mean)²
    weight: float

    def squares(self, about_mean: bool) -> Tensor:
        """Return each feature's sum of squares: about its mean, or about zero as a model with no intercept sees it."""
        return self.scatter if about_mean else self.scatter + self.weight * self.mean.square()

    def spreads(self, given: torch.dtype) -> Tensor:
        """Return the standard deviations, with 0 for a feature that is constant up to rounding in the dtype `given`."""
        rounding = _OPERATIONS * torch.finfo(torch.float64).eps
        if given == torch.float32:  # a narrower type's last digit can be all that tells two values apart
            rounding = torch.finfo(given).eps
        spreads = (self.scatter / self.weight).sqrt()
        return torch.where(spreads > rounding * (self.mean + self.shift).abs(), spreads, 0.0)


def _in_common_dtype(matrix: Matrix, kinds: list[dict[str, Any]]) -> Matrix:
    """Widen a narrow `matrix` if the ranks' dtypes differ, and record the new dtypes in `kinds`."""
    names = {kind["the dtype of X"] for kind in kinds}
    if len(names) < 2:
        return matrix
    common = "float32" if "float32" in names else "float64"
    for kind in kinds:
        if kind["the dtype of X"] not in ("float32", "float64"):
            kind["the dtype of X"] = common
    return matrix.widened(getattr(torch, common))


@dataclass
class Data:
    local: Matrix
    comm: Communicator
    by: str
    sizes: list[int]  # the number of rows or columns that each rank holds
    entries: int  # stored entries, summed over all ranks
    mapped: bool  # whether any rank's part is memory-mapped
    stored_by: str = "rows"  # the major axis of rank 0's part
    on_cpu: bool = True  # whether every rank computes on the CPU, where single coordinate steps are cheap
    _other_split: Data | None = field(default=None, init=False)
    _remembered: dict[object, Any] = field(default_factory=dict, init=False)
    _last_centred: tuple[Tensor | None, bool, Centred] | None = field(default=None, init=False)

    @classmethod
    def agreed(
        cls, X: Features, check: Callable[[Matrix], dict[str, Any]], allow_empty: bool = False
    ) -> tuple[Data, list[dict[str, Any]]]:
        """Take in `X`, a shard or a plain matrix, with one collective.

        `check` inspects the local matrix and returns a note, whose "same" entry must be equal on all ranks. Every
        rank's note is returned with the data.
        """
        local = X
        by = "rows"
        comm = Communicator()
        if isinstance(X, Shard):
            local = X.local
            by = X.by
            comm = Communicator.of(X.group)
            if isinstance(local, Tensor | Matrix):
                comm.use_device(local.device)
        with comm.together() as notes:
            matrix = as_matrix(local)
            note = check(matrix)
            size, other = matrix.shape if by == "rows" else matrix.shape[::-1]
            note["same"] = {"by": by, "the width of X" if by == "rows" else "the height of X": other} | note["same"]
            kind = {"the dtype of X": str(matrix.stored.values.dtype)[6:], "whether X is sparse": matrix.sparse}
            note["arithmetic"] = arithmetic_signature(matrix.stored.values) if comm.size > 1 else ""
            notes.append(note | {"size": size, "entries": matrix.entries, "kind": kind, "mapped": matrix.mapped})
            notes[0] |= {
                "stored": "rows" if matrix.has_rows else "columns",
                "on_cpu": backend(matrix.stored.values).ON_CPU,
            }
        require_same([note["same"] for note in notes])
        comm.uniform = all(
            note["arithmetic"] is not None and note["arithmetic"] == notes[0]["arithmetic"] for note in notes
        )
        matrix = _in_common_dtype(matrix, [note["kind"] for note in notes if note["size"]])
        kind = next((note["kind"] for note in notes if note["size"]), kind)
        require_same([note["kind"] if note["size"] else kind for note in notes])
        if size == 0:  # an empty shard takes the other ranks' dtype and storage
            nothing = torch.zeros(0, other, dtype=getattr(torch, str(kind["the dtype of X"])), device=matrix.device)
            index = nothing.new_zeros(0, dtype=torch.int32), nothing.new_zeros(1, dtype=torch.int64)
            lines = Lines(nothing.flatten(), other, *index) if kind["whether X is sparse"] else Lines(nothing, other)
            matrix = matrix_of(lines, by_columns=by == "columns")
        sizes = [note["size"] for note in notes]
        entries = sum(note["entries"] for note in notes)
        data = cls(matrix, comm, by, sizes, entries, any(note["mapped"] for note in notes))
        data.stored_by = notes[0]["stored"]
        data.on_cpu = all(note["on_cpu"] for note in notes)
        for count, unit in zip(data.shape, ("sample", "feature"), strict=True):
            if count == 0 and not allow_empty:
                raise ValueError(f"X has 0 {unit}(s) (shape={data.shape}) while a minimum of 1 is required.")
        return data, notes

    @property
    def shape(self) -> tuple[int, int]:
        return (sum(self.sizes), self.local.shape[1]) if self.by == "rows" else (self.local.shape[0], sum(self.sizes))

    @property
    def span(self) -> slice:
        """The range of rows or columns that this rank holds."""
        first = sum(self.sizes[: self.comm.rank])
        return slice(first, first + self.sizes[self.comm.rank])

    @property
    def nbytes(self) -> int:
        return self.entries * self.local.entry_bytes

    def widened(self) -> Data:
        """Return the data with any narrow dtype widened in a copy, as `Matrix.widened` does."""
        return replace(self, local=self.local.widened(), mapped=False) if self.local.is_narrow else self

    @property
    def T(self) -> Data:
        return replace(self, local=self.local.T, by="columns" if self.by == "rows" else "rows")

    def split(self, by: str) -> Data:
        """Return the same matrix, split over the ranks `by` rows or columns. It is redistributed at most once."""
        if by == self.by:
            return self
        if by == "rows" and self._other_split is None:
            self._other_split = self.T.split("columns").T
        elif self._other_split is None:
            if self.comm.size == 1:
                local = self.local
                sizes = [self.shape[1]]
            elif self.local.source is not None:
                sizes = balanced_sizes(self.local.source.column_counts(), self.comm.size)
                local = self.local.source.T.between(sum(sizes[: self.comm.rank]), sum(sizes[: self.comm.rank + 1])).T
            else:
                local, sizes = rows_to_columns(self.comm, self.local, self.sizes)
            self._other_split = Data(local, self.comm, by, sizes, self.entries, self.mapped)
        return self._other_split

    def gather_rows(self, values: Tensor) -> Tensor:
        """Gather values for this rank's rows into values for all rows."""
        return torch.cat(self.comm.gather(values, self.sizes)) if self.by == "rows" and self.comm.size > 1 else values

    def gather_some_rows(self, values: Tensor) -> Tensor:
        """Gather values as `gather_rows` does, but from any number of rows on each rank."""
        return torch.cat(self.comm.gather(values)) if self.by == "rows" else values

    def local_rows(self, values: Tensor) -> Tensor:
        return values[self.span] if self.by == "rows" else values

    def own_columns(self, values: Tensor) -> Tensor:
        """Select the entries for this rank's columns from values for all features."""
        return values if self.by == "rows" else values[self.span]

    def carry(self, values: Tensor, other: Data) -> Tensor:
        """Redistribute values for this rank's rows to its rows in `other`, another split of the same matrix."""
        return values if other.by == self.by else other.local_rows(self.gather_rows(values))

    def part(self, values: Tensor) -> Tensor:
        """Return this rank's contribution to an all-reduce, from results for its own columns (the last dimension)."""
        if self.by == "rows" or self.comm.size == 1:
            return values
        padded = values.new_zeros(*values.shape[:-1], self.shape[1])
        padded[..., self.span] = values
        return padded

    def share(self, value: Tensor) -> Tensor:
        """Return this rank's contribution to an all-reduce, from a sum over its own rows.

        When the split is by columns every rank has all the rows, so only rank 0 contributes.
        """
        return value if self.by == "rows" or self.comm.rank == 0 else torch.zeros_like(value)

    def times(self, vector: Tensor) -> Tensor:
        """Return X·vector for this rank's rows."""
        return self.local.times(vector) if self.by == "rows" else self.comm.total(self.local.times(vector[self.span]))

    def correlate(self, vector: Tensor) -> Tensor:
        """Return Xᵀ·vector for all features, given the vector's entries for this rank's rows."""
        return self.comm.total(self.part(self.local.correlate(vector).t())).t()

    def subset(self, chosen: Tensor) -> Data:
        """Return the rows marked in `chosen`, a mask over all rows. Each stays on the rank that holds it."""
        return self if chosen.all() else self.take_rows(self.local_rows(chosen).nonzero()[:, 0])

    def take_rows(self, own: Tensor) -> Data:
        """Return a copy in which each rank keeps only its local rows `own`."""
        local = self.local.take_rows(own)
        counts = [0.0] * self.comm.size
        counts[self.comm.rank] = len(own)
        entries, *rows = map(int, self.comm.sum_numbers(local.entries, *counts))
        sizes = rows if self.by == "rows" else self.sizes
        return replace(self, local=local, sizes=sizes, entries=entries, mapped=False, stored_by="rows")

    def gathered(self) -> Matrix:
        """Gather the whole matrix on every rank."""
        if self.by == "columns":
            return self.T.gathered().T
        return matrix_of(
            Lines.joined(gather_lines(self.comm, self.local.by_rows(), [(n, self.shape[1]) for n in self.sizes]))
        )

    def whole_columns(self, which: Tensor) -> Data:
        """Gather the columns `which` on every rank, as the data of a single process.

        The matrix must be split by columns, and `which` must be in rising order.
        """
        edges = torch.searchsorted(which, which.new_tensor([0, *self.sizes]).cumsum(0)).tolist()
        own = which[edges[self.comm.rank] : edges[self.comm.rank + 1]] - self.span.start
        shapes = [(last - first, self.shape[0]) for first, last in pairwise(edges)]
        pieces = gather_lines(self.comm, self.local.take(own).by_columns(), shapes)
        return self.alone(matrix_of(Lines.joined(pieces), by_columns=True))

    def alone(self, local: Matrix | None = None) -> Data:
        """Wrap `local`, by default this rank's part, as the whole data of a single process."""
        local = local or self.local
        return Data(local, Communicator(), "rows", [local.shape[0]], local.entries, local.mapped)

    def centred(self, weights: Tensor | None, may_shift: bool = True) -> Centred:
        """Return the features' weighted means and scatters. Features far from zero are first shifted, in a copy."""
        last = self._last_centred  # cached, since the planner and every target or class ask for the same one
        if last is None or last[0] is not weights or last[1] != may_shift:
            found = self._centred(weights, may_shift)
            # It must not refer to this object: a cycle would keep the data alive until the next collection.
            self._last_centred = last = weights, may_shift, found._replace(data=replace(found.data))
        return last[2]

    def remembered(self, make: Callable[[Data], Made]) -> Made:
        """Return `make(self)`, computed once and cached. The result must not refer back to this object."""
        if make not in self._remembered:
            self._remembered[make] = make(self)
        return self._remembered[make]

    def about_means(self, sums: Tensor, squares: Tensor, weight: float) -> tuple[Centred, Tensor]:
        """Turn features' sums and sums of squares into an unshifted `Centred`. Also return those far from zero."""
        mean = sums / weight
        scatter = (sums * mean).neg_().add_(squares)  # unfused operations, so every rank gets the same bits
        far = (scatter * _FAR < squares).nonzero()[:, 0]
        scatter.masked_fill_(scatter <= _CANCELLED * squares, 0.0)
        return Centred(self, zeros(len(mean), device=mean.device), mean, scatter, weight), far

    def _one_sample(self, weights: Tensor | None) -> Tensor:
        """Return the heaviest sample of the first rank that has one of positive weight.

        Sparse features that some samples lack are set to zero, since shifting those would fill them in.
        """
        chosen = torch.zeros(self.local.shape[0], dtype=torch.float64, device=self.local.device)
        if len(chosen):
            chosen[0 if weights is None else int(weights.argmax())] = 1
        usable = chosen.sum() if weights is None else (chosen @ weights).sign()
        first = int(torch.cat(self.comm.gather(usable[None], [1] * self.comm.size)).argmax())
        if self.by == "rows" and self.comm.rank != first:
            chosen.zero_()
        own = self.local.correlate(chosen), self.local.column_counts().double()
        sample, counts = self.comm.sum(*map(self.part, own))
        return sample.masked_fill(counts != self.shape[0], 0.0)

    def _centred(self, weights: Tensor | None, may_shift: bool) -> Centred:
        moments = self.part(self.local.moments(weights))
        if self.local.sparse and not self.on_cpu:  # a GPU makes them again sooner than it can spare two vectors
            self.local.forget_moments()
        weight = moments.new_tensor(self.local.shape[0]) if weights is None else weights.sum()
        (sums, squares), weight = self.comm.sum(moments, self.share(weight))
        centred, far = self.about_means(sums, squares, float(weight))
        if not may_shift or self.mapped or not len(far):
            return centred
        # Subtracting one of the samples, not the mean, turns a constant feature into exact zeros.
        shift = torch.zeros_like(sums)
        shift[far] = self._one_sample(weights)[far]
        local = self.local.combined(torch.sub, self.own_columns(shift))
        return replace(self, local=local).centred(weights, may_shift=False)._replace(shift=shift)
