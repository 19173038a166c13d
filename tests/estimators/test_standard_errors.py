"""Standard errors against statsmodels, and the reference levels that they need."""

import warnings

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.base import clone
from support import part_of

import torch_ca
from torch_ca import coef_table, losses
from torch_ca._cli.main import main
from torch_ca.penalties import L2

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:cov_type not fully supported")

N = 403
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RANDOM.normal(45, 12, N),
        "region": np.sort(RANDOM.choice(["east", "north", "south"], N)),
        "year": RANDOM.integers(2018, 2025, N),
        "fuel": pd.Categorical(RANDOM.choice(["petrol", "diesel"], N), ["petrol", "diesel"]),
    }
)
NAMES = ["age", "region[north]", "region[south]", "year", "fuel[diesel]"]
X = np.c_[FRAME.age, FRAME.region == "north", FRAME.region == "south", FRAME.year, FRAME.fuel == "diesel"]
DESIGN = sm.add_constant(X)
OFFSET = RANDOM.normal(0, 0.3, N)
SCORES = (X - X.mean(0)) @ [0.02, 0.5, -0.3, 0.1, 0.2] + OFFSET
COUNTS = RANDOM.poisson(np.exp(SCORES))
COSTS = RANDOM.gamma(2, np.exp(SCORES))
CLASSES = np.digitize(SCORES + RANDOM.logistic(size=N), [-0.7, 0.7])
WEIGHTS = RANDOM.uniform(0.2, 3, N)
CLUSTERS = RANDOM.integers(40, size=N)
FAMILIES = {
    "normal": (torch_ca.LinearRegression(), SCORES + RANDOM.normal(size=N), sm.families.Gaussian()),
    "logistic": (torch_ca.LogisticRegression(penalty=None), CLASSES == 2, sm.families.Binomial()),
    "poisson": (torch_ca.PoissonRegressor(alpha=0), COUNTS, sm.families.Poisson()),
    "gamma": (torch_ca.GammaRegressor(alpha=0), COSTS, sm.families.Gamma(sm.families.links.Log())),
    "tweedie": (torch_ca.TweedieRegressor(power=1.4, alpha=0), COSTS * COUNTS, sm.families.Tweedie(var_power=1.4)),
}


def fitted_table(model, features, y, weights=None, offset=None, **options):
    model = clone(model).set_params(drop_first=True).fit(features, y, weights, offset=offset)
    return coef_table(model, features, y, weights, offset=offset, **options)


