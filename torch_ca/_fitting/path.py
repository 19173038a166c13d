"""Solve a regularisation path: one objective under falling multiples of its penalty, with warm starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import torch

from .._checks import integer, number
from .._math.terms import L2
from .._problems.objective import Objective
from .._problems.problem import Starts
from .._types import Values
from .fit import Fit
from .solve import Solution, solve, solve_first

_SHARING = 10  # with warm starts, a whole path costs about as much as this many solves from scratch


def given_alphas(alphas: int | Values) -> np.ndarray | int:
    """Check `alphas`. Return it as a count, or as an array of values in falling order."""
    if isinstance(alphas, Integral):
        return integer("alphas", alphas)
    values = np.ravel(np.asarray(alphas)).tolist()
    integer("the number of alphas", len(values))
    return np.sort([number("alphas", alpha) for alpha in values])[::-1].copy()


_COMING = 20  # at most this many strengths are solved together. One working set of features serves about as many
TINY_ALPHA = 1e-15  # stands for the largest alpha when the data would make that zero
_SPARSE_EPS = 1e-3  # the ratio of the least alpha to the greatest, as in scikit-learn
_RIDGE_EPS = 1e-4  # the ratio of the least alpha to a typical feature's curvature. So weak a penalty hardly counts
_FURTHEST = 3  # the largest extrapolation weight: 0 gives the answer before the last, and 1 gives the last


def _ridge_range(objective: Objective) -> tuple[float, float]:
    """Return the largest alpha of an L2 path, and the ratio of the least to it.

    The path runs from the trace of the Hessian down to well below a typical feature's curvature.
    """
    scatter = objective.data.centred(objective.features.weights).scatter
    diagonal = objective.constant.curvature * scatter / objective.terms.fields[L2]
    diagonal = torch.cat([diagonal[diagonal.isfinite() & (diagonal > 0)], diagonal.new_full((1,), TINY_ALPHA)])
    typical = diagonal.quantile(0.5, interpolation="higher")
    largest, least = objective.data.comm.agree_on(float(diagonal.sum()), _RIDGE_EPS * float(typical))
    return largest, least / largest


def grid(fit: Fit, objective: Objective, alphas: int | Values, eps: float | None) -> np.ndarray:
    """Return factors on the objective's penalty, falling evenly on a log scale."""
    count = given_alphas(alphas)
    if not isinstance(count, int):
        return count
    if objective.terms.sparse:
        largest = max(objective.largest_factors(fit.suits_float32)) or TINY_ALPHA
        ratio = _SPARSE_EPS
    else:
        largest, ratio = _ridge_range(objective.output(0))
    if eps is not None:
        ratio = number("eps", eps, positive=True, most=1)
    return largest * np.geomspace(1, ratio, count)


def _reach(objective: Objective, older: np.ndarray, newer: np.ndarray, coming: np.ndarray) -> np.ndarray | None:
    """Return each output's extrapolation weight, or None if the path should not be extrapolated.

    A weight of 0 gives the answer at the factor `older`, and 1 gives the answer at `newer`.
    """
    if not ((coming > 0) & (coming <= newer) & (newer < older)).all():
        return None
    if objective.is_least_squares and objective.terms.sparse:  # between kinks the Lasso's path is a straight line
        return (coming - older) / (newer - older)
    if objective.terms.is_unconstrained and not objective.is_least_squares:
        return np.log(older / coming) / np.log(older / newer)  # a classifier's coefficients grow as log(1 / factor)
    return None


def _starts(objective: Objective, last: Sequence[Solution], factors: np.ndarray) -> Starts:
    """Return warm starts for the last row of `factors`, extrapolated from the `last` two solutions if possible."""
    reach = _reach(objective, *factors[-3:]) if len(last) == 2 else None
    if reach is None:
        return last[-1].answers if last else [None] * objective.count
    before, now = (solution.model for solution in last)
    lengths = now.intercept.new_tensor(reach.clip(max=_FURTHEST))
    ahead = torch.lerp(before.coefficients, now.coefficients, lengths[:, None])
    if objective.terms.sparse:  # a coefficient that would cross zero stops there
        ahead *= ahead * now.coefficients > 0
    intercepts = torch.lerp(before.intercept, now.intercept, lengths)
    each = zip(last[-1].answers, ahead.chunk(objective.count), intercepts.chunk(objective.count), strict=True)
    return [answer._replace(coefficients=rows, intercept=levels) for answer, rows, levels in each]


def _walk(fit: Fit, objective: Objective, factors: np.ndarray, per_factor: bool) -> Iterator[Solution]:
    solves = min(len(factors), _SHARING)
    last: list[Solution] = []  # the last two solutions, at most
    done = 0
    coming = _COMING
    while done < len(factors):
        starts = _starts(objective, last, factors[: done + 1])
        if objective.count == 1 and objective.is_least_squares and objective.terms.sparse and not per_factor:
            found = solve_first(fit, objective.penalised(factors[done : done + coming, 0].tolist()), starts[0], solves)
        else:
            step = objective.penalised(factors[done].tolist())
            step = replace(step, scale=step.scale / factors[done, 0].item()) if per_factor else step
            found = [solve(fit, step, starts, solves=solves)]
        done += len(found)
        # Next try twice as many strengths as converged together. Once not even two do, solve each alone.
        coming = 1 if len(found) < coming <= 2 or coming == 1 else min(_COMING, 2 * len(found))
        last = [*last, *found][-2:]
        yield from found


def walk(fit: Fit, objective: Objective, factors: np.ndarray, per_factor: bool = False) -> Iterator[Solution]:
    """Solve for each of the falling `factors` on the penalty. They may have a column for each output.

    With `per_factor`, each objective is divided by its factor, as C·loss + penalty is.
    """
    table = np.broadcast_to(factors.reshape(len(factors), -1), (len(factors), objective.count))
    if objective.count == 1:
        return _walk(fit, objective, table, per_factor)
    if fit.planner.plan(objective.penalised(table[0].tolist()), solves=_SHARING).is_together:
        return _walk(fit, replace(objective, keeps_dual=True), table, per_factor)
    # Each output walks its own path, and so keeps its caches from one strength to the next.
    paths = [_walk(fit, objective.output(k), table[:, k : k + 1], per_factor) for k in range(objective.count)]
    return map(Solution.joined, zip(*paths, strict=True))
