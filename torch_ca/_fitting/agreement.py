"""Turn a caller's arguments into a checked fit that all ranks have agreed on, in one collective."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._comm.link import Link, stated_link
from .._compute.threads import thread_count
from .._matrix import Data, Matrix, Shard
from .._matrix.intake import as_table, as_vector, has_columns, is_frame
from .._matrix.shards import with_shard
from .._memory import require_memory
from .._storage.checkpoint import Checkpoint, Checkpointer
from .._storage.fingerprint import fingerprint
from .._types import Features, Values
from ..losses import Loss
from ..solvers._driver import Session
from .arguments import (
    all_classes,
    are_device_labels,
    are_soft_labels,
    as_labels,
    as_soft_labels,
    as_tags,
    as_weights,
    class_numbers,
    describe,
    draw_seed,
    flat,
    plain,
)
from .callback import StopRequests
from .fit import Fit
from .planner import Planner, resolve
from .validation import check_validation

_LOCAL_SETTINGS = ("callback", "verbose", "checkpoint", "n_jobs")  # these may differ between ranks
_NOT_OF_SOLVES = ("max_iter", "tol", "scoring")  # these may differ between a checkpoint and the fit that resumes it
_BYTES_EACH = 64  # a fit holds at least this many for each sample and feature
FAR_FROM_ZERO = 1e4  # targets this many times their range from zero are moved to it, or a gap's digits would cancel
_PROBED = 100  # this many rows nearly always show that targets are not far from zero


class Arguments(NamedTuple):
    """The arguments of a call to `fit`, on this rank."""

    X: Features
    y: Values | None
    sample_weight: Values | None = None
    offset: Values | None = None
    validation: tuple[Any, ...] | None = None

    def as_shards(self) -> "Arguments":
        """Return the arguments with a `DTensor` of features as a shard, and the others as this rank's part."""
        X, *vectors = with_shard(*self[:4])
        is_complete = isinstance(self.validation, tuple | list) and len(self.validation) > 1
        return Arguments(X, *vectors, with_shard(*self.validation) if is_complete else self.validation)  # type: ignore


class Expected(NamedTuple):
    """What an estimator or an optimizer asks of a fit's arguments."""

    kind: str  # what y holds: "target", "targets", "labels", or "tags" for several labels in a row
    check: Callable[[Matrix], None]  # validates the other settings, on each rank
    loss: Callable[[], Loss] | None = None
    reads_narrow: bool = True  # False has features of 8 or 16 bits widened


def _numeric_targets(y: Values, matrix: Matrix, kind: str, loss: Loss | None) -> Tensor:
    targets = as_table("y", y, matrix.shape[0], matrix.device)
    if kind == "target":
        targets = flat(targets)
        if targets.ndim > 1:
            raise ValueError(f"y should be a 1d array, not one of shape {tuple(targets.shape)}.")
    if loss is None or loss._of_residual:  # a loss of the residual takes any target
        return targets
    accepted, wanted = loss.accepts(targets.flatten().double())
    if not accepted.all():
        first = int((~accepted).nonzero()[0])
        row = first // (targets.numel() // len(targets))
        raise ValueError(
            f"y is {float(targets.flatten()[first]):g} in row {row}, out of the valid range of the loss: "
            f"{loss!r} needs targets that are {wanted}."
        )
    return targets


def _far_level(targets: Tensor) -> list[float] | None:
    """Return the middle of each column that lies far from zero and 0 for the others, or None if none does."""
    if len(targets) < 2:
        return None
    columns = targets.reshape(len(targets), -1)
    for rows in (columns[:_PROBED], columns):  # more rows only widen the range
        least = rows.amin(0).double()  # `aminmax` is not vectorised across columns
        most = rows.amax(0).double()
        middle = least / 2 + most / 2
        is_far = middle.abs() > FAR_FROM_ZERO * (most - least)
        if not is_far.any():
            return None
    return middle.where(is_far, 0.0).tolist()


