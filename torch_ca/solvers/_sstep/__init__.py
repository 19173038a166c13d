"""s-step block coordinate descent: CA-BCD, CA-BDCD, SA-Lasso, SA-SVM, CA-KRR and CA-KSVM.

They are one method on different problems (Devarakonda, Fountoulakis, Demmel and Mahoney).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..._checks import ADDED_SETTING, choice, integer
from ..._problems.problem import Problem
from .._iterations import plain_descent_cost
from .._method import Method, form_on_features
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import Task
from .accelerated import AcceleratedRun
from .s_step import SStepRun

_OFFERED_S = 64  # the planner offers a fixed `s`, so that the fit reads no clock


@dataclass(frozen=True)
class SStep(QuadraticSolver):
    """Block coordinate descent that takes `s` steps on random blocks of coordinates, or groups, for each all-reduce.

    The iterates do not depend on `s`.

    Args:
        s: Steps in a round. With "auto" it starts from the cost model, and on a group follows the timed rounds.
        block_size: Coordinates, or groups, in a step.
        accelerated: Use Nesterov's momentum.
        overlap: Compute the next round's Gram block while the all-reduce is in flight. "auto" does if that is faster.
        restart: Drop the momentum now and then, which is much faster near the optimum. False is the papers' own form.

    Example:
        >>> model = torch_ca.Lasso(0.1, solver=SStep(s=64)).fit(X, y)
    """

    s: int | str = "auto"
    block_size: int = 1
    accelerated: bool = False
    overlap: bool | str = "auto"
    restart: bool = field(default=True, metadata=ADDED_SETTING)

    _names = {"s-step": {}, "accelerated": {"accelerated": True}}
    _shows_network = True  # it is there to show what a network costs, and to choose `s` by it

    @classmethod
    def _serves(cls, task: Task) -> bool:
        return True

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        if task.outputs == 1 and not (task.kernel or task.over_budget):
            rounds = max(1.0, task.features / _OFFERED_S) if task.least_squares else 1.0
            yield Method("s-step descent", cls(_OFFERED_S), form_on_features(task), plain_descent_cost(task, rounds))

    def __post_init__(self) -> None:
        if self.s != "auto":
            integer("s", self.s)
        integer("block_size", self.block_size)
        choice("accelerated", self.accelerated, (False, True))
        choice("restart", self.restart, (False, True))
        choice("overlap", self.overlap, ("auto", False, True))

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        return (AcceleratedRun if self.accelerated else SStepRun)(problem, seed, self)
