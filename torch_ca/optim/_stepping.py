"""One objective, solved a round at a time for an optimizer."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._problems.objective import Objective
from .._problems.problem import Answer, answer_in
from .._types import State
from ..solvers._driver import Attempt

_EACH_ROUND = 1e-3  # of the gap: what a method that iterates within a round aims to leave of it


class Stepper:
    def __init__(self, objective: Objective, attempts: Sequence[Attempt], seed: int, start: Answer) -> None:
        self.objective, self._attempts, self._seed = objective, list(attempts), seed
        self.bound = -math.inf  # in the caller's units
        self._begin(0, start)
        self.certify()

    def _begin(self, index: int, start: Answer | None) -> None:
        self._index, self.run, self._certified = index, self._attempts[index].start(self._seed, start), False

    @property
    def baseline(self) -> float:
        return float(self.run.problem.baseline * self.run.problem.scale) or 1.0

    def restart(self, start: Answer) -> None:
        """From other coefficients. The dual cannot be, and goes on from where it was."""
        if self.run.problem.form == "primal":
            self._begin(self._index, start)
            self.certify()

    def certify(self) -> None:
        if not self._certified:
            run, scale = self.run, self.run.problem.scale
            objective, bound, rounding, _ = run.certify()
            self.bound = max(self.bound, (bound - rounding) * scale, run.problem.floor * scale)
            run.gap, self._certified = max(0.0, objective - self.bound / scale), True
            run.goal = _EACH_ROUND * run.gap

    def step(self) -> None:
        if self._index + 1 < len(self._attempts) and (
            self.run.stalled or self.run.rounds >= self._attempts[self._index].patience
        ):
            self._begin(self._index + 1, self.answer())
        if self.run.needs_certificate or not self.run.rounds:
            self.certify()
        self.run.step()
        self._certified = False

    def answer(self) -> Answer:
        self.run.settle()
        answer: Answer = self.run.problem.answer()
        return answer

    def value_at(self, weight: Tensor, bias: Tensor) -> float:
        """The objective of a layer with this weight, of shape (outputs, features), and this bias."""
        objective, data = self.objective, self.objective.data
        loss, terms, flat = objective.samples(data), objective.terms.repeated(objective.outputs), weight.T.reshape(-1)
        value = data.comm.total(data.share(loss.value(data.times(weight.T.contiguous()) + bias)))
        # A bound itself may not survive the layer's dtype, so what rounds to it counts as within.
        if not torch.allclose(terms.clip(flat), flat, rtol=2**-8, atol=0):
            return math.inf
        return data.comm.agree_on(float(value + terms.values(flat).sum()) * objective.scale)[0]

    def state(self) -> State:
        return self.run.state(False) | {"method": self._attempts[self._index].label}

    def load(self, state: State, bound: float) -> None:
        labels = [attempt.label for attempt in self._attempts]
        label = state.get("method", labels[0])
        if label not in labels:
            return self._begin(0, answer_in(state["problem"], self.objective.data.shape[1])._replace(dual=None))
        if labels.index(label) != self._index:
            self._begin(labels.index(label), None)
            self.certify()
        self.run.load(state, False)
        self.bound, self._certified = bound, False
