"""Features in unlike units, and the runs made for them. Effort is counted in rounds and steps, not in seconds."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn import linear_model
from sklearn.metrics import log_loss
from support import fit_on, objective

import torch_ca
from torch_ca._math.bulk import bulk_level, without_outliers
from torch_ca.solvers import Newton, QuasiNewton, WorkingSet
from torch_ca.solvers._working_set import working_set


def sparse_problem(samples, features, density, seed=0):
    random = np.random.default_rng(seed)
    X = sp.csr_matrix(sp.random(samples, features, density, random_state=random))
    scores = X @ (random.normal(size=features) * (random.random(features) < 0.2))
    return X, (scores - scores.mean()) / scores.std() + 0.5 * random.normal(size=samples)


def in_uneven_units(X):
    return sp.csr_matrix(X.multiply(10 ** np.random.default_rng(1).uniform(-1, 2, X.shape[1])))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-3, 1e6), min_size=3, max_size=60), st.floats(0.05, 0.95))
def test_the_bulk_level_solves_its_equation(curvatures, share):
    rank = share * len(curvatures)
    level = bulk_level(torch.tensor(curvatures, dtype=torch.float64), rank)
    assert level > 0
    assert np.minimum(curvatures, level).sum() == pytest.approx(rank * level)


def test_there_is_no_bulk_with_more_samples_than_features():
    assert bulk_level(torch.rand(10), 10) == 0


def test_only_outliers_are_brought_down():
    curvatures = torch.linspace(1, 50, 200)
    assert torch.equal(without_outliers(curvatures), curvatures)
    loud = curvatures.index_fill(0, torch.tensor([7]), 1e8)
    calmed = without_outliers(loud)
    assert 45 < calmed[7] <= 50
    assert torch.equal(calmed[8:], curvatures[8:])


def test_one_huge_feature_does_not_stall_a_wide_hinge():
    X, scores = sparse_problem(1100, 3000, 0.1)
    X = sp.csr_matrix(X.multiply(np.r_[1e4, np.ones(2999)]))
    model = torch_ca.LinearSVC(loss="hinge", solver="syscd", max_iter=150, random_state=0).fit(X, scores > 0)
    assert model.result_.converged
    assert objective(model, model, X, scores > 0) == pytest.approx(model.result_.objective)


@pytest.mark.parametrize(("intercept", "size"), [(True, 1), (False, 1), (True, 3)])
def test_one_huge_feature_does_not_hide_the_optimum_of_a_tall_hinge(ranks, intercept, size):
    X, scores = sparse_problem(3000, 200, 0.1)
    X = sp.csr_matrix(X.multiply(np.r_[1e4, np.ones(199)]))
    shared = {"loss": "hinge", "fit_intercept": intercept, "random_state": 0}
    model = torch_ca.LinearSVC(solver="syscd", max_iter=300, **shared)
    model, *_ = ranks(size, fit_on, model, X, scores > 0)
    exact = torch_ca.LinearSVC(solver="interior-point", tol=1e-9, **shared).fit(X, scores > 0)
    least = objective(exact, exact, X, scores > 0)
    assert model.result_.converged
    assert objective(model, model, X, scores > 0) - model.result_.gap <= least


def test_short_rows_in_uneven_units_take_few_rounds():
    X, scores = sparse_problem(12_000, 1000, 0.005)
    X = in_uneven_units(X)
    signs = np.where(scores > 1.2, 1, -1)
    model = torch_ca.LinearSVC(C=5, random_state=0).fit(X, signs)
    assert model.result_.solver.startswith("Newton with working set")
    assert model.result_.converged and model.result_.rounds <= 30

    def squared_hinge(parameters):
        w = parameters[:-1]
        short = np.maximum(0, 1 - signs * (X @ w + parameters[-1]))
        slopes = -10 * signs * short
        return 5 * short @ short + w @ w / 2, np.r_[X.T @ slopes + w, slopes.sum()]

    ours = np.r_[model.coef_[0], model.intercept_]
    least = minimize(squared_hinge, ours, jac=True, method="L-BFGS-B", options={"maxiter": 300}).fun
    assert squared_hinge(ours)[0] - least <= model.result_.gap


@pytest.mark.parametrize(("intercept", "dense"), [(True, False), (False, False), (True, True)])
def test_newton_on_columns_agrees_with_saga(intercept, dense):
    X, scores = sparse_problem(600, 900, 0.03)
    weights = np.random.default_rng(2).integers(0, 3, 600).astype(float)
    shared = {"C": 2, "l1_ratio": 0.7, "fit_intercept": intercept, "tol": 1e-10, "random_state": 0}
    ours = torch_ca.LogisticRegression(solver=WorkingSet(), **shared)
    ours.fit(X.toarray() if dense else X, scores > 0, weights)
    repeated = np.repeat(np.arange(600), weights.astype(int))
    theirs = linear_model.LogisticRegression(solver="saga", max_iter=50_000, **shared)
    theirs.fit(X[repeated].toarray(), scores[repeated] > 0)
    assert ours.result_.solver.startswith("Newton with working set") and ours.result_.converged
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)


def test_momentum_shortens_a_lasso_that_nearly_interpolates(monkeypatch):
    X, y = sparse_problem(1500, 3000, 0.01)
    alpha = np.abs(X.T @ (y - y.mean())).max() / len(y) / 1000
    quick = torch_ca.Lasso(alpha, solver=WorkingSet("8MB"), random_state=0).fit(X, y)
    monkeypatch.setattr(working_set, "STALLS_FOR_MOMENTUM", np.inf)
    plain = torch_ca.Lasso(alpha, solver=WorkingSet("8MB"), random_state=0).fit(X, y)
    assert quick.result_.converged and quick.result_.rounds < plain.result_.rounds / 2
    assert objective(quick, quick, X, y) - objective(plain, plain, X, y) <= quick.result_.gap


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("samples", [301, 5003])
@pytest.mark.recent_peer
def test_newton_reaches_the_optimum_from_all_rows_or_a_sample(classes, samples):
    random = np.random.default_rng(3)
    X = random.normal(2, 1, (samples, 7)) * 10 ** random.uniform(-1, 2, 7)
    y = (X / X.std(0) - 2) @ random.normal(size=(7, classes)) + random.gumbel(size=(samples, classes))
    ours = torch_ca.LogisticRegression(solver=Newton(), tol=1e-12).fit(X, y.argmax(1))
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(X, y.argmax(1))
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_separable_softmax_leaves_float32_in_time():
    random = np.random.default_rng(5)
    X = (random.normal(size=(225, 4800)) * 10 ** random.uniform(-1, 2, 4800)).astype(np.float32)
    y = random.integers(3, size=225)
    single, double = (
        torch_ca.LogisticRegression(C=10, solver="quasi-newton", max_iter=10).fit(data, y).result_
        for data in (X, X.astype(float))
    )
    assert single.converged and single.details["steps"] <= 2 * double.details["steps"]
    assert single.objective == pytest.approx(double.objective, rel=1e-3)


def test_softmax_leaves_float32_when_one_huge_feature_s_rounding_holds_the_gap_up():
    random = np.random.default_rng(6)
    X = random.normal(size=(12_000, 100))
    X = X + X[:, :1] + 1
    y = (X @ random.normal(size=(100, 10)) / 10 + random.gumbel(size=(12_000, 10))).argmax(1)
    X[:, 0] *= 1e4
    model = torch_ca.LogisticRegression(C=6, solver=QuasiNewton(preconditioner="gram"), max_iter=8)
    result = model.fit(X.astype(np.float32), y).result_
    assert result.converged and result.details["steps"] <= 80


def test_softmax_with_a_gram_matrix_for_each_class():
    random = np.random.default_rng(4)
    y = random.integers(12, size=20_000)
    centres = random.normal(size=(6, 16)).repeat(2, 0) * 2 + random.normal(size=(12, 16)) * 0.3  # confusable pairs
    X = centres[y] + random.normal(size=(20_000, 16))
    ours = torch_ca.LogisticRegression(solver=QuasiNewton(preconditioner="gram"), random_state=0).fit(X, y)
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)

    def value(model):
        return log_loss(y, model.predict_proba(X), normalize=False) + np.square(model.coef_).sum() / 2

    assert ours.result_.converged and ours.result_.details["steps"] <= 60
    assert value(ours) - value(theirs) <= ours.result_.gap


def test_a_line_search_finds_the_minimum_where_the_loss_vanishes_long_before_the_full_step():
    """Far more features than samples separate the classes at once. A parabola then takes about 100 steps."""
    X, _ = sparse_problem(190, 8000, 0.1)
    y = np.arange(190) % 3
    model = torch_ca.LogisticRegression(C=8, solver=QuasiNewton()).fit(X, y)
    theirs = linear_model.LogisticRegression(C=8, tol=1e-8, max_iter=1000).fit(X, y)
    assert model.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-3)
    assert model.result_.details["steps"] < 40


def test_newton_samples_more_rows_once_it_has_missed_what_tells_two_features_apart():
    random = np.random.default_rng(0)
    half = random.random((20_011, 60)) < 0.2
    X = sp.csr_matrix(np.c_[half, half ^ (random.random(half.shape) < 2e-4)]).astype(float)
    scores = X @ random.normal(size=120) + random.logistic(size=20_011)
    y = scores > np.quantile(scores, 0.9)
    sampled, exact = (
        torch_ca.LogisticRegression(C=100, l1_ratio=1, solver=Newton(sampled=flag), random_state=0).fit(X, y).result_
        for flag in (True, False)
    )
    assert sampled.objective == pytest.approx(exact.objective, rel=1e-3)
    assert sampled.details["steps"] < 2 * exact.details["steps"]
