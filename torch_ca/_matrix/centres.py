"""The features of a kernel model on centres, as a matrix that is not stored.

The model is f(x) = Σ a_j·k(x, centre_j) + b, and its squared norm is aᵀ·C·a, for the centres' kernel matrix C = L·Lᵀ.
With w = Lᵀ·a it is a linear model with the penalty ‖w‖², on the features K(X, centres)·L⁻ᵀ. Each product with those
goes through tiles of K.

Near centres make C singular in float64, so its diagonal is damped by a few hundred roundings. The model that is solved
and certified is the damped one. What the damping adds to its objective counts as rounding, and so is part of the gap.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .._comm import Communicator
from .._compute import Lines
from .._math.kernel_functions import OVERFLOWS, Kernel
from .._memory import empty, require_memory, zeros
from .dense import DenseMatrix
from .kernel import KernelMatrix, kernel_matrix, squares, typical_non_zeros, value_flops
from .matrix import Matrix

_EPSILON = torch.finfo(torch.float64).eps
_FLOAT32_EPSILON = torch.finfo(torch.float32).eps
# C's diagonal gains this times √centres roundings of its entries, which is well above what they can do to an
# eigenvalue.
_DAMPING = 32
_DAMPING_STEP = 100  # the damping's growth between tries, for a kernel whose values came rounded
_BYTES_EACH = 40  # the memory for each entry of C: its factor in both precisions, a preconditioner, and its copies
# Relative to the diagonal, smaller entries would make products subnormal.
_LEAST_ENTRY = {torch.float32: 1e-12, torch.float64: 1e-40}
_INVERSE_ITERATIONS = 3  # this many find C's least eigenvalue to within a small factor
_NOISE = 0.03  # the rounding of float32 tiles may add this fraction of the penalty's curvature to the Hessian
_ROWS_AT_A_TIME = 2048  # a triangular solve of this many runs at the speed of a product


class Centres:
    """The centres, whole on every rank, and the factor L."""

    def __init__(self, kernel: Kernel, samples: Matrix, comm: Communicator, data_squares: float) -> None:
        """Factor the centres' kernel matrix. `data_squares` is the sum of the squares of all ranks' samples."""
        self.kernel = kernel
        self.samples = samples
        self.count = samples.shape[0]
        what = f"A model on {self.count:,} centres"
        require_memory(_BYTES_EACH * self.count**2, what, "Lower n_components.", samples.device)
        self.value_flops = value_flops(kernel, samples.shape[1], typical_non_zeros(samples), samples.sparse)
        inner = kernel_matrix(kernel, samples)
        if not (inner.diagonal().square().sum() + data_squares).isfinite():
            raise ValueError(OVERFLOWS)
        self._fits_float32 = kernel.fits_float32(data_squares + float(squares(samples).sum()))
        self.diagonal = inner.diagonal().clone()
        self.norms = kernel.rounding_norms(self.diagonal, squares(samples))
        # For values up to 1, it bounds their mean square, and the norm of the Hessian for each unit of curvature.
        self._mean_value = float(torch.linalg.vector_norm(inner.sum(1), math.inf)) / self.count
        self.root, self.damping = comm.agree(*self._factorised(inner))

    def _factorised(self, inner: Tensor) -> tuple[Tensor, Tensor]:
        """Return L, and what C's diagonal has gained. Centres that repeat, or a smooth kernel, make C singular."""
        level = float(self.diagonal.abs().mean()) or 1.0
        inner.add_(_LEAST_ENTRY[torch.float64] * level)
        damping = _DAMPING * math.sqrt(self.count) * _EPSILON * self.norms.square().clamp(min=_EPSILON * level)
        root = empty(*inner.shape, device=inner.device).T  # LAPACK factors a column-major matrix in place
        while float(damping.min()) <= level:
            root.T.copy_(inner).diagonal().copy_(self.diagonal + damping)
            _, failed = torch.linalg.cholesky_ex(root, out=(root, root.new_zeros((), dtype=torch.int32)))
            if not failed:
                return root, damping
            damping = damping * _DAMPING_STEP
        raise ValueError("The centres' kernel matrix is not positive semidefinite, so the fit has no optimum.")

    def coefficients(self, parameters: Tensor) -> Tensor:
        """Return the centres' coefficients a = L⁻ᵀ·w, for the `parameters` w."""
        solved: Tensor = torch.linalg.solve_triangular(self.root.T, parameters, upper=True)
        return solved

    def parameters(self, coefficients: Tensor) -> Tensor:
        """Undo `coefficients`."""
        return self.root.T @ coefficients

    def whitened(self, sums: Tensor) -> Tensor:
        """Return the features' products with some vectors, from those of K."""
        solved: Tensor = torch.linalg.solve_triangular(self.root, sums, upper=False)
        return solved

    @cached_property
    def _root_in_float32(self) -> Tensor:
        rounded = empty(*self.root.shape, dtype=torch.float32, device=self.root.device).T.copy_(self.root)
        return torch.hardshrink(rounded, _LEAST_ENTRY[torch.float32], out=rounded)

    def root_in(self, dtype: torch.dtype) -> Tensor:
        return self.root if dtype == torch.float64 else self._root_in_float32

    @cached_property
    def _least_eigenvalue(self) -> float:
        vector = torch.arange(self.count, device=self.root.device).double().square().sin()[:, None] + 0.1
        for _ in range(_INVERSE_ITERATIONS):
            vector = self.coefficients(self.whitened(vector / vector.norm()))
        return 1 / float(vector.norm())

    def suit_float32(self, curvature: float, ridge: float, intercept: bool) -> bool:
        """Return whether float32 can steer a fit whose samples have this total `curvature`.

        The tiles' errors are independent, and L⁻ᵀ magnifies them. A Gram matrix errs in proportion to its norm.
        """
        if not self._fits_float32:
            return False
        error = _FLOAT32_EPSILON * float(self.norms.square().mean())
        of_tiles = curvature * self._mean_value * error**2 / self._least_eigenvalue
        of_gram = curvature * (self._mean_value + intercept) * _FLOAT32_EPSILON
        return of_tiles <= _NOISE * ridge and of_gram <= ridge

    def rounding(self, parameters: Tensor, dual_parameters: Tensor, slopes_size: Tensor, ridge: float) -> Tensor:
        """Return for each output how far float64, and the damping of C, may move the objective or its bound.

        The parameters are the w of the model and of the dual point. `slopes_size` is the sum of the slopes' sizes.
        """
        own, dual = map(self.coefficients, (parameters, dual_parameters))
        size = sum((self.norms[:, None] * part).norm(dim=0) for part in (own, dual))
        of_products = _EPSILON * size * (ridge * size + self.norms.mean() * slopes_size)
        return of_products + ridge * (self.damping @ own.square()) / 2


