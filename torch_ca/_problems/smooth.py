"""A smooth loss of the scores X·Wᵀ + b, plus a penalty on W: what Newton's method works on."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._comm import Communicator
from .._compute import backend
from .._matrix import Data
from .._objectives.losses import SmoothLoss
from .._objectives.terms import Terms
from .problem import Answer, Certificate


class Smooth:
    """`loss` covers this rank's rows. `terms` is one row for all coefficients, with an L1 part, an L2 part or both."""

    form = "primal"

    def __init__(self, data: Data, loss: SmoothLoss, terms: Terms, intercept: bool, scale: float = 1.0) -> None:
        self.loss, self.terms, self.fit_intercept, self.scale = loss, terms, intercept, scale
        self.shift = loss.costs.new_zeros(data.shape[1])
        if intercept:
            data, self.shift, _, self.scatter, _ = data.centred(loss.costs)
        self.data, (self._totals,) = data, self.summed(loss.totals(), data=data)
        start, self.baseline = loss.constant_model(self._totals, intercept)
        self.objective = self.baseline
        self.coefficients, self.intercept = start.new_zeros(loss.outputs, data.shape[1]), start
        self.scores = start.repeat(data.local.shape[0], 1)

    @property
    def comm(self) -> Communicator:
        return self.data.comm

    @cached_property
    def scatter(self) -> Tensor:
        """Σ cost·(x − mean)², for each feature."""
        return self.summed(self.data.local.moments(self.loss.costs)[1])[0]

    def summed(self, *parts: Tensor, data: Data | None = None) -> list[Tensor]:
        """Sums over this rank's rows, completed over all rows."""
        data = data or self.data
        return list(data.comm.sum(*parts) if data.by == "rows" else parts)

    def penalty(self, coefficients: Tensor) -> float:
        return backend(coefficients).penalty(self.terms, coefficients.flatten())

    def scores_of(self, coefficients: Tensor, intercept: Tensor) -> Tensor:
        return self.data.times(coefficients.T) + intercept

    def adjoint(self, forces: Tensor) -> tuple[Tensor, Tensor]:
        """From derivatives by the scores to this rank's share of those by coefficients and intercepts.

        The data must be split by rows.
        """
        return self.data.local.correlate(forces).T, forces.sum(0) * self.fit_intercept

    def gradient(self) -> tuple[Tensor, Tensor]:
        """Of the loss, at the last certificate, whose dual point is the slopes themselves if there is no intercept."""
        if not self.fit_intercept:
            return self._correlations, 0 * self.intercept
        features, sums = self.summed(*self.adjoint(self.slopes))
        return features, sums

    def start_at(self, answer: Answer) -> None:
        self.coefficients = answer.coefficients.to(self.shift.device, copy=True).view_as(self.coefficients)
        if self.fit_intercept:
            self.intercept = answer.intercept.to(self.shift.device).flatten() + self.coefficients @ self.shift
        self.scores = self.scores_of(self.coefficients, self.intercept)

    def answer(self) -> Answer:
        intercept = self.intercept - self.coefficients @ self.shift
        return Answer(self.coefficients.clone(), intercept - intercept.mean() * (len(intercept) > 1))

    def _dual_point(self) -> Tensor:
        if not self.fit_intercept:
            return self.slopes
        (imbalance,) = self.summed(self.loss.imbalance(self.slopes))
        return self.loss.balanced(self.slopes, imbalance, self._totals)

    def certify(self) -> Certificate:
        """One all-reduce, with a short one more for an intercept, and another where an L1 part shrinks the dual."""
        data, loss, loops, terms = self.data, self.loss, backend(self.scores), self.terms
        self.slopes, self.curvatures = loss.derivatives(self.scores)
        dual = self._dual_point()
        sums = torch.stack([loss.value(self.scores), loss.conjugate(dual), self.curvatures.sum(), loss.costs.sum()])
        self._correlations, sums = data.comm.sum(data.part(data.local.correlate(dual).T), data.share(sums))
        value, conjugate, curvature, self.total_cost = sums.tolist()
        self.total_curvature = curvature / loss.outputs
        self.objective = value + self.penalty(self.coefficients)
        gradient = self._correlations.flatten()
        scale = loops.feasible_scale(terms, gradient)
        conjugates = {1.0: conjugate} if scale == 1 or terms.strongly_convex else {}
        if scale < 1:
            conjugates[scale] = float(self.summed(loss.conjugate(scale * dual))[0])
        return Certificate(self.objective, max(-c - loops.conjugate(terms, gradient, s) for s, c in conjugates.items()))

    def state(self, portable: bool) -> dict[str, Any]:
        scores = self.data.gather_rows(self.scores) if portable else self.scores
        return {"model": [part.to("cpu", copy=True) for part in (self.coefficients, self.intercept, scores)]}

    def load(self, state: dict[str, Any], portable: bool) -> None:
        self.coefficients, self.intercept, scores = (part.to(self.shift.device, copy=True) for part in state["model"])
        self.scores = self.data.local_rows(scores) if portable else scores
