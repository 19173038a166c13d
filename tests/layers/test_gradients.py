"""The gradients of `solve`, against central differences and against autograd through closed forms."""

import pytest
import torch
import torch.nn.functional as F
from draws import LOSSES, PENALTIES, assert_near, draw, episodes, gradients, outer_loss, ridge, slopes_along
from sklearn.exceptions import ConvergenceWarning

from torch_ca import losses, solve
from torch_ca._fitting.layer import forward
from torch_ca.penalties import L1, L2, GroupL2

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPES = {"tall tasks": (2, 23, 7), "wide tasks": (2, 13, 17), "dense": (29, 8), "sparse": (31, 9)}
# Each loss meets two penalties and two shapes, and each penalty three losses.
DRAWS = [
    (loss, list(PENALTIES)[(2 * k + turn) % len(PENALTIES)], list(SHAPES)[k % 2 + 2 * turn], 2 * k + turn)
    for k, loss in enumerate(LOSSES)
    for turn in range(2)
]


@pytest.mark.parametrize(("loss", "penalty", "shape", "seed"), DRAWS)
def test_every_input_against_central_differences(loss, penalty, shape, seed):
    problem = draw(loss, penalty, SHAPES[shape], outputs=2 + seed % 2, seed=seed)._replace(is_sparse=shape == "sparse")
    found, expected = slopes_along(problem, gradients(problem))
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("loss", ["hinge", "softmax", "squared"])
def test_the_span_of_the_rows_and_wide_sparse_iterations_give_one_gradient(loss, monkeypatch):
    problem = draw(loss, "uneven-ridge", (2, 12, 80), seed=1)
    found, expected = slopes_along(problem, gradients(problem))
    assert found == pytest.approx(expected, rel=2e-3)
    alone = problem.task(0)
    iterated = gradients(alone._replace(is_sparse=True))
    monkeypatch.setattr(forward, "_SMALL", 0)
    assert_near(iterated.values(), gradients(alone).values(), 1e-4)


@pytest.mark.parametrize("shape", [(3, 10, 30), (3, 40, 6)])
@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_a_ridge_with_strengths_for_each_task_is_the_closed_form(shape, unit):
    """One column may be in far larger units than the others."""
    X, labels = episodes(*shape)
    X[..., 0] *= unit
    alphas = torch.tensor([0.01, 0.1, 1.0], dtype=torch.float64)
    X, Y, alphas, factors = leaves = [
        part.requires_grad_() for part in (X, F.one_hot(labels).double(), alphas, 1 + X[:, 0].cos() / 2)
    ]
    found, expected = solve(X, Y, L2(alphas, weights=factors), tol=1e-9), ridge(X, Y, alphas[:, None] * factors)
    assert_near(found[:2], expected, 1e-4)
    assert_near(*(torch.autograd.grad(outer_loss(fit), leaves) for fit in (found, expected)), 1e-3)


@pytest.mark.parametrize("penalty", [L1, lambda alpha: GroupL2(alpha, groups=2)])
def test_a_strength_for_each_task_is_each_task_by_itself(penalty):
    X, labels = episodes(3, 20, 6)
    alphas = torch.tensor([0.0, 0.05, 5.0], dtype=torch.float64, requires_grad=True)
    y = labels + X[..., 0]
    together = solve(X, y, penalty(alphas), tol=1e-11).weight
    alone = torch.stack([solve(X[k], y[k], penalty(alphas[k]), tol=1e-11).weight for k in range(3)])
    assert together[0].all() and not together[2].any()
    assert_near([together], [alone], 1e-5)
    assert_near(*(torch.autograd.grad(weight.square().sum(), alphas) for weight in (together, alone)), 1e-4)


