"""The accelerated form. It keeps the papers' z as `point` and u as `carried`, and its answer is θ²·u + z."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._compute import Momentum, backend
from ..._problems.problem import Problem
from ..._types import State
from .._blocks import plan_steps, some_steps
from .s_step import Selection, SStepRun, Stepping

_RESTART_EPOCHS = 12  # the shortest interval between restarts
_NEVER = 2**62  # steps
_UNITS_AT_A_TIME = 256  # in the last pass, so that its Gram blocks stay small


class AcceleratedRun(SStepRun):
    name = "accelerated s-step"

    def __init__(self, problem: Problem, seed: int, settings: Stepping) -> None:
        super().__init__(problem, seed, settings)
        self.point = problem.point.copy()
        self.carried = problem.point.zeros()
        self.first_theta = self.theta = self.block_size / self.units.count
        self.blend = 0.0  # the last step's θ²
        self.restarts = 0
        self.restart_at = _RESTART_EPOCHS * self.epoch if settings.restart else _NEVER

    def _thetas(self, count: int) -> Tensor:
        thetas = []
        theta = self.theta
        for _ in range(count):
            thetas.append(theta)
            theta = theta * (math.sqrt(theta * theta + 4) - theta) / 2
        self.theta = theta
        self.blend = thetas[-1] ** 2
        return torch.tensor(thetas, dtype=torch.float64, device=self.problem.quadratic.device)

    def _descend(self, selection: Selection, recentring: bool = True) -> None:
        problem = self.problem
        coordinates = selection.coordinates
        points = [self.point, self.carried]
        meanwhile = self._look_ahead if self.tuner.overlap else None
        gram, (gradient, carried_gradient) = problem.quadratic.gather(coordinates, points, meanwhile)
        terms = problem.terms[coordinates]
        done = 0
        steps = plan_steps(gram, terms, selection.positions, selection.starts)
        while done < selection.length:
            count = min(selection.length - done, self.restart_at - self.steps)
            part = some_steps(steps, done, done + count)
            theta = self._thetas(count)
            relative = theta / self.first_theta
            values, carried = (point.coefficients[coordinates] for point in points)
            momentum = Momentum(carried, carried_gradient, theta**2, (relative - 1) / theta**2)
            part = part._replace(curvatures=part.curvatures * relative)
            backend(gram).recur(gram, terms, part, values, gradient, momentum)
            problem.quadratic.assign(self.point, coordinates, values)
            problem.quadratic.assign(self.carried, coordinates, carried)
            done = done + count
            self.steps = self.steps + count
            if self.steps == self.restart_at:
                gradient += self.blend * carried_gradient
                carried_gradient.zero_()
                gradient += self._restart()

    def _restart(self) -> Tensor | float:
        """Drop the momentum, and return what recentring adds to every gradient.

        Restarts come at intervals of 1, 2, 1, 4, 1, 2, 1, 8... times the shortest, which suits any conditioning (Fercoq
        and Qu). The intervals count steps, not rounds.
        """
        self.point.add(self.carried, self.blend)
        self.point.coefficients = self.problem.terms.clip(self.point.coefficients)
        for part in self.carried.parts():
            part.zero_()
        self.restarts += 1
        self.theta = self.first_theta
        self.restart_at += _RESTART_EPOCHS * self.epoch * ((self.restarts + 1) & -(self.restarts + 1))
        return self.problem.recentre(self.point)

    def settle(self) -> None:
        answer = self.point.copy().add(self.carried, self.blend)
        answer.coefficients = self.problem.terms.clip(answer.coefficients)  # it is feasible but for rounding
        self.problem.point = answer

    def finish(self) -> bool:
        """End with a plain pass over the non-zeros, since the blend of two sequences is not sparse."""
        if self.problem.terms.is_quadratic:
            return False
        active = self.problem.point.coefficients.cpu() != 0
        groups = self.problem.terms.groups
        units = active.nonzero()[:, 0] if groups is None else groups.cpu()[active].unique()
        steps = self.steps
        for chunk in units.split(_UNITS_AT_A_TIME) if len(units) else ():
            super()._descend(self._selection(chunk[:, None].numpy(), steps), recentring=False)
        self.steps = steps
        self.point = self.problem.point.copy()
        self.carried = self.carried.zeros()
        self.theta = self.first_theta
        return True

    def state(self, portable: bool) -> State:
        points = [self.problem.saved(point, portable) for point in (self.point, self.carried)]
        return super().state(portable) | {
            "points": points,
            "momentum": [self.theta, self.blend, self.restarts, self.restart_at],
        }

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.point, self.carried = (self.problem.restored(parts, portable) for parts in state["points"])
        self.theta, self.blend, self.restarts, self.restart_at = state["momentum"]
