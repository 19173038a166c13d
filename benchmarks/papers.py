"""The s-step papers' experiments, with plots. Each panel says whether it is measured or modelled."""

import os
import warnings
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from common import alpha_max, header, is_first_rank, load, my_shard, panels, parser_for, row, under_torchrun
from s_step import shares, step_seconds

import torch_ca
from torch_ca._comm import join_group
from torch_ca._comm.cost import PRESETS, Workload
from torch_ca.solvers import SStep
from torch_ca.solvers._blocks import BlockStream


def block_sizes(axes: Any, X: Any, y: Any) -> None:
    for size in (1, 4, 16):
        rows: list[Any] = []
        torch_ca.Ridge(solver=SStep(16, size), tol=1e-9, max_iter=200, random_state=0, callback=rows.append).fit(X, y)
        axes.semilogy([16 * r["round"] for r in rows], [r["relative_gap"] for r in rows], label=f"block of {size}")
    axes.set(title="ridge, a9a (measured)", xlabel="steps", ylabel="relative gap")


def stability(left: Any, right: Any, X: Any, y: Any) -> None:
    """float32 is how the data is stored; Gram blocks are always summed in float64."""
    sizes, steps = (1, 4, 16, 64, 256, 1024), 1024

    def coefficients(data: Any, s: int) -> Any:
        model = torch_ca.Lasso(alpha_max(X, y) / 1000, tol=0, max_iter=steps // s, random_state=0)
        return model.set_params(solver=SStep(s, accelerated=True)).fit(data, y).coef_

    reference = coefficients(X, 1)
    drawn = [np.unique(BlockStream(X.shape[1], 1, 0).take(0, s)) for s in sizes]
    header("data", "largest distance from float64 with s=1")
    for dtype in (np.float64, np.float32):
        errors = [np.abs(coefficients(X.astype(dtype), s) - reference).max() for s in sizes]
        conditions = [np.linalg.cond((X.T @ X).astype(dtype)[np.ix_(J, J)]) for J in drawn]
        left.loglog(sizes, np.maximum(errors, 1e-17), marker="o", label=f"{dtype.__name__} data")
        right.loglog(sizes, conditions, marker="o", label=dtype.__name__)
        row(dtype.__name__, max(errors))
    left.set(title="accelerated Lasso, housing (measured)", xlabel="s", ylabel="distance from float64, s=1")
    right.set(title="Gram block, housing (measured)", xlabel="s", ylabel="condition number")


def against_s(left: Any, right: Any, X: Any, y: Any) -> None:
    model, data, sizes = torch_ca.Lasso(alpha_max(X, y) / 20), my_shard(X, y), (1, 4, 16, 64, 256, 1024)
    step_seconds(model, data, SStep(8), 2)
    times = np.array([step_seconds(model, data, SStep(s), min(300, 8192 // s)) for s in sizes])
    parts = np.array([shares(model, data, s, min(300, 8192 // s)) for s in sizes]).T
    left.stackplot(sizes, *parts, 1 - parts.sum(0), labels=["Gram", "all-reduce", "inner steps", "other"])
    left.set(title="Lasso, 20news, 2 ranks (measured)", xlabel="s", xscale="log", ylabel="share of the time")
    right.loglog(sizes, times[0] / times, marker="o", label="speed-up over s=1")
    right.set(title="Lasso, 20news, 2 ranks (measured)", xlabel="s")


def measured_scaling(axes: Any, X: Any, y: Any) -> None:
    model, rank, counts = torch_ca.Lasso(alpha_max(X, y) / 20), dist.get_rank(), range(1, dist.get_world_size() + 1)
    groups = {ranks: dist.new_group(list(range(ranks))) for ranks in counts}
    for kind in ("strong", "weak"):
        for s in (1, 256):
            times = []
            for ranks in (ranks for ranks in counts if rank < ranks):
                rows = slice(rank, None, ranks if kind == "strong" else counts[-1])
                data = torch_ca.shard(X[rows], group=groups[ranks]), y[rows]
                times.append(1e6 * step_seconds(model, data, SStep(s), 100))
            dist.barrier()
            axes.semilogy(counts[-len(times) :], times, marker="o", label=f"{kind}, s={s}")
    axes.set(title="scaling, 20news (measured)", xlabel="ranks", ylabel="µs a step", xticks=counts)


def modelled_scaling(strong: Any, weak: Any) -> None:
    counts = [2**k for k in range(21)]
    for axes, kind in ((strong, "strong"), (weak, "weak")):
        heights = [2**30 if kind == "strong" else 2**10 * ranks for ranks in counts]
        works = [Workload(2**20, height, 0.001 * 2**20 * height, True) for height in heights]
        for (name, machine), colour in zip(PRESETS.items(), ("C0", "C1", "C2"), strict=True):
            pairs = list(zip(works, counts, strict=True))
            single = [work.step_seconds(1, p, machine) for work, p in pairs]
            best = [work.step_seconds(work.best_s(p, machine), p, machine) for work, p in pairs]
            axes.loglog(counts, single, f"{colour}--")
            axes.loglog(counts, best, colour, label=name)
        axes.set(title=f"{kind} scaling, Lasso (modelled)", xlabel="ranks (dashed: s=1; solid: best s)")
        axes.set(ylabel="seconds a step")


def preset_speed_ups() -> None:
    """Section 6.4 of the thesis: a kernel method on 2²⁰ samples, features and ranks, density 0.1, s=200.

    A speed-up is (work + latency) / (work + latency / s), so each of the thesis's figures implies a step's work.
    """
    side, hops, s = 2**20, 20, 200
    works = [Workload(side, side, 0.1 * side**2, True, 1, f"kernel, split {by}") for by in ("features", "samples")]
    columns = "ours, split features", "split samples", "without kernel rows", "a row's time (µs)", "implied work (µs)"
    header("machine", "thesis", *columns)
    for (name, machine), theirs in zip(PRESETS.items(), (26, 120, 197), strict=True):
        latency, bare = hops * machine.alpha, 0.1 * side * machine.gamma + hops * machine.beta
        ours = [work.step_seconds(1, side, machine) / work.step_seconds(s, side, machine) for work in works]
        kernel_row, implied = side * hops * machine.beta, latency * (1 - theirs / s) / (theirs - 1)
        row(name, theirs, *ours, (bare + latency) / (bare + latency / s), round(1e6 * kernel_row), 1e6 * implied)


def main() -> None:
    flags = parser_for(__doc__).parse_args()
    figure, axes = panels(8, 4)
    against_s(axes[3], axes[4], *load(flags.data, "20news"))
    measured_scaling(axes[5], *load(flags.data, "20news"))
    if is_first_rank():
        block_sizes(axes[0], *load(flags.data, "a9a"))
        stability(axes[1], axes[2], *load(flags.data, "housing_scale"))
        modelled_scaling(axes[6], axes[7])
        preset_speed_ups()
        for panel in axes:
            panel.legend(fontsize=8, framealpha=0.6)
        flags.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(flags.out / "papers.png", dpi=85)


if __name__ == "__main__":
    under_torchrun(max(2, min(torch.get_num_threads(), os.cpu_count() or 1)))
    warnings.simplefilter("ignore")
    with join_group():
        main()
