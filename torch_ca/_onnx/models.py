"""From features to each kind of model's predictions and probabilities."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._storage.archive import replacing
from .._types import PathLike
from ..losses import Loss, Softmax
from ..losses._tweedie import Tweedie
from .features import ROWS, Features
from .graph import Graph, Value

_NOT_ZERO = 1e-30  # added to a divisor. onnxruntime drops an addition of what would be zero in float32
_LEAST_CHANCE = 1e-7  # of a pair of classes, as in `coupled`


def _array(values: Any) -> np.ndarray:
    return np.asarray(values.toarray() if issparse(values) else values, np.float64)


def _chi2(graph: Graph, rows: Value, samples: np.ndarray, gamma: float) -> Value:
    """A negative feature, which `predict` refuses, gives NaN."""
    rows = graph("Unsqueeze", rows, [1])
    roots = graph("Sqrt", rows)
    differences = graph("Sub", graph("Mul", roots, roots), samples)
    terms = graph("Div", graph("Mul", differences, differences), graph("Max", graph("Add", rows, samples), 1e-300))
    return graph("Exp", graph("Mul", graph("ReduceSum", terms, [2], keepdims=0), -gamma))


def _kernel_values(graph: Graph, model: Any, rows: Value, samples: np.ndarray) -> Value:
    """Shape (rows, samples)."""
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


def _scores(graph: Graph, model: Any, features: Features) -> Value:
    """Shape (rows, outputs)."""
    intercepts = np.atleast_1d(_array(getattr(model, "intercept_", 0.0)))
    if hasattr(model, "coef_"):
        return graph("Add", features.times(np.atleast_2d(_array(model.coef_)).T), intercepts)
    if not isinstance(model.kernel, str):
        raise ValueError("A kernel that is a function has no form in ONNX. Use a named one.")
    samples, factors, support = model._expansion_parts()
    factors = factors.reshape(len(factors), -1) if len(factors) else np.zeros((0, len(intercepts)))
    if model.kernel == "precomputed" or not len(factors):
        return graph("Add", features.times(model._on_columns(factors, support)), intercepts)
    values = _kernel_values(graph, model, features.dense(), _array(samples))
    return graph("Add", graph("MatMul", values, factors), intercepts)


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
    """The first of the highest."""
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
        has_label = graph("Cast", graph("Greater", scores, 0.0), to=7)  # ONNX's number for int64
        graph.output("prediction", has_label, np.dtype(np.int64), [ROWS, count])
        chances = graph("Sigmoid", scores)
    else:
        if model.coef_.shape[0] == 1:
            scores = graph("Mul", scores, [0.0, 1.0])
        elif isinstance(getattr(model, "loss", None), Loss) and not isinstance(model.loss, Softmax):
            _labels(graph, model.classes_, scores)
            chances = graph("Softmax", _log_sigmoid(graph, scores))  # each class stood against the rest
            return _probabilities(graph, model, chances)
        _labels(graph, model.classes_, scores)
        chances = graph("Softmax", scores)
    _probabilities(graph, model, chances)


def _probabilities(graph: Graph, model: Any, chances: Value) -> None:
    if hasattr(model, "predict_proba"):
        graph.output("probabilities", chances, np.dtype(float), [ROWS, len(model.classes_)])


def _coupled(graph: Graph, chances: Value, first: np.ndarray, second: np.ndarray) -> Value:
    """As `coupled`. ONNX has no linear solve, so conjugate gradients are written out, two steps for each class."""
    count = first.shape[1]
    wins = graph("Min", graph("Max", chances, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    losses = graph("Sub", 1.0, wins)

    def times(vector: Value) -> Value:
        misfit = graph(
            "Sub",
            graph("Mul", losses, graph("MatMul", vector, first.T)),
            graph("Mul", wins, graph("MatMul", vector, second.T)),
        )
        pulls = (
            graph("MatMul", graph("Mul", losses, misfit), first),
            graph("MatMul", graph("Mul", wins, misfit), second),
        )
        return graph("Add", graph("Sub", *pulls), graph.row_sums(vector))

    def dot(left: Value, right: Value) -> Value:
        return graph("Add", graph.row_sums(graph("Mul", left, right)), _NOT_ZERO)

    found = graph("MatMul", wins, np.zeros_like(first))
    residual = direction = graph("Add", found, 1.0)
    size = dot(residual, residual)
    for _ in range(2 * count):
        product = times(direction)
        length = graph("Div", size, dot(direction, product))
        found = graph("Add", found, graph("Mul", length, direction))
        residual = graph("Sub", residual, graph("Mul", length, product))
        before = size
        size = dot(residual, residual)
        direction = graph("Add", residual, graph("Mul", graph("Div", size, before), direction))
    found = graph("Max", found, 1e-300)
    return graph("Div", found, graph.row_sums(found))


def _votes(graph: Graph, model: Any, scores: Value) -> None:
    """As `SVC.predict`."""
    count = len(model.classes_)
    first, second = np.eye(count)[np.array(np.triu_indices(count, 1))]
    if count == 2:
        scores = graph("Neg", scores)
    votes = graph("Add", graph("MatMul", graph.as_double(graph("Greater", scores, 0.0)), first - second), second.sum(0))
    if model.break_ties:
        confidence = graph("MatMul", scores, first - second)
        votes = graph(
            "Add", votes, graph("Div", confidence, graph("Mul", graph("Add", graph("Abs", confidence), 1.0), 3.0))
        )
    _labels(graph, model.classes_, votes)
    if len(model.probA_):
        chances = graph("Sigmoid", graph("Sub", graph("Mul", scores, -model.probA_), model.probB_))
        _probabilities(graph, model, _coupled(graph, chances, first, second))


def write_onnx(model: Any, path: PathLike) -> None:
    graph = Graph()
    scores = _scores(graph, model, Features(graph, model._layout, model.n_features_in_))
    offset = getattr(model, "_origin", {}).get("offset")
    if offset:
        scores = graph("Add", scores, graph("Unsqueeze", graph.input(offset, np.float64, [ROWS]), [1]))
    if not hasattr(model, "classes_"):
        _regression(graph, model, scores)
    elif hasattr(model, "support_"):
        _votes(graph, model, scores)
    else:
        _linear_classes(graph, model, scores)
    with replacing(path) as file:
        file.write(graph.serialized())
