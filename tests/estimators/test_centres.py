"""Kernel models on centres are linear models on scikit-learn's Nyström features, on any ranks and by any solver."""

from importlib.util import find_spec
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel
from support import fit_on, part_of, problem, scores, unconverged

import torch_ca
from torch_ca._comm import Communicator
from torch_ca._math.kernel_functions import Kernel
from torch_ca._matrix import as_matrix
from torch_ca._matrix.centres import CentreMatrix, Centres
from torch_ca._matrix.kernel import KernelMatrix

X, Y = problem(157, 5)
CLASSES = np.digitize(Y, [0.5, 2])
WEIGHTS = np.arange(157) % 3
SETTINGS = {"kernel": "rbf", "gamma": 0.2, "n_components": 23, "tol": 1e-10}
MODELS = {
    "ridge": (torch_ca.KernelRidge([0.1, 2.0, 0.1], **SETTINGS), np.c_[Y, -Y, X[:, 0]]),
    "svr": (torch_ca.SVR(C=2, **SETTINGS), Y + 1e6),
    "svc": (torch_ca.SVC(C=2, decision_function_shape="ovo", **SETTINGS), CLASSES),
}
PEERS = {
    "ridge": linear_model.Ridge([0.1, 2.0, 0.1], fit_intercept=False),
    "svr": svm.SVR(C=2, kernel="linear", tol=1e-9),
    "svc": svm.SVC(C=2, kernel="linear", tol=1e-9, decision_function_shape="ovo"),
}


def centres_of(model):
    return getattr(model, "X_fit_", getattr(model, "support_vectors_", None))


def features(model, X, kernel="rbf"):
    centres = sp.csr_matrix(centres_of(model)).toarray().astype(float)
    settings = {"gamma": model.gamma, "degree": 3, "coef0": model.coef0}
    return Nystroem(kernel, n_components=len(centres), **settings).fit(centres).transform(X)


@pytest.mark.parametrize(("solver", "store"), [("auto", np.array), ("auto", sp.csr_matrix), ("newton", np.array)])
@pytest.mark.parametrize("name", MODELS)
def test_each_model(name, solver, store):
    model, y = MODELS[name]
    model = clone(model).set_params(solver=solver).fit(store(X), y, WEIGHTS)
    assert model.n_components_ == 23
    made, used = features(model, X), WEIGHTS > 0
    assert {tuple(row) for row in sp.csr_matrix(centres_of(model)).toarray()} <= {tuple(row) for row in X[used]}
    expected = scores(PEERS[name].fit(made[used], y[used], WEIGHTS[used]), made)
    assert scores(model, X) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "solver"), [("ridge", "cholesky"), ("ridge", "quasi-newton"), ("svr", "newton"), ("svc", "quasi-newton")]
)
def test_linear_solvers_store_no_features_beyond_the_budget(name, solver, tmp_path):
    model, y = MODELS[name]
    model = clone(model).set_params(tol=1e-4)
    expected = model.fit(X, y, WEIGHTS).result_
    with mock.patch.object(CentreMatrix, "stored_copy", side_effect=AssertionError):
        model.set_params(solver=solver, memory_budget="25kB", checkpoint=tmp_path / "c.pt").fit(X, y, WEIGHTS)
    assert abs(model.result_.objective - expected.objective) <= max(model.result_.gap, expected.gap) + 1e-9


def test_a_matrix_on_centres_acts_as_its_stored_copy():
    centres = Centres(Kernel("rbf", 0.2), as_matrix(X[:9]), Communicator(), 1.0)
    rows = torch.arange(1, 157, 2)
    matrix = CentreMatrix(centres, as_matrix(sp.csc_matrix(X))).beside(torch.tensor(Y[:, None])).take_rows(rows)
    whitened = np.linalg.solve(np.linalg.cholesky(rbf_kernel(X[:9], gamma=0.2)), rbf_kernel(X[:9], X, gamma=0.2))
    stored = as_matrix(np.c_[whitened.T, Y][1::2].copy())
    across, down, some = torch.arange(10.0).double(), rows.double(), torch.tensor([2, 9])
    for product in (
        lambda A: A.times(across),
        lambda A: A.correlate(down, some),
        lambda A: A.gram(some, down),
        lambda A: A.moments(down),
        lambda A: A.row_squares(across),
        lambda A: A.between(5, 70).take_rows(some).dense(),
        lambda A: A.take(some).dense(),
        lambda A: A.restrict(some).dense(),
        lambda A: A.T.times(down),
    ):
        with mock.patch("torch_ca._matrix.matrix.CHUNK", 1):
            torch.testing.assert_close(product(matrix), product(stored))


