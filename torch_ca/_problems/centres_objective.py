"""What a kernel model on centres minimises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

from torch import Tensor

from .._compute import Lines
from .._math.terms import Terms
from .._matrix import Data, matrix_of
from .._matrix.digest import digest_of, digest_of_data, digests_of_rows
from .._memory import require_memory
from ..losses import Loss
from .objective import Objective, WeightedData
from .operators.centres import CentreFeatures, Centres
from .outputs import Outputs, by_factor
from .problem import Origin


@dataclass
class CentresObjective(Outputs):
    """scale·(Σ weight·loss(f(x), target) + ridge·‖f‖²/2), for each of `ridges`, where f is spanned by the centres.

    Targets and weights cover this rank's rows. An answer has a coefficient for each centre.
    """

    centres: Centres
    rows: Data  # as the kernel is to see them, split by rows
    loss: Loss
    targets: Tensor  # with a column for each output
    weights: Tensor
    _: KW_ONLY
    source: WeightedData  # what the rows, or the kernel's values, come from
    ridges: Sequence[float] = (1.0,)
    scale: float = 1.0
    intercept: bool = False
    origin: Origin = Origin()

    @property
    def data(self) -> Data:
        return self.rows

    @property
    def count(self) -> int:
        return len(self.ridges)

    def select(self, which: Sequence[int]) -> CentresObjective:
        if len(which) == self.count:
            return self
        return replace(self, targets=self.targets[:, list(which)], ridges=[self.ridges[index] for index in which])

    def groups(self, which: Sequence[int]) -> list[list[int]]:
        return by_factor(which, self.ridges)

    @cached_property
    def _digest(self) -> str:
        centres = digest_of_data(self.rows.alone(self.centres.samples))
        rows = digest_of_data(self.rows), *digests_of_rows(self.rows, [self.weights])
        return digest_of(*self.centres.kernel.identity, self.source.digest, centres, *rows, self.intercept)

    def identity(self, index: int) -> str | None:
        if self.centres.kernel.name == "own":
            return None
        targets = digests_of_rows(self.rows, [self.targets[:, index]])
        return digest_of(self._digest, self.loss, *targets, self.origin.level, self.ridges[index], self.scale)

    def features(self) -> CentreFeatures:
        return CentreFeatures(self.centres, self.rows, self.intercept)

    def as_linear(self) -> Objective:
        """Return the same objective on stored features, which every linear method serves. Its answers are w."""
        rows = self.rows
        count = self.centres.count
        what = f"Storing the features of {max(rows.sizes):,} rows on {count:,} centres"
        require_memory(8 * max(rows.sizes) * count, what, "Use solver='auto', which stores none.", rows.local.device)
        local = matrix_of(Lines(CentreFeatures(self.centres, rows, intercept=False).dense(), count))
        data = replace(rows, local=local, entries=rows.shape[0] * count, mapped=False, stored_by="rows")
        features = WeightedData(data, self.weights, self.intercept)
        targets = self.targets if self.count > 1 else self.targets[:, 0]
        terms = Terms.of(local.device, l2=1.0)
        linear = Objective(features, self.loss, targets, terms, scale=self.scale, origin=self.origin)
        return linear.penalised(self.ridges)
