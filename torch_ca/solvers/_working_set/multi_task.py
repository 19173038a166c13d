"""The working set for multi-task least squares, where one Gram matrix is the Hessian of every task."""

import torch
from torch import Tensor

from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import gram
from .._on_loss import LossRun

_VISITS = 3e8  # of Gram entries in a round, about a tenth of a second: then a fresh gradient is worth its pass
_SMALLEST, _GROWTH = 400, 3  # of a working set: its Gram matrix costs the square, so it grows with the support
_FEWEST_PASSES = 30  # on a large Gram matrix, which costs about as much to make


class MultiTaskRun(LossRun):
    name = "working set"

    def __init__(self, problem: Composite, seed: int, most: int) -> None:
        super().__init__(problem, seed)
        self._most = most
        self._gram: tuple[Tensor, Tensor] | None = None

    def _gram_of(self, features: Tensor) -> Tensor:
        if self._gram is None or not torch.equal(self._gram[0], features):
            self._gram, loss = None, self.problem.loss
            weights = loss.curvature(self.problem.scores)[:, 0]
            rows = torch.arange(loss.size, device=loss.device)
            self._gram = features, gram(self.restricted(features), rows, weights)
        return self._gram[1]

    def round(self) -> None:
        from ..._compute.cpu.multi_task import minimise

        problem, tasks, gradient = self.problem, self.problem.loss.outputs, self.problem.evaluation().gradient
        used = int(problem.parameters[:-1].any(1).sum())
        features = self.chosen_features(gradient, min(self._most, max(_SMALLEST, _GROWTH * used)))
        (rows, terms), matrix = self.rows_of(features), self._gram_of(features)
        table = terms.with_free(len(features) * tasks, tasks).table[::tasks]
        ratio = 0.0 if self.full_precision else self.forcing() ** 2 / 10  # the gap falls as a pass's root does
        passes = max(_FEWEST_PASSES, int(_VISITS / (tasks * len(rows) * (len(rows) + 50))))
        values = minimise(matrix, table, problem.parameters[rows], gradient[rows], ratio, passes)
        (parameters,) = problem.comm.agree(problem.parameters.index_copy(0, rows, values))
        self.stalled = torch.equal(parameters, problem.parameters)
        problem.move(parameters)
