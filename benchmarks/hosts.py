"""What more hosts buy: default fits on ranks of one thread that share no memory, against one such process.

Each rank notes its CPU time at every collective, and the bytes that it sends. The time is the critical path of those
notes: a collective begins when the last rank reaches it, and then takes what the link would. So the arithmetic is
measured, with the ranks taking turns on the cores, and the link is modelled.

Ranks that share a machine slow each other, so even bare passes over the rows gain less than the number of ranks. That
ceiling is measured beside each fit.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import joblib
import numpy as np
import torch
from common import header, panels, peak_above, row, run_parts, torchrun
from data import click_log, embeddings, zipf
from scaling import estimator, modelled
from sklearn.base import clone
from torch import Tensor

import torch_ca
from torch_ca._comm import Communicator
from torch_ca._comm.link import Link
from torch_ca._fitting.planner import Plan

RANKS = 8
BARE_PASSES = 4
LINKS = {"10 Gb/s": (1e-4, 1.25e9), "1 Gb/s, 2 ms": (2e-3, 1.25e8)}  # seconds, and bytes a second
FAST = "10 Gb/s"
JOBS = ["logistic clicks 0.1", "logistic clicks-by-date 0.1", "L1-logistic clicks 0.05", "hinge clicks 0.02"]
JOBS += ["logistic zipf 10", "ridge zipf 1", "Lasso zipf 100", "logistic embeddings 1"]
GENERATED: dict[str, Callable[[], Any]] = {
    "clicks": lambda: click_log(2_000_000),
    "clicks-by-date": lambda: click_log(2_000_000, drift=0.3),
    "zipf": lambda: zipf(800_000, 300_000),
    "embeddings": lambda: embeddings(60_000, 256, 50),
}


def link_bytes(call: Any, rank: int, ranks: int) -> float:
    """Return the bytes that leave this rank in a collective, with ring algorithms."""
    size = getattr(torch, call.dtype).itemsize
    if call.name == "all-to-all":
        return float(size * (sum(call.sent) - call.sent[rank]))
    return float(size * call.numel * (ranks - 1) * (1 if call.name == "all-gather" else 2 / ranks))


def critical_path(fit: Callable[[], Any], link: tuple[float, float]) -> dict[str, float]:
    """Run `fit` on all ranks, with the planner told of the link. Return its seconds, its traffic and its memory."""
    comm = Communicator.of()
    latency, bandwidth = link
    notes = [(time.thread_time(), 0.0)]
    count = Communicator._count

    def noted(comm: Communicator, call: Any, message: Tensor) -> int:
        notes.append((time.thread_time(), link_bytes(call, comm.rank, comm.size)))
        return count(comm, call, message)

    stated = mock.patch.dict(os.environ, TORCH_CA_LINK=f"{latency},{bandwidth}")
    with stated, mock.patch.object(Communicator, "_count", noted):
        extra, _, model = peak_above(fit)
    notes.append((time.thread_time(), 0.0))
    assert model.result_.converged
    clocks, sent, extras = map(np.array, zip(*comm.notes([*zip(*notes, strict=True), extra]), strict=True))
    collectives = len(notes) - 2
    size = float(sent.max(0).sum())
    seconds = float(np.diff(clocks).max(0).sum()) + collectives * latency * math.log2(comm.size) + size / bandwidth
    return {"seconds": seconds, "collectives": collectives, "bytes": size, "extra": int(extras.max())}


def bare_seconds(X: Any) -> float:
    """Return the mean CPU time that SciPy or NumPy takes on a rank, for a few products with its rows."""
    vector = np.ones(X.shape[1], X.dtype)
    start = time.thread_time()
    for _ in range(BARE_PASSES):
        X.T @ (X @ vector)
    return float(np.mean(Communicator.of().notes(time.thread_time() - start)))


def on_rank(folder: Path, job: str) -> dict[str, Any]:
    kind, name, strength = job.split()
    X, y = joblib.load(folder / name, mmap_mode="r")
    comm = Communicator.of()
    model = estimator(kind, float(strength), X, y).set_params(random_state=0)
    mine = slice(len(y) * comm.rank // comm.size, len(y) * (comm.rank + 1) // comm.size)
    X, y = X[mine].copy(), np.array(y[mine])
    some = len(y) // 4
    clone(model).set_params(max_iter=1).fit(torch_ca.shard(X[:some]), y[:some])  # loads the kernels
    links = list(LINKS) if comm.size > 1 else [FAST]
    with mock.patch.object(Plan, "cheapest", wraps=Plan.cheapest) as plan:
        runs = {name: critical_path(lambda: model.fit(torch_ca.shard(X), y), LINKS[name]) for name in links}
    if comm.size == 1:
        joblib.dump(plan.call_args.args[1], folder / f"{job} task")
    shard = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
    return {**runs, "bare": bare_seconds(X), "shard": shard}


def measured(folder: Path, ranks: int, jobs: list[str]) -> list[dict[str, Any]]:
    command = torchrun(ranks, __file__) if ranks > 1 else [sys.executable, __file__]
    settings = {"OMP_NUM_THREADS": "1", "TORCH_CA_SHARED_MEMORY": "0", "HOSTS_JOBS": json.dumps([str(folder), jobs])}
    lines = subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()
    return [json.loads(line) for line in lines if line.startswith("{")]


def _link(name: str) -> Link:
    return Link(LINKS[name][0], 8 / LINKS[name][1])


def _plot(flags: Any, tasks: dict[str, Any]) -> None:
    figure, axes = panels(len(LINKS))
    sizes = [2**power for power in range(11)]
    for panel, name in zip(axes, LINKS, strict=True):
        for job, task in tasks.items():
            larger = replace(
                task, samples=100 * task.samples, entries=100 * task.entries, condition=task.condition / 100
            )
            gains = [modelled(larger, count, _link(name)) for count in sizes]
            panel.loglog(sizes, gains, label=", ".join(job.split()[:2]))
        panel.set(title=f"{name} (modelled)", xlabel="ranks", ylabel="times as fast as one", ylim=(0.8, 1500))
    axes[0].legend(fontsize=8)
    figure.savefig(flags.out / "scaling.png", dpi=90)


def hosts(flags: Any) -> None:
    jobs = [job for job in JOBS if flags.match in job]
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        for name in {job.split()[1] for job in jobs}:
            joblib.dump(GENERATED[name](), folder / name)
        alone, together = (measured(folder, ranks, jobs) for ranks in (1, RANKS))
        tasks = {job: joblib.load(folder / f"{job} task") for job in jobs}
    titles = [job.replace(" ", ", ") for job in jobs]

    header("model, data, strength", "1 process (s)", "ceiling", *LINKS, f"planner's estimate at {FAST}")
    gains = []
    for job, title, one, many in zip(jobs, titles, alone, together, strict=True):
        ceiling = min(RANKS, one["bare"] / many["bare"])
        fits = [one[FAST]["seconds"] / many[name]["seconds"] for name in LINKS]
        gains.append([ceiling, *fits, modelled(tasks[job], RANKS, _link(FAST))])
        row(title, one[FAST]["seconds"], *(f"{gain:.1f}" for gain in gains[-1]))
    row("geometric mean", "", *(f"**{geometric_mean(column):.1f}**" for column in zip(*gains, strict=True)))

    header("model, data, strength", "collectives", "MB sent", "extra MB of memory", "MB in the shard")
    for title, many in zip(titles, together, strict=True):
        run = many[FAST]
        row(title, run["collectives"], *(f"{size / 1e6:.0f}" for size in (run["bytes"], run["extra"], many["shard"])))
    _plot(flags, {job: tasks[job] for job in jobs if job in (JOBS[0], JOBS[2], JOBS[4], JOBS[-1])})


if __name__ == "__main__" and "HOSTS_JOBS" in os.environ:
    place, names = json.loads(os.environ["HOSTS_JOBS"])
    warnings.simplefilter("ignore")
    with torch_ca.join_group("cpu"):
        for found in (on_rank(Path(place), name) for name in names):
            if os.environ.get("RANK", "0") == "0":
                print(json.dumps(found), flush=True)
elif __name__ == "__main__":
    run_parts(__doc__, {"hosts": hosts})
