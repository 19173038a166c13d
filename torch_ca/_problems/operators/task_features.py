"""The features of one or more tasks, as the few products that Newton's method and a fit's gradients need.

Parameters have shape (tasks, outputs, width) and scores (tasks, outputs, rows), in float64. With an intercept the
features are centred, and a last column of ones follows them. The last parameter is then the score at their mean.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._comm import Communicator
from ..._matrix import Data
from ..certificates.whitening import EPSILON

_MOST_NUMBERS = 2**25  # the most entries in one Hessian's Gram matrices, or in the columns gathered for them: 256 MB
_WIDEST_SUMMED = 1024  # the widest Gram matrix that is summed over sparse rows or ranks. Wider ones cost many passes
# A relative shift of the diagonal of the rows' Gram matrix, which centring makes singular. It exceeds that matrix's
# rounding.
_SPAN_SHIFT = 1e-13


def submatrices(grams: Tensor, chosen: Tensor) -> Tensor:
    """Take each output's `chosen` rows and columns from `grams`, of shape (tasks, outputs or 1, width, width)."""
    tasks, outputs, width, _ = grams.shape
    firsts = torch.arange(tasks * outputs, device=grams.device).view(tasks, outputs, 1) * width
    return grams.take(((firsts + chosen) * width)[..., :, None] + chosen[..., None, :])


