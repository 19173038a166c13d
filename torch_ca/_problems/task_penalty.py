"""A penalty on parameters of shape (tasks, outputs, width), whose last column may be an intercept."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .._math.terms import Terms, soft
from .operators.free_hessian import PenaltyCurvature


class TaskPenalty:
    def __init__(self, terms: Terms, count: int, intercept: bool) -> None:
        """Take `terms` for the `count` features of one output. `extended` also covers the intercept."""
        self.terms = terms
        self.extended = terms.with_free(count, int(intercept))
        self.count = count
        self.l1, self.l2, _, self.lower, self.upper, self.radius = self.extended.fields

    def values(self, parameters: Tensor) -> Tensor:
        """Return each output's penalty, in shape (tasks, outputs, 1)."""
        if self.terms.is_quadratic:
            return parameters.square() @ torch.atleast_2d(self.l2 / 2).mT
        return self.extended.values(parameters).sum(2, keepdim=True)

    def _norms(self, parameters: Tensor) -> Tensor:
        return self.extended.group_sums(parameters.square()).sqrt_()

    def free(self, parameters: Tensor) -> Tensor | None:
        """Mark where the penalty is differentiable: off its kinks and off the bounds. None stands for everywhere."""
        if self.terms.is_unconstrained:
            return None
        free = (parameters > self.lower) & (parameters < self.upper) & ((parameters != 0) | (self.l1 == 0))
        return free if self.terms.groups is None else free & ((self._norms(parameters) > 0) | (self.radius == 0))

    def directions(self, parameters: Tensor) -> Tensor:
        """Return each group's unit vector, or zeros for a group at zero."""
        return (parameters / self._norms(parameters)).nan_to_num_(0.0)

    def gradient(self, parameters: Tensor) -> Tensor:
        """Return the penalty's gradient. It is valid only for the free parameters."""
        gradient = self.l2 * parameters
        if self.terms.sparse:
            gradient.addcmul_(self.l1, parameters.sign())
        return gradient if self.terms.groups is None else gradient.addcmul_(self.radius, self.directions(parameters))

    def curvature(self, parameters: Tensor, damping: Tensor | None = None) -> PenaltyCurvature:
        """Return the Hessian on the free parameters, with `damping` added to its diagonal."""
        diagonal = self.l2 if damping is None else self.l2 + damping
        if self.terms.groups is None or not self.terms.sparse:
            return PenaltyCurvature(diagonal)
        bend = (self.radius / self._norms(parameters)).nan_to_num_(0.0, 0.0)
        radial = bend.sqrt() * self.directions(parameters)
        return PenaltyCurvature(diagonal + bend, radial, self.extended.group_sums, self.terms.spans_outputs)

    def prox(self, rhs: Tensor, curvature: Tensor) -> Tensor:
        """Return what `Terms.prox` does, in fewer operations. `curvature` must be above 0."""
        shrunk = soft(rhs, self.l1)
        if self.terms.groups is not None:
            shrunk = self.extended.clip(shrunk)  # the bounds of a group penalty are 0 or infinite
            shrunk *= (1 - self.radius / self._norms(shrunk)).nan_to_num_(0.0).clamp_(min=0)
        return shrunk.div_(curvature + self.l2).clamp_(self.lower, self.upper)

    def stopped_at_kinks(self, trial: Tensor, start: Tensor) -> Tensor:
        """Move each coefficient of `trial` back to any bound or kink that it has crossed on its way from `start`."""
        if self.terms.sparse:
            trial = trial.masked_fill((trial * start < 0) & (self.l1 > 0), 0.0)
        if self.terms.groups is not None:
            trial = trial.masked_fill((self.extended.group_sums(trial * start) < 0) & (self.radius > 0), 0.0)
        return self.extended.clip(trial)

    @cached_property
    def unpenalised(self) -> Tensor:
        """A mask of the features that have no penalty. The intercept is not among them."""
        marks = self.l1 + self.l2 + self.radius == 0
        marks[..., self.count :] = False
        return marks

    def feasible_scales(self, pull: Tensor, parameters: Tensor) -> Tensor:
        """Return a factor on each output's `pull` that makes the conjugate finite, and that is 1 at the optimum.

        `pull` is −Aᵀ·duals, the point at which the penalty's conjugate is taken.
        """
        is_held = torch.where(pull > 0, parameters == self.upper, parameters == self.lower)
        return self.extended.feasible_scale(pull.masked_fill(is_held | (self.l2 > 0), 0.0))[..., None]

    def unbounded(self, pull: Tensor) -> Tensor:
        """Mark where `pull` draws an unpenalised coefficient towards no bound, so that the conjugate is infinite."""
        return self.unpenalised & torch.where(pull > 0, self.upper == math.inf, self.lower == -math.inf)

    def conjugates(self, pull: Tensor) -> Tensor:
        """Return each output's conjugate, in shape (tasks, outputs, 1), without the terms that would be infinite."""
        if self.terms.is_unconstrained:
            return pull.square() @ torch.atleast_2d(0.5 / self.l2).nan_to_num_(posinf=0.0).mT
        return self.extended.conjugates(pull).sum(2, keepdim=True)
