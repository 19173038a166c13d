"""The one loop that runs every solver: history, progress, callbacks, checkpoints, and the hand-over between methods."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from types import TracebackType
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from .._comm import Communicator
from .._problems.problem import Answer, Certificate
from .._storage.checkpoint import Checkpointer
from .._types import Callback, HistoryRow, State
from ._result import Result
from ._run import Run
from ._stopping import Progress

_REFINING_ROUNDS = 30  # the most that are spent on full precision, once a fit could have stopped


class Attempt(NamedTuple):
    label: str  # of the method, as a checkpoint records it
    start: Callable[[int, Answer | None], Run[Any]]  # from a seed, and a point to start at
    patience: float = math.inf  # rounds, after which the next attempt takes over
    least: float = 0.0  # a share of the baseline; the next attempt also takes over from an objective below it

    def outgrown(self, progress: Progress) -> bool:
        return bool(self.least) and not progress.met and progress.objective < self.least * progress.baseline


@dataclass
class _Solve:
    """One objective's way through its attempts."""

    progress: Progress
    history: list[HistoryRow] = field(default_factory=list)
    earlier_rounds: int = 0  # of attempts that have handed over


@dataclass
class Session:
    """All the solves of one fit. Inside `with`, autograd is off, and a checkpoint answers signals."""

    comm: Communicator
    tol: float
    max_iter: int | None
    seed: int
    callback: Callback | None = None
    verbose: bool = False
    checkpointer: Checkpointer | None = None
    started: float = field(default_factory=time.perf_counter)
    results: list[Result] = field(default_factory=list)
    replayed: bool = False  # whether the last answer came from the checkpoint, with its problem left untouched
    _stopped: bool = False
    _doubt: str = ""
    _exits: ExitStack = field(default_factory=ExitStack)

    def __enter__(self) -> None:
        self._exits.enter_context(self.comm.relaying_errors())
        if self.checkpointer:
            self._exits.enter_context(self.checkpointer.active())
        self._exits.enter_context(torch.no_grad())

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._exits.__exit__(kind, error, trace)

    def solve(self, attempts: Sequence[Attempt], plan: str, start: Answer | None = None) -> Answer:
        """Run the first attempt to the tolerance, unless the checkpoint already has the answer."""
        checkpointer = self.checkpointer
        finished = checkpointer.finished(len(self.results), self.tol, self.max_iter) if checkpointer else None
        self.replayed = finished is not None
        if finished is not None:
            self.results.append(Result(**finished[1] | {"converged": finished[1]["relative_gap"] <= self.tol}))
            return Answer(*finished[0])
        saved = checkpointer.unfinished() if checkpointer else None
        solve, best = _Solve(Progress(self.tol)), None
        labels = [attempt.label for attempt in attempts]
        if checkpointer and saved:
            saved["method"] = saved["method"] or checkpointer.first_method(saved, labels)
            attempts = attempts[labels.index(saved["method"]) :] if saved["method"] in labels else attempts
            start = start if saved["method"] in labels else checkpointer.point_of(saved)
            solve = _Solve(Progress(self.tol, saved["bound"]), saved["history"], saved["earlier_rounds"])
        for attempt in attempts:
            run = attempt.start(self.seed, start)
            if saved and saved["method"] == attempt.label:
                run.load(saved["run"], True)
            elif saved:
                solve.earlier_rounds += saved["run"]["rounds"]
            self._drive(run, solve, attempt if attempt is not attempts[-1] else Attempt(attempt.label, attempt.start))
            saved, start, progress = None, run.problem.answer(), solve.progress
            solve.earlier_rounds += run.rounds
            if best is None or progress.objective <= best[0] or progress.met:
                best = progress.objective, start, run
            if progress.met or self._stopped or not self.tol or solve.earlier_rounds >= (self.max_iter or math.inf):
                break
            if attempt is not attempts[-1]:
                cause = "with the samples separated" if attempt.outgrown(progress) else "more than estimated"
                plan += f" After {run.rounds:,} rounds, {cause}, {attempt.label} handed over."
        assert best is not None
        objective, answer, run = best
        progress.gap = progress.gap if objective == progress.objective else max(0.0, objective - progress.bound)
        self._doubt = self._doubt if progress.converged else self._doubt or progress.doubt
        figures = objective, progress.gap, progress.relative_gap, progress.converged, solve.earlier_rounds
        name = f"{run.name}, {run.problem.form}"
        self.results.append(Result(name, *figures, history=solve.history, details=run.counters, plan=plan))
        if checkpointer:  # a solve that the callback stopped was held to no tolerance, so the same fit goes on with it
            checkpointer.add(answer, asdict(self.results[-1]), math.inf if self._stopped else self.tol, self.max_iter)
        return answer

    def _drive(self, run: Run[Any], solve: _Solve, attempt: Attempt) -> None:
        problem, checkpointer, progress = run.problem, self.checkpointer, solve.progress
        limit = min(
            self.max_iter - solve.earlier_rounds if self.max_iter else run.limit,
            attempt.patience if self.tol else math.inf,
        )
        problem.resolution = self.tol * problem.baseline
        bar = (
            tqdm(desc=run.name, total=self.max_iter, unit=" rounds", leave=False)
            if self.verbose and not self.comm.rank
            else None
        )

        def check() -> bool:
            """Certify, and say whether to stop."""
            nonlocal limit
            progress.observe(run.certify(), problem.baseline, problem.scale, problem.floor)
            run.gap, run.goal = progress.gap / problem.scale, progress.goal(run.full_precision) / problem.scale
            problem.resolution = progress.wanted / problem.scale
            solve.history.append(row := self._row(solve.earlier_rounds + run.rounds, progress))
            if bar is not None:
                bar.set_postfix_str(f"gap {row['relative_gap']:.1e}, goal {self.tol:.0e}", refresh=False)
                bar.update(run.rounds - bar.n)
            if self.callback is not None and self.callback(row) is True:
                self._stopped = True
            if self.tol and progress.met:
                limit = min(limit, run.rounds + _REFINING_ROUNDS)
            stuck = run.stalled or attempt.outgrown(progress)
            return self._stopped or progress.done(run.full_precision) or (stuck and self.tol > 0)

        def state() -> State:
            own = {"history": list(solve.history), "bound": progress.bound, "earlier_rounds": solve.earlier_rounds}
            return {"method": attempt.label, "run": run.state(True), **own}

        try:
            done = check()
            while not done and run.rounds < limit:
                run.step()
                done = (run.rounds >= limit or run.stalled or run.due()) and check()
                if checkpointer and not done and checkpointer.due():
                    checkpointer.note(state())
                    checkpointer.save()
            if checkpointer:  # so that a tighter tol can go on from here
                checkpointer.note(state())
            if run.rounds and progress.converged and run.finish():
                check()
        finally:
            if bar is not None:
                bar.close()

    @property
    def unwatched(self) -> bool:
        """Whether solves may be done out of the driver's sight, and handed to `record`."""
        return bool(self.tol) and self.callback is None and self.checkpointer is None and not self.verbose

    def _row(self, rounds: int, progress: Progress) -> HistoryRow:
        return {
            "round": rounds,
            "seconds": time.perf_counter() - self.started,
            "collectives": self.comm.collectives,
            "bytes_sent": self.comm.bytes_sent,
            "objective": progress.objective,
            "relative_gap": progress.relative_gap,
        }

    def judge(self, certificate: Certificate, baseline: float, scale: float) -> Progress:
        return Progress(self.tol).observe(certificate, baseline, scale)

    def record(self, name: str, progress: Progress, plan: str, rounds: int = 1) -> None:
        """Add a solve that met the stopping rule."""
        figures = progress.objective, progress.gap, progress.relative_gap, True, rounds
        self.results.append(Result(name, *figures, history=[self._row(rounds, progress)], plan=plan))

    def result(self, model_from: int = 0) -> Result:
        """Sum up, with one warning at most. Solves before `model_from` only served to choose the model."""
        results, final, comm = self.results, self.results[model_from:], self.comm
        worst = max(result.relative_gap for result in results)
        converged = all(result.converged for result in results)
        if not converged and not self._stopped:
            from sklearn.exceptions import ConvergenceWarning

            message = f"Stopped with a relative duality gap of {worst:.2e}, above tol={self.tol:g}"
            message += f": {self._doubt}." if self._doubt else "."
            warnings.warn(f"{message} Scale the features, or raise max_iter or tol.", ConvergenceWarning, stacklevel=3)
        return Result(
            results[-1].solver,
            sum(result.objective for result in final),
            sum(result.gap for result in final),
            max(result.relative_gap for result in final),
            converged,
            sum(result.rounds for result in results),
            comm.collectives,
            comm.bytes_sent,
            time.perf_counter() - self.started,
            comm.wait_seconds,
            [row for result in final for row in result.history],
            results[-1].details,
            results[-1].plan,
        )
