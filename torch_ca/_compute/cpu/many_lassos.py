"""Coordinate descent for many targets on one Gram matrix. Each has a row of values and of gradients."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operands import Lassos
from ..threads import side_by_side
from .jit import helper, kernel
from .primitives import Array, add_rows, prox, term_of

_TILE_BYTES = 2**18  # of gradients, which stay in a core's own cache while the Gram matrix streams past
_FEATURES_AT_A_TIME = 48  # whose rows of the Gram matrix stay in that cache from one target to the next
_MOST_IN_TILE = 32  # targets; smaller tiles share out more evenly among threads


@helper
def _certify(lassos: Any, t: int, figures: Array) -> None:
    """The dual point is the residual: scaled into the kinks, or as it is if the penalty is curved throughout."""
    _, table, norms, correlations, baselines, factors, values, gradients = lassos
    explained = correlated = penalty = conjugate = squares = length = 0.0
    scale = 1.0
    for j in range(values.shape[1]):
        l1, l2, _, lower, upper = term_of(table, j)
        l1 *= factors[t]
        l2 *= factors[t]
        value = values[t, j]
        gradient = gradients[t, j]
        explained += value * gradient
        correlated += value * correlations[t, j]
        penalty += l1 * abs(value) + 0.5 * l2 * value * value
        squares += (norms[j] * value) ** 2
        length += abs(value)
        if (gradient < -l1 and upper > 0.0) or (gradient > l1 and lower < 0.0):
            scale = min(scale, l1 / abs(gradient))
            conjugate += (abs(gradient) - l1) ** 2 / (2 * l2) if l2 > 0.0 else math.inf
    energy = max(0.0, 2 * baselines[t] - correlated + explained)
    figures[t, 0] = energy / 2 + penalty
    figures[t, 1] = max(scale * (energy * (1 - scale / 2) - explained), energy / 2 - explained - conjugate)
    figures[t, 2] = math.sqrt(squares)
    figures[t, 3] = length


@helper
def _step_through(lassos: Any, t: int, first: int, last: int, scratch: Array) -> None:
    """Steps need only these features' own gradients. The others follow afterwards, by several rows at a time."""
    gram, table, _, _, _, factors, values, gradients = lassos
    slopes = scratch[0]
    changes = scratch[1]
    for j in range(first, last):
        slopes[j] = gradients[t, j]
        changes[j] = 0.0
    for j in range(first, last):
        l1, l2, _, lower, upper = term_of(table, j)
        before = values[t, j]
        if before == 0.0 and abs(slopes[j]) <= l1 * factors[t]:
            continue
        term = l1 * factors[t], l2 * factors[t], 0.0, lower, upper
        values[t, j] = prox(term, gram[j, j] * before - slopes[j], gram[j, j], 0.0)
        change = changes[j] = values[t, j] - before
        for later in range(np.uint64(j + 1), np.uint64(last)):
            slopes[later] += change * gram[j, later]
    add_rows(gram, changes, gradients[t], first, last)


@kernel
def _descend(lassos: Any, goals: Array, passes: int, live: Array, figures: Array, scratch: Array) -> None:
    size = scratch.shape[1]
    count = live.size
    for done in range(passes + 1):
        kept = 0
        for k in range(count):
            t = live[k]
            _certify(lassos, t, figures)
            live[kept] = t
            kept += figures[t, 0] - figures[t, 1] > goals[t]
        count = kept
        if count == 0 or done == passes:
            return
        for first in range(0, size, _FEATURES_AT_A_TIME):
            for k in range(count):
                _step_through(lassos, live[k], first, min(first + _FEATURES_AT_A_TIME, size), scratch)


@kernel
def _refresh(lassos: Any, tile: Array) -> None:
    gram, _, _, correlations, _, _, values, gradients = lassos
    size = values.shape[1]
    for t in tile:
        for j in range(size):
            gradients[t, j] = -correlations[t, j]
    for first in range(0, size, _FEATURES_AT_A_TIME):
        for t in tile:
            add_rows(gram, values[t], gradients[t], first, min(first + _FEATURES_AT_A_TIME, size))


def _by_tiles(lassos: Lassos, work: Callable[[tuple[Array, ...], Array], None]) -> None:
    """Give `work` the arrays and a tile of targets, on all threads."""
    count, size = lassos.values.shape
    tile = max(1, min(_MOST_IN_TILE, _TILE_BYTES // (8 * size)))
    arrays = tuple(part.numpy() for part in lassos)
    side_by_side(lambda k: work(arrays, np.arange(k * tile, min(count, (k + 1) * tile))), -(-count // tile))


def refresh(lassos: Lassos) -> None:
    """Compute the gradients from the values. Only the rows of the features in use are read."""
    _by_tiles(lassos, _refresh)


def descend(lassos: Lassos, goals: Tensor, passes: int) -> Tensor:
    count, size = lassos.values.shape
    figures = np.empty((count, 4))
    _by_tiles(lassos, lambda arrays, tile: _descend(arrays, goals.numpy(), passes, tile, figures, np.empty((2, size))))
    return torch.from_numpy(figures)
