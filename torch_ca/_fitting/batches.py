"""Least squares on batches that are never in memory together, by reducing them to a few equivalent rows.

With the features X and a target y centred and weighted, ‖y − X·w‖² = ‖z − R·w‖² + unexplained for every w. R is the
triangular factor of X = Q·R, and z = Qᵀ·y. Unlike a Gram matrix, R keeps the precision of the data. That matters
because the data is gone when an answer is certified. Two factors are merged by factoring their stacked rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.cholesky import LEAST_DAMPING, factorise, substitute
from .._memory import require_memory
from .._problems.certificates.whitening import EPSILON
from .._problems.forms.targets import ROWS_AT_A_TIME, CentredTargets, epsilon_of, target_sums
from .._problems.operators.design import Design
from .fit import Fit

_GRAM_FIELDS = 6  # a model file of version 3 or earlier has this many fields, and stores a Gram matrix
_STORED_EPSILON = 16 * EPSILON  # the relative error assumed for that Gram matrix, since such a file recorded none
_STORED_UNCENTRED = 1e4  # up to this mean² / variance, that matrix was summed about zero and centred afterwards
_DAMPING_STEP = 4  # the factor on the damping between tries. It is small, since the damping counts as error
# A batch is reduced through its Gram matrix only if the error of that is within these fractions of its curvature, of
# its least objective, and of `tol` times that objective. The first keeps ten thousand batches within the limit.
_CURVATURE_FRACTION = 1e-5
_OBJECTIVE_FRACTION = 1e-8
_TOL_FRACTION = 0.01
_MOST_FRACTION = 0.25  # the limit: errors above this fraction of the curvature leave no bound on where the optimum is
_NEARLY_DEPENDENT = 1e-10  # a pivot below this, relative to its column's norm, calls for a check of the singular values
_CONSTANT = 1e-14  # a standard deviation below this, relative to the feature's mean, could be rounding
_NOISE = 16 * EPSILON  # a singular value below this, relative to the columns' norms, could be rounding


class Rows(NamedTuple):
    """Equivalent rows: the factor R, a column of z for each target, and each target's unexplained sum of squares."""

    features: Tensor
    targets: Tensor
    unexplained: Tensor


def _factored(joined: Rows, pieces: Iterable[Rows]) -> Rows:
    """Stack `joined` and the `pieces`, and reduce them by Householder QR to no more rows than features."""
    for piece in pieces:
        features = torch.cat([joined.features, piece.features])
        targets = torch.cat([joined.targets, piece.targets])
        unexplained = joined.unexplained + piece.unexplained
        size = features.shape[1]
        if len(features) > size:
            reflectors, scales = torch.geqrf(features)
            rotated = torch.ormqr(reflectors, scales, targets, transpose=True)
            features = reflectors[:size].triu()
            targets = rotated[:size].clone()
            unexplained += rotated[size:].square().sum(0)
        joined = Rows(features, targets, unexplained)
    return joined


def _rows_of_data(design: Design, targets: CentredTargets) -> Rows:
    """Reduce a batch by QR. Each rank factors its own rows, and then every rank factors the stack of those factors."""
    matrix = design.matrix
    none = design.zeros(targets.count)
    height = max(ROWS_AT_A_TIME, 2 * design.size)  # so that the factor so far is the smaller part of a step

    def pieces() -> Iterator[Rows]:
        for first in range(0, matrix.shape[0], height):
            rows = slice(first, min(first + height, matrix.shape[0]))
            roots = targets.weights[rows, None].sqrt()
            features = matrix.dense(rows.start, rows.stop).double()
            centred = features if design.mean is None else features - design.mean
            yield Rows(centred * roots, targets.rows(rows) * roots, none)

    empty = Rows(design.zeros(0, design.size), design.zeros(0, targets.count), none)
    own = _factored(empty, pieces())
    tables = design.comm.gather(torch.cat([own.features, own.targets], 1))
    each = (Rows(table[:, : design.size], table[:, design.size :], none) for table in tables)
    return _factored(empty._replace(unexplained=design.comm.total(own.unexplained)), each)


