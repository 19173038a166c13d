"""The public function `solve`, and the autograd function behind it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import choice, integer, number
from ..._comm import Communicator
from ..._comm.communicator import require_same
from ..._host import plain_torch
from ..._math.terms import Terms
from ..._matrix import Shard
from ..._matrix.digest import digest_of
from ..._matrix.shards import with_shard
from ..._problems.sensitivity import gap_for_gradients
from ..._types import Budget, Features, Values
from ...losses import Loss, Squared
from ...penalties import L2, Penalty
from ...solvers import Result
from ...solvers._method import Solver
from ..arguments import describe
from ..names import by_position, is_labelled
from ..planner import resolve
from .backward import gradients
from .forward import Call, Fitted, fitted
from .inputs import (
    as_columns,
    checked_features,
    checked_rows,
    device_of,
    given_start,
    output_count,
    start_of_each_task,
    warn_of_loss_parameters,
)

_UNUSED_SETTINGS = {"random_state": None, "callback": None, "checkpoint": None, "verbose": False}


class Solution(NamedTuple):
    """What `solve` returns: the parameters as `nn.Linear` shapes them, and the proof that they are optimal."""

    weight: Tensor
    bias: Tensor | None
    result: Result


def _uncompiled(function: Callable[..., Any]) -> Any:
    """Keep torch.compile out of `function`. Importing the compiler takes seconds, so do nothing unless it is loaded."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


