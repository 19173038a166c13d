"""Conjugate gradients, the papers' baseline for ridge problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from ..._problems.forms.composite import Composite
from ..._problems.objective import Objective
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Certifiable, Problem, Starts
from ..._types import Budget
from .._budget import budget_bytes, most_in_gram
from .._iterations import kink_factor, krylov_iterations, loss_setup_seconds
from .._method import Form, Method
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import FURTHER_KERNEL_OUTPUT, Cost, Task
from .conjugate_gradients import ConjugateRun, require_linear_system
from .hessian_preconditioners import spectrum_of
from .kernel_ridge import kernel_ridge_run
from .newton_cg import NewtonCGRun
from .preconditioners import diagonal_preconditioner, landmark_count

_VECTOR_OPERATIONS = 12  # operations on a whole vector in one iteration
RIDGE_VECTORS = 5  # a block of many targets holds this many for each, as long as the rows or the features
_LOSS_VECTORS = 3  # with another loss it holds this many, as long as the rows and the features together
_NEWTON_PRODUCTS = 1.3  # Hessian products for each iteration of L-BFGS, with one output. Several take twice as many
_MOST_DECOMPOSED = 2048  # features; beyond them the preconditioner is the diagonal
# A whole fit's products with the eigendecomposition, counting three for each Newton step's other passes.
_DECOMPOSED_PRODUCTS = 40
# With fewer rows than this for each feature, the few that keep their curvature have another spectrum than all rows.
_ROWS_FOR_SPECTRUM = 10
_NEWTON_CALLS = 60  # iterations' worth of Python, to build the preconditioner and search the line in every Newton step
_EIGEN_FLOPS = 8  # an eigendecomposition takes this times features³
# With a Nyström preconditioner, a kernel takes least + factor·condition^power iterations.
_KERNEL_LEAST = 8
_KERNEL_FACTOR = 12
_KERNEL_POWER = 0.3
_KERNEL_MOST_CONDITION = 1e6
_KERNEL_HOPE = 3  # a kernel's run is judged this many times sooner than usual, since Cholesky is close behind


@dataclass(frozen=True)
class ConjugateGradient(QuadraticSolver):
    """Conjugate gradients. For ridge, each round is one iteration and one all-reduce of a whole vector.

    With a kernel, a round makes the kernel matrix a tile at a time. For another loss with an L2 penalty, a round is a
    step of Newton's method with conjugate gradients inside. It suits wide data, weak penalties and raw units. On wide
    sparse rows each rank keeps only its own features.

    Args:
        memory_budget: Bounds a kernel's preconditioner. The kernel matrix is kept if it takes at most half.

    Example:
        >>> model = torch_ca.Ridge(solver=ConjugateGradient()).fit(X, y)
    """

    memory_budget: Budget = None

    _names = {"cg": {}}

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)

    @classmethod
    def _serves(cls, task: Task) -> bool:
        return task.is_ridge

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        if task.quadratic_penalty and not (task.least_squares or task.kernel):
            yield Method("Newton with conjugate gradients", cls(), Form.LOSS, _newton_cost(task))
        if not task.is_ridge:
            return
        name = "conjugate gradients"
        if task.kernel:
            yield Method(name, cls(task.budget), Form.KERNEL, _kernel_cost(task))
        else:
            form = Form.DUAL if task.has_dual and task.ranks > 1 and task.split_by == "columns" else Form.PRIMAL
            yield Method(name, cls(), form, _cost(task, form))

    def _together(self, task: Task) -> Iterator[Method]:
        if not (task.quadratic_penalty and task.penalises_all) or task.is_path:
            return
        if task.least_squares:
            linear_forms = [Form.PRIMAL, Form.DUAL] if task.has_dual else [Form.PRIMAL]
            for form in [Form.KERNEL] if task.kernel else linear_forms:
                cost = _kernel_cost(task) if task.kernel else _cost(task, form)
                numbers = RIDGE_VECTORS * max(task.samples, task.features)
                start = partial(self._on_all_targets, form)
                yield Method(
                    "all targets by conjugate gradients", self, form, cost, together=start, numbers_each=numbers
                )
        elif task.smooth and task.built_in_loss and not task.kernel:
            name = "all outputs by Newton with conjugate gradients"
            start = partial(_on_all_losses, _decomposes(task))
            numbers = _LOSS_VECTORS * (task.samples + task.features)
            yield Method(name, self, Form.LOSS, _newton_cost(task), together=start, numbers_each=numbers)

    def _on_all_targets(self, form: Form, objective: Any, seed: int, starts: Starts) -> Run[Any]:
        first = self._begin(objective.output(0), form, seed, None)
        assert isinstance(first, ConjugateRun)
        return first.for_all(objective, starts)

    def _prefers_dual(self, objective: Objective) -> bool:
        return False

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        if form is Form.LOSS and objective.terms.is_quadratic:
            return objective.composite(self._split, may_split=True)
        return super()._problem(objective, form)

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        kernel = problem.quadratic
        if not (isinstance(kernel, SplitSamples) and problem.terms.is_quadratic):
            require_linear_system(problem, "ConjugateGradient")
            return ConjugateRun(problem, seed, diagonal_preconditioner(problem), "conjugate gradients")
        return kernel_ridge_run(problem, kernel, budget_bytes(self.memory_budget, kernel.data.nbytes), seed)

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        return NewtonCGRun(problem, seed) if problem.terms.is_quadratic else super()._start_on_loss(problem, seed)


def _decomposes(task: Task) -> bool:
    """Return whether many outputs get the Gram matrix's eigendecomposition as their preconditioner."""
    return task.count > 1 and not task.sparse and task.features <= min(_MOST_DECOMPOSED, most_in_gram(task.budget))


