"""Wide sparse data, where each rank works in the features that its rows touch."""

import os
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model as linear
from sklearn.base import clone, is_classifier
from stand_in import on_device, stand_in
from support import fit_on, objective, part_of, unconverged

import torch_ca
from torch_ca import Checkpoint, losses, penalties
from torch_ca._comm import Communicator
from torch_ca._comm.exchange import OwnedFeatures
from torch_ca.solvers import SySCD

WIDTH = 40_003


def clicks(rows=3001, width=WIDTH, drift=False, seed=0):
    """With `drift`, the levels and the labels change along the rows, as they do by date."""
    random = np.random.default_rng(seed)
    sizes = np.array([3, 12, 90, 700, 4000, width - 4805])
    levels = (sizes + 1.0) ** random.random((rows, 6)) - 1
    if drift:
        levels = (levels + np.linspace(0, 0.5, rows)[:, None] * sizes) % sizes
    columns = levels.astype(int) + sizes.cumsum() - sizes
    X = sp.csr_matrix((random.uniform(0.5, 1.5, columns.size), columns.ravel(), np.arange(rows + 1) * 6), (rows, width))
    return X, X @ random.normal(size=width) + random.normal(size=rows) + drift * np.linspace(-2, 2, rows)


def exchanged(group, touched, values, renumber_below):
    rank = dist.get_rank(group)
    space = OwnedFeatures(Communicator(group), torch.from_numpy(touched[rank]), renumber_below)
    local = space.local_part(torch.from_numpy(values[rank]))
    owned, numbers = space.reduce(local.clone(), torch.tensor([rank + 0.5], dtype=torch.float64))
    sums, unsent, _ = space.combine(local[:, 0].clone(), torch.bfloat16, lambda owned: owned.sum()[None])

    def whole(part):
        features = slice(None) if space.features is None else space.features.numpy()
        result = np.zeros((len(touched[rank]), *part.shape[1:]))
        result[features] = part.numpy()
        return result

    spread = whole(space.spread(owned, numbers[:0])[0])
    piece = max(400, 6 * space.width)  # several, of which some ranks have none
    with mock.patch("torch_ca._comm.exchange._GATHERED_BYTES", piece):
        gathered = space.gather(owned).numpy()
    return space.owned_features.numpy(), gathered, float(numbers), spread, whole(sums), whole(unsent)


@given(
    size=st.integers(2, 4),
    width=st.integers(1, 70) | st.sampled_from([4099, 17_001]),  # the longer ones are dealt in longer blocks
    density=st.floats(0, 1),
    renumber_below=st.sampled_from([0.0, 2.0]),
    seed=st.integers(0, 99),
)
def test_the_exchange_sums_as_an_all_reduce_would(ranks, *, size, width, density, renumber_below, seed):
    random = np.random.default_rng(seed)
    touched = random.random((size, width)) < density * random.random((size, 1))
    values = random.normal(size=(size, width, 2)) * touched[:, :, None]
    owned, gathered, numbers, spread, rounded, unsent = zip(
        *ranks(size, exchanged, touched, values, renumber_below), strict=True
    )
    assert sorted(np.concatenate(owned)) == list(range(width)) and numbers == (size**2 / 2,) * size
    for rank in range(size):
        mine = touched[rank]
        assert set(np.flatnonzero(mine & (touched.sum(0) == 1))) <= set(owned[rank])
        np.testing.assert_allclose(gathered[rank], values.sum(0), atol=1e-14)
        np.testing.assert_array_equal(spread[rank][mine], gathered[0][mine])
        np.testing.assert_allclose((rounded[rank] + sum(unsent))[mine], values.sum(0)[mine, 0], atol=1e-14)


