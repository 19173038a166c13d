"""Many alphas of a path on one Gram block, certified together by one matrix product and one all-reduce.

On dense data with a small support, a round for each alpha would be nearly all overhead.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._objectives.terms import Terms
from ..._problems.primal import Primal
from ..._problems.problem import Answer, Certificate
from ..._problems.quadratic import Explicit
from .._block_solver import minimise
from .gathered import GramStore
from .rounds import most_in_gram

_ALPHAS, _LARGEST_BLOCK = 20, 512


def solve_segment(
    problem: Primal, unit: Terms, factors: Sequence[float], tol: float, budget: int, seed: int
) -> Iterator[tuple[Answer, Certificate]]:
    """The answers for as many of the first `factors` as one block serves to `tol`, which may be none.

    The problem's point is left at the last of them.
    """
    quadratic, point, most = problem.quadratic, problem.point, most_in_gram(budget)
    factors = [factor for factor in factors[:_ALPHAS] if factor > 0]
    whole = isinstance(quadratic, Explicit)
    size = min(problem.size, 96 + 2 * int(point.coefficients.count_nonzero()))
    suits = (whole or not problem.design.matrix.sparse) and unit.sparse and len(unit.table) == 1
    if not factors or not suits or size > min(_LARGEST_BLOCK, most):
        return
    gradient = quadratic.evaluate(point)[0]
    block = gradient.abs().masked_fill_(point.coefficients != 0, np.inf).topk(size).indices
    gram = quadratic.block(block) if whole else GramStore.kept_by(problem.design).of(block, most)
    current, slopes, random = point.coefficients[block], gradient[block], np.random.default_rng(seed)
    values = current.new_empty(len(factors), size)
    for row, factor in zip(values, factors, strict=True):
        minimise(gram, unit.scaled(factor), current, slopes, 1e-16, random)
        row.copy_(current)
    (values,) = problem.comm.broadcast(values)
    objectives, bounds = problem.certify_many(unit, values.new_tensor(factors), block, values)
    count = int((objectives - bounds <= tol * problem.baseline).cumprod(0).sum())
    coefficients = quadratic.zeros(count, problem.size).index_copy_(1, block, values[:count])
    if count:
        problem.start_at(Answer(coefficients[-1], gradient))
    for row, *certificate in zip(coefficients, objectives.tolist(), bounds.tolist(), strict=False):
        yield problem.answer_for(row), Certificate(*certificate)
