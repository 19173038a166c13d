"""A matrix of a kernel's values, which is never stored. It gives its products a tile at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._compute import backend
from .._compute.blas import product
from .._math.kernel_functions import LEAST_EXPONENT, Kernel
from .._memory import empty
from .matrix import Matrix

if TYPE_CHECKING:  # numba is loaded on first use
    from .._compute.cpu.rbf import Panels

_TILE = 2**18  # values made at once: few enough to stay in cache from the product to the sums
_GPU_TILE = 2**24  # a GPU has no cache to stay within, and pays for each launch
_FEWEST_ROWS = 256  # a tile has at least this many, so that BLAS spends little of its time on packing the centres
_MOST_ENTRIES = 2**22  # the most entries of the samples that are made dense at once
_CENTRES = 2048  # centres taken at a time, since there may be as many as samples
_PANEL = 1024  # the side of a square tile, which is mirrored
# Values of float32 go no lower than e to this power, so that products of three are not subnormal and slow.
_LEAST_IN_FLOAT32 = -27.0
# The limits within which the compiled loop is quicker than BLAS and a separate exponential.
_COMPILED_FROM = 2**19  # for fewer values, the loop is not worth compiling or loading
_FEWEST_CENTRES = 32  # the loop pads the centres to a whole panel
_MOST_OUTPUTS = 12  # the loop multiplies by one output at a time
_NARROW = 96  # a panel of this many features stays in the L1 cache, so that dense rows gain too
_WIDEST = 2048
_SPARSE = 0.2  # the fraction of non-zeros up to which wider rows gain
# Flops' worth of time for a value's exponential and sums, and for each non-zero of its sample.
_COMPILED_VALUE = 50
_COMPILED_ENTRY = 3
_VALUE = 200
_SPARSE_ENTRY = 100


def squares(samples: Matrix) -> Tensor:
    return samples.T.moments()[1]


def has_short_rows(kernel: Kernel, features: int, non_zeros: float) -> bool:
    """Return whether a CPU makes the kernel's values by the compiled loop, for samples with so many non-zeros."""
    return kernel.name == "rbf" and (features <= _NARROW or (features <= _WIDEST and non_zeros <= _SPARSE * features))


def value_flops(kernel: Kernel, features: int, non_zeros: float, sparse: bool) -> float:
    """Return the time of one value in a product, as the flops that BLAS would do meanwhile in the same precision."""
    if has_short_rows(kernel, features, non_zeros):
        return _COMPILED_VALUE + _COMPILED_ENTRY * non_zeros
    return _VALUE + min(2 * features, _SPARSE_ENTRY * non_zeros if sparse else math.inf)


