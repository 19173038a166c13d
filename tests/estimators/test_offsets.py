"""Every linear estimator fits, scores and predicts with an offset."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import softmax
from sklearn.base import clone
from sklearn.metrics import get_scorer, log_loss, mean_absolute_error, r2_score
from sklearn.model_selection import KFold
from support import part_of, problem

import torch_ca

X, SIGNAL = problem(61, 4, 1.0)
OFFSETS = np.random.default_rng(1).normal(0, 2, (61, 30))
OFFSET = OFFSETS[:, 0]
Y = SIGNAL + OFFSET
MANY = SIGNAL[:, None] * np.linspace(1, 2, 30) + OFFSETS
LABELS = Y + np.random.default_rng(2).logistic(size=61) * 2 > 1
FOLDS = list(KFold(3).split(X))


@pytest.mark.parametrize(
    ("model", "y", "offset"),
    [
        (torch_ca.Lasso(0.1), Y, OFFSET),
        (torch_ca.ElasticNet(0.1), MANY, OFFSETS),
        (torch_ca.GroupLasso(0.1, groups=2), Y, OFFSET),
        (torch_ca.LinearRegression(), MANY, OFFSET),
        (torch_ca.Ridge(dual=True), Y, OFFSET),
        (torch_ca.Ridge(), MANY + 1e7, OFFSETS + 1e7),
        (torch_ca.MultiTaskLasso(0.1), MANY, OFFSETS),
        (torch_ca.LassoCV(alphas=4, cv=3), Y, OFFSET),
        (torch_ca.ElasticNetCV(alphas=3, cv=2, alpha_per_target=True), MANY[:, :3], OFFSETS[:, :3]),
        (torch_ca.RidgeCV(), Y, OFFSET),
        (torch_ca.RidgeCV(cv=3, scoring="neg_mean_squared_error"), MANY, OFFSETS),
    ],
)
def test_least_squares_with_an_offset_is_that_of_the_targets_less_it(model, y, offset):
    model = clone(model).set_params(tol=1e-10)
    shift = offset if offset.ndim == y.ndim else offset[:, None]
    found, expected = clone(model).fit(X, y, offset=offset), model.fit(X, y - shift)
    for name in {"coef_", "intercept_", "mse_path_", "best_score_"} & set(vars(expected)):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(found.predict(X, offset), expected.predict(X) + shift, atol=1e-4)
    assert found.score(X, y, offset=offset) == pytest.approx(r2_score(y, expected.predict(X) + shift))


@pytest.mark.parametrize(("scoring", "metric"), [(None, r2_score), ("neg_mean_absolute_error", mean_absolute_error)])
def test_a_ridge_search_scores_the_targets_as_they_were_given(scoring, metric):
    scores = []
    for train, test in FOLDS:
        fitted = torch_ca.Ridge(2.0, tol=1e-12).fit(X[train], (Y - OFFSET)[train])
        scores.append(metric(Y[test], fitted.predict(X[test]) + OFFSET[test]))
    search = torch_ca.RidgeCV([2.0], cv=3, scoring=scoring, tol=1e-12)
    assert abs(search.fit(X, Y, offset=OFFSET).best_score_) == pytest.approx(np.mean(scores))
    search.fit(X[train], Y[train], offset=OFFSET[train], validation=(X[test], Y[test], None, OFFSET[test]))
    assert abs(search.best_score_) == pytest.approx(scores[-1])


def left_out_on_columns(group):
    return torch_ca.RidgeCV().fit(*part_of(group, X, Y, "columns"), offset=OFFSET).best_score_


def test_the_offset_follows_its_rows_between_ranks(ranks):
    assert ranks(2, left_out_on_columns) == pytest.approx(2 * [torch_ca.RidgeCV().fit(X, SIGNAL).best_score_])


def test_logistic_regression_with_an_offset_is_statsmodels():
    expected = sm.GLM(LABELS, sm.add_constant(X), sm.families.Binomial(), offset=OFFSET).fit()
    model = torch_ca.LogisticRegression(penalty=None, tol=1e-12).fit(X, LABELS, offset=OFFSET)
    np.testing.assert_allclose(model.predict_proba(X, OFFSET)[:, 1], expected.mu, atol=1e-5)
    assert model.score(X, LABELS, offset=OFFSET) == np.mean((expected.mu > 0.5) == LABELS)


def test_a_softmax_takes_an_offset_for_each_class():
    labels = np.digitize(Y, [0, 2])
    model = torch_ca.LogisticRegression(tol=1e-12).fit(X, labels, offset=OFFSETS[:, :3])
    chances = softmax(X @ model.coef_.T + model.intercept_ + OFFSETS[:, :3], 1)
    np.testing.assert_allclose((np.eye(3)[labels] - chances).T @ X, model.coef_, atol=1e-4)  # the gradient is zero
    with pytest.raises(ValueError, match="would change no probability"):
        model.fit(X, labels, offset=OFFSET)


def own_scorer(model, X, y, offset):
    return -log_loss(y, model.predict_proba(X, offset))


@pytest.mark.parametrize("scoring", ["neg_log_loss", get_scorer("neg_log_loss"), own_scorer])
def test_a_logistic_search_scores_with_the_offset(scoring):
    single = torch_ca.LogisticRegression(tol=1e-12)
    expected = [
        own_scorer(single.fit(X[train], LABELS[train], offset=OFFSET[train]), X[test], LABELS[test], OFFSET[test])
        for train, test in FOLDS
    ]
    search = torch_ca.LogisticRegressionCV(Cs=[1.0], cv=FOLDS, scoring=scoring, tol=1e-12).fit(X, LABELS, offset=OFFSET)
    np.testing.assert_allclose(search.scores_.ravel(), expected, atol=1e-5)
    assert search.score(X, LABELS, offset=OFFSET) == pytest.approx(own_scorer(search, X, LABELS, OFFSET))


def test_batches_take_offsets_and_the_columns_of_files_by_name(tmp_path):
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)
    table[:30].to_parquet(tmp_path / "may.parquet")
    table[30:][list("daycb")].assign(new=1.5).to_parquet(tmp_path / "june.parquet")
    model = torch_ca.Ridge().partial_fit(*torch_ca.read_table(tmp_path / "may.parquet", "y"), offset=OFFSET[:30])
    with pytest.warns(UserWarning, match="columns that the first one lacked"):
        model.partial_fit(*torch_ca.read_table(tmp_path / "june.parquet", "y"), offset=OFFSET[30:])
    assert list(model.coef_names_) == list("abcd")
    np.testing.assert_allclose(model.coef_, torch_ca.Ridge().fit(X, SIGNAL).coef_, atol=1e-6)
