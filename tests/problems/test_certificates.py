"""The gap is never less than the distance to the optimum, which CVXPY's conic solver gives independently."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from sklearn.exceptions import ConvergenceWarning
from support import fit_on, make, part_of, problem, scores, targets_for, unconverged

import torch_ca
from torch_ca import LinearModel, losses
from torch_ca._compute import using
from torch_ca.penalties import L1, L2, ElasticNet, GroupL2
from torch_ca.solvers import DuHL, Newton, QuasiNewton, SStep, SySCD, WorkingSet


class PseudoHuber(losses.Loss):
    def value(self, scores, targets):
        return torch.sqrt(1 + (scores - targets) ** 2) - 1


class NegativePoisson(losses.Loss):
    """Without the constant that keeps the deviance above zero."""

    def value(self, scores, targets):
        return scores.exp() - targets * scores


def xlogx(y):
    return y * np.log(np.maximum(y, 1e-300))


def counts(y):
    return np.round(np.exp(y / 3).clip(0, 30)) * (y > -1)


def tweedie(z, y):
    return 2 * cp.exp(z / 2) + cp.multiply(2 * y, cp.exp(-z / 2)) - 4 * np.sqrt(y)


def softmax(z, y):
    return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)


# Each loss, how its targets are made, and the same loss for CVXPY.
LOSSES = {
    "squared": (losses.Squared(), np.asarray, lambda z, y: cp.square(z - y) / 2),
    "logistic": (losses.Logistic(), np.sign, lambda z, y: cp.logistic(-cp.multiply(y, z))),
    "softmax": (losses.Softmax(), lambda y: np.digitize(y, np.quantile(y, [0.3, 0.7])), softmax),
    "hinge": (losses.Hinge(), np.sign, lambda z, y: cp.pos(1 - cp.multiply(y, z))),
    "squared-hinge": (losses.SquaredHinge(), np.sign, lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z)))),
    "poisson": (losses.Poisson(), counts, lambda z, y: cp.exp(z) - cp.multiply(y, z) + xlogx(y) - y),
    "gamma": (losses.Gamma(), lambda y: np.exp(y / 3), lambda z, y: z + cp.multiply(y, cp.exp(-z)) - np.log(y) - 1),
    "tweedie": (losses.Tweedie(1.5), counts, tweedie),
    "huber": (losses.Huber(0.7), np.asarray, lambda z, y: cp.huber(z - y, 0.7) / 2),
    "quantile": (losses.Quantile(0.8), np.asarray, lambda z, y: cp.maximum(0.8 * (y - z), 0.2 * (z - y))),
    "epsilon": (losses.EpsilonInsensitive(0.3), np.asarray, lambda z, y: cp.pos(cp.abs(z - y) - 0.3)),
    "own": (PseudoHuber(), np.asarray, lambda z, y: cp.norm(cp.vstack([z - y, np.ones(len(y))]), axis=0) - 1),
    "own-negative": (NegativePoisson(), counts, lambda z, y: cp.exp(z) - cp.multiply(y, z)),
}
FREE = np.r_[0.0, 2.0, np.ones(7)]
PENALTIES = {
    "l2": (L2(0.05), lambda w: (0.025 * cp.sum_squares(w), [])),
    "l1": (L1(0.03), lambda w: (0.03 * cp.sum(cp.abs(w)), [])),
    "weighted": (L1(0.03, weights=FREE), lambda w: (0.03 * cp.sum(FREE @ cp.abs(w)), [])),
    "net": (ElasticNet(0.04, 0.5), lambda w: (0.02 * cp.sum(cp.abs(w)) + 0.01 * cp.sum_squares(w), [])),
    "box": (L2(0.05, lower=-0.2, upper=0.4), lambda w: (0.025 * cp.sum_squares(w), [w >= -0.2, w <= 0.4])),
    "floor": (L1(0.03, lower=-0.1), lambda w: (0.03 * cp.sum(cp.abs(w)), [w >= -0.1])),
    "groups": (
        GroupL2(0.03, groups=3, weights=np.ones(3)),
        lambda w: (0.03 * sum(cp.norm(w[k : k + 3, c]) for k in (0, 3, 6) for c in range(w.shape[1])), []),
    ),
}
SOLVERS = [Newton(), QuasiNewton(), WorkingSet(), SStep(32), SySCD(threads=2), DuHL(0.8), "cg"]


def awkward(seed):
    """Columns in units from 0.01 to 100 and off the origin, of which one is repeated and one is empty."""
    X, y = problem(40, 9, 0.8, seed)
    random = np.random.default_rng(seed)
    X = X * 10.0 ** random.uniform(-2, 2, 9) + random.normal(size=9)
    X[:, 4], X[:, 7] = X[:, 2], 0
    return X, y - np.median(y) + random.normal(size=40), random.integers(0, 3, 40).astype(float)


@cache
def reference(loss, penalty):
    """The data, a function from a model to its objective, and the least objective."""
    X, y, weights = awkward(list(LOSSES).index(loss) * len(PENALTIES) + list(PENALTIES).index(penalty))
    y, outputs = LOSSES[loss][1](y), 3 if loss == "softmax" else 1
    w, b = cp.Variable((9, outputs)), cp.Variable((1, outputs))
    z, (term, constraints) = X @ w + np.ones((40, 1)) @ b, PENALTIES[penalty][1](w)
    kept = weights > 0
    total = weights[kept] @ LOSSES[loss][2](z[kept] if outputs > 1 else z[kept, 0], y[kept]) / weights.sum() + term
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    least = total.value

    def objective(model):
        w.value, b.value = np.atleast_2d(model.coef_).T, np.atleast_2d(model.intercept_)
        assert all(np.max(constraint.violation()) < 1e-12 for constraint in constraints)
        return total.value

    return (X, y, weights), objective, least


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_gap_covers_the_distance_to_the_optimum_early_and_late(loss, penalty):
    (X, y, weights), objective, least = reference(loss, penalty)
    model, served = LinearModel(LOSSES[loss][0], PENALTIES[penalty][0], random_state=0), 0
    for k, (solver, rounds) in enumerate([("auto", 1), ("auto", None), *((s, r) for s in SOLVERS for r in (1, 4))]):
        try:
            with unconverged():
                model.set_params(solver=solver, max_iter=rounds, tol=1e-6).fit(
                    sp.csr_matrix(X) if k % 3 else X, y, weights
                )
        except ValueError as error:  # the coordinate methods refuse some penalties
            assert solver not in ("auto", Newton(), QuasiNewton()), error
            continue
        result, served = model.result_, served + 1
        assert result.objective == pytest.approx(objective(model), rel=1e-8, abs=1e-10), solver
        assert objective(model) - least <= result.gap + 1e-8, solver
        assert rounds or (result.converged and objective(model) - least < 1e-4)
    assert served >= 10


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda z, y: torch.cos(z - y), "not convex"),
        (lambda z, y: (z - y).log(), "NaN"),
        (lambda z, y: ((z - y) ** 2).sum(), "shape"),
    ],
)
def test_a_bad_loss_gets_an_error_that_says_what_is_wrong(value, message):
    loss = type("Bad", (losses.Loss,), {"value": staticmethod(value)})()
    with pytest.raises(ValueError, match=message):
        LinearModel(loss, L2(0.1)).fit(*problem())


def test_a_users_loss_on_shards_has_the_single_process_answer(ranks):
    (X, y, _), model = awkward(0), LinearModel(PseudoHuber(), L1(0.01), Newton(), tol=1e-9)
    fit = ranks(3, fit_on, model, X, y, "rows", [0, 7, 7, 40])[1]
    assert fit.result_.converged and fit.result_.objective == pytest.approx(model.fit(X, y).result_.objective, 1e-8)


@pytest.mark.parametrize("model", [torch_ca.Ridge(0), torch_ca.Lasso(0)])
def test_powers_of_calendar_years_get_the_optimum_or_a_gap_that_covers_the_miss(model):
    years = np.arange(1950.0, 2021)
    X, y = years[:, None] ** np.arange(1, 5), np.sin(years / 9)
    least = np.sum((np.polynomial.Polynomial.fit(years, y, 4)(years) - y) ** 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        miss = np.sum((model.fit(X, y).predict(X) - y) ** 2) - least
    assert miss <= model.result_.gap * (1 if isinstance(model, torch_ca.Ridge) else 2 * len(y)) + 1e-6 * least
    assert model.result_.converged or caught


def test_one_loud_column_does_not_end_a_fit_early():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 3000)) * np.r_[1000, np.ones(2999)]
    y = X[:, :11].sum(1) + 0.1 * random.normal(size=200)
    assert (
        torch_ca.Lasso(0.1).fit(X, y).result_.objective
        <= 1.001 * make("lasso", alpha=0.1, tol=1e-13).fit(X, y).result_.objective
    )


def test_no_penalty_on_wide_data_gives_the_least_norm():
    X, y = problem(20, 50)
    np.testing.assert_allclose(torch_ca.Ridge(0, fit_intercept=False).fit(X, y).coef_, np.linalg.pinv(X) @ y, atol=1e-8)


@pytest.mark.parametrize("name", ["lasso", "hinge", "logistic", "svc"])
def test_a_default_fit_is_repeatable(name):
    X, y = problem(300, 400, 0.2)
    model = type(make(name))()
    first, second = (scores(model.fit(sp.csr_matrix(X), targets_for(model, y)), X) for _ in range(2))
    assert (first == second).all()


def test_a_positive_path_starts_at_the_largest_positive_correlation():
    X, y = problem()
    correlations = (X - X.mean(0)).T @ (-y) / len(y)
    assert -correlations.min() > correlations.max()
    assert torch_ca.LassoCV(positive=True, alphas=3).fit(X, -y).alphas_[0] == pytest.approx(correlations.max())


def on_unlike_backends(group, model, X, y):
    with using("tensor" if dist.get_rank(group) else "auto"), unconverged():
        return model.fit(*part_of(group, X, y))


@pytest.mark.parametrize("solver", [SStep(16), SStep(16, accelerated=True), *SOLVERS[:3], *SOLVERS[4:]], ids=repr)
@pytest.mark.parametrize("name", ["lasso", "ridge", "hinge", "l1-logistic"])
def test_ranks_that_round_differently_do_not_drift_apart(ranks, name, solver):
    if solver == "cg" and name != "ridge":
        name = "logistic"
    random, stepping = np.random.default_rng(0), isinstance(solver, SStep) and "logistic" not in name
    X, model = (
        random.normal(1, 1, (400, 60)),
        make(name, tol=0, max_iter=25 if stepping else 3).set_params(solver=solver),
    )
    y = targets_for(model, X[:, :3].sum(1) + random.normal(size=400))
    first, second = ranks(2, on_unlike_backends, model, X, y)
    np.testing.assert_array_equal(first.coef_, second.coef_)
    assert first.result_.objective - make(name, tol=1e-8).fit(X, y).result_.objective <= first.result_.gap + 1e-9
    if stepping:
        with unconverged():
            np.testing.assert_allclose(first.coef_, model.fit(X, y).coef_, atol=1e-9)
