"""The answers are those of independent solvers, and the gaps are honest."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, nnls
from sklearn import kernel_ridge, svm
from sklearn import linear_model as linear
from sklearn.datasets import load_iris
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import MaxAbsScaler
from support import MODELS, PAIRS, SOLVERS, make, objective, problem, scores, targets_for, unconverged

import torch_ca
from torch_ca._problems.operators import kernel
from torch_ca.solvers import ConjugateGradient, SStep, WorkingSet

TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def smooth_minimum(value, size, bounds=None):
    return minimize(value, np.full(size, 0.01), method="SLSQP", bounds=bounds, tol=1e-14, options={"maxiter": 2000}).x


def group_lasso_by_proximal_gradient(X, y, alpha, size, ratio):
    centred, w = X - X.mean(0), np.zeros(X.shape[1])
    step = len(y) / np.linalg.norm(centred, 2) ** 2
    for _ in range(3000):
        w = w - step * centred.T @ (centred @ w - y) / len(y)
        w = (np.sign(w) * np.maximum(np.abs(w) - step * alpha * ratio, 0)).reshape(-1, size)
        norms = np.maximum(np.linalg.norm(w, axis=1, keepdims=True), 1e-300)
        w = (w * np.maximum(0, 1 - step * alpha * (1 - ratio) / norms)).ravel()
    return centred @ w + y.mean()


def expected_scores(name, X, y):
    if name == "group-lasso":
        return group_lasso_by_proximal_gradient(X, y, 0.05, 3, 0.2)
    if name == "squared-hinge":
        v = smooth_minimum(
            lambda v: v[1:] @ v[1:] / 2 + 0.05 * np.sum(np.maximum(0, 1 - y * (X @ v[1:] + v[0])) ** 2), 13
        )
        return X @ v[1:] + v[0]
    peers = {
        "lasso": linear.Lasso(0.05, **TIGHT),
        "elastic-net": linear.ElasticNet(0.05, l1_ratio=0.3, **TIGHT),
        "ridge": linear.Ridge(2.0),
        "dual-ridge": linear.Ridge(20.0),
        "hinge": svm.SVC(kernel="linear", C=0.1, tol=1e-10),
        "logistic": linear.LogisticRegression(C=0.3, solver="newton-cholesky", tol=1e-12),
        "l1-logistic": linear.LogisticRegression(C=0.5, l1_ratio=1, solver="saga", random_state=0, **TIGHT),
        "kernel-ridge": kernel_ridge.KernelRidge(0.5, kernel="rbf", gamma=0.1),
        "svc": svm.SVC(tol=1e-10),
    }
    return scores(peers[name].fit(X, y), X)


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_every_solver_reaches_the_independent_optimum(name, solver):
    model, (X, y) = make(name, solver), problem()
    y = targets_for(model, y)
    np.testing.assert_allclose(scores(model.fit(X, y), X), expected_scores(name, X, y), atol=3e-4)
    assert model.result_.converged and model.result_.relative_gap <= 1e-10


@given(st.sampled_from(PAIRS), st.integers(0, 99), st.integers(1, 3), st.booleans())
def test_the_gap_is_never_below_the_distance_from_the_optimum(pair, seed, rounds, wide):
    X, y = problem(40, 150 if wide else 9, seed=seed)
    y, solver = targets_for(make(*pair), y), SOLVERS[pair[1]]
    solver = SStep(7, solver.block_size, solver.accelerated) if isinstance(solver, SStep) else solver
    with unconverged():
        early = make(*pair, max_iter=rounds).set_params(solver=solver).fit(X, y)
    best = make(pair[0]).fit(X, y).result_.objective
    assert early.result_.objective - best <= early.result_.gap + 1e-12 * best
    if hasattr(early, "coef_") and pair[0] != "group-lasso":
        assert early.result_.objective == pytest.approx(objective(early, early, X, y), rel=1e-10)


@pytest.mark.parametrize("name", ["a9a", "w1a", "abalone", "housing_scale", "leu.gz", "20news.gz"])
def test_lasso_has_scikit_learns_objective_on_real_data(real_data, name):
    X, y = real_data(name)
    X, alpha = X.tocsc(), np.abs(X.T @ (y - y.mean())).max() / len(y) / 20
    peer = linear.Lasso(alpha, tol=1e-9, max_iter=100_000).fit(X, y)
    for solver in ("auto", "s-step", "accelerated")[: 2 if name == "20news.gz" else 3]:
        ours = torch_ca.Lasso(alpha, solver=solver, tol=1e-6, random_state=0).fit(X, y)
        assert (
            -1e-8 * y.var()
            <= objective(ours, ours, X, y) - objective(ours, peer, X, y)
            <= ours.dual_gap_ + 1e-13 * y.var()
        )


@pytest.mark.parametrize("name", ["heart_scale", "w1a", "svmguide1"])
@pytest.mark.parametrize("scaled", [False, True])
def test_machines_have_libsvms_optimum_on_real_data(real_data, name, scaled):
    X, y = real_data(name)
    X = MaxAbsScaler().fit_transform(X) if scaled else X
    ours, peer = (
        torch_ca.LinearSVC(loss="hinge", tol=1e-7, random_state=0).fit(X, y),
        svm.SVC(kernel="linear").fit(X, y),
    )
    theirs = objective(ours, peer, X, y)
    assert 0.995 * theirs <= objective(ours, ours, X, y) <= theirs + ours.result_.gap + 1e-9
    kernel = torch_ca.SVC(tol=1e-9, random_state=0).fit(X, y)
    np.testing.assert_allclose(kernel.decision_function(X), svm.SVC(tol=1e-7).fit(X, y).decision_function(X), atol=2e-3)


@pytest.mark.parametrize("solver", ["auto", "syscd"])
def test_logistic_has_scikit_learns_probabilities_with_empty_rows(real_data, solver):
    X, y = real_data("w8a")
    ours = torch_ca.LogisticRegression(solver=solver, tol=1e-11, random_state=0).fit(X, y)
    peer = linear.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("solver", "ratio", "features"),
    [("auto", 0, 6), ("auto", 0, 150), ("auto", 1, 6), ("auto", 0.5, 150), ("syscd", 0, 6)],
)
def test_multinomial_has_scikit_learns_probabilities(solver, ratio, features):
    X, y = problem(90, features)
    y = np.digitize(y, [0.5, 2])
    ours = torch_ca.LogisticRegression(
        l1_ratio=ratio, solver=solver, tol=1e-10, class_weight="balanced", random_state=0
    ).fit(sp.csr_matrix(X), y)
    peer = linear.LogisticRegression(
        l1_ratio=ratio, solver="saga", tol=1e-9, max_iter=20_000, class_weight="balanced", random_state=0
    )
    np.testing.assert_allclose(ours.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=2e-4)


@pytest.mark.parametrize("C", [1e-8, 1e6, np.inf])
def test_logistic_is_stable_on_separable_data_and_huge_margins(C):
    X, _ = problem()
    model = torch_ca.LogisticRegression(C=C).fit(X, X[:, 0] > 0.2)
    assert np.isfinite(model.predict_log_proba(1e6 * X)).all()
    assert C < 1 or model.score(X, X[:, 0] > 0.2) == 1


@pytest.mark.parametrize("kernel", ["linear", "poly", "rbf"])
def test_several_classes_vote_as_in_libsvm(kernel):
    X, y = load_iris(return_X_y=True)
    settings = {"kernel": kernel, "class_weight": {0: 2, 2: 0.5}, "decision_function_shape": "ovo"}
    ours, peer = torch_ca.SVC(tol=1e-11, **settings).fit(X, y), svm.SVC(tol=1e-9, **settings).fit(X, y)
    np.testing.assert_allclose(ours.decision_function(X), peer.decision_function(X), atol=2e-3)
    assert (ours.predict(X) == peer.predict(X)).all()


def test_kernel_rows_are_cached_within_a_budget_below_the_kernel_matrix():
    (X, y), budget = problem(700, 6), 10**6
    for model, peer, targets, size in [
        (torch_ca.SVC(), svm.SVC(tol=1e-9), y > 1, 4),
        (torch_ca.KernelRidge(kernel="rbf"), kernel_ridge.KernelRidge(kernel="rbf"), y, 8),
    ]:
        model.set_params(memory_budget=budget, tol=1e-10, random_state=0, solver="working-set")
        original = kernel.SplitSamples.cache_rows
        with mock.patch.object(kernel.SplitSamples, "cache_rows", autospec=True, side_effect=original) as cache_rows:
            model.fit(X, targets)
        np.testing.assert_allclose(scores(model, X), scores(peer.fit(X, targets), X), atol=1e-3)
        used = max((call.args[0] for call in cache_rows.call_args_list), key=lambda one: (one._cache.slot >= 0).sum())
        cache, rows = used._cache, used.data.local.to_numpy()
        held = (cache.slot[:-1] >= 0).nonzero()[:, 0]
        assert len(held) > 20 and cache.rows.nbytes <= budget < 8 * len(X) ** 2 and cache.rows.itemsize == size
        expected = rbf_kernel(rows[held], rows, gamma=model._gamma)
        np.testing.assert_allclose(cache.rows[cache.slot[held]], expected, atol=1e-12 if size == 8 else 2e-6)


@pytest.mark.parametrize("solver", ["auto", "cg", ConjugateGradient()])
def test_kernel_ridge_keeps_no_kernel_matrix_beyond_its_budget(solver):
    X, y = problem(400, 6)
    with mock.patch.object(kernel.SplitSamples, "keep", side_effect=AssertionError):
        model = torch_ca.KernelRidge(kernel="rbf", solver=solver, memory_budget="100KB", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.predict(X), kernel_ridge.KernelRidge(kernel="rbf").fit(X, y).predict(X), atol=1e-3)


@pytest.mark.parametrize("solver", MODELS["lasso"][1])
def test_unpenalised_and_positive_coefficients(solver):
    X, y = problem()
    weights = np.r_[0, 0, np.linspace(0.5, 2, 10)]
    plain = make("lasso", solver, alpha=0).fit(X, y)
    np.testing.assert_allclose(plain.coef_, linear.LinearRegression().fit(X, y).coef_, atol=1e-4)
    positive = make("lasso", solver, alpha=0, positive=True, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(positive.coef_, nnls(X, y)[0], atol=1e-4)
    ridge = make("elastic-net", solver, l1_ratio=0).fit(X, y)
    np.testing.assert_allclose(ridge.coef_, linear.Ridge(0.05 * 60).fit(X, y).coef_, atol=1e-4)
    split = smooth_minimum(
        lambda v: np.var(X @ (v[:12] - v[12:]) - y) / 2 + 0.05 * weights @ (v[:12] + v[12:]), 24, [(0, None)] * 24
    )
    np.testing.assert_allclose(
        make("lasso", solver, penalty_weights=weights).fit(X, y).coef_, split[:12] - split[12:], atol=1e-4
    )


@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sp.csr_matrix])
@pytest.mark.parametrize("budget", [None, 4000])
def test_wide_data_converges_even_when_the_budget_cannot_hold_the_support(storage, budget):
    X, y = problem(120, 600, 0.2)
    model = torch_ca.Lasso(0.02, solver=WorkingSet(budget), tol=1e-9, random_state=0).fit(storage(X), y)
    assert np.count_nonzero(model.coef_) > 30
    np.testing.assert_allclose(model.coef_, linear.Lasso(0.02, **TIGHT).fit(X, y).coef_, atol=1e-5)


def test_groups_may_be_a_size_labels_or_lists():
    X, y = problem(40, 300)
    order = np.random.default_rng(0).permutation(300)
    expected = torch_ca.GroupLasso(0.2, 3, tol=1e-11).fit(X, y).coef_
    labels = order // 3
    for groups in (labels, [list(np.flatnonzero(labels == g)) for g in range(100)]):
        np.testing.assert_allclose(
            torch_ca.GroupLasso(0.2, groups, tol=1e-11).fit(X[:, order], y).coef_, expected[order], atol=1e-6
        )
    np.testing.assert_allclose(
        (X - X.mean(0)) @ expected + y.mean(), group_lasso_by_proximal_gradient(X, y, 0.2, 3, 0), atol=1e-5
    )


def test_the_accelerated_answer_is_sparse():
    X, y = problem(60, 100)
    ours = torch_ca.Lasso(0.1, solver=SStep(37, accelerated=True), tol=1e-7, random_state=0).fit(X, y)
    assert ((ours.coef_ != 0) == (linear.Lasso(0.1, **TIGHT).fit(X, y).coef_ != 0)).all()


@pytest.mark.parametrize("shape", [(200, 30), (40, 300)])
@pytest.mark.parametrize("settings", [{"l1_ratio": 1.0}, {"l1_ratio": 0.6}, {"l1_ratio": 1.0, "positive": True}])
def test_strengths_that_are_certified_together_have_their_own_true_gaps(shape, settings):
    random = np.random.default_rng(0)
    X = random.normal(0.5, 1, shape)
    y, rows = X[:, :5].sum(1) + random.normal(size=len(X)), []
    alphas, coefs, gaps = torch_ca.enet_path(X, y, alphas=30, eps=0.02, callback=rows.append, **settings)
    assert len(rows) < len(alphas) / 2  # a strength by itself takes two certificates at least
    for alpha, coef, gap in zip(alphas, coefs.T, gaps, strict=True):
        best = linear.ElasticNet(alpha, fit_intercept=False, tol=1e-13, max_iter=10**5, **settings).fit(X, y)
        found = torch_ca.ElasticNet(alpha, fit_intercept=False, **settings)
        found.coef_, found.intercept_ = coef, 0.0
        assert objective(found, found, X, y) - objective(found, best, X, y) <= gap + 1e-12


def test_sparse_coef_holds_just_the_support():
    model = torch_ca.Lasso(0.3).fit(*problem())
    assert 0 < model.sparse_coef_.nnz == np.count_nonzero(model.coef_) < len(model.coef_)
    np.testing.assert_array_equal(model.sparse_coef_.toarray(), model.coef_[None])
