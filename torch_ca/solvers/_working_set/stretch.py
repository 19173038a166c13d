"""Many alphas of a path on one Gram block, certified together by one matrix product and one all-reduce.

On dense data with a small support, a round for each alpha would be nearly all overhead.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._objectives.terms import L1, L2, LOWER, Terms
from ..._problems.primal import Primal
from ..._problems.problem import Answer, Certificate
from ..._problems.quadratic import Explicit
from .._block_solver import minimise
from .gathered import GramStore
from .rounds import most_in_gram

_ALPHAS, _LARGEST_BLOCK = 20, 512


def _certificates(
    problem: Primal, unit: Terms, factors: Tensor, block: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """`Primal.certify`, for each row of `values` under its own factor on one elastic-net term."""
    gradients, energies = problem.evaluate_many(block, values)
    l1, l2 = factors * unit.fields[L1], factors * unit.fields[L2]
    forces = gradients.abs() if unit.fields[LOWER] < 0 else gradients.neg().clamp_(min=0)
    explained, scale = (values * gradients[:, block]).sum(1), (l1 / forces.amax(1)).clamp(max=1)
    bounds = scale * (energies * (1 - scale / 2) - explained)
    if unit.strongly_convex:
        conjugates = (forces - l1[:, None]).clamp_(min=0).square_().sum(1) / (2 * l2)
        bounds = torch.maximum(bounds, energies / 2 - explained - conjugates)
    return energies / 2 + l1 * values.abs().sum(1) + l2 * values.square().sum(1) / 2, bounds


def stretch(
    problem: Primal, unit: Terms, factors: Sequence[float], tol: float, budget: int, seed: int
) -> Iterator[tuple[Answer, Certificate]]:
    """The answers for as many of the first `factors` as one block serves to `tol`, which may be none.

    The problem's point is left at the last of them.
    """
    quadratic, point, factors = problem.quadratic, problem.point, [f for f in factors[:_ALPHAS] if f > 0]
    whole = isinstance(quadratic, Explicit)
    size = min(problem.size, 96 + 2 * int(point.coefficients.count_nonzero()))
    suits = whole or not problem.design.data.local.sparse
    if not (factors and suits and unit.sparse and len(unit.table) == 1) or size > min(
        _LARGEST_BLOCK, most_in_gram(budget)
    ):
        return
    gradient = quadratic.evaluate(point)[0]
    block = gradient.abs().masked_fill_(point.coefficients != 0, np.inf).topk(size).indices
    gram = quadratic.block(block) if whole else GramStore.kept_by(problem.design).of(block, most_in_gram(budget))
    current, slopes, random = point.coefficients[block], gradient[block], np.random.default_rng(seed)
    values = current.new_empty(len(factors), size)
    for row, factor in zip(values, factors, strict=True):
        minimise(gram, unit.scaled(factor), current, slopes, 1e-16, random)
        row.copy_(current)
    values = problem.comm.total(values * (problem.comm.rank == 0))
    objectives, bounds = _certificates(problem, unit, values.new_tensor(factors), block, values)
    count = int((objectives - bounds <= tol * problem.baseline).cumprod(0).sum())
    coefficients = quadratic.zeros(count, problem.size).index_copy_(1, block, values[:count])
    if count:
        problem.start_at(Answer(coefficients[-1], gradient))
    for row, *certificate in zip(coefficients, objectives.tolist(), bounds.tolist(), strict=False):
        yield problem.answer_for(row), Certificate(*certificate)
