"""Conjugate gradients, the papers' baseline for ridge problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._problems.forms.composite import Composite
from ..._problems.objective import Objective
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Certifiable, Problem
from ..._types import Budget
from .._budget import budget_bytes
from .._iterations import krylov_iterations
from .._method import Form, Method
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import Cost, Task
from .conjugate_gradients import ConjugateRun, require_linear_system
from .newton_cg import NewtonCGRun
from .preconditioners import LANDMARKS, diagonal_preconditioner, nystrom

_VECTOR_OPERATIONS = 12  # in an iteration
_BESIDE_LBFGS = 1.5  # its iterations on dense data, since the gap follows the residual and not the objective
_SPARSE_BESIDE_LBFGS = 0.7  # on sparse data, where the full diagonal preconditioner makes up for that
_EACH_OF_MANY = 0.25  # of a product with one target: a sparse one with many, for each. A dense one is less still
# With a Nyström preconditioner, a kernel takes least + factor·condition^power iterations.
_KERNEL_LEAST = 8
_KERNEL_FACTOR = 12
_KERNEL_POWER = 0.3
_KERNEL_MOST_CONDITION = 1e6
_KERNEL_HOPE = 3  # a kernel's iterations that are given up on early, since Cholesky is then close behind
_KERNEL_ROUNDS = 1000


@dataclass(frozen=True)
class ConjugateGradient(QuadraticSolver):
    """For ridge: one iteration, and one all-reduce of a whole vector, in each round.

    With a kernel, a round computes all kernel rows, a few at a time. For another loss with an L2 penalty, it is
    Newton's method with conjugate gradients inside, and on wide sparse rows each rank keeps only its own features.

    Args:
        memory_budget: Bounds a kernel's preconditioner. The kernel matrix is kept if it takes at most half.

    Example:
        >>> model = torch_ca.Ridge(solver=ConjugateGradient()).fit(X, y)
    """

    memory_budget: Budget = None

    _names = {"cg": {}}
    _takes_many_targets = True

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)

    @classmethod
    def _serves(cls, task: Task) -> bool:
        return task.is_ridge

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        if not task.is_ridge:
            return
        name = "conjugate gradients"
        each_target = _EACH_OF_MANY + (1 - _EACH_OF_MANY) / task.solves
        if task.kernel:
            yield Method(name, cls(task.budget), Form.KERNEL, _kernel_cost(task))
        elif task.has_dual and task.ranks > 1 and task.split_by == "columns":
            yield Method(name, cls(), Form.DUAL, _cost(task, task.samples, "columns"), each_target=each_target)
        else:
            yield Method(name, cls(), Form.PRIMAL, _cost(task, task.features, "rows"), each_target=each_target)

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
        budget = budget_bytes(self.memory_budget, kernel.data.nbytes)
        if 8 * kernel.size * max(kernel.data.sizes) <= budget // 2:
            kernel.keep()
        run = ConjugateRun(problem, seed, nystrom(kernel, problem.terms, budget, seed), "conjugate gradients (Nyström)")
        run.limit = _KERNEL_ROUNDS
        run.always_due = True
        return run

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        return NewtonCGRun(problem, seed) if problem.terms.is_quadratic else super()._start_on_loss(problem, seed)


def _cost(task: Task, length: int, by: str) -> Cost:
    count = (_SPARSE_BESIDE_LBFGS if task.sparse else _BESIDE_LBFGS) * krylov_iterations(task)
    each = 2 * task.product() + task.message(length) + task.vector(_VECTOR_OPERATIONS * length) + task.calls
    return Cost(task.split(by) + task.whole_width() + count * each, count)


def _kernel_cost(task: Task) -> Cost:
    size = task.samples
    matrix = task.kernel_matrix()
    landmarks = min(LANDMARKS, size / 4)
    setup = matrix * landmarks / size + task.flops(3 * size * landmarks**2) / task.ranks + task.factorisation(landmarks)
    product = matrix
    if 16 * size**2 / task.ranks <= task.budget:  # the matrix is kept, and half of it is computed
        setup += matrix / 2
        product = task.kernel_product()
    count = _KERNEL_LEAST + _KERNEL_FACTOR * min(task.condition, _KERNEL_MOST_CONDITION) ** _KERNEL_POWER
    return Cost(setup + count * (product + task.message(size) + 3 * task.calls), count / _KERNEL_HOPE)
