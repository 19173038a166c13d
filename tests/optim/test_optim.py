"""The optimizers, in a user's own loop."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn import linear_model as linear
from sklearn import svm
from support import part_of, problem
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from torch_ca import losses, optim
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
    pytest.param(
        optim.SySCD,
        L1(0.05),
        {"loss": "logistic"},
        linear.LogisticRegression(C=1 / 3, l1_ratio=1, solver="saga", tol=1e-11, max_iter=9999),
        marks=pytest.mark.recent_peer,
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


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_auto_fits_softmax_and_the_gap_describes_the_layer_as_it_is(dtype):
    layer, labels = nn.Linear(12, 3, dtype=dtype), np.digitize(Y, [0.5, 2])
    optimizer = optim.Auto(layer.parameters(), X, labels, L2(0.1), loss=losses.Softmax())
    peer = linear.LogisticRegression(C=1 / 6, tol=1e-12).fit(X, labels)

    def objective(weight, bias):
        weight, bias = (torch.as_tensor(part).detach().double() for part in (weight, bias))
        loss = nn.functional.cross_entropy(torch.tensor(X) @ weight.T + bias, torch.tensor(labels))
        return float(loss + 0.05 * weight.square().sum())

    for prune in (False, True, False):
        for _ in range(6):
            optimizer.step()
        layer.weight.data[:, 0] *= not prune
        miss = objective(layer.weight, layer.bias) - objective(peer.coef_, peer.intercept_)
        assert optimizer.objective() == pytest.approx(objective(layer.weight, layer.bias), 1e-12)
        assert miss - 1e-9 <= optimizer.relative_gap() * np.log(3) and (optimizer.relative_gap() > 1e-3) == prune


def test_a_frozen_bias_is_an_offset():
    layer = nn.Linear(12, 1, dtype=torch.float64)
    layer.bias.requires_grad_(False).fill_(3.0)
    converge(optim.Auto(layer.parameters(), X, Y, L2(0.1)))
    np.testing.assert_allclose(layer.weight.detach()[0], linear.Ridge(6.0, fit_intercept=False).fit(X, Y - 3).coef_)
    assert layer.bias.item() == 3


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_copies_and_distributed_checkpoints_go_on_alike_and_a_rate_scheduler_is_refused(tmp_path):
    def made():
        layer = nn.Linear(12, 1, dtype=torch.float64)
        return layer, optim.CABCD(layer.parameters(), X, Y, L1(0.05), s=4)

    first, restored = made(), made()
    first[1].step()
    checkpoint.save({"optimizer": get_optimizer_state_dict(*first)}, checkpoint_id=tmp_path)
    checkpoint.load(state := {"optimizer": get_optimizer_state_dict(*restored)}, checkpoint_id=tmp_path)
    set_optimizer_state_dict(*restored, state["optimizer"])
    pairs = [first, restored, copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    for layer, optimizer in pairs:
        optimizer.step()
        assert torch.equal(layer.weight, first[0].weight)
    with pytest.raises(ValueError, match="no learning rate"):
        torch.optim.lr_scheduler.StepLR(first[1], 3)


def with_a_plain_array(_):
    with pytest.warns(UserWarning, match="shard"):
        optim.Auto(nn.Linear(12, 1).parameters(), X, Y, L2(0.1))


def test_a_plain_array_in_a_group_gets_a_warning(ranks):
    ranks(2, with_a_plain_array)
