"""A primal-dual interior-point method, for losses with kinks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._memory import require_memory
from ..._problems.forms.composite import Composite
from .._budget import GRAM_COPIES, most_in_gram
from .._iterations import loss_setup_seconds
from .._method import Form, Method, Solver
from .._run import Run
from .._task import Cost, Task
from .predictor_corrector import InteriorPointRun

_SMOOTH_ROUNDS = 12
# A loss with kinks takes this many for each factor of ten in the samples, since the worst sample cuts each step short.
_ROUNDS_A_DECADE = 3.5
_PASSES = 8  # a round's passes over the data: four products, and centring and weighting the rows for the Gram matrix
_VECTOR_OPERATIONS = 60  # a round's operations on a vector with a number for each sample
_CALLS = 2  # a round has this many times the Python of a gradient step


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method for the hinge, quantile and ε-insensitive losses and their squares.

    It takes any penalty, and up to a few thousand features. It needs a few dozen rounds, whatever the features' units
    and the penalty's strength.

    The rows stay on their ranks. A round is one all-reduce of a Gram matrix, and four short collectives.

    Example:
        >>> model = torch_ca.LinearSVC(loss="hinge", solver=InteriorPoint()).fit(X, labels)
    """

    _names = {"interior-point": {}}

    @classmethod
    def _offers(cls, task: Task) -> Iterator[Method]:
        fits = task.features + 1 <= most_in_gram(task.budget) and not (task.kernel or task.over_budget)
        has_bounds = task.duals_at_bounds or (task.least_squares and not task.quadratic_penalty)
        if fits and task.outputs == 1 and has_bounds:
            yield Method("the interior point", cls(), Form.LOSS, _cost(task))

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        size = len(problem.parameters)
        what = f"Factorising a Gram matrix of {size:,}²"
        require_memory(8 * GRAM_COPIES * size**2, what, "Use solver='auto'.", problem.loss.device)
        return InteriorPointRun(problem, seed)


def _cost(task: Task) -> Cost:
    size = task.features + 1
    system = task.gram(size, task.samples) + task.factorisation(size)
    passes = _PASSES * task.product() + task.vector(_VECTOR_OPERATIONS * task.samples / task.ranks)
    each_round = system + passes + 2 * task.message(size) + 2 * task.message() + _CALLS * task.calls
    rounds = _SMOOTH_ROUNDS if task.smooth else _ROUNDS_A_DECADE * math.log10(1 + task.samples)
    return Cost(loss_setup_seconds(task) + rounds * each_round, rounds)
