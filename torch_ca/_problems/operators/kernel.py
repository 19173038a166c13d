"""The quadratic of a kernel model.

Its shared vector is K·a, and K is computed a few rows at a time unless it is kept.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from ..._comm.cost import Workload
from ..._compute import Lines
from ..._math.kernel_functions import OVERFLOWS, Kernel
from ..._matrix import Data, Matrix, matrix_of
from ..._matrix.kernel import (
    KernelMatrix,
    kernel_matrix,
    kernel_times,
    squares,
    symmetric_times,
    typical_non_zeros,
    value_flops,
)
from ..._matrix.transfer import gather_lines
from .quadratic import Point, Quadratic

_ROWS = 256  # rows of the kernel matrix whose inner products go in one all-reduce
_SHARED = 2048  # samples that the ranks share at a time
_READING_FLOPS = 120  # the time of keeping a value in float64 and reading it, in the unit of `value_flops`
_COSTLY = 4 * _READING_FLOPS  # a row of such values is stored at once, since about one in three is needed again
_CHEAP_FROM = 2**22  # values in the matrix. A smaller one stays in cache


class _RowCache:
    """The most recently used rows of the kernel matrix."""

    def __init__(self, samples: int, width: int, budget: int, dtype: torch.dtype, device: torch.device) -> None:
        slots = min(samples, budget // (dtype.itemsize * max(1, width)))
        self.rows = torch.empty(slots, width, dtype=dtype, device=device)  # untouched pages cost nothing
        self.slot = torch.full((samples + 1,), -1, device=device)  # the last entry takes the writes for empty slots
        self._sample = torch.full((slots,), samples, device=device)
        self.computed = torch.zeros(samples, dtype=torch.bool, device=device)
        self._used = torch.zeros_like(self._sample)
        self._clock = 0

    def admit(self, which: Tensor, missing: Tensor) -> Tensor:
        """Mark `which` as used, and return slots for as many of `missing` as fit."""
        self._clock += 1
        held = self.slot[which]
        self._used[held[held >= 0]] = self._clock
        room = min(len(missing), len(self.rows) - int((held >= 0).sum()))
        slots = self._used.argsort(stable=True)[:room]
        self.slot[self._sample[slots]] = -1
        self.slot[missing[:room]] = slots
        self._sample[slots] = missing[:room]
        self._used[slots] = self._clock
        return slots


class KernelQuadratic(Quadratic):
    def __init__(self, data: Data, kernel: Kernel, intercept: bool) -> None:
        super().__init__(data.shape[0], data.local.shape[0], data.comm, data.local.device)
        self.data = data
        self.kernel = kernel
        method = f"kernel, split {'samples' if data.by == 'rows' else 'features'}"
        self.workload = Workload(*data.shape, data.entries, data.local.sparse, method=method)
        self._squares = self.comm.total(data.T.part(squares(data.local)))
        if kernel.between is None:
            self._diagonal = kernel(self._squares.clone(), self._squares, self._squares)
        else:
            pieces = [data.local.between(first, first + 32) for first in range(0, data.local.shape[0], 32)]
            own = [kernel_matrix(kernel, piece).diagonal() for piece in pieces]
            self._diagonal = data.gather_rows(torch.cat([self.zeros(0), *own]))
        if not self._diagonal.square().sum().isfinite():
            raise ValueError(OVERFLOWS)
        if intercept:
            self.basis = torch.stack([torch.ones_like(self._squares), torch.zeros_like(self._squares)], 1)
            self.core = self._squares.new_tensor([[0, -1], [-1, 0]])

    @property
    def curvature(self) -> Tensor:
        return self._diagonal + self.core[0, 0]

    @property
    def rounding_norms(self) -> Tensor:
        return self.kernel.rounding_norms(self._diagonal, self._squares)

    @cached_property
    def value_flops(self) -> float:
        """The time of one of the kernel's values in a product, as `value_flops` gives it. It may take a collective."""
        data = self.data
        own = typical_non_zeros(data.local) * data.local.shape[0] / self.size
        (non_zeros,) = self.comm.sum_numbers(own)
        return value_flops(self.kernel, data.shape[1], non_zeros, data.local.sparse)

    def evaluate(self, point: Point) -> tuple[Tensor, Tensor]:
        shared_vector = (
            self.comm.total(self.data.T.part(point.shared_vector))
            if self.data.by == "rows"
            else point.shared_vector.clone()
        )
        gradient, energy = self.comm.agree(
            self.corrected(shared_vector, slice(None), point), point.coefficients @ shared_vector
        )
        return gradient, energy

    def _agreed(self, which: Tensor, shared_vectors: Sequence[Tensor], points: Sequence[Point]) -> list[Tensor]:
        gradients = [
            self.corrected(shared_vector, which, point)
            for shared_vector, point in zip(shared_vectors, points, strict=True)
        ]
        return list(self.comm.agree(*gradients)) if gradients else []

    def gather_shared_vector(self, shared_vector: Tensor) -> Tensor:
        return self.data.gather_rows(shared_vector)

    def local_shared_vector(self, gathered: Tensor) -> Tensor:
        return self.data.local_rows(gathered)


