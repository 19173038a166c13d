"""A group penalty that spans the outputs, in every function that takes a penalty."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_ca
from torch_ca import losses, optim
from torch_ca.penalties import GroupL2

GROUPS = [[0, 5], [1, 2, 7], [3], [4, 6], [8]]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(0.5, 1, (60, 9)) + RANDOM.normal(size=(60, 1))
X[:, 7] = X[:, 2]
Y = X[:, :3] @ RANDOM.normal(size=(3, 4)) + RANDOM.normal(size=(60, 4))
LABELS = (Y - Y.mean(0)).argmax(1)
HOT = np.eye(4)[LABELS]
# The loss, its targets, and its sum over all samples as a function of the scores.
LOSSES = {
    "squared": (losses.Squared(), Y, lambda scores: cp.sum_squares(scores - Y) / 2),
    "softmax": (losses.Softmax(), LABELS, lambda z: cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(HOT, z))),
    "logistic": (losses.Logistic(), LABELS, lambda scores: cp.sum(cp.logistic(cp.multiply(1 - 2 * HOT, scores)))),
}


def by_optimizer(loss, y, penalty):
    layer = torch.nn.Linear(9, 4, dtype=torch.float64)
    optimizer = optim.Auto(layer, X, y, penalty, loss=loss)
    for _ in range(100):
        if optimizer.relative_gap() > 1e-8:
            optimizer.step()
    return layer.weight.detach(), layer.bias.detach(), optimizer.objective()


def by_model(loss, y, penalty, solver="auto"):
    model = torch_ca.LinearModel(loss, penalty, solver, tol=1e-8).fit(sp.csr_matrix(X), y)
    return model.coef_, model.intercept_, model.result_.objective


def by_batch(loss, y, penalty):
    weight, bias, result = torch_ca.solve(np.stack([X, X]), np.stack([y, y]), penalty, loss=loss, tol=1e-8)
    return weight[1], bias[1], result.objective / 2


@pytest.mark.parametrize(("name", "last"), [("squared", 0.7), *((name, 0.0) for name in LOSSES)])
@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 0.2, "positive": True}], ids=str)
def test_it_finds_the_optimum_and_drops_whole_groups(name, last, settings):
    """Least squares is solved on the whole Gram matrix, unless the `last` group has no penalty."""
    weights = np.array([1.0, 0.5, 2.0, 1.5, last])
    loss, y, total = LOSSES[name]
    alpha, ratio = 0.3 if name == "squared" else 0.08, settings.get("l1_ratio", 0)
    penalty = GroupL2(alpha, GROUPS, weights=weights, across_outputs=True, **settings)
    W, b = cp.Variable((4, 9), nonneg=bool(settings)), cp.Variable((1, 4))
    norms = [(1 - ratio) * cp.norm(W[:, group], "fro") + ratio * cp.sum(cp.abs(W[:, group])) for group in GROUPS]
    stated = total(X @ W.T + np.ones((60, 1)) @ b) / 60 + alpha * weights @ cp.hstack(norms)
    least = cp.Problem(cp.Minimize(stated)).solve(solver="CLARABEL")
    is_used = abs(W.value).max(0) > 1e-4
    fits = [fit(loss, y, penalty) for fit in (by_optimizer, by_model, by_batch)]
    for weight, bias, objective in [*fits, by_model(loss, y, penalty, "working-set")]:
        W.value, b.value = np.asarray(weight), np.asarray(bias)[None]
        assert objective == pytest.approx(stated.value, rel=1e-9) and objective == pytest.approx(least, rel=1e-6)
        assert not is_used.all() and (W.value.any(0) == is_used).all()


@pytest.mark.parametrize(("loss", "y"), [(losses.Huber(1.0), Y), (losses.Softmax(), LABELS), (losses.Hinge(), LABELS)])
@pytest.mark.parametrize("is_batch", [False, True])
def test_its_gradients_match_central_differences(loss, y, is_batch):
    noise, move, probe = torch.tensor(np.random.default_rng(1).normal(size=(3, *X.shape)))
    features = torch.tensor(X) + noise / 3

    def outer(step):
        data = [part[None] if is_batch else part for part in (features + step * move, y)]
        penalty = GroupL2(0.1 + step, GROUPS, across_outputs=True)
        return (torch_ca.solve(*data, penalty, loss=loss, tol=1e-10).weight * probe[:4]).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(outer(step), step)
    assert float(slope) == pytest.approx(float(outer(1e-4) - outer(-1e-4)) / 2e-4, rel=1e-2)


def test_a_search_a_model_file_and_a_solver_that_does_not_serve_it(tmp_path):
    penalty = GroupL2(1.0, 3, across_outputs=True)
    torch_ca.LinearModelCV(penalty=penalty, alphas=4, eps=0.1, cv=2).fit(X, Y).save(tmp_path / "model")
    assert torch_ca.load(tmp_path / "model").penalty.across_outputs
    coefficients = torch_ca.LinearModel(penalty=penalty).path(X, Y, alphas=2, eps=0.95)[1]
    assert abs(coefficients[..., 0]).max() < 1e-9 and (abs(coefficients[..., 1]) > 1e-9).sum() == 12
    with pytest.raises(ValueError, match="span the outputs"):
        optim.CABCD(torch.nn.Linear(9, 4), X, Y, penalty)
