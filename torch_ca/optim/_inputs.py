"""Turn a layer's inputs and targets, shaped as in a network, into a fit with a row for each sample and position."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._comm import Communicator
from .._fitting.agreement import Arguments, Expected, agree_on_fit
from .._fitting.arguments import has_several_columns
from .._fitting.fit import Fit
from .._fitting.layer.inputs import IGNORED
from .._matrix import Matrix, Shard
from .._matrix.intake import from_numpy
from ..losses import Loss
from ._layer import Convolution, Layer

_GIVE_THE_MODULE = "Pass the module itself as params, in place of its parameters()."


def _for_each_row(name: str, values: Any, leading: tuple[int, ...], channels_first: bool, hint: str) -> Any:
    """Flatten the `leading` dimensions of targets, weights or an offset. A sample's weight covers all its positions."""
    if values is None or np.isscalar(values):
        return values
    values = values if isinstance(values, Tensor) else np.asarray(values)
    library: Any = torch if isinstance(values, Tensor) else np
    shape = tuple(values.shape)
    is_weight = name == "sample_weight"
    if shape[:1] == (math.prod(leading),) != leading[:1]:  # the caller has flattened them
        return values
    if is_weight and shape == leading[: len(shape)]:
        values = library.broadcast_to(values.reshape(shape + (1,) * (len(leading) - len(shape))), leading)
    elif channels_first and len(shape) == len(leading) + 1:
        values = library.moveaxis(values, 1, -1)
    if tuple(values.shape[: len(leading)]) != leading or values.ndim > len(leading) + (not is_weight):
        place = "second" if channels_first else "last"
        outputs = "" if is_weight else f", or that with the outputs {place}"
        raise ValueError(f"{name} has shape {shape}, and this X needs {leading}{outputs}. {hint}".rstrip())
    return values.reshape(math.prod(leading), *values.shape[len(leading) :])


def _flattened(arguments: Arguments, layer: Layer) -> Arguments:
    """Give each position of each sample a row. For a convolution, its features are the patch of the input there."""
    X = arguments.X
    local = X.local if isinstance(X, Shard) else X
    is_dense = isinstance(local, np.ndarray) or (isinstance(local, Tensor) and local.layout == torch.strided)
    if not is_dense or local.ndim <= 2:
        return arguments
    shape = tuple(layer.weight.shape)
    convolves = local.ndim == len(shape) and local.shape[1] == shape[1]
    is_assumed = convolves and layer.convolution is None
    if convolves:
        inputs = local if isinstance(local, Tensor) else from_numpy(np.ascontiguousarray(local))
        local = (layer.convolution or Convolution.plain(len(shape) - 2)).patches(inputs, shape[2:])
    elif len(shape) > 2 and local.shape[-1] != layer.features:
        raise ValueError(
            f"X has shape {tuple(local.shape)}, but the weight has shape {shape}. Give the convolution's input, as "
            f"(batch, {shape[1]} channels, …), or its patches, with {layer.features} features in the last dimension."
        )
    leading = tuple(local.shape[:-1])
    hint = f"If the convolution has a stride, padding or dilation, they are not known. {_GIVE_THE_MODULE}"
    others = [
        _for_each_row(name, getattr(arguments, name), leading, convolves, hint if is_assumed else "")
        for name in ("y", "sample_weight", "offset")
    ]
    if is_assumed and math.prod(shape[2:]) > 1:  # padding and dilation can cancel in the shape of y
        message = f"The convolution is taken to have a stride of 1, and no padding or dilation. {_GIVE_THE_MODULE}"
        warnings.warn(message, stacklevel=2)
    local = local.reshape(math.prod(leading), local.shape[-1])
    return Arguments(replace(X, local=local) if isinstance(X, Shard) else local, *others)


