"""The papers' cost model, time = γ·flops + β·words + α·messages, for one round of an s-step method."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from .communicator import Communicator

_EXP_FLOPS = 3  # the thesis's μ
MOST_STEPS = 2**15


@dataclass(frozen=True)
class Machine:
    gamma: float  # seconds for a flop of a dense matrix product
    beta: float  # seconds for a word
    alpha: float  # seconds for a message
    irregular: float = 1.0  # how many times more a flop costs when it waits on memory
    overhead: float = 0.0  # seconds of interpreter in each round


PRESETS = {  # section 6.4 of the thesis
    "exascale": Machine(1e-12, 3.7e-10, 5e-7),
    "spark": Machine(1e-12, 3.7e-10, 5e-6),
    "cloud": Machine(1e-12, 8e-9, 1.25e-3),
}
TYPICAL_CORE = Machine(5e-11, 0.0, 0.0, irregular=20.0, overhead=2e-4)


class Cost(NamedTuple):
    """For one rank in one round. Memory is in words, with the data."""

    regular_flops: float
    irregular_flops: float
    words: float
    messages: float
    memory: float

    def seconds(self, machine: Machine) -> dict[str, float]:
        flops = self.regular_flops + machine.irregular * self.irregular_flops
        return {
            "arithmetic": machine.gamma * flops + machine.overhead,
            "bandwidth": machine.beta * self.words,
            "latency": machine.alpha * self.messages,
        }


@dataclass(frozen=True)
class Workload:
    """`coordinates` columns of length `height`: features in the primal, and samples in the dual and kernel methods."""

    coordinates: int
    height: int
    entries: float
    sparse: bool
    block_size: float = 1
    method: str = "linear"  # or "kernel, split features", or "kernel, split samples"

    def cost(self, s: int, ranks: int) -> Cost:
        size, picks, hops = self.coordinates, s * self.block_size, math.log2(ranks)
        distinct = size * (1 - (1 - min(1.0, self.block_size / size)) ** s)
        chosen, held = distinct * self.entries / size, self.entries * (1.5 if self.sparse else 1) / ranks
        inner = 0.3 * picks * distinct + 20 * picks + 30 * s * (self.block_size**3 - 1)
        if self.method == "linear":
            products = chosen * (1 + chosen / self.height) / ranks
            passes = (10 if self.sparse else 3) * chosen / ranks + self.sparse * (
                distinct > 1
            ) * 6 * self.height / ranks
            words, memory = distinct * (distinct + 3) / 2, 2 * held + 3 * distinct**2
            passes += 4 * distinct**2
        else:
            products, passes = 2 * chosen * self.entries / self.height / ranks, 4 * self.entries / ranks / 8
            if self.method == "kernel, split features":
                words, values = distinct * size, distinct * size
            else:
                words, values = chosen * (1 + self.sparse) + distinct, distinct * (distinct + size / ranks)
            passes, memory = passes + _EXP_FLOPS * values, held + 2 * values
        regular = 0 if self.sparse else products
        return Cost(regular, products - regular + passes + inner, words * hops, hops, memory + 4 * size)

    def step_seconds(self, s: int, ranks: int, machine: Machine) -> float:
        return sum(self.cost(s, ranks).seconds(machine).values()) / s

    def best_s(self, ranks: int, machine: Machine, budget: float = 2**30) -> int:
        """The smallest power of two within 5% of the best time for a step, among those that fit the budget."""
        room = self.cost(1, ranks).memory + budget / 8
        choices = [2**k for k in range(16) if k == 0 or 2**k * self.block_size <= MOST_STEPS]
        times = {s: self.step_seconds(s, ranks, machine) for s in choices if self.cost(s, ranks).memory <= room}
        return next(s for s, seconds in times.items() if seconds <= 1.05 * min(times.values()))


_calibrated: WeakKeyDictionary[Any, Machine] = WeakKeyDictionary()


def _timed(action: Callable[[], Any], repeats: int, device: torch.device) -> list[float]:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        action()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return times[1:]  # the first waits for the other ranks to arrive


def calibrate(comm: Communicator, device: torch.device) -> Machine:
    """Measure this group, in 10 collectives the first time. All ranks get the same figures."""
    if comm.group in _calibrated:
        return _calibrated[comm.group]
    square, words = (torch.ones(shape, dtype=torch.float64, device=device) for shape in [(256, 256), (2**17,)])
    index = torch.arange(len(words), device=device) * 7919 % len(words)
    figures = [
        min(_timed(lambda: square @ square, 2, device)) / (2 * 256**3),
        min(_timed(lambda: words.gather(0, index), 2, device)) / (2 * len(words)),
        statistics.mean(_timed(lambda: comm.sum(words[:64]), 5, device)),
        statistics.mean(_timed(lambda: comm.sum(words), 2, device)),
    ]
    gamma, irregular, small, large = (comm.total(square.new_tensor(figures)) / comm.size).tolist()
    hops = max(1.0, math.log2(comm.size))
    beta = max(large - small, 0.1 * large) / (len(words) * hops)
    machine = Machine(gamma, beta, small / hops, irregular / gamma, TYPICAL_CORE.overhead)
    if comm.group is not None:
        _calibrated[comm.group] = machine
    return machine
