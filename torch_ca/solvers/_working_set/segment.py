"""Many alphas of a path on one Gram block, certified together by one matrix product and one all-reduce.

On dense data with a small support, a round for each alpha would be nearly all overhead.
"""

from collections.abc import Sequence

import numpy as np

from ..._math.terms import Terms
from ..._problems.forms.primal import Primal
from ..._problems.operators.quadratic import Explicit
from ..._problems.problem import Answer
from .._block_solver import minimise
from .._driver import Session
from .._stopping import Progress
from .gathered import GramStore
from .working_set import most_in_gram

_ALPHAS, _LARGEST_BLOCK = 20, 512


def solve_segment(
    problem: Primal, unit: Terms, factors: Sequence[float], session: Session, budget: int
) -> list[tuple[Answer, Progress]]:
    """The answers for as many of the first `factors` as one block serves, which may be none.

    The problem's point is left at the last of them.
    """
    quadratic, point, most = problem.quadratic, problem.point, most_in_gram(budget)
    factors = [factor for factor in factors[:_ALPHAS] if factor > 0]
    condensed = isinstance(quadratic, Explicit)
    size = min(problem.size, 96 + 2 * int(point.coefficients.count_nonzero()))
    suits = (condensed or not problem.design.matrix.sparse) and unit.sparse and len(unit.table) == 1
    if not factors or not suits or size > min(_LARGEST_BLOCK, most):
        return []
    (gradient,) = problem.comm.agree(quadratic.evaluate(point)[0])
    block = gradient.abs().masked_fill_(point.coefficients != 0, np.inf).topk(size).indices
    gram = quadratic.block(block) if condensed else problem.design.cache(GramStore).of(block, most)
    current, slopes, random = point.coefficients[block], gradient[block], np.random.default_rng(session.seed)
    values, penalties = current.new_empty(len(factors), size), [unit.scaled(factor) for factor in factors]
    for row, terms in zip(values, penalties, strict=True):
        minimise(gram, terms, current, slopes, 1e-16, random)
        row.copy_(current)
    (values,) = problem.comm.agree(values)
    gradients, energies = problem.comm.agree(*problem.evaluate_many(block, values))
    coefficients, found = quadratic.zeros(len(values), problem.size).index_copy_(1, block, values), []
    problem.resolution = session.tol * problem.baseline
    for terms, row, slope, energy in zip(penalties, coefficients, gradients.contiguous(), energies, strict=True):
        progress = session.judge(problem.certificate(terms, row, slope, energy), problem.baseline, problem.scale)
        if not problem.comm.agree_on(progress.met)[0]:
            break
        found.append((problem.answer_for(row), progress))
    if found:
        problem.start_at(found[-1][0])
    return found
