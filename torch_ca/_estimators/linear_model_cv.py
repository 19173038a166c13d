"""The linear model that takes any loss and any penalty, and chooses the strength by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Self

import torch

from .._fitting.agreement import Arguments
from .._fitting.fit import Fit
from .._fitting.folds import splits_of
from .._fitting.metrics import metric_named
from .._fitting.path import grid, walk
from .._fitting.search import Search, chosen_alpha, cross_validate, held_out_predictions, scores_of
from .._fitting.solve import Solution, solve
from .._host import shielded
from .._math.terms import Terms
from .._matrix import Matrix
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Features, Validation, Values
from ..penalties import L2, Penalty
from .base import estimator
from .linear_model import AnyLinear


@estimator
class LinearModelCV(AnyLinear):
    """`LinearModel`, with the penalty's alpha chosen by the mean loss on held-out folds, along warm-started paths.

    Args:
        loss: An object from `torch_ca.losses`, or of your own subclass of `Loss`. By default `Squared()`.
        penalty: An object from `torch_ca.penalties`, whose own alpha is ignored. By default `L2`.
        scoring: The name of one of `evaluate`'s metrics, to choose by in place of the loss.
        eps: The ratio of the least alpha to the greatest. A sparse penalty starts at the smallest alpha that gives all
            zeros, and its default is 1e-3. Any other runs from where it outweighs the data to where it hardly counts.

    Attributes:
        alpha_: The chosen alpha.
        alphas_: The values that were tried, in falling order.
        loss_path_: The mean held-out loss, or minus the metric, in shape (alphas, folds).
        coef_: The coefficients of a fit to all samples, shaped as `LinearModel`'s are.
        intercept_: The intercept of that fit, or one for each output.
        classes_: A classifier's labels, in sorted order.
        multilabel_: Whether `y` had a column for each label. Predictions then have too.

    Example:
        >>> loss, penalty = torch_ca.losses.Huber(1.0), torch_ca.penalties.L1(1.0)
        >>> best = LinearModelCV(loss, penalty, alphas=8, cv=3, one_standard_error=True).fit(X, y).alpha_
    """

    _: KW_ONLY
    alphas: int | Values = 30
    eps: float | None = None
    cv: Any = None
    one_standard_error: bool = False
    patience: int | None = None
    scoring: str | None = None

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        if self.scoring is not None:
            metric_named(self.scoring, self._classifies)

    def _penalty(self) -> Penalty:
        return L2(1.0) if self.penalty is None else super()._penalty()

    def _objective(self, fit: Fit) -> Objective:
        unit = self._unit_objective(fit)
        return unit.penalised([self.alpha_] * unit.count)

    def _scores_on(self, held_out: Fit, answers: list[Answer]) -> list[float]:
        """Return each answer's metric, or minus its mean loss."""
        data = held_out.data
        terms = Terms.of(held_out.weights.device)
        scores = scores_of(data, answers)
        if self.scoring is not None:
            if held_out.has_soft_labels:
                raise ValueError("scoring needs labels, not proportions. Leave it at None to choose by the loss.")
            metric = metric_named(self.scoring, self._classifies)
            return [metric(held_out_predictions(held_out, part, self._loss())) for part in scores.unbind(1)]
        loss = held_out.objective(self._loss(), terms, intercept=False, scale=1.0).samples(data)
        sums = torch.stack([loss.value(part) for part in scores.unbind(1)])
        return (-held_out.total(sums) / held_out.total_weight).tolist()

    @shielded
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        offset: Values | None = None,
        groups: Values | None = None,
        *,
        validation: Validation = None,
    ) -> Self:
        """Choose alpha by cross-validation, and fit all the data with it.

        `groups` is passed to the splitter. `validation` gives held-out rows to use in place of folds, as (X, y[,
        sample_weight[, offset]]).
        """
        fit = self._take_in(Arguments(X, y, sample_weight, offset, validation))
        with fit.session:
            splits = splits_of(fit, self.cv, groups)
            objective = self._unit_objective(fit)
            alphas = grid(fit, objective, self.alphas, self.eps)

            def paths(train: Fit) -> list[Iterator[Solution]]:
                return [walk(train, self._unit_objective(train), alphas)]

            (errors,) = -cross_validate(fit, splits, Search(paths, len(alphas), self._scores_on, self.patience))
            alpha = float(alphas[chosen_alpha(errors, self.one_standard_error)])
            choosing = len(fit.session.results)
            solution = solve(fit, objective.penalised([alpha] * objective.count))
        self.alpha_: float = alpha
        self.alphas_ = alphas
        self.loss_path_ = errors
        self._store(fit, solution.model)
        self._finish(fit, X, choosing)
        return self
