"""All pairs of classes on a GPU, with one program for each, on the whole kernel matrix."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._compute import backend
from ..._compute.operands import Pairs, starts_of
from ..._problems.kernel_objective import PairsObjective
from ..._problems.operators.kernel import kernel_matrix
from ..._problems.problem import Answer, Certificate, Starts
from .._run import Driven
from .._stopping import FULL_PRECISION, objective_fraction
from .._task import Cost, Task
from .pairs import pair_certificates

LARGEST_PAIR = 4096  # one program holds the vectors of this many samples in its registers
_VECTORS = 10  # this many are held for each pair, counting a certificate's temporaries
_MARGIN = 0.9  # a factor on the goals, to allow for the rounding that the driver adds
_TINY = 100  # samples, up to which full precision costs next to nothing
_STEPS_EACH = 300  # the most steps for each sample; a pair that needs more is left to the working set
# This many are taken in as many steps as the largest pair has samples, which is about how many steps it needs.
_CERTIFICATES = 4
_FEWEST_STEPS = 32  # the fewest steps between certificates, each of which takes some forty launches


def device_costs(task: Task) -> Iterator[Cost]:
    """Yield the cost of solving all the pairs of `task` on a GPU, if they fit."""
    numbers = task.samples**2 + _VECTORS * task.count * task.largest_pair
    if task.largest_pair <= LARGEST_PAIR and 8 * numbers + task.nbytes <= task.budget:
        steps = task.steps_in_turn(task.largest_pair, task.count / task.ranks)
        yield Cost(task.kernel_matrix() * task.ranks + steps + _CERTIFICATES * task.calls)


def _members(objective: PairsObjective, classes: Tensor) -> Tensor:
    """Return a row for each pair of `classes`: its samples that have a cost, in rising order, and then −1s."""
    samples = len(objective.labels)
    labels = objective.labels.masked_fill(objective.costs <= 0, objective.classes)
    order = labels.argsort(stable=True)
    counts = labels.bincount(minlength=objective.classes)
    first_count, second_count = counts[classes].T[:, :, None]
    first_start, second_start = starts_of(counts)[classes].T[:, :, None]
    places = torch.arange(int((first_count + second_count).max()), device=labels.device)
    sources = torch.where(places < first_count, first_start + places, second_start + places - first_count)
    is_padding = places >= first_count + second_count
    members = order[sources.masked_fill(is_padding, 0)].masked_fill(is_padding, samples).sort().values
    return members.masked_fill(is_padding, -1)


def _figures(pairs: Pairs) -> Tensor:
    """Return a row for each pair: its objective, the dual bound, the intercept and Σ |a|.

    The intercept zeroes the mean gradient of the duals that are off their bounds. With none, it is the middle of the
    range that the others allow.
    """
    _, _, costs, values, gradients = pairs
    may_rise = values < costs.clamp(min=0)
    may_fall = values > costs.clamp(max=0)
    is_free = may_rise & may_fall
    ends = gradients.masked_fill(~may_rise, torch.inf).amin(1), gradients.masked_fill(~may_fall, -torch.inf).amax(1)
    free = is_free.sum(1)
    intercepts = -torch.where(free > 0, (gradients * is_free).sum(1) / free, (ends[0] + ends[1]) / 2)
    losses = (-costs * (gradients + intercepts[:, None])).clamp(min=0).sum(1)
    products = (values * gradients).sum(1)
    sizes = values.abs().sum(1)
    return torch.stack([(products + sizes) / 2 + losses, (sizes - products) / 2, intercepts, sizes], 1)


class DevicePairsRun(Driven):
    """SMO on a GPU. Each output is a pair of classes, the first positive, with a dual for each sample of any cost."""

    name = "minimal optimisation"
    form = "dual"
    scale = 1.0

    def __init__(self, objective: PairsObjective, seed: int, starts: Starts, *, tol: float) -> None:
        """Start every pair from zero. `starts` is ignored."""
        super().__init__(seed)
        self._objective = objective
        self._tol = tol
        self._largest_diagonal = float(objective.samples.quadratic.curvature.max())
        classes = objective.labels.new_tensor(objective.pairs)
        members = _members(objective, classes)
        self._sizes = (members >= 0).sum(1)
        self._members = members.clamp(min=0)
        signs = torch.where(objective.labels[self._members] == classes[:, :1], 1, -1) * (members >= 0)
        self._costs = signs * objective.costs[self._members]
        self._duals = torch.zeros_like(self._costs)
        totals = objective.costs.new_tensor(objective.class_costs)[classes]
        self._baselines = 2 * totals.amin(1)
        nothing = torch.zeros_like(self._baselines)
        self._figures = torch.stack([self._baselines, nothing, (totals[:, 0] - totals[:, 1]).sign(), nothing], 1)

    def _is_short(self, figures: Tensor, own: slice) -> Tensor:
        """Return for each pair whether its gap is still above what the driver will ask."""
        objectives = figures[:, 0]
        baselines = self._baselines[own]
        finest = 10 * FULL_PRECISION * baselines
        most = torch.where(self._sizes[own] > _TINY, _MARGIN * self._tol * baselines, finest)
        useful = _MARGIN * objective_fraction(self._tol) * torch.minimum(objectives, baselines - objectives)
        return objectives - figures[:, 1] > torch.minimum(most, torch.maximum(useful, finest))

    def _solve(self, matrix: Tensor, own: slice) -> tuple[Tensor, Tensor]:
        """Return the duals and the figures of the pairs `own`."""
        costs = self._costs[own].contiguous()
        pairs = Pairs(matrix, self._members[own].contiguous(), costs, torch.zeros_like(costs), -costs.sign())
        size = costs.shape[1]
        steps = max(_FEWEST_STEPS, size // _CERTIFICATES)
        live = torch.ones(len(costs), dtype=torch.bool, device=costs.device)
        for _ in range(0, _STEPS_EACH * size, steps):
            before = pairs.values.clone()
            backend(matrix).step_pairs(pairs, live, steps)
            figures = _figures(pairs)
            live = self._is_short(figures, own) & (pairs.values != before).any(1)
            if not live.any():
                break
        return pairs.values, figures

    def round(self) -> None:
        data = self._objective.data
        matrix = kernel_matrix(self._objective.samples.kernel, data.gathered()).contiguous()
        own = slice(data.comm.rank, None, data.comm.size)
        duals = torch.zeros_like(self._duals)
        figures = torch.zeros_like(self._figures)
        if data.comm.rank < len(duals):
            duals[own], figures[own] = self._solve(matrix, own)
        self._duals, self._figures = data.comm.sum(duals, figures)
        self.stalled = True

    def baselines(self) -> list[float]:
        return self._baselines.tolist()

    def certificates(self) -> list[Certificate]:
        return pair_certificates(self._figures.tolist(), self._largest_diagonal)

    def answers(self) -> list[Answer]:
        each = zip(self._duals, self._sizes.tolist(), self._figures[:, 2], strict=True)
        return [Answer(duals[:size], intercept, duals[:size]) for duals, size, intercept in each]
