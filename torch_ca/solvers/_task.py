"""The facts that a choice of method rests on, and what the basic operations cost, in seconds for each rank.

The rates are those of one core of a server of 2021. Only their ratios matter, and they never come from a clock, so
the same fit always makes the same choice. The link between ranks is the exception: it is measured.
"""

import math
from dataclasses import dataclass

from .._comm.link import LOOPBACK, Link

_SPARSE_ENTRY = 2.2e-9  # read in a product
_SPARSE_THREAD = 0.5  # what each further thread adds to sparse products, whose sums it must keep apart
_DENSE_BYTE = 6e-11
_FLOP = 2.9e-11  # of a large product in float64; float32 takes half
_TRANSPOSED_ENTRY = 2e-8
_SCORE = 8e-9  # the loss and its derivative, for one sample and output
_WORD = 8e-10  # of one operation on a long vector
_CALLS = 3e-4  # Python's share of one iteration
# A GPU, from data sheets and not from a run: some 150 launches and 10 waits an iteration, memory 30 times as quick as
# a core's, and float64 at 1/64 of the rate of float32, as on most cards.
_GPU_CALLS, _GPU_CORES, _GPU_FLOP = 2e-3, 30, 2e-12


@dataclass(frozen=True)
class Task:
    samples: int
    features: int
    entries: float
    sparse: bool
    value_bytes: int = 8
    outputs: int = 1
    stored_by: str = "rows"
    # The loss and the penalty.
    least_squares: bool = False
    smooth: bool = True
    has_dual: bool = False
    duals_rest: bool = False  # whether many dual coordinates stay at a bound, as the hinge's do
    quadratic_penalty: bool = True
    sparse_penalty: bool = False
    grouped: bool = False
    multi_task: bool = False
    condition: float = 1.0  # a typical sample's curvature, over the L2 penalty's
    loud_features: float = math.inf  # how many directions share the data's variance; 1 if a single one has it all
    solves: int = 1  # objectives that will share what is gathered
    # The machine.
    ranks: int = 1
    threads: int = 1
    split_by: str = "rows"
    serial: bool = True  # whether single coordinate steps are cheap, as they are on a CPU
    budget: int = 2**30
    over_budget: bool = False  # whether the data must not be held in fast memory
    mapped: bool = False
    link: Link = LOOPBACK

    @property
    def nbytes(self) -> float:
        return self.entries * (self.value_bytes + 4 * self.sparse)

    @property
    def workers(self) -> float:
        threads = 1 + (self.threads - 1) * (_SPARSE_THREAD if self.sparse else 1)
        return self.ranks * (threads if self.serial else _GPU_CORES)

    @property
    def calls(self) -> float:
        return _CALLS if self.serial else _GPU_CALLS

    def product(self, outputs: int = 1) -> float:
        """The data times a vector for each output."""
        if self.sparse:
            return self.entries * _SPARSE_ENTRY * (0.7 + 0.3 * outputs) / self.workers
        return self.entries * self.value_bytes * max(_DENSE_BYTE, outputs * _FLOP / 4) / self.workers

    def losses(self) -> float:
        return self.samples * self.outputs * _SCORE / self.workers

    def vector(self, length: float) -> float:
        return length * _WORD / (1 if self.serial else _GPU_CORES)

    def flops(self, count: float) -> float:
        """Of a dense product, shared by the threads but repeated on every rank."""
        return count * (_FLOP / self.threads if self.serial else _GPU_FLOP)

    def factorisation(self, size: float) -> float:
        return self.flops(size**3 / 2) + self.vector(8 * size**2)

    def transposition(self) -> float:
        return self.entries * _TRANSPOSED_ENTRY * (1 if self.sparse else 0.3) / self.workers

    def gram(self, size: float, lines: float) -> float:
        """Of `size` coordinates, summed over `lines` rows or columns, and sent."""
        dense = self.flops(lines * size * (size + 150)) / self.ranks
        each = self.entries / (self.samples * self.features) * size  # entries of a line
        sparse = lines * each * (each * _SPARSE_ENTRY / 3 + _TRANSPOSED_ENTRY) / self.workers
        return (min(dense, sparse) if self.sparse else dense) + self.vector(4 * size**2) + self.message(size**2 / 2)

    def message(self, words: float = 0.0) -> float:
        return 0.0 if self.ranks == 1 else self.link.all_reduce(words, self.ranks) + self.vector(words)

    def split(self, by: str) -> float:
        """Moving the data to where a method needs it."""
        if self.ranks == 1 or by == self.split_by:
            return 0.0
        return 3 * self.transposition() + 6 * self.message() + self.link.word * self.nbytes / 8 / self.ranks

    def gathering(self, share: float) -> float:
        """A share of the data, to every rank."""
        return (
            0.0 if self.ranks == 1 else 2 * self.message() + share * self.nbytes / 8 * (self.link.word / 2 + 4 * _WORD)
        )
