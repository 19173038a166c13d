"""The causes of regret: a method that is not on offer, a cost that misses how work grows, a late hand-over."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from support import unconverged

import torch_ca
from torch_ca._comm.link import Link
from torch_ca._fitting import planner
from torch_ca._fitting.planner import ranked
from torch_ca._problems.forms.composite import Composite
from torch_ca._problems.smoothed import SmoothedLoss
from torch_ca.solvers import _SOLVERS, SySCD
from torch_ca.solvers._forecast import Forecast
from torch_ca.solvers._method import Form
from torch_ca.solvers._task import Cost, Task

RIDGE = {"least_squares": True, "has_dual": True}
LASSO = {"least_squares": True, "quadratic_penalty": False, "sparse_penalty": True}
HINGE = {"has_dual": True, "duals_at_bounds": True, "smooth": False}
TEXT = {"samples": 10**6, "features": 500_000, "entries": 8e7, "sparse": True}
TABLE = {"samples": 10**5, "features": 7000, "entries": 7e5, "sparse": True, "has_dual": True}


def dense(samples, features, **facts):
    return Task(samples=samples, features=features, entries=samples * features, sparse=False, **facts)


@pytest.mark.parametrize(
    ("task", "label"),
    [
        (dense(10**5, 50, **RIDGE), "Cholesky on least squares"),
        (dense(100, 10**5, **RIDGE, condition=1e5), "Cholesky on the dual"),
        (dense(10**5, 50, **LASSO), "the working set's whole Gram matrix on least squares"),
        (dense(500, 10**5, **LASSO), "the working set on least squares"),
        (dense(10**5, 400, outputs=100, condition=10), "quasi-Newton with a Gram preconditioner on the loss"),
        (
            dense(10**4, 50, duals_at_bounds=True, smooth=False, quadratic_penalty=False),
            "the interior point on the loss",
        ),
        (dense(60_000, 784, **HINGE, condition=0.7, ranks=2), "SySCD on the dual"),
        (dense(300, 800, **HINGE, condition=1e9), "the working set on the dual"),
        (Task(**TEXT, has_dual=True, threads=8), "SySCD with 8 threads on the dual"),
        (Task(**TABLE, condition=1e4), "Newton with conjugate gradients on the loss"),
        (Task(**TEXT, has_dual=True, over_budget=True), "DuHL on the dual"),
        (Task(**TEXT, quadratic_penalty=False, sparse_penalty=True, ranks=8), "quasi-Newton on the loss"),
        (dense(1000, 20, kernel=True, **RIDGE, condition=1e3), "Cholesky on the dual"),
        (dense(10**5, 20, kernel=True, **RIDGE), "conjugate gradients on the dual"),
        (dense(10**4, 20, kernel=True), "the working set on the dual"),
    ],
)
def test_the_manual_s_table_and_the_labels_that_stored_files_hold(task, label):
    assert ranked(task)[0].label == label


def test_plain_descent_on_the_dual_is_kept_from_columns_in_huge_units():
    task = Task(**TABLE, condition=0.1, has_outliers=True)
    assert "the working set on the dual" not in [method.label for method in ranked(task)[:4]]


@pytest.mark.parametrize("C", [0.05, 1])
def test_the_steps_of_l_bfgs_on_one_hot_data_are_estimated_within_a_factor_of_two(C, monkeypatch):
    random = np.random.default_rng(0)
    sizes = np.geomspace(4, 10_000, 16).astype(int)
    columns = ((sizes + 1.0) ** random.random((40_001, 16)) - 1).astype(int) + sizes.cumsum() - sizes
    X = sp.csr_matrix((np.ones(columns.size), columns.ravel(), np.arange(40_002) * 16))
    y = X @ random.normal(0, 0.3, X.shape[1]) + random.logistic(size=40_001) > 1
    offers, counts = [], []
    offer_only(monkeypatch, lambda ms: offers.extend(m for m in ms if m.label == "quasi-Newton on the loss") or offers)
    observe = Forecast.observe
    monkeypatch.setattr(Forecast, "observe", lambda self, *seen: counts.append(seen[0]) or observe(self, *seen))
    torch_ca.LogisticRegression(C=C).fit(X, y)
    assert 0.5 < counts[-1] / offers[0].cost.iterations < 2


def test_a_hinge_that_is_nearly_a_linear_program_goes_to_the_interior_point():
    assert ranked(dense(6000, 900, **HINGE, condition=1e8))[0].label == "the interior point on the loss"


def test_the_logistic_dual_is_not_priced_as_if_a_linear_solve_could_finish_it():
    task = dense(129, 7, has_dual=True, condition=2, has_outliers=True)
    assert ranked(task)[0].form is Form.LOSS


def test_sparse_rows_beyond_the_cache_are_swept_in_buckets():
    task = Task(samples=4 * 10**6, features=24 * 10**5, entries=9.6e7, sparse=True, **HINGE, condition=0.2)
    assert ranked(task)[0].label == "SySCD on the dual"


def test_a_dense_ridge_with_a_weak_penalty_is_factorised():
    task = dense(1814, 10_346, least_squares=True, has_dual=True, condition=40)
    assert ranked(task)[0].label == "Cholesky on the dual"


def table(samples=601, features=41):
    random = np.random.default_rng(0)
    X = random.normal(size=(samples, features))
    return X, X[:, :5].sum(1) + random.normal(size=samples)


def offer_only(monkeypatch, change):
    """Replace the list of offers by `change` of it."""
    monkeypatch.setattr(planner, "ranked", lambda task, may_gather=False: change(ranked(task)))


@pytest.mark.parametrize(
    ("model", "absent"),
    [
        (torch_ca.Lasso(0.05), "Cholesky ConjugateGradient"),
        (torch_ca.LogisticRegression(C=0.05), "Cholesky InteriorPoint"),
    ],
    ids=["Lasso", "logistic"],
)
def test_every_method_that_serves_is_on_offer_and_is_priced_in_its_own_unit(model, absent, monkeypatch):
    X, y = table()
    offers = []
    offer_only(monkeypatch, lambda methods: offers.extend(methods) or methods)
    least = model.fit(X, y > 0).result_.objective
    public = {kind.__name__ for kind in _SOLVERS if kind._names}
    assert public - {type(offer.solver).__name__ for offer in offers} == set(absent.split())
    counts = []
    observe = Forecast.observe
    monkeypatch.setattr(Forecast, "observe", lambda self, *seen: counts.append(seen[0]) or observe(self, *seen))
    for offer in offers:
        offer_only(monkeypatch, lambda _, offer=offer: [offer])
        result = model.fit(X, y > 0).result_
        assert result.converged and result.objective - least <= result.gap + 1e-12
        assert 0 < counts[-1] <= 2 * offer.cost.iterations, offer.label  # so that it is not judged too early


def rounds_until_outpaced(levels):
    forecast = Forecast([Cost(1.0, 10), Cost(3.0, 10)])
    forecast.begin(0)
    for iterations in range(1000):
        level = levels(iterations)
        forecast.observe(iterations, level, level)
        if level <= 0 or forecast.is_outpaced():
            return iterations if level > 0 else None


def test_a_method_is_left_if_it_stalls_and_kept_if_it_is_only_late():
    assert rounds_until_outpaced(lambda k: 9 - k / 4) is None  # it takes 3.6 times its estimate
    assert rounds_until_outpaced(lambda k: 9.0 if k < 10 else 0.0) is None  # as Newton's gap does
    assert 10 <= rounds_until_outpaced(lambda k: 9.0) <= 60  # after at most twice the rival's estimate


def test_a_finish_keeps_a_dual_method_s_progress(monkeypatch):
    X, y = table(2001, 30)
    X = sp.csr_matrix(X)

    def dual_first(methods):
        labelled = {method.label: method for method in methods}
        dual, finish = labelled["SySCD on the dual"], labelled["Newton on the loss"]
        return [replace(dual, cost=Cost(1.0, 1)), replace(finish, cost=Cost(1e-3, 1e9))]

    offer_only(monkeypatch, dual_first)
    model = torch_ca.LinearSVC(loss="hinge", tol=1e-7, random_state=0)
    kept = model.fit(X, y > 0).result_
    assert "Newton on the loss took over" in kept.plan and kept.converged
    monkeypatch.setattr(SmoothedLoss, "centre_at", lambda *_: None)
    assert kept.details["steps"] < model.fit(X, y > 0).result_.details["steps"]


def test_a_fit_that_cannot_be_proved_does_not_try_every_method(monkeypatch):
    X, y = table(201, 5)
    certify = Composite.certify
    monkeypatch.setattr(Composite, "certify", lambda self: certify(self)._replace(bound=-math.inf))
    with unconverged():
        result = torch_ca.PoissonRegressor(alpha=0.1).fit(X, y > 0).result_
    assert 1 <= result.plan.count("took over") <= 3


def test_small_data_on_a_slow_link_is_gathered():
    task = dense(2000, 500, has_dual=True, duals_at_bounds=True, smooth=False, ranks=4, link=Link(0.05, 6e-8))
    assert ranked(task, may_gather=True)[0].label.endswith(", with the data gathered")


def test_a_cost_follows_the_settings_that_will_run():
    task = Task(**TEXT, has_dual=True, ranks=4)
    (offer,) = (method for method in SySCD._offers(task) if method.form is Form.DUAL)
    assert offer.cost == offer.solver._cost(task)
    few, many = (SySCD(1, merges=merges)._cost(task).seconds for merges in (30, 60))
    assert few < many


def test_a_working_set_s_hard_blocks_bring_the_hand_over_forward(monkeypatch):
    """With a column in huge units, every round on the logistic dual runs out of passes."""

    def dual_first(methods):
        labelled = {method.label: method for method in methods}
        dual, finish = labelled["the working set on the dual"], labelled["Newton on the loss"]
        return [replace(dual, cost=Cost(1.0, 4)), replace(finish, cost=Cost(1.1, 7))]

    offer_only(monkeypatch, dual_first)
    X, y = table(129, 7)
    X[:, 0] *= 1e4
    result = torch_ca.LogisticRegression(random_state=0).fit(X, y > 0).result_
    assert result.converged
    assert int(re.search(r"After (\d+) rounds", result.plan)[1]) < 6  # counted by rounds alone, it takes 12
