"""Ridge's held-out residuals for many penalties and targets, from one eigendecomposition.

The leave-one-out residual of sample i is r_i / (1 − h_i), for the residual r and the leverage h of the full fit.
An eigenvalue is only known to the rounding of the largest, so columns in large units must not enter the
decomposition as they are. It is made in float64, and refined on the data where a Gram matrix rounds too much.
Residuals are multiplied out in `dtype`, and again in float64 where the rounding of float32 could show in a score.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._compute.blas import product
from .._math.cholesky import factorise
from .._matrix import Data
from .certificates.whitening import EPSILON
from .forms.targets import ROWS_AT_A_TIME, CentredTargets, float32_resolves, target_sums
from .objective import WeightedData
from .operators.design import Design

_PIECE = 2**22  # the number of residuals that are computed at a time
_FEWEST_ROWS = 400  # a piece has at least this many rows, so that its matrix product runs at full speed
# With n samples, a column is large-scale if its scatter is this many times the nth largest. It would cost the small
# eigenvalues six digits.
_LARGE_SCALE = 1e6
_RESOLVED = 1e-8  # (Gram matrix + alpha·I)⁻¹ is refined on the data if its relative error is above this
_RESOLVED_KERNEL = 1e-6  # the same for a kernel matrix, whose error bound uses the trace and is far more pessimistic
_MEASUREMENTS = 3  # the most refinements on the data. Each gains about eight digits of the condition number
_SAMPLED = 8  # one row in this many gives a lower bound on the residuals' norm, for a fraction of a pass
_LEAST_SLACK = 1e-12  # if 1 − leverage is below this, rounding leaves fewer than three digits of it


class Residuals(NamedTuple):
    rows: slice | Tensor  # indices into this rank's rows
    targets: slice
    values: Tensor  # (rows, alphas, targets)


def _ranges(count: int, most: int) -> list[slice]:
    return [slice(first, first + most) for first in range(0, count, most)]


def _cuts(rows: int, rank: int, alphas: int, targets: int) -> tuple[list[slice], list[slice]]:
    """Return slices of the rows and of the targets, which cut the residuals into pieces of bounded size."""
    height = max(_FEWEST_ROWS, _PIECE // 4 // max(rank, alphas * targets))
    return _ranges(rows, height), _ranges(targets, max(1, _PIECE // (height * alphas)))


def _smoothed(rotated: Tensor, inverses: Tensor, solutions: Tensor) -> Tensor:
    """Return rotated·diag(inverses[:, k])·solutions for each k, with shape (rows, alphas, targets).

    The diagonal is applied to whichever factor is smaller.
    """
    shape = len(rotated), inverses.shape[1], solutions.shape[1]
    if len(rotated) < solutions.shape[1]:
        return product((rotated[:, None] * inverses.T.contiguous()).flatten(0, 1), solutions).view(shape)
    return product(rotated, (inverses[:, :, None] * solutions[:, None]).flatten(1)).view(shape)


def _residual_piece(
    rotated: Tensor,
    inverses: Tensor,
    solutions: Tensor,
    *,
    targets: Tensor | None,
    scales: Tensor,
    weights: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """Return (targets − smoothed)·scales, or smoothed·scales if there are no targets.

    `_smoothed` gives the smoothed values. `scales` has shape (rows, alphas) or (rows, 1).
    """

    def computed(dtype: torch.dtype) -> Tensor:
        values = _smoothed(rotated.to(dtype), inverses.to(dtype), solutions.to(dtype))
        if targets is not None:
            torch.sub(targets.to(dtype)[:, None], values, out=values)
        return values.mul_(scales.to(dtype)[:, :, None])

    values = computed(dtype)
    if dtype == torch.float64:
        return values
    # To detect cancellation, compare the weighted squares of the summed terms with those of the results.
    row_factors = (weights[:, None] * scales.square()).T
    terms = (row_factors @ rotated.square() * inverses.T.square()) @ solutions.square()
    if targets is not None:
        terms += row_factors @ targets.square()
    results = weights[::_SAMPLED] @ values[::_SAMPLED].flatten(1).double().square_()
    return values if float32_resolves(terms.flatten(), results) else computed(torch.float64)


def _rotated_rows(data: Data, rows: slice, centre: Tensor | None, vectors: Tensor) -> Tensor:
    block = data.local.dense(rows.start, min(rows.stop, data.local.shape[0])).double()
    return product(block if centre is None else block - centre, vectors)


def _measured_gram(design: Design, vectors: Tensor) -> Tensor:
    """Return vectorsᵀ·G·vectors for the Gram matrix G, computed from the data without forming G."""
    result = design.zeros(design.size, design.size)
    for rows in _ranges(design.matrix.shape[0], ROWS_AT_A_TIME):
        rotated = _rotated_rows(design.data, rows, design.mean, vectors)
        result += product(rotated.T, rotated if design.weights is None else rotated * design.weights[rows, None])
    return design.comm.total(result)


def _resolvents(design: Design, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """Return V and D with (G + alphas[k]·I)⁻¹ = V·diag(D[:, k])·Vᵀ for the Gram matrix G, whatever the columns' units.

    For a middling alpha a, V makes Vᵀ·(G + a·I)·V the identity, and a·Vᵀ·V diagonal with entries between 0 and 1. Each
    measurement on the data corrects V by the Cholesky factor of what should have been the identity.
    """
    middle = float(alphas.min() * alphas.max()) ** 0.5
    vectors = torch.eye(design.size).to(alphas)
    hessian = design.kept_gram() + middle * vectors
    squares = design.stored_norms.square()  # the Hessian's rounding error grows with these
    for measurements in range(_MEASUREMENTS + 1):
        change = torch.linalg.solve_triangular(
            factorise(hessian, 1e-16), torch.eye(design.size).to(alphas), upper=False
        )
        whitened = change @ vectors.T if measurements else change
        values, rotation = torch.linalg.eigh(middle * whitened @ whitened.T)
        vectors = whitened.T @ rotation
        inverses = 1 / (1 + values.clamp(0, 1)[:, None] * (alphas / middle - 1))
        spread = (change.T @ rotation if measurements else vectors).square()
        error = EPSILON * float(squares @ spread @ inverses[:, alphas.argmin()])
        if measurements == _MEASUREMENTS or design.comm.agree_on(error)[0] <= _RESOLVED:
            break
        (vectors,) = design.comm.agree(vectors)
        hessian = _measured_gram(design, vectors) + middle * vectors.T @ vectors
        squares = hessian.diagonal()
    return vectors, inverses


class TallSpectrum:
    """Ridge's residuals from a decomposition of the features' Gram matrix. The data must be split by rows."""

    def __init__(self, features: WeightedData, targets: CentredTargets, alphas: Tensor, dtype: torch.dtype) -> None:
        self._design = design = features.design("primal", "rows")
        self._targets = targets
        self._dtype = dtype
        self._vectors, self._inverses = _resolvents(design, alphas)
        self._solutions = self._vectors.T @ target_sums(design, targets, float32=False).correlations.T

    def _left_out_scales(self, rotated: Tensor, weights: Tensor, total_weight: float) -> Tensor:
        """Return 1 / (1 − leverage) for each row and alpha."""
        of_intercept = 0.0 if self._design.mean is None else 1 / total_weight
        slack = 1 - weights[:, None] * (rotated.square() @ self._inverses + of_intercept)
        if (slack < _LEAST_SLACK).any():
            warnings.warn(
                "A sample decides its own prediction so fully that rounding hides its leave-one-out error. "
                "Give cv a number of folds, drop the smallest alphas, or look for an outlier in X.",
                stacklevel=1,
            )
        return 1 / slack

    def _residuals(
        self, data: Data, centre: Tensor | None, targets: CentredTargets, total_weight: float | None = None
    ) -> Iterator[Residuals]:
        """Yield the residuals of `data` in pieces.

        If `total_weight` is given, `data` holds the training rows, and the residuals are leave-one-out ones.
        """
        rank, alphas = self._inverses.shape
        heights, widths = _cuts(data.local.shape[0], rank, alphas, targets.count)
        for rows in heights:
            rotated = _rotated_rows(data, rows, centre, self._vectors)
            weights = targets.weights[rows]
            scales = torch.ones_like(weights)[:, None]
            if total_weight is not None:
                scales = self._left_out_scales(rotated, weights, total_weight)
            for which in widths:
                values = _residual_piece(
                    rotated,
                    self._inverses,
                    self._solutions[:, which],
                    targets=targets.rows(rows, which),
                    scales=scales,
                    weights=weights,
                    dtype=self._dtype,
                )
                yield Residuals(rows, which, values)

    def left_out(self, total_weight: float) -> Iterator[Residuals]:
        return self._residuals(self._design.data, self._design.mean, self._targets, total_weight)

    def on(self, data: Data, targets: CentredTargets) -> Iterator[Residuals]:
        """Yield the residuals of held-out rows. Their `targets` must be centred by the training targets' means."""
        design = self._design
        centre = None if design.mean is None or design.shift is None else design.mean + design.shift
        return self._residuals(data, centre, targets)