def assert_same(table, expected, rtol=1e-5):
    theirs = expected.params, expected.bse, expected.tvalues, expected.pvalues, *expected.conf_int().T
    assert list(table) == ["coef", "std_err", "z", "p_value", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(table.to_numpy().T, theirs, rtol=rtol, atol=1e-6)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_at_the_default_tolerance_has_the_table_of_statsmodels(family, weights):
    model, y, theirs = FAMILIES[family]
    model = clone(model).set_params(drop_first=True).fit(FRAME, y, weights, offset=OFFSET)
    before = model.coef_.copy()
    glm = sm.GLM(y, DESIGN, theirs, offset=OFFSET, var_weights=weights)
    for cov_type, options in {"nonrobust": {}, "HC0": {}, "cluster": {"groups": CLUSTERS}}.items():
        table = coef_table(model, FRAME, y, weights, offset=OFFSET, cov_type=cov_type, **options)
        expected = glm.fit(tol=1e-13, cov_type=cov_type, cov_kwds=options)
        assert_same(table, expected)
    assert list(table.index) == ["intercept", *NAMES] and (model.coef_ == before).all()
    found = [table.attrs[name] for name in ("deviance", "aic", "bic", "dispersion")]
    assert found == pytest.approx([expected.deviance, expected.aic, expected.bic_llf, expected.scale])


@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, np.float32])
@pytest.mark.parametrize("intercept", [True, False])
def test_hc1_for_any_storage_and_for_targets_far_from_zero(form, intercept):
    y = FAMILIES["normal"][1] + 1e6 * intercept
    table = fitted_table(torch_ca.LinearRegression(fit_intercept=intercept), form(X), y, cov_type="HC1")
    assert_same(table, sm.OLS(y, DESIGN if intercept else X).fit(cov_type="HC1"), rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_whole_weights_are_repeated_rows_unless_they_are_called_variances(cov_type):
    model, y, family = FAMILIES["gamma"]
    counts = np.where(CLUSTERS == 0, 0, WEIGHTS.round()).astype(int)
    rows = np.repeat(np.arange(N), counts)
    groups = [CLUSTERS, CLUSTERS[rows]] if cov_type == "cluster" else [None, None]
    found = fitted_table(model, X, y, counts, cov_type=cov_type, groups=groups[0])
    expected = fitted_table(model, X[rows], y[rows], cov_type=cov_type, groups=groups[1])
    pd.testing.assert_frame_equal(found, expected)
    assert found.attrs["bic"] == pytest.approx(expected.attrs["bic"]) and found.attrs["weight_type"] == "frequency"
    if cov_type == "nonrobust":
        kept = counts > 0
        means = sm.GLM(y[kept], DESIGN[kept], family, var_weights=counts[kept]).fit(tol=1e-13)
        assert_same(fitted_table(model, X, y, counts, weight_type="variance"), means)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_softmax_is_compared_with_its_first_class(cov_type):
    expected = sm.MNLogit(CLASSES, DESIGN).fit(disp=0, cov_type=cov_type)
    table = fitted_table(
        torch_ca.LogisticRegression(penalty=None), X, np.array(list("abc"))[CLASSES], cov_type=cov_type
    )
    np.testing.assert_allclose(table.loc[["b", "c"], "coef"], expected.params.T.ravel(), rtol=1e-5)
    np.testing.assert_allclose(table["std_err"], expected.bse.T.ravel(), rtol=1e-5)
    assert (table.attrs["aic"], table.attrs["bic"]) == pytest.approx((expected.aic, expected.bic))


@pytest.mark.parametrize(
    "model",
    [
        torch_ca.Ridge(200.0),
        torch_ca.Ridge(200.0, standardize=True),
        torch_ca.RidgeCV([200.0], standardize=True),
        torch_ca.ElasticNetCV(alphas=[200 / N], l1_ratio=0, cv=2),
        torch_ca.LinearModelCV(alphas=[200 / N], cv=2),
    ],
)
def test_a_ridge_has_the_variance_of_its_linear_estimator(model):
    y = FAMILIES["normal"][1]
    ridge = 200 * np.r_[0, X.var(0) if model.standardize else np.ones(5)]
    estimator = np.linalg.pinv(np.r_[DESIGN, np.diag(ridge**0.5)])[:, :N]
    variance = np.sum((y - DESIGN @ estimator @ y) ** 2) / (N - np.trace(estimator @ DESIGN))
    with pytest.warns(UserWarning, match="The penalty shrinks"):
        table = fitted_table(model, FRAME, y)
    np.testing.assert_allclose(table["coef"], estimator @ y, rtol=1e-6)
    np.testing.assert_allclose(table["std_err"], np.sqrt(variance * np.square(estimator).sum(1)), rtol=1e-6)


def test_a_penalised_softmax_has_the_sandwich_of_its_own_objective():
    features = np.c_[np.ones(N), X[:, [1, 4]]]
    model = torch_ca.LogisticRegressionCV(Cs=[0.02], cv=2, scoring="neg_log_loss", tol=1e-12).fit(
        features[:, 1:], CLASSES
    )
    own = np.c_[model.intercept_, model.coef_]
    chances = softmax(features @ own.T, 1)
    information = sum(
        np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in zip(chances, features, strict=True)
    )
    contrasts = np.kron(np.c_[-np.ones(2), np.eye(2)], np.eye(3))
    influence = contrasts @ np.linalg.pinv(information + np.diag([0, 50, 50] * 3), 1e-10)
    with pytest.warns(UserWarning, match="The penalty shrinks"):
        table = coef_table(model, features[:, 1:], CLASSES)
    np.testing.assert_allclose(table["coef"], contrasts @ own.ravel(), atol=1e-5)
    np.testing.assert_allclose(table["std_err"] ** 2, np.diag(influence @ information @ influence.T), rtol=1e-5)


def test_a_warning_says_when_the_penalty_and_not_the_data_holds_a_coefficient():
    with pytest.warns(UserWarning, match="The penalty shrinks"):  # the classes are separated, so robust errors are tiny
        fitted_table(torch_ca.LogisticRegression(C=1e4, tol=1e-10), X, X[:, 4] == 1, cov_type="HC0")
    fitted_table(torch_ca.LogisticRegression(), X, CLASSES == 2)  # any warning is an error here


def test_class_weights_get_robust_errors():
    model, y, family = FAMILIES["logistic"]
    model = clone(model).set_params(class_weight={True: 5})
    table = fitted_table(model, X, y)
    expected = sm.GLM(y, DESIGN, family, var_weights=np.where(y, 5, 1)).fit(cov_type="HC0")
    np.testing.assert_allclose(table["std_err"], expected.bse * np.sqrt(N / (N - 6)), rtol=1e-5)
    assert table.attrs["cov_type"] == "HC1" and np.isnan(table.attrs["aic"])
    with pytest.raises(ValueError, match="class_weight the fit is no likelihood"):
        fitted_table(model, X, y, cov_type="nonrobust")


def test_independent_outputs_are_stacked():
    targets = pd.DataFrame({"cost": COSTS, "count": COUNTS})
    assert_same(
        fitted_table(torch_ca.LinearRegression(), X, targets).loc["count"], sm.OLS(COUNTS, DESIGN).fit(use_t=False)
    )
    for model in (torch_ca.LinearSVC(C=0.1), torch_ca.RidgeClassifier()):
        pd.testing.assert_frame_equal(fitted_table(model, X, CLASSES).loc[2], fitted_table(model, X, CLASSES == 2))


class PseudoHuber(losses.Loss):
    def value(self, scores, targets):
        return torch.sqrt(1 + (scores - targets) ** 2) - 1


def test_robust_losses_have_the_errors_of_m_estimators():
    features = np.c_[np.ones(N), X[:, [1, 4]]]
    table = fitted_table(torch_ca.LinearModel(losses.Huber(1.0)), features[:, 1:], COSTS)
    residuals = COSTS - features @ table["coef"]
    spread = np.sum(residuals.clip(-1, 1) ** 2) / (N - 3) / np.mean(abs(residuals) < 1) ** 2
    np.testing.assert_allclose(table["std_err"] ** 2, spread * np.diag(np.linalg.inv(features.T @ features)))

    table = fitted_table(torch_ca.LinearModel(PseudoHuber()), features[:, 1:], COSTS, cov_type="HC0")
    best = minimize(lambda w: np.hypot(1, COSTS - features @ w).sum(), np.zeros(3)).x
    residuals = COSTS - features @ best
    influence = np.linalg.solve(features.T / np.hypot(1, residuals) ** 3 @ features, features.T)
    errors = np.linalg.norm(influence * residuals / np.hypot(1, residuals), axis=1)
    np.testing.assert_allclose(table[["coef", "std_err"]].T, [best, errors], atol=1e-5)


def test_an_infinite_penalty_weight_chooses_the_reference():
    model = torch_ca.PoissonRegressor(alpha=0, penalty_weights={"region[east]": np.inf, "fuel[petrol]": np.inf})
    table = coef_table(model.fit(FRAME, COUNTS), FRAME, COUNTS)
    assert list(table.index[table["std_err"].isna()]) == ["region[east]", "fuel[petrol]"]
    assert_same(table.dropna(), sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit())


def test_a_loose_fit_is_finished_and_said_to_be_loose():
    with pytest.warns(UserWarning, match="standard errors from it"):
        table = fitted_table(torch_ca.PoissonRegressor(alpha=0, callback=lambda row: True), X, COUNTS)
    assert_same(table, sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit())


@pytest.mark.parametrize("callback", [None, lambda row: True], ids=["far out on the tail", "at zero"])
@pytest.mark.parametrize("is_reference", [False, True])
def test_a_level_with_no_claims_has_no_error_and_spoils_no_other(is_reference, callback):
    is_new = np.arange(N) % 50 == 0
    model = torch_ca.PoissonRegressor(alpha=0, callback=callback)
    with pytest.warns(UserWarning) as seen:
        table = fitted_table(model, FRAME.assign(kind=is_new != is_reference), COUNTS * ~is_new, cov_type="HC0")
    assert "no unique optimum for kind," in str(seen[0].message)
    assert list(table.index[table["p_value"].isna()]) == ["intercept"] * is_reference + ["kind"]
    expected = sm.GLM(COUNTS[~is_new], DESIGN[~is_new], sm.families.Poisson()).fit(cov_type="HC0")
    np.testing.assert_allclose(table.loc[NAMES, "std_err"], expected.bse[1:], rtol=1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_separated_classes_have_no_errors(classes):
    labels = np.digitize(X[:, 0], [40, 50][: classes - 1])
    with warnings.catch_warnings(action="ignore"):
        model = torch_ca.LogisticRegression(penalty=None).fit(X[:, :1], labels)
    with pytest.warns(UserWarning, match="no unique optimum for x0"):
        assert coef_table(model, X[:, :1], labels, cov_type="HC0")["std_err"].isna().all()


@pytest.mark.parametrize(
    ("model", "features", "message"),
    [
        (torch_ca.Lasso(0.01), X, "selects features"),
        (torch_ca.Ridge(positive=True), X, "bounds"),
        (torch_ca.LinearModel(losses.Quantile(), L2(1.0)), X, "no Hessian"),
        (torch_ca.KernelRidge(), X, "linear models"),
        (torch_ca.Ridge(), sp.eye(N, 20_000), "20,001 coefficients takes 3.0 GiB"),
        (torch_ca.LinearRegression(), FRAME, "the levels of region, the levels of fuel. .* drop_first=True"),
        (torch_ca.LogisticRegression(penalty=None), np.c_[X, X[:, 3] - X[:, 0]], "infinite: x0, x3, x5\\."),
        (torch_ca.PoissonRegressor(alpha=0), np.c_[X, np.full(N, 0.1), np.zeros(N)], "infinite: x5, x6\\."),
    ],
)
def test_what_has_no_standard_errors_is_refused(model, features, message):
    y = CLASSES // 2
    with warnings.catch_warnings(action="ignore"):
        model.fit(features, y)
    with pytest.raises(ValueError, match=message):
        coef_table(model, features, y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"offset": None}, "Give the X, y, sample_weight and offset of the fit"),
        ({"sample_weight": None}, "was .* in its fit"),
        ({"y": COUNTS[::-1]}, "was .* in its fit"),
        ({"X": X[:, :4]}, "4 features"),
        ({"cov_type": "hc1"}, "cov_type must be one of"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"groups": np.zeros(N)}, "one cluster"),
        ({"groups": CLUSTERS[1:]}, "groups has shape"),
        ({"groups": np.r_[np.nan, CLUSTERS[1:]]}, "missing label"),
    ],
)
def test_data_other_than_the_fits_is_refused(change, message):
    arguments = {"X": X, "y": COUNTS, "sample_weight": WEIGHTS, "offset": OFFSET}
    model = torch_ca.PoissonRegressor().fit(**arguments)
    with pytest.raises(ValueError, match=message):
        coef_table(model, **arguments | change)


