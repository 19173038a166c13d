"""Independent tasks that each have their own features: the weighted mean of a loss, plus a penalty, for each.

The shapes are those of `TaskFeatures`. A softmax ties a task's outputs together, and so do groups that span them, so
the task is one system. Otherwise each output is a system of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.terms import L2, Terms
from ..certificates.whitening import EPSILON
from ..operators.free_hessian import FreeHessian, LossCurvature, PenaltyCurvature
from ..operators.task_features import Span, Stack, TaskFeatures
from ..task_loss import TaskLoss
from ..task_penalty import TaskPenalty

# The cosine that a dual point may have with the span of the unpenalised features. The gap errs by about its square.
_ORTHOGONAL = 1e-7
_RANK_TOLERANCE = 1e-14  # a singular value of unit columns that only rounding keeps from zero


class Optimum(NamedTuple):
    """What a backward pass needs of a fit."""

    problem: Tasks
    parameters: Tensor
    scores: Tensor


class Certificates(NamedTuple):
    """The fields of a `Certificate`, as tensors with an entry for each task."""

    objectives: Tensor
    bounds: Tensor
    roundings: Tensor


@dataclass
class Tasks:
    features: TaskFeatures
    loss: TaskLoss
    terms: Terms  # for one output

    @cached_property
    def penalty(self) -> TaskPenalty:
        return TaskPenalty(self.terms, self.features.count, self.has_intercept)

    @property
    def has_intercept(self) -> bool:
        return self.features.mean is not None

    @property
    def is_quadratic(self) -> bool:
        return self.loss.loss._quadratic and self.terms.is_unconstrained

    @property
    def is_one_system(self) -> bool:
        return self.loss.is_coupled or self.terms.spans_outputs

    def by_system(self, values: Tensor) -> Tensor:
        """Sum within each system, to shape (tasks, 1, 1) or (tasks, outputs, 1)."""
        return values.sum((1, 2) if self.is_one_system else 2, keepdim=True)

    def objectives(self, loss: TaskLoss, parameters: Tensor, scores: Tensor) -> Tensor:
        """Return each system's objective, with the true `loss` or a smoothed one."""
        losses, penalties = loss.values(scores), self.penalty.values(parameters)
        return self.by_system(losses) + self.by_system(penalties) if self.is_one_system else losses + penalties

    @cached_property
    def constant_hessian(self) -> FreeHessian:
        """The Hessian of a quadratic objective. It keeps its factors for later rounds, and for the backward pass."""
        return FreeHessian(self.features, LossCurvature(self.loss.weights), PenaltyCurvature(self.penalty.l2), None)

    @cached_property
    def in_span(self) -> tuple[Tasks, Span] | None:
        """The same problem in the span of the rows, if the penalty is a ridge and the rows are few."""
        features = self.features
        is_ridge = self.terms.is_unconstrained and not self.terms.free_count(1)
        if not (is_ridge and isinstance(features, Stack) and features.rows < features.count):
            return None
        span = Span(features, self.terms.fields[L2])
        return Tasks(span.features, self.loss, Terms.of(features.weights.device, l2=1.0)), span

    @cached_property
    def _allowances(self) -> Tensor:
        """The largest correlation that each unpenalised feature may have with a dual point of unit weighted norm.

        Nearly dependent features would turn a small correlation into a large gain, so they are allowed less.
        """
        assert isinstance(self.features, Stack)
        marks = self.penalty.unpenalised
        weighted = self.features.matrices * self.loss.weights.mT.sqrt() * marks
        norms = torch.linalg.vector_norm(weighted, dim=1, keepdim=True)
        in_any_task = marks.view(-1, self.features.width).any(0)
        singular = torch.linalg.svdvals((weighted / norms).nan_to_num_(0.0)[..., in_any_task])
        least = singular.masked_fill(singular < _RANK_TOLERANCE * math.sqrt(singular.shape[1]), 1.0).amin(1)
        return _ORTHOGONAL * least[:, None, None] * norms

    def _bounds(self, parameters: Tensor, scores: Tensor, slopes: Tensor) -> Tensor:
        """Return each system's lower bound on the optimum.

        The dual point is `slopes`, adjusted to sum to zero if there is an intercept, and scaled to be feasible.
        """
        loss, penalty, terms = self.loss, self.penalty, self.terms
        duals = loss.balanced(slopes) if self.has_intercept else slopes
        pull = self.features.correlate(-duals)
        if not terms.strongly_convex:
            scales = penalty.feasible_scales(pull, parameters)
            scales = scales.amin(1, keepdim=True) if self.is_one_system else scales
            duals, pull = duals * scales, pull.mul_(scales)
        bounds = -self.by_system(loss.conjugates(duals, scores)) - self.by_system(penalty.conjugates(pull))
        if terms.free_count(1):
            unbounded = penalty.unbounded(pull)
            lengths = self.by_system(duals.square() / loss.weights.clamp(min=1e-300)).sqrt_()
            is_orthogonal = self.by_system(unbounded & (pull.abs() > self._allowances * lengths)) == 0
            bounds = (bounds - self.by_system(unbounded * pull * parameters)).where(is_orthogonal, -math.inf)
        bounds = bounds.nan_to_num_(-math.inf, -math.inf, -math.inf)
        return bounds if self.is_one_system or loss.loss.minimum is None else bounds.clamp_(min=loss.loss.minimum)

    def certify(self, parameters: Tensor, scores: Tensor, slopes: Tensor | None) -> Certificates:
        """Return each task's objective, lower bound and rounding.

        `scores` must be computed afresh from the features. For a loss with kinks, give the smoothed loss's `slopes`,
        since its own are a poor dual point.
        """
        self.loss.check(scores)
        slopes = self.loss.slopes(scores) if slopes is None else slopes
        objectives = self.objectives(self.loss, parameters, scores).sum((1, 2))
        sizes = scores.abs() if self.loss.offset is None else scores.abs() + self.loss.offset.abs()
        roundings = EPSILON * (sizes.mul_(slopes).abs_().sum((1, 2)) + objectives.abs())
        return Certificates(objectives, self._bounds(parameters, scores, slopes).sum((1, 2)), roundings)
