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

# The costs of forming some columns' Gram matrix, counted in passes over those columns.
_CONVERSION_PASSES = 2  # to convert them to dense chunks
_TRANSPOSITION_PASSES = 4  # to transpose them, if they are sparse
_FLOPS_A_PASS = 12  # a matrix product does this many flops in the time that a pass spends on one entry
_SPARSE_PAIR = 0.7  # a sparse product takes this many passes for each entry in an average row


class Design(Quadratic):
    def __init__(self, data: Data, weights: Tensor | None = None) -> None:
        super().__init__(data.shape[1], data.local.shape[0], data.comm, data.local.device)
        self.data = data
        self.matrix = data.local
        self.weights = weights
        self.workload = Workload(self.size, data.shape[0], data.entries, data.local.sparse)
        self.mean: Tensor | None = None  # the stored features' means, if they are centred
        self.shift: Tensor | None = None  # what was subtracted from the caller's features before they were stored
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
        """Build the dual's quadratic. With `own`, it covers only this rank's samples.

        Centring does not change a model that has an intercept, and makes its dual much better conditioned.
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
        """Encode this rank's part of a Gram block as a triangle or as the columns' entries, whichever is shorter."""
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
        message = self._prepared[1]
        self._prepared = None
        gradients = [self.matrix.correlate(self.weighted(point.shared_vector), which) for point in points]
        basis = None if self.basis is None else self.basis.index_select(0, which)
        # Only rank 0 adds the correction, before the all-reduce. If each rank added its own running correction
        # afterwards, their rounding errors would feed back into the steps.
        for gradient, point in zip(gradients, points, strict=True):
            if basis is not None and not self.comm.rank:
                gradient.addmv_(basis, point.correction)
        total, *gradients = self.comm.sum(message.words, *gradients, meanwhile=meanwhile)
        gram = message.gram(total)
        return gram if basis is None else gram.addmm_(basis.mm(self.core), basis.t()), gradients

    def _summed(self, gram: Tensor, others: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Sum a triangle of `gram` and everything in `others` over the ranks, in one all-reduce."""
        message = self._triangle(gram)
        total, *others = self.comm.sum(message.words, *others)
        return message.gram(total), others

    def extension(self, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Hessian's blocks [new, old] and [new, new], for one all-reduce."""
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
        """Return `full_gram` and cache it, so that `times` uses it from now on. The caller must not modify it."""
        if self._gram is None:
            self._gram = self.full_gram()
        return self._gram

    @cached_property
    def stored_norms(self) -> Tensor:
        """The columns' norms before any centring. The rounding error of a product grows with them."""
        if self._primal:
            return self.norms[0]
        return self.comm.total(self.data.part(self._squares)).sqrt()

    def condensed(self, shared_vector: Tensor) -> Explicit:
        """Return the same quadratic as an explicit Gram matrix, for one all-reduce.

        `shared_vector` must be the shared vector at zero coefficients.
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
        """The columns' norms before centring: as they are stored, and as the caller gave them before any shift."""
        squares = self.curvature if self._gram is None or self.mean is not None else self._gram.diagonal()
        if self.mean is None or self.shift is None or not self._primal:
            return squares.sqrt(), squares.sqrt()
        stored, given = (squares - self.core[0, 0] * mean.square() for mean in (self.mean, self.mean + self.shift))
        return stored.sqrt(), given.sqrt()

    def measure(self, which: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return H·directions and directionsᵀ·H·directions, for the primal Hessian's block H on `which`.

        Both are computed from the data, so they do not suffer the rounding of a Gram matrix.
        """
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
        # Centre the residual before squaring it. Large coefficients can put it so far from zero that all digits cancel.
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
        """Return the change in a point when its coefficients change by `coefficients`."""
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
        """Return the subproblem on the coordinates `which`, on the device of `lines`, their whole columns."""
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
        """The number of stored entries of each column on each rank, with shape (ranks, size)."""
        if not self.matrix.sparse:
            return torch.tensor(self.data.sizes, device=self.device)[:, None].expand(-1, self.size)
        return torch.stack(self.comm.gather(self.matrix.column_counts().int(), [self.size] * self.comm.size))


def gram_passes(data: Data, columns: int, entries: float) -> float:
    """Estimate the cost of the Gram matrix of some columns of `data`, counted in passes over those columns."""
    if not entries:
        return columns**2
    dense = _CONVERSION_PASSES + columns**2 * data.shape[0] / (_FLOPS_A_PASS * entries)
    sparse = _TRANSPOSITION_PASSES + _SPARSE_PAIR * entries / data.shape[0]
    return columns**2 / entries + (min(dense + _TRANSPOSITION_PASSES, sparse) if data.local.sparse else dense)
