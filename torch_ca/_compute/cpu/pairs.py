"""Sequential minimal optimisation for many small hinge-loss problems, one for each pair of classes.

Each minimises aᵀ·K·a/2 − y·a with Σ a = 0 and 0 ≤ y·a ≤ cost. A step moves the two coordinates that second-order
selection picks (Fan, Chen and Lin, 2005). The samples are sorted by class, so a pair's are two ranges.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..._math.kernel_functions import LEAST_EXPONENT, Kernel
from ..threads import side_by_side, thread_count
from .jit import helper, kernel
from .primitives import Array, bits_of, from_bits

_GIVEN, _RBF, _POLYNOMIAL = range(3)
_INDEX = 2**16 - 1  # the bits of a key that hold a position
_BLOCKED = 1e150  # added to the gradient of a coordinate that cannot move that way
_STEPS_EACH = 300  # for each sample, at most; a problem that needs more is left to the working set
_TINY = 100  # samples, up to which full precision costs next to nothing


@helper
def _key(value: float, position: int) -> int:
    """An integer that sorts as `value` does. A maximum of integers vectorises, and a search for its place does not."""
    bits = bits_of(value)
    return ((bits ^ ((bits >> 63) & (2**63 - 1))) & ~_INDEX) | position


@helper
def _exp(x: float) -> float:
    """For x ≤ 0. The library's own does not vectorise."""
    power = np.int32(x * 1.4426950408889634 - 0.5)
    r = x - power * 0.6931471805599453
    total = 1.0
    for inverse in (1 / 12, 1 / 11, 1 / 10, 1 / 9, 1 / 8, 1 / 7, 1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0):
        total = 1.0 + total * (r * inverse)
    return total * from_bits((np.int64(power) + 1023) << 52)


@helper
def _fill(row: Array, sample: int, source: Array, squares: Array, form: Any, first: int) -> None:
    """Kernel values between `sample` and the samples from `first` on. `source` is K, or the features by columns."""
    kind, gamma, coef0, degree = form
    count = row.size
    if kind == _GIVEN:
        given = source[sample, first:]
        for k in range(count):
            row[k] = given[k]
        return
    row[:] = 0.0
    for feature in range(source.shape[0]):
        factor = source[feature, sample]
        column = source[feature, first:]
        for k in range(count):
            row[k] += factor * column[k]
    own = squares[sample]
    others = squares[first:]
    if kind == _RBF:
        for k in range(count):
            row[k] = _exp(min(0.0, max(LEAST_EXPONENT, gamma * (2 * row[k] - own - others[k]))))
    else:
        for k in range(count):
            row[k] = (gamma * row[k] + coef0) ** degree


@helper
def _certify(a: Array, gradient: Array, signed: Array, figures: Array) -> None:
    """Write the objective, the dual bound, the intercept and Σ |a|. `signed` is y·cost."""
    total = 0.0
    free = 0
    low = -_BLOCKED
    high = _BLOCKED
    for k in range(a.size):
        if a[k] != 0.0 and a[k] != signed[k]:
            total = total - gradient[k]
            free = free + 1
        elif signed[k] != 0.0 and (a[k] == 0.0) == (signed[k] > 0.0):
            low = max(low, -gradient[k])
        elif signed[k] != 0.0:
            high = min(high, -gradient[k])
    intercept = total / free if free else (low + high) / 2
    loss = 0.0
    product = 0.0
    size = 0.0
    for k in range(a.size):
        loss += max(0.0, -signed[k] * (gradient[k] + intercept))
        product += a[k] * gradient[k]
        size += abs(a[k])
    figures[0] = (product + size) / 2 + loss
    figures[1] = (size - product) / 2
    figures[2] = intercept
    figures[3] = size


