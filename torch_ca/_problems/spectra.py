"""Ridge's held-out residuals for many penalties and targets, from one eigendecomposition.

Without sample i, its residual is r_i / (1 − h_i), for the residual r and the leverage h of the fit to all samples.
An eigenvalue is only known to the rounding of the largest, so columns in large units must not enter the
decomposition as they are. It is made in float64, and the products with the targets in `dtype`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._compute.blas import product
from .._math.cholesky import factorise
from .._matrix import Data
from .forms.targets import CentredTargets, target_sums
from .objective import WeightedData

_PIECE = 2**22  # residuals at a time
_FEWEST_ROWS = 400  # in a piece, so that its product runs at full speed
_LOUD = 1e6  # times the scatter that fills the spectrum: a column that would cost the small eigenvalues six digits


class Residuals(NamedTuple):
    rows: slice | Tensor  # of this rank's
    targets: slice
    values: Tensor  # (rows, alphas, targets)


def _ranges(count: int, most: int) -> list[slice]:
    return [slice(first, first + most) for first in range(0, count, most)]


def _cuts(rows: int, rank: int, alphas: int, targets: int) -> tuple[list[slice], list[slice]]:
    """Of the rows and of the targets."""
    height = max(_FEWEST_ROWS, _PIECE // 4 // max(rank, alphas * targets))
    return _ranges(rows, height), _ranges(targets, max(1, _PIECE // (height * alphas)))


def _smoothed(rotated: Tensor, inverses: Tensor, solutions: Tensor) -> Tensor:
    """rotated·diag(inverses[:, k])·solutions for each k: shape (rows, alphas, targets). The smaller side is scaled."""
    shape = len(rotated), inverses.shape[1], solutions.shape[1]
    if len(rotated) < solutions.shape[1]:
        return product((rotated[:, None] * inverses.T.contiguous()).flatten(0, 1), solutions).view(shape)
    return product(rotated, (inverses[:, :, None] * solutions[:, None]).flatten(1)).view(shape)


def _resolvents(gram: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """V and D, such that (gram + alphas[k]·I)⁻¹ = V·diag(D[:, k])·Vᵀ, whatever the columns' units.

    With gram + a·I = L·Lᵀ for a middling alpha a, the matrix a·L⁻¹·L⁻ᵀ has its eigenvalues between 0 and 1.
    """
    middle = float(alphas.min() * alphas.max()) ** 0.5
    identity = torch.eye(len(gram)).to(gram)
    factor = factorise(gram + middle * identity, 1e-16)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    values, vectors = torch.linalg.eigh(middle * inverse @ inverse.T)
    return inverse.T @ vectors, 1 / (1 + values.clamp(0, 1)[:, None] * (alphas / middle - 1))


class TallSpectrum:
    """Of the features' Gram matrix. The data must be split by rows."""

    def __init__(self, features: WeightedData, targets: CentredTargets, alphas: Tensor, dtype: torch.dtype) -> None:
        self._design = design = features.design("primal", "rows")
        self._targets = targets
        self._dtype = dtype
        self._vectors, self._inverses = _resolvents(design.kept_gram(), alphas)
        correlations = target_sums(design, targets, rough=False).correlations
        self._solutions = (self._vectors.T @ correlations.T).to(dtype)

    def _residuals(
        self, data: Data, centre: Tensor | None, targets: CentredTargets
    ) -> Iterator[tuple[Residuals, Tensor]]:
        """With their rows' coordinates in V."""
        inverses = self._inverses.to(self._dtype)
        heights, widths = _cuts(data.local.shape[0], len(inverses), inverses.shape[1], targets.count)
        for rows in heights:
            block = data.local.dense(rows.start, min(rows.stop, data.local.shape[0])).double()
            rotated = product(block if centre is None else block - centre, self._vectors)
            for which in widths:
                fitted = _smoothed(rotated.to(self._dtype), inverses, self._solutions[:, which])
                yield Residuals(rows, which, fitted.neg_().add_(targets.rows(rows, which).to(fitted)[:, None])), rotated

    def left_out(self, total_weight: float) -> Iterator[Residuals]:
        design = self._design
        of_intercept = 0.0 if design.mean is None else 1 / total_weight
        for residuals, rotated in self._residuals(design.data, design.mean, self._targets):
            leverages = self._targets.weights[residuals.rows, None] * (rotated.square() @ self._inverses + of_intercept)
            residuals.values.div_((1 - leverages).to(self._dtype)[:, :, None])
            yield residuals

    def on(self, data: Data, targets: CentredTargets) -> Iterator[Residuals]:
        """Of other rows, whose `targets` are centred by the fitted ones' means."""
        design = self._design
        centre = None if design.mean is None or design.shift is None else design.mean + design.shift
        return (residuals for residuals, _ in self._residuals(data, centre, targets))