def on_ranks(group, features, family, by, cuts):
    model, y = FAMILIES[family][:2] if family in FAMILIES else (torch_ca.LogisticRegression(), CLASSES)
    part, rows = part_of(group, features, np.arange(N), by, cuts)
    labels = CLUSTERS[rows].astype([int, float, str][torch.distributed.get_rank(group)])
    kinds = [{}, {"cov_type": "HC1"}, {"groups": labels}]
    return [fitted_table(model, part, y[rows], WEIGHTS[rows], **options) for options in kinds]


@pytest.mark.parametrize(
    ("features", "family", "by", "cuts"),
    [
        (FRAME, "tweedie", "rows", [0, 30, 250, N]),
        (X, "softmax", "rows", [0, 0, 99, N]),
        (X, "normal", "columns", None),
    ],
)
def test_ranks_give_the_table_of_one_process_with_clusters_that_span_them(ranks, features, family, by, cuts):
    model, y = FAMILIES[family][:2] if family in FAMILIES else (torch_ca.LogisticRegression(), CLASSES)
    expected = [
        fitted_table(model, features, y, WEIGHTS, **kind) for kind in ({}, {"cov_type": "HC1"}, {"groups": CLUSTERS})
    ]
    for tables in ranks(3, on_ranks, features, family, by, cuts):
        for found, table in zip(tables, expected, strict=True):
            pd.testing.assert_frame_equal(found, table)
            assert found.attrs == pytest.approx(table.attrs)


