"""What more hosts buy: default fits on ranks of one thread that share no memory, against one such process.

Each rank notes its CPU time at every collective, and the bytes that it sends. The time is the critical path of those
notes: a collective begins when the last rank reaches it, and then takes what the link would. So the arithmetic is
measured, with the ranks taking turns on the cores, and the link is modelled.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import joblib
import numpy as np
import torch
from common import header, panels, peak_above, row, run_parts, torchrun
from data import click_log, counts, embeddings, load, zipf
from scaling import estimator, modelled
from sklearn.base import clone
from torch import Tensor

import torch_ca
from torch_ca._comm import Communicator
from torch_ca._comm.link import Link
from torch_ca._fitting.planner import Plan

LINKS = {"10 Gb/s": (1e-4, 1.25e9), "1 Gb/s, 2 ms": (2e-3, 1.25e8)}  # seconds, and bytes a second
JOBS = ["logistic clicks 0.1", "logistic clicks-by-date 0.1", "L1-logistic clicks 0.05", "hinge clicks 0.02"]
JOBS += ["logistic zipf 10", "ridge zipf 1", "Lasso zipf 100", "logistic embeddings 1"]
COUNTED = ["logistic small-clicks 0.1", "L1-logistic small-clicks 0.05"]
SEARCHES = {
    "a sweep of C, 60,000 × 256, 50 classes": "sweep embeddings 0",
    "a Lasso path for each of 300 targets, 15,000 × 2,000 booleans": "paths booleans 0",
}
GENERATED: dict[str, Callable[[], Any]] = {
    "clicks": lambda: click_log(2_000_000),
    "clicks-by-date": lambda: click_log(2_000_000, drift=0.3),
    "small-clicks": lambda: click_log(500_000),
    "zipf": lambda: zipf(800_000, 300_000),
    "embeddings": lambda: embeddings(60_000, 256, 50),
    "booleans": lambda: counts(15_000, 2000, 300, bool),
}


def link_bytes(call: Any, rank: int, ranks: int) -> float:
    """That leave this rank, with ring algorithms."""
    size = getattr(torch, call.dtype).itemsize
    if call.name == "all-to-all":
        return float(size * (sum(call.sent) - call.sent[rank]))
    return float(size * call.numel * (ranks - 1) * (1 if call.name == "all-gather" else 2 / ranks))


def on_rank(folder: Path, job: str) -> dict[str, Any]:
    kind, name, strength = job.split()
    X, y = joblib.load(folder / name, mmap_mode="r")
    comm = Communicator.of()
    model = estimator(kind, float(strength), X, y)
    mine = slice(len(y) * comm.rank // comm.size, len(y) * (comm.rank + 1) // comm.size)
    X, y = X[mine].copy(), np.array(y[mine])
    some = len(y) // 4
    clone(model).set_params(max_iter=2).fit(torch_ca.shard(X[:some]), y[:some])  # loads the kernels
    notes = [(time.thread_time(), 0.0)]
    count = Communicator._count

    def noted(comm: Communicator, call: Any, message: Tensor) -> int:
        notes.append((time.thread_time(), link_bytes(call, comm.rank, comm.size)))
        return count(comm, call, message)

    with (
        mock.patch.object(Communicator, "_count", noted),
        mock.patch.object(Plan, "cheapest", wraps=Plan.cheapest) as plan,
    ):
        extra = peak_above(lambda: model.fit(torch_ca.shard(X), y))[0]
    notes.append((time.thread_time(), 0.0))
    assert model.result_.converged
    shard = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
    clocks, sent, extras = (
        np.array(part) for part in zip(*comm.notes([*zip(*notes, strict=True), extra]), strict=True)
    )
    if comm.size == 1:
        joblib.dump(plan.call_args.args[1], folder / f"{job} task")
    return {
        "work": float(np.diff(clocks).max(0).sum()),
        "collectives": len(notes) - 2,
        "bytes": float(sent.max(0).sum()),
        "extra": int(extras.max()),
        "shard": shard,
    }


def measured(folder: Path, ranks: int, link: tuple[float, float], jobs: list[str]) -> list[dict[str, Any]]:
    latency, bandwidth = link
    command = torchrun(ranks, __file__) if ranks > 1 else [sys.executable, __file__]
    settings = {"OMP_NUM_THREADS": "1", "TORCH_CA_SHARED_MEMORY": "0", "TORCH_CA_LINK": f"{latency},{bandwidth}"}
    settings["HOSTS_JOBS"] = json.dumps([str(folder), jobs])
    lines = subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()
    runs = [json.loads(line) for line in lines if line.startswith("{")]
    for run in runs:
        run["seconds"] = run["work"] + run["collectives"] * latency * math.log2(ranks) + run["bytes"] / bandwidth
    return runs


@contextmanager
def stored(flags: Any, jobs: list[str]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        for name in {job.split()[1] for job in jobs}:
            joblib.dump(GENERATED[name]() if name in GENERATED else load(flags.data, name), Path(folder, name))
        yield Path(folder)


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
    with stored(flags, jobs) as folder:
        alone = measured(folder, 1, LINKS["10 Gb/s"], jobs)
        runs = {(ranks, name): measured(folder, ranks, link, jobs) for ranks in (2, 8) for name, link in LINKS.items()}
        tasks = {job: joblib.load(folder / f"{job} task") for job in jobs}
    gains = {key: [one["seconds"] / run["seconds"] for one, run in zip(alone, runs[key], strict=True)] for key in runs}
    columns = [f"{ranks} ranks, {name}" for ranks, name in runs]
    header("model, data, strength", "1 process (s)", *columns, "MB sent", "extra MB", "shard MB")
    for index, job in enumerate(jobs):
        cells = [
            f"{gains[ranks, name][index]:.2f} ({modelled(tasks[job], ranks, _link(name)):.1f})" for ranks, name in runs
        ]
        last = runs[8, "1 Gb/s, 2 ms"][index]
        sizes = [f"{last[key] / 1e6:.0f}" for key in ("bytes", "extra", "shard")]
        row(job.replace(" ", ", "), alone[index]["seconds"], *cells, *sizes)
    row("geometric mean", "", *(f"**{geometric_mean(each):.2f}**" for each in gains.values()), "", "", "")
    row("worst", "", *(f"**{min(each):.2f}**" for each in gains.values()), "", "", "")
    _plot(flags, {job: tasks[job] for job in jobs if job in (JOBS[0], JOBS[2], JOBS[4], JOBS[-1])})


def searches(flags: Any) -> None:
    jobs = list(SEARCHES.values())
    with stored(flags, jobs) as folder:
        alone, pair = (measured(folder, ranks, LINKS["10 Gb/s"], jobs) for ranks in (1, 2))
    header("search", "1 process (s)", "2 ranks, 10 Gb/s: times as fast")
    for title, one, two in zip(SEARCHES, alone, pair, strict=True):
        row(title, one["seconds"], f"{one['seconds'] / two['seconds']:.2f}")


def counted(flags: Any) -> None:
    with stored(flags, COUNTED) as folder:
        runs = {ranks: measured(folder, ranks, LINKS["1 Gb/s, 2 ms"], COUNTED) for ranks in (8, 32)}
    header("model, data, strength", "ranks", "collectives", "MB sent by one rank")
    for index, job in enumerate(COUNTED):
        for ranks, run in runs.items():
            row(job.replace(" ", ", "), ranks, run[index]["collectives"], f"{run[index]['bytes'] / 1e6:.1f}")


if __name__ == "__main__" and "HOSTS_JOBS" in os.environ:
    place, names = json.loads(os.environ["HOSTS_JOBS"])
    warnings.simplefilter("ignore")
    with torch_ca.join_group("cpu"):
        for found in (on_rank(Path(place), name) for name in names):
            if os.environ.get("RANK", "0") == "0":
                print(json.dumps(found), flush=True)
elif __name__ == "__main__":
    run_parts(__doc__, {"hosts": hosts, "searches": searches, "counts": counted})