def _rows_of_gram(gram: Tensor, correlations: Tensor, squares: Tensor, errors: Tensor) -> tuple[Rows, Tensor]:
    """Factor a Gram matrix, and return the rows and their errors. A singular one is damped, which adds to `errors`."""
    is_used = gram.diagonal() > 0
    gram = gram * is_used * is_used[:, None]
    damping = errors * is_used
    while (found := torch.linalg.cholesky_ex(gram + (damping + ~is_used).diag())).info:
        damping = _DAMPING_STEP * damping
        if not damping.isfinite().all():
            raise ValueError("The Gram matrix of X overflows. Scale the features.")
    targets = torch.linalg.solve_triangular(found.L, (correlations * is_used).T, upper=False)
    return Rows(found.L.T * is_used, targets, (squares - targets.square().sum(0)).clamp(min=0)), errors + damping


def _curvature_fraction(errors: Tensor, ridge: Tensor, gram: Callable[[], Tensor]) -> float:
    """Return a θ with errors·w² ≤ θ·(wᵀ·gram·w + ridge·w²) for every w. The ridge alone often gives a small one."""
    by_ridge = float((errors / ridge).nan_to_num(0.0, math.inf).sum())
    if by_ridge <= _CURVATURE_FRACTION:
        return by_ridge
    hessian = gram() + ridge.diag()
    hessian.diagonal().add_(hessian.diagonal() == 0)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    if failed:
        return by_ridge
    return float(torch.linalg.solve_triangular(factor, errors.sqrt().diag(), upper=False).square().sum())


def _rows_by_gram(design: Design, targets: CentredTargets, ridge: Tensor, fraction: float) -> tuple[Tensor, ...] | None:
    """Return a batch's equivalent rows and their errors, from its Gram matrix. That is several times as fast as QR.

    Return None if the errors could move the optimum, or exceed this `fraction` of the batch's least objective.
    """
    gram = design.kept_gram()
    epsilon = epsilon_of(design, float32=False)
    sums = target_sums(design, targets, float32=False)
    squares = 2 * sums.baselines
    rows, errors = _rows_of_gram(gram, sums.correlations, squares, epsilon * design.stored_norms.square())
    optima = substitute(factorise(gram + ridge.diag(), LEAST_DAMPING), sums.correlations.T)
    least = squares - torch.linalg.vecdot(optima.T, sums.correlations)
    serves = bool((errors @ optima.square() + epsilon * squares <= fraction * least).all())
    serves = serves and _curvature_fraction(errors, ridge, lambda: gram) <= _CURVATURE_FRACTION
    return (*rows, errors, epsilon * squares) if design.comm.agree_on(float(serves))[0] else None


