"""Take in the held-out rows that a caller gives in place of folds."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._matrix import Data, Matrix, Shard
from .._matrix.intake import as_table, as_vector, has_columns, is_frame
from .._types import Features, Values
from .arguments import as_labels, as_soft_labels, as_tags, as_weights, flat
from .fit import Fit

_FORM = "validation must be (X, y), (X, y, sample_weight) or (X, y, sample_weight, offset)."


def check_validation(validation: Any, X: Features) -> None:
    """Check the form of `validation` on this rank, and that its X is sharded as the fit's `X` is."""
    if not isinstance(validation, tuple | list) or not 2 <= len(validation) <= 4:
        raise ValueError(_FORM)
    held = validation[0]
    layouts = {(part.by, part.group) if isinstance(part, Shard) else None for part in (X, held)}
    if len(layouts) > 1:
        raise ValueError("The X of validation must be a shard if X is one, split the same way and over the same group.")


def _encoded(fit: Fit, X: Features) -> Features:
    if has_columns(X):
        from .._tables.frames import features_by, names_of

        if is_frame(X) and is_frame(fit.given) and names_of(X) != names_of(fit.given):
            raise ValueError("The X of validation must have the columns of X, in the same order.")
        return features_by(fit.layout, X)
    if fit.layout is not None and fit.layout.has_levels:
        raise ValueError("X has categories, so the X of validation must be a data frame or a table too.")
    return X


def _targets(fit: Fit, y: Values, matrix: Matrix) -> Tensor:
    if fit.targets.is_floating_point():
        if fit.has_soft_labels:
            targets = as_soft_labels(y, matrix)
        else:
            targets = as_table("the y of validation", y, matrix.shape[0], matrix.device)
        targets = flat(targets) if fit.targets.ndim == 1 else targets
        if targets.shape[1:] != fit.targets.shape[1:]:
            raise ValueError(f"The y of validation has shape {tuple(targets.shape)}. Give it the columns of y.")
        return targets
    labels = as_labels(y, matrix.shape[0])
    unknown = set(np.unique(labels).tolist()) - set(fit.classes.tolist())
    if unknown:
        raise ValueError(f"The y of validation has the label {min(unknown, key=str)!r}, which y lacks.")
    places = np.searchsorted(fit.classes, labels) if len(labels) else np.zeros(0, int)
    return torch.from_numpy(places).to(matrix.device)


def held_out_fit(fit: Fit, validation: tuple[Any, ...]) -> Fit:
    X, y = validation[:2]
    sample_weight, offset = (*validation[2:], None, None)[:2]
    given = X.local if isinstance(X, Shard) else X
    vectors: dict[str, Any] = {}

    def check(matrix: Matrix) -> dict[str, Any]:
        if (offset is None) != (fit.offset is None):
            raise ValueError(f"The fit and its validation must both have an offset, or neither. {_FORM}")
        if fit.tags is None:
            vectors["targets"] = _targets(fit, y, matrix)
        else:
            vectors["tags"] = as_tags(y, matrix)
            if vectors["tags"].shape[1] != fit.tags.shape[1]:
                raise ValueError(f"The y of validation must have a column for each of the {fit.tags.shape[1]} labels.")
        vectors["weights"] = as_weights(sample_weight, matrix)
        if offset is not None:
            vectors["offset"] = as_vector("offset", offset, matrix.shape[0], matrix.device, several=True)
            if fit.offset is not None and vectors["offset"].shape[1:].numel() != fit.offset.shape[1:].numel():
                raise ValueError("The offset of validation must have as many columns as that of the fit.")
        return {"same": {}, "weighted": sample_weight is not None}

    with fit.data.comm.together():
        local = _encoded(fit, given)
    data, notes = Data.agreed(replace(X, local=local) if isinstance(X, Shard) else local, check)
    if data.shape[1] != fit.data.shape[1]:
        raise ValueError(f"The X of validation has {data.shape[1]} features, but X has {fit.data.shape[1]}.")
    data.comm = fit.data.comm
    if fit.divisors is not None:
        data = replace(data, local=data.local.combined(torch.div, data.own_columns(fit.divisors)))
    held_out = replace(fit, data=data, given=given, weighted=any(note["weighted"] for note in notes), **vectors)
    held_out.total_weight = float(held_out.total(held_out.weights.sum()))
    if not held_out.total_weight:
        raise ValueError("The weights of validation are all zero.")
    return held_out
