"""The working-set method, which selects by duality gaps and gathers only what is new."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..._math.terms import Terms
from ..._matrix import Data
from ..._problems.forms.composite import Composite
from ..._problems.forms.primal import Primal
from ..._problems.objective import Objective
from ..._problems.operators.design import Design
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Problem
from ..._types import Budget
from .._budget import budget_bytes, most_in_gram
from .._iterations import curvature_is_patchy
from .._lbfgs import QuasiNewton
from .._method import Form, Method, Segment
from .._newton import Newton
from .._proximal_newton import ProximalNewtonRun, QuadraticSolver
from .._run import Run
from .._task import Task
from . import cost
from .column_passes import ColumnPasses, suits_column_passes
from .multi_task import MultiTaskRun
from .segment import next_segment
from .working_set import GramRun, KernelRun, LinearRun, is_tall, largest_whole_gram

_FEW_WANTED = 0.1  # of the features: their block of the Gram matrix is a hundredth of it
_SMALL_HESSIAN = 400  # parameters, up to which Newton's method is cheaper than quasi-Newton steps


@dataclass(frozen=True)
class WorkingSet(QuadraticSolver):
    """Coordinate descent on the coordinates with the largest duality gaps, whose Gram block or columns are gathered.

    It takes very few collectives, but every rank solves the same block.

    Args:
        memory_budget: Bounds the gathered Gram blocks, columns and kernel rows of each rank.

    Example:
        >>> model = torch_ca.Lasso(0.1, solver=WorkingSet("256MB")).fit(X, y)
    """

    memory_budget: Budget = None

    _names = {"working-set": {}}
    _reads_columns = False

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)

    @classmethod
    def _serves(cls, task: Task) -> bool:
        return True

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        name = "the working set"
        solver = cls(task.budget)
        if task.kernel and not task.is_ridge:
            yield Method(name, solver, Form.KERNEL, cost.kernel_cost(task))
        if task.kernel or task.over_budget:
            return
        if task.outputs == 1 and not task.quadratic_penalty:
            uses_many = task.wanted_features > _FEW_WANTED * task.features
            if task.least_squares and uses_many and task.features <= largest_whole_gram(task.samples, task.budget):
                whole = WholeGram(task.budget)
                yield Method("the working set's whole Gram matrix", whole, Form.PRIMAL, cost.whole_gram_cost(task))
            yield Method(name, solver, Form.PRIMAL if task.least_squares else Form.LOSS, cost.primal_cost(task))
        if cost.is_newton_on_columns(task) and task.quadratic_penalty and curvature_is_patchy(task):
            yield Method(name, solver, Form.LOSS, cost.all_columns_cost(task))
        if task.has_dual and task.duals_rest and (task.ranks == 1 or task.nbytes <= task.budget // 2):
            yield Method(name, solver, Form.DUAL, cost.dual_cost(task), suits_separated=True)
        if task.multi_task and task.sparse_penalty:
            yield Method(name, solver, Form.LOSS, cost.multi_task_cost(task))

    def _budget_for(self, data: Data) -> int:
        return budget_bytes(self.memory_budget, data.nbytes)

    def _prefers_dual(self, objective: Objective) -> bool:
        return objective.loss._duals_rest()

    def _condenses(self, data: Data) -> bool:
        """Whether least squares on `data` is traded for its whole Gram matrix."""
        return is_tall(data, self._budget_for(data))

    def _prepare_path(self, problem: Primal) -> None:
        if self._condenses(problem.design.data):
            problem.condense()

    def _segment(self, problem: Primal, penalties: Sequence[Terms]) -> Segment | None:
        return next_segment(problem, penalties, self._budget_for(problem.design.data))

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        data = problem.on_data.data
        if problem.form == "primal" and self._condenses(data):
            problem.condense()
        runs: dict[type, type[GramRun]] = {Design: LinearRun, SplitSamples: KernelRun}
        return runs.get(type(problem.quadratic), GramRun)(problem, seed, self._budget_for(data))

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        if problem.multi_task:
            return MultiTaskRun(problem, seed, most_in_gram(self._budget_for(problem.data)))
        if suits_column_passes(problem):
            if problem.data.local.sparse:
                problem.data.local.by_columns()  # now, so that a resumed run sums in the same order from its start
            return ProximalNewtonRun(problem, seed, ColumnPasses(most_in_gram(self._budget_for(problem.data))))
        if problem.loss.outputs == 1:
            return super()._start_on_loss(problem, seed)
        other = Newton(self.memory_budget) if problem.parameters.numel() <= _SMALL_HESSIAN else QuasiNewton()
        return other._start_on_loss(problem, seed)


class WholeGram(WorkingSet):
    """Where the planner has found the whole Gram matrix to be worth its cost."""

    def _condenses(self, data: Data) -> bool:
        return True
