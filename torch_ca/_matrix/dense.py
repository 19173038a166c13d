"""A matrix with every entry stored."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._compute import Lines, backend
from .._compute.blas import is_mkl_on_amd, product
from .._memory import empty, zeros
from .matrix import CHUNK, Matrix

# With up to this many vectors, BLAS spends longer on packing the matrix than on multiplying it.
_FEW = 6
_FEW_ON_AMD = 12
# BLAS packs the vectors anew for each converted piece, so a piece has a line for each vector, up to this many.
_MOST_LINES = 1024
_LONG_LINE = 128  # entries; on shorter float32 lines, adding up the vector registers takes longer than filling them


class DenseMatrix(Matrix):
    sparse = False

    def to_numpy(self) -> Any:
        values = self.dense().cpu()
        return (values.float() if self.dtype == torch.bfloat16 else values).numpy()

    def to_torch(self) -> Tensor:
        return self.dense()

    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        if self.has_columns:
            block = self.by_columns().values[:, first:last]
            return block.T if which is None else block.index_select(0, which).T
        block = self.by_rows().values[first:last]
        return block if which is None else self._loops.restrict(Lines(block, self.shape[1]), which).values

    def between(self, first: int, last: int) -> Self:
        if self.has_rows:
            return type(self)(self.by_rows().between(first, last), mapped=self.mapped)
        block = self.by_columns().values[:, first:last].contiguous()
        return type(self)(Lines(block, block.shape[1]), by_columns=True)

    def take(self, which: Tensor) -> Self:
        if self.has_columns:
            return type(self)(self._loops.take(self.by_columns(), which), by_columns=True)
        return type(self)(self._loops.transpose(self._loops.restrict(self.by_rows(), which)), by_columns=True)

    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Self:
        if self.has_rows:
            return type(self)(Lines(operation(self.by_rows().values, numbers), self.shape[1]))
        return type(self)(Lines(operation(self.by_columns().values, numbers[:, None]), self.shape[0]), by_columns=True)

    def column_counts(self) -> Tensor:
        return torch.full((self.shape[1],), self.shape[0], device=self.device)

    def _correlate_many(self, vectors: Tensor) -> Tensor:
        """Return Aᵀ·vectors, stored by columns, since BLAS is quicker at making a few long rows."""
        few = vectors.shape[1] <= (_FEW_ON_AMD if is_mkl_on_amd() else _FEW) and backend(vectors).ON_CPU
        if few and self.entries and (vectors.dtype == torch.float64 or self.stored.width >= _LONG_LINE):
            return self._multiplied(vectors)
        if self.dtype == vectors.dtype:
            return product(vectors.T, self.dense()).T
        result = zeros(vectors.shape[1], self.shape[1], dtype=vectors.dtype, device=self.device)
        lines = self.by_columns() if self.has_columns else self.by_rows()
        size = max(self._chunk_rows(lines.width), min(vectors.shape[1], _MOST_LINES))
        room = empty(min(size, len(lines)), lines.width, dtype=vectors.dtype, device=self.device)
        for first in range(0, len(lines), size):
            stored = lines.values[first : first + size]
            piece = room[: len(stored)].copy_(stored)
            if self.has_columns:
                result[:, first : first + size] = product(vectors.T, piece.T)
            else:
                result += product(vectors[first : first + size].T, piece)
        return result.T

    def gram(self, which: Tensor | None = None, weights: Tensor | None = None, float32: bool = False) -> Tensor:
        is_plain = which is None and weights is None and self.has_rows and self._loops.ON_CPU
        if is_plain and self.dtype == torch.uint8 and self.entries > CHUNK and self.by_rows().values.max() <= 1:
            from .._compute.cpu.bits import binary_gram

            return binary_gram(self.by_rows().values)
        return super().gram(which, weights, float32)

    def cross(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        result = torch.zeros(len(left), len(right), dtype=torch.float64, device=self.device)
        for first, last in self._row_ranges(len(left) + len(right)):
            block = self.dense(first, last, left).double()
            if weights is not None:
                block = block * weights[first:last, None]
            result += product(block.T, self.dense(first, last, right).double())
        return result