def refusals(group):
    part, rows = part_of(group, FRAME, np.arange(N))
    model = torch_ca.LinearRegression().fit(part, COSTS[rows])
    with pytest.raises(ValueError, match="groups has shape"):
        coef_table(model, part, COSTS[rows], groups=CLUSTERS[rows][torch.distributed.get_rank(group) :])
    with pytest.raises(ValueError, match="the levels of region"):
        coef_table(model, part, COSTS[rows])


def test_all_ranks_refuse_together(ranks):
    ranks(2, refusals)


def test_a_reference_level_has_no_coefficient_in_any_form_of_the_model(tmp_path):
    frame = FRAME.assign(country="fr")  # its only level is its reference
    model = torch_ca.Ridge(30.0, drop_first=True).fit(frame, COSTS)
    expected = torch_ca.Ridge(30.0).fit(X, COSTS).predict(X)
    model.save(tmp_path / "m.pt")
    model.to_onnx(tmp_path / "m.onnx")
    inputs = {name: frame[name].to_numpy(float if name in ("age", "year") else object) for name in frame}
    (exported,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, inputs)
    for found in (model.predict(frame), torch_ca.load(tmp_path / "m.pt").predict(frame), exported):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert list(model.coef_names_) == NAMES
    grouped = torch_ca.GroupLasso(0.01, groups="columns", penalty_weights={"region": 1e3}, drop_first=True)
    assert (grouped.fit(frame, COSTS).coef_ == 0).tolist() == [False, True, True, False, False]


