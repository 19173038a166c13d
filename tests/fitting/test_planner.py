"""The planner's choices on typical jobs, and the labels that stored files hold."""

import pytest

from torch_ca._comm.link import Link
from torch_ca._fitting.planner import ranked
from torch_ca.solvers import SySCD
from torch_ca.solvers._task import Task

RIDGE = {"least_squares": True, "has_dual": True}
LASSO = {"least_squares": True, "quadratic_penalty": False, "sparse_penalty": True}
HINGE = {"has_dual": True, "duals_at_bounds": True, "smooth": False}
TEXT = {"samples": 10**6, "features": 500_000, "entries": 8e7, "sparse": True}
SMALL_TEXT = {"samples": 19_000, "features": 76_000, "entries": 2.8e6, "sparse": True}
SHORT_ROWS = {"samples": 60_000, "features": 5000, "entries": 3e5, "sparse": True, "condition": 1e4}
WIDE_SVM = {
    "samples": 2200,
    "features": 9600,
    "entries": 2e6,
    "sparse": True,
    "has_dual": True,
    "duals_at_bounds": True,
}


def dense(samples, features, **facts):
    return Task(samples=samples, features=features, entries=samples * features, sparse=False, **facts)


@pytest.mark.parametrize(
    ("task", "label"),
    [
        (dense(10**5, 50, **RIDGE), "Cholesky on least squares"),
        (dense(100, 10**5, **RIDGE, condition=1e5), "Cholesky on the dual"),
        (dense(10**5, 50, **LASSO), "the working set's whole Gram matrix on least squares"),
        (dense(10**4, 500, **LASSO, wanted_features=3), "the working set on least squares"),
        (dense(500, 10**5, **LASSO), "the working set on least squares"),
        (dense(10**6, 30, has_dual=True, condition=100), "Newton on the loss"),
        (dense(10**5, 400, outputs=100, condition=10), "quasi-Newton with a Gram preconditioner on the loss"),
        (dense(10**4, 50, **HINGE, condition=1e6), "the interior point on the loss"),
        (dense(1300, 800, **HINGE, condition=1e9), "the interior point on the loss"),
        (dense(60_000, 784, **HINGE, condition=0.7, effective_rank=8, ranks=2), "SySCD on the dual"),
        (dense(300, 800, **HINGE, condition=1e9), "the working set on the dual"),
        (
            Task(samples=3000, features=1200, entries=4e4, sparse=True, **HINGE, condition=1e4),
            "the interior point on the loss",
        ),
        (Task(samples=11_000, features=10_000, entries=1e5, sparse=True, **HINGE, condition=1e4), "SySCD on the dual"),
        (Task(**WIDE_SVM, condition=1e6, effective_rank=1400), "the working set on the dual"),
        (Task(**SMALL_TEXT, **HINGE, condition=1, effective_rank=10**4, threads=2), "the working set on the dual"),
        (dense(1700, 1400, has_dual=True, condition=1e3, redundancy=1), "quasi-Newton on the loss"),
        (Task(**SHORT_ROWS, has_uneven_units=True), "the working set on the loss"),
        (Task(**SHORT_ROWS, **RIDGE, effective_rank=4900), "conjugate gradients on least squares"),
        (Task(**SHORT_ROWS), "quasi-Newton on the loss"),
        (Task(**TEXT, has_dual=True), "SySCD on the dual"),
        (Task(**TEXT, has_dual=True, threads=8), "SySCD with 8 threads on the dual"),
        (Task(**TEXT, has_dual=True, over_budget=True), "DuHL on the dual"),
        (Task(**TEXT, quadratic_penalty=False, sparse_penalty=True, ranks=8), "quasi-Newton on the loss"),
        (dense(1000, 20, kernel=True, **RIDGE, condition=1e3), "Cholesky on the dual"),
        (dense(10**5, 20, kernel=True, **RIDGE), "conjugate gradients on the dual"),
        (dense(10**4, 20, kernel=True), "the working set on the dual"),
    ],
)
def test_the_choice_for_a_typical_job(task, label):
    assert ranked(task)[0].label == label


def test_small_data_on_a_slow_link_is_gathered():
    task = dense(2000, 500, has_dual=True, duals_at_bounds=True, smooth=False, ranks=4, link=Link(0.05, 6e-8))
    assert ranked(task, may_gather=True)[0].label.endswith(", with the data gathered")


def test_a_cost_follows_the_settings_that_will_run():
    task = Task(**TEXT, has_dual=True, ranks=4)
    (offer,) = SySCD._offers(task)
    assert offer.cost == offer.solver._cost(task)
    few, many = (SySCD(1, merges=merges)._cost(task).seconds for merges in (30, 60))
    assert few < many
