"""Export each kind of model as an ONNX graph, from its features to its predictions and probabilities."""

import math
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._storage.archive import replacing
from .._types import PathLike
from ..losses import Loss, Softmax
from ..losses._tweedie import Tweedie
from .features import ROWS, Features
from .graph import Graph, Value, require_size

_LEAST_CHANCE = 1e-7  # pairwise probabilities are clipped this far from 0 and 1, as in `coupled`


def _array(values: Any) -> np.ndarray:
    """Return dense float64 values, if a graph can hold them."""
    require_size(8 * math.prod(np.shape(values)))
    return np.asarray(values.toarray() if issparse(values) else values, np.float64)


def _chi2(graph: Graph, rows: Value, samples: np.ndarray, gamma: float) -> Value:
    """Add the chi-squared kernel. A negative feature, which `predict` refuses, gives NaN."""
    rows = graph("Unsqueeze", rows, [1])
    roots = graph("Sqrt", rows)
    differences = graph("Sub", graph("Mul", roots, roots), samples)
    terms = graph("Div", graph("Mul", differences, differences), graph("Max", graph("Add", rows, samples), 1e-300))
    return graph("Exp", graph("Mul", graph("ReduceSum", terms, [2], keepdims=0), -gamma))


def _kernel_values(graph: Graph, model: Any, rows: Value, samples: np.ndarray) -> Value:
    """Add the model's kernel between `rows` and `samples`. The result has shape (rows, samples)."""
    name = model.kernel
    if model._units is not None:
        rows = graph("Div", rows, model._units)
    rows = graph("Sub", rows, model._shift)
    samples = samples - model._shift
    gamma = float(model._gamma)
    if name == "laplacian":
        distances = graph(
            "ReduceSum", graph("Abs", graph("Sub", graph("Unsqueeze", rows, [1]), samples)), [2], keepdims=0
        )
        return graph("Exp", graph("Mul", distances, -gamma))
    if name == "chi2":
        return _chi2(graph, rows, samples, gamma)
    squares = graph.row_sums(graph("Mul", rows, rows))
    if name == "cosine":
        unit_samples = samples / np.linalg.norm(samples, axis=1, keepdims=True).clip(1e-300)
        return graph("Div", graph("MatMul", rows, unit_samples.T), graph("Max", graph("Sqrt", squares), 1e-300))
    products = graph("MatMul", rows, samples.T)
    if name == "rbf":
        closeness = graph("Sub", graph("Sub", graph("Mul", products, 2.0), squares), np.square(samples).sum(1))
        return graph("Exp", graph("Mul", graph("Min", closeness, 0.0), gamma))
    if name == "linear":
        return products
    return graph("Pow", graph("Add", graph("Mul", products, gamma), float(model.coef0)), float(model.degree))


def _pair_factors(graph: Graph, model: Any) -> Value:
    """Spread an SVC's duals to shape (samples, pairs). Most of those are zero, so the file keeps LIBSVM's layout."""
    count = len(model.classes_)
    first, second = np.triu_indices(count, 1)
    duals = graph.constant(model.dual_coef_.T)
    owners = graph.one_hot(np.repeat(np.arange(count), model.n_support_), count)
    as_first = graph("Mul", graph("Gather", owners, first, axis=1), graph("Gather", duals, second - 1, axis=1))
    as_second = graph("Mul", graph("Gather", owners, second, axis=1), graph("Gather", duals, first, axis=1))
    return graph("Add", as_first, as_second)


def _scores(graph: Graph, model: Any, features: Features) -> Value:
    """Add the model's decision function. The result has shape (rows, outputs)."""
    intercepts = np.atleast_1d(_array(getattr(model, "intercept_", 0.0)))
    if hasattr(model, "coef_"):
        return graph("Add", features.times(np.atleast_2d(_array(model.coef_)).T), intercepts)
    if not isinstance(model.kernel, str):
        raise ValueError("A kernel that is a function has no form in ONNX. Use a named one.")
    samples, factors, support = model._expansion_parts()
    factors = factors.reshape(len(factors), -1) if len(factors) else np.zeros((0, len(intercepts)))
    if not len(factors):
        return graph("Add", features.times(model._on_columns(factors, support)), intercepts)
    if model.kernel == "precomputed":
        columns = np.arange(model._width) if model._serials is None else model._serials
        values = graph("Gather", features.dense(), columns[support], axis=1)
    else:
        values = _kernel_values(graph, model, features.dense(), _array(samples))
    has_pairs = len(getattr(model, "classes_", ())) > 2 and not model.n_components_
    return graph("Add", graph("MatMul", values, _pair_factors(graph, model) if has_pairs else factors), intercepts)


def _regression(graph: Graph, model: Any, scores: Value) -> None:
    loss = model._loss() if hasattr(model, "_loss") else Loss()
    if isinstance(loss, Tweedie) and type(loss).predict is Tweedie.predict:
        scores = graph("Exp", scores)
    elif getattr(loss, "has_link", type(loss).predict is not Loss.predict):
        raise ValueError(f"{loss!r} has a link of its own, which has no form in ONNX.")
    weights = model.dual_coef_.T if hasattr(model, "X_fit_") else getattr(model, "coef_", np.zeros(1))
    if weights.ndim == 1 or hasattr(model, "support_"):
        graph.output("prediction", graph("Squeeze", scores, [1]), np.dtype(float), [ROWS])
    else:
        graph.output("prediction", scores, np.dtype(float), [ROWS, weights.shape[0]])


