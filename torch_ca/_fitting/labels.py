"""A two-class model for each of many labels, solved together in blocks that fit the memory budget."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from .._matrix.digest import digest_of, digests_of_rows
from .._problems.forms.labels import ManyLabels
from .._problems.objective import Objective, WeightedData
from .._problems.problem import Answer, stacked
from ..solvers._cg.many_labels import NewtonLabelsRun
from ..solvers._iterations import TALL
from ..solvers._lbfgs import QuasiNewton
from ..solvers._method import Form
from ..solvers._result import Result
from ..solvers._run import Driven
from ..solvers._shared_out import shared_out, shares_of
from ..solvers._solve import Attempt, Work
from ..solvers._working_set.many_labels import DualLabelsRun
from .fit import Fit, signs
from .outputs import assembled

_MANY_LABELS = 8  # fewer are as quick one by one
_GAIN = 10  # of a label among many over one by itself, in a dense product or where the calls take the time
_SPARSE_GAIN = 2  # in a long sparse product
_SWEEPS_STALL = 1000  # a condition from which a label needs the linear solves that it gets by itself
_VECTORS = 6  # for each label, of the rows and of the features

ObjectiveOf = Callable[[Fit], Objective]  # of a fit whose targets are 1 where a row has the label, and otherwise 0


def _membership(fit: Fit, labels: Tensor) -> Tensor:
    """Whether each of this rank's rows has each."""
    return fit.targets[:, None] == labels if fit.tags is None else fit.tags.take(labels).dense() != 0


def _holders(fit: Fit) -> Tensor:
    """For each label, how many rows of any weight have it, on all ranks."""
    counted = fit.weights.sign()
    if fit.tags is None:
        return fit.total(counted.new_zeros(len(fit.classes)).index_add_(0, fit.targets, counted))
    return fit.total(fit.tags.correlate(counted))


def _on_duals(fit: Fit, first: Objective, members: Tensor) -> Attempt:
    """Every rank gathers the data, and takes a share of the labels."""
    comm = fit.data.comm

    def begin(seed: int, _: Answer | None) -> Driven:
        features = first.features.gathered if comm.size > 1 else first.features
        own = fit.data.gather_rows(members.to(torch.uint8))[:, shares_of(members.shape[1], comm)[comm.rank]]
        problem = ManyLabels(features, first.loss, signs(own), ridge=first.terms.ridge, scale=first.scale)
        run = DualLabelsRun(problem, seed)
        return shared_out(run, comm, outputs=members.shape[1], features=fit.data.shape[1], device=members.device)

    return Attempt("all labels by the working set on the dual", begin)


def _by_newton(features: WeightedData, first: Objective, members: Tensor) -> Attempt:
    def begin(seed: int, _: Answer | None) -> Driven:
        problem = ManyLabels(features, first.loss, signs(members), ridge=first.terms.ridge, scale=first.scale)
        return NewtonLabelsRun(problem, seed)

    return Attempt("all labels by Newton with conjugate gradients", begin)


