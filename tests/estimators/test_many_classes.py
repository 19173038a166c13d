"""Several labels in a row, and more classes than can be fitted."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.exceptions import UndefinedMetricWarning
from support import part_of, problem, unconverged

import torch_ca
from torch_ca import losses

X, _ = problem(203, 6, 1.0)
RANDOM = np.random.default_rng(1)
TAGS = (X @ RANDOM.normal(size=(6, 9)) + RANDOM.normal(size=(203, 9)) > 0).astype(int)
MODELS = [torch_ca.LogisticRegression(), torch_ca.LinearSVC(C=0.1), torch_ca.LinearSVC(loss="hinge", C=0.1)]


@pytest.mark.parametrize("model", MODELS)
def test_a_warm_start_goes_on_from_each_labels_answer(model):
    tags = TAGS * (np.arange(9) != 2)  # no row has label 2 at first
    cold = clone(model).set_params(tol=1e-8).fit(X, TAGS)
    warm = clone(cold).set_params(warm_start=True).fit(X, tags)
    assert not warm.coef_[2].any()
    assert warm.fit(X, TAGS).coef_ == pytest.approx(cold.coef_, abs=2e-3)
    assert warm.set_params(tol=1e-5).fit(X, TAGS).result_.rounds == 0


def short_fits(group, model):
    with unconverged():
        return [model.fit(*part_of(group, X, TAGS[:, :3])).result_.relative_gap for _ in range(8)]


def test_short_fits_of_many_labels_add_up(ranks):
    for gaps in ranks(2, short_fits, torch_ca.LogisticRegression(warm_start=True, max_iter=1)):
        assert gaps[-1] <= 1e-4 < gaps[0]


@pytest.mark.filterwarnings("ignore:No positive class")
def test_a_label_that_no_test_row_has_counts_as_in_scikit_learn():
    model = torch_ca.LogisticRegression().fit(X, TAGS)
    held = X[TAGS[:, 2] == 0], TAGS[TAGS[:, 2] == 0]
    expected = metrics.average_precision_score(held[1], model.decision_function(held[0]))
    assert torch_ca.evaluate(model, *held, "average_precision")["average_precision"] == pytest.approx(expected)
    with pytest.warns(UndefinedMetricWarning, match="none of these rows"):
        assert np.isnan(torch_ca.evaluate(model, *held, "roc_auc")["roc_auc"])
    with pytest.raises(ValueError, match="only 0 and 1"):
        torch_ca.evaluate(model, X, 2 * TAGS - 1)


@pytest.mark.parametrize(
    "model",
    [
        torch_ca.LogisticRegression(),
        torch_ca.LogisticRegressionCV(),
        torch_ca.LinearSVC(),
        torch_ca.RidgeClassifier(),
        torch_ca.SVC(),
        torch_ca.LinearModel(losses.Hinge()),
        torch_ca.LinearModelCV(losses.Softmax()),
    ],
)
def test_ids_given_as_labels_are_refused_by_their_size(model, monkeypatch):
    monkeypatch.setattr("torch_ca._memory.memory_limit", lambda device=None: 2**30)
    with pytest.raises(ValueError, match="30,000 rows in 15,000 classes needs .* GiB.*IDs"):
        model.fit(np.ones((30_000, 2)), np.arange(30_000) // 2)


def test_a_class_of_no_weight_keeps_to_bounds_that_exclude_zero():
    X = np.random.default_rng(0).normal(size=(60, 4))
    classes = np.arange(60) % 3
    model = torch_ca.LinearModel(torch_ca.losses.SquaredHinge(), torch_ca.penalties.L2(0.1, lower=0.2))
    assert model.fit(X, classes, sample_weight=classes > 0).coef_.min() >= 0.2


@pytest.mark.parametrize("labels", [2, 3])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
def test_a_linear_model_of_many_labels_is_scikit_learns_for_each(labels, scoring, tmp_path):
    random = np.random.default_rng(0)
    X = random.normal(size=(90, 4))
    Y = (X[:, :labels] + random.normal(size=(90, labels)) > 0.3).astype(int)
    search = torch_ca.LinearModelCV(torch_ca.losses.Logistic(), alphas=[0.5, 0.02], scoring=scoring, tol=1e-10)
    search.fit(X[:60], sp.csr_matrix(Y[:60]), validation=(X[60:], Y[60:])).save(tmp_path / "model")
    peers = [linear_model.LogisticRegression(C=1 / (60 * search.alpha_), tol=1e-10).fit(X[:60], y) for y in Y[:60].T]
    chances = np.stack([peer.predict_proba(X[60:])[:, 1] for peer in peers], 1)
    loaded = torch_ca.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict_proba(X[60:]), chances, atol=1e-5)
    assert loaded.score(X[60:], sp.csr_matrix(Y[60:])) == ((chances > 0.5) == Y[60:]).all(1).mean()
    each = -np.log(np.where(Y[60:], chances, 1 - chances)).mean(0)
    assert search.loss_path_.min() == pytest.approx(each.sum() if scoring is None else each.mean(), rel=1e-4)
