"""A dual point that columns in large units, and a weak penalty, do not spoil.

At the loss's own slopes an L2 penalty λ leaves the gap ‖∇P‖²/(2λ), where the objective is only ∇Pᵀ·H⁻¹·∇P/2 above the
optimum. Heavy columns have H ≫ λ, so they dominate that gap long after the answer is right. Here the slopes are moved
as a Newton step in those columns and the intercept would move them, which cancels their part of ∇P.

The result is only a proposal. The certificate that takes it checks its feasibility and measures it on the data.
"""

import torch
from torch import Tensor

from ..._math.cholesky import substitute
from ..._math.terms import LOWER, UPPER, Terms
from ..operators import hessian
from ..operators.heavy_columns import HeavyColumns


def moved_duals(heavy: HeavyColumns, duals: Tensor, weights: Tensor, excess: Tensor, l2: Tensor | float = 0) -> Tensor:
    """Return duals near `duals`, whose correlations with the heavy columns and the intercept are lower by `excess`.

    The duals are one output's, for this rank's rows. Each moves in proportion to its entry of `weights`. If those are
    curvatures, the penalty's `l2` can be given too. `excess` and `l2` are blocks.
    """
    total = heavy.model.comm.total(weights.sum())
    step = substitute(heavy.factor(heavy.gram(weights), total, l2), excess)
    return torch.addcmul(duals, weights, heavy.model.scores(heavy.model.comm.agree(step)[0])[:, 0], value=-1)


def moved_slopes(heavy: HeavyColumns, scores: Tensor, excess: Tensor, l2: Tensor) -> Tensor:
    """Do what `moved_duals` does for the slopes of a loss with several outputs, which move by its whole Hessian."""
    model = heavy.model
    rows = torch.arange(len(scores), device=scores.device)
    matrix = hessian.hessian(model, scores, rows, scores.new_ones(len(rows)))
    total = model.comm.total(model.mean_curvature(scores).sum())
    step = substitute(heavy.factor(matrix, total, l2), excess.flatten()).view_as(excess)
    change = model.scores(model.comm.agree(step)[0])
    return model.loss.slopes(scores) - model.loss.hessian(scores)(change[:, :, None])[:, :, 0]


def corrected_duals(heavy: HeavyColumns, terms: Terms, duals: Tensor, wanted: Tensor) -> Tensor:
    """Return feasible duals near a dual method's `duals`, whose correlations are the block `wanted`.

    `terms` is the loss's conjugate. Each dual moves in proportion to its distance from a bound or from zero.
    """
    room = torch.minimum(duals - terms.fields[LOWER], terms.fields[UPPER] - duals).minimum(duals.abs())
    correlations = heavy.model.sweep(lambda rows, own: (own, []), duals[:, None]).correlations
    return terms.clip(moved_duals(heavy, duals, room, correlations - wanted).nan_to_num_(0.0, 0.0, 0.0))
