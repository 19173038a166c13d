"""The features of a kernel model on centres.

The model is f(x) = Σ a_j·k(x, centre_j) + b, and its squared norm is aᵀ·C·a, for the centres' kernel matrix C = L·Lᵀ.
With w = Lᵀ·a it is a linear model with the penalty ‖w‖², on the features K(X, centres)·L⁻ᵀ. Those are never stored:
each product goes through tiles of K. The parameters are w and then any b, with a column for each output.

Near centres make C singular in float64, so its diagonal is damped by a few hundred roundings. The model that is solved
and certified is the damped one. What the damping adds to its objective counts as rounding, and so is part of the gap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._comm import Communicator
from ..._math.kernel_functions import OVERFLOWS, Kernel
from ..._matrix import Data, Matrix
from ..._matrix.kernel import KernelMatrix, kernel_matrix, squares, typical_non_zeros, value_flops
from ..._memory import empty, require_memory
from ..certificates.whitening import EPSILON

FLOAT32_EPSILON = torch.finfo(torch.float32).eps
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

    def __init__(self, kernel: Kernel, samples: Matrix, comm: Communicator) -> None:
        self.kernel = kernel
        self.samples = samples
        self.count = samples.shape[0]
        what = f"A model on {self.count:,} centres"
        require_memory(_BYTES_EACH * self.count**2, what, "Lower n_components.", samples.device)
        self.value_flops = value_flops(kernel, samples.shape[1], typical_non_zeros(samples), samples.sparse)
        inner = kernel_matrix(kernel, samples)
        if not inner.diagonal().square().sum().isfinite():
            raise ValueError(OVERFLOWS)
        self.diagonal = inner.diagonal().clone()
        self.norms = kernel.rounding_norms(self.diagonal, squares(samples))
        # For values up to 1, it bounds their mean square, and the norm of the Hessian for each unit of curvature.
        self._mean_value = float(torch.linalg.vector_norm(inner.sum(1), math.inf)) / self.count
        self.root, self.damping = comm.agree(*self._factorised(inner))

    def _factorised(self, inner: Tensor) -> tuple[Tensor, Tensor]:
        """Return L, and what C's diagonal has gained. Centres that repeat, or a smooth kernel, make C singular."""
        level = float(self.diagonal.abs().mean()) or 1.0
        inner.add_(_LEAST_ENTRY[torch.float64] * level)
        damping = _DAMPING * math.sqrt(self.count) * EPSILON * self.norms.square().clamp(min=EPSILON * level)
        while float(damping.min()) <= level:
            inner.diagonal().copy_(self.diagonal + damping)
            root, failed = torch.linalg.cholesky_ex(inner)
            if not failed:
                return root, damping
            damping = damping * _DAMPING_STEP
        raise ValueError("The centres' kernel matrix is not positive semidefinite, so the fit has no optimum.")

    def coefficients(self, weights: Tensor) -> Tensor:
        """Return the centres' coefficients a = L⁻ᵀ·w, for the `weights` w."""
        solved: Tensor = torch.linalg.solve_triangular(self.root.T, weights, upper=True)
        return solved

    def whitened(self, sums: Tensor) -> Tensor:
        """Return the features' products with some vectors, from those of K."""
        solved: Tensor = torch.linalg.solve_triangular(self.root, sums, upper=False)
        return solved

    def rounded_root(self, dtype: torch.dtype) -> Tensor:
        if dtype == torch.float64:
            return self.root
        root = self.root.to(dtype)
        return root.masked_fill_(root.abs() < _LEAST_ENTRY[dtype], 0.0)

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
        error = FLOAT32_EPSILON * float(self.norms.square().mean())
        of_tiles = curvature * self._mean_value * error**2 / self._least_eigenvalue
        of_gram = curvature * (self._mean_value + intercept) * FLOAT32_EPSILON
        return of_tiles <= _NOISE * ridge and of_gram <= ridge


