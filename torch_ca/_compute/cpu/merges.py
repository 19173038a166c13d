"""The merges of replicas, each in one pass over the shared features."""

from typing import Any

import numpy as np
from torch import Tensor

from ..operands import Lanes, Shared
from .jit import kernel
from .primitives import Array


def _arrays(shared: Shared) -> tuple[Array, ...]:
    return tuple(part.numpy() for part in shared)


@kernel
def _load(shared: Any, replica: Array) -> None:
    places, _, _, weights, _ = shared
    for j in range(places.size):
        if places[j] >= 0:
            replica[places[j]] = weights[j]


def load_shared(shared: Shared, replica: Tensor) -> None:
    _load(_arrays(shared), replica.numpy())


@kernel
def _change(shared: Any, replica: Array, centring: float, factor: float, out: Array) -> float:
    places, step_sizes, mean, weights, _ = shared
    norm = 0.0
    for j in range(places.size):
        moved = replica[np.uint64(places[j])] - weights[j] if places[j] >= 0 else 0.0
        out[j] = factor * (moved + centring * step_sizes[j] * mean[j])
        norm += out[j] * out[j] / step_sizes[j]
    return norm


def shared_change(shared: Shared, replica: Tensor, centring: float, factor: float, out: Tensor) -> float:
    return _change(_arrays(shared), replica.numpy(), centring, factor, out.numpy())


@kernel
def _add(shared: Any, change: Array, multiplier_step: float) -> tuple[float, float, float, float]:
    _, step_sizes, mean, weights, sums = shared
    norm = lag_square = mean_before = mean_move = 0.0
    for j in range(step_sizes.size):
        asked = change[j] / step_sizes[j]
        sums[j] += asked
        mean_before += mean[j] * weights[j]
        weight = weights[j] + change[j]
        lag = sums[j] - weight
        step = multiplier_step * step_sizes[j] * lag
        weights[j] = weight + step
        norm += change[j] * asked
        mean_move += mean[j] * (change[j] + step)
        lag_square += lag * lag
    return norm, lag_square, mean_before, mean_move


def add_shared(shared: Shared, change: Tensor, multiplier_step: float) -> list[float]:
    return list(_add(_arrays(shared), change.numpy(), multiplier_step))


@kernel
def _round_to_lane(values: Array, shift: int, limit: int, quantum: float, words: Array) -> tuple[float, ...]:
    square = square_left = 0.0
    largest = largest_left = np.int64(0)  # the bits of a size, which rank as it does. Their maximum is vectorised
    inverse = 1 / quantum
    for k in range(values.size):
        value = values[k]
        quanta = np.rint(value * inverse)
        quanta = min(quanta, limit) if quanta > -limit else -limit
        left = value - quanta * quantum
        values[k] = left
        words[k] += np.int64(np.int32(quanta) + limit) << shift
        square += value * value
        square_left += left * left
        largest = max(largest, np.float64(abs(value)).view(np.int64))
        largest_left = max(largest_left, np.float64(abs(left)).view(np.int64))
    return square, np.int64(largest).view(np.float64), square_left, np.int64(largest_left).view(np.float64)


def round_to_lanes(values: Tensor, lanes: Lanes, words: Tensor) -> list[float]:
    found = [
        _round_to_lane(part.numpy(), lane * lanes.bits, lanes.limit, lanes.quantum, words.numpy())
        for lane, part in enumerate(values.split(len(words)))
    ]
    squares, sizes, squares_left, sizes_left = zip(*found, strict=True)
    return [sum(squares), max(sizes), sum(squares_left), max(sizes_left)]


@kernel
def _add_lanes(words: Array, bits: int, origin: int, quantum: float, total: Array) -> None:
    mask = (1 << bits) - 1
    for lane in range(-(-total.size // words.size)):
        part = total[lane * words.size : (lane + 1) * words.size]
        for k in range(part.size):
            part[k] += np.int32(((words[k] >> lane * bits) & mask) - origin) * quantum


def add_lanes(words: Tensor, lanes: Lanes, terms: int, total: Tensor) -> None:
    _add_lanes(words.numpy(), lanes.bits, terms * lanes.limit, lanes.quantum, total.numpy())
