"""Least squares for many targets on the same features, reduced to a Gram matrix and a few sums for each target."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import Lines, backend
from ..._matrix import Data
from ..._memory import empty, zeros
from ..certificates.whitening import EPSILON
from ..operators.design import Design
from ..operators.quadratic import Cache

# Of a float32 product of two columns, beside their norms. It is summed in float64 after every few thousand rows.
ROUGH_EPSILON = 4 * torch.finfo(torch.float32).eps
ROWS_AT_A_TIME = 2048
_FLOAT32_RANGE = 1e12  # of a norm and its inverse, within which products neither overflow nor vanish


def epsilon_of(rough: bool) -> float:
    return ROUGH_EPSILON if rough else EPSILON


def fits_float32(norms: Tensor) -> bool:
    norms = norms[norms > 0]
    return bool(((norms > 1 / _FLOAT32_RANGE) & (norms < _FLOAT32_RANGE)).all())


class _RoughGram(Cache):
    def __init__(self, design: Design) -> None:
        self.gram = design.full_gram(rough=True)


def gram_of(design: Design, rough: bool) -> Tensor:
    """It is made once, and must not be changed. `rough` multiplies in float32, as whole numbers always can."""
    gains = rough and (design.matrix.dtype.is_floating_point or design.weights is not None)
    return design.cache(_RoughGram).gram if gains and not design.keeps_gram else design.kept_gram()


class CentredTargets:
    """A column for each target, over this rank's rows of `data`. They stay as stored, and are centred in pieces."""

    def __init__(self, data: Data, columns: Tensor, weights: Tensor, *, level: Tensor | None, intercept: bool) -> None:
        """`level` is taken from them first, as in `Origin`."""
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
        """Others, less these means."""
        others = CentredTargets(data, columns, weights, level=self._level, intercept=False)
        others.means = self.means
        return others

    def rows(self, rows: slice | Tensor = slice(None), which: slice = slice(None)) -> Tensor:
        """A float64 copy."""
        stored = self._columns[:, which][rows]
        piece = empty(*stored.shape, device=stored.device).copy_(stored)
        if self._level is not None:
            piece -= self._level.expand(self.count)[which]
        return piece.sub_(self.means[which])

    def squares(self) -> Tensor:
        """Each target's weighted sum of them, over all ranks."""
        sums = torch.zeros_like(self.means)
        for rows in self.pieces():
            sums += self.weights[rows] @ self.rows(rows).square_()
        return self.data.comm.total(self.data.share(sums))


class TargetSums(NamedTuple):
    correlations: Tensor  # (targets, features), of both once they are centred
    baselines: Tensor  # half of each target's sum of squares


def target_sums(design: Design, targets: CentredTargets, rough: bool) -> TargetSums:
    """Over all ranks, for a primal `design` whose rows are those of `targets`."""
    matrix = design.matrix
    correlations = zeros(targets.count, design.size, device=design.device)
    sums, squares = zeros(2, targets.count, device=design.device)
    for rows in [slice(0, matrix.shape[0])] if matrix.sparse else targets.pieces():
        piece = targets.rows(rows)
        weighted = piece if design.weights is None else piece * design.weights[rows, None]
        sums += weighted.sum(0)
        squares += torch.linalg.vecdot(weighted, piece, dim=0)
        features = matrix if matrix.sparse else matrix.between(rows.start, rows.stop)
        correlations += features.correlate(weighted.float() if rough else weighted).T
    correlations, sums, squares = design.comm.sum(correlations, sums, squares)
    if design.mean is not None:
        correlations.addr_(sums, design.mean, alpha=-1)
    return TargetSums(correlations, squares / 2)


def intercepts_for(design: Design, means: Tensor, coefficients: Tensor) -> Tensor:
    """The best, for each row of `coefficients` and the mean of its target."""
    if design.mean is None or design.shift is None:
        return means
    return means - coefficients @ (design.mean + design.shift)