def test_a_warm_start_keeps_the_scores_when_the_reference_changes():
    model = torch_ca.PoissonRegressor(alpha=0.01, warm_start=True).fit(FRAME, COUNTS)
    expected = model.predict(FRAME)
    turned = FRAME.assign(region=pd.Categorical(FRAME.region, ["south", "east", "north"]))
    for frame in (FRAME, turned):
        model.set_params(drop_first=True, callback=lambda row: True).fit(frame, COUNTS)
        np.testing.assert_allclose(model.predict(frame), expected)


def test_the_command_prints_the_table_in_the_units_of_the_file(tmp_path, capsys):
    table = FRAME.assign(y=COUNTS, w=WEIGHTS, log=OFFSET, fuel=FRAME.fuel.where(CLUSTERS > 3))
    table.to_csv(tmp_path / "t.csv", index=False)
    data = f"--data {tmp_path}/t.csv --target y"
    main(f"fit poisson {data} --weight w --offset log --alpha 0 --standardize --errors HC0".split())
    said = capsys.readouterr().out
    design = np.c_[DESIGN[:, :-1], table.fuel.isna(), table.fuel == "petrol"]
    expected = sm.GLM(COUNTS, design, sm.families.Poisson(), OFFSET, var_weights=WEIGHTS).fit(cov_type="HC0")
    names = ["intercept", *NAMES[:-1], "fuel[(missing)]", "fuel[petrol]"]
    rows = {line.split()[0]: line.split()[1:3] for line in said.splitlines() if line}
    np.testing.assert_allclose(np.array([rows[name] for name in names], float).T, [expected.params, expected.bse], 1e-4)
    assert "region[east], fuel[diesel]" in said and "HC0, with variance weights" in said
    with pytest.raises(SystemExit):
        main(f"fit lasso {data} --errors --out {tmp_path}/m.pt".split())
    assert "selects features" in capsys.readouterr().err and not (tmp_path / "m.pt").exists()
