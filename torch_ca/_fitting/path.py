"""Walk a path: one objective under falling multiples of its penalty, each solved from the last answer."""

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

_SHARING = 10  # solves of a path cost about as much as this many from scratch


def given_alphas(alphas: int | Values) -> np.ndarray | int:
    """A count, or the values in falling order."""
    if isinstance(alphas, Integral):
        return integer("alphas", alphas)
    values = np.ravel(np.asarray(alphas)).tolist()
    integer("the number of alphas", len(values))
    return np.sort([number("alphas", alpha) for alpha in values])[::-1].copy()


_COMING = 20  # strengths that may go together: about as many as one block of features serves
TINY_ALPHA = 1e-15  # stands for the largest, where the data gives none
_SPARSE_EPS = 1e-3  # the least alpha over the greatest, as in scikit-learn
_RIDGE_EPS = 1e-4  # the least alpha over a typical feature's curvature, where it hardly counts
_FURTHEST = 3  # times the last step: how far a path is extrapolated


def _ridge_range(objective: Objective) -> tuple[float, float]:
    """From the trace of the Hessian, to well below a typical feature's share of it."""
    scatter = objective.data.centred(objective.features.weights).scatter
    bends = objective.constant.curvature * scatter / objective.terms.fields[L2]
    bends = torch.cat([bends[bends.isfinite() & (bends > 0)], bends.new_full((1,), TINY_ALPHA)])
    typical = bends.quantile(0.5, interpolation="higher")
    largest, least = objective.data.comm.agree_on(float(bends.sum()), _RIDGE_EPS * float(typical))
    return largest, least / largest


def grid(fit: Fit, objective: Objective, alphas: int | Values, eps: float | None) -> np.ndarray:
    """Return factors on the objective's penalty, falling evenly on a log scale."""
    count = given_alphas(alphas)
    if not isinstance(count, int):
        return count
    if objective.terms.sparse:
        largest = max(objective.largest_factors(fit.suits_float32)) or TINY_ALPHA
        share = _SPARSE_EPS
    else:
        largest, share = _ridge_range(objective.output(0))
    if eps is not None:
        share = number("eps", eps, positive=True, most=1)
    return largest * np.geomspace(1, share, count)


def _reach(objective: Objective, older: np.ndarray, newer: np.ndarray, coming: np.ndarray) -> np.ndarray | None:
    """Return how far each output's path should go on from the last answer but one, in units of its last step."""
    if not ((coming > 0) & (coming <= newer) & (newer < older)).all():
        return None
    if objective.is_least_squares and objective.terms.sparse:  # between kinks the Lasso's path is a straight line
        return (coming - older) / (newer - older)
    if objective.terms.is_unconstrained and not objective.is_least_squares:
        return np.log(older / coming) / np.log(older / newer)  # a classifier's coefficients grow as log(1 / factor)
    return None


def _starts(objective: Objective, last: Sequence[Solution], factors: np.ndarray) -> Starts:
    """Extrapolate the `last` two solutions. The last row of `factors` is the one to start for."""
    reach = _reach(objective, *factors[-3:]) if len(last) == 2 else None
    if reach is None:
        return last[-1].answers if last else [None] * objective.count
    before, now = (solution.model for solution in last)
    lengths = now.intercept.new_tensor(reach.clip(max=_FURTHEST))
    ahead = torch.lerp(before.coefficients, now.coefficients, lengths[:, None])
    if objective.terms.sparse:  # one that would cross zero stops there
        ahead *= ahead * now.coefficients > 0
    intercepts = torch.lerp(before.intercept, now.intercept, lengths)
    each = zip(last[-1].answers, ahead.chunk(objective.count), intercepts.chunk(objective.count), strict=True)
    return [answer._replace(coefficients=rows, intercept=levels) for answer, rows, levels in each]


def _walk(fit: Fit, objective: Objective, factors: np.ndarray, per_factor: bool) -> Iterator[Solution]:
    solves = min(len(factors), _SHARING)
    last: list[Solution] = []  # up to two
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
        # Where strengths fall short together, fewer are tried. Once not even two go together, each goes alone.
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
    # Each output then keeps what it has gathered from one strength to the next.
    paths = [_walk(fit, objective.output(k), table[:, k : k + 1], per_factor) for k in range(objective.count)]
    return map(Solution.joined, zip(*paths, strict=True))