def _set_large_aside(features: WeightedData, least_alpha: float) -> tuple[WeightedData, Tensor | None]:
    """Return the features with their few large-scale columns zeroed, and those columns, centred, for all samples."""
    centred = features.data.centred(features.weights, features.intercept)
    data = centred.data
    scatter = centred.squares(features.intercept)
    filling = scatter.topk(data.shape[0]).values[-1]  # the nth largest, for n samples
    is_large = scatter > _LARGE_SCALE * (filling + least_alpha)
    if not is_large.any():
        return features, None
    large = is_large.nonzero()[:, 0]
    columns = data.split("columns").whole_columns(large).local.dense().double()
    if features.intercept:
        columns = columns - centred.mean[large]
    others = data.local.combined(torch.mul, data.own_columns((~is_large).double()))
    return WeightedData(replace(data, local=others), features.weights, features.intercept), columns


class WideSpectra:
    """Ridge's residuals from the samples' kernel matrix K, which serves every fold. The data must be split by rows."""

    def __init__(self, features: WeightedData, alphas: Tensor, dtype: torch.dtype) -> None:
        self._data = features.data
        self._intercept = features.intercept
        self._alphas = alphas
        self._dtype = dtype
        others, self._large = _set_large_aside(features, float(alphas.min()))
        self._design = others.design("dual", "columns")
        self._kernel = self._design.kept_gram()

    def _rounding(self, weights: Tensor) -> float:
        """Bound the rounding error in the eigenvalues of K, with its samples weighted."""
        return EPSILON * float(weights @ self._design.stored_norms.square())

    def serves_folds(self, weights: Tensor) -> bool:
        """Return whether K covers every column, and its least eigenvalue plus the least alpha is far above rounding."""
        weights = self._data.gather_rows(weights)
        lacking = self._rounding(weights) / _RESOLVED_KERNEL - float(self._alphas.min())
        is_clear = self._large is None
        if is_clear and lacking > 0:
            matrix = self._weighted_kernel(weights.sqrt())
            matrix.diagonal().sub_(lacking * (weights > 0)).add_(weights == 0)
            is_clear = not torch.linalg.cholesky_ex(matrix).info
        return bool(self._data.comm.agree_on(float(is_clear))[0])

    def _weighted_kernel(self, roots: Tensor) -> Tensor:
        """Return K with its rows and columns scaled by `roots`, the square roots of the sample weights.

        The intercept is not penalised, so its direction gets an eigenvalue above all others.
        """
        matrix = self._kernel * roots * roots[:, None]
        if self._intercept:
            constant = roots / roots.norm()
            matrix.addr_(constant, constant, alpha=2 * float(matrix.trace()) + 1)
        return matrix

    def _inverses(self, values: Tensor) -> Tensor:
        """Return 1 / (eigenvalue + alpha), with a column for each alpha."""
        return 1 / (values.clamp(min=0)[:, None] + self._alphas)

    def _measured_again(self, values: Tensor, vectors: Tensor, roots: Tensor) -> None:
        """Refine the eigenpairs that K's rounding leaves in doubt, in place, by Rayleigh–Ritz steps on the data."""
        comm = self._data.comm
        matrix = self._design.matrix  # a row for each of this rank's features
        rounding = self._rounding(roots.square())
        for _ in range(_MEASUREMENTS):
            in_doubt = (values + self._alphas.min()) * _RESOLVED_KERNEL < rounding
            count = int(comm.agree_on(float(in_doubt.sum()))[0])
            if not count:
                return
            duals = vectors[:, :count] * roots[:, None]
            if self._intercept:
                duals -= torch.outer(roots.square() / roots.square().sum(), duals.sum(0))
            small = values.new_zeros(count, count)
            for features in _ranges(matrix.shape[0], max(_FEWEST_ROWS, _PIECE // count)):
                shared_vectors = matrix.between(features.start, min(features.stop, matrix.shape[0])).times(duals)
                small += product(shared_vectors.T, shared_vectors)
            values[:count], rotation = comm.agree(*torch.linalg.eigh(comm.total(small)))
            vectors[:, :count] = vectors[:, :count] @ rotation
            rounding = EPSILON * float(values[:count].sum())

    def _projected(self, basis: Tensor, targets: CentredTargets, rows: slice | Tensor, which: slice) -> Tensor:
        """Return basisᵀ·targets, summed over all ranks. `basis` covers this rank's `rows`."""
        return self._data.comm.total(product(basis.T, targets.rows(rows, which)))

    def _large_parts(self, vectors: Tensor, inverses: Tensor, roots: Tensor) -> list[Tensor]:
        """Return for each alpha the Woodbury factor H that accounts for the large-scale columns.

        When they are added to K, P = (K + alpha·I)⁻¹ becomes P − Hᵀ·H.
        """
        if self._large is None:
            return []
        rotated = vectors.T @ (self._large * roots[:, None])
        halves = []
        identity = torch.eye(rotated.shape[1]).to(rotated)
        for root in inverses.T.sqrt():  # by QR, since the Gram matrix of nearly equal columns would lose them
            basis = torch.linalg.qr(torch.cat([rotated * root[:, None], identity])).Q
            halves.append(basis[: len(root)].T * root)
        return halves

    def left_out(self, targets: CentredTargets) -> Iterator[Residuals]:
        """Yield the leave-one-out residuals in pieces. With P = (K + alpha·I)⁻¹, sample i's is (P·y)_i / P_ii."""
        data = self._data
        roots = data.gather_rows(targets.weights).sqrt()
        values, vectors = data.comm.agree(*torch.linalg.eigh(self._weighted_kernel(roots)))
        if self._intercept:
            values = values[:-1]
            vectors = vectors[:, :-1]
        self._measured_again(values, vectors, roots)
        inverses = self._inverses(values)
        dtype = self._dtype if self._large is None else torch.float64
        halves = self._large_parts(vectors, inverses, roots)
        own = data.local_rows(vectors)
        diagonals = own.square() @ inverses
        for k, half in enumerate(halves):
            diagonals[:, k] -= (own @ half.T).square().sum(1)
        own_roots = data.local_rows(roots)[:, None]
        scales = (1 / (diagonals * own_roots)).nan_to_num(0.0, 0.0, 0.0)
        weighted = own * own_roots
        heights, widths = _cuts(max(data.sizes), len(inverses), inverses.shape[1], targets.count)
        for which in widths:
            solutions = self._projected(weighted, targets, slice(None), which)
            for rows in heights:
                residuals = _residual_piece(
                    own[rows],
                    inverses,
                    solutions,
                    targets=None,
                    scales=scales[rows],
                    weights=targets.weights[rows],
                    dtype=dtype,
                )
                for k, half in enumerate(halves):
                    residuals[:, k] -= (own[rows] @ half.T * scales[rows, k, None]) @ (half @ solutions)
                yield Residuals(rows, which, residuals)

    def of_fold(self, targets: CentredTargets, held: Tensor) -> Iterator[Residuals]:
        """Yield the residuals of this rank's held-out rows `held`, in pieces.

        `targets` must carry the fold's training weights, and `serves_folds` must be true.
        """
        data = self._data
        weights = data.gather_rows(targets.weights)
        kernel = self._kernel
        if self._intercept:  # centred on the training rows
            fractions = weights / weights.sum()
            means = kernel @ fractions
            kernel = (kernel - means).sub_(means[:, None]).add_(fractions @ means)
        training = weights.nonzero()[:, 0]
        roots = weights[training].sqrt()
        kernel = kernel[:, training] * roots
        values, vectors = data.comm.agree(*torch.linalg.eigh(kernel[training] * roots[:, None]))
        inverses = self._inverses(values)
        rotated = product(data.local_rows(kernel)[held], vectors)
        is_own = (training >= data.span.start) & (training < data.span.stop)
        weighted = (vectors * roots[:, None])[is_own]
        heights, widths = _cuts(max(data.sizes), len(inverses), inverses.shape[1], targets.count)
        for which in widths:
            solutions = self._projected(weighted, targets, training[is_own] - data.span.start, which)
            for rows in (rows for rows in heights if rows.start < len(held)):
                ones = roots.new_ones(len(held[rows]))
                residuals = _residual_piece(
                    rotated[rows],
                    inverses,
                    solutions,
                    targets=targets.rows(held[rows], which),
                    scales=ones[:, None],
                    weights=ones,
                    dtype=self._dtype,
                )
                yield Residuals(held[rows], which, residuals)
