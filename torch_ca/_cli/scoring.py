"""Held-out data for a model, and the model's score on it."""

import re
import warnings
from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from .._comm import Communicator
from .._tables.datasets import Dataset, read_dataset
from .._tables.tables import Layout, TableOptions


def table_options(flags: Namespace) -> TableOptions:
    return TableOptions(**{field.name: getattr(flags, field.name) for field in fields(TableOptions)})


def _layout(model: Any) -> Layout | None:
    if stored := getattr(model, "_origin", {}).get("table"):
        return Layout(**stored)
    names = list(getattr(model, "feature_names_in_", ()))
    categories = [
        levels and [str(level) for level in levels] for levels in getattr(model, "categories_", [None] * len(names))
    ]
    return Layout(names, categories, [None] * len(names)) if names else None


def _respelled(labels: np.ndarray, classes: np.ndarray, source: str, comm: Communicator) -> np.ndarray:
    """Labels that differ from a class only in case and punctuation count as that class, with a warning."""

    def bare(label: object) -> str:
        return re.sub(r"^[\s'\"]+|[\s.,;'\"]+$|(?<=\d)\.0+$", "", str(label)).casefold()

    own = np.unique(labels).tolist()
    known = classes.tolist()
    strange = sorted({label for part in comm.notes(own) for label in part if label not in known}, key=str)
    twins = {label: found[0] for label in strange if len(found := [c for c in known if bare(c) == bare(label)]) == 1}
    if twins:
        pairs = ", ".join(f"{label!r} for {twin!r}" for label, twin in list(twins.items())[:5])
        warnings.warn(
            f"{source} spells labels unlike the training data: {pairs}. They are scored as the same.", stacklevel=1
        )
    if others := [label for label in strange if label not in twins]:
        warnings.warn(
            f"{source} has labels {others[:5]}, and the model only {known[:5]}. They count as wrong.", stacklevel=1
        )
    return np.array([twins.get(label, label) for label in labels.tolist()], object) if twins else labels


def read_for(model: Any, source: str, flags: Namespace, comm: Communicator) -> Dataset:
    """Data to predict for, lined up with the model's features."""
    origin = getattr(model, "_origin", {})
    width = model.n_features_in_
    options = table_options(flags)
    target = flags.target or origin.get("target")
    labels = hasattr(model, "classes_")
    if source != flags.data and str(target).endswith(".npy"):  # those are the training data's answers
        target = None
    options.offset = options.offset or origin.get("offset")
    options.weight = options.weight or origin.get("weight")
    dataset = read_dataset(
        source,
        comm,
        target,
        labels=labels,
        width=width,
        layout=_layout(model),
        zero_based=origin.get("zero_based"),
        options=options,
    )
    if dataset.zero_based is not None and dataset.X.shape[1] > width and hasattr(model, "coef_"):
        warnings.warn(f"{source} has features beyond the model's {width}. Their coefficients are zero.", stacklevel=1)
        dataset.X = dataset.X.take(torch.arange(width))
    if dataset.y is not None:
        dataset.y = dataset.y[dataset.extras.get("known", slice(None))]
        dataset.y = _respelled(dataset.y, model.classes_, source, comm) if labels else dataset.y
    return dataset


def offsets(dataset: Dataset) -> dict[str, np.ndarray]:
    """As keywords for `fit` and `predict`."""
    return {"offset": dataset.extras["offset"]} if "offset" in dataset.extras else {}


def score(model: Any, dataset: Dataset, predictions: np.ndarray, comm: Communicator) -> tuple[str, float]:
    """Accuracy, R², or with a log link D², over the rows of all ranks."""
    known = dataset.extras.get("known", slice(None))
    y = np.asarray(dataset.y)
    predictions = predictions[known]
    weights = dataset.extras["weight"][known] if "weight" in dataset.extras else np.ones(len(y))

    def summed(values: np.ndarray) -> np.ndarray:
        return comm.total(torch.from_numpy(np.atleast_1d(weights @ values))).numpy()

    total = summed(np.ones(len(y)))[0]
    if hasattr(model, "classes_"):
        return "accuracy", float(summed(y == predictions)[0] / total)
    loss = model._loss() if hasattr(model, "_loss") else None
    y = y.astype(float)
    guesses = predictions.reshape(y.shape), summed(y) / total + 0 * y
    if loss is not None and hasattr(loss, "power"):
        name = "D²"
        values = [loss.value(torch.from_numpy(guess).log(), torch.from_numpy(y)).numpy() for guess in guesses]
    else:
        name = "R²"
        values = [(y - guess) ** 2 for guess in guesses]
    errors, spread = (summed(part).sum() for part in values)
    return name, float(1 - errors / spread) if spread else float(errors == 0)
