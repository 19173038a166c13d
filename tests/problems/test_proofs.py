"""On data that strains the arithmetic, every estimator and optimizer is as near the optimum as its gap says.

Each objective is recomputed here from the returned coefficients. A better point is then sought independently, by least
squares or by BFGS in whitened coordinates. No point may be better by more than the gap.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn import linear_model, svm
from sklearn.base import BaseEstimator, clone
from support import unconverged

import torch_ca
from torch_ca import losses, optim
from torch_ca.penalties import L1, L2

EPSILON = np.finfo(float).eps
SEEDS = range(1, 2)  # more find more, and take longer


def features(kind, random, samples, width):
    normal = random.normal(size=(samples, width))
    if kind == "twins":  # start and end times
        normal[:, 0] = 1.7e9 + 1e7 * normal[:, 0]
        normal[:, 1] += normal[:, 0]
    if kind == "large row":
        normal[3] *= 1000
    made = {
        "twins": lambda: normal,
        "near": lambda: 90 + normal[:, :1] + 1e-3 * normal,  # too near the origin to be moved to it
        "float16": lambda: (3 + normal).astype(np.float16),
        "bytes": lambda: random.integers(0, 256, normal.shape).astype(np.uint8),
        "skewed": lambda: np.exp(3 * normal).astype(np.float32),
        "large row": lambda: normal.astype(np.float32),
        "indicators": lambda: (normal > -1) * np.float32(0.7),  # their products all round the same way
    }
    return made[kind]()


KINDS = ["twins", "near", "float16", "bytes", "skewed", "large row", "indicators"]


def signals(X, random, count, noise):
    """Targets of unit variance that the features nearly explain. The first two columns count by their difference."""
    X = X.astype(float)
    columns = np.c_[X[:, 1] - X[:, 0], X[:, 2:12]]
    Y = (columns - columns.mean(0)) / columns.std(0) @ random.uniform(-0.5, 1, (columns.shape[1], count))
    return Y / Y.std(0) + noise * random.normal(size=Y.shape)


def size_of(values, smoothing, dim=None):
    """Absolute values, or norms along `dim`, with their kinks rounded for the search."""
    squares = values.square() if dim is None else values.square().sum(dim)
    return (squares + smoothing**2).sqrt()


def positive_part(values, smoothing):
    return (size_of(values, smoothing) + values) / 2


def tweedie(power):
    return lambda z, y, _: (
        y ** (2 - power) / (1 - power) / (2 - power)
        - y * (z * (1 - power)).exp() / (1 - power)
        + (z * (2 - power)).exp() / (2 - power)
    )


# Each sample's, from its scores, its targets and the smoothing.
LOSSES = {
    "squared": lambda z, y, _: (z - y).square() / 2,
    "huber": lambda z, y, _: F.huber_loss(z, y, reduction="none"),
    "absolute": lambda z, y, smoothing: size_of(z - y, smoothing),
    "hinge": lambda z, y, smoothing: positive_part(1 - y * z, smoothing),
    "squared hinge": lambda z, y, _: (1 - y * z).relu().square(),
    "logistic": lambda z, y, _: -F.logsigmoid(y * z),
    "softmax": lambda z, y, _: -z.log_softmax(1)[y > 0],
    "poisson": lambda z, y, _: y * (y.log() - z) - y + z.exp(),
    "gamma": lambda z, y, _: z - y.log() + y * (-z).exp() - 1,
    "tweedie": tweedie(1.5),
}


@dataclass
class Stated:
    """cost·Σ loss + l1·‖W‖₁ + l2·‖W‖²/2 + radius·Σ ‖group‖, for groups of so many entries of W, feature by feature."""

    loss: str
    cost: float
    l1: float = 0.0
    l2: float = 0.0
    radius: float = 0.0
    group: int = 1

    def value(self, scores, Y, W, smoothing=0.0):
        penalty = self.l1 * size_of(W, smoothing).sum() + self.l2 * W.square().sum() / 2
        if self.radius:
            penalty = penalty + self.radius * size_of(W.reshape(-1, self.group), smoothing, 1).sum()
        return self.cost * LOSSES[self.loss](scores, Y, smoothing).sum() + penalty


def searched(stated, design, Y, start):
    """The least objective that is found from the parameters `start`, whose last row is of the intercepts."""
    width = design.shape[1] - 1
    stacked = torch.cat([stated.cost**0.5 * design, stated.l2**0.5 * torch.eye(width, width + 1)])
    targets = F.pad(stated.cost**0.5 * Y, (0, 0, 0, width))
    triangle = torch.linalg.qr(torch.cat([stacked, targets], 1), mode="r").R[: width + 1]
    factor, rotated = triangle[:, : width + 1], triangle[:, width + 1 :]

    def value(parameters, smoothing=0.0):
        return stated.value(design @ parameters, Y, parameters[:-1], smoothing)

    if stated.loss == "squared" and not stated.l1 + stated.radius:
        return float(value(torch.linalg.solve_triangular(factor, rotated, upper=True)))
    if start.numel() > 100:  # a Newton step on each target's non-zeros, which is exact if those are the right ones
        return float(value(on_support(stated, design, Y, start, factor)))
    unit = float(value(start))
    whitening = torch.linalg.inv(factor) * unit**0.5

    def moved(step):
        return start + whitening @ step.view_as(start)

    def with_gradient(step, smoothing):
        step = torch.tensor(step, requires_grad=True)
        found = value(moved(step), smoothing) / unit
        return found.item(), torch.autograd.grad(found, step)[0].nan_to_num().numpy()

    least = unit
    step = np.zeros(start.numel())
    has_kinks = stated.l1 or stated.radius or stated.loss in ("hinge", "absolute")
    for smoothing in (1e-4, 1e-8) if has_kinks else (1e-100,):
        step = minimize(with_gradient, step, (smoothing,), "BFGS", True, options={"maxiter": 15, "gtol": 1e-8}).x
        least = min(least, float(value(moved(torch.tensor(step)))))
    return least


def on_support(stated, design, Y, start, factor):
    start = start.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(stated.value(design @ start, Y, start[:-1], 1e-100), start)
    hessian = factor.T @ factor
    found = start.detach().clone()
    for k in range(0, Y.shape[1], 1 + Y.shape[1] // 20):
        free = found[:, k].nonzero()[:, 0]
        found[free, k] -= torch.linalg.solve(hessian[free][:, free], gradient[free, k])
    return found


def assert_proved(stated, X, Y, coefficients, intercepts, *, objective, gap):
    """The intercepts move to the first sample in extended precision, so that features far from zero cancel nothing."""
    X = X.astype(float)
    W = np.asarray(coefficients, float).reshape(-1, X.shape[1]).T
    moved = (X[0].astype(np.longdouble) @ W + intercepts).astype(float)
    design = torch.tensor(np.c_[X - X[0], np.ones(len(X))])
    start = torch.tensor(np.r_[W, moved[None]])
    Y = torch.tensor(Y).reshape(len(X), -1)
    found = float(stated.value(design @ start, Y, start[:-1]))
    # What float64 cannot hold of a score, here or in the model's intercept.
    slip = 4 * EPSILON * torch.tensor(np.abs(X) @ np.abs(W) + np.abs(intercepts))
    noise = sum(abs(float(stated.value(design @ start + side * slip, Y, start[:-1])) - found) for side in (-1, 1))
    noise += 1e-12 * found + float((stated.cost * found / len(X)) ** 0.5 * slip.norm())
    if stated.loss in ("poisson", "gamma", "tweedie"):  # a deviance is a difference of terms that do not vanish
        noise += 8 * EPSILON * stated.cost * float((1 + Y).sum())
    assert found - searched(stated, design, Y, start) <= gap + noise
    assert abs(found - objective) <= gap + noise


def signs(labels):
    columns = np.where(labels[:, None] == np.unique(labels), 1.0, -1.0)
    return columns[:, 1:] if columns.shape[1] == 2 else columns


def classes(Y, count):
    labels = Y[:, 0].argsort().argsort() * count // len(Y)
    return labels, signs(labels)


# From some signals to what a model is given, and to the targets of its loss.
TARGETS = {
    "one": lambda Y: (Y[:, 0], Y[:, 0]),
    "several": lambda Y: (Y, Y),
    "positive": lambda Y: (np.exp(Y[:, 0].clip(-4, 4)),) * 2,
    "two classes": lambda Y: classes(Y, 2),
    "classes": lambda Y: classes(Y, 3),
    "labels": lambda Y: (np.median(Y, 0) < Y, np.where(np.median(Y, 0) < Y, 1.0, -1.0)),
}


class InBatches(torch_ca.Ridge):
    def fit(self, X, y):
        model = torch_ca.Ridge(self.alpha, max_iter=50)
        for rows in np.split(np.arange(len(X)), [3, len(X) // 2]):
            model.partial_fit(X[rows], y[rows])
        return model


def lasso(model, n):
    return Stated("squared", 1 / n, l1=getattr(model, "alpha_", None) or model.alpha)


def elastic_net(model, n):
    return Stated("squared", 1 / n, l1=lasso(model, n).l1 / 2, l2=lasso(model, n).l1 / 2)


def ridge(model, _):
    return Stated("squared", 2, l2=2 * (getattr(model, "alpha_", None) or model.alpha))


def multi_task(model, n):
    share = getattr(model, "l1_ratio", 1.0)
    return Stated("squared", 1 / n, l2=model.alpha * (1 - share), radius=model.alpha * share, group=len(model.coef_))


def mean(loss, **penalty):
    return lambda _, n: Stated(loss, 1 / n, **penalty)


def summed(loss):
    return lambda model, _: Stated(loss, float(np.ravel(getattr(model, "C_", None) or model.C)[0]), l2=1.0)


# A model, its targets, and its objective given the fitted model and the number of samples.
LINEAR = [
    (torch_ca.LinearRegression(), "one", mean("squared")),
    (torch_ca.Ridge(1e-3), "one", ridge),
    (torch_ca.Ridge(1e-3), "several", ridge),
    (torch_ca.Ridge(1.0, dual=True), "one", ridge),
    (InBatches(1e-3), "several", ridge),
    (torch_ca.RidgeCV([1e-3, 1.0]), "several", ridge),
    (torch_ca.RidgeClassifier(1e-3), "classes", ridge),
    (torch_ca.Lasso(1e-5), "one", lasso),
    (torch_ca.Lasso(1e-5), "several", lasso),
    (torch_ca.ElasticNet(1e-4), "several", elastic_net),
    (torch_ca.LassoCV(alphas=[1e-2, 1e-5], cv=2), "one", lasso),
    (torch_ca.ElasticNetCV(alphas=[1e-2, 1e-5], cv=2), "one", elastic_net),
    (torch_ca.GroupLasso(1e-4, groups=2, max_iter=2), "one", mean("squared", radius=1e-4, group=2)),
    (torch_ca.MultiTaskLasso(1e-4, max_iter=3), "several", multi_task),
    (torch_ca.MultiTaskElasticNet(1e-4, max_iter=3), "several", multi_task),
    (torch_ca.LinearSVC(), "two classes", summed("squared hinge")),
    (torch_ca.LinearSVC(loss="hinge"), "labels", summed("hinge")),
    (torch_ca.SVC(kernel="linear"), "two classes", summed("hinge")),
    (torch_ca.LinearSVR(), "one", summed("absolute")),
    (torch_ca.LogisticRegression(C=10), "two classes", summed("logistic")),
    (torch_ca.LogisticRegression(C=10), "labels", summed("logistic")),
    (torch_ca.LogisticRegression(solver="lbfgs"), "classes", summed("softmax")),
    (torch_ca.LogisticRegressionCV(Cs=[1, 10], cv=2), "two classes", summed("logistic")),
    (torch_ca.QuantileRegressor(alpha=1e-4), "one", lambda _, n: Stated("absolute", 0.5 / n, l1=1e-4)),
    (torch_ca.PoissonRegressor(alpha=1e-6), "positive", mean("poisson", l2=1e-6)),
    (torch_ca.GammaRegressor(alpha=1e-6), "positive", mean("gamma", l2=1e-6)),
    (torch_ca.TweedieRegressor(power=1.5, alpha=1e-6), "positive", mean("tweedie", l2=1e-6)),
    (torch_ca.LinearModel(losses.Huber(1.0), L1(1e-5)), "one", mean("huber", l1=1e-5)),
    (
        torch_ca.LinearModelCV(losses.Huber(1.0), L2(1.0), alphas=[1e-2, 1e-6], cv=2),
        "one",
        lambda model, n: Stated("huber", 1 / n, l2=model.alpha_),
    ),
]
KERNELS = [torch_ca.KernelRidge(1e-6, kernel="rbf", gamma="scale"), torch_ca.SVR(C=100), torch_ca.SVC(C=1e4)]


def name_of(value):
    return type(value).__name__ if isinstance(value, BaseEstimator) else value if isinstance(value, str) else ""


def check_linear(model, targets, stated, X, Y):
    given, Y = TARGETS[targets](Y)
    with unconverged():
        fitted = clone(model).set_params(random_state=0).fit(X, given)
    result = fitted.result_
    assert_proved(
        stated(fitted, len(X)), X, Y, fitted.coef_, fitted.intercept_, objective=result.objective, gap=result.gap
    )
    return result


def cases(samples, width, count):
    for seed, (number, kind) in product(SEEDS, enumerate(KINDS)):
        random = np.random.default_rng([seed, number])
        X = features(kind, random, samples, width)
        yield X, signals(X, random, count, noise=random.choice([0, 1e-7, 1e-3, 0.1]))


def test_every_estimator_is_covered():
    public = (getattr(torch_ca, name) for name in torch_ca.__all__)
    estimators = {cls for cls in public if isinstance(cls, type) and issubclass(cls, BaseEstimator)}
    assert estimators <= {type(model) for model in [*KERNELS, *(row[0] for row in LINEAR)]}


@pytest.mark.parametrize(("model", "targets", "stated"), LINEAR, ids=name_of)
def test_linear_models(model, targets, stated):
    model = clone(model).set_params(max_iter=model.max_iter or 10)  # a gap must be true however early a fit ends
    for X, Y in cases(61, 4, 9):
        check_linear(model, targets, stated, X, Y)


@pytest.mark.parametrize(
    ("model", "stated", "shape", "kind"),
    [
        (torch_ca.Ridge(1e-3), ridge, (2101, 600, 200), "indicators"),
        (torch_ca.Ridge(1e-3), ridge, (2101, 600, 200), "float16"),
        (torch_ca.Ridge(1e-3), ridge, (801, 1001, 450), "skewed"),
        (torch_ca.Lasso(1e-5), lasso, (2101, 600, 200), "indicators"),
        (torch_ca.Ridge(1.0), ridge, (10_001, 1001, 1), "float16"),
        (torch_ca.MultiTaskLasso(1e-4, max_iter=3), multi_task, (901, 420, 3), "float16"),
    ],
    ids=name_of,
)
def test_sizes_at_which_products_are_made_in_float32(model, stated, shape, kind):
    random = np.random.default_rng(0)
    X = features(kind, random, *shape[:2])
    result = check_linear(model, "several", stated, X, signals(X, random, shape[2], 1e-5))
    assert result.gap <= 2e-3 * result.objective or model.max_iter  # the rounding of float32 is no reason to stop


@pytest.mark.parametrize("model", [torch_ca.Ridge(1e-3, max_iter=50), InBatches(1e-3)], ids=name_of)
def test_ridge_on_several_targets_reaches_the_optimum_where_a_gram_matrix_cannot(model):
    for X, Y in cases(61, 4, 3):
        result = check_linear(model, "several", ridge, X, Y)
        assert result.gap <= 1e-3 * result.objective and result.rounds < 50


@pytest.mark.parametrize("seed", range(4))
def test_a_running_residual_does_not_drift_from_the_coefficients(seed):
    """Wide start and end times with no intercept take long steps on the way to a tiny residual."""
    random = np.random.default_rng(seed)
    X = features("twins", random, 9, 15)
    y = signals(X, random, 1, 0.1)[:, 0]
    with unconverged():
        model = torch_ca.Ridge(1e-6, fit_intercept=False, max_iter=30).fit(X, y)
    found = ((y - X.astype(np.longdouble) @ model.coef_) ** 2).sum() + 1e-6 * (model.coef_**2).sum()
    assert abs(found - model.result_.objective) <= model.result_.gap


@pytest.mark.parametrize("path", [torch_ca.lasso_path, torch_ca.enet_path])
def test_paths(path):
    for X, Y in cases(61, 4, 1):
        with unconverged():
            alphas, coefficients, gaps = path(X, Y[:, 0], alphas=[1e-2, 1e-6], max_iter=10)
        share = 1.0 if path is torch_ca.lasso_path else 0.5
        X = torch.tensor(X.astype(float))
        for alpha, w, gap in zip(alphas, torch.tensor(coefficients.T)[:, :, None], gaps, strict=True):
            stated = Stated("squared", 1 / len(X), l1=alpha * share, l2=alpha * (1 - share))
            found = stated.value(X @ w, torch.tensor(Y), w)
            # If the signs are right, this is the optimum.
            free = w[:, 0] != 0
            factor = torch.linalg.qr(torch.cat([X[:, free], (len(X) * stated.l2) ** 0.5 * torch.eye(4)[:, free]])).R
            slope = X[:, free].T @ (X @ w - torch.tensor(Y)) + len(X) * (stated.l1 * w.sign() + stated.l2 * w)[free]
            other = w.index_put((free,), w[free] - torch.cholesky_solve(slope, factor, upper=True))
            noise = 4 * EPSILON * (X.abs() @ w.abs()).max() * found**0.5
            assert found - stated.value(X @ other, torch.tensor(Y), other) <= gap + noise


@pytest.mark.parametrize(
    ("optimizer", "loss", "targets", "penalty"),
    [
        (optim.Auto, "squared", "several", {"l2": 1e-6}),
        (optim.Auto, "softmax", "classes", {"l2": 1e-3}),
        (optim.CABCD, "squared", "one", {"l1": 1e-5}),
        (optim.CABDCD, "hinge", "two classes", {"l2": 1e-2}),
        (optim.SySCD, "logistic", "two classes", {"l2": 1e-2}),
        (optim.DuHL, "squared", "one", {"l1": 1e-5}),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_optimizers(optimizer, loss, targets, penalty, dtype):
    for X, Y in cases(61, 4, 3):
        given, Y = TARGETS[targets](Y)
        layer = torch.nn.Linear(4, Y.size // len(Y), dtype=dtype)
        torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
        terms = L1(penalty["l1"]) if "l1" in penalty else L2(penalty["l2"])
        stepped = optimizer(layer.parameters(), X, given, terms, loss=losses.Softmax() if loss == "softmax" else loss)
        for _ in range(4):
            stepped.step()
        stated = Stated(loss, 1 / len(X), **penalty)
        columns = torch.tensor(Y).reshape(len(X), -1)
        at_zero = float(stated.value(0 * columns, columns, 0 * columns))  # at least the constant model's objective
        weight, bias = (part.detach().double().numpy() for part in layer.parameters())
        assert_proved(stated, X, Y, weight, bias, objective=stepped.objective(), gap=stepped.relative_gap() * at_zero)


def check_kernel(model, X, Y, rounds=10):
    """The kernel is made from the samples' differences. Its Cholesky factor is a matrix of features."""
    given, Y = TARGETS["two classes" if isinstance(model, torch_ca.SVC) else "several" if Y.shape[1] > 1 else "one"](Y)
    with unconverged():
        fitted = clone(model).set_params(max_iter=rounds).fit(X, given)
    X = X.astype(float)
    K = np.exp(-cdist(X, X, "sqeuclidean") / (X.shape[1] * X.var()))
    Y = Y.reshape(len(X), -1)
    if isinstance(model, torch_ca.KernelRidge):

        def objective(A):
            return ((Y - K @ A) ** 2).sum() + model.alpha * (A * (K @ A)).sum()

        duals = fitted.dual_coef_.reshape(Y.shape)
        found = objective(duals)
        least = objective(np.linalg.solve(K + model.alpha * np.eye(len(K)), Y))
    else:

        def objective(machine):
            a = machine.dual_coef_[0]
            scores = K[:, machine.support_] @ a + machine.intercept_
            excess = 1 - Y[:, 0] * scores if isinstance(model, torch_ca.SVC) else abs(Y[:, 0] - scores) - model.epsilon
            return a @ K[machine.support_][:, machine.support_] @ a / 2 + model.C * excess.clip(0).sum()

        duals = fitted.dual_coef_
        found = objective(fitted)
        least = objective(getattr(svm, name_of(model))(C=model.C, kernel="precomputed", tol=1e-7).fit(K, given))
    noise = 1e-12 * found + EPSILON * (duals**2).sum() * getattr(model, "alpha", 1.0)
    assert found - least <= fitted.result_.gap + noise
    assert abs(found - fitted.result_.objective) <= fitted.result_.gap + noise