def exchanged_in_part(group, touched, in_use, values):
    rank = dist.get_rank(group)
    comm = Communicator(group)
    space = OwnedFeatures(comm, torch.from_numpy(touched[rank]), renumber_below=0.0)
    part = space.restricted_to(torch.from_numpy(in_use[rank]))
    before = comm.bytes_sent
    sums, unsent, _ = part.combine(torch.from_numpy(values[rank]), torch.float64, lambda owned: owned[:0])
    sent = comm.bytes_sent - before
    return sums.numpy(), sent, space.publish(sums, unsent, torch.bfloat16).numpy(), unsent.numpy()


def test_a_restricted_exchange_sends_only_the_features_in_use(ranks):
    random = np.random.default_rng(0)
    touched = random.random((3, 5003)) < 0.7
    in_use = touched & (random.random(touched.shape) < [[0.05], [0], [0.1]])
    values = random.normal(size=touched.shape) * in_use
    sums, sent, published, unsent = zip(*ranks(3, exchanged_in_part, touched, in_use, values), strict=True)
    assert sum(sent) <= 2 * 8 * in_use.sum()  # to the owner and back
    for rank in range(3):
        np.testing.assert_allclose(sums[rank][in_use[rank]], values.sum(0)[in_use[rank]], atol=1e-14)
        np.testing.assert_allclose((published[rank] + sum(unsent))[touched[rank]], values.sum(0)[touched[rank]])


MODELS = {
    "ridge": torch_ca.Ridge(3.0),
    "hinge": torch_ca.LinearSVC(loss="hinge", C=0.05),
    "squared hinge": torch_ca.LinearSVC(C=0.05),
    "logistic": torch_ca.LogisticRegression(C=0.5),
    "logistic through the origin": torch_ca.LogisticRegression(C=0.5, fit_intercept=False),
    "lasso": torch_ca.Lasso(0.003),
    "elastic net": torch_ca.ElasticNet(0.003),
    "l1 logistic": torch_ca.LogisticRegression(C=0.5, l1_ratio=1),
}
CASES = [(name, "syscd") for name in list(MODELS)[:5]] + [(name, "quasi-newton") for name in MODELS if name != "hinge"]
CASES += [(name, "cg") for name in ("squared hinge", "logistic", "logistic through the origin")]


def case(name, solver, drift=False, **settings):
    X, y = clicks(drift=drift)
    model = clone(MODELS[name]).set_params(solver=solver, **settings)
    return model, X, np.sign(y) if is_classifier(model) else y


def with_rounded_merges(group, work, *arguments):
    with mock.patch("torch_ca.solvers._syscd.replicas._LONG_MESSAGE", 1):
        return work(group, *arguments)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize(("name", "solver"), CASES)
def test_every_certificate_is_true_on_unlike_and_empty_shards(ranks, name, solver, tol):
    model, X, y = case(name, solver, drift=True, tol=tol)
    best = objective(model, clone(model).set_params(solver="auto", tol=1e-12).fit(X, y), X, y)
    cuts = [0, 700, 700, 1900, 3001]
    fits = ranks(4, with_rounded_merges, fit_on, model, X.tocsc() if tol > 1e-6 else X, y, "rows", cuts)
    result, slack = fits[0].result_, 1e-11 * best
    assert result.converged and all(np.array_equal(fit.coef_, fits[0].coef_) for fit in fits)
    assert objective(model, fits[0], X, y) == pytest.approx(result.objective, rel=1e-11)
    baseline = result.gap / result.relative_gap if result.gap else result.history[0]["objective"]
    assert all(row["objective"] - best <= row["relative_gap"] * baseline + slack for row in result.history)


@pytest.mark.parametrize("solver", ["syscd", "quasi-newton", "cg"])
def test_messages_follow_the_features_in_use_and_not_the_width(ranks, solver):
    model, X, y = case("logistic", solver)
    wider = sp.hstack([X, sp.csr_matrix((X.shape[0], 9 * WIDTH))]).tocsr()
    narrow, wide = (ranks(3, fit_on, model, data, y)[2].result_.bytes_sent for data in (X, wider))
    assert wide < narrow + WIDTH * 9 // 2  # half a byte for each unused feature, in the bitmaps


