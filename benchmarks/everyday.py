"""Default fits with an intercept, beside the fastest peer that reaches the same objective.

A peer's tolerance is tightened until its objective is within 1e-4 of ours, relative to the constant model's, and only
that last fit is timed. Each side runs in a process of its own, so that it can be stopped.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

from common import best_of, header, panels, row, run_parts, stoppable, timed
from jobs import Job, everyday, models, strengths, suite

_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
_ACCURACY = 1e-4
_LONGEST = 30.0  # seconds for one fit
_MOST_LEAD = 20  # a peer is stopped at this many times our time


def _attempts(pipe: Any, job: Job, make: Callable[[float], Any], enough: float) -> None:
    """Sends the seconds and the objective of the first fit that is good enough. Sends None as each fit starts."""
    rows = slice(None, None, max(1, len(job.y) // 500))
    options = {name: values[rows] for name, values in job.options.items()}
    make(1e-1).fit(job.X[rows], job.y[rows], **options)  # so that imports and compilation are done

    def fit() -> Any:
        pipe.send(None)
        return make(tol).fit(job.X, job.y, **job.options)

    for tol in _TOLERANCES:  # noqa: B007
        time.sleep(0.1)
        seconds, model = timed(fit)
        if (value := job.objective(model, job.X, job.y)) <= enough:
            seconds = min(seconds, best_of(fit, 1.0, 2)[0]) if seconds < 4 or enough == math.inf else seconds
            converged = getattr(getattr(model, "result_", None), "converged", True)
            return pipe.send((seconds if converged else math.inf, value))


def attempt(job: Job, make: Callable[[float], Any], enough: float, patience: float) -> tuple[float, float]:
    return stoppable(partial(_attempts, job=job, make=make, enough=enough), 1.1 * patience + 1)


def race(job: Job) -> float:
    ours, value = attempt(job, lambda _: job.ours(), math.inf, _LONGEST)
    best = min(_LONGEST, _MOST_LEAD * ours)
    name = ""
    for peer, make in job.peers.items():
        seconds = attempt(job, make, value + _ACCURACY, best)[0]
        best, name = (seconds, peer) if seconds < best else (best, name)
    ratio = max(best / ours, 0.01)
    over = "" if name else "over "
    row(job.name, ours, name or "none in time", f"{over}{best:.2g}", f"{over}{ratio:.{1 + (ratio < 1)}f}")
    return ratio


def table(jobs: Callable[[Any], Any], plot: str | None, flags: Any) -> None:
    header("job", "torch_ca (s)", "fastest peer", "its time (s)", "times as fast")
    ratios = {job.name: race(job) for job in jobs(flags.data) if flags.match in job.name}
    row("geometric mean", "", "", "", f"**{geometric_mean(ratios.values()):.1f}**")
    row("worst", "", "", "", f"**{min(ratios.values()):.2f}**")
    if plot:
        figure, (axes,) = panels(1)
        figure.set_size_inches(7, 4.4)
        names = sorted(ratios, key=ratios.__getitem__)
        colours = ["C0" if ratios[name] >= 1 else "C3" for name in names]
        axes.barh(names, [ratios[name] - 1 for name in names], left=1, color=colours)
        axes.set(xscale="log", xlabel="times as fast as the fastest peer, on 2 cores")
        axes.set_xticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
        axes.tick_params(axis="y", labelsize=8)
        figure.savefig(flags.out / plot, dpi=90)


if __name__ == "__main__":
    parts = {"everyday": (everyday, "everyday.png"), "suite": (suite, None), "models": (models, None)}
    parts["strengths"] = (strengths, None)
    run_parts(__doc__, {name: partial(table, *part) for name, part in parts.items()})
