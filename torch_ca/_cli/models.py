"""From flags to an estimator's settings, and to the strength of its penalty."""

import inspect
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone, is_classifier

import torch_ca

from .. import losses, penalties
from .._checks import integer, number
from .._comm import Communicator
from .._estimators.weighting import class_weighted
from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.folds import draw_folds
from .._matrix import Shard
from .._tables.datasets import Dataset
from ..solvers import DuHL, SStep, SySCD
from ..solvers._method import Solver
from .flags import CLASSIFIERS, MODELS
from .scoring import offsets, score

_OWN_CV = ("lasso", "elastic-net", "logistic")
_WEAK = 1e-4  # the default alpha of the models with no usual one; scikit-learn's 1 flattens most real data

_HUBER_DEVIATIONS = 1.345 * 1.4826  # median deviations: 95% as efficient as least squares, on normal noise
_DELTA_SETTLED = 0.9  # of the last delta. A smaller change hardly moves the fit
_MOST_DELTAS = 20  # each about halves the last, while outliers still pull the fit


def _solver(flags: Namespace, device: torch.device) -> str | Solver:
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


def estimator_for(flags: Namespace) -> Any:
    if flags.model == "huber":
        penalty = penalties.ElasticNet(_WEAK, flags.l1_ratio or 0.0, positive=flags.positive)
        return torch_ca.LinearModel(losses.Huber(1.0 if flags.delta is None else flags.delta), penalty)
    if flags.model == "svr" and flags.kernel is not None:
        return torch_ca.SVR()
    defaults = {"alpha": _WEAK} if flags.model in ("poisson", "gamma", "tweedie", "quantile") else {}
    return getattr(torch_ca, MODELS[flags.model])(**defaults | ({"power": 1.5} if flags.model == "tweedie" else {}))


Settings = dict[str, Any]
_INAPPLICABLE: Settings = {"no such setting": None}
_PLAIN_FLAGS = ("kernel", "gamma", "degree", "coef0", "C", "power", "quantile", "epsilon")  # named as their settings


def _l1_settings(flags: Namespace, known: Settings) -> Settings:
    if flags.model == "svm" and flags.l1_ratio in (0, 1):
        return {"penalty": "l1" if flags.l1_ratio else "l2"}
    return {"l1_ratios": [flags.l1_ratio]} if "l1_ratios" in known else {"l1_ratio": flags.l1_ratio}


def _flag_settings(model: Any, flags: Namespace) -> list[tuple[str, Settings]]:
    """For each flag that was given and is not dealt with elsewhere."""
    known = model.get_params()
    is_huber = flags.model == "huber"  # whose loss and penalty objects already hold their flags
    by_path = flags.cv is not None and "cv" not in known and "kernel" not in known
    loss = {"loss": str(flags.loss).replace("-", "_")} if flags.model in CLASSIFIERS else _INAPPLICABLE
    takes_offset = "offset" in inspect.signature(model.fit).parameters
    options = [
        ("--l1-ratio", flags.l1_ratio is not None and not is_huber, _l1_settings(flags, known)),
        ("--group-size", flags.group_size is not None, {"groups": flags.group_size}),
        ("--loss", flags.loss is not None, loss),
        ("--balanced", flags.balanced, {"class_weight": "balanced"}),
        ("--positive", flags.positive and not is_huber, {"positive": True}),
        ("--probability", flags.probability, {"probability": True}),
        ("--no-intercept", flags.no_intercept and flags.model != "kernel-ridge", {"fit_intercept": False}),
        ("--one-standard-error", flags.one_standard_error and not by_path, {"one_standard_error": True}),
        ("--delta", flags.delta is not None and not is_huber, _INAPPLICABLE),
        ("--offset", bool(flags.offset) and not takes_offset, _INAPPLICABLE),
        *((f"--{name}", getattr(flags, name) is not None, {name: getattr(flags, name)}) for name in _PLAIN_FLAGS),
    ]
    return [(flag, settings) for flag, is_given, settings in options if is_given]


