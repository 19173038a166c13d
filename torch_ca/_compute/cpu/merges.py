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
    places, shares, mean, weights, _ = shared
    norm = 0.0
    for j in range(places.size):
        moved = replica[np.uint64(places[j])] - weights[j] if places[j] >= 0 else 0.0
        out[j] = factor * (moved + centring * shares[j] * mean[j])
        norm += out[j] * out[j] / shares[j]
    return norm


def shared_change(shared: Shared, replica: Tensor, centring: float, factor: float, out: Tensor) -> float:
    return _change(_arrays(shared), replica.numpy(), centring, factor, out.numpy())


@kernel
def _add(shared: Any, change: Array, catching: float) -> tuple[float, float, float]:
    _, shares, mean, weights, sums = shared
    norm = mean_step = lag_square = 0.0
    for j in range(shares.size):
        asked = change[j] / shares[j]
        sums[j] += asked
        weight = weights[j] + change[j]
        lag = sums[j] - weight
        step = catching * shares[j] * lag
        weights[j] = weight + step
        norm += change[j] * asked
        mean_step += mean[j] * step
        lag_square += lag * lag
    return norm, mean_step, lag_square


def add_shared(shared: Shared, change: Tensor, catching: float) -> list[float]:
    return list(_add(_arrays(shared), change.numpy(), catching))
