"""Every loss, solver and optimizer on a stand-in for a GPU, which refuses what a GPU refuses and counts its costs."""

from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from support import PAIRS, make, part_of, problem, scores, targets_for, unconverged
from test_certificates import LOSSES, PENALTIES
from test_models import TWINS, X, twins

import torch_ca
from torch_ca import optim
from torch_ca._matrix import as_matrix
from torch_ca.penalties import L1, L2
from torch_ca.solvers import Newton, QuasiNewton

if not find_spec("triton"):
    pytest.skip("no Triton", allow_module_level=True)
from stand_in import DEVICE, on_device, stand_in


def test_the_stand_in_refuses_and_counts():
    with stand_in() as counts:
        there = torch.arange(4.0).to(DEVICE)
        for wrong in (lambda: there + torch.ones(4), there.numpy, lambda: torch.ones(4)[there.long()]):
            with pytest.raises((RuntimeError, TypeError)):
                wrong()
        counts.clear()
        assert float((there[:2] * 2).sum()) == 2 and there.tolist() == [0, 1, 2, 3]
        assert counts == {"launches": 2, "waits": 2, "bytes": 16}
        counts.clear()
        for _ in range(3):
            there.repeat(100)[:5].neg_()
    assert counts.peak == 16 + 1600


def agrees_with_the_cpu(model, X, y):
    with unconverged():
        expected = model.fit(X, y).result_
        with stand_in() as counts:
            found, values = model.fit(on_device(X), y).result_, scores(model, on_device(X))
    assert abs(found.objective - expected.objective) <= found.gap + expected.gap + 1e-9
    assert found.relative_gap < max(1e-3, 30 * expected.relative_gap) and counts["launches"] > 0
    assert counts["serial"] <= 4096
    np.testing.assert_allclose(values, scores(model, X), atol=1e-9)


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_every_solver(name, solver):
    model, (X, y) = make(name, solver, tol=1e-3, max_iter=None if solver == "auto" else 2), problem(30, 6)
    agrees_with_the_cpu(model, sp.csr_matrix(X) if PAIRS.index((name, solver)) % 2 else X, targets_for(model, y))


@pytest.mark.parametrize("solver", ["auto", Newton(), QuasiNewton()], ids=repr)
@pytest.mark.parametrize(("k", "loss"), list(enumerate(LOSSES)))
def test_every_loss(k, loss, solver):
    (X, y), penalty = problem(40, 9), list(PENALTIES.values())[k % len(PENALTIES)][0]
    model = torch_ca.LinearModel(LOSSES[loss][0], penalty, solver, tol=1e-3)
    if solver == QuasiNewton() and not LOSSES[loss][0].smooth:  # it would take hundreds of steps
        model.set_params(max_iter=4)
    agrees_with_the_cpu(model, X if solver == "auto" else sp.csr_matrix(X), LOSSES[loss][1](y - 1))


@pytest.mark.parametrize("case", TWINS)
def test_every_other_model(case):
    model, _, y = twins(case)
    agrees_with_the_cpu(model.set_params(tol=1e-3), X, y)


@pytest.mark.parametrize("name", ["LassoCV", "LogisticRegressionCV", "LinearModelCV"])
def test_cross_validation(name):
    model, (X, y) = getattr(torch_ca, name)(cv=2, **{"Cs" if "Log" in name else "alphas": 3}), problem()
    agrees_with_the_cpu(model, X, targets_for(model, y))


@pytest.mark.parametrize(
    ("model", "classifies", "sparse"),
    [
        (torch_ca.Lasso(0.1), False, False),
        (torch_ca.LassoCV(alphas=3, cv=2, alpha_per_target=True, patience=1), False, False),
        (torch_ca.RidgeCV(np.geomspace(1, 99, 7), cv=2, alpha_per_target=True), False, False),
        (torch_ca.RidgeCV(alpha_per_target=True), False, True),
        (torch_ca.LogisticRegression(), True, False),
        (torch_ca.LinearSVC(loss="hinge", C=0.05), True, True),
    ],
)
@pytest.mark.parametrize("shape", [(40, 6), (12, 14)])
def test_many_outputs(model, classifies, sparse, shape):
    X, y = problem(*shape)
    Y = y[:, None] + np.random.default_rng(0).normal(size=(len(y), 9))
    agrees_with_the_cpu(model.set_params(tol=1e-3), sp.csr_matrix(X) if sparse else X, Y > 1.5 if classifies else Y)


@pytest.mark.parametrize("cls", [optim.Auto, optim.CABCD, optim.CABDCD, optim.SySCD, optim.DuHL])
def test_every_optimizer(cls):
    X, y = problem()
    with stand_in():
        weight = torch.zeros(12).to(DEVICE)
        settings = {"refresh": 0.5} if cls is optim.DuHL else {}  # the stand-in does not reach a background thread
        optimizer = cls([weight], on_device(X), y, L2(1.0), **settings)
        for _ in range(12):
            optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
        found, gap = weight.cpu().double().numpy(), optimizer.relative_gap()
    best = np.linalg.solve(X.T @ X / 60 + np.eye(12), X.T @ y / 60)
    values = [np.mean((y - X @ w) ** 2) + w @ w for w in (found, best, 0 * best)]
    assert values[0] - values[1] <= gap * values[2] + 1e-12 and gap < 0.2


def on_devices(group, model, X, y):
    shard, y = part_of(group, X, y)
    with stand_in():
        return model.fit(torch_ca.shard(as_matrix(shard.local).to(DEVICE), group=group), y).result_


@pytest.mark.parametrize("name", ["lasso", "ridge", "hinge", "l1-logistic", "kernel-ridge", "svc"])
def test_only_device_tensors_enter_collectives(ranks, name):
    model, (X, y) = make(name, tol=1e-4), problem(30, 6)
    found = ranks(2, on_devices, model, sp.csr_matrix(X), y := targets_for(model, y))[0]
    assert found.converged and found.objective - model.fit(X, y).result_.objective <= found.gap + 1e-9


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("block_size", [1, 4])
def test_an_s_step_round_costs_the_same_for_any_s(backend, block_size):
    (X, y), costs = problem(50, 400, 0.1), []
    for s in (8, 128):
        with stand_in(backend) as counts:
            penalty = L1(0.01) if backend == "auto" else L2(0.1)
            weight = torch.zeros(400).to(DEVICE)
            rounds = (
                optim.CABCD([weight], on_device(sp.csr_matrix(X)), y, penalty, s=s, block_size=block_size)
                ._steppers[0]
                .run
            )
            rounds.step()
            counts.clear()
            rounds.step()
        costs.append((counts["launches"], counts["waits"]))
    assert costs[0] == costs[1]