def _labels(graph: Graph, classes: np.ndarray, merits: Value) -> None:
    """Add the "prediction" output: each row's class of highest merit, or the first of them in a tie."""
    labels = classes.astype(str).astype(object) if classes.dtype.kind in "OU" else classes
    graph.output(
        "prediction", graph("Gather", labels, graph("ArgMax", merits, axis=1, keepdims=0)), labels.dtype, [ROWS]
    )


def _log_sigmoid(graph: Graph, scores: Value) -> Value:
    softened = graph("Log", graph("Add", graph("Exp", graph("Neg", graph("Abs", scores))), 1.0))
    return graph("Sub", graph("Min", scores, 0.0), softened)


def _linear_classes(graph: Graph, model: Any, scores: Value) -> None:
    count = len(model.classes_)
    if getattr(model, "multilabel_", False):
        has_label = graph.as_integer(graph("Greater", scores, 0.0))
        graph.output("prediction", has_label, np.dtype(np.int64), [ROWS, count])
        chances = graph("Sigmoid", scores)
    else:
        if model.coef_.shape[0] == 1:
            scores = graph("Mul", scores, [0.0, 1.0])
        elif isinstance(getattr(model, "loss", None), Loss) and not isinstance(model.loss, Softmax):
            _labels(graph, model.classes_, scores)
            chances = graph("Softmax", _log_sigmoid(graph, scores))  # the classes were fitted one-vs-rest
            return _probabilities(graph, model, chances)
        _labels(graph, model.classes_, scores)
        chances = graph("Softmax", scores)
    _probabilities(graph, model, chances)


def _probabilities(graph: Graph, model: Any, chances: Value) -> None:
    if hasattr(model, "predict_proba"):
        graph.output("probabilities", chances, np.dtype(float), [ROWS, len(model.classes_)])


def _solved(graph: Graph, matrices: Value, size: int) -> Value:
    """Solve each positive definite matrix for a vector of ones. ONNX cannot, so Gauss–Jordan is written out."""
    tableau = graph("Pad", matrices, [0, 0, 0, 0, 0, 1], 1.0)
    for step in range(size):
        row = graph("Gather", tableau, [step], axis=1)
        row = graph("Div", row, graph("Gather", row, [step], axis=2))
        column = graph("Gather", tableau, [step], axis=2)
        multiples = graph("Sub", column, graph("Transpose", graph.one_hot([step], size)))
        tableau = graph("Sub", tableau, graph("Mul", multiples, row))
    return graph("Gather", tableau, size, axis=2)


def _coupled(graph: Graph, chances: Value, count: int) -> Value:
    """Add the pairwise coupling that turns one-vs-one probabilities into class probabilities, as `coupled` does."""
    first, second = np.triu_indices(count, 1)
    pairs = np.zeros((count, count), np.int64)
    pairs[first, second] = pairs[second, first] = range(len(first))
    clipped = graph("Min", graph("Max", chances, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    of_first = graph("Gather", clipped, pairs, axis=1)  # (rows, classes, classes)
    above = graph("Trilu", of_first, 1)
    below = graph("Trilu", graph("Sub", 1.0, of_first), -1, upper=0)
    wins = graph("Add", above, below)
    identity = graph.one_hot(np.arange(count), count)
    diagonal = graph("Mul", graph("ReduceSum", graph("Mul", wins, wins), [1]), identity)
    matrices = graph("Sub", diagonal, graph("Mul", wins, graph("Transpose", wins, perm=[0, 2, 1])))
    found = graph("Max", _solved(graph, graph("Add", matrices, 1.0), count), 1e-300)
    return graph("Div", found, graph.row_sums(found))


def _votes(graph: Graph, model: Any, scores: Value) -> None:
    """Add an SVC's outputs: the class by one-vs-one voting, as in `SVC.predict`, and any probabilities."""
    count = len(model.classes_)
    first, second = (graph.one_hot(classes, count) for classes in np.triu_indices(count, 1))
    signs = graph("Sub", first, second)
    if count == 2:
        scores = graph("Neg", scores)
    first_wins = graph.as_double(graph("Greater", scores, 0.0))
    votes = graph("Add", graph("MatMul", first_wins, signs), graph("ReduceSum", second, [0]))
    if model.break_ties:
        confidence = graph("MatMul", scores, signs)
        votes = graph(
            "Add", votes, graph("Div", confidence, graph("Mul", graph("Add", graph("Abs", confidence), 1.0), 3.0))
        )
    _labels(graph, model.classes_, votes)
    if len(model.probA_):
        chances = graph("Sigmoid", graph("Sub", graph("Mul", scores, -model.probA_), model.probB_))
        _probabilities(graph, model, _coupled(graph, chances, count))


def _finite(graph: Graph, scores: Value) -> Value:
    """Fail on a score that is not finite. A regression shows it as NaN, but a classifier would name some class."""
    is_wrong = graph("Not", graph("Less", graph("Abs", scores), math.inf))
    return graph.unless(is_wrong, scores, "A row has a number that is missing or out of range, so it has no class.")


def write_onnx(model: Any, path: PathLike) -> None:
    graph = Graph()
    scores = _scores(graph, model, Features(graph, model._layout, model.n_features_in_))
    offset = getattr(model, "_origin", {}).get("offset")
    if offset:
        scores = graph("Add", scores, graph("Unsqueeze", graph.input(offset, np.float64, [ROWS]), [1]))
    if not hasattr(model, "classes_"):
        _regression(graph, model, scores)
    elif hasattr(model, "support_"):
        _votes(graph, model, _finite(graph, scores))
    else:
        _linear_classes(graph, model, _finite(graph, scores))
    with replacing(path) as file:
        file.write(graph.serialized())
