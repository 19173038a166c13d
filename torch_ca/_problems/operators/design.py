"""The quadratic of a linear model, with Q₀ = AᵀWA and shared vector A·a − target.

A is X in the primal and Xᵀ in the dual.

If A is split by rows, Gram blocks are sums over the ranks. If it is split by columns, each rank owns some
coordinates and all hold the whole shared vector.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..._comm.cost import Workload
from ..._compute import Columns, Lines, Width
from ..._compute.blas import product
from ..._math.terms import Terms
from ..._matrix import Data
from . import gram_messages
from .quadratic import Explicit, Point, Quadratic

# In passes over the columns, for their Gram matrix.
_CONVERSION_PASSES = 2  # to make dense chunks of them
_TRANSPOSITION_PASSES = 4
_FLOPS_A_PASS = 12  # of a matrix product, for each entry
_SPARSE_PAIR = 0.7  # for each other entry of a row


class Design(Quadratic):
    def __init__(self, data: Data, weights: Tensor | None = None) -> None:
        super().__init__(data.shape[1], data.local.shape[0], data.comm, data.local.device)
        self.data = data
        self.matrix = data.local
        self.weights = weights
        self.workload = Workload(self.size, data.shape[0], data.entries, data.local.sparse)
        self.mean: Tensor | None = None  # of the stored features, if they are centred
        self.shift: Tensor | None = None  # what was taken from the caller's features before they were stored
        self._primal = False  # whether the coordinates are centred features
        self._width = Width()
        self._prepared: tuple[Tensor, gram_messages.Share] | None = None
        self._curvature: Tensor | None = None
        self._gram: Tensor | None = None

    @classmethod
    def primal(cls, data: Data, weights: Tensor | None, intercept: bool, may_shift: bool = True) -> Design:
        if not intercept:
            return cls(data, weights)
        centred = data.centred(weights, may_shift)
        design = cls(centred.data, weights)
        design.mean = centred.mean
        design.shift = centred.shift
        design._curvature = centred.scatter
        design.basis = torch.stack([centred.mean, torch.zeros_like(centred.mean)], 1)
        design.core[0, 0] = -centred.weight
        design._primal = True
        return design

    @classmethod
    def dual(cls, data: Data, weights: Tensor | None, intercept: bool, own: bool = False) -> Design:
        """With `own`, of this rank's samples alone.

        Centring leaves a model with an intercept as it is, and makes its dual much better conditioned.
        """
        if not intercept:
            return cls((data.alone() if own else data).T)
        centred = data.centred(weights)
        design = cls((centred.data.alone() if own else centred.data).T)
        mean = centred.mean
        design.mean = mean
        design.shift = centred.shift
        products = design.data.correlate(design.data.local_rows(mean))
        design.basis = torch.stack([torch.ones_like(products), products], 1)
        design.core = mean.new_tensor([[float(mean @ mean), -1], [-1, 0]])
        return design

    @property
    def curvature(self) -> Tensor:
        if self._curvature is None:
            squares = self.comm.total(self.data.part(self._squares))
            if self.basis is not None:
                squares = (squares + ((self.basis @ self.core) * self.basis).sum(1)).clamp(min=0)
            self._curvature = squares
        return self._curvature

    def augmented(self, augmentation: float) -> Self:
        other = super().augmented(augmentation)
        other._curvature = self.curvature + augmentation
        return other

    def block(self, which: Tensor) -> Tensor:
        if self.data.by == "rows" or self.comm.size == 1:
            return super().block(which)
        span = self.data.span  # the columns are on different ranks
        mine = (which >= span.start) & (which < span.stop)
        columns = self.zeros(self.shared_vector_size, len(which))
        columns[:, mine] = self.matrix.take(which[mine] - span.start).dense().double()
        columns = self.comm.total(columns)
        weighted = columns if self.weights is None else columns * self.weights[:, None]
        return self._corrected_block(columns.T @ weighted, which, which)

    def weighted(self, shared_vector: Tensor) -> Tensor:
        return shared_vector if self.weights is None else shared_vector * self.weights

    @cached_property
    def _squares(self) -> Tensor:
        return self.matrix.moments(self.weights)[1]

    def _triangle(self, gram: Tensor) -> gram_messages.Share:
        return gram_messages.as_it_is(gram) if self.comm.process_group is None else gram_messages.triangle(gram)

    def _share(self, which: Tensor) -> gram_messages.Share:
        """The Gram block of `which` as a triangle or as the columns' entries, whichever is the shorter message."""
        size = which.shape[0]
        data = self.data
        comm = self.comm
        if size == 1:
            return gram_messages.as_it_is(self._squares.take(which)[None])
        if self.workload.sends_entries(size, size * data.entries / self.size, comm.size):
            counts = self.rank_counts[:, which]
            if self.workload.sends_entries(size, int(counts.sum()), comm.size):
                columns = self.matrix.take(which).by_columns()
                return gram_messages.entries(
                    columns, self.weights, counts, rank=comm.rank, span=data.span, height=data.shape[0]
                )
        return self._triangle(self.matrix.gram(which, self.weights))

    def prepare(self, which: Tensor) -> None:
        if self._prepared is None or self._prepared[0] is not which:
            self._prepared = which, self._share(which)

    def gather(
        self, which: Tensor, points: Sequence[Point], meanwhile: Callable[[], None] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        self.prepare(which)
        assert self._prepared is not None
        share = self._prepared[1]
        self._prepared = None
        gradients = [self.matrix.correlate(self.weighted(point.shared_vector), which) for point in points]
        basis = None if self.basis is None else self.basis.index_select(0, which)
        # Before the sum and from one rank: each rank's own running correction would feed its rounding back.
        for gradient, point in zip(gradients, points, strict=True):
            if basis is not None and not self.comm.rank:
                gradient.addmv_(basis, point.correction)
        total, *gradients = self.comm.sum(share.words, *gradients, meanwhile=meanwhile)
        gram = share.gram(total)
        return gram if basis is None else gram.addmm_(basis.mm(self.core), basis.t()), gradients

    def _summed(self, gram: Tensor, others: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """One all-reduce for a triangle of `gram` and everything in `others`."""
        share = self._triangle(gram)
        total, *others = self.comm.sum(share.words, *others)
        return share.gram(total), others

    def extension(self, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian's blocks [new, old] and [new, new], in one all-reduce."""
        side = self.matrix.cross(new, old, self.weights) if len(old) else self.zeros(len(new), 0)
        corner, (side,) = self._summed(self.matrix.gram(new, self.weights), [side])
        return self._corrected_block(side, new, old), self._corrected_block(corner, new, new)

    def full_gram(self, float32: bool = False) -> Tensor:
        if self._gram is not None:
            return self._gram.clone()
        return self._corrected_block(
            self._summed(self.matrix.gram(None, self.weights, float32), [])[0], slice(None), slice(None)
        )

    @property
    def keeps_gram(self) -> bool:
        return self._gram is not None

    def kept_gram(self) -> Tensor:
        """`full_gram`, which `times` uses from now on. It must not be changed."""
        if self._gram is None:
            self._gram = self.full_gram()
        return self._gram

    @cached_property
    def stored_norms(self) -> Tensor:
        """Of the columns before any centring, by which a product's rounding grows."""
        if self._primal:
            return self.norms[0]
        return self.comm.total(self.data.part(self._squares)).sqrt()

    def condensed(self, shared_vector: Tensor) -> Explicit:
        """The same function as a whole Gram matrix, for one all-reduce.

        `shared_vector` is that of zero coefficients.
        """
        weighted = self.weighted(shared_vector)
        sums = [self.matrix.correlate(weighted), weighted @ shared_vector]
        if self._gram is not None:
            return Explicit(self._gram, *self.comm.sum(*sums))
        gram, sums = self._summed(self.matrix.gram(None, self.weights), sums)
        self._gram = self._corrected_block(gram, slice(None), slice(None))
        return Explicit(self._gram, *sums)

    @property
    def norms(self) -> tuple[Tensor, Tensor]:
        """Of the columns before centring: as they are stored, and as the caller gave them."""
        squares = self.curvature if self._gram is None or self.mean is not None else self._gram.diagonal()
        if self.mean is None or self.shift is None or not self._primal:
            return squares.sqrt(), squares.sqrt()
        stored, given = (squares - self.core[0, 0] * mean.square() for mean in (self.mean, self.mean + self.shift))
        return stored.sqrt(), given.sqrt()

    def measure(self, which: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """For the primal: the Hessian's block times some directions, and their Gram matrix, taken on the data."""
        (whole,) = self.comm.agree(self.zeros(self.size, directions.shape[1]).index_copy_(0, which, directions))
        shared_vectors = self.data.times(whole) - (0.0 if self.mean is None else self.mean @ whole)
        weighted = shared_vectors if self.weights is None else shared_vectors * self.weights[:, None]
        products = self.data.part(self.matrix.correlate(weighted).T).T
        products, sums, small = self.comm.sum(
            products, *map(self.data.share, (weighted.sum(0), shared_vectors.T @ weighted))
        )
        return (products if self.mean is None else products.addr_(self.mean, sums, alpha=-1))[which], small

    def evaluate(self, point: Point) -> tuple[Tensor, Tensor]:
        mean = self.mean if self._primal else None
        # Centred before it is squared: large coefficients can put it so far from zero that no digit would be left.
        shared_vector = point.shared_vector if mean is None else point.shared_vector - mean @ point.coefficients
        weighted = self.weighted(shared_vector)
        sums = torch.stack([weighted @ shared_vector, weighted.sum()])
        empty = sums.is_cpu and not sums[0]
        correlations = self.zeros(self.matrix.shape[1]) if empty else self.matrix.correlate(weighted)
        gradient, (energy, total) = self.comm.sum(self.data.part(correlations), self.data.share(sums))
        if mean is not None:
            gradient = gradient - mean * total
        elif self.basis is not None:
            energy = (energy + point.correction @ (point.coefficients @ self.basis)).clamp(min=0)
            gradient = self.corrected(gradient, slice(None), point)
        gradient, energy = self.comm.agree(gradient, energy)
        return gradient, energy

    def _add_to_shared_vector(self, shared_vector: Tensor, which: Tensor, change: Tensor) -> None:
        if self.data.by == "rows" or self.comm.size == 1:
            self.matrix.add_times(shared_vector, which, change)
        else:
            shared_vector += self.data.times(self.zeros(self.size).index_add_(0, which, change))

    def direction(self, coefficients: Tensor) -> Point:
        """The change in a point that a change of `coefficients` makes."""
        return Point(coefficients, self.data.times(coefficients), self.correction_of(coefficients))

    def times(self, directions: Tensor) -> Tensor:
        if self._gram is not None:
            return product(self._gram, directions)
        shared_vectors = self.data.times(directions)
        products = self.data.correlate(
            shared_vectors if self.weights is None else shared_vectors * self.weights[:, None]
        )
        return products if self.basis is None else products + self.basis @ self.correction_of(directions)

    def block_times(self, block: Tensor, rows: Tensor) -> Tensor:
        """For the primal, return the Hessian times each of `rows`, which are the coefficients of `block` alone."""
        if self._gram is not None:
            return rows @ self._gram[block]
        if not len(block):
            return self.zeros(len(rows), self.size)
        scores = self.matrix.take(block).times(rows.T.contiguous())
        if self.mean is not None:
            scores -= rows @ self.mean[block]
        weighted = scores if self.weights is None else scores * self.weights[:, None]
        products, totals = self.comm.sum(self.matrix.correlate(weighted), weighted.sum(0))
        return (products if self.mean is None else products.addr_(self.mean, totals, alpha=-1)).T

    def gather_shared_vector(self, shared_vector: Tensor) -> Tensor:
        return self.data.gather_rows(shared_vector)

    def local_shared_vector(self, gathered: Tensor) -> Tensor:
        return self.data.local_rows(gathered)

    def columns(self, lines: Lines, which: Tensor | slice, terms: Terms) -> Columns:
        """The problem on the coordinates `which`, given their whole columns as `lines`, on those lines' device."""
        device = lines.values.device
        weights = None if self.weights is None else self._gathered_weights.to(device)
        basis = None if self.basis is None else self.basis[which].to(device)
        terms = terms[which].to(device)
        curvature = self.curvature[which].to(device)
        return Columns(lines, terms, curvature, weights, basis, self.core.to(device), width=self._width)

    @cached_property
    def _gathered_weights(self) -> Tensor:
        assert self.weights is not None
        return self.data.gather_rows(self.weights)

    @cached_property
    def rank_counts(self) -> Tensor:
        """Stored entries of each column on each rank: shape (ranks, size)."""
        if not self.matrix.sparse:
            return torch.tensor(self.data.sizes, device=self.device)[:, None].expand(-1, self.size)
        return torch.stack(self.comm.gather(self.matrix.column_counts().int(), [self.size] * self.comm.size))


def gram_passes(data: Data, columns: int, entries: float) -> float:
    """Roughly what the Gram matrix of some columns of `data` costs, counted in passes over those columns."""
    if not entries:
        return columns**2
    dense = _CONVERSION_PASSES + columns**2 * data.shape[0] / (_FLOPS_A_PASS * entries)
    sparse = _TRANSPOSITION_PASSES + _SPARSE_PAIR * entries / data.shape[0]
    return columns**2 / entries + (min(dense + _TRANSPOSITION_PASSES, sparse) if data.local.sparse else dense)
