"""A default fit is useful, and its figures are true, where a term that no model can reduce dwarfs the rest."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model as linear
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from support import problem, unconverged

import torch_ca
from torch_ca import losses, penalties


def test_a_weak_signal_gets_the_optimum_s_ranking():
    random = np.random.default_rng(0)
    levels = random.integers(300, size=20_000)
    X = sp.csr_matrix((np.ones(len(levels)), levels, np.arange(len(levels) + 1)))
    y = random.random(len(levels)) < 0.04 * np.exp(0.5 * random.normal(size=300))[levels]
    ours, best = torch_ca.LogisticRegression(C=1e-4).fit(X, y), linear.LogisticRegression(C=1e-4, tol=1e-12).fit(X, y)
    assert roc_auc_score(y, ours.decision_function(X)) > roc_auc_score(y, best.decision_function(X)) - 0.002 > 0.6


@pytest.mark.parametrize("model", [torch_ca.LinearModel(losses.Huber(1.0), penalties.L2(1e-4)), torch_ca.LinearSVR()])
def test_the_size_of_an_outlier_does_not_matter(model):
    random = np.random.default_rng(0)
    X = random.normal(size=(1000, 3))
    y = X @ [1, 2, 3] + 0.1 * random.normal(size=1000)
    best = clone(model).set_params(tol=1e-9).fit(X, np.r_[1e3, y[1:]]).coef_
    np.testing.assert_allclose(clone(model).fit(X, np.r_[9_999_999, y[1:]]).coef_, best, atol=0.02)


def test_a_fit_whose_optimum_is_the_constant_model_ends_at_once():
    X, y = problem(200, 30)
    for model, targets in [(torch_ca.Lasso(100.0), y), (torch_ca.LogisticRegression(C=1e-6, l1_ratio=1), y > 1)]:
        assert model.fit(X, targets).result_.rounds == 0 and not model.coef_.any()


@pytest.mark.parametrize("solver", ["auto", "cg", "syscd", "newton", "quasi-newton"])
@pytest.mark.parametrize("shape", [(80, 5), (20, 40)])
def test_targets_far_from_zero_keep_the_objective_within_its_gap(solver, shape):
    X, y = problem(*shape)
    X, y = X + 1000, y + 1.7e12
    model = torch_ca.Ridge(solver=solver).fit(X, y)
    w = [Fraction(value) for value in model.coef_]
    residuals = [
        Fraction(t) - Fraction(model.intercept_) - np.dot([*map(Fraction, x)], w) for x, t in zip(X, y, strict=True)
    ]
    exact, result = float(np.dot(residuals, residuals) + np.dot(w, w)), model.result_
    near = linear.Ridge().fit(X - 1000, y - 1.7e12)
    best = np.sum((y - 1.7e12 - near.predict(X - 1000)) ** 2) + near.coef_ @ near.coef_
    assert abs(exact - result.objective) <= result.gap + 1e-9 and exact - best <= result.gap + 1e-9


@pytest.mark.parametrize(
    "model",
    [
        torch_ca.Lasso(0.05),
        torch_ca.LassoCV(alphas=5, cv=2),
        torch_ca.MultiTaskLasso(0.05),
        torch_ca.Ridge(),
        torch_ca.LinearSVR(),
        torch_ca.SVR(),
        torch_ca.LinearModel(losses.Huber(1.0), penalties.L1(0.01)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_shift_of_the_targets_only_moves_the_intercept(model):
    X, y = problem(200, 5)
    y = (y + 1.7e12) - 1.7e12
    y = np.c_[y, -y] if type(model).__name__ in ("Ridge", "MultiTaskLasso") else y
    near, far = (clone(model).set_params(tol=2e-5).fit(X, y + shift) for shift in (0, 1.7e12))
    np.testing.assert_allclose(far.predict(X) - 1.7e12, near.predict(X), atol=0.03)
    assert abs(far.result_.objective - near.result_.objective) <= far.result_.gap + near.result_.gap + 1e-12


@pytest.mark.parametrize("shape", [(40, 6), (12, 30)])
def test_leave_one_out_errors_are_those_of_refitting_beside_a_large_column(shape):
    X, y = problem(*shape)
    X[:, 3] = 1e9 * np.random.default_rng(1).normal(size=len(X))
    errors = torch_ca.RidgeCV(alphas=[1.0], store_cv_results=True).fit(X, y).cv_results_[:, 0]
    units = np.where(np.arange(shape[1]) == 3, 1e9, 1.0)
    design, ridge = np.c_[X / units, np.ones(len(X))], np.diag(np.r_[1 / units, 0])
    for row in range(len(X)):
        rest = np.arange(len(X)) != row
        w = np.linalg.lstsq(np.r_[design[rest], ridge], np.r_[y[rest], np.zeros(len(ridge))], rcond=None)[0]
        assert errors[row] == pytest.approx((y[row] - design[row] @ w) ** 2, rel=1e-5, abs=1e-9)


def test_a_column_that_is_constant_but_for_rounding_is_constant():
    X, y = problem(200, 3)
    amount = np.random.default_rng(0).uniform(1, 1000, 200)
    model = torch_ca.Ridge(standardize=True).fit(np.c_[X, amount * 0.3 / amount], y)
    np.testing.assert_allclose(model.coef_, np.r_[torch_ca.Ridge(standardize=True).fit(X, y).coef_, 0], atol=1e-6)


def test_accuracy_that_chooses_a_constant_model_is_warned_of():
    X, _ = problem(400, 4)
    with pytest.warns(UserWarning, match="predicts one class"):
        torch_ca.LogisticRegressionCV(Cs=3, cv=3).fit(X, np.arange(400) % 25 == 0)


def test_max_iter_bounds_the_rounds_of_many_targets():
    X, y = problem(60, 30)
    with unconverged():
        assert torch_ca.Ridge(solver="cg", max_iter=2).fit(X, np.c_[y, y**2, X[:, 5]]).n_iter_ == 2


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("solver", ["newton", "quasi-newton"])
def test_a_solver_that_does_not_serve_is_refused_with_those_that_do(kernel, solver):
    X, y = problem()
    with pytest.raises(ValueError, match="does not serve.*'working-set', 's-step'"):
        torch_ca.SVC(kernel=kernel, solver=solver).fit(X, y > 1)


@pytest.mark.parametrize(
    "model",
    [torch_ca.LinearModel(None, penalties.GroupL2(0.05, 3)), torch_ca.GroupLasso(0.05, 3), torch_ca.LinearSVC()],
)
def test_a_standardised_warm_start_begins_at_the_answer(model):
    X, y = problem()
    X, y = X * np.geomspace(0.1, 10, 12), (y > 1).astype(float)
    model = clone(model).set_params(standardize=True, warm_start=True).fit(X, y).fit(X, y)
    assert model.result_.history[0]["relative_gap"] <= 1e-4
