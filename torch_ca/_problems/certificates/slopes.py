"""The dual point of a model on any loss.

It is the loss's slopes, made orthogonal to the intercept and to unpenalised features, and then scaled into the
penalty's kinks.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators import hessian
from ..operators.linear_loss import Evaluation, LinearLoss
from ..user_loss import not_convex
from .penalty_side import DROPPED, MOST_FREE, TOO_MANY
from .whitening import whiten

DualPoint = Callable[[slice, Tensor], Tensor]  # maps some rows and their scores to their duals

_BALANCED = 1e-13  # slopes whose sum is this small, relative to their size, need no balancing
_ORTHOGONAL = 1e-10  # a correlation this small, relative to the norms of the feature and the dual point, counts as zero


class Sums(NamedTuple):
    """The sums over all samples that a certificate needs."""

    value: float  # the loss
    conjugate: float  # the loss's conjugate at the dual point
    squares: float  # the dual point's squared norm
    fault: float  # above 0 if the loss is seen not to be convex


class SlopesDual:
    def __init__(
        self, model: LinearLoss, scores: Tensor, known: Evaluation | None = None, slopes: Tensor | None = None
    ) -> None:
        """Make the dual point from the loss's slopes at `scores`, or from `slopes` if they are given.

        `known` is the loss's evaluation at `scores`, if there is one.
        """
        self.model = model
        self.scores = scores
        loss = model.loss

        def unbalanced(rows: slice, scores: Tensor) -> Tensor:
            return loss.slopes(scores, rows) if slopes is None else slopes[rows]

        self._point: DualPoint = unbalanced
        is_plain = True
        if model.mean is not None:
            imbalance = self._imbalance() if known is None else known.imbalance
            sums, sizes = imbalance
            is_plain = bool((sums.abs() <= _BALANCED * (loss.total_weight if loss.coupled else sizes)).all())
            self._point = lambda rows, scores: loss.balanced(unbalanced(rows, scores), imbalance, rows)
        reusable = known is not None and is_plain and not known.is_float32
        self._correlate(known.gradient if known is not None and reusable else None)
        if self.sums.fault:
            raise not_convex(loss.loss)
        if math.isnan(self.sums.value) and not loss.loss._trusted:
            raise ValueError(f"{loss.loss!r} returned NaN during the fit. It must be defined for every score.")

    def _imbalance(self) -> Tensor:
        loss = self.model.loss
        return self.model.sweep(lambda rows, z: (None, [loss.imbalance(self._point(rows, z))]), self.scores).sums[0]

    def _correlate(self, known: Tensor | None) -> None:
        loss = self.model.loss

        def visit(rows: slice, scores: Tensor) -> tuple[Tensor | None, list[Tensor]]:
            duals = self._point(rows, scores)
            value = loss.value(scores, rows)
            fault = loss.fault(scores, rows)
            sums = [value, loss.conjugate(duals, scores, rows), duals.square().sum(), fault]
            return duals if known is None else None, [torch.stack(sums)]

        found = self.model.sweep(visit, self.scores)
        self.correlations = found.correlations if known is None else known
        self.sums = Sums(*found.sums[0].tolist())

    def move(self, change: Tensor) -> None:
        """Move the dual point to the slopes that the loss has, to first order, after the scores fall by `change`."""
        loss = self.model.loss

        def point(rows: slice, scores: Tensor) -> Tensor:
            return loss.slopes(scores, rows) - loss.hessian(scores, rows)(change[rows, :, None])[:, :, 0]

        self._point = point
        self._correlate(None)

    def _conjugate(self, scale: float) -> float:
        def visit(rows: slice, scores: Tensor) -> tuple[None, list[Tensor]]:
            return None, [self.model.loss.conjugate(scale * self._point(rows, scores), scores, rows)]

        return self.sums.conjugate if scale == 1 else float(self.model.sweep(visit, self.scores).sums[0])

    def bound(self, conjugates: Sequence[tuple[float, float]]) -> float:
        """Return the best lower bound over some factors on the dual point, each given with the penalty's conjugate."""
        if not conjugates:
            return -math.inf
        scales = self.model.comm.agree_on(*(scale for scale, _ in conjugates))
        losses = {scale: self._conjugate(scale) for scale in dict.fromkeys(scales)}
        bound = max(-losses[scale] - penalty for scale, (_, penalty) in zip(scales, conjugates, strict=True))
        return -math.inf if math.isnan(bound) else bound


