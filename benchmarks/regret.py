"""The planner's regret: on seeded random problems, the time of "auto" over that of the best solver named by hand.

A named solver is stopped once it has taken longer than the best so far. Times under 5 ms count as 5 ms.
"""

import math
import signal
import sys
import warnings
from statistics import geometric_mean
from typing import Any

import numpy as np
from common import best_of, header, parser_for, row
from sweep import drawn

NAMED = ("working-set", "newton", "quasi-newton", "syscd", "cholesky", "cg", "interior-point")
_LONGEST = 5.0  # seconds
_SHORTEST = 0.005
_LARGEST_GRAM = 3000  # a larger one's factorisation is one long call, which cannot be stopped


def _out_of_time(*_: Any) -> None:
    raise TimeoutError


def seconds_of(model: Any, X: Any, y: Any, limit: float) -> float:
    """Infinite if the solver does not serve, or does not converge within `limit`."""
    signal.signal(signal.SIGALRM, _out_of_time)

    def fit() -> Any:
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            return model.fit(X, y).result_
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    try:
        seconds, result = best_of(fit, budget=0.3, most=3, pause=0)
    except (TimeoutError, ValueError):
        return math.inf
    return max(seconds, _SHORTEST) if result.converged else math.inf


def contest(seed: int, number: int) -> tuple[str, str, float, str, float]:
    """The problem, the method that "auto" ran and its time, and the best named solver and its time."""
    job = drawn(np.random.default_rng([seed, number]))[0]
    model = job.ours()
    auto = seconds_of(model, job.X, job.y, _LONGEST)
    method = model.result_.plan.split(":")[0] if hasattr(model, "result_") else "unfinished"
    best = math.inf
    best_name = "none"
    for name in NAMED:
        is_too_large = name in ("cholesky", "newton") and min(job.X.shape) > _LARGEST_GRAM
        is_too_large |= name == "interior-point" and job.X.shape[1] > _LARGEST_GRAM
        limit = min(_LONGEST, 1.5 * min(best, auto) + 0.02)
        seconds = math.inf if is_too_large else seconds_of(job.ours().set_params(solver=name), job.X, job.y, limit)
        if seconds < best:
            best = seconds
            best_name = name
    if best < auto < math.inf:  # its first turn also met cold caches and fresh memory, which the others were spared
        auto = min(auto, seconds_of(model, job.X, job.y, _LONGEST))
    print(number, job.name, method, f"{auto:.3g}", best_name, f"{best:.3g}", sep="; ", file=sys.stderr, flush=True)
    return job.name, method, auto, best_name, best


def regret(auto: float, best: float) -> float:
    return max(1.0, min(auto, _LONGEST) / best)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fits", type=int, default=60)
    flags = parser.parse_args()
    found = [contest(flags.seed, number) for number in range(flags.fits)]
    found.sort(key=lambda entry: -regret(entry[2], entry[4]))
    regrets = [regret(entry[2], entry[4]) for entry in found]
    header(
        f"{flags.fits} problems, seed {flags.seed}",
        '"auto" starts with',
        "its time (s)",
        "the best named",
        "its time (s)",
        "regret",
    )
    for (name, method, auto, best_name, best), ratio in zip(found[:3], regrets, strict=False):
        row(name, method, auto, best_name, best, f"{ratio:.2f}")
    row("geometric mean", *[""] * 4, f"**{geometric_mean(regrets):.2f}**")
    row("worst", *[""] * 4, f"**{regrets[0]:.2f}**")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