class _NoSecondDerivative(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it again fails and is not taken for zero."""

    @staticmethod
    def forward(_: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(*_: Any) -> Any:
        raise RuntimeError("torch_ca.solve has first derivatives only, so its gradient cannot be differentiated again.")


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, found: Fitted, tol: float, dtype: torch.dtype, *inputs: Tensor | None) -> Any:
        context.fitted, context.tol = found, tol
        # Saving the inputs lets autograd notice an in-place change. Tensors from inference mode cannot be saved.
        context.save_for_backward(*(None if part is None or part.is_inference() else part for part in inputs))
        return tuple(part.to(dtype, copy=True, memory_format=torch.contiguous_format) for part in found[:2])

    @staticmethod
    def backward(context: Any, *by_outputs: Tensor) -> Any:
        return _uncompiled(_backward)(context, *by_outputs)


def _backward(context: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
    needs = context.needs_input_grad[3:]
    inputs = [part if is_needed else None for part, is_needed in zip(context.saved_tensors, needs, strict=True)]
    with plain_torch():
        found = gradients(context.fitted, context.tol, inputs, *by_outputs)
    if torch.is_grad_enabled():
        sources = [part for part in (*inputs, *by_outputs) if part is not None]
        found = [None if part is None else _NoSecondDerivative.apply(part, *sources) for part in found]
    return None, None, None, *found


def _check_settings(loss: Loss, penalty: Penalty, settings: dict[str, Any], is_batch: bool) -> None:
    if not isinstance(loss, Loss):
        raise ValueError(f"loss must be an object from torch_ca.losses, or of a subclass of Loss, not {loss!r}.")
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be None or an object from torch_ca.penalties, not {penalty!r}.")
    choice("bias", settings["bias"], (True, False))
    number("tol", settings["tol"])
    if settings["max_iter"] is not None:
        integer("max_iter", settings["max_iter"])
    if resolve(settings["solver"], settings["memory_budget"]) is not None and is_batch:
        raise ValueError(f"solver={settings['solver']!r} does not serve a batch of tasks. Use solver='auto'.")


def _solve(data: tuple[Any, ...], loss: Loss, penalty: Penalty, start: Any, settings: dict[str, Any]) -> Solution:
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "torch_ca.solve cannot run under torch.func. For vmap, give X a first dimension of tasks. "
            "For grad, use torch.autograd.grad."
        )
    X, y, sample_weight, offset = with_shard(*data)
    is_shard = isinstance(X, Shard)
    comm = Communicator.of(X.group) if is_shard else Communicator()
    with comm.together() as notes:
        local = checked_features(X)
        tasks = tuple(local.shape[:-2])  # empty, unless it is a batch
        device = device_of(local)
        _check_settings(loss, penalty, settings, is_batch=bool(tasks))
        rows = checked_rows(y, sample_weight, offset, loss, (tuple(local.shape[:-1]), device))
        start = given_start(start, device)
        are_labels = rows.targets.ndim == 2
        largest_label = int(rows.targets.max()) if are_labels and rows.targets.numel() else 0
        notes.append({"width": local.shape[-1], "label": largest_label, "soft labels": not are_labels})
    width = sum(note["width"] for note in notes) if is_shard and X.by == "columns" else local.shape[-1]
    largest_label = max(note["label"] for note in notes)
    # Soft labels that are all 0 or 1 on one rank look like hard ones there.
    if loss.target_kind == "binary" and any(note["soft labels"] for note in notes):
        rows = rows._replace(targets=as_columns(rows.targets, 1).double())

    with comm.together() as notes:
        outputs = output_count(rows, loss, largest_label, 1 if start is None else start[0].shape[-2])
        start = None if start is None else start_of_each_task(start, (*tasks, outputs, width))
        penalty = by_position(penalty, None, width) if is_labelled(penalty) else penalty
        terms = penalty._tracked_terms(width, device, *tasks)
        inputs = local if isinstance(local, Tensor) else None, *rows, terms.table
        is_tracked = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
        if comm.size > 1:
            notes.append(_must_be_same(loss, terms, start, is_tracked))
    require_same(notes)
    if torch.is_grad_enabled():
        warn_of_loss_parameters(loss, rows.targets)
    tol = settings["tol"]
    if is_tracked:
        settings["tol"] = gap_for_gradients(loss, tol)

    dtype = _floating_dtype(local)
    with plain_torch():
        call = Call(X if is_shard else local, loss, outputs, settings["bias"], start, settings | _UNUSED_SETTINGS)
        found = fitted(call, rows.detached(), replace(terms, table=terms.table.detach()))
    weight, bias = _Solve.apply(found, tol, dtype, *inputs)
    weight, bias = (weight, bias) if tasks else (weight.squeeze(0), bias.squeeze(0))
    return Solution(weight, bias if call.intercept else None, found.result)


def _must_be_same(loss: Loss, terms: Terms, start: Any, is_tracked: bool) -> dict[str, Any]:
    return {
        "loss": describe(loss),
        "penalty": digest_of(terms.table.detach(), terms.groups, terms.spans_outputs),
        "start": None if start is None else digest_of(*start),
        "whether any input requires a gradient": is_tracked,
        "whether the penalty requires one": is_tracked and terms.table.requires_grad,
    }


def _floating_dtype(X: Features) -> torch.dtype:
    dtype = X.dtype if isinstance(X, Tensor) else getattr(torch, str(X.dtype), None)
    return dtype if isinstance(dtype, torch.dtype) and dtype.is_floating_point else torch.get_default_dtype()


def solve(
    X: Features,
    y: Values,
    penalty: Penalty | None = None,
    *,
    loss: Loss | None = None,
    sample_weight: Values | None = None,
    offset: Values | None = None,
    bias: bool = True,
    start: Tensor | tuple[Any, ...] | None = None,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    memory_budget: Budget = None,
) -> Solution:
    """Minimise the weighted mean of loss(x·weightᵀ + bias + offset, y), plus penalty(weight), as a step of a network.

    Gradients of the optimum reach `X`, `y`, `sample_weight`, `offset`, and the penalty's `alpha`, `weights` and bounds,
    wherever those are tensors that require them. They come from one linear solve, and keep none of the fit's iterates.

    Args:
        X: The features, in shape (rows, features), which may be sparse or a `shard`. A batch of independent fits has
            shape (tasks, rows, features).
        y: The targets, in shape (rows,) or (rows, outputs), after any dimension of tasks. Labels are row numbers of the
            weight, and −100 leaves a row out. A loss of two classes also takes truth values or ±1. `Logistic` and
            `Softmax` also take proportions.
        penalty: An object from `torch_ca.penalties`. By default none. The bias is not penalised. In a batch, its
            `alpha` may be a tensor with a value for each task, and its `weights` may have a row for each.
        loss: An object from `torch_ca.losses`, or of your own subclass of `Loss`. By default `Squared()`.
        sample_weight: A weight for each row. Weights of 0 pad tasks of unequal size.
        offset: Added to each row's scores. It may have a column for each output.
        bias: Whether to fit a bias.
        start: An earlier solution, a tuple of a weight and a bias, or a weight. It changes only the time taken.
        solver: "auto", a solver's name, or an object from `torch_ca.solvers`. A batch takes only "auto".
        tol: The relative duality gap at which each task stops. The gradients err by up to about its square root.
            If a gradient is needed, a loss with kinks is solved to at most 1e-10, to find the rows at its kinks.
        max_iter: The largest number of rounds. A fit that stops short warns, and so does its backward pass.
        memory_budget: The memory that the solver may use in addition to X, as in an estimator. A batch ignores it.

    Returns:
        A named tuple `(weight, bias, result)`. The weight has shape (outputs, features) and the bias (outputs,), after
        any dimension of tasks, in the dtype and on the device of `X`. The bias is None if none was fitted. `result` is
        a `solvers.Result`, whose `relative_gap` is the largest of any task. For a batch, its `history` has a row with
        each task's own.

    Example:
        >>> features = torch.randn(8, 20, 64, requires_grad=True)  # 8 tasks
        >>> classes = torch.arange(20).expand(8, -1) % 5
        >>> penalty, loss = torch_ca.penalties.L2(0.1), torch_ca.losses.Softmax()
        >>> weight, bias, result = solve(features, classes, penalty, loss=loss)
        >>> weight.square().sum().backward()
    """
    settings = {"bias": bias, "solver": solver, "tol": tol, "max_iter": max_iter, "memory_budget": memory_budget}
    loss = Squared() if loss is None else loss
    penalty = L2(0.0) if penalty is None else penalty
    solution: Solution = _uncompiled(_solve)((X, y, sample_weight, offset), loss, penalty, start, settings)
    return solution
