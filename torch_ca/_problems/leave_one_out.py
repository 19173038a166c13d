"""Ridge's leave-one-out residuals for many penalties, from one eigendecomposition.

Without sample i, its residual is r_i / (1 − h_i), for the residual r and the leverage h of the fit to all samples.
An eigenvalue is only known to the rounding of the largest, so columns in large units must not enter the
decomposition as they are.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._math.cholesky import factorise
from .._memory import require_memory
from .objective import WeightedData

_CHUNK = 2**20  # numbers in a dense temporary
_LOUD = 1e6  # times the scatter that fills the spectrum: a column that would cost the small eigenvalues six digits


def _resolvents(gram: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """V and D, such that (gram + alphas[k]·I)⁻¹ = V·diag(D[:, k])·Vᵀ, whatever the columns' units.

    With gram + a·I = L·Lᵀ for a middling alpha a, the matrix a·L⁻¹·L⁻ᵀ has its eigenvalues between 0 and 1.
    """
    middle = float(alphas.min() * alphas.max()) ** 0.5
    identity = torch.eye(len(gram)).to(gram)
    factor = factorise(gram + middle * identity, 1e-16)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    values, vectors = torch.linalg.eigh(middle * inverse @ inverse.T)
    return inverse.T @ vectors, 1 / (1 + values.clamp(0, 1)[:, None] * (alphas / middle - 1))


def _tall(features: WeightedData, targets: Tensor, weights: Tensor, alphas: Tensor, total: float) -> Iterator[Tensor]:
    design = features.design("primal", "rows")
    data = design.data
    mean = 0.0 if design.mean is None else design.mean
    targets, weights = (features.data.carry(part, data) for part in (targets, weights))
    vectors, inverses = _resolvents(design.condensed(torch.zeros_like(weights)).gram, alphas)
    solutions = (vectors.T @ data.correlate(targets * weights[:, None]))[:, :, None] * inverses[:, None]
    intercept_leverage = 1 / total if features.intercept else 0.0
    size = max(64, _CHUNK // max(len(vectors), solutions[0].numel()))
    for first in range(0, max(1, len(weights)), size):
        rows = slice(first, first + size)
        rotated = (data.local.dense(first, first + size).double() - mean) @ vectors
        residuals = targets[rows, :, None] - (rotated @ solutions.flatten(1)).view(-1, *solutions.shape[1:])
        leverages = weights[rows, None] * (rotated.square_() @ inverses + intercept_leverage)
        yield residuals / (1 - leverages[:, None])


def _set_loud_aside(features: WeightedData, least_alpha: float) -> tuple[WeightedData, Tensor | None]:
    """The features with their few loud columns at zero; and those columns, centred, for all samples."""
    centred = features.data.centred(features.weights, features.intercept)
    data = centred.data
    scatter = centred.squares(features.intercept)
    filling = scatter.topk(data.shape[0]).values[-1]  # with fewer columns above it than there are samples
    is_loud = scatter > _LOUD * (filling + least_alpha)
    if not is_loud.any():
        return features, None
    loud = is_loud.nonzero()[:, 0]
    columns = data.split("columns").whole_columns(loud).local.dense().double()
    if features.intercept:
        columns = columns - centred.mean[loud]
    kept = (~is_loud).double()
    quiet = data.local.combined(torch.mul, kept if data.by == "rows" else kept[data.span])
    return WeightedData(replace(data, local=quiet), features.weights, features.intercept), columns


def _wide(features: WeightedData, targets: Tensor, weights: Tensor, alphas: Tensor, total: float) -> Tensor:
    """With P = (K + alpha·I)⁻¹, the residual is (P·y)_i / P_ii. Loud columns U join K by Woodbury's identity."""
    data = features.data
    roots = data.gather_rows(weights).sqrt()
    quiet, loud = _set_loud_aside(features, float(alphas.min()))
    gram = quiet.design("dual", "columns").full_gram() * roots * roots[:, None]
    if features.intercept:  # it is not penalised, so its direction gets an eigenvalue above all others, and is dropped
        constant = roots / total**0.5
        gram.addr_(constant, constant, alpha=2 * float(gram.trace()) + 1)
    values, vectors = torch.linalg.eigh(gram)
    if features.intercept:
        values = values[:-1]
        vectors = vectors[:, :-1]
    inverses = 1 / (values.clamp(min=0)[:, None] + alphas)
    targets = data.gather_rows(targets) * roots[:, None]
    duals = torch.einsum("ij,jta->ita", vectors, (vectors.T @ targets)[:, :, None] * inverses[:, None])
    diagonals = vectors.square() @ inverses
    if loud is not None:
        rotated = vectors.T @ (loud * roots[:, None])
        for k, inverse in enumerate(inverses.T):
            solved = rotated * inverse[:, None]
            capacitance = torch.eye(loud.shape[1]).to(loud) + rotated.T @ solved
            half = torch.linalg.solve_triangular(factorise(capacitance, 1e-16), (vectors @ solved).T, upper=False)
            duals[:, :, k] -= half.T @ (half @ targets)
            diagonals[:, k] -= half.square().sum(0)
    residuals = duals / (diagonals * roots[:, None])[:, None]
    return residuals.nan_to_num(0.0, 0.0, 0.0)


def left_out_residuals(features: WeightedData, targets: Tensor, weights: Tensor, alphas: Tensor) -> Tensor:
    """Shape (this rank's samples, targets, alphas)."""
    data = features.data
    require_memory(
        48 * min(data.shape) ** 2, f"Leave-one-out for data of shape {data.shape}", "Give cv a number of folds."
    )
    (total,) = data.comm.total(data.share(weights.sum()[None])).tolist()
    if features.intercept:
        for _ in range(2):  # the second takes away what the first mean's rounding left
            targets = targets - data.comm.total(data.share(weights @ targets)) / total
    if data.shape[0] <= data.shape[1]:
        return data.local_rows(_wide(features, targets, weights, alphas, total))
    residuals = torch.cat(list(_tall(features, targets, weights, alphas, total)))
    return data.split("rows").carry(residuals, data)
