"""The working set for multi-task least squares, where one Gram matrix is the Hessian of every task."""

from weakref import ref

import torch
from torch import Tensor

from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.forms.targets import fits_float32
from ..._problems.operators.hessian import gram
from ..._problems.operators.linear_loss import LinearLoss
from .._on_loss import LossRun

_VISITS = 3e8  # of Gram entries in a round, about a tenth of a second: then a fresh gradient is worth its pass
_SMALLEST = 400  # features in a working set
_GROWTH = 3  # times the support: the Gram matrix costs the square of the size
_VISIT = 50  # entries' worth of time, beside a row of the Gram matrix
_FEWEST_PASSES = 30  # on a large Gram matrix, which costs about as much to make


class MultiTaskRun(LossRun):
    name = "working set"

    def __init__(self, problem: Composite, seed: int, most: int) -> None:
        super().__init__(problem, seed)
        self._most = most
        self._gram: tuple[ref[LinearLoss], Tensor] | None = None

    def _gram_of(self, block: Block) -> Tensor:
        """The last round's serves again if the block's columns do.

        A large one is multiplied in float32. Each round starts from a true gradient, so its rounding moves no optimum.
        """
        if self._gram is None or self._gram[0]() is not block.model:
            self._gram = None
            loss = self.problem.loss
            rows = torch.arange(loss.size, device=loss.device)
            is_float32 = len(block.parameters) > _SMALLEST and fits_float32(block.scatter.sqrt())
            dtype = torch.float32 if is_float32 and not self.full_precision else torch.float64
            self._gram = ref(block.model), gram(block.model, rows, loss.all_weights(), dtype)
        return self._gram[1]

    def round(self) -> None:
        from ..._compute.cpu.multi_task import minimise

        problem = self.problem
        tasks = self.problem.loss.outputs
        used = int(problem.parameters[:-1].any(1).sum())
        block = self.working_set(problem.evaluation(), min(self._most, max(_SMALLEST, _GROWTH * used)))
        matrix = self._gram_of(block)
        size = len(block.parameters)
        ratio = 0.0 if self.full_precision else self.forcing() ** 2 / 10  # the gap falls as a pass's root does
        passes = max(_FEWEST_PASSES, int(_VISITS / (tasks * size * (size + _VISIT))))
        table = block.padded_terms.table[::tasks]
        values = minimise(matrix, table, block.parameters.clone(), block.known.gradient.clone(), ratio, passes)
        (values,) = problem.comm.agree(values)
        self.stalled = torch.equal(values, block.parameters)
        problem.move(values if block.rows is None else problem.parameters.index_copy(0, block.rows, values))
