"""Generalised linear, robust, multi-task and kernel models, and data frames, beside scikit-learn's."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import torch
from sklearn import kernel_ridge, svm
from sklearn import linear_model as linear
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import fit_on, problem, scores

import torch_ca
from torch_ca import Checkpoint, losses
from torch_ca.penalties import L1

X, Y = problem(80, 7)
AMOUNTS, SEVERAL, CLASSES = np.exp(Y / 3), np.c_[Y, Y**2 / 4, X[:, 5]], np.digitize(Y, [0, 1.2, 2.5])
WEIGHTS = 1.0 + np.arange(80) % 3
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}
# Our name, the shared settings, the peer's module and its own settings, and the targets.
TWINS = {
    "poisson": ("PoissonRegressor", {"alpha": 0.01}, linear, NEWTON, AMOUNTS.round() * (Y > 0)),
    "gamma": ("GammaRegressor", {"alpha": 0.01}, linear, NEWTON, AMOUNTS),
    "tweedie": ("TweedieRegressor", {"alpha": 0.01, "power": 1.4}, linear, NEWTON, AMOUNTS * (Y > 0)),
    "quantile": ("QuantileRegressor", {"alpha": 0.01, "quantile": 0.77}, linear, {}, Y),
    "least-squares": ("LinearRegression", {}, linear, {}, SEVERAL),
    "positive": ("LinearRegression", {"positive": True}, linear, {}, Y),
    "ridge-cv": ("RidgeCV", {"alphas": [0.1, 3, 30]}, linear, {}, SEVERAL),
    "ridge-classifier": ("RidgeClassifier", {"alpha": 2.0}, linear, {}, CLASSES),
    "multi-task": ("MultiTaskElasticNet", {"alpha": 0.1}, linear, {"tol": 1e-13}, SEVERAL),
    "multi-task-lasso": ("MultiTaskLasso", {"alpha": 0.1}, linear, {"tol": 1e-13}, SEVERAL),
    "svr": ("SVR", {"C": 3.0, "gamma": 0.2}, svm, {"tol": 1e-9}, Y),
    "svc": ("SVC", {"C": 3.0, "gamma": 0.2}, svm, {"tol": 1e-9}, CLASSES),
    "laplacian": ("KernelRidge", {"kernel": "laplacian", "alpha": 0.1}, kernel_ridge, {}, SEVERAL),
}


def twins(case):
    name, settings, module, theirs, y = TWINS[case]
    return getattr(torch_ca, name)(**settings, tol=1e-11), getattr(module, name)(**settings, **theirs), y


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("case", TWINS)
def test_weighted_fits_are_scikit_learns_and_are_saved_and_checkpointed(case, storage, tmp_path):
    ours, theirs, y = twins(case)
    ours.set_params(checkpoint=Checkpoint(tmp_path / "c", 0)).fit(storage(X), y, WEIGHTS).save(tmp_path / "m")
    weights = {} if case.startswith("multi") else {"sample_weight": WEIGHTS}
    rows = slice(None) if weights else np.repeat(np.arange(80), WEIGHTS.astype(int))
    np.testing.assert_allclose(scores(ours, X), scores(theirs.fit(X[rows], y[rows], **weights), X), atol=2e-4)
    np.testing.assert_array_equal(scores(torch_ca.load(tmp_path / "m"), X), scores(ours, X))
    np.testing.assert_allclose(scores(clone(ours).fit(storage(X), y, WEIGHTS), X), scores(ours, X), atol=1e-9)


@pytest.mark.parametrize("case", TWINS)
def test_sorted_and_empty_shards_give_the_same_model(ranks, case):
    ours, theirs, y = twins(case)
    order = Y.argsort()
    fit = ranks(3, fit_on, ours, X[order], y[order], "rows", [0, 30, 30, 80])[1]
    np.testing.assert_allclose(scores(fit, X), scores(theirs.fit(X, y), X), atol=2e-4)


def test_linear_svr_is_the_linear_kernels():
    ours, theirs = torch_ca.LinearSVR(epsilon=0.2, tol=1e-11), svm.SVR(kernel="linear", epsilon=0.2, tol=1e-9)
    np.testing.assert_allclose(ours.fit(X, Y).predict(X), theirs.fit(X, Y).predict(X), atol=1e-4)


def test_an_offset_is_an_exposure_and_huge_counts_do_not_overflow():
    exposure, claims = 10.0 ** (np.arange(80) % 4), (1e6 * AMOUNTS).round() * (X[:, 6] == 0)
    ours = torch_ca.PoissonRegressor(alpha=1.0, tol=1e-12).fit(30 * X, claims, offset=np.log(exposure))
    theirs = linear.PoissonRegressor(alpha=1 / exposure.mean(), solver="newton-cholesky", tol=1e-4).fit(
        30 * X, claims / exposure, exposure
    )
    np.testing.assert_allclose(ours.predict(30 * X, np.log(exposure)), theirs.predict(30 * X) * exposure, 1e-3, 1)


@pytest.mark.parametrize(("model", "bad"), [(torch_ca.PoissonRegressor(), -1), (torch_ca.GammaRegressor(), 0)])
def test_a_target_out_of_range_is_named_by_its_row(model, bad):
    with pytest.raises(ValueError, match="row 17"):
        model.fit(X, np.where(np.arange(80) == 17, bad, AMOUNTS))


@pytest.mark.parametrize("bad", [None, pd.NA, np.nan])
def test_a_missing_label_is_named_by_its_row(bad):
    with pytest.raises(ValueError, match="row 2"):
        torch_ca.LogisticRegression().fit(X[:4], pd.Series(["a", "b", bad, "a"], dtype=object))


def test_tensors_serve_as_labels_and_for_scores():
    labels = torch.tensor(CLASSES).bfloat16()
    assert torch_ca.LogisticRegression().fit(X, labels).score(X, labels.requires_grad_()) > 0.7


@pytest.mark.parametrize("shape", [(80, 7), (20, 50)])
def test_leave_one_out_errors_are_those_of_separate_fits(shape):
    X, y = problem(*shape)
    errors = torch_ca.RidgeCV([0.5], store_cv_results=True).fit(X, y).cv_results_[:, 0]
    left_out = [linear.Ridge(0.5).fit(X[train], y[train]).predict(X[test])[0] for train, test in KFold(len(y)).split(X)]
    np.testing.assert_allclose(errors, (left_out - y) ** 2, 1e-6)


def test_paths_and_cross_validation_of_any_model():
    model, alphas = torch_ca.LinearModel(losses.Squared(), L1(1.0), tol=1e-11), [1.0, 0.3, 0.1, 0.03, 0.001]
    expected = [linear.Lasso(alpha, tol=1e-13).fit(X, Y).coef_ for alpha in alphas]
    np.testing.assert_allclose(model.path(X, Y, alphas)[1].T, expected, atol=1e-6)
    np.testing.assert_allclose(
        torch_ca.enet_path(X, Y, alphas=alphas, tol=1e-11)[1],
        linear.enet_path(X, Y, alphas=alphas, tol=1e-13)[1],
        atol=1e-6,
    )
    search = torch_ca.LinearModelCV(losses.Squared(), L1(1.0), alphas=alphas, cv=GroupKFold(4), tol=1e-11)
    groups = np.arange(80) % 8
    errors = (
        linear.LassoCV(alphas=alphas, cv=list(GroupKFold(4).split(X, Y, groups)), tol=1e-13).fit(X, Y).mse_path_ / 2
    )
    np.testing.assert_allclose(search.fit(X, Y, groups=groups).loss_path_, errors, 1e-5)
    means = errors.mean(1)
    within = means <= means.min() + errors[means.argmin()].std(ddof=1) / 2
    assert search.set_params(one_standard_error=True).fit(X, Y, groups=groups).alpha_ == alphas[within.argmax()]


def test_a_scorer_gets_the_estimator_and_a_rare_class_gets_a_score():
    def scorer(estimator, X, y):
        return -log_loss(y, estimator.predict_proba(X), labels=estimator.classes_)

    ours = torch_ca.LogisticRegressionCV(Cs=[0.1, 10], cv=3, scoring=scorer, tol=1e-10).fit(X, CLASSES)
    search = GridSearchCV(linear.LogisticRegression(**NEWTON), {"C": [0.1, 10]}, cv=3, scoring=scorer).fit(X, CLASSES)
    assert ours.score(X, CLASSES) == pytest.approx(search.score(X, CLASSES), 1e-4)
    rare = np.where(np.arange(80) == 0, 9, CLASSES)
    assert np.isfinite(ours.set_params(scoring="neg_log_loss", cv=KFold(3)).fit(X, rare).scores_).all()


@pytest.mark.parametrize("name", ["Lasso", "Ridge", "LogisticRegression", "PoissonRegressor"])
def test_standardize_is_a_scaler_with_coefficients_in_the_callers_units(name):
    raw, y = X * 10.0 ** np.arange(-3, 4), AMOUNTS.round()
    model = getattr(torch_ca, name)(tol=1e-12, **{} if name.startswith("Log") else {"alpha": 0.05})
    expected = scores(make_pipeline(StandardScaler(), clone(model)).fit(raw, y), raw)
    np.testing.assert_allclose(
        scores(model.set_params(standardize=True).fit(sp.csr_matrix(raw), y), raw), expected, atol=1e-4
    )


COLUMNS = {"size": X[:, 0], "kind": np.array(list("dcba"))[CLASSES].tolist(), "age": X[:, 1]}
ONE_HOT = np.c_[X[:, 0], np.eye(4)[3 - CLASSES], X[:, 1]]


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(COLUMNS), pd.DataFrame(COLUMNS).astype({"kind": "category"}), pl.DataFrame(COLUMNS)]
)
def test_a_frames_levels_each_get_a_coefficient_and_are_saved(frame, tmp_path):
    torch_ca.PoissonRegressor(alpha=0.01, tol=1e-12).fit(frame, AMOUNTS).save(tmp_path / "m")
    ours, theirs = torch_ca.load(tmp_path / "m"), linear.PoissonRegressor(alpha=0.01, **NEWTON).fit(ONE_HOT, AMOUNTS)
    assert list(ours.coef_names_) == ["size", "kind[a]", "kind[b]", "kind[c]", "kind[d]", "age"]
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(frame[:3]), theirs.predict(ONE_HOT[:3]), 1e-5)


def test_ranks_that_see_different_levels_agree_on_them(ranks):
    order = CLASSES.argsort()
    fit = ranks(3, fit_on, torch_ca.Ridge(), pd.DataFrame(COLUMNS).iloc[order], Y[order])[0]
    np.testing.assert_allclose(fit.coef_, linear.Ridge().fit(ONE_HOT, Y).coef_)


def test_precomputed_and_callable_kernels_are_the_named_one():
    expected = svm.SVC(kernel=laplacian_kernel, tol=1e-9).fit(X, CLASSES).decision_function(X[:9])
    for kernel, data in [("laplacian", X), (laplacian_kernel, X), ("precomputed", laplacian_kernel(X))]:
        model = torch_ca.SVC(kernel=kernel, gamma=1 / 7, tol=1e-11).fit(data, CLASSES)
        np.testing.assert_allclose(model.decision_function(data[:9]), expected, atol=1e-4)


def test_svc_probabilities_are_about_as_good_as_logistic_regressions():
    X, y = problem(600, 5)
    y = np.digitize(y, [0.5, 2])
    ours = torch_ca.SVC(kernel="linear", probability=True).fit(X[:400], y[:400]).predict_proba(X[400:])
    theirs = linear.LogisticRegression().fit(X[:400], y[:400]).predict_proba(X[400:])
    np.testing.assert_allclose(ours.sum(1), 1)
    assert log_loss(y[400:], ours) < 1.15 * log_loss(y[400:], theirs)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_kernel_svms_with_no_intercept_are_liblinears_on_the_kernels_features(loss):
    values, vectors = np.linalg.eigh(rbf_kernel(X, gamma=0.2))
    features = vectors * np.sqrt(values.clip(0))
    theirs = svm.LinearSVC(loss=loss, fit_intercept=False, tol=1e-9, max_iter=10**5).fit(features, Y > 1)
    ours = torch_ca.SVC(gamma=0.2, loss=loss, fit_intercept=False, tol=1e-11).fit(X, Y > 1)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(features), atol=1e-4)


@pytest.mark.parametrize("budget", [None, "1MB"])
def test_kernel_ridge_with_a_tiny_alpha_holds_up_beyond_its_budget(budget):
    X, y = problem(700, 3)
    ours = torch_ca.KernelRidge(1e-6, kernel="rbf", gamma=0.05, memory_budget=budget, tol=1e-7).fit(X, y)
    theirs = kernel_ridge.KernelRidge(1e-6, kernel="rbf", gamma=0.05).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=0.01)


@pytest.mark.recent_peer
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("legacy", [True, False])
def test_logistic_cv_keeps_its_paths_in_scikit_learns_shapes(legacy, refit, tmp_path):
    settings = {"Cs": [0.03, 1.0], "l1_ratios": [0.0], "cv": 3, "tol": 1e-10, "scoring": "neg_log_loss", "refit": refit}
    labels = np.array(list("abc"))[X[:, :3].argmax(1)]
    theirs = linear.LogisticRegressionCV(**settings, use_legacy_attributes=legacy, solver="newton-cholesky")
    torch_ca.LogisticRegressionCV(**settings, use_legacy_attributes=legacy).fit(X, labels).save(tmp_path / "m")
    ours, theirs = torch_ca.load(tmp_path / "m"), theirs.fit(X, labels)
    for name in ("coef_", "C_", "scores_", "coefs_paths_"):
        pair = [getattr(model, name) for model in (ours, theirs)]
        np.testing.assert_allclose(*(p["b"] if isinstance(p, dict) else p for p in pair), atol=1e-5, strict=True)


@pytest.mark.recent_peer
def test_a_path_of_several_targets_is_the_multi_task_one():
    targets = X[:, :3] @ np.arange(6.0).reshape(3, 2) + np.sin(9 * X[:, 4:6])
    for ours, theirs in zip(
        *(m.enet_path(X, targets, alphas=5, tol=1e-12)[:2] for m in (torch_ca, linear)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_ridge_classifier_takes_several_labels_for_a_sample():
    labels = (X[:, :3] > np.median(X)).astype(int)
    ours, theirs = (module.RidgeClassifier().fit(X, labels).predict(X) for module in (torch_ca, linear))
    np.testing.assert_array_equal(ours, theirs)


def test_a_sparsified_classifier_predicts_and_saves_alike(tmp_path):
    model = torch_ca.LogisticRegression(C=0.3, l1_ratio=1).fit(X, X[:, 0] > X[:, 1])
    expected, coefficients = model.decision_function(X), model.coef_
    model.sparsify().save(tmp_path / "m")
    np.testing.assert_array_equal(torch_ca.load(tmp_path / "m").decision_function(X), expected)
    np.testing.assert_array_equal(model.densify().coef_, coefficients)


@pytest.mark.parametrize("budget", [None, "100KB"])
@pytest.mark.parametrize("intercept", [True, False])
def test_wide_multi_task_fits_grow_their_working_set_or_take_turns_within_a_budget(budget, intercept):
    random = np.random.default_rng(0)
    wide = random.normal(size=(150, 900)) * 10 ** random.uniform(-0.5, 0.5, 900) + 1
    targets = wide[:, :60] @ random.normal(size=(60, 4))
    solver = torch_ca.solvers.WorkingSet(budget)
    ours = torch_ca.MultiTaskLasso(2.0, fit_intercept=intercept, tol=1e-10, solver=solver).fit(wide, targets)
    theirs = linear.MultiTaskLasso(2.0, fit_intercept=intercept, tol=1e-12, max_iter=10**5).fit(wide, targets)
    assert ours.result_.solver == "working set, primal"
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
