"""The three implementations of the hot loops agree with each other, and with NumPy."""

from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import PAIRS, make, problem, run, scores, targets_for, unconverged
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ca
from torch_ca._compute import Momentum, cpu, tensor, threads, using
from torch_ca._compute.operands import Shared
from torch_ca._math.terms import Terms
from torch_ca._matrix import Data, as_matrix
from torch_ca._problems.operators.design import Design
from torch_ca.losses import Hinge, Logistic
from torch_ca.solvers import DuHL, SStep, SySCD, WorkingSet
from torch_ca.solvers._blocks import plan_steps

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
GPU = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(params=["numba", pytest.param("triton", marks=needs_triton)])
def other(request):
    """A backend to hold to the tensor ops, and its device."""
    if request.param == "numba":
        return cpu, torch.device("cpu")
    from torch_ca._compute import cuda

    return cuda, torch.device(GPU)


def same(ours, reference):
    torch.testing.assert_close(
        torch.as_tensor(ours, dtype=torch.float64).cpu(),
        torch.as_tensor(reference, dtype=torch.float64).cpu(),
        rtol=1e-9,
        atol=1e-9,
    )


def draw(*shape, device="cpu"):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))).to(device)


def terms_of(kind, size, device):
    labels, costs = draw(size, device=device).sign(), draw(size, 2, device=device)[:, 0].clamp(min=0)
    plain = {"lasso": Terms.of(device, l1=2.0), "weighted": Terms.of(device, l1=costs, l2=0.5, lower=0.0)}
    return plain.get(kind) or {"hinge": Hinge, "logistic": Logistic}[kind]()._dual_terms(labels, costs)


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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_products(other, storage, dtype):
    loops, device = other
    matrix, which = (
        as_matrix(storage(problem(9, 200, 0.8)[0].astype(dtype))).to(device),
        torch.tensor([7, 0, 3], device=device),
    )
    rows, vector, outs = matrix.by_rows(), draw(200, device=device), [draw(200, device=device) for _ in range(2)]
    same(loops.dots(rows, vector, which), tensor.dots(rows, vector, which))
    for module, out in zip((loops, tensor), outs, strict=True):
        module.accumulate(rows, vector[:3], out, which)
    same(*outs)
    if matrix.sparse:
        same(loops.gram(rows, which, vector), tensor.gram(rows, which, vector))
        for transposed, factors in ((False, draw(200, 18, device=device)), (True, draw(9, 18, device=device))):
            same(loops.multiply(rows, factors, transposed), tensor.multiply(rows, factors, transposed))
        few = as_matrix(storage(problem(9, 12)[0].astype(dtype))).to(device)
        same(
            loops.cross(few.by_rows(), few.by_columns(), vector[:12], True),
            tensor.cross(few.by_rows(), few.by_columns(), vector[:12]),
        )


@pytest.mark.parametrize("kind", ["lasso", "weighted", "hinge", "logistic"])
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("width", [1, 2])
def test_recurrence_and_gaps(other, kind, accelerated, width):
    loops, device = other
    gram, terms = (lambda A: A.T @ A)(draw(20, 10, device=device)), terms_of(kind, 10, device)
    positions, results = draw(70, 10).argsort(1)[:, :width].flatten().to(device), []
    steps = plan_steps(gram, terms, positions, torch.arange(71, device=device) * width if width > 1 else None)
    for module in (loops, tensor):
        values, gradient = gram.new_zeros(10), 5 * draw(10, 3, device=device)[:, 0].clone()
        momentum = Momentum(values + 0, gradient / 9, *(0.1 * draw(2, 70, device=device))) if accelerated else None
        moved = module.recur(gram, terms, steps, values, gradient, momentum)
        results.append([moved, values, gradient, *(momentum or ()), module.gaps(terms, values, gradient + 0.3, 2.0)])
        results[-1] += [
            module.penalty(terms, values),
            module.conjugate(terms, gradient, 0.5),
            module.duality(terms, values, gradient),
        ]
    for ours, reference in zip(*results, strict=True):
        same(ours, reference)


def columns_of(X, kind, device):
    design = Design.primal(
        Data.agreed(as_matrix(X).to(device), lambda _: {"same": {}})[0], draw(X.shape[0], device=device).abs(), True
    )
    return design.columns(design.matrix.by_columns(), slice(None), terms_of(kind, X.shape[1], device))


