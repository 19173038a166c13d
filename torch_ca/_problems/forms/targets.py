"""Least squares for many targets on the same features, reduced to a Gram matrix and a few sums for each target."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import Lines, backend
from ..._compute.blas import product
from ..._matrix import Data
from ..._memory import empty, zeros
from ..certificates.whitening import EPSILON
from ..operators.design import Design
from ..operators.quadratic import Cache
from ..problem import FINEST, Answer, Certificate

# The least error to allow for in a float32 product of two columns, relative to their norms. It holds where the
# roundings of a sum's terms are independent.
FLOAT32_EPSILON = 4 * torch.finfo(torch.float32).eps
_SAFETY = 2  # a margin on a measured error, for the directions that were not measured
_POWER_ITERATIONS = 3  # errors add up only along an eigenvector that stands far out, which these find
# An error below this fraction of an objective counts as rounding. float32 errs less on noisy targets, even where they
# have gained next to nothing.
_NEGLIGIBLE = 1e-5
# Sums that err by more than this fraction of an objective give no lower bound, since a later method would inherit it.
_MOST_ERROR = 0.01
_MOST_SCORE_ERROR = 1e-3  # relative to the residuals' norm. The bound on float32's rounding is ten times too high
ROWS_AT_A_TIME = 2048
_FLOAT32_RANGE = 1e12  # products neither overflow nor vanish if norms and their inverses are below this


def fits_float32(norms: Tensor) -> bool:
    norms = norms[norms > 0]
    return bool(((norms > 1 / _FLOAT32_RANGE) & (norms < _FLOAT32_RANGE)).all())


def float32_resolves(terms: Tensor, residuals: Tensor) -> bool:
    """Return whether float32 residuals are precise enough for a score, from their squares and their terms'."""
    return bool((FLOAT32_EPSILON**2 * terms <= _MOST_SCORE_ERROR**2 * residuals.nan_to_num(0.0, 0.0)).all())


class _Float32Gram(Cache):
    def __init__(self, design: Design) -> None:
        self.gram = design.full_gram(float32=True)
        self.error = _measured_error(design, self.gram)


class _KeptGramError(Cache):
    def __init__(self, design: Design) -> None:
        self.error = _measured_error(design, design.kept_gram())


def _measured_error(design: Design, gram: Tensor) -> float:
    """Return the error of a Gram matrix as a quadratic form, relative to the columns' norms, where it is largest.

    Repeated values, such as those of scaled indicators, all round the same way, so that their errors add up. That shows
    on the diagonal, and along the leading eigenvector of the uncentred columns. Both are compared with the data.
    """
    norms = design.stored_norms
    scales = torch.where(norms > 0, 1 / norms, 0.0)
    on_diagonal = ((gram.diagonal() - design.curvature) * scales.square()).abs().max()

    def uncentred_times(vector: Tensor) -> Tensor:
        return gram @ vector if design.basis is None else gram @ vector - design.basis @ design.correction_of(vector)

    probe = scales * torch.linspace(1, 2, design.size, dtype=scales.dtype, device=scales.device)
    for _ in range(_POWER_ITERATIONS):
        probe = scales * torch.nn.functional.normalize(scales * uncentred_times(probe), dim=0)
    (probe,) = design.comm.agree(probe)
    scores = design.data.times(probe)
    on_data = design.comm.total(design.data.share(scores @ design.weighted(scores)))
    return design.comm.agree_on(float(torch.maximum(on_diagonal, (on_data - probe @ uncentred_times(probe)).abs())))[0]


def _is_rounded(design: Design, float32: bool) -> bool:
    """Return whether the Gram matrix has float32's rounding. Whole numbers are multiplied as quickly without it."""
    return float32 and (design.matrix.dtype.is_floating_point or design.weights is not None) and not design.keeps_gram


def gram_of(design: Design, float32: bool) -> Tensor:
    """Return the Gram matrix, which is made once and must not be changed. `float32` multiplies in float32."""
    return design.cache(_Float32Gram).gram if _is_rounded(design, float32) else design.kept_gram()


def epsilon_of(design: Design, float32: bool) -> float:
    """Return the error of `gram_of` and `target_sums`, relative to the norms of the columns that they multiply."""
    error = design.cache(_Float32Gram).error if _is_rounded(design, float32) else design.cache(_KeptGramError).error
    return max(FLOAT32_EPSILON if float32 else EPSILON, _SAFETY * error)


class SumErrors(NamedTuple):
    """Bounds on what the rounding of the Gram matrix and the sums does to each target's figures."""

    objective: Tensor
    bound: Tensor


