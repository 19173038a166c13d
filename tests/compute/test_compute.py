"""The three implementations of the hot loops agree with each other, and with NumPy."""

import inspect
import re
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_checks import SMALL, check, draw
from support import PAIRS, make, problem, run, targets_for, unconverged

import torch_ca
from torch_ca._compute import _load, cpu, tensor, threads, using
from torch_ca._compute.operands import Shared
from torch_ca._matrix import as_matrix
from torch_ca.solvers import DuHL, SStep, WorkingSet

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
GPU = "cuda" if torch.cuda.is_available() else "cpu"


def same(ours, reference):
    torch.testing.assert_close(
        torch.as_tensor(ours, dtype=torch.float64).cpu(),
        torch.as_tensor(reference, dtype=torch.float64).cpu(),
        rtol=1e-9,
        atol=1e-9,
    )


@given(
    st.integers(1, 30),
    st.integers(1, 30),
    st.sampled_from([0, 0.1, 1]),
    st.sampled_from([np.asarray, np.asfortranarray, sp.csr_matrix, sp.csc_matrix]),
    st.sampled_from(["numba", "tensor"]),
)
def test_matrices_act_as_numpy_does(rows, columns, density, storage, name):
    X = problem(rows, columns + 2, density)[0]
    u, v, which = draw(rows), draw(columns + 2), torch.arange(0, columns + 2, 2)
    with using(name):
        matrix, weighted = as_matrix(storage(X)), X.T * u.abs().numpy()
        same(matrix.times(v), X @ v.numpy())
        same(matrix.correlate(u, which), (X.T @ u.numpy())[::2])
        same(matrix.moments(u.abs()), np.stack([weighted.sum(1), (weighted * X.T).sum(1)]))
        same(matrix.gram(which, u.abs()), (weighted @ X)[::2, ::2])
        same(matrix.cross(which, torch.tensor([1]), u.abs()), (weighted @ X)[::2, 1:2])
        same(matrix.inner(matrix), X @ X.T)
        same(matrix.take(which).dense(), X[:, ::2])


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_threads_share_large_products(storage):
    X = problem(900, 700)[0]
    with mock.patch.object(torch, "get_num_threads", return_value=2):
        matrix = as_matrix(storage(X))
        same(matrix.correlate(draw(900)), X.T @ draw(900).numpy())
        same(matrix.moments()[1], (X**2).sum(0))
        same(matrix.cross(torch.arange(700), torch.arange(700)), X.T @ X)
        with pytest.raises(ZeroDivisionError):
            threads.side_by_side(lambda k: 1 / (k - 2), 4)


@pytest.mark.parametrize("threads_allowed", [1, 2])
@pytest.mark.parametrize("one_hot", [False, True])
def test_wide_sparse_products_and_copies_are_scipys(threads_allowed, one_hot):
    """Wide enough to be prefetched, with empty rows, and for a copy long enough to share its one value."""
    random = np.random.default_rng(0)
    X = sp.csr_array(
        (random.random(330_000), random.integers([[3000], [1_100_003]], size=(2, 330_000))), (3000, 1_100_003)
    )
    X = sp.vstack([X[:7], sp.csr_array((2, X.shape[1])), X[7:], sp.csr_array((1, X.shape[1]))], "csr")
    if one_hot:
        X.data[:] = 1.0
    u, v = random.normal(size=X.shape[0]), random.normal(size=X.shape[1])
    which = np.flatnonzero(random.random(X.shape[1]) < 0.3)
    with (
        mock.patch.object(torch, "get_num_threads", return_value=threads_allowed),
        mock.patch("torch_ca._compute.cpu.copies._LONG", 1000),
    ):
        matrix = as_matrix(X)
        same(matrix.times(torch.from_numpy(v)), X @ v)
        same(matrix.correlate(torch.from_numpy(u)), X.T @ u)
        same(matrix.moments(torch.from_numpy(u)), np.stack([X.T @ u, X.power(2).T @ u]))
        copy = matrix.restrict(torch.from_numpy(which))
        assert (copy.by_rows().values.stride() == (0,)) == one_hot
        assert (copy.to_numpy() != X[:, which]).nnz == 0
        same(copy.correlate(torch.from_numpy(u)), (X.T @ u)[which])


@pytest.mark.parametrize("name", SMALL)
def test_the_numba_kernels_agree_with_the_tensor_operations(name):
    check(SMALL[name], cpu, torch.device("cpu"))


@needs_triton
@pytest.mark.parametrize("name", SMALL)
def test_the_triton_kernels_agree_with_the_tensor_operations(name):
    from torch_ca._compute import cuda

    check(SMALL[name], cuda, torch.device(GPU))


@needs_triton
def test_host_tensors_reach_triton_only_in_its_interpreter(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    assert _load.__wrapped__("triton", torch.device("cpu")) is cpu


@needs_triton
@pytest.mark.parametrize("solver", [SStep(30), DuHL(0.7, refresh=1), WorkingSet()])
def test_a_whole_fit_runs_on_the_triton_kernels(solver):
    X, y = problem(20, 5)
    with using("triton"):
        model = torch_ca.Lasso(0.1, solver=solver, tol=1e-6, random_state=0).fit(
            torch.tensor(X, device=GPU).to_sparse_csr(), y
        )
    np.testing.assert_allclose(model.coef_, torch_ca.Lasso(0.1).fit(X, y).coef_, atol=1e-4)


@needs_triton
def test_the_triton_kernels_compile_for_sm80_and_sm90():
    from torch_ca._compute.cuda import kernels, output_kernels, products, sums

    printed = run("tests/compile_triton.py", env={"TRITON_INTERPRET": "0"}).stdout
    source = "".join(map(inspect.getsource, (kernels, output_kernels, products, sums)))
    declared = set(re.findall(r"@kernel\(.*\)\ndef (\w+)", source))
    assert len(declared) > 10 and set(re.findall(r"(\w+) sm_80 ", printed)) == declared


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_the_tensor_ops_make_the_same_fit(name, solver):
    model, (X, y) = (
        make(name, solver, tol=0, max_iter=1 if solver in ("s-step", "blocks", "accelerated", "syscd") else 3),
        problem(30, 6),
    )
    y = targets_for(model, y)
    with unconverged():
        expected = model.fit(sp.csr_matrix(X), y).result_
        with using("tensor"):
            result = model.fit(sp.csr_matrix(X), y).result_
    assert abs(result.objective - expected.objective) <= (
        1e-8 if model.max_iter == 1 else result.gap + expected.gap + 1e-9
    )


def test_merges_agree_with_the_tensor_operations():
    found = []
    for loops in (cpu, tensor):
        torch.manual_seed(0)
        shared = Shared(torch.tensor([4, -1, 0, 2, -1]), *torch.rand(4, 5, dtype=torch.float64))
        replica, change = torch.rand(6, dtype=torch.float64), torch.empty(5, dtype=torch.float64)
        figures = [
            loops.shared_change(shared, replica, 0.3, 0.5, change),
            *loops.add_shared(shared, change, 0.2),
        ]
        loops.load_shared(shared, replica)
        found.append(torch.cat([change, replica, shared.weights, shared.sums, change.new_tensor(figures)]))
    torch.testing.assert_close(*found)
