"""The scikit-learn faces, paths, and the driver."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn import linear_model as linear
from sklearn.datasets import make_low_rank_matrix
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import make, problem, scores, targets_for

import torch_ca
from torch_ca import plots
from torch_ca.solvers import SStep

ESTIMATORS = [
    getattr(torch_ca, name)()
    for name in ("Lasso", "ElasticNet", "GroupLasso", "Ridge", "LinearSVC", "LogisticRegression", "KernelRidge", "SVC")
]
ESTIMATORS += [
    torch_ca.LassoCV(alphas=8, cv=3),
    torch_ca.ElasticNetCV(alphas=8, cv=3),
    torch_ca.LogisticRegressionCV(Cs=2, cv=3),
    torch_ca.LinearModel(torch_ca.losses.Huber(), torch_ca.penalties.L2(0.01)),
    torch_ca.LinearModelCV(alphas=3, cv=3),
    *(getattr(torch_ca, name)() for name in ("LinearRegression", "RidgeCV", "RidgeClassifier", "LinearSVR", "SVR")),
    *(getattr(torch_ca, f"{name}Regressor")(alpha=0.01) for name in ("Poisson", "Gamma", "Tweedie", "Quantile")),
    torch_ca.MultiTaskLasso(0.01),
    torch_ca.MultiTaskElasticNet(0.01),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_scikit_learns_checks_pass(estimator):
    failed = [
        (r["check_name"], r["exception"])
        for r in check_estimator(estimator, on_fail=None, on_skip=None)
        if r["status"] == "failed"
    ]
    assert not failed


def test_a_grid_search_over_a_pipeline_picks_what_scikit_learn_picks():
    X, y = problem()
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), lasso), {"lasso__alpha": [1e-3, 0.05, 1.0]}).fit(X, y)
        for lasso in (torch_ca.Lasso(), linear.Lasso(tol=1e-10))
    )
    assert ours.best_params_ == theirs.best_params_ and ours.best_score_ == pytest.approx(theirs.best_score_)


@pytest.mark.parametrize("features", [12, 400])
@pytest.mark.parametrize("storage", [np.asarray, sp.csc_matrix])
def test_the_path_is_scikit_learns(features, storage, tmp_path):
    X, y = problem(60, features)
    alphas, coefs, gaps = torch_ca.lasso_path(storage(X), y, alphas=20, eps=0.01, tol=1e-11)
    expected = linear.lasso_path(X, y, alphas=20, eps=0.01, tol=1e-13, max_iter=10**6)
    np.testing.assert_allclose(alphas, expected[0])
    np.testing.assert_allclose(coefs, expected[1], atol=1e-6)
    assert gaps.max() < 1e-10 and len(plots.plot_path(alphas, coefs, tmp_path / "path.png").axes[0].lines) == min(
        200, features
    )


@pytest.mark.parametrize(
    ("name", "settings"), [("LassoCV", {"positive": True}), ("ElasticNetCV", {"l1_ratio": [0.3, 0.9]})]
)
@pytest.mark.parametrize("features", [12, 200])
def test_cross_validation_is_scikit_learns(name, settings, features):
    settings = settings | {"eps": 0.02}
    (X, y), weights = problem(60, features), 1.0 + np.arange(60) % 3
    ours, theirs = (
        getattr(module, name)(alphas=10, tol=1e-12, max_iter=10**5, **settings).fit(X, y, weights)
        for module in (torch_ca, linear)
    )
    for attribute in ("alphas_", "mse_path_", "alpha_", "coef_", "intercept_"):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), 1e-6, 1e-8)
    assert plots.plot_validation(ours).axes[0].get_xlabel() == "alpha"


@pytest.mark.parametrize("scoring", ["f1", "neg_brier_score", "average_precision"])
def test_scorers_take_the_later_of_two_named_classes_as_positive(scoring):
    X, y = problem(90, 4)
    names = np.where(y > 1, "yes", "no")
    named, numbered = (
        torch_ca.LogisticRegressionCV(Cs=[0.1, 1], cv=3, scoring=scoring).fit(X, labels) for labels in (names, y > 1)
    )
    assert named.scores_ == pytest.approx(numbered.scores_)
    assert named.score(X, names) == pytest.approx(get_scorer(scoring)(numbered, X, y > 1))


def test_a_class_that_the_scored_rows_lack_does_not_count():
    labels = np.repeat([0, 1, 2], 20)
    X = np.eye(3)[labels]
    model = torch_ca.LogisticRegressionCV(Cs=[10], cv=2, scoring="f1_macro").fit(X, labels)
    assert model.score(X[:40], labels[:40]) == 1


@pytest.mark.parametrize("solver", ["newton", "quasi-newton"])
def test_unpenalised_softmax_coefficients_sum_to_zero_over_the_classes(solver):
    random = np.random.RandomState(42)
    X = make_low_rank_matrix(100, 5, effective_rank=5, tail_strength=0.1, random_state=random)[:, :-1]
    y = (X @ random.uniform(1, 3, (4, 3)) + random.uniform(-1, 1, 3) + random.gumbel(size=(100, 3))).argmax(1)
    theirs = linear.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, y)
    ours = torch_ca.LogisticRegression(C=np.inf, solver=solver, tol=1e-12).fit(X, y)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-4)


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "roc_auc"])
def test_logistic_cross_validation_matches_a_grid_search(scoring):
    X, y = problem()
    ours = torch_ca.LogisticRegressionCV(Cs=[0.01, 1, 30], cv=3, scoring=scoring, tol=1e-10).fit(X, y > 1)
    search = GridSearchCV(
        linear.LogisticRegression(solver="newton-cholesky", tol=1e-10), {"C": [0.01, 1, 30]}, cv=3, scoring=scoring
    )
    np.testing.assert_allclose(ours.scores_.mean(0)[0], search.fit(X, y > 1).cv_results_["mean_test_score"], atol=1e-5)
    assert search.best_params_["C"] == ours.C_ and plots.plot_validation(ours).axes[0].get_xlabel() == "C"


@pytest.mark.parametrize("features", [12, 300])
def test_several_targets(features):
    X, y = problem(60, features)
    Y = np.c_[y, y**2, -y]
    for ours, theirs in [
        (torch_ca.Ridge([1, 1, 9], tol=1e-10), linear.Ridge(np.array([1, 1, 9]))),
        (make("lasso"), linear.Lasso(0.05, tol=1e-13, max_iter=10**6)),
    ]:
        np.testing.assert_allclose(ours.fit(X, Y).predict(X), theirs.fit(X, Y).predict(X), atol=1e-5)


@pytest.mark.parametrize("name", ["lasso", "ridge", "hinge", "logistic", "l1-logistic"])
def test_a_warm_start_needs_fewer_rounds(name):
    model, (X, y) = make(name, warm_start=True, tol=1e-7).set_params(solver=SStep(8)), problem()
    cold = model.fit(X, targets_for(model, y)).result_.rounds
    assert model.fit(X, targets_for(model, y)).result_.rounds <= cold / 4


def test_callback_history_progress_and_the_single_warning(capsys):
    (X, y), seen = problem(), []
    model = torch_ca.Lasso(0.01, solver=SStep(2), tol=0, max_iter=200, callback=seen.append, verbose=True)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(X, np.c_[y, -y])
    assert len(caught) == 1 and seen == model.result_.history and model.result_.rounds == 400
    assert "s-step" in capsys.readouterr().err
    stopped = model.set_params(callback=lambda row: row["round"] > 0).fit(X, y)
    assert 0 < stopped.n_iter_ < 200 and not stopped.result_.converged


@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_a_linear_model_becomes_a_layer(name):
    model, (X, y) = make(name), problem()
    layer = model.fit(X, targets_for(model, y)).to_module(torch.float64)
    np.testing.assert_allclose(layer(torch.tensor(X)).detach()[:, 0], scores(model, X))