@pytest.mark.parametrize("kind", ["lasso", "hinge", "logistic"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_coordinate_pass(other, kind, storage, dtype, monkeypatch):
    loops, device = other
    if device.type == "cuda":  # which would otherwise take them in another order
        monkeypatch.setattr(loops.passes, "_PROGRAMS", (1,))
    columns, points = columns_of(storage(problem(150, 8)[0].astype(dtype)), kind, device), []
    for module in (loops, tensor):
        point = [torch.zeros(8, dtype=torch.float64, device=device), draw(150, device=device), draw(2, device=device)]
        points.append([module.sweep(columns, torch.tensor([3, 1, 7, 0, 5], device=device), *point, 2.0), *point])
    for ours, reference in zip(*points, strict=True):
        same(ours, reference)


@needs_triton
@pytest.mark.parametrize("solver", [SySCD(1), DuHL(1.0, refresh=1)])
def test_the_parallel_pass_cannot_diverge_on_correlated_columns(solver, monkeypatch):
    """The interpreter runs programs in turn, so a stand-in makes them all read one stale vector, as a GPU may."""
    from stand_in import _Kernels

    from torch_ca._compute import cuda

    def stale(kernel, programs, *arguments, **flags):
        if kernel is not cuda.kernels.sweep:
            return launch(kernel, programs, *arguments, **flags)
        tried.append(programs)
        lines, (order, size, jump, offset, count), problem = arguments[:4], arguments[4:9], arguments[9:-3]
        for wave in torch.arange(count).split(programs):
            start = [part.clone() for part in arguments[-3:]]
            for t in wave.tolist():
                mine = [part.clone() for part in start]
                _Kernels.sweep(1, *lines, order, size, jump, offset + t * jump, 1, *problem, *mine, **flags)
                for total, new, old in zip(arguments[-3:], mine, start, strict=True):
                    total += new - old

    X, y = problem(30, 40)
    X, tried, launch = X / 20 + y[:, None], [], cuda.launching.launch
    monkeypatch.setattr(cuda.launching, "launch", stale)
    monkeypatch.setattr(cuda, "dots", tensor.dots)
    with using("triton"), unconverged():
        history = torch_ca.Lasso(0.01, solver=solver, tol=0, max_iter=3).fit(X, y).result_.history
    assert history[-1]["objective"] < 0.05 * history[0]["objective"] and list(dict.fromkeys(tried)) == [40, 8, 1]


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
    assert run("tests/compile_triton.py", env={"TRITON_INTERPRET": "0"}).stdout.count("cubin") == 2 * 20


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


class HostReads(TorchDispatchMode):
    """Counts the operations that make a GPU wait for the host."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(word in function.__name__ for word in ("_local_scalar_dense", "equal", "nonzero.", "unique"))
        return function(*args, **kwargs or {})


@needs_triton
@pytest.mark.parametrize("name", ["tensor", "triton"])
def test_host_reads_in_a_round_do_not_grow_with_the_coordinates(name):
    X, y = problem(20, 200, 0.05)
    reads = []
    for s in (8, 64):
        with using(name):
            layer = torch.nn.Linear(200, 1, dtype=torch.float64, device=GPU)
            optimizer = torch_ca.optim.CABCD(
                layer.parameters(), torch.tensor(X, device=GPU).to_sparse_csr(), y, torch_ca.penalties.L1(0.01), s=s
            )
            optimizer.step()
            with HostReads() as mode:
                optimizer.step()
        reads.append(mode.count)
    assert 0 < reads[0] <= 8 and reads[1] <= reads[0] + 4 * (name == "tensor")


@pytest.mark.cuda
@pytest.mark.parametrize(("name", "solver"), PAIRS)
@pytest.mark.parametrize("sparse", [False, True])
def test_every_solver_on_the_gpu(name, solver, sparse):
    X, y = problem()
    y, data = targets_for(make(name), y), torch.tensor(X, device="cuda")
    fitted = make(name, solver).fit(data.to_sparse_csr() if sparse else data, y)
    np.testing.assert_allclose(scores(fitted, data), scores(make(name).fit(X, y), X), atol=5e-4)


@pytest.mark.cuda
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_duhl_between_host_and_gpu(storage):
    X, y = problem(100, 300)
    model = torch_ca.Lasso(0.2, solver=DuHL(0.25, "cuda"), tol=1e-9).fit(storage(X), y)
    np.testing.assert_allclose(model.coef_, torch_ca.Lasso(0.2, tol=1e-10).fit(X, y).coef_, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_merges_agree_with_the_tensor_operations(dtype):
    found = []
    for loops in (cpu, tensor):
        torch.manual_seed(0)
        shared = Shared(torch.tensor([4, -1, 0, 2, -1]), *torch.rand(4, 5, dtype=torch.float64))
        replica, change = torch.rand(6, dtype=torch.float64), torch.empty(5, dtype=torch.float64)
        figures = [
            loops.shared_change(shared, replica, 0.3, 0.5, change),
            *loops.add_shared(shared, change.to(dtype), 0.2),
        ]
        loops.load_shared(shared, replica)
        found.append(torch.cat([change, replica, shared.weights, shared.sums, change.new_tensor(figures)]))
    torch.testing.assert_close(*found)
