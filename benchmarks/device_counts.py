"""What default fits would ask of a GPU, counted on the tests' stand-in for one."""

import sys
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from common import header, row, run_parts
from data import alpha_max, fashion, load

import torch_ca
from torch_ca._matrix import Matrix
from torch_ca.penalties import L1

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from stand_in import DEVICE, on_device, stand_in  # noqa: E402


def counted(title: str, model: Any, X: Any, y: Any) -> None:
    """A pass is a product with the data or with a working set of it, or a coordinate sweep."""
    with stand_in() as counts:
        there = on_device(X)
        entries = list[int]()
        original = Matrix.correlate

        def noted(matrix: Matrix, vector: torch.Tensor, which: Any = None) -> torch.Tensor:
            entries.append(matrix.entries * (vector.ndim == 1 or vector.shape[1] > 1))
            return original(matrix, vector, which)

        counts.clear()
        with mock.patch.object(Matrix, "correlate", noted):
            result = model.fit(there, y).result_
    passes = sum(map(bool, entries)) + counts["sweeps"]
    figures = (
        counts["launches"],
        counts["waits"],
        passes,
        f"{counts['launches'] / passes:.0f}; {counts['waits'] / passes:.1f}",
    )
    row(title, result.solver, *figures, counts["serial"], f"{counts['bytes'] / there.nbytes:.1%}")


def fits(flags: Any) -> None:
    header(
        "default fit", "method", "launches", "waits", "passes", "both, a pass", "steps in turn", "bytes copied / data"
    )
    for name, C in (("20news", 10), ("fashion", 0.01)):
        X, y = load(flags.data, name)
        counted(f"Lasso, {name}", torch_ca.Lasso(alpha_max(X, y) / 20), X, y)
        counted(f"logistic, {name}", torch_ca.LogisticRegression(C=C), X, y)
        counted(f"hinge, {name}", torch_ca.LinearSVC(C=min(C, 1), loss="hinge"), X, y)
    counted(
        "softmax, fashion", torch_ca.LogisticRegression(C=0.01), X[:10_000].astype("float32"), fashion()[1][:10_000]
    )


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
    run_parts(__doc__, {"fits": fits, "rounds": rounds})
