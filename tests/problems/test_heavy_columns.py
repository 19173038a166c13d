"""Raw units and weak penalties: the corrected dual point, and Newton's method with conjugate gradients."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from support import fit_on, objective

import torch_ca
from torch_ca import losses, penalties
from torch_ca._problems.forms import composite


def in_raw_units(samples=1501, features=301, classes=2, unit=1e5):
    """Two one-hot tables of levels, beside two numbers in large units."""
    random = np.random.default_rng(0)
    levels = np.c_[random.integers(7, size=samples), 7 + random.zipf(1.3, samples) % (features - 9)]
    X = np.zeros((samples, features))
    X[np.arange(samples)[:, None], levels] = 1
    X[:, -2:] = random.random((samples, 2))
    scores = X @ random.normal(size=(features, classes)) + random.gumbel(size=(samples, classes))
    X[:, -2:] *= unit
    return sp.csr_matrix(X), scores.argmax(1)


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        (torch_ca.LogisticRegression(C=10), 2),
        (torch_ca.LogisticRegression(C=10, fit_intercept=False), 2),
        (torch_ca.LogisticRegression(C=1), 3),
        (torch_ca.LinearSVC(C=1), 2),
        (torch_ca.LinearModel(losses.Huber(0.3), penalties.L2(1e-3)), 2),
        (torch_ca.PoissonRegressor(alpha=1e-3), 3),
    ],
    ids=["logistic", "no intercept", "softmax", "squared hinge", "Huber", "Poisson"],
)
def test_a_good_answer_is_proved_good_although_its_gradient_is_large(model, classes, monkeypatch):
    X, y = in_raw_units(features=41, classes=classes)
    exact = clone(model).set_params(solver="newton", tol=1e-11).fit(X, y)
    least = exact.result_.objective

    def first_certificate():
        near = clone(exact).set_params(solver="cg", tol=1e-4, warm_start=True, callback=lambda row: True)
        near.__dict__.update({name: value for name, value in vars(exact).items() if name.endswith("_")})
        near.coef_ = exact.coef_ * np.r_[np.ones(40), 1.001]
        return near.fit(X, y).result_

    corrected = first_certificate()
    for name in ("moved_duals", "moved_slopes"):  # a correction that goes wrong leaves the slopes' own bound
        moved = getattr(composite, name)
        monkeypatch.setattr(composite, name, lambda *parts, moved=moved: -1e3 * moved(*parts))
    spoilt = first_certificate()
    monkeypatch.setattr(composite.Composite, "gap_if_corrected", lambda *_: np.inf)
    plain = first_certificate()
    assert corrected.rounds == plain.rounds == 0 and corrected.objective == plain.objective > least
    assert spoilt.gap == plain.gap
    assert corrected.objective - least <= corrected.gap and corrected.relative_gap < 1e-4 < 0.1 < plain.relative_gap


@pytest.mark.parametrize(("features", "size"), [(301, 3), (33_001, 3)])
def test_newton_s_products_hardly_grow_with_the_units_or_the_ranks(ranks, features, size):
    model = torch_ca.LogisticRegression(C=100, solver="cg")
    even = clone(model).fit(*in_raw_units(features=features, unit=1)).result_
    X, y = in_raw_units(features=features)
    fit = ranks(size, fit_on, model, X, y)[0]
    result = fit.result_
    assert result.converged and result.details["products"] <= 1.5 * even.details["products"] + 5
    assert result.collectives <= 3 * result.details["products"] + 12 * result.rounds + 40
    exact = clone(model).set_params(solver="working-set", tol=1e-7).fit(X, y)
    assert objective(model, fit, X, y) - objective(model, exact, X, y) <= result.gap
