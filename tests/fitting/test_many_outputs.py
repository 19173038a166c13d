"""Targets, labels and strengths that are solved together give what each gives alone."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import KFold
from support import fit_on, objective, part_of

import torch_ca
from torch_ca._compute.blas import by_onednn, product
from torch_ca._matrix import as_matrix


def many_targets(samples=90, features=14, count=11, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(0.3, 1, (samples, features)) * (random.random((samples, features)) < 0.7)
    W = random.normal(size=(features, count)) * (random.random((features, count)) < 0.3)
    return X, (X @ W + random.normal(1, 1, (samples, count))) * np.geomspace(0.5, 4, count)


def tags(samples=150, features=40, count=10, density=0.2, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(0.3, 1, (samples, features)) * (random.random((samples, features)) < density)
    scores = X @ random.normal(size=(features, count)) + random.normal(size=(samples, count))
    return X, (scores > np.quantile(scores, 0.75, axis=0)).astype(int)


def one_output(model, k):
    part = clone(model)
    part.coef_, part.intercept_ = model.coef_[k], model.intercept_[k]
    return part


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.booleans(), st.sampled_from([1.0, 0.4]))
def test_many_lassos_equal_scikit_learns(seed, intercept, positive, sparse, ratio):
    X, Y = many_targets(seed=seed)
    weights = np.random.default_rng(seed).integers(0, 3, len(X)) if seed % 2 else None
    settings = {"alpha": 0.1, "l1_ratio": ratio, "fit_intercept": intercept, "positive": positive}
    ours = torch_ca.ElasticNet(**settings, tol=1e-12).fit(sp.csr_matrix(X) if sparse else X, Y, weights)
    theirs = linear_model.ElasticNet(**settings, tol=1e-13, max_iter=10**5).fit(X, Y, weights)
    assert "solved together" in ours.result_.plan and ours.dual_gap_.shape == (11,)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


@pytest.mark.parametrize("shape", [(300, 30), (40, 120)])
@pytest.mark.parametrize("shift", [0, 30])
@pytest.mark.parametrize("model", [torch_ca.Ridge(3.0), torch_ca.Ridge(1e-5), torch_ca.Lasso(0.05)], ids=repr)
def test_float32_products_keep_each_gap_true(model, shape, shift, monkeypatch):
    monkeypatch.setattr("torch_ca.solvers._task._FLOAT32_FROM", 0)
    X, Y = many_targets(*shape)
    X, Y = (X + shift + 2 * X[:, :1]).astype(np.float32), Y.astype(np.float32)
    found = clone(model).fit(X, Y)
    X, Y = X.astype(float), Y.astype(float)
    for k, gap in enumerate(found.dual_gap_):
        best = objective(model, clone(model).set_params(tol=1e-10).fit(X, Y[:, k]), X, Y[:, k])
        assert objective(model, one_output(found, k), X, Y[:, k]) - best <= gap + 1e-12 * best


def with_dependent_columns(X):
    return np.c_[X, X[:, 0] + X[:, 1], np.zeros(len(X)), np.full(len(X), 3.0)] * np.geomspace(0.1, 10, X.shape[1] + 3)


@pytest.mark.parametrize("form", [np.asarray, with_dependent_columns, lambda X: X[:9], lambda X: X + 1e5])
@pytest.mark.parametrize("intercept", [False, True])
def test_targets_with_no_penalty_get_the_solutions_of_least_norm(form, intercept):
    X, Y = many_targets()
    X = form(X)
    Y = np.c_[np.zeros(len(X)), X[:, 2], Y[: len(X)]]
    found = torch_ca.LinearRegression(fit_intercept=intercept).fit(X, Y)
    centred = [part - intercept * part.mean(0) for part in (X, Y)]
    best = np.linalg.lstsq(*centred, rcond=1e-12)[0]
    is_resolved = intercept or X.min() < 1e4  # by a Gram matrix, which features far from zero need centring for
    np.testing.assert_allclose(found.coef_, best.T, atol=1e-7 if is_resolved else 1e-4)
    least, reached = (((centred[0] @ W - centred[1]) ** 2).mean(0) / 2 for W in (best, found.coef_.T))
    assert (reached - least <= found.dual_gap_ + 1e-10 * least + 1e-20).all()
    assert ("together" in found.result_.plan) == is_resolved


@pytest.mark.parametrize("alpha", [0.0, 2.0])
def test_features_that_are_free_or_held_at_zero_leave_the_targets_together(alpha):
    X, Y = many_targets()
    weights = np.resize([1.0, np.inf, 0.0 if alpha else 1.0, 3.0], 14)
    found = torch_ca.Ridge(alpha, penalty_weights=weights, fit_intercept=False).fit(X, Y)
    kept = X[:, weights < np.inf]
    best = np.linalg.solve(kept.T @ kept + alpha * np.diag(weights[weights < np.inf]), kept.T @ Y)
    np.testing.assert_allclose(found.coef_[:, weights < np.inf], best.T, atol=1e-9)
    assert "together" in found.result_.plan and not found.coef_[:, weights == np.inf].any()


def test_a_small_budget_makes_blocks_and_changes_nothing():
    X, Y = many_targets(count=40)
    alphas = np.resize([0.5, 7.0, 2.0], 40)
    found = torch_ca.Ridge(alphas, memory_budget=100_000, tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(found.coef_, linear_model.Ridge(alphas).fit(X, Y).coef_, atol=1e-7)
    lassos = torch_ca.Lasso(0.1, memory_budget=50_000, tol=1e-12).fit(X, Y + 1e9)
    np.testing.assert_allclose(lassos.coef_, torch_ca.Lasso(0.1, tol=1e-12).fit(X, Y).coef_, atol=1e-5)


@pytest.mark.recent_peer
@pytest.mark.parametrize("shape", [(90, 14), (40, 70)])
@pytest.mark.parametrize("solver", ["auto", "cholesky"])
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_ridge_folds_choose_each_targets_own_alpha(shape, solver, scoring):
    (X, Y), alphas = many_targets(*shape), np.geomspace(0.1, 1000, 7)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    settings = {"cv": KFold(3), "scoring": scoring}
    ours = torch_ca.RidgeCV(alphas, alpha_per_target=True, solver=solver, tol=1e-12, **settings).fit(X, Y, weights)
    theirs = [linear_model.RidgeCV(alphas, **settings).fit(X, y, weights) for y in Y.T]
    assert len(set(ours.alpha_)) > 1 and ours.alpha_.tolist() == [model.alpha_ for model in theirs]
    np.testing.assert_allclose(ours.best_score_, [model.best_score_ for model in theirs], atol=1e-7)
    np.testing.assert_allclose(ours.coef_, [model.coef_ for model in theirs], atol=1e-6)


@pytest.mark.parametrize("count", [3, 11])
@pytest.mark.parametrize("settings", [{}, {"patience": 2}, {"l1_ratio": [0.3, 1.0]}])
def test_each_targets_path_is_that_of_a_fit_to_it_alone(count, settings):
    X, Y = many_targets(count=count)
    model = torch_ca.ElasticNetCV(alphas=9, cv=3, tol=1e-11, **settings)
    ours = clone(model).set_params(alpha_per_target=True).fit(X, Y)
    for k, y in enumerate(Y.T):
        alone = clone(model).fit(X, y)
        np.testing.assert_allclose(ours.mse_path_[k], alone.mse_path_, rtol=1e-4)
        np.testing.assert_allclose([ours.alpha_[k], ours.l1_ratio_[k]], [alone.alpha_, alone.l1_ratio_])
        np.testing.assert_allclose(ours.coef_[k], alone.coef_, atol=1e-5)


CLASSIFIERS = [torch_ca.LinearSVC(), torch_ca.LinearSVC(loss="hinge", C=0.1), torch_ca.LogisticRegression()]


@pytest.mark.parametrize("model", CLASSIFIERS, ids=repr)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_each_label_is_within_its_gap_of_a_fit_to_it_alone(model, sparse, intercept):
    X, Y = tags(400, 3000, density=0.03) if sparse else tags()
    model = clone(model).set_params(fit_intercept=intercept)
    form = sp.csr_matrix if sparse else np.asarray
    found = clone(model).fit(form(X), form(Y))
    alone = [clone(model).set_params(tol=1e-8).fit(form(X), y) for y in Y.T]
    value = sum(objective(model, one_output(found, k), X, y) for k, y in enumerate(Y.T))
    assert value == pytest.approx(found.result_.objective) and found.result_.converged
    assert value - sum(one.result_.objective for one in alone) <= found.result_.gap + 1e-9
    assert (found.predict(X) == np.stack([one.predict(X) for one in alone], 1)).mean() > 0.99


@pytest.mark.parametrize("model", [*CLASSIFIERS, torch_ca.LogisticRegression(class_weight="balanced")], ids=repr)
def test_a_label_that_no_row_or_every_row_has(model, tmp_path):
    X, Y = tags(count=4)
    Y[:, 1], Y[:, 2] = 0, 1
    clone(model).fit(X, Y).save(tmp_path / "model")
    found = torch_ca.load(tmp_path / "model")
    assert np.isfinite(found.intercept_).all() and not found.coef_[1:3].any()
    np.testing.assert_array_equal(found.predict(X)[:, 1:3], Y[:, 1:3])
    np.testing.assert_allclose(found.coef_[3], clone(model).fit(X, Y[:, 3]).coef_[0], atol=1e-2)
    with pytest.raises(ValueError, match="only 0 and 1"):
        clone(model).fit(X, 2 * Y)


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (torch_ca.Lasso(0.1), many_targets()),
        (torch_ca.LinearRegression(), (with_dependent_columns(many_targets()[0]), many_targets()[1])),
        (torch_ca.LassoCV(alphas=5, cv=2, alpha_per_target=True, patience=1), many_targets()),
        (torch_ca.RidgeCV(np.geomspace(0.1, 1e3, 7), cv=3, alpha_per_target=True), many_targets()),
        (torch_ca.RidgeCV(np.geomspace(0.1, 1e3, 7), cv=3, alpha_per_target=True), many_targets(40, 70)),
        (torch_ca.RidgeCV(np.geomspace(0.1, 1e3, 7), alpha_per_target=True), many_targets(40, 70)),
        (torch_ca.LogisticRegression(), tags()),
        (torch_ca.LinearSVC(loss="hinge", C=0.1), (sp.csr_matrix(tags()[0]), tags()[1])),
    ],
)
def test_shards_give_the_same(ranks, model, data, by):
    model = clone(model).set_params(tol=1e-9)
    cuts = [0, 0, 9, data[0].shape[by == "columns"]]
    first, *others = ranks(3, fit_on, model, *data, by, cuts)
    np.testing.assert_allclose(first.coef_, model.fit(*data).coef_, atol=1e-3)
    assert all((other.coef_ == first.coef_).all() for other in others)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("settings", [{}, {"alpha": 0.0}, {"positive": True}, {"alpha": [1.0, 9.0]}])
def test_batches_give_the_fit_to_all_of_them(intercept, settings, tmp_path):
    X, Y = many_targets(count=2)
    X[:, 3] += 1e3
    weights = np.random.default_rng(0).uniform(0, 2, len(X))
    model = torch_ca.Ridge(fit_intercept=intercept, tol=1e-10, **settings)
    for end in (5, 40, 41, 90):
        rows = slice({5: 0, 40: 5, 41: 40, 90: 41}[end], end)
        model.partial_fit(X[rows], Y[rows], weights[rows]).save(tmp_path / "model")
        model = torch_ca.load(tmp_path / "model")
        whole = clone(model).fit(X[:end], Y[:end], weights[:end])
        np.testing.assert_allclose(model.predict(X[:end]), whole.predict(X[:end]), atol=1e-4)
    assert model.result_.objective == pytest.approx(whole.result_.objective)


def in_uneven_batches(group, X, y):
    model = torch_ca.Ridge()
    for rows in np.split(np.arange(len(y)), [2, 2500]):
        model.partial_fit(*part_of(group, X[rows], y[rows], cuts=[0, 0, 1, len(rows)]))
    return model


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_batches_of_start_and_end_times_keep_their_difference(ranks, form):
    random = np.random.default_rng(0)
    start, duration = 1.7e9 + random.uniform(0, 3e7, 3001), random.exponential(1, 3001)
    X, y = np.c_[start, start + duration], duration + 0.1 * random.normal(size=3001)
    least = np.linalg.lstsq(np.r_[X - X.mean(0), np.eye(2)], np.r_[y - y.mean(), 0, 0], rcond=None)[1][0]
    model = ranks(3, in_uneven_batches, form(X), y)[0]
    assert objective(model, model, X, y) - least <= model.result_.gap <= 1e-3 * least


def test_batches_match_labelled_settings_by_name():
    X, Y = many_targets(features=3, count=2)
    frame, targets = pd.DataFrame(X, columns=list("abc")), pd.DataFrame(Y, columns=list("yz"))
    model = torch_ca.Ridge(pd.Series({"z": 90.0, "y": 1.0}), penalty_weights={"c": 0.0, "a": np.inf}, tol=1e-10)
    model.partial_fit(frame[:40], targets[:40]).partial_fit(frame[40:], targets[40:])
    whole = torch_ca.Ridge([1.0, 90.0], penalty_weights=[np.inf, 1.0, 0.0], tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(model.coef_, whole.coef_, atol=1e-5)


def in_batches(group, X, Y):
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard

    model = torch_ca.Ridge(standardize=True).partial_fit(*part_of(group, X[:30], Y[:30]))
    part, targets = part_of(group, torch.tensor(X[30:]), torch.tensor(Y[30:]), cuts=[0, 30, 60])
    mesh = DeviceMesh.from_group(group, "cpu")
    return model.partial_fit(*(DTensor.from_local(own, mesh, [Shard(0)]) for own in (part.local, targets))).coef_


def test_batches_may_be_shards_or_dtensors(ranks):
    X, Y = many_targets()
    np.testing.assert_allclose(ranks(2, in_batches, X, Y)[1], torch_ca.Ridge(standardize=True).fit(X, Y).coef_, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", ["C", "F"])
def test_large_products_and_gram_matrices_are_right_by_whichever_library(dtype, order):
    X = np.asarray(np.random.default_rng(0).normal(size=(1501, 300)), order=order)
    stored = torch.from_numpy(X).to(dtype)
    atol = 1e-2 if dtype == torch.float32 else 1e-10
    np.testing.assert_allclose(product(stored.T, stored), X.T @ X, atol=atol)
    np.testing.assert_allclose(as_matrix(stored).gram(float32=dtype == torch.float32), X.T @ X, atol=atol)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="no oneDNN")
def test_onednn_multiplies_every_layout():
    left, right = torch.randn(70, 70), torch.randn(70, 70)
    for a in (left[:33, :45], left.T[:33, :45], left[:45, :33].contiguous().T):
        for b in (right[:45], right.T[:45, :20], right[:45, ::2], right[:21, :45].contiguous().T):
            np.testing.assert_allclose(by_onednn(a, b), a.double() @ b.double(), atol=2e-5)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (torch_ca.Ridge(), np.eye(1200, 600)),
        (torch_ca.LassoCV(alpha_per_target=True), np.eye(1200, 600)),
        (torch_ca.MultiTaskLasso(), np.eye(1200, 600)),
        (torch_ca.LinearSVC(), sp.eye(1200, 600, format="csr")),
        (torch_ca.LogisticRegression(), np.arange(1200) // 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_model_that_cannot_fit_the_memory_is_refused_with_its_size(model, y, monkeypatch):
    monkeypatch.setattr("torch_ca._memory.memory_limit", lambda device: 2**30)
    with pytest.raises(ValueError, match="600 outputs × 500,000 features needs .* GiB"):
        model.fit(sp.eye(1200, 500_000, format="csr"), y)
