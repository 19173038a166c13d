"""Check a caller's labels, weights and seed, and describe settings so that ranks and files can be compared."""

from __future__ import annotations

import dataclasses
import hashlib
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._matrix import Matrix, as_matrix
from .._matrix.intake import as_vector
from .._types import Seed, Values
from ..losses import Loss

SOFT_LABEL_ROUNDING = 0.01  # how far a row of soft labels may sum from 1, as it does in bfloat16


def _is(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def describe(value: object) -> str:
    """Return text for a setting, such that equal settings give equal text on any rank."""
    if isinstance(value, Tensor) and value.ndim == 0:  # its text would have only four decimals
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:.12g}"
    if isinstance(value, np.ndarray | list | tuple | Tensor) and getattr(value, "ndim", 1) > 0 and len(value) > 8:
        if hasattr(value, "tolist"):
            items = value.tolist()
        else:
            items = [np.asarray(item).tolist() if np.ndim(value[0]) == 0 else describe(item) for item in value]
        return f"{len(value)} values with digest {hashlib.sha256(repr(items).encode()).hexdigest()[:12]}"
    if isinstance(value, Tensor):  # its text would name its device
        return repr(value.detach().cpu())
    if dataclasses.is_dataclass(value) or isinstance(value, Loss):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        unset = [
            field.name
            for field in fields
            if field.metadata.get("added") and _is(getattr(value, field.name), field.default)
        ]
        settings = [f"{name}={describe(part)}" for name, part in vars(value).items() if name not in unset]
        return f"{type(value).__name__}({', '.join(settings)})"
    return type(value).__name__ if " at 0x" in (text := repr(value)) else text


def draw_seed(random_state: Seed) -> int:
    """Turn `random_state` into an integer seed. None gives 0, so that a default fit is repeatable."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return 0 if random_state is None else integer("random_state", random_state, 0)


def flat(y: Any) -> Any:
    if y.ndim == 2 and y.shape[1] == 1:
        from sklearn.exceptions import DataConversionWarning

        warnings.warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning, stacklevel=2)
        return y[:, 0]
    return y


def has_several_columns(y: Values) -> bool:
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return len(shape) == 2 and shape[1] > 1


def as_labels(y: Values, length: int) -> np.ndarray:
    from sklearn.utils.multiclass import check_classification_targets

    labels: np.ndarray = flat(np.asarray(plain(y)))
    if labels.shape != (length,):
        raise ValueError(f"y has shape {labels.shape}, but X has {length} samples. y should be a 1d array of labels.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError(f"y contains NaN or infinity, first in row {np.flatnonzero(~np.isfinite(labels))[0]}.")
    if labels.dtype.kind == "O":
        for row, label in enumerate(labels):
            if label is None or type(label).__name__ in ("NAType", "NaTType") or label != label:
                raise ValueError(f"y contains NaN or another missing label, {label!r}, in row {row}. Drop that row.")
        if all(isinstance(label, Real | np.bool_) for label in labels):
            return as_labels(np.array(labels.tolist()), length)
    if length and (labels.dtype.kind not in "biufU" or (labels.dtype.kind == "f" and (labels != labels.round()).any())):
        check_classification_targets(labels)
    return labels


def are_device_labels(y: Values, matrix: Matrix) -> bool:
    """Return whether `y` is whole numbers or truth values on the data's GPU, which need no check on the host."""
    if not isinstance(y, Tensor) or y.is_cpu or y.device != matrix.device or y.layout != torch.strided:
        return False
    return y.dtype in (torch.bool, torch.uint8, torch.int32, torch.int64) and y.shape == (matrix.shape[0],)


def class_numbers(labels: np.ndarray | Tensor, classes: np.ndarray, device: torch.device) -> Tensor:
    """Return each label's place among the sorted `classes`."""
    if isinstance(labels, Tensor):
        return torch.searchsorted(torch.from_numpy(classes + 0).to(device), labels.long().contiguous())
    return torch.from_numpy(np.searchsorted(classes, labels) if len(labels) else np.zeros(0, int)).to(device)


def as_soft_labels(y: Values, matrix: Matrix) -> Tensor:
    """Check and convert soft labels: one probability for each sample, or a row that sums to 1."""
    labels = as_vector("y", y.toarray() if hasattr(y, "toarray") else y, matrix.shape[0], matrix.device, several=True)
    labels = flat(labels)
    table = labels if labels.ndim == 2 else torch.stack([1 - labels, labels], 1)
    sums = table.sum(1, keepdim=True)
    wrong = ((table < 0).any(1) | ((sums[:, 0] - 1).abs() > SOFT_LABEL_ROUNDING)).nonzero()
    if len(wrong):
        raise ValueError(
            f"Row {int(wrong[0])} of y is neither a label nor proportions, which lie between 0 and 1 and sum to 1."
        )
    return labels / sums if labels.ndim == 2 else labels


def are_soft_labels(y: Values, loss: Loss) -> bool:
    """Return whether this rank's `y` holds soft labels, and `loss` takes them."""
    if loss._on_soft_labels() is None:
        return False
    if loss.target_kind == "classes":
        return has_several_columns(y)
    if isinstance(y, Tensor) and not y.is_floating_point():
        return False
    values = np.asarray(plain(y))
    return values.dtype.kind == "f" and not has_several_columns(y) and bool(((values > 0) & (values < 1)).any())


def as_tags(y: Values, matrix: Matrix) -> Matrix:
    """Check and convert a multilabel `y`: a dense or sparse matrix of 0 and 1, with a column for each label."""
    try:
        tags = as_matrix(y).to(matrix.device)
    except ValueError as error:
        raise ValueError(str(error).replace("X", "y")) from error
    if tags.shape[0] != matrix.shape[0]:
        raise ValueError(f"y has shape {tags.shape}, but X has {matrix.shape[0]} samples. Give a row for each.")
    values = tags.stored.values
    if ((values != 0) & (values != 1)).any():
        raise ValueError("A y with several columns must hold only 0 and 1.")
    return tags


def as_weights(sample_weight: Values | None, matrix: Matrix) -> Tensor:
    if sample_weight is None or isinstance(sample_weight, Real):
        value = 1.0 if sample_weight is None else number("sample_weight", sample_weight)
        return torch.full((matrix.shape[0],), value, dtype=torch.float64, device=matrix.device)
    weights = as_vector("sample_weight", sample_weight, matrix.shape[0], matrix.device)
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative.")
    return weights


def all_classes(notes: list[dict[str, Any]]) -> np.ndarray:
    parts = [np.array(*note["classes"]) for note in notes if note["classes"][0]]
    if len({part.dtype.kind in "OU" for part in parts}) > 1:
        raise ValueError("The ranks disagree on the type of y: some have text labels, and some numbers.")
    return np.unique(np.concatenate(parts))


def plain(values: Any) -> Any:
    """Convert a tensor to a NumPy array, whatever its device, dtype and gradient. Return anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    values = values.to_local() if hasattr(values, "to_local") else values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()
