"""From flags to an estimator."""

from typing import Any

import torch_ca

from .._checks import integer, number
from .._fitting.fit import signs
from .._problems.objective import Objective
from ..losses import Squared
from ..penalties import L1
from ..solvers import DuHL, SStep, SySCD
from .flags import CLASSIFIERS, MODELS

_WITH_PATHS = ("lasso", "elastic-net", "logistic")


def _solver(flags: Any, device: Any) -> Any:
    stepping = flags.s_step is not None or flags.block_size is not None
    name = flags.solver or ("s-step" if stepping else "auto")
    if name in ("s-step", "accelerated"):
        s = "auto" if flags.s_step is None else flags.s_step
        block_size = 1 if flags.block_size is None else flags.block_size
        return SStep(s, block_size, accelerated=name == "accelerated")
    if stepping:
        raise ValueError(f"--s-step and --block-size belong to --solver s-step or accelerated, not {name}.")
    if name == "duhl":
        return DuHL(flags.memory_budget, device)
    return SySCD(flags.threads) if name == "syscd" else name


def build(flags: Any, device: Any, progress: bool) -> Any:
    """The estimator, but for the strength of its penalty."""
    cls = getattr(torch_ca, MODELS[flags.model] + "CV" * (flags.cv is not None and flags.model in _WITH_PATHS))
    model = cls(
        tol=flags.tol, max_iter=flags.max_iter, solver=_solver(flags, device), random_state=flags.seed, verbose=progress
    )
    model.memory_budget = flags.memory_budget
    model.checkpoint = flags.checkpoint and torch_ca.Checkpoint(flags.checkpoint, flags.checkpoint_every)
    known = model.get_params()
    if "kernel" in known:
        model.set_params(kernel="rbf", gamma="scale")
    ratio = {"l1_ratios": [flags.l1_ratio]} if "l1_ratios" in known else {"l1_ratio": flags.l1_ratio}
    if flags.model == "svm" and flags.l1_ratio in (0, 1):
        ratio = {"penalty": "l1" if flags.l1_ratio else "l2"}
    given = {
        "--l1-ratio": flags.l1_ratio is not None and ratio,
        "--group-size": flags.group_size is not None and {"groups": flags.group_size},
        "--loss": flags.loss and {"loss": flags.loss.replace("-", "_")},
        "--balanced": flags.balanced and {"class_weight": "balanced"},
        "--positive": flags.positive and {"positive": True},
        "--no-intercept": flags.no_intercept and flags.model != "kernel-ridge" and {"fit_intercept": False},
    }
    given |= {
        f"--{name}": (value := getattr(flags, name)) is not None and {name: value}
        for name in ("kernel", "gamma", "degree", "coef0", "C")
    }
    for flag, settings in given.items():
        if settings and not settings.keys() <= known.keys():
            raise ValueError(f"{flag} does not apply to {flags.model}.")
        model.set_params(**settings or {})
    if flags.cv is not None and integer("--cv", flags.cv, 2) and "cv" in known:
        model.cv = flags.cv
    return model


def largest_alpha(model: Any, name: str, X: Any, y: Any) -> tuple[float, float]:
    """The smallest alpha that gives all zeros (for a model with no L1 part, the Lasso's), and the number of samples."""
    intercept, labels = getattr(model, "fit_intercept", False), name in CLASSIFIERS
    fit = torch_ca.Lasso()._agree(X, y, None, "labels" if labels else "targets")
    unit = L1(1.0)
    if name in ("lasso", "elastic-net", "group-lasso") and (name != "elastic-net" or model.l1_ratio):
        unit = type(model)(**model.get_params() | {"alpha": 1.0})._penalty()
    if labels:  # at zero coefficients, each loss's slope is a multiple of the squared loss's on ±1
        slope = {"logistic": 0.5, "svm": 2.0}.get(name, 1.0)
        targets = [slope * signs(fit.targets == k) for k in range(len(fit.classes))]
    else:
        targets = list(fit.target_rows)
    terms = unit._terms(fit.data.shape[1], fit.weights.device)
    largest = max(
        Objective(fit.features(intercept), Squared(), target, terms).primal("rows").largest_factor()
        for target in targets
    )
    return largest / fit.total_weight, fit.total_weight


def set_strength(model: Any, flags: Any, X: Any, y: Any) -> None:
    """A sparse model given no strength takes a twentieth of the largest alpha; 1 often gives all zeros."""
    alpha, ratio = flags.alpha, flags.alpha_ratio
    if alpha is None and ratio is None and flags.model in ("lasso", "elastic-net", "group-lasso"):
        ratio = 0.05
    if ratio is not None or (alpha is not None and flags.model in CLASSIFIERS):
        largest, samples = largest_alpha(model, flags.model, X, y)
        alpha = alpha if ratio is None else number("--alpha-ratio", ratio) * largest
        if flags.model in CLASSIFIERS:
            model.C = 1 / (samples * number("--alpha", alpha, positive=True))
            return
        alpha *= samples if flags.model in ("ridge", "kernel-ridge") else 1  # their losses are sums
    if alpha is not None:
        model.alpha = alpha
