"""All pairs of classes in one compiled kernel, dealt to ranks and threads."""

import numpy as np
import torch

from ..._compute.operands import starts_of
from ..._matrix.kernel import kernel_matrix
from ..._problems.certificates.whitening import EPSILON
from ..._problems.kernel_objective import PairsObjective
from ..._problems.problem import Answer, Certificate, Starts
from .._run import Driven
from .._stopping import FULL_PRECISION, objective_fraction

_MARGIN = 0.9  # a factor on the goals, to allow for the rounding that the driver adds


def pair_certificates(figures: list[list[float]], largest_diagonal: float) -> list[Certificate]:
    """Return each pair's certificate, from its objective, bound, intercept and Σ |a|."""
    return [
        Certificate(objective, bound, EPSILON * largest_diagonal * size**2) for objective, bound, _, size in figures
    ]


class PairsRun(Driven):
    """SMO on a CPU. Each output is a pair of classes, the first positive, with a dual for each sample of any cost."""

    name = "minimal optimisation"
    form = "dual"
    scale = 1.0

    def __init__(self, pairs: PairsObjective, seed: int, starts: Starts, *, tol: float, on_demand: bool) -> None:
        """Start every pair from zero. `on_demand` makes kernel rows as needed, in place of the whole matrix."""
        super().__init__(seed)
        self._given = pairs
        self._on_demand = on_demand and pairs.samples.kernel.between is None
        self._largest_diagonal = float(pairs.samples.quadratic.curvature.max())
        self._tol = tol
        self._pairs = np.array(pairs.pairs)
        totals = np.array(pairs.class_costs)
        self._baselines = 2 * totals[self._pairs].min(1)
        self._duals = pairs.costs.new_zeros(pairs.classes - 1, len(pairs.costs))  # in LIBSVM's layout
        # For each pair: the objective, the bound, the intercept and Σ |a|. At first, those of the constant model.
        self._figures = np.zeros((len(self._pairs), 4))
        self._figures[:, 0] = self._baselines
        self._figures[:, 2] = np.sign(totals[self._pairs] @ [1, -1])

    def round(self) -> None:
        from ..._compute.cpu.pairs import solve_pairs

        data = self._given.data
        kernel = self._given.samples.kernel
        labels = self._given.labels
        order = labels.argsort(stable=True)
        samples = data.gathered().take_rows(order)
        source = samples.dense().double() if self._on_demand else kernel_matrix(kernel, samples)
        edges = starts_of(labels.bincount(minlength=self._given.classes)).numpy()
        fractions = [_MARGIN * self._tol, 0.0, 10 * FULL_PRECISION, 1.0]
        goals = np.outer(self._baselines, fractions)
        goals[:, 1] = _MARGIN * objective_fraction(self._tol)
        mine = slice(data.comm.rank, None, data.comm.size)
        figures = np.zeros_like(self._figures)
        duals, figures[mine] = solve_pairs(
            source,
            kernel if self._on_demand else None,
            self._given.costs[order].numpy(),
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
        return pair_certificates(self._figures.tolist(), self._largest_diagonal)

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
