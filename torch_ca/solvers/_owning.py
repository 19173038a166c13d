"""What SySCD and DuHL share: each rank owns some coordinates, and works on its own replica of the shared vector.

Replicas are summed as in CoCoA (Smith et al., 2018): with σ of them, each takes curvature σ times larger, which makes
the sum of their steps a descent step whatever the data.
"""

import torch
from torch import Tensor

from .._math.terms import L2
from .._problems.operators.design import Design
from .._problems.problem import Certificate, Problem
from .._types import State
from ._run import Run


class OwningRun(Run[Problem]):
    limit = 20_000
    _progress = _progress_at_check = 0.0  # Σ curvature·δ² of the last round, over all ranks
    _checked = 0

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        if not isinstance(problem.quadratic, Design) or problem.terms.groups is not None:
            raise ValueError(f"{self.name} does not serve kernels or group penalties. Use solver='auto'.")
        self.design = problem.quadratic
        self.span = self.design.data.span
        self._curvature = self.design.curvature  # a collective, so not to be left to a worker or to one rank
        terms = problem.terms  # the gap falls as the progress does where they are curved, and otherwise as its root
        curved = len(terms.table) and (terms.entropy or (terms.strongly_convex and bool(terms.fields[L2].any())))
        self._power = 1.0 if problem.comm.total(self.design.zeros() + bool(curved)) else 0.5

    def commit(self, shared_vector_change: Tensor, correction_change: Tensor, progress: Tensor | float) -> None:
        """Add up what the ranks did, in the round's only collective."""
        point = self.problem.point
        progress = torch.as_tensor(progress, dtype=torch.float64).to(point.correction.device)
        shared_vector_change, correction_change, progress = self.problem.comm.sum(
            shared_vector_change, correction_change, progress
        )
        point.shared_vector += shared_vector_change
        point.correction += correction_change
        self._progress = float(progress)
        self._progress_at_check = self._progress_at_check or self._progress
        self.problem.recentre(point)

    def settle(self) -> None:
        """Gather the coefficients, since between certificates in the primal a rank knows only its own."""
        point = self.problem.point
        point.coefficients = self.design.comm.total(self.design.data.part(point.coefficients[self.span]))

    def certify(self) -> Certificate:
        self._checked = self.rounds
        self._progress_at_check = self._progress
        return super().certify()

    def due(self) -> bool:
        """Say whether the rounds' progress has fallen as far as the gap must. A certificate reads all the data."""
        if self.rounds - self._checked >= max(8, self._checked // 2) or not self._progress_at_check:
            return True
        return self.gap * (self._progress / self._progress_at_check) ** self._power <= self.goal

    def state(self, portable: bool) -> State:
        if portable:
            self.settle()
        return super().state(portable)