def typical_non_zeros(samples: Matrix) -> float:
    """Return the mean number of non-zeros in a row. Dense storage is sampled at evenly spaced rows."""
    if samples.sparse or not samples.shape[0]:
        return samples.entries / max(1, samples.shape[0])
    some = samples.dense()[:: 1 + samples.shape[0] // _FEWEST_ROWS]
    return int(some.count_nonzero()) / len(some)


def _sizes(columns: Tensor) -> Tensor:
    """Return the largest absolute value in each column, or 1 for a column of zeros."""
    sizes = columns.abs().amax(0) if len(columns) else columns.new_zeros(columns.shape[1])
    return sizes.masked_fill_(sizes == 0, 1.0)


class _Centres:
    """The columns' samples, in the forms that tiles are made from. Each form is made on first use."""

    def __init__(self, kernel: Kernel, samples: Matrix, dtype: torch.dtype) -> None:
        self.kernel = kernel
        self.samples = samples
        self.dtype = dtype if kernel.between is None else torch.float64
        self._least = LEAST_EXPONENT if self.dtype == torch.float64 else _LEAST_IN_FLOAT32

    @cached_property
    def suits_panels(self) -> bool:
        samples = self.samples
        if not backend(samples.stored.values).ON_CPU or samples.shape[0] < _FEWEST_CENTRES:
            return False
        return has_short_rows(self.kernel, samples.shape[1], typical_non_zeros(samples))

    @cached_property
    def panels(self) -> Panels:
        from .._compute.cpu.rbf import Panels

        return Panels(self.samples.dense().double(), self.kernel.gamma, self._least, self.dtype)

    @cached_property
    def stays_sparse(self) -> bool:
        return self.samples.sparse and not self.samples.is_fairly_dense and self.kernel.between is None

    @cached_property
    def _dense(self) -> Tensor:
        """The dense centres. For an RBF kernel they are scaled by 2γ, to give the exponent's cross term."""
        dense = self.samples.dense().double()
        return (2 * self.kernel.gamma * dense if self.kernel.name == "rbf" else dense).to(self.dtype)

    def values(self, rows: Matrix, norms: Tensor) -> Tensor:
        """Return the kernel between a few `rows` and the centres, by tensor operations. `norms` are their `squares`."""
        kernel = self.kernel
        if kernel.between is not None:
            return kernel.between(rows.dense().double(), self._dense)
        if self.stays_sparse:
            return kernel(rows.inner(self.samples), norms[:, None], squares(self.samples)).to(self.dtype)
        products = product(rows.dense().to(self.dtype), self._dense.T)
        if kernel.name != "rbf":
            return kernel.of_products(products)
        for part in (norms[:, None], squares(self.samples)):
            products.sub_((kernel.gamma * part).to(self.dtype))
        return products.clamp_(self._least, 0).exp_()


class KernelMatrix:
    """K(rows, centres), with its values in `dtype`. Its products take and give float64, with a column for each output.

    The centres are few enough that some rows of K fit in a cache.
    """

    def __init__(self, kernel: Kernel, rows: Matrix, centres: Matrix, dtype: torch.dtype = torch.float64) -> None:
        self._rows = rows
        self._centres = _Centres(kernel, centres, dtype)
        self.dtype = self._centres.dtype
        self.device = rows.device
        self._is_large = math.prod(self.shape) >= _COMPILED_FROM  # its parts then use the compiled loop too

    @property
    def shape(self) -> tuple[int, int]:
        return self._rows.shape[0], self._centres.samples.shape[0]

    def on(self, rows: Matrix) -> KernelMatrix:
        """Return the kernel between other `rows` and the same centres."""
        other = copy(self)
        other._rows = rows
        return other

    @property
    def _is_compiled(self) -> bool:
        return self._is_large and self._centres.suits_panels

    def tiles(self, fewest_rows: int = _FEWEST_ROWS) -> Iterator[tuple[slice, Tensor]]:
        """Yield the matrix a few rows at a time."""
        centres = self._centres
        is_compiled = self._is_compiled
        height = max(fewest_rows, (_TILE if self.device.type == "cpu" else _GPU_TILE) // max(1, self.shape[1]))
        if not (centres.stays_sparse and self._rows.sparse):
            height = min(height, max(1, max(_MOST_ENTRIES, height * self.shape[1]) // self._rows.shape[1]))
        for first in range(0, self.shape[0], height):
            rows = self._rows.between(first, first + height)
            own = slice(first, first + rows.shape[0])
            if is_compiled:
                yield own, centres.panels.values(rows.by_rows())
            else:
                yield own, centres.values(rows, squares(self._rows)[own])

    def _products(
        self, vectors: Tensor | None, curvature: Tensor | None, forces: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the scores K·vectors, and Kᵀ·(curvature·scores + forces). What is None is left out."""
        summed = forces if curvature is None else vectors
        widths = [0 if part is None else part.shape[1] for part in (vectors, summed)]
        if max(widths) <= _MOST_OUTPUTS and self._is_compiled:
            return self._centres.panels.products(self._rows.by_rows(), vectors, curvature, forces)
        scores, sums = (
            torch.zeros(length, width, dtype=torch.float64, device=self.device)
            for length, width in zip(self.shape, widths, strict=True)
        )
        rounded = None if vectors is None else vectors.to(self.dtype)
        for rows, tile in self.tiles():
            if rounded is not None:
                scores[rows] = product(tile, rounded)
            factors = None if forces is None else forces[rows]
            if curvature is not None:
                curved = scores[rows] * curvature[rows, None]
                factors = curved if factors is None else curved.add_(factors)
            if factors is not None:
                sums += product(factors.T.to(self.dtype), tile).T
        return scores, sums

    # Operands are scaled to about 1 in what follows, since float32 has a narrow range.

    def times(self, vectors: Tensor) -> Tensor:
        """Return K·vectors."""
        sizes = _sizes(vectors)
        return self._products(vectors / sizes, None, None)[0].mul_(sizes)

    def correlate(self, forces: Tensor) -> Tensor:
        """Return Kᵀ·forces."""
        sizes = _sizes(forces)
        return self._products(None, None, forces / sizes)[1] * sizes

    def both_ways(self, vectors: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
        """Return K·vectors and Kᵀ·forces, computing each tile only once."""
        sizes = _sizes(vectors), _sizes(forces)
        scores, sums = self._products(vectors / sizes[0], None, forces / sizes[1])
        return scores.mul_(sizes[0]), sums * sizes[1]

    def there_and_back(self, vectors: Tensor, weights: Tensor, offsets: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the scores K·vectors and Kᵀ·diag(weights)·(scores + offsets), computing each tile only once."""
        sizes = _sizes(vectors), _sizes(weights[:, None])
        if offsets is not None:
            sizes = torch.maximum(sizes[0], _sizes(offsets) * offsets.any(0)), sizes[1]
        curvature = weights / sizes[1]
        forces = None if offsets is None else (offsets / sizes[0]).mul_(curvature[:, None])
        scores, sums = self._products(vectors / sizes[0], curvature, forces)
        return scores.mul_(sizes[0]), sums * (sizes[0] * sizes[1])


def _pieces(samples: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Yield consecutive samples, as many at a time as suit the centres of a `KernelMatrix`."""
    size = max(1, min(_CENTRES, _MOST_ENTRIES * samples.shape[0] // max(1, samples.entries)))
    for first in range(0, samples.shape[0], size):
        yield slice(first, first + size), samples.between(first, first + size)


def kernel_times(
    kernel: Kernel, rows: Matrix, columns: Matrix, factors: Tensor, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return K(rows, columns)·factors, for a vector or a matrix, and any number of columns."""
    table = factors if factors.ndim == 2 else factors[:, None]
    result = table.new_zeros(rows.shape[0], table.shape[1])
    for own, centres in _pieces(columns):
        result += KernelMatrix(kernel, rows, centres, dtype).times(table[own])
    return result if factors.ndim == 2 else result[:, 0]


def symmetric_times(
    kernel: Kernel, samples: Matrix, factors: Tensor, dtype: torch.dtype, part: tuple[int, int] = (0, 1)
) -> Tensor:
    """Return K(samples, samples)·factors, from the tiles on and below the diagonal.

    With `part` as (index, count), it is one of so many equal parts of that work. Their results add up to the product.
    """
    index, count = part
    size = samples.shape[0]
    result = torch.zeros_like(factors)
    for own, centres in _pieces(samples):
        first, last = (own.start + (size - own.start) * k // count for k in (index, index + 1))
        mirrored = factors[first:last].clone()
        mirrored[: max(0, own.stop - first)] = 0  # the block on the diagonal is its own mirror
        below = KernelMatrix(kernel, samples.between(first, last), centres, dtype)
        scores, sums = below.both_ways(factors[own], mirrored)
        result[first:last] += scores
        result[own] += sums
    return result


def kernel_matrix(kernel: Kernel, left: Matrix, right: Matrix | None = None) -> Tensor:
    """Return K(left, right) in float64. Without `right` it is symmetric, and about half of it is computed."""
    size = left.shape[0]
    result = empty(size, (right or left).shape[0], device=left.device)
    if right is not None or size <= _PANEL:
        for own, centres in _pieces(right or left):
            for rows, tile in KernelMatrix(kernel, left, centres).tiles():
                result[rows, own] = tile
        return result
    for first in range(0, size, _PANEL // 2):
        own = slice(first, first + _PANEL // 2)
        below = KernelMatrix(kernel, left.between(first, size), left.between(own.start, own.stop))
        for rows, tile in below.tiles():
            result[own, first:][:, rows] = tile.T
            result[first:, own][rows] = tile
    return result
