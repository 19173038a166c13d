"""One piece of work on its way through its methods. Fits and optimizers both step it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._problems.problem import Answer, Origin, Starts
from .._types import HistoryRow, State
from ._forecast import Forecast
from ._result import Result
from ._run import Driven
from ._stopping import CLASSIFIER_SLACK, SLACK, Progress
from ._task import Cost

_ALWAYS_WANTED = math.log(100)  # where the caller's own loop decides, two more digits are taken to be wanted
# After this many fruitless runs in a row, one more method is the last. A fit that none can prove must not try them all.
_FRUITLESS_RUNS = 2
_GAIN = 0.5  # a run is fruitless if it leaves more than this fraction of the gap, and hardly lowers the objective


class Attempt(NamedTuple):
    label: str  # the method's label, as stored files record it
    # Starts a run from a seed and start points. None stands for solving the outputs one at a time.
    start: Callable[[int, Starts], Driven] | None
    cost: Cost = Cost()
    on_dual: bool = False


@dataclass(frozen=True, kw_only=True)
class Work:
    attempts: Sequence[Attempt]
    reason: str  # why they are in this order, in words
    # Gives a digest of an output's whole problem, if that can be known. It may take a collective.
    identity: Callable[[int], str | None]
    count: int = 1  # the number of independent outputs
    classifies: bool = False
    origin: Origin = Origin()


class _Best(NamedTuple):
    objective: float
    answer: Answer
    solver: str
    counters: dict[str, int | bool]


class Solve:
    def __init__(self, work: Work, seed: int, tol: float) -> None:
        self.work = work
        self.progress = [Progress(tol, CLASSIFIER_SLACK if work.classifies else SLACK) for _ in range(work.count)]
        self.history: list[HistoryRow] = []
        self.reason = work.reason
        self.earlier_rounds = 0  # the rounds of attempts that have handed over
        self.forecast = Forecast([attempt.cost for attempt in work.attempts])
        self._seed = seed
        self._tol = tol
        self._origins = work.origin.each(work.count)
        self._roundings = [origin.rounding for origin in self._origins]
        self._best: list[_Best | None] = [None] * work.count
        self._on_dual: Starts = ()  # where the last method on a dual stopped
        self._fruitless = 0  # fruitless runs in a row
        self._at_start: list[tuple[float, float]] = []  # each output's objective and gap when this run began

    def begin(self, starts: Starts) -> None:
        """Start the cheapest attempt, or the cheapest that can go on from points which must be used."""
        needs_primal = any(start.needs_primal for start in starts if start)
        attempts = enumerate(self.work.attempts)
        able = (index for index, attempt in attempts if attempt.start and not (needs_primal and attempt.on_dual))
        self.switch_to(next(able, 0), starts)

    def switch_to(self, index: int, starts: Starts) -> None:
        self.index = index
        self.forecast.begin(index)
        self._at_start = []
        self._resumed_iterations = 0
        self.attempt = self.work.attempts[index]
        assert self.attempt.start is not None
        each = zip(self._origins, starts or [None] * self.work.count, strict=True)
        self.run = self.attempt.start(self._seed, [start and origin.subtracted_from(start) for origin, start in each])
        self.run.resolve(self._tol * min(self.run.baselines()))

    @property
    def labels(self) -> list[str]:
        return [attempt.label for attempt in self.work.attempts]

    @property
    def rounds(self) -> int:
        return self.earlier_rounds + self.run.rounds

    @property
    def iterations(self) -> int:
        """The current attempt's iterations, with those from before it was resumed."""
        return self._resumed_iterations + self.run.iterations

    @property
    def met(self) -> bool:
        return all(progress.met for progress in self.progress)

    @property
    def done(self) -> bool:
        return all(progress.done(self.run.full_precision) for progress in self.progress)

    def certify(self) -> None:
        run = self.run
        each = zip(self.progress, run.certificates(), run.baselines(), self._roundings, strict=True)
        for progress, certificate, baseline, rounding in each:
            if rounding:
                certificate = certificate._replace(rounding=certificate.rounding + rounding / run.scale)
            progress.observe(certificate, baseline, run.scale, run.floor)
        self._at_start = self._at_start or [(progress.objective, progress.gap) for progress in self.progress]
        gaps = [progress.gap / run.scale for progress in self.progress]
        goals = [progress.goal(run.full_precision) / run.scale for progress in self.progress]
        run.aim(gaps, goals)
        run.resolve(min(progress.wanted for progress in self.progress) / run.scale)
        distance = max(progress.distance for progress in self.progress)
        self.forecast.observe(self.iterations, distance, distance if self._tol else max(distance, _ALWAYS_WANTED))

    def answers(self) -> list[Answer]:
        """Return the current run's answers, with any origin added back to their intercepts."""
        return [origin.added_to(answer) for origin, answer in zip(self._origins, self.run.answers(), strict=True)]

    def keep(self) -> None:
        """After a certificate, remember each answer that is the best so far."""
        name = f"{self.run.name}, {self.run.form}"
        for output, (progress, answer) in enumerate(zip(self.progress, self.answers(), strict=True)):
            best = self._best[output]
            if best is None or progress.objective <= best.objective or progress.met:
                self._best[output] = _Best(progress.objective, answer, name, self.run.counters)

    def best_answers(self) -> Starts:
        return [best and best.answer for best in self._best]

    def _has_gained(self) -> bool:
        """Say whether this run has halved a gap, or has lowered an objective by more than the gap that is wanted."""
        return any(
            progress.gap < _GAIN * gap or progress.objective < objective - progress.wanted
            for progress, (objective, gap) in zip(self.progress, self._at_start, strict=False)
        )

    def hand_over(self, starts: Starts) -> bool:
        """Start the method that should now be quickest. Returns False if none is left, or the outputs should part."""
        rival = self.forecast.rival()
        if rival is None or self.work.attempts[rival].start is None:
            return False
        is_slow = self.forecast.is_outpaced()
        if self.run.stalled or self.done or self.run.rounds >= self.run.limit or not is_slow:
            self.forecast.retire(self.index)
        self._fruitless = 0 if self._has_gained() else self._fruitless + 1
        # A method that is done but short of the goal has come down to rounding. That gets one second opinion.
        if self.done or self._fruitless >= _FRUITLESS_RUNS:
            self.forecast.retire_all_but(rival)
        cause = "its gap was falling too slowly" if is_slow else "it could get no further"
        successor = self.work.attempts[rival]
        self.reason += f" After {self.run.rounds:,} rounds {cause}, so {successor.label} took over."
        self.earlier_rounds += self.run.rounds
        if self.attempt.on_dual:
            self._on_dual = self.answers()
        self.switch_to(rival, self._on_dual if successor.on_dual and self._on_dual else starts)
        return True

    def outcome(self, output: int) -> tuple[Answer, Result]:
        """Return the output's best answer that was kept, and what is proved of it."""
        best = self._best[output]
        progress = self.progress[output]
        assert best is not None
        if best.objective != progress.objective:
            progress.gap = max(0.0, best.objective - progress.bound)
        history = self.history
        if self.work.count > 1:
            history = [history[-1] | {"objective": best.objective, "relative_gap": progress.relative_gap}]
        return best.answer, Result(
            solver=best.solver,
            objective=best.objective,
            gap=progress.gap,
            relative_gap=progress.relative_gap,
            converged=progress.converged,
            rounds=self.rounds,
            history=history,
            details=best.counters,
            plan=self.reason,
        )

    def state(self) -> State:
        """Return the state for a checkpoint. It may take collectives."""
        return {
            "method": self.attempt.label,
            "run": self.run.state(portable=True),
            "history": list(self.history),
            "bounds": [progress.bound for progress in self.progress],
            "earlier_rounds": self.earlier_rounds,
            "origin": self.work.origin.level,
            "forecast": self.forecast_state(),
        }

    def forecast_state(self) -> State:
        return {
            "methods": self.labels,
            "fruitless": self._fruitless,
            "iterations": self.iterations,
            "at_start": list(self._at_start),
        } | self.forecast.state()

    def load_forecast(self, state: State) -> None:
        """Take the "forecast" of a state, if it has one and is of the same methods."""
        if state.get("forecast", {}).get("methods") == self.labels:
            self.forecast.load(state["forecast"])
            self._fruitless = state["forecast"].get("fruitless", 0)
            self._resumed_iterations = state["forecast"].get("iterations", self.run.iterations) - self.run.iterations
            self._at_start = list(state["forecast"].get("at_start", ()))

    def resume(self, state: State) -> None:
        """Go on from `state`, which must come from this very work and one of its attempts."""
        self.switch_to(self.labels.index(state["method"]), ())
        self.run.load(state["run"], portable=True)
        self.history = state["history"]
        self.load_forecast(state)
        self.earlier_rounds = state["earlier_rounds"]
        for progress, bound in zip(self.progress, state["bounds"], strict=True):
            progress.bound = bound
