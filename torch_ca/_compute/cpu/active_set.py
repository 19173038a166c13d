"""The working set's block solver as one kernel, for blocks so small that tensor calls would dominate."""

import math

import numpy as np
from torch import Tensor

from ..._math.terms import Terms
from .jit import helper, kernel
from .primitives import Array, add_line, prox, shuffle, term_of
from .products import array

_DAMPING = 1e-12


@helper
def _prefix_dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for k in range(np.uint64(count)):
        total += left[k] * right[k]
    return total


@helper
def _factorise(gram: Array, table: Array, free: Array, count: int, factor: Array) -> None:
    """Four rows at a time, which share their reads of the rows above."""
    for top in range(0, count, 4):
        p = min(top + 1, count - 1)
        q = min(top + 2, count - 1)
        r = min(top + 3, count - 1)
        for j in range(top):
            a = b = c = d = 0.0
            for k in range(np.uint64(j)):
                above = factor[j, k]
                a = a + factor[top, k] * above
                b = b + factor[p, k] * above
                c = c + factor[q, k] * above
                d = d + factor[r, k] * above
            column = free[j]
            inverse = 1.0 / factor[j, j]
            factor[top, j] = (gram[free[top], column] - a) * inverse
            factor[p, j] = (gram[free[p], column] - b) * inverse
            factor[q, j] = (gram[free[q], column] - c) * inverse
            factor[r, j] = (gram[free[r], column] - d) * inverse
        for i in range(top, r + 1):
            for j in range(top, i):
                factor[i, j] = (gram[free[i], free[j]] - _prefix_dot(factor[i], factor[j], j)) / factor[j, j]
            diagonal = gram[free[i], free[i]] + term_of(table, free[i])[1]
            pivot = max(diagonal - _prefix_dot(factor[i], factor[i], i), 0.0) + _DAMPING * diagonal
            factor[i, i] = math.sqrt(pivot) if pivot > 0.0 else 1.0


@helper
def _drop(factor: Array, free: Array, count: int, gone: int) -> None:
    """Remove a row of the factor, and rotate the rest back into a triangle."""
    for i in range(gone, count - 1):
        free[i] = free[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(gone, count - 1):
        length = math.hypot(factor[j, j], factor[j, j + 1])
        cosine = factor[j, j] / length
        sine = factor[j, j + 1] / length
        for i in range(j, count - 1):
            left = factor[i, j]
            right = factor[i, j + 1]
            factor[i, j] = cosine * left + sine * right
            factor[i, j + 1] = cosine * right - sine * left


@helper
def _limit(table: Array, j: int, value: float, direction: float) -> float:
    """The first kink or bound in that direction."""
    l1, _, _, lower, upper = term_of(table, j)
    if l1 > 0.0 and value * direction < 0.0:
        return min(max(0.0, lower), upper)
    return upper if direction > 0.0 else lower


@helper
def _solve_face(gram: Array, table: Array, values: Array, gradient: Array, count: int, space: tuple[Array, ...]) -> int:
    """Minimise over the free coordinates, dropping each that meets a kink or a bound. Returns the solves taken."""
    _, free, factor, step, product = space
    _factorise(gram, table, free, count, factor)
    for solves in range(1, count + 1):
        for i in range(count):
            j = free[i]
            l1, l2, linear, _, _ = term_of(table, j)
            slope = gradient[j] + l2 * values[j] - linear + math.copysign(l1, values[j])
            step[i] = (-slope - _prefix_dot(factor[i], step, i)) / factor[i, i]
        for i in range(count - 1, -1, -1):
            step[i] /= factor[i, i]
            for k in range(np.uint64(i)):
                step[k] -= factor[i, k] * step[i]
        length = 1.0
        blocked = -1
        slope = 0.0
        curvature = 0.0
        product[:] = 0.0
        for i in range(count):
            add_line(gram, free[i], step[i], product)
        for i in range(count):
            j = free[i]
            room = (_limit(table, j, values[j], step[i]) - values[j]) / step[i]
            if step[i] != 0.0 and room < length:
                length = room
                blocked = i
            l1, l2, linear, _, _ = term_of(table, j)
            slope += step[i] * (gradient[j] + l2 * values[j] - linear + math.copysign(l1, values[j]))
            curvature += step[i] * (step[i] * l2 + product[j])
        if not slope + 0.5 * length * curvature < 0.0:  # rounding has spoilt the factor
            return solves
        for i in range(count):
            j = free[i]
            limit = _limit(table, free[i], values[free[i]], step[i])
            after = values[j] + length * step[i]
            after = min(after, limit) if step[i] > 0.0 else max(after, limit)
            if i == blocked:
                after = limit
            values[j] = after
        for j in range(np.uint64(gradient.size)):
            gradient[j] += length * product[j]
        if blocked < 0:
            return solves
        _drop(factor, free, count, blocked)
        count -= 1
    return count


@kernel
def _minimise(
    gram: Array, table: Array, values: Array, gradient: Array, ratio: float, seed: int, space: tuple[Array, ...]
) -> float:
    order = space[0]
    free = space[1]
    size = values.size
    state = np.uint64(seed)
    goal = 0.0
    effort = 0.0
    on_solves = 0.0
    for done in range(2000):
        state = shuffle(order, size, state)
        moved = 0.0
        noise = 0.0
        count = 0
        for j in order:
            term = term_of(table, j)
            before = values[j]
            curvature = gram[j, j]
            after = prox(term, curvature * before - gradient[j], curvature, 0.0)
            if after != before:
                values[j] = after
                moved += curvature * (after - before) ** 2
                add_line(gram, j, after - before, gradient)
                effort += size
            noise += 1e-30 * curvature * after * after
            if term[3] < after < term[4] and (after != 0.0 or term[0] == 0.0):
                free[count] = j
                count += 1
        goal = ratio * moved if done == 0 else goal
        if moved <= max(goal, noise):
            break
        effort += 40 * size
        factorising = count**2 * (count / 12 + 10)  # in the time of one entry of a pass
        if done > 1 and effort >= on_solves + factorising:
            solves = _solve_face(gram, table, values, gradient, count, space)
            on_solves += factorising + solves * count * (size + 4 * count) / 4
    return effort + on_solves


def minimise(gram: Tensor, terms: Terms, values: Tensor, gradient: Tensor, ratio: float, seed: int) -> float:
    size = len(values)
    space = np.arange(size), np.empty(size, np.int64), np.empty((size, size)), np.empty(size), np.empty(size)
    return _minimise(array(gram), array(terms.table), values.numpy(), gradient.numpy(), ratio, seed, space)
