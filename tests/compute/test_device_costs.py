"""What fits ask of a GPU, counted on the stand-in: launches, waits, copies, memory, and serial steps."""

from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.base import clone
from support import problem, scores, unconverged

import torch_ca
from torch_ca._compute import Lines
from torch_ca._matrix.intake import in_place
from torch_ca.solvers import DuHL, SySCD

if not find_spec("triton"):
    pytest.skip("no Triton", allow_module_level=True)
from kernel_checks import LARGE, check
from stand_in import DEVICE, on_device, stand_in

from torch_ca._compute import cuda


def counted(model, X, y):
    """Fit on the stand-in and on the CPU, check that the gaps are true, and return the counts."""
    with stand_in() as counts:
        there = on_device(X)
        counts.clear()
        found = clone(model).fit(there, y)
    expected = clone(model).fit(X, y)
    assert found.result_.converged
    assert abs(found.result_.objective - expected.result_.objective) <= found.result_.gap + expected.result_.gap
    assert np.abs(scores(found, X) - scores(expected, X)).mean() < 0.02
    return counts


def words(rows, width, each):
    """Return sparse rows whose columns' counts fall off as words' do."""
    random = np.random.default_rng(0)
    columns = ((width / 20 + 1) ** random.random(rows * each) * 20 - 20).astype(np.int32)
    X = sp.csr_matrix((np.ones(len(columns), np.float32), columns, np.arange(rows + 1) * each), (rows, width))
    X.sum_duplicates()
    return X


def labels(count):
    X = words(600, 1500, 50) / 7
    values = X @ np.random.default_rng(count).normal(size=(1500, count))
    return torch_ca.LinearSVC(loss="hinge"), X, values > np.quantile(values, 0.8, axis=0)


def correlated_targets(count):
    """Coordinate passes alone do not finish these."""
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 150)) + 4 * random.normal(size=(400, 1))
    return (
        torch_ca.ElasticNet(0.02, 0.9),
        X,
        X[:, :30] @ random.normal(size=(30, count)) + random.normal(size=(400, count)),
    )


def class_pairs(count):
    X = problem(40 * count, 5, 1.0)[0]
    classes = np.arange(len(X)) % count
    weights = dict(enumerate(np.linspace(0.5, 2, count)))
    return torch_ca.SVC(class_weight=weights, decision_function_shape="ovo"), X + classes[:, None] / 3, classes


@pytest.mark.parametrize(("job", "sizes"), [(labels, (4, 40)), (correlated_targets, (4, 40)), (class_pairs, (4, 12))])
def test_ten_times_the_outputs_take_about_as_many_launches_and_waits(job, sizes):
    few, many = (counted(*job(size)) for size in sizes)
    assert many["launches"] <= 2 * few["launches"] and many["waits"] <= 2 * few["waits"]


def test_pairs_leave_out_samples_of_no_weight():
    model, X, classes = class_pairs(3)
    weights = np.arange(len(X)) % 4
    with stand_in():
        found = clone(model).set_params(tol=1e-8).fit(on_device(X), classes, weights)
    expected = model.set_params(tol=1e-8).fit(X, classes, weights)
    assert found.result_.solver == "minimal optimisation, dual" and not np.any(found.support_ % 4 == 0)
    np.testing.assert_allclose(scores(found, X), scores(expected, X), atol=1e-3)


@pytest.mark.parametrize("model", [torch_ca.Lasso(0.01), torch_ca.GroupLasso(0.01, groups=4)])
def test_a_large_gram_block_stays_on_the_device(model):
    random = np.random.default_rng(0)
    X = random.normal(size=(700, 120)) + random.normal(size=(700, 1))
    with mock.patch("torch_ca.solvers._block_solver.LARGEST_ON_HOST", 50):
        counts = counted(model.set_params(solver="working-set"), X, X @ random.normal(size=120))
    assert counts["in turn"] > 120 and counts["bytes"] < 8 * 120**2 / 2


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (torch_ca.MultiTaskLasso(0.3), (400, 150)),
        (torch_ca.LinearModel(penalty=torch_ca.penalties.GroupL2(0.3, groups=3, across_outputs=True)), (100, 150)),
    ],
)
@pytest.mark.parametrize("tasks", [10, 14])
def test_only_a_small_multi_task_block_goes_to_the_host(model, shape, tasks):
    """With 12 tasks, a pass is as long as one over the largest block that the host takes."""
    random = np.random.default_rng(0)
    X = (random.normal(size=shape) + random.normal(size=(shape[0], 1))) * random.uniform(0.3, 3, shape[1])
    Y = X[:, :9] @ random.normal(size=(9, tasks)) + random.normal(size=(shape[0], tasks))
    counts = counted(model.set_params(solver="working-set", tol=1e-5), X, Y)
    assert (counts["bytes"] > 8 * 150**2) == (tasks < 12)


