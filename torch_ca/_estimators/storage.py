"""Model files: an estimator's settings and fitted attributes, as tensors and plain values."""

import dataclasses
from typing import Any

import numpy as np
import torch

import torch_ca

from .. import solvers
from .._io.archive import PathLike, read_archive, write_archive
from .._matrix.intake import as_matrix
from .base import Convex

_KIND, _VERSION = "model", 1
_NOT_KEPT = ("callback", "checkpoint", "_answers")


def _encode(value: Any) -> Any:
    """Anything else, such as a generator or a splitter, only mattered while fitting and is stored as None."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
        return {"is": "array", "values": torch.from_numpy(np.array(value, order="C"))}
    if isinstance(value, np.ndarray):
        return {"is": "items", "values": _encode(value.tolist()), "dtype": value.dtype.str}
    if hasattr(value, "indptr"):
        return {
            "is": "sparse",
            "values": _encode([value.data, value.indices, value.indptr]),
            "shape": list(value.shape),
        }
    if dataclasses.is_dataclass(value) and type(value).__name__ in solvers.__all__:
        return {"is": type(value).__name__, "values": {name: _encode(field) for name, field in vars(value).items()}}
    if isinstance(value, dict):
        return {"is": "dict", "values": [[_encode(k), _encode(v)] for k, v in value.items()]}
    if isinstance(value, list | tuple | range):
        return [_encode(item) for item in value]
    if isinstance(value, torch.Tensor | torch.device):
        return value.detach().cpu() if isinstance(value, torch.Tensor) else str(value)
    return value if type(value) in (bool, int, float, str) else None


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_decode(item) for item in value] if isinstance(value, list) else value
    kind, values = value["is"], value["values"]
    if kind in ("array", "items"):
        return values.numpy() if kind == "array" else np.array(values, value["dtype"])
    if kind == "sparse":
        from scipy.sparse import csr_matrix

        return as_matrix(csr_matrix(tuple(_decode(values)), tuple(value["shape"]))).to_numpy()
    if kind == "dict":
        return dict(_decode(values))
    if kind not in solvers.__all__:
        raise KeyError(kind)
    return getattr(solvers, kind)(**{name: _decode(field) for name, field in values.items()})


def save(model: Convex, path: PathLike) -> None:
    name = next(cls.__name__ for cls in type(model).__mro__ if cls.__name__ in torch_ca.__all__)
    state = {key: _encode(value) for key, value in vars(model).items() if key not in _NOT_KEPT}
    write_archive(path, _KIND, _VERSION, {"model": name, "state": state})


def load(path: PathLike) -> Any:
    """The estimator that `save` wrote. It needs no process group or GPU, and no code in the file is run."""
    content = read_archive(path, _KIND, _VERSION)
    try:
        cls = getattr(torch_ca, content["model"])
        if not issubclass(cls, Convex) or any(callable(getattr(cls, key, None)) for key in content["state"]):
            raise KeyError(content["model"])
        model = cls()
        vars(model).update({key: _decode(value) for key, value in content["state"].items()})
        if not isinstance(model.result_, solvers.Result):
            raise KeyError("result_")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged torch_ca model file: {error!r}.") from error
    return model