def _on_all_losses(decomposes: bool, objective: Objective, seed: int, starts: Starts) -> Run[Any]:
    problem = objective.separate()
    problem.start_each_at(starts)
    if not (decomposes and objective.terms.ridge):
        return NewtonCGRun(problem, seed)
    design = objective.features.design("primal", "rows")
    return NewtonCGRun(problem, seed, spectrum_of(design, problem.product_dtype == torch.float32))


def _cost(task: Task, form: Form) -> Cost:
    length = task.count * (task.features if form is Form.PRIMAL else task.samples)
    count = krylov_iterations(task)
    each = 2 * task.product(task.count) + task.message(length) + task.vector(_VECTOR_OPERATIONS * length) + task.calls
    return Cost(task.split("rows" if form is Form.PRIMAL else "columns") + task.whole_width() + count * each, count)


def _newton_cost(task: Task) -> Cost:
    outputs = task.outputs * task.count
    count = (_NEWTON_PRODUCTS if outputs == 1 else 2 * _NEWTON_PRODUCTS) * krylov_iterations(task) * kink_factor(task)
    setup = loss_setup_seconds(task) * task.count**0.5 + _NEWTON_CALLS * task.calls
    each = 2 * task.product(outputs) + task.exchange(4, outputs) + task.calls
    each += task.vector(_VECTOR_OPERATIONS * task.features * outputs)
    each += task.losses() * (task.count / 2 if task.outputs == 1 else 1)  # a softmax's Hessian couples the classes
    if _decomposes(task):
        scarcity = max(1.0, _ROWS_FOR_SPECTRUM * task.features / task.samples)
        count = min(count, _DECOMPOSED_PRODUCTS * scarcity * task.accuracy_factor)
        setup += (task.gram(task.features, task.samples) + task.flops(_EIGEN_FLOPS * task.features**3)) / task.solves
        each += task.flops(4 * task.features**2 * outputs)
    return Cost(setup + count * each, count)


def _kernel_cost(task: Task) -> Cost:
    size = task.samples
    landmarks = landmark_count(size, task.value_flops)
    setup = task.kernel_pass(landmarks) + task.flops(2 * size * landmarks**2) / task.ranks
    setup += 2 * task.factorisation(landmarks)
    product = task.kernel_pass(size / 2) * (1 + FURTHER_KERNEL_OUTPUT * (task.count - 1))  # it is symmetric
    if 16 * size**2 / task.ranks <= task.budget and task.kernel_product() < product:  # the matrix is kept
        setup += task.kernel_matrix() / 2
        product = task.kernel_product()
    count = _KERNEL_LEAST + _KERNEL_FACTOR * min(task.condition, _KERNEL_MOST_CONDITION) ** _KERNEL_POWER
    return Cost(setup + count * (product + task.message(size) + 3 * task.calls), count / _KERNEL_HOPE)
