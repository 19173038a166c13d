"""Default fits, timed beside the CPU and beside plain torch on the same GPU. The goal is never to be behind that.

Plain torch works in float32. Its L-BFGS is stopped as soon as it is as near the optimum as the default tolerance
promises, which it could not know by itself.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from sklearn.base import clone
from torch import Tensor

import torch_ca as ca

from .bench import Behind, Bench, Cases, agreed, as_tensor, dense, targets, words

_TOL = 1e-4  # the default
_PATIENCE = 3  # times our own seconds, after which L-BFGS is given up
_ITERATIONS = 5  # between its looks at the objective

Objective = Callable[[Any, Tensor, Tensor, Tensor], Tensor]  # from the model, the scores, y and the weights


def _logistic(model: Any, scores: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    loss = (
        F.cross_entropy(scores, y, reduction="sum") if scores.shape[1] > 1 else F.softplus(_margins(-scores, y)).sum()
    )
    return model.C * loss + weights.square().sum() / 2


def _margins(scores: Tensor, y: Tensor) -> Tensor:
    return torch.where(y.view_as(scores), scores, -scores)


def _hinge(model: Any, scores: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    return model.C * F.relu(1 - _margins(scores, y)).sum() + weights.square().sum() / 2


def _lasso(model: Any, scores: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    return (scores - y.view_as(scores)).square().sum() / (2 * len(y)) + model.alpha * weights.abs().sum()


def _by_lbfgs(objective: Objective, model: Any, X: Tensor, y: Tensor, patience: float) -> bool:
    """Return whether it reached the optimum that the fitted `model` has proved."""
    outputs = len(model.intercept_) if hasattr(model.intercept_, "__len__") else 1
    weights, bias = (torch.zeros(size, outputs, device=X.device, requires_grad=True) for size in (X.shape[1], 1))
    optimizer = torch.optim.LBFGS([weights, bias], max_iter=_ITERATIONS, history_size=10, line_search_fn="strong_wolfe")
    least = math.inf

    def closure() -> Tensor:
        nonlocal least
        optimizer.zero_grad()
        value = objective(model, X @ weights + bias, y, weights)
        value.backward()
        least = min(least, float(value.detach()))
        return value

    deadline = time.perf_counter() + patience
    at_zero = float(optimizer.step(closure).detach())
    goal = model.result_.objective + _TOL * at_zero
    while least > goal and time.perf_counter() < deadline:
        optimizer.step(closure)
    return least <= goal


def _ridge(model: Any, X: Tensor, y: Tensor, patience: float) -> bool:
    mean = X.mean(0)
    gram = torch.addr(X.T @ X, mean, mean, alpha=-len(X))
    gram.diagonal().add_(model.alpha)
    torch.cholesky_solve(X.T @ (y - y.mean(0)).view(len(y), -1), torch.linalg.cholesky(gram))
    return True


def _kernel_ridge(model: Any, X: Tensor, y: Tensor, patience: float) -> bool:
    matrix = torch.cdist(X, X).square_().mul_(-model.gamma).exp_()
    matrix.diagonal().add_(model.alpha)
    torch.cholesky_solve(y[:, None], torch.linalg.cholesky(matrix))
    return True


def _beside_plain_torch(bench: Bench, model: Any, X: Any, y: Any, plain: Any) -> str:
    """`X` and `y` may be on the host or on the device. Neither side is timed on their way there."""
    with bench.active():
        there = bench.put(X)
        own_y = torch.as_tensor(y).to(bench.device)
        seconds, _ = bench.timed(partial(model.fit, there, own_y))
    assert model.result_.converged
    line = f"{model.result_.solver}: {seconds:.3g} s"
    if plain is None:
        return line
    X, y = as_tensor(X).to(bench.plain_device), torch.as_tensor(y).to(bench.plain_device)
    y = y.float() if y.is_floating_point() else y
    theirs, is_solved = bench.timed(partial(plain, model, X, y, bench.size(_PATIENCE, 0) * seconds))
    line += f"; plain torch {'' if is_solved else 'over '}{theirs:.3g} s"
    if is_solved and theirs < seconds and bench.is_real:
        raise Behind(line)
    return line


def timed_fit(bench: Bench, model: Any, make: Callable[[], Any], convert: Callable[[Any], Any], plain: Any) -> str:
    X = make()
    y = convert(X)
    on_cpu, expected = bench.timed(lambda: clone(model).fit(X, y).result_)
    model = clone(model)
    try:
        line = _beside_plain_torch(bench, model, X, y, plain)
    except Behind as behind:
        agreed(model.result_, expected)
        raise Behind(f"{behind}; the CPU {on_cpu:.3g} s") from None
    agreed(model.result_, expected)
    return f"{line}; the CPU {on_cpu:.3g} s"


def tall(bench: Bench, model: Any, plain: Any) -> str:
    """Ten million rows of 128, or as many as take a quarter of the memory. They are made on the device."""
    rows = bench.size(min(10_000_000, bench.memory() // (4 * 128 * 4)), 200)
    X = torch.randn(rows, bench.size(128, 4), device=bench.plain_device)
    y = X[:, :20].sum(1) + 2 * torch.randn_like(X[:, 0])
    return _beside_plain_torch(bench, clone(model), X, y if isinstance(model, ca.Ridge) else y > 0, plain)


def cases(bench: Bench) -> Cases:
    table = partial(dense, bench.samples, bench.features, 0.5)
    text = partial(words, bench.samples, 400 * bench.features)
    few = partial(dense, min(bench.samples, 10_000), bench.features)
    logistic, hinge, lasso = (partial(_by_lbfgs, objective) for objective in (_logistic, _hinge, _lasso))

    def labels(X: Any, count: int = 1) -> Any:
        return targets(X, count) > 0

    def classes(X: Any) -> Any:
        return targets(X, bench.size(10, 3)).argmax(1)

    yield "logistic on tall data", partial(tall, bench, ca.LogisticRegression(C=0.01), logistic)
    yield "ridge on tall data", partial(tall, bench, ca.Ridge(), _ridge)
    jobs: list[tuple[str, Any, Any, Any, Any]] = [
        ("softmax", ca.LogisticRegression(C=0.01), table, classes, logistic),
        ("sparse hinge", ca.LinearSVC(loss="hinge"), text, labels, hinge),
        ("Lasso", ca.Lasso(0.005), table, targets, lasso),
        ("kernel ridge", ca.KernelRidge(kernel="rbf", gamma=1 / bench.features), few, targets, _kernel_ridge),
        ("logistic", ca.LogisticRegression(C=0.01), table, labels, logistic),
        ("sparse logistic", ca.LogisticRegression(), text, labels, logistic),
        ("sparse Lasso", ca.Lasso(1e-4), text, targets, lasso),
        ("hinge", ca.LinearSVC(C=0.01, loss="hinge"), table, labels, hinge),
        ("100 ridges", ca.Ridge(), table, partial(targets, count=100), _ridge),
        ("100 Lassos", ca.Lasso(0.005), table, partial(targets, count=100), lasso),
        ("20 sparse hinge labels", ca.LinearSVC(loss="hinge"), text, partial(labels, count=20), hinge),
        ("an SVC of 10 classes", ca.SVC(), few, classes, None),
    ]
    for name, *job in bench.some(jobs, first=4):
        yield name, partial(timed_fit, bench, *job)
