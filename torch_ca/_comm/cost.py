"""The papers' cost model, time = γ·flops + β·words + α·messages, for one round of an s-step method.

The papers give orders of growth. The factors here count this package's passes over memory, and its Python calls.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

MOST_STEPS = 2**15
_EXP_FLOPS = 3  # the thesis's μ
_MOST_COUNTS = 2**26  # sending entries needs a count for each rank and column, and at most this many
_FEW_WORDS = 1024  # the time of this many is lost in the latency
_PAIR = 2.5  # words, below which a message is the two numbers of a single step
_SPARSE_WORDS = 1.5  # a sparse entry is a value, and an index of half a word
_PRODUCT_IN_WORDS = 0.1  # the time of a multiplication for a Gram block, in that of sending a word
# The steps of a round, in flops that wait on memory: for a Gram entry, a step, and each of a block's b³.
_GRAM_ENTRY = 0.2
_STEP = 20
_BLOCK_SOLVE = 30
# Lines of small tensor operations in a round.
_SINGLE_STEP_CALLS = 45
_CALLS = 120
_NEAR_BEST = 1.05  # the smallest `s` within this factor of the best time wins


@dataclass(frozen=True)
class Machine:
    gamma: float  # seconds for a flop of a dense matrix product
    beta: float  # seconds for a word
    alpha: float  # seconds for a message
    irregular: float = 1.0  # how many times more a flop costs when it waits on memory
    call: float = 0.0  # seconds for a line of small tensor operations
    pair: float = 1.0  # the fraction of alpha that two words take; Gloo sums those in one round trip, and more in two


PRESETS = {  # section 6.4 of the thesis
    "exascale": Machine(1e-12, 3.7e-10, 5e-7),
    "spark": Machine(1e-12, 3.7e-10, 5e-6),
    "cloud": Machine(1e-12, 8 * 8e-9, 1.25e-3),  # its figure for gigabit Ethernet is for a byte
}
TYPICAL_CORE = Machine(5e-11, 0.0, 0.0, irregular=50.0, call=1e-5)


class Cost(NamedTuple):
    """What one round costs one rank. Memory is in words, and includes the data."""

    regular_flops: float
    irregular_flops: float
    calls: float
    words: float
    messages: float
    memory: float

    def seconds(self, machine: Machine) -> dict[str, float]:
        flops = self.regular_flops + machine.irregular * self.irregular_flops
        is_pair = self.words < _PAIR * self.messages
        return {
            "arithmetic": machine.gamma * flops + machine.call * self.calls,
            "bandwidth": machine.beta * self.words,
            "latency": machine.alpha * self.messages * (machine.pair if is_pair else 1.0),
        }


class _Gathering(NamedTuple):
    """What getting a round's Gram block and gradients, and applying its change, costs a rank."""

    products: float
    passes: float
    words: float
    memory: float


@dataclass(frozen=True)
class Workload:
    """A problem of `coordinates` columns of length `height`: features in the primal, and samples in a dual."""

    coordinates: int
    height: int
    entries: float
    sparse: bool
    block_size: float = 1
    method: str = "linear"  # or "kernel, split features", or "kernel, split samples"

    def sends_entries(self, distinct: float, chosen: float, ranks: int) -> bool:
        """Say whether `distinct` columns travel as their `chosen` entries, at two words each, or as a Gram triangle.

        Every rank then makes the whole block, so that must cost less than the words saved.
        """
        possible = self.sparse and 1 < ranks <= _MOST_COUNTS / self.coordinates
        return possible and 2 * chosen + _PRODUCT_IN_WORDS * chosen**2 / self.height < distinct**2 / 2 - _FEW_WORDS

    def _linear(self, distinct: float, chosen: float, ranks: int, held: float) -> _Gathering:
        products = chosen * (1 + chosen / self.height)
        memory = 2 * held + 3 * distinct**2  # by rows and by columns; and the block, its triangle and the message
        if not self.sparse or round(distinct) <= 1:
            passes = (3 * chosen + self.height) / ranks + 4 * distinct**2
            return _Gathering(products / ranks, passes, distinct * (distinct + 3) / 2, memory)
        if self.sends_entries(distinct, chosen, ranks):
            passes = chosen * (8 + 8 / ranks) + 3 * min(self.height, 16 * chosen) + 2 * distinct**2
            return _Gathering(products / 2, passes, 2 * chosen + distinct, memory)
        passes = (6 * chosen + 6 * self.height) / ranks + 4 * distinct**2
        return _Gathering(products / 2 / ranks, passes, distinct * (distinct + 3) / 2, memory)

    def _kernel(self, distinct: float, chosen: float, ranks: int, held: float) -> _Gathering:
        if self.method == "kernel, split features":
            words = values = distinct * self.coordinates
        else:
            words = (2 * chosen if self.sparse else chosen) + distinct
            values = distinct * (distinct + self.coordinates / ranks)
        products = 2 * chosen * self.entries / self.height / ranks
        passes = self.entries / ranks / 2
        return _Gathering(products, passes + _EXP_FLOPS * values, words, held + 2 * values)

    def cost(self, s: int, ranks: int) -> Cost:
        size = self.coordinates
        picks = s * self.block_size
        hops = math.log2(ranks)
        distinct = size * (1 - (1 - min(1.0, self.block_size / size)) ** s)
        chosen = distinct * self.entries / size
        held = self.entries * (_SPARSE_WORDS if self.sparse else 1) / ranks
        gathering = (self._linear if self.method == "linear" else self._kernel)(distinct, chosen, ranks, held)
        products, passes, words, memory = gathering
        inner = _GRAM_ENTRY * picks * distinct + _STEP * picks + _BLOCK_SOLVE * s * (self.block_size**3 - 1)
        regular = 0 if self.sparse else products
        calls = _SINGLE_STEP_CALLS if picks == 1 else _CALLS
        return Cost(
            regular_flops=regular,
            irregular_flops=products - regular + passes + inner,
            calls=calls,
            words=words * hops,
            messages=hops,
            memory=memory + 4 * size,
        )

    def step_seconds(self, s: int, ranks: int, machine: Machine) -> float:
        return sum(self.cost(s, ranks).seconds(machine).values()) / s

    def best_s(self, ranks: int, machine: Machine, budget: float = 2**30) -> int:
        """Return the smallest power of two within 5% of the best time for a step, among those that fit the budget."""
        room = self.cost(1, ranks).memory + budget / 8
        choices = [2**k for k in range(16) if k == 0 or 2**k * self.block_size <= MOST_STEPS]
        times = {s: self.step_seconds(s, ranks, machine) for s in choices if self.cost(s, ranks).memory <= room}
        return next(s for s, seconds in times.items() if seconds <= _NEAR_BEST * min(times.values()))
