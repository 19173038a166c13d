"""What a fit minimises, and the problems that a solver may be given for it. Every fit is built here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._comm import Communicator
from .._math.terms import L2, Terms
from .._matrix import Data
from .._matrix.digest import digest_of, digest_of_data, digests_of_rows
from .._matrix.touched import Touched, is_wide, replicated, with_owners
from ..losses import Loss
from .conditioning import Conditioning, conditioning_of
from .forms.composite import Composite
from .forms.dual import Dual
from .forms.primal import Primal
from .forms.proximal_dual import ProximalDual
from .forms.separate import SeparateLosses
from .forms.targets import CentredTargets, TargetSums, fits_float32, losses_from_sums, target_sums
from .operators.design import Design
from .outputs import Known, Labels, Outputs, as_index, by_factor, signs
from .problem import Answer, Origin
from .samples import ConstantModel, SampleLoss

_PROBED = 1000  # about this many rows are sampled to judge the targets' magnitude

Made = TypeVar("Made")


@dataclass
class WeightedData:
    """The data with its sample weights. Objectives that share it also share what solvers gather from it."""

    data: Data
    weights: Tensor | None  # for this rank's rows; None stands for ones
    intercept: bool
    _designs: dict[tuple[str, str], Design] = field(default_factory=dict, init=False)  # by form and split

    @cached_property
    def digest(self) -> str:
        return digest_of(digest_of_data(self.data), *digests_of_rows(self.data, [self.weights]), self.intercept)

    @property
    def row_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        return torch.ones(self.data.local.shape[0], dtype=torch.float64, device=self.data.local.device)

    @cached_property
    def touched(self) -> Touched:
        """The data split by rows, with an owner for each feature if it is wide and sparse."""
        data = self.data.split("rows")
        return with_owners(data, self.carried(self.weights, data), may_shift=self.intercept)

    def carried(self, values: Tensor | None, data: Data) -> Tensor | None:
        return None if values is None else self.data.carry(values, data)

    def design(self, form: str, by: str) -> Design:
        """Return the cached quadratic of the primal or the dual `form`. `by` is how X is split over the ranks."""
        if (form, by) not in self._designs:
            data = self.data.split(by)
            weights = self.carried(self.weights, data)
            if form == "primal":
                self._designs[form, by] = Design.primal(data, weights, self.intercept)
            else:
                self._designs[form, by] = Design.dual(data, weights, self.intercept, own=by == "rows")
        return self._designs[form, by]

    @cached_property
    def gathered(self) -> WeightedData:
        """The whole data and its weights, gathered on every rank."""
        weights = None if self.weights is None else self.data.gather_rows(self.weights)
        return WeightedData(self.data.alone(self.data.gathered()), weights, self.intercept)


@dataclass
class Objective(Outputs):
    """The function scale·(Σ weight·loss(x·w + b + offset, target) + factor·terms(w)), for each of `factors`.

    Targets and offset cover this rank's rows, with a column for each output. Without columns, all outputs share them.
    """

    features: WeightedData
    loss: Loss
    targets: Tensor | Labels  # as they are stored, before the origin is taken from them
    terms: Terms  # the penalty on one output, or on all if `joint`
    _: KW_ONLY
    scale: float = 1.0
    offset: Tensor | None = None
    factors: Sequence[float] = (1.0,)  # each output's factor on `terms`. Equal factors are folded into `terms`
    outputs: int = 1  # how many of a sample's scores one problem covers, such as a softmax's classes
    joint: bool = False  # whether `terms` covers all those outputs, ordered feature by feature
    keeps_dual: bool = False  # whether the caller needs the dual coefficients of all samples
    origin: Origin = Origin()
    own_features: Callable[[Labels], WeightedData] | None = None  # set if each label has its own sample weights
    _of_loss: dict[object, Any] = field(default_factory=dict)  # a cache of what does not depend on the penalty

    @property
    def data(self) -> Data:
        return self.features.data

    @property
    def count(self) -> int:
        return len(self.factors)

    @property
    def is_path(self) -> bool:
        return self.count > 1 and isinstance(self.targets, Tensor) and self.targets.ndim == 1

    @property
    def is_least_squares(self) -> bool:
        return self.loss._quadratic and self.outputs == 1

    @property
    def is_multi_task(self) -> bool:
        """Whether the objective is least squares with several targets, and a group for each feature."""
        return self.loss._quadratic and self.joint and self.outputs > 1

    @cached_property
    def has_dual(self) -> bool:
        """Whether the objective has a dual that the coordinate methods can solve."""
        if self.outputs > 1 or not self.terms.ridge:
            return False
        terms = self.loss._dual_terms(self.terms.table[:0, 0], self.terms.table[:0, 0])
        return terms is not None and not (terms.entropy and self.offset is not None)

    def _remembered(self, key: object, make: Callable[[], Made]) -> Made:
        if key not in self._of_loss:
            self._of_loss[key] = make()
        return cast(Made, self._of_loss[key])

    def penalised(self, factors: Sequence[float]) -> Objective:
        """Return the objective with these factors on `terms`: one for each output, or a single output's path."""
        if len(set(factors)) > 1:
            return replace(self, factors=factors)
        terms = self.terms if factors[0] == 1 else self.terms.scaled(factors[0])
        return replace(self, terms=terms, factors=(1.0,) * len(factors))

    def select(self, which: Sequence[int]) -> Objective:
        if len(which) == self.count:
            return self
        factors = [self.factors[index] for index in which]
        if self.is_path:
            return self.penalised(factors)
        columns = as_index(which, self.data.local.device)
        targets = self.targets[columns] if isinstance(self.targets, Labels) else self.targets[:, columns]
        offset = self.offset
        if offset is not None and offset.ndim == 2:
            offset = offset[:, columns].contiguous()
        part = replace(self, targets=targets, offset=offset, origin=self.origin.of(columns))
        # A single output holds vectors as long as the rows, and thousands of those must not be kept.
        part._of_loss = {} if len(which) == 1 else self._remembered(tuple(which), dict)
        if self.own_features is not None and isinstance(targets, Labels) and len(which) == 1:
            part.features = self.own_features(targets)
        return part.penalised(factors)

    def groups(self, which: Sequence[int]) -> list[list[int]]:
        if self.own_features is not None:
            return [[index] for index in which]
        if self.terms.is_quadratic and not self.is_path:
            return by_factor(which, self.factors)
        return super().groups(which)

    def known(self) -> dict[int, Known]:
        """Return the labels that no row has, or that all have. An intercept alone takes their loss to nearly zero."""
        is_plain = self.features.intercept and self.offset is None and not self.terms.boxed  # bounds may exclude zero
        if not (isinstance(self.targets, Labels) and is_plain):
            return {}
        if self.joint or self.terms.boxed:
            return {}
        data = self.data
        weights = self.features.row_weights
        parts = self.targets.totals(weights.sign()), weights.sign().sum(), weights.sum()
        holders, rows, weight = data.comm.sum(*map(data.share, parts))
        which = ((holders == 0) | (holders == rows)).nonzero()[:, 0]
        targets = signs(holders[which] > 0)
        intercepts = self.loss._best_constant(targets)
        if intercepts is None:
            return {}
        values = self.loss.value(intercepts, targets) * (self.scale * weight)
        zeros = weights.new_zeros(data.shape[1])
        each = zip(which.tolist(), intercepts, values.tolist(), strict=True)
        return {index: Known(Answer(zeros, intercept), value) for index, intercept, value in each}

    def _loss_targets(self) -> Tensor:
        """Return the targets as the loss takes them."""
        targets = signs(self.targets.members()) if isinstance(self.targets, Labels) else self.targets
        if self.loss.target_kind == "classes":
            return targets
        targets = targets.double() if self.origin.level is None else targets.double() - self.origin.level
        return (targets.flatten() if self.count == self.outputs == 1 else targets).contiguous()

    def samples(self, data: Data) -> SampleLoss:
        """Return the loss of this rank's rows in `data`, which is some split of the features."""
        weights, offset = (self.features.carried(part, data) for part in (self.features.weights, self.offset))
        comm = data.comm if data.by == "rows" else Communicator()
        targets = self.data.carry(self._loss_targets(), data)
        return SampleLoss(self.loss, targets, weights, offset=offset, outputs=self.outputs * self.count, comm=comm)

    @property
    def constant(self) -> ConstantModel:
        return self._remembered("constant", self._constant_model)

    def _constant_model(self) -> ConstantModel:
        constant = self.samples(self.data).constant_model(self.features.intercept)
        if self.data.by == "rows":
            return constant
        return ConstantModel(self.data.comm.agree(constant.intercept)[0], *self.data.comm.agree_on(*constant[1:]))

    @cached_property
    def conditioning(self) -> Conditioning:
        l2 = self.terms.fields[L2]
        features = self.features
        if self.terms.sparse or self.joint or not l2.median():
            return Conditioning()
        is_split = is_wide(self.data)
        touched = features.touched if is_split else replicated(self.data, features.weights, features.intercept)
        curvature = 1.0 if self.loss._quadratic else self.constant.curvature
        return conditioning_of(touched, features.intercept, l2, curvature)

    def identity(self, index: int) -> str | None:
        if not self.loss._trusted:
            return None
        one = self.output(index)
        return digest_of(
            one._remembered("digest", one._loss_digest), one.terms.table, one.terms.groups, float(one.scale), one.joint
        )

    def _loss_digest(self) -> str:
        rows = digests_of_rows(self.data, [self._loss_targets(), self.offset])
        return digest_of(self.features.digest, self.loss, *rows, self.origin.level)

    def largest_factors(self, float32: bool = False) -> list[float]:
        """Return for each output the least factor on the L1 or group penalty that zeroes all penalised coefficients.

        For losses other than least squares it is computed at the constant model, so it is approximate if some features
        are unpenalised. `float32` is passed to `target_sums`.
        """
        data = self.data
        if self.count > 1 and self.is_least_squares and self.terms.has_kinks_throughout:
            return data.comm.agree_on(*map(self.terms.dual_norm, self.target_sums(float32).correlations))
        if self.count > 1:
            return [self.output(index).largest_factors()[0] for index in range(self.count)]
        if self.is_least_squares:
            return [self.primal(data.by).largest_factor()]
        loss = self.samples(data)
        terms = self.terms if self.joint else self.terms.repeated(self.outputs)
        slopes = loss.slopes(self.constant.intercept.expand(loss.size, -1))
        if self.features.intercept:
            slopes = loss.balanced(slopes, loss.comm.total(loss.imbalance(slopes)))
        return data.comm.agree_on(terms.dual_norm(-data.correlate(slopes).flatten()))

    def gathered(self) -> Objective:
        """Return the objective with all the rows gathered on every rank."""
        gather = self.data.gather_rows
        if isinstance(self.targets, Labels):
            targets = signs(gather(self.targets.members().to(torch.uint8)))
        else:
            targets = gather(self.targets.contiguous())
        offset = None if self.offset is None else gather(self.offset)
        return replace(self, features=self.features.gathered, targets=targets, offset=offset, _of_loss={})

    def primal(self, by: str) -> Primal:
        """Return least squares over the features."""

        def unpenalised() -> Primal:
            design = self.features.design("primal", by)
            targets = self._loss_targets() if self.offset is None else self._loss_targets() - self.offset
            return Primal(design, self.data.carry(targets, design.data), Terms.of(design.device))

        return self._remembered(("primal", by), unpenalised).penalised(self.terms, self.scale)

    def centred_targets(self, data: Data) -> CentredTargets:
        """For least squares, return the targets less the offset, for this rank's rows of `data`."""
        assert isinstance(self.targets, Tensor)
        columns = (
            as_columns(self.targets) if self.offset is None else as_columns(self.targets) - as_columns(self.offset)
        )
        columns, weights = (self.data.carry(part, data) for part in (columns, self.features.row_weights))
        return CentredTargets(data, columns, weights, level=self.origin.level, intercept=self.features.intercept)

    def suits_float32(self) -> bool:
        """For least squares, return whether the features and the targets lie within the range of float32."""
        return self._remembered("range", self._is_in_range)

    def _is_in_range(self) -> bool:
        assert isinstance(self.targets, Tensor)
        sizes = torch.linalg.vector_norm(as_columns(self.targets)[:: 1 + len(self.targets) // _PROBED], dim=0)
        fits = fits_float32(self.features.design("primal", "rows").stored_norms) and fits_float32(sizes)
        return not self.data.comm.sum_numbers(float(not fits))[0]

    def target_sums(self, float32: bool) -> TargetSums:
        """For least squares, return the targets' sufficient statistics. `float32` allows products in that precision."""
        design = self.features.design("primal", "rows")
        float32 = float32 and self.suits_float32()
        return self._remembered(
            ("sums", float32), lambda: target_sums(design, self.centred_targets(design.data), float32)
        )

    def losses_from_sums(self, model: Answer) -> tuple[Tensor, Tensor] | None:
        """Return each output's loss at `model` and a bound on its error, if a method has left the sums that give it."""
        for float32 in (False, True):
            sums = self._of_loss.get(("sums", float32))
            if sums is not None and (float32 or self.features.design("primal", "rows").keeps_gram):
                losses, errors = losses_from_sums(self.features.design("primal", "rows"), sums, float32, model)
                return losses.view(self.count, -1).sum(1), errors.view(self.count, -1).sum(1)
        return None

    def dual(self, by: str) -> Dual:
        """Return the dual problem, over the samples. If it is split by rows, each rank holds only its own samples."""
        data = self.data.split(by)
        owners = data if by == "rows" else None
        problem = Dual(
            self.features.design("dual", by),
            self.samples(data),
            self.constant,
            ridge=self.terms.ridge,
            scale=self.scale,
            owners=owners,
        )
        problem.keeps_dual = self.keeps_dual
        return problem

    def proximal_dual(self, limit: float) -> ProximalDual:
        """Return the dual over this rank's own samples, for replicas. `limit` is as `frequent_features` takes it."""
        touched = self.features.touched
        problem = ProximalDual(
            touched,
            self.samples(touched.centred.data),
            self.constant,
            intercept=self.features.intercept,
            ridge=self.terms.ridge,
            scale=self.scale,
            limit=limit,
        )
        problem.keeps_dual = self.keeps_dual
        return problem

    def composite(self, by: str, may_split: bool = False) -> Composite:
        """Return the primal problem for any loss.

        With `may_split`, each feature of wide sparse data gets an owner, if the penalty allows it.
        """
        features = self.features
        data = self.data.split(by)
        terms = self.terms if self.joint else self.terms.repeated(self.outputs)
        is_separable = terms.groups is None and not terms.boxed and not terms.free_count(data.shape[1])
        loss = self.samples(data)
        if may_split and is_separable and is_wide(data):
            touched = features.touched
        else:
            touched = replicated(data, loss.weights, may_shift=features.intercept)
        problem = Composite(touched, loss, self.constant, terms, intercept=features.intercept, scale=self.scale)
        problem.multi_task = self.is_multi_task
        return problem

    def separate(self) -> SeparateLosses:
        """Return the primal problems of all the outputs together, for any loss and an L2 penalty."""
        intercept = self.features.intercept
        data = self.data.split("rows")
        loss = self.samples(data)
        touched = replicated(data, loss.weights, may_shift=intercept)
        return SeparateLosses(touched, loss, self.constant, self.terms, intercept=intercept, scale=self.scale)


def as_columns(values: Tensor) -> Tensor:
    return values if values.ndim == 2 else values[:, None]