def test_leaving_out_the_intercept_costs_few_more_epochs(ranks):
    X, y = clicks(60_001)
    X.data[:] = 1
    y = y > np.quantile(y, 0.85)
    usual, without = (
        ranks(4, fit_on, torch_ca.LogisticRegression(solver=SySCD(1), fit_intercept=intercept, random_state=0), X, y)[0]
        for intercept in (True, False)
    )
    assert without.result_.rounds <= 1.5 * usual.result_.rounds
    assert objective(without, without, X, y) == pytest.approx(without.result_.objective, rel=1e-11)


def test_ranks_in_date_order_converge_with_a_timestamp_column(ranks):
    X, y = clicks(500)
    X = sp.hstack([X, 1.7e9 + 1000.0 * np.arange(500)[:, None]]).tocsr()
    model = torch_ca.Ridge(5.0, solver="syscd", max_iter=16, random_state=0)
    found = ranks(4, fit_on, model, X, y)[0].result_
    exact = clone(model).set_params(solver="auto", tol=1e-9, max_iter=None).fit(X, y).result_
    assert found.converged and found.objective - found.gap <= exact.objective


@pytest.mark.parametrize("name", ["logistic", "hinge"])
def test_labels_that_change_by_date_converge_with_a_timestamp_column(ranks, name):
    """The timestamp separates the classes, so nearly all samples lose the curvature that they began with."""
    X = sp.hstack([clicks(1001)[0], 1.7e9 + 1000.0 * np.arange(1001)[:, None]]).tocsr()
    y = np.where(np.arange(1001) > 850, 1.0, -1.0)
    model = clone(MODELS[name]).set_params(solver="syscd", max_iter=150, random_state=0)
    # A weight of 0.1 on the timestamp leaves no loss, so its penalty bounds the optimum.
    by_timestamp = clone(model).fit(X, y)
    alone = by_timestamp.result_
    by_timestamp.coef_[:] = 0
    by_timestamp.coef_[0, -1] = 0.1
    by_timestamp.intercept_[:] = -0.1 * (1.7e9 + 850_500)
    for result in (alone, ranks(3, with_rounded_merges, fit_on, model, X, y)[0].result_):
        assert result.converged and result.objective <= objective(model, by_timestamp, X, y)
        assert abs(result.objective - alone.objective) <= result.gap + alone.gap + 1e-9 * alone.objective


def test_several_outputs_weights_and_a_column_far_from_zero(ranks):
    X, y = clicks()
    X, labels = sp.hstack([X, 1e6 + y[:, None] % 1]).tocsr(), np.digitize(y, [-1, 1])
    for model, targets in [
        (torch_ca.LogisticRegression(solver="quasi-newton", class_weight="balanced", tol=1e-9), labels),
        (torch_ca.LogisticRegression(solver="cg", class_weight="balanced", tol=1e-9), labels),
        (torch_ca.LinearSVC(solver="syscd", C=0.1, class_weight="balanced", tol=1e-9), labels),
        (torch_ca.Lasso(0.003, solver="quasi-newton", standardize=True, tol=1e-9), y),
        (
            torch_ca.LinearModel(
                losses.Huber(), penalties.L1(1e-3, weights=[1] * WIDTH + [0]), "quasi-newton", tol=1e-9
            ),
            y,
        ),
    ]:
        alone, split = clone(model).fit(X, targets), ranks(2, fit_on, model, X, targets)[1]
        assert abs(split.result_.objective - alone.result_.objective) <= split.result_.gap + alone.result_.gap + 1e-9
        np.testing.assert_allclose(split._scores(X), alone._scores(X), atol=0.01)


def stopped_early(group, model, X, y):
    with unconverged():
        return fit_on(group, model, X, y).result_