def certificates_from_sums(
    objectives: Tensor, bounds: Tensor, errors: SumErrors, baselines: Tensor
) -> list[Certificate]:
    """Return certificates that hold on the data: the errors widen the gap on both sides.

    Only a negligible error counts as rounding, at which a fit may stop. A larger one leaves the target to a method that
    is more precise.
    """
    objectives = objectives.clamp(min=0)
    negligible = torch.maximum(_NEGLIGIBLE * objectives, FINEST * baselines) * errors.bound.isfinite()
    rounding = torch.minimum(errors.bound, negligible)  # the driver takes this part off the bound
    excess = errors.bound - rounding
    bounds = torch.where(excess > _MOST_ERROR * objectives, 0.0, bounds - excess)
    figures = objectives + errors.objective, bounds, rounding
    return [Certificate(*row) for row in torch.stack(figures, 1).tolist()]


class CentredTargets:
    """A column for each target, over this rank's rows of `data`. They stay as stored, and are centred in pieces."""

    def __init__(self, data: Data, columns: Tensor, weights: Tensor, *, level: Tensor | None, intercept: bool) -> None:
        """Find the targets' means, if there is an intercept. `level` is subtracted first, as `Origin` describes."""
        self.data = data
        self.count = columns.shape[1]
        self.weights = weights
        self._columns = columns
        self._level = level
        self.means = zeros(self.count, device=weights.device)
        if intercept:
            sums, weight = data.comm.sum(data.share(self._own_sums()), data.share(weights.sum()))
            self.means = sums / weight

    def _own_sums(self) -> Tensor:
        sums = torch.zeros_like(self.means)
        if self._level is None and self._columns.is_contiguous():  # the backend reads float32 as it is
            backend(sums).accumulate(Lines(self._columns, self.count), self.weights, sums)
            return sums
        for rows in self.pieces():
            sums += self.weights[rows] @ self.rows(rows)
        return sums

    def pieces(self) -> list[slice]:
        return [slice(first, first + ROWS_AT_A_TIME) for first in range(0, len(self._columns), ROWS_AT_A_TIME)]

    def for_rows(self, data: Data, columns: Tensor, weights: Tensor) -> "CentredTargets":
        """Return the targets of other rows, centred by the means of these."""
        others = CentredTargets(data, columns, weights, level=self._level, intercept=False)
        others.means = self.means
        return others

    def rows(self, rows: slice | Tensor = slice(None), which: slice = slice(None)) -> Tensor:
        """Return a centred float64 copy of some rows of some targets."""
        stored = self._columns[:, which][rows]
        piece = empty(*stored.shape, device=stored.device).copy_(stored)
        if self._level is not None:
            piece -= self._level.expand(self.count)[which]
        return piece.sub_(self.means[which])

    def squares(self) -> Tensor:
        """Return each centred target's weighted sum of squares, over all ranks."""
        sums = torch.zeros_like(self.means)
        for rows in self.pieces():
            sums += self.weights[rows] @ self.rows(rows).square_()
        return self.data.comm.total(self.data.share(sums))


class TargetSums(NamedTuple):
    correlations: Tensor  # (targets, features): between the centred targets and the centred features
    baselines: Tensor  # half of each target's sum of squares
    means: Tensor  # the means that were subtracted from the targets


def target_sums(design: Design, targets: CentredTargets, float32: bool) -> TargetSums:
    """Return the sums over all ranks, for a primal `design` whose rows are those of `targets`."""
    matrix = design.matrix
    correlations = zeros(targets.count, design.size, device=design.device)
    sums, squares = zeros(2, targets.count, device=design.device)
    for rows in [slice(0, matrix.shape[0])] if matrix.sparse else targets.pieces():
        piece = targets.rows(rows)
        weighted = piece if design.weights is None else piece * design.weights[rows, None]
        sums += weighted.sum(0)
        squares += torch.linalg.vecdot(weighted, piece, dim=0)
        features = matrix if matrix.sparse else matrix.between(rows.start, rows.stop)
        correlations += features.correlate(weighted.float() if float32 else weighted).T
    correlations, sums, squares = design.comm.sum(correlations, sums, squares)
    if design.mean is not None:
        correlations.addr_(sums, design.mean, alpha=-1)
    return TargetSums(correlations, squares / 2, targets.means)


def intercepts_for(design: Design, means: Tensor, coefficients: Tensor) -> Tensor:
    """Return the best intercept for each row of `coefficients` and the mean of its target."""
    if design.mean is None or design.shift is None:
        return means
    return means - coefficients @ (design.mean + design.shift)


def losses_from_sums(design: Design, sums: TargetSums, float32: bool, model: Answer) -> tuple[Tensor, Tensor]:
    """Return half of each target's sum of squared residuals at `model`, and a bound on its error."""
    rows = model.coefficients
    curved = product(rows, gram_of(design, float32)).div_(2).sub_(sums.correlations)
    losses = sums.baselines + torch.linalg.vecdot(curved, rows)
    if design.mean is not None:
        total_weight = -design.core[0, 0]
        losses += total_weight * (model.intercept - intercepts_for(design, sums.means, rows)).square() / 2
    size = (rows * design.stored_norms).norm(dim=1)
    return losses, epsilon_of(design, float32) * size * (size + (2 * sums.baselines).sqrt())
