"""DuHL (Dünner, Parnell and Jaggi, 2017): duality gaps choose the columns to keep in fast memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

from ..._checks import ADDED_SETTING, integer, number
from ..._compute import choice
from ..._problems.problem import Problem
from ..._types import Budget
from .._budget import budget_bytes
from .._iterations import plain_descent_cost
from .._method import Form, Method, form_on_features
from .._proximal_newton import QuadraticSolver
from .._run import Run
from .._task import Cost, Task
from .duhl import DuHLRun

_REFRESHED = 0.25  # the planner has each round refresh this fraction of the remembered gaps


@dataclass(frozen=True)
class DuHL(QuadraticSolver):
    """Coordinate descent on the part of the data with the largest duality gaps, which is kept in fast memory.

    Args:
        memory_budget: What each rank keeps resident: bytes, text such as "512MB", or a fraction of its data. By default
            a quarter, or one column if that is more; at most half of a GPU.
        device: Where the fast memory is. By default with the data.
        selection: "gaps", or the paper's other rules: "exact" gaps, "sequential" blocks, "random" and "importance".
        refresh: The fraction of the remembered gaps to refresh in each round, for a repeatable fit. By default a
            background worker refreshes as many as it can.
        passes: The most passes over the resident columns in a round.
        refresh_order: "urgent" first refreshes the gaps likeliest to have changed the choice. "random" is the paper's.
        subproblem: How a loss other than least squares is solved over the features. "newton" solves each quadratic
            model of it. "direct" is the paper's: one round on the loss's largest curvature, and then a new gradient.

    Example:
        >>> model = torch_ca.Lasso(0.1, solver=DuHL(0.5, refresh=0.2)).fit(X, y)
    """

    memory_budget: Budget = None
    device: str | torch.device | None = None
    selection: str = "gaps"
    refresh: float | None = None
    passes: int = 4
    refresh_order: str = field(default="urgent", metadata=ADDED_SETTING)
    subproblem: str = field(default="newton", metadata=ADDED_SETTING)

    _names = {"duhl": {}}
    _split = "columns"

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)
        choice("selection", self.selection, ("gaps", "exact", "sequential", "random", "importance"))
        integer("passes", self.passes)
        choice("refresh_order", self.refresh_order, ("urgent", "random"))
        choice("subproblem", self.subproblem, ("newton", "direct"))
        if self.refresh is not None:
            number("refresh", self.refresh, positive=True, most=1)

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        """Offer DuHL. It is cheapest for data beyond the budget, all of which other methods read in every iteration."""
        longest = task.features if task.has_dual else task.samples
        fits = task.budget >= 2 * longest * task.entry_bytes
        if not fits or task.outputs > 1 or task.grouped or task.kernel:
            return
        form = form_on_features(task)
        if task.has_dual and not (task.least_squares and task.samples > task.features):
            form = Form.DUAL
        cost = Cost(3 * task.product(), math.inf) if task.over_budget else plain_descent_cost(task)
        yield Method("DuHL", cls(task.budget, refresh=_REFRESHED), form, cost)

    def _bounds_curvature(self) -> bool:
        return self.subproblem == "direct"

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        return DuHLRun(problem, seed, self)

    def _start_inner(self, problem: Problem, seed: int) -> Run[Problem]:
        return DuHLRun(problem, seed, self, is_inner=True)