def _set_loud_aside(features: WeightedData, least_alpha: float) -> tuple[WeightedData, Tensor | None]:
    """The features with their few loud columns at zero; and those columns, centred, for all samples."""
    centred = features.data.centred(features.weights, features.intercept)
    data = centred.data
    scatter = centred.squares(features.intercept)
    filling = scatter.topk(data.shape[0]).values[-1]  # with fewer columns above it than there are samples
    is_loud = scatter > _LOUD * (filling + least_alpha)
    if not is_loud.any():
        return features, None
    loud = is_loud.nonzero()[:, 0]
    columns = data.split("columns").whole_columns(loud).local.dense().double()
    if features.intercept:
        columns = columns - centred.mean[loud]
    quiet = data.local.combined(torch.mul, data.own_columns((~is_loud).double()))
    return WeightedData(replace(data, local=quiet), features.weights, features.intercept), columns


class WideSpectra:
    """Of the samples' kernel matrix K, which serves every fold. The data must be split by rows."""

    def __init__(self, features: WeightedData, alphas: Tensor, dtype: torch.dtype) -> None:
        self._data = features.data
        self._intercept = features.intercept
        self._alphas = alphas
        self._dtype = dtype
        quiet, self.loud = _set_loud_aside(features, float(alphas.min()))
        self._kernel = quiet.design("dual", "columns").kept_gram()

    def _decomposed(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvectors, and 1 / (eigenvalue + alpha)."""
        values, vectors = self._data.comm.agree(*torch.linalg.eigh(matrix))
        return vectors, 1 / (values.clamp(min=0)[:, None] + self._alphas)

    def _projected(self, basis: Tensor, targets: CentredTargets, rows: slice | Tensor, which: slice) -> Tensor:
        """Over all ranks, for a `basis` on this rank's `rows`."""
        return self._data.comm.total(product(basis.T, targets.rows(rows, which).to(basis)))

    def _loud_parts(self, vectors: Tensor, inverses: Tensor, roots: Tensor) -> list[Tensor]:
        """For each alpha, the H that turns P into P − Hᵀ·H when the loud columns join K, by Woodbury's identity."""
        if self.loud is None:
            return []
        rotated = vectors.T @ (self.loud * roots[:, None])
        halves = []
        for inverse in inverses.T:
            solved = rotated * inverse[:, None]
            capacitance = torch.eye(rotated.shape[1]).to(rotated) + rotated.T @ solved
            halves.append(torch.linalg.solve_triangular(factorise(capacitance, 1e-16), solved.T, upper=False))
        return halves

    def left_out(self, targets: CentredTargets) -> Iterator[Residuals]:
        """With P = (K + alpha·I)⁻¹, the residual is (P·y)_i / P_ii."""
        data = self._data
        roots = data.gather_rows(targets.weights).sqrt()
        matrix = self._kernel * roots * roots[:, None]
        if self._intercept:  # it is not penalised, so its direction gets an eigenvalue above all others, and is dropped
            constant = roots / roots.norm()
            matrix.addr_(constant, constant, alpha=2 * float(matrix.trace()) + 1)
        vectors, inverses = self._decomposed(matrix)
        if self._intercept:
            vectors = vectors[:, :-1]
            inverses = inverses[:-1]
        dtype = self._dtype if self.loud is None else torch.float64
        halves = self._loud_parts(vectors, inverses, roots)
        own = data.local_rows(vectors)
        diagonals = own.square() @ inverses
        for k, half in enumerate(halves):
            diagonals[:, k] -= (own @ half.T).square().sum(1)
        own_roots = data.local_rows(roots)[:, None]
        scales = (1 / (diagonals * own_roots)).nan_to_num(0.0, 0.0, 0.0).to(dtype)
        weighted = (own * own_roots).to(dtype)
        heights, widths = _cuts(max(data.sizes), len(inverses), inverses.shape[1], targets.count)
        for which in widths:
            solutions = self._projected(weighted, targets, slice(None), which)
            for rows in heights:
                duals = _smoothed(own[rows].to(dtype), inverses.to(dtype), solutions)
                for k, half in enumerate(halves):
                    duals[:, k] -= (own[rows] @ half.T) @ (half @ solutions)
                yield Residuals(rows, which, duals.mul_(scales[rows, :, None]))

    def of_fold(self, targets: CentredTargets, held: Tensor) -> Iterator[Residuals]:
        """Of this rank's rows `held`. The weights of `targets` are those of training. No column may be loud."""
        data = self._data
        weights = data.gather_rows(targets.weights)
        kernel = self._kernel
        if self._intercept:  # centred on the training rows
            shares = weights / weights.sum()
            means = kernel @ shares
            kernel = (kernel - means).sub_(means[:, None]).add_(shares @ means)
        training = weights.nonzero()[:, 0]
        roots = weights[training].sqrt()
        kernel = kernel[:, training] * roots
        vectors, inverses = self._decomposed(kernel[training] * roots[:, None])
        rotated = product(data.local_rows(kernel)[held], vectors).to(self._dtype)
        is_own = (training >= data.span.start) & (training < data.span.stop)
        weighted = (vectors * roots[:, None])[is_own].to(self._dtype)
        heights, widths = _cuts(max(data.sizes), len(inverses), inverses.shape[1], targets.count)
        for which in widths:
            solutions = self._projected(weighted, targets, training[is_own] - data.span.start, which)
            for rows in (rows for rows in heights if rows.start < len(held)):
                fitted = _smoothed(rotated[rows], inverses.to(self._dtype), solutions)
                yield Residuals(
                    held[rows], which, fitted.neg_().add_(targets.rows(held[rows], which).to(fitted)[:, None])
                )