class SplitFeatures(KernelQuadratic):
    """The thesis's layout: one all-reduce sums whole rows of X·Xᵀ, and every rank applies the kernel function."""

    _last: tuple[Tensor, Tensor] | None = None

    def _rows(self, which: Tensor) -> Tensor:
        if self._last is None or self._last[0] is not which:
            samples = self.data.local
            products = self.comm.total(samples.T.take(which).T.inner(samples))
            self._last = which, self.kernel(products, self._squares[which, None], self._squares)
        return self._last[1]

    def gather(
        self, which: Tensor, points: Sequence[Point], meanwhile: Callable[[], None] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        gram = self._corrected_block(self._rows(which)[:, which], which, which)
        return gram, self._agreed(which, [point.shared_vector[which] for point in points], points)

    def _add_to_shared_vector(self, shared_vector: Tensor, which: Tensor, change: Tensor) -> None:
        if self._last is not None and self._last[0] is which:
            shared_vector += change @ self._last[1]
            return
        for chosen, factors in zip(which.split(_ROWS), change.split(_ROWS), strict=True):
            shared_vector += factors @ self._rows(chosen)


class SplitSamples(KernelQuadratic):
    """The ranks share the chosen samples, and each computes kernel rows for its own samples alone."""

    _last: tuple[Tensor, Matrix] | None = None
    _cache: _RowCache | None = None
    _matrix: Tensor | None = None  # K(all samples, this rank's), if it is kept
    _dtype = torch.float64  # for the kernel values that are added to a shared vector

    @property
    def is_kept(self) -> bool:
        return self._matrix is not None

    @property
    def is_cheap(self) -> bool:
        """Whether the kernel's values are quicker to compute again than to keep in memory."""
        return self.size**2 >= _CHEAP_FROM and self.data.on_cpu and self.value_flops <= _READING_FLOPS

    @property
    def float32_error(self) -> float:
        """The typical error of a value that is made in float32, or infinity if none can be."""
        if not self.kernel.fits_float32(float(self._squares.max())):
            return math.inf
        return torch.finfo(torch.float32).eps * float(self.rounding_norms.square().mean())

    @contextmanager
    def values_in(self, dtype: torch.dtype) -> Iterator[None]:
        """Compute the kernel's values for products in `dtype`, within this context."""
        before, self._dtype = self._dtype, dtype
        try:
            yield
        finally:
            self._dtype = before

    def subset(self, chosen: Tensor, dtype: torch.dtype) -> "SplitSamples":
        """Return the quadratic of the samples in a mask. The rows that it adds to a shared vector are in `dtype`."""
        part = SplitSamples(self.data.subset(chosen), self.kernel, intercept=self.basis is not None)
        part.core = self.core
        part.value_flops = self.value_flops
        part._dtype = dtype
        return part

    def keep(self) -> Tensor:
        if self._matrix is None:
            own = self.data.local if self.comm.size > 1 else None
            self._matrix = kernel_matrix(self.kernel, self.data.gathered() if own else self.data.local, own)
            self._cache = None
        return self._matrix

    @cached_property
    def _all_samples(self) -> Matrix:
        return self.data.gathered() if self.comm.size > 1 else self.data.local

    def times(self, directions: Tensor) -> Tensor:
        if self._matrix is not None:
            return self.data.gather_rows((directions.T @ self._matrix).T)
        part = self.comm.rank, self.comm.size
        return self.comm.total(symmetric_times(self.kernel, self._all_samples, directions, self._dtype, part))

    def direction(self, coefficients: Tensor) -> Point:
        """Return the point with these coefficients, from a pass over the kernel matrix."""
        if self._matrix is None:
            shared_vector = self.data.local_rows(self.times(coefficients[:, None])[:, 0])
        else:
            shared_vector = coefficients @ self._matrix
        return Point(coefficients, shared_vector, self.correction_of(coefficients))

    def change_of_shared_vector(self, change: Tensor) -> Tensor:
        """Return K·change for this rank's samples, from the rows of the samples that changed if they are few."""
        moved = change.nonzero()[:, 0]
        if 2 * len(moved) > self.size:
            return self.direction(change).shared_vector
        result = self.zeros(self.shared_vector_size)
        for which in moved.split(_SHARED) if len(moved) else ():
            result += kernel_times(self.kernel, self.data.local, self.samples(which)[0], change[which], self._dtype)
        return result

    def distances_from(self, sample: Tensor) -> Tensor:
        """Return all samples' squared distances from one, in the kernel's features, less a constant."""
        own = kernel_matrix(self.kernel, self.data.local, self.samples(sample)[0])[:, 0]
        return self._diagonal - 2 * self.data.gather_rows(own)

    def cache_rows(self, budget: int) -> None:
        if self._cache is None and self._matrix is None and not self.is_cheap:
            self._cache = _RowCache(self.size, self.shared_vector_size, budget, self._dtype, self.device)
            self._cache.computed.fill_(self.value_flops >= _COSTLY)

    def forget_rows(self) -> None:
        self._cache = None

    def samples(self, which: Tensor, shared_vectors: Sequence[Tensor] = ()) -> tuple[Matrix, list[Tensor]]:
        """Gather the samples `which`, in rising order, on every rank, with their entries of each shared vector."""
        span = self.data.span
        local = self.data.local
        if self.comm.process_group is None:
            return local.T.take(which).T, [shared_vector[which] for shared_vector in shared_vectors]
        edges = torch.searchsorted(which, which.new_tensor([0, *self.data.sizes]).cumsum(0)).tolist()
        here = slice(*edges[self.comm.rank : self.comm.rank + 2])
        mine = which[here] - span.start
        taken = local.T.take(mine).T
        found = self.zeros(len(shared_vectors), len(which))
        for row, shared_vector in zip(found, shared_vectors, strict=True):
            row[here] = shared_vector[mine]
        if self.data.entries > 0.05 * self.size * local.shape[1]:  # dense enough to go with the sums
            block = self.zeros(len(which), local.shape[1])
            block[here] = taken.dense()
            block, found = self.comm.sum(block, found)
            return matrix_of(Lines(block, local.shape[1])), list(found)
        entries = self.zeros(self.comm.size)
        entries[self.comm.rank] = taken.entries
        entries, found = self.comm.sum(entries, found)
        shapes = [(last - first, local.shape[1]) for first, last in zip(edges, edges[1:], strict=False)]
        return matrix_of(Lines.joined(gather_lines(self.comm, taken.by_rows(), shapes, entries.long().tolist()))), list(
            found
        )

    def gather(
        self, which: Tensor, points: Sequence[Point], meanwhile: Callable[[], None] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        samples, shared_vectors = self.samples(which, [point.shared_vector for point in points])
        self._last = (which, samples)
        gram = kernel_matrix(self.kernel, samples)
        if self.basis is not None:
            gram.addmm_(self.basis[which] @ self.core, self.basis[which].T)
        return gram, self._agreed(which, shared_vectors, points)

    def _add_to_shared_vector(self, shared_vector: Tensor, which: Tensor, change: Tensor) -> None:
        if self._matrix is not None:
            return matrix_of(Lines(self._matrix, self.shared_vector_size), by_columns=True).add_times(
                shared_vector, which, change
            )
        samples = self._last[1] if self._last is not None and self._last[0] is which else self.samples(which)[0]
        wanted = change.nonzero()[:, 0]
        cache = self._cache
        slots = which[:0]
        if cache is not None:
            moved = which[wanted]
            held = cache.slot[which[wanted]]
            rows = matrix_of(Lines(cache.rows, self.shared_vector_size), by_columns=True)
            rows.add_times(shared_vector, held[held >= 0], change[wanted[held >= 0]])
            wanted = wanted[held < 0]
            # Most rows are needed only once, so a cheap one is not stored until it is needed again.
            again = cache.computed[which[wanted]]
            wanted = torch.cat([wanted[again], wanted[~again]])
            slots = cache.admit(moved, which[wanted[: int(again.sum())]])
            cache.computed[moved] = True
        if not len(wanted):
            return
        values = KernelMatrix(self.kernel, self.data.local, samples.take_rows(wanted), self._dtype)
        if cache is None or not len(slots):
            shared_vector += values.times(change[wanted, None])[:, 0]
            return
        size = change.abs().max()  # float32 has a narrow range
        factors = (change[wanted] / size).to(values.dtype)
        for across, tile in values.tiles():
            shared_vector[across] += (tile @ factors).double() * size
            cache.rows[:, across].index_copy_(0, slots, tile[:, : len(slots)].T)
