"""The replicas of one rank over one round, and their merges with all the others.

Each replica takes steps on its own samples as if their effect were σ times as large, and a merge adds up the true
effects Δ. σ follows ‖Σ Δ‖² / Σ ‖Δ‖² at the last merge, which is 1 for steps that are orthogonal, and the number of
replicas for steps that are alike. The frequent features and the rare ones each have their own σ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import Damping, backend
from ..._compute.threads import side_by_side
from ..._math.terms import LOWER, UPPER
from ..._problems.forms.proximal_dual import Lagging, ProximalDual
from .fixed import Node, private_copy
from .topology import pinned

_LONG_MESSAGE = 2048  # numbers, from which their bytes matter beside the latency
_FLOAT32_RANGE = 1e12  # of the baseline and its inverse: the squares in a message then neither overflow nor vanish
_SURE_GAIN = 0.2  # of ‖Σ Δ‖²: a gain from which the whole of a round's step is taken
_RAISE = 1.5  # on the least σ, each time that the merges misbehave


@dataclass
class Safeguards:
    """What the merges have learnt so far."""

    replicas: int  # on all ranks
    frequent: float  # σ
    rare: float = 1.0
    least: float = 1.0  # of σ for the frequent features
    catching: float = 1.0  # the share of its usual step by which a lagging weight catches up

    def follow(self, together: float, apart: float, before: float) -> float:
        """The next σ. It rises at once, and falls by halves."""
        ratio = min(max(together / apart, 1.0), self.replicas) if apart > 0 else before
        return max(ratio, math.sqrt(ratio * before))

    def raise_least(self) -> None:
        self.least = min(self.replicas, _RAISE * self.least)


class Swept(NamedTuple):
    """Over all ranks."""

    progress: float  # Σ curvature·δ², and the square of the weights' lag
    gain: float  # about twice what the dual objective gained, but for collisions on the rare features
    moved: float  # samples


class _Figures(NamedTuple):
    """What travels with a Δ."""

    intercept: float  # its change
    excess: float  # the change of Σ a
    progress: float  # Σ curvature·δ²
    apart: float  # Σ ‖Δ‖²
    moved: float = 0.0


@dataclass
class _Replica:
    node: Node
    weights: Tensor
    change: Tensor  # Δ of the frequent weights, in the last slot
    orders: Sequence[Tensor] = ()  # the node's samples to visit, for each slot between merges


class Replicas:
    def __init__(self, problem: ProximalDual, nodes: list[Node], safeguards: Safeguards) -> None:
        self._problem = problem
        self._safeguards = safeguards

        frequent = problem.frequent
        self.has_rare = safeguards.replicas > 1 and len(frequent.features) < problem.space.width
        owners = [node for node in nodes for _ in range(node.threads)]

        def replica(index: int) -> _Replica:
            weights = private_copy(problem.weights) if self.has_rare or index else problem.weights
            return _Replica(owners[index], weights, torch.empty_like(frequent.mean))

        self.each: list[_Replica] = side_by_side(replica, len(owners))
        self._start = (private_copy(problem.duals), problem.lagging.copy()) if self.has_rare else None

        is_tame = 1 / _FLOAT32_RANGE < problem.baseline < _FLOAT32_RANGE
        is_long = problem.comm.size > 1 and len(frequent.features) >= _LONG_MESSAGE
        dtype = torch.float32 if is_tame and is_long else torch.float64
        self._message = frequent.mean.new_empty(len(frequent.features) + len(_Figures._fields), dtype=dtype)

    def _sweep_slot(self, slot: int, index: int) -> _Figures:
        problem = self._problem
        frequent = problem.frequent
        replica = self.each[index]
        node = replica.node
        sigma = self._safeguards.frequent
        loops = backend(replica.weights)
        factors = frequent.factors * sigma
        if problem.matrix.sparse:
            factors[0] = self._safeguards.rare
        damping = Damping(frequent.marks, factors, problem.frequent_curvature[node.span], sigma)
        correction = factors.new_tensor([problem.lagging.intercept, 0.0])  # the second is minus the change of Σ a
        with pinned(node.cpus):
            loops.load_shared(problem.shared, replica.weights)
            point = problem.duals[node.span], replica.weights, correction
            columns = node.columns._replace(damping=damping)
            progress = loops.sweep(columns, replica.orders[slot], *point, replicas=self._safeguards.rare)
            intercept, centring = correction.tolist()
            norm = loops.shared_change(problem.shared, replica.weights, centring, 1 / sigma, replica.change)
        excess = -centring / sigma
        return _Figures(
            intercept=(intercept - problem.lagging.intercept) / sigma,
            excess=excess,
            progress=float(progress),
            apart=norm + frequent.intercept_step * excess**2,
        )

    def _merged(self, figures: _Figures) -> tuple[Tensor, _Figures]:
        """Σ Δ and the figures, over all ranks."""
        problem = self._problem
        change = self.each[0].change
        for replica in self.each[1:]:
            change += replica.change
        problem.lagging.own_sums.addcdiv_(change, problem.frequent.shares)
        if problem.comm.process_group is None:
            return change, figures
        problem.sums_are_rounded |= self._message.dtype != torch.float64
        merged, numbers = self._message.split([len(change), len(figures)])
        merged.copy_(change)
        numbers.copy_(numbers.new_tensor(figures))
        problem.comm.sum_in_place(self._message)
        return merged, _Figures(*numbers.tolist())

    def _land(self, change: Tensor, figures: _Figures, catching: float) -> tuple[float, float]:
        """Add a merged Δ to v and to w, and let w catch up. Returns the gain, and the square of the lag."""
        problem = self._problem
        lagging = problem.lagging
        safeguards = self._safeguards
        intercept_step = problem.frequent.intercept_step
        norm, mean_step, lag = problem.comm.agree_on(*backend(change).add_shared(problem.shared, change, catching))
        lagging.excess += figures.excess
        lagging.intercept += figures.intercept + catching * intercept_step * lagging.excess - mean_step
        together = norm + intercept_step * figures.excess**2
        gain = figures.progress + safeguards.frequent * figures.apart - together
        safeguards.frequent = max(safeguards.follow(together, figures.apart, safeguards.frequent), safeguards.least)
        return gain, lag

    def sweep(self, slots: int, count_moved: Callable[[], int]) -> Swept:
        """Visit each replica's `orders`, with a merge of the frequent features after each slot."""
        progress = gain = 0.0
        for slot in range(slots):
            found = side_by_side(partial(self._sweep_slot, slot), len(self.each))
            own = _Figures(*map(sum, zip(*found, strict=True)))
            if slot == slots - 1:
                own = own._replace(moved=count_moved())
            change, figures = self._merged(own)
            gained, lag = self._land(change, figures, self._safeguards.catching / slots)
            progress += figures.progress
            gain += gained
        return Swept(progress + lag, gain, figures.moved)

    def finish(self, gain: float) -> None:
        """Merge the rare features, and keep as much of the round's step as is sure to raise the dual objective."""
        if self._start is not None:
            self._merge_rare(max(0.0, gain), *self._start)
        self._problem.take_lagging()

    def _merge_rare(self, gain: float, duals: Tensor, lagging: Lagging) -> None:
        problem = self._problem
        space = self._problem.space
        safeguards = self._safeguards
        sigma = safeguards.rare
        places = problem.frequent.places
        change, *others = (replica.weights.sub_(problem.weights).index_fill_(0, places, 0.0) for replica in self.each)
        own_apart = sum(float(part @ part) for part in (change, *others)) / sigma**2
        for part in others:
            change += part
        change /= sigma
        if problem.unsent is not None:
            change += problem.unsent

        def measure(owned: Tensor) -> Tensor:
            return torch.stack([owned @ owned, owned @ problem.centred.mean, owned.new_tensor(own_apart)])

        change, unsent, (together, mean_score, apart) = space.combine(change, torch.bfloat16, measure)
        if not space.is_split:
            (apart,) = problem.comm.sum_numbers(own_apart)
        safeguards.rare = safeguards.follow(together, apart, sigma)
        gain += sigma * apart - together
        length = 1.0 if gain >= _SURE_GAIN * together else max(0.0, 0.5 + gain / (2 * together))
        problem.weights.add_(change, alpha=length)
        if length < 1:
            fields = problem.terms.fields
            problem.duals = duals.lerp_(problem.duals, length).clamp_(fields[LOWER], fields[UPPER])
            problem.lagging = lagging.towards(problem.lagging, length)
            if unsent is not None:
                unsent = unsent.mul_(length) if problem.unsent is None else problem.unsent.lerp_(unsent, length)
        problem.unsent = unsent
        if problem.frequent.intercept_step:
            # The intercept suits the mean score that each replica saw, and their sum must not move that.
            problem.lagging.intercept -= length * mean_score * (1 - sigma / safeguards.replicas)
