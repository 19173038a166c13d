"""Fits inside a training loop, with their gradients: beside plain torch and cvxpylayers, and on wide sparse data."""

import statistics
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from common import RECIPES, header, row, run_parts, timed
from data import find
from refits import refitted_layers
from torch import Tensor

import torch_ca
from torch_ca import losses
from torch_ca.penalties import L1, L2

HEAD_ALPHA = 0.05
CODE_ALPHA = 0.128  # over the signals' length
Fit = Callable[[Tensor, Tensor], Any]  # from X and y to a weight, and perhaps a bias


class Job(NamedTuple):
    X: Tensor
    y: Tensor
    outer: Callable[[Any], Tensor]  # the loss of what a fit returns

    def gradient(self, fit: Fit) -> Tensor:
        X = self.X.clone().requires_grad_()
        return torch.autograd.grad(self.outer(fit(X, self.y)), X)[0]

    def measured(self, fit: Fit, budget: float = 1.0) -> tuple[float, Tensor]:
        """Return the median milliseconds for the fit, the loss and its gradient, after one run that does not count."""
        found = self.gradient(fit)
        seconds: list[float] = []
        while sum(seconds) < budget:
            seconds.append(timed(partial(self.gradient, fit))[0])
        return 1e3 * statistics.median(seconds), found


def heads(tasks: int, shots: int, width: int, ways: int = 5) -> Job:
    """Few-shot tasks, scored by the cross-entropy of 15 queries for each class."""
    torch.manual_seed(0)
    centres = 0.04 * torch.randn(tasks, ways, width)
    X, queries = (centres.repeat(1, count, 1) + torch.randn(tasks, count * ways, width) / 8 for count in (shots, 15))
    right = torch.arange(ways).repeat(tasks, 15)
    Y = torch.eye(ways).repeat(tasks, shots, 1)
    return Job(X, Y, lambda fit: F.cross_entropy(fit[0] @ queries.mT + fit[1][..., None], right))


def codes(length: int, atoms: int, signals: int) -> Job:
    """A dictionary, and noisy signals that each use about one atom in 32."""
    torch.manual_seed(0)
    dictionary = F.normalize(torch.randn(length, atoms), dim=0)
    truth = torch.randn(atoms, signals) * (torch.rand(atoms, signals) < 1 / 32)
    probe = torch.randn(signals, atoms)
    return Job(dictionary, dictionary @ truth + torch.randn(length, signals) / 20, lambda fit: (fit[0] * probe).sum())


def our_head(loss: losses.Loss, X: Tensor, Y: Tensor) -> Any:
    return torch_ca.solve(X, Y, L2(HEAD_ALPHA), loss=loss)


def our_codes(X: Tensor, Y: Tensor) -> Any:
    return torch_ca.solve(X, Y, L1(CODE_ALPHA / len(X)), bias=False, tol=1e-7)


def ridge_by_formula(X: Tensor, Y: Tensor) -> Any:
    mean, level = X.mean(1, keepdim=True), Y.mean(1, keepdim=True)
    centred = X - mean
    kernel = centred @ centred.mT + HEAD_ALPHA * X.shape[1] * torch.eye(X.shape[1])
    weight = torch.linalg.solve(kernel, Y - level).mT @ centred
    return weight, (level - mean @ weight.mT)[:, 0]


def in_span(fit: Fit, X: Tensor, Y: Tensor) -> Any:
    """Have a peer solve on as many features as there are rows, which is its best setting."""
    factor = torch.linalg.cholesky(X @ X.mT)
    weight, bias = fit(factor, Y)
    return torch.linalg.solve_triangular(factor, weight, upper=False, left=False) @ X, bias


def softmax_by_newton(X: Tensor, Y: Tensor) -> Any:
    """Five unrolled steps."""
    tasks, rows, ways = Y.shape
    features = F.pad(X, (0, 1), value=1.0)
    ridges = F.pad(torch.full((X.shape[2],), HEAD_ALPHA), (0, 1), value=1e-6).repeat(ways)
    point = X.new_zeros(tasks, len(ridges))
    for _ in range(5):
        chances = (features @ point.view(tasks, ways, -1).mT).softmax(2)
        bends = (torch.diag_embed(chances) - chances[..., None] * chances[..., None, :]) / rows
        hessian = torch.einsum("tni,tnab,tnj->taibj", features, bends, features).reshape(tasks, len(ridges), -1)
        gradient = ((chances - Y).mT @ features).flatten(1) / rows + ridges * point
        point = point - torch.linalg.solve(hessian + ridges.diag(), gradient)
    point = point.view(tasks, ways, -1)
    return point[..., :-1], point[..., -1]


def codes_by_fista(X: Tensor, Y: Tensor) -> Any:
    """150 unrolled steps."""
    step = float(torch.linalg.matrix_norm(X.detach(), 2)) ** -2
    gram, correlations = X.T @ X, Y.T @ X
    point = ahead = torch.zeros_like(correlations)
    for count in range(150):
        last, point = point, F.softshrink(ahead - step * (ahead @ gram - correlations), step * CODE_ALPHA)
        ahead = point + count / (count + 3) * (point - last)
    return (point,)


def difference(found: Tensor, expected: Tensor) -> str:
    return f"{float((found - expected).norm() / expected.norm()):.0e}"


