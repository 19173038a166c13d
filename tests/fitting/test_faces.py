"""What one way of fitting can do, all can: outputs together, offsets, narrow types, hand-over and warm starts.

Each face is a function from X, y and keywords to a weight and a bias.
"""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file

import torch_ca
from torch_ca import losses, optim
from torch_ca._cli.main import main
from torch_ca._matrix import Matrix
from torch_ca.penalties import L1, L2
from torch_ca.solvers._solve import Solve

TOL = 1e-8
ROWS, FEATURES, OUTPUTS = 200, 11, 6
RANDOM = np.random.default_rng(0)
X = RANDOM.integers(0, 4, (ROWS, FEATURES)).astype(float)
TARGETS = (X - 1.5) @ RANDOM.normal(size=(FEATURES, OUTPUTS)) + 4 * RANDOM.normal(size=(ROWS, OUTPUTS))
TAGS = (TARGETS > 0.5).astype(int)
CLASSES = TARGETS.argmax(1)


def by_estimator(model, X, y, start=None, **keywords):
    model = clone(model).set_params(tol=TOL)
    if start is not None:
        model.set_params(warm_start=True)
        model.coef_, model.intercept_ = start
    model.fit(X, y, **keywords)
    return model.coef_, model.intercept_


def by_path(model, X, y, **keywords):
    _, weights, biases, _ = clone(model).set_params(tol=TOL).path(X, y, [0.3, 0.1], **keywords)
    return weights[..., -1], biases[..., -1]


def by_optimizer(loss, penalty, X, y, start=None, **keywords):
    shapes = (y.shape[1], FEATURES), y.shape[1]
    parameters = [torch.tensor(part) for part in start or map(np.zeros, shapes)]
    optimizer = optim.Auto(parameters, X, y, penalty, loss=loss, **keywords)
    for _ in range(500):
        if optimizer.relative_gap() <= TOL:
            return [part.numpy() for part in parameters]
        optimizer.step()
    pytest.fail("no convergence")


def by_solve(loss, penalty, X, y, **keywords):
    """A small dense X would be solved as a batch of one, which takes no product that is counted here."""
    found = torch_ca.solve(sp.csr_matrix(X), y, penalty, loss=loss, tol=TOL, **keywords)
    return [part.double().numpy() for part in found[:2]]


def faces():
    """Yield the name, the function, y, and whether it takes a start."""
    searches = [
        torch_ca.LassoCV(alphas=[0.3, 0.1], cv=2, alpha_per_target=True),
        torch_ca.RidgeCV([1.0, 30.0], cv=2, alpha_per_target=True),
    ]
    for model in [torch_ca.Ridge(), torch_ca.Lasso(0.1), torch_ca.LinearRegression(), *searches]:
        yield type(model).__name__, partial(by_estimator, model), TARGETS, "warm_start" in model.get_params()
    for model in [torch_ca.LogisticRegression(), torch_ca.LinearSVC(C=0.1), torch_ca.RidgeClassifier()]:
        yield type(model).__name__, partial(by_estimator, model), TAGS, "warm_start" in model.get_params()
    yield "LinearModel, classes", partial(by_estimator, torch_ca.LinearModel(losses.Logistic(), L2(0.1))), CLASSES, True
    for name, (loss, penalty, y) in {
        "ridge": (losses.Squared(), L2(0.1), TARGETS),
        "lasso": (losses.Squared(), L1(0.1), TARGETS),
        "no penalty": (losses.Squared(), L2(0.0), TARGETS),
        "huber": (losses.Huber(3.0), L2(0.1), TARGETS),
        "labels": (losses.Logistic(), L2(0.1), TAGS),
    }.items():
        model = torch_ca.LinearModel(loss, penalty)
        yield f"Auto, {name}", partial(by_optimizer, loss, penalty), y, True
        yield f"solve, {name}", partial(by_solve, loss, penalty), y, True
        yield f"LinearModel, {name}", partial(by_estimator, model), y, True
        if name in ("lasso", "labels"):
            search = torch_ca.LinearModelCV(loss, penalty, alphas=[0.3, 0.1], cv=2)
            yield f"path, {name}", partial(by_path, model), y, False
            yield f"LinearModelCV, {name}", partial(by_estimator, search), y, False


@contextmanager
def counting(owner, name, size):
    """Yield a list of `size` of the object, after each call of one of its methods."""
    original, sizes = getattr(owner, name), []

    def counted(self, *arguments, **keywords):
        returned = original(self, *arguments, **keywords)
        sizes.append(size(self))
        return returned

    with mock.patch.object(owner, name, counted):
        yield sizes


def passes(fit, y):
    """Count the products with the features. One with many vectors reads them once."""
    with counting(Matrix, "correlate", lambda matrix: (FEATURES in matrix.shape) * max(matrix.shape) / ROWS) as sizes:
        fit(X, y)
    return sum(sizes)


def goes_together(fit, y):
    """With each output three times, the further ones must take less than half a pass each.

    Three times the classes are other problems, which may take more rounds.
    """
    few = passes(fit, y)
    if y.ndim == 1:
        return passes(fit, 3 * y + np.arange(ROWS) % 3) < 1.7 * few
    return few > 0 and passes(fit, np.tile(y, 3)) < few + OUTPUTS


@contextmanager
def first_method_idle():
    """Make the first method on a block of outputs take rounds that change nothing."""
    switch_to, idle = Solve.switch_to, []

    def switched(solve, *arguments):
        switch_to(solve, *arguments)
        if solve.work.count > 1 and not idle:
            idle.append(solve.run)
            solve.run.round = lambda: None

    with mock.patch.object(Solve, "switch_to", switched):
        yield
    assert idle[0].rounds > 0


def assert_same(found, expected):
    for part, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, other, atol=5e-3)


@pytest.mark.parametrize(("fit", "y", "takes_start"), [pytest.param(*face[1:], id=face[0]) for face in faces()])
def test_every_face_has_every_feature(fit, y, takes_start):
    weight, bias = expected = fit(X, y)
    assert weight.shape == (OUTPUTS, FEATURES) and goes_together(fit, y)

    shifts = np.arange(OUTPUTS) / 2
    assert_same(fit(X, y, offset=np.tile(shifts, (ROWS, 1))), (weight, bias - shifts))

    with counting(Matrix, "widened", lambda matrix: matrix.is_narrow) as copies:
        assert_same(fit(X.astype(np.uint8), y), expected)
    assert not any(copies)

    with first_method_idle():
        assert_same(fit(X, y), expected)

    if takes_start:
        with counting(Solve, "certify", lambda solve: sum(one.objective for one in solve.progress)) as objectives:
            assert_same(fit(X, y, start=(weight, bias)), expected)
        assert objectives[0] == pytest.approx(objectives[-1], rel=1e-6)


def test_the_count_of_passes_tells_outputs_that_go_one_at_a_time():
    assert not goes_together(partial(by_estimator, torch_ca.Ridge(solver="newton")), TARGETS)
    assert not goes_together(partial(by_estimator, torch_ca.LinearSVC(solver="newton")), CLASSES)


def test_the_command_takes_classes_together(tmp_path):
    def fit(X, y):
        dump_svmlight_file(X, y, str(tmp_path / "data.svm"))
        main(["fit", "svm", "--data", str(tmp_path / "data.svm"), "--loss", "squared-hinge"])

    assert goes_together(fit, CLASSES)
