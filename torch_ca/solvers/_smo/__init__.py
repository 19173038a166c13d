"""Sequential minimal optimisation for an SVC: all pairs of classes in one compiled kernel, dealt to ranks and
threads."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compute.operands import starts_of
from ..._math.kernel_functions import Kernel
from ..._matrix import Data
from ..._problems.certificates.whitening import EPSILON
from ..._problems.operators.kernel import kernel_matrix
from ..._problems.problem import Answer, Certificate
from .._method import Form, Method, Solver
from .._run import Driven
from .._stopping import FULL_PRECISION, own_share
from .._task import Cost, Task

_LARGEST_PAIR = 4096  # samples, up to which steps on two at a time beat the working set's blocks
_STEP = 1e-9  # seconds for each sample of a pair, in one step; there are about as many steps as samples
_SYMMETRIC = 0.7  # of the kernel matrix's cost: half of it is computed, and then mirrored
_FEW_FEATURES = 200  # up to which kernel rows are worth making one at a time
_ROWS_NEEDED = 1 / 3
_ROW = 2  # steps' worth of time for a kernel row, and for each feature
_ROW_FEATURE = 0.12
_MARGIN = 0.9  # on the goals, for the rounding that the driver adds


class Pairs(NamedTuple):
    """Labels and costs cover the samples of all ranks."""

    data: Data
    kernel: Kernel
    labels: Tensor
    costs: Tensor
    classes: int
    on_demand: bool  # whether kernel rows are made as they are needed, in place of the whole matrix


def offer(task: Task, classes: int, largest: int) -> tuple[Method, bool] | None:
    """And whether it makes rows on demand. `largest` is the biggest pair's number of samples."""
    room = task.budget - 8 * task.threads * largest**2 - task.nbytes
    if largest > _LARGEST_PAIR or not task.serial:
        return None
    steps = (classes - 1) * task.samples * largest * _STEP / task.workers
    options = []
    if 8 * task.samples**2 <= room:
        options.append((_SYMMETRIC * task.kernel_matrix() * task.ranks, "the whole kernel matrix", False))
    if task.features <= _FEW_FEATURES and 8 * task.samples * task.features <= room:
        options.append((_ROWS_NEEDED * steps * (_ROW + _ROW_FEATURE * task.features), "rows made on demand", True))
    if not options:
        return None
    seconds, how, on_demand = min(options)
    return Method(f"minimal optimisation with {how}", Solver(), Form.KERNEL, Cost(seconds + steps)), on_demand


class PairsRun(Driven):
    """An output is a pair of classes, with the first positive. Its duals cover its samples that have a cost."""

    name = "minimal optimisation"
    form = "dual"
    scale = 1.0

    def __init__(self, pairs: Pairs, largest_diagonal: float, tol: float, seed: int) -> None:
        super().__init__(seed)
        self._given = pairs
        self._largest_diagonal = largest_diagonal
        self._tol = tol
        self._pairs = np.array(list(combinations(range(pairs.classes), 2)))
        totals = pairs.labels.bincount(pairs.costs, pairs.classes).numpy()
        self._baselines = 2 * totals[self._pairs].min(1)
        self._duals = pairs.costs.new_zeros(pairs.classes - 1, len(pairs.costs))  # in LIBSVM's layout
        # For each pair: the objective, the bound, the intercept and Σ |a|. At first, those of the constant model.
        self._figures = np.zeros((len(self._pairs), 4))
        self._figures[:, 0] = self._baselines
        self._figures[:, 2] = np.sign(totals[self._pairs] @ [1, -1])

    def round(self) -> None:
        from ..._compute.cpu.pairs import solve_pairs

        data, kernel, labels, costs, classes, on_demand = self._given
        order = labels.argsort(stable=True)
        samples = data.gathered().take_rows(order)
        source = samples.dense().double() if on_demand else kernel_matrix(kernel, samples)
        edges = starts_of(labels.bincount(minlength=classes)).numpy()
        shares = [_MARGIN * self._tol, 0.0, 10 * FULL_PRECISION, 1.0]
        goals = np.outer(self._baselines, shares)
        goals[:, 1] = _MARGIN * own_share(self._tol)
        mine = slice(data.comm.rank, None, data.comm.size)
        figures = np.zeros_like(self._figures)
        duals, figures[mine] = solve_pairs(
            source,
            kernel if on_demand else None,
            costs[order].numpy(),
            edges,
            pairs=self._pairs[mine],
            goals=goals[mine],
        )
        self._duals[:, order], summed = data.comm.sum(torch.from_numpy(duals), torch.from_numpy(figures))
        self._figures = summed.numpy()
        self.stalled = True

    def baselines(self) -> list[float]:
        return self._baselines.tolist()

    def certificates(self) -> list[Certificate]:
        return [
            Certificate(objective, bound, EPSILON * self._largest_diagonal * size**2)
            for objective, bound, _, size in self._figures.tolist()
        ]

    def answers(self) -> list[Answer]:
        labels = self._given.labels.numpy()
        duals = self._duals.numpy()
        usable = self._given.costs.numpy() > 0
        members = [np.flatnonzero(usable & (labels == label)) for label in range(self._given.classes)]
        answers = []
        for (first, second), intercept in zip(self._pairs, torch.from_numpy(self._figures[:, 2]), strict=True):
            samples = np.sort(np.concatenate([members[first], members[second]]))
            own = torch.from_numpy(duals[np.where(labels[samples] == first, second - 1, first), samples])
            answers.append(Answer(own, intercept, own))
        return answers
