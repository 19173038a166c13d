"""Open a model file of any version."""

from typing import Any

import numpy as np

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
    """Migrate a file of version 1. Its one part, "state", has every attribute under its name in Python."""
    state = content["state"]
    return {
        "model": content["model"],
        "settings": {name: value for name, value in state.items() if name[0] != "_" and name[-1] != "_"},
        "attributes": {name: value for name, value in state.items() if name[0] != "_" and name[-1] == "_"},
        "extras": {new: state[old] for old, new in _EXTRAS_OF_VERSION_1.items() if old in state},
    }


def _layout(attributes: State, extras: State) -> Any:
    """Remove the table's layout from a model file's parts, and return it, or None if there is none.

    Before version 3, the command stored the layout in the "origin" entry, and a data frame's model stored it as lists
    among its attributes.
    """
    stored = extras.pop("layout", None)
    table = extras.get("origin", {}).pop("table", None)
    categories = attributes.pop("categories_", None)
    coefficient_names = attributes.pop("coef_names_", None)
    names = attributes.get("feature_names_in_")
    if stored is None and table is None and coefficient_names is None and names is None:
        return None
    from .._tables.layout import Layout

    if stored is not None:
        return Layout.from_state(stored)
    if table is not None:
        names, categories, fills = (table[part] for part in ("names", "categories", "fills"))
        return Layout.from_lists(
            names, categories, fills, by_name=True, file_width=table.get("width"), missing=table.get("missing", [])
        )
    categories = categories or [None] * attributes["n_features_in_"]
    if names is None:  # column names that were not text survive only within the coefficients' names
        firsts = np.cumsum([0, *(1 if levels is None else len(levels) for levels in categories)])[:-1]
        names = [name.split("[")[0] for name in coefficient_names[firsts]]
    return Layout.from_lists(list(names), categories)


@shielded
def load(path: PathLike) -> Any:
    """Open the estimator that `save` wrote. It needs no process group or GPU, and no code in the file is run.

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
        settings, attributes, extras = (
            {name: decode(value) for name, value in content[part].items()}
            for part in ("settings", "attributes", "extras")
        )
        layout = _layout(attributes, extras)
        parts = settings | attributes | {cls._stored[name]: value for name, value in extras.items()}
        if any(callable(getattr(cls, name, None)) for name in parts):
            raise KeyError(content["model"])
        model.__dict__.update(parts)
        if layout is not None:
            model._layout = layout
        if not isinstance(model.result_, Result):
            raise KeyError("result_")
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged torch_ca model file: {error!r}.") from error
    return model
