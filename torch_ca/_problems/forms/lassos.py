"""Many Lassos or elastic nets on the same features: one for each target, or for each strength of a path.

Each has a row of coefficients w, and one of the gradient G·w − Xᵀy, for the Gram matrix G. Their certificates follow
from those rows, with a bound on the rounding.
"""

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute import backend
from ..._compute.operands import Lassos
from ..._math.terms import L1
from ..._types import State
from ..certificates.whitening import EPSILON
from ..objective import Objective
from ..operators.design import Design
from ..operators.quadratic import Cache
from ..problem import Answer, Certificate, ManyProblems, Starts, start_rows
from .targets import SumErrors, certificates_from_sums, epsilon_of, gram_of, intercepts_for


class _Grams(Cache):
    """The Gram matrices that the passes read. On a CPU, where memory bounds the passes, float32 is stored as such."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._kept: dict[bool, Tensor] = {}

    def of(self, float32: bool) -> Tensor:
        if float32 not in self._kept:
            gram = gram_of(self._design, float32)
            self._kept[float32] = (gram.float() if float32 and gram.is_cpu else gram).contiguous()
        return self._kept[float32]


class ManyLassos(ManyProblems):
    """The Lassos of an objective's outputs `own`. Many targets use the whole Gram matrix, and then no collective.

    A path's strengths take their gradients from the data, unless that matrix is kept.
    """

    form = "primal"

    def __init__(self, objective: Objective, own: range, starts: Starts, float32: bool = False) -> None:
        float32 = float32 and objective.suits_float32()
        self.design = design = objective.features.design("primal", "rows")
        self.is_path = objective.is_path
        self.comm = design.comm if self.is_path else Communicator()
        self.scale = objective.scale
        self.terms = objective.terms
        rows = [0] * len(own) if self.is_path else list(own)
        correlations, self.baselines, self._means = (part[rows] for part in objective.target_sums(float32))
        correlations = correlations.contiguous()
        self._epsilon = EPSILON if self.is_path and not design.keeps_gram else epsilon_of(design, float32)
        self.arrays = Lassos(
            gram=correlations.new_empty(0, 0) if self.is_path else design.cache(_Grams).of(float32),
            table=self.terms.table.contiguous(),
            norms=design.stored_norms,
            correlations=correlations,
            baselines=self.baselines,
            factors=correlations.new_tensor(objective.factors[own.start : own.stop]),
            values=torch.zeros_like(correlations),
            gradients=-correlations,
        )
        self.goals = torch.zeros_like(self.baselines)
        starts = starts[:1] if self.is_path else starts[own.start : own.stop]  # a path goes on from its first
        if any(starts):
            self.arrays.values[:] = self.terms.clip(start_rows(starts, self.arrays.values[: len(starts)]))
            self.refresh(len(starts))
        self.descend(passes=0)

    def refresh(self, distinct: int | None = None) -> None:
        """Compute the gradients anew. If only the first row is `distinct`, the others repeat it."""
        arrays = self.arrays
        if not self.is_path:
            return backend(arrays.values).refresh_lassos(arrays)
        values = arrays.values[:distinct]
        used = values.any(0).nonzero()[:, 0]
        products = self.design.block_times(used, values[:, used])
        torch.sub(self.comm.agree(products)[0], arrays.correlations, out=arrays.gradients)

    def descend(self, passes: int) -> None:
        """Take passes over the whole Gram matrix for the outputs that are short of their goals, and measure all."""
        (figures,) = self.comm.agree(backend(self.goals).descend_lassos(self.arrays, self.goals, passes))
        self._objectives, self._bounds, self._sizes, self._lengths = figures.T

    def unfinished(self) -> list[int]:
        return (self._objectives - self._bounds > self.goals).nonzero()[:, 0].tolist()

    def _errors(self) -> SumErrors:
        """Bound the rounding in each output's figures. An error in the gradient also changes the dual point's scale."""
        arrays = self.arrays
        reach = self._epsilon * (self._sizes + (2 * arrays.baselines).sqrt())
        scale_error = reach * (arrays.norms / self.terms.fields[L1]).max() / arrays.factors
        of_scaling = reach * arrays.norms.max() * self._lengths + scale_error.square() * self._objectives
        return SumErrors(*self.comm.agree(reach * self._sizes, reach * self._sizes + of_scaling))

    def certificates(self) -> list[Certificate]:
        return certificates_from_sums(self._objectives, self._bounds, self._errors(), self.baselines)

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        errors = torch.add(*self._errors())
        self.goals = torch.maximum(errors.new_tensor(goals) - errors, errors) / 2

    def answers(self) -> list[Answer]:
        coefficients = self.arrays.values.clone()
        return list(map(Answer, coefficients, *self.comm.agree(intercepts_for(self.design, self._means, coefficients))))

    def state(self, portable: bool) -> State:
        return {
            "values": self.arrays.values.T.to("cpu", copy=True),
            "gradients": self.arrays.gradients.to("cpu", copy=True),
        }

    def load(self, state: State, portable: bool) -> None:
        self.arrays.values.copy_(state["values"].T)
        self.arrays.gradients.copy_(state["gradients"])
        self.descend(passes=0)