@pytest.mark.parametrize("name_and_solver", [("logistic", "syscd"), ("l1 logistic", "quasi-newton")])
def test_another_number_of_ranks_resumes(ranks, name_and_solver, tmp_path):
    model, X, y = case(*name_and_solver, tol=1e-9, max_iter=2, checkpoint=Checkpoint(tmp_path / "c", 0))
    stopped = ranks(3, stopped_early, model, X, y)[0]
    resumed = ranks(2, fit_on, model.set_params(max_iter=None), X, y)[0].result_
    first = resumed.history[len(stopped.history)]
    assert first["round"] == 2 and first["objective"] == pytest.approx(stopped.objective, rel=1e-3)
    assert resumed.objective == pytest.approx(clone(model).set_params(checkpoint=None).fit(X, y).result_.objective)


def test_cross_validation_starts_each_fit_from_the_last(ranks):
    X, y = clicks()
    for solver in ("syscd", "quasi-newton"):
        model = torch_ca.LogisticRegressionCV(Cs=[0.1, 1], cv=2, scoring="neg_log_loss", solver=solver, tol=1e-8)
        expected = linear.LogisticRegressionCV(Cs=[0.1, 1], cv=2, scoring="neg_log_loss", tol=1e-9, max_iter=999)
        with warnings.catch_warnings(action="ignore"):
            scores = np.ravel(list(expected.fit(X, y > 0).scores_.values()))
        np.testing.assert_allclose(ranks(3, fit_on, model, X, y > 0)[1].scores_.ravel(), scores, atol=1e-4)


def optimizer_steps(group, X, y, bias, is_older):
    def make():
        layer = torch.nn.Linear(WIDTH, 1, bias, dtype=torch.float64)
        return layer, torch_ca.optim.SySCD(
            layer.parameters(), *part_of(group, X, y), penalties.L2(1e-3), loss="logistic"
        )

    (layer, first), (other, second) = make(), make()
    first.step()
    state = first.state_dict()
    if is_older:  # whose local vectors follow other owners
        exact = state["solver"]["runs"][0]["problem"]["exact"]
        del exact["intercept"]
        exact["vectors"][0] = exact["vectors"][0].flip(0)
    second.load_state_dict(state)
    for optimizer in (first, second):
        optimizer.step()
    return layer.weight.detach(), other.weight.detach()


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("is_older", [False, True])
def test_an_optimizer_resumes_exactly_and_an_older_state_nearly(ranks, bias, is_older):
    X, y = clicks()
    (kept, resumed), (_, on_other_rank) = ranks(2, with_rounded_merges, optimizer_steps, X, y > 0, bias, is_older)
    assert torch.equal(resumed, on_other_rank)
    assert (kept - resumed).norm() <= (0.02 * kept.norm() if is_older else 0)


def on_the_stand_in(group, model, X, y):
    shard, y = part_of(group, X, y)
    with stand_in():
        return model.fit(torch_ca.shard(on_device(shard.local), "rows", group), y).result_


@pytest.mark.parametrize(
    "name_and_solver", [("ridge", SySCD()), ("logistic", "quasi-newton"), ("lasso", "quasi-newton"), ("logistic", "cg")]
)
def test_the_exchange_runs_on_a_device_where_ranks_may_round_differently(ranks, name_and_solver):
    model, X, y = case(*name_and_solver, tol=1e-3)
    found = ranks(2, with_rounded_merges, on_the_stand_in, model, X, y)[1]
    assert (
        found.converged
        and abs(found.objective - clone(model).set_params(tol=1e-9).fit(X, y).result_.objective) <= found.gap
    )
    assert found.bytes_sent < 8 * WIDTH * 8  # no step agrees on a whole vector


def stated(group, link):
    X, y = clicks()
    with mock.patch.dict(os.environ, TORCH_CA_LINK=link):
        try:
            return fit_on(group, torch_ca.Ridge(), X, y).result_.plan
        except ValueError as error:
            return str(error)


def test_the_link_can_be_stated(ranks):
    assert "a latency of about 50 ms" in ranks(2, stated, "0.05,1e7")[1]
    assert "TORCH_CA_LINK must be seconds,bytes_a_second" in ranks(2, stated, "fast")[1]