class Refit:
    """Moves a dual point as a Newton step in some coordinates and the intercepts would. `orthogonalised` calls it."""

    def __init__(
        self, dual: SlopesDual, evaluate: Callable[[], Evaluation] | None, shift: Tensor, norms: Tensor
    ) -> None:
        """Prepare to move `dual`. Without `evaluate`, no Hessian is computed.

        `norms` bound each feature's correlation with the dual point.
        """
        self._dual = dual
        self._evaluate = evaluate
        self._shift = shift
        self._norms = norms
        self._first = dual.correlations[:-1].reshape(-1)
        self.doubt = ""

    def __call__(self, coordinates: Tensor) -> Tensor | None:
        dual = self._dual
        if not self._first[coordinates].any():
            return self._first
        if self._evaluate is None:
            return None
        if len(coordinates) > MOST_FREE:
            self.doubt = TOO_MANY
            return None
        change = self._newton_change(coordinates, self._evaluate().gradient)
        if change is None:
            self.doubt = DROPPED
            return None
        dual.move(change)
        of_intercept = math.sqrt(dual.sums.squares * dual.model.data.shape[0])
        norms = torch.cat([self._norms, self._norms.new_full((1,), of_intercept)])
        left = dual.correlations.abs() > _ORTHOGONAL * norms[:, None]
        if left[-1].any() or left[:-1].flatten()[coordinates].any():
            return None
        return dual.correlations[:-1].reshape(-1)

    def _moving(self, coordinates: Tensor, rows: Tensor) -> Tensor:
        """Return the places of the `coordinates` and the intercepts among the flattened `rows` of the parameters."""
        model = self._dual.model
        moving = torch.zeros(model.width + 1, model.loss.outputs, dtype=torch.bool, device=rows.device)
        moving.view(-1)[coordinates] = True
        moving[-1] = model.mean is not None
        if model.loss.coupled:  # a shift of all classes changes nothing, so the last may stand still
            moving[:, -1] &= ~moving.all(1)
        return moving[rows].flatten().nonzero()[:, 0]

    def _newton_change(self, coordinates: Tensor, gradient: Tensor) -> Tensor | None:
        """Return the Newton step's change of the scores, or None if the Hessian's rank cannot be proved."""
        whole = self._dual.model
        scores = self._dual.scores
        loss = whole.loss
        comm = whole.comm
        outputs = whole.loss.outputs
        features = (coordinates // outputs).unique()
        model = whole.on_features(features)
        rows = torch.cat([features, features.new_tensor([whole.width])])
        chosen = self._moving(coordinates, rows)

        def padded(directions: Tensor) -> Tensor:
            full = directions.new_zeros(len(rows) * outputs, directions.shape[1])
            return comm.agree(full.index_copy_(0, chosen, directions))[0]

        def measure(directions: Tensor) -> tuple[Tensor, Tensor]:
            products, small = hessian.measure(model, scores, padded(directions))
            return products[chosen], small

        curved = loss.curvature(scores).any(1).nonzero()[:, 0]
        gram = hessian.hessian(model, scores, curved, scores.new_ones(len(curved)))
        diagonal = gram.diagonal().clamp(min=0)

        def norms_about(origin: Tensor | None) -> Tensor:
            """Return the norms that the columns would have if `origin` had not been subtracted."""
            if origin is None:
                return diagonal[chosen].sqrt()
            return (diagonal + F.pad(origin, (0, 1)).square().outer(diagonal[-outputs:]).flatten())[chosen].sqrt()

        given = None if model.mean is None else model.mean + self._shift[features]
        space = whiten(gram[chosen][:, chosen], norms_about(model.mean), norms_about(given), measure, comm)
        step = padded(space.solve(gradient[rows].flatten()[chosen, None]))
        return model.scores(step.view(-1, outputs)) if space.proven else None
