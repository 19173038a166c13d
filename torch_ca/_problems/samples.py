"""A loss bound to one rank's samples: Σ weight·ℓ(score + offset, target).

Scores have shape (samples, outputs), and exclude the offset. Methods that take `rows` work on those samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._comm import Communicator
from .._math.conjugates import conjugate_bound
from .._math.terms import LINEAR, Terms
from .._memory import empty, pieces_of, zeros
from .._types import State
from ..losses import Loss
from ..losses._classification import plus_targets, softmax
from .user_loss import check_loss, concave_at

ALL = slice(None)
_FLOOR = 0.15  # relative to a typical curvature. A higher floor shortens good steps, and a lower one lets bad ones run


class Damping(NamedTuple):
    """A trust region on the scores, for where a loss is nearly straight and Newton's step would run far."""

    of_slope: float  # a sample's curvature is at least its slope times this, so its own step is at most the inverse
    floor: float  # added to every sample's curvature, since one that has no slope now may gain one on the way


class ConstantModel(NamedTuple):
    intercept: Tensor  # the best intercept, or 0 if the model has none
    value: float  # the loss there
    floor: float  # no scores have a lower loss
    weight: float  # the total weight of all samples
    curvature: float  # a typical sample's curvature, for each unit of weight

    @property
    def baseline(self) -> float:
        """The loss above its floor, against which gaps are measured. Adding a constant to the loss leaves it."""
        return self.value - self.floor

    @property
    def reach(self) -> float:
        """The change of a score over which the loss of a typical sample changes by about its own size."""
        return math.sqrt(self.baseline / self.weight / self.curvature) if 0 < self.baseline < math.inf else 1.0

    def damping(self, strength: float) -> Damping:
        """Return a damping of this strength, in the loss's own units."""
        return Damping(strength / self.reach, _FLOOR * strength * self.curvature)


