"""Named and precomputed kernels, and the probabilities of a support vector machine."""

import numpy as np
import pytest
from sklearn import kernel_ridge, svm
from sklearn.metrics import pairwise
from support import part_of, problem

import torch_ca

X, Y = problem(150, 3, 1.0)
KERNEL = pairwise.rbf_kernel(X, gamma=0.1)
CLASSES = np.digitize(Y, [0.5, 2])


@pytest.mark.parametrize("gamma", [None, 0.3])
def test_chi2_is_scikit_learns(gamma):
    counts = np.random.default_rng(0).poisson(0.7, (190, 23)) / 10
    kernel = pairwise.chi2_kernel(counts, counts[:150], gamma or 1.0)
    expected = kernel_ridge.KernelRidge(0.1, kernel="precomputed").fit(kernel[:150], Y).predict(kernel)
    model = torch_ca.KernelRidge(0.1, kernel="chi2", gamma=gamma).fit(counts[:150], Y)
    assert model.predict(counts) == pytest.approx(expected, abs=1e-6)
    expected = svm.SVR(kernel="precomputed", tol=1e-8).fit(kernel[:150], Y).predict(kernel)
    model = torch_ca.SVR(kernel="chi2", gamma=gamma, tol=1e-10).fit(counts[:150], Y)
    assert model.predict(counts) == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="negative"):
        model.predict(-counts)


@pytest.mark.parametrize("name", pairwise.kernel_metrics())
def test_each_named_kernel_is_scikit_learns_or_is_refused_as_indefinite(name):
    counts = np.abs(X)
    model = torch_ca.KernelRidge(kernel=name, gamma=0.5)
    if name in ("sigmoid", "additive_chi2"):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            model.fit(counts, Y)
    else:
        expected = kernel_ridge.KernelRidge(kernel=name, gamma=0.5).fit(counts, Y).predict(counts)
        assert model.fit(counts, Y).predict(counts) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rounded", [KERNEL.round(5), KERNEL.round(3), KERNEL.astype(np.float16)], ids=range(3))
def test_a_rounded_kernel_gives_libsvms_answer_and_a_warning(rounded):
    given = rounded.copy()
    for name, y, method in (("SVC", Y > 1, "decision_function"), ("SVR", Y, "predict")):
        expected = getattr(svm, name)(kernel="precomputed", tol=1e-6).fit(rounded, y)
        with pytest.warns(UserWarning, match="added to its diagonal"):
            found = getattr(torch_ca, name)(kernel="precomputed", tol=1e-8).fit(given, y)
        assert getattr(found, method)(given) == pytest.approx(getattr(expected, method)(rounded), abs=0.05)
    np.testing.assert_array_equal(given, rounded)


def test_rounding_is_repaired_in_a_kernel_too_large_to_check_whole():
    features, y = problem(1100, 3, 1.0)
    rounded = pairwise.rbf_kernel(features, gamma=0.1).round(5)
    with pytest.warns(UserWarning, match="added to its diagonal"):
        found = torch_ca.KernelRidge(kernel="precomputed", tol=1e-10).fit(rounded, y).predict(rounded)
    assert found == pytest.approx(rounded @ np.linalg.solve(rounded + np.eye(1100), y), abs=1e-3)


def test_what_rounding_cannot_explain_is_refused():
    for kernel, message in [(1 - KERNEL, "semidefinite"), (np.triu(KERNEL), "symmetric"), (KERNEL[1:], "square")]:
        with pytest.raises(ValueError, match=message):
            torch_ca.SVR(kernel="precomputed").fit(kernel, Y[-len(kernel) :])


def on_shards(group, model, rows, y):
    return model.fit(*part_of(group, rows, y))


def test_libsvms_layout_finds_the_columns_by_serial_number(ranks, tmp_path):
    numbered = np.c_[np.arange(1, 151), KERNEL]
    train = np.random.default_rng(0).permutation(150)[:100]
    peer = svm.SVC(kernel="precomputed", tol=1e-8).fit(KERNEL[train][:, train], CLASSES[train])
    model = torch_ca.SVC(kernel="precomputed", tol=1e-10)
    spread = ranks(2, on_shards, model, numbered[train], CLASSES[train])[0]
    model.fit(numbered[train], CLASSES[train]).save(tmp_path / "m.pt")
    for found in (model, spread, torch_ca.load(tmp_path / "m.pt")):
        assert found.decision_function(numbered) == pytest.approx(peer.decision_function(KERNEL[:, train]), abs=1e-3)
    expected = peer.fit(KERNEL, CLASSES).decision_function(KERNEL)
    assert model.fit(KERNEL, CLASSES).decision_function(KERNEL) == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("y", [Y > 1, CLASSES], ids=["two", "three"])
def test_probabilities_do_not_depend_on_the_scale_of_the_weights(y):
    unweighted = torch_ca.SVC(probability=True, tol=1e-9).fit(X, y).predict_proba(X)
    peer = svm.SVC(probability=True, random_state=0).fit(X, y).predict_proba(X)
    assert np.abs(unweighted - peer).mean() < 0.03  # their folds differ
    for scale in (1e-3, 1e3):
        model = torch_ca.SVC(C=1 / scale, probability=True, tol=1e-9).fit(X, y, np.full(150, scale))
        assert model.predict_proba(X) == pytest.approx(unweighted, abs=1e-3)
