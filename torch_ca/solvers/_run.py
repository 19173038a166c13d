"""A run is a method under way. It defines one round, and the driver does the rest."""

from __future__ import annotations

import math
from typing import Generic, TypeVar, cast

import numpy as np

from .._problems.problem import Answer, Certifiable, Certificate, ManyProblems
from .._types import State

AnyProblem = TypeVar("AnyProblem", bound=Certifiable | ManyProblems)

# An inner solver stops once the progress of a pass has fallen by one of these factors. Far from the goal, a loose
# inner solve is enough. Near it, the factor is the one that would reach the goal, but no smaller than _NEAR_GOAL.
_FAR_FROM_GOAL = 1e-2
_NEAR_GOAL = 1e-3
_WITHIN_REACH = 1e-4  # the goal counts as near if the factor that would reach it is above this


class Driven:
    """The interface of a run, as the driver sees it. Each of its outputs has its own certificate and answer."""

    name: str
    form: str  # "primal" or "dual"
    scale: float  # turns objectives into the caller's units
    floor = 0.0  # the least that the loss could be with any scores
    limit = 1000  # the most rounds, if the caller sets no max_iter
    full_precision = False  # whether rounds are so cheap that the driver should go on to full precision
    needs_certificate = False  # whether a round starts from what the last certificate computed
    stalled = False  # whether further rounds would change nothing

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.rounds = 0
        self.counters: dict[str, int | bool] = {}

    @property
    def iterations(self) -> int:
        """The work done so far, in the unit that the method's `Cost` counts. By default that is a round."""
        return self.rounds

    def random(self) -> np.random.Generator:
        """Return this round's generator. It depends only on the seed and the round, so a resumed run draws the same."""
        return np.random.default_rng([self.seed, self.rounds])

    def round(self) -> None:
        raise NotImplementedError

    def step(self) -> None:
        self.round()
        self.rounds += 1

    def due(self) -> bool:
        """Return whether a certificate is now worth what it costs."""
        return True

    def baselines(self) -> list[float]:
        """Return each output's objective with zero coefficients, measured from the floor."""
        raise NotImplementedError

    def certificates(self) -> list[Certificate]:
        """Return each output's certificate, with the same figures on all ranks."""
        raise NotImplementedError

    def resolve(self, gap: float) -> None:
        """Ask for certificates that are precise enough to prove a gap this small."""

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        """Record each output's latest gap, and the gap that the driver wants it to reach."""

    def settle(self) -> None:
        """Make the problem's point the current answer."""

    def answers(self) -> list[Answer]:
        raise NotImplementedError

    def finish(self) -> bool:
        """Polish a converged answer, and return whether that changed it."""
        return False

    def state(self, portable: bool) -> State:
        """Return the state that `load` resumes from. By default a resumed run starts anew.

        A `portable` state suits any number of ranks, and may take collectives.
        """
        return {"rounds": 0, "seed": self.seed}

    def load(self, state: State, portable: bool) -> None:
        self.rounds = state["rounds"]
        self.seed = state["seed"]


class Run(Driven, Generic[AnyProblem]):
    """A method under way on one problem, or on `ManyProblems`."""

    goal = 0.0  # the gap that the driver wants to reach
    gap = math.inf  # the gap at the last certificate
    solves_in_one_round = False  # whether one round solves a quadratic almost exactly

    def __init__(self, problem: AnyProblem, seed: int) -> None:
        super().__init__(seed)
        self.problem = problem
        self.form = problem.form
        self.scale = problem.scale
        self.floor = problem.floor
        self._many: ManyProblems | None = problem if isinstance(problem, ManyProblems) else None

    @property
    def _one(self) -> Certifiable:
        return cast(Certifiable, self.problem)

    def certify(self) -> Certificate:
        self.settle()
        own = self._one.certify()
        objective, bound, rounding = self._one.comm.agree_on(own.objective, own.bound, own.rounding)
        return Certificate(objective, bound, rounding, own.doubt)

    def baselines(self) -> list[float]:
        return [self._one.baseline] if self._many is None else self._many.baselines.tolist()

    def certificates(self) -> list[Certificate]:
        return [self.certify()] if self._many is None else self._many.certificates()

    def resolve(self, gap: float) -> None:
        self.problem.resolution = gap

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self.gap = sum(gaps)
        self.goal = sum(goals)
        if self._many is not None:
            self._many.aim(gaps, goals)
            self.stalled |= self._many.stalled

    def answers(self) -> list[Answer]:
        return [self._one.answer()] if self._many is None else self._many.answers()

    def accuracy(self) -> float:
        """Return the factor by which the progress of a pass must fall before an inner solver stops.

        That progress falls as the square of the gap.
        """
        needed = (0.5 * self.goal / self.gap) ** 2 if self.gap > 0 else 0.0
        return max(needed, _NEAR_GOAL) if needed > _WITHIN_REACH else _FAR_FROM_GOAL

    def state(self, portable: bool) -> State:
        return {"rounds": self.rounds, "seed": self.seed, "problem": self.problem.state(portable)}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self.problem.load(state["problem"], portable)
