"""Held-out data for a model, and the model's scores on it."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._comm import Communicator
from .._estimators.evaluation import outputs_of, predictions_from
from .._fitting.metrics import deviance_explained, metric_named
from .._tables.datasets import Dataset, is_table, read_dataset
from .._tables.files import TableFiles
from .._tables.layout import Layout
from .._tables.locations import part_files
from .._tables.options import TableOptions
from .._tables.parts import divided_if_possible
from .._tables.streams import Batch, TableStream

_TITLES = {"neg_log_loss": "log loss", "roc_auc": "AUC", "r2": "R²"}
_ROWS = 2**18  # of a matrix, that are predicted for at a time


def table_options(flags: Namespace) -> TableOptions:
    return TableOptions(
        **{field.name: getattr(flags, field.name) for field in fields(TableOptions) if field.name in flags}
    )


class Expecting(NamedTuple):
    """Describes the data that a model takes."""

    layout: Layout | None
    width: int
    origin: dict[str, Any]  # the columns of the target, weight and offset, and LIBSVM's first index
    classes: np.ndarray | None
    is_linear: bool
    n_labels: int | None = None  # if a row may have several labels

    @classmethod
    def of(cls, model: Any) -> "Expecting":
        origin = getattr(model, "_origin", {})
        classes = getattr(model, "classes_", None)
        n_labels = model.coef_.shape[0] if getattr(model, "multilabel_", False) else None
        return cls(model._layout, model._width, origin, classes, hasattr(model, "coef_"), n_labels)


class NewData:
    """Reads data to predict for or to score on, as a model's features. Making one takes collectives."""

    def __init__(self, model: Expecting, source: str, flags: Namespace, comm: Communicator) -> None:
        self._model = model
        self._source = source
        self._comm = comm
        self._stream = None
        origin = model.origin
        layout = model.layout
        options = table_options(flags)
        options.offset = options.offset or origin.get("offset")
        options.weight = options.weight or origin.get("weight")
        target = flags.target or origin.get("target") or (layout.target if layout else None)
        if source != flags.data and str(target).endswith(".npy"):  # those are the training data's answers
            target = None
        keep = getattr(flags, "keep", ())
        with comm.together():
            tabular = is_table(source, target, origin.get("zero_based"))
            if not tabular and (keep or (layout and layout.has_levels)):
                raise ValueError(f"{source} is not a table, so it has no categories, and no column to keep.")
            paths = part_files(source) if tabular else []
        if tabular:
            files = TableFiles(source, paths, target, options, layout, verbose=sys.stderr.isatty())
            self._stream = TableStream(files if layout else self._in_own_order(files), model.classes, keep, comm)
        else:
            self._whole = read_dataset(
                source,
                comm,
                target,
                width=model.width,
                zero_based=origin.get("zero_based"),
                n_labels=model.n_labels,
                options=options,
            )

    def _in_own_order(self, files: TableFiles) -> TableFiles:
        """Take a table's other columns as the features, for a model that was fitted to a matrix."""
        if files.target is None:
            raise ValueError(f"{files.files[0]} is a table, so name the column to predict with --target.")
        header = files.header(self._comm)
        finder = files.finder(header)
        options = files.options
        others = {
            finder.place(name) for name in (files.target, options.weight, options.offset, *options.ignore) if name
        }
        names = [name for place, name in enumerate(header.names) if place not in others]
        width = None if header.named else len(header.cells)
        return replace(files, layout=Layout.from_lists(names, [None] * len(names), file_width=width))

    def _matrix_batches(self, rows: float) -> Iterator[Batch]:
        X = self._whole.X
        y = self._whole.y
        width = self._model.width
        if self._whole.zero_based is not None and X.shape[1] > width and self._model.is_linear:
            message = f"{self._source} has features beyond the model's {width}. Their coefficients are zero."
            warnings.warn(message, stacklevel=1)
            X = X.take(torch.arange(width))
        if X.shape[0] <= rows or not X.has_rows:
            yield Batch(X, y, {}, {})
            return
        for first in range(0, X.shape[0], _ROWS):
            yield Batch(X.between(first, first + _ROWS), None if y is None else y[first : first + _ROWS], {}, {})

    def read(self, consume: Callable[[Iterator[Batch]], Any], at_once: bool = False) -> tuple[Any, list[str]]:
        """Return `consume(this rank's batches)` and the notes. `consume` may run twice, and must take no collective."""
        stream = self._stream
        if stream is None:
            with self._comm.together():
                return consume(self._matrix_batches(np.inf if at_once else _ROWS)), []
        made = divided_if_possible(lambda may_divide: consume(stream.batches(may_divide, at_once)), self._comm)
        return made, stream.notes()


