"""Kernel models on many rows: against peers, as the rows grow, on all of covtype, and on ranks.

The data is covtype, shuffled, in float32, with its ten measurements standardised. The kernel is RBF with gamma = 0.3.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import header, peak_above, row, run_parts, timed, torchrun
from data import fashion, load
from hosts import LINKS, link_bytes
from torch import Tensor

import torch_ca
from torch_ca._comm import Communicator

GAMMA = 0.3
FASHION_GAMMA = 0.02
HELD_OUT = 20_000  # the last rows
BUDGET = "1500MB"
CENTRES = (1000, 2000, 4000)
RANKS = 8
RANKS_CENTRES = 1000
_TILE = 2**20  # of the peer's kernel values at a time
_LANDMARKS = 3000  # of the peer's preconditioner on all rows


@cache
def forest(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    X, classes = load(folder, "covtype")
    order = np.random.default_rng(0).permutation(len(X))
    X = X.astype(np.float32)[order]
    X[:, :10] = (X[:, :10] - X[:, :10].mean(0, float)) / X[:, :10].std(0, float)
    return X, classes[order]


def pine(classes: np.ndarray) -> np.ndarray:
    """Lodgepole pine, which is half of the rows, against the rest."""
    return np.where(classes == 2, 1.0, -1.0)


def ridge(alpha: float, centres: Any = None, gamma: float = GAMMA) -> Any:
    return torch_ca.KernelRidge(alpha, kernel="rbf", gamma=gamma, n_components=centres, memory_budget=BUDGET)


def tiles(rows: Tensor, centres: Tensor, gamma: float) -> Iterator[Tensor]:
    """The kernel by one product and one exponential, with the squared norms as two more columns."""
    ones = rows.new_ones(max(len(rows), len(centres)), 1)
    left = torch.cat([rows, rows.square().sum(1, keepdim=True), ones[: len(rows)]], 1)
    right = gamma * torch.cat([2 * centres, -ones[: len(centres)], -centres.square().sum(1, keepdim=True)], 1)
    columns = right.T.contiguous()
    return (part.mm(columns).exp_() for part in left.split(max(64, _TILE // len(centres))))


def conjugate_gradients(times: Callable[..., Tensor], precondition: Callable[..., Tensor], residual: Tensor) -> Tensor:
    """Until the preconditioned residual is 1% of the first."""
    answer = torch.zeros_like(residual)
    direction = precondition(residual)
    first = size = residual @ direction
    while size > 1e-4 * first:
        product = times(direction)
        length = size / (direction @ product)
        answer += length * direction
        residual = residual - length * product
        scaled = precondition(residual)
        direction = scaled + (residual @ scaled) / size * direction
        size = residual @ scaled
    return answer


class PlainTorch:
    """Kernel ridge in float32, with no proof: Falkon's method on centres, and a Nyström preconditioner on all rows."""

    centres: Tensor

    def __init__(self, alpha: float, centres: int | None = None, gamma: float = GAMMA) -> None:
        self.gamma = gamma
        self.alpha = alpha
        self.count = centres

    def _on_centres(self, X: Tensor, y: Tensor, inner: Tensor, root: Tensor) -> Tensor:
        outer = torch.linalg.cholesky(len(X) / len(root) * root.T @ root + self.alpha * torch.eye(len(root)))

        def precondition(vector: Tensor) -> Tensor:
            for factor, upper in ((root, False), (outer, False), (outer.T, True), (root.T, True)):
                vector = torch.linalg.solve_triangular(factor, vector[:, None], upper=upper)[:, 0]
            return vector

        def times(vector: Tensor) -> Tensor:
            rounded = vector.float()
            return sum(
                (tile @ rounded @ tile for tile in tiles(X, self.centres, self.gamma)), self.alpha * inner @ vector
            )

        pieces = zip(y.float().split(max(64, _TILE // len(root))), tiles(X, self.centres, self.gamma), strict=True)
        return conjugate_gradients(times, precondition, sum((part @ tile for part, tile in pieces), 0 * root[0]))

    def _on_all_rows(self, X: Tensor, y: Tensor, root: Tensor) -> Tensor:
        whitening = torch.linalg.inv(root).T.float()
        factor = torch.cat([tile @ whitening for tile in tiles(X, self.centres, self.gamma)])
        small = torch.linalg.cholesky((factor.T @ factor).double() + self.alpha * torch.eye(len(root)))
        self.centres = X

        def precondition(vector: Tensor) -> Tensor:
            return (
                vector - factor @ torch.cholesky_solve((vector.float() @ factor).double()[:, None], small)[:, 0].float()
            )

        return conjugate_gradients(lambda vector: self._times(X, vector) + self.alpha * vector, precondition, y)

    def _times(self, X: Tensor, vector: Tensor) -> Tensor:
        rounded = vector.float()
        return torch.cat([tile @ rounded for tile in tiles(X, self.centres, self.gamma)])

    def fit(self, X: np.ndarray, y: np.ndarray) -> "PlainTorch":
        rows, targets = torch.from_numpy(X), torch.from_numpy(y)
        self.centres = rows[: min(self.count or _LANDMARKS, len(X) // 2)]
        inner = torch.cat([*tiles(self.centres.double(), self.centres.double(), self.gamma)]) + 1e-6 * torch.eye(
            len(self.centres)
        )
        root = torch.linalg.cholesky(inner)
        self.weights = (
            self._on_centres(rows, targets, inner, root) if self.count else self._on_all_rows(rows, targets, root)
        )
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._times(torch.from_numpy(X), self.weights).numpy()


def measured(model: Any, X: Any, y: np.ndarray) -> tuple[float, float]:
    """The seconds of a fit, and the MB that it adds. Compiled code must have been loaded."""
    extra, seconds, _ = peak_above(lambda: model.fit(X, y))
    assert not hasattr(model, "result_") or model.result_.converged
    return seconds, extra / 2**20


def peers(flags: Any) -> None:
    from sklearnex.svm import SVC

    X, classes = forest(flags.data)
    covtype = X, pine(classes)
    machines = [partial(torch_ca.SVC, memory_budget=BUDGET), partial(SVC, cache_size=1500)]
    jobs: list[tuple[str, Any, int, list[Any]]] = [
        ("KernelRidge, 3,000 centres", covtype, 200_000, [ridge(0.1, 3000), PlainTorch(0.1, 3000)]),
        ("KernelRidge", covtype, 28_000, [ridge(0.3), PlainTorch(0.3)]),
        ("SVC, C = 10", covtype, 40_000, [make(C=10, gamma=GAMMA) for make in machines]),
    ]
    pixels, kinds = fashion()
    clothes = pixels / np.float32(255), np.where(np.isin(kinds, (0, 2, 4, 6)), 1.0, -1.0)
    for name, count, centres in ((", 3,000 centres", 40_000, 3000), ("", 15_000, None)):
        sides = [make(0.1, centres, FASHION_GAMMA) for make in (ridge, PlainTorch)]
        jobs.append((f"KernelRidge, Fashion-MNIST{name}", clothes, count, sides))
    jobs.append(("SVC, Fashion-MNIST, C = 10", clothes, 15_000, [m(C=10, gamma=FASHION_GAMMA) for m in machines]))
    for name in ("a9a", "w8a"):
        rows, labels = load(flags.data, name)
        order = np.random.default_rng(0).permutation(len(labels))[:14_000]
        jobs.append((f"SVC, {name}", (rows[order].toarray(), labels[order]), 10_000, [m(gamma=0.05) for m in machines]))
    header("job", "rows", "ours (s)", "peer (s)", "times as fast", "our accuracy", "the peer's", "our MB")
    for name, (X, y), count, models in jobs:
        if flags.match in name:
            held = slice(-min(HELD_OUT, len(y) - count), None)
            for model in models:  # to load compiled code, for which an SVC needs over four blocks of rows
                few = slice(2100 if "Ridge" in name else 6500)
                model.fit(X[few], y[few])
            (ours, extra), (theirs, _) = (measured(model, X[:count], y[:count]) for model in models)
            right = [f"{np.mean(np.sign(model.predict(X[held])) == y[held]):.4f}" for model in models]
            row(name, count, ours, theirs, theirs / ours, *right, round(extra))


def more_rows(flags: Any) -> None:
    X, classes = forest(flags.data)
    y = pine(classes)
    model = ridge(0.1, X[:2000])
    model.fit(X[:9000], y[:9000])
    header("rows, on 2,000 centres", "seconds", "iterations", "MB beside the data")
    for count in (50_000, 500_000):
        seconds, extra = measured(model, X[:count], y[:count])
        row(count, seconds, model.n_iter_, round(extra))


def all_of_covtype(flags: Any) -> None:
    X, classes = forest(flags.data)
    targets = np.where(classes[:, None] == np.unique(classes), 1.0, -1.0)
    train = X[:-HELD_OUT], targets[:-HELD_OUT]
    ridge(0.1, 500).fit(X[:9000], targets[:9000])
    header("centres", "fit (s)", "iterations", "MB beside the data", "accuracy", "predictions a second")
    for centres in CENTRES:
        model = ridge(0.1, centres)
        seconds, extra = measured(model, *train)
        predicting, scores = timed(partial(model.predict, X[-HELD_OUT:]))
        accuracy = np.mean(scores.argmax(1) == targets[-HELD_OUT:].argmax(1))
        row(centres, seconds, model.n_iter_, round(extra), f"{accuracy:.4f}", HELD_OUT / predicting)


def pairs(flags: Any) -> None:
    """An SVC on centres, with its pairs of classes together, and one at a time as a tiny budget forces."""
    pixels, kinds = fashion()
    X, classes = forest(flags.data)
    jobs = [
        ("covtype, 7 classes", X[:40_000], classes[:40_000], GAMMA),
        ("Fashion-MNIST, 10 classes", pixels[:10_000] / np.float32(255), kinds[:10_000], FASHION_GAMMA),
    ]
    torch_ca.SVC(gamma=GAMMA, n_components=200).fit(X[:5000], pine(classes[:5000]))
    header("data", "rows", "together (s)", "one at a time (s)", "times as fast")
    for name, rows, labels, gamma in jobs:
        together, in_turn = (
            measured(torch_ca.SVC(gamma=gamma, n_components=500, random_state=0, memory_budget=budget), rows, labels)[0]
            for budget in (BUDGET, "1MB")
        )
        row(name, len(rows), together, in_turn, in_turn / together)


def on_rank(folder: Path) -> None:
    """Print the critical path's work and traffic, as hosts.py takes them, and the time of bare passes over the rows."""
    comm = Communicator.of()
    X, y = (np.array_split(np.load(folder / name, "r"), comm.size)[comm.rank].copy() for name in ("X.npy", "y.npy"))
    model = ridge(0.1, RANKS_CENTRES)
    ridge(0.1, 300).fit(torch_ca.shard(X[:4000]), y[:4000])  # loads the compiled code
    notes = [(time.thread_time(), 0.0)]
    count = Communicator._count

    def noted(comm: Communicator, call: Any, message: Tensor) -> int:
        notes.append((time.thread_time(), link_bytes(call, comm.rank, comm.size)))
        return count(comm, call, message)

    with mock.patch.object(Communicator, "_count", noted):
        assert model.fit(torch_ca.shard(X), y).result_.converged
    notes.append((time.thread_time(), 0.0))
    for _ in range(20):
        X.T @ (X @ X[0])
    bare = time.thread_time() - notes[-1][0]
    clocks, sent, bares = map(np.array, zip(*comm.notes([*zip(*notes, strict=True), bare]), strict=True))
    if comm.rank == 0:
        print(json.dumps([np.diff(clocks).max(0).sum(), len(notes) - 2, sent.max(0).sum(), bares.mean()]))


def ranks(flags: Any) -> None:
    X, classes = forest(flags.data)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), X)
        np.save(Path(folder, "y.npy"), pine(classes))
        settings = os.environ | {"OMP_NUM_THREADS": "1", "TORCH_CA_SHARED_MEMORY": "0", "KERNELS_FOLDER": folder}
        (alone, _, _, bare_alone), (work, collectives, sent, bare) = (
            json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])
            for command in ([sys.executable, __file__], torchrun(RANKS, __file__))
        )
    ceiling = min(RANKS, bare_alone / bare)
    header("link", "1 process (s)", f"{RANKS} ranks (s)", "gain", "ceiling", "of it", "collectives", "MB sent")
    for name, (latency, bandwidth) in LINKS.items():
        seconds = work + collectives * latency * math.log2(RANKS) + sent / bandwidth
        row(name, alone, seconds, alone / seconds, ceiling, alone / seconds / ceiling, collectives, sent / 1e6)


if __name__ == "__main__" and "KERNELS_FOLDER" in os.environ:
    with torch_ca.join_group("cpu"):
        on_rank(Path(os.environ["KERNELS_FOLDER"]))
elif __name__ == "__main__":
    run_parts(__doc__, {"peers": peers, "rows": more_rows, "covtype": all_of_covtype, "pairs": pairs, "ranks": ranks})
