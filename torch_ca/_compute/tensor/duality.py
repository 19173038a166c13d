"""The separable terms' part of a certificate, as tensor operations."""

import torch
from torch import Tensor

from ..._math.terms import Terms


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    return terms.gaps(values, gradient, objective)


def penalty(terms: Terms, values: Tensor) -> float:
    return float(terms.values(values).sum())


def conjugate(terms: Terms, gradient: Tensor, scale: float) -> float:
    return float(terms.conjugates(-scale * gradient).sum())


def duality(terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
    whole = terms.conjugates(-gradient).sum()
    scale = terms.feasible_scale(-gradient) if terms.sparse else None
    scaled = [whole.new_ones(()), whole] if scale is None else [scale, terms.conjugates(-scale * gradient).sum()]
    return torch.stack([terms.values(values).sum(), values @ gradient, *scaled, whole]).tolist()
