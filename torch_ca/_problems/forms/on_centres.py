"""The forms of a kernel model on centres. The parameters are w and then any intercept, with a column for each output.

Tiles in float32 may steer the steps. A certificate is always a pass over the data in float64. Its dual point is the
loss's slopes u, and its bound is −loss*(u) − ‖features·u‖²/(2·ridge).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._matrix import Data
from ..._matrix.centres import CentreMatrix
from ..._types import State
from ..centres_objective import CentresObjective, RowGroup
from ..problem import Answer, Certificate, ManyProblems, Starts, start_rows
from ..samples import ConstantModel, SampleLoss
from ..smoothed import SmoothedLoss

# The running residual asks for a certificate at this fraction of the goal, which leaves room for its drift.
_OF_GOAL = 0.8


class _OnCentres(ManyProblems):
    form = "primal"

    def __init__(self, objective: CentresObjective, starts: Starts) -> None:
        self.matrix = objective.matrix
        self.centres = objective.centres
        self.comm = objective.data.comm
        self.scale = objective.scale
        self.ridge = objective.ridges[0]
        self.parameters = objective.weights.new_zeros(self.matrix.shape[1], objective.count)
        self.goals = torch.zeros_like(self.parameters[0])
        if any(starts):
            count = self.centres.count
            self.parameters[:count] = self.centres.parameters(start_rows(starts, self.parameters[:count].T).T)
            self.parameters[count:] = start_rows(starts, self.goals, "intercept")

    def steering_dtype(self, curvature: float) -> torch.dtype:
        """Return the precision of the tiles for steps, on rows of this total `curvature`. All ranks decide alike."""
        suits = self.centres.suit_float32(curvature, self.ridge, self.matrix.shape[1] > self.centres.count)
        return torch.float32 if self.comm.agree_on(suits)[0] else torch.float64

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self.goals = self.goals.new_tensor(goals)

    def answers(self) -> list[Answer]:
        parameters, intercepts = self.parameters.tensor_split([self.centres.count])
        coefficients, intercepts = self.comm.agree(self.centres.coefficients(parameters), intercepts.sum(0))
        return list(map(Answer, coefficients.T.contiguous(), intercepts))

    def state(self, portable: bool) -> State:
        return {"parameters": self.parameters.to("cpu", copy=True)}

    def load(self, state: State, portable: bool) -> None:
        self.parameters = state["parameters"].to(self.parameters, copy=True)


class CentreRidges(_OnCentres):
    """Ridge for all targets, as a linear system. It has the methods of `ManyRidges` that conjugate gradients use."""

    def __init__(self, objective: CentresObjective, starts: Starts) -> None:
        super().__init__(objective, starts)
        self.weights = weights = objective.weights
        self.targets = objective.targets
        own = torch.stack([weights.sign().sum(), weights.sum()])
        self.baselines, totals = self.comm.sum(weights @ self.targets.square() / 2, own)
        self.rows, self.weight = totals.tolist()  # of all ranks. Only rows of any weight count
        self.steering = self.matrix.with_tiles_in(self.steering_dtype(self.weight))
        self.is_at_zero = not any(starts)
        # The residual at zero, if it came with a preconditioner that is the Hessian itself.
        self.first_residual: Tensor | None = None
        self._residual = torch.zeros_like(self.parameters)

    def residual(self) -> Tensor:
        return self._residual

    def along(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        if self._residual is self.first_residual:  # the directions solve the system, so their product needs no pass
            return directions, self._residual
        products = self.comm.total(self.steering.there_and_back(directions, self.weights)[1])
        return directions, products.add_(directions, alpha=self.ridge)

    def advance(self, directions: Tensor, lengths: Tensor, residual: Tensor) -> None:
        self.parameters.addcmul_(directions, lengths)
        self._residual = residual
        self.is_at_zero = False

    def _gaps_of(self, residual: Tensor) -> Tensor:
        return residual.square().sum(0) / (2 * self.ridge)

    def seems_solved(self, residual: Tensor, goal: float) -> bool:
        return bool((self._gaps_of(residual) <= _OF_GOAL * self.goals).all())

    def certificates(self) -> list[Certificate]:
        (values,) = self.comm.agree(self.parameters)
        self.parameters = values
        weights = self.weights
        if self.is_at_zero:  # no loss is below zero, so a pass would prove nothing
            if self.first_residual is None:
                self._residual = self.comm.total(self.steering.correlate(weights[:, None] * self.targets))
            else:
                self._residual = self.first_residual
            return [Certificate(baseline, 0.0) for baseline in self.baselines.tolist()]
        errors, gradient = self.matrix.there_and_back(values, weights, self.targets)
        sums = weights @ errors.square(), weights @ (errors * self.targets), weights @ errors.abs()
        gradient, squares, with_targets, sizes = self.comm.sum(gradient, *sums)
        self._residual = -gradient - self.ridge * values
        objectives = (squares + self.ridge * values.square().sum(0)) / 2
        bounds = -with_targets - squares / 2 - self._gaps_of(gradient)
        rounding = self.centres.rounding(values, gradient / self.ridge, sizes, self.ridge)
        (figures,) = self.comm.agree(torch.stack([objectives, bounds, rounding], 1))
        return [Certificate(*row) for row in figures.tolist()]

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.is_at_zero = False


@dataclass
class Output:
    """One output's own rows. The steps see a smoothed version of a loss with kinks."""

    data: Data
    matrix: CentreMatrix
    loss: SampleLoss
    constant: ConstantModel
    scores: Tensor

    @classmethod
    def of(cls, objective: CentresObjective) -> Output:
        level = objective.origin.level
        targets = objective.targets if level is None else objective.targets - level
        loss = SampleLoss(objective.loss, targets.contiguous(), objective.weights, comm=objective.data.comm)
        constant = loss.constant_model(objective.intercept)
        smooth = loss if objective.loss.smooth else SmoothedLoss(loss, constant)
        return cls(objective.data, objective.matrix, smooth, constant, constant.intercept.expand(loss.size, 1))


