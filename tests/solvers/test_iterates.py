"""The s-step methods take the very steps of plain loops, for one all-reduce a round."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch.distributed as dist
from sklearn.metrics.pairwise import pairwise_kernels
from support import part_of, problem, unconverged

import torch_ca
from torch_ca._comm.cost import Workload
from torch_ca.solvers import SStep
from torch_ca.solvers._blocks import BlockStream

SEED, ALPHA = 3, 0.002


def correlated(samples=50, features=40):
    """Slow enough to converge that a wrong step still shows after thousands."""
    X, y = problem(samples, features)
    return X + 4 * X[:, :1], y


def blocks(size, block_size, steps):
    return BlockStream(size, block_size, SEED).take(0, steps)


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def plain_lasso(X, y, block_size, steps, accelerated, *, restart=True):
    X, y, (n, d) = X - X.mean(0), y - y.mean(), X.shape
    z, u, q, theta, last = np.zeros(d), np.zeros(d), d / block_size, block_size / d, 0.0
    restarts = set(np.cumsum([12 * -(-d // block_size) * (k & -k) for k in range(1, 200)]))
    for step, J in enumerate(blocks(d, block_size, steps), 1):
        eta = 1 / (q * theta * np.linalg.norm(X[:, J], 2) ** 2)
        change = soft(z[J] - eta * X[:, J].T @ (X @ (theta**2 * u + z) - y), eta * n * ALPHA) - z[J]
        z[J] += change
        if accelerated:
            u[J] -= change * (1 - q * theta) / theta**2
            last, theta = theta, (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
            if restart and step in restarts:
                z, u, theta = z + last**2 * u, 0 * u, block_size / d
    return z + last**2 * u


def plain_dual(K, y, loss, C, block_size, *, steps, stiffness=0.0, intercept=0.0):
    """Signed dual coefficients. With an intercept, its multiplier moves after each epoch."""
    a, n = np.zeros(len(y)), len(y)
    for step, J in enumerate(blocks(n, block_size, steps), 1):
        Q, slope = K[np.ix_(J, J)] + stiffness, K[J] @ a + stiffness * a.sum() + intercept - y[J]
        if loss == "ridge":
            a[J] -= np.linalg.solve(Q + np.eye(len(J)) / C, slope + a[J] / C)
        else:
            top, extra = np.linalg.eigvalsh(Q)[-1], 0.5 / C * (loss == "squared_hinge")
            a[J] = y[J] * np.clip(y[J] * (top * a[J] - slope) / (top + extra), 0, np.inf if extra else C)
        intercept += stiffness * a.sum() * (step % -(-n // block_size) == 0)
    return a


def fit_all(group, models, X, y, by):
    with unconverged():
        return [model.fit(*part_of(group, X, y, by)) for model in models]


def stepped(model, plan, **settings):
    return [
        type(model)(
            **model.get_params() | {"solver": SStep(s, **settings), "max_iter": rounds, "tol": 0, "random_state": SEED}
        )
        for s, rounds in plan
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("block_size", [1, 8])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_lasso_takes_the_plain_loops_steps(ranks, size, accelerated, block_size, storage):
    (X, y), plan = correlated(), [(1, 70), (8, 20), (64, 10), (1000, 2)]
    models = stepped(torch_ca.Lasso(ALPHA), plan, block_size=block_size, accelerated=accelerated, overlap=size == 3)
    for fitted in ranks(size, fit_all, models, storage(X), y, "columns" if size == 4 and accelerated else "rows"):
        for model, (s, rounds) in zip(fitted, plan, strict=True):
            assert model.result_.relative_gap > 1e-7
            np.testing.assert_allclose(model.coef_, plain_lasso(X, y, block_size, s * rounds, accelerated), 0, 1e-10)


def test_without_restarts_the_steps_are_the_papers(ranks):
    X, y = correlated()
    models = stepped(torch_ca.Lasso(ALPHA), [(1000, 2)], accelerated=True, restart=False)
    (model,) = ranks(2, fit_all, models, X, y, "rows")[0]
    np.testing.assert_allclose(model.coef_, plain_lasso(X, y, 1, 2000, True, restart=False), 0, 1e-10)
    assert abs(model.coef_ - plain_lasso(X, y, 1, 2000, True)).max() > 1e-8


def thin_columns(samples, features=300, entries=5):
    """Columns so sparse that a round's entries are a shorter message than their Gram triangle."""
    random = np.random.default_rng(0)
    rows = random.choice(samples, 120, replace=False)[random.integers(120, size=features * entries)]
    X = sp.csr_matrix((random.normal(1, 1, len(rows)), (rows, np.arange(len(rows)) % features)), (samples, features))
    return X, X @ random.normal(0, samples / 100, features) + random.normal(size=samples)


def fit_weighted(group, model, X, y, weights):
    with unconverged():
        return model.fit(*part_of(group, X, y), sample_weight=part_of(group, X, weights)[1])


@pytest.mark.parametrize(("size", "samples"), [(2, 150), (3, 150), (4, 150), (2, 13_000)])
@pytest.mark.parametrize("accelerated", [False, True])
def test_columns_sent_as_entries_give_the_plain_loops_steps(ranks, size, samples, accelerated):
    (X, y), weights = thin_columns(samples), 1.0 + np.arange(samples) % 3
    (model,) = stepped(torch_ca.Lasso(ALPHA), [(200, 3)], accelerated=accelerated, overlap=size == 3)
    repeated = np.repeat(np.arange(samples), weights.astype(int))
    expected = plain_lasso(np.asfortranarray(X[repeated].toarray()), y[repeated], 1, 600, accelerated)
    for fitted in ranks(size, fit_weighted, model, X, y, weights):
        np.testing.assert_allclose(fitted.coef_, expected, 0, 1e-9)
        assert np.count_nonzero(expected) > 50 and fitted.result_.bytes_sent < 8 * 140**2 / 2  # under one triangle


