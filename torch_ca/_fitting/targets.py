"""Least squares for many targets, solved together in blocks that fit the memory budget."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math.terms import L2
from .._matrix.digest import digest_of, digests_of_rows
from .._problems.forms.targets import ROWS_AT_A_TIME, CentredTargets, fits_float32, intercepts_for, target_sums
from .._problems.objective import Objective
from .._problems.operators.design import Design
from .._problems.problem import Answer, Problem, stacked
from ..solvers._cg.conjugate_gradients import ConjugateRun
from ..solvers._cg.many_targets import ManyTargetsRun, Targets, rough_system, system_of
from ..solvers._method import Form, Method
from ..solvers._run import Driven
from ..solvers._shared_out import shared_out, shares_of
from ..solvers._solve import Attempt, Work
from ..solvers._working_set import many_lassos
from ..solvers._working_set.cost import many_targets_seconds
from .fit import Fit
from .outputs import assembled
from .path import walk
from .planner import Plan

_WORTH_IT = 2  # times the cheapest single target's estimate: what a target may cost among many
_MANY_LASSOS = 8  # fewer are as quick one by one
_RIDGE_VECTORS = 10  # for each target
_LASSO_VECTORS = 5  # as long as the features
_ROUGH_FROM = 1e9  # multiplications, below which float64 takes no time worth saving
_ROUGH_TOL = 1e-5  # tighter ones are lost in the rounding of float32
_PROBED = 1000  # rows, which tell the targets' units
_IN_FLOAT32 = " in float32"


def many_targets_work(plan: Plan, single: Work, targets: Callable[[Any], Targets], count: int) -> Work:
    """`single` is the work of the first target by `plan`. `targets` states them all, for that one's problem."""

    def begin(attempt: Attempt, seed: int, _: Answer | None) -> Driven:
        run = attempt.start(seed, None)
        assert isinstance(run, ConjugateRun)
        return ManyTargetsRun(system_of(run), targets(run.problem), seed)

    attempts = [one._replace(label=f"all targets by {one.label}", start=partial(begin, one)) for one in single.attempts]
    reason = f"{plan.reason} {count:,} targets were solved together, by {plan.methods[0].label}."
    return replace(single, attempts=attempts, reason=reason, outputs=count)


def for_many_targets(plan: Plan) -> Plan | None:
    """With the methods that solve many at once, if one of them is worth it."""
    methods = [
        replace(method, cost=method.cost._replace(seconds=method.cost.seconds * method.each_target))
        for method in plan.methods
        if method.solver._takes_many_targets and not method.gathered
    ]
    methods.sort(key=lambda method: method.cost.seconds)
    if not methods or methods[0].cost.seconds > _WORTH_IT * plan.methods[0].cost.seconds:
        return None
    return Plan(methods, plan.reason)


def takes_float32(fit: Fit) -> bool:
    """Whether products with the targets are made in the data's precision, where that is below float64."""
    data = fit.data
    is_large = data.entries * (fit.target_count + min(data.shape)) >= _ROUGH_FROM
    return is_large and data.local.dtype != torch.float64 and not data.local.sparse and fit.session.tol >= _ROUGH_TOL


