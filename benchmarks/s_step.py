"""On 2 Gloo ranks: what a large s gains over s=1, and how whole fits compare."""

import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from common import header, my_shard, row, run_parts, timed, under_torchrun
from data import alpha_max, load

import torch_ca
from torch_ca._comm import join_group
from torch_ca._compute import cpu
from torch_ca._matrix.dense import DenseMatrix
from torch_ca._matrix.sparse import SparseMatrix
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
            start = time.perf_counter()
            before = spent[name]
            result = function(*arguments, **options)
            spent[name] = before + time.perf_counter() - start  # type: ignore[assignment]
            return result

        return call

    with ExitStack() as stack:
        products = [(owner, name) for owner in (SparseMatrix, DenseMatrix) for name in ("gram", "inner")]
        for owner, name in (*products, (cpu, "gram"), (dist, "all_reduce"), (cpu, "recur")):
            stack.enter_context(mock.patch.object(owner, name, clocked(name, getattr(owner, name))))
        total = step_seconds(model, data, SStep(s), rounds) * s * rounds
    return [part / total for part in (spent["gram"] + spent["inner"], spent["all_reduce"], spent["recur"])]


def steps(flags: Any) -> None:
    columns = "s=1 step (µs)", "best s", "its step (µs)", "ratio", "in Gram blocks", "in all-reduces", "in steps"
    header("method", "bare all-reduce (µs)", *columns)
    cases: list[Any] = [
        (f"Lasso, {name}", name, "rows", torch_ca.Lasso(alpha_max(*load(flags.data, name)) / 20), 4096)
        for name in ("a9a", "20news")
    ]
    cases += [("dual ridge, 20news", "20news", "columns", torch_ca.Ridge(dual=True), 1024)]
    cases += [("SVM, 20news", "20news", "columns", torch_ca.LinearSVC(loss="hinge"), 1024)]
    cases += [
        (f"SVC, a9a by {by}", "a9a", by, torch_ca.SVC(kernel="rbf", gamma=0.05), 256) for by in ("columns", "rows")
    ]
    for title, name, by, model, count in cases:
        data = my_shard(*load(flags.data, name), by)
        pair = torch.zeros(2, dtype=torch.float64)
        step_seconds(model, data, SStep(8), 2)
        bare = timed(lambda: [dist.all_reduce(pair) for _ in range(300)])[0] / 300  # noqa: B023
        choices = [s for s in (1, 16, 64, 256, 1024, 4096) if s <= count]
        times = torch.tensor([step_seconds(model, data, SStep(s), min(500, max(4, count // s))) for s in choices])
        dist.all_reduce(times)
        best = choices[int(times.argmin())]
        times = times / 2e-6
        single = float(times[0])
        quickest = float(times.min())
        split = [f"{share:.0%}" for share in shares(model, data, best, max(4, count // best))]
        row(title, round(1e6 * bare), round(single), best, quickest, single / quickest, *split)


def whole_fits(flags: Any) -> None:
    """A step's time says nothing of how many are needed, so here are whole fits, beside one process."""
    header(
        "Lasso at α_max/20, to the default gap",
        "s=1, extrapolated to the same steps",
        's="auto"',
        "default, 2 ranks",
        "default, 1 process",
    )
    for name in ("a9a", "20news"):
        X, y = load(flags.data, name)
        model = torch_ca.Lasso(alpha_max(X, y) / 20)
        data = my_shard(X, y)
        large = timed(partial(model.set_params(solver=SStep()).fit, *data), 2)[0]
        steps = model.result_.details["steps"]
        single = steps * step_seconds(torch_ca.Lasso(model.alpha), data, SStep(1), 500)
        seconds = [timed(partial(model.set_params(solver="auto").fit, *parts), 3)[0] for parts in (data, (X, y))]
        row(f"{name}, seconds", f"{single:,.0f}", large, *seconds)


if __name__ == "__main__":
    under_torchrun(2)
    with join_group():
        run_parts(__doc__, {"steps": steps, "fits": whole_fits})
