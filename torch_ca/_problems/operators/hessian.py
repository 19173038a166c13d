"""The Hessian of a `LinearLoss`, from all rows or from a sample of them."""

import numpy as np
import torch
from torch import Tensor

from ..._compute import Lines, backend
from ..._matrix import Matrix, matrix_of
from ..samples import ALL, Damping, SampleLoss
from .linear_loss import LinearLoss

_CHUNK = 2**20  # numbers in a dense temporary
_FEWEST_IN_A_CHUNK = 256  # rows
ALL_UP_TO = 1.5  # up to this many times the wanted rows, all are taken, since a sample would save little
_GRAM_ROWS = 2048  # a chunk of wide data has this many, so that mirroring and adding its Gram matrix costs little


def sample_rows(
    model: LinearLoss, importance: Tensor, count: int, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Draw about `count` rows over all ranks by `importance`. Also return factors that make their sum unbiased.

    Each rank takes its share at even steps of the running sum, so rows sorted by label are all reached.
    """
    start = float(random.random())
    wanted = count * len(importance) / model.data.shape[0]
    if int(importance.count_nonzero()) <= ALL_UP_TO * wanted:
        rows = importance.nonzero()[:, 0]
        return rows, importance.new_ones(len(rows))
    chances = importance * (wanted / importance.sum())
    chances.mul_(wanted / chances.clamp(max=1).sum()).clamp_(max=1)  # what the cap takes, the others get
    taken = chances.cumsum(0).add_(start).floor_()  # up to each row
    rows = torch.cat([taken[:1] != 0, taken[1:] != taken[:-1]]).nonzero()[:, 0]
    return rows, 1 / chances[rows]


def _chosen(model: LinearLoss, rows: Tensor) -> Matrix:
    matrix = model.matrix if len(rows) == model.matrix.shape[0] else model.matrix.take_rows(rows)
    return matrix if model.features is None else matrix.restrict(model.features)


def centred_rows(model: LinearLoss, rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the `rows` as a dense block less the mean, followed by the intercept's column."""
    block = torch.empty(len(rows), model.width + 1, dtype=dtype, device=rows.device)
    stored = _chosen(model, rows).dense()
    if model.mean is None:
        block[:, :-1] = stored
    else:  # a float32 Hessian can bear a rounded mean
        torch.sub(stored, model.mean.to(torch.promote_types(stored.dtype, dtype)), out=block[:, :-1])
    block[:, -1] = model.mean is not None
    return block


def _gram_of(block: Tensor) -> Tensor:
    return matrix_of(Lines(block, block.shape[1])).gram(float32=block.dtype == torch.float32)


def _local_gram(model: LinearLoss, rows: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
    gram = weights.new_zeros(model.width + 1, model.width + 1)
    if not model.matrix.sparse:
        size = max(_CHUNK // len(gram), min(2 * len(gram), _GRAM_ROWS))
        for some, factors in zip(rows.split(size), weights.sqrt().to(dtype).split(size), strict=True):
            gram += _gram_of(centred_rows(model, some, dtype).mul_(factors[:, None]))
        return gram
    matrix = _chosen(model, rows)
    gram[:-1, :-1] = matrix.gram(None, weights)
    if model.mean is not None:
        sums = matrix.correlate(weights)
        total = weights.sum()
        half = sums - total / 2 * model.mean
        gram[:-1, :-1].addr_(half, model.mean, alpha=-1).addr_(model.mean, half, alpha=-1)
        gram[-1, :-1] = gram[:-1, -1] = sums - total * model.mean
        gram[-1, -1] = total
    return gram


def _summed(model: LinearLoss, matrix: Tensor) -> Tensor:
    if model.comm.process_group is None:
        return matrix
    return backend(matrix).unpack(model.comm.total(backend(matrix).pack(matrix)), len(matrix))


def gram(model: LinearLoss, rows: Tensor, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Return Σ weights·x·xᵀ over `rows` of all ranks, where x is a centred sample followed by the intercept's 1."""
    return _summed(model, _local_gram(model, rows, weights, dtype))


def hessian_of_rows(
    loss: SampleLoss,
    block: Tensor,
    scores: Tensor,
    rows: slice | Tensor = ALL,
    *,
    counts: Tensor | None = None,
    damping: Damping | None = None,
) -> Tensor:
    """Return the Hessian in the flattened parameters over this rank's `rows`, whose `centred_rows` are `block`."""
    outputs = loss.outputs
    size = block.shape[1]
    curvature = loss.damped_curvature(scores, rows, damping)
    if counts is not None:
        curvature = curvature * counts[:, None]
    if outputs == 1:
        return (block * curvature).T @ block
    result = block.new_zeros(outputs, size, outputs, size)
    if loss.coupled:  # diag(p) − p·pᵀ
        weights = block.new_ones(len(block)) if loss.weights is None else loss.weights[rows]
        if counts is not None:
            weights = weights * counts
        spread = ((loss.chances(scores, rows) * weights.sqrt()[:, None])[:, :, None] * block[:, None]).flatten(1)
        result -= _gram_of(spread).view_as(result)
    own = (curvature[:, :, None] * block[:, None]).flatten(1)
    result.diagonal(dim1=0, dim2=2).copy_((block.T @ own).view(size, outputs, size).transpose(1, 2))
    return result.permute(1, 0, 3, 2).reshape(size * outputs, -1)


def hessian(model: LinearLoss, scores: Tensor, rows: Tensor, factors: Tensor, damping: Damping | None = None) -> Tensor:
    """Return the Hessian in the flattened parameters over `rows` of all ranks, each counted `factors` times."""
    loss = model.loss
    if loss.outputs == 1:
        return gram(model, rows, loss.damped_curvature(scores[rows].double(), rows, damping)[:, 0] * factors)
    size = (model.width + 1) * loss.outputs
    result = factors.new_zeros(size, size)
    step = max(_FEWEST_IN_A_CHUNK, _CHUNK // size)
    for some, counts in zip(rows.split(step), factors.split(step), strict=True):
        block = centred_rows(model, some, torch.float64)
        result += hessian_of_rows(loss, block, scores[some].double(), some, counts=counts, damping=damping)
    return _summed(model, result)


def measure(model: LinearLoss, scores: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Hessian times `directions`, and directionsᵀ times that product, both computed on the data."""
    outputs = model.loss.outputs
    count = directions.shape[1]

    def visit(rows: slice, changes: Tensor) -> tuple[Tensor, list[Tensor]]:
        changes = changes.reshape(-1, outputs, count)
        forces = model.loss.hessian(scores[rows], rows)(changes)
        return forces.flatten(1), [changes.flatten(0, 1).T @ forces.flatten(0, 1)]

    _, products, (small,) = model.sweep(visit, None, directions.reshape(-1, outputs * count))
    return products.reshape(-1, count), small
