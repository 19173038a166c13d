"""Model files: an estimator's settings and fitted attributes, as tensors and plain values.

A file has three parts: "settings", the public "attributes", and "extras" whose names the format fixes. From version 3,
a table's decisions are the extra "layout", with each column's levels as arrays. The extra "batches" of
`Ridge.partial_fit` is `fit_intercept` and the fields of `BatchSums`, with a triangular factor from version 4. A model
of version 3 keeps its Gram matrix there until its next batch, also if it is saved again.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from .. import losses, penalties, solvers
from .._matrix.intake import as_matrix
from .._types import PathLike, State
from .archive import write_archive

KIND = "model"
VERSION = 4
_NOT_KEPT = ("callback", "checkpoint")
_SETTINGS = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", solvers), ("losses.", losses), ("penalties.", penalties))
    for name in module.__all__
}
_NAMES = {cls: name for name, cls in _SETTINGS.items()}


class UnsavedLoss(losses.Loss):
    """Stands for a user's own loss in a loaded model, since a file holds no code."""

    def __init__(self, name: str, target_kind: Any, has_link: bool) -> None:
        self.name = name
        self.target_kind = target_kind
        self.has_link = has_link

    def _missing(self) -> ValueError:
        return ValueError(f"A model file cannot hold the code of {self.name}. Call set_params(loss=...) with it first.")

    def value(self, scores: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        raise self._missing()

    def predict(self, scores: torch.Tensor) -> torch.Tensor:
        if self.has_link:
            raise self._missing()
        return scores


def _encoded_array(array: Any) -> State:
    if hasattr(array, "indptr"):
        array = array.tocsr()
        return {"is": "sparse", "values": encode([array.data, array.indices, array.indptr]), "shape": list(array.shape)}
    if array.dtype.kind in "bif":
        return {"is": "array", "values": torch.from_numpy(np.array(array, order="C"))}
    return {"is": "items", "values": encode(array.tolist()), "dtype": array.dtype.str}


def _encoded_setting(value: Any) -> State | None:
    """Encode a loss, a penalty or a solver. Return None for anything else."""
    if dataclasses.is_dataclass(value) and type(value) in _NAMES:
        fields = {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init}
        return {"is": _NAMES[type(value)], "values": fields}
    if isinstance(value, UnsavedLoss):
        return {"is": "own loss", "values": [value.name, value.target_kind, value.has_link]}
    if isinstance(value, losses.Loss):
        has_link = type(value).predict is not losses.Loss.predict
        return {"is": "own loss", "values": [repr(value), value.target_kind, has_link]}
    if isinstance(value, penalties.Penalty):  # a user's own penalty is stored as the equivalent elastic net
        l1, l2 = value.shares()
        options = {name: getattr(value, name) for name in ("weights", "positive", "lower", "upper")}
        return _encoded_setting(penalties.ElasticNet(value.alpha * (l1 + l2), l1 / ((l1 + l2) or 1.0), **options))
    return None


def encode(value: Any) -> Any:
    """Convert `value` to tensors and plain values.

    Anything that cannot be converted, such as a generator or a splitter, only mattered while fitting and becomes None.
    """
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) or hasattr(value, "indptr"):
        return _encoded_array(value)
    if isinstance(value, dict):
        return {"is": "dict", "values": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | range):
        return [encode(item) for item in value]
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    return str(value) if isinstance(value, torch.device) else _encoded_setting(value)


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return [decode(item) for item in value] if isinstance(value, list) else value
    kind = value["is"]
    values = value["values"]
    if kind in ("array", "items"):
        return values.numpy() if kind == "array" else np.array(values, value["dtype"])
    if kind == "sparse":
        from scipy.sparse import csr_matrix

        return as_matrix(csr_matrix(tuple(decode(values)), tuple(value["shape"]))).to_numpy()
    if kind == "dict":
        return dict(decode(values))
    if kind == "own loss":
        return UnsavedLoss(*values)
    return _SETTINGS[kind](**{name: decode(field) for name, field in values.items()})


def write_model(model: BaseEstimator, extras: Mapping[str, Any], path: PathLike) -> None:
    ours = (cls for cls in type(model).__mro__ if cls.__module__.startswith("torch_ca."))
    own = vars(model)
    settings = model.get_params(deep=False)
    content = {
        "model": next(ours).__name__,
        "settings": {name: encode(value) for name, value in settings.items() if name not in _NOT_KEPT},
        "attributes": {name: encode(value) for name, value in own.items() if name.endswith("_") and name[0] != "_"},
        "extras": {name: encode(value) for name, value in extras.items()},
    }
    write_archive(path, KIND, VERSION, content)