class TaskFeatures(ABC):
    """The matrix A of each task. `weights` has shape (tasks, 1, rows), and sums to 1 over the rows of all ranks."""

    weights: Tensor
    mean: Tensor | None  # shape (tasks, 1, features), if there is an intercept
    width: int
    rows: int  # on all ranks
    comm: Communicator

    @property
    def count(self) -> int:
        """The number of features, without the column of ones."""
        return self.width - (self.mean is not None)

    @abstractmethod
    def scores(self, parameters: Tensor) -> Tensor:
        """Return A·parameters, for this rank's rows."""

    @abstractmethod
    def correlate(self, values: Tensor) -> Tensor:
        """Return Aᵀ·values, summed over all ranks."""

    @abstractmethod
    def squares(self, curvature: Tensor) -> Tensor:
        """Return the diagonal of Aᵀ·diag(curvature)·A for each output, or an estimate of it."""

    @abstractmethod
    def grams(self, curvature: Tensor, chosen: Tensor | None) -> Tensor | None:
        """Return Aᵀ·diag(curvature)·A on each output's `chosen` columns or on all, or None if that costs too much."""

    def row_sums(self, values: Tensor) -> Tensor:
        """Sum along the last dimension, over the rows of all ranks."""
        return values.sum(-1, keepdim=True)

    def parameters(self, weight: Tensor, bias: Tensor) -> Tensor:
        """Turn a model of the features as the caller gave them into parameters."""
        if self.mean is None:
            return weight
        return torch.cat([weight, bias[..., None] + weight @ self.mean.mT], -1)

    def model(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weight and the bias of the features as the caller gave them."""
        if self.mean is None:
            return parameters, parameters.new_zeros(parameters.shape[:-1])
        weight = parameters[..., :-1]
        return weight, parameters[..., -1] - (weight @ self.mean.mT)[..., 0]


class Stack(TaskFeatures):
    """Dense features of one process, with a matrix for each task."""

    def __init__(self, matrices: Tensor, weights: Tensor, mean: Tensor | None) -> None:
        self.matrices = matrices
        self.weights = weights
        self.mean = mean
        _, self.rows, self.width = matrices.shape
        self.comm = Communicator()

    @classmethod
    def of(cls, X: Tensor, weights: Tensor, intercept: bool) -> Stack:
        """Copy `X`, of shape (tasks, rows, features)."""
        tasks, rows, count = X.shape
        matrices = weights.new_empty(tasks, rows, count + intercept)
        matrices[..., :count] = X
        if not intercept:
            return cls(matrices, weights, None)
        matrices[..., count] = 0.0
        mean = weights @ matrices
        # A constant feature must become exact zeros, or a fit would take the rounding of its mean for a signal.
        sample = matrices.gather(1, weights.argmax(2, keepdim=True).expand_as(mean))
        mean = torch.where((mean - sample).abs_() <= rows * EPSILON * sample.abs(), sample, mean)
        matrices -= mean
        matrices[..., count] = 1.0
        return cls(matrices, weights, mean[..., :count])

    def scores(self, parameters: Tensor) -> Tensor:
        return parameters @ self.matrices.mT

    def correlate(self, values: Tensor) -> Tensor:
        return values @ self.matrices

    def squares(self, curvature: Tensor) -> Tensor:
        return curvature @ self.matrices.square()

    def _whole_grams(self, curvature: Tensor) -> Tensor:
        tasks, outputs, _ = curvature.shape
        weighted = curvature.mT[..., None] * self.matrices[:, :, None]
        return (weighted.flatten(2).mT @ self.matrices).view(tasks, outputs, self.width, self.width)

    @cached_property
    def _plain_gram(self) -> Tensor:
        """The Gram matrix of least squares, whose curvature is the weights. All rounds and the backward pass use it."""
        return self._whole_grams(self.weights)

    def grams(self, curvature: Tensor, chosen: Tensor | None) -> Tensor | None:
        tasks, rows, width = self.matrices.shape
        room = max(_MOST_NUMBERS, 2 * self.matrices.numel()) // tasks
        outputs, size = (curvature.shape[1], width) if chosen is None else chosen.shape[1:]
        outputs = max(outputs, curvature.shape[1])
        if outputs * size**2 > room:
            return None
        is_plain = curvature is self.weights and width <= rows
        is_whole = chosen is None or is_plain or curvature.shape[1] * width**2 <= outputs * size**2
        if is_whole and curvature.shape[1] * width * rows <= room:
            whole = self._plain_gram if curvature is self.weights else self._whole_grams(curvature)
            return whole.clone() if chosen is None else submatrices(whole, chosen)
        if chosen is None or outputs * size * rows > room:
            return None
        columns = self.matrices.gather(2, chosen.view(tasks, 1, -1).expand(-1, rows, -1))
        columns = columns.view(tasks, rows, -1, size).transpose(1, 2)
        return (columns * curvature[..., None]).mT @ columns


class Span:
    """Coordinates in the span of the rows, where the optimum under a ridge penalty Σ ridge·w²/2 lies.

    With X·diag(1/ridge)·Xᵀ = L·Lᵀ, the coefficients w = diag(1/ridge)·Xᵀ·L⁻ᵀ·v have the scores L·v and the penalty
    ‖v‖²/2. So `features`, which holds L, states the same problem with as many features as there are rows.
    """

    def __init__(self, whole: Stack, ridge: Tensor) -> None:
        """Factorise the rows' Gram matrix. The last dimension of `ridge` has one number, or one for each feature."""
        self._matrices = whole.matrices
        self._intercept = whole.mean is not None
        X = whole.matrices[..., : whole.count]
        gram = (X @ X.mT).div_(ridge) if ridge.shape[-1] == 1 else (X / ridge) @ X.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + _SPAN_SHIFT).masked_fill_(diagonal == 0, 1e-300)
        self._factor = torch.linalg.cholesky_ex(gram)[0]
        self.inverse_ridge = F.pad(ridge.reciprocal().expand(*ridge.shape[:-1], whole.count), (0, self._intercept))
        matrices = F.pad(self._factor, (0, self._intercept), value=1.0).contiguous()
        mean = matrices.new_zeros(len(X), 1, whole.rows) if self._intercept else None
        self.features = Stack(matrices, whole.weights, mean)

    def expanded(self, parameters: Tensor) -> Tensor:
        """Turn parameters in the span into those of the features."""
        rows = self._factor.shape[1]
        duals = torch.linalg.solve_triangular(self._factor, parameters[..., :rows], upper=False, left=False)
        whole = (duals @ self._matrices).mul_(self.inverse_ridge)
        if self._intercept:
            whole[..., -1] = parameters[..., -1]
        return whole

    def reduced(self, gradient: Tensor) -> Tensor:
        """Turn a gradient in the features' parameters into one in the span's. This is the transpose of `expanded`."""
        products = (gradient * self.inverse_ridge) @ self._matrices.mT
        reduced = torch.linalg.solve_triangular(self._factor.mT, products, upper=True, left=False)
        return torch.cat([reduced, gradient[..., -1:]], -1) if self._intercept else reduced


