"""What `solve` takes, what it returns, and what its certificates prove."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from draws import LOSSES, PENALTIES, assert_near, draw, episodes, ridge
from sklearn.linear_model import Lasso, LogisticRegression
from support import unconverged

import torch_ca
from torch_ca import losses, solve
from torch_ca.penalties import L1, L2

PAIRS = [(loss, list(PENALTIES)[(4 * k + 2) % len(PENALTIES)]) for k, loss in enumerate(LOSSES)]


@pytest.mark.parametrize(("loss", "penalty"), PAIRS)
def test_each_tasks_gap_holds_against_the_planners_optimum(loss, penalty):
    problem = draw(loss, penalty, (2, 25, 6), outputs=2, seed=len(loss))
    tasks = [problem.task(k)._replace(is_sparse=True) for k in range(2)]
    least = [task.objective(*task.solve(tol=1e-8)[:2]) for task in tasks]
    for max_iter in (1, None):
        with unconverged():
            weight, bias, result = problem.solve(tol=1e-5, max_iter=max_iter)
        values = [task.objective(weight[k], None if bias is None else bias[k]) for k, task in enumerate(tasks)]
        assert [row["objective"] for row in result.history] == pytest.approx(values, rel=1e-9)
        assert result.objective == pytest.approx(sum(values), rel=1e-9)
        assert result.objective - sum(least) <= result.gap + 1e-12
    assert result.converged and result.relative_gap == max(row["relative_gap"] for row in result.history) <= 1e-5


def test_it_is_scikit_learns_model():
    X, labels = episodes(2, 30, 8)
    heads = solve(X, labels, L2(0.05), loss=losses.Softmax(), tol=1e-12)
    codes = solve(X, labels, L1(0.2), tol=1e-12)
    for k in range(2):
        head = LogisticRegression(C=1 / (0.05 * 30), tol=1e-10).fit(X[k], labels[k])
        lasso = Lasso(0.2, tol=1e-12).fit(X[k], labels[k])
        for ours, theirs in ((heads, head), (codes, lasso)):
            np.testing.assert_allclose(ours.weight[k], np.atleast_2d(theirs.coef_), atol=1e-5)
            np.testing.assert_allclose(ours.bias[k], theirs.intercept_, atol=1e-5)
        assert np.array_equal(codes.weight[k, 0] == 0, lasso.coef_ == 0)


@pytest.mark.parametrize(
    "dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16, torch.int64, torch.bool]
)
@pytest.mark.parametrize("solver", ["auto", "cholesky"])
def test_any_dtype_and_any_strides(dtype, solver):
    X, labels = episodes(2, 20, 12)
    X = (3 * X).to(dtype).mT.contiguous().mT[..., ::2]
    X, y = (X, labels) if solver == "auto" else (X[0], labels[0])
    given = X.clone()
    weight, bias, _ = solve(X.requires_grad_(dtype.is_floating_point), y, L2(0.1), solver=solver)
    assert weight.dtype == bias.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert weight.is_contiguous() and torch.equal(X, given)
    assert_near([weight.double(), bias.double()], ridge(X.double(), y.double()[..., None], 0.1), 0.01)
    if dtype.is_floating_point:
        assert torch.autograd.grad(weight.sum(), X)[0].dtype == dtype


def test_arrays_lists_and_scipy_matrices_give_tensors():
    X, labels = (part[0] for part in episodes(1, 20, 6))
    expected = ridge(X, labels.double()[:, None], 0.1)
    for given in (X.numpy(), X.tolist(), sp.csr_matrix(X.numpy())):
        assert_near(solve(given, labels.tolist(), L2(0.1), tol=1e-12)[:2], expected)
    assert solve(X, labels, L2(0.1), bias=False).bias is None


def test_two_classes_have_one_output_however_they_are_written():
    X, labels = episodes()
    truths = labels < 2
    expected = solve(X, truths, L2(0.1), loss=losses.Logistic(), tol=1e-12)
    assert expected.weight.shape == (3, 1, 30)
    assert torch.equal((X @ expected.weight.mT + expected.bias[:, None])[..., 0] > 0, truths)
    for y in (truths.long(), truths.float(), 2 * truths.long() - 1, 2.0 * truths - 1, truths.double()[..., None]):
        assert_near(solve(X, y, L2(0.1), loss=losses.Logistic(), tol=1e-12)[:2], expected[:2])


def test_targets_that_are_constant_or_far_from_zero_and_a_constant_feature():
    X, labels = episodes(2, 20, 4)
    for loss, y, best in ((losses.Squared(), 0.3, 0.3), (losses.Poisson(), 5.0, np.log(5)), (losses.Huber(), 0.0, 0.0)):
        weight, bias, result = solve(X, torch.full((2, 20), y, dtype=torch.float64), L2(0.1), loss=loss)
        assert result.converged and weight.abs().max() < 1e-12 and bias.flatten().tolist() == pytest.approx([best] * 2)
    expected = ridge(X, labels.double()[..., None], 0.0)[0]
    weight = solve(F.pad(X, (0, 1), value=0.1), labels.double() + 1e12, tol=1e-10).weight
    assert_near([weight], [F.pad(expected, (0, 1))])


@pytest.mark.parametrize("penalty", [L2(0.01), L1(0.02)])
@pytest.mark.parametrize("is_batch", [True, False])
def test_a_start_at_the_optimum_takes_no_round(penalty, is_batch):
    X, labels = episodes() if is_batch else (part[0] for part in episodes())
    first = solve(X, labels, penalty, loss=losses.Softmax(), tol=1e-10)
    again = solve(X, labels, penalty, loss=losses.Softmax(), start=first, tol=1e-4)
    assert again.result.rounds == 0 < first.result.rounds
    assert_near(again[:2], first[:2], 1e-4)


def test_estimators_take_the_value_of_a_tensor(tmp_path):
    X, labels = (part[0].numpy() for part in episodes(1, 20, 6))
    penalty = L1(torch.tensor(0.125, requires_grad=True), lower=torch.tensor(-0.1))
    torch_ca.LinearModel(losses.Squared(), penalty, checkpoint=tmp_path / "fit").fit(X, labels).save(tmp_path / "model")
    expected = torch_ca.LinearModel(losses.Squared(), L1(0.125, lower=-0.1)).fit(X, labels)
    np.testing.assert_allclose(torch_ca.load(tmp_path / "model").coef_, expected.coef_, atol=1e-7)


X, LABELS = episodes()
SOFTMAX = {"loss": losses.Softmax()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": X[0, 0]}, r"X has shape \(30,\)"),
        ({"X": X[:0]}, "at least one task"),
        ({"X": X.where(X < 2, torch.nan)}, "X contains NaN"),
        ({"X": X.to(torch.complex64)}, "must be real"),
        ({"X": torch_ca.shard(X)}, "cannot be a shard"),
        ({"y": LABELS[0]}, r"y has shape \(10,\), and this X needs \(3, 10\)"),
        ({"y": LABELS - 2} | SOFTMAX, "label -2"),
        ({"y": LABELS / 2} | SOFTMAX, "whole labels"),
        ({"y": X[..., :5]} | SOFTMAX, "sum to 1"),
        ({"y": LABELS * 10**11} | SOFTMAX, "Number the classes from 0"),
        ({"y": LABELS / 8, "loss": losses.Hinge()}, "truth values or ±1"),
        ({"y": LABELS - 1, "loss": losses.Poisson()}, "at least 0"),
        ({"sample_weight": -LABELS}, "must not be negative"),
        ({"sample_weight": LABELS * torch.tensor([[1], [0], [1]])}, "of task 1"),
        ({"offset": X[..., :2]}, "offset has 2 columns"),
        ({"start": X}, r"this fit's has \(3, 1, 30\)"),
        ({"penalty": 0.1}, "penalty must be"),
        ({"penalty": L2(torch.ones(30))}, "one for each of the 3 tasks"),
        ({"penalty": L2(torch.tensor([1.0, -2.0, 1.0]))}, "at least 0, not -2"),
        ({"penalty": L2(1.0, weights=torch.ones(4))}, "30 numbers"),
        ({"loss": torch.nn.MSELoss()}, "loss must be"),
        ({"solver": "cg"}, "does not serve a batch"),
        ({"tol": -1.0}, "tol must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"X": X, "y": LABELS, "penalty": L2(0.1)} | changes)


@pytest.mark.parametrize("loss", [losses.Squared(), losses.Logistic()])
def test_many_outputs_of_one_matrix_start_from_their_own_rows(loss):
    X, labels = (part[0] for part in episodes(1, 40, 6))
    y = F.one_hot(labels).double()
    first = solve(X.to_sparse(), y, L1(0.01), loss=loss, tol=1e-11)
    again = solve(X.to_sparse(), y, L1(0.01), loss=loss, start=first, tol=1e-4)
    assert_near(first[:2], [part[0] for part in solve(X[None], y[None], L1(0.01), loss=loss, tol=1e-11)[:2]], 1e-4)
    assert_near(again[:2], first[:2], 1e-4)
