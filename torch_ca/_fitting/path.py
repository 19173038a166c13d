"""Walk a path: one objective under falling multiples of its penalty, each solved from the last answer."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._math.terms import L2
from .._matrix import Data
from .._problems.forms.primal import Primal
from .._problems.objective import Objective
from .._problems.problem import Answer
from .._types import Values
from ..solvers import WorkingSet
from ..solvers._run import Run, budget_bytes
from ..solvers._working_set.segment import solve_segment
from .fit import Fit
from .planner import build, start_run

_SHARING = 10  # solves of a path cost about as much as this many from scratch
_SCORES = 2**22  # held at once, when a path's answers are scored together


def given_alphas(alphas: int | Values) -> np.ndarray | int:
    """A count, or the values in falling order."""
    if isinstance(alphas, Integral):
        return integer("alphas", alphas)
    values = np.ravel(np.asarray(alphas)).tolist()
    integer("the number of alphas", len(values))
    return np.sort([number("alphas", alpha) for alpha in values])[::-1].copy()


def grid(objectives: Sequence[Objective], alphas: int | Values, eps: float | None) -> np.ndarray:
    """Factors on the objectives' penalty, falling evenly on a log scale."""
    count, first = given_alphas(alphas), objectives[0]
    if not isinstance(count, int):
        return count
    if first.terms.sparse:
        largest, share = max(objective.largest_factor() for objective in objectives) or 1e-15, 1e-3
    else:  # from the trace of the Hessian, to well below a typical feature's share of it
        bends = first.constant.curvature * first.data.centred(first.features.weights).scatter / first.terms.fields[L2]
        bends = torch.cat([bends[bends.isfinite() & (bends > 0)], bends.new_full((1,), 1e-15)])
        largest, typical = first.data.comm.agree_on(
            float(bends.sum()), float(bends.quantile(0.5, interpolation="higher"))
        )
        share = 1e-4 * typical / largest
    return largest * np.geomspace(1, share if eps is None else number("eps", eps, positive=True, most=1), count)


def _ahead(last: Sequence[Answer], factors: Sequence[float]) -> Answer:
    """Between kinks the Lasso's path is a straight line. `factors` are those of the last two answers, and the next."""
    older, newer = (answer.coefficients for answer in last)
    ahead = torch.lerp(older.view_as(newer), newer, min(3, (factors[2] - factors[0]) / (factors[1] - factors[0])))
    return last[1]._replace(coefficients=ahead * (ahead * newer > 0))


def walk(fit: Fit, objective: Objective, factors: Sequence[float]) -> Iterator[Answer]:
    """Least squares keeps one problem throughout, and so whatever its solver has gathered."""
    unit, session, solves = objective.terms, fit.session, min(len(factors), _SHARING)
    plan = fit.planner.plan(replace(objective, terms=unit.scaled(max(factors))), solves=solves)
    method, last = plan.methods[0], list[Answer]()
    if method.form != "primal" or not unit.sparse:
        for factor in factors:
            last = [fit.solve(objective.penalised(unit.scaled(factor)), last[0] if last else None, None, solves)]
            yield last[0]
        return
    problem = build(objective, method)
    assert isinstance(problem, Primal)
    if isinstance(method.solver, WorkingSet) and method.solver._condenses(problem.design.data):
        problem.condense()

    def begin(seed: int, start: Answer | None) -> Run[Any]:
        problem.repenalise(unit.scaled(factors[k]))
        if len(last) == 2 and factors[k - 1] < factors[k - 2]:
            problem.start_at(_ahead(last, factors[k - 2 : k + 1]))
        elif start is not None and (stale or not last):
            problem.start_at(start)
        return start_run(method, problem, seed)

    k, stale = 0, False
    while k < len(factors):
        answers = []
        if isinstance(method.solver, WorkingSet) and session.unwatched and len(factors) > 1:
            budget = budget_bytes(method.solver.memory_budget, fit.data.nbytes)
            for answer, progress in solve_segment(problem, unit, factors[k:], session, budget):
                session.record("working set, primal", progress, plan.reason)
                answers.append(answer)
        if not answers:
            first = plan.attempts(objective)[0]._replace(start=begin)
            answers = [session.solve([first], plan.reason, last[-1] if last else None)]
        k, last, stale = k + len(answers), [*last, *answers][-2:], session.replayed
        yield from answers


def batched(answers: Iterator[Answer], data: Data) -> Iterator[list[Answer]]:
    size = max(1, _SCORES // max(data.shape))
    while batch := list(islice(answers, size)):
        yield batch


def scores_of(data: Data, answers: Sequence[Answer]) -> Tensor:
    """For this rank's rows, with a column for each output of each answer, from one product."""
    coefficients = torch.cat([answer.coefficients.view(-1, data.shape[1]) for answer in answers])
    return data.times(coefficients.T.contiguous()) + torch.cat([answer.intercept.reshape(-1) for answer in answers])