class CentreFeatures:
    """The features of some of this rank's rows, with a column of ones if there is an intercept."""

    def __init__(self, centres: Centres, data: Data, intercept: bool) -> None:
        """Take this rank's rows of `data`, which must be split by rows."""
        self.centres = centres
        self.comm = data.comm
        self.intercept = intercept
        self.size = centres.count + intercept
        self._rows = data.local
        self._values = KernelMatrix(centres.kernel, data.local, centres.samples)
        (total,) = self.comm.sum_numbers(float(torch.sum(data.local.moments()[1])))
        if not math.isfinite(total):
            raise ValueError(OVERFLOWS)
        self._fits_float32 = centres.kernel.fits_float32(total + float(squares(centres.samples).sum()))

    @property
    def dtype(self) -> torch.dtype:
        return self._values.dtype

    def zeros(self, *shape: int) -> Tensor:
        return self.centres.root.new_zeros(shape)

    @cached_property
    def _in_float32(self) -> KernelMatrix:
        return KernelMatrix(self.centres.kernel, self._rows, self.centres.samples, torch.float32)

    def for_steering(self, curvature: float, ridge: float) -> CentreFeatures:
        """Return the features with float32 tiles, if those are precise enough for steps. All ranks decide alike."""
        suits = self._fits_float32 and self.centres.suit_float32(curvature, ridge, self.intercept)
        if not self.comm.agree_on(suits)[0]:
            return self
        values = self._in_float32
        other = copy(self)
        other._values = values
        return other

    def take_rows(self, which: Tensor) -> CentreFeatures:
        other = copy(self)
        other._values = self._values.take_rows(which)
        return other

    def model(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the centres' coefficients a and the intercepts b that `parameters` stand for."""
        count = self.centres.count
        return self.centres.coefficients(parameters[:count]), parameters[count:].sum(0)

    def parameters(self, coefficients: Tensor, intercepts: Tensor) -> Tensor:
        """Undo `model`."""
        weights = self.centres.root.T @ coefficients
        return torch.cat([weights, intercepts[None]]) if self.intercept else weights

    def scores(self, parameters: Tensor) -> Tensor:
        coefficients, intercepts = self.model(parameters)
        return self._values.times(coefficients).add_(intercepts)

    def _summed(self, sums: Tensor, totals: Tensor, riders: tuple[Tensor, ...]) -> list[Tensor]:
        """Sum K's products `sums`, the ones' `totals` and the `riders` over the ranks, and whiten the products."""
        count = self.centres.count
        sums, *others = self.comm.sum(torch.cat([sums, totals[None]]) if self.intercept else sums, *riders)
        return [torch.cat([self.centres.whitened(sums[:count]), sums[count:]]), *others]

    def correlate(self, forces: Tensor, *riders: Tensor) -> list[Tensor]:
        """Return the features' products with `forces`, and the `riders`, summed over the ranks in one all-reduce."""
        return self._summed(self._values.correlate(forces), forces.sum(0), riders)

    def hessian_times(self, directions: Tensor, curvature: Tensor) -> Tensor:
        """Return the loss's Hessian times `directions`, for one pass and one all-reduce."""
        coefficients, intercepts = self.model(directions)
        targets = -intercepts.expand(len(curvature), -1) if self.intercept else None
        scores, sums = self._values.there_and_back(coefficients, curvature, targets)
        return self._summed(sums, curvature @ scores + curvature.sum() * intercepts, ())[0]

    def least_squares(self, parameters: Tensor, weights: Tensor, targets: Tensor) -> list[Tensor]:
        """Return four sums of the residuals r = scores − targets, in one pass and one all-reduce.

        They are the sums of weight·r times the features, r, the targets, and the sign of r. There must be no intercept.
        """
        scores, sums = self._values.there_and_back(self.model(parameters)[0], weights, targets)
        residuals = scores.sub_(targets)
        riders = weights @ residuals.square(), weights @ (residuals * targets), weights @ residuals.abs()
        return self._summed(sums, self.zeros(0), riders)

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield the features themselves, some rows at a time. A row costs as many multiplications as C has entries."""
        root = self.centres.rounded_root(self.dtype)
        for rows, tile in self._values.tiles(_ROWS_AT_A_TIME):
            features = torch.linalg.solve_triangular(root.T, tile, upper=True, left=False)
            yield rows, F.pad(features, (0, 1), value=1.0) if self.intercept else features

    def dense(self) -> Tensor:
        result = empty(self._values.shape[0], self.size, device=self._values.device)
        for rows, features in self.pieces():
            result[rows] = features
        return result

    def rounding(self, parameters: Tensor, dual_weights: Tensor, slopes_size: Tensor, ridge: float) -> Tensor:
        """Return for each output how far float64, and the damping of C, may move the objective or its bound.

        `dual_weights` is the w of the dual point, and `slopes_size` the sum of the sizes of the loss's slopes.
        """
        centres = self.centres
        own, dual = self.model(parameters)[0], centres.coefficients(dual_weights)
        size = sum((centres.norms[:, None] * part).norm(dim=0) for part in (own, dual))
        of_products = EPSILON * size * (ridge * size + centres.norms.mean() * slopes_size)
        return of_products + ridge * (centres.damping @ own.square()) / 2
