"""Check the arguments of `solve`, and bring them to one form by operations that autograd follows."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._checks import number
from ..._matrix import Matrix, Shard
from ..._matrix.intake import has_columns
from ..._memory import require_memory
from ..._types import Features, Values
from ...losses import Loss
from ..arguments import SOFT_LABEL_ROUNDING

IGNORED = -100  # the label that leaves a row out, as in `cross_entropy`
_BYTES_EACH = 16  # bytes for each entry of a batch's features: a float64 copy, and one product of that size


class Rows(NamedTuple):
    """The rows' targets, weights and offsets. Each has a first dimension of tasks, and a second one of rows."""

    targets: Tensor  # numbers or soft labels, with a third dimension of outputs; or integer labels, without it
    weights: Tensor | None
    offset: Tensor | None  # with one column, or one for each output

    def detached(self) -> Rows:
        weights, offset = (None if part is None else part.detach() for part in self[1:])
        return Rows(self.targets.detach(), weights, offset)


def as_tensor(name: str, values: Any, device: torch.device) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values.toarray() if hasattr(values, "toarray") else values))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers or truth values: {error}") from error
    if values.is_complex():
        raise ValueError(f"Complex data not supported: {name} must be real.")
    tensor: Tensor = (values if values.layout == torch.strided else values.to_dense()).to(device)
    if tensor.is_floating_point() and not math.isfinite(tensor.detach().sum()) and not tensor.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity. Drop or impute those entries.")
    return tensor


def checked_features(X: Features) -> Features:
    """Return this rank's features. A batch becomes a dense tensor."""
    local = X.local if isinstance(X, Shard) else X
    if has_columns(local):
        raise ValueError("X is a table, and solve takes tensors and arrays. Convert it, or use torch_ca.LinearModel.")
    local = local if hasattr(local, "shape") else np.asarray(local)
    shape = tuple(local.shape)
    if len(shape) not in (2, 3):
        raise ValueError(f"X has shape {shape}. It must be (rows, features), or (tasks, rows, features) for a batch.")
    if len(shape) == 2:
        return local
    if isinstance(X, Shard):
        raise ValueError("A batch of tasks cannot be a shard. Give each rank its own tasks, as a plain tensor.")
    if 0 in shape:
        raise ValueError(f"X has shape {shape}. A batch needs at least one task, one row and one feature.")
    device = device_of(local)
    require_memory(_BYTES_EACH * math.prod(shape), f"A batch of shape {shape}", "Solve fewer tasks at once.", device)
    return as_tensor("X", local, device)


def device_of(X: Features) -> torch.device:
    return X.device if isinstance(X, Tensor | Matrix) else torch.device("cpu")


def _for_rows(name: str, values: Any, shape: tuple[int, ...], device: torch.device, *, columns: bool) -> Tensor:
    """Check values for each row, and give them a first dimension of tasks. `shape` is X's without its features."""
    tensor = as_tensor(name, values, device)
    extra = tensor.shape[len(shape) :]
    if tensor.shape[: len(shape)] != shape or len(extra) > columns or 0 in extra:
        wanted = f"{shape}, or that with a last dimension of outputs" if columns else str(shape)
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, and this X needs {wanted}.")
    return tensor if len(shape) == 2 else tensor[None]


def _with_columns(values: Tensor) -> Tensor:
    values = values if values.is_floating_point() else values.double()
    return values if values.ndim == 3 else values[..., None]


def _numbers(y: Tensor, weights: Tensor | None, loss: Loss) -> Tensor:
    """Check a regression's targets. Where a row of weight 0 has one that the loss rejects, put in a valid one."""
    y = _with_columns(y)
    if loss._of_residual or not y.numel():  # a loss of the residual accepts any target
        return y
    accepted, wanted = loss.accepts(y.detach().flatten().double())
    if accepted.all():
        return y
    accepted = accepted.view(y.shape)
    is_wrong = ~accepted if weights is None or not accepted.any() else ~accepted & (weights[..., None] > 0)
    if is_wrong.any():
        raise ValueError(f"y holds {float(y[is_wrong][0]):g}, and {loss!r} needs targets that are {wanted}.")
    return y.where(accepted, y.detach()[accepted][0])


def _soft_labels(y: Tensor, weights: Tensor | None) -> Tensor:
    y = y.double()
    if weights is not None:  # rows that pad a task may be all zero
        y = y.where((weights[..., None] > 0) | y.any(2, keepdim=True), 1 / y.shape[2])
    sums = y.sum(2, keepdim=True)
    if (y < 0).any() or ((sums - 1).abs() > SOFT_LABEL_ROUNDING).any():
        raise ValueError("Each row of y must be a label, or proportions that lie between 0 and 1 and sum to 1.")
    return y / sums


def _truths(y: Tensor, loss: Loss) -> Tensor:
    """Return the probability of the positive class, from truth values, from ±1, or from proportions."""
    y = _with_columns(y)
    is_soft = (y > 0) & (y < 1) if loss._on_soft_labels() is not None else False
    if not ((y == 0) | (y.abs() == 1) | is_soft).all():
        kinds = "truth values, ±1 or proportions" if loss._on_soft_labels() is not None else "truth values or ±1"
        raise ValueError(f"For {loss!r}, y must hold {kinds}; or one whole label from 0 for each row.")
    return (y if loss._on_soft_labels() is not None else y.detach()).where(y >= 0, 0.0)