def beside_plain_torch(flags: Any) -> None:
    ridge = partial(our_head, losses.Squared()), ridge_by_formula
    softmax = partial(our_head, losses.Softmax()), partial(in_span, softmax_by_newton)
    sparse = our_codes, codes_by_fista
    jobs: dict[str, tuple[Job, Fit, Fit]] = {
        "32 ridge heads, 25 × 640": (heads(32, 5, 640), *ridge),
        "1,024 ridge heads, 5 × 64": (heads(1024, 1, 64), *ridge),
        "1 ridge head, 25 × 640": (heads(1, 5, 640), *ridge),
        "32 softmax heads, 25 × 640": (heads(32, 5, 640), *softmax),
        "16 softmax heads of 10 classes, 50 × 512": (heads(16, 5, 512, 10), *softmax),
        "64 softmax heads, 5 × 1,600": (heads(64, 1, 1600), *softmax),
        "1,024 sparse codes, 128 × 256": (codes(128, 256, 1024), *sparse),
        "512 sparse codes, 64 × 128": (codes(64, 128, 512), *sparse),
    }
    header("job, and the shape of each X", "solve (ms)", "plain torch (ms)", "times as fast", "gradients differ by")
    for name, (job, *fits) in jobs.items():
        if flags.match in name:
            (ours, found), (theirs, expected) = map(job.measured, fits)
            row(name, ours, theirs, theirs / ours, difference(found, expected))


def conic_head(is_hinge: bool, job: Job, solver: str) -> Fit:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    rows, ways = job.y.shape[1:]
    X, weight, bias = cp.Parameter((rows, rows)), cp.Variable((ways, rows)), cp.Variable(ways)
    Y = job.y[0].numpy()
    scores = X @ weight.T + cp.vstack([bias] * rows)
    loss = cp.sum(cp.pos(1 - cp.multiply(2 * Y - 1, scores))) if is_hinge else cp.sum_squares(scores - Y) / 2
    problem = cp.Problem(cp.Minimize(loss / rows + HEAD_ALPHA / 2 * cp.sum_squares(weight)))
    layer = CvxpyLayer(problem, [X], [weight, bias], solver=solver)
    return partial(in_span, lambda factor, _: [part.float() for part in layer(factor.double())])


def conic_codes(job: Job, solver: str) -> Fit:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    X, y, code = cp.Parameter(tuple(job.X.shape)), cp.Parameter(len(job.X)), cp.Variable(job.X.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ code - y) / 2 + CODE_ALPHA * cp.norm1(code)))
    layer = CvxpyLayer(problem, [X, y], [code], solver=solver)
    return lambda dictionary, signals: layer(dictionary.double(), signals.T.double())


def beside_cvxpylayers(flags: Any) -> None:
    if not find_spec("cvxpylayers"):
        sys.exit("This table needs cvxpylayers.")
    jobs: dict[str, tuple[Job, Fit, Callable[[Job, str], Fit]]] = {
        "32 ridge heads, 25 × 640": (
            heads(32, 5, 640),
            partial(our_head, losses.Squared()),
            partial(conic_head, False),
        ),
        "32 SVM heads, 25 × 640": (heads(32, 5, 640), partial(our_head, losses.Hinge()), partial(conic_head, True)),
        "64 sparse codes, 64 × 128": (codes(64, 128, 64), our_codes, conic_codes),
    }
    header("job", "solve (ms)", "cvxpylayers (ms)", "its solver", "times as fast", "gradients differ by")
    for name, (job, fit, peer) in jobs.items():
        if flags.match in name:
            ours, found = job.measured(fit)
            runs = {solver: job.measured(peer(job, solver)) for solver in ("MOREAU", "DIFFCP")}
            solver, (theirs, expected) = min(runs.items(), key=lambda run: run[1][0])
            row(name, ours, theirs, solver, theirs / ours, difference(found, expected))


def on_imdb(flags: Any) -> None:
    X, y = torch_ca.read_libsvm(find(flags.data, "imdb"))
    words = torch.ones(X.shape[1], dtype=X.dtype, requires_grad=True)
    jobs = {
        "logistic, L2": (losses.Logistic(), L2(4e-5, weights=words)),
        "ridge": (losses.Squared(), L2(1e-4, weights=words)),
        "Lasso": (losses.Squared(), L1(1e-4, weights=words)),
        "hinge, L2": (losses.Hinge(), L2(4e-5, weights=words)),
    }
    header("model", "fit (s)", "backward pass (s)", "times the fit's")
    for name, (loss, penalty) in jobs.items():
        runs = []
        for _ in range(3):
            fitting, (weight, bias, _) = timed(partial(torch_ca.solve, X, y, penalty, loss=loss))
            outer = torch.autograd.grad(F.softplus(-y * (X @ weight[0] + bias)).mean(), (weight, bias))
            runs.append((fitting, timed(partial(torch.autograd.grad, (weight, bias), words, outer))[0]))
        fitting, backward = map(min, zip(*runs, strict=True))
        row(name, fitting, backward, backward / fitting)


def few_shot(_: Any) -> None:
    sys.path.insert(0, str(RECIPES))
    from few_shot import accuracy

    header("head", "training", "mean accuracy (%)", "least", "greatest")
    for head in ("softmax", "ridge"):
        for name, steps, through_head in (("none", 0, False), ("no gradient", 300, False), ("through it", 300, True)):
            scores = [100 * accuracy(head, steps, seed, through_head) for seed in range(3)]
            row(head, name, statistics.mean(scores), min(scores), max(scores))


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "layers": beside_plain_torch,
            "refits": refitted_layers,
            "cvxpylayers": beside_cvxpylayers,
            "words": on_imdb,
            "few-shot": few_shot,
        },
    )
