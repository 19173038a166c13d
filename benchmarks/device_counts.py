"""What default fits would ask of a GPU, counted on the tests' stand-in for one."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import header, row, run_parts
from data import alpha_max, fashion, load

import torch_ca
from torch_ca.penalties import L1

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from stand_in import DEVICE, on_device, stand_in  # noqa: E402

_IMAGES = 20_000


def counted(title: str, model: Any, X: Any, y: Any) -> None:
    with stand_in() as counts:
        there = on_device(X)
        counts.clear()
        result = model.fit(there, y).result_
    figures = (f"{counts[name]:,}" for name in ("launches", "waits", "in turn"))
    row(title, result.solver, *figures, f"{counts['bytes'] / there.nbytes:.1%}", f"{counts.peak / there.nbytes:.1f}")


def fits(flags: Any) -> None:
    header("default fit", "method", "launches", "waits", "steps in turn", "bytes copied / data", "peak memory / data")
    for name, C in (("20news", 10), ("fashion", 0.01)):
        X, y = load(flags.data, name)
        if name == "fashion":
            X, y = X[:_IMAGES].astype("float32"), y[:_IMAGES]
        counted(f"Lasso, {name}", torch_ca.Lasso(alpha_max(X, y) / 20), X, y)
        counted(f"logistic, {name}", torch_ca.LogisticRegression(C=C), X, y)
        counted(f"hinge, {name}", torch_ca.LinearSVC(C=min(C, 1), loss="hinge"), X, y)
    counted("softmax, fashion", torch_ca.LogisticRegression(C=0.01), X, fashion()[1][:_IMAGES])
    X, y = load(flags.data, "flights")
    counted("Lasso, flights", torch_ca.Lasso(alpha_max(X, y) / 100), X, y)
    counted("logistic, flights", torch_ca.LogisticRegression(C=0.1), X, y)


def outputs(flags: Any) -> None:
    header("default fit", "outputs", "launches", "waits")
    images, classes = load(flags.data, "fashion")[0][:3000].astype("float32"), fashion()[1][:3000]
    words = load(flags.data, "20news")[0][::4]
    random = np.random.default_rng(0)

    def jobs(count: int, kinds: int) -> Iterator[tuple[str, int, Any, Any, Any]]:
        scores = words @ random.normal(size=(words.shape[1], count))
        yield "hinge labels, 20news", count, torch_ca.LinearSVC(loss="hinge"), words, scores > np.median(scores, 0)
        pixels = random.choice(images.shape[1] // 2, count, replace=False)
        yield "Lassos, fashion", count, torch_ca.Lasso(1e-3), images[:, 1::2], images[:, ::2][:, pixels]
        is_used = classes < kinds
        yield "an SVC's pairs, fashion", math.comb(kinds, 2), torch_ca.SVC(), images[is_used], classes[is_used]

    for title, count, model, X, y in sorted([*jobs(8, 4), *jobs(80, 10)], key=lambda job: job[:2]):
        with stand_in() as counts:
            model.fit(on_device(X), y)
        row(title, count, f"{counts['launches']:,}", counts["waits"])


def rounds(flags: Any) -> None:
    header("an s-step Lasso round on 20news", "launches", "waits")
    X, y = load(flags.data, "20news")
    for s, size in ((16, 1), (1024, 1), (256, 4)):
        with stand_in() as counts:
            weight = torch.zeros(X.shape[1]).to(DEVICE)
            penalty = L1(alpha_max(X, y) / 20)
            optimizer = torch_ca.optim.CABCD([weight], on_device(X), y, penalty, s=s, block_size=size)
            optimizer.step()
            counts.clear()
            optimizer._steppers[0].run.step()
        row(f"s={s}, blocks of {size}", counts["launches"], counts["waits"])


if __name__ == "__main__":
    run_parts(__doc__, {"fits": fits, "outputs": outputs, "rounds": rounds})
