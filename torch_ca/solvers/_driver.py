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
from .._matrix.digest import digest_of
from .._problems.problem import Answer, Starts
from .._types import Callback, HistoryRow, State
from ._result import Result
from ._solve import Solve, Work

_REFINING_ROUNDS = 30  # the most rounds spent on reaching full precision, once the tolerance is met


class Place(NamedTuple):
    """Identifies one output's solve within a fit: its position in order, and the digest of its problem."""

    number: int
    identity: str | None


class Rule(NamedTuple):
    tol: float
    max_iter: int | None


class Outcome(NamedTuple):
    answer: Answer
    result: Result


Alone = Callable[[int, Answer | None], Outcome]  # solves one output by itself, given its index and a start


def _joint_identity(places: Sequence[Place]) -> str | None:
    identities = [place.identity for place in places]
    return None if None in identities else digest_of(*identities)


class Saver(Protocol):
    """Stores a fit's solves, and gives back those that an earlier run of the same fit stored."""

    def active(self) -> AbstractContextManager[None]: ...

    def replay(self, place: Place, rule: Rule) -> tuple[Answer, Result] | None:
        """Return the stored finished solve, if it is known to be of this very problem and to satisfy `rule`."""

    def state(self, place: Place, labels: Sequence[str]) -> State | None:
        """Return the unfinished solve's state, if it is known to be of this very problem and by one of `labels`."""

    def start(self, place: Place) -> tuple[Answer, int] | None:
        """Return any stored point to start from, and the rounds already spent on it. It must be certified again."""

    def is_unverified(self, number: int) -> bool:
        """Return whether solve `number` has a stored point, but no record of which problem it belongs to."""

    def follow(self, place: Place, state: Callable[[], State] | None) -> None:
        """Register the solve that is under way, with the function that gives its state for saving."""

    def add(self, place: Place, answer: Answer, result: Result, rule: Rule) -> None: ...

    def tables(self) -> dict[str, Tensor]:
        """Return the stored results that are not solves, keyed by identity. Entries added to it are saved too."""

    def save_if_due(self, ask: bool = False) -> None:
        """Save if any rank has requested it. With `ask`, a collective first gathers the latest requests."""


