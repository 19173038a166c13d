"""A fit is the same inside any program, and leaves that program's settings as it found them."""

import os
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from support import fit_on, problem, scores

import torch_ca
from torch_ca import penalties
from torch_ca._memory import cgroup_limits


@contextmanager
def setting(change, value, usual):
    change(value)
    try:
        yield
    finally:
        change(usual)


HOSTS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "inference": torch.inference_mode,
    "deterministic": lambda: setting(torch.use_deterministic_algorithms, True, False),
    "half": lambda: setting(torch.set_default_dtype, torch.float16, torch.float32),
    "double": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "bfloat16 products": lambda: setting(torch.set_float32_matmul_precision, "medium", "highest"),
    "another device": lambda: torch.device("meta"),
}


def product_precision():
    if hasattr(torch.backends, "fp32_precision"):
        return torch.backends.mkldnn.matmul.fp32_precision
    return torch.get_float32_matmul_precision()


def settings():
    return (
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.are_deterministic_algorithms_enabled(),
        product_precision(),
        torch.is_autocast_enabled("cpu"),
        torch.is_inference_mode_enabled(),
        torch.is_grad_enabled(),
    )


def everything():
    X, y = problem(300, 150)
    labels = np.digitize(y, [0.5, 2])
    found = [
        scores(model.fit(X.astype(np.float32), targets), X)
        for model, targets in [
            (torch_ca.Lasso(0.05), y),
            (torch_ca.LassoCV(alphas=3, cv=2), y),
            (torch_ca.LogisticRegression(solver="quasi-newton"), labels),
            (torch_ca.SVR(), y),
            (torch_ca.SVC(), labels),
        ]
    ]
    layer = [torch.zeros(shape, dtype=torch.float64, device="cpu") for shape in ((1, 150), (1,))]
    optimizer = torch_ca.optim.CABCD(layer, X, y, penalties.L1(0.05), s=32)
    optimizer.step()
    return [*found, layer[0].numpy(), optimizer.relative_gap()]


@pytest.mark.parametrize("host", HOSTS)
def test_the_same_bits_under_any_settings(host):
    expected = everything()
    with HOSTS[host]():
        before = settings()
        np.testing.assert_equal(everything(), expected)
        assert settings() == before


def without_memfd(group, X, y):
    with mock.patch.dict(os.__dict__), mock.patch.dict("torch_ca._comm.transport._states", clear=True):
        vars(os).pop("memfd_create", None)  # conda-forge's Python has none to begin with
        return fit_on(group, torch_ca.Ridge(), X, y).coef_


def test_a_python_without_memfd_fits_on_ranks(ranks):
    X, y = problem(4000, 100)
    np.testing.assert_allclose(ranks(2, without_memfd, X, y)[0], torch_ca.Ridge().fit(X, y).coef_, atol=1e-8)


def test_a_job_s_memory_limit_is_found_below_the_root(tmp_path):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    for level, limit in [("", "max"), ("slurm/job", "4096"), ("slurm/job/step", "max")]:
        (tmp_path / level / "memory.max").write_text(limit)
    (tmp_path / "own").write_text("0::/slurm/job/step\n")
    assert cgroup_limits(tmp_path, tmp_path / "own") == [4096]
