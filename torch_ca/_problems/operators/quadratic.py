"""The smooth half of a problem: a quadratic in the coordinates `a`, with Hessian Q₀ + U·M·Uᵀ.

The second term has rank two at most. It carries centring and the dual's intercept, so the data is never rewritten
for them. U is the `basis`, M the `core`, and M·Uᵀa plus an offset is a point's `correction`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self, TypeVar
from weakref import proxy

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._comm.cost import Workload
from ..._matrix import Data


@dataclass
class Point:
    coefficients: Tensor  # every rank holds all of them
    shared_vector: Tensor  # the coefficients as the data sees them, such as the residual; it may be split over ranks
    correction: Tensor

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.coefficients, self.shared_vector, self.correction

    def copy(self) -> Point:
        return Point(*(part.clone() for part in self.parts()))

    def zeros(self) -> Point:
        return Point(*map(torch.zeros_like, self.parts()))

    def add(self, other: Point, factor: float | Tensor) -> Point:
        for mine, theirs in zip(self.parts(), other.parts(), strict=True):
            mine += factor * theirs
        return self


class Cache:
    """Base class for what a solver keeps from a quadratic, to reuse it along a path or for other targets."""

    def __init__(self, quadratic: Quadratic) -> None:
        pass


AnyCache = TypeVar("AnyCache", bound=Cache)


class Quadratic:
    # `Explicit` has neither of these two attributes, since it holds only a Gram matrix.
    data: Data
    workload: Workload  # the data's sizes, for the cost model

    def __init__(self, size: int, shared_vector_size: int, comm: Communicator, device: torch.device) -> None:
        self.size = size
        self.shared_vector_size = shared_vector_size
        self.comm = comm
        self.device = device
        self.basis: Tensor | None = None
        self.core = self.zeros(2, 2)
        self._caches: list[Cache] = []

    def cache(self, kind: type[AnyCache]) -> AnyCache:
        """Return this quadratic's cache of type `kind`, which is made on first use."""
        for cache in self._caches:
            if type(cache) is kind:
                return cache
        self._caches.append(made := kind(proxy(self)))  # a cycle would keep the data alive until the next collection
        return made

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def origin(self) -> Point:
        return Point(self.zeros(self.size), self.zeros(self.shared_vector_size), self.zeros(2))

    @property
    def curvature(self) -> Tensor:
        """The Hessian's diagonal."""
        raise NotImplementedError

    def gather(
        self, which: Tensor, points: Sequence[Point], meanwhile: Callable[[], None] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the Hessian's block for the distinct coordinates `which`, and their gradient at each point."""
        raise NotImplementedError

    def block(self, which: Tensor) -> Tensor:
        return self.gather(which, [])[0]

    def augmented(self, augmentation: float) -> Self:
        """Return a copy with augmentation·(Σ a)²/2 added. The basis's first column must be all ones."""
        other = copy(self)
        other.core = self.core.clone()
        other._caches = []
        other.core[0, 0] += augmentation
        return other

    def prepare(self, which: Tensor) -> None:
        """Do ahead of time the part of `gather` that does not depend on the points."""

    def evaluate(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the full gradient at `point`, and twice the value."""
        raise NotImplementedError

    def times(self, directions: Tensor) -> Tensor:
        """Multiply each column of `directions` by the Hessian."""
        raise NotImplementedError

    def direction(self, coefficients: Tensor) -> Point:
        """Return the change in a point when its coefficients change by `coefficients`."""
        raise NotImplementedError

    def along(self, coefficients: Tensor) -> tuple[Point, Tensor]:
        """Return the step that `direction` gives, and the Hessian times `coefficients`."""
        step = self.direction(coefficients)
        return step, self.evaluate(step)[0]

    def correction_of(self, coefficients: Tensor) -> Tensor:
        return self.zeros(2) if self.basis is None else self.core @ (self.basis.T @ coefficients)

    def gather_shared_vector(self, shared_vector: Tensor) -> Tensor:
        return shared_vector

    def local_shared_vector(self, gathered: Tensor) -> Tensor:
        return gathered

    def _add_to_shared_vector(self, shared_vector: Tensor, which: Tensor, change: Tensor) -> None:
        raise NotImplementedError

    def assign(self, point: Point, which: Tensor, values: Tensor) -> None:
        """Set some coordinates of `point`."""
        change = values - point.coefficients.take(which)
        point.coefficients.put_(which, values)
        self._add_to_shared_vector(point.shared_vector, which, change)
        if self.basis is not None:
            point.correction.addmv_(self.core, self.basis.index_select(0, which).t().mv(change))

    def move(self, point: Point, coefficients: Tensor) -> Point:
        """Set all coordinates of `point`."""
        which = (coefficients != point.coefficients).nonzero()[:, 0]
        if len(which):
            self.assign(point, which, coefficients[which])
        return point

    def _corrected_block(self, block: Tensor, left: Tensor | slice, right: Tensor | slice) -> Tensor:
        return block if self.basis is None else torch.addmm(block, self.basis[left] @ self.core, self.basis[right].T)

    def corrected(self, gradient: Tensor, which: Tensor | slice, point: Point) -> Tensor:
        return gradient if self.basis is None else torch.addmv(gradient, self.basis[which], point.correction)


class Explicit(Quadratic):
    """The quadratic aᵀ·gram·a/2 + slope·a + energy/2. Every rank holds all of it, so it needs no communication."""

    def __init__(self, gram: Tensor, slope: Tensor, energy: Tensor | float = 0.0) -> None:
        super().__init__(len(gram), 0, Communicator(), gram.device)
        self.gram = gram
        self._slope = slope
        self._energy = energy

    @property
    def curvature(self) -> Tensor:
        return self.gram.diagonal()

    def gather(
        self, which: Tensor, points: Sequence[Point], meanwhile: Callable[[], None] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        rows = self.gram.index_select(0, which)
        gradients = [torch.addmv(self._slope[which], rows, point.coefficients) for point in points]
        return rows.index_select(1, which), gradients

    def evaluate(self, point: Point) -> tuple[Tensor, Tensor]:
        gradient = torch.addmv(self._slope, self.gram, point.coefficients)
        return gradient, (point.coefficients @ (gradient + self._slope) + self._energy).clamp(min=0)

    def along(self, coefficients: Tensor) -> tuple[Point, Tensor]:
        return Point(coefficients, self.zeros(0), self.zeros(2)), self.gram @ coefficients

    def _add_to_shared_vector(self, shared_vector: Tensor, which: Tensor, change: Tensor) -> None:
        pass
