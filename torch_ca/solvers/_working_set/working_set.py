"""The working-set method: DuHL's selection by duality gaps, joined to the s-step methods' gather.

A round takes the support and the largest gaps, gathers that block's Gram matrix or its columns, and solves it with no
communication. The certificate that follows gives the next round's gaps.
"""

from torch import Tensor

from ..._compute import backend
from ..._matrix import Data
from ..._problems.operators.design import Design, gram_passes
from ..._problems.operators.quadratic import Explicit
from ..._problems.problem import Problem
from .._block_solver import minimise
from .._blocks import Units
from .._budget import most_in_gram
from .._run import Run
from .gathered import ColumnStore, GramStore
from .momentum import STALLS_FOR_MOMENTUM, descend_with_momentum
from .selection import balanced, ranked, unsettled

_START = 100  # coordinates in the first block
# Passes over short dense columns cost less than a round's own calls, so a block starts large and rounds are few.
_SHORT_COLUMN = 500  # samples
_SHORT_START = 1000  # coordinates
_SHORT_FRACTION = 0.2  # the largest fraction of all coordinates in such a block
_FULL_GRAM_PASSES = 32  # a whole Gram matrix that costs less beats any sequence of rounds
_PASSES = 50  # the most passes over a block's columns in one round
TINY_GRAM = 128  # coordinates, up to which a Gram matrix, and full precision on it, cost next to nothing
_NEAR_THE_END = 1e-2  # below this relative gap, few more coordinates will join
_GRAM_RATIO = 1e-6  # a block of a whole Gram matrix is solved at this fraction of the first pass's progress
_FURTHER_ON_GRAM = 1e-2  # a factor on the ratio for columns, since passes over a Gram block are cheap
# Entries of a Gram block that is cheap to form whatever its columns: as a rule, and once passes have stalled.
_CHEAP_GRAM = 2**17
_CHEAP_AFTER_STALL = 2**20
# Effort is counted in entries of a Gram block, which steps read from cache.
_COLUMN_ENTRY = 10  # a column's entry costs this many, since it is read and then added to the shared vector
_ROUND_EFFORT = 1e7  # a typical round's Python costs this many
_ROUND_PASSES = 100  # a typical round's passes cost this many for each entry of the data


def largest_whole_gram(samples: int, budget: int) -> int:
    """Return the most features for a whole Gram matrix. With more than samples, the data is the smaller."""
    return min(most_in_gram(budget), max(TINY_GRAM, samples))


def is_tall(data: Data, budget: int) -> bool:
    """Say whether the Gram matrix of all columns fits, and is cheap compared with a fit's rounds."""
    samples, size = data.shape
    cheap = size <= TINY_GRAM or gram_passes(data, size, data.entries) <= _FULL_GRAM_PASSES
    return cheap and size <= largest_whole_gram(samples, budget)


