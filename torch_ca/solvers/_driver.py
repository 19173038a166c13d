"""The one loop that runs every solver, with its history, progress bar, callback and checkpoints."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from types import TracebackType
from typing import NamedTuple, Protocol

from torch import Tensor
from tqdm import tqdm

from .._comm import Communicator
from .._problems.problem import Answer
from .._types import Callback, HistoryRow, State
from ._result import Result
from ._solve import Solve, Work

_REFINING_ROUNDS = 30  # the most that are spent on full precision, once a fit could have stopped


class Place(NamedTuple):
    """Of one output's solve within a fit."""

    number: int
    identity: str | None


class Rule(NamedTuple):
    tol: float
    max_iter: int | None


class Saver(Protocol):
    """Keeps a fit's solves, and gives back what an earlier run of it has kept."""

    def active(self) -> AbstractContextManager[None]: ...

    def replay(self, place: Place, rule: Rule) -> tuple[Answer, Result] | None:
        """The finished solve, if it is known to be of this very problem and to be good enough."""

    def state(self, place: Place, labels: Sequence[str]) -> State | None:
        """The unfinished solve, if it is known to be of this very problem and by one of these methods."""

    def start(self, place: Place) -> tuple[Answer, int] | None:
        """Any stored point, to be certified again, and the rounds that count as spent on it."""

    def is_unverified(self, number: int) -> bool:
        """Whether it has a point for that solve, and cannot know of which problem."""

    def follow(self, place: Place, state: Callable[[], State] | None) -> None:
        """Say which solve is under way."""

    def add(self, place: Place, answer: Answer, result: Result, rule: Rule) -> None: ...

    def tables(self) -> dict[str, Tensor]:
        """Results other than solves, by their identities. What is added is saved."""

    def save_if_due(self, ask: bool = False) -> None:
        """With `ask`, a collective first finds out whether any rank wants to."""


