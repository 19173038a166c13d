"""The facts that a choice of method depends on, and what the basic operations cost, in seconds for each rank.

The rates are those of one core of a server of 2021. Only their ratios matter, and they never come from a clock, so
the same fit always makes the same choice. The link between ranks is the exception: it is measured, or stated.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._comm.link import LOOPBACK, Link
from .._compute.operands import NARROW
from .._matrix.touched import WIDE
from ._block_solver import LARGEST_ON_HOST

_SPARSE_ENTRY = 2.2e-9  # seconds to read an entry in a product with a vector
_FURTHER_OUTPUT = 0.3  # each further vector adds this fraction of that, since the index is read once
_SPARSE_THREAD = 0.5  # a further thread adds this much of a core to sparse products, whose sums it keeps apart
_DENSE_BYTE = 6e-11  # seconds to stream a byte from memory
_FLOP = 2.9e-11  # seconds for a flop in a large float64 product; float32 takes half
_TRANSPOSED_SPARSE_ENTRY = 2e-8  # seconds, mostly for a cache miss
_TRANSPOSED_DENSE_ENTRY = 6e-9  # seconds
_SCORE = 8e-9  # seconds for the loss and its derivative, for one sample and output
_WORD = 8e-10  # seconds for one number in an operation on a long vector
_CALLS = 3e-4  # seconds of Python in one iteration
_KERNEL_VALUE = 6e-9  # seconds on top of a value's inner product: the exponential, and fresh memory to hold it
FURTHER_KERNEL_OUTPUT = 0.1  # each further vector adds this fraction to a pass over a kernel's tiles
_SPARSE_KERNEL_PASSES = 10  # a sparse inner product costs this many times what its entries do in a plain product
# Seconds for an entry's product with another of its line, of which a triangle takes half: in cache, and beyond it.
_PAIR_IN_CACHE = 7.3e-10
_PAIR = 1.5e-9
_GRAM_PACKING = 150  # columns' worth of flops that BLAS spends on packing each line
_GRAM_PASSES = 4  # passes over a Gram matrix, to mirror, pack and unpack it
_FACTOR_PASSES = 8  # passes over a matrix, to copy, damp and solve with it
# A rank is all but sure to touch this many features for each of its entries. It is between what words and the levels of
# a click log gave.
_ZIPF_FRACTION = 0.025
_WHOLE_WIDTH_OPERATIONS = 100  # operations on a vector of all features, counting the fresh memory that they touch
DEFAULT_TOL = 1e-4
_LEAST_ACCURACY = 0.5
_MOST_ACCURACY = 3.5  # rounding allows no more
_FLOAT32_FROM = 1e9  # multiplications, below which float64 takes no time worth saving
_FLOAT32_TOL = 1e-5  # tighter ones are lost in the rounding of float32
_INDEX_BYTES = 4  # the size of a sparse entry's index
_WORD_BYTES = 8
# A GPU, from data sheets and not from a run.
_GPU_CALLS = 4e-4  # seconds in one iteration: some 40 launches and 2 waits, as counted for conjugate gradients
_GPU_CORES = 30  # its memory's speed, over a core's
_GPU_FLOP = 2e-12  # seconds, with float64 at 1/64 of the rate of float32, as on most cards
_GPU_STEP = 3e-6  # seconds for a coordinate step of one program: some five reads from memory, each waiting for the last
_GPU_PROGRAMS = 512  # this many run side by side
_GPU_COPY = 1e-9  # seconds for a float64 number to reach the host's ordinary memory
# Beside both layouts, a method that reads sparse columns holds up to this many float64 numbers, as counted.
_FEATURE_VECTORS = 32
_SAMPLE_VECTORS = 24  # some of these stand for a certificate's copy of the heavy columns
_LAST_RESORT = 10_000  # iterations, which is more than any method is expected to take


@dataclass(frozen=True, kw_only=True)
class Task:
    # The data.
    samples: int
    features: int
    entries: float
    sparse: bool
    value_bytes: int = 8
    stored_by: str = "rows"
    mapped: bool = False
    # The loss and the penalty.
    outputs: int = 1  # the scores of a sample that one problem covers
    kernel: bool = False  # whether the model is linear in a kernel's features
    centres: int = 0  # how many centres span the model, or 0 if all the samples do
    value_flops: float = 300.0  # the time of one of the kernel's values in a product, in flops
    least_squares: bool = False
    smooth: bool = True
    built_in_loss: bool = True
    has_dual: bool = False
    duals_at_bounds: bool = False  # whether many dual coordinates stay at a bound, as the hinge's do
    quadratic_penalty: bool = True
    is_linear_system: bool = False  # whether it is a linear model's ridge, with any features free or held at zero
    sparse_penalty: bool = False
    # Whether every feature has an L2 penalty alone, or every feature an L1 weight or a group.
    penalises_all: bool = False
    grouped: bool = False
    multi_task: bool = False
    condition: float = 1.0  # a typical sample's curvature, over the L2 penalty's
    has_outliers: bool = False  # whether a few features dwarf the rest. `condition` leaves them out
    feature_curvature: float = 0.0  # the features' curvatures over the L2 penalty's: their mean, weighted by themselves
    solves: int = 1  # objectives that will share what is gathered
    tol: float = DEFAULT_TOL
    limits_rounds: bool = False  # whether the caller has set max_iter
    # Independent outputs, for the methods that take them together.
    count: int = 1
    is_path: bool = False  # whether they are falling strengths of the penalty, on one target
    support: int = 0  # for a path, how many features are in use at the start
    classes: int = 0  # the number of classes, if the outputs are their pairs, under the hinge with an intercept
    largest_pair: int = 0  # the number of samples in the largest pair
    # The machine.
    ranks: int = 1
    threads: int = 1
    split_by: str = "rows"
    on_cpu: bool = True  # whether single coordinate steps are cheap, as they are on a CPU
    budget: int = 2**30  # bytes
    over_budget: bool = False  # whether the data must not be held in fast memory
    link: Link = LOOPBACK

    @property
    def entry_bytes(self) -> int:
        return self.value_bytes + _INDEX_BYTES if self.sparse else self.value_bytes

    @property
    def nbytes(self) -> float:
        return self.entries * self.entry_bytes

    @property
    def is_ridge(self) -> bool:
        return self.least_squares and self.quadratic_penalty

    @property
    def suits_float32(self) -> bool:
        """Whether products with many targets should be made in float32, because the data has no more digits."""
        is_large = self.entries * (self.count + min(self.samples, self.features)) >= _FLOAT32_FROM
        return is_large and self.value_bytes < _WORD_BYTES and not self.sparse and self.tol >= _FLOAT32_TOL

    def of_one_output(self) -> "Task":
        solves = self.solves * (1 if self.is_path else self.count)
        return replace(self, count=1, solves=solves, is_path=False, support=0)

    @property
    def accuracy_factor(self) -> float:
        """The digits that `tol` asks for, over the default's. A linearly convergent method's rounds grow with it."""
        return min(max(math.log(self.tol) / math.log(DEFAULT_TOL), _LEAST_ACCURACY), _MOST_ACCURACY)

    @property
    def workers(self) -> float:
        """The computing power of all ranks together, counted in cores."""
        if not self.on_cpu:
            return self.ranks * _GPU_CORES
        further = _SPARSE_THREAD if self.sparse else 1
        return self.ranks * (1 + (self.threads - 1) * further)

    @property
    def calls(self) -> float:
        return _CALLS if self.on_cpu else _GPU_CALLS

    def product(self, outputs: int = 1) -> float:
        """Price the product of the data with a vector for each output."""
        if self.sparse:
            return self.entries * _SPARSE_ENTRY * (1 + _FURTHER_OUTPUT * (outputs - 1)) / self.workers
        flops_a_byte = 2 * outputs / _WORD_BYTES
        return self.nbytes * max(_DENSE_BYTE, flops_a_byte * _FLOP) / self.workers

    def losses(self) -> float:
        return self.samples * self.outputs * _SCORE / self.workers

    def vector(self, length: float) -> float:
        return length * _WORD if self.on_cpu else length * _WORD / _GPU_CORES

    def flops(self, count: float) -> float:
        """Price `count` flops of a dense product, which the threads share but every rank repeats."""
        return count * _FLOP / self.threads if self.on_cpu else count * _GPU_FLOP

    def factorisation(self, size: float) -> float:
        return self.flops(size**3 / 2) + self.vector(_FACTOR_PASSES * size**2)

    def block_solve(self, size: float) -> float:
        """Price a linear solve between coordinate passes. A GPU leaves a small block to one core of the host."""
        if self.on_cpu:
            return self.factorisation(size)
        if size <= LARGEST_ON_HOST:
            return replace(self, on_cpu=True, threads=1).factorisation(size) + size**2 * _GPU_COPY
        return self.factorisation(size) + 2 * self.calls + self.steps_in_turn(size)

    def steps_in_turn(self, steps: float, programs: float = 1) -> float:
        """Price a GPU's `programs` that each take `steps` coordinate steps, one after another."""
        return steps * _GPU_STEP * math.ceil(programs / _GPU_PROGRAMS)

    @property
    def has_room_to_transpose(self) -> bool:
        """Whether a second layout and a method's vectors would keep a sparse fit on a GPU within thrice its data."""
        numbers = _FEATURE_VECTORS * self.features + _SAMPLE_VECTORS * self.samples / self.ranks
        return self.on_cpu or not self.sparse or _WORD_BYTES * numbers <= max(self.budget, self.nbytes / self.ranks / 2)

    def transposition(self) -> float:
        if not self.has_room_to_transpose:  # such a method only takes over from one that fails
            return _LAST_RESORT * self.solves * (self.product() + self.calls)
        each = _TRANSPOSED_SPARSE_ENTRY if self.sparse else _TRANSPOSED_DENSE_ENTRY
        return self.entries * each / self.workers

    def storing_by(self, by: str) -> float:
        return 0.0 if self.stored_by == by else self.transposition()

    def gram(self, size: float, lines: float) -> float:
        """Price the Gram matrix of `size` coordinates over `lines` rows or columns, and its all-reduce."""
        products = self.flops(lines * size * (size + _GRAM_PACKING)) / self.ranks
        if self.sparse:
            in_a_line = self.entries / (self.samples * self.features) * size
            each_pair = _PAIR_IN_CACHE if size <= NARROW else _PAIR
            each_entry = in_a_line * each_pair + _TRANSPOSED_SPARSE_ENTRY
            products = min(products, lines * in_a_line * each_entry / self.workers)
        return products + self.vector(_GRAM_PASSES * size**2) + self.message(size**2 / 2)

    def kernel_matrix(self) -> float:
        dense = self.flops(2 * self.features)
        sparse = _SPARSE_KERNEL_PASSES * self.product() * self.workers / self.samples
        cores = self.threads if self.on_cpu else _GPU_CORES
        return self.samples**2 * (min(dense, sparse) + _KERNEL_VALUE / cores) / self.ranks

    def kernel_pass(self, columns: float) -> float:
        """Price a product with the kernel between all samples and `columns` others, made in float32 and not kept."""
        return self.flops(self.samples * columns * self.value_flops / 2) / self.ranks

    def kernel_product(self) -> float:
        """Price the product of the kept kernel matrix with a vector for each output."""
        size = self.samples
        square = replace(self, features=size, entries=size**2, sparse=False, value_bytes=_WORD_BYTES)
        return square.product(self.count)

    def message(self, words: float = 0.0) -> float:
        """Price an all-reduce of `words` float64 numbers."""
        return 0.0 if self.ranks == 1 else self.link.all_reduce(words, self.ranks) + self.vector(words)

    @property
    def has_owners(self) -> bool:
        """Whether each rank works in the features that its rows touch."""
        return self.ranks > 1 and self.sparse and self.features >= WIDE and not self.mapped

    @property
    def touched(self) -> float:
        """The number of features that one rank touches, if their counts fall off as in Zipf's law."""
        if not self.has_owners:
            return self.features
        common = min(
            self.features, _ZIPF_FRACTION * self.entries / self.ranks
        )  # those that it is all but sure to touch
        return common * (1 + math.log(self.features / common))

    def exchange(self, value_bytes: int, outputs: int = 1) -> float:
        """Price summing a value for each feature and output over the ranks, and sending the sums back."""
        if not self.has_owners:
            return self.message(self.features * outputs)
        values = self.touched * outputs
        return self.message(values * value_bytes / _WORD_BYTES) + self.message() + self.vector(4 * values)

    def whole_width(self) -> float:
        """Price a rank's work on all the features, however few it touches: moments, owners and the final model."""
        return self.vector(_WHOLE_WIDTH_OPERATIONS * self.features) if self.has_owners else 0.0

    def split(self, by: str) -> float:
        """Price redistributing the data `by` rows or columns: cutting, joining, transposing, and six collectives."""
        if self.ranks == 1 or by == self.split_by:
            return 0.0
        return 3 * self.transposition() + 6 * self.message() + self.link.word * self.nbytes / _WORD_BYTES / self.ranks

    def gathering(self, fraction: float) -> float:
        """Price gathering a `fraction` of the data on every rank.

        It crosses the link once where an all-reduce would twice, and is copied 4 times.
        """
        if self.ranks == 1:
            return 0.0
        return 2 * self.message() + fraction * self.nbytes / _WORD_BYTES * (self.link.word / 2 + 4 * _WORD)


class Cost(NamedTuple):
    """What a method typically takes. The driver prices each further iteration at the same rate."""

    seconds: float = 0.0
    iterations: float = 1.0  # as `Driven.iterations` counts them
