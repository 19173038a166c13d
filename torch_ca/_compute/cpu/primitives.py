"""What the kernels share: one line of a matrix, dense or sparse, and one coordinate's term.

`lines` is a 2-D array, or the tuple (values, indices, starts). A `term` is (l1, l2, linear, lower, upper).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from .jit import OPTIONS, helper

Array = np.ndarray
Term = tuple[float, float, float, float, float]
CACHE_BYTES = 2**20  # of a core's own cache. A longer vector that is read at random is worth prefetching
_GENTLE_SLOPE = 8.0  # of the logistic step's equation: on a steeper one, the last value is a poor start
_ENTRIES_AHEAD = 96  # a miss to main memory takes about as long as reading so many


def _by_storage(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Any:
    """One name for both forms, chosen when a kernel is compiled."""

    def either(lines: Any, j: Any) -> Any:
        raise NotImplementedError("only kernels may call this")

    options = OPTIONS | {"forceinline": True}
    overload(either, jit_options=options, strict=False)(
        lambda lines, j: dense if isinstance(lines, types.Array) else sparse
    )
    return either


def _from_half(builder: Any, bits: Any) -> Any:
    """By integer operations, since a processor may have no instruction for it."""
    word = ir.IntType(32)
    single = ir.FloatType()
    magnitude = builder.and_(bits, word(0x7FFF))
    normal = builder.add(builder.shl(magnitude, word(13)), word((127 - 15) << 23))  # the exponents' biases
    subnormal = builder.bitcast(builder.fmul(builder.sitofp(magnitude, single), single(2.0**-24)), word)
    unsigned = builder.select(builder.icmp_signed("<", magnitude, word(0x0400)), subnormal, normal)
    unsigned = builder.select(builder.icmp_signed("<", magnitude, word(0x7C00)), unsigned, word(0x7F800000))
    return builder.or_(unsigned, builder.shl(builder.and_(bits, word(0x8000)), word(16)))


def _widen(context: Any, entry: Any) -> Any:
    """A stored entry as a float. numba has no 16-bit floats, so float16 comes as uint16, and bfloat16 as int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if entry not in (types.uint16, types.int16):
            return context.cast(builder, arguments[0], entry, signature.return_type)
        word = ir.IntType(32)
        bits = builder.zext(arguments[0], word)
        bits = _from_half(builder, bits) if entry == types.uint16 else builder.shl(bits, word(16))
        return builder.bitcast(bits, ir.FloatType())

    return (types.float64 if entry == types.float64 else types.float32)(entry), generate


widen: Any = intrinsic(_widen)

# Line j holds value_at(lines, (j, k)) at index_at(lines, (j, k)), for k in range(*span(lines, j)).
span = _by_storage(
    lambda lines, j: (np.uint64(0), np.uint64(lines.shape[1])),
    lambda lines, j: (lines[2][j], lines[2][j + 1]),
)
index_at = _by_storage(lambda lines, j: j[1], lambda lines, j: lines[1][j[1]])
mark_at = _by_storage(lambda lines, j: j[1], lambda lines, j: j[0][j[1]])  # of (marks, position)
value_at = _by_storage(
    lambda lines, j: np.float64(widen(lines[j[0], j[1]])),
    lambda lines, j: np.float64(lines[0][j[1]]),
)


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = cgutils.voidptr_t
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])

    return types.void(types.int64), generate


@helper
def _fetch(array: Array, first: int, last: int) -> None:
    start = np.int64(array.ctypes.data) + np.int64(first) * array.itemsize
    for offset in range(0, min(1024, int(np.int64(last) - np.int64(first)) * array.itemsize + 63), 64):
        _prefetch(start + offset)  # type: ignore[call-arg]


@helper
def prefetch_row(array: Array, j: int) -> None:
    """A prefetch cannot fault, so `array` may be shorter than j."""
    _prefetch(np.int64(array.ctypes.data) + np.int64(j) * array.strides[0])  # type: ignore[call-arg]


@helper
def prefetch_own_row(array: Array, j: int) -> None:
    """Unless `array` is empty, or has one row for all."""
    if array.shape[0] > 1:
        prefetch_row(array, j)


def _fetch_dense(lines: Any, j: int) -> None:
    _fetch(lines, j * lines.shape[1], (j + 1) * lines.shape[1])


def _fetch_sparse(lines: Any, j: int) -> None:
    _fetch(lines[0], lines[2][j], lines[2][j + 1])
    _fetch(lines[1], lines[2][j], lines[2][j + 1])


prefetch_span = _by_storage(lambda lines, j: None, lambda lines, j: prefetch_row(lines[2], j))
prefetch = _by_storage(_fetch_dense, _fetch_sparse)  # lines visited in random order defeat the hardware's own


def _fetch_shared_vector(lines: Any, j: Any) -> None:
    line, shared_vector = j
    for k in range(lines[2][line], lines[2][line + 1]):
        prefetch_row(shared_vector, lines[1][k])


