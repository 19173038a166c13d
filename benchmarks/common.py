"""What the benchmarks share: flags, timing, tables, and starting ranks."""

import argparse
import ctypes
import math
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from data import by_columns
from numba.core.event import install_recorder

import torch_ca

RECIPES = Path(__file__).resolve().parents[1] / "recipes"


def parser_for(description: str | None, parts: Iterable[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where plots go")
    parser.add_argument("--match", default="", help="only the jobs with this in their name")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser


def run_parts(description: str | None, parts: dict[str, Callable[[Any], None]]) -> None:
    flags = parser_for(description, parts).parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in flags.only:
        parts[name](flags)


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def best_of(action: Callable[[], Any], budget: float = 2.0, most: int = 3, pause: float = 0.25) -> tuple[float, Any]:
    """The least time of up to `most` runs within about `budget` seconds. A first run that compiled does not count."""
    times = list[float]()
    repeated = False
    while len(times) < most and sum(times) < budget:
        time.sleep(pause)  # BLAS threads spin after the last call, and would take cores from this one
        with install_recorder("numba:compiler_lock") as compiling:
            seconds, result = timed(action)
        times += [] if compiling.buffer and not repeated else [seconds]
        repeated = True
    return min(times), result


def stoppable(action: Callable[[Any], None], patience: float) -> tuple[float, float]:
    """The pair that `action` sends down a pipe from a child process, or infinities.

    It sends None as each fit starts, and is killed if nothing follows within `patience` seconds.
    """
    mine, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=action, args=(theirs,))
    child.start()
    theirs.close()
    found = None
    wait = 90.0
    with suppress(EOFError):
        while found is None and mine.poll(wait):
            found = mine.recv()
            wait = patience
    child.kill()
    child.join()
    return found or (math.inf, math.inf)


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 100 <= abs(cell) < 1e9 else f"{cell:.3g}"
    return f"{cell:,}" if type(cell) is int else str(cell)


def row(*cells: Any) -> None:
    if is_first_rank():
        print(
            "| " + " | ".join(map(_text, cells)) + " |",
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
    rank = int(os.environ.get("RANK", 0))
    ranks = int(os.environ.get("WORLD_SIZE", 1))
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
