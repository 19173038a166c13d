"""The quadratic of a kernel model.

Its shared vector is K·a, and K is computed a few rows at a time unless it is kept.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..._comm.cost import Workload
from ..._compute import Lines
from ..._math.kernel_functions import Kernel
from ..._matrix import Data, Matrix, matrix_of
from ..._matrix.transfer import gather_lines
from .quadratic import Point, Quadratic

_TILE = 2**19  # kernel values made at once: few enough to stay in cache from the product to the sum
_ROWS = 256  # the most rows in a tile
_PANEL = 512  # the side of a square tile, which is mirrored while it is in cache


def squares(samples: Matrix) -> Tensor:
    return samples.T.moments()[1]


def values(kernel: Kernel, left: Matrix, right: Matrix, norms: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """K(left, right). `norms` are both sides' `squares`, if they are at hand."""
    if kernel.between is not None:
        return kernel.between(left.dense().double(), right.dense().double())
    down, across = norms or (squares(left), squares(right))
    return kernel(left.inner(right), down[:, None], across)


def chunks(samples: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Consecutive samples, a tile's width at a time, in the form that products are quickest on."""
    size = max(1, min(_TILE // _ROWS, 8 * _TILE * samples.shape[0] // max(1, samples.entries)))
    for first in range(0, samples.shape[0], size):
        yield slice(first, first + size), samples.between(first, first + size).for_products()


def tiles(
    kernel: Kernel, left: Matrix, right: Matrix, ready: Iterable[tuple[slice, Matrix]] | None = None
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The kernel matrix between two sets of samples, in pieces. `ready` is `chunks(right)`, if that was kept."""
    lefts = [(first, left.between(first, first + _ROWS)) for first in range(0, left.shape[0], _ROWS)]
    lefts = [(first, piece.for_products()) for first, piece in lefts] if left.entries <= 4 * _TILE else lefts
    for across, chunk in ready or chunks(right):
        for first, piece in lefts:
            down = slice(first, first + _ROWS)
            yield down, across, values(kernel, piece, chunk, (squares(left)[down], squares(right)[across]))


def kernel_times(kernel: Kernel, left: Matrix, right: Matrix, factors: Tensor) -> Tensor:
    """K(right, left)·factors"""
    result = factors.new_zeros(right.shape[0], *factors.shape[1:])
    for down, across, tile in tiles(kernel, left, right):
        result[across] += tile.T @ factors[down]
    return result


def kernel_matrix(kernel: Kernel, left: Matrix, right: Matrix | None = None) -> Tensor:
    """K(left, right). Without `right` it is symmetric, and about half of it is computed."""
    result = torch.empty(left.shape[0], (right or left).shape[0], dtype=torch.float64, device=left.device)
    if right is not None or left.shape[0] <= _PANEL:
        for down, across, tile in tiles(kernel, left, right or left):
            result[down, across] = tile
        return result
    norms = squares(left)
    starts = range(0, left.shape[0], _PANEL)
    for k, first in enumerate(starts):
        down = slice(first, first + _PANEL)
        piece = left.between(first, first + _PANEL).for_products()
        for other in starts[: k + 1]:
            across = slice(other, other + _PANEL)
            tile = values(kernel, piece, left.between(other, other + _PANEL), (norms[down], norms[across]))
            result[across, down] = tile.T
            result[down, across] = tile
    return result


class _RowCache:
    """The most recently used rows of the kernel matrix."""

    def __init__(self, samples: int, width: int, budget: int, device: torch.device) -> None:
        slots = min(samples, budget // (8 * max(1, width)))
        self.rows = torch.empty(slots, width, dtype=torch.float64, device=device)  # untouched pages cost nothing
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
            own = [values(kernel, piece, piece).diagonal() for piece in pieces]
            self._diagonal = data.gather_rows(torch.cat([self.zeros(0), *own]))
        if not self._diagonal.square().sum().isfinite():
            raise ValueError("The kernel overflows on X. Scale the features, or lower gamma or degree.")
        if intercept:
            self.basis = torch.stack([torch.ones_like(self._squares), torch.zeros_like(self._squares)], 1)
            self.core = self._squares.new_tensor([[0, -1], [-1, 0]])

    @property
    def curvature(self) -> Tensor:
        return self._diagonal + self.core[0, 0]

    @property
    def rounding_norms(self) -> Tensor:
        """For each sample, a number such that K_ij errs by about EPSILON times those of i and j.

        An RBF kernel takes a squared distance as a difference of inner products, and so has their error.
        """
        growth = 1 + 2 * self.kernel.gamma * self._squares if self.kernel.name == "rbf" else 1.0
        return (self._diagonal.abs() * growth).sqrt()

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
    _chunks: list[tuple[slice, Matrix]] | None = None
    _matrix: Tensor | None = None  # K(all samples, this rank's), if it is kept

    def keep(self) -> Tensor:
        if self._matrix is None:
            own = self.data.local if self.comm.size > 1 else None
            self._matrix = kernel_matrix(self.kernel, self.data.gathered() if own else self.data.local, own)
            self._cache = None
        return self._matrix

    def times(self, directions: Tensor) -> Tensor:
        return self.data.gather_rows(self._shared_vectors(directions))

    def _shared_vectors(self, directions: Tensor) -> Tensor:
        if self._matrix is not None:
            return (directions.T @ self._matrix).T
        shared_vectors = self.zeros(self.shared_vector_size, directions.shape[1])
        for which in torch.arange(self.size, device=self.device).split(8 * _ROWS):
            shared_vectors += kernel_times(self.kernel, self.samples(which)[0], self.data.local, directions[which])
        return shared_vectors

    def cache_rows(self, budget: int) -> None:
        if self._cache is None and self._matrix is None:
            local = self.data.local
            if (dense := 8 * local.shape[0] * local.shape[1]) <= budget // 8:
                self._chunks = list(chunks(local))
                budget = budget - dense
            self._cache = _RowCache(self.size, self.shared_vector_size, budget, self.device)

    def direction(self, coefficients: Tensor) -> Point:
        """The point with these coefficients, from a pass over the kernel matrix."""
        return Point(coefficients, self._shared_vectors(coefficients[:, None])[:, 0], self.correction_of(coefficients))

    def samples(self, which: Tensor, shared_vectors: Sequence[Tensor] = ()) -> tuple[Matrix, list[Tensor]]:
        """The samples `which`, in rising order, on every rank; and their entries of each shared vector."""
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
        norms = self._squares[which]
        gram = self._corrected_block(values(self.kernel, samples, samples, (norms, norms)), which, which)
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
            again = cache.computed[which[wanted]]  # most rows are needed once, and are not worth storing
            wanted = torch.cat([wanted[again], wanted[~again]])
            slots = cache.admit(moved, which[wanted[: int(again.sum())]])
            cache.computed[moved] = True
        if not len(wanted):
            return
        for down, across, tile in tiles(self.kernel, samples.T.take(wanted).T, self.data.local, self._chunks):
            shared_vector[across] += change[wanted[down]] @ tile
            if cache is not None and len(targets := slots[down]):
                cache.rows[:, across].index_copy_(0, targets, tile[: len(targets)])
