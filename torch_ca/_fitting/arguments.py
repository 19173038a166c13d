"""From a caller's arguments to a checked fit that all ranks have agreed on."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import secrets
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._io.checkpoint import Checkpoint, Checkpointer, fingerprint
from .._matrix import Data, Matrix
from .._matrix.intake import as_vector
from .._memory import require_memory
from ..solvers._auto import Chooser, resolve
from ..solvers._driver import Session

_LOCAL_SETTINGS = ("callback", "verbose", "checkpoint", "n_jobs")  # these may differ between ranks
_STOPPING = ("max_iter", "tol")  # and these between a checkpoint and the fit that resumes it


def describe(value: Any) -> str:
    """Text that is equal where settings are, on any rank."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:.12g}"
    if isinstance(value, np.ndarray | list | tuple | Tensor) and len(value) > 8:
        if hasattr(value, "tolist"):
            items = value.tolist()
        else:
            items = [np.asarray(item).tolist() if np.ndim(value[0]) == 0 else describe(item) for item in value]
        return f"{len(value)} values with digest {hashlib.sha256(repr(items).encode()).hexdigest()[:12]}"
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({', '.join(f'{k}={describe(v)}' for k, v in vars(value).items())})"
    return type(value).__name__ if " at 0x" in (text := repr(value)) else text


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return secrets.randbits(31) if random_state is None else integer("random_state", random_state, 0)


def flat(y: Any) -> Any:
    if y.ndim == 2 and y.shape[1] == 1:
        from sklearn.exceptions import DataConversionWarning

        warnings.warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning, stacklevel=2)
        return y[:, 0]
    return y


def as_labels(y: Any, length: int) -> np.ndarray:
    from sklearn.utils.multiclass import check_classification_targets

    labels: np.ndarray = flat(y.detach().cpu().numpy() if torch.is_tensor(y) else np.asarray(y))
    if labels.shape != (length,):
        raise ValueError(f"y has shape {labels.shape}, but X has {length} samples. y should be a 1d array of labels.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError("y contains NaN or infinity.")
    if length and (labels.dtype.kind not in "biufU" or (labels.dtype.kind == "f" and (labels != labels.round()).any())):
        check_classification_targets(labels)
    return labels


def as_weights(sample_weight: Any, matrix: Matrix) -> Tensor:
    if sample_weight is None or isinstance(sample_weight, Real):
        value = 1.0 if sample_weight is None else number("sample_weight", sample_weight)
        return torch.full((matrix.shape[0],), value, dtype=torch.float64, device=matrix.device)
    weights = as_vector("sample_weight", sample_weight, matrix.shape[0], matrix.device)
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative.")
    return weights


def _all_classes(notes: list[dict[str, Any]]) -> np.ndarray:
    parts = [np.array(*note["classes"]) for note in notes if note["classes"][0]]
    if len({part.dtype.kind in "OU" for part in parts}) > 1:
        raise ValueError("The ranks disagree on the type of y: some have text labels, and some numbers.")
    return np.unique(np.concatenate(parts))


@dataclass
class Fit:
    """`targets` (numbers, or indices into `classes`) and `weights` cover this rank's rows of `data`."""

    data: Data
    targets: Tensor
    weights: Tensor
    weighted: bool
    total_weight: float
    classes: np.ndarray
    session: Session
    chooser: Chooser

    @property
    def target_rows(self) -> Tensor:
        """Shape (targets, this rank's samples)."""
        return self.targets.T.contiguous() if self.targets.ndim == 2 else self.targets[None]


@contextmanager
def fitting(
    settings: dict[str, Any], X: Any, y: Any, sample_weight: Any, kind: str, check: Callable[[Matrix], None]
) -> Iterator[Fit]:
    """`kind` is "target", "targets" or "labels". `check` validates the other settings, on each rank."""
    started = time.perf_counter()
    taken: dict[str, Any] = {}

    def take_in(matrix: Matrix) -> dict[str, Any]:
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        require_memory(64 * sum(matrix.shape), f"A fit to data of shape {matrix.shape}", "Drop the unused features.")
        number("tol", settings["tol"])
        if settings["max_iter"] not in (None, -1):
            integer("max_iter", settings["max_iter"])
        if not isinstance(settings["checkpoint"], str | os.PathLike | Checkpoint | None):
            raise ValueError(f"checkpoint must be a path or a Checkpoint, not {settings['checkpoint']!r}.")
        taken["solver"] = resolve(settings["solver"], settings["memory_budget"])
        check(matrix)
        taken["weights"] = weights = as_weights(sample_weight, matrix)
        note: dict[str, Any] = {"seed": draw_seed(settings["random_state"]), "weighted": sample_weight is not None}
        if kind == "labels":
            taken["y"] = labels = as_labels(y, matrix.shape[0])
            note["classes"] = [np.unique(labels).tolist(), labels.dtype.str]
        else:
            targets = as_vector("y", y, matrix.shape[0], matrix.device, several=True)
            taken["y"] = targets = targets if kind == "targets" else flat(targets)
            if kind == "target" and targets.ndim > 1:
                raise ValueError(f"y should be a 1d array, not one of shape {tuple(targets.shape)}.")
        same: dict[str, Any] = {}
        if hasattr(X, "by") or settings["checkpoint"] is not None:
            same = {name: describe(value) for name, value in settings.items() if name not in _LOCAL_SETTINGS}
            same |= {
                "the columns of y": list(taken["y"].shape[1:]),
                "checkpointing": settings["checkpoint"] is not None,
            }
        if getattr(X, "by", None) == "columns":
            same |= {"y": describe(taken["y"]), "sample_weight": describe(weights)}
        return note | {"same": same, "weight": float(weights.sum())}

    data, notes = Data.agreed(X, take_in)
    total = sum(note["weight"] for note in (notes if data.by == "rows" else notes[:1]))
    if not total:
        raise ValueError("sample_weight is zero for every sample. At least one weight must be above zero.")
    targets, classes = taken["y"], np.empty(0)
    if kind == "labels":
        classes = _all_classes(notes)
        numbers = np.searchsorted(classes, targets) if len(targets) else np.zeros(0, int)
        targets = torch.from_numpy(numbers).to(data.local.device)
    choices, checkpointer = {"seed": notes[0]["seed"], "ranks": data.comm.size}, None
    if (place := settings["checkpoint"]) is not None:
        same = {k: v for k, v in notes[0]["same"].items() if k in settings and k not in _STOPPING}
        identity = {
            "settings": same,
            "data": fingerprint(data, [targets.double(), taken["weights"]]),
            "choices": choices,
        }
        place = place if isinstance(place, Checkpoint) else Checkpoint(place)
        checkpointer = Checkpointer(place, data.comm, data.local.device, identity)
        choices = checkpointer.choices
    max_iter = None if settings["max_iter"] == -1 else settings["max_iter"]
    watchers = settings["callback"], settings["verbose"], checkpointer
    session = Session(data.comm, settings["tol"], max_iter, choices["seed"], *watchers, started)
    chooser = Chooser(data, taken["solver"], settings["memory_budget"], choices["ranks"])
    weighted = any(note["weighted"] for note in notes)
    with checkpointer.active() if checkpointer else nullcontext(), torch.no_grad():
        yield Fit(data, targets, taken["weights"], weighted, total, classes, session, chooser)
