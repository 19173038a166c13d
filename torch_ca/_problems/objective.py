"""What a fit minimises, and the problems that a solver may be given for it. Every fit is built here."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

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
from .forms.frequent import frequent_features
from .forms.primal import Primal
from .forms.proximal_dual import ProximalDual
from .operators.design import Design
from .operators.kernel import KernelQuadratic
from .problem import Origin
from .samples import ConstantModel, SampleLoss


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

    @cached_property
    def touched(self) -> Touched:
        """Split by rows, with owners for the features if they are many."""
        data = self.data.split("rows")
        return with_owners(data, self.carried(self.weights, data), may_shift=self.intercept)

    def carried(self, values: Tensor | None, data: Data) -> Tensor | None:
        return None if values is None else self.data.carry(values, data)

    def design(self, form: str, by: str) -> Design:
        """`by` is how the samples × features matrix is split."""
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
        """All of it, on every rank."""
        weights = None if self.weights is None else self.data.gather_rows(self.weights)
        return WeightedData(self.data.alone(self.data.gathered()), weights, self.intercept)


@dataclass
class Objective:
    """scale·(Σ weight·loss(x·w + b + offset, target) + terms(w)). Targets and offset cover this rank's rows."""

    features: WeightedData
    loss: Loss
    targets: Tensor
    terms: Terms  # for one output, unless `joint`
    _: KW_ONLY
    scale: float = 1.0
    offset: Tensor | None = None
    outputs: int = 1
    joint: bool = False  # whether `terms` covers all outputs, feature by feature
    keeps_dual: bool = False  # whether the caller needs the dual coefficients of all samples
    origin: Origin = Origin()  # what has been taken from `targets`
    _loss_digest: list[str] = field(default_factory=list)  # once it is known; other penalties share it

    @property
    def data(self) -> Data:
        return self.features.data

    @property
    def is_least_squares(self) -> bool:
        return self.loss._quadratic and self.outputs == 1

    @property
    def is_multi_task(self) -> bool:
        """Least squares with several targets, whose penalty has a group for each feature."""
        return self.loss._quadratic and self.joint and self.outputs > 1

    @cached_property
    def has_dual(self) -> bool:
        """Whether the coordinate methods can work on the samples."""
        if self.outputs > 1 or not self.terms.ridge:
            return False
        terms = self.loss._dual_terms(self.targets[:0].double(), self.targets[:0].double())
        return terms is not None and not (terms.entropy and self.offset is not None)

    def samples(self, data: Data) -> SampleLoss:
        """The loss of this rank's rows in `data`, some split of the features."""
        weights, offset = (self.features.carried(part, data) for part in (self.features.weights, self.offset))
        comm = data.comm if data.by == "rows" else Communicator()
        return SampleLoss(
            self.loss, self.data.carry(self.targets, data), weights, offset=offset, outputs=self.outputs, comm=comm
        )

    @cached_property
    def constant(self) -> ConstantModel:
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

    def identity(self) -> str | None:
        """Of the whole problem, or None if it has code of the caller's in it. The first call takes collectives."""
        if not self.loss._trusted:
            return None
        if not self._loss_digest:
            rows = digests_of_rows(self.data, [self.targets, self.offset])
            self._loss_digest.append(digest_of(self.features.digest, self.loss, *rows, self.origin.level))
        return digest_of(*self._loss_digest, self.terms.table, self.terms.groups, float(self.scale), self.joint)

    def penalised(self, terms: Terms, scale: float | None = None) -> Objective:
        """With another penalty. What is known of the loss carries over."""
        other = replace(self, terms=terms, scale=self.scale if scale is None else scale)
        if "constant" in vars(self) or not self.is_least_squares:
            other.constant = self.constant
        return other

    def largest_factor(self) -> float:
        """The least factor on the penalty's kinks that keeps every penalised coefficient at zero.

        Beside least squares, it is taken at the constant model, so it is rough if some features are unpenalised.
        """
        data = self.data
        if self.is_least_squares:
            return self.primal(data.by).largest_factor()
        loss = self.samples(data)
        terms = self.terms if self.joint else self.terms.repeated(self.outputs)
        slopes = loss.slopes(self.constant.intercept.expand(loss.size, -1))
        if self.features.intercept:
            slopes = loss.balanced(slopes, loss.comm.total(loss.imbalance(slopes)))
        return data.comm.agree_on(terms.dual_norm(-data.correlate(slopes).flatten()))[0]

    def wanted_features(self) -> int:
        """For least squares: how many would leave zero, with the others there. It takes a pass over the data."""
        problem = self.primal(self.data.by)
        gradient = problem.quadratic.evaluate(problem.point)[0]
        return int(self.terms.prox(-gradient, gradient.new_ones(())).count_nonzero())

    def gathered(self) -> Objective:
        offset = None if self.offset is None else self.data.gather_rows(self.offset)
        return replace(
            self, features=self.features.gathered, targets=self.data.gather_rows(self.targets), offset=offset
        )

    def primal(self, by: str) -> Primal:
        """Least squares over the features."""
        design = self.features.design("primal", by)
        targets = self.targets if self.offset is None else self.targets - self.offset
        return Primal(design, self.data.carry(targets, design.data), self.terms, self.scale)

    def dual(self, by: str) -> Dual:
        """Over the samples. Split by rows, each rank holds only its own."""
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

    def proximal_dual(self, stiffest: float) -> ProximalDual:
        """Over this rank's own samples, for replicas. `stiffest` is as `frequent_features` takes it."""
        features = self.features
        ridge = self.terms.ridge
        touched = features.touched
        curvature = self.constant.curvature / ridge
        frequent = frequent_features(
            touched, curvature, stiffest, intercept=features.intercept, smooth=self.loss.smooth
        )
        loss = self.samples(touched.centred.data)
        problem = ProximalDual(touched, frequent, loss, self.constant, ridge=ridge, scale=self.scale)
        problem.keeps_dual = self.keeps_dual
        return problem

    def composite(self, by: str, may_split: bool = False) -> Composite:
        """Over the features, for any loss. `may_split` gives the features of wide data owners, if the penalty
        allows."""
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


@dataclass(kw_only=True)
class KernelObjective:
    """scale·(Σ weight·loss + ridge·aᵀ·K·a/2). The loss covers the samples of all ranks."""

    quadratic: KernelQuadratic
    samples: SampleLoss
    source: WeightedData  # what the kernel's samples, or its values, come from
    ridge: float = 1.0
    scale: float = 1.0
    origin: Origin = Origin()

    @property
    def loss(self) -> Loss:
        return self.samples.loss

    def identity(self) -> str | None:
        """As `Objective.identity`."""
        kernel = self.quadratic.kernel
        samples = self.samples
        if kernel.name == "own":
            return None
        function = kernel.name, float(kernel.gamma), kernel.degree, kernel.coef0
        data = self.source.digest, digest_of_data(self.quadratic.data), self.quadratic.basis is not None
        loss = samples.loss, samples.targets, samples.weights, self.origin.level
        return digest_of(*function, *data, *loss, self.ridge, self.scale)

    def dual(self) -> Dual:
        constant = self.samples.constant_model(self.quadratic.basis is not None)
        return Dual(self.quadratic, self.samples, constant, ridge=self.ridge, scale=self.scale)