def _fetch_ahead(lines: Any, j: Any) -> None:
    entry, vector = j
    later = min(entry + np.uint64(_ENTRIES_AHEAD), np.uint64(lines[1].size - 1))
    prefetch_row(vector, lines[1][later])


prefetch_shared_vector = _by_storage(
    lambda lines, j: None, _fetch_shared_vector
)  # of (line, shared vector): what that line will read
prefetch_ahead = _by_storage(lambda lines, j: None, _fetch_ahead)  # of (entry, vector), for lines that are read in turn
misses_cache = _by_storage(
    lambda lines, vector: False, lambda lines, vector: vector.size * vector.itemsize > CACHE_BYTES
)


@helper
def dot(lines: Any, j: int, vector: Array) -> float:
    total = 0.0
    first, last = span(lines, j)
    for k in range(first, last):
        total += value_at(lines, (j, k)) * vector[index_at(lines, (j, k))]
    return total


@helper
def weighted_dot(lines: Any, j: int, vector: Array, weights: Array) -> float:
    total = 0.0
    first, last = span(lines, j)
    for k in range(first, last):
        i = index_at(lines, (j, k))
        total += value_at(lines, (j, k)) * vector[i] * weights[i]
    return total


@helper
def add_line(lines: Any, j: int, factor: float, vector: Array) -> None:
    first, last = span(lines, j)
    for k in range(first, last):
        vector[index_at(lines, (j, k))] += factor * value_at(lines, (j, k))


@helper
def add_rows(rows: Array, factors: Array, vector: Array, first: int, last: int) -> None:
    """Of dense rows, each times its factor. Four are added at a time, and those with a factor of 0 are not read."""
    p = q = r = held = 0  # the rows that wait for a fourth, newest first
    for j in range(first, last):
        if factors[j] == 0.0:
            continue
        held += 1
        if held < 4:
            r = q
            q = p
            p = j
            continue
        a = factors[p]
        b = factors[q]
        c = factors[r]
        d = factors[j]
        held = 0
        for k in range(np.uint64(rows.shape[1])):
            vector[k] += a * widen(rows[p, k]) + b * widen(rows[q, k]) + c * widen(rows[r, k]) + d * widen(rows[j, k])
    for _ in range(held):
        add_line(rows, p, factors[p], vector)
        p = q
        q = r


@helper
def term_of(table: Array, j: int) -> Term:
    row = j if table.shape[0] > 1 else 0
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4]


@helper
def prox(term: Term, rhs: float, curvature: float, reach: float) -> float:
    """As `Terms.prox`."""
    l1, l2, linear, lower, upper = term
    shrunk = rhs + linear
    shrunk -= min(max(shrunk, -l1), l1)
    if shrunk == 0.0:
        return min(max(0.0, lower), upper)
    best = min(max(shrunk / (max(curvature, 0.0) + l2), lower), upper)
    return math.copysign(reach, best) if abs(best) == math.inf else best


@helper
def entropy_prox(term: Term, rhs: float, curvature: float, before: float) -> float:
    """As `Terms.prox` with entropy. Newton's error squares, so a step under 1e-5 is the last."""
    signed = term[3] + term[4]
    target = rhs if signed > 0 else -rhs
    slope = curvature * abs(signed)
    mirrored = target > slope / 2
    if mirrored:
        target = slope - target
    # The last value gives a start whose error is at most `slope` times its own. The equation is convex below 0, so
    # Newton's method converges from anywhere there.
    share = 1 - before / signed if mirrored else before / signed
    logit = min(target, 0.0)
    if before != 0.0 and slope < _GENTLE_SLOPE:
        logit = min(target - slope * share, 0.0)
    for _ in range(60):
        odds = math.exp(logit)
        share = odds / (1 + odds)
        step = (logit + slope * share - target) / (1 + slope * share * (1 - share))
        logit = min(logit - step, 0.0)
        if abs(step) < 1e-5:
            share -= step * share * (1 - share)
            break
    return signed * (1 - share if mirrored else share)


@helper
def slack(term: Term, value: float, gradient: float) -> float:
    """The lesser of `Terms.slopes`: positive for a coordinate that rests, negative for one that would move."""
    l1, l2, linear, lower, upper = term
    slope = gradient + l2 * value - linear
    kink_above = l1 if value >= 0 else -l1
    kink_below = l1 if value <= 0 else -l1
    up = slope + kink_above if value < upper else math.inf
    down = kink_below - slope if value > lower else math.inf
    return min(up, down)


@helper
def shuffle(order: Array, count: int, state: Any) -> Any:
    """Shuffle the first `count` entries with a linear congruential generator, and return its state."""
    for last in range(count - 1, 0, -1):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((state >> np.uint64(32)) * np.uint64(last + 1)) >> np.uint64(32)
        order[last], order[other] = order[other], order[last]
    return state


def _cast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


bits_of = _cast(types.float64, types.int64)
from_bits = _cast(types.int64, types.float64)
