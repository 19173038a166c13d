"""Fits on real process groups, all of them subgroups of the world."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from support import MODELS, PAIRS, fit_on, make, part_of, problem, scores, targets_for

import torch_ca
from torch_ca._comm import Communicator
from torch_ca._matrix import Data, transfer


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_unequal_empty_and_one_class_shards_give_the_single_process_answer(ranks, name, solver):
    X, y = problem(40, 9)
    X, y = X[y.argsort()], targets_for(make(name), np.sort(y))
    expected, model = scores(make(name).fit(X, y), X), make(name, solver, tol=1e-5, random_state=None)
    layouts = [(sp.csr_matrix(X), y, "rows", [0, 11, 11, 40]), (X, y, "columns", [0, 0, 4, 9])]
    for layout in layouts if solver == "auto" else [layouts[PAIRS.index((name, solver)) % 2]]:
        fits = ranks(3, fit_on, model, *layout)
        assert np.linalg.norm(scores(fits[0], X) - expected) <= 0.03 * np.linalg.norm(expected)
        assert abs(fits[0].result_.objective - make(name).fit(X, y).result_.objective) <= fits[0].result_.gap + 1e-8
        assert all((scores(fit, X) == scores(fits[0], X)).all() for fit in fits)


def weighted_fit(group, model, X, y, weights):
    return model.fit(*part_of(group, X, y), part_of(group, X, weights)[1])


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("name", ["lasso", "group-lasso", "ridge", "hinge", "logistic", "l1-logistic"])
def test_wide_weighted_data_takes_few_collectives(ranks, name, storage):
    X, y = problem(150, 1200, 0.1)
    y, weights = targets_for(make(name), y), np.arange(150) % 3
    fit = ranks(2, weighted_fit, make(name, tol=1e-6), storage(X), y, weights)[1]
    assert fit.result_.objective - make(name).fit(X, y, weights).result_.objective <= fit.result_.gap + 1e-8
    assert fit.result_.collectives <= (150 if "logistic" in name else 50)


def newton_messages(group, intercept):
    X, y = problem(150, 1200, 0.1)
    model = torch_ca.LogisticRegression(solver="cg", fit_intercept=intercept, tol=1e-9)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        model.fit(*part_of(group, X, y > np.median(y)))
    return model.result_.rounds, [call.args[0].numel() for call in all_reduce.call_args_list]


@pytest.mark.parametrize("intercept", [False, True])
def test_newtons_scalars_ride_with_its_vectors(ranks, intercept):
    rounds, sizes = ranks(2, newton_messages, intercept)[0]
    assert rounds >= 4
    # Each round has its line search, and with an intercept the dual point's imbalance. The rest is setting up.
    assert sum(size < 1200 for size in sizes) <= (1 + intercept) * rounds + 4


def wide_logistic(group, X, y, C):
    model = torch_ca.LogisticRegression(C=C, solver="cg", tol=1e-12)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        model.fit(*part_of(group, X, y))
    size = model.coef_.size + model.intercept_.size
    return model, [call.args[0].dtype for call in all_reduce.call_args_list if call.args[0].numel() == size]


@pytest.mark.parametrize(
    ("C", "classes", "first"), [(0.1, 2, torch.float32), (0.1, 3, torch.float32), (1e5, 2, torch.float64)]
)
def test_hessian_products_travel_in_float32_only_where_that_costs_nothing(ranks, C, classes, first):
    X = sp.random(300, 9000, density=0.02, format="csr", random_state=0)
    y = np.random.default_rng(0).integers(classes, size=300)
    fit, dtypes = ranks(2, wide_logistic, X, y, C)[0]
    alone = torch_ca.LogisticRegression(C=C, solver="cg", tol=1e-12).fit(X, y)
    assert dtypes[0] == first  # the curvature falls as the margins grow, so later products may be shorter
    assert fit.result_.converged and fit.result_.rounds <= alone.result_.rounds
    np.testing.assert_allclose(fit.coef_, alone.coef_, atol=1e-6 * np.abs(alone.coef_).max())


@pytest.mark.parametrize("model", [torch_ca.Lasso(0.01, tol=1e-10), torch_ca.Ridge(tol=1e-10)])
def test_tall_data_takes_one_gram_all_reduce(ranks, model):
    result = ranks(2, fit_on, model, *problem(2000, 100))[0].result_
    assert len({row["collectives"] for row in result.history}) == 1 and result.collectives <= 4
    assert 8 * 5050 < result.bytes_sent < 2 * 8 * 5050


@pytest.mark.parametrize(
    "model", [torch_ca.LassoCV(alphas=5, cv=3), torch_ca.LogisticRegressionCV(Cs=3, cv=3), torch_ca.SVC()]
)
@pytest.mark.parametrize("by", ["rows", "columns"])
def test_model_choice_and_several_classes_on_shards(ranks, model, by):
    X, y = problem()
    y = np.array(["a", "b", "c"])[np.digitize(y, [0.5, 2])] if hasattr(model, "decision_function") else y
    model.set_params(tol=1e-10)
    np.testing.assert_allclose(scores(ranks(2, fit_on, model, X, y, by)[0], X), scores(model.fit(X, y), X), atol=1e-4)


def fit_spoilt(group, name, fault):
    model, (X, y) = make(name), problem(30, 6)
    y = targets_for(model, y)
    if dist.get_rank(group) == 1:
        X = {"width": X[:, 1:], "dtype": X.astype("float32"), "NaN": X * np.nan, "sparse": sp.csr_matrix(X)}.get(
            fault, X
        )
        y = y[1:] if fault == "y has" else y
        model.tol = 0.5 if fault == "tol" else model.tol
    with pytest.raises(ValueError, match=fault) as caught:
        model.fit(torch_ca.shard(X, group=group), y)
    return str(caught.value)


@pytest.mark.parametrize("name", MODELS)
def test_a_fault_on_one_rank_is_the_same_error_on_all(ranks, name):
    for fault in ("width", "dtype", "sparse", "tol", "NaN", "y has"):
        (message,) = set(ranks(3, fit_spoilt, name, fault))
        assert "rank 1" in message


def local_fit(group):
    return torch_ca.Lasso(0.1).fit(*problem(seed=dist.get_rank(group))).result_.collectives


def test_a_plain_array_is_a_local_fit_inside_a_group(ranks):
    assert ranks(2, local_fit) == [0, 0]


def predict_on(group, model, X, by):
    return scores(model, part_of(group, X, X, by)[0])


@pytest.mark.parametrize("name", ["lasso", "svc"])
def test_prediction_on_shards(ranks, name):
    X, y = problem()
    model = make(name).fit(X, targets_for(make(name), y))
    np.testing.assert_allclose(np.concatenate(ranks(3, predict_on, model, X, "rows")), scores(model, X))
    np.testing.assert_allclose(ranks(3, predict_on, model, X, "columns")[2], scores(model, X))


def resplit(group, X, by):
    data = Data.agreed(part_of(group, X, X, by)[0], lambda _: {"same": {}})[0]
    spy = mock.Mock(wraps=dist.all_to_all_single)
    with mock.patch.object(transfer, "PIECE_BYTES", 2000), mock.patch.object(dist, "all_to_all_single", spy):
        other = data.split("columns" if by == "rows" else "rows")
    return other.local.dense().numpy(), max(call.args[1].nbytes for call in spy.call_args_list)


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_redistribution_is_exact_balanced_and_in_bounded_pieces(ranks, by, storage):
    X = problem(60, 60)[0] * np.tri(60)
    parts, largest = zip(*ranks(3, resplit, storage(X), by), strict=True)
    np.testing.assert_array_equal(np.concatenate(parts, int(by == "rows")), X)
    counts = [part.size if storage is np.asarray else np.count_nonzero(part) for part in parts]
    assert max(counts) < 1.3 * min(counts) and max(largest) < 3000


def test_no_cpu_tensor_enters_an_nccl_collective():
    """With no GPU at hand, the move to CUDA is observed and not made."""
    comm = Communicator()
    comm.process_group, comm._backends, moved = mock.Mock(), {"cuda": "nccl"}, []

    def to(tensor, device):
        moved.extend([tensor] * (device == "cuda"))
        return tensor

    def collective(*arguments, **_):
        sent = arguments[0] if len(arguments) == 1 else arguments[1]
        assert any(sent is tensor for tensor in moved)
        if len(arguments) > 1:
            (arguments[0][0] if isinstance(arguments[0], list) else arguments[0]).copy_(sent)

    names = dict.fromkeys(("all_reduce", "all_gather", "all_to_all_single"), collective)
    with mock.patch.object(torch.Tensor, "to", to), mock.patch.multiple(dist, **names):
        comm.sum(torch.ones(2))
        comm.exchange([torch.ones(2)])
        assert comm.notes("x" * 3000) == ["x" * 3000]
    assert comm.collectives == 5
