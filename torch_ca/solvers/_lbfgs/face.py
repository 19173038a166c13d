"""The smooth piece of the objective that a point lies on, or is heading for."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.terms import Terms


class Face(NamedTuple):
    gradient: Tensor  # the objective's gradient in the free coordinates
    free: Tensor | None = None  # 1 for a free coordinate, and 0 for the others
    settling: Tensor | None = None  # the step of the others
    lower: Tensor | None = None  # the piece's edges
    upper: Tensor | None = None


def group_norms(terms: Terms, values: Tensor) -> Tensor:
    return terms.group_sums(values * values).sqrt()


def face_at(terms: Terms, values: Tensor, gradient: Tensor, diagonal: Tensor) -> Face:
    """Find by a proximal gradient step which coordinates stay at a kink or a bound, and the signs of the others."""
    l1, l2, _, lower, upper, radius = terms.fields
    smooth = torch.addcmul(gradient, l2, values)
    if terms.is_unconstrained:
        return Face(smooth)
    target = terms.prox(diagonal * values - gradient, diagonal)
    side = target.sign()
    kinked = l1 + radius > 0 if terms.groups is None else l1 > 0
    free = terms.interior(target) & ~(kinked & (values * side < 0))
    smooth.addcmul_(l1, side)
    if terms.groups is not None:
        norms = group_norms(terms, values)
        heading = torch.where(norms > 0, values / norms, (target / group_norms(terms, target)).nan_to_num(0.0))
        smooth.addcmul_(radius, heading)
    if terms.sparse:
        lower = torch.where(free & kinked & (side > 0), lower.clamp(min=0), lower)
        upper = torch.where(free & kinked & (side < 0), upper.clamp(max=0), upper)
    weights = free.double()
    return Face(smooth.mul_(weights), weights, (target - values) * (1 - weights), lower, upper)