@helper
def _solve(problem: Any, spans: Any, goals: Any, work: Array, rows: Array, figures: Array) -> None:
    source, squares, diagonal, costs, form = problem
    first, positives, second, count = spans
    a = work[0, :count]
    gradient = work[1, :count]
    signed = work[2, :count]
    own = work[3, :count]
    rise = work[4, :count]
    fall = work[5, :count]
    slots = work[6, :count]
    for k in range(count):
        sample, sign = (first + k, 1.0) if k < positives else (second + k - positives, -1.0)
        a[k] = 0.0
        gradient[k] = -sign
        signed[k] = sign * costs[sample]
        own[k] = diagonal[sample]
        slots[k] = -1.0
        rise[k] = _BLOCKED if signed[k] <= 0.0 else 0.0
        fall[k] = _BLOCKED if signed[k] >= 0.0 else 0.0
    used = 0
    i = np.int64(np.argmin(rise))
    upper = rows[:count]
    lower = rows[:count]
    for step in range(_STEPS_EACH * count):
        j = i
        for turn in range(2):
            if slots[j] < 0:
                slots[j] = used
                row = rows[used : used + count]
                sample = first + j if j < positives else second + j - positives
                _fill(row[:positives], sample, source, squares, form, first)
                _fill(row[positives:], sample, source, squares, form, second)
                used += count
            lower = rows[int(slots[j]) : int(slots[j]) + count]
            if turn == 0:
                upper = lower
                best = np.int64(0)
                least = gradient[i]
                bend = own[i]
                for k in range(count):
                    slope = max(gradient[k] - fall[k] - least, 0.0)
                    best = max(best, _key(slope * slope / max(bend + own[k] - 2 * upper[k], 1e-12), k))
                j = best & _INDEX
        room = max(signed[i], 0.0) - a[i]
        reach = a[j] - min(signed[j], 0.0)
        change = min((gradient[j] - gradient[i]) / max(own[i] + own[j] - 2 * upper[j], 1e-300), room, reach)
        if not change > 0.0:
            break
        a[i] = max(signed[i], 0.0) if change == room else a[i] + change
        a[j] = min(signed[j], 0.0) if change == reach else a[j] - change
        rise[i] = _BLOCKED if change == room else 0.0
        fall[i] = 0.0
        rise[j] = 0.0
        fall[j] = _BLOCKED if change == reach else 0.0
        best = np.int64(-(2**63))
        for k in range(count):
            gradient[k] += change * (upper[k] - lower[k])
            best = max(best, _key(-gradient[k] - rise[k], k))
        i = best & _INDEX
        if step % 32 == 31:  # a certificate takes a few steps' time
            _certify(a, gradient, signed, figures)
            most, share, least, baseline = goals
            useful = share * min(figures[0], baseline - figures[0])
            if figures[0] - figures[1] <= min(most, max(useful, least)):
                return
    _certify(a, gradient, signed, figures)


@kernel
def _solve_pairs(
    problem: Any, edges: Array, pairs: Array, goals: Array, buffers: Any, duals: Array, figures: Array
) -> None:
    work, rows = buffers
    for p in range(len(pairs)):
        one = pairs[p, 0]
        other = pairs[p, 1]
        first = edges[one]
        second = edges[other]
        positives = edges[one + 1] - edges[one]
        count = positives + edges[other + 1] - second
        most = goals[p, 0] if count > _TINY else goals[p, 2]
        own_goals = most, goals[p, 1], goals[p, 2], goals[p, 3]
        _solve(problem, (first, positives, second, count), own_goals, work, rows, figures[p])
        for k in range(count):
            if k < positives:
                duals[other - 1, first + k] = work[0, k]
            else:
                duals[one, second + k - positives] = work[0, k]


def solve_pairs(
    source: Tensor, function: Kernel | None, costs: Array, edges: Array, pairs: Array, goals: Array
) -> tuple[Array, Array]:
    """The dual coefficients, in LIBSVM's layout, and each pair's objective, bound, intercept and Σ |a|.

    `source` is the kernel matrix; or with a `function`, the dense samples. A row of `goals` has the gap to reach, the
    gap beside the objective and beside the gain, the gap that stands for full precision, and the baseline.
    """
    if function is None:
        squares = diagonal = source.diagonal().clone()
        form = _GIVEN, 0.0, 0.0, 0
    else:
        squares = source.square().sum(1)
        source = source.T
        diagonal = function(squares.clone(), squares, squares)
        kind = _RBF if function.name == "rbf" else _POLYNOMIAL
        form = kind, float(function.gamma), float(function.coef0), int(function.degree)
    problem = source.contiguous().numpy(), squares.numpy(), diagonal.numpy(), costs, form
    sizes = np.diff(edges)[pairs].sum(1)
    duals = np.zeros((len(edges) - 2, len(costs)))
    largest = int(sizes.max(initial=0))
    threads = min(max(1, len(pairs)), thread_count(float(sizes @ sizes)))

    def share(thread: int) -> Array:
        own = slice(thread, None, threads)
        buffers = (np.empty((7, largest)), np.empty(largest**2))
        found = np.empty((len(pairs[own]), 4))
        _solve_pairs(problem, edges, pairs[own].copy(), goals[own].copy(), buffers, duals, found)
        return found

    figures = np.empty((len(pairs), 4))
    for thread, found in enumerate(side_by_side(share, threads)):
        figures[thread::threads] = found
    return duals, figures