def test_pairs_of_classes_share_their_passes():
    classes = np.arange(157) % 5
    model = clone(MODELS["svc"][0]).set_params(max_iter=1)
    with (
        unconverged(),
        mock.patch.object(CentreMatrix, "times", autospec=True, side_effect=CentreMatrix.times) as times,
    ):
        model.fit(X, classes)
    assert sum(call.args[0].shape[0] for call in times.call_args_list) == len(X)


@pytest.mark.parametrize("settings", [{}, {"memory_budget": "20kB"}, {"solver": "newton"}])
def test_classes_without_weight_leave_the_other_pairs_as_they_are(settings):
    model = clone(MODELS["svc"][0]).set_params(n_components=X[:23], tol=1e-7)
    classes = np.where(WEIGHTS > 0, CLASSES, 3 + np.arange(157) % 2)
    expected = scores(model.fit(X, CLASSES, WEIGHTS), X)
    found = scores(model.set_params(**settings).fit(X, classes, WEIGHTS), X)
    assert found[:, [0, 1, 4]] == pytest.approx(expected, abs=1e-2) and not found[:, -1].any()


@pytest.mark.parametrize("kernel", ["linear", "poly", "laplacian", "cosine"])
def test_other_kernels_even_where_the_centres_are_dependent(kernel):
    model = torch_ca.KernelRidge(0.1, **SETTINGS | {"kernel": kernel}).fit(X, Y)
    made = features(model, X, kernel)
    expected = linear_model.Ridge(0.1, fit_intercept=False).fit(made, Y).predict(made)
    assert model.predict(X) == pytest.approx(expected, abs=1e-4)


def test_a_linear_machine_has_its_weights():
    model = torch_ca.SVC(kernel="linear", n_components=9, tol=1e-9).fit(X, Y > 1)
    assert model.coef_ == pytest.approx(svm.SVC(kernel="linear", tol=1e-9).fit(X, Y > 1).coef_, abs=1e-3)


@pytest.mark.parametrize("name", ["ridge", "svc"])
def test_a_precomputed_kernel_draws_the_same_centres(name):
    model, y = MODELS[name]
    table = rbf_kernel(X, gamma=0.2)
    found = scores(clone(model).set_params(kernel="precomputed").fit(table, y), table)
    assert found == pytest.approx(scores(clone(model).fit(X, y), X), abs=1e-4)


def test_with_all_rows_as_centres_it_is_the_exact_model():
    settings = {"gamma": 0.2, "loss": "squared_hinge", "fit_intercept": False, "probability": True, "tol": 1e-10}
    model = torch_ca.SVC(n_components=1000, **settings).fit(X[:50], CLASSES[:50])
    exact = torch_ca.SVC(**settings).fit(X[:50], CLASSES[:50])
    assert model.n_components_ == 50 and model.predict_proba(X) == pytest.approx(exact.predict_proba(X), abs=1e-4)


def test_given_centres_may_repeat_and_come_in_any_form(tmp_path):
    frame = pd.DataFrame({"age": 1e6 + X[:, 0], "shop": np.resize(["north", "south", "west"], 157), "size": X[:, 1]})
    dense = np.c_[frame.age, pd.get_dummies(frame.shop), frame["size"]].astype(float)
    moved = dense - dense[0]
    made = Nystroem(gamma=0.2, n_components=8).fit(moved[:8]).transform(moved)
    expected = linear_model.Ridge(0.1, fit_intercept=False).fit(made, Y).predict(made)
    twice = np.arange(16) % 8
    for centres, rows in [(frame.iloc[twice], frame), (dense[twice], frame), (sp.coo_matrix(dense[twice]), dense)]:
        torch_ca.KernelRidge(0.1, **SETTINGS | {"n_components": centres}).fit(rows, Y).save(tmp_path / "m.pt")
        loaded = torch_ca.load(tmp_path / "m.pt")
        assert loaded.predict(rows) == pytest.approx(expected, abs=1e-6)
        assert clone(loaded).fit(rows, Y).predict(rows) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.float16, bool])
