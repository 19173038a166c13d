"""Ridge problems that differ only in their targets, solved together."""

import math

from torch import Tensor

from .._compute import Lines
from .._matrix import Matrix
from .._objectives.terms import L2
from .._planning.planner import Plan
from .._problems.design import Design
from .._problems.objective import Objective
from .._problems.primal import Primal
from .._problems.problem import Answer
from ..solvers import Cholesky, ConjugateGradient
from ..solvers._driver import Attempt, Session
from ..solvers._linear.conjugate import ConjugateRun
from ..solvers._linear.targets import solve_columns
from .fit import Fit


def solve_together(
    session: Session, run: ConjugateRun, rhs: Tensor, baselines: Tensor, plan: str, most: float
) -> Tensor | None:
    """A column of coefficients for each target. None, with nothing recorded, unless all meet the stopping rule."""
    values, certificates, rounds = solve_columns(run, rhs, baselines, session.tol, most)
    if not all(math.isfinite(certificate.objective) for certificate in certificates):
        return None
    (baselines,), scale = run.problem.comm.agree(baselines), run.problem.scale
    judged = [session.judge(*pair, scale) for pair in zip(certificates, baselines.tolist(), strict=True)]
    if not all(progress.met for progress in judged):
        return None
    for progress in judged:
        session.record(f"{run.name}, {run.problem.form}", progress, plan, rounds)
    return values


def _linear_system(fit: Fit, objective: Objective, count: int) -> tuple[Attempt, str] | None:
    if not (fit.session.unwatched and objective.is_least_squares and objective.terms.is_quadratic):
        return None
    if not bool((objective.terms.fields[L2] > 0).all()) or fit.offset is not None:
        return None
    plan = fit.planner.plan(objective, solves=count)
    methods = [m for m in plan.methods if isinstance(m.solver, Cholesky | ConjugateGradient) and not m.alone]
    if not methods or methods[0].seconds > count**0.5 * plan.methods[0].seconds:  # about what sharing the passes gains
        return None
    reason = f"{plan.reason} All {count:,} targets were solved together, by {methods[0].label}."
    return Plan(methods[:1], reason).attempts(objective)[0], reason


def ridge_targets(fit: Fit, objective: Objective) -> Answer | None:
    """For all of the fit's targets, given the objective of the first. None if they must be solved one by one."""
    found = _linear_system(fit, objective, fit.targets.shape[1])
    if found is None:
        return None
    run, data, weights = found[0].start(fit.session.seed, None), fit.data, fit.weights
    assert isinstance(run, ConjugateRun)
    design = run.problem.design if isinstance(run.problem, Primal) else run.problem.quadratic
    assert isinstance(design, Design)
    means = data.comm.total(data.share(weights @ fit.targets)) * (objective.features.intercept / fit.total_weight)
    targets = fit.targets - means
    weighted = targets * weights[:, None] if fit.weighted else targets
    sums, squares = data.comm.total(data.share(Matrix(Lines(targets, targets.shape[1])).moments(weights)))
    baselines = squares / 2
    if isinstance(run.problem, Primal):
        rhs = design.data.correlate(data.carry(weighted, design.data))
        rhs = rhs if design.mean is None else rhs.addr_(design.mean, sums, alpha=-1)
    else:
        rhs, baselines = data.gather_rows(targets), baselines / objective.terms.ridge
    values = solve_together(fit.session, run, rhs, baselines, found[1], math.inf)
    if values is None:
        return None
    if not isinstance(run.problem, Primal):
        duals, values = values, design.gather_image(design.data.times(values))
        values = values if design.mean is None else values.addr_(design.mean, duals.sum(0), alpha=-1)
    if design.mean is not None and design.shift is not None:
        means = means - (design.mean + design.shift) @ values
    return Answer(*data.comm.agree(values.T.contiguous(), means))
