"""Kernel models on all rows, within a budget that holds no kernel matrix: tiles in float32, and shrinking."""

from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn import kernel_ridge, svm
from sklearn.base import clone
from support import fit_on, problem, scores, unconverged

import torch_ca
from torch_ca._matrix.kernel import KernelMatrix
from torch_ca._problems.operators.kernel import SplitSamples

X, Y = problem(523, 5)
WEIGHTS = (np.arange(523) % 7 > 0) * 2.0
OURS = {"memory_budget": 250_000, "tol": 1e-9}
CASES = {
    "one target": ("KernelRidge", kernel_ridge, {"alpha": 0.3, "kernel": "rbf"}, Y),
    "targets": ("KernelRidge", kernel_ridge, {"alpha": 0.3, "kernel": "rbf"}, np.c_[Y, 1e-50 * X[:, 0], 0 * Y]),
    "svc": ("SVC", svm, {"C": 3.0}, Y > 1),
    "svr": ("SVR", svm, {"epsilon": 0.7}, Y),
    "polynomial": ("SVC", svm, {"kernel": "poly", "coef0": 1.0, "C": 0.1}, Y > 1),
}


def case(name):
    kind, module, settings, y = CASES[name]
    peer = getattr(module, kind)(gamma=0.3, **settings, **{"tol": 1e-9} if module is svm else {})
    return getattr(torch_ca, kind)(gamma=0.3, **settings, **OURS), peer, y


def assert_same(model, peer):
    found, expected = scores(model, X), scores(peer, X)
    assert (np.abs(found - expected).max(0) <= 5e-4 * np.abs(expected).max(0)).all()


def watched(kind, method):
    return mock.patch.object(kind, method, autospec=True, side_effect=getattr(kind, method))


@pytest.mark.parametrize("name", CASES)
def test_steps_take_float32_and_few_samples_and_reach_the_optimum(name):
    model, peer, y = case(name)
    with watched(KernelMatrix, "_products") as products, watched(SplitSamples, "subset") as subset:
        model.fit(X, y, WEIGHTS)
    assert_same(model, peer.fit(X[WEIGHTS > 0], y[WEIGHTS > 0], WEIGHTS[WEIGHTS > 0]))
    precisions = [call.args[0].dtype for call in products.call_args_list]
    assert precisions[-1] == torch.float64 and (torch.float32 in precisions) == (name != "polynomial")
    if not isinstance(model, torch_ca.KernelRidge):
        assert min(int(call.args[1].sum()) for call in subset.call_args_list) < len(X) / 2


def test_costly_rows_are_kept_until_the_support_vectors_outgrow_the_budget():
    rows = np.tile(X, 30)
    settings = {"gamma": 0.01, "C": 3.0, "tol": 1e-9}
    peer = svm.SVC(**settings).fit(rows, Y > 1)
    for budget, shrinks in ((1_500_000, False), (600_000, True)):
        with (
            mock.patch("torch_ca.solvers._working_set.kernel_rows._BLOCK", 64),
            watched(SplitSamples, "subset") as subset,
        ):
            model = torch_ca.SVC(memory_budget=budget, **settings).fit(rows, Y > 1)
        assert subset.called == shrinks and model.result_.converged
        assert scores(model, rows) == pytest.approx(scores(peer, rows), abs=1e-3)


@pytest.mark.parametrize("name", ["one target", "targets", "svc"])
def test_on_ranks_and_through_a_checkpoint(ranks, name, tmp_path):
    model, peer, y = case(name)
    with unconverged():  # it is saved after every round, and the last save is between two certificates
        model.set_params(checkpoint=torch_ca.Checkpoint(tmp_path / "c.pt", every=0))
        with mock.patch("torch_ca.solvers._run.Driven.step", stopping_at(4)), pytest.raises(InterruptedError):
            model.fit(sp.csr_matrix(X), y)
    model.set_params(checkpoint=tmp_path / "c.pt")
    found = ranks(3, fit_on, model, sp.csr_matrix(X), y, "rows", [0, 200, 200, 523])[0]
    assert_same(found, peer.fit(X, y))
    assert name == "targets" or [row["round"] for row in found.result_.history[:2]] == [0, 4]


def stopping_at(rounds):
    def step(run):
        if run.rounds == rounds:
            raise InterruptedError
        run.round()
        run.rounds += 1

    return step


@pytest.mark.parametrize("name", ["one target", "svc"])
def test_steps_leave_float32_if_it_turns_out_too_coarse(name):
    model, peer, y = case(name)
    expected = peer.fit(X, y)
    with (
        mock.patch.object(SplitSamples, "float32_error", 0.0),
        mock.patch("torch_ca._matrix.data._FAR", np.inf),
        watched(KernelMatrix, "_products") as products,
    ):
        model.set_params(tol=1e-6).fit(X + 700, y)
    assert np.abs(scores(model, X + 700) - scores(expected, X)).max() < 0.05
    precisions = [call.args[0].dtype for call in products.call_args_list]
    assert precisions[0] == torch.float32 and precisions[-3:] == [torch.float64] * 3


@pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
@pytest.mark.parametrize("name", ["targets", "svc"])
def test_on_a_device(name):
    from stand_in import on_device, stand_in

    model, _, y = case(name)
    expected = clone(model.set_params(tol=1e-3)).fit(X, y).result_
    with stand_in():
        found = model.fit(on_device(X), y).result_
    assert abs(found.objective - expected.objective) <= found.gap + expected.gap


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [torch_ca.KernelRidge(kernel="rbf"), torch_ca.SVC(), torch_ca.SVR()], ids=repr)
def test_a_fit_of_hours_says_so_before_it_starts(model):
    rows = np.random.default_rng(0).normal(size=(1_000_000, 2))
    with pytest.raises(UserWarning, match=r"1,000,000 rows may take about \d+ hours.*n_components"):
        model.fit(rows, rows[:, 0] > 0)
