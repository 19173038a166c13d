"""The penalty's side of a primal certificate: from a dual point and its correlations to a lower bound."""

from collections.abc import Callable

from torch import Tensor

from .._compute import backend
from .._objectives.terms import LOWER, UPPER, Terms

MOST_FREE = 4096  # unpenalised coordinates whose Gram matrix a certificate may factorise
DROPPED = "the unpenalised features are too nearly dependent for a proof. Centre them, drop some, or add a penalty"
TOO_MANY = f"over {MOST_FREE:,} coefficients are unpenalised, which is too many for a proof. Add a penalty"


def feasible_scales(terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
    """Factors on a dual point that make the penalty's conjugate finite. Unpenalised coordinates are not looked at."""
    if not terms.sparse:
        return [1.0]
    shapes = [terms.cone(), terms.cone(values)] if terms.boxed else [terms]
    scales = [backend(gradient).feasible_scale(shape, gradient) for shape in shapes]
    return [*scales, 1.0] if terms.strongly_convex else scales


def best_bound(terms: Terms, gradient: Tensor, scales: list[float], loss_bounds: list[float]) -> float:
    """The dual objective at the best of some multiples of a dual point, given the loss's part of each."""
    conjugate = backend(gradient).conjugate
    return max(bound - conjugate(terms, gradient, scale) for scale, bound in set(zip(scales, loss_bounds, strict=True)))


def orthogonalised(
    terms: Terms, values: Tensor, gradient: Tensor, refit: Callable[[Tensor], Tensor | None]
) -> Tensor | None:
    """The correlations of a dual point that is orthogonal to the unpenalised columns, or None if none is found.

    `refit` makes one for the coordinates that it is given. One that a bound holds may correlate in that direction.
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
