"""A checkpoint gives this problem's answer or a refusal, for every estimator that takes one."""

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit
from support import problem, scores, unconverged

import torch_ca
from torch_ca import Checkpoint, losses, penalties
from torch_ca.cli import write_archive

X, Y = problem(45, 8)
SETTINGS = {
    "LinearModel": {"loss": losses.Huber(1.0), "penalty": penalties.L1(0.02)},
    "LinearModelCV": {"penalty": penalties.L1(1.0), "alphas": 3, "eps": 0.1, "cv": 2},
    "LogisticRegressionCV": {"Cs": [0.3, 3.0], "cv": 2, "scoring": "neg_log_loss"},
    "KernelRidge": {"kernel": "rbf", "solver": "cg"},
    "RidgeCV": {"cv": 2},
    **dict.fromkeys(["LassoCV", "ElasticNetCV"], {"alphas": 4, "cv": 2}),
    **dict.fromkeys(["Lasso", "ElasticNet", "GroupLasso", "QuantileRegressor"], {"alpha": 0.02}),
    **dict.fromkeys(["MultiTaskLasso", "MultiTaskElasticNet"], {"alpha": 0.05}),
}
NAMES = [name for name in torch_ca.__all__ if hasattr(getattr(torch_ca, name), "get_params")]


def case(name, **settings):
    model = getattr(torch_ca, name)(**SETTINGS.get(name, {}), tol=1e-10).set_params(**settings)
    if is_classifier(model):
        return model, np.digitize(Y, np.quantile(Y, [0.3, 0.6]))
    if name.startswith("MultiTask") or name in ("Ridge", "KernelRidge"):
        return model, np.c_[Y, X[:, 4] - Y]
    return model, np.exp(Y / 4)


def interrupt(model, after, *arguments, **keywords):
    rows = []

    def callback(row):
        rows.append(row)
        if len(rows) > after:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        clone(model).set_params(callback=callback).fit(*arguments, **keywords)


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_interrupted_anywhere_resumes_to_the_uninterrupted_answer(name, tmp_path):
    (model, y), rows = case(name), []
    whole = clone(model).set_params(callback=rows.append).fit(X, y)
    for after in np.random.default_rng(NAMES.index(name)).choice(len(rows), min(len(rows), 2), replace=False):
        model.set_params(checkpoint=Checkpoint(tmp_path / f"{after}", every=0))
        interrupt(model, after, X, y)
        np.testing.assert_allclose(scores(model.fit(X, y), X), scores(whole, X), atol=1e-4)
    again = []
    np.testing.assert_array_equal(scores(model, X), scores(clone(model).set_params(callback=again.append).fit(X, y), X))
    assert not again


@pytest.mark.parametrize("name", NAMES)
def test_watching_changes_no_bit(name, tmp_path):
    model, y = case(name, tol=1e-4)
    plain = clone(model).fit(X, y)
    model.set_params(verbose=True, callback=len, checkpoint=Checkpoint(tmp_path / "c", every=0)).fit(X, y)
    assert (model.result_.solver, model.result_.rounds) == (plain.result_.solver, plain.result_.rounds)
    np.testing.assert_array_equal(scores(model, X), scores(plain, X))


@pytest.mark.parametrize("name", NAMES)
def test_any_changed_input_gives_a_refusal_or_the_new_answer(name, tmp_path):
    (model, y), random = case(name, checkpoint=tmp_path / "c"), np.random.default_rng(NAMES.index(name))
    model.fit(X, y, np.ones(len(y)))
    other_X, other_y, weights = X.copy(), y.copy(), np.ones(len(y))
    other_X[random.integers(len(X)), random.integers(8)] += 0.5
    other_y[[0, -1]] = y[[np.argmin(Y), np.argmax(Y)]]
    weights[random.integers(len(y))] = 2
    for arguments in [(other_X, y), (X, other_y), (X, y, weights), (X[:, ::-1], y)]:
        with pytest.raises(ValueError, match="of other data"):
            model.fit(*arguments)
    for setting in {"alpha", "C", "fit_intercept", "standardize", "epsilon", "cv"} & model.get_params().keys():
        old = getattr(model, setting)
        with pytest.raises(ValueError, match=f"{setting} = "):
            clone(model).set_params(**{setting: not old if isinstance(old, bool) else old + 1}).fit(X, y)


def test_a_path_and_a_fit_that_share_a_checkpoint_each_get_their_own_answer(tmp_path):
    plain = torch_ca.LinearModel(losses.Squared(), penalties.L1(0.01), tol=1e-10)
    saved = clone(plain).set_params(checkpoint=tmp_path / "c")
    for alphas in ([1.0, 0.5], [0.3, 0.2, 0.1], [0.3, 0.25]):
        np.testing.assert_allclose(saved.path(X, Y, alphas)[1], plain.path(X, Y, alphas)[1], atol=1e-5)
        np.testing.assert_allclose(saved.fit(X, Y).coef_, plain.fit(X, Y).coef_, atol=1e-5)


