"""Many alphas of a path on one Gram block, certified together by one matrix product and one all-reduce.

On dense data with a small support, a round for each alpha would be nearly all overhead.
"""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ..._math.terms import Terms
from ..._problems.forms.primal import Primal
from ..._problems.problem import Answer, Certificate
from .._block_solver import minimise
from .._budget import most_in_gram
from .._method import Segment
from .._run import Driven
from .gathered import GramStore

_ALPHAS = 20  # in a segment: about as many as one block serves
_SPARE = 96  # coordinates in the block, beside twice the support
_LARGEST_BLOCK = 512
_SOLVED = 1e-16  # of the first pass's progress: on a Gram block, full precision costs little more


def next_segment(problem: Primal, penalties: Sequence[Terms], budget: int) -> Segment | None:
    penalties = [terms for terms in penalties[:_ALPHAS] if terms.sparse and len(terms.table) == 1]
    size = min(problem.size, _SPARE + 2 * int(problem.point.coefficients.count_nonzero()))
    is_dense = problem.is_condensed or not problem.design.matrix.sparse
    if not penalties or not is_dense or size > min(_LARGEST_BLOCK, most_in_gram(budget)):
        return None
    return Segment(len(penalties), partial(SegmentRun, problem, penalties, size, budget))


class SegmentRun(Driven):
    """Its one round solves each penalty in turn on the block. The later ones may need more, and then fall short."""

    name = "working set"
    form = "primal"

    def __init__(self, problem: Primal, penalties: Sequence[Terms], size: int, budget: int, seed: int) -> None:
        super().__init__(seed)
        self.scale = problem.scale
        self._problem = problem
        self._penalties = penalties
        self._size = size
        self._budget = budget
        # A row for each penalty.
        self._coefficients = penalties[0].clip(problem.design.zeros(len(penalties), problem.size))
        self._certificates = [Certificate(problem.baseline, 0.0)] * len(penalties)

    def _gram(self, block: Tensor) -> Tensor:
        if self._problem.is_condensed:
            return self._problem.quadratic.block(block)
        return self._problem.design.cache(GramStore).of(block, most_in_gram(self._budget))

    def round(self) -> None:
        problem = self._problem
        random = self.random()
        coefficients = problem.point.coefficients
        (gradient,) = problem.comm.agree(problem.quadratic.evaluate(problem.point)[0])
        block = gradient.abs().masked_fill_(coefficients != 0, math.inf).topk(self._size).indices
        gram = self._gram(block)
        current = coefficients[block]
        slopes = gradient[block]
        values = current.new_empty(len(self._penalties), self._size)
        for row, terms in zip(values, self._penalties, strict=True):
            minimise(gram, terms, current, slopes, ratio=_SOLVED, random=random)
            row.copy_(current)
        (values,) = problem.comm.agree(values)
        self._coefficients.zero_().index_copy_(1, block, values)
        gradients, energies = problem.comm.agree(*problem.evaluate_many(block, values))
        each = zip(self._penalties, self._coefficients, gradients.contiguous(), energies, strict=True)
        figures = [figure for parts in each for figure in problem.certificate(*parts)[:3]]
        figures = problem.comm.agree_on(*figures)
        self._certificates = [
            Certificate(*three) for three in zip(figures[::3], figures[1::3], figures[2::3], strict=True)
        ]
        self.stalled = True

    def baselines(self) -> list[float]:
        return [self._problem.baseline] * len(self._penalties)

    def certificates(self) -> list[Certificate]:
        return self._certificates

    def resolve(self, gap: float) -> None:
        self._problem.resolution = gap

    def answers(self) -> list[Answer]:
        intercepts = self._problem.intercept_for(self._coefficients)
        return [Answer(row, intercept) for row, intercept in zip(self._coefficients, intercepts, strict=True)]
