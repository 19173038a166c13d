"""SySCD's sweep: dual coordinate steps on a replica whose features are each damped by their own factor."""

from typing import Any

import numpy as np
from torch import Tensor

from ..operands import Columns
from .jit import helper, kernel
from .primitives import (
    Array,
    _by_storage,
    dot,
    entropy_prox,
    index_at,
    mark_at,
    misses_cache,
    prefetch,
    prefetch_own_row,
    prefetch_row,
    prefetch_shared_vector,
    prefetch_span,
    prox,
    span,
    term_of,
    value_at,
)
from .products import array

_NO_BASIS = np.empty((0, 2))
# Visits ahead. A row's place is needed to fetch the row, and the row to fetch the weights that it reads.
_PLACE_AHEAD = 12
_ROW_AHEAD = 5
_WEIGHTS_AHEAD = 2


def _scalar_dot(rows: Any, j: int, weights: Array) -> float:
    """Two sums in a fixed order. Left free, the compiler uses vector gathers, which make a sweep a third slower."""
    values, indices, _ = rows
    entry, last = span(rows, j)
    even = odd = 0.0
    while entry + np.uint64(1) < last:
        following = entry + np.uint64(1)
        even += values[entry] * weights[indices[entry]]
        odd += values[following] * weights[indices[following]]
        entry += np.uint64(2)
    if entry < last:
        even += values[entry] * weights[indices[entry]]
    return even + odd


_sparse_dot = helper(_scalar_dot, fastmath={"contract"})
# Of (row, weights).
_score = _by_storage(lambda rows, j: dot(rows, j[0], j[1]), lambda rows, j: _sparse_dot(rows, j[0], j[1]))


@kernel
def _sweep(rows: Any, problem: Any, damping: Any, order: Array, point: Any, replicas: float) -> float:
    table, entropy, curvatures, basis, core = problem
    marks, factors, marked_curvatures, marked_replicas = damping
    duals, weights, correction = point
    correction0 = correction[0]
    correction1 = correction[1]
    progress = 0.0
    weights_are_far = misses_cache(rows, weights)
    marks_are_far = misses_cache(rows, marks)
    for k in range(order.size):
        if k + _PLACE_AHEAD < order.size:
            later = order[k + _PLACE_AHEAD]
            prefetch_span(rows, later)
            prefetch_row(duals, later)
            prefetch_row(curvatures, later)
            prefetch_row(marked_curvatures, later)
            prefetch_own_row(table, later)
            prefetch_own_row(basis, later)
            prefetch(rows, order[k + _ROW_AHEAD])
            if weights_are_far:
                prefetch_shared_vector(rows, (order[k + _WEIGHTS_AHEAD], weights))
            if marks_are_far:
                prefetch_shared_vector(rows, (order[k + _WEIGHTS_AHEAD], marks))
        j = order[k]
        score = _score(rows, (j, weights))
        if basis.size:
            score += basis[j, 0] * correction0 + basis[j, 1] * correction1
        term = term_of(table, j)
        curvature = replicas * curvatures[j] + marked_replicas * marked_curvatures[j]
        before = duals[j]
        if entropy:
            after = entropy_prox(term, curvature * before - score, curvature, before)
        else:
            after = prox(term, curvature * before - score, curvature, 0.0)
        if after == before:
            continue
        duals[j] = after
        change = after - before
        progress += curvature * change * change
        first, last = span(rows, j)
        for entry in range(first, last):
            i = index_at(rows, (j, entry))
            weights[i] += change * factors[mark_at(rows, (marks, i))] * value_at(rows, (j, entry))
        if basis.size:
            correction0 += marked_replicas * change * (core[0, 0] * basis[j, 0] + core[0, 1] * basis[j, 1])
            correction1 += marked_replicas * change * (core[1, 0] * basis[j, 0] + core[1, 1] * basis[j, 1])
    correction[0] = correction0
    correction[1] = correction1
    return progress


def damped_sweep(
    columns: Columns, order: Tensor, duals: Tensor, weights: Tensor, correction: Tensor, replicas: float
) -> float:
    """Serve `sweep` for columns that have a `Damping`."""
    assert columns.damping is not None and columns.weights is None
    terms = columns.terms
    basis = array(columns.basis, _NO_BASIS)
    problem = array(terms.table), terms.entropy, array(columns.curvature), basis, array(columns.core)
    damping = *map(array, columns.damping[:3]), float(columns.damping.replicas)
    point = duals.numpy(), weights.numpy(), correction.numpy()
    return _sweep(columns.lines.arrays, problem, damping, array(order), point, float(replicas))
