"""The loss of a linear model as a function of its parameters, with the rows left on their ranks.

Parameters have shape (features + 1, outputs). The last row is the intercept of the centred features, which keeps it
apart from the coefficients; without an intercept its gradient is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._compute.threads import thread_count
from ..._matrix import Data, Matrix
from ..samples import ALL, Damping, SampleLoss

_PIECE_BYTES = 2**24  # of dense rows, for each thread: they stay in cache from one product to the next
_PIECE_SCORES = 2**16  # and so do the loss's temporaries

# From some rows and their scores to a vector for each output, to correlate the features with, and other sums.
Visit = Callable[[slice, Tensor], tuple[Tensor | None, Sequence[Tensor]]]


@dataclass
class Evaluation:
    scores: Tensor  # for this rank's rows
    value: float
    gradient: Tensor  # by the parameters
    imbalance: Tensor  # as `SampleLoss.imbalance`, over all ranks


class LinearLoss:
    def __init__(self, data: Data, loss: SampleLoss, mean: Tensor | None, features: Tensor | None = None) -> None:
        """`mean` is given if there is an intercept. With `features`, only those columns of `data` have parameters."""
        self.data, self.loss, self.mean, self.features = data, loss, mean, features
        self.comm, self.matrix = data.comm, data.local
        self.width = data.shape[1] if features is None else len(features)

    def on_features(self, features: Tensor) -> LinearLoss:
        """With the other features' coefficients at zero, and with whole rows on each rank, as a Hessian needs."""
        mean = None if self.mean is None else self.mean[features]
        if self.data.by == "columns" and self.comm.size > 1:
            return LinearLoss(self.data.whole_columns(features), self.loss, mean)
        return LinearLoss(self.data, self.loss, mean, features)

    def restricted(self, features: Tensor) -> LinearLoss:
        """With the other features' coefficients at zero. The columns are copied where that saves much reading."""
        if len(features) == self.width:
            return self
        mean, data = None if self.mean is None else self.mean[features], self.data
        if data.mapped or not (self.matrix.sparse or 2 * len(features) <= self.width):
            return LinearLoss(data, self.loss, mean, features)
        entries = data.entries * len(features) // self.width
        return LinearLoss(
            Data(self.matrix.restrict(features), self.comm, "rows", data.sizes, entries, False), self.loss, mean
        )

    @cached_property
    def _pieces(self) -> list[tuple[slice, Matrix]]:
        matrix, outputs = self.matrix, self.loss.outputs
        if matrix.sparse or not matrix.has_rows or self.data.by != "rows" or matrix.device.type != "cpu":
            return [(ALL, matrix)]
        size = max(
            256,
            thread_count()
            * min(_PIECE_BYTES // (matrix.shape[1] * matrix.stored.entry_bytes), _PIECE_SCORES // outputs),
        )
        return [(slice(a, a + size), matrix.between(a, a + size)) for a in range(0, max(1, matrix.shape[0]), size)]

    def precision(self, rough: bool) -> torch.dtype:
        """Of matrix products. Single vectors are always summed in float64, which costs nothing."""
        single = rough and self.loss.outputs > 1 and self.matrix.stored.values.dtype != torch.float64
        return torch.float32 if single else torch.float64

    def _split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of all stored columns, and the intercept of those columns as they are."""
        coefficients, intercept = parameters[:-1], parameters[-1]
        if self.mean is not None:
            intercept = intercept - self.mean @ coefficients
        if self.features is not None:
            coefficients = parameters.new_zeros(self.data.shape[1], parameters.shape[1]).index_copy_(
                0, self.features, coefficients
            )
        return coefficients, intercept

    def scores(self, parameters: Tensor) -> Tensor:
        coefficients, intercept = self._split(parameters)
        if coefficients.is_cpu and not coefficients.any():  # on a GPU, asking would cost more than the product
            return intercept[:, None].repeat(1, self.matrix.shape[0]).T
        return self.data.times(coefficients).add_(intercept)

    def mean_curvature(self, scores: Tensor, damping: Damping | None = None) -> Tensor:
        """Over the outputs, for each row."""
        return torch.cat(
            [self.loss.damped_curvature(scores[rows].double(), rows, damping).mean(1) for rows, _ in self._pieces]
        )

    def sweep(
        self, visit: Visit, scores: Tensor | None, parameters: Tensor | None = None, dtype: torch.dtype = torch.float64
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """One pass over the rows, and one all-reduce. Without `scores`, they are made from `parameters` on the way.

        Returns the scores, the features' correlations with what `visit` gives (shaped as parameters), and its sums.
        """
        pieces, coefficients = self._pieces, None
        if scores is None and parameters is not None and (len(pieces) == 1 and dtype == torch.float64):
            scores = self.scores(parameters)
        elif scores is None:
            assert parameters is not None
            coefficients, intercept = (part.to(dtype) for part in self._split(parameters))
            shape = self.matrix.shape[0], parameters.shape[1]
            scores = coefficients.new_empty(shape) if self.matrix.sparse else coefficients.new_empty(shape[::-1]).T
        totals: list[Tensor] = []
        for rows, piece in pieces:
            if coefficients is not None:
                torch.add(piece.times(coefficients), intercept, out=scores[rows])
            forces, sums = visit(
                rows, scores[rows] if self.loss.coupled and dtype == scores.dtype else scores[rows].double()
            )
            parts = (
                []
                if forces is None
                else [piece.correlate(forces.to(dtype)).double(), forces.sum(0, dtype=torch.float64)]
            )
            parts += sums
            totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)] if totals else parts
        if forces is None:
            return scores, scores[:0], list(self.loss.comm.sum(*totals))
        return scores, *self._completed(totals[0], totals[1:])

    def _completed(self, correlations: Tensor, sums: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        if self.features is not None:
            correlations = correlations[self.features]
        shares = self.data.part(correlations.T).T, *map(self.data.share, sums)
        correlations, total, *sums = self.comm.sum(*shares)
        result = correlations.new_empty(self.width + 1, correlations.shape[1])
        if self.mean is None:
            result[:-1], result[-1] = correlations, 0.0
        else:
            torch.addcmul(correlations, self.mean[:, None], total, value=-1, out=result[:-1])
            result[-1] = total
        return self.comm.agree(result)[0], sums

    def evaluate(self, parameters: Tensor, scores: Tensor | None = None, rough: bool = False) -> Evaluation:
        """`rough` multiplies float32 data in float32."""
        loss = self.loss

        def visit(rows: slice, scores: Tensor) -> tuple[Tensor, list[Tensor]]:
            value, slopes = loss.evaluate(scores, rows)
            return slopes, [value if rows.start else value + loss.constant, loss.imbalance(slopes)]

        scores, gradient, (value, imbalance) = self.sweep(visit, scores, parameters, self.precision(rough))
        return Evaluation(scores, float(value), gradient, imbalance)
