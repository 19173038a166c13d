"""Ranks that round differently, as GPUs do, stay together for no more collectives than ranks that round alike."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from sklearn.base import clone
from support import fit_on, objective, problem, targets_for
from torch.overrides import TorchFunctionMode

import torch_ca
from torch_ca._comm import Communicator
from torch_ca.solvers import QuasiNewton


class OwnRounding(TorchFunctionMode):
    """Changes the last digits of each product and fused operation, in another way on each rank."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function.__name__ in ("matmul", "__matmul__", "addcmul"):
            result *= 1 + 4e-16 * dist.get_rank() * torch.randn_like(result)
        return result


def fit_unlike(group, model, X, y):
    with mock.patch("torch_ca._matrix.data.arithmetic_signature", return_value=None), OwnRounding():
        return fit_on(group, model, X, y)


@pytest.mark.parametrize(
    "model",
    [
        torch_ca.Ridge(1e-3, solver="cg"),
        torch_ca.LogisticRegression(C=300, solver=QuasiNewton(preconditioner="diagonal")),
        torch_ca.Lasso(3e-4, solver="quasi-newton"),
        torch_ca.LogisticRegression(C=300, solver="cg"),
    ],
    ids=["conjugate gradients", "L-BFGS", "L-BFGS with kinks", "Newton-CG"],
)
def test_an_iteration_takes_one_collective(ranks, model):
    X, y = problem(301, 130)
    X = X * np.geomspace(1, 0.1, 130) @ np.linalg.qr(X[:130])[0]
    y = targets_for(model, y)
    model = clone(model).set_params(tol=1e-4, random_state=0)
    fits = ranks(2, fit_unlike, model, sp.csr_matrix(X), y)
    found, alone = fits[0].result_, clone(model).fit(X, y)
    assert found.converged and np.array_equal(fits[1].coef_, fits[0].coef_)
    assert objective(model, fits[0], X, y) - objective(model, alone, X, y) <= found.gap + 1e-12
    assert found.objective == pytest.approx(objective(model, fits[0], X, y), rel=1e-12)
    iterations = found.details.get("steps") or found.details.get("products") or found.rounds
    setups = len(found.history) + (found.rounds if found.rounds < iterations else 0)  # certificates, and restarts
    assert iterations > 30 and found.collectives <= 1.1 * iterations + 10 * setups


def test_pairs_of_classes_on_centres_stay_together(ranks):
    X, y = problem(157, 5)
    classes = np.digitize(y, [0.5, 2])
    model = torch_ca.SVC(n_components=23, tol=1e-6, random_state=0)
    first, second = ranks(2, fit_unlike, model, X, classes)
    alone = clone(model).fit(X, classes).result_
    assert first.result_.converged and np.array_equal(first.dual_coef_, second.dual_coef_)
    assert abs(first.result_.objective - alone.objective) <= max(first.result_.gap, alone.gap)


def rides(group):
    comm = Communicator(group)
    own = torch.full((2, 3), comm.rank + 0.1, dtype=torch.float64).T
    with comm.agreeing([own], [comm.rank - 0.5, float("inf")]) as numbers:
        (total,) = comm.agree(comm.total(torch.ones(2)))
    with comm.agreeing(numbers=[comm.rank + 7]) as alone:
        pass
    return own.unique().tolist(), numbers, total.tolist(), total.dtype, alone, comm.collectives


def test_rank_0_s_values_ride_on_a_sum(ranks):
    assert ranks(3, rides) == [([0.1], [-0.5, float("inf")], [3.0, 3.0], torch.float32, [7.0], 2)] * 3


def fails_as_nccl_does(group):
    message = "NCCL error\nLast error:\nDuplicate GPU detected\nException raised from create\nframe #0"
    with (
        mock.patch.object(dist, "all_reduce", side_effect=RuntimeError(message)),
        pytest.raises(ConnectionError, match=r"Give each rank its own.*Duplicate GPU detected\)$"),
    ):
        Communicator(group).total(torch.ones(2))


def test_nccl_s_cause_is_kept(ranks):
    ranks(1, fails_as_nccl_does)


def wired(group):
    with (
        mock.patch.object(dist, "get_backend_config", return_value="cuda:nccl"),
        mock.patch.dict("torch_ca._comm.transport._states", clear=True),
        mock.patch.object(torch.Tensor, "to", lambda _, device: str(device)),
    ):
        before = Communicator(group)._wire(torch.ones(1))
        Communicator(group).use_device(torch.device("cuda:3"))
        return before, Communicator(group)._wire(torch.ones(1))


def test_host_tensors_cross_nccl_from_the_data_s_gpu(ranks):
    assert ranks(1, wired) == [("cuda", "cuda:3")]
