"""The default solver beside the other libraries, on one machine.

Each solver gets its preferred storage order and is compiled beforehand. Its tolerance is swept from loose to tight, and
the time that counts is that of the first fit within 1e-6 (hinge: 1e-4) of the optimum, relative to the objective at
zero. A peer is dropped once it has taken twice as long as the fastest without getting there.
"""

import math
import os
import pickle
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from common import alpha_max, by_columns, header, load, panels, parser_for, row, timed
from numba.core.event import install_recorder
from sklearn import linear_model as linear
from sklearn import svm

import torch_ca

LASSO = [("20news", 20), ("20news", 200), ("imdb", 100), ("leu", 100), ("a9a", 1000), ("fashion", 100)]
CLASSIFIERS = [
    ("logistic", "20news", 10),
    ("logistic", "imdb", 10),
    ("logistic", "a9a", 1),
    ("logistic", "fashion", 0.01),
]
CLASSIFIERS += [("hinge", "20news", 1), ("hinge", "imdb", 1), ("hinge", "a9a", 1)]
MANY = 100_000
Fit = Callable[[float], tuple[Any, Any]]


@dataclass
class Contest:
    name: str
    objective: Callable[[Any, Any], Any]  # of coefficients and intercept; for a path, one value for each alpha
    solvers: dict[str, Fit]  # ours first, and then the likeliest winners
    zero: float
    accuracy: float = 1e-6


def fitter(make: Callable[..., Any], X: Any, y: Any, **settings: Any) -> Fit:
    def fit(tol: float) -> tuple[Any, Any]:
        model = make(tol=tol, **settings).fit(X, y)
        return np.ravel(model.coef_), np.ravel(model.intercept_)[0] if settings["fit_intercept"] else 0.0

    return fit


def installed(library: str, name: str) -> list[Any]:
    return [getattr(import_module(library), name)] if find_spec(library) else []


def adelie(X: Any, y: Any, alphas: Any, intercept: bool) -> dict[str, Fit]:
    """adelie, if ADELIE_PYTHON names an interpreter that has it. The data is sent once, in the warm-up fit."""

    @cache
    def worker() -> Any:
        command = [os.environ["ADELIE_PYTHON"], str(Path(__file__).with_name("adelie_worker.py"))]
        process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        arrays = [X.ravel("F"), y] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr, y]
        parts = [(array.tobytes(), array.dtype.str) for array in arrays]
        pickle.dump({"shape": X.shape, "parts": parts, "threads": torch.get_num_threads()}, process.stdin)
        return process

    def fit(tol: float) -> tuple[Any, Any]:
        pickle.dump({"lmda_path": np.ravel(alphas).tolist(), "intercept": intercept, "tol": tol * 1e-4}, worker().stdin)
        worker().stdin.flush()
        rows, columns, values, intercepts = pickle.load(worker().stdout)
        coefficients = np.zeros((np.size(alphas), X.shape[1]))
        coefficients[rows, columns] = values
        return coefficients.T.squeeze(), np.squeeze(intercepts)

    return {"adelie": fit} if "ADELIE_PYTHON" in os.environ else {}


def lasso_objective(X: Any, y: Any, alpha: Any, w: Any, b: Any) -> Any:
    return (((X @ w + b).T - y) ** 2).mean(-1) / 2 + alpha * np.abs(w).sum(0)


def lasso(folder: Path, problems: list[tuple[str, int]], intercept: bool) -> Iterator[Contest]:
    for name, divisor in problems:
        X, y = load(folder, name)
        X, alpha = by_columns(X), alpha_max(X, y, intercept) / divisor
        fit = partial(fitter, X=X, y=y, alpha=alpha, fit_intercept=intercept)
        solvers = {"torch_ca": fit(torch_ca.Lasso, random_state=0)}
        if isinstance(X, np.ndarray) and len(X) > X.shape[1]:
            solvers["scikit-learn, precompute"] = fit(linear.Lasso, max_iter=MANY, precompute=True, copy_X=intercept)
        for make in installed("skglm", "Lasso"):
            solvers["skglm"] = fit(make)
        for make in installed("celer", "Lasso"):
            solvers["celer"] = fit(make)
        solvers["scikit-learn"] = fit(linear.Lasso, max_iter=MANY)
        solvers["scikit-learn, random order"] = fit(linear.Lasso, max_iter=MANY, selection="random", random_state=0)
        solvers |= adelie(X, y, alpha, intercept)
        zero = np.mean((y - intercept * y.mean()) ** 2) / 2
        yield Contest(f"{name}, α_max/{divisor}", partial(lasso_objective, X, y, alpha), solvers, zero)


