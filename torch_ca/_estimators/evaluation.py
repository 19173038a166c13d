"""Score a fitted model on the rows of all ranks."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.validation import check_is_fitted

from .._comm import Communicator
from .._fitting.agreement import Arguments
from .._fitting.arguments import as_labels, plain
from .._fitting.metrics import Predictions, log_chances_of, metric_named
from .._host import shielded
from .._matrix import Shard
from .._matrix.intake import as_vector
from .._types import Features, Values
from ..losses import Softmax

_CPU = torch.device("cpu")


def _places(labels: np.ndarray, classes: np.ndarray) -> torch.Tensor:
    """Return each label's class number, or −1 for a label that the model lacks."""
    if len(labels) and (labels.dtype.kind in "OU") != (classes.dtype.kind in "OU"):
        raise ValueError(f"y has labels such as {labels[:1].tolist()[0]!r}, and the model {classes[:5].tolist()}.")
    places = np.searchsorted(classes, labels).clip(max=len(classes) - 1) if len(labels) else np.zeros(0, int)
    return torch.from_numpy(np.where(classes[places] == labels, places, -1))


def outputs_of(model: Any, X: Features, offset: Values | None = None) -> dict[str, np.ndarray]:
    """Return the model's outputs for the rows of `X`, in the form that `predictions_from` takes."""
    options = {} if offset is None else {"offset": offset}
    if not is_classifier(model):
        return {"values": model.predict(X, **options)}
    outputs = {"values": model.decision_function(X, **options)}
    if hasattr(model, "support_"):  # an SVC predicts by votes, and has a separate fit for its probabilities
        outputs["predicted"] = np.searchsorted(model.classes_, model.predict(X))
        if hasattr(model, "predict_proba"):
            outputs["log_chances"] = model.predict_log_proba(X)
    return outputs


def predictions_from(
    model: Any, outputs: dict[str, np.ndarray], y: Values, sample_weight: Values | None, comm: Communicator
) -> Predictions:
    tensors = {name: torch.from_numpy(np.ascontiguousarray(part)) for name, part in outputs.items()}
    values = tensors["values"] if tensors["values"].ndim == 2 else tensors["values"][:, None]
    rows = len(values)
    weights = values.new_ones(rows) if sample_weight is None else as_vector("sample_weight", sample_weight, rows, _CPU)
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative.")
    if is_classifier(model) and not getattr(model, "multilabel_", False):
        targets = _places(as_labels(y, rows), model.classes_)
    else:
        targets = as_vector("y", y.toarray() if hasattr(y, "toarray") else plain(y), rows, _CPU, several=True)
        targets = targets if targets.ndim == 2 else targets[:, None]
        if targets.shape != values.shape:
            raise ValueError(f"y has {targets.shape[1]} columns, and the model predicts {values.shape[1]}.")
        if is_classifier(model) and ((targets != 0) & (targets != 1)).any():
            raise ValueError("A y with several columns must hold only 0 and 1.")
    found = Predictions(comm=comm, weights=weights, targets=targets, values=values, predicted=tensors.get("predicted"))
    found.classes = len(getattr(model, "classes_", ()))
    if "log_chances" in tensors:
        found.log_chances = lambda: tensors["log_chances"]
    elif hasattr(model, "predict_proba"):
        against_rest = hasattr(model, "loss") and not isinstance(model.loss, Softmax)
        found.log_chances = lambda: log_chances_of(values, against_rest)
    return found


@shielded
def evaluate(
    model: Any,
    X: Features,
    y: Values,
    scoring: str | Sequence[str] | None = None,
    *,
    sample_weight: Values | None = None,
    offset: Values | None = None,
) -> dict[str, float]:
    """Return a fitted model's metrics, by name. On a shard all ranks call it, and get the figures over all rows.

    No rank gathers the rows. With several targets, labels or classes, a metric is the unweighted mean over them.

    Args:
        model: An estimator of this package.
        X: The features, or a shard of them.
        y: The targets or labels.
        scoring: One or more of scikit-learn's names for metrics, so higher is always better. A classifier takes
            "accuracy" (the default), "neg_log_loss", "roc_auc", "roc_auc_ovr" and "average_precision". A regressor
            takes "r2" (the default), "neg_mean_squared_error", "neg_root_mean_squared_error",
            "neg_mean_absolute_error", "neg_mean_poisson_deviance" and "neg_mean_gamma_deviance".
        sample_weight: A weight for each sample.
        offset: What a linear model adds to each sample's score.

    Example:
        >>> model = torch_ca.LogisticRegression().fit(X, labels)
        >>> area = evaluate(model, X, labels, ["roc_auc", "neg_log_loss"])["roc_auc"]
    """
    X, targets, sample_weight, offset, _ = Arguments(X, y, sample_weight, offset).as_shards()
    y = cast(Values, targets)
    comm = Communicator.of(X.group) if isinstance(X, Shard) and X.by == "rows" else Communicator()
    with comm.together() as notes:
        check_is_fitted(model)
        classifies = is_classifier(model)
        if not scoring:
            scoring = "accuracy" if classifies else "r2"
        names = [scoring] if isinstance(scoring, str) else list(scoring)
        metrics = [metric_named(name, classifies) for name in names]
        found = predictions_from(model, outputs_of(model, X, offset), y, sample_weight, comm)
        notes.append([names, float(found.weights.sum())])
    if any(theirs != names for theirs, _ in notes):
        raise ValueError("The ranks disagree on scoring.")
    if not sum(weight for _, weight in notes):
        raise ValueError("There are no samples of any weight to evaluate on.")
    figures = {name: metric(found) for name, metric in zip(names, metrics, strict=True)}
    for name, figure in figures.items():
        if name.startswith("roc_auc") and math.isnan(figure):
            message = f"{name} is NaN, since some class or label is in none of these rows, or in all of them."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=3)
    return figures
