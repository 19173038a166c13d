"""Held-out errors from a decomposition or from float32 products are those of refitting, on data that strains both."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold
from support import fit_on
from test_proofs import KINDS, features, signals

import torch_ca


def data(kind, shape, count, noise=1e-3):
    random = np.random.default_rng(KINDS.index(kind))
    X = features(kind, random, *shape)
    return X, signals(X, random, count, noise)


def refitted_errors(X, Y, alpha, splits):
    """Each split's mean squared error, from Householder's QR of its own training rows."""
    X = X.astype(float)
    design = np.c_[np.ones(len(X)), X - X[0]]
    penalty = alpha**0.5 * np.eye(design.shape[1])[1:]
    errors = []
    for train, test in splits:
        basis, factor = np.linalg.qr(np.r_[design[train], penalty])
        parameters = np.linalg.solve(factor, basis[: len(train)].T @ Y[train])
        errors.append(np.mean((design[test] @ parameters - Y[test]) ** 2))
    return errors


CASES = list(product(KINDS, [(61, 4), (21, 40)], [None, 3]))
CASES.remove(("twins", (21, 40), 3))  # those folds are solved one by one, and warn that they prove nothing


@pytest.mark.parametrize(("kind", "shape", "folds"), CASES)
def test_ridge_scores_are_those_of_refitting(kind, shape, folds):
    X, Y = data(kind, shape, 30)
    alphas = [1e-3, 10.0]
    model = torch_ca.RidgeCV(alphas, cv=folds, scoring="neg_mean_squared_error").fit(X, Y)
    errors = [np.mean(refitted_errors(X, Y, alpha, KFold(folds or len(X)).split(X))) for alpha in alphas]
    assert -model.best_score_ == pytest.approx(min(errors), rel=1e-3)


@pytest.mark.parametrize(("by", "form"), [("rows", np.asarray), ("columns", sp.csr_matrix)])
@pytest.mark.parametrize("shape", [(61, 4), (21, 40)])
def test_what_a_gram_matrix_leaves_in_doubt_is_measured_on_all_ranks(ranks, shape, by, form):
    X, Y = data("near", shape, 2, noise=1e-6)
    cuts = [0, 0, 3, X.shape[by == "columns"]]
    found = ranks(3, fit_on, torch_ca.RidgeCV([1e-7]), form(X), Y, by, cuts)[0]
    assert -found.best_score_ == pytest.approx(np.mean(refitted_errors(X, Y, 1e-7, KFold(len(X)).split(X))), rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "shape", "count", "folds"),
    [("large row", (10_001, 100), 901, None), ("skewed", (4001, 250), 751, 2), ("skewed", (401, 700), 3201, None)],
)
def test_float32_features_score_as_their_float64_copy_does(kind, shape, count, folds):
    """The sizes are just those from which residuals are multiplied in float32."""
    X, Y = data(kind, shape, count, noise=1e-7)
    model = torch_ca.RidgeCV([1e-6], cv=folds, scoring="neg_mean_squared_error")
    assert model.fit(X, Y).best_score_ == pytest.approx(model.fit(X.astype(float), Y).best_score_, rel=1e-3, abs=0)


@pytest.mark.parametrize("count", [1, 30])
def test_ridge_gives_groups_to_its_splitter(count):
    X, Y = data("float16", (61, 4), count, noise=1.0)
    groups = np.arange(61) % 7
    alphas = np.geomspace(0.1, 100, 4)
    ours = torch_ca.RidgeCV(alphas, cv=GroupKFold(3), tol=1e-10).fit(X, Y, groups=groups)
    theirs = linear_model.RidgeCV(alphas, cv=list(GroupKFold(3).split(X, Y, groups))).fit(X.astype(float), Y)
    assert (ours.alpha_, ours.best_score_) == pytest.approx((theirs.alpha_, theirs.best_score_))
    with pytest.raises(ValueError, match="Leave-one-out takes no groups"):
        torch_ca.RidgeCV().fit(X, Y, groups=groups)


def test_many_lassos_score_float32_features_far_from_zero_as_their_float64_copy():
    X, Y = data("float16", (10_001, 300), 40, noise=1e-7)
    X = X.astype(np.float32) + 3000
    model = torch_ca.LassoCV(alphas=[1e-2, 1e-6], alpha_per_target=True)
    found, right = (model.fit(A[:100], Y[:100], validation=(A, Y)).mse_path_.mean(0) for A in (X, X.astype(float)))
    np.testing.assert_allclose(found, right, rtol=1e-3)