@dataclass(kw_only=True)
class Session:
    """Runs all the solves of one fit. Inside `with`, errors reach all ranks, and signals trigger a checkpoint."""

    comm: Communicator
    tol: float
    max_iter: int | None
    seed: int
    callback: Callback | None = None
    verbose: bool = False
    saver: Saver | None = None
    runs_user_code: bool = False  # whether any rank does, so that it may fail alone
    started: float = field(default_factory=time.perf_counter)
    results: list[Result] = field(default_factory=list)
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
            if self.runs_user_code and self.comm.size > 1:  # user code may have failed after the last collective
                self.comm.sum_numbers(0.0)

    def solve(self, work: Work, starts: Starts, alone: Alone | None = None) -> list[Outcome]:
        """Run the work to the tolerance, unless the checkpoint has its answers.

        If one of several outputs misses the tolerance, `alone` solves it by itself. Without `alone`, the returned
        list ends before that output.
        """
        is_single = work.count == 1 and alone is None
        if self.saver and not is_single and self.saver.is_unverified(len(self.results)):
            # Each stored point is then certified again by itself.
            return [] if alone is None else [alone(output, start) for output, start in enumerate(starts)]
        stored = self._stored(work)
        if len(stored) == work.count or (stored and alone is None):
            self.results += [result for _, result in stored]
            return stored
        solve = self._solved(work, starts)
        must_end = is_single or self._stopped or (self._out_of_rounds(solve) and not solve.run.stalled)
        outcomes = []
        for output, (progress, reached) in enumerate(zip(solve.progress, solve.best_answers(), strict=True)):
            if progress.met or must_end:
                outcomes.append(self._record(solve, output))
            elif alone is None:
                break
            else:
                outcomes.append(alone(output, reached))
        if self.saver:
            self.saver.save_if_due(ask=True)
        return outcomes

    def solve_all(self, work: Work) -> list[Outcome]:
        """Run work whose outputs have no other method to go on with, and record those that fall short as they are."""
        solve = self._solved(work, ())
        return [self._record(solve, output) for output in range(work.count)]

    def take_known(self, answer: Answer, objective: float) -> Outcome:
        """Record an answer that needed no solve. Zero is a lower bound, so its objective is also its gap."""
        result = Result("the constant model", objective, objective, 0.0, converged=True, rounds=0)
        if self.saver:
            self.saver.add(Place(len(self.results), result.solver), answer, result, Rule(self.tol, self.max_iter))
        self.results.append(result)
        return Outcome(answer, result)

    def remembered(self, compute: Callable[[], Tensor], identity: Callable[[], str | None]) -> Tensor:
        """Compute a result that is not a solve, or take it from the checkpoint.

        It counts as a round. A checkpoint keeps it if its identity is known.
        """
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

    def _stored(self, work: Work) -> list[Outcome]:
        """Return the first outputs' solves, as far as the checkpoint can be trusted for them."""
        found: list[Outcome] = []
        while self.saver and len(found) < work.count:
            place = Place(len(self.results) + len(found), work.identity(len(found)))
            stored = self.saver.replay(place, Rule(self.tol, self.max_iter))
            if stored is None:
                break
            found.append(Outcome(*stored))
        return found

    def _begun(self, work: Work, starts: Starts) -> Solve:
        solve = Solve(work, self.seed, self.tol)
        if self.saver is None:
            solve.begin(starts)
            return solve
        places = [Place(len(self.results) + output, work.identity(output)) for output in range(work.count)]
        # A run's state covers all its outputs, so it suits only the same ones.
        whole = places[0] if work.count == 1 else places[0]._replace(identity=_joint_identity(places))
        self.saver.follow(whole, solve.state)
        state = self.saver.state(whole, solve.labels)
        if state is not None:
            solve.resume(state)
            return solve
        starts = list(starts)
        for output, stored in enumerate(map(self.saver.start, places)):
            if stored is not None:
                starts[output] = stored[0]._replace(must_be_used=True)
                solve.earlier_rounds = stored[1]
        solve.begin(starts)
        return solve

    def _solved(self, work: Work, starts: Starts) -> Solve:
        solve = self._begun(work, starts)
        while True:
            self._drive(solve)
            solve.keep()
            is_over = solve.met or self._stopped or not self.tol or self._out_of_rounds(solve)
            if is_over or not solve.hand_over(solve.best_answers()):
                return solve

    def _out_of_rounds(self, solve: Solve) -> bool:
        return self.max_iter is not None and solve.rounds >= self.max_iter

    def _drive(self, solve: Solve) -> None:
        """Take rounds of one attempt until it is done, stuck or out of rounds."""
        run = solve.run
        limit: float = run.limit if self.max_iter is None else self.max_iter - solve.earlier_rounds
        while not self._check(solve) and run.rounds < limit:
            if self.tol and solve.met:
                limit = min(limit, run.rounds + _REFINING_ROUNDS)
            while True:
                if self.saver and run.rounds:
                    self.saver.save_if_due()
                run.step()
                if self._bar is not None:
                    self._bar.update()
                is_doubted = self.tol > 0 and solve.forecast.wants_certificate(solve.iterations)
                if run.rounds >= limit or run.stalled or run.due() or is_doubted:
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
        stuck = self.tol > 0 and (solve.run.stalled or (solve.forecast.is_outpaced() and not solve.met))
        return self._stopped or solve.done or stuck

    def _record(self, solve: Solve, output: int) -> Outcome:
        answer, result = solve.outcome(output)
        if not result.converged and not self._doubt:
            self._doubt = solve.progress[output].doubt
        if self.saver:
            # A solve that the callback stopped was held to no tolerance, so the same fit goes on with it.
            rule = Rule(math.inf if self._stopped else self.tol, self.max_iter)
            self.saver.add(Place(len(self.results), solve.work.identity(output)), answer, result, rule)
        self.results.append(result)
        return Outcome(answer, result)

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
        """Summarise the fit, with one warning at most. Solves before `model_from` only served to choose the model."""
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
