"""Seeded random fits beside scikit-learn, over model, rows, width, density, outputs, dtype, units and strength.

A fit is slow if it takes over twice scikit-learn's time plus 20 ms. Only scikit-learn's fits that reach the optimum
count, to within 1e-3 of the constant model's objective, and its tolerance is tightened until they do. If ours
runs out of time, the optimum is unknown, and theirs counts if it stopped before its max_iter.
"""

import math
import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from common import best_of, header, parser_for, row, stoppable, timed
from data import alpha_max
from jobs import Job, lasso, logistic, machine, ridge
from sklearn import linear_model, svm
from threadpoolctl import threadpool_limits

_LONGEST = 10  # seconds
_SETTLING = 0.15  # seconds for which BLAS threads spin after making the data. The peer has a process without them
_MOST_ENTRIES = 4e6  # times the outputs' square root, so that 200 fits take minutes


def drawn(random: np.random.Generator) -> tuple[Job, Any]:
    """A job, and scikit-learn's default estimator for it."""
    kind = random.choice(["lasso", "ridge", "logistic", "l1", "squared_hinge", "hinge"])
    outputs = int(random.choice([1, 1, 3, 10])) if kind not in ("lasso", "l1") else 1
    rows = math.inf
    width = 1
    density = 1.0
    while not 1 <= width * density <= _MOST_ENTRIES / rows / outputs**0.5 or width * outputs > 1e5:
        rows = int(10 ** random.uniform(2, 6))
        width = int(10 ** random.uniform(0.5, 4.7))
        density = float(random.choice([1.0, 1.0, 0.1, 0.01, 0.001]))
    X: Any = random.normal(size=(int(rows), width if density == 1 else 1))
    if density < 1:
        X = sp.csr_matrix(sp.random_array((rows, width), density=density, rng=random))
    elif random.random() < 0.5:
        X = X + X[:, :1] + 1
    scores = X @ (random.normal(size=(width, outputs)) * (random.random((width, 1)) < max(0.2, 3 / width)))
    scores = (scores - scores.mean(0)) / (scores.std() or 1) + 0.5 * random.normal(size=scores.shape)
    units = random.choice(["even", "even", "uneven", "one large"])
    dtype = random.choice(["float64", "float32"])
    scales = 10 ** random.uniform(-1, 2, width) if units == "uneven" else np.ones(width)
    scales[0] *= 1e4 if units == "one large" else 1
    X = (X * scales if density == 1 else sp.csr_matrix(X.multiply(scales))).astype(dtype)
    strength = 10 ** random.uniform(-2, 1)
    name = (
        f"{kind}, {rows:,} × {width:,} × {outputs}, density {density}, {dtype}, {units} units, strength {strength:.2g}"
    )
    labels = scores.argmax(1) if outputs > 1 else scores[:, 0] > 0
    if kind == "lasso":
        alpha = alpha_max(X, scores[:, 0]) * strength / 20
        return lasso(name, X, scores[:, 0], alpha), partial(linear_model.Lasso, alpha)
    if kind == "ridge":
        return ridge(name, X, scores.squeeze(), strength, ""), partial(linear_model.Ridge, strength)
    if kind in ("logistic", "l1"):
        settings = {"l1_ratio": 1, "solver": "liblinear", "intercept_scaling": 10} if kind == "l1" else {}
        theirs = partial(linear_model.LogisticRegression, C=strength, **settings)
        return logistic(name, X, labels, strength, "lbfgs", l1=kind == "l1"), theirs
    return machine(name, X, labels, strength, kind), partial(svm.LinearSVC, C=strength, loss=kind)


def _rival(pipe: Any, job: Job, make: Any, enough: float) -> None:
    for tol in (1e-4, 1e-7):
        pipe.send(None)
        seconds, model = timed(partial(make(tol=tol).fit, job.X, job.y))
        finished = enough < math.inf or np.max(model.n_iter_ if model.n_iter_ is not None else 0) < (
            model.max_iter or math.inf
        )
        if finished and job.objective(model, job.X, job.y) <= enough:
            again = timed(partial(model.fit, job.X, job.y))[0] if seconds < 0.1 else seconds
            return pipe.send((min(seconds, again), 0))


def _out_of_time(*_: Any) -> None:
    raise TimeoutError


class Contest(NamedTuple):
    name: str
    converged: bool  # whether ours did
    ours: float  # seconds
    theirs: float  # infinite if scikit-learn missed the optimum

    @property
    def slowness(self) -> float:
        return self.ours / (2 * self.theirs + 0.02)


def contest(seed: int, number: int) -> Contest:
    job, theirs = drawn(np.random.default_rng([seed, number]))
    signal.signal(signal.SIGALRM, _out_of_time)
    signal.alarm(_LONGEST)
    try:
        time.sleep(_SETTLING)
        ours, model = best_of(partial(job.ours().fit, job.X, job.y), 0.3, 2, pause=0)
        with threadpool_limits(1, "blas"):
            converged = model.result_.converged
            enough = job.objective(model, job.X, job.y) + 1e-3
    except TimeoutError:
        ours = _LONGEST
        converged = False
        enough = math.inf
    signal.alarm(0)
    rival = stoppable(partial(_rival, job=job, make=theirs, enough=enough), ours + 0.5)[0]
    found = Contest(job.name, converged, ours, rival)
    print(seed, number, *found, file=sys.stderr, flush=True)
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--fits", type=int, default=200)
    flags = parser.parse_args()
    seeds = [[contest(seed, number) for number in range(flags.fits)] for seed in flags.seeds]

    header(f"of {flags.fits} fits", *(f"seed {seed}" for seed in flags.seeds))
    counts: dict[str, Callable[[Contest], bool]] = {
        "ours reached the certified optimum": lambda fit: fit.converged,
        "scikit-learn reached it, within our time plus half a second": lambda fit: fit.theirs < math.inf,
        "of those: ours did not": lambda fit: fit.theirs < math.inf and not fit.converged,
        "ours took over twice its time plus 20 ms": lambda fit: fit.slowness > 1,
    }
    for title, is_counted in counts.items():
        row(title, *(sum(map(is_counted, fits)) for fits in seeds))

    header("unfinished, and the slowest beside scikit-learn", "torch_ca (s)", "scikit-learn (s)")
    everything = sorted(chain(*seeds), key=lambda fit: -fit.slowness)
    for fit in everything:
        if not fit.converged:
            row(fit.name, "unfinished", fit.theirs if fit.theirs < math.inf else "unfinished")
    for fit in [fit for fit in everything if fit.converged and fit.slowness > 1][:3]:
        row(fit.name, fit.ours, fit.theirs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
