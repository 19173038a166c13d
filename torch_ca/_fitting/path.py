"""Walk a path: one objective under falling multiples of its penalty, each solved from the last answer."""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

import numpy as np
import torch

from .._checks import integer, number
from .._math.terms import L2
from .._problems.forms.primal import Primal
from .._problems.objective import Objective
from .._problems.problem import Answer, stacked
from .._types import Values
from ..solvers._method import Form
from ..solvers._run import Driven
from ..solvers._solve import Attempt, Work
from .fit import Fit
from .planner import Plan

_SHARING = 10  # solves of a path cost about as much as this many from scratch


def given_alphas(alphas: int | Values) -> np.ndarray | int:
    """A count, or the values in falling order."""
    if isinstance(alphas, Integral):
        return integer("alphas", alphas)
    values = np.ravel(np.asarray(alphas)).tolist()
    integer("the number of alphas", len(values))
    return np.sort([number("alphas", alpha) for alpha in values])[::-1].copy()


_COMING = 20  # penalties that a solver is shown, so that it may solve several at once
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


def grid(objectives: Sequence[Objective], alphas: int | Values, eps: float | None) -> np.ndarray:
    """Factors on the objectives' penalty, falling evenly on a log scale."""
    count = given_alphas(alphas)
    if not isinstance(count, int):
        return count
    if objectives[0].terms.sparse:
        largest = max(objective.largest_factor() for objective in objectives) or TINY_ALPHA
        share = _SPARSE_EPS
    else:
        largest, share = _ridge_range(objectives[0])
    if eps is not None:
        share = number("eps", eps, positive=True, most=1)
    return largest * np.geomspace(1, share, count)


class _SparseLeastSquares:
    """A path that keeps one problem throughout, and so whatever its solver has gathered."""

    def __init__(self, fit: Fit, plan: Plan, objective: Objective, factors: Sequence[float]) -> None:
        self._session = fit.session
        self._objective = objective
        self._factors = factors
        coming = _COMING if len(objective.terms.table) == 1 else 1  # a table for each feature is large
        self._penalties = [objective.terms.scaled(factor) for factor in factors[:coming]]
        self._reason = plan.reason
        self._method = plan.methods[0]
        self._problem: Primal = self._method.problem(objective)
        self._method.solver._prepare_path(self._problem)
        self._done = 0
        self._last: list[Answer] = []  # up to two

    def _ahead(self) -> Answer | None:
        """Between kinks the Lasso's path is a straight line."""
        if len(self._last) < 2:
            return None
        older, newer, coming = self._factors[self._done - 2 : self._done + 1]
        if not newer < older:
            return None
        before, now = (answer.coefficients for answer in self._last)
        ahead = torch.lerp(before.view_as(now), now, min(_FURTHEST, (coming - older) / (newer - older)))
        return self._last[1]._replace(coefficients=ahead * (ahead * now > 0))

    def _begin(self, seed: int, start: Answer | None) -> Driven:
        """The problem stands at the last answer. `start` can only be a checkpoint's."""
        self._problem.repenalise(self._penalties[0])
        start = start or self._ahead()
        if start is not None:
            self._problem.start_at(start)
        return self._method.run(self._problem, seed)

    def _work(self, start: Callable[[int, Answer | None], Driven], label: str, outputs: int) -> Work:
        objective = self._objective
        penalties = self._penalties
        return Work(
            attempts=[Attempt(label, start)],
            reason=self._reason,
            identity=lambda output: objective.penalised(penalties[output]).identity(),
            outputs=outputs,
            origin=objective.origin,
        )

    def _segment(self) -> list[Answer]:
        if not self._session.tol or len(self._factors) == 1:
            return []
        segment = self._method.solver._segment(self._problem, self._penalties)
        if segment is None or segment.length == 1:
            return []
        work = self._work(lambda seed, _: segment.start(seed), f"a segment by {self._method.label}", segment.length)
        return self._session.solve_together(work)

    def __iter__(self) -> Iterator[Answer]:
        while self._done < len(self._factors):
            answers = self._segment()
            has_moved = False
            if not answers:
                answers = [self._session.solve(self._work(self._begin, self._method.label, 1))]
                has_moved = not self._session.replayed
            if not has_moved:
                self._problem.start_at(answers[-1])
            following = self._factors[self._done + len(self._penalties) :][: len(answers)]
            self._penalties = self._penalties[len(answers) :] + [self._objective.terms.scaled(f) for f in following]
            self._done += len(answers)
            self._last = [*self._last, *answers][-2:]
            yield from answers


def _smoothly_ahead(before: Answer, now: Answer, factors: Sequence[float]) -> Answer:
    """Under an L2 penalty, a classifier's coefficients grow about as the logarithm of 1 / factor."""
    older, newer, coming = factors
    if not 0 < coming < newer < older or before.coefficients.shape != now.coefficients.shape:
        return now
    reach = min(_FURTHEST, math.log(older / coming) / math.log(older / newer))
    return now._replace(
        coefficients=torch.lerp(before.coefficients, now.coefficients, reach),
        intercept=torch.lerp(before.intercept, now.intercept, reach),
    )


def walk(fit: Fit, objective: Objective, factors: Sequence[float], per_factor: bool = False) -> Iterator[Answer]:
    """With `per_factor`, each objective is divided by its factor, as C·loss + penalty is."""
    unit = objective.terms
    solves = min(len(factors), _SHARING)
    if objective.is_least_squares and unit.sparse and not per_factor:
        plan = fit.planner.plan(objective.penalised(unit.scaled(max(factors))), solves=solves)
        if plan.methods[0].form is Form.PRIMAL:
            yield from _SparseLeastSquares(fit, plan, objective, factors)
            return
    last: list[Answer] = []  # up to two
    for step, factor in enumerate(factors):
        scale = objective.scale / factor if per_factor else objective.scale
        start = last[-1] if last else None
        if len(last) == 2 and unit.is_unconstrained and not objective.is_least_squares:
            start = _smoothly_ahead(last[0], last[1], factors[step - 2 : step + 1])
        answer = fit.solve(objective.penalised(unit.scaled(factor), scale), start, solves=solves)
        last = [*last, answer][-2:]
        yield answer


def walk_each(
    fit: Fit, objectives: Sequence[Objective], factors: Sequence[float], abreast: bool = False
) -> Iterator[Answer]:
    """For each factor, one answer for the outputs of all `objectives`. `abreast` solves none before it is asked for."""
    if len(objectives) == 1:
        return (stacked([answer]) for answer in walk(fit, objectives[0], factors))
    if abreast:
        return map(stacked, zip(*(walk(fit, objective, factors) for objective in objectives), strict=True))
    paths = [[stacked([answer]) for answer in walk(fit, objective, factors)] for objective in objectives]
    return map(stacked, zip(*paths, strict=True))
