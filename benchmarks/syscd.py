"""SySCD on logistic regression: the time to the default gap on 1 and 2 threads, and the epochs that replicas cost."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import best_of, header, row, run_parts, timed
from data import load
from jobs import logistic_objective

import torch_ca
from torch_ca.solvers import SySCD


def multicore(X: Any, y: Any, C: float, enough: float) -> float:
    """liblinear-multicore's trust-region Newton on 2 threads, its only parallel method for this loss."""
    from liblinear import liblinearutil as liblinear

    problem = liblinear.problem(y, sp.csr_matrix(X))
    for tol in 10.0 ** -np.arange(1, 6, 0.5):
        seconds, model = timed(partial(liblinear.train, problem, f"-s 0 -c {C} -e {tol} -B 1 -R -m 2 -q"))
        sign = model.get_labels()[0]
        weights = np.ctypeslib.as_array(model.w, (X.shape[1] + 1,))
        found = SimpleNamespace(coef_=sign * weights[:-1], intercept_=sign * weights[-1])
        if logistic_objective(C, False, found, X, y) <= enough:
            break
    return seconds


def threads(flags: Any) -> None:
    columns = "1 thread (s)", "2 threads (s)", "ratio", '"auto" chooses', "liblinear-multicore, 2 threads (s)"
    header("data, C", *columns)
    for name, C in (("zipf", 10), ("flights", 0.1), ("fashion", 0.01)):
        X, y = load(flags.data, name)
        fits = [partial(torch_ca.LogisticRegression(C=C, solver=solver).fit, X, y) for solver in (SySCD(1), SySCD(2))]
        (one, _), (two, model) = (best_of(fit, 5) for fit in fits)
        chosen = torch_ca.LogisticRegression(C=C, max_iter=1).fit(X, y).result_.plan.split(":")[0]
        theirs = multicore(X, y, C, logistic_objective(C, False, model, X, y) + 1e-4)
        row(f"{name}, {C}", one, two, f"{one / two:.2f}", chosen, theirs)


def replicas(flags: Any) -> None:
    counts = (1, 2, 8, 32)
    X, y = load(flags.data, "imdb")
    header("epochs on imdb at C=10, by replicas", *map(str, counts))
    kinds: dict[str, Any] = {"measured damping": {}, "the paper's fixed damping": {"damping": "fixed"}}
    for title, settings in (kinds | {"and fixed partitions": {"repartition": False}}).items():
        models = [torch_ca.LogisticRegression(C=10, solver=SySCD(count, dual=True, **settings)) for count in counts]
        row(title, *(model.fit(X, y).result_.rounds for model in models))


if __name__ == "__main__":
    run_parts(__doc__, {"threads": threads, "replicas": replicas})