def path(X: Any, y: Any) -> tuple[Any, dict[str, Fit], float]:
    X, alphas = by_columns(X), alpha_max(X, y) * np.geomspace(1, 0.01, 100)
    solvers: dict[str, Fit] = {"torch_ca": lambda tol: (torch_ca.lasso_path(X, y, alphas=alphas, tol=tol)[1], 0)}
    for celer in installed("celer", "celer_path"):
        solvers["celer"] = lambda tol, celer=celer: (celer(X, y, "lasso", alphas=alphas, tol=tol, prune=True)[1], 0)  # type: ignore[misc]
    solvers["scikit-learn"] = lambda tol: (linear.lasso_path(X, y, alphas=alphas, tol=tol, max_iter=MANY)[1], 0)
    for make in installed("skglm", "Lasso"):
        solvers["skglm"] = lambda tol, make=make: (make(tol=tol, fit_intercept=False).path(X, y, alphas)[1], 0)  # type: ignore[misc]
    solvers |= adelie(X, y, alphas, False)
    return partial(lasso_objective, X, y, alphas), solvers, np.mean(y**2) / 2


def ridge(X: Any, y: Any) -> tuple[Any, dict[str, Fit], float]:
    fit = partial(fitter, X=X, y=y, alpha=1.0, fit_intercept=False)
    solvers = {"torch_ca": fit(torch_ca.Ridge, random_state=0)}
    for name in ["cholesky"] * (X.shape[1] < 5000) + ["sparse_cg", "lsqr"]:
        solvers[f"scikit-learn, {name}"] = fit(linear.Ridge, solver=name, copy_X=False)
    return lambda w, _: np.sum((X @ w - y) ** 2) + w @ w, solvers, y @ y


def classifier(X: Any, y: Any, loss: str, C: float) -> tuple[Any, dict[str, Fit], float, float]:
    fit, threads = partial(fitter, X=X, y=y, fit_intercept=False, random_state=0), torch.get_num_threads()
    snap = {"regularizer": 1 / C, "n_jobs": threads, "max_iter": MANY}
    theirs = partial(fit, linear.LogisticRegression, C=C, max_iter=MANY)
    if loss == "hinge":
        solvers = {"torch_ca": fit(torch_ca.LinearSVC, C=C, loss=loss)}
        for make in installed("snapml", "SupportVectorMachine"):
            solvers["Snap ML"] = fit(make, **snap)
        solvers["LIBLINEAR"] = fit(svm.LinearSVC, C=C, loss=loss, max_iter=MANY)
    elif loss == "logistic":
        solvers = {"torch_ca": fit(torch_ca.LogisticRegression, C=C)}
        for make in installed("snapml", "LogisticRegression"):
            solvers["Snap ML"] = fit(make, dual=True, **snap)
        solvers |= {
            "LIBLINEAR dual": theirs(solver="liblinear", dual=True),
            "LIBLINEAR primal": theirs(solver="liblinear"),
        }
        solvers |= {
            name: theirs(solver=name) for name in ["newton-cg", "lbfgs"] + ["newton-cholesky"] * (X.shape[1] < 1000)
        }
    else:
        solvers = {"torch_ca": fit(torch_ca.LogisticRegression, X=X.tocsc(), C=C, l1_ratio=1)}
        solvers["LIBLINEAR"] = theirs(solver="liblinear", l1_ratio=1)
        for make in installed("skglm", "SparseLogisticRegression"):
            solvers["skglm"] = fitter(make, X.tocsc(), y, alpha=1 / (C * len(y)), fit_intercept=False)

    def objective(w: Any, _: Any) -> Any:
        margins = y * (X @ w)
        losses = np.maximum(0, 1 - margins) if loss == "hinge" else np.logaddexp(0, -margins)
        return C * losses.sum() + (np.abs(w).sum() if loss == "L1 logistic" else w @ w / 2)

    return objective, solvers, objective(np.zeros(X.shape[1]), 0), 1e-4 if loss == "hinge" else 1e-6


