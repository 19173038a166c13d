"""Proximal Newton on an explicit Hessian."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._compute import choice
from ..._problems.forms.composite import Composite
from ..._types import Budget
from .._budget import budget_bytes, most_in_gram
from .._iterations import gradient_seconds, kink_factor, loss_setup_seconds
from .._method import Form, Method, Solver
from .._run import Run
from .._task import Cost, Task
from .newton import ROWS_EACH, NewtonRun

_STEPS = 7
_HESSIANS = 4
_SAMPLING = 6  # weighing and drawing a Hessian's rows takes as long as this many evaluations of the loss
_PACKING = 300  # parameters' worth of flops for spreading a row over several outputs


@dataclass(frozen=True)
class Newton(Solver):
    """Proximal Newton, for any loss and penalty on up to a few thousand features. It does not mind their units.

    The rows stay on their ranks. A round is one all-reduce of a Hessian, and a few of the gradient.

    Args:
        memory_budget: Bounds the Hessian. Beyond it, a round takes the features with the largest duality gaps.
        sampled: Make the Hessian of tall data from a sample of the rows.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=Newton()).fit(X, labels)
    """

    memory_budget: Budget = None
    sampled: bool = True

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)
        choice("sampled", self.sampled, (True, False))

    _names = {"newton": {}}

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        size = (task.features + 1) * task.outputs

        if size <= most_in_gram(task.budget) and not (task.kernel or task.is_ridge or task.over_budget):
            yield Method("Newton", cls(task.budget), Form.LOSS, _cost(task, size))

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        most = most_in_gram(budget_bytes(self.memory_budget, problem.data.nbytes))
        return NewtonRun(problem, seed, most, self.sampled)


def _cost(task: Task, size: int) -> Cost:
    step = gradient_seconds(task) + (task.factorisation(size) if task.quadratic_penalty else 2 * task.block_solve(size))
    rows = min(task.samples, ROWS_EACH * size)
    hessian = _SAMPLING * task.losses() + 2 * task.calls
    if task.outputs == 1:
        hessian += task.gram(size, rows)
    else:
        hessian += task.flops(rows * size * (size + _PACKING)) / task.ranks + task.message(size**2 / 2)
    seconds = kink_factor(task) * (_STEPS * step + _HESSIANS * hessian)
    return Cost(loss_setup_seconds(task) + seconds, kink_factor(task) * _STEPS)
