"""An error on one rank reaches all of them, and leaves the group fit for use."""

import math

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit
from support import fit_on, make, part_of, problem

import torch_ca
from torch_ca import losses, penalties

X, Y = problem(90, 12)


class FailsLater(losses.Loss):
    def __init__(self, calls):
        self._calls = calls

    def value(self, scores, targets):
        self._calls -= 1
        if self._calls < 0 and dist.get_rank() == dist.get_world_size() - 1:
            raise ValueError("broken here")
        return torch.sqrt(1 + (scores - targets) ** 2)


def fails_in_callback(group, solver, at, size):
    rows = []

    def callback(row):
        rows.append(row)
        if dist.get_rank(group) == 1 and (row["relative_gap"] <= 1e-6 if at == "the end" else len(rows) == at):
            raise ValueError("broken here")

    X, y = problem(*size)
    with pytest.raises(ValueError, match="broken here"):
        fit_on(group, make("lasso", solver, callback=callback, tol=1e-6), X, y)
    return fit_on(group, make("lasso"), X, y).result_.converged


@pytest.mark.parametrize(
    ("solver", "at", "size"),
    [("s-step", 2, (90, 12)), ("syscd", 1, (90, 12)), ("auto", "the end", (90, 12)), ("quasi-newton", 1, (4000, 100))],
)
def test_an_error_in_one_rank_s_callback(ranks, solver, at, size):
    assert ranks(3, fails_in_callback, solver, at, size) == [True] * 3


def fails_in_loss(group):
    loss = FailsLater(40)
    with pytest.raises(ValueError, match="broken here"):
        fit_on(group, torch_ca.LinearModel(loss, penalties.L2(0.1), "quasi-newton", tol=1e-12), X, Y)
    loss = FailsLater(math.inf)
    optimizer = torch_ca.optim.CABCD(
        torch.nn.Linear(12, 1).parameters(), *part_of(group, X, Y), penalties.L2(0.1), loss=loss
    )
    loss._calls = 0
    with pytest.raises(ValueError, match="broken here"):
        optimizer.step()
    return True


def test_an_error_in_one_rank_s_loss(ranks):
    assert ranks(2, fails_in_loss) == [True] * 2


@pytest.mark.parametrize("solver", ["syscd", "duhl"])
def test_an_unpenalised_feature_on_split_columns(ranks, solver):
    model = torch_ca.PoissonRegressor(alpha=0.1, penalty_weights=[1] * 11 + [0], tol=1e-8)
    expected = clone(model).fit(X, np.exp(Y / 3)).coef_
    fits = ranks(2, fit_on, model.set_params(solver=solver), X, np.exp(Y / 3))
    np.testing.assert_allclose(fits[1].coef_, expected, atol=1e-3)


def folds_of_one_rank(group, cv):
    with pytest.warns(UserWarning, match="only rank 0's 45 rows"):
        fit_on(group, torch_ca.LassoCV(alphas=2, cv=cv), X, Y, "rows", [0, 45, 90])


@pytest.mark.parametrize("cv", [[(np.arange(30), np.arange(30, 45))], PredefinedSplit(np.arange(45) % 3)])
def test_folds_that_count_one_rank_s_rows_are_warned_of(ranks, cv):
    ranks(2, folds_of_one_rank, cv)


def frame_with_no_columns(group):
    import pandas as pd

    frame = pd.DataFrame(X).iloc[:, : 12 * dist.get_rank(group)]
    return torch_ca.Ridge().fit(torch_ca.shard(frame, "columns", group), Y).coef_


def test_a_frame_with_no_columns_is_an_empty_shard(ranks):
    np.testing.assert_allclose(ranks(2, frame_with_no_columns)[0], torch_ca.Ridge().fit(X, Y).coef_, atol=1e-6)