def _rows_of_labels(labels: np.ndarray, count: int, is_one_score: bool) -> np.ndarray:
    """Return which of `count` classes each of the sorted `labels` stands for, or −1 for one that is left out."""
    is_kept = np.array([label != IGNORED for label in labels.tolist()])
    kept = labels[is_kept].tolist()
    rows = np.full(len(labels), -1)
    if set(kept) <= set(range(count)):
        rows[is_kept] = kept
    elif is_one_score and kept == [-1]:
        rows[is_kept] = 0
    elif len(kept) == count:
        rows[is_kept] = range(count)
    elif len(labels) == count:
        message = f"The labels are not row numbers of the weight, so they are ranked, and {IGNORED} counts as a class."
        warnings.warn(f"{message} To leave its samples out, number the classes from 0.", stacklevel=2)
        rows[:] = range(count)
    else:
        raise ValueError(
            f"y holds {len(kept)} labels, from {kept[0]!r} to {kept[-1]!r}, but the weight's shape is for {count} "
            f"classes. Give whole numbers from 0 to {count - 1}, or exactly {count} labels of another kind."
        )
    return rows


def _with_labels(fit: Fit, loss: Loss, outputs: int) -> Fit:
    """Take whole labels as row numbers of the weight, as `cross_entropy` does. Any others are taken in sorted order."""
    is_binary = loss.target_kind == "binary"
    is_one_score = is_binary and outputs == 1
    count = max(2, outputs)
    rows = _rows_of_labels(fit.classes, count, is_one_score)
    targets = torch.from_numpy(rows).to(fit.targets.device)[fit.targets]
    if rows.min() < 0:
        fit = fit.reweighted(targets >= 0)
        if not fit.total_weight:
            raise ValueError(f"Every sample has the label {IGNORED}, or a weight of 0. At least one must count.")
    fit = replace(fit, targets=targets.clamp(min=0), classes=np.arange(count))
    if is_binary and outputs == 2:
        return fit.with_truths(torch.stack([targets == 0, targets == 1], 1))
    if is_one_score and (rows >= 0).sum() < 2:  # the objective can then tell that the bias alone solves it
        return fit.with_truths(fit.targets[:, None])
    return fit


def _with_truths(fit: Fit, loss: Loss) -> Fit:
    """Take targets with a column for each of several labels, as `binary_cross_entropy_with_logits` does."""
    truths = fit.targets
    takes_soft_labels = loss._on_soft_labels() is not None
    with fit.data.comm.together():
        is_valid = (truths >= 0) & (truths <= 1) if takes_soft_labels else (truths == 0) | (truths == 1)
        if not is_valid.all():
            wanted = "numbers from 0 to 1" if takes_soft_labels else "0 and 1"
            raise ValueError(f"For {loss!r}, a y with several columns must hold only {wanted}.")
    fit.session.runs_user_code = not loss._trusted
    return fit.with_truths(truths)


def _output_count(fit: Fit, loss: Loss) -> int:
    if loss.target_kind == "real":
        return fit.target_count
    is_two_classes = loss.target_kind == "binary" and fit.targets.ndim == 1 and len(fit.classes) == 2
    return 1 if is_two_classes else len(fit.classes)


def fit_for(layer: Layer, arguments: Arguments, settings: dict[str, Any], check: Callable[[Matrix], None]) -> Fit:
    """Check the data against the layer, on all ranks. `settings` and `check` are as `agree_on_fit` takes them."""
    loss: Loss = settings["loss"]
    X = arguments.X
    with (Communicator.of(X.group) if isinstance(X, Shard) else Communicator()).together():
        arguments = _flattened(arguments, layer)
    y: Any = arguments.y
    if loss.target_kind == "real":
        fit = agree_on_fit(settings, arguments, Expected("targets", check, lambda: loss))
    elif loss.target_kind == "binary" and has_several_columns(y):
        arguments = arguments._replace(y=y.toarray() if hasattr(y, "toarray") else y)
        fit = _with_truths(agree_on_fit(settings, arguments, Expected("targets", check)), loss)
    else:
        fit = agree_on_fit(settings, arguments, Expected("labels", check, lambda: loss))
        fit = fit if fit.has_soft_labels else _with_labels(fit, loss, layer.outputs)
    outputs = _output_count(fit, loss)
    if (outputs, fit.data.shape[1]) != (layer.outputs, layer.features):
        raise ValueError(
            f"X has {fit.data.shape[1]} features and y has {outputs} outputs, "
            f"but the weight has shape {tuple(layer.weight.shape)}."
        )
    if fit.offset is not None and fit.offset.shape[1:] not in ((), (1,), (outputs,)):
        raise ValueError(
            f"offset has {fit.offset.shape[1]} columns. Give one, or one for each of the {outputs} outputs."
        )
    return fit
