"""The working-set method, which selects by duality gaps and gathers only what is new."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from ..._matrix import Data
from ..._problems.forms.composite import Composite
from ..._problems.forms.lassos import ManyLassos
from ..._problems.forms.multi_task import MultiTaskGram
from ..._problems.forms.primal import Primal
from ..._problems.objective import Objective
from ..._problems.operators.design import Design
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Certifiable, Problem, Starts
from ..._types import Budget
from .._budget import budget_bytes, most_in_gram
from .._lbfgs import QuasiNewton
from .._method import Form, Method
from .._newton import Newton
from .._on_loss import TINY_ENTRIES
from .._proximal_newton import ProximalNewtonRun, QuadraticSolver
from .._run import Driven, Run
from .._shared_out import shared_out
from .._task import Cost, Task
from . import cost
from .column_passes import ColumnPasses, suits_column_passes
from .kernel_rows import kernel_run
from .many_duals import ManyDualsRun
from .many_lassos import ManyLassosRun, block_size
from .multi_task import MultiTaskGramRun, MultiTaskRun
from .working_set import GramRun, LinearRun, is_tall, largest_whole_gram

_LARGEST_PATH_BLOCK = 512  # features; beyond them, steps on the columns are quicker than on their Gram matrix
_EACH_STRENGTH = 0.3  # strengths that share passes and calls each take this fraction of their cost alone
_LASSO_VECTORS = 5  # many targets hold this many for each, as long as the features
_DUAL_VECTORS = 3  # many duals hold this many for each, as long as the rows and the features together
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
            yield from solver._on_features(task)
        if task.outputs == 1 and task.quadratic_penalty and not task.least_squares:
            yield Method(name, solver, Form.LOSS, cost.all_columns_cost(task))
        if task.has_dual and (task.ranks == 1 or task.nbytes <= task.budget // 2):
            yield Method(name, solver, Form.DUAL, cost.dual_cost(task))
        if task.multi_task and task.sparse_penalty:
            yield Method(name, solver, Form.LOSS, cost.multi_task_cost(task))
            if task.penalises_all and task.features <= largest_whole_gram(task.samples, task.budget):
                whole = _WholeGramForTasks(task.budget)
                yield Method(f"{name}'s whole Gram matrix", whole, Form.PRIMAL, cost.multi_task_gram_cost(task))

    def _on_features(self, task: Task) -> Iterator[Method]:
        if task.least_squares and task.features <= largest_whole_gram(task.samples, task.budget):
            whole = WholeGram(self.memory_budget)
            yield Method("the working set's whole Gram matrix", whole, Form.PRIMAL, cost.whole_gram_cost(task))
        yield Method("the working set", self, Form.PRIMAL if task.least_squares else Form.LOSS, cost.primal_cost(task))

    def _together(self, task: Task) -> Iterator[Method]:
        budget = budget_bytes(self.memory_budget, int(task.nbytes))
        if task.kernel or not task.penalises_all:
            return
        if task.is_path:
            yield from self._for_strengths(task, budget)
        elif task.count < task.ranks:  # the ranks share the outputs out
            return
        elif task.least_squares and task.sparse_penalty and 16 * task.features**2 <= budget:
            yield from self._for_targets(task)
        elif task.has_dual and not task.least_squares and task.entries > TINY_ENTRIES:
            yield from self._for_duals(task, budget)

    def _for_duals(self, task: Task, budget: int) -> Iterator[Method]:
        if not task.over_budget and (task.ranks == 1 or task.nbytes <= budget // 2):
            offer = partial(Method, together=_on_all_duals, numbers_each=_DUAL_VECTORS * (task.samples + task.features))
            yield offer("all outputs by the working set", self, Form.DUAL, cost.many_duals_cost(task))

    def _for_strengths(self, task: Task, budget: int) -> Iterator[Method]:
        is_small = block_size(task.support, task.features) <= min(_LARGEST_PATH_BLOCK, most_in_gram(budget))
        if not (task.least_squares and task.sparse_penalty and is_small) or task.over_budget:
            return
        for single in self._on_features(task.of_one_output()):
            # A product of sparse data with many vectors gains little on as many products with one.
            if isinstance(single.solver, WholeGram) or not task.sparse:
                start = cast(WorkingSet, single.solver)._on_strengths
                seconds = _EACH_STRENGTH * task.count * single.cost.seconds
                yield replace(single, name=f"a segment by {single.name}", cost=Cost(seconds), together=start)

    def _for_targets(self, task: Task) -> Iterator[Method]:
        offer = partial(Method, solver=self, form=Form.PRIMAL, numbers_each=_LASSO_VECTORS * task.features)
        seconds = cost.many_targets_seconds(task)
        yield offer(
            "all targets by the whole Gram matrix", cost=Cost(seconds), together=partial(_on_all_targets, False)
        )
        if task.suits_float32:
            name = "all targets in float32 by the whole Gram matrix"
            yield offer(name, cost=Cost(seconds / 2), together=partial(_on_all_targets, True))

    def _on_strengths(self, objective: Objective, seed: int, starts: Starts) -> Driven:
        design = objective.features.design("primal", "rows")
        if self._condenses(design.data):
            design.kept_gram()
        problem = ManyLassos(objective, range(objective.count), starts)
        return ManyLassosRun(problem, seed, most_in_gram(self._budget_for(design.data)))

    def _budget_for(self, data: Data) -> int:
        return budget_bytes(self.memory_budget, data.nbytes)

    def _prefers_dual(self, objective: Objective) -> bool:
        return objective.loss._duals_at_bounds()

    def _condenses(self, data: Data) -> bool:
        """Say whether least squares on `data` should work on its whole Gram matrix."""
        return is_tall(data, self._budget_for(data))

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        problem = super()._problem(objective, form)
        if isinstance(problem, Primal) and self._condenses(problem.design.data):
            problem.condense()  # before it is started, which would take a pass over the data
        return problem

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        data = problem.on_data.data
        if problem.form == "primal" and self._condenses(data):
            problem.condense()
        if isinstance(problem.quadratic, SplitSamples):
            return kernel_run(problem, seed, self._budget_for(data))
        return (LinearRun if type(problem.quadratic) is Design else GramRun)(problem, seed, self._budget_for(data))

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


def _on_all_targets(float32: bool, objective: Objective, seed: int, starts: Starts) -> Driven:
    features = objective.data.shape[1]
    return shared_out(objective, lambda own: ManyLassosRun(ManyLassos(objective, own, starts, float32), seed, features))


def _on_all_duals(objective: Objective, seed: int, starts: Starts) -> Driven:
    """Gather the data on every rank, and start each rank on its share of the outputs' duals."""
    whole = objective.gathered() if objective.data.comm.size > 1 else objective
    return shared_out(objective, lambda own: ManyDualsRun(whole.select(own), seed, starts[own.start : own.stop]))


class WholeGram(WorkingSet):
    """The working set on the whole Gram matrix, which the planner has found to be worth its cost."""

    def _condenses(self, data: Data) -> bool:
        return True


class _WholeGramForTasks(WorkingSet):
    """The working set on the whole Gram matrix, for least squares with groups that span the tasks."""

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        return MultiTaskGram(objective)

    def _start(self, problem: Any, seed: int) -> Run[Any]:
        return MultiTaskGramRun(problem, seed)
