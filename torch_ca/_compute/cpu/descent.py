"""Coordinate steps: on a Gram matrix (`recur`), and on the columns themselves (`sweep`, `descend`)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._math.terms import RADIUS, Terms
from ..operands import Columns, Momentum, Steps
from .damped import damped_sweep
from .jit import helper, kernel
from .primitives import (
    Array,
    add_line,
    dot,
    entropy_prox,
    misses_cache,
    prefetch,
    prefetch_own_row,
    prefetch_row,
    prefetch_shared_vector,
    prefetch_span,
    prox,
    shuffle,
    slack,
    span,
    term_of,
    weighted_dot,
)
from .products import array

_NO_INDEX = np.empty(0, np.int64)
_NO_BASIS = np.empty((0, 2))
_NO_INVERSES = np.empty((0, 0, 0))
# Visits ahead. A line's place is needed to fetch the line, and the line to fetch what it reads.
_PLACE_AHEAD = 12
_LINE_AHEAD = 5
_SHARED_VECTOR_AHEAD = 2
_VISIT = 16.0  # what visiting a coordinate costs, in entries
_NO_MOMENTUM = (np.empty(0),) * 4


@kernel
def _recur(gram: Array, terms: Any, steps: Any, values: Array, gradient: Array, momentum: Any, after: Array) -> float:
    table, groups, entropy = terms
    positions, curvatures, starts, inverses = steps
    carried, carried_gradient, blend, carry = momentum
    moved = 0.0
    for t in range(curvatures.size):
        first, last = (starts[t], starts[t + 1]) if starts.size else (t, t + 1)
        curvature = curvatures[t]
        for k in range(first, last):
            j = positions[k]
            term = term_of(table, j)
            slope = gradient[j] + (blend[t] * carried_gradient[j] if blend.size else 0.0)
            if inverses.size:
                after[k - first] = slope + term[1] * values[j] - term[2]
            elif entropy:
                after[k - first] = entropy_prox(term, curvature * values[j] - slope, curvature, values[j])
            else:
                after[k - first] = prox(term, curvature * values[j] - slope, curvature, 0.0)
        begin = first
        while groups.size and begin < last:  # shrink each group towards zero
            j = positions[begin]
            end = begin
            squares = 0.0
            while end < last and groups[positions[end]] == groups[j]:
                squares += after[end - first] ** 2
                end += 1
            if squares > 0.0:
                radius = table[j if table.shape[0] > 1 else 0, RADIUS]
                factor = max(0.0, 1.0 - radius / ((curvature + term_of(table, j)[1]) * math.sqrt(squares)))
                for k in range(begin, end):
                    after[k - first] *= factor
            begin = end
        for k in range(first, last):
            j = positions[k]
            value = after[k - first]
            if inverses.size:
                value = values[j]
                for other in range(last - first):
                    value -= inverses[t, k - first, other] * after[other]
            change = value - values[j]
            if change != 0.0:
                values[j] = value
                moved += curvature * change * change
                add_line(gram, j, change, gradient)
                if blend.size:
                    carried[j] += carry[t] * change
                    add_line(gram, j, carry[t] * change, carried_gradient)
    return moved


def recur(
    gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor, momentum: Momentum | None = None
) -> float:
    return _recur(
        array(gram),
        (array(terms.table), array(terms.groups, _NO_INDEX), terms.entropy),
        (
            array(steps.positions),
            array(steps.curvatures),
            array(steps.starts, _NO_INDEX),
            array(steps.inverses, _NO_INVERSES),
        ),
        values.numpy(),
        gradient.numpy(),
        _NO_MOMENTUM if momentum is None else tuple(part.numpy() for part in momentum),
        np.empty(len(values)),
    )


@helper
def _pass(
    lines: Any, problem: Any, order: Array, count: int, point: Any, replicas: float, resting: float, rate: float
) -> Any:
    """Visit the first `count` of `order`. Drop those with more slack than `resting`, and move to the front those whose
    progress for each entry read is above `rate`. Returns the progress, the entries, the worst slope, and both counts.
    """
    table, entropy, curvatures, weights, basis, core = problem
    values, shared_vector, correction = point
    correction0 = correction[0]
    correction1 = correction[1]
    moved = 0.0
    entries = 0.0
    worst = 0.0
    active = 0
    hot = 0
    shared_vector_is_far = misses_cache(lines, shared_vector)
    for k in range(count):
        j = order[k]
        if k + _PLACE_AHEAD < count:
            later = order[k + _PLACE_AHEAD]
            prefetch_span(lines, later)
            prefetch_row(values, later)
            prefetch_row(curvatures, later)
            prefetch_own_row(table, later)
            prefetch_own_row(basis, later)
            prefetch(lines, order[k + _LINE_AHEAD])
            if shared_vector_is_far:
                prefetch_shared_vector(lines, (order[k + _SHARED_VECTOR_AHEAD], shared_vector))
        first, last = span(lines, j)
        cost = _VISIT + np.float64(last - first)
        entries += cost
        slope = weighted_dot(lines, j, shared_vector, weights) if weights.size else dot(lines, j, shared_vector)
        if basis.size:
            slope += basis[j, 0] * correction0 + basis[j, 1] * correction1
        term = term_of(table, j)
        curvature = replicas * curvatures[j]
        before = values[j]
        if entropy:
            after = entropy_prox(term, curvature * before - slope, curvature, before)
        else:
            rest = slack(term, before, slope)
            if rest > resting:
                continue
            worst = max(worst, -rest)
            after = prox(term, curvature * before - slope, curvature, 0.0)
        order[active] = j
        active += 1
        if after != before:
            values[j] = after
            change = replicas * (after - before)
            progress = curvature * (after - before) ** 2
            moved += progress
            add_line(lines, j, change, shared_vector)
            if basis.size:
                correction0 += change * (core[0, 0] * basis[j, 0] + core[0, 1] * basis[j, 1])
                correction1 += change * (core[1, 0] * basis[j, 0] + core[1, 1] * basis[j, 1])
            if progress > rate * cost:
                order[active - 1] = order[hot]
                order[hot] = j
                hot += 1
    correction[0] = correction0
    correction[1] = correction1
    return moved, entries, worst, active, hot


@kernel
def _descend(
    lines: Any, problem: Any, order: Array, point: Any, replicas: float, passes: int, ratio: float, seed: int
) -> float:
    """With a negative `seed`, one pass in the given order, which returns its progress.

    Otherwise passes are shuffled, and drop the coordinates that have come to rest. Between full passes, those that
    gained most for their cost are revisited while that pays: a few short, correlated columns often hold up the rest.
    Returns the last full pass's progress over the first's.
    """
    count = order.size
    hot = 0
    state = np.uint64(seed)
    resting = math.inf
    first = 0.0
    last = 0.0
    budget = 0.0
    rate = math.inf
    extra = 0.0
    while True:
        full = hot == 0
        if seed >= 0:
            state = shuffle(order, count if full else hot, state)
        limits = (resting, rate) if full else (math.inf, math.inf)
        moved, entries, worst, active, found = _pass(
            lines, problem, order, count if full else hot, point, replicas, *limits
        )
        if seed < 0 or entries == 0.0:
            return moved
        if rate == math.inf:
            first = moved
            budget = passes * entries
        budget -= entries
        if full:
            count = active
            resting = 0.5 * worst
            last = moved
            rate = moved / entries
            hot = found
            extra = entries
        else:
            extra -= entries
            hot = hot if extra > 0.0 and moved > rate * entries else 0
        if last <= ratio * first or budget <= 0.0:
            return last / first if first else 0.0


def _operands(columns: Columns) -> tuple[Any, Any]:
    terms = columns.terms
    return columns.lines.arrays, (
        array(terms.table),
        terms.entropy,
        array(columns.curvature),
        array(columns.weights),
        array(columns.basis, _NO_BASIS),
        array(columns.core),
    )


def sweep(
    columns: Columns, order: Tensor, values: Tensor, shared_vector: Tensor, correction: Tensor, replicas: float = 1.0
) -> float:
    if columns.damping is not None:
        return damped_sweep(columns, order, values, shared_vector, correction, replicas)
    point = values.numpy(), shared_vector.numpy(), correction.numpy()
    return _descend(*_operands(columns), array(order), point, float(replicas), 1, 0.0, -1)


def descend(
    columns: Columns,
    order: Tensor,
    values: Tensor,
    shared_vector: Tensor,
    correction: Tensor,
    passes: int,
    ratio: float,
    seed: int,
    replicas: float = 1.0,
) -> float:
    point = values.numpy(), shared_vector.numpy(), correction.numpy()
    return _descend(*_operands(columns), order.numpy().copy(), point, float(replicas), passes, ratio, seed)


@kernel
def _deal(buckets: Array, size: int, limit: int, updates: int, seed: int, order: Array, within: Array) -> int:
    count = 0
    state = np.uint64(seed)
    for bucket in buckets:
        members = min(size, limit - bucket * size)
        for k in range(members):
            within[k] = bucket * size + k
        for k in range(-(-updates * members // size)):
            if k % members == 0:
                state = shuffle(within, members, state)
            order[count] = within[k % members]
            count += 1
    return count


def deal(buckets: Array, size: int, limit: int, updates: int, seed: int) -> Tensor:
    """The coordinates, below `limit`, of each bucket in turn: `updates` from a full one, in random order."""
    order = np.empty(len(buckets) * updates, np.int64)
    return torch.from_numpy(order[: _deal(buckets, size, limit, updates, seed, order, np.empty(size, np.int64))])
