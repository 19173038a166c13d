"""Measure a live group, as a `Machine` for the cost model."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch

from .communicator import Communicator
from .cost import Machine

_LATENCY_SECONDS = 0.04
_calibrated: WeakKeyDictionary[Any, Machine] = WeakKeyDictionary()


def _timed(action: Callable[[], Any], repeats: int, device: torch.device) -> list[float]:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        action()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return times[1:]  # the first warms up, and waits for the other ranks to arrive


def calibrate(comm: Communicator, device: torch.device) -> Machine:
    """Measure the group, in 20 to 60 collectives the first time. All ranks get the same figures."""
    if comm.process_group in _calibrated:
        return _calibrated[comm.process_group]
    square = torch.ones(256, 256, dtype=torch.float64, device=device)
    words = square.new_ones(2**17)
    scattered = torch.arange(len(words), device=device) * 7919 % len(words)
    gathered = torch.empty_like(words)

    def agreed(*figures: float) -> list[float]:
        return (comm.total(square.new_tensor(figures)) / comm.size).tolist()

    gamma, irregular, call, pair = agreed(
        min(_timed(lambda: square @ square, 3, device)) / (2 * 256**3),
        min(_timed(lambda: torch.gather(words, 0, scattered, out=gathered), 8, device)) / (2 * len(words)),
        min(_timed(lambda: words[:8] + words[:8], 20, device)),
        statistics.median(_timed(lambda: comm.sum(words[:2]), 4, device)),
    )
    # On a quick link most of the time is the scheduler's rare stalls, and their mean needs many samples.
    repeats = int(min(48, max(8, _LATENCY_SECONDS / pair)))
    small, large = agreed(
        statistics.mean(_timed(lambda: comm.sum(words[:64]), repeats, device)),
        min(_timed(lambda: comm.sum(words), 3, device)),
    )
    hops = max(1.0, math.log2(comm.size))
    beta = max(large - small, 0.2 * large) / (len(words) * hops)
    machine = Machine(gamma, beta, small / hops, irregular / gamma, call, min(1.0, pair / small))
    if comm.process_group is not None:
        _calibrated[comm.process_group] = machine
    return machine
