"""From a caller's arguments to a checked fit that all ranks have agreed on, and from an objective to its answer."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._compute.threads import thread_count
from .._math.terms import Terms
from .._matrix import Data, Matrix, Shard
from .._matrix.intake import as_vector
from .._memory import require_memory
from .._problems.objective import Features, Objective
from .._problems.problem import Answer
from .._storage.checkpoint import Checkpoint, Checkpointer, fingerprint
from .._tables.frames import Categories
from .._types import Features as Table
from .._types import Values
from ..losses import Loss
from ..penalties import Penalty
from ..solvers._driver import Session
from .arguments import all_classes, as_labels, as_weights, describe, draw_seed, flat
from .planner import Planner, resolve

_LOCAL_SETTINGS = ("callback", "verbose", "checkpoint", "n_jobs")  # these may differ between ranks
_STOPPING = ("max_iter", "tol")  # and these between a checkpoint and the fit that resumes it


def signs(chosen: Tensor) -> Tensor:
    return 2 * chosen.double() - 1


def _targets(y: Values, matrix: Matrix, kind: str, loss: Loss | None) -> Tensor:
    targets = as_vector("y", y, matrix.shape[0], matrix.device, several=True)
    targets = targets if kind == "targets" else flat(targets)
    if kind == "target" and targets.ndim > 1:
        raise ValueError(f"y should be a 1d array, not one of shape {tuple(targets.shape)}.")
    if loss is not None:
        accepted, wanted = loss.accepts(targets.flatten())
        if not accepted.all():
            first = int((~accepted).nonzero()[0])
            row = first // (targets.numel() // len(targets))
            raise ValueError(
                f"y is {float(targets.flatten()[first]):g} in row {row}, out of the valid range of the loss: "
                f"{loss!r} needs targets that are {wanted}."
            )
    return targets


@dataclass
class Fit:
    """`targets` (numbers, or indices into `classes`), `weights` and `offset` cover this rank's rows of `data`."""

    data: Data
    targets: Tensor
    weights: Tensor
    weighted: bool
    total_weight: float
    offset: Tensor | None
    classes: np.ndarray
    session: Session
    planner: Planner
    given: Table = None  # this rank's X, as the caller gave it
    categories: Categories | None = None  # if X was a data frame that has some
    units: Tensor | None = None  # the features' standard deviations, if the penalty is to see them as 1
    divisors: Tensor | None = None  # or if `data` has been divided by them
    _features: list[Features] = field(default_factory=list)  # the last that was asked for

    @classmethod
    def agree(
        cls,
        settings: dict[str, Any],
        X: Table,
        y: Values | None,
        sample_weight: Values | None,
        kind: str,
        check: Callable[[Matrix], None],
        offset: Values | None = None,
        loss: Callable[[], Loss] | None = None,
    ) -> Fit:
        """`kind` is "target", "targets" or "labels". `check` validates the other settings, on each rank."""
        started, taken = time.perf_counter(), dict[str, Any]()

        def take_in(matrix: Matrix) -> dict[str, Any]:
            if y is None:
                raise ValueError("This estimator requires y to be passed, but the target y is None.")
            require_memory(
                64 * sum(matrix.shape), f"A fit to data of shape {matrix.shape}", "Drop the unused features."
            )
            number("tol", settings["tol"])
            if settings["max_iter"] not in (None, -1):
                integer("max_iter", settings["max_iter"])
            if not isinstance(settings["checkpoint"], str | os.PathLike | Checkpoint | None):
                raise ValueError(f"checkpoint must be a path or a Checkpoint, not {settings['checkpoint']!r}.")
            taken["solver"] = resolve(settings["solver"], settings["memory_budget"])
            check(matrix)
            taken["weights"] = weights = as_weights(sample_weight, matrix)
            taken["offset"] = (
                None if offset is None else as_vector("offset", offset, matrix.shape[0], matrix.device, True)
            )
            note = {"seed": draw_seed(settings["random_state"]), "weighted": sample_weight is not None, "same": {}}
            if kind == "labels":
                taken["y"] = labels = as_labels(y, matrix.shape[0])
                note["classes"] = [np.unique(labels).tolist(), labels.dtype.str]
            else:
                taken["y"] = _targets(y, matrix, kind, loss and loss())
            same: dict[str, object] = {}
            if isinstance(X, Shard) or settings["checkpoint"] is not None:
                same = {name: describe(value) for name, value in settings.items() if name not in _LOCAL_SETTINGS}
                same |= {
                    "the columns of y": list(taken["y"].shape[1:]),
                    "checkpointing": settings["checkpoint"] is not None,
                }
                same["the columns of offset"] = None if offset is None else list(taken["offset"].shape[1:])
            if isinstance(X, Shard) and X.by == "columns":
                same |= {
                    "y": describe(taken["y"]),
                    "sample_weight": describe(weights),
                    "offset": describe(taken["offset"]),
                }
            return note | {"same": same, "weight": float(weights.sum()), "threads": thread_count()}

        data, notes = Data.agreed(X, take_in)
        total = sum(note["weight"] for note in (notes if data.by == "rows" else notes[:1]))
        if not total:
            raise ValueError("sample_weight is zero for every sample. At least one weight must be above zero.")
        targets, classes, seed, checkpointer = taken["y"], np.empty(0), notes[0]["seed"], None
        if kind == "labels":
            classes = all_classes(notes)
            targets = torch.from_numpy(np.searchsorted(classes, targets) if len(targets) else np.zeros(0, int)).to(
                data.local.device
            )
        if (place := settings["checkpoint"]) is not None:
            vectors = [targets.double(), taken["weights"], *[taken["offset"]] * (offset is not None)]
            identity = {
                "settings": {k: v for k, v in notes[0]["same"].items() if k in settings and k not in _STOPPING},
                "data": fingerprint(data, vectors),
                "choices": {"seed": seed},
            }
            checkpointer = Checkpointer(
                place if isinstance(place, Checkpoint) else Checkpoint(place), data.comm, data.local.device, identity
            )
            seed = checkpointer.choices["seed"]
        max_iter = None if settings["max_iter"] == -1 else settings["max_iter"]
        session = Session(
            data.comm, settings["tol"], max_iter, seed, settings["callback"], settings["verbose"], checkpointer, started
        )
        # Ranks that solve alone send nothing, so a request to save could not reach them.
        may_gather = data.comm.uniform and checkpointer is None and not data.mapped
        planner = Planner(
            data, taken["solver"], settings["memory_budget"], min(note["threads"] for note in notes), may_gather
        )
        weighted, given = any(note["weighted"] for note in notes), X.local if isinstance(X, Shard) else X
        return cls(data, targets, taken["weights"], weighted, total, taken["offset"], classes, session, planner, given)

    @property
    def target_rows(self) -> Tensor:
        """Shape (targets, this rank's samples)."""
        return self.targets.T.contiguous() if self.targets.ndim == 2 else self.targets[None]

    def standardize(self, by_copy: bool) -> None:
        """Penalise the coefficients as if each feature had a standard deviation of 1."""
        centred, data = self.data.centred(self.weights if self.weighted else None), self.data
        spreads = centred.spreads(data.local.stored.values.dtype)
        units = torch.where(spreads > 0, spreads, 1.0)
        if not by_copy:
            self.units = units
            return
        local = data.local.combined(torch.div, units if data.by == "rows" else units[data.span])
        self.data = self.planner.data = replace(data, local=local)
        self.divisors = units

    def terms(self, penalty: Penalty) -> Terms:
        terms = penalty._terms(self.data.shape[1], self.data.local.device)
        return terms if self.units is None else terms.in_units(self.units)

    def weight_of(self, weights: Tensor | None) -> float:
        """Summed over all ranks. None stands for the fit's own."""
        return self.total_weight if weights is None else float(self.data.comm.total(self.data.share(weights.sum())))

    def features(self, intercept: bool, weights: Tensor | None = None) -> Features:
        """`weights` replaces the fit's own."""
        weights = self.weights if weights is None and self.weighted else weights
        if not self._features or self._features[0].weights is not weights or self._features[0].intercept != intercept:
            self._features = [Features(self.data, weights, bool(intercept))]
        return self._features[0]

    def objective(
        self, features: Features, loss: Loss, terms: Terms, scale: float, output: int | None = None
    ) -> Objective:
        """scale·(Σ weight·loss + terms) for one `output`, a target or a class against the rest; or for all together."""
        targets, offset, outputs = self.targets, self.offset, 1
        if loss.target_kind == "classes":
            outputs = len(self.classes)
        elif loss.target_kind == "binary":
            targets = signs(targets == (1 if output is None else output))
        elif targets.ndim == 2:
            targets, outputs = (targets, targets.shape[1]) if output is None else (targets[:, output].contiguous(), 1)
            targets = targets.flatten() if outputs == 1 else targets
        if offset is not None and offset.ndim == 2:
            columns = max(outputs, *self.targets.shape[1:], len(self.classes) if len(self.classes) > 2 else 1)
            if offset.shape[1] not in (1, columns):
                raise ValueError(
                    f"offset has {offset.shape[1]} columns. Give one, or one for each of the {columns} outputs."
                )
            offset = offset if outputs > 1 else offset[:, (output or 0) % offset.shape[1]].contiguous()
        return Objective(features, loss, targets, terms, scale, offset, outputs)

    def solve(
        self, objective: Objective, start: Answer | None = None, form: str | None = None, solves: int = 1
    ) -> Answer:
        """`form` and `solves` are as `Planner.plan` takes them."""
        plan = self.planner.plan(objective, form, solves)
        return self.session.solve(plan.attempts(objective), plan.reason, start)