@pytest.mark.parametrize(
    "model",
    [torch_ca.Lasso(0.02), torch_ca.LogisticRegression(C=0.01), torch_ca.LogisticRegression(C=0.02, l1_ratio=1)],
)
def test_a_sparse_fit_holds_at_most_three_times_its_data(model):
    X = words(4000, 6000, 200).astype(bool)  # with a byte for each value, so that temporaries count most
    y = X @ np.random.default_rng(0).normal(size=6000)
    counts = counted(model, X, y if isinstance(model, torch_ca.Lasso) else y > np.median(y))
    assert 5 * X.nnz < counts.peak <= 3 * 5 * X.nnz


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (torch_ca.Lasso(0.02), (3000, 40_000, 150)),  # vectors leave no room for a second layout
        (torch_ca.LogisticRegression(C=0.1, l1_ratio=1), (20_000, 3000, 25)),  # nor do they here
        (torch_ca.PoissonRegressor(alpha=0.1), (3000, 18_000, 150)),  # the most vectors, on 20 entries for each
        (torch_ca.Ridge(100), (30_000, 900, 15)),  # a Gram matrix would be twice the data
        (torch_ca.Ridge(), (6000, 200, 90)),  # a Gram matrix is made from dense chunks
        (torch_ca.GroupLasso(0.2, groups=4), (5000, 1000, 100)),  # a Gram block is made from the fullest columns
    ],
)
def test_a_large_sparse_fit_holds_at_most_three_times_its_data(model, shape, monkeypatch):
    """The fixed sizes of workspace shrink by 128 times, so that these few megabytes count as large."""
    monkeypatch.setattr("torch_ca._fitting.planner.SPARSE_WORKSPACE", 2**19)
    monkeypatch.setattr("torch_ca._matrix.matrix.CHUNK", 2**13)
    X = words(*shape)
    y = X[:, :50] @ np.random.default_rng(0).normal(size=50)
    counts = counted(model, X, y if isinstance(model, torch_ca.Lasso | torch_ca.GroupLasso) else y > np.median(y))
    assert 8 * X.nnz < counts.peak <= 3 * 8 * X.nnz


def test_gram_blocks_of_long_columns_are_made_in_batches(monkeypatch):
    monkeypatch.setattr("torch_ca._compute.tensor.products._LEAST_BATCH", 1)
    monkeypatch.setattr(cuda.multiplying, "_LONGEST_IN_PAIR", 10)
    X, weights = problem(50, 20)[0] * (np.arange(20) != 7), np.linspace(0, 2, 50)
    expected = X.T @ (X * weights[:, None])
    left, right = np.array([19, 7, 2, 3, 11, 0]), np.array([4, 18, 5, 9, 7])
    with stand_in():
        there = on_device(sp.csr_matrix(X))
        lefts, rights, factors = (torch.from_numpy(part).to(DEVICE) for part in (left, right, weights))
        np.testing.assert_allclose(there.cross(lefts, rights, factors).cpu(), expected[left][:, right])
        np.testing.assert_allclose(there.gram(lefts, factors).cpu(), expected[left][:, left])
        assert there.cross(lefts[:0], rights, factors).shape == (0, 5)
        assert there.cross(lefts, rights[:0], factors).shape == (6, 0)


def test_a_given_memory_budget_allows_a_gram_matrix_larger_than_the_data(monkeypatch):
    monkeypatch.setattr("torch_ca._fitting.planner.SPARSE_WORKSPACE", 2**12)
    X, y = words(2000, 100, 3), problem(2000, 3)[1]
    with stand_in():
        found = [torch_ca.Ridge(memory_budget=budget).fit(on_device(X), y).result_.solver for budget in (None, "1MB")]
    assert ["Cholesky" in name for name in found] == [False, True]