def apply_flags(model: Any, flags: Namespace, device: torch.device, progress: bool) -> Any:
    """All but the strength of the penalty. With --cv, a model that has its own estimator for that becomes it."""
    if flags.cv is not None and integer("--cv", flags.cv, 2) and flags.model in _OWN_CV:
        model = getattr(torch_ca, f"{MODELS[flags.model]}CV")(cv=flags.cv)
        if flags.model == "logistic":  # with a rare class, accuracy prefers the model that never predicts it
            model.scoring = "neg_log_loss"
    model.set_params(tol=flags.tol, max_iter=flags.max_iter, solver=_solver(flags, device), random_state=flags.seed)
    model.memory_budget = flags.memory_budget
    model.verbose = progress
    model.checkpoint = torch_ca.Checkpoint(flags.checkpoint, flags.checkpoint_every) if flags.checkpoint else None
    if "kernel" in model.get_params():
        model.set_params(kernel="rbf", gamma="scale")
    for flag, settings in _flag_settings(model, flags):
        if not settings.keys() <= model.get_params().keys():
            raise ValueError(f"{flag} does not apply to {flags.model}.")
        model.set_params(**settings)
    return model


def strength_of(model: Any) -> tuple[str, float]:
    name = "C" if hasattr(model, "C") or hasattr(model, "Cs") else "alpha"
    holder = model.penalty if isinstance(model, torch_ca.LinearModel) else model
    return name, float(getattr(model, f"{name}_", None) or getattr(holder, name))


def _as_linear(model: Any) -> tuple[losses.Loss, penalties.Penalty]:
    """Its loss, and its penalty with a strength of 1. A kernel model is given the linear one's."""
    if hasattr(model, "_penalty"):
        return model._loss(), replace(model._penalty(), alpha=1.0)
    if isinstance(model, torch_ca.LogisticRegression):
        return losses.Logistic(), penalties.ElasticNet(1.0, model.l1_ratio or 0.0)
    if isinstance(model, torch_ca.LinearSVC | torch_ca.SVC):
        penalty = penalties.ElasticNet(1.0, float(getattr(model, "penalty", "l2") == "l1"))
        return losses.Hinge() if model.loss == "hinge" else losses.SquaredHinge(), penalty
    return losses.Squared(), penalties.L2(1.0)


def _set_alpha(model: Any, alpha: float, weight: float) -> None:
    """`alpha` stands beside the mean loss."""
    if isinstance(model, torch_ca.LinearModel) and model.penalty is not None:
        model.penalty = replace(model.penalty, alpha=alpha)
    elif hasattr(model, "C"):
        model.C = 1 / (weight * number("--alpha", alpha, positive=True))
    else:
        model.alpha = alpha * (weight if isinstance(model, torch_ca.Ridge | torch_ca.KernelRidge) else 1)


def _largest_alpha(model: Any, X: Shard, data: Dataset) -> float:
    """The smallest alpha that gives all zeros. A model with no L1 part takes the same scale as if it had one."""
    loss, penalty = _as_linear(model)
    factor = 1.0
    if not isinstance(penalty, penalties.GroupL2) and not penalty.shares()[0]:
        penalty = penalties.L1(1.0)
    if (
        loss.target_kind == "binary"
    ):  # at zero coefficients, each loss's slope is a multiple of the squared loss's on ±1
        factor = {losses.Logistic: 0.5, losses.SquaredHinge: 2.0}.get(type(loss), 1.0)
    linear = torch_ca.LinearModel(loss, penalty, fit_intercept=getattr(model, "fit_intercept", False))
    fit = linear._take_in(Arguments(X, np.asarray(data.y), data.extras.get("weight"), data.extras.get("offset")))
    objectives = linear._unit_objectives(fit)
    if loss.target_kind == "binary":
        objectives = [replace(objective, loss=losses.Squared()) for objective in objectives]
    return factor * max(objective.largest_factor() for objective in objectives)


