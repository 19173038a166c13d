"""State the objective of a call to `solve`, and read its answer."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._comm import Communicator
from ..._math.terms import Terms
from ..._matrix import Data
from ..._problems.forms.tasks import Optimum, Tasks
from ..._problems.objective import Objective
from ..._problems.operators.task_features import Stack, Stored, TaskFeatures
from ..._problems.problem import Answer, Starts
from ..._problems.task_loss import TaskLoss
from ..._types import Features
from ...losses import Loss
from ...solvers import Result
from ...solvers._batch.newton import BatchRun
from ...solvers._driver import Session
from ...solvers._solve import Attempt, Work
from ..agreement import FAR_FROM_ZERO, Arguments, Expected, agree_on_fit
from ..fit import Fit
from ..solve import solve
from .inputs import Rows, as_columns, as_tensor

_SMALL = 2**19  # up to this many rows × features × outputs, planning a fit takes about as long as solving it
_MOST_COPIED = 2**23  # a backward pass copies up to this many dense entries (64 MB) to float64, for faster products


@dataclass(frozen=True)
class Call:
    """The arguments of a call to `solve`, other than the targets, the weights, the offset and the penalty."""

    X: Features  # a batch has three dimensions
    loss: Loss
    outputs: int
    intercept: bool
    start: tuple[Tensor, Tensor] | None  # a weight and a bias, with a first dimension of tasks
    settings: dict[str, Any]  # as `agree_on_fit` takes them


class Fitted(NamedTuple):
    weight: Tensor  # float64, of shape (tasks, outputs, features)
    bias: Tensor
    result: Result
    optimum: Callable[[], Optimum]  # builds what a backward pass needs
    total_weights: Tensor | float  # each task's sum of sample weights, over all ranks
    columns: slice = slice(None)  # the range of features that this rank holds


def _task_loss(loss: Loss, rows: Rows, outputs: int, weights: Tensor) -> TaskLoss:
    targets = as_columns(rows.targets, outputs).mT.to(torch.float64, memory_format=torch.contiguous_format)
    if loss.target_kind == "binary":
        targets = 2 * targets - 1
        loss = (loss._on_soft_labels() or loss) if rows.targets.is_floating_point() else loss
    return TaskLoss(loss, targets, weights, None if rows.offset is None else rows.offset.mT.double())


def _driven(run: BatchRun, tasks: int, call: Call) -> Result:
    """Have the driver take a batch to its tolerance."""
    work = Work(
        attempts=[Attempt(run.name, lambda *_: run)],
        reason=f"Batched Newton serves a batch of tasks, and one small dense task. Here there are {tasks:,}.",
        identity=lambda _: None,
        count=tasks,
        classifies=call.loss.target_kind != "real",
    )
    session = Session(comm=Communicator(), tol=call.settings["tol"], max_iter=call.settings["max_iter"], seed=0)
    session.solve_all(work)
    return session.result()


def _fit_batch(call: Call, rows: Rows, terms: Terms) -> Fitted:
    """Solve all tasks in one computation."""
    tasks, count, _ = call.X.shape
    weights = call.X.new_ones(tasks, count, dtype=torch.float64) if rows.weights is None else rows.weights
    totals = weights.sum(1, keepdim=True)[:, None]
    if rows.weights is not None and not totals.all():
        which = f" of task {int(totals.argmin())}" if tasks > 1 else ""
        raise ValueError(f"Every row{which} has a sample_weight of 0, or the label −100. At least one must count.")
    weights = weights[:, None] / totals
    loss = _task_loss(call.loss, rows, call.outputs, weights)
    level = totals.new_zeros(())
    if call.intercept and call.loss._of_residual:
        least, most = loss.extremes
        level = least * (least.abs() > FAR_FROM_ZERO * (most - least))
        loss = replace(loss, targets=loss.targets - level)
        level = level[..., 0]
    features = Stack.of(call.X, weights, call.intercept)
    start = None if call.start is None else features.parameters(call.start[0], call.start[1] - level)
    run = BatchRun(Tasks(features, loss, terms), start)
    result = _driven(run, tasks, call)
    if call.loss.minimum != 0:  # the run counted each objective from its task's floor
        floors = run.floors.tolist()
        result.objective += sum(floors)
        for row, floor in zip(result.history, floors * len(result.history), strict=False):
            row["objective"] += floor
    optimum = run.optimum
    weight, bias = run.model
    return Fitted(weight, bias + level, result, lambda: optimum, totals)


def _objective(fit: Fit, call: Call, targets: Tensor, terms: Terms) -> Objective:
    """Return the objective. The fit has read `targets` as plain numbers, so a classifier's are converted here."""
    stated = partial(Fit.mean_objective, loss=call.loss, terms=terms, intercept=call.intercept)
    if call.loss.target_kind == "real":
        return stated(fit)
    if call.loss.target_kind == "classes":
        return stated(replace(fit, targets=targets[0], classes=np.arange(call.outputs), target_level=None))
    return stated(fit.with_truths(as_columns(targets, call.outputs)[0]))


