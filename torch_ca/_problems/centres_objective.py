"""What a kernel model on centres minimises: a loss for each target, or a margin loss for each pair of classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from .._math.terms import Terms
from .._matrix import Data
from .._matrix.centres import CentreMatrix, Centres
from .._matrix.digest import digest_of, digest_of_data, digests_of_rows
from ..losses import Loss
from .objective import Objective, WeightedData
from .outputs import Known, Outputs, by_factor, signs
from .problem import Answer, Origin


class RowGroup(NamedTuple):
    """Some of this rank's rows that belong to the same outputs, which can therefore share their tiles."""

    matrix: CentreMatrix
    places: dict[int, Tensor]  # for each of those outputs, where these rows are among its own


@dataclass
class CentresObjective(Outputs):
    """scale·(Σ weight·loss(f(x), target) + ridge·‖f‖²/2), for each of `ridges`, where f is spanned by the centres.

    Targets and weights cover this rank's rows. An answer has a coefficient for each centre.
    """

    features: Data  # a `CentreMatrix` on each rank; or its stored copy, which only `as_linear` takes
    loss: Loss
    targets: Tensor  # with a column for each output
    weights: Tensor
    _: KW_ONLY
    centres: Centres
    source: WeightedData  # what the samples, or the kernel's values, come from
    ridges: Sequence[float] = (1.0,)
    scale: float = 1.0
    intercept: bool = False
    origin: Origin = Origin()

    @property
    def data(self) -> Data:
        return self.features

    @property
    def count(self) -> int:
        return len(self.ridges)

    @cached_property
    def matrix(self) -> CentreMatrix:
        """This rank's features, with a column of ones if there is an intercept."""
        ones = self.weights.new_ones(len(self.weights), int(self.intercept))
        return cast(CentreMatrix, self.data.local).beside(ones)

    def select(self, which: Sequence[int]) -> Self:
        if len(which) == self.count:
            return self
        return replace(self, targets=self.targets[:, list(which)], ridges=[self.ridges[index] for index in which])

    def groups(self, which: Sequence[int]) -> list[list[int]]:
        return by_factor(which, self.ridges)

    def row_groups(self) -> list[RowGroup]:
        places = torch.arange(len(self.weights), device=self.weights.device)
        return [RowGroup(self.matrix, dict.fromkeys(range(self.count), places))]

    def on_weighted_rows(self) -> Self:
        """Return the same objective without the rows of weight 0. It takes a collective."""
        rows = self.weights.nonzero()[:, 0]
        return replace(self, features=self.data.take_rows(rows), targets=self.targets[rows], weights=self.weights[rows])

    @cached_property
    def _digest(self) -> str:
        data = replace(self.data, local=self.matrix.samples)
        centres = digest_of_data(data.alone(self.centres.samples))
        rows = digest_of_data(data), *digests_of_rows(data, [self.weights])
        return digest_of(*self.centres.kernel.identity, self.source.digest, centres, *rows, self.intercept)

    def identity(self, index: int) -> str | None:
        if self.centres.kernel.name == "own":
            return None
        targets = digests_of_rows(self.data, [self.targets[:, index]])
        return digest_of(self._digest, self.loss, *targets, self.origin.level, self.ridges[index], self.scale)

    def as_linear(self) -> Objective:
        """Return the same objective as a linear model's, which every linear method serves. Its answers are w."""
        features = _LinearFeatures(self.data, self.weights, self.intercept, self)
        targets = self.targets if self.count > 1 else self.targets[:, 0]
        terms = Terms.of(self.weights.device, l2=1.0)
        linear = Objective(features, self.loss, targets, terms, scale=self.scale, origin=self.origin)
        return linear.penalised(self.ridges)


@dataclass
class _LinearFeatures(WeightedData):
    objective: CentresObjective

    @cached_property
    def digest(self) -> str:
        """Features that are not stored are known by what they are made from."""
        if isinstance(self.data.local, CentreMatrix):
            return digest_of("features", self.objective._digest)
        return super().digest


@dataclass(kw_only=True)
class CentrePairs(CentresObjective):
    """A margin loss for each pair of classes, with the first positive. A pair has the rows of its two classes alone.

    The targets are the rows' classes, as a vector.
    """

    pairs: Sequence[tuple[int, int]]
    class_weights: Sequence[float]  # each class's total, over all ranks

    def select(self, which: Sequence[int]) -> Self:
        return replace(self, pairs=[self.pairs[index] for index in which], ridges=[1.0] * len(which))

    def _weights_of(self, *classes: int) -> Tensor:
        return self.weights * torch.isin(self.targets, self.targets.new_tensor(classes))

    def output(self, index: int) -> CentresObjective:
        targets = signs(self.targets == self.pairs[index][0])[:, None]
        parts = self.data, self.loss, targets, self._weights_of(*self.pairs[index])
        pair = CentresObjective(*parts, centres=self.centres, source=self.source, intercept=self.intercept)
        return pair.on_weighted_rows()

    def row_groups(self) -> list[RowGroup]:
        """Return a group for each class. A single pair has nothing to share, and is one group."""
        if self.count == 1:
            return self.output(0).row_groups()
        groups = {
            label: RowGroup(self.matrix.take_rows(self._weights_of(label).nonzero()[:, 0]), {})
            for label in sorted(set().union(*self.pairs))
        }
        for index, pair in enumerate(self.pairs):
            labels = self.targets[self._weights_of(*pair) > 0]
            for label in pair:
                groups[label].places[index] = (labels == label).nonzero()[:, 0]
        return list(groups.values())

    def known(self) -> dict[int, Known]:
        """Return the pairs that have no row of any weight."""
        nothing = Known(Answer(self.weights.new_zeros(self.centres.count), self.weights.new_zeros(())), 0.0)
        return {k: nothing for k, pair in enumerate(self.pairs) if not any(self.class_weights[c] for c in pair)}

    def identity(self, index: int) -> str | None:
        return self.output(index).identity(0)
