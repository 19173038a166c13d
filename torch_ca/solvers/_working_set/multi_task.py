"""The working set for least squares with groups that span the tasks, where one Gram matrix is every task's Hessian.

A group's norm does not change if its features are rotated. In the eigenvectors of their block of the Gram matrix, the
step for the whole group is exact, however correlated they are.
"""

from weakref import ref

import torch
from torch import Tensor

from ..._math.terms import L1, LOWER, UPPER, Terms
from ..._matrix import Data
from ..._problems.forms.block import Block, whole_block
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


def _whole_grams(_: Data) -> dict[tuple[bool, torch.dtype], Tensor]:
    """Return a place for the data's whole Gram matrices, which serve every penalty."""
    return {}


class _Rotated:
    """A Gram matrix on the host, with each group's features side by side, and in their eigenvectors where possible."""

    def __init__(self, matrix: Tensor, terms: Terms, epsilon: float) -> None:
        """`terms` has a row and a group for each feature. `epsilon` is the matrix's relative error."""
        from ..._compute.cpu.multi_task import Groups

        assert terms.groups is not None
        labels, self._order = terms.groups.sort(stable=True)
        table = terms.table[self._order]
        sizes = labels.unique_consecutive(return_counts=True)[1]
        starts = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        curvatures = matrix.diagonal()[self._order].clamp_(min=0)
        # An L1 part or a bound holds for the features as they are. Those take a shorter step, as in proximal gradient.
        is_fixed = (table[:, L1] > 0) | (table[:, LOWER].isfinite() & (table[:, LOWER] < table[:, UPPER]))
        self._bases: list[tuple[Tensor, Tensor]] = []  # the members of the groups of one size, and their eigenvectors
        for size in sizes[sizes > 1].unique().tolist():
            members = starts[:-1][sizes == size, None] + torch.arange(size)
            features = self._order[members]
            values, vectors = torch.linalg.eigh(matrix[features[:, :, None], features[:, None]])
            largest = values[:, -1:].clamp(min=0)
            stays = is_fixed[members].any(1)
            curvatures[members] = torch.where(stays[:, None], largest, values.clamp(min=epsilon * largest))
            self._bases.append((members[~stays], vectors[~stays]))
        is_as_given = not self._bases and bool((self._order.diff() > 0).all())
        self.groups = Groups(matrix if is_as_given else self.into(self.into(matrix).T), curvatures, table, starts)

    def into(self, rows: Tensor) -> Tensor:
        """Take a matrix with a row for each feature into this basis."""
        rows = rows[self._order]
        for members, vectors in self._bases:
            rows[members] = vectors.mT @ rows[members]
        return rows

    def back(self, rows: Tensor) -> Tensor:
        """Undo `into`."""
        rows = rows.clone()
        for members, vectors in self._bases:
            rows[members] = vectors @ rows[members]
        return rows[self._order.argsort()]


class MultiTaskRun(LossRun):
    name = "working set"

    def __init__(self, problem: Composite, seed: int, most: int) -> None:
        super().__init__(problem, seed)
        self._most = most
        self._last: tuple[ref[LinearLoss], _Rotated] | None = None

    def _next_block(self) -> Block:
        """Where a working set would soon hold all the features, they are all taken, and their Gram matrix is kept."""
        problem = self.problem
        samples, features = problem.data.shape
        wanted = _GROWTH * int(problem.parameters[:-1].any(1).sum())
        if features <= min(wanted, self._most, samples):
            return whole_block(problem, problem.evaluation())
        return self.working_set(problem.evaluation(), min(self._most, max(_SMALLEST, wanted)))

    def _gram_of(self, block: Block) -> _Rotated:
        """The last round's serves again if the block's columns do.

        A large one is multiplied in float32. Each round starts from a true gradient, so its rounding moves no optimum.
        """
        if self._last is not None and self._last[0]() is block.model:
            return self._last[1]
        self._last = None
        problem = self.problem
        loss = problem.loss
        is_float32 = len(block.parameters) > _SMALLEST and fits_float32(block.scatter.sqrt())
        dtype = torch.float32 if is_float32 and not self.full_precision else torch.float64
        kept = problem.data.remembered(_whole_grams) if block.is_whole else {}
        key = problem.fit_intercept, dtype
        if key not in kept:
            kept[key] = gram(block.model, torch.arange(loss.size, device=loss.device), loss.all_weights(), dtype).cpu()
        terms = block.padded_terms[:: loss.outputs].to(torch.device("cpu"))
        self._last = ref(block.model), _Rotated(kept[key], terms, torch.finfo(dtype).eps)
        return self._last[1]

    def round(self) -> None:
        from ..._compute.cpu.multi_task import minimise

        problem = self.problem
        block = self._next_block()
        rotated = self._gram_of(block)
        size = len(block.parameters)
        ratio = 0.0 if self.full_precision else self.forcing() ** 2 / 10  # the gap falls as a pass's root does
        passes = max(_FEWEST_PASSES, int(_VISITS / (problem.loss.outputs * size * (size + _VISIT))))
        before = rotated.into(block.parameters.cpu())
        after = minimise(rotated.groups, before, rotated.into(block.known.gradient.cpu()), ratio, passes)
        values = block.parameters if torch.equal(after, before) else rotated.back(after).to(block.parameters.device)
        (values,) = problem.comm.agree(values)
        self.stalled = torch.equal(values, block.parameters)
        problem.move(values if block.rows is None else problem.parameters.index_copy(0, block.rows, values))
