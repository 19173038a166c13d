"""The plot of a run, and the thesis's table of a preset beside its baseline."""

import os
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .presets import Preset

Log = list[dict[str, Any]]


def plot(runs: dict[str, list[dict[str, Any]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = {"test_error": "test error (%)", "batch_size": "batch size", "rate": "learning rate"}
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name, log in runs.items():
            axes.plot([row["epoch"] for row in log], [row[key] for row in log], marker=".", label=name)
        axes.set(xlabel="epoch", ylabel=title, yscale="linear" if key == "test_error" else "log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def table(runs: dict[str, list[Log]]) -> str:
    """Means and standard deviations over the seeds."""
    lines = ["| run | batch | best error (%) | final error (%) | optimizer steps | seconds |", "|---" * 6 + "|"]
    for name, logs in runs.items():
        errors = np.array([[row["test_error"] for row in log] for log in logs])
        first = logs[0]
        seconds = np.array([sum(row["seconds"] for row in log) for log in logs])
        best, final, time = (
            f"{part.mean():.2f} ± {part.std(ddof=len(logs) > 1):.2f}"
            for part in (errors.min(1), errors[:, -1], seconds)
        )
        batch = f"{first[0]['batch_size']} to {first[-1]['batch_size']}"
        steps = sum(r["optimizer_steps"] for r in first)
        lines.append(f"| {name} | {batch} | {best} | {final} | {steps} | {time} |")
    return "\n".join(lines)


def compare(run: Callable[[Preset, Any], Log], preset: Preset, flags: Any) -> None:
    """The baseline keeps the first batch, and lets the rate take all the decay. Each run has its own files."""
    if flags.compare < 1:
        raise ValueError(f"--compare must be at least 1, not {flags.compare}.")
    runs: dict[str, list[Log]] = {}
    for seed in range(flags.seed, flags.seed + flags.compare):
        for name, chosen in ((flags.preset, preset), ("baseline", replace(preset, growth=1, noise=False))):
            own = copy(flags)
            own.seed = seed
            own.plot = None
            own.checkpoint, own.report = (
                None if path is None else path.with_stem(f"{path.stem}-{name}-{seed}")
                for path in (flags.checkpoint, flags.report)
            )
            runs.setdefault(name, []).append(run(chosen, own))
    if os.environ.get("RANK", "0") == "0":
        print(table(runs))
        if flags.plot:
            plot({name: logs[0] for name, logs in runs.items()}, flags.plot)
