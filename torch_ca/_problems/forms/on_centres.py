"""The forms of a kernel model on centres, in the parameters that `CentreFeatures` describes.

Tiles in float32 may steer the steps. A certificate is always a pass over the data in float64. Its dual point is the
loss's slopes u, and its bound is −loss*(u) − ‖features·u‖²/(2·ridge).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute import numbers
from ..._types import State
from ..centres_objective import CentresObjective
from ..operators.centres import CentreFeatures
from ..problem import Answer, Certificate, ManyProblems, Starts, start_rows
from ..samples import SampleLoss
from ..smoothed import SmoothedLoss

# The running residual asks for a certificate at this fraction of the goal, which leaves room for its drift.
_OF_GOAL = 0.8


def _answers(features: CentreFeatures, parameters: Tensor) -> list[Answer]:
    coefficients, intercepts = features.comm.agree(*features.model(parameters))
    return list(map(Answer, coefficients.T.contiguous(), intercepts))


class CentreRidges(ManyProblems):
    """Ridge for all targets, as a linear system. It has the methods of `ManyRidges` that conjugate gradients use."""

    form = "primal"

    def __init__(self, objective: CentresObjective, starts: Starts) -> None:
        self.exact = objective.features()
        self.comm = self.exact.comm
        self.scale = objective.scale
        self.ridge = objective.ridges[0]
        self.weights = objective.weights
        self._targets = objective.targets
        self.baselines, weight = self.comm.sum(self.weights @ self._targets.square() / 2, self.weights.sum())
        self.steering = self.exact.for_steering(float(weight), self.ridge)
        self._values = self.exact.zeros(self.exact.size, objective.count)
        if any(starts):
            self._values = self.exact.parameters(start_rows(starts, self._values.T).T, self._values[0])
        self._residual = torch.zeros_like(self._values)
        self._goals = torch.zeros_like(self.baselines)
        self._is_at_zero = not any(starts)

    def residual(self) -> Tensor:
        return self._residual

    def along(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        return directions, self.steering.hessian_times(directions, self.weights).add_(directions, alpha=self.ridge)

    def advance(self, directions: Tensor, lengths: Tensor, residual: Tensor) -> None:
        self._values.addcmul_(directions, lengths)
        self._residual = residual
        self._is_at_zero = False

    def _gaps_of(self, residual: Tensor) -> Tensor:
        return residual.square().sum(0) / (2 * self.ridge)

    def seems_solved(self, residual: Tensor, goal: float) -> bool:
        return bool((self._gaps_of(residual) <= _OF_GOAL * self._goals).all())

    def certificates(self) -> list[Certificate]:
        (self._values,) = self.comm.agree(self._values)
        values = self._values
        if self._is_at_zero:  # no loss is below zero, so this pass proves nothing
            (self._residual,) = self.steering.correlate(self.weights[:, None] * self._targets)
            return [Certificate(baseline, 0.0) for baseline in self.baselines.tolist()]
        gradient, squares, with_targets, sizes = self.exact.least_squares(values, self.weights, self._targets)
        self._residual = -gradient - self.ridge * values
        objectives = (squares + self.ridge * values.square().sum(0)) / 2
        bounds = -with_targets - squares / 2 - self._gaps_of(gradient)
        rounding = self.exact.rounding(values, gradient / self.ridge, sizes, self.ridge)
        (figures,) = self.comm.agree(torch.stack([objectives, bounds, rounding], 1))
        return [Certificate(*row) for row in figures.tolist()]

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self._goals = self.baselines.new_tensor(goals)

    def answers(self) -> list[Answer]:
        return _answers(self.exact, self._values)

    def state(self, portable: bool) -> State:
        return {"parameters": self._values.to("cpu", copy=True)}

    def load(self, state: State, portable: bool) -> None:
        self._values = state["parameters"].to(self._values, copy=True)
        self._is_at_zero = False


class CentreLoss:
    """A model on centres with any loss of one output. The steps see a smoothed version of a loss with kinks."""

    form = "primal"
    resolution = 0.0
    gradient: Tensor  # the smoothed objective's gradient at the last certificate

    def __init__(self, objective: CentresObjective) -> None:
        self.features = features = objective.features()
        self._data = objective.data
        self.scale = objective.scale
        self.ridge = objective.ridges[0]
        level = objective.origin.level
        targets = objective.targets if level is None else objective.targets - level
        loss = SampleLoss(objective.loss, targets.contiguous(), objective.weights, comm=features.comm)
        self.constant = loss.constant_model(objective.intercept)
        self.loss = loss if objective.loss.smooth else SmoothedLoss(loss, self.constant)
        self.baseline = self.constant.baseline
        self.floor = self.constant.floor
        self.l2 = features.zeros(features.size, 1)  # the penalty's curvature
        self.l2[: features.centres.count] = self.ridge
        self.parameters = features.parameters(features.zeros(features.centres.count, 1), self.constant.intercept)
        self.scores = self.constant.intercept.expand(loss.size, 1)

    @property
    def comm(self) -> Communicator:
        return self.features.comm

    def _move_to(self, parameters: Tensor) -> None:
        self.parameters = parameters
        self.scores = self.features.scores(parameters)

    def start_at(self, answer: Answer) -> None:
        if answer.coefficients.numel() == self.features.centres.count:
            coefficients, intercept = (part.to(self.l2) for part in answer[:2])
            self._move_to(self.features.parameters(coefficients.reshape(-1, 1), intercept.reshape(1)))

    def answer(self) -> Answer:
        return _answers(self.features, self.parameters)[0]

    def certify(self) -> Certificate:
        """Certify the point, in a pass over the rows that have a slope. That also gives the next step's gradient."""
        loss = self.loss
        count = self.features.centres.count
        slopes = duals = loss.slopes(self.scores)
        if self.features.intercept:
            duals = loss.balanced(slopes, self.comm.total(loss.imbalance(slopes)))
        sums = torch.stack([loss.value(self.scores), loss.conjugate(duals, self.scores), slopes.abs().sum()])
        rows = slopes[:, 0].nonzero()[:, 0]
        products, sums = self.features.take_rows(rows).correlate(torch.cat([slopes, duals], 1)[rows], sums)
        self.gradient = products[:, :1] + self.l2 * self.parameters
        dual_weights = products[:count, 1:] / self.ridge
        rounding = self.features.rounding(self.parameters, dual_weights, sums[2], self.ridge)
        value, conjugate, own, dual, error = numbers(
            sums[0], sums[1], self.parameters[:count].square().sum(), dual_weights.square().sum(), rounding[0]
        )
        return Certificate(value + self.ridge * own / 2, -conjugate - self.ridge * dual / 2, error)

    def state(self, portable: bool) -> State:
        gather = self._data.gather_rows if portable else torch.clone
        return {"parameters": self.parameters.to("cpu", copy=True)} | self.loss.state(gather)

    def load(self, state: State, portable: bool) -> None:
        self.loss.load(state, self._data.local_rows if portable else torch.clone)
        self._move_to(state["parameters"].to(self.l2, copy=True))
