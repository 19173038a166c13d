"""A block of outputs, solved a round at a time for an optimizer."""

import math
from collections.abc import Sequence

import torch

from .._fitting.solve import Block
from .._problems.objective import Objective
from .._problems.problem import Answer, Starts, answers_in
from .._types import State
from ..solvers._run import Driven
from ..solvers._solve import Solve

_EACH_ROUND = 1e-3  # of the gap: what a method that iterates within a round aims to leave of it
_SOLVED = 1e-12  # a relative gap that another method could only spoil
_BOUND_ROUNDING = 2**-8  # a bound may not survive the layer's dtype, so what rounds to it in bfloat16 counts as within


class Stepper:
    """The driver's `Solve`, with the caller's loop in place of the stopping rule."""

    def __init__(self, block: Block, seed: int, starts: Starts) -> None:
        assert isinstance(block.objective, Objective)
        self.which = block.which
        self.objective = block.objective
        self._solve = Solve(block.plan.work(block.objective), seed, tol=0.0)
        self.progress = self._solve.progress
        self._begin(self._first, starts)

    @property
    def _first(self) -> int:
        """The cheapest attempt that takes all its outputs."""
        return next(index for index, attempt in enumerate(self._solve.work.attempts) if attempt.start)

    @property
    def run(self) -> Driven:
        return self._solve.run

    def _begin(self, index: int, starts: Starts) -> None:
        self._solve.switch_to(index, starts)
        self._certified = False
        self.certify()

    def restart(self, starts: Starts) -> None:
        """Go on from other coefficients. A method on the dual cannot, and goes on from where it was."""
        if self.run.form == "primal":
            self._begin(self._solve.index, starts)

    def certify(self) -> None:
        if not self._certified:
            self._solve.certify()
            gaps = [progress.gap / self.run.scale for progress in self.progress]
            self.run.aim(gaps, [_EACH_ROUND * gap for gap in gaps])
            self._certified = True

    def keeps_going(self) -> bool:
        """Hand over if it is time to. Returns False if the outputs should go on one at a time."""
        solve = self._solve
        run = self.run
        is_spent = run.stalled or run.rounds >= run.limit
        if solve.forecast.rival() is None and self.objective.is_single:
            return True
        if is_spent or solve.forecast.wants_certificate(run.iterations):
            self.certify()
        is_solved = all(progress.relative_gap <= _SOLVED for progress in self.progress)
        if is_solved or not (is_spent or run.stalled or solve.forecast.is_outpaced()):
            return True
        self._certified = False
        return solve.hand_over(self.answers()) or self.objective.is_single

    def step(self) -> None:
        if self.run.needs_certificate or not self.run.rounds:
            self.certify()
        self.run.step()
        self._certified = False

    def answers(self) -> list[Answer]:
        self.run.settle()
        return self._solve.answers()

    def values_at(self, layer: Answer) -> list[float]:
        """Return the objectives of a layer's weight, of shape (outputs, features), and bias. It takes one pass."""
        objective = self.objective
        data = objective.data
        weight, bias = objective.origin.subtracted_from(layer)[:2]
        loss = objective.samples(data)
        scores = data.times(weight.T.contiguous()).add_(bias)
        values = loss.value(scores)[None] if objective.count == 1 else loss.value_of_each(scores)
        terms = objective.terms.repeated(objective.outputs)
        rows = weight.T.reshape(1, -1) if objective.count == 1 else weight
        values = data.comm.total(data.share(values)) + terms.values(rows).sum(1)
        is_within = torch.isclose(terms.clip(rows), rows, rtol=_BOUND_ROUNDING, atol=0).all(1)
        return data.comm.agree_on(*torch.where(is_within, values * objective.scale, math.inf).tolist())

    def state(self) -> State:
        solve = self._solve
        own = {"method": solve.attempt.label, "outputs": list(self.which), "forecast": solve.forecast_state()}
        return self.run.state(portable=False) | own

    def load(self, state: State, bounds: Sequence[float]) -> None:
        labels = self._solve.labels
        label = state.get("method", labels[0])
        if label not in labels:
            points = answers_in(state.get("problem", {}), self.objective.data.shape[1])
            origins = self.objective.origin.each(self.objective.count)
            starts = [
                origin.added_to(point._replace(dual=None)) for origin, point in zip(origins, points, strict=False)
            ]
            return self._begin(self._first, starts if len(starts) == self.objective.count else ())
        if labels.index(label) != self._solve.index:
            self._begin(labels.index(label), ())
        self.run.load(state, portable=False)
        self._solve.load_forecast(state)
        for progress, bound in zip(self.progress, bounds, strict=True):
            progress.bound = bound
        self._certified = False