def _starts(call: Call, count: int) -> Starts:
    """Return a start for each of `count` independent outputs."""
    if call.start is None:
        return ()
    weight, bias = (part[0].chunk(count) for part in call.start)
    return [Answer(*parts, must_be_used=call.loss.smooth) for parts in zip(weight, bias, strict=True)]


def _features_of(data: Data, weights: Tensor | None, intercept: bool) -> TaskFeatures:
    if data.comm.size > 1 or data.local.sparse or data.entries > _MOST_COPIED:
        return Stored(data, weights, intercept)
    X = data.local.dense()
    weights = X.new_ones(len(X), dtype=torch.float64) if weights is None else weights
    return Stack.of(X[None], (weights / weights.sum())[None, None], intercept)


def _fit_one(call: Call, rows: Rows, terms: Terms) -> Fitted:
    """Solve for one large, sparse or sharded matrix, as an estimator does."""
    targets, weights, offset = (None if part is None else part[0] for part in rows)
    fit = agree_on_fit(call.settings, Arguments(call.X, targets, weights, offset), Expected("targets", lambda _: None))
    fit.session.runs_user_code = not call.loss._trusted
    with fit.session:
        objective = _objective(fit, call, rows.targets, terms)
        answer = solve(fit, objective, _starts(call, objective.count)).model
    weight, bias = answer.coefficients[None], answer.intercept[None]
    data, weights = fit.data, fit.weights if fit.weighted else None

    @cache
    def optimum() -> Optimum:
        features = _features_of(data, weights, call.intercept)
        parameters = features.parameters(weight, bias)
        loss = _task_loss(call.loss, rows, call.outputs, features.weights)
        return Optimum(Tasks(features, loss, terms), parameters, features.scores(parameters))

    columns = data.span if data.by == "columns" else slice(None)
    return Fitted(weight, bias, fit.session.result(), optimum, fit.total_weight, columns)


def _is_quicker_unplanned(call: Call, terms: Terms) -> bool:
    """Return whether a single task should skip the planner, and be solved as a batch of one.

    That suits a small dense task. If the loss or the penalty has kinks, compiled coordinate steps are faster.
    """
    X = call.X
    is_dense = isinstance(X, np.ndarray) or (isinstance(X, Tensor) and X.layout == torch.strided)
    is_small = is_dense and X.ndim == 2 and 0 < math.prod(X.shape) * call.outputs <= _SMALL
    # The exception is a loss with kinks under groups that span the outputs, which no compiled steps serve.
    suits = terms.is_unconstrained if call.loss.smooth else terms.spans_outputs
    return is_small and call.settings["solver"] == "auto" and suits


def fitted(call: Call, rows: Rows, terms: Terms) -> Fitted:
    """Solve the call's problem, as a batch or as one task.

    A softmax is unchanged by a common shift of all classes, so its biases and unpenalised coefficients are centred.
    """
    if _is_quicker_unplanned(call, terms):
        call = replace(call, X=as_tensor("X", call.X, terms.table.device)[None])
    found = (_fit_batch if len(call.X.shape) == 3 else _fit_one)(call, rows, terms)
    if call.loss.target_kind != "classes":
        return found
    weight = found.weight
    if terms.free_count(1):
        l1, l2, _, lower, upper, radius = terms.fields
        weight = weight - weight.mean(1, keepdim=True) * ((l1 + l2 + radius == 0) & lower.isinf() & upper.isinf())
    return found._replace(weight=weight, bias=found.bias - found.bias.mean(1, keepdim=True))
