"""The sums and gaps behind a certificate. Groups and entropy are left to the tensor operations."""

import numpy as np
import torch
from torch import Tensor

from ..._math.terms import Terms
from .. import tensor
from .jit import helper, kernel
from .primitives import Array, Term, prox, slack, term_of
from .products import array


@helper
def _value(term: Term, a: float) -> float:
    return term[0] * abs(a) + (0.5 * term[1] * a - term[2]) * a


@helper
def _conjugate(term: Term, rhs: float, reach: float) -> float:
    best = prox(term, rhs, 0.0, reach)
    return rhs * best - _value(term, best)


@kernel
def _gaps(table: Array, values: Array, gradient: Array, objective: float, out: Array) -> None:
    for j in range(values.size):
        term = term_of(table, j)
        a = values[j]
        slope = gradient[j]
        out[j] = -slack(term, a, slope)
        if out[j] >= 0.0:
            reach = objective / term[0] if term[0] > 0.0 else objective
            out[j] = max(0.0, a * slope + _value(term, a) + _conjugate(term, -slope, reach))


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    if not terms.is_plain:
        return tensor.gaps(terms, values, gradient, objective)
    out = np.empty(len(values))
    _gaps(array(terms.table), array(values), array(gradient), objective, out)
    return torch.from_numpy(out)


@kernel
def _total(table: Array, vector: Array, conjugate: bool, scale: float) -> float:
    total = 0.0
    for j in range(vector.size):
        term = term_of(table, j)
        total += _conjugate(term, -scale * vector[j], 0.0) if conjugate else _value(term, vector[j])
    return total


def penalty(terms: Terms, values: Tensor) -> float:
    if terms.is_plain:
        return _total(array(terms.table), array(values), False, 1.0)
    if terms.entropy and not values.any():
        return 0.0
    return sum(tensor.penalty(terms[piece], values[piece]) for piece in terms.pieces(len(values)))


def conjugate(terms: Terms, gradient: Tensor, scale: float) -> float:
    if terms.is_plain:
        return _total(array(terms.table), array(gradient), True, scale)
    return sum(tensor.conjugate(terms[piece], gradient[piece], scale) for piece in terms.pieces(len(gradient)))


@kernel
def _feasible_scale(table: Array, gradient: Array) -> float:
    scale = 1.0
    for j in range(gradient.size):
        l1, _, _, lower, upper = term_of(table, j)
        if scale * abs(gradient[j]) > l1 > 0.0 and (upper > 0.0 if gradient[j] < 0.0 else lower < 0.0):
            scale = l1 / abs(gradient[j])
    return scale


def duality(terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
    if not terms.is_plain:
        return tensor.duality(terms, values, gradient)
    table = array(terms.table)
    slopes = array(gradient)
    scale = _feasible_scale(table, slopes) if terms.sparse else 1.0
    scaled = _total(table, slopes, True, scale)
    whole = scaled if scale == 1 else _total(table, slopes, True, 1.0)
    return [_total(table, array(values), False, 1.0), float(values @ gradient), scale, scaled, whole]
