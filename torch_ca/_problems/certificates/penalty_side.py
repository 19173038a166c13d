"""The penalty's side of a primal certificate: from a dual point and its correlations to a lower bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._compute import backend
from ..._math.terms import LOWER, UPPER, Terms

MOST_FREE = 4096  # unpenalised coordinates whose Gram matrix a certificate may factorise
DROPPED = "the unpenalised features are too nearly dependent for a proof. Centre them, drop some, or add a penalty"
TOO_MANY = f"over {MOST_FREE:,} coefficients are unpenalised, which is too many for a proof. Add a penalty"


class PenaltySide(NamedTuple):
    penalty: float  # g(values)
    explained: float  # values·gradient
    conjugates: list[tuple[float, float]]  # the factors on a dual point that make g* finite, each with g* there
    size: float = 0.0

    def estimated_gap(self, excess: float) -> float:
        """Estimate the gap at the loss's own slopes, with no pass. `excess` is the loss above its least value."""
        return min(
            abs(self.penalty + scale * self.explained + conjugate) + (1 - scale) ** 2 * excess
            for scale, conjugate in self.conjugates
        )


def penalty_side(
    terms: Terms, values: Tensor, gradient: Tensor, space: FeatureSpace | None = None, size: float = 0.0
) -> PenaltySide:
    """Return the penalty's part of a certificate, ignoring unpenalised coordinates.

    Where features have owners, one collective joins the owners' parts, and also their norms `size`.
    """
    loops = backend(values)
    penalty, explained, scale, scaled, whole = loops.duality(terms, values, gradient)
    if space is not None and space.is_split:
        # g* grows along a ray, so an owner's value bounds it at any smaller factor.
        figures = np.array(space.each(scale, penalty, explained, scaled, whole, size**2))
        scale = float(figures[:, 0].min())
        penalty, explained, scaled, whole, square = figures[:, 1:].sum(0).tolist()
        size = math.sqrt(square)
    conjugates = [(scale, scaled)]
    if terms.sparse and terms.boxed:
        scales = [loops.duality(cone, values, gradient)[2] for cone in (terms.cone(), terms.cone(values))]
        conjugates = [(scale, loops.conjugate(terms, gradient, scale)) for scale in scales]
    if terms.sparse and terms.strongly_convex:
        conjugates.append((1.0, whole))
    return PenaltySide(penalty, explained, conjugates, size)


def orthogonalised(
    terms: Terms, values: Tensor, gradient: Tensor, refit: Callable[[Tensor], Tensor | None]
) -> Tensor | None:
    """Return the correlations of a dual point orthogonal to the unpenalised columns, or None if none is found.

    `refit` makes such a point for the coordinates that it is given. A coordinate at a bound may keep a correlation that
    pushes it against that bound.
    """
    free = terms.free(len(values))
    lower, upper = (terms[free].fields[side] for side in (LOWER, UPPER))
    held = ((values[free] == lower) & (gradient[free] > 0)) | ((values[free] == upper) & (gradient[free] < 0))
    held |= lower == upper
    for _ in range(4):
        corrected = refit(free[~held])
        if corrected is None:
            return None
        wrong = held & (((corrected[free] < 0) & upper.isinf()) | ((corrected[free] > 0) & lower.isinf()))
        if not wrong.any():
            return corrected
        held &= ~wrong
    return None
