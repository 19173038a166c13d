"""Kernel models on centres: conjugate gradients for ridge, and Newton's method around them for another loss.

The preconditioner extends that of Rudi, Carratino and Rosasco (2017) by a sample of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._problems.centres_objective import CentresObjective
from ..._problems.forms.on_centres import CentreLoss, CentreRidges
from ..._problems.problem import Answer, Starts
from .._cg import RIDGE_VECTORS
from .._cg.refinement import Precondition, RefinedRun
from .._method import Form, Method, Solver
from .._run import Run
from .._task import FURTHER_KERNEL_OUTPUT, Cost, Task
from .newton import CentresNewtonRun
from .preconditioner import SampledHessian

# Typical passes in a whole fit, the preconditioner's time included.
_RIDGE_PASSES = 25
_NEWTON_PASSES = 150


@dataclass(frozen=True)
class OnCentres(Solver):
    """The one method for a model on centres whose features are not stored."""

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        name = "conjugate gradients" if task.least_squares else "Newton with conjugate gradients"
        yield Method(name, cls(), Form.CENTRES, _cost(task))

    def _together(self, task: Task) -> Iterator[Method]:
        if task.least_squares:
            name = "all targets by conjugate gradients"
            numbers = RIDGE_VECTORS * (task.samples // task.ranks + task.centres)
            yield Method(name, self, Form.CENTRES, _cost(task), together=_on_targets, numbers_each=numbers)

    def _begin(self, objective: Any, form: Form, seed: int, start: Answer | None) -> Run[Any]:
        if objective.loss._quadratic:
            return _on_targets(objective, seed, [start])
        problem = CentreLoss(objective)
        if start is not None:
            problem.start_at(start)
        return CentresNewtonRun(problem, seed)


def _on_targets(objective: CentresObjective, seed: int, starts: Starts) -> Run[Any]:
    problem = CentreRidges(objective, starts)
    l2 = problem.exact.zeros(problem.exact.size) + problem.ridge

    def prepare(float32: bool) -> Precondition:
        if not float32:
            problem.steering = problem.exact
        random = np.random.default_rng([seed, problem.comm.rank])
        return SampledHessian(problem.steering, problem.weights, l2, random).solve

    float32 = problem.steering.dtype == torch.float32
    return RefinedRun(problem, seed, prepare, "conjugate gradients (centres)", float32=float32)


def _cost(task: Task) -> Cost:
    passes = _RIDGE_PASSES if task.least_squares else _NEWTON_PASSES
    each = task.kernel_pass(task.centres) * (1 + FURTHER_KERNEL_OUTPUT * (task.count - 1))
    each += task.message(task.centres * task.count) + task.calls
    return Cost(2 * task.factorisation(task.centres) + task.message(task.centres**2 / 2) + passes * each, passes)
