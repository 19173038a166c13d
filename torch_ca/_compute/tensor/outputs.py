"""Steps for many outputs at once, as tensor operations. Every vector has a row for each output."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._math.terms import soft
from ..operands import Columns, Lassos, Pairs
from .descent import Sweep, sweep

_PASSES_FOR_A_CERTIFICATE = 3  # a certificate takes some thirty launches and a synchronisation
_LEAST_CURVATURE = 1e-12  # a floor on a step's curvature while the pair of duals is chosen, as in LIBSVM


def _lasso_figures(lassos: Lassos) -> Tensor:
    """Return each target's objective, lower bound, ‖norms ∘ w‖ and ‖w‖₁.

    The dual point is the residual: scaled until it is feasible, or as it is if the penalty is strongly convex.
    """
    _, table, norms, correlations, baselines, factors, values, gradients = lassos
    l1, l2, _, lower, upper, _ = table.unbind(1)
    l1 = l1 * factors[:, None]
    l2 = l2 * factors[:, None]
    sizes = values.abs()
    slopes = torch.maximum(gradients * (lower < 0), -gradients * (upper > 0))  # in the directions that are open
    is_outside = slopes > l1
    scale = torch.where(is_outside, l1 / slopes, 1.0).amin(1)
    conjugate = torch.where(is_outside, (slopes - l1).square() / (2 * l2), 0.0).sum(1)
    explained = (values * gradients).sum(1)
    energy = (2 * baselines - (values * correlations).sum(1) + explained).clamp(min=0)
    objective = energy / 2 + ((l1 + l2 * sizes / 2) * sizes).sum(1)
    bound = torch.fmax(scale * (energy * (1 - scale / 2) - explained), energy / 2 - explained - conjugate)
    return torch.stack([objective, bound, (norms * values).norm(dim=1), sizes.sum(1)], 1)


def lasso_passes(lassos: Lassos, live: Tensor, passes: int) -> None:
    """Take cyclic passes over the features, for the targets that are marked as `live`."""
    gram, table, _, _, _, factors, values, gradients = lassos
    for _ in range(passes):
        for feature, (l1, l2, _, lower, upper, _) in enumerate(table.expand(len(gram), -1)):
            row = gram[feature].double()
            before = values[:, feature]
            shrunk = soft(row[feature] * before - gradients[:, feature], l1 * factors)
            after = (shrunk / (row[feature] + l2 * factors)).nan_to_num(0.0, 0.0, 0.0).clamp(lower, upper)
            after = torch.where(live, after, before)
            gradients.addr_(after - before, row)
            before.copy_(after)


def descend_lassos(
    lassos: Lassos, goals: Tensor, passes: int, take_passes: Callable[[Lassos, Tensor, int], None] = lasso_passes
) -> Tensor:
    figures = _lasso_figures(lassos)
    for done in range(0, passes, _PASSES_FOR_A_CERTIFICATE):
        live = figures[:, 0] - figures[:, 1] > goals
        if not live.any():
            break
        take_passes(lassos, live, min(_PASSES_FOR_A_CERTIFICATE, passes - done))
        figures = _lasso_figures(lassos)
    return figures


def refresh_lassos(lassos: Lassos) -> None:
    torch.addmm(lassos.correlations, lassos.values, lassos.gram.double(), beta=-1, out=lassos.gradients)


def sweep_each(
    columns: Columns, order: Tensor, chosen: Tensor, point: tuple[Tensor, ...], one_pass: Sweep = sweep
) -> Tensor:
    """Sweep the chosen coordinates of each output in turn, as `Backend.sweep_each` describes."""
    size = len(columns.lines)
    moved = point[0].new_zeros(len(chosen))
    for output, marks in enumerate(chosen):
        own = columns._replace(terms=columns.terms[output * size : (output + 1) * size])
        moved[output] = one_pass(own, order[marks[order]], *(part[output] for part in point))
    return moved


def step_pairs(pairs: Pairs, live: Tensor, steps: int) -> None:
    matrix, members, costs, values, gradients = pairs
    diagonal = matrix.diagonal()[members]
    upper = costs.clamp(min=0)
    lower = costs.clamp(max=0)
    for _ in range(steps):
        least, rising = gradients.masked_fill(values >= upper, math.inf).min(1, keepdim=True)
        row = matrix[members.gather(1, rising), members]
        slopes = (gradients - least).clamp(min=0).masked_fill(values <= lower, 0.0)
        curvatures = diagonal + diagonal.gather(1, rising) - 2 * row
        falling = (slopes.square() / curvatures.clamp(min=_LEAST_CURVATURE)).argmax(1, keepdim=True)
        room = (upper - values).gather(1, rising)
        reach = (values - lower).gather(1, falling)
        change = slopes.gather(1, falling) / curvatures.gather(1, falling).clamp(min=1e-300)
        change = change.minimum(room).minimum(reach) * live[:, None]
        # A dual that reaches its bound is set to it exactly.
        values.scatter_(1, rising, torch.where(change == room, upper, values + change).gather(1, rising))
        values.scatter_(1, falling, torch.where(change == reach, lower, values - change).gather(1, falling))
        gradients.addcmul_(change, row - matrix[members.gather(1, falling), members])
