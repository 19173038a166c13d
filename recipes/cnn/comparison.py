"""A preset beside its baseline, as in the thesis's table 7.1 and figure 7.5."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from . import ranks
from .presets import Preset
from .reports import Log, plot

_TIMES = {"seconds": "", "forward_seconds": "forward ", "backward_seconds": "backward "}  # keys, and their titles


class PassTimer:
    """Adds up the seconds of a model's forward and backward passes. It waits for the GPU, so only --compare uses it."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._is_cuda = next(model.parameters()).is_cuda
        self._seconds = {"forward_seconds": 0.0, "backward_seconds": 0.0}
        self._since = 0.0

    def _lap(self, key: str | None) -> None:
        if self._is_cuda:
            torch.cuda.synchronize()
        now = time.perf_counter()
        if key is not None:
            self._seconds[key] += now - self._since
        self._since = now

    @contextmanager
    def forward_pass(self) -> Iterator[None]:
        self._lap(None)
        yield
        self._lap("forward_seconds")

    def backward_passes(self) -> RemovableHandle:
        """Time each backward pass, from the end of its forward pass until every parameter has its gradient."""
        learned = [p for p in self._model.parameters() if p.requires_grad]
        return torch.autograd.graph.register_multi_grad_hook(learned, lambda _: self._lap("backward_seconds"))

    def take(self) -> dict[str, float]:
        """Return the seconds since the last call."""
        seconds = self._seconds
        self._seconds = dict.fromkeys(seconds, 0.0)
        return seconds


def _total(logs: list[Log], key: str) -> np.ndarray:
    return np.array([sum(row.get(key, math.nan) for row in log) for log in logs])


def _spread(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=len(values) > 1):.2f}"


def _cells(name: str, logs: list[Log], baseline: list[Log] | None) -> dict[str, str]:
    errors = np.array([[row["test_error"] for row in log] for log in logs])
    largest = max(row.get("last_batch_size") or row["batch_size"] for log in logs for row in log)
    cells = {
        "run": name,
        "batch": f"{logs[0][0]['batch_size']} to {largest}",
        "best error (%)": _spread(errors.min(1)),
        "final error (%)": _spread(errors[:, -1]),
        "optimizer steps": f"{_total(logs, 'optimizer_steps').mean():.0f}",
        "seconds": _spread(_total(logs, "seconds")),
    }
    if baseline is not None:
        cells |= {f"{_TIMES[key]}seconds": _spread(_total(logs, key)) for key in _TIMES}
        for key, title in _TIMES.items():
            cells[f"{title}speed-up"] = f"{_total(baseline, key).mean() / _total(logs, key).mean():.2f}"
    return cells


def table(runs: dict[str, list[Log]]) -> str:
    """Tabulate means and standard deviations over the seeds. With a run named "baseline", add passes and speed-ups."""
    rows = [_cells(name, logs, runs.get("baseline")) for name, logs in runs.items()]
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    header, *body = (f"| {' | '.join(cells)} |" for cells in lines)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def compare(run: Callable[[Preset, Any], Log], preset: Preset, baseline: Preset, flags: Any) -> None:
    """Run both with each seed, and print their table. Each run has its own files."""
    runs: dict[str, list[Log]] = {}
    for seed in range(flags.seed, flags.seed + flags.compare):
        for name, chosen in ((flags.preset, preset), ("baseline", baseline)):
            own = copy(flags)
            own.seed = seed
            own.plot = None
            own.checkpoint = flags.checkpoint and flags.checkpoint.with_stem(f"{flags.checkpoint.stem}-{name}-{seed}")
            own.report = flags.report and flags.report.with_stem(f"{flags.report.stem}-{name}-{seed}")
            own.tensorboard = flags.tensorboard and flags.tensorboard / f"{name}-{seed}"
            runs.setdefault(name, []).append(run(chosen, own))
    if ranks.rank() == 0:
        print(table(runs))
        if flags.plot:
            plot({name: logs[0] for name, logs in runs.items()}, flags.plot)
