"""A fit that all ranks have agreed on. It holds the checked data, and turns a loss and a penalty into an objective."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._math.terms import Terms
from .._matrix import Data, Matrix, as_matrix
from .._memory import require_memory
from .._problems.objective import Objective, WeightedData, as_columns
from .._problems.outputs import Labels, signs
from .._problems.problem import Origin
from .._types import Features, State
from ..losses import Loss
from ..penalties import Penalty
from ..solvers._driver import Session
from .names import by_position, in_order, is_labelled, places_of
from .planner import Planner

if TYPE_CHECKING:  # Arrow is loaded only for tables
    from .._tables.layout import Layout

_WORTH_COPYING = 0.9  # up to this fraction of the rows, copying a fold costs less than it saves in passes
_JOINT_COPIES = 4  # a joint solve holds at least four model-sized arrays: a point, a gradient, and a trial of each
_SCORE_COPIES = 3  # a softmax holds at least three score-sized arrays: the scores, their derivatives, and a trial


@dataclass(kw_only=True)
class Fit:
    """The checked inputs of one fit, with its session and planner.

    `targets`, `weights` and `offset` cover this rank's rows of `data`. Targets are numbers, or indices into `classes`.
    If there are several columns of them, they may be float32.
    """

    data: Data
    targets: Tensor
    weights: Tensor
    weighted: bool  # False if all weights are 1
    total_weight: float
    offset: Tensor | None
    classes: np.ndarray
    session: Session
    planner: Planner
    choices: State | None = None  # what a checkpoint keeps of the fit's random draws, if there is one
    target_level: Tensor | None = None  # for each target, a value near it, if some lie far from zero
    given: Features = None  # this rank's X, as the caller gave it
    rows: Tensor | None = None  # the indices of this rank's rows in `given`, if they are a subset
    layout: Layout | None = None  # if X was a data frame or a table
    column_names: list[str] | None = None  # all ranks' names, if X was a data frame split by columns
    target_names: list[str] | None = None  # if y was a data frame
    tags: Matrix | None = None  # 0 or 1, for each of this rank's rows and each label, if a row may have several
    held_out: Fit | None = None  # the caller's rows to validate on
    units: Tensor | None = None  # the features' standard deviations, if the penalty is to see them as 1
    divisors: Tensor | None = None  # the standard deviations, if instead `data` has been divided by them
    _features: dict[bool, WeightedData] = field(default_factory=dict, init=False)

    @property
    def target_count(self) -> int:
        return self.targets.shape[1] if self.targets.ndim == 2 else 1

    @property
    def target_columns(self) -> Tensor:
        """The targets as a table of shape (this rank's samples, targets)."""
        return self.targets if self.targets.ndim == 2 else self.targets[:, None]

    def targets_less_offset(self) -> Tensor:
        """Return what least squares has to explain, in the shape of `target_columns`."""
        offset = self._offset_for(self.target_count)
        return self.target_columns if offset is None else self.target_columns - as_columns(offset)

    @property
    def has_soft_labels(self) -> bool:
        """Whether a classifier has soft labels: a probability of the second class, or one for every class."""
        return len(self.classes) > 0 and self.tags is None and self.targets.is_floating_point()

    def total(self, values: Tensor) -> Tensor:
        """Turn a sum over this rank's rows into the sum over all rows."""
        return self.data.comm.total(self.data.share(values))

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean over all rows, given values for this rank's. It is NaN if no row has weight."""
        return self.total(self.weights @ values.double()) / self.total_weight

    def reweighted(self, factors: Tensor | None) -> Fit:
        if factors is None:
            return self
        weights = self.weights * factors
        return replace(self, weights=weights, weighted=True, total_weight=float(self.total(weights.sum())))

    def with_truths(self, truths: Tensor) -> Fit:
        """Return the fit with these two-class targets, which have a column for each label and values from 0 to 1."""
        fit = replace(self, classes=np.arange(truths.shape[1]), target_level=None)
        if self.total(((truths > 0) & (truths < 1)).sum().double()):
            return replace(fit, targets=truths.double().squeeze(1))
        return replace(fit, targets=truths.long().squeeze(1), tags=as_matrix(truths.bool()))

    def require_room(self, outputs: int, copies: int = 1) -> None:
        """Raise unless memory can hold `copies` copies of a model with this many outputs."""
        features = self.data.shape[1]
        what = f"A model of {outputs:,} outputs × {features:,} features"
        require_memory(8 * copies * outputs * features, what, "Fit fewer outputs or features.", self.weights.device)

    def require_room_for_classes(self, numbers: float) -> None:
        """Raise if there are so many classes that a rank cannot hold the `numbers` float64 values that they need."""
        what = f"A fit to {self.data.shape[0]:,} rows in {len(self.classes):,} classes"
        remedy = (
            "If y holds IDs, choose another target; if it holds amounts, use a regressor; or pool the rare classes."
        )
        require_memory(8 * numbers, what, remedy, self.weights.device)

    @property
    def score_count(self) -> float:
        """The size of a table with a score for each class and each of a typical rank's rows."""
        return len(self.classes) * self.data.shape[0] / (self.data.comm.size if self.data.by == "rows" else 1)

    def on_rows(self, counts: Tensor, copies: int = 1) -> Fit:
        """Return the fit with each of this rank's rows counted `counts` times, as for a fold.

        The rows in use are copied if that is cheaper, and if there is room for `copies` such copies at once. Otherwise
        the unused rows get a weight of zero.
        """
        data = self.data
        weights = self.weights * counts
        sums = torch.stack([weights.sum(), (counts > 0).sum().double(), (counts > 1).sum().double()])
        total_weight, used, repeated = self.total(sums).tolist()
        fraction = used / data.shape[0]
        has_room = copies * fraction * data.nbytes / data.comm.size <= self.planner.room() / 2
        if not (0 < fraction <= _WORTH_COPYING and has_room and data.stored_by == "rows"):
            return replace(self, weights=weights, weighted=True, total_weight=total_weight)
        rows = counts.nonzero()[:, 0]
        return replace(
            self,
            data=data.take_rows(rows),
            targets=self.targets[rows],
            weights=weights[rows],
            weighted=self.weighted or repeated > 0,
            total_weight=total_weight,
            offset=None if self.offset is None else self.offset[rows],
            tags=None if self.tags is None else self.tags.take_rows(rows),
            rows=rows,
        )

    def standardize(self, by_copy: bool) -> None:
        """Penalise the coefficients as if each feature had a standard deviation of 1."""
        data = self.data
        spreads = data.centred(self.weights if self.weighted else None).spreads(data.local.dtype)
        units = torch.where(spreads > 0, spreads, 1.0)
        if by_copy:
            self.data = replace(data, local=data.local.combined(torch.div, data.own_columns(units)))
            self.divisors = units
        else:
            self.units = units

    def terms(self, penalty: Penalty) -> Terms:
        terms = self.in_feature_order(penalty)._terms(self.data.shape[1], self.data.local.device)
        return terms if self.units is None else terms.in_units(self.units)

    def in_feature_order(self, penalty: Penalty) -> Penalty:
        """Return the penalty with any named weights, bounds and groups put in the order of the columns of X."""
        if not is_labelled(penalty):
            return penalty
        return by_position(penalty, self.layout or self.column_names, self.data.shape[1])

    def in_target_order(self, setting: str, values: Any) -> Any:
        """Return a setting that has a value for each target, with any named values in the order of y's columns."""
        places = None if self.target_names is None else places_of(self.target_names)
        return in_order(setting, values, places, self.target_count)

    def features(self, intercept: bool) -> WeightedData:
        intercept = bool(intercept)
        if intercept not in self._features:
            self._features[intercept] = WeightedData(self.data, self.weights if self.weighted else None, intercept)
        return self._features[intercept]

    @property
    def suits_float32(self) -> bool:
        """Whether the products for all the targets together should be computed in float32."""
        return replace(self.planner.task_for(self.data), count=self.target_count).suits_float32

    def _targets_for(self, loss: Loss) -> tuple[Tensor | Labels, int]:
        """Return the targets, and the number of scores that a sample gets."""
        classes = len(self.classes)
        if loss.target_kind == "classes":
            return self.targets, classes
        if loss.target_kind == "real":
            return self.targets if self.target_count > 1 else self.target_columns[:, 0], self.target_count
        if self.tags is None and self.targets.is_floating_point():
            return 2 * self.targets - 1, self.target_count
        if self.tags is None and classes <= 2:
            return signs(self.targets == 1), 1
        numbers = torch.arange(classes, device=self.weights.device)
        return Labels(self.targets if self.tags is None else self.tags, numbers), classes

    def _offset_for(self, scores: int) -> Tensor | None:
        offset = self.offset
        if offset is None or offset.ndim == 1:
            return offset
        if offset.shape[1] not in (1, scores):
            raise ValueError(
                f"offset has {offset.shape[1]} columns. Give one, or one for each of the {scores} outputs."
            )
        return offset if offset.shape[1] > 1 else offset[:, 0].contiguous()

    def origin(self, loss: Loss, scale: float) -> Origin:
        """Return the level to subtract from the targets, for a model with an intercept.

        Targets far from zero would otherwise cancel the digits that the gap is computed from.
        """
        if self.target_level is None or self.offset is not None or not loss._of_residual:
            return Origin()
        # About as many samples lie at a kink as there are parameters.
        at_kink = 0.0 if loss.smooth else min(1.0, (self.data.shape[1] + 1) / self.data.shape[0])
        return Origin(self.target_level.squeeze(), scale * self.total_weight, at_kink)

    def objective(self, loss: Loss, terms: Terms, *, intercept: bool, scale: float) -> Objective:
        """Return scale·(Σ weight·loss + terms) for each target, or for each class or label against the rest.

        A softmax is one problem. So are all outputs if the penalty's groups span them.
        """
        targets, scores = self._targets_for(loss)
        joint = terms.spans_outputs and scores > 1
        is_one = joint or loss.target_kind == "classes"
        if is_one and scores > 1:
            self.require_room(scores, _JOINT_COPIES)
        if loss.target_kind == "classes":
            self.require_room_for_classes(_SCORE_COPIES * self.score_count)
        if self.has_soft_labels:
            loss = loss._on_soft_labels() or loss
        return Objective(
            self.features(intercept),
            loss,
            targets,
            terms.repeated(scores) if joint else terms,
            scale=scale,
            offset=self._offset_for(scores),
            factors=(1.0,) * (1 if is_one else scores),
            outputs=scores if is_one else 1,
            joint=joint,
            origin=self.origin(loss, scale) if intercept else Origin(),
        )

    def mean_objective(self, loss: Loss, terms: Terms, *, intercept: bool) -> Objective:
        """Return the weighted mean of the loss, plus `terms`."""
        weight = self.total_weight
        return self.objective(loss, terms.scaled(weight), intercept=intercept, scale=1 / weight)
