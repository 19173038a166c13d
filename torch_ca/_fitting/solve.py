"""Solve an objective. This is the one entry point for estimators, optimizers, paths, searches and layers.

Outputs are solved together where the planner finds that quicker, in blocks that fit the memory budget. An output that
misses the tolerance in its block continues by itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._memory import empty
from .._problems.objective import Objective
from .._problems.outputs import Outputs
from .._problems.problem import Answer, Starts, stacked
from ..solvers._driver import Outcome
from ..solvers._result import Result
from .fit import Fit
from .planner import Plan

_BLOCK_FRACTION = 0.2  # a block's own arrays get this much of the memory budget. The rest is for what outputs share


class Block(NamedTuple):
    """A group of outputs that one method solves together, with its plan."""

    which: Sequence[int]
    objective: Outputs
    plan: Plan


class Solution(NamedTuple):
    model: Answer  # with a row of coefficients for each output
    answers: list[Answer]  # for each independent output: its rows of the model, and any duals
    results: list[Result]

    @classmethod
    def of_one(cls, answer: Answer, result: Result) -> Solution:
        return cls(stacked([answer]), [answer], [result])

    @classmethod
    def joined(cls, parts: Sequence[Solution]) -> Solution:
        answers = [answer for part in parts for answer in part.answers]
        results = [result for part in parts for result in part.results]
        return cls(stacked([part.model for part in parts]), answers, results)


@dataclass
class Request:
    """An objective with its caller's starts and options. It is planned and solved a block of outputs at a time."""

    fit: Fit
    objective: Outputs
    starts: Starts = ()  # by default there are none
    on_dual: bool | None = None  # whether the caller wants the dual or the primal, or None for either
    solves: int = 1  # how many similar objectives will be solved, and so share the cost of caches

    def __post_init__(self) -> None:
        self.starts = self.starts or [None] * self.objective.count

    def _planned(self, which: Sequence[int], part: Outputs) -> Block:
        solves = self.solves * (1 if self.objective.is_path else self.objective.count // len(which))
        return Block(which, part, self.fit.planner.plan(part, self.starts[which[0]], self.on_dual, solves))

    def alone(self, index: int) -> Block:
        return self._planned([index], self.objective.output(index))

    def block(self, which: Sequence[int]) -> Block:
        return self._planned(which, self.objective.select(which))

    def _blocks_of(self, group: Sequence[int]) -> Iterator[Block]:
        block = self.block(group)
        if not (block.objective.is_single or block.plan.is_together):
            yield from map(self.alone, group)
            return
        numbers = len(group) * block.plan.methods[0].numbers_each
        count = min(len(group), -(-8 * numbers // max(1, int(_BLOCK_FRACTION * self.fit.planner.budget))))
        if count <= 1:
            yield block
            return
        del block  # it may hold a copy of the targets
        for k in range(count):
            yield from self._blocks_of(group[len(group) * k // count : len(group) * (k + 1) // count])

    def blocks(self, which: Sequence[int]) -> Iterator[Block]:
        """Cut the outputs `which` into blocks, and yield each with its plan."""
        for group in self.objective.groups(which):
            yield from self._blocks_of(group)

    def _solved(self, block: Block, starts: Starts, may_stop: bool = False) -> list[Outcome]:
        def alone(place: int, start: Answer | None) -> Outcome:
            return self._solved(self.alone(block.which[place]), [start])[0]

        goes_on = not (block.objective.is_single or may_stop)
        return self.fit.session.solve(block.plan.work(block.objective), starts, alone if goes_on else None)

    def outcomes(self, may_stop: bool = False) -> Iterator[tuple[Sequence[int], list[Outcome]]]:
        """Solve the outputs, and yield each block's indices and outcomes.

        With `may_stop`, a block's outcomes end before the first output that misses the tolerance.
        """
        session = self.fit.session
        known = self.objective.known()
        unknown = [index for index in range(self.objective.count) if index not in known]
        # With tol=0 the caller asks for a fixed number of rounds, so each output takes those by itself.
        for block in self.blocks(unknown) if session.tol and unknown else map(self.alone, unknown):
            yield block.which, self._solved(block, [self.starts[index] for index in block.which], may_stop)
        if known:
            yield list(known), [session.take_known(*each) for each in known.values()]


def solve(
    fit: Fit, objective: Objective, starts: Starts = (), *, on_dual: bool | None = None, solves: int = 1
) -> Solution:
    """Solve all the outputs of a linear model. `Request` describes the arguments."""
    request = Request(fit, objective, starts, on_dual, solves)
    count = objective.count
    if count == 1:
        ((_, (outcome,)),) = request.outcomes()
        return Solution.of_one(*outcome)
    fit.require_room(count)
    device = fit.weights.device
    model = Answer(empty(count, fit.data.shape[1], device=device), empty(count, device=device))
    rows = list(zip(model.coefficients, model.intercept, strict=True))
    found: dict[int, Outcome] = {}
    for which, outcomes in request.outcomes():  # each block's copy is freed at once, since the model may be large
        places = torch.tensor(which, device=device)
        model.coefficients[places], model.intercept[places] = stacked([answer for answer, _ in outcomes])[:2]
        for index, (answer, result) in zip(which, outcomes, strict=True):
            found[index] = Outcome(Answer(*rows[index], answer.dual if objective.keeps_dual else None), result)
    return Solution(model, [found[index].answer for index in range(count)], [found[k].result for k in range(count)])


def solve_each(fit: Fit, objective: Outputs, on_dual: bool | None = None) -> list[Answer]:
    """Solve outputs whose answers may differ in shape, as a kernel model's do."""
    found: dict[int, Answer] = {}
    for which, outcomes in Request(fit, objective, on_dual=on_dual).outcomes():
        found.update(zip(which, (answer for answer, _ in outcomes), strict=True))
    return [found[index] for index in range(objective.count)]


def solve_first(fit: Fit, objective: Objective, start: Answer | None, solves: int) -> list[Solution]:
    """Solve as many of a path's first strengths as can be solved together from `start`, and at least one."""
    request = Request(fit, objective, [start] * objective.count, solves=solves)
    _, outcomes = next(request.outcomes(may_stop=True))
    if not outcomes:
        outcomes = request._solved(request.alone(0), [start])
    return [Solution.of_one(*outcome) for outcome in outcomes]
