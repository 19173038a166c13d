"""Optimizers on many outputs: their gaps are true through every change of method, and their states go on."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from samples import make_outputs as samples
from sklearn import linear_model
from support import part_of
from torch import nn

from torch_ca import optim
from torch_ca.penalties import L1, L2, GroupL2

SAMPLES = Path(__file__).parents[1] / "samples"


def targets(rows=150, features=12, count=7, density=1.0):
    random = np.random.default_rng(0)
    X = random.normal(0.3, 1, (rows, features)) + 2 * random.normal(size=(rows, 1))
    X *= random.random(X.shape) < density
    return X, X @ random.normal(size=(features, count)) + random.normal(1, 1, (rows, count))


def nearly_repeated():
    X, Y = targets()
    X[:, 0] = X[:, 1] + 1e-7 * X[:, 0]
    return X, Y


def in_float32():
    return [part.astype(np.float32) for part in targets()]


def dense_tags():
    X, Y = targets(count=61)  # on ranks, a few would each be solved on the gathered data
    return X, Y > 1


def sparse_tags():
    X, Y = targets(500, 900, density=0.05)
    return sp.csr_matrix(X), np.median(Y, axis=0) < Y


# The data, the penalty and the loss; a word of the method that starts; and whether another then takes over.
RUNS = {
    "ridges": (targets, L2(0.1), "squared", "Cholesky on least squares", False),
    "wide ridges": (lambda: targets(30, 400), L2(0.1), "squared", "Cholesky on the dual", False),
    "lassos": (targets, L1(0.02), "squared", "whole Gram matrix", False),
    "float32 ridges": (in_float32, L2(0.1), "squared", "float32", True),
    "float32 lassos": (in_float32, L1(0.02), "squared", "float32", True),
    "outputs that part": (nearly_repeated, L2(0.0), "squared", "Cholesky", True),
    "labels": (dense_tags, L2(0.1), "logistic", "all outputs", False),
    "duals": (sparse_tags, L2(0.1), "hinge", "all outputs", False),
    "groups": (targets, GroupL2(0.5, 3, across_outputs=True), "squared", "whole Gram matrix", False),
}


def methods(optimizer):
    return [(run["method"], len(run["outputs"])) for run in optimizer.state_dict()["solver"]["runs"]]


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumes_at_every_step(group, name):
    """Return the methods at each step, and the last gap. The gap is asked for only after some steps."""
    make, penalty, loss = RUNS[name][:3]
    X, Y = make()
    torch.manual_seed(0)
    data = (X, Y) if group is None else part_of(group, X, Y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_ca.solvers._task._FLOAT32_FROM", 0)
        layers = [nn.Linear(X.shape[1], Y.shape[1], dtype=torch.float64) for _ in range(2)]
        first, second = (optim.Auto(layer, *data, penalty, loss=loss) for layer in layers)
        seen = [methods(first)]
        for step in range(8):
            if step % 3 == 1:
                first.relative_gap()
            layers[0].weight.data[:, 0] *= step != 6
            second.load_state_dict(through_a_file(first.state_dict()))
            assert torch.equal(layers[0].weight, layers[1].weight)
            first.step()
            second.step()
            assert torch.equal(layers[0].weight, layers[1].weight) and torch.equal(layers[0].bias, layers[1].bias), step
            assert methods(first) == methods(second)
            seen.append(methods(first))
            if step == 5:
                gap = second.relative_gap()
    return seen, gap


@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_many_outputs_resumes_exactly(name):
    seen, gap = resumes_at_every_step(None, name)
    word, changes = RUNS[name][3:]
    ((method, count),) = seen[0]
    assert word in method and count == {"groups": 1, "labels": 61}.get(name, 7)
    assert (seen[-1] != seen[0]) == changes and len(seen[-1]) == (7 if name == "outputs that part" else 1)
    assert gap < (1e-2 if name in ("labels", "duals") else 1e-7)


def resumes_on(group, names):
    return [resumes_at_every_step(group, name) for name in names]


def test_it_does_on_ranks_too(ranks):
    first, *others = ranks(3, resumes_on, ["lassos", "float32 ridges", "outputs that part", "labels", "duals"])
    assert [(len(seen[0]), gap < 1e-2) for seen, gap in first] == [(1, True)] * 5, first
    assert all(other == first for other in others)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("shift", [0, 30])
@pytest.mark.parametrize("peer", [linear_model.Ridge(15.0), linear_model.Lasso(0.1, tol=1e-13, max_iter=10**5)])
def test_a_gap_from_sums_is_true_of_the_layer_and_near_its_distance(dtype, shift, peer, monkeypatch):
    monkeypatch.setattr("torch_ca.solvers._task._FLOAT32_FROM", 0)
    X, Y = in_float32()
    X, is_ridge = X + shift, isinstance(peer, linear_model.Ridge)
    layer = nn.Linear(12, 7, dtype=dtype)
    optimizer = optim.Auto(layer, X, Y, L2(0.1) if is_ridge else L1(0.1))
    X, Y = X.astype(float), Y.astype(float)

    def values(weight, bias):
        penalty = 0.05 * weight**2 if is_ridge else 0.1 * abs(weight)
        return ((X @ weight.T + bias - Y) ** 2).mean(0) / 2 + penalty.sum(1)

    least = values(peer.fit(X, Y).coef_, peer.intercept_)
    for step in range(9):
        layer.bias.data[3] += 0.5 * (step == 7)
        found = values(*(part.detach().double().numpy() for part in layer.parameters()))
        distance = ((found - least) / (Y.var(0) / 2)).max()
        assert distance - 1e-13 <= optimizer.relative_gap() <= (1.2 * distance + 1e-9 if step > 5 else np.inf)
        assert optimizer.objective() == pytest.approx(found.sum(), rel=1e-12)
        optimizer.step()


def test_a_state_is_a_warm_start_for_other_features_on_request():
    X, Y = targets()
    layers = [nn.Linear(12, 7) for _ in range(2)]
    first = optim.Auto(layers[0], X, Y > 1, L2(0.1), loss="logistic")
    while first.relative_gap() > 1e-6:
        first.step()
    state = through_a_file(first.state_dict())
    del state["solver"]  # as torch.distributed.checkpoint leaves it
    second = optim.Auto(layers[1], 1.001 * X[::-1], Y[::-1] > 1, L2(0.1), loss="logistic")
    with pytest.raises(ValueError, match="other data.*warm_start=True"):
        second.load_state_dict(state)
    second.load_state_dict(state, warm_start=True)
    assert torch.equal(layers[0].weight, layers[1].weight) and second.relative_gap() < 1e-4
    with pytest.raises(ValueError, match="7 outputs and 11 features"):
        optim.Auto(nn.Linear(11, 7), X[:, 1:], Y, L2(0.1)).load_state_dict(state, warm_start=True)


@pytest.mark.parametrize("version", ["v3", "v4"])
@pytest.mark.parametrize("name", samples.LAYERS)
@pytest.mark.parametrize("warm_start", [False, True])
def test_a_stored_state_of_several_outputs_goes_on(version, name, warm_start):
    stored = torch.load(SAMPLES / version / "outputs-states.pt", weights_only=True)[name]
    (layer, optimizer), (_, fresh) = samples.stepped(name), samples.stepped(name)
    optimizer.load_state_dict(stored["optimizer"], warm_start=warm_start)
    torch.testing.assert_close(layer.weight, stored["layer"]["weight"])
    assert warm_start or torch.allclose(layer.bias, stored["layer"]["bias"])
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    for each in (optimizer, fresh):
        while each.relative_gap() > 1e-5:
            each.step()
    assert optimizer.objective() == pytest.approx(fresh.objective(), rel=1e-3)


def test_a_stored_run_whose_method_is_gone_leaves_its_points():
    stored = torch.load(SAMPLES / "v4/outputs-states.pt", weights_only=True)["ridges"]["optimizer"]
    stored["solver"]["runs"][0]["method"] = "one that is no more"
    optimizer = samples.stepped("ridges")[1]
    optimizer.load_state_dict(stored)
    (start,) = optimizer.state_dict()["solver"]["runs"]
    torch.testing.assert_close(start["problem"]["values"], stored["solver"]["runs"][0]["problem"]["values"])


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_released_checkpoint_of_many_targets_goes_on_from_its_points(name, tmp_path):
    rows = []
    model = samples.resumable(shutil.copy(SAMPLES / f"v3/outputs-{name}.pt", tmp_path), callback=rows.append)
    model.fit(samples.X, samples.Y)
    np.testing.assert_allclose(model.coef_, linear_model.Ridge(0.5).fit(samples.X, samples.Y).coef_, atol=1e-6)
    assert "together" in model.result_.plan
    assert rows[0]["relative_gap"] < (1e-12 if name == "finished" else 1e-2)  # from zero it is above 10
