"""The interior-point method, against CVXPY's optimum, and on the near-linear programs that it is for."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn import linear_model
from sklearn.base import clone
from support import fit_on, unconverged
from test_certificates import LOSSES, PENALTIES, awkward, on_unlike_backends, reference

import torch_ca
from torch_ca import LinearModel, losses
from torch_ca.penalties import L1, L2, GroupL2
from torch_ca.solvers import InteriorPoint


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge", "quantile", "epsilon", "huber", "squared"])
def test_the_gap_covers_the_distance_to_the_optimum_in_every_round(loss, penalty):
    (X, y, weights), objective, least = reference(loss, penalty)
    model = LinearModel(LOSSES[loss][0], PENALTIES[penalty][0], InteriorPoint(), tol=1e-8)
    for rounds in (1, 3, 6, 40):
        with unconverged():
            result = model.set_params(max_iter=rounds).fit(sp.csr_matrix(X) if rounds % 2 else X, y, weights).result_
        assert result.objective == pytest.approx(objective(model), rel=1e-8, abs=1e-10)
        assert objective(model) - least <= result.gap + 1e-8
    assert result.converged


def near_linear_programs():
    random = np.random.default_rng(0)
    X = 1e3 * random.normal(size=(1300, 800))
    yield torch_ca.LinearSVR(), X, X @ random.normal(size=800) + 0.01 * random.normal(size=1300)
    X = random.normal(size=(300, 1)) + 1e-5 * random.normal(size=(300, 20))
    yield LinearModel(losses.EpsilonInsensitive(0.1), L2(0.0)), X, X[:, 0] + random.normal(size=300)
    X = random.normal(size=(50, 50)) * 10 ** random.uniform(-1, 2, 50)
    yield LinearModel(losses.Hinge(), GroupL2(1e-3, groups=5)), X, X[:, :5].sum(1) > 0
    X = random.normal(size=(1500, 100)) * 10 ** random.uniform(-1, 2, 100)
    yield torch_ca.LinearSVC(loss="hinge", C=10), X, X[:, :5].sum(1) + 20 * random.normal(size=1500) > 0


@pytest.mark.parametrize(("model", "X", "y"), list(near_linear_programs()), ids=["svr", "collinear", "groups", "units"])
def test_near_linear_programs_take_a_few_dozen_rounds_by_default(model, X, y):
    result = model.fit(X, y).result_
    assert result.converged and result.rounds < 60


def test_zeros_are_exact_and_pinned_coefficients_stay():
    X, y, _ = awkward(3)
    X = np.delete(X, 4, 1)  # the repeated column
    theirs = linear_model.QuantileRegressor(quantile=0.3, alpha=0.1).fit(X, y)
    ours = torch_ca.QuantileRegressor(quantile=0.3, alpha=0.1, solver="interior-point", tol=1e-9).fit(X, y)
    np.testing.assert_array_equal(ours.coef_ != 0, np.abs(theirs.coef_) > 1e-12)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    lower, upper = np.r_[0.2, np.full(7, -np.inf)], np.r_[0.2, np.full(7, np.inf)]
    pinned = LinearModel(losses.Quantile(0.3), L1(0.1, lower=lower, upper=upper), InteriorPoint(), tol=1e-9).fit(X, y)
    others = theirs.fit(X[:, 1:], y - 0.2 * X[:, 0])
    np.testing.assert_allclose(pinned.coef_, np.r_[0.2, others.coef_], atol=1e-6)


@pytest.mark.parametrize("penalty", ["weighted", "box", "groups"])
def test_ranks_find_the_optimum_with_an_empty_shard_or_unlike_rounding(ranks, penalty):
    X, y, _ = awkward(1)
    model = LinearModel(losses.EpsilonInsensitive(0.3), PENALTIES[penalty][0], InteriorPoint(), tol=1e-8)
    alone = clone(model).fit(X, y).result_
    for first, *others in (
        ranks(3, fit_on, model, X, y, "rows", [0, 0, 7, 40]),
        ranks(2, on_unlike_backends, model, X, y),
    ):
        assert first.result_.converged and first.result_.objective == pytest.approx(alone.objective, rel=1e-7)
        np.testing.assert_array_equal(first.coef_, others[-1].coef_)


def test_an_optimizer_steps_it_and_resumes_exactly():
    X, y, _ = awkward(2)

    def started():
        layer = torch.nn.Linear(9, 1, dtype=torch.float64)
        torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
        return layer, torch_ca.optim.Auto(layer.parameters(), X, y, L1(0.01), loss=losses.Quantile(0.4))

    (layer, optimizer), (resumed_layer, resumed) = started(), started()
    objectives = []
    for step in range(20):
        if step == 4:
            resumed.load_state_dict(state := optimizer.state_dict())
        optimizer.step()
        objectives.append(optimizer.objective())
        if 4 <= step < 8:
            resumed.step()
            assert torch.equal(layer.weight, resumed_layer.weight)
    assert "interior" in state["solver"]["runs"][0]["method"]
    assert optimizer.relative_gap() < 1e-8 and (np.diff(objectives) <= 1e-12).all()


def test_other_losses_are_refused():
    with pytest.raises(ValueError, match="InteriorPoint needs"):
        torch_ca.LogisticRegression(solver="interior-point").fit(*awkward(0)[:1], np.arange(40) % 2)
