"""The contests of everyday.py: data, our estimator, the peers at their best settings, and an independent objective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from data import alpha_max, by_columns, delays, embeddings, fashion, load, policies, regression
from scipy.special import logsumexp
from sklearn import kernel_ridge, metrics, svm
from sklearn import linear_model as linear

import torch_ca as ca

MANY = 100_000
Objective = Callable[[Any, Any, Any], float]  # of a fitted model, X and y; about 1 for the constant model


@dataclass
class Job:
    name: str
    X: Any
    y: Any
    ours: Callable[[], Any]
    peers: dict[str, Callable[[float], Any]]  # from a tolerance; the likeliest winner first
    objective: Objective
    options: dict[str, Any] = field(default_factory=dict)  # of `fit`


def peer(path: str, scale: float = 1.0, argument: str = "tol", **settings: Any) -> Callable[[float], Any]:
    """Imported when it is used. `scale` puts a tolerance into the peer's own units."""
    module, name = path.rsplit(".", 1)
    return lambda tol: getattr(import_module(module), name)(**{argument: tol * scale}, **settings)


def _scores(model: Any, X: Any) -> np.ndarray:
    return np.asarray(X @ np.atleast_2d(model.coef_).astype(float).T) + np.ravel(model.intercept_)


def _margins(model: Any, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    classes = np.unique(y)
    return _scores(model, X), y[:, None] == classes[int(len(classes) == 2) :]


def logistic_objective(C: float, l1: bool, model: Any, X: Any, y: Any) -> float:
    scores, own = _margins(model, X, y)
    w = np.ravel(model.coef_)
    counts = np.unique(y, return_counts=True)[1]
    total = np.logaddexp(0, scores) if scores.shape[1] == 1 else logsumexp(scores, 1)
    penalty = np.abs(w).sum() if l1 else w.astype(float) @ w / 2
    return float(total.sum() - scores[own].sum() + penalty / C) / float(counts @ np.log(len(y) / counts))


def svm_objective(C: float, power: int, model: Any, X: Any, y: Any) -> float:
    scores, own = _margins(model, X, y)
    share = own.mean(0)
    loss = ((1 - np.where(own, scores, -scores)).clip(0) ** power).sum()
    constant = 2 * np.minimum(share, 1 - share) if power == 1 else 4 * share * (1 - share)
    return float(loss + np.square(model.coef_).sum() / (2 * C)) / float(len(y) * constant.sum())


def squares_objective(penalty: Callable[[Any], float], model: Any, X: Any, y: Any) -> float:
    """`penalty` is beside half the mean squared error."""
    y = y.reshape(len(y), -1)
    w = np.atleast_2d(model.coef_).astype(float)
    return float(np.square(y - _scores(model, X)).sum() / len(y) + 2 * penalty(w)) / float(y.var(0).sum())


def logistic(name: str, X: Any, y: Any, C: float, peers: str, *, l1: bool = False) -> Job:
    theirs = partial(peer, "sklearn.linear_model.LogisticRegression", C=C, l1_ratio=float(l1), max_iter=MANY)
    known = {solver: theirs(solver=solver) for solver in ("lbfgs", "newton-cg", "newton-cholesky")}
    known["LIBLINEAR"] = theirs(solver="liblinear", intercept_scaling=10)
    known["LIBLINEAR dual"] = theirs(100, solver="liblinear", dual=True, intercept_scaling=3)
    known["Snap ML"] = peer(
        "snapml.LogisticRegression", regularizer=1 / C, fit_intercept=True, intercept_scaling=3, n_jobs=2, max_iter=MANY
    )
    ours = partial(ca.LogisticRegression, C=C, l1_ratio=float(l1))
    chosen = {k: known[k] for k in peers.split(", ")}
    return Job(name, X, y, ours, chosen, partial(logistic_objective, C, l1))


def machine(name: str, X: Any, y: Any, C: float, loss: str = "hinge") -> Job:
    peers = {"LIBLINEAR": peer("sklearn.svm.LinearSVC", 100, C=C, loss=loss, max_iter=MANY)}
    if loss == "hinge" and len(y) < 100_000:
        settings: dict[str, Any] = {"regularizer": 1 / C, "fit_intercept": True, "n_jobs": 2, "max_iter": MANY}
        peers["Snap ML"] = peer("snapml.SupportVectorMachine", **settings)
    return Job(
        name, X, y, partial(ca.LinearSVC, C=C, loss=loss), peers, partial(svm_objective, C, 1 + (loss != "hinge"))
    )


def lasso(name: str, X: Any, y: Any, alpha: float) -> Job:
    theirs = partial(peer, "sklearn.linear_model.Lasso", alpha=alpha, max_iter=MANY)
    peers = dict[str, Any]()
    if X.shape[1] < min(len(y), 1000):

        def gram(tol: float) -> Any:
            skglm = import_module("skglm")
            solver = skglm.solvers.GramCD(MANY, tol=tol * alpha * 100)
            return _Centred(skglm.GeneralizedLinearEstimator(None, skglm.penalties.L1(alpha), solver))

        peers["skglm GramCD"] = gram
        peers |= {"scikit-learn, Gram": theirs(precompute=True)} if isinstance(X, np.ndarray) else {}
    peers |= {"celer": peer("celer.Lasso", alpha=alpha), "skglm": peer("skglm.Lasso", alpha * 100, alpha=alpha)}
    peers["scikit-learn"] = theirs(selection="random", random_state=0)
    objective = partial(squares_objective, lambda w: alpha * np.abs(w).sum())
    return Job(name, by_columns(X), y, partial(ca.Lasso, alpha), peers, objective)


@dataclass
class _Centred:
    """Gives an intercept to a solver that has none, as its users would: by centring a dense copy."""

    model: Any

    def fit(self, X: Any, y: Any) -> "_Centred":
        X = X if isinstance(X, np.ndarray) else X.toarray()
        mean = X.mean(0)
        self.model.solver.fit_intercept = False
        self.coef_ = self.model.solver.solve(X - mean, y - y.mean(), None, self.model.penalty)[0]
        self.intercept_ = y.mean() - mean @ self.coef_
        return self


def ridge(name: str, X: Any, y: Any, alpha: float, solvers: str) -> Job:
    peers = {solver: peer("sklearn.linear_model.Ridge", alpha=alpha, solver=solver) for solver in solvers.split()}
    objective = partial(squares_objective, lambda w: alpha * np.square(w).sum() / (2 * len(y)))
    return Job(name, X, y, partial(ca.Ridge, alpha), peers, objective)


def by_score(name: str, X: Any, y: Any, ours: Any, **peers: Any) -> Job:
    """Every side at its own defaults. The training scores must agree to within 0.002."""
    made: dict[str, Any] = {title: lambda _, make=make: make() for title, make in peers.items()}
    return Job(name, X, y, ours, made, lambda model, X, y: -model.score(X[:2000], y[:2000]) / 20)


def twins(name: str, X: Any, y: Any, home: Any, **settings: Any) -> Job:
    kind = name.split(",")[0]
    theirs = {"scikit-learn": partial(getattr(home, kind), **settings, **{"cache_size": 1000} if home is svm else {})}
    if home is svm:
        theirs = {"intelex": partial(peer(f"sklearnex.svm.{kind}", cache_size=1000, **settings), 1e-3)} | theirs
    return by_score(name, X, y, partial(getattr(ca, kind), **settings), **theirs)


def _kernel_objective(model: Any, X: Any, y: Any) -> float:
    """The primal objective of a two-class SVC with C = 1, so that both sides stop equally near the optimum."""
    scores = model.decision_function(X)
    duals = np.ravel(getattr(model.dual_coef_, "toarray", model.dual_coef_.copy)())
    norm = duals @ (scores[model.support_] - model.intercept_[0])
    return float((1 - y * scores).clip(0).sum() + norm / 2) / (2 * min((y > 0).sum(), (y < 0).sum()))


def everyday(folder: Path) -> Iterator[Job]:
    data = partial(load, folder)
    pixels, clothes = fashion()
    yield logistic(
        "softmax, Fashion-MNIST", pixels[:20_000] / np.float32(255), clothes[:20_000], 0.1, "newton-cg, lbfgs"
    )
    yield logistic("softmax, 100 classes of embeddings", *embeddings(20_000, 384, 100), 1, "newton-cg, lbfgs")
    yield logistic("softmax, letter", *data("letter"), 1, "newton-cholesky, newton-cg")
    yield logistic("softmax, covtype", *data("covtype"), 1, "newton-cholesky")
    yield logistic("softmax, sector", *data("sector"), 10, "newton-cg")
    forest = data("covtype")[0], data("covtype")[1] == 2
    yield logistic("logistic, covtype", *forest, 1, "newton-cholesky, lbfgs")
    yield logistic("logistic, flights", *data("flights"), 0.1, "newton-cg, LIBLINEAR dual")
    yield logistic("L1 logistic, flights", *data("flights"), 0.1, "LIBLINEAR", l1=True)
    yield machine("LinearSVC, sector", *data("sector"), 1, "squared_hinge")
    yield machine("hinge, covtype", *forest, 1)
    yield lasso("Lasso, mice", *data("mice"), 3e-4)
    X, y = regression(500, 5000, used=0.005, neighbours=3)
    yield twins("LassoCV, 500 × 5,000 correlated", by_columns(X), y, linear)
    yield ridge("ridge, mice", *data("mice"), 100, "cholesky")
    yield ridge("ridge, 1,000 targets", *regression(5000, 500, 1000), 1, "cholesky")
    X, y = pixels[:8000] / 255, clothes[:8000]
    yield twins("KernelRidge, 8,000 images", X, 1.0 * (y > 4), kernel_ridge, kernel="rbf", alpha=0.01, gamma=0.01)
    yield twins("KernelRidge, 10 targets", *regression(4000, 500, 10), kernel_ridge, kernel="rbf")
    yield twins("SVC, 8,000 images", X, y, svm, C=5)
    yield twins("SVC, letter", *data("letter"), svm, C=10)


def suite(folder: Path) -> Iterator[Job]:
    data = partial(load, folder)
    for name, divisor in (
        ("20news", 20),
        ("20news", 200),
        ("imdb", 100),
        ("leu", 100),
        ("a9a", 1000),
        ("fashion", 100),
    ):
        yield lasso(f"Lasso, {name}, α_max/{divisor}", *data(name), alpha_max(*data(name)) / divisor)
    for name, solvers in (("a9a", "sparse_cg lsqr"), ("20news", "lsqr sparse_cg"), ("fashion", "cholesky")):
        yield ridge(f"ridge, {name}", *data(name), 1, solvers)
    for name, C in (("20news", 10), ("imdb", 10), ("a9a", 1), ("fashion", 0.01)):
        peers = "newton-cg, Snap ML, LIBLINEAR dual" + ", newton-cholesky" * (data(name)[0].shape[1] < 1000)
        yield logistic(f"logistic, {name}, C={C}", *data(name), C, peers)
    for name in ("20news", "imdb", "a9a"):
        yield machine(f"hinge, {name}", *data(name), 1)
    for name in ("20news", "imdb"):
        yield logistic(f"L1 logistic, {name}", *data(name), 1, "LIBLINEAR", l1=True)
    for name, C in (("20news", 0.3), ("imdb", 100), ("w8a", 30)):
        yield logistic(f"logistic, {name}, C={C}", *data(name), C, "newton-cg, Snap ML, LIBLINEAR dual, LIBLINEAR")
    for name, C in (("20news", 10), ("imdb", 0.1), ("w8a", 0.1)):
        yield machine(f"hinge, {name}, C={C}", *data(name), C)
    X, y = data("a9a")[0][:10_000].toarray(), data("a9a")[1][:10_000]
    peers = {"intelex": peer("sklearnex.svm.SVC", 10, gamma=0.05, cache_size=1000)}
    peers["scikit-learn"] = peer("sklearn.svm.SVC", 10, gamma=0.05, cache_size=1000)
    yield Job("SVC, 10,000 rows of a9a", X, y, partial(ca.SVC, gamma=0.05), peers, _kernel_objective)


def strengths(folder: Path) -> Iterator[Job]:
    """Weak penalties, where a default grid of C ends, and columns in their own units."""
    data = partial(load, folder)
    smooth = "LIBLINEAR, newton-cg"
    flights = delays(folder)
    for C in (1, 100, 10_000):
        yield logistic(f"logistic, flights in raw units, C={C:,}", *flights, C, smooth)
    yield machine("LinearSVC, flights in raw units, C=10", *flights, 10, "squared_hinge")
    yield logistic("logistic, crossed flights, C=100", *data("flights"), 100, smooth)
    yield logistic("logistic, imdb, C=10,000", *data("imdb"), 1e4, smooth)
    yield logistic("logistic, w8a, C=10,000", *data("w8a"), 1e4, "newton-cholesky, LIBLINEAR")
    yield logistic("L1 logistic, w8a, C=100", *data("w8a"), 100, "LIBLINEAR", l1=True)
    yield logistic("softmax, letter, C=10,000", *data("letter"), 1e4, "newton-cg, newton-cholesky")


def claims(name: str, X: Any, y: Any, weights: Any, *, power: float, alpha: float, l1_ratio: float) -> Job:
    def glum(tol: float) -> Any:
        module = import_module("glum")
        settings = {"alpha": alpha, "l1_ratio": l1_ratio, "gradient_tol": 10 * tol, "link": "log"}
        return module.GeneralizedLinearRegressor(family=module.TweedieDistribution(power), **settings)

    def objective(model: Any, X: Any, y: Any) -> float:
        deviance = partial(metrics.mean_tweedie_deviance, y, sample_weight=weights, power=power)
        w = model.coef_
        penalty = alpha * (2 * l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * w @ w)
        return float(deviance(model.predict(X)) + penalty) / deviance(0 * y + np.average(y, weights=weights))

    ours = partial(ca.TweedieRegressor, power=power, alpha=alpha, l1_ratio=l1_ratio)
    return Job(name, X, y, ours, {"glum": glum}, objective, {"sample_weight": weights})


def models(folder: Path) -> Iterator[Job]:
    X, table = policies(folder)
    exposure = table["Exposure"].to_numpy(float)
    counts = table["ClaimNb"].to_numpy(float)
    amounts = table["ClaimAmount"].clip(upper=1e5).to_numpy(float)
    yield claims("Poisson with L1, freMTPL2", X, counts / exposure, exposure, power=1, alpha=1e-4, l1_ratio=1.0)
    yield claims("Poisson with L2, freMTPL2", X, counts / exposure, exposure, power=1, alpha=1e-4, l1_ratio=0.0)
    paid = amounts > 0
    yield claims(
        "Gamma, its claims",
        X[paid],
        (amounts / counts.clip(1))[paid],
        counts.clip(1)[paid],
        power=2,
        alpha=1e-3,
        l1_ratio=0.5,
    )
    yield claims("Tweedie, freMTPL2", X, amounts / exposure, exposure, power=1.5, alpha=0.01, l1_ratio=0.5)

    def absolute(penalty: Callable[[Any], float], model: Any, X: Any, y: Any) -> float:
        return float(np.abs(y - model.predict(X)).mean() + penalty(model.coef_)) / np.abs(y - np.median(y)).mean()

    X, y = regression(20_000, 50)
    highs: Any = {"scikit-learn": lambda _: linear.QuantileRegressor(alpha=1e-3, solver="highs-ipm")}
    objective = partial(absolute, lambda w: 2e-3 * np.abs(w).sum())
    yield Job("QuantileRegressor, 20,000 × 50", X, y, partial(ca.QuantileRegressor, alpha=1e-3), highs, objective)
    peers = {"LIBLINEAR": peer("sklearn.svm.LinearSVR", max_iter=MANY)}
    yield Job("LinearSVR, 20,000 × 50", X, y, ca.LinearSVR, peers, partial(absolute, lambda w: w @ w / 40_000))
    yield twins("SVR, 8,000 × 50", X[:8000], y[:8000], svm)
    yield twins("RidgeCV, 20,000 × 300", *regression(20_000, 300), linear)
    peers = {"scikit-learn": peer("sklearn.linear_model.MultiTaskLasso", alpha=0.3, max_iter=MANY)}
    objective = partial(squares_objective, lambda w: 0.3 * np.linalg.norm(w, axis=0).sum())
    X, y = regression(2000, 2000, 10, 0.02, 3)
    yield Job("MultiTaskLasso, 2,000 × 2,000 × 10", X, y, partial(ca.MultiTaskLasso, 0.3), peers, objective)
    yield logistic("softmax, 3,000 × 1,024, 300 classes", *embeddings(3000, 1024, 300), 10, "lbfgs, newton-cg")
