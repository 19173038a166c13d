"""DuHL's selection rules with a quarter of the data resident, and a fit to a file larger than the budget."""

import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import header, memory_bytes, panels, row, run_parts, timed
from data import alpha_max, by_columns, load

import torch_ca
from torch_ca.solvers import DuHL

RULES: dict[str, dict[str, Any]] = {
    "gaps": {},
    "gaps, random refresh": {"refresh_order": "random"},
    "gaps, direct subproblem": {"subproblem": "direct"},
    "sequential": {"selection": "sequential"},
    "random": {"selection": "random"},
}
MOST_ROUNDS = 150


def rules(flags: Any) -> None:
    header("problem", "selection", "rounds", "gap", "MB copied", "MB read for refreshes and certificates", "seconds")
    figure, axes = panels(3)
    for panel, (kind, name) in zip(
        axes, [("Lasso", "fashion"), ("hinge", "fashion"), ("L1 logistic", "20news")], strict=True
    ):
        X, y = load(flags.data, name)
        model: Any = torch_ca.LinearSVC(loss="hinge", C=0.01)
        if kind != "hinge":
            X = by_columns(X)
            model = torch_ca.Lasso(alpha_max(X, y) / 20) if kind == "Lasso" else torch_ca.LogisticRegression(l1_ratio=1)
        model.set_params(solver=DuHL(refresh=0.05), max_iter=1).fit(X, y)
        for rule, settings in RULES.items():
            if "subproblem" in settings and kind != "L1 logistic":
                continue
            result = model.set_params(solver=DuHL(refresh=0.05, **settings), max_iter=MOST_ROUNDS).fit(X, y).result_
            copied, *read = (result.details[f"bytes_{part}"] / 1e6 for part in ("copied", "refreshed", "certified"))
            row(f"{kind}, {name}", rule, result.rounds, f"{result.relative_gap:.0e}", copied, sum(read), result.seconds)
            rounds, gaps = ([step[key] for step in result.history[1:]] for key in ("round", "relative_gap"))
            panel.loglog(rounds, gaps, f"C{list(RULES).index(rule)}", marker=".", label=rule)
        panel.set(title=f"{kind}, {name}", xlabel="rounds", ylabel="relative gap")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=len(RULES))
    figure.savefig(flags.out / "duhl.png", dpi=80)


def generate(path: Path, size: float) -> None:
    """Rows of 200 entries among 200,000 features, of which 1,000 decide the target. Fields have fixed widths."""
    random = np.random.default_rng(0)
    truth = np.zeros(200_001)
    truth[random.choice(200_000, 1000, replace=False) + 1] = random.normal(size=1000)
    digits = np.array([list(b"%06d" % k) for k in range(200_001)], np.uint8)
    text = np.tile(np.frombuffer(b"+000000e-4" + b" 000000:0.000000" * 200 + b"\n", np.uint8), (5000, 1))
    fields = text[:, 10:-1].reshape(5000, 200, 16)
    with open(path, "wb") as file:
        while file.tell() < size:
            indices = random.integers(1, 1001, (5000, 200)) + 1000 * np.arange(200)
            values = random.integers(1, 200_000, (5000, 200))
            y = (truth[indices] * values).sum(1) / 1e6 + 0.01 * random.normal(size=5000)
            fields[..., 1:7] = digits[indices]
            fields[..., 10:] = digits[values]
            text[:, 0] = np.where(y < 0, ord("-"), ord("+"))
            text[:, 1:7] = digits[(1e4 * np.abs(y)).astype(int)]
            file.write(text.data)


def anonymous_peak(action: Any) -> tuple[float, float, Any]:
    before = memory_bytes("RssAnon")
    done = threading.Event()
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
    with tempfile.TemporaryDirectory() as folder:
        generate(text := Path(folder, "text"), 2e9)
        header(f"{text.stat().st_size / 1e9:.1f} GB of text", "seconds", "peak anonymous memory (GB)", "solver", "gap")
        row("convert", *anonymous_peak(partial(torch_ca.convert_libsvm, text, Path(folder, "mapped")))[:2], "", "")
        X, y = torch_ca.open_mapped(Path(folder, "mapped"))
        alpha = float(X.correlate(y - y.mean()).abs().max()) / len(y) / 20
        for title, budget in (("on disk, 256 MB budget", "256MB"), ("in memory", None)):
            X = X if budget else X.T.to_numpy().copy().T
            seconds, peak, model = anonymous_peak(partial(torch_ca.Lasso(alpha, memory_budget=budget).fit, X, y))
            row(title, seconds, peak, model.result_.solver, model.result_.relative_gap)


if __name__ == "__main__":
    run_parts(__doc__, {"rules": rules, "disk": disk})