def test_torchs_own_check_passes():
    X, labels = episodes(2, 5, 2)

    def fit(X, alpha):
        return solve(X, labels % 2, L2(alpha), loss=losses.Logistic(), tol=1e-13)[:2]

    alpha = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(fit, (X.requires_grad_(), alpha), eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_matrix_gets_the_gradient_at_its_stored_entries(layout):
    X, labels = (part[0] for part in episodes(1, 20, 8))
    dense = X.relu().requires_grad_()
    sparse = dense.detach().to_sparse(layout=layout).requires_grad_()
    (found,) = torch.autograd.grad(outer_loss(solve(sparse, labels.double(), L2(0.1), tol=1e-12)), sparse)
    outer_loss(ridge(dense, labels.double()[:, None], 0.1)).backward()
    assert found.layout == layout
    assert_near([found.to_dense()], [dense.grad * (X > 0)], 1e-5)


@pytest.mark.parametrize("loss", [losses.Softmax(), losses.Logistic(), losses.Hinge()])
def test_padding_and_ignored_rows_change_neither_the_fit_nor_its_gradient(loss):
    X, labels = episodes(1, 14)
    X[:, 10:] *= 1e6
    X.requires_grad_()
    expected = solve(X[:, :10], labels[:, :10], L2(0.1), loss=loss, tol=1e-11)
    weights = (torch.arange(14) < 12)[None]
    padded = torch.cat([labels[:, :10], torch.tensor([[-100, -100, -1, 3]])], 1)
    found = solve(X, padded, L2(0.1), loss=loss, sample_weight=weights, tol=1e-11)
    assert_near(found[:2], expected[:2], 1e-4)
    (padded_gradient,), (gradient,) = (torch.autograd.grad(outer_loss(fit), X) for fit in (found, expected))
    assert_near([padded_gradient], [gradient], 1e-4)
    assert not padded_gradient[:, 10:].any()


@pytest.mark.parametrize("loss", [losses.Softmax(), losses.Logistic()])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_class_that_no_row_has_keeps_its_row_and_leaves_the_others_as_they_are(loss, is_sparse):
    X, labels = (part[0] for part in episodes(1))
    X.requires_grad_()
    given = X.to_sparse() if is_sparse else X
    found, expected = (solve(given, step * labels, L2(0.1), loss=loss, tol=1e-11) for step in (2, 1))
    assert found.weight.shape == (9, 30) and found.bias[1::2].max() < found.bias[::2].min() - 20
    weights = found.weight[::2], expected.weight
    assert_near(weights[:1], weights[1:], 1e-4)
    assert_near(*(torch.autograd.grad(weight.sin().sum(), X, retain_graph=True) for weight in weights), 1e-3)


def test_a_fit_of_all_zeros_has_the_gradient_of_its_mean():
    X, labels = episodes()
    X, y = X.requires_grad_(), labels.double().requires_grad_()
    weight, bias, _ = solve(X, y, L1(100.0))
    (weight.sum() + bias.sum()).backward()
    assert not weight.any() and X.grad.abs().max() < 1e-15
    assert_near([y.grad], [torch.full_like(y, 0.1)])


def test_a_second_derivative_is_refused_and_a_first_may_still_be_in_a_graph():
    X, labels = episodes()
    weight = solve(X.requires_grad_(), labels, L2(0.1)).weight
    (gradient,) = torch.autograd.grad(weight.sum(), X, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.square().sum().backward()
    with pytest.raises(RuntimeError, match="first dimension of tasks"):
        torch.func.vmap(lambda x, y: solve(x, y, L2(0.1)).weight)(X, labels)


def test_a_fit_with_no_gradient_says_so():
    X, labels = episodes(2, 30, 4)
    X.requires_grad_()
    with pytest.warns(RuntimeWarning, match="singular"):
        outer_loss(solve(torch.cat([X, X[..., :1]], 2), labels)).backward()
    with pytest.raises(RuntimeError, match="singular"):
        outer_loss(solve(episodes(2, 10, 90)[0].requires_grad_(), labels[:, :10])).backward()
    with pytest.warns(RuntimeWarning, match="no finite optimum"):
        outer_loss(solve(X, X[..., 0] > 0, loss=losses.Logistic())).backward()


@pytest.mark.parametrize("is_batch", [True, False])
def test_a_fit_that_stopped_short_warns_and_so_does_its_backward_pass(is_batch):
    X, labels = episodes() if is_batch else (part[0] for part in episodes())
    with pytest.warns(ConvergenceWarning, match="Stopped with"):
        found = solve(X.requires_grad_(), labels, L1(1e-3), loss=losses.Softmax(), max_iter=1, tol=1e-12)
    assert not found.result.converged
    with pytest.warns() as caught:
        outer_loss(found).backward()
    assert any("gradient is inexact" in str(warning.message) for warning in caught)


def test_a_change_in_place_and_a_loss_with_parameters_are_noticed():
    X, labels = episodes()
    weight = solve(X, labels, L2(torch.tensor(0.1, requires_grad=True))).weight
    X += 1
    with pytest.raises(RuntimeError, match="inplace"):
        weight.sum().backward()

    class Scaled(losses.Loss):
        scale = torch.ones((), requires_grad=True)

        def value(self, scores, targets):
            return self.scale * (scores - targets) ** 2

    with pytest.warns(UserWarning, match="gives them none"):
        solve(X, labels, L2(0.1), loss=Scaled())


@pytest.mark.parametrize("penalty", [None, L2(0.1)])
def test_a_softmax_has_no_gradient_along_a_shift_of_all_classes(penalty):
    X, labels = episodes(2, 60, 3)
    for part in range(2):
        found = solve(X.requires_grad_(), labels, penalty, loss=losses.Softmax(), tol=1e-12)
        assert found[part].sum(1).abs().max() < 1e-9
        assert torch.autograd.grad(found[part].mean(), X)[0].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("loss", "penalty", "shape", "settings"),
    [
        ("poisson", "uneven-ridge", (9, 90), {"outputs": 2, "seed": 1, "alpha": 0.002}),  # it nearly interpolates
        ("tweedie", "elastic-net", (150, 90), {"outputs": 1, "seed": 4, "alpha": 0.05}),  # a near tie in the support
        ("insensitive", "box", (9, 90), {"outputs": 4, "seed": 145, "alpha": 0.3}),  # stiff rows and an intercept
        ("insensitive", "lasso", (150, 12), {"outputs": 2, "seed": 111, "alpha": 0.002}),  # rounding near its tol
    ],
)
def test_the_default_tolerance_gives_a_near_gradient_on_hard_fits(loss, penalty, shape, settings):
    problem = draw(loss, penalty, (1, *shape), **settings)
    alone = problem.task(0)._replace(is_sparse=True)
    expected = gradients(alone, tol=1e-12)
    for found in (gradients(problem, tol=1e-6), gradients(alone, tol=1e-6)):
        for name, part in expected.items():
            assert (found[name] - part).norm() < 0.01 * part.norm() + 1e-4, name
