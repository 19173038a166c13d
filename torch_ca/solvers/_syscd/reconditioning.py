"""Step sizes for the curvature that the samples have now.

The frequent features' γ are first chosen for a model that predicts a constant. Samples that the model then separates
lose their curvature. A column in large units can separate nearly all of them, as a timestamp does if the labels change
by date. The first γ are then too short by many orders of magnitude, and the features are centred on the wrong samples.
"""

import torch
from torch import Tensor

from ..._problems.forms.proximal_dual import ProximalDual
from ..._types import State

_FALLEN = 0.1  # the first step sizes serve until a heavy column has only this fraction of its curvature left
_KEPT = 0.03  # a sample keeps this fraction of its last curvature, since the model may yet come back to it
_LEAST = 1e-20  # the fraction that it keeps of its first, so that the step sizes stay finite


class Reconditioning:
    """Lengthens a problem's steps as its samples lose curvature. A model that runs away goes back to shorter ones."""

    def __init__(self, problem: ProximalDual) -> None:
        self._problem = problem
        self._curvatures: Tensor | None = None  # each sample's at the last change, over `ProximalDual.curvature`
        self._fallback: State | None = None  # the last point at a change that was better than zero coefficients

    def _present(self, first: Tensor) -> Tensor:
        """Return the samples' curvatures. A misclassified one counts in full, so that an overshoot shortens steps."""
        problem = self._problem
        if problem.terms.entropy:
            return first.minimum(problem.duals.abs() / problem.curvature)
        return first * (problem.duals != 0)

    def _scatters(self, curvatures: Tensor) -> Tensor:
        """Return the curvature of each heavy column that the intercept, if there is one, cannot take up."""
        gram = self._problem.heavy.gram(curvatures)
        return gram.diagonal()[:-1] - (gram[-1, :-1].square() / gram[-1, -1]).nan_to_num(0.0)

    def _has_fallen(self, first: Tensor, curvatures: Tensor) -> bool:
        has_fallen = (self._scatters(curvatures) < _FALLEN * self._scatters(first)).any()
        return self._problem.comm.agree_on(float(has_fallen))[0] > 0

    def attempt(self) -> bool:
        """Give the problem new step sizes, and return True, unless its first ones still serve. Certify it first."""
        problem = self._problem
        first = torch.ones_like(problem.duals) if problem.loss.weights is None else problem.loss.weights
        last = first if self._curvatures is None else self._curvatures
        has_run_away = problem.objective > problem.baseline
        point = self._fallback if has_run_away else None
        if point is None:
            curvatures = self._present(first).maximum(_KEPT * last).maximum(_LEAST * first)
        else:
            curvatures = first.minimum(last / _KEPT)
        if self._curvatures is None and not self._has_fallen(first, curvatures):
            return False
        point = point or problem.state(portable=False)
        problem.recondition(curvatures, point)
        self._curvatures = curvatures
        if not has_run_away:
            self._fallback = point
        return True
