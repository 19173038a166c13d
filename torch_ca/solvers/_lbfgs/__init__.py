"""L-BFGS, for any loss and penalty."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._checks import integer
from ..._comm.link import DISTANT
from ..._compute import choice
from ..._problems.forms.composite import Composite
from ..._problems.objective import Objective
from ..._problems.problem import Certifiable
from .._budget import most_in_gram
from .._iterations import (
    BLOCK_FRACTION,
    MOST_ITERATIONS,
    gradient_seconds,
    kink_factor,
    krylov_iterations,
    loss_setup_seconds,
)
from .._method import Form, Method, Solver
from .._run import Run
from .._task import Cost, Task
from .lbfgs import QuasiNewtonRun
from .preconditioners import preconditioner_rows

_SEVERAL_OUTPUTS = 2  # several outputs take this many times the steps
# The limit on sparse features. With one output Newton's method levels off sooner, by its block for the heavy columns.
_MOST_STEPS = 60
# Steps with an L1 or group penalty.
_SPARSE_LASSO_STEPS = 30
_SPARSE_STEPS = 70
_DENSE_STEPS = 300
_WORKING_SETS = 4  # a fit chooses about this many in turn
_CHOOSING_OPERATIONS = 30  # choosing one takes this many operations on a vector of all parameters
_STEP_OPERATIONS = 25
_DOT_PRODUCTS = 4  # short sums in a step, where features have owners
_ALWAYS_ROOM = 2**24  # bytes
_PRECONDITIONED_STEPS = 12  # the steps with the Gram matrix as preconditioner
_RARE_FEATURES = 2  # a factor on those for sparse data, where each feature's curvature soon leaves that matrix behind


@dataclass(frozen=True)
class QuasiNewton(Solver):
    """L-BFGS, for any loss and penalty. With an L1 or group penalty it works on the features with the largest gaps.

    The rows stay on their ranks. An iteration is one pass over them, and one all-reduce of the gradient.

    Args:
        memory: How many steps the curvature is estimated from. By default 5 to 20, by their cost relative to a pass.
        preconditioner: "diagonal", or "gram" for the Gram matrix of a sample of rows, which needs an L2 penalty.
            With softmax, each class gets its own where that pays.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=QuasiNewton(preconditioner="gram")).fit(X, labels)
    """

    memory: int | None = None
    preconditioner: str = "diagonal"

    def __post_init__(self) -> None:
        if self.memory is not None:
            integer("memory", self.memory)
        choice("preconditioner", self.preconditioner, ("diagonal", "gram"))

    _names = {"quasi-newton": {}}

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        if task.kernel:
            return
        yield Method("quasi-Newton", cls(), Form.LOSS, _sparse_cost(task) if task.sparse_penalty else _cost(task))
        if task.quadratic_penalty and task.features <= most_in_gram(task.budget):
            name = "quasi-Newton with a Gram preconditioner"
            yield Method(name, cls(preconditioner="gram"), Form.LOSS, _preconditioned_cost(task))

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        return objective.composite(self._split, may_split=self.preconditioner == "diagonal")

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        class_grams_cost = _class_grams_cost(problem) if self.preconditioner == "gram" else math.inf
        return QuasiNewtonRun(problem, seed, self.memory, self.preconditioner, class_grams_cost)


def _hardness(task: Task) -> float:
    return (_SEVERAL_OUTPUTS if task.outputs > 1 else 1) * kink_factor(task)


def _step_seconds(task: Task) -> float:
    return gradient_seconds(task) + task.vector(_STEP_OPERATIONS * task.features * task.outputs)


def _cost(task: Task) -> Cost:
    count = _hardness(task) * krylov_iterations(task, _MOST_STEPS if task.outputs == 1 else MOST_ITERATIONS)
    step = _step_seconds(task)
    if task.has_owners and task.quadratic_penalty:
        vectors = task.vector(_STEP_OPERATIONS * task.features * task.outputs / task.ranks)
        step = gradient_seconds(task, with_owners=True) + vectors + _DOT_PRODUCTS * task.message()
    return Cost(loss_setup_seconds(task, with_owners=True) + count * step, count)


def _sparse_cost(task: Task) -> Cost:
    steps = _DENSE_STEPS
    fraction = BLOCK_FRACTION
    if task.sparse:
        steps = _SPARSE_LASSO_STEPS if task.least_squares else _SPARSE_STEPS
        fraction /= 2
    held = task.features / task.ranks if task.has_owners else task.features
    choosing = (
        gradient_seconds(task, with_owners=True)
        + task.product() / 2
        + task.vector(_CHOOSING_OPERATIONS * held * task.outputs)
    )
    stepping = _hardness(task) * steps * task.accuracy_factor * (gradient_seconds(task, fraction) + 8 * task.calls)
    return Cost(
        loss_setup_seconds(task, with_owners=True) + _WORKING_SETS * choosing + stepping,
        _hardness(task) * steps * task.accuracy_factor,
    )


def _factor_seconds(task: Task) -> float:
    rows = min(task.samples, preconditioner_rows(task.samples, task.features, task.entries))
    return task.gram(task.features, rows) / 2 + task.factorisation(task.features)  # the Gram matrix is in float32


def _class_grams_cost(problem: Composite) -> float:
    """Return the cost of a Gram preconditioner for each class, in steps on a slow link.

    It is infinite for any loss but softmax, and if the matrices would outgrow a rank's data.
    """
    data = problem.data
    samples, features = data.shape
    outputs = problem.loss.outputs
    if not problem.loss.coupled or 8 * outputs * features**2 > max(_ALWAYS_ROOM, data.nbytes / data.comm.size):
        return math.inf
    task = Task(
        samples=samples,
        features=features,
        entries=data.entries,
        sparse=data.local.sparse,
        value_bytes=data.local.dtype.itemsize,
        outputs=outputs,
        ranks=data.comm.size,
        link=DISTANT,
    )
    return outputs * (_factor_seconds(task) + 3 * task.calls) / _step_seconds(task)


def _preconditioned_cost(task: Task) -> Cost:
    hardness = _hardness(task) * (_RARE_FEATURES if task.sparse else 1)
    factor = _factor_seconds(task)
    step = _step_seconds(task) + task.flops(4 * task.features**2 * task.outputs)
    steps = _PRECONDITIONED_STEPS * task.accuracy_factor
    return Cost(loss_setup_seconds(task) + task.product() + hardness * (2 * factor + steps * step), hardness * steps)
