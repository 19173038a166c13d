"""What a kernel model minimises: a loss for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

from torch import Tensor

from .._math.kernel_functions import Kernel
from .._math.terms import Terms
from .._matrix import Data
from .._matrix.digest import digest_of, digest_of_data
from ..losses import Loss
from .forms.kernel_dual import KernelDual
from .objective import Objective, WeightedData
from .operators.kernel import KernelQuadratic, SplitFeatures, SplitSamples
from .outputs import Known, Outputs, as_index, by_factor, signs
from .problem import Answer, Origin
from .samples import SampleLoss


@dataclass
class KernelData:
    """The samples of a kernel model. Objectives that share it also share what solvers keep of its matrix."""

    data: Data  # as the kernel is to see it
    kernel: Kernel
    source: WeightedData  # what the kernel's samples, or its values, come from
    intercept: bool
    budget: int  # the bytes that the kernel's values may take

    @cached_property
    def quadratic(self) -> KernelQuadratic:
        kind = SplitSamples if self.data.by == "rows" else SplitFeatures
        return kind(self.data, self.kernel, self.intercept)

    @cached_property
    def identity(self) -> tuple[object, ...]:
        return *self.kernel.identity, self.source.digest, digest_of_data(self.data), self.intercept

    def margin(self, loss: Loss, targets: Tensor, costs: Tensor, origin: Origin = Origin()) -> Outputs:
        """Return Σ cost·loss + ‖w‖²/2 over the samples that have a cost. The linear kernel gives a linear model."""
        chosen = costs > 0
        part = self.data.subset(chosen)
        if self.kernel.name != "linear":
            return KernelObjective(replace(self, data=part), loss, targets[chosen], costs[chosen], origin=origin)
        features = WeightedData(part, part.local_rows(costs[chosen]), self.intercept)
        terms = Terms.of(costs.device, l2=1.0)
        return Objective(features, loss, part.local_rows(targets[chosen]), terms, keeps_dual=True, origin=origin)


@dataclass
class KernelObjective(Outputs):
    """scale·(Σ weight·loss + ridge·aᵀ·K·a/2), for each of `ridges`. Targets and weights cover all ranks' samples."""

    samples: KernelData
    loss: Loss
    targets: Tensor  # with a column for each output, if there are several
    weights: Tensor
    ridges: Sequence[float] = (1.0,)
    scale: float = 1.0
    origin: Origin = Origin()

    @property
    def data(self) -> Data:
        return self.samples.data

    @property
    def count(self) -> int:
        return len(self.ridges)

    def select(self, which: Sequence[int]) -> KernelObjective:
        if len(which) == self.count:
            return self
        targets = self.targets[:, as_index(which, self.targets.device)]
        return replace(self, targets=targets, ridges=[self.ridges[index] for index in which])

    def groups(self, which: Sequence[int]) -> list[list[int]]:
        return by_factor(which, self.ridges)

    def _sample_loss(self) -> SampleLoss:
        targets = self.targets if self.origin.level is None else self.targets - self.origin.level
        return SampleLoss(self.loss, targets.contiguous(), self.weights)

    def identity(self, index: int) -> str | None:
        if self.samples.kernel.name == "own":
            return None
        one = self.output(index)
        loss = self.loss, one._sample_loss().targets, self.weights, self.origin.level
        return digest_of(*self.samples.identity, *loss, one.ridges[0], self.scale)

    def dual(self) -> KernelDual:
        loss = self._sample_loss()
        constant = loss.constant_model(self.samples.intercept)
        return KernelDual(self.samples.quadratic, loss, constant, ridge=self.ridges[0], scale=self.scale)


@dataclass
class PairsObjective(Outputs):
    """A margin loss for each pair of classes, with the first positive. A pair has the rows of its two classes alone.

    Labels and costs cover the samples of all ranks. An answer's duals cover the pair's samples that have a cost.
    """

    samples: KernelData
    loss: Loss
    labels: Tensor
    costs: Tensor
    classes: int
    pairs: Sequence[tuple[int, int]]
    origin: Origin = Origin()

    @classmethod
    def of(cls, samples: KernelData, loss: Loss, labels: Tensor, costs: Tensor, classes: int) -> PairsObjective:
        return cls(samples, loss, labels, costs, classes, list(combinations(range(classes), 2)))

    @property
    def data(self) -> Data:
        return self.samples.data

    @property
    def count(self) -> int:
        return len(self.pairs)

    @property
    def is_single(self) -> bool:
        return False

    @cached_property
    def class_costs(self) -> list[float]:
        return self.labels.bincount(self.costs, self.classes).tolist()

    def costs_of(self, index: int) -> Tensor:
        first, second = self.pairs[index]
        return self.costs * ((self.labels == first) | (self.labels == second))

    def select(self, which: Sequence[int]) -> PairsObjective:
        return self if len(which) == self.count else replace(self, pairs=[self.pairs[index] for index in which])

    def output(self, index: int) -> Outputs:
        return self.samples.margin(self.loss, signs(self.labels == self.pairs[index][0]), self.costs_of(index))

    def known(self) -> dict[int, Known]:
        """Return the pairs that have no sample of any cost."""
        zeros = self.costs.new_zeros
        nothing = Known(Answer(zeros(self.data.shape[1]), zeros(()), zeros(0)), 0.0)
        return {k: nothing for k, pair in enumerate(self.pairs) if not any(self.class_costs[c] for c in pair)}

    @cached_property
    def _digest(self) -> str | None:
        whole = KernelObjective(replace(self.samples, intercept=False), self.loss, self.labels, self.costs).identity(0)
        return whole and digest_of(whole)

    def identity(self, index: int) -> str | None:
        return self._digest and digest_of(self._digest, index)