@dataclass(kw_only=True)
class Session:
    """All the solves of one fit. Inside `with`, errors reach all ranks, and a checkpoint answers signals."""

    comm: Communicator
    tol: float
    max_iter: int | None
    seed: int
    callback: Callback | None = None
    verbose: bool = False
    saver: Saver | None = None
    runs_user_code: bool = False  # on any rank
    started: float = field(default_factory=time.perf_counter)
    results: list[Result] = field(default_factory=list)
    replayed: bool = False  # whether the last answer came from the checkpoint, with its problem left untouched
    _stopped: bool = False
    _doubt: str = ""
    _bar: tqdm | None = None
    _exits: ExitStack = field(default_factory=ExitStack)

    def __enter__(self) -> None:
        self._exits.enter_context(self._running())

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._exits.__exit__(kind, error, trace)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self.comm.relaying_errors())
            if self.saver:
                stack.enter_context(self.saver.active())
            if self.verbose and self.comm.rank == 0:
                self._bar = stack.enter_context(tqdm(unit=" rounds", leave=False))
            yield
            if self.runs_user_code and self.comm.size > 1:  # it may have failed after the last collective
                self.comm.sum_numbers(0.0)

    def solve(self, work: Work, start: Answer | None = None) -> Answer:
        """Run work of one output to the tolerance, unless the checkpoint has its answer."""
        stored = self._stored(work)
        self.replayed = bool(stored)
        if stored:
            return self._replay(stored)[0]
        solve = self._solved(work, start)
        answer = self._record(solve, 0)
        if self.saver:
            self.saver.save_if_due(ask=True)
        return answer

    def solve_together(self, work: Work, alone: Callable[[int], Answer] | None = None) -> list[Answer]:
        """Run work of several outputs. One that falls short is solved `alone`; without that, the list ends before
        it."""
        if self.saver and self.saver.is_unverified(len(self.results)):  # each point is certified again by itself
            return [] if alone is None else [alone(output) for output in range(work.outputs)]
        stored = self._stored(work)
        self.replayed = len(stored) == work.outputs or (bool(stored) and alone is None)
        if self.replayed:
            return self._replay(stored)
        solve = self._solved(work, None)
        must_end = self._stopped or (self._out_of_rounds(solve) and not solve.run.stalled)
        answers = []
        for output, progress in enumerate(solve.progress):
            if progress.met or must_end:
                answers.append(self._record(solve, output))
            elif alone is None:
                break
            else:
                answers.append(alone(output))
        if self.saver:
            self.saver.save_if_due(ask=True)
        return answers

    def remembered(self, compute: Callable[[], Tensor], identity: Callable[[], str | None]) -> Tensor:
        """A step that is no solve. It counts as a round, and a checkpoint keeps it if its identity can be known."""
        key = identity() if self.saver else None
        if self.saver is None or key is None:
            table = compute()
        else:
            tables = self.saver.tables()
            if key not in tables:
                tables[key] = compute()
            table = tables[key]
            self.saver.save_if_due(ask=True)
        if self._bar is not None:
            self._bar.update()
        return table

    def _stored(self, work: Work) -> list[tuple[Answer, Result]]:
        """The first outputs' solves, as far as the checkpoint can be trusted for them."""
        found: list[tuple[Answer, Result]] = []
        while self.saver and len(found) < work.outputs:
            place = Place(len(self.results) + len(found), work.identity(len(found)))
            stored = self.saver.replay(place, Rule(self.tol, self.max_iter))
            if stored is None:
                break
            found.append(stored)
        return found

    def _replay(self, stored: list[tuple[Answer, Result]]) -> list[Answer]:
        self.results += [result for _, result in stored]
        return [answer for answer, _ in stored]

    def _begun(self, work: Work, start: Answer | None) -> Solve:
        solve = Solve(work, self.seed, self.tol)
        if self.saver is None:
            solve.begin(0, start)
            return solve
        place = Place(len(self.results), work.identity(0))
        self.saver.follow(place, solve.state)
        state = self.saver.state(place, solve.labels)
        if state is not None:
            solve.resume(state)
            return solve
        if work.outputs == 1 and (stored := self.saver.start(place)) is not None:
            start, solve.earlier_rounds = stored
            solve.begin(solve.first_to_use(start), start)
        else:
            solve.begin(0, start)
        return solve

    def _solved(self, work: Work, start: Answer | None) -> Solve:
        solve = self._begun(work, start)
        while True:
            self._drive(solve)
            answers = solve.keep()
            if solve.met or self._stopped or not self.tol or self._out_of_rounds(solve) or not solve.has_successor:
                return solve
            solve.hand_over(answers[0])

    def _out_of_rounds(self, solve: Solve) -> bool:
        return self.max_iter is not None and solve.rounds >= self.max_iter

    def _drive(self, solve: Solve) -> None:
        """Take rounds of one attempt until it is done, stuck or out of time."""
        run = solve.run
        limit: float = run.limit if self.max_iter is None else self.max_iter - solve.earlier_rounds
        if self.tol:
            limit = min(limit, solve.patience)
        while not self._check(solve) and run.rounds < limit:
            if self.tol and solve.met:
                limit = min(limit, run.rounds + _REFINING_ROUNDS)
            while True:
                if self.saver and run.rounds:
                    self.saver.save_if_due()
                run.step()
                if self._bar is not None:
                    self._bar.update()
                if run.rounds >= limit or run.stalled or run.due():
                    break
        if run.rounds and solve.progress[0].converged and run.finish():
            self._check(solve)

    def _check(self, solve: Solve) -> bool:
        """Certify, report, and say whether the attempt should stop."""
        solve.certify()
        row: HistoryRow = {
            "round": solve.rounds,
            "seconds": time.perf_counter() - self.started,
            "collectives": self.comm.collectives,
            "bytes_sent": self.comm.bytes_sent,
            "objective": sum(progress.objective for progress in solve.progress),
            "relative_gap": max(progress.relative_gap for progress in solve.progress),
        }
        solve.history.append(row)
        if self._bar is not None:
            self._bar.set_description_str(solve.run.name, refresh=self._bar.desc != solve.run.name)
            self._bar.set_postfix_str(f"gap {row['relative_gap']:.1e}, goal {self.tol:.0e}", refresh=False)
        if self.callback is not None and self.callback(row) is True:
            self._stopped = True
        stuck = self.tol > 0 and (solve.run.stalled or solve.separated)
        return self._stopped or solve.done or stuck

    def _record(self, solve: Solve, output: int) -> Answer:
        answer, result = solve.outcome(output)
        if not result.converged and not self._doubt:
            self._doubt = solve.progress[output].doubt
        if self.saver:
            # A solve that the callback stopped was held to no tolerance, so the same fit goes on with it.
            rule = Rule(math.inf if self._stopped else self.tol, self.max_iter)
            self.saver.add(Place(len(self.results), solve.work.identity(output)), answer, result, rule)
        self.results.append(result)
        return answer

    def _warn_unconverged(self) -> None:
        from sklearn.exceptions import ConvergenceWarning

        worst = max(result.relative_gap for result in self.results)
        cause = f": {self._doubt}" if self._doubt else ""
        warnings.warn(
            f"Stopped with a relative duality gap of {worst:.2e}, above tol={self.tol:g}{cause}. "
            "Scale the features, or raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=4,
        )

    def result(self, model_from: int = 0) -> Result:
        """Sum up, with one warning at most. Solves before `model_from` only served to choose the model."""
        final = self.results[model_from:]
        last = self.results[-1]
        converged = all(result.converged for result in self.results)
        if not converged and not self._stopped:
            self._warn_unconverged()
        return Result(
            solver=last.solver,
            objective=sum(result.objective for result in final),
            gap=sum(result.gap for result in final),
            relative_gap=max(result.relative_gap for result in final),
            converged=converged,
            rounds=sum(result.rounds for result in self.results),
            collectives=self.comm.collectives,
            bytes_sent=self.comm.bytes_sent,
            seconds=time.perf_counter() - self.started,
            wait_seconds=self.comm.wait_seconds,
            history=[row for result in final for row in result.history],
            details=last.details,
            plan=last.plan,
        )