@pytest.mark.parametrize("cv", [KFold(3, shuffle=True), ShuffleSplit(3, random_state=np.random.RandomState(0))])
def test_unseeded_folds_are_those_of_the_interrupted_run(cv, tmp_path):
    model = torch_ca.LassoCV(alphas=5, cv=cv, solver="s-step", tol=1e-9)
    np.random.seed(1)
    expected = clone(model).fit(X, Y).mse_path_
    np.random.seed(1)
    interrupt(model.set_params(checkpoint=Checkpoint(tmp_path / "c", 0)), 12, X, Y)
    if cv.random_state is not None:
        cv.random_state.seed(5)
    np.testing.assert_allclose(model.fit(X, Y).mse_path_, expected, rtol=1e-3)


def test_other_groups_and_other_splits_are_refused(tmp_path):
    model = torch_ca.LassoCV(alphas=3, cv=GroupKFold(3), checkpoint=tmp_path / "c").fit(X, Y, groups=np.arange(45) % 5)
    with pytest.raises(ValueError, match="other folds"):
        model.fit(X, Y, groups=np.arange(45) // 9)
    model.set_params(cv=KFold(3).split(X), checkpoint=tmp_path / "d").fit(X, Y)
    with pytest.raises(ValueError, match="other folds"):
        model.set_params(cv=KFold(3, shuffle=True, random_state=0).split(X)).fit(X, Y)


def test_a_column_of_timestamps_hides_no_change_in_another(tmp_path):
    stamped = np.c_[X, 1.7e15 + 1e6 * np.arange(45)]
    model = torch_ca.Ridge(checkpoint=tmp_path / "c").fit(stamped, Y)
    for column in (X[::-1, 0], 2 * X[:, 0]):
        with pytest.raises(ValueError, match="X differs"):
            model.fit(np.c_[column, stamped[:, 1:]], Y)


def test_code_of_the_caller_s_is_never_taken_to_be_the_same(tmp_path):
    class Scaled(losses.Loss):
        def value(self, scores, targets):
            return factor * (scores - targets) ** 2

    for factor in (1.0, 0.01):
        for model in (
            torch_ca.SVR(kernel=lambda a, b: factor * (a @ b.T + 1) ** 2, tol=1e-9),  # noqa: B023
            torch_ca.LinearModel(Scaled(), penalties.L2(0.1), tol=1e-9),
        ):
            saved = clone(model).set_params(checkpoint=tmp_path / type(model).__name__).fit(X, Y)
            assert saved.result_.objective == pytest.approx(model.fit(X, Y).result_.objective, rel=1e-6)


def test_nothing_is_written_that_cannot_be_read(tmp_path):
    for model in (torch_ca.LinearSVC(C=np.float64(1)), torch_ca.Lasso(0.1, tol=np.float64(1e-4), max_iter=np.int64(9))):
        model.set_params(checkpoint=tmp_path / type(model).__name__)
        np.testing.assert_array_equal(model.fit(X, Y > 1).coef_, clone(model).fit(X, Y > 1).coef_)
    with pytest.raises(ValueError, match="could not be read back"):
        write_archive(tmp_path / "bad", "run", 1, {"array": np.zeros(2)})
    assert not (tmp_path / "bad").exists()


def test_many_targets_resume_within_their_solve(tmp_path):
    model, rounds = torch_ca.Ridge(solver="cg", tol=1e-12, max_iter=2, checkpoint=tmp_path / "c"), []
    with unconverged():
        assert model.fit(X, np.c_[Y, X[:, 0] ** 2]).n_iter_ == 2
    model.set_params(max_iter=None, callback=lambda row: rounds.append(row["round"])).fit(X, np.c_[Y, X[:, 0] ** 2])
    assert rounds[0] == 2 and rounds[-1] <= 10 and model.result_.converged


WIDE = np.c_[X, X**2]
TARGETS = np.stack([Y * (1 + k) + 3 * X[:, k % 8] for k in range(30)], 1)
SEARCHES = {
    "paths": (torch_ca.LassoCV(alphas=4, cv=2, alpha_per_target=True), TARGETS[:, :9], {}),
    "ridges": (torch_ca.RidgeCV([0.1, 3.0, 100.0], cv=3, alpha_per_target=True), TARGETS, {}),
    "patience": (torch_ca.LogisticRegressionCV(Cs=8, cv=2, scoring="neg_log_loss", patience=1), Y > 1, {}),
    "validation": (torch_ca.LassoCV(alphas=5), Y, {"validation": (WIDE[:9] + 0.1, Y[:9])}),
    "labels": (torch_ca.LinearSVC(), (TARGETS[:, :9] > np.median(TARGETS[:, :9], 0)).astype(int), {}),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_many_outputs_and_searches_resume(name, tmp_path):
    model, y, keywords = SEARCHES[name]
    model, rows = clone(model).set_params(tol=1e-10), []
    whole = clone(model).set_params(callback=rows.append).fit(WIDE, y, **keywords)
    for after in (len(rows) // 2, len(rows) - 1):
        model.set_params(checkpoint=Checkpoint(tmp_path / f"{after}", every=0))
        interrupt(model, after, WIDE, y, **keywords)
        again = []
        resumed = clone(model).set_params(callback=again.append).fit(WIDE, y, **keywords)
        np.testing.assert_allclose(scores(resumed, WIDE), scores(whole, WIDE), atol=1e-3)
    assert len(again) < len(rows) or name == "labels"  # which are one solve
