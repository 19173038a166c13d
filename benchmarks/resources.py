"""Reading, small fits and start-up, on one process."""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import header, row, run_parts, timed
from data import alpha_max, find, load
from sklearn import linear_model
from sklearn.datasets import load_svmlight_file

import torch_ca


def reading(flags: Any) -> None:
    header("plain text", "read_libsvm (s)", "scikit-learn (s)", "ratio", "identical")
    with tempfile.TemporaryDirectory() as folder:
        (text := Path(folder, "20news")).write_bytes(gzip.decompress(find(flags.data, "20news").read_bytes()))
        for path in (find(flags.data, "a9a"), text):
            ours, (X, y) = timed(partial(torch_ca.read_libsvm, path), 3)
            theirs, (expected, labels) = timed(partial(load_svmlight_file, str(path)), 2)
            pairs = (X.values(), expected.data), (X.col_indices(), expected.indices), (y, labels)
            row(path.name, ours, theirs, theirs / ours, all(np.array_equal(*pair) for pair in pairs))


def small(flags: Any) -> None:
    X, y = load(flags.data, "housing_scale")
    ours, theirs = (
        timed(partial(module.Lasso(alpha_max(X, y) / 100).fit, X, y), 200)[0] for module in (torch_ca, linear_model)
    )
    header("Lasso, α_max/100", "torch_ca (ms)", "scikit-learn (ms)", "ratio")
    row("housing_scale", 1e3 * ours, 1e3 * theirs, ours / theirs)


_UNTIL_FIRST_ROUND = """
import os, runpy, sys
from torch_ca.solvers._run import Run
step = Run.step
Run.step = lambda run: (step(run), os._exit(0))
sys.path.insert(0, os.path.dirname(recipe := sys.argv.pop()))
runpy.run_path(recipe, run_name="__main__")
"""


def start_up(_: Any) -> None:
    def seconds(*arguments: Any, **env: str) -> float:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", *map(str, arguments)], check=True, env=os.environ | env, stderr=subprocess.DEVNULL
        )
        return time.perf_counter() - start

    recipe = Path(__file__).parents[1] / "recipes/ca_lasso.py"
    base = min(seconds("import os, torch; os._exit(0)") for _ in range(2))
    header("until the first round has ended", "seconds", "import torch (s)", "ratio")
    with tempfile.TemporaryDirectory() as cache:
        settings = {"TORCH_CA_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
        for name, repeats in (("very first run", 1), ("kernels cached", 2)):
            taken = min(seconds(_UNTIL_FIRST_ROUND, recipe, **settings) for _ in range(repeats))
            row(name, taken, base, taken / base)


if __name__ == "__main__":
    run_parts(__doc__, {"reading": reading, "small": small, "start-up": start_up})