class Stored(TaskFeatures):
    """The data of one task as it is stored: sparse, large or sharded. It is centred in the products."""

    def __init__(self, data: Data, weights: Tensor | None, intercept: bool) -> None:
        """Wrap `data`. `weights` are those of this rank's rows, in any unit, and None stands for ones."""
        centred = data.centred(weights, may_shift=intercept)
        self._data = centred.data
        self._stored_mean = centred.mean if intercept else torch.zeros_like(centred.mean)
        weights = centred.mean.new_ones(data.local.shape[0]) if weights is None else weights
        self.weights = (weights / centred.weight)[None, None]
        self.mean = (centred.mean + centred.shift)[None, None] if intercept else None
        self.rows = data.shape[0]
        self.width = data.shape[1] + intercept
        self.comm = data.comm

    def row_sums(self, values: Tensor) -> Tensor:
        return self.comm.total(self._data.share(values.sum(-1, keepdim=True)))

    def scores(self, parameters: Tensor) -> Tensor:
        weight = parameters[0, :, : self.count]
        scores = self._data.times(weight.T.contiguous()).T
        if self.mean is not None:
            scores = scores + (parameters[0, :, -1] - weight @ self._stored_mean)[:, None]
        return scores[None]

    def correlate(self, values: Tensor) -> Tensor:
        data = self._data
        own = data.part(data.local.correlate(values[0].T.contiguous()).T)
        products, sums = self.comm.sum(own, data.share(values[0].sum(1, keepdim=True)))
        if self.mean is not None:
            products = torch.cat([products - sums * self._stored_mean, sums], 1)
        return products[None]

    def squares(self, curvature: Tensor) -> Tensor:
        """Estimate the diagonals in one pass, from the outputs' mean curvature, scaled to each output's own sum."""
        data = self._data
        own = data.part(data.local.moments(curvature[0].mean(0)))
        (sums, squares), totals = self.comm.sum(own, data.share(curvature[0].sum(1, keepdim=True)))
        total = totals.mean()
        squares = (squares - self._stored_mean * (2 * sums - total * self._stored_mean)).clamp_(min=0)
        mean_squares = F.pad((squares / total).nan_to_num_(0.0), (0, self.width - self.count), value=1.0)
        return (totals * mean_squares)[None]

    def _own_gram(self, curvature: Tensor, columns: Tensor) -> Tensor:
        """Return the Gram matrix of this rank's rows, for the features `columns` and then the ones."""
        local = self._data.local
        mean = self._stored_mean[columns]
        total = curvature.sum()
        sums = local.correlate(curvature)[columns]
        centred_sums = sums - total * mean
        gram = curvature.new_empty(len(columns) + 1, len(columns) + 1)
        if len(columns):
            stored = local.gram(None if len(columns) == self.count else columns, curvature)
            gram[:-1, :-1] = stored - sums.outer(mean) - mean.outer(centred_sums)
        gram[-1, :-1] = gram[:-1, -1] = centred_sums
        gram[-1, -1] = total
        return gram

    def grams(self, curvature: Tensor, chosen: Tensor | None) -> Tensor | None:
        """Return the Gram matrices, which one collective sums on the columns that any output has chosen."""
        if chosen is None:
            chosen = torch.arange(self.width, device=curvature.device)[None, None]
        used, places = chosen.unique(return_inverse=True)
        numbers = max(curvature.shape[1] * len(used) ** 2, chosen.numel() * chosen.shape[2])
        has_whole_rows = self._data.by == "rows" or self.comm.size == 1
        if len(used) > _WIDEST_SUMMED or numbers > _MOST_NUMBERS or not has_whole_rows:
            return None
        own = torch.stack([self._own_gram(row.contiguous(), used[used < self.count]) for row in curvature[0]])
        return submatrices(self.comm.total(own)[None], places)
