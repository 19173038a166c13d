"""For the first owner of a GPU: check each result against the CPU, time both, and write a report to paste.

python benchmarks/gpu.py
torchrun --nproc-per-node 2 benchmarks/gpu.py     # over NCCL
python benchmarks/gpu.py --device stand-in        # with no GPU; the times then mean nothing

It needs no data. cuML is timed too, if it is installed.
"""

import argparse
import contextlib
import os
import platform
import sys
import traceback
from collections.abc import Iterator
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from common import is_first_rank, timed
from sklearn.base import clone

import torch_ca as ca
from torch_ca import cli
from torch_ca._matrix import as_matrix
from torch_ca.solvers import DuHL, SStep, SySCD

RANK = int(os.environ.get("RANK", 0))
RANKS = int(os.environ.get("WORLD_SIZE", 1))


def cases(samples: int, features: int, device: torch.device) -> Iterator[tuple[str, Any, Any, Any]]:
    random = np.random.default_rng(0)
    dense = random.standard_normal((samples, features), np.float32)
    sparse = sp.csr_matrix(sp.random_array((samples, 20 * features), density=min(0.1, 4 / features), rng=random))
    for kind, X in (("dense float32", dense), ("sparse", sparse)):
        scores = X @ (random.normal(size=(X.shape[1], 5)) * (random.random((X.shape[1], 1)) < 0.2))
        scores = scores / scores.std() + 0.5 * random.normal(size=scores.shape)
        y = scores[:, 0]
        C = 1.0 if X is sparse else 0.01
        lasso = partial(ca.Lasso, np.abs(X.T @ (y - y.mean())).max() / samples / 5)
        yield from (
            (kind, lasso(solver=s), X, y) for s in ("auto", SStep(256), SySCD(), DuHL(device=device, refresh=0.2))
        )
        yield kind, ca.Ridge(), X, y
        yield kind, ca.PoissonRegressor(alpha=1e-2), X, random.poisson(np.exp(y / 2))
        yield kind, ca.LogisticRegression(C=C), X, y > 0
        yield f"{kind}, 5 classes", ca.LogisticRegression(C=C), X, scores.argmax(1)
        yield kind, ca.LinearSVC(C=C, loss="hinge"), X, y > 0
    X, y = dense[: samples // 10], dense[: samples // 10, :3].prod(1)
    yield from (("dense float32", ca.KernelRidge(kernel="rbf"), X, y), ("dense float32", ca.SVC(), X, y > 0))


def cuml_seconds(model: Any, X: Any, y: Any) -> str:
    """At its own defaults, from host memory."""
    if not find_spec("cuml") or model.solver != "auto" or RANKS > 1:
        return ""
    try:
        made = getattr(import_module("cuml"), type(model).__name__)
        settings = {name: getattr(model, name) for name in ("alpha", "C", "loss", "kernel") if hasattr(model, name)}
        return f"{timed(partial(made(**settings).fit, X, y.astype(X.dtype)), 2)[0]:.3g}"
    except Exception as error:
        return type(error).__name__


def compared(model: Any, X: Any, y: Any, device: torch.device, context: Any) -> tuple[bool, str]:
    """Both certificates are true only if the two objectives are within the gaps of each other."""
    staged = isinstance(model.solver, DuHL)  # which leaves the data on the host
    on_host = clone(model).set_params(solver="auto") if staged else clone(model)
    host_seconds, expected = timed(lambda: on_host.fit(X, y).result_, 2)
    with context():
        part = as_matrix(X[RANK::RANKS]).to(torch.device("cpu") if staged else device)
        seconds, found = timed(lambda: model.fit(ca.shard(part) if RANKS > 1 else part, y[RANK::RANKS]).result_, 2)
    right = found.converged and abs(found.objective - expected.objective) <= found.gap + expected.gap + 1e-9
    verdict = "agrees" if right else f"**DIFFERS**: {found.objective} ± {found.gap} against {expected.objective}"
    return right, f"{found.solver} | {host_seconds:.3g} | {seconds:.3g} | {cuml_seconds(model, X, y)} | {verdict}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--features", type=int, default=1000)
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    flags = parser.parse_args()
    errors = []
    context: Any = contextlib.nullcontext
    with cli.reported(), ca.join_group("cpu" if flags.device == "stand-in" else flags.device) as device:
        if flags.device == "stand-in":
            sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
            context = import_module("stand_in").stand_in
            device = import_module("stand_in").DEVICE
        name = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}" if device.type == "cuda" else "no GPU"
        versions = [f"{part} {metadata.version(part)}" for part in ("torch_ca", "torch", "triton") if find_spec(part)]
        lines = [f"{name}; {RANKS} ranks; {platform.platform()}; {', '.join(versions)}; {vars(flags)}", ""]
        lines += ["| model | data | method | CPU (s) | device (s) | cuML (s) | check |", "|---" * 7 + "|"]
        passed = True
        for kind, model, X, y in cases(flags.samples, flags.features, device):
            try:
                right, cells = compared(model, X, y, device, context)
            except Exception as error:
                right = False
                cells = f"| | | | **{type(error).__name__}**"
                errors += ["", "```", traceback.format_exc(), "```"]
            passed &= right
            lines.append(f"| {type(model).__name__} | {kind} | {cells} |")
            if is_first_rank():  # after each case, in case the next one ends the process
                print(lines[-1], flush=True)
                flags.report.write_text("\n".join([*lines, *errors, ""]))
    sys.exit(0 if passed else f"Some checks failed. See {flags.report}.")


if __name__ == "__main__":
    main()
