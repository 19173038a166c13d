"""A matrix with every entry stored."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._compute import Lines, backend
from .matrix import Matrix

_FEW = 12  # vectors, up to which BLAS spends longer on packing the matrix than on multiplying it
_LONG_LINE = 128  # entries; on shorter float32 lines, adding up the vector registers takes longer than filling them


class DenseMatrix(Matrix):
    sparse = False

    def to_numpy(self) -> Any:
        return self.dense().cpu().numpy()

    def to_torch(self) -> Tensor:
        return self.dense()

    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        if self.has_columns:
            block = self.by_columns().values[:, first:last]
            return block.T if which is None else block.index_select(0, which).T
        block = self.by_rows().values[first:last]
        return block if which is None else block.gather(1, which.expand(len(block), -1))

    def between(self, first: int, last: int) -> Self:
        if self.has_rows:
            return type(self)(self.by_rows().between(first, last), mapped=self.mapped)
        block = self.by_columns().values[:, first:last].contiguous()
        return type(self)(Lines(block, block.shape[1]), by_columns=True)

    def take(self, which: Tensor) -> Self:
        if self.has_columns:
            return type(self)(self._loops.take(self.by_columns(), which), by_columns=True)
        return type(self)(Lines(self.by_rows().values.T[which].contiguous(), self.shape[0]), by_columns=True)

    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Self:
        if self.has_rows:
            return type(self)(Lines(operation(self.by_rows().values, numbers), self.shape[1]))
        return type(self)(Lines(operation(self.by_columns().values, numbers[:, None]), self.shape[0]), by_columns=True)

    def for_products(self) -> Matrix:
        return DenseMatrix(Lines(self.dense().double().contiguous(), self.shape[1]))

    def column_counts(self) -> Tensor:
        return torch.full((self.shape[1],), self.shape[0], device=self.device)

    def _correlate_many(self, vectors: Tensor) -> Tensor:
        """The result is stored by columns: BLAS is quicker at few long rows."""
        few = vectors.shape[1] <= _FEW and backend(vectors).SERIAL
        if few and self.entries and (vectors.dtype == torch.float64 or self.stored.width >= _LONG_LINE):
            return self._multiplied(vectors)
        if self.dtype == vectors.dtype:
            return (vectors.T @ self.dense()).T
        if self.has_columns:
            pieces = (self.T.dense(first, last).to(vectors.dtype) for first, last in self.T._row_ranges(self.shape[0]))
            return torch.cat([vectors.T[:, :0], *(vectors.T @ piece.T for piece in pieces)], 1).T
        result = vectors.new_zeros(vectors.shape[1], self.shape[1])
        for first, last in self._row_ranges(self.shape[1]):
            result.addmm_(vectors[first:last].T, self.dense(first, last).to(vectors.dtype))
        return result.T

    def cross(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        result = torch.zeros(len(left), len(right), dtype=torch.float64, device=self.device)
        for first, last in self._row_ranges(len(left) + len(right)):
            block = self.dense(first, last, left).double()
            if weights is not None:
                block = block * weights[first:last, None]
            result.addmm_(block.T, self.dense(first, last, right).double())
        return result
