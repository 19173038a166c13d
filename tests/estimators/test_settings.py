"""Settings for each feature, whether labelled or infinite, and callbacks."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import MODELS, fit_on, make, problem

import torch_ca
from torch_ca import losses, optim
from torch_ca.penalties import L1, L2, ElasticNet

X, Y = problem(61, 4, 1.0)
FRAME = pd.DataFrame(X, columns=["power", "age", "bonus", "size"])
WEIGHTS = np.array([3.0, 0.0, 1.0, 20.0])
WEIGHTED = [
    (torch_ca.Lasso(0.1), Y),
    (torch_ca.ElasticNet(0.1, standardize=True), np.c_[Y, -Y]),
    (torch_ca.Ridge(10.0), Y),
    (torch_ca.Ridge(10.0), np.c_[Y, -Y, Y**2]),
    (torch_ca.PoissonRegressor(alpha=0.1), np.exp(Y / 3)),
    (torch_ca.GammaRegressor(alpha=0.1, l1_ratio=0.5), np.exp(Y / 3)),
    (torch_ca.QuantileRegressor(alpha=0.02), Y),
    (torch_ca.LassoCV(alphas=4, cv=2), Y),
    (torch_ca.ElasticNetCV(alphas=4, cv=2, alpha_per_target=True), np.c_[Y, Y**2]),
]


def shuffled(values):
    return pd.Series(values, FRAME.columns).iloc[[2, 0, 3, 1]]


def coefficients(model, features, y=Y, **settings):
    return clone(model).set_params(tol=1e-10, **settings).fit(features, y).coef_


@pytest.mark.parametrize(("model", "y"), WEIGHTED)
def test_labelled_weights_go_by_the_columns(model, y):
    expected = coefficients(model, X, y, penalty_weights=WEIGHTS)
    for weights in (shuffled(WEIGHTS), {"size": 20, "age": 0, "power": 3}, pd.Series(WEIGHTS)):
        assert coefficients(model, FRAME, y, penalty_weights=weights) == pytest.approx(expected, abs=1e-6)


def test_so_do_bounds_groups_strengths_and_class_weights_and_a_model_file_keeps_them(tmp_path):
    upper, groups = [0.5, -1.5, 9.0, 0.0], ["b", "a", "b", "c"]
    targets = pd.DataFrame({"cost": Y, "time": Y**2})
    for model, y, plain, labelled in [
        (torch_ca.LinearModel(), Y, {"penalty": L2(0.1, upper=upper)}, {"penalty": L2(0.1, upper=shuffled(upper))}),
        (
            torch_ca.GroupLasso(0.1),
            Y,
            {"groups": groups, "penalty_weights": [5, 0, 1]},
            {"groups": shuffled(groups), "penalty_weights": pd.Series({"c": 1, "a": 5, "b": 0})},
        ),
        (torch_ca.Ridge(), targets, {"alpha": [1, 50]}, {"alpha": pd.Series({"time": 50, "cost": 1})}),
        (torch_ca.KernelRidge(), targets, {"alpha": [1, 50]}, {"alpha": pd.Series({"time": 50, "cost": 1})}),
        (torch_ca.LinearSVC(), Y > 1, {"class_weight": {True: 5}}, {"class_weight": pd.Series({True: 5})}),
    ]:
        expected, found = (clone(model).set_params(**given).fit(FRAME, y) for given in (plain, labelled))
        name = "coef_" if hasattr(found, "coef_") else "dual_coef_"
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
        found.save(tmp_path / "m.pt")
        refitted = torch_ca.load(tmp_path / "m.pt").fit(FRAME, y)
        np.testing.assert_array_equal(getattr(refitted, name), getattr(expected, name))


def test_an_optimizer_takes_labels_too():
    layer = torch.nn.Linear(4, 1, dtype=torch.float64)
    optimizer = optim.Auto(layer.parameters(), FRAME, Y, L1(100.0, weights=shuffled(WEIGHTS)))
    for _ in range(5):
        optimizer.step()
    assert layer.weight[0].nonzero().tolist() == [[1]]


def test_a_category_is_named_as_a_whole_or_by_level():
    frame = FRAME[["age"]].assign(shop=np.resize(["east", "north", "south"], 61))
    expected = coefficients(torch_ca.Ridge(9.0), frame, penalty_weights=[1, 5, 0.1, 5])
    found = coefficients(torch_ca.Ridge(9.0), frame, penalty_weights={"shop[north]": 0.1, "shop": 5})
    np.testing.assert_array_equal(found, expected)


SHOPS = FRAME[["size", "age"]].assign(shop=np.repeat(["south", "east", "north"], [20, 20, 21]))


@pytest.mark.parametrize(
    ("groups", "weights", "labels", "in_order"),
    [
        ("columns", {"shop": 0.1, "age": 0}, [0, 1, 2, 2, 2], [1, 0, 0.1]),
        ("columns", [1, 0, 0.1], [0, 1, 2, 2, 2], [1, 0, 0.1]),
        ([["age"], ["shop", "size"]], [0, 2], [1, 0, 1, 1, 1], [0, 2]),
        ({"b": ["age", "shop[east]"], "a": ["shop", "size"]}, {"b": 0.1}, [0, 1, 1, 0, 0], [1, 0.1]),
        (1, {"shop": 0.1}, [0, 1, 2, 3, 4], [1, 1, 0.1, 0.1, 0.1]),
    ],
)
def test_groups_go_by_columns_also_after_loading(groups, weights, labels, in_order, tmp_path):
    expected = coefficients(torch_ca.GroupLasso(0.1), SHOPS, groups=labels, penalty_weights=in_order)
    model = torch_ca.GroupLasso(0.1, groups=groups, penalty_weights=weights, tol=1e-10).fit(SHOPS, Y)
    model.save(tmp_path / "m.pt")
    for found in (model, torch_ca.load(tmp_path / "m.pt").fit(SHOPS, Y)):
        assert found.coef_ == pytest.approx(expected, abs=1e-6)


def test_groups_that_miss_or_repeat_a_column_are_refused():
    for groups, message in [
        ([["age"], ["size"]], "no value for 'shop'"),
        ([["age", "shop"], ["size", "age"]], "'age' is in two groups"),
        ([["age", "shops"], ["size"]], "nearest are 'shop'"),
        ("column", "groups must be one of 'columns'"),
    ]:
        with pytest.raises(ValueError, match=message):
            torch_ca.GroupLasso(groups=groups).fit(SHOPS, Y)


def test_settings_by_column_reach_levels_that_a_rank_lacks(ranks):
    for model in (
        torch_ca.GroupLasso(0.1, groups="columns", penalty_weights={"shop": 0.1}, tol=1e-12),
        torch_ca.LinearModel(penalty=L2(0.1, lower={"shop": 0.2}, upper={"shop[north]": 0.2}), tol=1e-12),
    ):
        for found in ranks(3, fit_on, model, SHOPS, Y):
            assert found.coef_ == pytest.approx(model.fit(SHOPS, Y).coef_, abs=1e-5)
    assert found.coef_[3] == 0.2 == found.coef_[2:].min()


def on_own_columns(group, weights):
    columns = FRAME.iloc[:, :1] if torch.distributed.get_rank(group) == 0 else FRAME.iloc[:, 1:]
    return coefficients(torch_ca.Lasso(0.1), torch_ca.shard(columns, "columns", group), penalty_weights=weights)


def test_labels_reach_the_columns_of_other_ranks(ranks):
    for found in ranks(2, on_own_columns, shuffled(WEIGHTS)):
        assert found == pytest.approx(coefficients(torch_ca.Lasso(0.1), X, penalty_weights=WEIGHTS), abs=1e-6)


def test_labels_that_match_nothing_are_never_passed_over_in_silence():
    for weights, message in [
        ({"Bonsu": 0}, "label 'Bonsu'.* nearest are 'bonus'\\."),
        ({"zip": 0}, "label 'zip'.* names are 'power', 'age'"),
        (shuffled(WEIGHTS).drop("age"), "no value for 'age'"),
        (pd.Series(WEIGHTS, ["age", "age", "power", "size"]), "twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            torch_ca.Lasso(penalty_weights=weights).fit(FRAME, Y)
    with pytest.warns(UserWarning, match="taken in order"):
        found = coefficients(torch_ca.Lasso(0.1), X, penalty_weights=pd.Series(WEIGHTS, FRAME.columns))
    np.testing.assert_array_equal(found, coefficients(torch_ca.Lasso(0.1), X, penalty_weights=WEIGHTS))


def assert_first_is_left_out(found, without):
    assert not found[..., 0].any() and found[..., 1:] == pytest.approx(without, abs=1e-4)


@pytest.mark.parametrize(("model", "y"), WEIGHTED)
def test_an_infinite_weight_is_a_dropped_column(model, y):
    found = coefficients(model, X, y, penalty_weights=[np.inf, 0, 1, 2])
    assert_first_is_left_out(found, coefficients(model, X[:, 1:], y, penalty_weights=[0, 1, 2]))


@pytest.mark.parametrize(
    ("name", "solver"), [(name, solver) for name in ("lasso", "ridge", "group-lasso") for solver in MODELS[name][1]]
)
def test_with_every_solver(name, solver):
    groups = [{"groups": [0, 1, 1, 2]}, {"groups": [1, 1, 2]}] if name == "group-lasso" else [{}, {}]
    weights = [np.inf, 1, 2] if name == "group-lasso" else [np.inf, 1, 1, 2]
    found = make(name, solver, penalty_weights=weights, **groups[0]).fit(X, Y)
    assert_first_is_left_out(found.coef_, make(name, penalty_weights=weights[1:], **groups[1]).fit(X[:, 1:], Y).coef_)


@pytest.mark.parametrize("penalty", [L2(0.0), L2(0.1), ElasticNet(0.05, positive=True)], ids=["none", "L2", "net"])
@pytest.mark.parametrize("loss", [losses.Squared(), losses.Huber(1.0), losses.Hinge(), losses.Softmax()], ids=repr)
def test_with_any_loss(loss, penalty):
    y = Y if loss.target_kind == "real" else np.digitize(Y, [0.5, 2])
    found = coefficients(torch_ca.LinearModel(loss, replace(penalty, weights=[np.inf, 1, 1, 1])), X, y)
    without = coefficients(torch_ca.LinearModel(loss, penalty), X[:, 1:], y)
    if loss.target_kind == "classes" and not penalty.alpha:  # only the differences between classes are determined
        assert not found[:, 0].any()
        found, without = found - found[0], without - without[0]
    assert_first_is_left_out(found, without)


def test_the_adaptive_lasso_is_a_lasso_on_scaled_columns():
    for alpha in (0.5, 50.0):  # the second leaves no feature at all
        sizes = np.abs(linear_model.Lasso(alpha).fit(X, Y).coef_)
        expected = linear_model.Lasso(0.1, tol=1e-12).fit(X * sizes, Y).coef_ * sizes
        weights = 1 / torch.tensor(sizes)
        assert weights.isinf().any()
        assert coefficients(torch_ca.Lasso(0.1), X, penalty_weights=weights) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="weight is infinite"):
        torch_ca.LinearModel(penalty=L1(0.1, weights=[np.inf, 1, 1, 1], lower=0.5)).fit(X, Y)


@pytest.mark.parametrize(
    ("reply", "stops"),
    [(np.True_, True), (torch.tensor(True), True), (np.array([True]), True), (np.False_, False), (1, False)],
)
def test_a_callback_stops_a_fit_with_any_kind_of_true(reply, stops):
    result = torch_ca.LogisticRegression(callback=lambda row: reply).fit(X, Y > 1).result_
    assert (result.rounds == 0) == stops and result.converged != stops


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (torch_ca.LassoCV(cv=2, alphas=5), Y),
        (torch_ca.LogisticRegressionCV(Cs=2, cv=2, scoring="neg_log_loss"), Y > 1),
        (torch_ca.LinearSVC(class_weight="balanced"), np.digitize(Y, [0.5, 2])),  # each class by itself
        (torch_ca.SVC(probability=True), Y > 1),
    ],
)
def test_a_stop_that_leaves_solves_undone_is_told_once(model, y):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.set_params(callback=lambda row: row["round"] > 0).fit(X, y)
    (warning,) = (one for one in seen if one.category is ConvergenceWarning)
    assert "never ran" in str(warning.message) and not model.result_.converged
