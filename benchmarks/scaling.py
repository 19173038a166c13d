"""What a second rank on the same host buys: default fits on one process of one thread, and on two such ranks."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import joblib
import numpy as np
import torch
import torch.distributed as dist
from common import best_of, header, row, run_parts, timed, torchrun
from data import alpha_max, find, load, policies

import torch_ca as ca
from torch_ca._comm.link import Link
from torch_ca._fitting.planner import ranked

LARGE = ["Lasso zipf 100", "logistic zipf 10", "SVM zipf 1", "ridge zipf 1", "logistic flights 0.1"]
LARGE += ["L1-logistic flights 0.1", "hinge flights 0.03", "Lasso fashion 100", "logistic fashion 0.01"]
LARGE += ["SVM fashion 0.01", "hinge fashion 0.01", "logistic covtype 1"]
OTHERS = ["Poisson freMTPL2 1e-4", "Lasso imdb 100", "logistic imdb 10", "Lasso 20news 20", "logistic 20news 10"]
OTHERS += ["products zipf 0", "products fashion 0"]
_REPEATS = 3
_ENOUGH = 6  # seconds, after which a job is not repeated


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
    model = estimator(kind, float(strength), X, y)
    mine = slice(len(y) * rank // ranks, len(y) * (rank + 1) // ranks)
    X = X[mine].copy()
    y = np.array(y[mine])
    runs = list[float]()

    def work() -> Any:
        return (
            [X @ (X.T @ y) for _ in range(10)] if kind == "products" else model.fit(ca.shard(X) if ranks > 1 else X, y)
        )

    while len(runs) < _REPEATS and sum(runs) < _ENOUGH:
        if ranks > 1:
            dist.barrier()
        seconds = torch.tensor(timed(work)[0])
        if ranks > 1:
            dist.all_reduce(seconds, dist.ReduceOp.MAX)
        runs.append(float(seconds))
    assert kind == "products" or model.result_.converged
    return {"seconds": min(runs)}


def measured(folder: str, ranks: int, jobs: list[str]) -> dict[str, dict[str, Any]]:
    command = torchrun(ranks, __file__) if ranks > 1 else [sys.executable, __file__]
    options = {"OMP_NUM_THREADS": "1", "SCALING_JOBS": json.dumps([folder, jobs])}
    lines = subprocess.check_output(command, env=os.environ | options, text=True).splitlines()
    return dict(zip(jobs, (json.loads(line) for line in lines if line.startswith("{")), strict=True))


def modelled(task: Any, ranks: int, link: Link) -> float:
    return ranked(task)[0].cost.seconds / ranked(replace(task, ranks=ranks, link=link), True)[0].cost.seconds


def ranks(flags: Any) -> None:
    large, others = ([job for job in jobs if flags.match in job] for jobs in (LARGE, OTHERS))
    with tempfile.TemporaryDirectory() as folder:
        for name in {job.split()[1] for job in large + others}:
            frame, table = policies(flags.data) if name == "freMTPL2" else (None, {})
            pair = load(flags.data, name) if frame is None else (frame, table["ClaimNb"].to_numpy(float))
            joblib.dump(pair, Path(folder, name))
        one, two = (measured(folder, count, large + others) for count in (1, 2))
    gains = {job: one[job]["seconds"] / two[job]["seconds"] for job in one}
    header("model, data, strength", "1 process (s)", "2 ranks: times as fast")
    for job in large + others:
        row(job.removesuffix(" 0").replace(" ", ", "), one[job]["seconds"], f"{gains[job]:.2f}")
        if job == large[-1]:
            ratios = [gains[job] for job in large]
            row("geometric mean of these", "", f"**{geometric_mean(ratios):.2f}**")
            row("worst of these", "", f"**{min(ratios):.2f}**")


def spark(flags: Any) -> None:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.sql import SparkSession

    X, y = load(flags.data, "flights")
    C = 0.1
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
