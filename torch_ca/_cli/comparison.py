"""Time the s-step method at several values of `s` over the same steps, and the default solver too."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._comm import Communicator
from .._matrix import Shard
from ..solvers import Result, SStep

_WHOLE_SECONDS = 60.0  # the longest estimate at which a row still takes all the steps
_PART_SECONDS = 15.0  # a row that would take longer gets this long, which shows its rate and the start of its curve
_TRIAL_SECONDS = 0.2  # a trial this long gives the rate, whatever the noise of single rounds
_TRIAL_GROWTH = 4  # so that the earlier trials add only a third to the last one


class _Timed(NamedTuple):
    result: Result
    rounds: int  # the rounds of the longest solve, if there is one for each class or target


@dataclass
class Comparison:
    """Fits copies of one model, with other solvers. Every rank takes part, and all make the same fits."""

    model: Any
    X: Shard
    y: np.ndarray
    fit_options: Mapping[str, Any]
    comm: Communicator

    def _fit(self, **settings: Any) -> _Timed:
        model = clone(self.model).set_params(checkpoint=None, callback=None, verbose=False, **settings)
        if hasattr(model, "probability"):  # its folds are no part of the solve
            model.probability = False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # most of these fits are meant to stop short
            model.fit(self.X, self.y, **self.fit_options)
        return _Timed(model.result_, int(np.max(model.n_iter_)))

    def _within_time(self, rounds: float, **settings: Any) -> _Timed:
        """Take up to so many rounds, or a part of them if short trials show that all would take too long."""
        self._fit(max_iter=1, **settings)  # compiles or loads the kernels
        trial = 1
        seconds = 0.0
        while seconds < _TRIAL_SECONDS:
            trial = int(min(trial * _TRIAL_GROWTH, rounds))
            timed = self._fit(max_iter=trial, **settings)
            if trial == rounds or timed.rounds < trial:
                return timed
            seconds = max(self.comm.notes(timed.result.seconds - timed.result.history[0]["seconds"]))
        if rounds * seconds / trial > _WHOLE_SECONDS:
            rounds = min(rounds, max(trial, _PART_SECONDS * trial / seconds))
        return self._fit(max_iter=int(rounds), **settings)

    def _s_step_rows(self, values: Sequence[int]) -> dict[int, Result]:
        """Return a result for each `s`. The largest runs to the tolerance, and so decides how many steps all take."""
        own = self.model.solver if isinstance(self.model.solver, SStep) else SStep()
        solvers = {s: replace(own, s=s) for s in sorted(set(values))}
        largest = max(values)
        most_rounds = math.inf if self.model.max_iter in (None, -1) else self.model.max_iter
        first = self._within_time(most_rounds, solver=solvers[largest])
        if _has_inner_solves(first.result):
            others = {s: self._within_time(most_rounds, solver=solvers[s]).result for s in solvers if s != largest}
            results = others | {largest: first.result}
            return {s: _noting(result, stopped_short=not result.converged) for s, result in results.items()}
        steps = largest * max(1, first.rounds)
        common = math.lcm(*solvers)
        if common <= max(steps, _TRIAL_GROWTH * largest):  # otherwise each rounds up, by less than its s
            steps = common * math.ceil(steps / common)
        rows = {}
        for s, solver in solvers.items():
            rounds = math.ceil(steps / s)
            is_known = s == largest and rounds == first.rounds == first.result.rounds
            result, taken = first if is_known else self._within_time(rounds, solver=solver, tol=0)
            rows[s] = _noting(result, steps=s * taken, all_steps=s * rounds if 0 < taken < rounds else 0)
        rows[largest] = _noting(rows[largest], stopped_short=not first.result.converged)
        return rows

    def results(self, values: Sequence[int]) -> dict[str, Result]:
        """Return a row for each `s`, for the default solver, and for the model's own solver if that is another."""
        rows = {f"s = {s}": result for s, result in self._s_step_rows(values).items()}
        solvers = {"auto": "auto"}
        own = self.model.solver
        if not isinstance(own, SStep):
            solvers[own if isinstance(own, str) else type(own).__name__] = own
        for name, solver in solvers.items():
            self._fit(solver=solver)  # a whole fit, since a late round or a hand-over may load more kernels
            rows[name] = self._fit(solver=solver).result
        return rows


def _noting(result: Result, **details: int | bool) -> Result:
    """Add those of the details that are not zero or false."""
    return replace(result, details=result.details | {name: value for name, value in details.items() if value})


def _has_inner_solves(result: Result) -> bool:
    """Say whether a round was a Newton step, whose inner solve takes as many s-step rounds as it needs."""
    return result.solver.startswith("Newton with") and "s-step" in result.solver


def _cells(result: Result) -> dict[str, str]:
    return {
        "steps": f"{result.details['steps']:,}" if "s-step" in result.solver and "steps" in result.details else "-",
        "bytes sent": f"{result.bytes_sent:,}",
        "waiting": f"{result.wait_seconds / result.seconds if result.seconds else 0:.0%}",
        "objective": f"{result.objective:.10g}",
        "gap": f"{result.relative_gap:.1e}",
        "rounds": str(result.rounds),
        "collectives": str(result.collectives),
        "seconds": f"{result.seconds:.3f}",
    }


def labelled(results: Mapping[str, Result]) -> dict[str, Result]:
    """Mark the names of the fits of which only a part was timed."""
    return {f"{name} (part)" if "all_steps" in result.details else name: result for name, result in results.items()}


def _notes(results: Mapping[str, Result], ranks: int) -> list[str]:
    notes = []
    seconds = {}
    for name, result in results.items():
        if not name.startswith("s = "):
            continue
        seconds[name] = result.seconds
        if "stopped_short" in result.details:
            notes.append(f"{name} was stopped short of the tolerance, by the limit on its time or by --max-iter.")
        if "all_steps" in result.details:
            steps, wanted = result.details["steps"], result.details["all_steps"]
            setup = result.history[0]["seconds"]
            seconds[name] = setup + (result.seconds - setup) * wanted / steps
            notes.append(
                f"{name} was timed on a part, {steps:,} of the {wanted:,} steps. "
                f"At that rate, all would take about {seconds[name]:,.0f} seconds."
            )
    if any(_has_inner_solves(results[name]) for name in seconds):
        notes.append(
            "On this loss the steps serve Newton's method, whose inner solves end by their gaps, so they differ."
        )
    elif len(seconds) > 1:
        first, *others = seconds
        best = min(others, key=seconds.__getitem__)
        notes.append(f"Over the same steps, {best} is {seconds[first] / seconds[best]:.3g} times as fast as {first}.")
    if ranks == 1:
        notes.append("One process has no collectives to save. Start this with torchrun to see what s is for.")
    return notes


def table(results: Mapping[str, Result], ranks: int) -> list[str]:
    """Lay the results out as lines: a header, a row for each, and notes on how to read them."""
    cells = {name: _cells(result) for name, result in labelled(results).items()}
    rows = [["solver", *next(iter(cells.values()))], *([name, *row.values()] for name, row in cells.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, row, widths[1:])]) for name, *row in rows]
    return [*lines, *_notes(results, ranks)]
