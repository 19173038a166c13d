"""The strength of a model's penalty: from its flag, from the data's scale, or from held-out rows."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import clone, is_classifier

import torch_ca

from .. import losses, penalties
from .._checks import number
from .._comm import Communicator
from .._estimators.weighting import class_weighted
from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.folds import draw_folds
from .._matrix import Shard
from .._tables.datasets import Dataset
from .models import is_searching, passed_settings, strength_name
from .scoring import Scorer, offsets

_HUBER_DEVIATIONS = 1.345 * 1.4826  # median deviations: 95% as efficient as least squares, on normal noise
_DELTA_SETTLED = 0.9  # of the last delta. A smaller change hardly moves the fit
_MOST_DELTAS = 20  # each about halves the last, while outliers still pull the fit
_PATH = 20  # values of alpha
_SPARSE_RATIO = 0.05  # of the largest alpha, for a sparse model that is given none: 1 often gives all zeros


class Problem(NamedTuple):
    X: Shard
    data: Dataset
    validation: tuple[Any, ...] | None
    comm: Communicator


def _as_linear(model: Any) -> tuple[losses.Loss, penalties.Penalty]:
    """Its loss, and its penalty with a strength of 1. A kernel model is given the linear one's."""
    if isinstance(model, torch_ca.MultiTaskLasso | torch_ca.MultiTaskElasticNet | torch_ca.RidgeClassifier):
        raise ValueError(f"{type(model).__name__} has no search and no --alpha-ratio. Give it an alpha.")
    if hasattr(model, "_penalty"):
        return model._loss(), replace(model._penalty(), alpha=1.0)
    if isinstance(model, torch_ca.LogisticRegression):
        return losses.Logistic(), penalties.ElasticNet(1.0, model._strengths()[1])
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
    # At zero coefficients, each loss's slope is a multiple of the squared loss's on ±1.
    if loss.target_kind == "binary":
        factor = {losses.Logistic: 0.5, losses.SquaredHinge: 2.0}.get(type(loss), 1.0)
    linear = torch_ca.LinearModel(loss, penalty, fit_intercept=getattr(model, "fit_intercept", False))
    linear.standardize = getattr(model, "standardize", False)
    fit = linear._take_in(Arguments(X, np.asarray(data.y), data.extras.get("weight"), data.extras.get("offset")))
    objectives = linear._unit_objectives(fit)
    if loss.target_kind == "binary":
        objectives = [replace(objective, loss=losses.Squared()) for objective in objectives]
    return factor * max(objective.largest_factor() for objective in objectives)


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


def _trials(model: Any, flags: Namespace, problem: Problem) -> list[tuple[Any, Dataset]]:
    """The weights to train with, and the rows to score. Folds are interleaved, and given weight 0 in turn."""
    X, data, validation, _ = problem
    y = np.asarray(data.y)
    weights = data.extras.get("weight", np.ones(len(y)))
    if validation is not None:
        held, targets, held_weights, _ = validation
        return [
            (weights, Dataset(held.local, targets, extras={} if held_weights is None else {"weight": held_weights}))
        ]
    fit = model._agree(Arguments(X, y), "labels" if is_classifier(model) else "targets")
    places = np.arange(fit.data.shape[0])
    parts = [(places[places % flags.cv != fold], places[places % flags.cv == fold]) for fold in range(flags.cv)]
    masks = [plain(fold.test) > 0 for fold in draw_folds(fit, parts)]
    return [(weights * ~held, Dataset(X.local, y, extras={"weight": weights, "known": held})) for held in masks]


def _by_grid(model: Any, flags: Namespace, problem: Problem) -> None:
    """For kernel models, which have no path: powers of ten."""
    name = strength_name(model) or "alpha"
    trial = clone(model).set_params(checkpoint=None)
    trials = _trials(trial, flags, problem)

    def score(value: float) -> float:
        scorer = Scorer(trial)
        for weights, held_out in trials:
            trial.set_params(**{name: value}).fit(problem.X, problem.data.y, weights)
            scorer.add(held_out)
        scores = scorer.scores(flags.scoring[:1], flags.data, problem.comm)
        return scores[flags.scoring[0]] if flags.scoring else next(iter(scores.values()))

    model.set_params(**{name: max(10.0 ** np.arange(-3, 4), key=score)})


def _by_path(model: Any, flags: Namespace, problem: Problem) -> Any:
    X, data, validation, _ = problem
    y = np.asarray(data.y)
    weights = data.extras.get("weight")
    if getattr(model, "class_weight", None) is not None:
        fit = torch_ca.LinearSVC()._agree(Arguments(X, y, weights), "labels")
        weights = plain(class_weighted(fit, model.class_weight).weights)
    shared = ("tol", "solver", "memory_budget", "fit_intercept", "standardize", "random_state", "verbose")
    search = torch_ca.LinearModelCV(
        *_as_linear(model),
        alphas=_PATH,
        cv=flags.cv,
        one_standard_error=flags.one_standard_error,
        scoring=next(iter(flags.scoring), None),
        **{name: getattr(model, name) for name in shared},
    )
    return search.fit(X, y, weights, validation=validation, **offsets(data))


def set_strength(model: Any, flags: Namespace, problem: Problem) -> Any:
    """Returns the `LinearModelCV` that chose it, if one did."""
    X, data, _, comm = problem
    alpha = flags.alpha
    ratio = flags.alpha_ratio
    if flags.model == "huber" and isinstance(model, torch_ca.LinearModel) and model.loss is None:
        model.loss = losses.Huber(_huber_delta(model, X, data, comm))
    if hasattr(model, "cv"):
        return None
    weight = sum(comm.notes(float(data.extras["weight"].sum()) if "weight" in data.extras else len(np.asarray(data.y))))
    if is_searching(flags) and hasattr(model, "kernel"):
        return _by_grid(model, flags, problem)
    if is_searching(flags):
        search = _by_path(model, flags, problem)
        _set_alpha(model, search.alpha_, weight)
        return search
    is_sparse = isinstance(model, torch_ca.Lasso | torch_ca.ElasticNet | torch_ca.GroupLasso)
    if alpha is None and ratio is None and is_sparse and "alpha" not in passed_settings(model):
        ratio = _SPARSE_RATIO
    if ratio is not None:
        _set_alpha(model, number("--alpha-ratio", ratio) * _largest_alpha(model, X, data), weight)
    elif alpha is not None and hasattr(model, "alpha"):  # it is then the estimator's own
        model.alpha = alpha
    elif alpha is not None:
        _set_alpha(model, alpha, weight)
    return None
