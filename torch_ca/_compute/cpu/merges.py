"""The merges of replicas, each in one pass over the shared features."""

from typing import Any

import numpy as np
from torch import Tensor

from ..operands import Shared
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
