"""The backward pass of `solve`: turn the gradients of its weight and bias into those of its inputs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._problems.sensitivity import NO_SOLUTION, Sensitivity
from .forward import Fitted

_REMEDY = "Add an L2 part to the penalty, or drop features that repeat others."
_NO_GRADIENT = f"This fit has no gradient: its Hessian on the free coefficients is singular, or nearly so. {_REMEDY}"
_NOT_UNIQUE = (
    "The Hessian of this fit is singular on the free coefficients, so its optimum is not unique and has no true "
    f"gradient. The one returned treats the redundant coefficients as constants. {_REMEDY}"
)
_UNBOUNDED = (
    "This fit has no finite optimum, and so no gradient: unpenalised coefficients grow without bound, as they do "
    "where the classes can be separated. Give every feature a penalty."
)
_DEGENERATE = (
    "The rows at the loss's kinks do not decide this fit's dual coefficients, so it may have no gradient. "
    "Use a smooth loss, such as SquaredHinge or Huber."
)


def _by_features(X: Tensor, rows: Tensor, features: Tensor) -> Tensor:
    """Return the gradient of X as the product of its two factors. A sparse X gets it only at its stored entries."""
    if X.layout == torch.strided:
        dtype = torch.promote_types(X.dtype, torch.float32)
        return (rows.mT.to(dtype) @ features.to(dtype)).view(X.shape)
    places = X.detach().to_sparse_coo().coalesce().indices()
    values = rows.new_zeros(places.shape[1])
    for left, right in zip(rows[0], features[0], strict=True):
        values.addcmul_(left[places[0]], right[places[1]])
    gradient = torch.sparse_coo_tensor(
        places, values, X.shape, dtype=X.dtype, is_coalesced=True, check_invariants=False
    )
    return gradient.to_sparse(layout=X.layout) if X.layout in (torch.sparse_csr, torch.sparse_csc) else gradient


def _report(sensitivity: Sensitivity, fitted: Fitted, gradient: Tensor) -> None:
    """Warn if the gradient is inexact or not unique, and raise if there is none."""
    if sensitivity.residual > NO_SOLUTION and fitted.result.converged:
        raise RuntimeError(_NO_GRADIENT)
    if sensitivity.is_singular(gradient):
        warnings.warn(_NOT_UNIQUE, RuntimeWarning, stacklevel=2)
    elif fitted.result.converged and sensitivity.is_unbounded():
        warnings.warn(_UNBOUNDED, RuntimeWarning, stacklevel=2)
    if sensitivity.is_degenerate:
        warnings.warn(_DEGENERATE, RuntimeWarning, stacklevel=2)
    if sensitivity.residual or not fitted.result.converged:
        from sklearn.exceptions import ConvergenceWarning

        cause = f"the fit stopped short, with a relative duality gap of {fitted.result.relative_gap:.2e}"
        remedy = "Scale the features, or raise max_iter."
        if fitted.result.converged:
            cause = f"the solve with the fit's Hessian left a relative residual of {sensitivity.residual:.2e}"
            remedy = "Scale the features, or strengthen the penalty."
        warnings.warn(f"The gradient is inexact, since {cause}. {remedy}", ConvergenceWarning, stacklevel=2)


def gradients(
    fitted: Fitted, tol: float, inputs: Sequence[Tensor | None], by_weight: Tensor, by_bias: Tensor
) -> list[Tensor | None]:
    """Return the gradient of each of the `inputs`, given those of the weight and the bias.

    The inputs are X, the targets, the weights, the offset and the penalty's table. One that needs no gradient is given
    as None.
    """
    X, targets, weights, offset, table = inputs
    sensitivity = Sensitivity(fitted.optimum(), tol)
    problem = sensitivity.problem
    features = problem.features
    found: list[Tensor | None] = [None] * len(inputs)
    with features.comm.relaying_errors():
        by_model = features.comm.sum(by_weight.double(), by_bias.double())  # the ranks' losses are added
        gradient = sensitivity.by_parameters(*by_model)
        adjoint = sensitivity.adjoint(gradient)
        is_sharded = features.comm.size > 1  # every rank must then join each collective, even if it needs no result
        if X is not None or is_sharded:
            rows, columns = sensitivity.by_features(adjoint)
            found[0] = None if X is None else _by_features(X, rows, columns[..., fitted.columns])
        if targets is not None:
            found[1] = sensitivity.by_targets(adjoint).mT * (2 if problem.loss.loss.target_kind == "binary" else 1)
        if weights is not None or is_sharded:
            by_weights = (sensitivity.by_weights(adjoint) / fitted.total_weights)[:, 0]
            found[2] = None if weights is None else by_weights
        if offset is not None:
            found[3] = -adjoint.slopes.mT.sum_to_size(offset.shape)
        if table is not None:
            found[4] = sensitivity.by_terms(adjoint, gradient)
        _report(sensitivity, fitted, gradient)
    return found