def test_narrow_features_are_not_widened(dtype):
    narrow = np.abs(3 * X).astype(dtype)
    for centres in (None, 23):
        model = torch_ca.KernelRidge(**SETTINGS | {"n_components": centres})
        expected = model.fit(narrow.astype(float), Y).predict(narrow.astype(float))
        with mock.patch("torch_ca._matrix.Data.widened", side_effect=AssertionError):
            assert model.fit(narrow, Y).predict(narrow) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("centres", [0, 2.5, True, "all", X[:3, :4], X[:0], X[0], X[:3] * np.nan], ids=range(8))
def test_bad_centres_are_refused(centres):
    with pytest.raises(ValueError, match="n_components"):
        torch_ca.SVR(n_components=centres).fit(X, Y)


def with_own_centres(group):
    with pytest.raises(ValueError, match="disagree on the centres"):
        torch_ca.SVR(n_components=sp.csr_matrix(X[:5] * (1 + dist.get_rank()))).fit(*part_of(group, X, Y))


@pytest.mark.parametrize(
    ("name", "split"), [("ridge", ("rows", [0, 0, 60, 157])), ("svc", ("rows",)), ("svr", ("columns",))]
)
def test_any_split_gives_the_model_of_one_process(ranks, name, split):
    model, y = MODELS[name]
    order = np.argsort(CLASSES)  # so that ranks lack classes
    alone = clone(model).fit(X[order], y[order])
    for found in ranks(3, fit_on, model, X[order], y[order], *split):
        np.testing.assert_array_equal(centres_of(found), centres_of(alone))
        assert scores(found, X) == pytest.approx(scores(alone, X), abs=1e-4)
    ranks(2, with_own_centres)


def sampled():
    """With a preconditioner from a part of the rows, as on large data, so that a fit takes many iterations."""
    return mock.patch("torch_ca.solvers._cg.sampled_hessian.Curved.sample_size", property(lambda c: min(c.rows, 30)))


def traffic(group, rounds):
    model, y = MODELS["ridge"]
    with sampled(), unconverged():
        result = fit_on(group, clone(model).set_params(alpha=0.1, tol=1e-13, max_iter=rounds), X, y).result_
    return np.array([result.rounds, result.collectives, result.bytes_sent])


def test_an_iteration_is_one_all_reduce_of_a_number_for_each_centre_and_target(ranks):
    _, collectives, sent = ranks(2, traffic, 7)[0] - ranks(2, traffic, 3)[0]
    assert (collectives, sent) == (4, 4 * 23 * 3 * 8)


@pytest.mark.parametrize("name", ["ridge", "svc"])
def test_a_checkpoint_resumes_where_it_stopped(name, tmp_path):
    model, y = MODELS[name]
    model = clone(model).set_params(**{"alpha": 0.1} if name == "ridge" else {})
    rows = []
    with sampled():
        whole = clone(model).fit(X, y)
        with unconverged():
            first = model.set_params(checkpoint=tmp_path / "c.pt", max_iter=4).fit(X, y).result_
        model.set_params(max_iter=None, callback=rows.append).fit(X, y)
    assert rows[0]["round"] == 4 and rows[0]["objective"] == pytest.approx(first.objective, rel=1e-9)
    assert model.result_.converged and scores(model, X) == pytest.approx(scores(whole, X), abs=1e-4)


def test_steps_leave_float32_if_it_turns_out_too_coarse():
    far = 60 + X
    model = torch_ca.KernelRidge(1e-4, **SETTINGS | {"gamma": 0.01, "tol": 1e-7})
    expected = model.fit(far, Y).predict(far)
    with (
        sampled(),
        mock.patch("torch_ca._matrix.centres.Centres.suit_float32", return_value=True),
        mock.patch.object(KernelMatrix, "_products", autospec=True, side_effect=KernelMatrix._products) as products,
    ):
        model.fit(far, Y)
    assert model.result_.converged and model.predict(far) == pytest.approx(expected, abs=1e-4)
    sizes = [call.args[0].dtype.itemsize for call in products.call_args_list]
    assert sizes[:2] == [4, 4] and sizes[-2:] == [8, 8]


@pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
@pytest.mark.parametrize("name", MODELS)
def test_on_a_device_the_rows_stay_there(name):
    from stand_in import on_device, stand_in

    model, y = MODELS[name]
    model = clone(model).set_params(tol=1e-2)
    rows, y = np.tile(X, (4, 30)) / 30**0.5, np.concatenate([y] * 4)
    expected = clone(model).fit(rows, y).result_
    with stand_in() as counts:
        there = on_device(rows)
        counts.clear()
        found = model.fit(there, y).result_
    assert abs(found.objective - expected.objective) <= found.gap + expected.gap
    assert counts["bytes"] < rows.nbytes / 2
