"""The link between ranks, as the planner sees it: measured coarsely, so that a fit makes the same choice each time."""

import math
import os
import time
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from .communicator import Communicator

_PROBE_WORDS = 2**16
_STEP = 3.0  # a measurement is rounded down to the loopback's figure times a power of this


class Link(NamedTuple):
    latency: float  # seconds for a short all-reduce between two ranks
    word: float  # seconds for each further word

    def all_reduce(self, words: float, ranks: int) -> float:
        """Price an all-reduce by recursive halving: the latency grows with log(ranks), and the words at most double."""
        return self.latency * max(1.0, math.log2(ranks)) + self.word * words * 2 * (1 - 1 / max(2, ranks))


SHARED_MEMORY = Link(3e-5, 1e-9)
LOOPBACK = Link(4e-4, 6e-9)  # Gloo on one machine
DISTANT = Link(4e-2, 2e-7)
_measured: WeakKeyDictionary[object, Link] = WeakKeyDictionary()


def measure_link(comm: Communicator, device: torch.device) -> Link:
    """Measure the link, in 6 collectives the first time for each group. All ranks get the same figures."""
    if comm.process_group not in _measured:
        words = torch.zeros(_PROBE_WORDS, dtype=torch.float64, device=device)

        def seconds(count: int) -> float:
            start = time.perf_counter()
            float(comm.total(words[:count])[0])
            return time.perf_counter() - start

        short, long = (min(seconds(count) for _ in range(repeats)) for count, repeats in ((64, 3), (_PROBE_WORDS, 2)))
        short, long = (comm.total(words.new_tensor([short, long])) / comm.size).tolist()
        unit = Link(1.0, 0.0).all_reduce(0, comm.size), Link(0.0, 1.0).all_reduce(_PROBE_WORDS, comm.size)
        found = short / unit[0], max(0.0, long - 2 * short) / unit[1]
        steps = [
            math.floor(math.log(max(figure / least, 1.0), _STEP)) for figure, least in zip(found, LOOPBACK, strict=True)
        ]
        _measured[comm.process_group] = Link(
            *(least * _STEP**step for least, step in zip(LOOPBACK, steps, strict=True))
        )
    return _measured[comm.process_group]


def stated_link() -> Link | None:
    """Return the link that TORCH_CA_LINK=seconds,bytes_a_second states, or None if it is not set."""
    text = os.environ.get("TORCH_CA_LINK")
    if not text:
        return None
    try:
        latency, bandwidth = map(float, text.split(","))
    except ValueError:
        latency = bandwidth = math.nan
    if not (0 <= latency < math.inf and 0 < bandwidth < math.inf):
        raise ValueError(f"TORCH_CA_LINK must be seconds,bytes_a_second, such as 2e-3,1.25e8, not {text!r}.")
    return Link(latency, 8 / bandwidth)