@pytest.mark.parametrize(("storage", "s"), [("dense", 1), ("dense", 100), ("sparse", 20), ("sparse", 200)])
def test_the_cost_model_counts_the_words_that_are_sent(ranks, storage, s):
    X, y = thin_columns(150)
    work = Workload(*X.shape[::-1], X.nnz if storage == "sparse" else 150 * 300, storage == "sparse")
    models = stepped(torch_ca.Lasso(ALPHA), [(s, 300)])
    result = ranks(2, fit_all, models, X if storage == "sparse" else X.toarray(), y, "rows")[0][0].result_
    first, last = result.history[0], result.history[-1]
    certificates = (len(result.history) - 1) * (X.shape[1] + 1)
    words = (last["bytes_sent"] - first["bytes_sent"]) / 8 - certificates
    assert words / 300 == pytest.approx(work.cost(s, 2).words, rel=0.05)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("loss", ["ridge", "hinge", "squared_hinge"])
def test_linear_duals_take_the_plain_loops_steps(ranks, size, by, loss):
    (X, y), plan, block_size = correlated(), [(1, 40), (16, 10), (500, 2)], 1 + 3 * (size % 2)
    y = y if loss == "ridge" else np.sign(y - 1)
    model = torch_ca.Ridge(1.0, dual=True) if loss == "ridge" else torch_ca.LinearSVC(loss=loss)
    models = stepped(model.set_params(fit_intercept=False), plan, block_size=block_size)
    for fitted in ranks(size, fit_all, models, sp.csr_matrix(X) if size > 2 else X, y, by):
        for model, (s, rounds) in zip(fitted, plan, strict=True):
            expected = X.T @ plain_dual(X @ X.T, y, loss, 1.0, block_size, steps=s * rounds)
            np.testing.assert_allclose(model.coef_.ravel(), expected, 0, 1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_kernel_methods_take_the_plain_loops_steps(ranks, size, by, kernel):
    (X, y), plan = problem(50, 200, 0.04) if size > 2 else problem(50, 8), [(1, 30), (200, 2)]
    settings, data = {"kernel": kernel, "gamma": 0.1, "coef0": 1.0}, sp.csr_matrix(X) if size > 1 else X
    K, signs = pairwise_kernels(X, metric=kernel, filter_params=True, gamma=0.1, coef0=1, degree=3), np.sign(y - 1)
    ridges = ranks(size, fit_all, stepped(torch_ca.KernelRidge(0.1, **settings), plan, block_size=2), data, y, by)
    machines = ranks(size, fit_all, stepped(torch_ca.SVC(**settings), plan), data, signs, by)
    for ridge, machine, (s, rounds) in zip(ridges[-1], machines[-1], plan, strict=True):
        np.testing.assert_allclose(ridge.dual_coef_, plain_dual(K, y, "ridge", 10.0, 2, steps=s * rounds), 0, 1e-10)
        expected = plain_dual(
            K,
            signs,
            "hinge",
            1.0,
            1,
            steps=s * rounds,
            stiffness=(0.1 * K.trace() + 10) / 50,
            intercept=np.sign(signs.sum()),
        )
        np.testing.assert_allclose(machine.dual_coef_[0], expected[machine.support_], 0, 1e-10)
        assert len(machine.support_) == np.count_nonzero(expected)


def count_calls(group, model, X, y, by):
    spies = {name: mock.Mock(wraps=getattr(dist, name)) for name in ("all_reduce", "all_gather", "all_to_all_single")}
    with mock.patch.multiple(dist, **spies), unconverged():
        result = model.fit(*part_of(group, X, y, by)).result_
    return {name: spy.call_count for name, spy in spies.items()}, result


@pytest.mark.parametrize(
    ("model", "by"),
    [
        (torch_ca.Lasso(ALPHA), "rows"),
        (torch_ca.Lasso(ALPHA, penalty_weights=np.arange(40.0)), "rows"),
        (torch_ca.Ridge(dual=True), "columns"),
        (torch_ca.LinearSVC(loss="hinge"), "columns"),
        (torch_ca.KernelRidge(kernel="rbf"), "columns"),
        (torch_ca.SVC(), "rows"),
    ],
)
def test_a_round_is_one_all_reduce_and_checks_add_under_a_tenth(ranks, model, by):
    X, y = correlated()
    calls, result = ranks(2, count_calls, stepped(model, [(8, 1000)])[0], X, np.sign(y - 1), by)[0]
    assert result.rounds == 1000 <= calls["all_reduce"]
    assert sum(calls.values()) == result.collectives <= 1100
    assert result.bytes_sent > 0 < result.wait_seconds < result.seconds


def test_the_iterates_do_not_depend_on_the_s_that_auto_picks(ranks):
    X, y = correlated(50, 300)
    first, second = ranks(2, fit_all, stepped(torch_ca.Lasso(ALPHA), [("auto", 3)]), X, y, "rows")
    s = first[0].result_.details["s"]
    assert s == second[0].result_.details["s"] > 1
    np.testing.assert_allclose(first[0].coef_, plain_lasso(X, y, 1, 3 * s, False), 0, 1e-10)


def test_blocks_are_uniform_and_distinct():
    drawn = blocks(10, 4, 20_000)
    assert all(len(set(block)) == 4 for block in drawn[:2000])
    np.testing.assert_allclose(np.bincount(drawn.ravel()), 8000, rtol=0.04)
