"""Data, the one list of solvers and models, and objectives written independently of the package."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch.distributed as dist
from sklearn.base import clone, is_classifier

import torch_ca
from torch_ca.solvers import (
    Cholesky,
    ConjugateGradient,
    DuHL,
    InteriorPoint,
    Newton,
    QuasiNewton,
    SStep,
    SySCD,
    WorkingSet,
)

ROOT = Path(__file__).resolve().parents[1]
SOLVERS = {
    "auto": "auto",
    "working-set": WorkingSet(),
    "small-budget": WorkingSet(memory_budget=6000),
    "s-step": SStep(256),
    "blocks": SStep(64, block_size=3),
    "accelerated": SStep(256, accelerated=True),
    "syscd": SySCD(threads=2, bucket_size=2),
    "duhl": DuHL(0.6, refresh=0.5),
    "cg": ConjugateGradient(),
    "cholesky": Cholesky(),
    "newton": Newton(),
    "quasi-newton": QuasiNewton(),
    "interior-point": InteriorPoint(),
}
_GRAM = ["auto", "small-budget", "s-step", "blocks", "accelerated"]
_ON_LOSS = ["newton", "quasi-newton"]
_LINEAR = [*_GRAM, "syscd", "duhl", *_ON_LOSS]
MODELS = {
    "lasso": (torch_ca.Lasso(0.05), _LINEAR),
    "elastic-net": (torch_ca.ElasticNet(0.05, 0.3), _LINEAR),
    "group-lasso": (torch_ca.GroupLasso(0.05, groups=3, l1_ratio=0.2), [*_GRAM, *_ON_LOSS, "interior-point"]),
    "ridge": (torch_ca.Ridge(2.0), [*_LINEAR, "cg"]),
    "dual-ridge": (torch_ca.Ridge(20.0, dual=True), [*_LINEAR, "cg"]),
    "hinge": (torch_ca.LinearSVC(loss="hinge", C=0.1), [*_LINEAR, "interior-point"]),
    "squared-hinge": (torch_ca.LinearSVC(C=0.05), [*_LINEAR, "cg", "interior-point"]),
    "logistic": (torch_ca.LogisticRegression(C=0.3), [*_LINEAR, "cg"]),
    "l1-logistic": (torch_ca.LogisticRegression(C=0.5, l1_ratio=1), ["auto", "s-step", "syscd", "duhl", *_ON_LOSS]),
    "kernel-ridge": (torch_ca.KernelRidge(0.5, kernel="rbf", gamma=0.1), [*_GRAM, "cg"]),
    "svc": (torch_ca.SVC(), _GRAM),
}
PAIRS = [(model, solver) for model, (_, solvers) in MODELS.items() for solver in solvers]


def make(model, solver="auto", **settings):
    return clone(MODELS[model][0]).set_params(**{"solver": SOLVERS[solver], "tol": 1e-10, "random_state": 0} | settings)


def problem(samples=60, features=12, density=0.6, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(0.3, 1, (samples, features)) * (random.random((samples, features)) < density)
    return X, X[:, :3] @ [2.0, -1.0, 1.0] + random.normal(1, 0.5, samples)


def targets_for(model, y):
    return np.where(y > np.quantile(y, 0.6), 1, -1) if is_classifier(model) else y


def scores(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def objective(ours, fitted, X, y):
    """The objective that the settings of `ours` define, at the coefficients of `fitted`."""
    w, name = np.ravel(fitted.coef_.toarray() if sp.issparse(fitted.coef_) else fitted.coef_), type(ours).__name__
    score = X @ w + np.ravel(fitted.intercept_)[0]
    if name == "Ridge":
        return np.sum((y - score) ** 2) + ours.alpha * w @ w
    if name in ("Lasso", "ElasticNet"):
        ratio = getattr(ours, "l1_ratio", 1.0)
        return np.mean((y - score) ** 2) / 2 + ours.alpha * (ratio * np.abs(w).sum() + (1 - ratio) * w @ w / 2)
    margins = np.where(y == y.max(), 1, -1) * score
    if name == "LogisticRegression":
        return (
            ours.C * np.logaddexp(0, -margins).sum() + ours.l1_ratio * np.abs(w).sum() + (1 - ours.l1_ratio) * w @ w / 2
        )
    return (
        ours.C * np.sum(np.maximum(0, 1 - margins) ** (1 if getattr(ours, "loss", "hinge") == "hinge" else 2))
        + w @ w / 2
    )


def part_of(group, X, y, by="rows", cuts=None):
    """This rank's shard. Without `cuts`, the shards are of unequal size."""
    rank, size = dist.get_rank(group), dist.get_world_size(group)
    cuts = cuts or [int(X.shape[by == "columns"] * (r / size) ** 1.5) for r in range(size + 1)]
    mine = slice(cuts[rank], cuts[rank + 1])
    return (torch_ca.shard(X[mine], by, group), y[mine]) if by == "rows" else (torch_ca.shard(X[:, mine], by, group), y)


@contextmanager
def unconverged():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stopped with a relative")
        yield


def fit_on(group, model, *data):
    """`data` is what `part_of` takes."""
    return model.fit(*part_of(group, *data))


def command(*arguments, ranks=1, options=()):
    launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}", *options] * (ranks > 1)
    return [sys.executable, *launcher, *map(str, arguments)]


def run(*arguments, ranks=1, code=0, env=None):
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=250,
        cwd=ROOT,
        env=os.environ | (env or {}),
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def batch_of(left, size, first):
    """The loader's rule, written out: a grown batch's last four steps share a short end, and a single sample joins."""
    steps = -(-left // size)
    if left <= size + 1:
        return left
    if size > first and steps <= 4 and 0 < left % size < 0.75 * size:
        return -(-left // steps)
    return size
