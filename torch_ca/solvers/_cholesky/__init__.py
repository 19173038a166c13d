"""A factorisation of the whole Gram matrix, as the preconditioner of a few conjugate-gradient rounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..._math.terms import L2
from ..._memory import require_memory
from ..._problems.forms.composite import Composite
from ..._problems.forms.ridges import ManyRidges
from ..._problems.forms.targets import ROWS_AT_A_TIME
from ..._problems.objective import Objective
from ..._problems.operators.design import Design
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Problem, Starts
from .._budget import most_in_gram
from .._cg import RIDGE_VECTORS
from .._cg.conjugate_gradients import ConjugateRun, require_linear_system
from .._method import Form, Method
from .._newton import Newton
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import Cost, Task
from .factors import float32_factors, float64_factors, kernel_factors, linear_factors

_FLOAT32_FROM = 1e10  # multiplications in a dense Gram matrix from which float32 and a few iterations are quicker
_FLOAT32_RIDGE = 1e-6  # a penalty above this fraction of the Hessian's diagonal outweighs the rounding of float32
_SMALL_KERNEL = 256  # samples, up to which full precision costs next to nothing
_ROUNDS = 50
_FLOAT32_ROUNDS = 2  # the limit with a float32 Gram matrix, on which the first round is all but exact
_EXACTNESS = 0.7  # a discount on the cost, since an exact answer is worth a little
_TYPICAL_ROUNDS = 3
_KERNEL_ROUNDS = 20  # a kernel's rounds after a factorisation in float32
_KERNEL_PRODUCTS = 6
_KERNEL_FACTOR_FLOPS = 0.2  # a factorisation takes this times samples³, since most are made in float32


@dataclass(frozen=True)
class Cholesky(QuadraticSolver):
    """A direct solve for ridge: one all-reduce of the Gram matrix, and its factorisation. Later rounds refine it.

    With no penalty it gives the solution of least norm. For another loss it is `Newton`, with the exact Hessian.

    Example:
        >>> model = torch_ca.Ridge(solver=Cholesky()).fit(X, y)
    """

    _names = {"cholesky": {}}

    @classmethod
    def _serves(cls, task: Task) -> bool:
        return task.is_ridge

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        for form in _forms(task) if task.is_ridge else ():
            yield Method("Cholesky", cls(), form, _cost(task, form))

    def _together(self, task: Task) -> Iterator[Method]:
        # Features that are held at zero only leave the system. A kernel has no proof without a penalty.
        is_ridge = task.is_linear_system or (task.is_ridge and task.penalises_all)
        for form in _forms(task) if is_ridge and not task.is_path else ():
            length = max(task.samples, task.features)
            if form is Form.PRIMAL and not task.sparse:  # the rows are taken in pieces
                length = max(task.features, min(task.samples, ROWS_AT_A_TIME))
            offer = partial(Method, solver=self, form=form, numbers_each=RIDGE_VECTORS * length)
            cost = _cost(task, form)
            yield offer("all targets by Cholesky", cost=cost, together=partial(self._on_all_targets, form, False))
            if task.suits_float32 and task.penalises_all and not task.kernel:
                cost = cost._replace(seconds=cost.seconds / 2)
                yield offer(
                    "all targets in float32 by Cholesky", cost=cost, together=partial(self._on_all_targets, form, True)
                )

    def _on_all_targets(self, form: Form, float32: bool, objective: Any, seed: int, starts: Starts) -> Run[Any]:
        """Start on all targets, which repay the whole Gram matrix. `float32` applies if the data's range allows it."""
        first = objective.output(0)
        if form is Form.KERNEL:
            return self._start(first.dual(), seed).for_all(objective, starts)
        problem: Any = self._problem(first, form)
        float32 = float32 and objective.suits_float32()
        products, solve = float32_factors(problem) if float32 else float64_factors(problem)
        run = ConjugateRun(ManyRidges(objective, problem, products, starts), seed, solve, "Cholesky")
        run.limit = _FLOAT32_ROUNDS if float32 else _ROUNDS
        run.always_due = True  # a round that does not solve them has met rounding, which only a certificate shows
        return run

    def _prefers_dual(self, objective: Objective) -> bool:
        return False

    def _start(self, problem: Problem, seed: int) -> ConjugateRun:
        if isinstance(problem.quadratic, SplitSamples) and problem.terms.is_quadratic:
            return _on_kernel(problem, problem.quadratic, seed)
        require_linear_system(problem, "Cholesky")
        what = f"Factorising a Gram matrix of {problem.size:,}²"
        require_memory(32 * problem.size**2, what, "Use solver='auto'.", problem.quadratic.device)
        design = problem.on_data
        assert isinstance(design, Design)
        float32 = _float32_serves(design, problem.terms.fields[L2])
        if not float32:
            problem.condense()
        factors = linear_factors(problem, design, float32)
        if not factors.conditioned:
            problem.expand()
        run = ConjugateRun(problem, seed, factors.solve, "Cholesky")
        run.limit = _ROUNDS
        run.full_precision = run.always_due = run.solves_in_one_round = not float32
        return run

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        return Newton(sampled=False)._start_on_loss(problem, seed)


