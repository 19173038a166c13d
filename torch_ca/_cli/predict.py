"""torch-ca predict"""

import sys
import warnings
from typing import Any

import numpy as np
import torch

from .._comm import Communicator, launched
from .._estimators.storage import load
from .._io.datasets import Dataset, read_dataset
from .._io.predictions import write_csv


def table_options(flags: Any) -> dict[str, Any]:
    return {"ignore": flags.ignore, "encoding": flags.encoding, "decimal": flags.decimal}


def read_for(model: Any, source: str, flags: Any, comm: Communicator) -> Dataset:
    """Data to predict for, lined up with the model's features."""
    origin, width = getattr(model, "_origin", {}), model.n_features_in_
    names = list(model.feature_names_in_) if hasattr(model, "feature_names_in_") else None
    target = flags.target or origin.get("target")
    if source != flags.data and str(target).endswith(".npy"):  # those are the training data's answers
        target = None
    labels = hasattr(model, "classes_")
    dataset = read_dataset(source, comm, target, labels, width, names, origin.get("zero_based"), **table_options(flags))
    if dataset.zero_based is not None and dataset.X.shape[1] > width and hasattr(model, "coef_"):
        warnings.warn(f"{source} has features beyond the model's {width}. Their coefficients are zero.", stacklevel=1)
        dataset.X = dataset.X.take(torch.arange(width))
    return dataset


def score(y: np.ndarray, predictions: np.ndarray, labels: bool, comm: Communicator) -> tuple[str, float]:
    """Accuracy or R², over the rows of all ranks."""
    if labels:
        right, count = comm.total(torch.tensor([float((y == predictions).sum()), len(y)], dtype=torch.float64)).tolist()
        return "accuracy", right / count
    y, predictions = (
        torch.cat(comm.gather(torch.tensor(part, dtype=torch.float64))).numpy() for part in (y, predictions)
    )
    errors, spread = ((y - predictions.reshape(y.shape)) ** 2).sum(), ((y - y.mean(0)) ** 2).sum()
    return "R²", float(1 - errors / spread) if spread else float(errors == 0)


def run(flags: Any) -> None:
    with launched(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        with comm.together():
            model = load(flags.model)
            if flags.probabilities and not hasattr(model, "predict_proba"):
                raise ValueError(
                    f"--probabilities needs a logistic model, and {flags.model} is a {type(model).__name__}."
                )
        dataset = read_for(model, flags.data, flags, comm)
        X = dataset.X.to(device)
        predictions = model.predict(X)
        columns = (
            {"prediction": predictions}
            if predictions.ndim == 1
            else {f"prediction {k}": p for k, p in enumerate(predictions.T)}
        )
        if flags.probabilities:
            columns |= {f"P({label})": p for label, p in zip(model.classes_, model.predict_proba(X).T, strict=True)}
        if comm.size > 1:
            parts = comm.notes({name: column.tolist() for name, column in columns.items()})
            columns = {name: np.array([cell for part in parts for cell in part[name]], object) for name in columns}
        if comm.rank == 0:
            write_csv(flags.out, columns)
        if all(comm.notes(dataset.y is not None)) and dataset.y is not None:
            name, value = score(dataset.y, predictions, hasattr(model, "classes_"), comm)
            if comm.rank == 0:
                print(f"{name} {value:.4f}", file=sys.stderr)
