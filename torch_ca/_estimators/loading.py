"""Open a model file of any version."""

from typing import Any

from .._host import shielded
from .._storage.archive import read_archive
from .._storage.model_file import KIND, VERSION, decode
from .._types import PathLike, State
from ..solvers import Result
from . import (
    classifiers,
    generalised,
    kernel,
    least_squares,
    linear_model,
    linear_model_cv,
    logistic_cv,
    paths,
    ridge,
    svc,
)
from .base import Convex

_MODELS = {
    name: cls
    for module in (
        classifiers,
        generalised,
        kernel,
        least_squares,
        linear_model,
        linear_model_cv,
        logistic_cv,
        paths,
        ridge,
        svc,
    )
    for name, cls in vars(module).items()
    if isinstance(cls, type) and issubclass(cls, Convex)
}
_EXTRAS_OF_VERSION_1 = {
    "_gamma": "gamma",
    "_shift": "shift",
    "_units": "units",
    "_weights": "weights",
    "_origin": "origin",
}


def _from_version_1(content: State) -> State:
    """It has one part, "state", with every attribute under the name that it had in Python."""
    state = content["state"]
    return {
        "model": content["model"],
        "settings": {name: value for name, value in state.items() if name[0] != "_" and name[-1] != "_"},
        "attributes": {name: value for name, value in state.items() if name[0] != "_" and name[-1] == "_"},
        "extras": {new: state[old] for old, new in _EXTRAS_OF_VERSION_1.items() if old in state},
    }


@shielded
def load(path: PathLike) -> Any:
    """The estimator that `save` wrote. It needs no process group or GPU, and no code in the file is run.

    Args:
        path: The model file.

    Example:
        >>> torch_ca.Lasso(0.1).fit(X, y).save("lasso.pt")
        >>> predictions = load("lasso.pt").predict(X)
    """
    content = read_archive(path, KIND, VERSION)
    try:
        content = _from_version_1(content) if content["version"] == 1 else content
        cls = _MODELS[content["model"]]
        model = cls()
        parts = content["settings"] | content["attributes"] | {cls._stored[k]: v for k, v in content["extras"].items()}
        if any(callable(getattr(cls, name, None)) for name in parts):
            raise KeyError(content["model"])
        model.__dict__.update({name: decode(value) for name, value in parts.items()})
        if not isinstance(model.result_, Result):
            raise KeyError("result_")
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged torch_ca model file: {error!r}.") from error
    return model
