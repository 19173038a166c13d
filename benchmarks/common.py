"""What the benchmarks share: data sets, timing, tables, and starting ranks."""

import argparse
import ctypes
import gzip
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

import torch_ca

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def parser_for(description: str | None, parts: Iterable[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where plots go")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser


def run_parts(description: str | None, parts: dict[str, Callable[[Any], None]]) -> None:
    flags = parser_for(description, parts).parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    for name in flags.only:
        parts[name](flags)


def find(folder: Path, name: str) -> Path:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.exists()), Path(name))


@cache
def load(folder: Path, name: str, n_features: int | None = None) -> tuple[Any, np.ndarray]:
    """A LIBSVM file as CSR, or as an array if it is mostly full; or Fashion-MNIST as two classes."""
    if name == "fashion":
        pixels, labels = (
            gzip.decompress((FASHION / f"train-{part}-ubyte.gz").read_bytes())
            for part in ("images-idx3", "labels-idx1")
        )
        tops = np.isin(np.frombuffer(labels, np.uint8, offset=8), (0, 2, 4, 6))
        return np.frombuffer(pixels, np.uint8, offset=16).reshape(-1, 784) / 255, 2.0 * tops - 1
    X, y = torch_ca.read_libsvm(find(folder, name), n_features=n_features)
    X = csr_matrix((X.values().numpy(), X.col_indices().numpy(), X.crow_indices().numpy()), X.shape)
    return X.toarray() if X.nnz > 0.5 * X.shape[0] * X.shape[1] else X, y.numpy()


def by_columns(X: Any) -> Any:
    return np.asfortranarray(X) if isinstance(X, np.ndarray) else X.tocsc()


def alpha_max(X: Any, y: np.ndarray, intercept: bool = False) -> float:
    return float(np.abs(X.T @ (y - intercept * y.mean())).max() / len(y))


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def row(*cells: Any) -> None:
    if is_first_rank():
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )


def header(*names: str) -> None:
    if is_first_rank():
        print("\n| " + " | ".join(names) + " |\n|" + "---|" * len(names), flush=True)


def torchrun(ranks: int, *arguments: Any, options: Sequence[str] = ()) -> list[str]:
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        f"--nproc-per-node={ranks}",
        *options,
        *map(str, arguments),
    ]


def under_torchrun(ranks: int) -> None:
    """Start this script again on `ranks` ranks of one thread, unless that has been done."""
    if "RANK" not in os.environ:
        sys.exit(subprocess.run(torchrun(ranks, *sys.argv), env=os.environ | {"OMP_NUM_THREADS": "1"}).returncode)


def my_shard(X: Any, y: np.ndarray, by: str = "rows") -> tuple[Any, np.ndarray]:
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    size = X.shape[by == "columns"]
    part = slice(size * rank // ranks, size * (rank + 1) // ranks)
    return (torch_ca.shard(by_columns(X[part])), y[part]) if by == "rows" else (torch_ca.shard(X[:, part], by), y)


def panels(count: int, across: int = 3) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    across = min(across, count)
    down = -(-count // across)
    figure = Figure(figsize=(3.8 * across, 2.9 * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def memory_bytes(field: str) -> int:
    """A figure from Linux's account of this process, such as VmRSS, VmHWM or RssAnon."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def peak_above(action: Callable[[], Any]) -> tuple[int, float, Any]:
    """The peak resident bytes that `action` adds, its seconds, and its result."""
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would hide what it takes
    Path("/proc/self/clear_refs").write_text("5")
    before = memory_bytes("VmRSS")
    seconds, result = timed(action)
    return memory_bytes("VmHWM") - before, seconds, result