class _Block:
    """Some targets. `unit` is the objective of any one, with the penalty that each has a factor on."""

    def __init__(self, fit: Fit, unit: Objective) -> None:
        self.fit = fit
        self.unit = unit
        self.count = fit.target_count
        self.origin = fit.origin(unit.loss, unit.scale) if unit.features.intercept else unit.origin
        self._digest = cache(lambda: digest_of(unit.identity(), digests_of_rows(fit.data, [fit.targets])))

    def objective(self, output: int, factor: float) -> Objective:
        unit = self.unit
        terms = unit.terms.scaled(factor)
        return self.fit.objective(unit.loss, terms, intercept=unit.features.intercept, scale=unit.scale, output=output)

    def centred(self, design: Design | None = None) -> CentredTargets:
        """Over the rows of a primal `design`, or of the fit."""
        fit = self.fit
        data = fit.data if design is None else design.data
        columns, weights = (fit.data.carry(part, data) for part in (fit.target_columns, fit.weights))
        return CentredTargets(data, columns, weights, level=self.origin.level, intercept=self.unit.features.intercept)

    def is_rough(self, design: Design) -> bool:
        if not takes_float32(self.fit):
            return False
        sizes = torch.linalg.vector_norm(self.fit.target_columns[:: 1 + len(self.fit.targets) // _PROBED], dim=0)
        fits = fits_float32(design.stored_norms) and fits_float32(sizes)
        return not self.fit.data.comm.sum_numbers(float(not fits))[0]

    def one_by_one(self, factors: Sequence[float], solves: int) -> Answer:
        objectives = (self.objective(output, factor) for output, factor in enumerate(factors))
        return stacked([self.fit.solve(objective, solves=solves) for objective in objectives])

    def solve(self, work: Work, factors: Sequence[float]) -> Answer:
        """One that falls short is solved by itself."""
        fit = self.fit

        def alone(output: int) -> Answer:
            return fit.solve(self.objective(output, factors[output]), solves=self.count)

        def identity(output: int) -> str:
            return digest_of(self._digest(), output, float(factors[output]))

        return stacked(fit.session.solve_together(replace(work, identity=identity, origin=self.origin), alone))


class _RidgeBlock(_Block):
    def _targets(self, problem: Problem, ridge: float, rough: bool = False) -> Targets:
        design = problem.on_data
        assert isinstance(design, Design)
        targets = self.centred(design if problem.form == "primal" else None)

        def answers(coefficients: Tensor) -> list[Answer]:
            rows = coefficients.T.contiguous()
            rows, intercepts = problem.comm.agree(rows, intercepts_for(design, targets.means, rows))
            return list(map(Answer, rows.unbind(), intercepts.unbind()))

        def answers_from_duals(duals: Tensor) -> list[Answer]:
            size = duals.norm(dim=0).clamp_(min=1e-300)  # float32 has a narrow range
            products = design.data.times((duals / size).float()) * size if rough else design.data.times(duals)
            products = design.gather_image(products)
            return answers(products if design.mean is None else products.addr_(design.mean, duals.sum(0), alpha=-1))

        if problem.form == "dual":
            return Targets(self.fit.data.gather_rows(targets.rows()), targets.squares() / 2 / ridge, answers_from_duals)
        sums = target_sums(design, targets, rough)
        return Targets(sums.correlations.T, sums.baselines, answers)

    def _direct(self, work: Work, method: Method, first: Objective) -> Work:
        """Many targets repay the whole Gram matrix. It is tried in the data's precision first.

        Only rounding makes it fall short. Such a target is solved by itself, with certificates from the data.
        """
        problem = method.problem(first)
        exact = work.attempts[0]

        def begin_exact(seed: int, start: Answer | None) -> Driven:
            problem.on_data.kept_gram()
            return exact.start(seed, start)

        def begin_rough(seed: int, _: Answer | None) -> Driven:
            return ManyTargetsRun(rough_system(problem), self._targets(problem, first.terms.ridge, rough=True), seed)

        attempts = [exact._replace(start=begin_exact)]
        if self.is_rough(problem.on_data):
            attempts.insert(0, Attempt(exact.label + _IN_FLOAT32, begin_rough))
        return replace(work, attempts=attempts)

    def at(self, factor: float, plan: Plan) -> Answer:
        first = self.objective(0, factor)
        work = many_targets_work(plan, plan.work(first), partial(self._targets, ridge=first.terms.ridge), self.count)
        if plan.methods[0].solver._factors_gram:
            work = self._direct(work, plan.methods[0], first)
        return self.solve(work, [factor] * self.count)


class _LassoBlock(_Block):
    """Its sums serve every strength. The ranks share its targets out."""

    def __init__(self, fit: Fit, unit: Objective) -> None:
        super().__init__(fit, unit)
        self._design = unit.features.design("primal", "rows")
        self._own = shares_of(self.count, fit.data.comm)[fit.data.comm.rank]
        self._precisions = [True, False] if self.is_rough(self._design) else [False]
        self._lassos: dict[bool, many_lassos.GramLassos] = {}

    def _begin(self, rough: bool, factors: Sequence[float], start: Tensor | None, seed: int) -> Driven:
        design = self._design
        if rough not in self._lassos:
            self._lassos[rough] = many_lassos.GramLassos(
                design, self.centred(design), self.unit.terms, self._own, rough
            )
        lassos = self._lassos[rough]
        if not rough and True in self._lassos:  # it takes over, and float32 is not tried again
            lassos.start_at(self._lassos.pop(True).arrays.values)
            self._precisions = [False]
        elif start is not None:
            lassos.start_at(start[self._own])
        own_factors = torch.tensor(factors[self._own], dtype=torch.float64)
        run = many_lassos.ManyLassosRun(lassos, own_factors, self.unit.scale, seed)
        return shared_out(run, design.comm, outputs=self.count, features=design.size, device=design.device)

    def at(self, factors: Sequence[float], start: Tensor | None) -> Answer:
        """`start` has a row of coefficients for each target."""

        def attempt(rough: bool) -> Attempt:
            label = "all targets by the whole Gram matrix" + (_IN_FLOAT32 if rough else "")
            return Attempt(label, lambda seed, _: self._begin(rough, factors, start, seed))

        reason = f"{self.count:,} targets were solved together on one Gram matrix: that costs less than one by one."
        attempts = list(map(attempt, self._precisions))
        return self.solve(Work(attempts=attempts, reason=reason, identity=str, outputs=self.count), factors)


def lasso_blocks(fit: Fit) -> list[slice]:
    return fit.blocks(fit.target_count, _LASSO_VECTORS * fit.data.shape[1])


def _shares_gram(fit: Fit, unit: Objective, solves: int) -> bool:
    """Whether Lassos are quickest on one Gram matrix."""
    planner = fit.planner
    if not (unit.is_least_squares and many_lassos.serves(unit.terms) and fit.offset is None and fit.session.tol):
        return False
    if planner.solver is not None or fit.target_count < _MANY_LASSOS or 16 * fit.data.shape[1] ** 2 > planner.budget:
        return False
    alone = planner.plan(unit, solves=solves).methods[0].cost.seconds
    return many_targets_seconds(planner.task(unit, solves)) <= _WORTH_IT * alone


def _vector_length(fit: Fit, plan: Plan | None) -> int:
    """Of those that ridge keeps for each target. A dense Gram matrix of the features takes the rows in pieces."""
    samples, features = fit.data.shape
    if plan is not None and not fit.data.local.sparse:
        method = plan.methods[0]
        if method.solver._factors_gram and method.form is Form.PRIMAL:
            return max(features, min(samples, ROWS_AT_A_TIME))
    return max(samples, features)


def _by_ridge(fit: Fit, unit: Objective, factors: Sequence[float]) -> Iterator[tuple[Tensor, Answer]]:
    """Targets that have the same penalty go together."""
    strengths = torch.tensor(factors, dtype=torch.float64)
    for factor in strengths.unique().tolist():
        alike = (strengths == factor).nonzero()[:, 0]
        plan = None
        if len(alike) > 1 and factor > 0:
            plan = for_many_targets(fit.planner.plan(unit.penalised(unit.terms.scaled(factor)), solves=len(factors)))
        for part in fit.blocks(len(alike), _RIDGE_VECTORS * _vector_length(fit, plan) // 2):
            columns = part if len(alike) == len(factors) else alike[part]  # a slice copies nothing
            block = _RidgeBlock(fit.on_targets(columns), unit)
            if plan is not None and block.count > 1:
                yield alike[part], block.at(factor, plan)
            else:
                yield alike[part], block.one_by_one([factor] * block.count, len(factors))


def _by_lasso(
    fit: Fit, unit: Objective, factors: Sequence[float], start: Tensor | None
) -> Iterator[tuple[Tensor, Answer]]:
    for part in lasso_blocks(fit):
        block = _LassoBlock(fit.on_targets(part), unit)
        yield torch.arange(len(factors))[part], block.at(factors[part], None if start is None else start[part])


def solve_targets(fit: Fit, unit: Objective, factors: Sequence[float], start: Tensor | None = None) -> Answer | None:
    """One answer for all targets; or None if they are better solved one by one.

    `unit` is the first target's objective, and each has its factor on that penalty. `start` has a row for each.
    """
    count = fit.target_count
    fit.require_room(count)
    is_ridge = unit.is_least_squares and unit.terms.is_quadratic and bool((unit.terms.fields[L2] > 0).all())
    if is_ridge and fit.offset is None and fit.session.tol and start is None:
        return assembled(fit, count, _by_ridge(fit, unit, factors))
    if min(factors) > 0 and _shares_gram(fit, unit.penalised(unit.terms.scaled(max(factors))), count):
        return assembled(fit, count, _by_lasso(fit, unit, factors, start))
    return None


def solve_each_target(fit: Fit, unit: Objective, factors: Sequence[float]) -> Answer:
    """As `solve_targets`, but one by one where that is better."""
    together = solve_targets(fit, unit, factors) if len(factors) > 1 else None
    return _Block(fit, unit).one_by_one(factors, len(factors)) if together is None else together


def largest_factors(fit: Fit, unit: Objective) -> list[float]:
    """Each target's `Objective.largest_factor`."""
    block = _Block(fit, unit)
    if not many_lassos.serves(unit.terms):
        return [block.objective(output, 1.0).largest_factor() for output in range(block.count)]
    design = unit.features.design("primal", "rows")
    correlations = target_sums(design, block.centred(design), block.is_rough(design)).correlations
    return fit.data.comm.agree_on(*map(unit.terms.dual_norm, correlations))


def walk_targets(fit: Fit, unit: Objective, factors: np.ndarray) -> Iterator[Answer]:
    """A path for each target of one block. `factors` has a row of falling ones for each."""
    if not (factors.min() > 0 and _shares_gram(fit, unit.penalised(unit.terms.scaled(factors.max())), len(factors))):
        each = _Block(fit, unit)
        paths = [walk(fit, each.objective(output, 1.0), row) for output, row in enumerate(factors.tolist())]
        yield from map(stacked, zip(*paths, strict=True))
        return
    block = _LassoBlock(fit, unit)
    start = None
    for step in factors.T.tolist():
        answer = block.at(step, start)
        start = answer.coefficients
        yield answer
