"""What the cases share: the device, data, a clock, and the comparison of a fit with the CPU's."""

import contextlib
import gc
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.base import clone

from torch_ca._comm.launch import find_device

Cases = Iterator[tuple[str, Callable[[], str | None]]]
Item = TypeVar("Item")


class Behind(Exception):
    """The result is right, and a goal for its speed or memory is missed."""


class Skipped(Exception):
    """This machine cannot run the case."""


class Bench:
    def __init__(self, device: str, samples: int | None, features: int | None) -> None:
        self.is_real = device != "stand-in"
        self.samples = samples or self.size(200_000, 120)
        self.features = features or self.size(256, 6)
        self.device = find_device(device) if self.is_real else import_module("stand_in").DEVICE
        # For torch's own methods, which the stand-in does not all have.
        self.plain_device = self.device if self.is_real else torch.device("cpu")
        if self.is_real:
            torch.cuda.set_device(self.device)
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")

    def description(self) -> str:
        card = "The stand-in device"
        if self.is_real:
            card = f"{torch.cuda.get_device_name()} with {self.memory() / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
        versions = [f"Python {platform.python_version()}"]
        for name in ("torch", "triton", "numba", "numpy", "scipy", "sklearn"):
            with contextlib.suppress(ImportError):
                versions.append(f"{name} {import_module(name).__version__}")
        return f"{card}; {torch.get_num_threads()} CPU threads; {', '.join(versions)}."

    def memory(self) -> int:
        return int(torch.cuda.get_device_properties(self.device).total_memory) if self.is_real else 2**30

    def size(self, real: int, stand_in: int) -> int:
        return real if self.is_real else stand_in

    def some(self, items: Sequence[Item], step: int = 1, first: int | None = None) -> Sequence[Item]:
        """Return all `items`; or on the stand-in, where other tests cover them, every `step`th of the `first`."""
        return items if self.is_real else items[:first:step]

    def active(self) -> Any:
        """Return the context in which the device can be used."""
        return contextlib.nullcontext() if self.is_real else import_module("stand_in").stand_in()

    def put(self, X: Any) -> Any:
        """Return a matrix on the device, as a caller would hold it."""
        if not self.is_real:
            return import_module("stand_in").on_device(X)
        return as_tensor(X).to(self.device)

    def synchronise(self) -> None:
        if self.is_real:
            torch.cuda.synchronize()

    def is_usable(self) -> bool:
        """Free what the last case left, and return whether the device still works."""
        if not self.is_real:
            return True
        try:
            gc.collect()
            torch.cuda.empty_cache()
            return float(torch.ones(1, device=self.device).sum()) == 1
        except Exception:
            return False

    def timed(self, action: Callable[[], Item], repeats: int = 2) -> tuple[float, Item]:
        """Return the least seconds of some calls, and the last result. The first call also compiles kernels."""
        times = []
        for _ in range(self.size(repeats, 1)):
            self.synchronise()
            started = time.perf_counter()
            result = action()
            self.synchronise()
            times.append(time.perf_counter() - started)
        return min(times), result

    def compared(self, model: Any, X: Any, y: Any, expected: Any = None) -> str:
        """Fit on the device, and check the result against the CPU's, and the predictions against those on the host."""
        expected = expected or clone(model).fit(X, y).result_
        with self.active():
            there = self.put(X)
            fitted = clone(model).fit(there, y)
            scores = getattr(fitted, "decision_function", fitted.predict)
            on_device = scores(there)
        on_host = scores(X)
        np.testing.assert_allclose(on_device, on_host, atol=1e-4 * np.abs(on_host).max())
        return agreed(fitted.result_, expected)


def agreed(found: Any, expected: Any) -> str:
    """Two certificates can both be true only if their objectives are within the gaps of each other."""
    assert found.converged, f"{found.solver} stopped at a relative gap of {found.relative_gap:.1e}"
    slack = found.gap + expected.gap + 1e-9 * abs(expected.objective)
    message = f"{found.objective} ± {found.gap} on the device, and {expected.objective} ± {expected.gap} on the CPU"
    assert abs(found.objective - expected.objective) <= slack, message
    return f"{found.solver}; {found.rounds} rounds"


def as_tensor(X: Any) -> torch.Tensor:
    if not sp.issparse(X):
        return torch.as_tensor(X)
    starts, indices, values = map(torch.from_numpy, (X.indptr, X.indices, X.data))
    return torch.sparse_csr_tensor(starts, indices, values, X.shape)


def dense(rows: int, width: int, common: float = 0.0) -> np.ndarray:
    """Return float32 features, which all share a factor of the size `common`."""
    random = np.random.default_rng(0)
    return random.standard_normal((rows, width), np.float32) + common * random.standard_normal((rows, 1), np.float32)


def words(rows: int, width: int, each: int = 60) -> Any:
    """Return sparse float32 rows of about unit length, whose columns' counts fall off as those of words do."""
    columns = ((width / 20 + 1) ** np.random.default_rng(0).random(rows * each) * 20 - 20).astype(np.int32)
    values = np.full(len(columns), each**-0.5, np.float32)
    X = sp.csr_matrix((values, columns.clip(0, width - 1), np.arange(rows + 1) * each), (rows, width))
    X.sum_duplicates()
    return X


def targets(X: Any, count: int = 1, used: float = 0.2) -> np.ndarray:
    """Return centred, noisy targets of linear models that each use a fraction `used` of the features."""
    random = np.random.default_rng(count)
    shape = X.shape[1], count
    scores = X @ (random.normal(size=shape) * (random.random(shape) < used) + np.eye(*shape)).astype(np.float32)
    scores = (scores - scores.mean(0)) / scores.std(0).clip(1e-9) + 0.3 * random.normal(size=scores.shape)
    return scores[:, 0] if count == 1 else scores