def _labelled(y: Tensor, weights: Tensor | None, loss: Loss) -> tuple[Tensor, Tensor | None]:
    """Return a classifier's targets, and the sample weights with zeros for the rows that are ignored."""
    is_softmax = loss.target_kind == "classes"
    if y.ndim == 3 and (y.shape[2] > 1 or not is_softmax):
        return _soft_labels(y, weights) if is_softmax else _truths(y, loss), weights
    y = y.flatten(1)
    if y.is_floating_point() and not is_softmax and (y.requires_grad or (y != y.round()).any()):
        return _truths(y, loss), weights
    labels = y.detach().long()
    if y.is_floating_point() and (labels != y).any():
        raise ValueError(f"For {loss!r}, y must hold whole labels from 0, or rows of proportions.")
    if not labels.numel() or labels.min() >= 0:
        return labels, weights
    is_kept = labels != IGNORED if weights is None else (labels != IGNORED) & ((labels >= 0) | (weights > 0))
    labels = labels * is_kept
    if labels.min() < 0 and (is_softmax or (labels[is_kept].abs() != 1).any()):
        raise ValueError(
            f"y holds the label {int(labels.min())}. Labels are row numbers of the weight, from 0, "
            f"and {IGNORED} leaves a row out."
        )
    return labels.clamp_(min=0), is_kept.double() if weights is None else weights * is_kept


def checked_rows(
    y: Values, sample_weight: Values | None, offset: Values | None, loss: Loss, like: tuple[tuple[int, ...], Any]
) -> Rows:
    """Check and convert the targets, weights and offset. `like` holds X's shape without features, and its device."""
    shape, device = like
    if y is None:
        raise ValueError("y is None. Give a target or a label for each row.")
    weights = None
    if isinstance(sample_weight, Real):
        number("sample_weight", sample_weight, positive=True)  # the same for all rows, so the mean stays as it is
    elif sample_weight is not None:
        weights = _for_rows("sample_weight", sample_weight, shape, device, columns=False).double()
        if (weights < 0).any():
            raise ValueError("sample_weight must not be negative.")
    shifts = None if offset is None else _with_columns(_for_rows("offset", offset, shape, device, columns=True))
    targets = _for_rows("y", y, shape, device, columns=True)
    if loss.target_kind == "real":
        return Rows(_numbers(targets, weights, loss), weights, shifts)
    return Rows(*_labelled(targets, weights, loss), shifts)


def output_count(rows: Rows, loss: Loss, largest_label: int, of_start: int) -> int:
    """Return the number of outputs to fit.

    If the offset or the start has more outputs than the labels show, the extra ones are classes that no row has.
    """
    columns = 1 if rows.offset is None else rows.offset.shape[2]
    if rows.targets.ndim == 3:
        outputs = rows.targets.shape[2]
    elif loss.target_kind == "classes":
        outputs = max(2, largest_label + 1, columns, of_start)
    else:
        outputs = max(largest_label + 1 if largest_label > 1 else 1, columns, of_start)
    if columns not in (1, outputs):
        raise ValueError(f"offset has {columns} columns. Give one, or one for each of the {outputs} outputs.")
    what = f"A fit of {outputs:,} outputs to {rows.targets.shape[1]:,} rows"
    needed = 8 * outputs * rows.targets.shape[:2].numel() if rows.targets.ndim == 2 else 0
    require_memory(needed, what, "Number the classes from 0.", rows.targets.device)
    return outputs


def as_columns(targets: Tensor, outputs: int) -> Tensor:
    """Turn labels into a column of truth values for each output. A single output stands for the label 1."""
    if targets.ndim == 3:
        return targets
    return targets[..., None] if outputs == 1 else F.one_hot(targets, outputs)


def given_start(start: Any, device: torch.device) -> tuple[Tensor, Tensor] | None:
    """Return the weight and the bias, from an earlier solution, from such a pair, or from a weight alone."""
    if start is None:
        return None
    weight, bias, *_ = (*start, None) if isinstance(start, tuple) else (start, None)
    weight = as_tensor("start", weight, device).detach().double()
    if weight.ndim < 2:
        raise ValueError(f"start has a weight of shape {tuple(weight.shape)}. It must be (outputs, features).")
    bias = weight.new_zeros(weight.shape[:-1]) if bias is None else as_tensor("start", bias, device).detach().double()
    if bias.shape != weight.shape[:-1]:
        raise ValueError(f"start has a weight of shape {tuple(weight.shape)}, and a bias of {tuple(bias.shape)}.")
    return weight, bias


def start_of_each_task(start: tuple[Tensor, Tensor], shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Give the start a first dimension of tasks. `shape` is that of the fit's weight. One model may start all tasks."""
    weight, bias = start
    if weight.shape not in (shape, shape[-2:]):
        raise ValueError(f"start has a weight of shape {tuple(weight.shape)}, and this fit's has {shape}.")
    shape = (1, *shape)[-3:]
    return weight.expand(shape), bias.expand(shape[:2])


def warn_of_loss_parameters(loss: Loss, targets: Tensor) -> None:
    probe = targets.detach().flatten()[:1].double()
    if not loss._trusted and getattr(loss.value(torch.zeros_like(probe), probe), "requires_grad", False):
        message = f"{type(loss).__name__} holds tensors that require gradients, and solve gives them none. Detach them."
        warnings.warn(message, stacklevel=2)
