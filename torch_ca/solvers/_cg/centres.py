"""Kernel models on centres: conjugate gradients for ridge, and Newton's method around them for another loss.

The preconditioner extends that of Rudi, Carratino and Rosasco (2017) by a sample of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from ..._math.cholesky import factorise, substitute
from ..._problems.centres_objective import CentresObjective
from ..._problems.forms.on_centres import CentreLosses, CentreRidges
from ..._problems.problem import Answer, Starts
from .._method import Form, Method, Solver
from .._run import Run
from .._task import FURTHER_KERNEL_OUTPUT, Cost, Task
from . import RIDGE_VECTORS
from .centres_newton import CentresNewtonRun
from .refinement import Precondition, RefinedRun
from .sampled_hessian import Curved, sampled_hessian

# Typical passes in a whole fit, the preconditioner's time included.
_RIDGE_PASSES = 25
_NEWTON_PASSES = 150
_PAIR_VECTORS = 16  # a pair of classes holds this many as long as its rows, beside its preconditioner


@dataclass(frozen=True)
class OnCentres(Solver):
    """The one method that "auto" and "cg" have for a model on centres."""

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        name = "conjugate gradients" if task.least_squares else "Newton with conjugate gradients"
        yield Method(name, cls(), Form.CENTRES, _cost(task))

    def _together(self, task: Task) -> Iterator[Method]:
        rows = task.samples // task.ranks
        if task.least_squares:
            name = "all targets by conjugate gradients"
            numbers = RIDGE_VECTORS * (rows + task.centres)
        else:
            name = "all pairs by Newton with conjugate gradients"
            numbers = _PAIR_VECTORS * 2 * rows // task.classes + task.centres**2
        yield Method(name, self, Form.CENTRES, _cost(task), together=_started, numbers_each=numbers)

    def _begin(self, objective: Any, form: Form, seed: int, start: Answer | None) -> Run[Any]:
        return _started(objective, seed, [start])


def _started(objective: CentresObjective, seed: int, starts: Starts) -> Run[Any]:
    if not objective.loss._quadratic:
        return CentresNewtonRun(CentreLosses(objective, starts), seed)
    problem = CentreRidges(objective, starts)
    float32 = problem.steering.dtype == torch.float32
    return RefinedRun(
        problem, seed, partial(_prepared, problem, seed), "conjugate gradients (centres)", float32=float32
    )


def _prepared(problem: CentreRidges, seed: int, float32: bool) -> Precondition:
    """Set the precision of ridge's steps, and return their preconditioner.

    If that takes all rows, the targets join it as further columns. One pass then gives the whole linear system.
    """
    centres = problem.centres
    count = centres.count
    if not float32:
        problem.steering = problem.matrix
    curved = Curved(problem.steering, problem.weights, problem.rows, problem.weight)
    has_few_targets = len(problem.goals) ** 2 <= count * centres.value_flops  # their own Gram matrix costs under a pass
    has_targets = problem.is_at_zero and curved.sample_size == curved.rows and has_few_targets
    sizes = (problem.baselines / problem.weight).sqrt().clamp_(min=1e-300)  # float32 has a narrow range
    if has_targets:
        curved = curved._replace(matrix=curved.matrix.beside(problem.targets / sizes))
    gram = sampled_hessian(curved, problem.comm, np.random.default_rng([seed, problem.comm.rank]))
    problem.first_residual = gram[:count, count:] * sizes if has_targets else None
    gram.diagonal().add_(problem.ridge)
    return partial(substitute, factorise(gram[:count, :count]))


def _cost(task: Task) -> Cost:
    passes = _RIDGE_PASSES if task.least_squares else _NEWTON_PASSES
    each = task.kernel_pass(task.centres) * (1 + FURTHER_KERNEL_OUTPUT * (task.count - 1))
    each += task.message(task.centres * task.count) + task.calls
    return Cost(2 * task.factorisation(task.centres) + task.message(task.centres**2 / 2) + passes * each, passes)