@pytest.mark.parametrize("model", KERNELS, ids=name_of)
def test_kernel_models(model):
    for X, Y in cases(61, 4, 2):
        check_kernel(model, X, Y[:, :1])
        if isinstance(model, torch_ca.KernelRidge):
            check_kernel(model, X, Y)


@pytest.mark.parametrize(
    "model",
    [torch_ca.KernelRidge(1e-2, kernel="rbf", gamma="scale"), torch_ca.SVR(C=10), torch_ca.SVC(C=100)],
    ids=name_of,
)
def test_kernel_models_that_float32_tiles_steer(model):
    """The budget holds no kernel matrix. A tolerance that float32 cannot see must not be taken as met."""
    model = clone(model).set_params(memory_budget=40_000, tol=1e-13)
    for X, Y in cases(131, 4, 2):
        for targets, rounds in (
            [(Y[:, :1], 40), (Y, 1)] if isinstance(model, torch_ca.KernelRidge) else [(Y[:, :1], 40)]
        ):
            check_kernel(model, X, targets, rounds)


def check_centres(model, X, Y):
    """The objective is summed in extended precision. A rival comes from the eigenvectors of the centres' kernel.

    The gap must also cover what the damping of that kernel, as the manual states it, adds to the objective.
    """
    is_ridge = isinstance(model, torch_ca.KernelRidge)
    given, Y = TARGETS["two classes" if isinstance(model, torch_ca.SVC) else "several" if is_ridge else "one"](Y)
    with unconverged():
        fitted = clone(model).fit(X, given)
    X, Y = X.astype(float), Y.reshape(len(X), -1)
    centres = (fitted.X_fit_ if is_ridge else fitted.support_vectors_).astype(np.longdouble)
    K, C = (np.exp(-np.square(rows[:, None] - centres).sum(2) / (X.shape[1] * X.var())) for rows in (X, centres))
    damping = 32 * len(C) ** 0.5 * EPSILON * (1 + 2 * fitted._gamma * np.square(centres - fitted._shift).sum(1))
    values, vectors = np.linalg.eigh((C + np.diag(damping)).astype(float))
    whitening = vectors / np.sqrt(values)
    made = (K @ whitening).astype(float)

    def objective(A, intercept=0.0, damping=damping):
        scores, norm = K @ A + intercept, (A * (C @ A + damping[:, None] * A)).sum()
        if is_ridge:
            return ((Y - scores) ** 2).sum() + model.alpha * norm
        excess = 1 - Y * scores if isinstance(model, torch_ca.SVC) else abs(Y - scores) - model.epsilon
        return norm / 2 + model.C * excess.clip(0).sum()

    if is_ridge:
        answer = fitted.dual_coef_, 0.0
        least = objective(whitening @ linear_model.ridge_regression(made, Y, model.alpha, solver="svd").T)
    else:
        answer = fitted.dual_coef_.T, fitted.intercept_
        rival = getattr(svm, name_of(model))(C=model.C, kernel="linear", tol=1e-7).fit(made, given)
        least = objective(whitening @ rival.coef_.T, rival.intercept_)
    found, undamped, result = objective(*answer), objective(*answer, 0 * damping), fitted.result_
    assert found - least <= result.gap + 1e-12 * found
    assert max(abs(found - result.objective), abs(undamped - result.objective)) <= result.gap + 1e-12 * found
    return result.converged or found - undamped > result.gap / 4


@pytest.mark.parametrize(
    "model",
    [*KERNELS[:2], torch_ca.SVC(C=100), torch_ca.KernelRidge(0.1, kernel="rbf", gamma="scale")],
    ids=["weak ridge", "SVR", "SVC", "ridge that float32 steers"],
)
def test_kernel_models_on_centres(model):
    for X, Y in cases(151, 4, 2):
        assert check_centres(clone(model).set_params(n_components=37), X, Y)
        check_centres(clone(model).set_params(n_components=37, tol=1e-15, max_iter=5), X, Y)


def test_a_kernel_matrix_that_is_factored_in_float32():
    random = np.random.default_rng(0)
    X = features("float16", random, 1501, 4)
    check_kernel(torch_ca.KernelRidge(1e-2, kernel="rbf", gamma="scale"), X, signals(X, random, 2, 1e-7))
