"""Narrow features are read as they are stored, and proportions stand for labels."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.base import clone
from support import PAIRS, fit_on, make, problem, scores, targets_for

import torch_ca
from torch_ca import losses, optim
from torch_ca._matrix import as_matrix
from torch_ca.penalties import L1, L2

DTYPES = [torch.bool, torch.int8, torch.uint8, torch.float16, torch.bfloat16]


def stored_as(dtype, samples=60, features=12):
    X, y = problem(samples, features)
    values = torch.tensor(X if dtype.is_floating_point else 2 * X)
    return (values if dtype.is_signed else values.clamp(min=0)).to(dtype), y


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_finite_half_is_read_exactly(dtype):
    values = torch.arange(-(2**15), 2**15).short().view(dtype)
    finite = values[values.isfinite() & (values.abs() < 1e30)][:, None]
    assert torch.equal(as_matrix(finite).times(torch.ones(1).double()), finite[:, 0].double())
    for bad in (float("inf"), float("nan")):
        with pytest.raises(ValueError, match="NaN or infinity"):
            as_matrix(torch.tensor([[1.0, bad]], dtype=dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_nothing_is_copied_and_products_are_those_of_float64(dtype):
    X = stored_as(dtype, 5000, 230)[0]
    matrix, wide = as_matrix(X), X.double()
    assert matrix.stored.values.data_ptr() == X.data_ptr()
    torch.testing.assert_close(matrix.gram(), wide.T @ wide)
    torch.testing.assert_close(matrix.correlate(wide[:, :40].contiguous()), wide.T @ wide[:, :40])


@pytest.mark.parametrize(("name", "solver"), PAIRS[::3])
def test_every_solver_gives_the_fit_in_float64(name, solver):
    X, y = stored_as(torch.int8 if PAIRS.index((name, solver)) % 2 else torch.float16)
    model = make(name, solver, tol=1e-7)
    y = targets_for(model, y)
    expected = scores(clone(model).fit(X.double(), y), X.double())
    np.testing.assert_allclose(scores(model.fit(X, y), X), expected, atol=2e-2)


def test_sparse_bytes_and_ranks_that_differ(ranks):
    X, y = stored_as(torch.bool)
    expected = torch_ca.Lasso(0.01, tol=1e-10).fit(X.double(), y).coef_
    found = ranks(2, fit_on, torch_ca.Lasso(0.01, tol=1e-10), sp.csr_matrix(X.numpy()), y)[0]
    np.testing.assert_allclose(found.coef_, expected, atol=1e-6)
    np.testing.assert_allclose(ranks(2, in_own_dtype, X.numpy(), y)[0], expected, atol=1e-6)


def in_own_dtype(group, X, y):
    return fit_on(group, torch_ca.Lasso(0.01, tol=1e-10), X.astype([bool, float][group.rank()]), y).coef_


def soft_labels_and_repeats(classes):
    """Each row once for each class, weighted by its share, has the same loss."""
    X = problem(40, 6)[0]
    soft = np.random.default_rng(1).dirichlet(np.full(classes, 0.4), 40)
    soft[:15] = np.eye(classes)[soft[:15].argmax(1)]
    return X, soft, (X.repeat(classes, 0), np.tile(np.arange(classes), 40), soft.ravel())


@pytest.mark.parametrize("solver", ["auto", "newton", "quasi-newton", "cg"])
@pytest.mark.parametrize("penalty", [L2(0.02), L1(0.01)], ids=repr)
@pytest.mark.parametrize("loss", [losses.Logistic(), losses.Softmax()], ids=repr)
def test_proportions_fit_as_weighted_labels_do(loss, penalty, solver):
    X, soft, repeats = soft_labels_and_repeats(2 if loss.target_kind == "binary" else 3)
    solver = "auto" if solver == "cg" and isinstance(penalty, L1) else solver
    model = torch_ca.LinearModel(loss, penalty, solver, tol=1e-9)
    found = clone(model).fit(X, soft if soft.shape[1] > 2 else soft[:, 1])
    assert found.result_.objective == pytest.approx(model.fit(*repeats).result_.objective, abs=1e-8)
    np.testing.assert_allclose(found.predict_proba(X), model.predict_proba(X), atol=1e-4)


def test_proportions_on_ranks_and_in_an_optimizer(ranks):
    X, soft, repeats = soft_labels_and_repeats(2)
    model = torch_ca.LinearModel(losses.Logistic(), L2(0.02), tol=1e-9)
    found = ranks(2, fit_on, model, X, soft[:, 1], "rows", [0, 10, 40])[0]  # rank 0 has only 0 and 1
    np.testing.assert_allclose(found.coef_, model.fit(*repeats).coef_, atol=1e-4)
    layer = torch.nn.Linear(6, 1).double()
    optimizer = optim.Auto(layer.parameters(), X, soft[:, 1], L2(0.02), loss="logistic")
    while optimizer.relative_gap() > 1e-9:
        optimizer.step()
    np.testing.assert_allclose(layer.weight.detach(), model.coef_, atol=1e-4)
    with pytest.raises(ValueError, match="Row 0 of y"):
        torch_ca.LinearModel(losses.Softmax()).fit(X, 2 * soft)
