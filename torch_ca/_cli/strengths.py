"""The strength of a model's penalty: from its flag, from the data's scale, or from held-out rows."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import clone

import torch_ca

from .. import losses
from .._checks import number
from .._comm import Communicator
from .._matrix import Shard
from .._tables.datasets import Dataset
from .linear_form import LinearForm
from .models import is_searching, passed_settings, strength_name
from .scoring import Scorer, offsets

_HUBER_DEVIATIONS = 1.345 * 1.4826  # median deviations: 95% as efficient as least squares, on normal noise
_DELTA_SETTLED = 0.9  # of the last delta. A smaller change hardly moves the fit
_MOST_DELTAS = 20  # each about halves the last, while outliers still pull the fit
_PATH = 20  # values of alpha in a search. Over three decades, they are a factor of 1.4 apart
_SPARSE_RATIO = 0.05  # of the largest alpha, for a sparse model that is given none: 1 often gives all zeros


class Problem(NamedTuple):
    """This rank's training rows, and the held-out ones of --validation-data as `fit` takes them."""

    X: Shard
    data: Dataset
    validation: tuple[Any, ...] | None
    comm: Communicator


def _set_alpha(model: Any, alpha: float, weights: np.ndarray | None, problem: Problem) -> None:
    """Give the model the strength that has the effect of `alpha` beside the mean loss."""
    total = sum(problem.comm.notes(problem.X.local.shape[0] if weights is None else float(weights.sum())))
    if isinstance(model, torch_ca.LinearModel) and model.penalty is not None:
        model.penalty = replace(model.penalty, alpha=alpha)
    elif hasattr(model, "C"):
        model.C = 1 / (total * number("--alpha", alpha, positive=True))
    else:
        model.alpha = alpha * (total if isinstance(model, torch_ca.Ridge | torch_ca.KernelRidge) else 1)


def _huber_delta(model: Any, X: Shard, data: Dataset, comm: Communicator) -> float:
    """Return Huber's 1.345 robust standard deviations of the residuals. They depend on it, so the two alternate."""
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
    """List the weights to train with and the rows to score. Folds are interleaved, and given weight 0 in turn."""
    X, data, validation, comm = problem
    y = np.asarray(data.y)
    weights = data.extras.get("weight", np.ones(len(y)))
    if validation is not None:
        held, targets, held_weights, _ = validation
        return [
            (weights, Dataset(held.local, targets, extras={} if held_weights is None else {"weight": held_weights}))
        ]
    first_row = sum(comm.notes(len(y))[: comm.rank])
    masks = [(first_row + np.arange(len(y))) % flags.cv == fold for fold in range(flags.cv)]
    return [(weights * ~held, Dataset(X.local, y, extras={"weight": weights, "known": held})) for held in masks]


def _by_grid(model: Any, flags: Namespace, problem: Problem) -> None:
    """Choose a kernel model's strength among the powers of ten, since it has no path and no search of its own."""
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
    """Choose a linear model's strength by `LinearModelCV`, and return that."""
    form = LinearForm.of(model, problem.X, problem.data)
    search = form.search(
        problem.validation,
        alphas=_PATH,
        cv=flags.cv,
        one_standard_error=flags.one_standard_error,
        scoring=next(iter(flags.scoring), None),
    )
    _set_alpha(model, search.alpha_, form.weights, problem)
    return search


def set_strength(model: Any, flags: Namespace, problem: Problem) -> Any:
    """Set the model's `alpha` or `C` as the flags ask. Return the `LinearModelCV` that chose it, if one did."""
    X, data, _, comm = problem
    if flags.model == "huber" and isinstance(model, torch_ca.LinearModel) and model.loss is None:
        model.loss = losses.Huber(_huber_delta(model, X, data, comm))
    if hasattr(model, "cv"):
        return None
    if is_searching(flags):
        return (_by_grid if hasattr(model, "kernel") else _by_path)(model, flags, problem)
    alpha = flags.alpha
    ratio = flags.alpha_ratio
    is_sparse = isinstance(model, torch_ca.Lasso | torch_ca.ElasticNet | torch_ca.GroupLasso)
    if alpha is None and ratio is None and is_sparse and "alpha" not in passed_settings(model):
        ratio = _SPARSE_RATIO
    if ratio is not None:
        form = LinearForm.of(model, X, data)
        _set_alpha(model, number("--alpha-ratio", ratio) * form.largest_alpha(), form.weights, problem)
    elif alpha is not None and hasattr(model, "alpha"):  # it is then the estimator's own
        model.alpha = alpha
    elif alpha is not None:
        _set_alpha(model, alpha, data.extras.get("weight"), problem)
    return None
