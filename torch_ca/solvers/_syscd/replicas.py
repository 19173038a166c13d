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
from ..._problems.forms.proximal_dual import Lagging, ProximalDual
from .fixed import Node, private_copy
from .topology import pinned

_LONG_MESSAGE = 2048  # numbers, from which their bytes matter beside the latency
_FLOAT32_RANGE = 1e12  # of the baseline and its inverse: the squares in a message then neither overflow nor vanish
_SURE_GAIN = 0.2  # of ‖Σ Δ‖²: a gain from which the whole of a round's step is taken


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
        self.least = min(self.replicas, 1.5 * self.least)


class Swept(NamedTuple):
    """Over all ranks."""

    progress: float  # Σ curvature·δ², and the square of the weights' lag
    gain: float  # about twice what the dual objective gained, but for collisions on the rare features
    moved: float  # samples


@dataclass
class _Replica:
    node: Node
    weights: Tensor
    correction: Tensor  # the intercept, and minus the change of Σ a since the last merge
    change: Tensor  # Δ at the last merge: of the frequent weights, and then of the correction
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
            return _Replica(owners[index], weights, weights.new_zeros(2), weights.new_zeros(len(frequent.features) + 2))

        self.each: list[_Replica] = side_by_side(replica, len(owners))
        self._start = (private_copy(problem.duals), problem.lagging.copy()) if self.has_rare else None
        self._softened = frequent.shares * frequent.mean

        self._roots = frequent.shares.rsqrt()
        is_tame = 1 / _FLOAT32_RANGE < problem.baseline < _FLOAT32_RANGE
        is_long = problem.comm.size > 1 and len(frequent.features) >= _LONG_MESSAGE
        self._dtype = torch.float32 if is_tame and is_long else torch.float64

    def _centred(self, change: Tensor) -> Tensor:
        return torch.addcmul(change[:-2], self._softened, change[-1])

    def _norm(self, change: Tensor) -> float:
        """Twice the quadratic's value at a Δ."""
        scaled = self._centred(change).mul_(self._roots)
        return float(scaled @ scaled + self._problem.frequent.intercept_step * change[-1] ** 2)

    def _sweep_slot(self, slot: int, index: int) -> tuple[float, float]:
        """Returns Σ curvature·δ², and ‖Δ‖²."""
        problem = self._problem
        frequent = self._problem.frequent
        replica = self.each[index]
        damping = self._safeguards
        node = replica.node
        start = torch.cat([problem.lagging.weights, replica.correction.new_tensor([problem.lagging.intercept, 0.0])])

        replica.weights.index_copy_(0, frequent.places, start[frequent.present])
        replica.correction.copy_(start[-2:])
        factors = frequent.factors * damping.frequent
        if problem.matrix.sparse:
            factors[0] = damping.rare
        curvature = problem.frequent_curvature[node.span]
        columns = node.columns._replace(damping=Damping(frequent.marks, factors, curvature, damping.frequent))
        with pinned(node.cpus):
            point = problem.duals[node.span], replica.weights, replica.correction
            progress = backend(start).sweep(columns, replica.orders[slot], *point, replicas=damping.rare)
        end = start.index_copy(0, frequent.present, replica.weights[frequent.places])
        end[-2:] = replica.correction
        replica.change = end.sub_(start).div_(damping.frequent)
        return float(progress), self._norm(replica.change)

    def _merged(self, figures: Sequence[float]) -> Tensor:
        """Σ Δ, followed by the sums of `figures`."""
        problem = self._problem
        change = sum((replica.change for replica in self.each[1:]), self.each[0].change)
        problem.lagging.own_sums.addcdiv_(self._centred(change), problem.frequent.shares)
        problem.sums_are_rounded |= self._dtype != torch.float64
        message = torch.cat([change, change.new_tensor(figures)]).to(self._dtype)
        problem.comm.sum_in_place(message)
        return message.double()

    def _land(self, message: Tensor, catching: float) -> tuple[Swept, float]:
        """Add a merged Δ to v and to w, and let w catch up. Also returns the square of its lag."""
        frequent = self._problem.frequent
        lagging = self._problem.lagging
        safeguards = self._safeguards
        sigma = safeguards.frequent
        change = message[:-3]
        intercept, minus_excess, progress, apart, moved = message[-5:].tolist()
        centred = self._centred(change)
        lagging.sums.addcdiv_(centred, frequent.shares)
        lagging.weights += centred
        lagging.excess -= minus_excess
        lag = lagging.sums - lagging.weights
        step = lag * frequent.shares * catching
        lagging.weights += step
        together, mean_step, lag_square = self._problem.comm.agree_on(
            self._norm(change), float(frequent.mean @ step), float(lag @ lag)
        )
        lagging.intercept += intercept + catching * frequent.intercept_step * lagging.excess - mean_step
        safeguards.frequent = max(safeguards.follow(together, apart, safeguards.frequent), safeguards.least)

        return Swept(progress, progress + sigma * apart - together, moved), lag_square

    def sweep(self, slots: int, count_moved: Callable[[], int]) -> Swept:
        """Visit each replica's `orders`, with a merge of the frequent features after each slot."""
        progress = gain = 0.0
        for slot in range(slots):
            found = side_by_side(partial(self._sweep_slot, slot), len(self.each))
            own_progress, apart = map(sum, zip(*found, strict=True))
            moved = count_moved() if slot == slots - 1 else 0
            swept, lag = self._land(self._merged([own_progress, apart, moved]), self._safeguards.catching / slots)
            progress += swept.progress
            gain += swept.gain
        return Swept(progress + lag, gain, swept.moved)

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
            problem.duals = problem.terms.clip(duals.lerp_(problem.duals, length))
            problem.lagging = lagging.towards(problem.lagging, length)
            if unsent is not None:
                unsent = unsent * length if problem.unsent is None else problem.unsent.lerp(unsent, length)
        problem.unsent = unsent
        if problem.frequent.intercept_step:
            # The intercept suits the mean score that each replica saw, and their sum must not move that.
            problem.lagging.intercept -= length * mean_score * (1 - sigma / safeguards.replicas)
