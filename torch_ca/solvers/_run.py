"""A solver is a frozen set of settings. Started on a problem it gives a run, which fills in one round."""

from __future__ import annotations

import re
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .._problems.problem import Certifiable, Certificate, Problem
from .._types import Budget, State

DEFAULT_BUDGET = 2**30  # bytes for what a solver gathers and caches, beside the data
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}

AnyProblem = TypeVar("AnyProblem", bound=Certifiable)


def budget_bytes(budget: Budget, data_bytes: int = 0) -> int:
    """From a count of bytes, text such as "512MB" (powers of 1024), or a share of the data as a float up to 1."""
    if budget is None:
        return DEFAULT_BUDGET
    if isinstance(budget, str) and (found := re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)(I?B)?", budget.strip().upper())):
        is_share = "." in found[1] and not (found[2] or found[3])
        budget = float(found[1]) if is_share else int(float(found[1]) * _UNITS[found[2]])
    if isinstance(budget, bool) or not isinstance(budget, int | float | np.number) or not 0 < budget < 2**62:
        raise ValueError(f"memory_budget must be bytes, text such as '512MB', or a share such as 0.25, not {budget!r}.")
    return int(budget * data_bytes if isinstance(budget, float | np.floating) and budget <= 1 else budget)


class Solver:
    # How the matrix whose columns are the coordinates must be split: by rows to sum Gram blocks over the ranks, or
    # by columns to give each rank its own coordinates.
    _split: ClassVar[str] = "rows"

    def _start(self, problem: Problem, seed: int) -> Run[Any]:
        """On a quadratic with separable terms: least squares, or a dual."""
        raise NotImplementedError


class Run(Generic[AnyProblem]):
    name: str
    limit = 1000  # rounds, if the caller sets no max_iter
    full_precision = False  # whether rounds are so cheap that the driver should go on to full precision
    needs_certificate = False  # whether a round starts from what the last certificate computed
    stalled = False  # whether further rounds would change nothing
    goal = 0.0  # the gap that the driver is after, and the last one it saw
    gap = float("inf")

    def __init__(self, problem: AnyProblem, seed: int) -> None:
        self.problem, self.seed = problem, seed
        self.rounds = 0
        self.counters: dict[str, int | bool] = {}

    def random(self) -> np.random.Generator:
        """This round's generator. It depends on the seed and the round alone, so a resumed run draws the same."""
        return np.random.default_rng([self.seed, self.rounds])

    def round(self) -> None:
        raise NotImplementedError

    def step(self) -> None:
        self.round()
        self.rounds += 1

    def due(self) -> bool:
        """Whether a certificate is now worth what it costs."""
        return True

    def settle(self) -> None:
        """Make the problem's point the current answer."""

    def certify(self) -> Certificate:
        self.settle()
        certificate = self.problem.certify()
        return Certificate(*self.problem.comm.agree_on(*certificate[:3]), certificate.doubt)  # type: ignore[call-arg, arg-type]

    def finish(self) -> bool:
        """Tidy a converged answer. Returns whether that changed it."""
        return False

    def state(self, portable: bool) -> State:
        return {"rounds": self.rounds, "seed": self.seed, "problem": self.problem.state(portable)}

    def load(self, state: State, portable: bool) -> None:
        self.rounds, self.seed = state["rounds"], state["seed"]
        self.problem.load(state["problem"], portable)


def accuracy(run: Run[Any]) -> float:
    """By how much an inner solver should reduce its passes' progress: more as the goal comes within reach."""
    reachable = (0.5 * run.goal / run.gap) ** 2 if run.gap > 0 else 0.0
    return max(reachable, 1e-3) if reachable > 1e-4 else 1e-2