def _column_names(values: Any) -> list[str] | None:
    if not is_frame(values):
        return None
    return list(map(str, values.column_names if hasattr(values, "column_names") else values.columns))


def _check_stopping(settings: dict[str, Any]) -> None:
    number("tol", settings["tol"])
    if settings["max_iter"] not in (None, -1):
        integer("max_iter", settings["max_iter"])
    if not isinstance(settings["checkpoint"], str | os.PathLike | Checkpoint | None):
        raise ValueError(f"checkpoint must be a path or a Checkpoint, not {settings['checkpoint']!r}.")


class _Intake:
    """One rank's checks. Called with its matrix, it checks the other arguments and returns a note for the ranks."""

    y: Any  # a tensor of numbers, or an array of labels
    tags: Matrix | None = None

    def __init__(self, settings: dict[str, Any], arguments: Arguments, expected: Expected) -> None:
        self._settings = settings
        self._arguments = arguments
        self._expected = expected

    def __call__(self, matrix: Matrix) -> dict[str, Any]:
        settings = self._settings
        X, y, sample_weight, offset, validation = self._arguments
        if validation is not None:
            check_validation(validation, X)
        if settings.get("patience") is not None:
            integer("patience", settings["patience"])
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        what = f"A fit to data of shape {matrix.shape}"
        require_memory(_BYTES_EACH * sum(matrix.shape), what, "Drop the unused features.")
        _check_stopping(settings)
        self.solver = resolve(settings["solver"], settings["memory_budget"])
        self._expected.check(matrix)
        loss = None if self._expected.loss is None else self._expected.loss()
        self.weights = as_weights(sample_weight, matrix)
        self.offset = None
        if offset is not None:
            self.offset = as_vector("offset", offset, matrix.shape[0], matrix.device, several=True)
        has_own_loss = loss is not None and not loss._trusted
        note: dict[str, Any] = {
            "seed": draw_seed(settings["random_state"]),
            "weighted": sample_weight is not None,
            "weight": float(self.weights.sum()),
            "threads": thread_count(),
            "link": stated_link(),
            "user code": has_own_loss or callable(settings["callback"]) or callable(settings.get("kernel")),
        }
        if isinstance(X, Shard) and X.by == "columns":
            note["names"] = _column_names(X.local)
        if self._expected.kind == "tags":
            self.tags = as_tags(y, matrix)
            # One number for each row's labels, by which ranks and checkpoints are compared.
            self.y = self.tags.times(torch.arange(2, self.tags.shape[1] + 2, device=matrix.device).double().sqrt())
            note["classes"] = [list(range(self.tags.shape[1])), "<i8"]
        elif self._expected.kind == "labels" and loss is not None and are_soft_labels(y, loss):
            self.y = as_soft_labels(y, matrix)
            note["soft labels"] = True
        elif self._expected.kind == "labels":
            self.y = y if are_device_labels(y, matrix) else as_labels(y, matrix.shape[0])
            own = plain(self.y.unique()) if isinstance(self.y, Tensor) else np.unique(self.y)
            note["classes"] = [own.tolist(), own.dtype.str]
        else:
            self.y = _numeric_targets(y, matrix, self._expected.kind, loss)
            note["level"] = _far_level(self.y)
        return note | {"same": self._must_be_same()}

    def _must_be_same(self) -> dict[str, object]:
        X = self._arguments.X
        settings = self._settings
        if not isinstance(X, Shard) and settings["checkpoint"] is None:
            return {}
        same: dict[str, object] = {name: describe(settings[name]) for name in settings if name not in _LOCAL_SETTINGS}
        same["the columns of y"] = list(self.y.shape[1:] if self.tags is None else self.tags.shape[1:])
        same["the columns of offset"] = None if self.offset is None else list(self.offset.shape[1:])
        same["whether there is validation"] = self._arguments.validation is not None
        same["checkpointing"] = settings["checkpoint"] is not None
        if isinstance(X, Shard) and X.by == "columns":
            same |= {"y": describe(self.y), "sample_weight": describe(self.weights), "offset": describe(self.offset)}
        return same


