"""Inputs that break other solvers, for every model and solver."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC
from support import MODELS, PAIRS, make, problem, scores, targets_for

import torch_ca
from torch_ca.solvers import DuHL, SStep, SySCD

every_pair = pytest.mark.parametrize(("name", "solver"), PAIRS)
SPARSE_PAIRS = [pair for pair in PAIRS if pair[0] in ("lasso", "group-lasso")]


def check_same(name, solver, X, y, other_X, *, other_y=None, weights=None, queries=None, **settings):
    """A fit to the other data, by this solver, predicts as the default solver's fit to the plain data does."""
    expected = scores(make(name, **settings).fit(X, y), X)
    fitted = make(name, solver, **settings).fit(other_X, y if other_y is None else other_y, weights)
    np.testing.assert_allclose(scores(fitted, X if queries is None else queries), expected, atol=5e-4)


def data_for(name, **options):
    X, y = problem(**options)
    return X, targets_for(make(name), y)


def untidy(X):
    """CSR with each entry split in two, in falling order, with explicit zeros and 64-bit indices."""
    matrix = sp.csr_matrix(X)
    matrix.data = np.hstack([X[:, ::-1] / 4, 3 * X[:, ::-1] / 4]).ravel()
    matrix.indices = np.tile(np.arange(X.shape[1])[::-1], 2 * len(X))
    matrix.indptr = np.arange(len(X) + 1) * 2 * X.shape[1]
    matrix.has_canonical_format = True  # a stale flag must not be believed
    return matrix


@pytest.mark.parametrize(("name", "solver"), SPARSE_PAIRS)
def test_scaling_y_and_alpha_scales_the_answer_in_the_same_rounds(name, solver):
    X, y = problem(60, 150)
    fits = [make(name, solver, alpha=0.1 * factor, tol=1e-6).fit(X, y * factor) for factor in (1, 1e-9, 3e11)]
    assert len({fit.n_iter_ for fit in fits}) == 1
    np.testing.assert_allclose([fits[1].coef_ / 1e-9, fits[2].coef_ / 3e11], [fits[0].coef_] * 2, atol=1e-7)


@pytest.mark.parametrize(("name", "solver"), [pair for pair in PAIRS if not is_classifier(make(pair[0]))])
def test_zero_targets_and_large_alphas_give_zeros_at_once(name, solver):
    X, y = problem()
    fits = [make(name, solver).fit(X, 0 * y)]
    if name == "lasso":
        top = np.abs(X.T @ (y - y.mean())).max() / len(y)
        fits += [make(name, solver, alpha=alpha).fit(X, y) for alpha in (top, 5 * top)]
    for fit in fits:
        assert fit.n_iter_ == 0 and fit.result_.relative_gap <= 1e-15
        assert not getattr(fit, "coef_", getattr(fit, "dual_coef_", None)).any()


@every_pair
def test_empty_constant_and_repeated_columns_and_empty_rows(name, solver):
    X, y = data_for(name)
    X[:4] = 0
    X[:, 6:9], X[:, 9], X[:, 10] = 0, 0.7, X[:, 0]
    check_same(name, solver, X, y, untidy(X))


@every_pair
def test_whole_number_weights_repeat_or_drop_rows(name, solver):
    X, y = data_for(name)
    counts = np.arange(60) % 3
    check_same(name, solver, X.repeat(counts, 0), y.repeat(counts), sp.csc_matrix(X), other_y=y, weights=counts)


@every_pair
def test_float32_far_from_the_origin_reaches_a_tight_tolerance(name, solver):
    X, y = data_for(name)
    far = (X + 10_000).astype(np.float32)
    settings = {"gamma": 0.1} if name == "svc" else {}
    check_same(name, solver, far.astype(float) - 10_000, y, far, queries=far, **settings)


@pytest.mark.parametrize("name", MODELS)
def test_every_container_gives_the_same_and_is_left_unchanged(name, tmp_path):
    X, y = data_for(name)
    X = np.round(2 * X)
    np.save(tmp_path / "X.npy", X)
    frozen, tensor = X.copy(), torch.tensor(X)
    frozen.flags.writeable = False
    forms = [X.astype(kind) for kind in (np.float32, np.int16, ">f8")] + [frozen, np.asfortranarray(X), X.tolist()]
    forms += [np.load(tmp_path / "X.npy", mmap_mode="r"), X.repeat(2, 1)[:, ::2], X[::-1].copy()[::-1], untidy(X)]
    forms += [sp.csr_array(X.astype(int)).asformat(kind) for kind in ("coo", "csc", "lil", "dok", "bsr")]
    forms += [
        tensor.clone().requires_grad_(),
        tensor.half(),
        tensor.to_sparse(),
        tensor.to_sparse_csr(),
        tensor.to_sparse_csc(),
    ]
    expected = scores(make(name).fit(X, y), X)
    for form in forms:
        before = form.data.copy() if getattr(form, "format", "") == "csr" else None
        np.testing.assert_allclose(scores(make(name).fit(form, torch.tensor(y)), form), expected, atol=1e-4)
        assert before is None or (form.data == before).all()
    assert (frozen == X).all() and (tensor.numpy() == X).all()
    check_same(name, "auto", (X > 0) * 1.0, y, X > 0)
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    assert list(make(name).fit(frame, pd.Series(y)).feature_names_in_) == list(frame)