def respelled(labels: np.ndarray, classes: np.ndarray, source: str, comm: Communicator) -> np.ndarray:
    """Return each label's class number, or −1. One that differs only in case or punctuation counts, with a warning."""

    def bare(label: object) -> str:
        return re.sub(r"^[\s'\"]+|[\s.,;'\"]+$|(?<=\d)\.0+$", "", str(label)).casefold()

    own = np.unique(labels)
    codes = np.searchsorted(own, labels)  # `return_inverse` would argsort all the labels
    known = classes.tolist()
    strange = sorted({label for part in comm.notes(own.tolist()) for label in part if label not in known}, key=str)
    matching = {label: [name for name in known if bare(name) == bare(label)] for label in strange}
    twins = {label: names[0] for label, names in matching.items() if len(names) == 1}
    pairs = ", ".join([f"{label!r} for {twin!r}" for label, twin in twins.items() if str(twin) != label][:5])
    if pairs:
        message = f"{source} spells labels unlike the training data: {pairs}. They are scored as the same."
        warnings.warn(message, stacklevel=1)
    others = [label for label in strange if label not in twins]
    if others:
        message = f"{source} has labels {others[:5]}, and the model only {known[:5]}. They count as wrong."
        warnings.warn(message, stacklevel=1)
    places = {name: place for place, name in enumerate(known)}
    return np.array([places.get(twins.get(label, label), -1) for label in own.tolist()], int)[codes]


def offsets(data: Dataset | Batch) -> dict[str, np.ndarray]:
    """Return the data's offset, if it has one, as a keyword for `fit` and `predict`."""
    return {"offset": data.extras["offset"]} if "offset" in data.extras else {}


class Scorer:
    """Keeps a model's outputs for the rows that have a target."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._parts: list[dict[str, np.ndarray]] = []

    def add(self, data: Dataset | Batch) -> None:
        if data.y is not None:
            known = data.extras.get("known", slice(None))
            weights = data.extras.get("weight", np.ones(len(data.y)))
            part = outputs_of(self._model, data.X, data.extras.get("offset")) | {"y": data.y, "weight": weights}
            self._parts.append({name: values[known] for name, values in part.items()})

    @classmethod
    def of(cls, model: Any, batches: Iterator[Dataset | Batch]) -> "Scorer":
        scorer = cls(model)
        for batch in batches:
            scorer.add(batch)
        return scorer

    def scores(self, metrics: Sequence[str], source: str, comm: Communicator) -> dict[str, float]:
        """Score all ranks' rows by the model's usual metrics and then `metrics`. Without targets there are none."""
        model = self._model
        counts = comm.notes(sum(len(part["y"]) for part in self._parts) if self._parts else None)
        if None in counts or not sum(counts):
            return {}
        outputs = {name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]}
        y = outputs.pop("y")
        weights = outputs.pop("weight")
        classifies = hasattr(model, "classes_")
        places = respelled(y, model.classes_, source, comm) if classifies and y.ndim == 1 else None
        with comm.together():
            found = predictions_from(model, outputs, y if places is None else model.classes_[places], weights, comm)
        if places is not None:
            found.targets = torch.from_numpy(places)
        power = getattr(model._loss(), "power", None) if hasattr(model, "_loss") else None
        scores = {} if power is None else {"D²": deviance_explained(found, power)}
        usual = [] if scores else ["r2"]
        if classifies:
            usual = ["accuracy"]
            usual += ["neg_log_loss"] if found.log_chances else []
            usual += ["roc_auc"] if found.log_chances or found.classes == 2 else []
        return scores | {name: metric_named(name, classifies)(found) for name in dict.fromkeys([*usual, *metrics])}


def shown(scores: Mapping[str, float]) -> dict[str, str]:
    """Format the scores for printing, by their titles."""
    return {
        _TITLES.get(name, name): f"{-value if name == 'neg_log_loss' else value:.4f}" for name, value in scores.items()
    }