def _open_checkpoint(fit: Fit, settings: dict[str, Any], described: dict[str, object]) -> None:
    place = settings["checkpoint"]
    vectors = [part for part in (fit.targets.double(), fit.weights, fit.offset) if part is not None]
    identity = {
        "settings": {name: text for name, text in described.items() if name in settings and name not in _NOT_OF_SOLVES},
        "data": fingerprint(fit.data, vectors),
        "choices": {"seed": fit.session.seed},
    }
    checkpoint = place if isinstance(place, Checkpoint) else Checkpoint(place)
    fit.session.saver = saver = Checkpointer(checkpoint, fit.data.comm, fit.data.local.device, identity)
    fit.session.seed = saver.choices["seed"]
    fit.choices = saver.choices


def agree_on_fit(settings: dict[str, Any], arguments: Arguments, expected: Expected) -> Fit:
    started = time.perf_counter()
    arguments = arguments.as_shards()
    given = arguments.X.local if isinstance(arguments.X, Shard) else arguments.X
    layout = None
    if has_columns(given):
        from .._tables.frames import features_to_fit

        X, layout = features_to_fit(arguments.X, bool(settings.get("drop_first")))
        arguments = arguments._replace(X=X)
    intake = _Intake(settings, arguments, expected)
    data, notes = Data.agreed(arguments.X, intake)
    if not expected.reads_narrow:
        data = data.widened()
    total_weight = sum(note["weight"] for note in notes) if data.by == "rows" else notes[0]["weight"]
    if not total_weight:
        raise ValueError("sample_weight is zero for every sample. At least one weight must be above zero.")
    targets = intake.y
    classes: np.ndarray = np.empty(0)
    if any(note.get("soft labels") for note in notes):
        with data.comm.together():  # a rank whose proportions are all 0 or 1 took them for labels
            targets = as_soft_labels(targets, data.local)
        classes = np.arange(targets.shape[1] if targets.ndim == 2 else 2)
    elif expected.kind == "tags":
        classes = all_classes(notes)
    elif expected.kind == "labels":
        classes = all_classes(notes)
        targets = class_numbers(targets, classes, data.local.device)
    levels = [note["level"] for note in notes if note.get("level")]
    threads = min(note["threads"] for note in notes)
    link = next((Link(*note["link"]) for note in notes if note["link"]), None)
    session = Session(
        comm=data.comm,
        tol=settings["tol"],
        max_iter=None if settings["max_iter"] == -1 else settings["max_iter"],
        seed=notes[0]["seed"],
        callback=None if settings["callback"] is None else StopRequests(settings["callback"], settings["tol"]),
        verbose=settings["verbose"],
        runs_user_code=any(note["user code"] for note in notes),
        started=started,
    )
    fit = Fit(
        data=data,
        targets=targets,
        weights=intake.weights,
        weighted=any(note["weighted"] for note in notes),
        total_weight=total_weight,
        offset=intake.offset,
        classes=classes,
        tags=intake.tags,
        session=session,
        planner=Planner(
            data,
            intake.solver,
            settings["memory_budget"],
            tol=settings["tol"],
            limits_rounds=settings["max_iter"] is not None,
            threads=threads,
            link=link,
        ),
        target_level=intake.weights.new_tensor(levels[0]) if levels else None,
        given=given,
        layout=layout,
        target_names=_column_names(arguments.y),
    )
    if all(note.get("names") is not None for note in notes):
        fit.column_names = [name for note in notes for name in note["names"]]
    if settings["checkpoint"] is not None:
        _open_checkpoint(fit, settings, notes[0]["same"])
    return fit