class CentreMatrix(DenseMatrix):
    """The features of some samples, followed by a border of stored columns, such as an intercept's ones.

    Products and Gram matrices take a few rows at a time. A method that needs whole columns gets a stored copy.
    """

    has_rows = True
    has_columns = False
    entry_bytes = 8

    def __init__(self, centres: Centres, samples: Matrix) -> None:
        self.centres = centres
        self.device = samples.device
        self.dtype = torch.float64  # of the tiles. Products take and give float64 all the same
        self.mapped = True  # it is never to be copied whole
        self.source = None
        self._samples = samples
        self._which: Tensor | None = None  # the samples that are its rows, unless all are
        self._kernels = {dtype: KernelMatrix(centres.kernel, samples, centres.samples, dtype) for dtype in _LEAST_ENTRY}
        self._set_border(zeros(samples.shape[0], 0, device=self.device))

    def _set_border(self, border: Tensor) -> None:
        self._border = border
        self.shape = len(border), self.centres.count + border.shape[1]
        self.entries = math.prod(self.shape)
        self._copy: DenseMatrix | None = None

    def _with_border(self, border: Tensor) -> Self:
        other = copy(self)
        other._set_border(border)
        return other

    def beside(self, columns: Tensor) -> Self:
        """Return the matrix with `columns` after its own."""
        return self._with_border(torch.cat([self._border, columns], 1))

    def with_tiles_in(self, dtype: torch.dtype) -> Self:
        other = self._with_border(self._border)
        other.dtype = dtype
        return other

    # Parts.

    @property
    def samples(self) -> Matrix:
        """The samples that its rows are the features of."""
        return self._samples if self._which is None else self._samples.take_rows(self._which)

    def between(self, first: int, last: int) -> Self:
        other = self._with_border(self._border[first:last])
        if self._which is None:
            other._samples = self._samples.between(first, last)
        else:
            other._which = self._which[first:last]
        return other

    def take_rows(self, which: Tensor) -> Self:
        """Return the rows `which`, given in rising order. Each product copies their samples, a few at a time."""
        if len(which) == self.shape[0]:
            return self
        self._samples.by_rows()
        other = self._with_border(self._border[which])
        other._which = which if self._which is None else self._which[which]
        return other

    def _pieces(self) -> Iterator[tuple[slice, KernelMatrix]]:
        """Yield K for consecutive rows."""
        values = self._kernels[self.dtype]
        if self._which is None:
            yield slice(None), values.on(self._samples)
            return
        for first, last in self._row_ranges(self._samples.entries // self._samples.shape[0]):
            yield slice(first, last), values.on(self._samples.take_rows(self._which[first:last]))

    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        """Return A[first:last, which]. A row costs as many multiplications as L has entries."""
        part = self.between(first, self.shape[0] if last is None else last)
        result = empty(*part.shape, dtype=self.dtype, device=self.device)
        features, border = result.tensor_split([self.centres.count], 1)
        border.copy_(part._border)
        upper = self.centres.root_in(self.dtype).T
        for piece, values in part._pieces():
            for rows, tile in values.tiles(_ROWS_AT_A_TIME):
                features[piece][rows] = torch.linalg.solve_triangular(upper, tile, upper=True, left=False)
        return result if which is None else result[:, which]

    def restrict(self, which: Tensor) -> Any:
        result = empty(self.shape[0], len(which), device=self.device)
        for first, last in self._row_ranges(self.shape[1]):
            result[first:last] = self.dense(first, last, which)
        return DenseMatrix(Lines(result, len(which)))

    # The stored copy.

    def stored_copy(self) -> Any:
        if self._copy is None:
            what = f"Storing the features of {self.shape[0]:,} rows on {self.centres.count:,} centres"
            require_memory(self.entry_bytes * self.entries, what, "Use solver='auto', which stores none.", self.device)
            self._copy = DenseMatrix(Lines(self.dense(), self.shape[1]))
        return self._copy

    @property
    def stored(self) -> Any:  # type: ignore[override]
        return self.stored_copy().stored

    @property
    def T(self) -> Any:
        return self.stored_copy().T

    def by_rows(self) -> Any:
        return self.stored

    def take(self, which: Tensor) -> Any:
        return self.stored_copy().take(which)

    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Any:
        return self.stored_copy().combined(operation, numbers)

    # Products.

    def moments(self, weights: Tensor | None = None) -> Tensor:
        result = zeros(2, self.shape[1], device=self.device)
        for first, last in self._row_ranges(self.shape[1]):
            piece = DenseMatrix(Lines(self.dense(first, last), self.shape[1]))
            result += piece.moments(None if weights is None else weights[first:last])
        return result

    def row_squares(self, weights: Tensor) -> Tensor:
        pieces = (self.dense(first, last).square_() @ weights for first, last in self._row_ranges(self.shape[1]))
        return torch.cat([weights[:0], *pieces])

    def times(self, vector: Tensor) -> Tensor:
        if vector.ndim == 1:
            return self.times(vector[:, None])[:, 0]
        coefficients = self.centres.coefficients(vector[: self.centres.count])
        scores = self._border @ vector[self.centres.count :]
        for rows, values in self._pieces():
            scores[rows] += values.times(coefficients)
        return scores

    def correlate(self, vector: Tensor, which: Tensor | None = None) -> Tensor:
        if vector.ndim == 1:
            return self.correlate(vector[:, None])[slice(None) if which is None else which, 0]
        sums = vector.new_zeros(self.centres.count, vector.shape[1])
        for rows, values in self._pieces():
            sums += values.correlate(vector[rows])
        return torch.cat([self.centres.whitened(sums), self._border.T @ vector])

    def there_and_back(self, vectors: Tensor, weights: Tensor, targets: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the residuals A·vectors − targets, and Aᵀ·diag(weights) times them, making each tile only once."""
        coefficients = self.centres.coefficients(vectors[: self.centres.count])
        residuals = self._border @ vectors[self.centres.count :]
        if targets is not None:
            residuals -= targets
        has_offsets = targets is not None or self._border.shape[1] > 0
        sums = torch.zeros_like(coefficients)
        for rows, values in self._pieces():
            scores, own = values.there_and_back(coefficients, weights[rows], residuals[rows] if has_offsets else None)
            residuals[rows] += scores
            sums += own
        return residuals, torch.cat([self.centres.whitened(sums), (self._border.T * weights) @ residuals])