@pytest.mark.parametrize(
    ("indices", "starts", "is_sound"),
    [
        ([1, 3, 0, 2], [0, 0, 2, 2, 4], True),
        ([0, 1, 2, 3], [0, 4, 4, 4, 4], True),
        ([3, 1, 0, 2], [0, 0, 2, 2, 4], False),
        ([1, 3, 2, 2], [0, 0, 2, 2, 4], False),
        ([1, 4, 0, 2], [0, 0, 2, 2, 4], False),
        ([-1, 3, 0, 2], [0, 0, 2, 2, 4], False),
        ([0, 1, 2, 3], [0, 3, 2, 2, 4], False),
        ([0, 1, 2, 3], [1, 1, 2, 2, 4], False),
        ([0, 1, 2, 3], [0, 1, 2, 2, 9], False),
    ],
)
def test_a_sound_sparse_tensor_is_used_where_it_is(indices, starts, is_sound):
    """Any other goes to the host, to be tidied or refused there."""
    parts = torch.arange(1.0, 5), torch.tensor(indices), torch.tensor(starts)
    with stand_in() as counts:
        there = [part.to(DEVICE) for part in parts]
        counts.clear()
        matrix = in_place(*there, (4, 4), by_columns=False)
        assert (matrix is not None) == is_sound and counts["bytes"] == 0 and counts["waits"] == 1
        if is_sound:
            assert matrix.stored.values is there[0]
            np.testing.assert_array_equal(matrix.dense().cpu(), sp.csr_matrix(parts, (4, 4)).toarray())


def test_a_gram_matrix_of_bytes_waits_for_nothing():
    X = np.random.default_rng(0).integers(0, 256, (12_000, 100), dtype=np.uint8)
    with stand_in() as counts:
        there = on_device(X)
        gram = there.gram()
        assert counts["waits"] == 0
        np.testing.assert_array_equal(gram.cpu(), X.T.astype(float) @ X)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_few_long_lines_are_shared_among_many_programs(sparse):
    values = torch.ones(3, 200_000)
    positions = torch.arange(200_000, dtype=torch.int32).repeat(3)
    lines = Lines(values.flatten(), 200_000, positions, torch.arange(4) * 200_000) if sparse else Lines(values, 200_000)
    with stand_in(), mock.patch.object(cuda.launching, "launch", wraps=cuda.launching.launch) as launch:
        assert cuda.dots(lines.to(DEVICE), values[0].double().to(DEVICE)).tolist() == [200_000] * 3
    assert launch.call_args.args[1] > 200


@pytest.mark.parametrize("name", [name for name in LARGE if "products" not in name or "sparse" in name])
def test_long_work_is_cut_into_launches_that_add_up_to_it(name):
    with stand_in() as counts:
        check(LARGE[name], cuda, DEVICE)
    assert counts["serial"] <= 4096


@pytest.mark.parametrize("solver", [SySCD(1), DuHL(1.0, refresh=1)])
def test_concurrent_steps_cannot_diverge_on_correlated_columns(solver):
    X, y = problem(30, 40)
    with stand_in(), mock.patch.object(cuda.launching, "launch", wraps=cuda.launching.launch) as launch, unconverged():
        history = torch_ca.Lasso(0.01, solver=solver, tol=0, max_iter=3).fit(on_device(X / 20 + y[:, None]), y)
    tried = [call.args[1] for call in launch.call_args_list if call.args[0] is cuda.kernels.sweep]
    first, *_, last = history.result_.history
    assert last["objective"] < 0.05 * first["objective"] and list(dict.fromkeys(tried)) == [40, 8, 1]


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_labels_on_the_device_stay_there(dtype):
    X, y = problem(20_000, 3)
    y = torch.from_numpy(7 * (y > 1) + 2 * (y > 3)).to(dtype)
    with stand_in() as counts:
        there = on_device(X), y.to(DEVICE)
        counts.clear()
        found = torch_ca.LogisticRegression(solver="newton").fit(*there)
    expected = torch_ca.LogisticRegression(solver="newton").fit(X, y)
    assert counts["bytes"] < len(y) / 2 and found.classes_.dtype == expected.classes_.dtype
    assert np.array_equal(found.classes_, expected.classes_) and (found.predict(X) == expected.predict(X)).mean() > 0.99
