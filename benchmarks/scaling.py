"""What more ranks buy: default fits on one process of one thread, and on 2 and 8 ranks of one thread each.

Two ranks are timed by the clock. Eight take turns on the cores, so their figure is the busiest rank's CPU time, which
bounds what eight cores could give.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import joblib
import numpy as np
import torch
import torch.distributed as dist
from common import best_of, header, peak_above, row, run_parts, timed, torchrun
from data import alpha_max, find, load, policies

import torch_ca as ca
from torch_ca._comm.link import SHARED_MEMORY, Link
from torch_ca._fitting.planner import Plan, ranked

LARGE = ["Lasso zipf 100", "logistic zipf 10", "SVM zipf 1", "ridge zipf 1", "logistic flights 0.1"]
LARGE += ["L1-logistic flights 0.1", "hinge flights 0.03", "Lasso fashion 100", "logistic fashion 0.01"]
LARGE += ["SVM fashion 0.01", "hinge fashion 0.01", "logistic covtype 1"]
OTHERS = ["Poisson freMTPL2 1e-4", "Lasso imdb 100", "logistic imdb 10", "Lasso 20news 20", "logistic 20news 10"]
OTHERS += ["products zipf 0", "products fashion 0"]


def estimator(kind: str, strength: float, X: Any, y: Any) -> Any:
    """`strength` is C, or alpha; for the Lasso, the divisor of α_max."""
    if kind in ("Lasso", "ridge", "Poisson"):
        made = {"Lasso": ca.Lasso, "ridge": ca.Ridge, "Poisson": ca.PoissonRegressor}[kind]
        return made(alpha=alpha_max(X, y) / strength if kind == "Lasso" else strength)
    if "logistic" in kind:
        return ca.LogisticRegression(C=strength, l1_ratio=float(kind != "logistic"))
    return ca.LinearSVC(C=strength, loss="hinge" if kind == "hinge" else "squared_hinge")


def measure(folder: Path, job: str) -> dict[str, Any]:
    """On this rank. "products" are ten bare passes with SciPy or NumPy: the most that splitting the rows could give."""
    kind, name, strength = job.split()
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    X, y = joblib.load(folder / name, mmap_mode="r")
    model, mine = estimator(kind, float(strength), X, y), slice(len(y) * rank // ranks, len(y) * (rank + 1) // ranks)
    X, y, runs = X[mine].copy(), np.array(y[mine]), list[torch.Tensor]()

    def work() -> Any:
        return (
            [X @ (X.T @ y) for _ in range(10)] if kind == "products" else model.fit(ca.shard(X) if ranks > 1 else X, y)
        )

    while len(runs) < (3 if ranks < 3 else 2) and sum(float(run[0]) for run in runs) < 6:
        dist.barrier() if ranks > 1 else None
        start = time.thread_time()
        extra, seconds, _ = peak_above(work)
        runs.append(torch.tensor([seconds, time.thread_time() - start, extra / 2**20]))
        dist.all_reduce(runs[-1], dist.ReduceOp.MAX) if ranks > 1 else None
    assert kind == "products" or model.result_.converged
    size = X.memory_usage().sum() if name == "freMTPL2" else X.nbytes if isinstance(X, np.ndarray) else 12 * X.nnz
    figures = dict(zip(("wall", "cpu"), torch.stack(runs).amin(0).tolist(), strict=False))
    return figures | {"extra": float(runs[-1][2]), "shard": size / 2**20}


def measured(folder: str, ranks: int, jobs: list[str]) -> dict[str, dict[str, Any]]:
    command = torchrun(ranks, __file__) if ranks > 1 else [sys.executable, __file__]
    options = {"OMP_NUM_THREADS": "1", "SCALING_JOBS": json.dumps([folder, jobs])}
    lines = subprocess.check_output(command, env=os.environ | options, text=True).splitlines()
    return dict(zip(jobs, (json.loads(line) for line in lines if line.startswith("{")), strict=True))


def task_of(folder: Path, job: str) -> Any:
    """What the planner sees of a job."""
    kind, name, strength = job.split()
    data = load(folder, name)
    with mock.patch.object(Plan, "cheapest", side_effect=InterruptedError) as cheapest, suppress(InterruptedError):
        estimator(kind, float(strength), *data).fit(*data)
    return replace(cheapest.call_args.args[1], threads=1)


def modelled(task: Any, ranks: int, link: Link = SHARED_MEMORY) -> float:
    return ranked(task)[0].cost.seconds / ranked(replace(task, ranks=ranks, link=link), True)[0].cost.seconds


def ranks(flags: Any) -> None:
    large, others = ([job for job in jobs if flags.match in job] for jobs in (LARGE, OTHERS))
    with tempfile.TemporaryDirectory() as folder:
        for name in {job.split()[1] for job in large + others}:
            frame, table = policies(flags.data) if name == "freMTPL2" else (None, {})
            pair = load(flags.data, name) if frame is None else (frame, table["ClaimNb"].to_numpy(float))
            joblib.dump(pair, Path(folder, name))
        one, two, eight = (measured(folder, count, large + others * (count < 8)) for count in (1, 2, 8))
    tasks, ratios = {job: task_of(flags.data, job) for job in large}, []
    columns = (
        "2 ranks: times as fast (modelled)",
        "8 ranks, by CPU time (modelled)",
        "extra MB of a rank / its shard: 2; 8",
    )
    header("model, data, strength", "1 process (s)", *columns)
    for job, task in tasks.items():
        ratios.append((one[job]["wall"] / two[job]["wall"], one[job]["cpu"] / eight[job]["cpu"]))
        gains = [f"{ratio:.2f} ({modelled(task, count):.1f})" for ratio, count in zip(ratios[-1], (2, 8), strict=True)]
        memory = "; ".join("{extra:.0f} / {shard:.0f}".format(**runs[job]) for runs in (two, eight))
        row(job.replace(" ", ", "), one[job]["wall"], *gains, memory)
    means = [f"**{geometric_mean(column):.2f}; {min(column):.2f}**" for column in zip(*ratios, strict=True)]
    row("geometric mean; worst", "", *means, "")
    header("model, data, strength", "1 process (s)", "2 ranks (s)", "times as fast")
    for job in others:
        seconds = one[job]["wall"], two[job]["wall"]
        row(job.removesuffix(" 0").replace(" ", ", "), *seconds, f"{seconds[0] / seconds[1]:.2f}")


def spark(flags: Any) -> None:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.sql import SparkSession

    (X, y), C = load(flags.data, "flights"), 0.1
    ours, model = best_of(lambda: ca.LogisticRegression(C=C).fit(X, y))
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings: Any = {"spark.driver.memory": "6g", "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    rows = session.read.format("libsvm").load(str(find(flags.data, "flights_onehot")), numFeatures=X.shape[1])
    rows = rows.selectExpr("features", "double(label > 0) as label").repartition(2).cache()
    rows.count()
    theirs = LogisticRegression(regParam=1 / (C * len(y)), standardization=False, tol=1e-8, maxIter=100)
    history = np.array(theirs.fit(rows).summary.objectiveHistory)
    missed = (history - model.result_.objective / (C * len(y))) / history[0]
    steps = int(np.argmax(missed <= 1e-4)) or len(history) - 1
    seconds = timed(lambda: theirs.setMaxIter(steps).fit(rows))[0]
    session.stop()
    header("logistic, flights, 0.1", "seconds on 2 cores", "objective above ours, relative")
    row("torch_ca", ours, "")
    row(f"Spark MLlib, {steps} iterations on cached rows", seconds, f"{missed[steps]:.0e}")


if __name__ == "__main__" and "SCALING_JOBS" in os.environ:
    place, names = json.loads(os.environ["SCALING_JOBS"])
    warnings.simplefilter("ignore")
    with ca.join_group("cpu"):
        for found in (measure(Path(place), name) for name in names):
            print(json.dumps(found) * (os.environ.get("RANK", "0") == "0"), flush=True)
elif __name__ == "__main__":
    run_parts(__doc__, {"ranks": ranks, "spark": spark})