def _float32_serves(design: Design, l2: Tensor) -> bool:
    """Return whether a Gram matrix in float32 is worth having as a preconditioner, and is damped enough to be one."""
    large = design.data.shape[0] * design.size**2 > _FLOAT32_FROM and not design.keeps_gram
    return large and not design.matrix.sparse and bool((l2 > _FLOAT32_RIDGE * design.curvature).all())


def _on_kernel(problem: Problem, kernel: SplitSamples, seed: int) -> ConjugateRun:
    what = f"Factorising a kernel matrix of {problem.size:,}²"
    require_memory(16 * problem.size**2, what, "Use solver='auto'.", kernel.device)
    factors = kernel_factors(kernel, problem.terms)
    run = ConjugateRun(problem, seed, factors.solve, "Cholesky")
    run.limit = _ROUNDS
    run.always_due = True
    run.full_precision = factors.conditioned and problem.size <= _SMALL_KERNEL
    return run


def _forms(task: Task) -> Iterator[Form]:
    """Yield the forms whose matrix fits the memory budget."""
    if task.kernel:
        if 16 * task.samples**2 <= task.budget:
            yield Form.KERNEL
        return
    most = 0 if task.over_budget and task.mapped else most_in_gram(task.budget)
    if task.features <= most:
        yield Form.PRIMAL
    may_split = task.ranks == 1 or not task.mapped  # that would copy the data into memory
    if task.has_dual and task.samples <= most and may_split:
        yield Form.DUAL


def _cost(task: Task, form: Form) -> Cost:
    if form is Form.KERNEL:
        return _kernel_cost(task)
    size, lines = (task.features, task.samples) if form is Form.PRIMAL else (task.samples, task.features)
    gram = task.gram(size, lines)
    if not task.sparse and lines * size**2 > _FLOAT32_FROM:
        gram /= 2  # it is in float32
    shared = task.split("rows" if form is Form.PRIMAL else "columns") + gram + task.factorisation(size)
    solving = max(task.vector(size**2), task.flops(4 * size**2 * task.count))  # by the memory's speed, or the cores'
    return Cost(
        _EXACTNESS * shared / task.solves + 2 * task.product(task.count) + solving + task.calls, _TYPICAL_ROUNDS
    )


def _kernel_cost(task: Task) -> Cost:
    size = task.samples
    factor = task.kernel_matrix() / 2 + task.message(size**2 / 2) + task.flops(_KERNEL_FACTOR_FLOPS * size**3)
    return Cost(factor + _KERNEL_PRODUCTS * task.kernel_product(), _KERNEL_ROUNDS)