class SampleLoss:
    def __init__(
        self,
        loss: Loss,
        targets: Tensor,
        weights: Tensor | None,
        *,
        offset: Tensor | None = None,
        outputs: int = 1,
        comm: Communicator | None = None,
    ) -> None:
        """Bind `loss` to this rank's samples. `comm` joins the ranks that hold the others.

        A softmax's targets are classes, or soft labels.
        """
        self.loss = loss
        self.weights = weights
        self.outputs = outputs
        self.comm = comm or Communicator()
        self.coupled = loss.target_kind == "classes"  # whether a sample's outputs share one term
        self.targets = targets if self.coupled else targets.reshape(len(targets), outputs)
        self.offset = offset if offset is None or offset.ndim == 2 else offset[:, None]
        self.size = len(targets)
        self.device = targets.device
        self._masked = weights is not None and not bool(weights.all())

    def zeros(self, *shape: int) -> Tensor:
        return zeros(*shape, device=self.device)

    def all_weights(self) -> Tensor:
        return self.zeros(self.size) + 1 if self.weights is None else self.weights

    def _arguments(self, scores: Tensor, rows: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores and targets as the loss takes them. A sample of weight 0 scores 0, lest it overflow."""
        scores = scores if self.offset is None else scores + self.offset[rows]
        if self._masked and self.weights is not None:
            scores = scores * self.weights[rows, None].sign()
        return (scores, self.targets[rows]) if self.coupled else (scores.reshape(-1), self.targets[rows].reshape(-1))

    def _each(self, values: Tensor, rows: slice | Tensor) -> Tensor:
        values = values if self.coupled else values.view(-1, self.outputs)
        return values if self.weights is None else values * self.weights[rows, None].to(values.dtype)

    def _total(self, values: Tensor, rows: slice) -> Tensor:
        if self.weights is None:
            return values.sum(dtype=torch.float64)
        weights = self.weights[rows]
        return (weights @ values.view(len(weights), 1 if self.coupled else self.outputs).double()).sum()

    @cached_property
    def constant(self) -> Tensor:
        """This rank's part of the value that `evaluate` leaves out."""
        values = self.loss._constant(self.targets.reshape(-1))
        return self.zeros() if values is None else self._total(values, ALL)

    def value(self, scores: Tensor, rows: slice = ALL) -> Tensor:
        return self._total(self.loss.value(*self._arguments(scores, rows)), rows)

    def value_of_each(self, scores: Tensor) -> Tensor:
        """Return each output's own value, for a loss that does not couple them."""
        return self._column_totals(self.loss.value(*self._arguments(scores, ALL)))

    def _column_totals(self, values: Tensor) -> Tensor:
        values = values.view(self.size, self.outputs)
        return values.sum(0) if self.weights is None else self.weights @ values

    def of_outputs(self, which: Tensor) -> SampleLoss:
        """Return the loss of some outputs, for a loss that does not couple them."""
        offset = self.offset if self.offset is None or self.offset.shape[1] == 1 else self.offset[:, which]
        return SampleLoss(
            self.loss, self.targets[:, which], self.weights, offset=offset, outputs=len(which), comm=self.comm
        )

    def evaluate(self, scores: Tensor, rows: slice = ALL) -> tuple[Tensor, Tensor]:
        """Return the value less `constant`, and its derivatives with respect to the scores."""
        values, slopes = self.loss._evaluate(*self._arguments(scores, rows))
        return self._total(values, rows), self._each(slopes, rows)

    def slopes(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        return self._each(self.loss.derivative(*self._arguments(scores, rows)), rows)

    def curvature(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        """Return the diagonal of each sample's Hessian."""
        curvature = self._each(self.loss.curvature(*self._arguments(scores, rows)), rows)
        return curvature if self.loss._trusted else curvature.nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)

    def damped_curvature(self, scores: Tensor, rows: slice | Tensor, damping: Damping | None) -> Tensor:
        if damping is None or self.loss._quadratic:
            return self.curvature(scores, rows)
        if self.coupled:  # one exponential serves both
            chances = self.chances(scores, rows)
            slopes = plus_targets(chances.clone(), self.targets[rows], -1.0)
            curvature = self._each(chances.mul_(1 - chances), rows)
            slopes = self._each(slopes, rows)
        else:
            curvature = self.curvature(scores, rows)
            slopes = self.slopes(scores, rows)
        curvature = torch.maximum(curvature, slopes.abs_().mul_(damping.of_slope))
        return curvature.add_(damping.floor * (1.0 if self.weights is None else self.weights[rows, None]))

    def secant_curvature(self, scores: Tensor, radius: float) -> Tensor:
        """Return the lesser of each slope's rates of change over `radius` to either side.

        A slope that moves at this rate, for a change of up to `radius` in its score, stays in the conjugate's domain.
        """
        slopes = self.slopes(scores)
        rises = torch.minimum(self.slopes(scores + radius).sub_(slopes), slopes.sub_(self.slopes(scores - radius)))
        return rises.div_(radius).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)

    def chances(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        return softmax(self._arguments(scores, rows)[0])

    def hessian(
        self, scores: Tensor, rows: slice = ALL, dtype: torch.dtype = torch.float64
    ) -> Callable[[Tensor], Tensor]:
        """Return the map from changes in the scores, of shape (samples, outputs, changes), to those in the slopes."""
        if not self.coupled:
            return self.curvature(scores, rows).to(dtype)[:, :, None].mul
        chances = self.chances(scores, rows)
        expected = self._each(chances, rows)[:, :, None]
        return lambda change: expected * (change - (chances[:, :, None] * change).sum(1, keepdim=True))

    def conjugate(self, duals: Tensor, scores: Tensor, rows: slice = ALL) -> Tensor:
        """Return an upper bound on the weighted loss's conjugate at `duals`, which are near the slopes at `scores`."""
        total = self._total(self._conjugates(duals, scores, rows), rows)
        return total if self.offset is None else total - (duals * self.offset[rows]).sum()

    def conjugate_of_each(self, duals: Tensor, scores: Tensor) -> Tensor:
        """Return the bound of `conjugate` for each output by itself."""
        totals = self._column_totals(self._conjugates(duals, scores, ALL))
        return totals if self.offset is None else totals - (duals * self.offset).sum(0)

    def _conjugates(self, duals: Tensor, scores: Tensor, rows: slice) -> Tensor:
        shifted, targets = self._arguments(scores, rows)
        unit = duals if self.weights is None else duals / self.weights[rows, None].clamp(min=1e-300)
        values = self.loss.conjugate(unit if self.coupled else unit.reshape(-1), targets, shifted)
        if self._masked and self.weights is not None:
            values = (
                values.view(len(duals), -1).masked_fill(self.weights[rows, None] == 0, 0.0) if len(duals) else values
            )
        return values

    def fault(self, scores: Tensor, rows: slice = ALL) -> Tensor:
        """Return a number above 0 if a user's loss is seen, at these scores, not to be convex."""
        return self.zeros() if self.loss._trusted else concave_at(self.loss, *self._arguments(scores, rows))

    def imbalance(self, slopes: Tensor) -> Tensor:
        """Return the sums over the samples that `balanced` needs, with shape (2, outputs)."""
        sums = slopes.sum(0, dtype=torch.float64)
        return torch.stack([sums, sums if self.coupled else slopes.abs().sum(0, dtype=torch.float64)])

    def balanced(self, slopes: Tensor, imbalance: Tensor, rows: slice = ALL) -> Tensor:
        """Return a dual point near `slopes` that sums to zero over the samples, as an intercept demands."""
        sums, sizes = imbalance
        if not self.coupled:  # the heavier sign shrinks
            fraction = (2 * sums / (sizes + sums.abs())).nan_to_num(0.0)
            return slopes - (slopes * sums.sign()).clamp_(min=0).mul_(fraction)
        # Each sample hands the same fraction of every over-predicted class to the under-predicted ones.
        given = plus_targets(
            slopes.clone(), self.targets[rows], 1.0 if self.weights is None else self.weights[rows, None]
        )
        given *= (sums.clamp(min=0) / (self._target_sums[0] + sums)).nan_to_num(0.0)
        wanted = sums.clamp(max=0)
        return (slopes - given).addr_(given.sum(1), (wanted / wanted.sum()).nan_to_num(1 / self.outputs))

    def dual_terms(self, ridge: float) -> Terms | None:
        """Return the separable terms of the dual of loss / `ridge` + ‖w‖²/2, or None if the loss has none."""
        targets = self.targets.reshape(-1)
        terms = self.loss._dual_terms(targets[:0], targets[:0])
        if terms is None:
            return None
        terms = replace(terms, table=empty(self.size, terms.table.shape[1], device=self.device))
        for piece in terms.pieces(self.size):
            weights = torch.ones_like(targets[piece]) if self.weights is None else self.weights[piece]
            own = self.loss._dual_terms(targets[piece], weights / ridge)
            assert own is not None
            terms.table[piece] = own.table
        if self.offset is not None:
            terms.table[:, LINEAR] -= self.offset[:, 0]
        return terms

    @cached_property
    def _target_sums(self) -> tuple[Tensor, float]:
        """Each output's weighted sum of targets (for softmax, each class's weight), and the total weight."""
        weights = self.all_weights()
        if self.targets.ndim == 1:
            sums = self.zeros(self.outputs).index_add_(0, self.targets, weights)
        else:
            sums = weights @ self.targets
        sums, weight = self.comm.sum(sums, weights.sum())
        return sums, float(weight)

    @property
    def total_weight(self) -> float:
        return self._target_sums[1]

    def _best_intercept(self) -> Tensor:
        sums, weight = self._target_sums
        best = self.loss._best_constant(sums / weight)
        if best is not None and self.offset is None:
            return self.comm.agree(best)[0]

        def slope(intercept: Tensor) -> Tensor:
            return self.comm.total(self.slopes(intercept.expand(self.size, -1)).sum(0))

        if self.coupled:  # iterative scaling
            best = self.zeros(self.outputs)
            for _ in range(200):
                change = (sums.clamp(min=1e-16 * weight) / (sums + slope(best)).clamp(min=1e-300)).log()
                best, change = self.comm.agree(best + change, change)
                if change.abs().max() < 1e-12:
                    break
            return best
        start = self.zeros(self.outputs) if best is None else best

        def slope_of(one: SampleLoss, intercept: float) -> float:
            return float(self.comm.total(one.slopes((self.zeros(1) + intercept).expand(self.size, -1)).sum(0)))

        each = (
            [self]
            if self.outputs == 1
            else map(self.of_outputs, torch.arange(self.outputs, device=self.device)[:, None])
        )
        roots = [_root(partial(slope_of, one), first) for one, first in zip(each, start.tolist(), strict=True)]
        return start.new_tensor(roots)

    def constant_model(self, intercept: bool) -> ConstantModel:
        """Return the best model with zero coefficients."""
        loss = self.loss
        weight = self._target_sums[1]
        if not loss._trusted:
            with self.comm.together():
                check_loss(loss, *self._arguments(self.zeros(self.size, self.outputs), ALL))
        best = self._best_intercept() if intercept else self.zeros(self.outputs)
        scores = best.expand(self.size, -1)
        if self.coupled and self.offset is None:  # all samples of a class are alike
            chances = best.softmax(0)
            entropy, curvature = self.comm.agree_on(
                -float(self._target_sums[0] @ best.log_softmax(0)), float(chances @ (1 - chances))
            )
            return ConstantModel(best, entropy, 0.0, weight, curvature / self.outputs)
        floor = self.zeros()
        if loss.minimum is None:
            shifted, targets = self._arguments(scores, ALL)
            least = conjugate_bound(
                loss.value, loss.derivative, 0 * shifted, targets, shifted, step=1 + shifted.abs(), width=1e-5
            )
            floor = -self._total(least.nan_to_num(math.inf, math.inf), ALL)
        value, bend = self.zeros(2)
        for rows in pieces_of(self.size, self.device):
            value += self.value(scores[rows], rows)
            if loss.smooth:
                bend += self.curvature(scores[rows], rows).sum()
        sums = torch.stack([value, floor.nan_to_num(-math.inf, None, -math.inf), bend])
        total, lowest, curved = self.comm.total(sums).tolist()
        if not math.isfinite(total):
            raise ValueError(f"{loss!r} is {total} at the model with zero coefficients. Check y and offset.")
        lowest += (loss.minimum or 0.0) * weight * (1 if self.coupled else self.outputs)
        curved = curved / weight / self.outputs or weight / (total - lowest if total > lowest else weight)
        return ConstantModel(best, total, min(lowest, total), weight, curved)

    def tighten(self, scores: Tensor, error: float, goal: float) -> bool:
        """If this stands in for a loss with kinks, bring it closer. Returns whether it changed."""
        return False

    def state(self, gather: Callable[[Tensor], Tensor]) -> State:
        return {}

    def load(self, state: State, local: Callable[[Tensor], Tensor]) -> None:
        pass


def _root(slope: Callable[[float], float], start: float) -> float:
    """Return where a rising function crosses zero, or the furthest point tried if it never does."""
    from scipy.optimize import brentq

    here = slope(start)
    step = max(1.0, abs(start))
    sign = -math.copysign(1.0, here)
    for _ in range(60):
        if not here:
            break
        there = slope(start + sign * step)
        if not math.isfinite(there):
            step /= 8
        elif there * sign >= 0:
            return float(brentq(slope, start, start + sign * step, xtol=1e-14 * step, maxiter=200, disp=False))
        else:
            start = start + sign * step
            here = there
            step = 4 * step
    return start
