"""Any loss with any penalty, whose strength is chosen by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._fitting.fit import Fit
from .._fitting.path import batched, grid, scores_of, walk
from .._host import shielded
from .._types import Features, Values
from ..penalties import L2, Penalty
from .base import estimator, to_numpy
from .linear_model import AnyLinear
from .weighting import chosen_alpha, folds


@estimator
class LinearModelCV(AnyLinear):
    """`LinearModel`, with the penalty's alpha chosen by the mean loss on held-out folds, along warm-started paths.

    Args:
        loss: An object from `torch_ca.losses`, or of your own subclass of `Loss`. By default `Squared()`.
        penalty: An object from `torch_ca.penalties`, whose own alpha is ignored. By default `L2`.
        eps: The least alpha over the greatest. By default 1e-3 from where the zeros begin; and for a penalty that
            gives no zeros, from where it outweighs the data to where it hardly counts.

    Attributes:
        alpha_: The chosen alpha.
        alphas_: The values that were tried, in falling order.
        loss_path_: The mean held-out loss: shape (alphas, folds).
        coef_: As `LinearModel`'s, from a fit to all samples.
        intercept_: Likewise.
        classes_: A classifier's labels, in sorted order.

    Example:
        >>> loss, penalty = torch_ca.losses.Huber(1.0), torch_ca.penalties.L1(1.0)
        >>> best = LinearModelCV(loss, penalty, alphas=8, cv=3, one_standard_error=True).fit(X, y).alpha_
    """

    _: KW_ONLY
    alphas: int | Values = 30
    eps: float | None = None
    cv: Any = None
    one_standard_error: bool = False

    def _penalty(self) -> Penalty:
        return L2(1.0) if self.penalty is None else super()._penalty()

    def _held_out(self, fit: Fit, train: Tensor, test: Tensor, alphas: np.ndarray) -> Tensor:
        """One fold's mean loss, for each alpha."""
        data, weights = fit.data, fit.weights * test
        tested = [objective.samples(data) for objective in self._unit_objectives(fit, weights)]
        sums = weights.new_zeros(len(alphas))
        for objective, loss in zip(self._unit_objectives(fit, fit.weights * train), tested, strict=True):
            pieces = (scores_of(data, answers) for answers in batched(walk(fit, objective, alphas.tolist()), data))
            sums += torch.stack([loss.value(part) for piece in pieces for part in piece.split(loss.outputs, 1)])
        return data.comm.total(data.share(sums)) / fit.weight_of(weights)

    @shielded
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        offset: Values | None = None,
        groups: Values | None = None,
    ) -> Self:
        """`groups` is for the splitter, and covers this rank's rows."""
        fit = self._take_in(X, y, sample_weight, offset)
        with fit.session:
            splits, objectives = folds(fit, self.cv, self._classifies, groups), self._unit_objectives(fit)
            alphas = grid(objectives, self.alphas, self.eps)
            errors = to_numpy(torch.stack([self._held_out(fit, *split, alphas) for split in splits], 1))
            choosing, alpha = len(fit.session.results), float(alphas[chosen_alpha(errors, self.one_standard_error)])
            answers = [fit.solve(objective.penalised(objective.terms.scaled(alpha))) for objective in objectives]
        self.alpha_, self.alphas_, self.loss_path_ = alpha, alphas, errors
        self._store(fit, answers)
        self._finish(fit, X, choosing)
        return self
