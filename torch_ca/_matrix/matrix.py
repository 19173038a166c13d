"""One rank's matrix. It is stored by rows or by columns, and gains the other form when something needs it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._compute import Lines, backend
from .._compute.operands import NARROW
from .._memory import require_memory

_CHUNK = 2**20  # numbers in a dense temporary
_GPU_CHUNK = 2**24  # a GPU has no cache to stay within, and pays for each launch
_PANEL = 96  # columns of a dense Gram matrix done at once; what lies above the panels is mirrored
_FEW = 12  # vectors, up to which BLAS spends longer on packing the matrix than on multiplying it
_LONG_LINE = 128  # entries; on shorter float32 lines, adding up the vector registers takes longer than filling them
_DENSE_ENOUGH = 0.2  # from this share of non-zeros, dense products of chunks beat sparse ones


class Matrix:
    def __init__(self, lines: Lines, by_columns: bool = False, mapped: bool = False) -> None:
        self._forms = {int(by_columns): lines}  # keyed by axis, and shared with the transpose
        self._moments: dict[int, Tensor] = {}
        self._row_axis = 0
        self.stored = lines
        self.mapped = mapped  # on disk, so never to be copied whole
        self.source: Matrix | None = None  # the mapped matrix that this is a part of, if every rank can open it
        self.shape = (lines.width, len(lines)) if by_columns else (len(lines), lines.width)
        self.device, self.sparse = lines.values.device, lines.sparse
        self.entries = lines.values.numel()
        self.nbytes = self.entries * lines.entry_bytes

    @classmethod
    def on_disk(cls, rows: Lines, columns: Lines) -> Matrix:
        matrix = cls(rows, mapped=True)
        matrix._forms[1] = columns
        return matrix

    @property
    def T(self) -> Matrix:
        flipped = object.__new__(Matrix)
        flipped.__dict__ = self.__dict__ | {"_row_axis": 1 - self._row_axis, "shape": self.shape[::-1]}
        flipped.source = self.source and self.source.T
        return flipped

    @property
    def has_rows(self) -> bool:
        return self._row_axis in self._forms

    @property
    def has_columns(self) -> bool:
        return 1 - self._row_axis in self._forms

    @property
    def rows(self) -> Lines:
        if not self.has_rows:
            self._forms[self._row_axis] = backend(self.stored.values).transpose(self.stored)
        return self._forms[self._row_axis]

    @property
    def columns(self) -> Lines:
        return self.T.rows if not self.has_columns else self._forms[1 - self._row_axis]

    def to(self, device: torch.device) -> Matrix:
        if device == self.device:
            return self
        remedy = "Leave it on the host, and use solver=DuHL(device=...), or more ranks."
        require_memory(self.nbytes, f"Putting X on {device}", remedy, device)
        return Matrix(self.rows.to(device)) if self.has_rows else Matrix(self.columns.to(device), True)

    def to_numpy(self) -> Any:
        """An array, or a SciPy CSR matrix."""
        if not self.sparse:
            return self.dense().cpu().numpy()
        from scipy.sparse import csr_matrix

        return csr_matrix(tuple(part.cpu().numpy() for part in self.rows.parts), self.shape)

    def column_counts(self) -> Tensor:
        if not self.sparse:
            return torch.full((self.shape[1],), self.shape[0], device=self.device)
        return self.columns.counts if self.has_columns else self.rows.parts[1].bincount(minlength=self.shape[1])

    def moments(self, weights: Tensor | None = None) -> Tensor:
        """Each column's weighted sum and sum of squares: shape (2, columns)."""
        if weights is None and self._row_axis in self._moments:
            return self._moments[self._row_axis]
        lines = self.columns if self.has_columns else self.rows
        result: Tensor = backend(lines.values).moments(lines, weights, self.has_columns)
        if weights is None:
            self._moments[self._row_axis] = result
        return result

    def _correlate_many(self, vectors: Tensor) -> Tensor:
        """Aᵀ·vectors, in their precision. Dense results are stored by columns: BLAS is quicker at few long rows."""
        if vectors.shape[1] == 1:
            return self.correlate(vectors[:, 0].double().contiguous())[:, None]
        narrow = vectors.shape[1] <= _FEW and backend(vectors).SERIAL
        narrow &= vectors.dtype == torch.float64 or self.stored.width >= _LONG_LINE
        if self.sparse or (narrow and self.entries):
            return backend(vectors).multiply(
                self.columns if self.has_columns else self.rows, vectors, not self.has_columns
            )
        if self.stored.values.dtype == vectors.dtype:
            return (vectors.T @ self.dense()).T
        if self.has_columns:
            pieces = (self.T.dense(a, b).to(vectors.dtype) for a, b in self.T._row_ranges(self.shape[0]))
            return torch.cat([vectors.T[:, :0], *(vectors.T @ piece.T for piece in pieces)], 1).T
        result = vectors.new_zeros(vectors.shape[1], self.shape[1])
        for first, last in self._row_ranges(self.shape[1]):
            result.addmm_(vectors[first:last].T, self.dense(first, last).to(vectors.dtype))
        return result.T

    def correlate(self, vector: Tensor, which: Tensor | None = None) -> Tensor:
        """A[:, which]ᵀ·vector. Without `which`, `vector` may have several columns."""
        if vector.ndim == 2:
            return self._correlate_many(vector)
        if self.has_columns:
            return backend(vector).dots(self.columns, vector, which)
        result = vector.new_zeros(self.shape[1])
        backend(vector).accumulate(self.rows, vector, result)
        return result if which is None else result[which]

    def times(self, vector: Tensor) -> Tensor:
        """A·vector"""
        return self.T.correlate(vector)

    def add_times(self, out: Tensor, which: Tensor, factors: Tensor) -> None:
        """out += A[:, which]·factors"""
        if self.has_columns:
            backend(out).accumulate(self.columns, factors, out, which)
        else:
            out += self.times(factors.new_zeros(self.shape[1]).index_add_(0, which, factors))

    def take(self, which: Tensor) -> Matrix:
        """A copy of A[:, which], stored by columns."""
        if self.sparse and self.mapped and not self.has_columns:
            step = max(1, self.shape[0] * 4 * _CHUNK // max(1, self.entries))
            pieces = [Matrix(self.rows.between(a, a + step)).take(which) for a in range(0, max(1, self.shape[0]), step)]
            return Matrix(Matrix.stacked(pieces).columns, True)
        if self.sparse or self.has_columns:
            return Matrix(backend(self.stored.values).take(self.columns, which), True)
        return Matrix(Lines(self.rows.values.T[which].contiguous(), self.shape[0]), True)

    def restrict(self, which: Tensor) -> Matrix:
        """A copy of A[:, which], for `which` in rising order, stored as A is."""
        if not self.has_rows:
            return self.take(which)
        return Matrix(backend(self.stored.values).restrict(self.rows, which))

    def take_rows(self, which: Tensor) -> Matrix:
        """A copy of A[which]."""
        return self.T.take(which).T

    def between(self, first: int, last: int) -> Matrix:
        """A[first:last], a view if A is stored by rows."""
        if self.has_rows or self.sparse:
            return Matrix(self.rows.between(first, last), mapped=self.mapped)
        block = self.columns.values[:, first:last].contiguous()
        return Matrix(Lines(block, block.shape[1]), True)

    @staticmethod
    def stacked(pieces: Sequence[Matrix]) -> Matrix:
        """One on top of another."""
        return pieces[0] if len(pieces) == 1 else Matrix(Lines.joined([piece.rows for piece in pieces]))

    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Matrix:
        """A float64 copy with `operation` applied between each column's stored entries and its number."""
        lines = self.rows if self.has_rows else self.columns
        if self.sparse:
            numbers = numbers[lines.parts[1]] if self.has_rows else numbers.repeat_interleave(lines.counts)
        values = operation(lines.values, numbers if self.sparse or self.has_rows else numbers[:, None])
        return Matrix(Lines(values, lines.width, lines.indices, lines.starts), not self.has_rows)

    def to_torch(self) -> Tensor:
        """A dense or CSR tensor."""
        if not self.sparse:
            return self.dense()
        values, indices, starts = self.rows.parts
        index = (starts.int(), indices) if self.entries < 2**31 else (starts, indices.long())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # that CSR is in beta
            return torch.sparse_csr_tensor(*index, values, self.shape, check_invariants=False)

    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        """A[first:last, which] as a dense tensor, possibly a view."""
        if self.sparse:
            rows = self.rows.between(first, self.shape[0] if last is None else last)
            block = rows.values.new_zeros(len(rows), rows.width)
            owners = torch.repeat_interleave(rows.counts, output_size=len(rows.values))
            block.view(-1).index_copy_(0, owners * rows.width + rows.parts[1], rows.values)
        elif self.has_columns:
            block = self.columns.values[:, first:last]
            return block.T if which is None else block.index_select(0, which).T
        else:
            block = self.rows.values[first:last]
        return block if which is None else block.gather(1, which.expand(len(block), -1))

    def _row_ranges(self, width: int) -> Iterator[tuple[int, int]]:
        size = max(64, (_CHUNK if self.device.type == "cpu" else _GPU_CHUNK) // max(1, width))
        return ((first, min(first + size, self.shape[0])) for first in range(0, self.shape[0], size))

    def _fairly_dense(self) -> bool:
        return not self.sparse or self.entries > _DENSE_ENOUGH * self.shape[0] * self.shape[1] > 2**16

    def gram(self, which: Tensor | None = None, weights: Tensor | None = None, rough: bool = False) -> Tensor:
        """BᵀWB for B = A[:, which], summed in float64. `rough` lets dense chunks multiply in float32."""
        if which is not None and self.sparse:
            loops = backend(self.stored.values)
            # A CPU picks the columns out first, since they may be full enough for dense products.
            return self.take(which).gram(None, weights) if loops.SERIAL else loops.gram(self.columns, which, weights)
        size = self.shape[1] if which is None else len(which)
        if size == 1 and which is None:
            return self.moments(weights)[1:]
        if not self._fairly_dense() and size <= NARROW:
            return backend(self.stored.values).narrow_gram(self.rows, weights)
        if not self._fairly_dense():
            return backend(self.stored.values).cross(self.columns, self.rows, weights, True)
        if size <= _PANEL and size * self.shape[0] <= _CHUNK:
            block = self.dense(which=which).double()
            return (block if weights is None else block * weights[:, None]).T @ block
        result = torch.zeros(size, size, dtype=torch.float64, device=self.device)
        for first, last in self._row_ranges(size):
            block = self.dense(first, last, which)
            block = block if weights is None else block * weights[first:last, None].sqrt()
            block = block.to(torch.float32 if rough else torch.float64)
            for start in range(0, size, panel := _PANEL if block.is_cpu else size):
                stop = start + panel
                result[start:stop, :stop] += block[:, start:stop].T @ block[:, :stop]
        return result.tril() + result.tril(-1).T

    def cross(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        """A[:, left]ᵀ·W·A[:, right]"""
        if self.sparse:
            return backend(self.stored.values).cross(self.take(left).columns, self.take(right).rows, weights)
        result = torch.zeros(len(left), len(right), dtype=torch.float64, device=self.device)
        for first, last in self._row_ranges(len(left) + len(right)):
            block = self.dense(first, last, left).double()
            block = block if weights is None else block * weights[first:last, None]
            result.addmm_(block.T, self.dense(first, last, right).double())
        return result

    def _crowded(self) -> bool:
        return self.entries > 0.05 * self.shape[0] * self.shape[1]

    def for_products(self) -> Matrix:
        """This piece in the form that `inner` is quickest on."""
        return Matrix(Lines(self.dense().double().contiguous(), self.shape[1])) if self._crowded() else self

    def inner(self, other: Matrix) -> Tensor:
        """A·Bᵀ in float64, for an A of few rows."""
        if self.sparse and other.sparse and not (other._crowded() and self.shape[0] >= 64):
            return backend(self.stored.values).cross(self.rows, other.columns, None)
        left = self.dense().double()
        if other.sparse and 0 < len(left) < 16:
            return torch.stack([other.times(row) for row in left])
        pieces = [left @ other.dense(first, last).double().T for first, last in other._row_ranges(self.shape[1])]
        return pieces[0] if len(pieces) == 1 else torch.cat([left[:, :0], *pieces], 1)
