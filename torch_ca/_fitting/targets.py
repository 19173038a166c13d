"""Ridge problems that differ only in their targets, solved together."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from torch import Tensor

from .._compute import Lines
from .._math.terms import L2
from .._matrix import matrix_of
from .._matrix.digest import digest_of
from .._problems.objective import Objective
from .._problems.operators.design import Design
from .._problems.problem import Answer, Problem
from ..solvers._cg.conjugate_gradients import ConjugateRun
from ..solvers._cg.many_targets import ManyTargetsRun, Targets
from ..solvers._run import Driven
from ..solvers._solve import Attempt, Work
from .fit import Fit
from .planner import Plan

_WORTH_IT = 2  # times the cheapest single target's estimate: what a target may cost among many


def many_targets_work(plan: Plan, single: Work, targets: Callable[[Any], Targets], count: int) -> Work:
    """`single` is the work of the first target by `plan`. `targets` states them all, for that one's problem."""

    def begin(attempt: Attempt, seed: int, _: Answer | None) -> Driven:
        run = attempt.start(seed, None)
        assert isinstance(run, ConjugateRun)
        return ManyTargetsRun(run, targets(run.problem))

    attempts = [one._replace(label=f"all targets by {one.label}", start=partial(begin, one)) for one in single.attempts]
    reason = f"{plan.reason} All {count:,} targets were solved together, by {plan.methods[0].label}."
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


def _linear_targets(fit: Fit, objective: Objective, problem: Problem) -> Targets:
    design = problem.on_data
    data = fit.data
    weights = fit.weights
    assert isinstance(design, Design)
    targets = objective.targets
    means = fit.mean(targets) if objective.features.intercept else targets.new_zeros(targets.shape[1])
    targets = targets - means
    sums, squares = fit.total(matrix_of(Lines(targets, targets.shape[1])).moments(weights))

    def answers(coefficients: Tensor) -> list[Answer]:
        intercepts = means
        if design.mean is not None and design.shift is not None:
            intercepts = means - (design.mean + design.shift) @ coefficients
        rows, intercepts = data.comm.agree(coefficients.T.contiguous(), intercepts)
        return [Answer(row, intercept) for row, intercept in zip(rows, intercepts, strict=True)]

    def centred(products: Tensor, sums: Tensor) -> Tensor:
        return products if design.mean is None else products.addr_(design.mean, sums, alpha=-1)

    def answers_from_duals(duals: Tensor) -> list[Answer]:
        return answers(centred(design.gather_image(design.data.times(duals)), duals.sum(0)))

    if problem.form == "dual":
        return Targets(data.gather_rows(targets), squares / 2 / objective.terms.ridge, answers_from_duals)
    weighted = targets * weights[:, None] if fit.weighted else targets
    return Targets(centred(design.data.correlate(data.carry(weighted, design.data)), sums), squares / 2, answers)


def ridge_targets(fit: Fit, objective_of: Callable[[int | None], Objective]) -> list[Answer] | None:
    """An answer for each target, under one penalty. None if they are better solved one by one.

    `objective_of` gives one target's objective, or for None that of all.
    """
    first = objective_of(0)
    count = fit.target_count
    is_ridge = first.is_least_squares and first.terms.is_quadratic and bool((first.terms.fields[L2] > 0).all())
    if not is_ridge or fit.offset is not None or not fit.session.tol:
        return None
    plan = for_many_targets(fit.planner.plan(first, solves=count))
    if plan is None:
        return None
    together = objective_of(None)
    identity = cache(together.identity)
    work = many_targets_work(plan, plan.work(first), partial(_linear_targets, fit, together), count)
    work = replace(work, identity=lambda output: digest_of(identity(), output), origin=together.origin)
    return fit.session.solve_together(work, lambda output: fit.solve(objective_of(output), solves=count))
