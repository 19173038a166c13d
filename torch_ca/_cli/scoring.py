"""Held-out data for a model, and the model's score on it."""

import warnings
from typing import Any

import numpy as np
import torch

from .._comm import Communicator
from .._io.datasets import Dataset, read_dataset
from .flags import table_options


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
    parts = [torch.tensor(part, dtype=torch.float64) for part in (y, predictions)]
    y, predictions = (torch.cat(comm.gather(part)).numpy() for part in parts)
    errors, spread = ((y - predictions.reshape(y.shape)) ** 2).sum(), ((y - y.mean(0)) ** 2).sum()
    return "R²", float(1 - errors / spread) if spread else float(errors == 0)
