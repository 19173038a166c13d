"""The s-step papers' experiments, with plots. Each panel says whether it is measured or modelled."""

import warnings
from typing import Any

import numpy as np
import torch.distributed as dist
from common import header, is_first_rank, my_shard, panels, parser_for, row, under_torchrun
from data import alpha_max, load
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


def stability(left: Any, right: Any, folder: Any, alone: Any) -> None:
    """On wide data, and on pixels that are nearly collinear. `s` stays below the number of features."""
    sizes = (1, 4, 16, 64, 256, 512)
    steps = 2048
    header(
        "accelerated Lasso, 2,048 steps", "condition number of a block at s=512", "largest distance from s=1, relative"
    )
    for name, rows in (("leu", 38), ("fashion", 600)):
        X, y = (part[:rows] for part in load(folder, name))
        data = (X - X.mean(0), y)
        found = []
        for s in sizes:  # with one rank's group, since a lone process steps on the columns and forms no Gram block
            model = torch_ca.Lasso(
                alpha_max(X, y) / 1000, tol=0, max_iter=steps // s, solver=SStep(s, accelerated=True)
            )
            found.append(model.fit(torch_ca.shard(data[0], group=alone), y).coef_)
        errors = np.abs(np.array(found) - found[0]).max(1) / np.abs(found[0]).max()
        blocks = [data[0][:, np.unique(BlockStream(X.shape[1], 1, 0).take(0, s))] for s in sizes]
        conditions = [min(np.linalg.cond(block.T @ block), 1e16) for block in blocks]
        title = f"{name}, {rows} × {X.shape[1]:,}"
        left.loglog(sizes[1:], np.maximum(errors[1:], 1e-17), marker="o", label=title)
        right.loglog(sizes, conditions, marker="o", label=title)
        row(title, "singular" if conditions[-1] == 1e16 else conditions[-1], errors.max())
    left.set(title="accelerated Lasso (measured)", xlabel="s", ylabel="relative distance from s=1")
    right.set(title="Gram block (measured)", xlabel="s", ylabel="condition number, to 1e16")


def against_s(left: Any, right: Any, X: Any, y: Any) -> None:
    model = torch_ca.Lasso(alpha_max(X, y) / 20)
    data = my_shard(X, y)
    sizes = (1, 4, 16, 64, 256, 1024)
    step_seconds(model, data, SStep(8), 2)
    times = np.array([step_seconds(model, data, SStep(s), min(300, 8192 // s)) for s in sizes])
    parts = np.array([shares(model, data, s, min(300, 8192 // s)) for s in sizes]).T
    left.stackplot(sizes, *parts, 1 - parts.sum(0), labels=["Gram", "all-reduce", "inner steps", "other"])
    left.set(title="Lasso, 20news, 2 ranks (measured)", xlabel="s", xscale="log", ylabel="share of the time")
    right.loglog(sizes, times[0] / times, marker="o", label="speed-up over s=1")
    right.set(title="Lasso, 20news, 2 ranks (measured)", xlabel="s")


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
    side = 2**20
    hops = 20
    s = 200
    works = [Workload(side, side, 0.1 * side**2, True, 1, f"kernel, split {by}") for by in ("features", "samples")]
    columns = "ours, split features", "split samples", "without kernel rows", "a row's time (µs)", "implied work (µs)"
    header("machine", "thesis", *columns)
    for (name, machine), theirs in zip(PRESETS.items(), (26, 120, 197), strict=True):
        latency = hops * machine.alpha
        bare = 0.1 * side * machine.gamma + hops * machine.beta
        ours = [work.step_seconds(1, side, machine) / work.step_seconds(s, side, machine) for work in works]
        kernel_row = side * hops * machine.beta
        implied = latency * (1 - theirs / s) / (theirs - 1)
        row(name, theirs, *ours, (bare + latency) / (bare + latency / s), round(1e6 * kernel_row), 1e6 * implied)


def main() -> None:
    flags = parser_for(__doc__).parse_args()
    figure, axes = panels(7, 4)
    alone = dist.new_group([0])
    against_s(axes[3], axes[4], *load(flags.data, "20news"))
    if is_first_rank():
        block_sizes(axes[0], *load(flags.data, "a9a"))
        stability(axes[1], axes[2], flags.data, alone)
        modelled_scaling(axes[5], axes[6])
        preset_speed_ups()
        for panel in axes:
            panel.legend(fontsize=8, framealpha=0.6)
        flags.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(flags.out / "papers.png", dpi=85)


if __name__ == "__main__":
    under_torchrun(2)
    warnings.simplefilter("ignore")
    with join_group():
        main()
