"""The working set for least squares with groups that span the tasks, where one Gram matrix is every task's Hessian.

A group's norm does not change if its features are rotated. In the eigenvectors of their block of the Gram matrix, the
step for the whole group is exact, however correlated they are.
"""

from weakref import ref

import torch
from torch import Tensor

from ..._compute import backend
from ..._compute.operands import Groups, starts_of
from ..._math.terms import L1, LOWER, UPPER, Terms
from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.forms.multi_task import MultiTaskGram
from ..._problems.forms.targets import fits_float32
from ..._problems.operators.hessian import gram
from ..._problems.operators.linear_loss import LinearLoss
from .._block_solver import solving_device
from .._on_loss import LossRun
from .._run import Run
from .working_set import TINY_GRAM

# A round visits this many Gram entries, in about a tenth of a second. A fresh gradient is then worth its pass.
_VISITS = 3e8
_SMALLEST = 400  # features in a working set
_GROWTH = 3  # a working set is at most this many times the support, since its Gram matrix costs the square
_VISIT = 50  # a step's cost on top of its row of the Gram matrix, in entries visited
_FEWEST_PASSES = 30  # a large Gram matrix gets at least this many, since it costs about as much to make
# A round on the whole Gram matrix ends at this fraction of the first pass's progress, with two digits gained.
_EACH_ROUND = 1e-4


class _Rotated:
    """A Gram matrix with each group's features side by side, and in their eigenvectors where possible."""

    def __init__(self, matrix: Tensor, terms: Terms, tasks: int, epsilon: float) -> None:
        """Rotate `matrix`, whose relative error is `epsilon`. `terms` are those of the features in all `tasks`."""
        matrix = matrix.to(solving_device(matrix, tasks))
        terms = terms[::tasks].to(matrix.device)
        assert terms.groups is not None
        labels, self._order = terms.groups.sort(stable=True)
        table = terms.table.expand(len(matrix), -1)[self._order]
        sizes = labels.unique_consecutive(return_counts=True)[1]
        starts = starts_of(sizes)
        curvatures = matrix.diagonal()[self._order].clamp_(min=0)
        # An L1 part or a bound holds for the features as they are. Those take a shorter step, as in proximal gradient.
        is_fixed = (table[:, L1] > 0) | (table[:, LOWER].isfinite() & (table[:, LOWER] < table[:, UPPER]))
        self._bases: list[tuple[Tensor, Tensor]] = []  # the members of the groups of one size, and their eigenvectors
        for size in sizes[sizes > 1].unique().tolist():
            members = starts[:-1][sizes == size, None] + torch.arange(size, device=matrix.device)
            features = self._order[members]
            values, vectors = torch.linalg.eigh(matrix[features[:, :, None], features[:, None]])
            largest = values[:, -1:].clamp(min=0)
            stays = is_fixed[members].any(1)
            curvatures[members] = torch.where(stays[:, None], largest, values.clamp(min=epsilon * largest))
            self._bases.append((members[~stays], vectors[~stays]))
        is_as_given = not self._bases and bool((self._order.diff() > 0).all())
        rotated = matrix if is_as_given else self._into(self._into(matrix).T)
        self._groups = Groups(rotated.contiguous(), curvatures, table, starts)

    def _into(self, rows: Tensor) -> Tensor:
        """Take a matrix with a row for each feature into this basis."""
        rows = rows[self._order]
        for members, vectors in self._bases:
            rows[members] = vectors.mT @ rows[members]
        return rows

    def _back(self, rows: Tensor) -> Tensor:
        """Undo `_into`."""
        rows = rows.clone()
        for members, vectors in self._bases:
            rows[members] = vectors @ rows[members]
        return rows[self._order.argsort()]

    def minimised(self, values: Tensor, gradient: Tensor, ratio: float) -> Tensor:
        """Return better `values`, after a pass that moves `ratio` times as much as the first, or after many passes."""
        size, tasks = values.shape
        passes = max(_FEWEST_PASSES, int(_VISITS / (tasks * size * (size + _VISIT))))
        before, gradient = (self._into(rows.to(self._order.device)) for rows in (values, gradient))
        after = backend(before).descend_groups(self._groups, before, gradient, ratio, passes)
        return values if torch.equal(after, before) else self._back(after).to(values.device)


class MultiTaskGramRun(Run[MultiTaskGram]):
    """Passes over all the features, on the whole Gram matrix."""

    name = "working set (whole Gram matrix)"
    needs_certificate = True

    def __init__(self, problem: MultiTaskGram, seed: int) -> None:
        super().__init__(problem, seed)
        self.full_precision = problem.values.numel() <= TINY_GRAM
        self._rotated = _Rotated(problem.gram, problem.terms, problem.values.shape[1], torch.finfo(torch.float64).eps)

    def round(self) -> None:
        problem = self.problem
        ratio = 0.0 if self.full_precision else _EACH_ROUND
        (values,) = problem.comm.agree(self._rotated.minimised(problem.values, problem.gradient, ratio))
        self.stalled = torch.equal(values, problem.values)
        problem.values = values


class MultiTaskRun(LossRun):
    """Passes over a working set of features. Each round starts from a gradient on the data."""

    name = "working set"

    def __init__(self, problem: Composite, seed: int, most: int) -> None:
        """Start the run. `most` is the order of the largest Gram block that may be kept."""
        super().__init__(problem, seed)
        self._most = most
        self._last: tuple[ref[LinearLoss], _Rotated] | None = None

    def _gram_of(self, block: Block) -> _Rotated:
        """Return the block's Gram matrix, which is the last round's if its columns are.

        A large one is multiplied in float32. Each round starts from a true gradient, so its rounding moves no optimum.
        """
        if self._last is None or self._last[0]() is not block.model:
            self._last = None
            loss = self.problem.loss
            is_float32 = len(block.parameters) > _SMALLEST and fits_float32(block.scatter.sqrt())
            dtype = torch.float32 if is_float32 and not self.full_precision else torch.float64
            matrix = gram(block.model, torch.arange(loss.size, device=loss.device), loss.all_weights(), dtype)
            self._last = ref(block.model), _Rotated(matrix, block.padded_terms, loss.outputs, torch.finfo(dtype).eps)
        return self._last[1]

    def round(self) -> None:
        problem = self.problem
        used = int(problem.parameters[:-1].any(1).sum())
        block = self.working_set(problem.evaluation(), min(self._most, max(_SMALLEST, _GROWTH * used)))
        ratio = 0.0 if self.full_precision else self.forcing() ** 2 / 10  # the gap falls as a pass's root does
        (values,) = problem.comm.agree(self._gram_of(block).minimised(block.parameters, block.known.gradient, ratio))
        self.stalled = torch.equal(values, block.parameters)
        problem.move(values if block.rows is None else problem.parameters.index_copy(0, block.rows, values))
