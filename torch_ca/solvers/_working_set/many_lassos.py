"""A Lasso or an elastic net for each of many targets, on one Gram matrix G.

For target t with gradient g = G·w − Xᵀy, a step is w_j ← prox(G_jj·w_j − g_j), and g follows by a row of G. Each row is
read once for a tile of targets. Steps follow one another, so they run on the host.
"""

import torch
from torch import Tensor

from ..._compute.blas import product
from ..._math.terms import L1, LOWER, UPPER, Terms
from ..._problems.forms.targets import (
    CentredTargets,
    SumErrors,
    certificates_from_sums,
    epsilon_of,
    gram_of,
    intercepts_for,
    target_sums,
)
from ..._problems.operators.design import Design
from ..._problems.problem import Answer, Certificate
from .._block_solver import minimise
from .._run import Driven
from .working_set import TINY_GRAM

_PASSES = 25  # in a round. A target that needs more has correlated features, and gets linear solves
_DRIFTING = 1e-9  # of the baseline: a goal beside which the rounding of running gradients could count
_SOLVED = 1e-10  # of the first pass's progress, for such a target's block


def serves(terms: Terms) -> bool:
    return terms.groups is None and not terms.boxed and bool((terms.fields[L1] > 0).all())


class GramLassos:
    """The problems of this rank's `own` targets, and the point that they have reached. A path keeps both."""

    def __init__(self, design: Design, targets: CentredTargets, terms: Terms, own: slice, rough: bool) -> None:
        from ..._compute.cpu.many_lassos import Lassos

        sums = target_sums(design, targets, rough)
        correlations = sums.correlations[own].cpu()
        self.design = design
        self.terms = terms.to(correlations.device)
        self.means = targets.means[own]
        self.epsilon = epsilon_of(design, rough)
        self._is_solved = False
        self._earlier: tuple[Tensor, Tensor, Tensor] | None = None  # the factors, values and gradients a step back
        self.arrays = Lassos(
            gram=gram_of(design, rough).cpu().to(torch.float32 if rough else torch.float64).contiguous(),
            table=self.terms.table.contiguous(),
            norms=design.stored_norms.cpu(),
            correlations=correlations,
            baselines=sums.baselines[own].cpu().contiguous(),
            factors=correlations.new_ones(len(correlations)),
            values=torch.zeros_like(correlations),
            gradients=-correlations,
        )

    def start_at(self, coefficients: Tensor) -> None:
        coefficients = self.terms.clip(coefficients.cpu())
        if not torch.equal(coefficients, self.arrays.values):
            self.arrays.values.copy_(coefficients)
            self.refresh()

    def move_on(self, factors: Tensor) -> bool:
        """To new factors on the penalty. Between kinks the path is a line, along which the gradients follow too.

        Returns whether it has followed that line.
        """
        arrays = self.arrays
        earlier = self._earlier
        self._earlier = None
        if self._is_solved and all(self.terms.fields[side].isinf().all() for side in (LOWER, UPPER)):
            self._earlier = arrays.factors.clone(), arrays.values.clone(), arrays.gradients.clone()
        if earlier is not None:
            older, values, gradients = earlier
            reach = ((factors - arrays.factors) / (arrays.factors - older)).nan_to_num(0.0, 0.0, 0.0).clamp_(0, 1)
            arrays.values.lerp_(values, -reach[:, None])
            arrays.gradients.lerp_(gradients, -reach[:, None])
        arrays.factors.copy_(factors)
        self._is_solved = True
        return earlier is not None

    def refresh(self) -> None:
        arrays = self.arrays
        torch.sub(product(arrays.values, arrays.gram.double()), arrays.correlations, out=arrays.gradients)


class ManyLassosRun(Driven):
    name = "working set (whole Gram matrix)"
    form = "primal"
    limit = 30

    def __init__(self, lassos: GramLassos, factors: Tensor, scale: float, seed: int) -> None:
        super().__init__(seed)
        self.scale = scale
        self.full_precision = lassos.design.size <= TINY_GRAM
        self._lassos = lassos
        self._arrays = lassos.arrays
        has_leapt = lassos.move_on(factors)
        self._goals = torch.zeros_like(self._arrays.baselines)
        self._descend(passes=1 if has_leapt else 0)  # a pass puts back to zero what has crossed it

    def _descend(self, passes: int) -> None:
        from ..._compute.cpu.many_lassos import descend

        self._objectives, self._bounds, self._sizes, self._lengths = descend(self._arrays, self._goals, passes).T

    def _solve_block(self, target: int) -> None:
        """On its support, and the features that want to join."""
        arrays = self._arrays
        terms = self._lassos.terms.scaled(float(arrays.factors[target]))
        values = arrays.values[target]
        gradient = arrays.gradients[target]
        block = ((values != 0) | (gradient.abs() > terms.fields[L1])).nonzero()[:, 0]
        if len(block):
            rows = arrays.gram[block].double()
            moved = values[block]
            minimise(
                rows[:, block].contiguous(), terms[block], moved, gradient[block], ratio=_SOLVED, random=self.random()
            )
            gradient.addmv_(rows.T, moved - values[block])
            values[block] = moved

    def round(self) -> None:
        self.stalled = bool((self._objectives - self._bounds <= self._goals).all())
        self._descend(_PASSES)
        slow = (self._objectives - self._bounds > self._goals).nonzero()[:, 0].tolist()
        for target in slow:
            self._solve_block(target)
        is_tight = bool((self._goals < _DRIFTING * self._arrays.baselines).any())
        if is_tight:
            self._lassos.refresh()
        if slow or is_tight:
            self._descend(passes=0)

    def _errors(self) -> SumErrors:
        """An error in the gradient also changes how far the dual point must be scaled."""
        arrays = self._arrays
        reach = self._lassos.epsilon * (self._sizes + (2 * arrays.baselines).sqrt())
        worst_share = reach * (arrays.norms / self._lassos.terms.fields[L1]).max() / arrays.factors
        of_scaling = reach * arrays.norms.max() * self._lengths + worst_share.square() * self._objectives
        return SumErrors(reach * self._sizes, reach * self._sizes + of_scaling)

    def baselines(self) -> list[float]:
        return self._arrays.baselines.tolist()

    def certificates(self) -> list[Certificate]:
        return certificates_from_sums(self._objectives, self._bounds, self._errors(), self._arrays.baselines)

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        errors = torch.add(*self._errors())
        self._goals = torch.maximum(errors.new_tensor(goals) - errors, errors) / 2

    def answers(self) -> list[Answer]:
        design = self._lassos.design
        coefficients = self._arrays.values.to(design.device, copy=True)
        intercepts = intercepts_for(design, self._lassos.means, coefficients)
        return list(map(Answer, coefficients.unbind(), intercepts.unbind()))
