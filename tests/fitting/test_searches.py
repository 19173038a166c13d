"""`patience` and `validation`, on every estimator that chooses a strength."""

import numpy as np
import pytest
from sklearn.base import clone
from support import part_of, problem, targets_for

import torch_ca
from torch_ca._fitting.search import within_patience

X, Y = problem(70, 30)
SEARCHES = {
    "lasso": (torch_ca.LassoCV(alphas=np.geomspace(1, 1e-4, 14)), lambda model: -model.mse_path_),
    "logistic": (torch_ca.LogisticRegressionCV(Cs=12, scoring="neg_log_loss"), lambda model: model.scores_[:, 0].T),
    "any": (torch_ca.LinearModelCV(torch_ca.losses.Huber(), alphas=np.geomspace(9, 1e-4, 12)), lambda m: -m.loss_path_),
    "ridge": (torch_ca.RidgeCV(np.geomspace(0.01, 100, 9)), lambda model: model.best_score_),
}


def test_patience_counts_from_the_first_change():
    taken = within_patience(np.array([1.0, 1, 1, 1, 2, 2, 3, 1, 3, 9]), 2)
    assert taken.tolist() == [True] * 9 + [False] * 2


@pytest.mark.parametrize("name", ["lasso", "logistic", "any"])
def test_patience_skips_what_follows_the_best(name):
    model, scores_of = SEARCHES[name]
    model = clone(model).set_params(cv=3, tol=1e-8)
    y = targets_for(model, Y)
    full, short = clone(model).fit(X, y), model.set_params(patience=2).fit(X, y)
    last = scores_of(full).mean(1).argmax() + 3
    assert last < len(scores_of(full)) and np.isnan(scores_of(short)[last:]).all()
    np.testing.assert_allclose(scores_of(short)[:last], scores_of(full)[:last], rtol=1e-4)
    np.testing.assert_allclose(short.coef_, full.coef_, atol=1e-4)


def validated(group, model, y):
    return model.fit(*part_of(group, X[:50], y[:50]), validation=part_of(group, X[50:], y[50:], cuts=[0, 0, 20]))


@pytest.mark.parametrize("name", SEARCHES)
def test_validation_scores_as_that_one_fold_does(ranks, name):
    model, scores_of = SEARCHES[name]
    model = clone(model).set_params(tol=1e-10)
    y = targets_for(model, Y)
    expected = scores_of(clone(model).set_params(cv=[(np.arange(50), np.arange(50, 70))]).fit(X, y))
    for found in (clone(model).fit(X[:50], y[:50], validation=(X[50:], y[50:])), ranks(2, validated, model, y)[1]):
        np.testing.assert_allclose(scores_of(found), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (X, "must be"),
        ((X[:, :3], Y > 1), "3 features"),
        ((X, np.arange(70)), "which y lacks"),
        ((X, Y[:5] > 1), "shape"),
        ((torch_ca.shard(X), Y > 1), "must be a shard if"),
    ],
)
def test_bad_validation_is_refused(validation, message):
    with pytest.raises(ValueError, match=message):
        torch_ca.LogisticRegressionCV().fit(X, Y > 1, validation=validation)