class GramRun(Run[Problem]):
    """Rounds on Gram blocks. By itself it serves a problem whose whole Gram matrix is at hand."""

    name = "working set (whole Gram matrix)"
    needs_certificate = True
    solves_in_one_round = True

    def __init__(self, problem: Problem, seed: int, budget: int) -> None:
        super().__init__(problem, seed)
        self.budget = budget
        self.most = most_in_gram(budget)
        self.units = Units(problem.terms.groups, problem.size)
        self.full_precision = problem.size <= min(TINY_GRAM, self.most)
        self.limit *= min(20, -(-problem.size // self.most))  # a small budget takes more rounds
        self._effort = 0.0  # of all solves on blocks, in Gram entries visited

    @property
    def iterations(self) -> int:
        """The rounds, and as many more as the blocks' solves were worth. A hard block costs many times an easy one."""
        return self.rounds + int(self._effort / (_ROUND_EFFORT + _ROUND_PASSES * self.problem.on_data.data.entries))

    def _wanted(self) -> int:
        problem = self.problem
        if not problem.terms.sparse or problem.size <= 2 * _START:
            return problem.size
        support = int(problem.point.coefficients.count_nonzero())
        groups = 10 * problem.size // self.units.count  # room for a few groups, however large
        return min(problem.size, max(_START, groups, 2 * support))

    def _gram(self, block: Tensor) -> Tensor:
        return self.problem.quadratic.block(block)

    def _solve_on_gram(self, block: Tensor, ratio: float) -> None:
        problem = self.problem
        values = problem.point.coefficients[block]
        gradient = problem.gradient[block]
        effort = minimise(
            self._gram(block),
            problem.terms[block],
            values,
            gradient,
            ratio=0.0 if self.full_precision else ratio,
            random=self.random(),
        )
        values, agreed = problem.comm.agree(values, values.new_tensor(effort))
        self._effort += float(agreed)
        problem.quadratic.assign(problem.point, block, values)

    def _recentre(self) -> None:
        if self.problem.augmentation:
            self.problem.gradient += self.problem.recentre(self.problem.point)

    def round(self) -> None:
        if self.full_precision and isinstance(self.problem.quadratic, Explicit):
            values = self.problem.point.coefficients
            gradient = self.problem.gradient.clone()
            minimise(self.problem.quadratic.gram, self.problem.terms, values, gradient, ratio=0.0, random=self.random())
        else:
            self._solve_on_gram(ranked(self.problem, self.units, self._wanted()), _GRAM_RATIO)


class LinearRun(GramRun):
    name = "working set"

    def __init__(self, problem: Problem, seed: int, budget: int) -> None:
        super().__init__(problem, seed, budget)
        assert isinstance(problem.quadratic, Design)
        self.design = problem.quadratic
        self._shared_vector: Tensor | None = None  # all ranks' shared vector, while it is current
        self._stalls = 0  # rounds on columns that fell short

    def _gram(self, block: Tensor) -> Tensor:
        return self.design.cache(GramStore).of(block, self.most)

    def _has_short_columns(self) -> bool:
        """Say whether the columns are short, and a block of them would be solved by passes on one CPU."""
        design = self.design
        by_passes = not self.units.grouped and not self.full_precision
        on_one_cpu = design.comm.size == 1 and design.device.type == "cpu"
        return by_passes and on_one_cpu and design.data.shape[0] <= _SHORT_COLUMN

    def _select(self) -> Tensor:
        """Choose this round's block.

        Sparse columns are cheap compared with the certificate's pass, so fewer and larger rounds are quicker. Dense
        ones are costly, so there the block takes only those that would move.
        """
        problem = self.problem
        sparse = self.design.matrix.sparse
        if not problem.terms.sparse and not self.full_precision:
            return unsettled(problem, _START)
        size = self._wanted()
        near_the_end = self.gap < _NEAR_THE_END * problem.baseline and not self.full_precision
        if sparse:
            return ranked(problem, self.units, size if near_the_end else max(size + size // 2, 4 * _START))
        if self._has_short_columns() and not near_the_end:
            size = max(size, min(_SHORT_START, int(_SHORT_FRACTION * problem.size)))
        dear = self.design.data.shape[0] >= problem.size and not self.full_precision
        return ranked(problem, self.units, size, moving_only=near_the_end or dear)

    def _gram_is_cheaper(self, block: Tensor, entries: float) -> bool:
        size = len(block)
        design = self.design
        expected_stalls = self._stalls if design.matrix.sparse else self._stalls + 1
        patience = 2 * _PASSES * expected_stalls
        store = design.cache(GramStore)
        cheap = _CHEAP_AFTER_STALL if self._stalls else _CHEAP_GRAM
        if size > self.most or size**2 > max(2 * entries, cheap):
            return False
        new = len(store.missing(block)) / size if len(store.coordinates) else 1.0
        return self.full_precision or gram_passes(design.data, size, entries) * new * (2 - new) <= patience

    def round(self) -> None:
        self._recentre()
        design = self.design
        block = self._select()
        ratio = self.accuracy()
        ends = design.rank_counts[:, block].sum(0).cumsum(0)
        in_place = design.comm.size == 1 and (design.matrix.sparse or design.matrix.has_columns)
        fit = len(block) if in_place else int((ends * design.matrix.stored.entry_bytes <= self.budget // 2).sum())
        if self.units.grouped or fit < min(len(block), self.most) or self._gram_is_cheaper(block, float(ends[-1])):
            self._shared_vector = None
            if len(block) > self.most:
                block = balanced(self.problem, self.units, self.most, self.random())
            self._solve_on_gram(block, ratio * _FURTHER_ON_GRAM)
        else:
            stalls = self._stalls
            self._solve_on_columns(block if fit == len(block) else self._within_budget(fit), ratio, in_place)
            self._effort += (self._stalls - stalls) * _PASSES * _COLUMN_ENTRY * float(ends[-1])

    def _within_budget(self, size: int) -> Tensor:
        block = ranked(self.problem, self.units, size)
        used = self.design.rank_counts[:, block].sum(0).cumsum(0) * self.design.matrix.stored.entry_bytes
        return block[: max(1, int((used <= self.budget // 2).sum()))]

    def _solve_on_columns(self, block: Tensor, ratio: float, in_place: bool) -> None:
        design = self.design
        terms = self.problem.terms
        point = self.problem.point
        loops = backend(point.shared_vector)
        seed = int(self.random().integers(2**62))
        if in_place:
            columns = design.columns(design.matrix.by_columns(), slice(None), terms)
            if self._stalls >= STALLS_FOR_MOMENTUM and loops.ON_CPU:
                values, is_solved = descend_with_momentum(columns, block, point, ratio, self.random())
                design.move(point, values)
            else:
                is_solved = loops.descend(columns, block, *point.parts(), _PASSES, ratio, seed) <= ratio
            self._stalls += not is_solved
            return
        store = design.cache(ColumnStore)
        lines = store.of(block, self.budget // 2)
        held = store.coordinates
        shared_vector = (
            design.gather_shared_vector(point.shared_vector) if self._shared_vector is None else self._shared_vector
        )
        values = point.coefficients[held]
        columns = design.columns(lines, held, terms)
        reached = loops.descend(
            columns, store.slot[block], values, shared_vector, point.correction.clone(), _PASSES, ratio, seed
        )
        agreed, progress = design.comm.agree(values, values.new_tensor(reached))
        self._stalls += bool(progress > ratio)
        loops.accumulate(lines, agreed - values, shared_vector)
        if design.basis is not None:
            point.correction += design.core @ ((agreed - point.coefficients[held]) @ design.basis[held])
        point.coefficients[held] = agreed
        point.shared_vector = design.local_shared_vector(shared_vector)
        self._shared_vector = shared_vector