def _attempt(fit: Fit, first: Objective, members: Tensor) -> Attempt | None:
    """The method for many labels that is nearest to the best for one."""
    planner = fit.planner
    data = fit.data
    count = members.shape[1]
    if count < _MANY_LABELS or planner.solver is not None or not first.terms.ridge or not fit.session.tol:
        return None
    task = planner.task(first, count)
    has_room = not task.over_budget and (data.comm.size == 1 or data.nbytes <= planner.budget // 2)
    methods = planner.plan(first, solves=count).methods
    is_tall = task.samples >= TALL * task.features
    suits_dual = (methods[0].form is Form.DUAL and not is_tall) or not first.loss.smooth
    if suits_dual and data.local.sparse:
        if task.condition >= _SWEEPS_STALL or task.has_uneven_units:
            return None
        if has_room and count >= data.comm.size:
            return _on_duals(fit, first, members)
    # Newton's method for many labels costs as quasi-Newton does: on sparse data, with the diagonal alone.
    alike = [method for method in methods if isinstance(method.solver, QuasiNewton)]
    if data.local.sparse:
        alike = [method for method in alike if method.solver == QuasiNewton()]
    gain = _SPARSE_GAIN if data.local.sparse and task.product() > task.calls else _GAIN
    if alike[0].cost.seconds <= gain * methods[0].cost.seconds and first.loss.smooth and data.by == "rows":
        return _by_newton(first.features, first, members)
    return None


def _block(fit: Fit, objective_of: ObjectiveOf, members: Tensor) -> Answer:
    count = members.shape[1]

    def objective(output: int) -> Objective:
        return objective_of(fit.with_targets(members[:, output].long()))

    def alone(output: int) -> Answer:
        return fit.solve(objective(output), solves=count)

    first = objective(0)
    attempt = _attempt(fit, first, members) if first.features is fit.features(first.features.intercept) else None
    if attempt is None:
        return stacked([alone(output) for output in range(count)])
    digest = cache(lambda: digest_of(first.identity(), digests_of_rows(fit.data, [members])))
    work = Work(
        attempts=[attempt],
        reason=f"{count:,} labels were solved together: {attempt.label}.",
        identity=lambda output: digest_of(digest(), output),
        outputs=count,
        classifies=True,
    )
    return stacked(fit.session.solve_together(work, alone))


def _constant(fit: Fit, objective_of: ObjectiveOf, everywhere: Tensor) -> Answer:
    """For labels that no row has, or all rows. The intercept alone takes the loss to zero, or within rounding of it."""
    objective = objective_of(fit.with_targets(torch.zeros_like(fit.weights, dtype=torch.int64)))
    intercepts = objective.loss._best_constant(signs(everywhere))
    assert intercepts is not None
    values = objective.loss.value(intercepts, signs(everywhere)) * (objective.scale * fit.total_weight)
    for value in values.tolist():
        fit.session.results.append(Result("the constant model", value, value, 0.0, converged=True, rounds=0))
    return Answer(intercepts.new_zeros(len(intercepts), fit.data.shape[1]), intercepts)


def _constant_labels(fit: Fit, intercept: bool) -> tuple[Tensor, Tensor]:
    """Return which labels the intercept alone fits, and which labels all rows have."""
    holders = _holders(fit)
    everywhere = holders == fit.total(fit.weights.sign().sum())
    return ((holders == 0) | everywhere) & intercept, everywhere


def solve_labels_from(
    fit: Fit, objective_of: ObjectiveOf, intercept: bool, starts: Sequence[Answer | None]
) -> list[Answer]:
    """Solve each label by itself, from its own start. The answers keep their duals, for the next warm start."""
    is_constant, everywhere = _constant_labels(fit, intercept)
    duals: list[Tensor | None] = [None] * len(starts)

    def parts() -> Iterator[tuple[Tensor, Answer]]:
        for label in (~is_constant).nonzero():
            start = starts[int(label)]
            if start is not None and start.dual is None and not start.coefficients.any():
                start = None  # the intercept of a label that was constant lies too far out to start from
            objective = objective_of(fit.with_targets(_membership(fit, label)[:, 0].long()))
            answer = fit.solve(objective, start, solves=len(starts))
            duals[int(label)] = answer.dual
            yield label, stacked([answer])
        if is_constant.any():  # last, since a checkpoint numbers the solves
            yield is_constant.nonzero()[:, 0], _constant(fit, objective_of, everywhere[is_constant])

    whole = assembled(fit, len(starts), parts())
    return list(map(Answer, whole.coefficients, whole.intercept, duals))


def solve_labels(fit: Fit, objective_of: ObjectiveOf, intercept: bool) -> Answer:
    """Each of `fit.classes` against the rest."""
    is_constant, everywhere = _constant_labels(fit, intercept)

    def parts() -> Iterator[tuple[Tensor, Answer]]:
        varying = (~is_constant).nonzero()[:, 0]
        for block in fit.blocks(len(varying), _VECTORS * sum(fit.data.shape) // 2):
            yield varying[block], _block(fit, objective_of, _membership(fit, varying[block]))
        if is_constant.any():  # last, since a checkpoint numbers the solves
            yield is_constant.nonzero()[:, 0], _constant(fit, objective_of, everywhere[is_constant])

    return assembled(fit, len(fit.classes), parts())
