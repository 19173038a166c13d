"""RBF models on all of a9a (gamma=0.05), at default settings."""

from functools import partial
from typing import Any

from common import header, load, peak_above, row, run_parts, timed
from sklearn import svm

import torch_ca


def machine(flags: Any, peer: bool) -> None:
    (X, y), (tests, answers) = load(flags.data, "a9a"), load(flags.data, "a9a.t", 123)
    model = svm.SVC(gamma=0.05, cache_size=1024) if peer else torch_ca.SVC(gamma=0.05, random_state=0)
    model.fit(X[:2000], y[:2000])
    seconds, predicting = timed(partial(model.fit, X, y))[0], timed(partial(model.predict, tests))
    header("SVC", "fit (s)", "predict (s)", "test accuracy")
    row("scikit-learn" if peer else "torch_ca", seconds, predicting[0], f"{(predicting[1] == answers).mean():.2%}")


def ridge(flags: Any) -> None:
    X, y = load(flags.data, "a9a")
    model = torch_ca.KernelRidge(kernel="rbf", gamma=0.05, random_state=0).fit(X[:200], y[:200])
    peak, seconds, _ = peak_above(partial(model.fit, X, y))
    header("KernelRidge", "seconds", "rounds", "relative gap", "peak above the imports (GB)")
    row("alpha=1", seconds, model.result_.rounds, model.result_.relative_gap, peak / 1e9)


if __name__ == "__main__":
    run_parts(__doc__, {"svc": partial(machine, peer=False), "peer": partial(machine, peer=True), "ridge": ridge})