@pytest.mark.parametrize("name", [name for name in MODELS if is_classifier(make(name))])
@pytest.mark.parametrize("labels", [[2, 4], ["no", "yes"], [False, True], ["c", "a", "b"]])
def test_predictions_are_the_callers_labels(name, labels):
    index = np.arange(60) % len(labels)
    X, y = problem()[0] / 4 + 4 * np.eye(12)[index], np.array(labels)[index]
    model = make(name, tol=1e-6).fit(X, y)
    assert (model.predict(X) == y).all() and model.predict(X).dtype == y.dtype
    assert not hasattr(model, "predict_proba") or model.predict_proba(X).shape == (60, len(labels))


@every_pair
def test_unscaled_features_converge_or_warn_once(name, solver):
    X, y = data_for(name)
    X[:, 5] = np.random.default_rng(0).integers(10**5, 10**7, 60)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = make(name, solver, tol=1e-6, max_iter=30).fit(X, y)
    messages = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    assert len(messages) == (not model.result_.converged) and np.isfinite(scores(model, X)).all()
    assert all("Scale the features" in message and "tol=1e-06" in message for message in messages)


@pytest.mark.parametrize("name", MODELS)
def test_bad_input_is_named(name):
    X, y = data_for(name)
    strength = "C" if is_classifier(make(name)) else "alpha"
    spoilt = lambda array, value: np.where(np.arange(array.size).reshape(array.shape) == 3, value, array)  # noqa: E731
    for word, arguments, settings in [
        ("X", (spoilt(X, np.nan), y), {}),
        ("X", (sp.csr_matrix(spoilt(X, np.inf)), y), {}),
        ("X", (X[:0], y[:0]), {}),
        ("y", (X, spoilt(y, np.nan)), {}),
        ("y", (X, y[1:]), {}),
        ("sample_weight", (X, y, -np.ones(60)), {}),
        ("sample_weight", (X, y, np.zeros(60)), {}),
        (strength, (X, y), {strength: -1}),
        ("tol", (X, y), {"tol": np.nan}),
        ("max_iter", (X, y), {"max_iter": 0}),
        ("solver", (X, y), {"solver": "best"}),
        ("memory_budget", (X, y), {"memory_budget": "lots"}),
    ]:
        with pytest.raises(ValueError, match=rf"\b{word}\b"):
            make(name).set_params(**settings).fit(*arguments)


def test_bad_solver_settings_are_named():
    for word, build in [
        ("s", lambda: SStep(0)),
        ("block_size", lambda: SStep(1, 1.5)),
        ("threads", lambda: SySCD(0)),
        ("refresh", lambda: DuHL(refresh=2)),
    ]:
        with pytest.raises(ValueError, match=f"^{word} must"):
            build()
    with pytest.raises(ValueError, match="s=1,000,000.*limit"):
        torch_ca.Lasso(solver=SStep(10**6)).fit(sp.eye(10**6), np.ones(10**6))


@pytest.mark.parametrize(("part", "value"), [("indices", 12), ("indices", -1), ("indptr", 10**6), ("indptr", -5)])
def test_damaged_index_arrays_never_reach_a_kernel(part, value):
    X, y = problem()
    X = sp.csr_matrix(X)
    getattr(X, part)[5] = value
    tensor = torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, check_invariants=False)
    for form in (X, tensor):
        with pytest.raises(ValueError, match="damaged sparse"):
            torch_ca.Lasso().fit(form, y)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_survives_pickling_cloning_and_saving(name, tmp_path):
    X, y = data_for(name)
    model = make(name, "s-step", tol=1e-4).fit(sp.csr_matrix(X), y)
    model.save(tmp_path / "model.pt")
    loaded = torch_ca.load(tmp_path / "model.pt")
    for other in (pickle.loads(pickle.dumps(model)), clone(model).fit(sp.csr_matrix(X), y), loaded):
        np.testing.assert_array_equal(scores(other, X), scores(model, X))
    assert loaded.get_params() == model.get_params() and loaded.result_ == model.result_


@pytest.mark.parametrize(("samples", "features"), [(1100, 700), (1500, 400)])
def test_separable_data_in_large_units_ends_on_a_method_that_suits_it(samples, features, monkeypatch):
    random = np.random.default_rng(0)
    X = random.normal(size=(samples, features))
    X, y = 100 * (X + X[:, :1]), X[:, 1:20].sum(1) > 0
    ours, hard_margin = torch_ca.LinearSVC().fit(X, y), SVC(kernel="linear", C=1e3, tol=1e-6).fit(X, y)
    least = pytest.approx((hard_margin.coef_**2).sum() / 2, rel=2e-3)
    assert ours.result_.solver in ("working set, dual", "interior point, primal") and ours.result_.objective == least
    assert torch_ca.LinearSVC(solver="interior-point").fit(X, y).result_.objective == least
    monkeypatch.setattr(torch_ca.solvers.InteriorPoint, "_offers", lambda task: [])  # as with too many features
    assert ours.fit(X, y).result_.solver == "working set, dual"
    assert ours.result_.objective == least


def test_a_close_regression_fit_is_not_taken_for_separated_classes():
    random = np.random.default_rng(0)
    X = random.normal(size=(1500, 400))
    X = 10 * (X + X[:, :1])
    model = torch_ca.LinearModel(torch_ca.losses.Huber(), torch_ca.penalties.L2(1e-4))
    result = model.fit(X, X @ random.normal(size=400) + 0.01 * random.normal(size=1500)).result_
    assert result.converged and "separated" not in result.plan
