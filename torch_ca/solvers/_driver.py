"""The one loop that runs every solver: stopping, history, progress, callbacks and checkpoints."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from .._comm import Communicator
from .._io.checkpoint import Checkpointer
from .._problems.problem import Answer, Certifiable, Certificate
from ._run import Run

_FULL_PRECISION = 1e-14
_REFINING_ROUNDS = 30


@dataclass
class Result:
    """What a fit proved, and what it cost. `objective` is at most `gap` above the optimum.

    `relative_gap` is `gap` over the objective of the model with zero coefficients. For a fit of several problems
    (targets, classes, folds) objective, gap and rounds are sums, and `relative_gap` is the largest.
    `history` has a row for each certificate. `details` holds a solver's own figures, such as the `s` it chose.
    """

    solver: str
    objective: float
    gap: float
    relative_gap: float
    converged: bool
    rounds: int
    collectives: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    wait_seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list, repr=False)
    details: dict[str, Any] = field(default_factory=dict)


@dataclass
class Session:
    """All the solves of one fit."""

    comm: Communicator
    tol: float
    max_iter: int | None
    seed: int
    callback: Callable[[dict[str, float]], Any] | None = None
    verbose: bool = False
    checkpointer: Checkpointer | None = None
    started: float = field(default_factory=time.perf_counter)
    results: list[Result] = field(default_factory=list)
    replayed: bool = False  # whether the last answer came from the checkpoint, with its problem left untouched
    _stopped: bool = False

    def solve(self, start: Callable[[int], Run[Any]]) -> Answer:
        """Run `start(seed)` to the tolerance, unless the checkpoint already has its answer."""
        checkpointer = self.checkpointer
        saved = checkpointer.finished(len(self.results), self.tol, self.max_iter) if checkpointer else None
        self.replayed = saved is not None
        if saved is not None:
            self.results.append(Result(**saved[1] | {"converged": saved[1]["relative_gap"] <= self.tol}))
            return Answer(*saved[0])
        run = start(self.seed)
        self.results.append(self._drive(run))
        answer: Answer = run.problem.answer()
        if checkpointer:
            checkpointer.add(answer, asdict(self.results[-1]), self.tol, self.max_iter)
        return answer

    @property
    def unwatched(self) -> bool:
        """Whether solves may be done out of the driver's sight, and handed to `record`."""
        return bool(self.tol) and self.callback is None and self.checkpointer is None and not self.verbose

    def _row(self, problem: Certifiable, rounds: int, objective: float, gap: float) -> dict[str, float]:
        return {
            "round": rounds,
            "seconds": time.perf_counter() - self.started,
            "collectives": self.comm.collectives,
            "bytes_sent": self.comm.bytes_sent,
            "objective": objective * problem.scale,
            "relative_gap": gap / problem.baseline if problem.baseline else 0.0,
        }

    def record(self, name: str, problem: Certifiable, certificate: Certificate) -> None:
        """Add a solve that reached the tolerance in one round."""
        gap = max(0.0, certificate.objective - certificate.bound)
        row = self._row(problem, 1, certificate.objective, gap)
        self.results.append(
            Result(name, row["objective"], gap * problem.scale, row["relative_gap"], True, 1, history=[row])
        )

    def _drive(self, run: Run[Any]) -> Result:
        problem, checkpointer = run.problem, self.checkpointer
        history: list[dict[str, float]] = []
        bound = -math.inf
        if checkpointer and (saved := checkpointer.unfinished()):
            run.load(saved["run"], True)
            history, bound = saved["history"], saved["bound"]
        limit, allowed = self.max_iter or run.limit, self.tol * problem.baseline
        run.goal = min(allowed, _FULL_PRECISION * problem.baseline) if run.full_precision else allowed
        bar = self._bar(run)

        def check() -> bool:
            """Certify, and say whether to stop."""
            nonlocal bound, limit
            objective, newest = run.certify()
            if not math.isfinite(objective):
                raise ValueError("The objective overflowed. Scale X and y nearer to 1.")
            bound, before = max(bound, newest, 0.0), run.gap
            run.gap = max(0.0, objective - bound)
            row = self._row(problem, run.rounds, objective, run.gap)
            history.append(row)
            if bar is not None:
                bar.set_postfix_str(f"gap {row['relative_gap']:.1e}, goal {self.tol:.0e}", refresh=False)
                bar.update(run.rounds - bar.n)
            if self.callback is not None and self.callback(row) is True:
                self._stopped = True
            if self.tol and run.gap <= allowed:  # an eager run goes on only while it is getting somewhere
                limit = min(limit, run.rounds + (_REFINING_ROUNDS if run.gap < 0.9 * before else 0))
            return self._stopped or not problem.baseline or (run.gap <= run.goal and (self.tol > 0 or not run.rounds))

        try:
            done = check()
            while not done and run.rounds < limit:
                run.step()
                done = (run.rounds >= limit or run.due()) and check()
                # A condensed problem sends nothing, so its ranks cannot vote until it ends.
                if checkpointer and not done and problem.comm.size == self.comm.size and checkpointer.due():
                    checkpointer.note({"run": run.state(True), "history": history, "bound": bound})
                    checkpointer.save()
            if checkpointer:  # so that a tighter tol can go on from here
                checkpointer.note({"run": run.state(True), "history": list(history), "bound": bound})
            if run.rounds and run.gap <= allowed and run.finish():
                check()
        finally:
            if bar is not None:
                bar.close()
        last, converged = history[-1], run.gap <= allowed or not problem.baseline
        name, gap = f"{run.name}, {problem.form}", run.gap * problem.scale
        figures = last["objective"], gap, last["relative_gap"], converged, run.rounds
        return Result(name, *figures, history=history, details=run.counters)

    def _bar(self, run: Run[Any]) -> Any:
        if not self.verbose or self.comm.rank:
            return None
        from tqdm import tqdm

        return tqdm(desc=run.name, total=self.max_iter, unit=" rounds", leave=False)

    def result(self, model_from: int = 0) -> Result:
        """Sum up, with one warning at most. Solves before `model_from` only served to choose the model."""
        results, final, comm = self.results, self.results[model_from:], self.comm
        worst = max(result.relative_gap for result in results)
        converged = all(result.converged for result in results)
        if not converged and not self._stopped:
            from sklearn.exceptions import ConvergenceWarning

            message = f"Stopped with a relative duality gap of {worst:.2e}, above tol={self.tol:g}."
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
        )
