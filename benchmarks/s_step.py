"""On 2 Gloo ranks: what a large s gains over s=1, and what the default solver sends."""

import time
import warnings
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from common import alpha_max, by_columns, header, load, my_shard, row, run_parts, timed, under_torchrun
from peers import LASSO

import torch_ca
from torch_ca._comm import join_group
from torch_ca._compute import cpu
from torch_ca._matrix import Matrix
from torch_ca.solvers import SStep


def step_seconds(model: Any, data: Any, solver: SStep, rounds: int) -> float:
    """The time for a step between the first certificate and the last, so without set-up but with the gap checks."""
    model.set_params(solver=solver, tol=0, random_state=0, max_iter=rounds).fit(*data)
    history = model.result_.history
    return float(history[-1]["seconds"] - history[0]["seconds"]) / model.result_.details["steps"]


def shares(model: Any, data: Any, s: int, rounds: int) -> list[float]:
    """The shares of Gram blocks, communication and inner steps in the time of the rounds."""
    spent: Counter[str] = Counter()

    def clocked(name: str, function: Any) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            start, before = time.perf_counter(), spent[name]
            result = function(*arguments, **options)
            spent[name] = before + time.perf_counter() - start  # type: ignore[assignment]
            return result

        return call

    with ExitStack() as stack:
        for owner, name in ((Matrix, "gram"), (Matrix, "inner"), (dist, "all_reduce"), (cpu, "recur")):
            stack.enter_context(mock.patch.object(owner, name, clocked(name, getattr(owner, name))))
        total = step_seconds(model, data, SStep(s), rounds) * s * rounds
    return [part / total for part in (spent["gram"] + spent["inner"], spent["all_reduce"], spent["recur"])]


def steps(flags: Any) -> None:
    columns = "s=1 step (µs)", "best s", "its step (µs)", "ratio", "Gram / all-reduce / inner"
    header("method", "bare all-reduce (µs)", *columns)
    kernel: dict[str, Any] = {"kernel": "rbf", "gamma": 0.05}
    cases = [
        (f"Lasso, {name}", name, "rows", torch_ca.Lasso(alpha_max(*load(flags.data, name)) / 20), 4096)
        for name in ("a9a", "20news")
    ]
    cases += [("dual ridge, 20news", "20news", "columns", torch_ca.Ridge(dual=True), 1024)]
    cases += [("SVM, 20news", "20news", "columns", torch_ca.LinearSVC(loss="hinge"), 1024)]
    for by in ("columns", "rows"):
        cases += [
            (f"{type(model).__name__}, a9a by {by}", "a9a", by, model, 256)
            for model in (torch_ca.KernelRidge(**kernel), torch_ca.SVC(**kernel))
        ]
    for title, name, by, model, count in cases:
        data, pair = my_shard(*load(flags.data, name), by), torch.zeros(2, dtype=torch.float64)
        step_seconds(model, data, SStep(8), 2)
        bare = timed(lambda: [dist.all_reduce(pair) for _ in range(300)])[0] / 300  # noqa: B023
        choices = [s for s in (1, 16, 64, 256, 1024, 4096) if s <= count]
        times = torch.tensor([step_seconds(model, data, SStep(s), min(500, max(4, count // s))) for s in choices])
        dist.all_reduce(times)
        best, times = choices[int(times.argmin())], times / 2e-6
        single, quickest = float(times[0]), float(times.min())
        split = " / ".join(f"{share:.0%}" for share in shares(model, data, best, max(4, count // best)))
        row(title, round(1e6 * bare), round(single), best, quickest, single / quickest, split)


def collectives(flags: Any) -> None:
    header("problem, to tol=1e-6", "collectives", "MB sent", "s-step at s=256, for each epoch: collectives", "MB")
    for name, divisor in LASSO:
        X, y = load(flags.data, name)
        model = torch_ca.Lasso(alpha_max(X, y) / divisor, fit_intercept=False, tol=1e-6, random_state=0)
        data, rounds = my_shard(X, y), -(-X.shape[1] // 256)
        result = model.fit(*data).result_
        sent = [model.set_params(solver=SStep(256), tol=0, max_iter=k).fit(*data).result_.bytes_sent for k in (33, 41)]
        epoch = rounds * (sent[1] - sent[0]) / 8  # no certificate falls between those rounds
        row(f"Lasso, {name}, α_max/{divisor}", result.collectives, result.bytes_sent / 1e6, rounds, epoch / 1e6)
    result = torch_ca.LogisticRegression(tol=1e-6).fit(*my_shard(*load(flags.data, "a9a"))).result_
    row("logistic, a9a, C=1", result.collectives, result.bytes_sent / 1e6, "", "")


def scaling(flags: Any) -> None:
    X, y = load(flags.data, "fashion")
    model, data = torch_ca.Lasso(alpha_max(X, y) / 100, fit_intercept=False, tol=1e-6), my_shard(X, y)
    X = by_columns(X) if dist.get_rank() == 0 else None
    two = timed(lambda: model.fit(*data), 3)[0]
    one = timed(lambda: X is None or model.fit(X, y), 2)[0]
    header("Lasso, Fashion-MNIST", "1 rank of 1 thread (s)", "2 ranks (s)", "ratio")
    row("to tol=1e-6", one, two, one / two)
    dist.barrier()


if __name__ == "__main__":
    under_torchrun(2)
    warnings.simplefilter("ignore")
    with join_group():
        run_parts(__doc__, {"steps": steps, "collectives": collectives, "scaling": scaling})
