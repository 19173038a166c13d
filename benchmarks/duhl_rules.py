"""DuHL's selection rules with a quarter of the data resident, and a fit to a file larger than the budget."""

import tempfile
import threading
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import alpha_max, by_columns, header, load, memory_bytes, panels, row, run_parts, timed

import torch_ca
from torch_ca.penalties import L1, L2

RULES = ("gaps", "exact", "sequential", "random", "importance")
GAP, MOST_ROUNDS = 1e-4, 150


def trace(X: Any, y: Any, penalty: Any, loss: str, rule: str) -> np.ndarray:
    """Rows of round, gap, bytes copied, bytes refreshed and seconds. The gaps are only looked at, and not timed."""
    layer = torch.nn.Linear(X.shape[1], 1, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(layer.weight)
    optimizer = torch_ca.optim.DuHL(layer.parameters(), X, y, penalty, loss=loss, selection=rule, refresh=0.05)
    rows, seconds, counters = [], 0.0, optimizer._steppers[0].run.counters
    for done in range(1, MOST_ROUNDS + 1):
        seconds += timed(optimizer.step)[0]
        if done < 40 or done % 5 == 0:
            rows.append(
                (done, optimizer.relative_gap(), counters["bytes_copied"], counters["bytes_refreshed"], seconds)
            )
            if rows[-1][1] <= GAP:
                break
    return np.array(rows)


def rules(flags: Any) -> None:
    header("problem", "rule", "rounds", "gap", "MB copied", "MB read to refresh", "seconds")
    figure, axes = panels(6)
    for k, (name, loss) in enumerate([("fashion", "squared"), ("fashion", "hinge"), ("20news", "squared")]):
        X, y = load(flags.data, name)
        X, penalty = (X, L2(100 / len(y))) if loss == "hinge" else (by_columns(X), L1(alpha_max(X, y) / 20))
        title = f"{name}, {'hinge, C=0.01' if loss == 'hinge' else 'Lasso'}"
        for rule in RULES:
            rounds, gaps, copied, refreshed, seconds = trace(X, y, penalty, loss, rule).T
            row(
                title, rule, int(rounds[-1]), gaps[-1], round(copied[-1] / 1e6), round(refreshed[-1] / 1e6), seconds[-1]
            )
            axes[k].loglog(rounds, gaps, label=rule)
            axes[k + 3].loglog(copied / 1e6, gaps)
        axes[k].set(title=title, xlabel="rounds", ylabel="relative gap")
        axes[k + 3].set(xlabel="MB copied", ylabel="relative gap")
    axes[0].legend(fontsize=7)
    figure.savefig(flags.out / "duhl.png", dpi=80)


def generate(path: Path, size: float) -> None:
    """Rows of 200 entries among 200,000 features, of which 1,000 decide the target. Fields have fixed widths."""
    random, truth = np.random.default_rng(0), np.zeros(200_001)
    truth[random.choice(200_000, 1000, replace=False) + 1] = random.normal(size=1000)
    digits = np.array([list(b"%06d" % k) for k in range(200_001)], np.uint8)
    text = np.tile(np.frombuffer(b"+000000e-4" + b" 000000:0.000000" * 200 + b"\n", np.uint8), (5000, 1))
    fields = text[:, 10:-1].reshape(5000, 200, 16)
    with open(path, "wb") as file:
        while file.tell() < size:
            indices = random.integers(1, 1001, (5000, 200)) + 1000 * np.arange(200)
            values = random.integers(1, 200_000, (5000, 200))
            y = (truth[indices] * values).sum(1) / 1e6 + 0.01 * random.normal(size=5000)
            fields[..., 1:7], fields[..., 10:] = digits[indices], digits[values]
            text[:, 0], text[:, 1:7] = np.where(y < 0, ord("-"), ord("+")), digits[(1e4 * np.abs(y)).astype(int)]
            file.write(text.data)


def anonymous_peak(action: Any) -> tuple[float, float, Any]:
    before, done = memory_bytes("RssAnon"), threading.Event()
    seen = [before]

    def watch() -> None:
        while not done.wait(0.01):
            seen.append(memory_bytes("RssAnon"))

    (watcher := threading.Thread(target=watch)).start()
    try:
        seconds, result = timed(action)
    finally:
        done.set()
        watcher.join()
    return seconds, (max(seen) - before) / 1e9, result


def disk(flags: Any) -> None:
    with tempfile.TemporaryDirectory(dir=flags.out) as folder:
        generate(text := Path(folder, "text"), 4e9)
        header(f"{text.stat().st_size / 1e9:.1f} GB of text", "seconds", "peak anonymous memory (GB)", "solver", "gap")
        row("convert", *anonymous_peak(partial(torch_ca.convert_libsvm, text, Path(folder, "mapped")))[:2], "", "")
        X, y = torch_ca.open_mapped(Path(folder, "mapped"))
        alpha = float(X.correlate(y - y.mean()).abs().max()) / len(y) / 20
        for title, budget in (("on disk, 512 MB budget", "512MB"), ("in memory", None)):
            X = X if budget else X.T.to_numpy().copy().T
            seconds, peak, model = anonymous_peak(partial(torch_ca.Lasso(alpha, memory_budget=budget).fit, X, y))
            row(title, seconds, peak, model.result_.solver, model.result_.relative_gap)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, {"rules": rules, "disk": disk})
