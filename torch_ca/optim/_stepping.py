"""One objective, solved a round at a time for an optimizer."""

import math
from typing import Any, cast

import torch

from .._problems.objective import Objective
from .._problems.problem import Answer, answer_in
from .._types import State
from ..solvers._run import Run
from ..solvers._solve import Solve, Work

_EACH_ROUND = 1e-3  # of the gap: what a method that iterates within a round aims to leave of it
_SOLVED = 1e-12  # a relative gap that another method could only spoil
_BOUND_ROUNDING = 2**-8  # a bound may not survive the layer's dtype, so what rounds to it in bfloat16 counts as within


class Stepper:
    """The driver's `Solve`, with the caller's loop in place of the stopping rule."""

    def __init__(self, objective: Objective, work: Work, seed: int, start: Answer) -> None:
        self.objective = objective
        self._solve = Solve(work, seed, tol=0.0)
        (self.progress,) = self._solve.progress
        self._begin(0, start)

    @property
    def run(self) -> Run[Any]:
        return cast(Run[Any], self._solve.run)

    def _begin(self, index: int, start: Answer | None) -> None:
        self._solve.begin(index, start)
        self._certified = False
        self.certify()

    def restart(self, start: Answer) -> None:
        """From other coefficients. The dual cannot be, and goes on from where it was."""
        if self.run.form == "primal":
            self._begin(self._solve.index, start)

    def certify(self) -> None:
        if not self._certified:
            self._solve.certify()
            self.run.goal = _EACH_ROUND * self.run.gap
            self._certified = True

    def step(self) -> None:
        solve = self._solve
        if solve.has_successor and (self.run.stalled or self.run.rounds >= solve.patience):
            self.certify()
            if self.progress.relative_gap > _SOLVED:
                solve.hand_over(self.answer())
                self._certified = False
        if self.run.needs_certificate or not self.run.rounds:
            self.certify()
        self.run.step()
        self._certified = False

    def answer(self) -> Answer:
        self.run.settle()
        return self._solve.answers()[0]

    def value_at(self, layer: Answer) -> float:
        """The objective of a layer's weight, of shape (outputs, features), and bias."""
        objective = self.objective
        data = self.objective.data
        weight, bias = objective.origin.subtracted_from(layer)[:2]
        terms = objective.terms.repeated(objective.outputs)
        flat = weight.T.reshape(-1)
        value = data.comm.total(data.share(objective.samples(data).value(data.times(weight.T.contiguous()) + bias)))
        if not torch.allclose(terms.clip(flat), flat, rtol=_BOUND_ROUNDING, atol=0):
            return math.inf
        return data.comm.agree_on(float(value + terms.values(flat).sum()) * objective.scale)[0]

    def state(self) -> State:
        return self.run.state(portable=False) | {"method": self._solve.attempt.label}

    def load(self, state: State, bound: float) -> None:
        labels = self._solve.labels
        label = state.get("method", labels[0])
        if label not in labels:
            point = answer_in(state["problem"], self.objective.data.shape[1])._replace(dual=None)
            return self._begin(0, self.objective.origin.added_to(point))
        if labels.index(label) != self._solve.index:
            self._begin(labels.index(label), None)
        self.run.load(state, portable=False)
        self.progress.bound = bound
        self._certified = False
