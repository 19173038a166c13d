"""The facts of an objective that the methods' offers and costs depend on."""

from dataclasses import replace

from .._problems.centres_objective import CentrePairs, CentresObjective
from .._problems.kernel_objective import KernelObjective, PairsObjective
from .._problems.objective import Objective
from .._problems.outputs import Outputs
from .._problems.problem import Answer
from ..losses import Hinge
from ..solvers._task import Task


def _of_linear_model(task: Task, objective: Objective, start: Answer | None) -> Task:
    """Add a linear model's facts to `task`. The first output stands for all."""
    first = objective.output(0)
    loss = first.loss
    terms = first.terms
    is_positive = min(objective.factors) > 0 and not terms.free_count(1)
    return replace(
        task,
        outputs=first.outputs,
        is_path=objective.is_path,
        support=int(start.coefficients.count_nonzero()) if objective.is_path and start else 0,
        least_squares=first.is_least_squares,
        smooth=loss.smooth,
        built_in_loss=loss._trusted,
        has_dual=first.has_dual,
        duals_at_bounds=not loss._quadratic and loss._duals_at_bounds(),
        quadratic_penalty=terms.is_unconstrained,
        is_linear_system=first.is_least_squares and terms.is_quadratic and not terms.boxed,
        sparse_penalty=terms.sparse,
        penalises_all=is_positive and (terms.is_unconstrained or terms.has_kinks_throughout or first.is_multi_task),
        grouped=terms.groups is not None,
        multi_task=first.is_multi_task,
        **first.conditioning._asdict(),
    )


def _of_kernel_model(task: Task, objective: KernelObjective) -> Task:
    quadratic = objective.samples.quadratic
    task = replace(task, value_flops=quadratic.value_flops)
    condition = float(quadratic.curvature.mean()) / objective.ridges[0]
    return replace(task, least_squares=objective.loss._quadratic, penalises_all=True, condition=condition)


def _on_centres(task: Task, objective: CentresObjective) -> Task:
    centres = objective.centres
    classes = len(objective.class_weights) if isinstance(objective, CentrePairs) else 0
    task = replace(task, kernel=True, least_squares=objective.loss._quadratic, classes=classes)
    return replace(task, centres=centres.count, value_flops=centres.value_flops)


def _of_pairs(task: Task, objective: PairsObjective) -> Task:
    samples = objective.samples
    is_usual = objective.loss == Hinge() and samples.intercept and samples.kernel.name != "linear"
    if not (is_usual and all(objective.class_costs)):
        return task
    largest = objective.labels.bincount(minlength=objective.classes).topk(2).values.sum()
    return replace(task, classes=objective.classes, largest_pair=int(largest))


def with_facts(task: Task, objective: Outputs, start: Answer | None) -> Task:
    """Add the objective's facts to those of the data and the machine."""
    if isinstance(objective, KernelObjective):
        return _of_kernel_model(task, objective)
    if isinstance(objective, CentresObjective):
        return _on_centres(task, objective)
    if isinstance(objective, PairsObjective):
        return _of_pairs(task, objective)
    assert isinstance(objective, Objective)
    return _of_linear_model(task, objective, start)
