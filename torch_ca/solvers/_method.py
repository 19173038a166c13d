"""The base class of solvers, and the methods that they offer: each has a form, a cost and a way to start."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from enum import Enum
from typing import Any, ClassVar, Self

from .._problems.forms.composite import Composite
from .._problems.objective import Objective
from .._problems.problem import Answer, Certifiable, Starts
from .._types import Budget
from ._run import Driven, Run
from ._task import Cost, Task


class Form(Enum):
    PRIMAL = "least squares, over the features"
    LOSS = "any loss, over the features"
    DUAL = "a linear model's dual, over the samples"
    KERNEL = "a kernel model's dual"
    CENTRES = "a kernel model, over its centres"


# Stored files hold labels, so these words and the methods' names are IDs. They never change.
_FORM_IDS = {
    Form.PRIMAL: "least squares",
    Form.LOSS: "the loss",
    Form.DUAL: "the dual",
    Form.KERNEL: "the dual",
    Form.CENTRES: "the centres",
}
_GATHERED_ID = ", with the data gathered"
GIVEN_ID = "the given solver"

Together = Callable[[Any, int, Starts], Driven]  # starts a run from an objective, a seed and start points


def form_on_features(task: Task) -> Form:
    return Form.PRIMAL if task.least_squares else Form.LOSS


@dataclass(frozen=True)
class Method:
    """A solver's settings, on one form of one task."""

    name: str
    solver: Solver
    form: Form
    cost: Cost = Cost()
    _: KW_ONLY
    gathered: bool = False  # whether every rank gathers the data, and solves it all
    together: Together | None = None  # how it starts, if it takes many outputs at once
    numbers_each: int = 0  # how many numbers it then holds in memory for each output

    @property
    def label(self) -> str:
        suffix = _GATHERED_ID if self.gathered else ""
        return f"{self.name} on {_FORM_IDS[self.form]}{suffix}"

    def start(self, objective: Any, seed: int, starts: Starts) -> Driven:
        if self.together is not None:
            return self.together(objective, seed, starts)
        return self.solver._begin(objective.gathered() if self.gathered else objective, self.form, seed, starts[0])


class Solver:
    """A frozen set of a method's settings. Starting it on a problem gives a run."""

    _names: ClassVar[dict[str, dict[str, Any]]] = {}  # the values of `solver=` that stand for it, with their settings
    # How the matrix whose columns are the coordinates must be split: by rows to sum Gram blocks over the ranks, or
    # by columns to give each rank its own coordinates.
    _split: ClassVar[str] = "rows"
    _shows_network: ClassVar[bool] = False  # whether it must use the group's backend and the caller's split as they are

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        """Yield the methods that can solve `task`, each with its cost, for "auto" to compare."""
        return iter(())

    def _together(self, task: Task) -> Iterator[Method]:
        """Offer the ways in which these settings can take all the outputs of `task` at once, with their costs."""
        return iter(())

    @classmethod
    def _serves(cls, task: Task) -> bool:
        """Return whether this solver can give the dual coefficients that a kernel model needs."""
        return False

    def _within(self, budget: Budget) -> Self:
        """Return the solver with an estimator's `memory_budget`, if it takes a budget and has none of its own."""
        if budget is None or getattr(self, "memory_budget", 0) is not None:
            return self
        return replace(self, memory_budget=budget)  # type: ignore[type-var]

    def _form(self, objective: Objective, on_dual: bool | None) -> Form:
        """Return the form to work on when the caller names this solver. `on_dual` is the caller's wish, if any."""
        return Form.LOSS

    def _problem(self, objective: Objective, form: Form) -> Certifiable:
        if form is Form.PRIMAL:
            return objective.primal(self._split)
        if form is Form.LOSS:
            return objective.composite(self._split)
        return objective.dual("columns" if self._split == "rows" else "rows")  # its coordinates are the rows

    def _begin(self, objective: Any, form: Form, seed: int, start: Answer | None) -> Run[Any]:
        """Start a run on one output, from `start` if there is one."""
        problem: Any = objective.dual() if form is Form.KERNEL else self._problem(objective, form)
        if start is not None:
            problem.start_at(start)
        return self._start_on_loss(problem, seed) if form is Form.LOSS else self._start(problem, seed)

    def _start(self, problem: Any, seed: int) -> Run[Any]:
        """Start a run on a quadratic with separable terms: least squares, or a dual."""
        raise NotImplementedError

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        raise NotImplementedError