class CentreLosses(_OnCentres):
    """Any loss, for outputs that each have some of the rows. A pass makes a row's tile once, for all of its outputs.

    An output leaves once its certificate is good enough.
    """

    def __init__(self, objective: CentresObjective, starts: Starts) -> None:
        super().__init__(objective, starts)
        self.outputs = [Output.of(objective.output(index)) for index in range(objective.count)]
        self.live = list(range(objective.count))
        self.baselines = self.goals.new_tensor([output.constant.baseline for output in self.outputs])
        self.l2 = torch.zeros_like(self.parameters[:, :1])  # the penalty's curvature
        self.l2[: self.centres.count] = self.ridge
        self.gradient = torch.zeros_like(self.parameters)  # of the smoothed objectives, at the last certificate
        self._figures = self.goals.new_zeros(objective.count, 3)  # each output's objective, bound and rounding
        self._groups = objective.row_groups()
        for index, output in enumerate(self.outputs):
            if not self.parameters[: self.centres.count, index].any():
                self.parameters[self.centres.count :, index] = output.constant.intercept
        if any(starts):
            self._score_anew()

    @property
    def live_columns(self) -> Tensor:
        return torch.tensor(self.live, device=self.l2.device)

    def _live_groups(self) -> Iterator[tuple[RowGroup, list[int]]]:
        """Yield the groups of rows that have live outputs, with those outputs' places in `live`."""
        for group in self._groups:
            members = [k for k, index in enumerate(self.live) if index in group.places]
            if members:
                yield group, members

    def times(self, vectors: Tensor) -> list[Tensor]:
        """Return each live output's scores. `vectors` has the shape (parameters, live outputs, vectors for each)."""
        width = vectors.shape[2]
        scores = [vectors.new_empty(self.outputs[index].loss.size, width) for index in self.live]
        for group, members in self._live_groups():
            joined = group.matrix.times(torch.cat([vectors[:, k] for k in members], 1))
            for k, part in zip(members, joined.split(width, 1), strict=True):
                scores[k][group.places[self.live[k]]] = part
        return scores

    def _correlate(self, forces: list[Tensor]) -> Tensor:
        """Return this rank's products with each live output's `forces`, shaped as `times` takes its vectors."""
        products = self.l2.new_zeros(len(self.l2), len(forces), forces[0].shape[1])
        for group, members in self._live_groups():
            joined = torch.cat([forces[k][group.places[self.live[k]]] for k in members], 1)
            rows = joined.any(1).nonzero()[:, 0]
            sums = group.matrix.take_rows(rows).correlate(joined[rows])
            for k, part in zip(members, sums.chunk(len(members), 1), strict=True):
                products[:, k] += part
        return products

    def _score_anew(self) -> None:
        for index, scores in zip(self.live, self.times(self.parameters[:, self.live_columns, None]), strict=True):
            self.outputs[index].scores = scores

    def certificates(self) -> list[Certificate]:
        """Certify the live outputs, in a pass over the rows that have a slope. That also gives their gradients."""
        count = self.centres.count
        outputs = [self.outputs[index] for index in self.live]
        slopes = duals = [output.loss.slopes(output.scores) for output in outputs]
        if len(self.l2) > count:  # an intercept
            losses = [output.loss for output in outputs]
            imbalances = self.comm.sum(*map(SampleLoss.imbalance, losses, slopes))
            duals = list(map(SampleLoss.balanced, losses, slopes, imbalances))
        sums = [
            torch.stack([output.loss.value(output.scores), output.loss.conjugate(dual, output.scores), own.abs().sum()])
            for output, own, dual in zip(outputs, slopes, duals, strict=True)
        ]
        products = self._correlate([torch.cat(both, 1) for both in zip(slopes, duals, strict=True)])
        products, (values, conjugates, sizes) = self.comm.sum(products, torch.stack(sums, 1))
        live = self.live_columns
        parameters = self.parameters[:, live]
        self.gradient[:, live] = products[:, :, 0] + self.l2 * parameters
        dual_parameters = products[:count, :, 1] / self.ridge
        objectives = values + self.ridge * parameters[:count].square().sum(0) / 2
        bounds = -conjugates - self.ridge * dual_parameters.square().sum(0) / 2
        rounding = self.centres.rounding(parameters[:count], dual_parameters, sizes, self.ridge)
        (self._figures[live],) = self.comm.agree(torch.stack([objectives, bounds, rounding], 1))
        return [Certificate(*row) for row in self._figures.tolist()]

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        super().aim(gaps, goals)
        self.live = [index for index in self.live if gaps[index] > goals[index]] or self.live

    def state(self, portable: bool) -> State:
        losses = [output.loss.state(output.data.gather_rows if portable else torch.clone) for output in self.outputs]
        return super().state(portable) | {"losses": losses}

    def load(self, state: State, portable: bool) -> None:
        """Go on from a state. One of a single output may hold its loss's state beside the parameters."""
        super().load(state, portable)
        for output, own in zip(self.outputs, state.get("losses", [state]), strict=True):
            output.loss.load(own, output.data.local_rows if portable else torch.clone)
        self._score_anew()
