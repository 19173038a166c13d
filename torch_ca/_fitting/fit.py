"""A fit that all ranks have agreed on: from a loss and a penalty to an objective, and from that to its answer."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._math.terms import Terms
from .._matrix import Data, Matrix
from .._memory import empty, require_memory
from .._problems.certificates.whitening import EPSILON
from .._problems.objective import Objective, WeightedData
from .._problems.problem import Answer, Origin
from .._types import Features, State
from ..losses import Loss
from ..penalties import Penalty
from ..solvers._driver import Session
from .names import by_position, feature_places, in_order, is_labelled, places_of
from .planner import Planner

if TYPE_CHECKING:  # Arrow is loaded only for tables
    from .._tables.layout import Layout

_WORTH_COPYING = 0.9  # the share of the rows, up to which a fold saves more in its passes than its copy takes
_JOINT_COPIES = 4  # of a model whose outputs are solved as one, at least: a point, a gradient, and a trial of each
_SCORE_COPIES = 3  # of a softmax's scores, at least: those at the point, their slopes, and a trial
_BLOCK_SHARE = 0.2  # of the memory budget, for a block of outputs. The rest is for what they share


def signs(chosen: Tensor) -> Tensor:
    return empty(*chosen.shape, device=chosen.device).copy_(chosen).mul_(2).sub_(1)


@dataclass(kw_only=True)
class Fit:
    """`targets` (numbers, or indices into `classes`), `weights` and `offset` cover this rank's rows of `data`.

    Several targets may be float32.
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
    rows: Tensor | None = None  # the places of this rank's rows in that, if they are not all of them
    layout: Layout | None = None  # if X was a data frame or a table
    column_names: list[str] | None = None  # of all ranks, if X was a data frame that is split by columns
    target_names: list[str] | None = None  # if y was a data frame
    tags: Matrix | None = None  # 0 or 1, for each of this rank's rows and each label, if a row may have several
    held_out: Fit | None = None  # the caller's rows to validate on
    units: Tensor | None = None  # the features' standard deviations, if the penalty is to see them as 1
    divisors: Tensor | None = None  # or if `data` has been divided by them
    _features: dict[bool, WeightedData] = field(default_factory=dict, init=False)

    @property
    def target_count(self) -> int:
        return self.targets.shape[1] if self.targets.ndim == 2 else 1

    @property
    def target_columns(self) -> Tensor:
        """Shape (this rank's samples, targets)."""
        return self.targets if self.targets.ndim == 2 else self.targets[:, None]

    @property
    def has_shares(self) -> bool:
        """Whether a classifier's targets are proportions: of the second class, or a row over all."""
        return len(self.classes) > 0 and self.targets.is_floating_point()

    def total(self, values: Tensor) -> Tensor:
        """Over all ranks, of a sum over this rank's rows."""
        return self.data.comm.total(self.data.share(values))

    def mean(self, values: Tensor) -> Tensor:
        """Weighted, over all ranks, of values for this rank's rows. It is NaN if no row has weight."""
        return self.total(self.weights @ values.double()) / self.total_weight

    def reweighted(self, factors: Tensor | None) -> Fit:
        if factors is None:
            return self
        weights = self.weights * factors
        return replace(self, weights=weights, weighted=True, total_weight=float(self.total(weights.sum())))

    def with_targets(self, targets: Tensor) -> Fit:
        """What solvers gather from the features is shared."""
        other = replace(self, targets=targets)
        other._features = self._features
        return other

    def on_targets(self, which: Tensor | slice) -> Fit:
        """With some of their columns."""
        part = self.with_targets(self.target_columns[:, which])
        part.target_level = None if self.target_level is None else self.target_level[which]
        part.held_out = None if self.held_out is None else self.held_out.on_targets(which)
        return part

    def require_room(self, outputs: int, copies: int = 1) -> None:
        """For so many `copies` of a model."""
        features = self.data.shape[1]
        what = f"A model of {outputs:,} outputs × {features:,} features"
        require_memory(8 * copies * outputs * features, what, "Fit fewer outputs or features.", self.weights.device)

    def require_room_for_classes(self, numbers: float) -> None:
        """Refuse labels of so many classes that the `numbers` which a rank must hold for them cannot fit."""
        what = f"A fit to {self.data.shape[0]:,} rows in {len(self.classes):,} classes"
        remedy = (
            "If y holds IDs, choose another target; if it holds amounts, use a regressor; or pool the rare classes."
        )
        require_memory(8 * numbers, what, remedy, self.weights.device)

    @property
    def score_count(self) -> float:
        """The size of a table with a score for each class and each of a typical rank's rows."""
        return len(self.classes) * self.data.shape[0] / (self.data.comm.size if self.data.by == "rows" else 1)

    def blocks(self, outputs: int, numbers_each: int) -> list[slice]:
        """Of about equal size, so that `numbers_each` for each of their outputs stay within a share of the budget."""
        most = max(1, int(_BLOCK_SHARE * self.planner.budget) // (8 * numbers_each))
        count = -(-outputs // most)
        return [slice(outputs * k // count, outputs * (k + 1) // count) for k in range(count)]

    def on_rows(self, counts: Tensor, copies: int = 1) -> Fit:
        """With each of this rank's rows taken `counts` times.

        Those in use are copied where that is cheaper, and there is room for so many `copies` at once.
        """
        data = self.data
        weights = self.weights * counts
        sums = torch.stack([weights.sum(), (counts > 0).sum().double(), (counts > 1).sum().double()])
        total_weight, used, repeated = self.total(sums).tolist()
        share = used / data.shape[0]
        has_room = copies * share * data.nbytes / data.comm.size <= self.planner.budget / 2
        if not (0 < share <= _WORTH_COPYING and has_room and data.stored_by == "rows"):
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
        """Return the penalty with its weights, bounds and groups matched by any labels with the columns of X."""
        if not is_labelled(penalty):
            return penalty
        places = None if self.column_names is None else places_of(self.column_names)
        places = places if self.layout is None else feature_places(self.layout)
        return by_position(penalty, places, self.data.shape[1])

    def in_target_order(self, setting: str, values: Any) -> Any:
        """Return a setting that has a value for each target, matched by any labels with the columns of y."""
        places = None if self.target_names is None else places_of(self.target_names)
        return in_order(setting, values, places, self.target_count)

    def across_targets(self, terms: Terms) -> Terms:
        """As `Terms.across`, for a multi-task model."""
        self.require_room(self.target_count, _JOINT_COPIES)
        return terms.across(self.target_count, self.data.shape[1])

    def features(self, intercept: bool) -> WeightedData:
        intercept = bool(intercept)
        if intercept not in self._features:
            self._features[intercept] = WeightedData(self.data, self.weights if self.weighted else None, intercept)
        return self._features[intercept]

    def _targets_for(self, loss: Loss, output: int | None) -> tuple[Tensor, int]:
        """And the number of outputs."""
        if loss.target_kind == "classes":
            return self.targets, len(self.classes)
        if loss.target_kind == "binary" and self.targets.is_floating_point():
            return 2 * self.targets - 1, 1
        if loss.target_kind == "binary":
            return signs(self.targets == (1 if output is None else output)), 1
        if output is None and self.target_count > 1:
            return self.targets.double(), self.target_count
        return self.target_columns[:, output or 0].double().contiguous(), 1

    def _offset_for(self, output: int | None, outputs: int) -> Tensor | None:
        offset = self.offset
        if offset is None or offset.ndim == 1:
            return offset
        columns = max(outputs, self.target_count, len(self.classes) if len(self.classes) > 2 else 1)
        if offset.shape[1] not in (1, columns):
            raise ValueError(
                f"offset has {offset.shape[1]} columns. Give one, or one for each of the {columns} outputs."
            )
        return offset if outputs > 1 else offset[:, (output or 0) % offset.shape[1]].contiguous()

    def origin(self, loss: Loss, scale: float, output: int | None = None) -> Origin:
        """For a model with an intercept. Targets far from zero would cancel the digits that a gap is made of."""
        if self.target_level is None or self.offset is not None or not loss._of_residual:
            return Origin()
        level = self.target_level if output is None else self.target_level[output : output + 1]
        error = EPSILON / 2 * float(level.norm())  # of the intercept, once it is that large
        rise = error**2
        if not loss.smooth:  # about as many samples lie at a kink as there are parameters
            rise += error * min(1.0, (self.data.shape[1] + 1) / self.data.shape[0])
        return Origin(level.squeeze(), scale * self.total_weight * rise)

    def objective(
        self, loss: Loss, terms: Terms, *, intercept: bool, scale: float, output: int | None = None
    ) -> Objective:
        """scale·(Σ weight·loss + terms) for one `output`, a target or a class against the rest; or for all together."""
        targets, outputs = self._targets_for(loss, output)
        if outputs > 1:
            self.require_room(outputs, _JOINT_COPIES)
        if loss.target_kind == "classes":
            self.require_room_for_classes(_SCORE_COPIES * self.score_count)
        if self.has_shares:
            loss = loss._on_shares() or loss
        origin = self.origin(loss, scale, output) if intercept else Origin()
        if origin.level is not None:
            targets = targets - origin.level
        offset = self._offset_for(output, outputs)
        features = self.features(intercept)
        return Objective(features, loss, targets, terms, scale=scale, offset=offset, outputs=outputs, origin=origin)

    def mean_objective(self, loss: Loss, terms: Terms, *, intercept: bool, output: int | None = None) -> Objective:
        """The weighted mean of the loss, plus `terms`."""
        weight = self.total_weight
        return self.objective(loss, terms.scaled(weight), intercept=intercept, scale=1 / weight, output=output)

    def solve(
        self, objective: Objective, start: Answer | None = None, *, on_dual: bool | None = None, solves: int = 1
    ) -> Answer:
        """`on_dual` and `solves` are as `Planner.plan` takes them."""
        if on_dual is None and start is not None and start.is_of_other_rows(self.data) and objective.loss.smooth:
            on_dual = False  # only the primal can start from coefficients
        plan = self.planner.plan(objective, on_dual=on_dual, solves=solves)
        return self.session.solve(plan.work(objective), start)
