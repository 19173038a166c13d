"""Ridge's leave-one-out residuals for many penalties, from one eigendecomposition.

Without sample i, its residual is r_i / (1 − h_i), for the residual r and the leverage h of the fit to all samples.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._memory import require_memory
from .objective import Features

_CHUNK = 2**20  # numbers in a dense temporary


def _tall(features: Features, targets: Tensor, weights: Tensor, alphas: Tensor, total: float) -> Iterator[Tensor]:
    design = features.design("primal", "rows")
    data, mean = design.data, 0.0 if design.mean is None else design.mean
    targets, weights = (features.data.carry(part, data) for part in (targets, weights))
    values, vectors = torch.linalg.eigh(design.condensed(torch.zeros_like(weights)).gram)
    inverses = 1 / (values.clamp(min=0)[:, None] + alphas)
    solutions = (vectors.T @ data.correlate(targets * weights[:, None]))[:, :, None] * inverses[:, None]
    size = max(64, _CHUNK // max(len(values), solutions[0].numel()))
    for first in range(0, max(1, len(weights)), size):
        rows = slice(first, first + size)
        rotated = (data.local.dense(first, first + size).double() - mean) @ vectors
        residuals = targets[rows, :, None] - (rotated @ solutions.flatten(1)).view(-1, *solutions.shape[1:])
        leverages = weights[rows, None] * (rotated.square_() @ inverses + features.intercept / total)
        yield residuals / (1 - leverages[:, None])


def _wide(features: Features, targets: Tensor, weights: Tensor, alphas: Tensor, total: float) -> Tensor:
    data, roots = features.data, features.data.gather_rows(weights).sqrt()
    gram = features.design("dual", "columns").full_gram() * roots * roots[:, None]
    constant, targets = roots / total**0.5 * features.intercept, data.gather_rows(targets)
    # The intercept is not penalised, so its direction gets an eigenvalue above all others, and is then dropped.
    values, vectors = torch.linalg.eigh(gram.addr_(constant, constant, alpha=2 * float(gram.trace()) + 1))
    values, vectors = (values[:-1], vectors[:, :-1]) if features.intercept else (values, vectors)
    inverses = 1 / (values.clamp(min=0)[:, None] + alphas)
    duals = torch.einsum(
        "ij,jta->ita", vectors, (vectors.T @ (targets * roots[:, None]))[:, :, None] * inverses[:, None]
    )
    residuals = duals / ((vectors.square() @ inverses) * roots[:, None])[:, None]
    return residuals.nan_to_num(0.0, 0.0, 0.0)


def left_out_residuals(features: Features, targets: Tensor, weights: Tensor, alphas: Tensor) -> Tensor:
    """Shape (this rank's samples, targets, alphas)."""
    data, side = features.data, min(features.data.shape)
    require_memory(32 * side**2, f"Leave-one-out for data of shape {data.shape}", "Give cv a number of folds.")
    sums, weight = data.comm.sum(data.share(weights @ targets), data.share(weights.sum()))
    arguments = features, targets - sums / weight * features.intercept, weights, alphas, float(weight)
    if data.shape[0] <= data.shape[1]:
        return data.local_rows(_wide(*arguments))
    return data.split("rows").carry(torch.cat(list(_tall(*arguments))), data)