class BatchSums(NamedTuple):
    """A summary of all rows so far. They are weighted, and centred on their means if there is an intercept.

    Batches that were reduced through a Gram matrix leave the sum of squared residuals off by up to `feature_errors`·w²
    plus `target_errors`. Model files hold the fields in this order. In the methods, `ridge` holds each feature's least
    factor on w² over the targets.
    """

    weight: Tensor
    feature_means: Tensor
    target_means: Tensor
    factor: Tensor  # R
    rotated: Tensor  # z: shape (rows of R, targets)
    squares: Tensor  # each target's sum of squares that no coefficients can explain
    feature_errors: Tensor
    target_errors: Tensor

    @classmethod
    def of(cls, fit: Fit, intercept: bool, ridge: Tensor) -> BatchSums:
        """Reduce one batch. The larger the `ridge`, the more often its Gram matrix is precise enough for that."""
        size = fit.data.shape[1]
        require_memory(64 * size**2, f"partial_fit keeps a factor of {size:,}², and", "Call fit on a mapped file.")
        design = fit.features(intercept).design("primal", "rows")
        level = fit.target_level if intercept and fit.offset is None else None
        columns, weights = (fit.data.carry(part, design.data) for part in (fit.targets_less_offset(), fit.weights))
        targets = CentredTargets(design.data, columns, weights, level=level, intercept=intercept)
        fraction = min(_OBJECTIVE_FRACTION, _TOL_FRACTION * fit.session.tol)
        parts = _rows_by_gram(design, targets, ridge, fraction) if fit.data.shape[0] > size else None
        if parts is None:
            parts = *_rows_of_data(design, targets), design.zeros(size), design.zeros(targets.count)
        means = design.zeros(size) if design.mean is None or design.shift is None else design.mean + design.shift
        target_means = targets.means if level is None else targets.means + level
        return cls(weights.new_tensor(fit.total_weight), means, target_means, *design.comm.agree(*parts))

    @classmethod
    def from_stored(cls, fields: Sequence[Tensor]) -> BatchSums:
        """Rebuild the summary from a model file's fields. Up to version 3, those held a Gram matrix in place of R."""
        if len(fields) != _GRAM_FIELDS:
            return cls(*fields)
        weight, feature_means, target_means, gram, correlations, squares = fields
        scatter = gram.diagonal().abs()
        uncentred = scatter + torch.minimum(weight * feature_means.square(), _STORED_UNCENTRED * scatter)
        rows, errors = _rows_of_gram(gram, correlations, squares, _STORED_EPSILON * uncentred)
        return cls(weight, feature_means, target_means, *rows, errors, _STORED_EPSILON * squares)

    @property
    def _rows(self) -> Rows:
        return Rows(self.factor, self.rotated, self.squares)

    @property
    def deviations(self) -> Tensor:
        """The features' standard deviations, with 1 for a feature that is constant."""
        spreads = self.factor.norm(dim=0) / self.weight.sqrt()
        return torch.where(spreads > _CONSTANT * self.feature_means.abs(), spreads, 1.0)

    @property
    def _norms(self) -> Tensor:
        """The norms of the uncentred features. The rounding of their means is in proportion to these."""
        return torch.hypot(self.factor.norm(dim=0), self.weight.sqrt() * self.feature_means)

    def merged(self, other: BatchSums) -> BatchSums:
        """Return the summary of both sets of rows.

        The difference of their means is added as one more row, so nothing cancels (Chan, Golub and LeVeque, 1983).
        """
        weight = self.weight + other.weight
        fraction = float(other.weight / weight)
        root = math.sqrt(float(self.weight) * fraction)
        features = other.feature_means - self.feature_means
        targets = other.target_means - self.target_means
        later = Rows(
            torch.cat([other.factor, root * features[None]]),
            torch.cat([other.rotated, root * targets[None]]),
            other.squares,
        )
        return BatchSums(
            weight,
            self.feature_means + fraction * features,
            self.target_means + fraction * targets,
            *_factored(self._rows, [later]),
            self.feature_errors + other.feature_errors,
            self.target_errors + other.target_errors,
        )

    def _without_noise(self) -> Rows:
        """Return the rows without the singular values that are only rounding.

        Dependent features leave such values, and a fit with no penalty would use them.
        """
        norms = self._norms
        scaled = self.factor / torch.where(norms > 0, norms, 1.0)
        is_triangular = len(scaled) == len(norms) and not scaled.tril(-1).any()
        if is_triangular and (scaled.diagonal().abs() > _NEARLY_DEPENDENT).all():
            return self._rows
        left, values, _ = torch.linalg.svd(scaled, full_matrices=False)
        kept = values > _NOISE * math.sqrt(len(norms))
        rotated = left.T @ self.rotated
        return Rows(left.T[kept] @ self.factor, rotated[kept], self.squares + rotated[~kept].square().sum(0))

    def equivalent_rows(self, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Return A and Z, such that ‖Z − A·w‖² is the batches' sum of squared residuals for every w."""
        outweighs_noise = bool((ridge >= (_NEARLY_DEPENDENT * self._norms).square()).all())
        features, targets, unexplained = self._rows if outweighs_noise else self._without_noise()
        last = torch.zeros_like(self.feature_means)[None]
        return torch.cat([features, last]), torch.cat([targets, unexplained.sqrt()[None]])

    def gaps(self, coefficients: Tensor, gaps: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor]:
        """Return each target's gap and relative gap on the batches themselves.

        `coefficients` and `ridges` have a row for each target, and `gaps` are those on the equivalent rows. Let the
        errors be at most a fraction θ of the curvature, and E at the coefficients. For θ ≤ 1/4, the triangle inequality
        bounds the true gap by (1 + 4θ)·gap + 3E. For a larger θ, only zero is a lower bound on the optimum.
        """
        squares = coefficients.square()
        residuals = (self.rotated - self.factor @ coefficients.T).square().sum(0) + self.squares
        # Reflections and means are exact for rows that differ from the data in the last digit.
        shifts = EPSILON * (squares @ self._norms.square() + self.weight * self.target_means.square()).sqrt()
        errors = squares @ self.feature_errors + self.target_errors + shifts * (2 * residuals.sqrt() + shifts)
        from_zero = residuals + (ridges * squares).sum(1) + errors
        fraction = _curvature_fraction(self.feature_errors, ridges.amin(0), lambda: self.factor.T @ self.factor)
        widened = (1 + 4 * fraction) * gaps + 3 * errors
        gaps = from_zero if fraction > _MOST_FRACTION else torch.minimum(widened, from_zero)
        baselines = self.rotated.square().sum(0) + self.squares
        return gaps, torch.where(baselines > 0, gaps / baselines, 0.0)
