"""Many outputs at once, kernel models on centres, and Gram blocks that are large enough to stay on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torch_ca as ca
from torch_ca.penalties import L2, GroupL2

from .bench import Bench, Cases, dense, targets, words


def fitted(bench: Bench, model: Any, make: Callable[[], Any], count: int, convert: Callable[[Any], Any]) -> str:
    X = make()
    return bench.compared(model.set_params(tol=1e-3), X, convert(targets(X, count, used=0.7)))


def layer(bench: Bench, count: int) -> str:
    """An optimizer's layer against the normal equations."""
    X = dense(bench.size(3000, 60), bench.size(200, 8)).astype(np.float64)
    Y = targets(X, count)
    with bench.active():
        weight = torch.zeros(count, X.shape[1], dtype=torch.float64).to(bench.device)
        optimizer = ca.optim.Auto([weight], bench.put(X), Y, L2(0.01))
        steps = 0
        while optimizer.relative_gap() > 1e-8 and steps < 50:
            optimizer.step()
            steps += 1
        found = weight.cpu()
    expected = np.linalg.solve(X.T @ X / len(X) + 0.01 * np.eye(X.shape[1]), X.T @ Y / len(X))
    np.testing.assert_allclose(found, expected.T, atol=1e-3)
    return f"{steps} steps"


def cases(bench: Bench) -> Cases:
    rows = bench.size(4000, 60)
    count = bench.size(60, 3)
    classes = bench.size(12, 3)
    text = partial(words, bench.size(4000, 450), bench.size(10_000, 2000))
    plain = partial(dense, rows, bench.size(600, 8))
    correlated = partial(dense, rows, bench.size(300, 8), common=3.0)
    wide = partial(dense, rows, bench.size(2400, 8))
    centres: dict[str, Any] = {"n_components": bench.size(500, 10), "random_state": 0}
    same = np.asarray
    marks = partial(np.less, 0.8)
    largest = partial(np.argmax, axis=1)
    jobs: list[tuple[str, Any, Any, int, Any]] = [
        ("hinge labels", ca.LinearSVC(loss="hinge"), text, count, marks),
        ("Lassos", ca.Lasso(0.01), plain, count, same),
        ("pairs of classes", ca.SVC(), plain, classes, largest),
        ("kernel ridge on centres", ca.KernelRidge(kernel="rbf", **centres), plain, 1, same),
        ("an SVC on centres", ca.SVC(**centres), plain, 1, marks),
        ("Lassos on correlated features", ca.ElasticNet(0.002, 0.9), correlated, count, same),
        ("a Lasso with a large support", ca.Lasso(0.002, solver="working-set"), wide, 1, same),
        ("ridges", ca.Ridge(), plain, count, same),
        ("sparse ridges", ca.Ridge(), text, count, same),
        ("logistic labels", ca.LogisticRegression(C=0.01), plain, count, marks),
        ("sparse logistic labels", ca.LogisticRegression(), text, count, marks),
        ("softmax", ca.LogisticRegression(C=0.01), plain, classes, largest),
        ("a large group Lasso", ca.GroupLasso(0.002, groups=4, solver="working-set"), wide, 1, same),
        ("a multi-task Lasso", ca.MultiTaskLasso(0.03), plain, count, same),
        (
            "groups that span tasks",
            ca.LinearModel(penalty=GroupL2(0.03, groups=4, across_outputs=True)),
            plain,
            count,
            same,
        ),
        ("a kernel SVM of two classes", ca.SVC(), plain, 1, marks),
        ("kernel ridges", ca.KernelRidge(kernel="rbf"), plain, classes, same),
        ("a Lasso's path", ca.LassoCV(alphas=[0.1, 0.03, 0.01], cv=2), plain, 1, same),
        ("ridges by leave-one-out", ca.RidgeCV([1.0, 1e4]), plain, count, same),
    ]
    for job in bench.some(jobs, first=4):
        yield job[0], partial(fitted, bench, *job[1:])
    yield "an optimizer's layer", partial(layer, bench, count)
