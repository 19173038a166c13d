"""What is chosen for a GPU, and what is checked against its memory."""

from dataclasses import replace
from importlib.util import find_spec

import pytest
import torch
from support import problem

import torch_ca
from torch_ca import cli
from torch_ca._fitting.planner import ranked
from torch_ca.solvers import DuHL, SStep
from torch_ca.solvers._method import Form
from torch_ca.solvers._task import Task


@pytest.mark.parametrize(("features", "each", "sparse"), [(128, 128, False), (100_000, 20, True)])
def test_a_tall_hinge_is_fitted_by_whole_products(features, each, sparse):
    """Only a few of its coordinate steps can run at once, and each would wait for the GPU's memory."""
    shape = {"samples": 10**7, "features": features, "entries": 10**7 * each, "sparse": sparse}
    task = Task(**shape, smooth=False, has_dual=True, duals_at_bounds=True, on_cpu=False)
    assert ranked(task)[0].form is Form.LOSS


def test_a_small_block_is_priced_as_the_host_s_work():
    host = Task(samples=1000, features=1000, entries=10**6, sparse=False)
    device = replace(host, on_cpu=False)
    assert device.block_solve(400) > host.block_solve(400) and device.block_solve(5000) < host.block_solve(5000) / 5


@pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
@pytest.mark.parametrize(
    ("model", "what"),
    [
        (torch_ca.Ridge(solver="cholesky"), "Factorising"),
        (torch_ca.RidgeCV(), "Leave-one-out"),
        (torch_ca.Lasso(0.1, solver=SStep(64)), "A round with s=64"),
    ],
)
def test_arrays_on_the_device_are_checked_against_its_memory(model, what, monkeypatch):
    from stand_in import DEVICE, on_device, stand_in

    X, y = problem()
    with stand_in():
        there = on_device(X)
        monkeypatch.setattr("torch_ca._memory._ALWAYS_FITS", 0)
        monkeypatch.setattr("torch_ca._memory.memory_limit", lambda device: 1000 if device == DEVICE else 2**40)
        with pytest.raises(ValueError, match=what):
            model.fit(there, y)


@pytest.mark.parametrize(
    ("model", "is_served"),
    [
        (torch_ca.Lasso(), True),
        (torch_ca.GroupLasso(groups=2), False),
        (torch_ca.MultiTaskLasso(), False),
        (torch_ca.LinearModel(penalty=torch_ca.penalties.GroupL2(0.1, groups=2)), False),
        (torch_ca.KernelRidge(kernel="rbf"), False),
    ],
)
def test_the_command_sends_large_data_to_duhl_only_for_a_model_that_it_serves(model, is_served, monkeypatch, capsys):
    monkeypatch.setattr("torch_ca._cli.job.memory_limit", lambda device: 100)
    job = cli.Job(cli.parser("A fit.", model="lasso").parse_args([]), "cuda", example=problem)
    rows, _ = job.read_shard()
    solver = job.configure(model).solver
    assert rows.local.device.type == "cpu" and ("on the CPU" in capsys.readouterr().out) != is_served
    assert solver == (DuHL(device=torch.device("cuda")) if is_served else "auto")
