"""The optimizers, in a user's own loop."""

import io

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn import linear_model as linear
from sklearn import svm
from support import part_of, problem
from torch import nn

from torch_ca import optim
from torch_ca.penalties import L1, L2, ElasticNet

X, Y = problem()
LABELS = Y > 1
CASES = [
    (optim.CABCD, L1(0.05), {"s": 32}, linear.Lasso(0.05, tol=1e-12)),
    (
        optim.CABCD,
        ElasticNet(0.05, 0.3),
        {"s": 50, "accelerated": True, "block_size": 2},
        linear.ElasticNet(0.05, l1_ratio=0.3, tol=1e-12),
    ),
    (optim.CABDCD, L2(0.1), {"s": 64, "block_size": 4}, linear.Ridge(6.0)),
    (optim.CABDCD, L2(0.1), {"s": 256, "loss": "hinge"}, svm.SVC(kernel="linear", C=1 / 6, tol=1e-10)),
    (optim.SySCD, L2(0.1), {"threads": 2, "loss": "logistic"}, linear.LogisticRegression(C=1 / 6, tol=1e-12)),
    (
        optim.SySCD,
        L1(0.05),
        {"loss": "logistic"},
        linear.LogisticRegression(C=1 / 3, l1_ratio=1, solver="saga", tol=1e-11, max_iter=9999),
    ),
    (optim.DuHL, L1(0.05), {"memory_budget": 0.5, "refresh": 0.3}, linear.Lasso(0.05, tol=1e-12)),
]


def converge(optimizer):
    for rounds in range(5000):
        if optimizer.relative_gap() <= 1e-10:
            return rounds
        optimizer.step()
    pytest.fail("no convergence")


@pytest.mark.parametrize(("cls", "penalty", "settings", "peer"), CASES)
def test_the_layer_is_updated_in_place_to_the_optimum(cls, penalty, settings, peer):
    exact = settings.get("loss") == "hinge"  # at a kink, rounding to float32 costs more than the gap asked for
    layer, y = nn.Linear(12, 1, dtype=torch.float64 if exact else torch.float32), LABELS if "loss" in settings else Y
    address, optimizer = layer.weight.data_ptr(), cls(layer.parameters(), X, y, penalty=penalty, **settings)
    converge(optimizer)
    assert isinstance(optimizer, torch.optim.Optimizer) and layer.weight.data_ptr() == address
    np.testing.assert_allclose(layer.weight.detach()[0], peer.fit(X, y).coef_.ravel(), atol=1e-4)
    np.testing.assert_allclose(layer.bias.detach(), peer.intercept_, atol=1e-4)


@pytest.mark.parametrize(("cls", "penalty", "settings", "_"), CASES)
def test_resuming_from_the_state_dict_is_exact(cls, penalty, settings, _):
    layers, file = [nn.Linear(12, 1, dtype=torch.float64) for _ in range(2)], io.BytesIO()
    first, second = (
        cls(layer.parameters(), X, LABELS if "loss" in settings else Y, penalty, **settings) for layer in layers
    )
    first.step()
    first.step()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for optimizer in (first, second) * 3:
        optimizer.step()
    assert torch.equal(layers[0].weight, layers[1].weight) and torch.equal(layers[0].bias, layers[1].bias)


def test_new_data_keeps_the_weights_and_refuses_the_old_state():
    layer = nn.Linear(12, 2, dtype=torch.float64)
    optimizer = optim.CABCD(layer.parameters(), X, np.c_[Y, -Y], L1(0.05), s=4)
    cold, state, weights = converge(optimizer), optimizer.state_dict(), layer.weight.clone()
    optimizer.set_data(X, np.c_[Y, -Y] * 1.0001)
    assert torch.equal(layer.weight, weights) and 0 < converge(optimizer) < cold
    with pytest.raises(ValueError, match="other data"):
        optimizer.load_state_dict(state)
    with torch.no_grad():
        layer.weight.zero_()
    residuals = np.c_[Y, -Y] * 1.0001 - layer.bias.detach().numpy()
    assert optimizer.objective() == pytest.approx((residuals**2).mean(0).sum() / 2)


def train_on(group):
    torch.manual_seed(dist.get_rank(group))
    layer = nn.Linear(12, 1, dtype=torch.float64)
    converge(optim.CABCD(layer.parameters(), *part_of(group, X, Y), L1(0.05), s=64))
    return layer.weight.detach().numpy()[0]


def test_ranks_that_start_from_different_layers_agree(ranks):
    first, second = ranks(2, train_on)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, CASES[0][3].fit(X, Y).coef_, atol=1e-6)


def test_mistakes_are_named():
    for word, cls, layer, penalty in [
        ("weight has shape", optim.CABCD, nn.Linear(5, 1), L1(1)),
        ("must be L2", optim.CABDCD, nn.Linear(12, 1), L1(1)),
        ("penalty", optim.DuHL, nn.Linear(12, 1), 0.1),
    ]:
        with pytest.raises(ValueError, match=word):
            cls(layer.parameters(), X, Y, penalty)
