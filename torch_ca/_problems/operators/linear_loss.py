"""The loss of a linear model as a function of its parameters, with the rows left on their ranks.

Parameters have shape (owned features + 1, outputs). The last row is the intercept of the centred features, which keeps
it apart from the coefficients. Its gradient is zero without an intercept, and on all but rank 0 if features have
owners.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._compute.threads import thread_count
from ..._matrix import Data, Matrix
from ..._matrix.touched import Touched
from ..._memory import empty
from ..samples import ALL, Damping, SampleLoss

_PIECE_BYTES = 2**24  # each thread's dense rows of this size stay in cache from one product to the next
_PIECE_SCORES = 2**16  # the loss's temporaries for this many scores stay in cache too
_FEWEST_ROWS = 256
# A piece adds up a gradient of its own, so it has at least this many sparse entries, or dense rows, for each feature.
_SPARSE_PIECE = 16
_DENSE_PIECE = 4

# A visit maps some rows and their scores to a vector for each output, to correlate the features with, and other sums.
Visited = tuple[Tensor | None, Sequence[Tensor]]
Visit = Callable[[slice, Tensor], Visited]


@dataclass
class Evaluation:
    scores: Tensor  # for this rank's rows
    value: float
    gradient: Tensor  # with respect to the parameters
    imbalance: Tensor  # as `SampleLoss.imbalance`, over all ranks
    is_float32: bool = False  # whether float32 had a part in it


class Pass(NamedTuple):
    scores: Tensor
    correlations: Tensor  # shaped as the parameters
    sums: list[Tensor]


class LinearLoss:
    def __init__(
        self,
        data: Data,
        loss: SampleLoss,
        mean: Tensor | None,
        *,
        features: Tensor | None = None,
        touched: Touched | None = None,
    ) -> None:
        """Bind `loss` to `data`. Give `mean` for an intercept, and `features` if only those have parameters."""
        self.data = data
        self.loss = loss
        self.mean = mean
        self.features = features
        self.comm = data.comm
        self.space = FeatureSpace(data.comm, data.shape[1]) if touched is None else touched.space
        self.matrix = data.local if touched is None else touched.matrix
        self.holds_intercept = not self.space.is_split or self.comm.rank == 0
        owned = self.space.owned_features if features is None else features
        self.width = data.shape[1] if owned is None else len(owned)

    def on_features(self, features: Tensor) -> LinearLoss:
        """Return the model on `features` alone, with whole rows on each rank, as a Hessian needs."""
        mean = None if self.mean is None else self.mean[features]
        if self.data.by == "columns" and self.comm.size > 1:
            return LinearLoss(self.data.whole_columns(features), self.loss, mean)
        return LinearLoss(self.data, self.loss, mean, features=features)

    def restricted(self, features: Tensor, mean: Tensor | None) -> LinearLoss:
        """Return the model on `features` alone, with no owners. The columns are copied if that saves much reading."""
        data = self.data
        width = self.data.shape[1]
        if data.mapped or not (self.matrix.sparse or 2 * len(features) <= width):
            return LinearLoss(data, self.loss, mean, features=features)
        entries = data.entries * len(features) // width
        return LinearLoss(replace(data, local=data.local.restrict(features), entries=entries), self.loss, mean)

    @cached_property
    def _pieces(self) -> list[tuple[slice, Matrix]]:
        matrix = self.matrix
        rows, width = self.matrix.shape
        if not matrix.has_rows or self.data.by != "rows" or matrix.device.type != "cpu":
            return [(ALL, matrix)]
        size = _PIECE_SCORES // self.loss.outputs
        if matrix.sparse:
            size = max(size, _SPARSE_PIECE * width * rows // max(1, matrix.entries))
        else:
            size = min(max(size, _DENSE_PIECE * width), _PIECE_BYTES // (width * matrix.entry_bytes))
        size = max(_FEWEST_ROWS, thread_count() * size)
        if size >= rows:
            return [(ALL, matrix)]
        return [(slice(first, first + size), matrix.between(first, first + size)) for first in range(0, rows, size)]

    def _stretches(self, rows: slice) -> list[slice]:
        """Cut `rows` into stretches so short that the loss's temporaries stay in cache."""
        first, last, _ = rows.indices(self.matrix.shape[0])
        size = max(_FEWEST_ROWS, thread_count() * (_PIECE_SCORES // self.loss.outputs))
        if last - first <= size or self.data.by != "rows" or self.matrix.device.type != "cpu":
            return [rows]
        return [slice(start, min(start + size, last)) for start in range(first, last, size)]

    def _visit(self, visit: Visit, rows: slice, scores: Tensor, dtype: torch.dtype) -> Visited:
        """Call `visit` on each stretch of `rows`, with the scores in `dtype`, and join the results."""
        stretches = self._stretches(rows)
        if len(stretches) == 1:
            return visit(rows, scores[rows].to(dtype))
        first = stretches[0].start
        forces = None
        totals = list[Tensor]()
        for stretch in stretches:
            some, parts = visit(stretch, scores[stretch].to(dtype))
            totals = _added(totals, parts)
            if some is not None:
                if forces is None:
                    forces = empty(stretches[-1].stop - first, some.shape[1], dtype=some.dtype)
                forces[stretch.start - first : stretch.stop - first] = some
        return forces, totals

    def precision(self, float32: bool) -> torch.dtype:
        """Return the dtype of matrix products. Single vectors are always summed in float64, which costs nothing."""
        single = float32 and self.loss.outputs > 1 and self.matrix.dtype != torch.float64
        return torch.float32 if single else torch.float64

    def message_precision(self, float32: bool) -> torch.dtype:
        return torch.float32 if float32 and self.space.is_split else torch.float64

    @property
    def gains_by_float32(self) -> bool:
        return torch.float32 in (self.precision(True), self.message_precision(True))

    def _spread(self, parameters: Tensor, float32: bool) -> tuple[Tensor, Tensor]:
        """Return the coefficients of `matrix`'s columns, and the intercept for those columns uncentred."""
        coefficients = parameters[:-1]
        intercept = parameters[-1]
        if self.mean is not None:
            intercept = intercept - self.mean.to(coefficients) @ coefficients
        if self.features is not None:
            whole = parameters.new_zeros(self.data.shape[1], parameters.shape[1])
            coefficients = whole.index_copy_(0, self.features, coefficients)
        return self.space.spread(coefficients, intercept, self.message_precision(float32))

    def constant_scores(self, intercept: Tensor) -> Tensor:
        scores = empty(len(intercept), self.matrix.shape[0], dtype=intercept.dtype, device=intercept.device)
        return scores.copy_(intercept[:, None]).T

    def scores(self, parameters: Tensor, float32: bool = False) -> Tensor:
        """Return the scores of this rank's rows. `message_precision(float32)` must hold the parameters exactly."""
        coefficients, intercept = self._spread(parameters, float32)
        if coefficients.is_cpu and not coefficients.any():  # on a GPU, asking would cost more than the product
            return self.constant_scores(intercept)
        products = self.matrix.times(coefficients) if self.data.by == "rows" else self.data.times(coefficients)
        return products.add_(intercept)

    def mean_curvature(self, scores: Tensor, damping: Damping | None = None) -> Tensor:
        """Return each row's curvature, averaged over the outputs."""
        stretches = self._stretches(ALL)
        return torch.cat(
            [self.loss.damped_curvature(scores[rows].double(), rows, damping).mean(1) for rows in stretches]
        )

    def _scoring(self, parameters: Tensor, float32: bool) -> tuple[Tensor, Callable[[slice, Matrix], object]]:
        """Return a tensor for the scores, and a function that fills in those of one piece of the rows."""
        dtype = self.precision(float32)
        if len(self._pieces) == 1 and dtype == torch.float64:
            return self.scores(parameters, float32), _nothing
        coefficients, intercept = (part.to(dtype) for part in self._spread(parameters, float32))
        shape = self.matrix.shape[0], parameters.shape[1]
        room = partial(empty, dtype=dtype, device=coefficients.device)
        scores = room(*shape) if self.matrix.sparse else room(*shape[::-1]).T
        return scores, lambda rows, piece: torch.add(piece.times(coefficients), intercept, out=scores[rows])

    def sweep(
        self, visit: Visit, scores: Tensor | None, parameters: Tensor | None = None, float32: bool = False
    ) -> Pass:
        """Call `visit` on all rows, in one pass and one sum over the ranks.

        If `scores` is None, they are computed from `parameters` in the same pass.
        """
        fill: Callable[[slice, Matrix], object] = _nothing
        if scores is None:
            assert parameters is not None
            scores, fill = self._scoring(parameters, float32)
        dtype = self.precision(float32)
        totals = list[Tensor]()
        keeps_precision = self.loss.coupled and dtype == scores.dtype
        scores_dtype = dtype if keeps_precision else torch.float64
        for rows, piece in self._pieces:
            fill(rows, piece)
            forces, parts = self._visit(visit, rows, scores, scores_dtype)
            if forces is not None:
                parts = [piece.correlate(forces.to(dtype)).double(), forces.sum(0, dtype=torch.float64), *parts]
            totals = _added(totals, parts)
        if forces is None:
            return Pass(scores, scores[:0], list(self.loss.comm.sum(*totals)))
        return Pass(scores, *self._completed(totals[0], totals[1:], float32))

    def _completed(self, correlations: Tensor, sums: list[Tensor], float32: bool) -> tuple[Tensor, list[Tensor]]:
        """Sum `correlations` and `sums` over the ranks. The first of `sums` must be the sum of the forces."""
        if self.features is not None:
            correlations = correlations[self.features]
        numbers = self.data.share(torch.cat([part.reshape(-1) for part in sums]))
        dtype = self.message_precision(float32) if self.space.is_split else self.precision(float32)
        correlations, numbers = self.space.reduce(self.data.part(correlations.T).T, numbers, dtype)
        pieces = numbers.split([part.numel() for part in sums])
        total, *sums = (piece.view(part.shape) for piece, part in zip(pieces, sums, strict=True))
        return self.space.agree(self.centred(correlations, total)), sums

    def centred(self, correlations: Tensor, total: Tensor) -> Tensor:
        """Turn the owned features' correlations with forces that add up to `total` into those of the parameters."""
        result = correlations.new_empty(self.width + 1, correlations.shape[1])
        if self.mean is None:
            result[:-1] = correlations
        else:
            torch.addcmul(correlations, self.mean[:, None], total, value=-1, out=result[:-1])
        result[-1] = total if self.mean is not None and self.holds_intercept else 0.0
        return result

    def evaluate(self, parameters: Tensor, scores: Tensor | None = None, float32: bool = False) -> Evaluation:
        """Return the loss and its gradient. `float32` allows it in products with float32 data, and between owners."""
        loss = self.loss

        def visit(rows: slice, scores: Tensor) -> tuple[Tensor, list[Tensor]]:
            value, slopes = loss.evaluate(scores, rows)
            return slopes, [value if rows.start else value + loss.constant, loss.imbalance(slopes)]

        scores, gradient, (value, imbalance) = self.sweep(visit, scores, parameters, float32)
        return Evaluation(scores, float(value), gradient, imbalance, is_float32=float32 and self.gains_by_float32)


def _added(totals: list[Tensor], parts: Sequence[Tensor]) -> list[Tensor]:
    return list(map(Tensor.add_, totals, parts)) if totals else list(parts)


def _nothing(rows: slice, piece: Matrix) -> None:
    pass
