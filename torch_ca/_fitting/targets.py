"""Ridge problems that differ only in their targets, solved together."""

import math

from torch import Tensor

from .._compute import Lines
from .._math.terms import L2
from .._matrix import Matrix
from .._problems.forms.primal import Primal
from .._problems.objective import Objective
from .._problems.operators.design import Design
from .._problems.problem import Answer
from ..solvers import Cholesky, ConjugateGradient
from ..solvers._cg.conjugate_gradients import ConjugateRun
from ..solvers._cg.many_targets import solve_columns
from ..solvers._driver import Attempt, Session
from .fit import Fit
from .planner import Plan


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


def _linear_system(fit: Fit, objective: Objective, count: int) -> tuple[list[Attempt], str] | None:
    if not (fit.session.unwatched and objective.is_least_squares and objective.terms.is_quadratic):
        return None
    if not bool((objective.terms.fields[L2] > 0).all()) or fit.offset is not None:
        return None
    plan = fit.planner.plan(objective, solves=count)
    # For each target. A sparse product with many costs a quarter as much for each, and a dense one less still.
    shares = {Cholesky: 2.0, ConjugateGradient: 0.25 + 0.75 / count}
    linear = [m for m in plan.methods if type(m.solver) in shares and not m.alone]
    methods = sorted((m._replace(seconds=m.seconds * shares[type(m.solver)]) for m in linear), key=lambda m: m.seconds)
    if not methods or methods[0].seconds > 2 * plan.methods[0].seconds:
        return None
    return Plan(methods, plan.reason).attempts(objective), plan.reason


def ridge_targets(fit: Fit, objective: Objective) -> Answer | None:
    """For all of the fit's targets, given the objective of the first. None if they must be solved one by one."""
    attempts, reason = _linear_system(fit, objective, count := fit.targets.shape[1]) or ([], "")
    for attempt in attempts:
        plan = f"{reason} All {count:,} targets were solved together, by {attempt.label}."
        if (answer := _solved_by(attempt, fit, objective, plan)) is not None:
            return answer
    return None


def _solved_by(attempt: Attempt, fit: Fit, objective: Objective, plan: str) -> Answer | None:
    run, data, weights = attempt.start(fit.session.seed, None), fit.data, fit.weights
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
    values = solve_together(fit.session, run, rhs, baselines, plan, attempt.patience)
    if values is None:
        return None
    if not isinstance(run.problem, Primal):
        duals, values = values, design.gather_image(design.data.times(values))
        values = values if design.mean is None else values.addr_(design.mean, duals.sum(0), alpha=-1)
    if design.mean is not None and design.shift is not None:
        means = means - (design.mean + design.shift) @ values
    return Answer(*data.comm.agree(values.T.contiguous(), means))
