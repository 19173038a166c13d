"""One piece of work on its way through its methods. Fits and optimizers both step it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._problems.problem import Answer, Origin
from .._types import HistoryRow, State
from ._result import Result
from ._run import Driven
from ._stopping import CLASSIFIER_SLACK, SLACK, Progress


class Attempt(NamedTuple):
    label: str  # of the method, as stored files record it
    start: Callable[[int, Answer | None], Driven]  # from a seed, and a point to start at
    patience: float = math.inf  # rounds, after which the next attempt takes over
    separated: float = 0.0  # a share of the baseline; the next attempt also takes over from an objective below it
    on_dual: bool = False


@dataclass(frozen=True, kw_only=True)
class Work:
    attempts: Sequence[Attempt]
    reason: str  # for their order, in words
    identity: Callable[[int], str | None]  # of an output's whole problem, if that can be known. It may be a collective
    outputs: int = 1
    classifies: bool = False
    origin: Origin = Origin()


class _Outcome(NamedTuple):
    objective: float
    answer: Answer
    solver: str
    counters: dict[str, int | bool]


class Solve:
    def __init__(self, work: Work, seed: int, tol: float) -> None:
        self.work = work
        self.progress = [Progress(tol, CLASSIFIER_SLACK if work.classifies else SLACK) for _ in range(work.outputs)]
        self.history: list[HistoryRow] = []
        self.reason = work.reason
        self.earlier_rounds = 0  # of attempts that have handed over
        self._seed = seed
        self._tol = tol
        self._best: list[_Outcome | None] = [None] * work.outputs

    def begin(self, index: int, start: Answer | None) -> None:
        """Start the attempt `index`."""
        if start is not None and self.work.outputs == 1:
            start = self.work.origin.subtracted_from(start)
        self.index = index
        self.attempt = self.work.attempts[index]
        self.run = self.attempt.start(self._seed, start)
        self.run.resolve(self._tol * min(self.run.baselines()))

    def first_to_use(self, start: Answer) -> int:
        """The first attempt that can go on from a point. One on a dual needs the dual coefficients."""
        able = (
            index for index, attempt in enumerate(self.work.attempts) if start.dual is not None or not attempt.on_dual
        )
        return next(able, 0)

    @property
    def labels(self) -> list[str]:
        return [attempt.label for attempt in self.work.attempts]

    @property
    def rounds(self) -> int:
        return self.earlier_rounds + self.run.rounds

    @property
    def met(self) -> bool:
        return all(progress.met for progress in self.progress)

    @property
    def done(self) -> bool:
        return all(progress.done(self.run.full_precision) for progress in self.progress)

    @property
    def has_successor(self) -> bool:
        return self.index + 1 < len(self.work.attempts)

    @property
    def patience(self) -> float:
        return self.attempt.patience if self.has_successor else math.inf

    @property
    def separated(self) -> bool:
        """Whether the objective shows that a later attempt suits it better."""
        progress = self.progress[0]
        if not self.has_successor or not self.attempt.separated or progress.met:
            return False
        return progress.objective < self.attempt.separated * progress.baseline

    def certify(self) -> None:
        run = self.run
        for progress, certificate, baseline in zip(self.progress, run.certificates(), run.baselines(), strict=True):
            rounding = certificate.rounding + self.work.origin.rounding / run.scale
            progress.observe(certificate._replace(rounding=rounding), baseline, run.scale, run.floor)
        gaps = [progress.gap / run.scale for progress in self.progress]
        goals = [progress.goal(run.full_precision) / run.scale for progress in self.progress]
        run.aim(gaps, goals)
        run.resolve(min(progress.wanted for progress in self.progress) / run.scale)

    def answers(self) -> list[Answer]:
        """The run's own, in the caller's terms."""
        origin = self.work.origin
        answers = self.run.answers()
        if len(answers) == 1:
            return [origin.added_to(answers[0])]
        if origin.level is None:
            return answers
        return [origin.of_output(output).added_to(answer) for output, answer in enumerate(answers)]

    def keep(self) -> list[Answer]:
        """After a certificate: remember each answer that is the best so far. Returns the run's own."""
        run = self.run
        answers = self.answers()
        for output, progress in enumerate(self.progress):
            best = self._best[output]
            if best is None or progress.objective <= best.objective or progress.met:
                name = f"{run.name}, {run.form}"
                self._best[output] = _Outcome(progress.objective, answers[output], name, run.counters)
        return answers

    def hand_over(self, start: Answer) -> None:
        cause = "with the samples separated" if self.separated else "more than estimated"
        self.reason += f" After {self.run.rounds:,} rounds, {cause}, {self.attempt.label} handed over."
        self.earlier_rounds += self.run.rounds
        self.begin(self.index + 1, start)

    def outcome(self, output: int) -> tuple[Answer, Result]:
        """The best answer that was kept, and what is proved of it."""
        best = self._best[output]
        progress = self.progress[output]
        assert best is not None
        if best.objective != progress.objective:
            progress.gap = max(0.0, best.objective - progress.bound)
        history = self.history
        if self.work.outputs > 1:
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
        """For a checkpoint. It may take collectives."""
        return {
            "method": self.attempt.label,
            "run": self.run.state(portable=True),
            "history": list(self.history),
            "bounds": [progress.bound for progress in self.progress],
            "earlier_rounds": self.earlier_rounds,
            "origin": self.work.origin.level,
        }

    def resume(self, state: State) -> None:
        """From the state of this very work, by one of its attempts."""
        self.begin(self.labels.index(state["method"]), None)
        self.run.load(state["run"], portable=True)
        self.history = state["history"]
        self.earlier_rounds = state["earlier_rounds"]
        for progress, bound in zip(self.progress, state["bounds"], strict=True):
            progress.bound = bound
