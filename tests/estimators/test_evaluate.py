"""`evaluate` gives scikit-learn's figures, on any ranks."""

import numpy as np
import pytest
import sklearn
from sklearn import metrics
from sklearn.model_selection import GridSearchCV, KFold
from support import part_of, problem

import torch_ca
from torch_ca._fitting.metrics import OF_CLASSIFIERS, OF_REGRESSORS

X, Y = problem(200, 3, 0.3)  # many rows are alike, so scores tie
WEIGHTS = np.random.default_rng(0).integers(0, 4, 200).astype(float)
CLASSES = np.array(list("abc"))[np.digitize(Y, [0.5, 1.5])]
CASES = {
    "two classes": (torch_ca.LogisticRegression(), Y > 1, list(OF_CLASSIFIERS)),
    "three": (torch_ca.LogisticRegression(), CLASSES, ["accuracy", "neg_log_loss", "roc_auc_ovr"]),
    "against the rest": (torch_ca.LinearModel(torch_ca.losses.Logistic()), CLASSES, ["neg_log_loss"]),
    "votes": (torch_ca.SVC(probability=True), CLASSES, ["accuracy", "neg_log_loss"]),
    "tags": (torch_ca.LinearSVC(), np.c_[Y > 1, Y > 2].astype(int), ["accuracy", "roc_auc", "average_precision"]),
    "amounts": (torch_ca.PoissonRegressor(), np.exp(Y / 3), list(OF_REGRESSORS)),
    "targets": (torch_ca.Ridge(), np.c_[Y, Y**2], ["r2", "neg_root_mean_squared_error"]),
}


def evaluated(group, model, y, names):
    cuts = [0, 30, 30, 200]
    weights = part_of(group, X, WEIGHTS, cuts=cuts)[1]
    return torch_ca.evaluate(model, *part_of(group, X, y, cuts=cuts), names, sample_weight=weights)


@pytest.mark.parametrize("case", CASES)
def test_each_metric_is_scikit_learns(ranks, case):
    model, y, names = CASES[case]
    model.fit(X, y)
    expected = {name: metrics.get_scorer(name)(model, X, y, sample_weight=WEIGHTS) for name in names}
    for found in [torch_ca.evaluate(model, X, y, names, sample_weight=WEIGHTS), *ranks(3, evaluated, model, y, names)]:
        assert found == pytest.approx(expected, rel=1e-7)


def test_what_cannot_be_scored_is_refused():
    model = torch_ca.LinearSVC().fit(X, Y > 1)
    for name, message in (("r2", "not a classifier's metric"), ("neg_log_loss", "needs probabilities")):
        with pytest.raises(ValueError, match=message):
            torch_ca.evaluate(model, X, Y > 1, name)


def test_offsets_reach_evaluate_and_a_grid_search():
    offset = np.log(1 + WEIGHTS)
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 0] / 2 + offset))
    model = torch_ca.PoissonRegressor(alpha=0.1).fit(X[100:], counts[100:], offset=offset[100:])
    held = X[:100], counts[:100]
    deviance = metrics.mean_poisson_deviance(held[1], model.predict(held[0], offset[:100]))
    found = torch_ca.evaluate(model, *held, "neg_mean_poisson_deviance", offset=offset[:100])
    assert found["neg_mean_poisson_deviance"] == pytest.approx(-deviance)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = torch_ca.PoissonRegressor().set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(routed, {"alpha": [0.1]}, cv=KFold(2)).fit(X, counts, offset=offset)
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(model.score(*held, offset=offset[:100]))
