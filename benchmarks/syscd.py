"""SySCD on logistic regression: scaling over threads, and the paper's ablation."""

import warnings
from typing import Any

import numpy as np
import torch
from common import header, load, panels, row, run_parts, timed

import torch_ca
from torch_ca._compute import cpu
from torch_ca._compute.threads import side_by_side
from torch_ca.solvers._replicas.syscd import SySCDRun


def start(flags: Any, name: str, C: float, **settings: Any) -> Any:
    """The run inside an optimizer, so that epochs can be timed and counted apart from certificates."""
    X, y = load(flags.data, name)
    layer, penalty = torch.nn.Linear(X.shape[1], 1, bias=False), torch_ca.penalties.L2(1 / (C * len(y)))
    return torch_ca.optim.SySCD(layer.parameters(), X, y, penalty, loss="logistic", **settings)._steppers[0].run


def epochs(run: SySCDRun, step: Any = None, most: int = 300) -> tuple[int, float]:
    """Until a relative gap of 1e-5, and their seconds."""
    total = 0.0
    for epoch in range(1, most + 1):
        total += timed(step or run.step)[0]
        if epoch < 20 or epoch % 4 == 0:
            objective, bound, *_ = run.certify()
            if objective - bound <= 1e-5 * run.problem.baseline:
                break
    return epoch, total


def scaling(flags: Any) -> None:
    header("an epoch", "1 thread (ms)", "2 threads (ms)", "ratio")
    for name, C in (("fashion", 0.01), ("imdb", 10)):
        runs = [start(flags, name, C, threads=threads) for threads in (1, 2)]
        one, two = 1e3 * np.median([[timed(run.step)[0] for run in runs] for _ in range(15)], 0)
        row(name, one, two, one / two)


def lock_free(run: SySCDRun, threads: int) -> Any:
    """The baseline of Hsieh et al.: all threads write one shared vector, with no locks, so updates may be lost."""
    point, columns = run.problem.point, run.nodes[0].columns

    def step() -> None:
        hands = torch.randperm(run.problem.size).tensor_split(threads)
        side_by_side(lambda k: cpu.sweep(columns, hands[k], *point.parts()), threads)

    def honest() -> Any:  # the certificate must be of the model, not of the drifted vector
        run.problem.point = run.design.direction(point.coefficients)
        return run.problem.certify()

    run.certify = honest  # type: ignore[method-assign]
    return step


def ablation(flags: Any) -> None:
    figure, (left, right) = panels(2)
    replicas, name, C = (1, 2, 4, 8, 16, 32), "w8a", 0.1
    header(f"epochs on {name}, by replicas", *map(str, replicas))
    for label, fresh in (("fresh partitions", True), ("fixed partitions", False)):
        counts = [epochs(start(flags, name, C, threads=threads, repartition=fresh))[0] for threads in replicas]
        row(label, *counts)
        left.loglog(replicas, counts, marker="o", label=label)
    left.set(xlabel="replicas", ylabel="epochs to a gap of 1e-5", title=name)
    left.legend()
    header(f"2 threads on {name}", "epochs (at most 300)", "ms an epoch")
    for label, settings in (("buckets", {}), ("no buckets", {"bucket_size": 1}), ("lock-free", {})):
        run = start(flags, name, C, threads=2, **settings)
        count, seconds = epochs(run, lock_free(run, 2) if label == "lock-free" else None)
        row(label, count, 1e3 * seconds / count)
        right.bar_label(right.bar(label, 1e3 * seconds / count), [f"{count} epochs"])
    right.margins(y=0.12)
    right.set(ylabel="ms an epoch, 2 threads", title=name)
    figure.savefig(flags.out / "syscd.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, {"scaling": scaling, "ablation": ablation})