def sweep(contest: Contest, fit: Fit, optimum: Any, patience: float) -> tuple[list[tuple[float, float]], bool]:
    """The (seconds, suboptimality) of each tolerance tried, and whether the last is accurate enough."""

    def measure(tol: float, repeats: int = 1) -> tuple[float, Any]:
        time.sleep(0.25)  # BLAS threads spin after the last fit is scored, and would take cores from this one
        return timed(partial(fit, tol), repeats)

    def attempt(tol: float) -> tuple[float, float]:
        with install_recorder("numba:compiler_lock") as compiling:
            seconds, model = measure(tol)
        if compiling.buffer:  # a fit that compiled something does not count
            seconds, model = measure(tol)
        return seconds, float(np.max(contest.objective(*model) - optimum) / contest.zero)

    curve: list[tuple[float, float]] = []
    fit(10.0)
    for tol in 10.0 ** -np.arange(11):
        curve.append(attempt(tol))
        if curve[-1][1] <= contest.accuracy:
            if (between := attempt(tol * 10**0.5))[1] <= contest.accuracy:
                tol, curve[-1] = tol * 10**0.5, between
            if curve[-1][0] < min(patience, 1.5):
                curve[-1] = min(curve[-1][0], measure(tol, 2)[0]), curve[-1][1]
            return curve, True
        if curve[-1][0] > patience:
            break
    return curve, False


def hold(title: str, contests: Iterator[Contest], flags: Any) -> None:
    header(title, "torch_ca (s)", "fastest peer (s)", "ratio", "others (s)")
    ratios, drawn = [], []
    for contest in contests:
        optimum = contest.objective(*contest.solvers["torch_ca"](contest.accuracy / 10))  # certified by its gap
        curves = {}
        times: dict[str, float] = {}
        for name, fit in contest.solvers.items():
            if flags.peers is not None and name not in ("torch_ca", *flags.peers):
                continue
            best = min((seconds for peer, seconds in times.items() if peer != "torch_ca"), default=math.inf)
            curves[name], reached = sweep(
                contest, fit, optimum, min(2 * best, flags.patience * times.get("torch_ca", math.inf))
            )
            times[name] = curves[name][-1][0] if reached else math.inf
        ours, ranked = times.pop("torch_ca"), sorted(times, key=lambda peer: (times[peer], curves[peer][-1][0]))
        cells = [f"{name} {'> ' * math.isinf(times[name])}{curves[name][-1][0]:.3g}" for name in ranked] or [""]
        ratios.append(curves[ranked[0]][-1][0] / ours if ranked else 1.0)
        row(contest.name, ours, cells[0], f"{'> ' * ('>' in cells[0])}{ratios[-1]:.1f}", "; ".join(cells[1:]))
        drawn.append((contest.name, curves))
    row("geometric mean", "", "", f"{geometric_mean(ratios):.1f}", "")
    figure, axes = panels(len(drawn))
    lines: dict[str, Any] = {}
    for panel, (name, curves) in zip(axes, drawn, strict=True):
        for solver, curve in curves.items():
            colour = lines[solver].get_color() if solver in lines else f"C{len(lines)}"
            (lines[solver],) = panel.loglog(*np.maximum(curve, 1e-10).T, marker=".", color=colour)
        panel.set(title=name, xlabel="seconds", ylabel="relative suboptimality")
        panel.tick_params(which="minor", labelbottom=False)  # on a short axis they overlap
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, fontsize=8)
    figure.savefig(flags.out / f"{title}.png", dpi=80)


def main() -> None:
    parser = parser_for(__doc__, ("lasso", "intercept", "path", "ridge", "classifiers", "l1"))
    parser.add_argument("--file", help="run the Lasso, at α_max/20 and α_max/200, on this LIBSVM file instead")
    parser.add_argument("--patience", type=float, default=math.inf, help="drop a peer at this many times our time")
    parser.add_argument("--match", default="", help="only the problems with this in their name")
    parser.add_argument("--peers", nargs="*", help="only these peers")
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    data, problems = partial(load, flags.data), [(flags.file, 20), (flags.file, 200)] if flags.file else LASSO
    parts = {
        "lasso": lasso(flags.data, problems, False),
        "intercept": lasso(flags.data, problems, True),
        "path": (Contest(name, *path(*data(name))) for name in ("20news", "leu")),
        "ridge": (Contest(name, *ridge(*data(name))) for name in ("a9a", "20news", "fashion")),
        "classifiers": (
            Contest(f"{loss}, {name}, C={C}", *classifier(*data(name), loss, C)) for loss, name, C in CLASSIFIERS
        ),
        "l1": (Contest(f"{name}, C=1", *classifier(*data(name), "L1 logistic", 1)) for name in ("20news", "imdb")),
    }
    for part in flags.only:
        if not flags.file or part in ("lasso", "intercept"):
            hold(part, (contest for contest in parts[part] if flags.match in contest.name), flags)


if __name__ == "__main__":
    main()
