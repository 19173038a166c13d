"""A matrix of compressed rows or columns."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .._compute import Lines
from .._compute.operands import NARROW
from .._compute.tensor.products import inner_products
from .matrix import CHUNK, Matrix

_DENSE_ENOUGH = 0.2  # above this density, a Gram matrix is quicker from dense chunks
_LEAST_DENSE = 2**16  # at that density, fewer non-zeros than this do not repay making the chunks
_MAPPED_PIECE = 4 * CHUNK  # entries transposed at a time
_MANY_ROWS = 64  # a product with this many rows repays making a fairly dense matrix dense
_FEW_ROWS = 16  # with fewer rows, a sparse product for each is quicker than a dense one
_SHORT_ROW = 16  # rows with this many entries may miss the cache and still be quicker than reading by columns
_WIDEST_BY_ROWS = 2048


class SparseMatrix(Matrix):
    sparse = True

    def to_numpy(self) -> Any:
        from scipy.sparse import csr_matrix

        return csr_matrix(tuple(part.cpu().numpy() for part in self.by_rows().parts), self.shape)

    def to_torch(self) -> Tensor:
        values, indices, starts = self.by_rows().parts
        index = (starts.int(), indices) if self.entries < 2**31 else (starts, indices.long())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # torch warns that CSR is in beta
            return torch.sparse_csr_tensor(*index, values, self.shape, check_invariants=False)

    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        rows = self.by_rows().between(first, self.shape[0] if last is None else last)
        block = rows.values.new_zeros(len(rows), rows.width)
        owners = torch.repeat_interleave(rows.counts, output_size=len(rows.values))
        block.view(-1).index_copy_(0, owners * rows.width + rows.parts[1], rows.values)
        return block if which is None else block.gather(1, which.expand(len(block), -1))

    def between(self, first: int, last: int) -> Self:
        return type(self)(self.by_rows().between(first, last), mapped=self.mapped)

    def take(self, which: Tensor) -> Self:
        if self.has_columns or not self.mapped:
            return type(self)(self._loops.take(self.by_columns(), which), by_columns=True)
        rows = self.by_rows()
        step = max(1, self.shape[0] * _MAPPED_PIECE // max(1, self.entries))
        pieces = (type(self)(rows.between(first, first + step)) for first in range(0, max(1, self.shape[0]), step))
        joined = Lines.joined([piece.take(which).by_rows() for piece in pieces])
        return type(self)(self._loops.transpose(joined), by_columns=True)

    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Self:
        lines = self.by_rows() if self.has_rows else self.by_columns()
        each = numbers[lines.parts[1]] if self.has_rows else numbers.repeat_interleave(lines.counts)
        return type(self)(replace(lines, values=operation(lines.values, each)), by_columns=not self.has_rows)

    def column_counts(self) -> Tensor:
        if self.has_columns:
            return self.by_columns().counts
        return self.by_rows().parts[1].bincount(minlength=self.shape[1])

    def gram(self, which: Tensor | None = None, weights: Tensor | None = None, float32: bool = False) -> Tensor:
        if which is not None and self._loops.ON_CPU:  # the columns may be full enough for dense products
            return self.take(which).gram(None, weights)
        if which is not None:
            return self._loops.gram(self.by_columns(), which, weights)
        if self.shape[1] == 1 or self.entries > _DENSE_ENOUGH * self.shape[0] * self.shape[1] > _LEAST_DENSE:
            return super().gram(None, weights, float32)
        if self.shape[1] <= NARROW or not self._loops.ON_CPU or self._has_many_short_rows():
            return self._loops.narrow_gram(self.by_rows(), weights)
        return self._loops.cross(self.by_columns(), self.by_rows(), weights, symmetric=True)

    def _has_many_short_rows(self) -> bool:
        """Say whether the rows are short and outweigh the Gram matrix, so that it is best to read them in order."""
        rows, width = self.shape
        return self.has_rows and width <= _WIDEST_BY_ROWS and width**2 <= self.entries <= _SHORT_ROW * rows

    def cross(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        if not self._loops.ON_CPU and not self.mapped:
            return inner_products(self._loops, self.by_columns(), left, right, weights)
        return self._loops.cross(self.take(left).by_columns(), self.take(right).by_rows(), weights)

    def inner(self, other: Matrix) -> Tensor:
        if other.sparse and not (other.is_fairly_dense and self.shape[0] >= _MANY_ROWS):
            return self._loops.cross(self.by_rows(), other.by_columns(), None)
        return super().inner(other)

    def _times_rows(self, rows: Tensor) -> Tensor:
        if 0 < len(rows) < _FEW_ROWS:
            return torch.stack([self.times(row) for row in rows])
        return super()._times_rows(rows)
