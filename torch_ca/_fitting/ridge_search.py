"""Score all of a ridge's alphas from one eigendecomposition for each fold, with no separate solves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._matrix.digest import digest_of, digests_of_rows
from .._memory import require_memory
from .._problems.forms.targets import CentredTargets, fits_float32
from .._problems.spectra import Residuals, TallSpectrum, WideSpectra
from .fit import Fit
from .folds import Fold

_BYTES_EACH = 48  # bytes for each entry of a decomposed matrix, with its eigenvectors and LAPACK's workspace
_MANY_SOLVES = 60  # once alphas × targets reaches this, a decomposition is faster than a solve for each
_MOST_FOR_SPARSE = 1000  # on sparse data, conjugate gradients are faster than decomposing a matrix of a larger order

# A function that takes the held-out rows and pieces of their residuals. Its scores have shape (alphas, targets or 1).
Rate = Callable[[Fit, Iterator[Residuals]], np.ndarray]


def squared_errors(held_out: Fit, pieces: Iterator[Residuals], alphas: int) -> Tensor:
    """Return the weighted sums of squared residuals over all ranks, in shape (alphas, targets)."""
    sums = held_out.weights.new_zeros(alphas, held_out.target_count)
    for rows, which, values in pieces:
        fractions = (held_out.weights[rows] / held_out.total_weight).to(values)
        sums[:, which] += (fractions @ values.square_().flatten(1)).view(values.shape[1:])
    return held_out.total(sums) * held_out.total_weight


def whole_residuals(held_out: Fit, pieces: Iterator[Residuals], alphas: int) -> Tensor:
    """Join the pieces of the residuals, in shape (this rank's rows, targets, alphas)."""
    shape = len(held_out.weights), held_out.target_count, alphas
    what = f"Keeping the residuals of {shape[1]:,} targets for {alphas} alphas"
    with held_out.data.comm.together():
        remedy = "Leave scoring and store_cv_results at their defaults."
        require_memory(16 * np.prod(shape, dtype=float), what, remedy, held_out.weights.device)
    whole = held_out.weights.new_zeros(shape)
    for rows, which, values in pieces:
        whole[rows, which] = values.transpose(1, 2).double()
    return whole


class RidgeSearch:
    def __init__(self, fit: Fit, alphas: Sequence[float], intercept: bool) -> None:
        self._given = fit
        self.fit = fit
        if fit.data.by != "rows":
            data = fit.data.split("rows")
            targets, weights = (fit.data.carry(part, data) for part in (fit.targets, fit.weights))
            offset = None if fit.offset is None else fit.data.carry(fit.offset, data)
            self.fit = replace(fit, data=data, targets=targets, weights=weights, offset=offset)
        self._alphas = fit.weights.new_tensor(alphas)
        self._intercept = intercept
        self._is_wide = fit.data.shape[0] <= fit.data.shape[1]

    @cached_property
    def _dtype(self) -> torch.dtype:
        if not self.fit.suits_float32:
            return torch.float64
        scales = torch.cat([self._centred(self.fit).squares(), self._alphas]).sqrt()
        return torch.float32 if fits_float32(scales.square()) else torch.float64

    @cached_property
    def _wide(self) -> WideSpectra:
        return WideSpectra(self.fit.features(self._intercept), self._alphas, self._dtype)

    def _centred(self, fit: Fit) -> CentredTargets:
        level = fit.target_level if self._intercept and fit.offset is None else None
        return CentredTargets(fit.data, fit.targets_less_offset(), fit.weights, level=level, intercept=self._intercept)

    def left_out(self) -> Iterator[Residuals]:
        fit = self.fit
        what = f"Leave-one-out for data of shape {fit.data.shape}"
        require_memory(_BYTES_EACH * min(fit.data.shape) ** 2, what, "Give cv a number of folds.", fit.weights.device)
        targets = self._centred(fit)
        if self._is_wide:
            return self._wide.left_out(targets)
        return TallSpectrum(fit.features(self._intercept), targets, self._alphas, self._dtype).left_out(
            fit.total_weight
        )

    def serves_folds(self) -> bool:
        fit = self.fit
        side = min(fit.data.shape)
        fits = _BYTES_EACH * side**2 <= fit.planner.budget and (side <= _MOST_FOR_SPARSE or not fit.data.local.sparse)
        is_many = fit.target_count > 1 and fit.target_count * len(self._alphas) >= _MANY_SOLVES
        if not (fits and is_many and fit.planner.solver is None and self._alphas.min() > 0):
            return False
        return not self._is_wide or self._wide.serves_folds(fit.weights)

    def _of_fold(self, fold: Fold, rate: Rate) -> Tensor:
        fit = self.fit
        train, test = (self._given.data.carry(part, fit.data) for part in fold)
        if self._is_wide:
            held_out = fit.reweighted(test)
            pieces = self._wide.of_fold(self._centred(fit.reweighted(train)), test.nonzero()[:, 0])
        else:
            training = fit.on_rows(train)
            held_out = fit.on_rows(test)
            targets = self._centred(training)
            spectrum = TallSpectrum(training.features(self._intercept), targets, self._alphas, self._dtype)
            pieces = spectrum.on(
                held_out.data, targets.for_rows(held_out.data, held_out.targets_less_offset(), held_out.weights)
            )
        return torch.from_numpy(rate(held_out, pieces))

    def by_folds(self, folds: Sequence[Fold], rate: Rate, rated_by: str | None) -> np.ndarray:
        """Return the held-out scores, in shape (alphas, folds, targets or 1).

        `rated_by` is text that identifies the function `rate`. Unless it is None, a checkpoint keeps the scores.
        """
        fit = self._given

        def identity(fold: Fold) -> str | None:
            if rated_by is None:
                return None
            rows = digests_of_rows(fit.data, [fit.targets, *fold])
            return digest_of(fit.features(self._intercept).digest, rows, self._alphas, rated_by)

        scores = [fit.session.remembered(partial(self._of_fold, fold, rate), partial(identity, fold)) for fold in folds]
        return torch.stack(scores, 1).numpy()