def _by_grid(model: Any, folds: int, X: Shard, data: Dataset, comm: Communicator) -> None:
    """For kernel models, which have no path: powers of ten, on interleaved folds given weight 0 in turn."""
    y = np.asarray(data.y)
    name = strength_of(model)[0]
    trial = clone(model).set_params(checkpoint=None)
    fit = trial._agree(Arguments(X, y), "labels" if is_classifier(model) else "targets")
    places = np.arange(fit.data.shape[0])
    parts = [(places[places % folds != fold], places[places % folds == fold]) for fold in range(folds)]
    values = 10.0 ** np.arange(-3, 4)
    predictions = np.empty((len(values), len(y)), y.dtype if is_classifier(model) else float)
    for fold in draw_folds(fit, parts):
        held = plain(fold.test) > 0
        for row, value in zip(predictions, values, strict=True):
            trial.set_params(**{name: value}).fit(X, y, np.where(held, 0.0, data.extras.get("weight", 1.0)))
            row[held] = trial.predict(X)[held]
    scores = [score(trial, data, row, comm)[1] for row in predictions]
    model.set_params(**{name: values[np.argmax(scores)]})


def _by_path(model: Any, flags: Namespace, X: Shard, data: Dataset, comm: Communicator) -> Any:
    y = np.asarray(data.y)
    weights = data.extras.get("weight")
    if flags.balanced:
        fit = torch_ca.LinearSVC()._agree(Arguments(X, y, weights), "labels")
        weights = plain(class_weighted(fit, "balanced").weights)
    shared = {
        name: getattr(model, name) for name in ("tol", "solver", "memory_budget", "fit_intercept", "random_state")
    }
    search = torch_ca.LinearModelCV(
        *_as_linear(model), alphas=20, cv=flags.cv, one_standard_error=flags.one_standard_error, **shared
    )
    return search.fit(X, y, weights, **offsets(data))


def _huber_delta(model: Any, X: Shard, data: Dataset, comm: Communicator) -> float:
    """Huber's 1.345 robust standard deviations of the residuals. They depend on it, so the two are found in turn."""
    y = np.asarray(data.y, float)
    weights = data.extras.get("weight", np.ones(len(y)))

    def delta_for(residuals: np.ndarray) -> float:
        values = torch.cat(comm.gather(torch.from_numpy(residuals[weights > 0])))
        deviation = float((values - values.median()).abs().median())
        return float(f"{_HUBER_DEVIATIONS * deviation:.2g}")  # rounded, so that a checkpoint suits any ranks

    trial = clone(model).set_params(checkpoint=None, warm_start=True, max_iter=None, solver="auto")
    delta = delta_for(y) or 1.0
    for _ in range(_MOST_DELTAS):
        trial.set_params(loss=losses.Huber(delta)).fit(X, y, data.extras.get("weight"), **offsets(data))
        narrower = delta_for(y - trial.predict(X, **offsets(data)))
        if not 0 < narrower < _DELTA_SETTLED * delta:
            break
        delta = narrower
    return delta


def set_strength(model: Any, flags: Namespace, X: Shard, data: Dataset, comm: Communicator) -> Any:
    """Returns the `LinearModelCV` that chose it, if one did.

    A sparse model given no strength takes a twentieth of the largest alpha; 1 often gives all zeros.
    """
    alpha = flags.alpha
    ratio = flags.alpha_ratio
    if flags.model == "huber" and flags.delta is None:
        model.loss = losses.Huber(_huber_delta(model, X, data, comm))
    if hasattr(model, "cv"):
        return None
    weight = sum(comm.notes(float(data.extras["weight"].sum()) if "weight" in data.extras else len(np.asarray(data.y))))
    if flags.cv is not None and hasattr(model, "kernel"):
        return _by_grid(model, flags.cv, X, data, comm)
    if flags.cv is not None:
        search = _by_path(model, flags, X, data, comm)
        _set_alpha(model, search.alpha_, weight)
        return search
    if alpha is None and ratio is None and flags.model in ("lasso", "elastic-net", "group-lasso"):
        ratio = 0.05
    if ratio is not None:
        _set_alpha(model, number("--alpha-ratio", ratio) * _largest_alpha(model, X, data), weight)
    elif alpha is not None and hasattr(model, "alpha"):  # it is then the estimator's own
        model.alpha = alpha
    elif alpha is not None:
        _set_alpha(model, alpha, weight)
    return None
