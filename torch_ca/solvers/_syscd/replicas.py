"""The replicas of one rank over one round, and their merges with all the others.

Each replica takes steps on its own samples as if their effect were σ times as large, and a merge adds up the true
effects Δ. σ follows ‖Σ Δ‖² / Σ ‖Δ‖² at the last merge, which is 1 for steps that are orthogonal, and the number of
replicas for steps that are alike. The frequent features and the rare ones each have their own σ. The part of a sweep
between two merges of the frequent features is a *slot*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace, OwnedFeatures
from ..._comm.rounded import rounded_sum
from ..._compute import Damping, backend
from ..._compute.threads import side_by_side
from ..._math.terms import LOWER, UPPER
from ..._memory import empty
from ..._problems.forms.proximal_dual import Lagging, ProximalDual
from .fixed import Node, private_copy
from .topology import pinned

_LONG_MESSAGE = 2048  # from this many numbers, a message's bytes matter as well as its latency
_NEGLIGIBLE = 0.1  # the remainders that a rank leaves unsent may add up to this fraction of its ‖Δ‖²
_SURE_GAIN = 0.2  # a merged step is taken whole if it gains this fraction of ‖Σ Δ‖²


@dataclass
class Controls:
    """The step sizes that carry over from one round to the next."""

    replicas: int  # on all ranks
    multiplier_step: float  # in a sweep, a lagging weight moves by this times γ times its lag
    frequent: float  # σ for the frequent features
    rare: float = 1.0  # σ for the rare ones
    reach: float = 0.0  # as `rounded_sum` takes it

    def follow(self, together: float, apart: float, before: float) -> float:
        """Return the next σ, from ‖Σ Δ‖² and Σ ‖Δ‖². It rises at once, and falls halfway on a logarithmic scale."""
        ratio = min(max(together / apart, 1.0), self.replicas) if apart > 0 else before
        return max(ratio, math.sqrt(ratio * before))


class Swept(NamedTuple):
    """The totals of a sweep, over all ranks."""

    progress: float  # Σ curvature·δ², and the square of the weights' lag
    visited: float  # samples
    moved: float  # samples


class _Figures(NamedTuple):
    """The numbers that travel with a Δ."""

    excess: float  # the change of `Lagging.excess`
    progress: float  # Σ curvature·δ²
    apart: float  # Σ ‖Δ‖²
    visited: float  # samples
    moved: float = 0.0  # samples


@dataclass
class _Replica:
    node: Node
    weights: Tensor
    change: Tensor  # Δ of the frequent weights, in the last slot
    orders: Sequence[Tensor] = ()  # the node's samples to visit, for each slot


def _copy_into(buffer: Tensor, vector: Tensor) -> Tensor:
    """Copy on the calling thread alone, as `private_copy` does."""
    if vector.is_cpu:
        buffer.numpy()[:] = vector.numpy()
        return buffer
    return buffer.copy_(vector)


class Replicas:
    def __init__(self, problem: ProximalDual, nodes: list[Node], controls: Controls) -> None:
        self._problem = problem
        self._controls = controls

        frequent = problem.frequent
        has_rare = controls.replicas > 1 and len(frequent.features) < problem.space.width
        owners = [node for node in nodes for _ in range(node.threads)]

        def replica(index: int) -> _Replica:
            weights = problem.weights
            if has_rare or index:
                weights = _copy_into(empty(len(weights), device=weights.device), weights)
            return _Replica(owners[index], weights, torch.empty_like(frequent.mean))

        self.each: list[_Replica] = side_by_side(replica, len(owners))
        # The point at the last merge of the rare features, if there are any to merge.
        self._start = (private_copy(problem.duals), problem.lagging.copy()) if has_rare else None
        self._gain = 0.0  # twice the dual objective's gain since then, but for collisions on the rare features
        # Once few samples move: the features' space with only their ghosts, and the weights that all ghosts last had.
        self._restricted: tuple[OwnedFeatures, Tensor] | None = None

    def _sweep_slot(self, slot: int, index: int) -> _Figures:
        problem = self._problem
        frequent = problem.frequent
        replica = self.each[index]
        node = replica.node
        sigma = self._controls.frequent
        loops = backend(replica.weights)
        factors = frequent.factors * sigma
        if problem.matrix.sparse:
            factors[0] = self._controls.rare
        damping = Damping(frequent.marks, factors, problem.frequent_curvature[node.span], sigma)
        correction = factors.new_tensor([problem.lagging.intercept, 0.0])  # the second becomes −σ times the excess
        shared = problem.shared
        with pinned(node.cpus):
            loops.load_shared(shared, replica.weights)
            point = problem.duals[node.span], replica.weights, correction
            columns = node.columns._replace(damping=damping)
            progress = loops.sweep(columns, replica.orders[slot], *point, replicas=self._controls.rare)
            centring = float(correction[1])
            apart = loops.shared_change(shared, replica.weights, centring, 1 / sigma, replica.change)
        excess = -centring / sigma
        if frequent.intercept is not None:
            apart += frequent.intercept.step * excess**2
        return _Figures(excess, float(progress), apart, len(replica.orders[slot]))

    def _merged(self, figures: _Figures) -> tuple[Tensor, _Figures]:
        """Return Σ Δ and the figures, over all ranks."""
        problem = self._problem
        change = self.each[0].change
        for replica in self.each[1:]:
            change += replica.change
        comm = problem.comm
        if comm.process_group is None:
            return change, figures
        if comm.size == 1 or len(change) < _LONG_MESSAGE:
            message = torch.cat([change, change.new_tensor(figures)])
            comm.sum_in_place(message)
            return message[: len(change)], _Figures(*message[len(change) :].tolist())
        # In units of √γ, errors of one size disturb the scores about equally, whatever the feature's scale.
        units = problem.frequent.root_steps
        own = problem.lagging.unsent.addcdiv_(change, units)
        numbers, self._controls.reach = rounded_sum(comm, own, change, figures, self._controls.reach)
        return change.mul_(units), _Figures(*numbers)

    def _land(self, change: Tensor, figures: _Figures, multiplier_step: float) -> float:
        """Add a merged Δ to v and to w, and let w catch up. Returns the square of the lag."""
        problem = self._problem
        lagging = problem.lagging
        controls = self._controls
        intercept = problem.frequent.intercept
        found = backend(change).add_shared(problem.shared, change, multiplier_step)
        together, lag, mean_score, mean_move = problem.comm.agree_on(*found)
        if intercept is not None:
            lagging.excess += figures.excess
            move = intercept.step * figures.excess
            imbalance = lagging.excess - intercept.penalty * (lagging.intercept + mean_score + move)
            lagging.intercept += move + multiplier_step * intercept.step * imbalance - mean_move
            together += move * figures.excess
            if intercept.penalty:
                lag += imbalance**2 / intercept.penalty
        self._gain += figures.progress + controls.frequent * figures.apart - together
        controls.frequent = controls.follow(together, figures.apart, controls.frequent)
        return lag

    def sweep(self, slots: int, count_moved: Callable[[], int]) -> Swept:
        """Visit each replica's `orders`, with a merge of the frequent features after each slot."""
        progress = visited = 0.0
        for slot in range(slots):
            found = side_by_side(partial(self._sweep_slot, slot), len(self.each))
            own = _Figures(*map(sum, zip(*found, strict=True)))
            if slot == slots - 1:
                own = own._replace(moved=count_moved())
            change, figures = self._merged(own)
            lag = self._land(change, figures, self._controls.multiplier_step / slots)
            progress += figures.progress
            visited += figures.visited
        return Swept(progress + lag, visited, figures.moved)

    def merge_rare(self, few_moved: bool) -> None:
        """Merge the rare features within a round.

        If `few_moved` since their last merge, the round's later sweeps must keep to those samples. Each rank then
        sends and receives only the features that its own have touched.
        """
        if self._start is None:
            return
        problem = self._problem
        self._merge_rare(*self._start, may_restrict=few_moved)
        side_by_side(lambda index: _copy_into(self.each[index].weights, problem.weights), len(self.each))
        self._start = private_copy(problem.duals), problem.lagging.copy()

    def finish(self) -> None:
        """End the round, with the problem's weights up to date on all ranks."""
        problem = self._problem
        if self._start is not None:
            self._merge_rare(*self._start, may_restrict=False)
        if self._restricted is not None:
            assert isinstance(problem.rare_space, OwnedFeatures) and problem.unsent is not None
            weights = self._restricted[1]
            change = problem.rare_space.publish(problem.weights.sub_(weights), problem.unsent, torch.bfloat16)
            problem.weights = weights.add_(change)
        problem.take_lagging()

    def _rare_change(self) -> tuple[Tensor, float]:
        """Return σ times the sum of this rank's Δ in the rare features, and σ² times their Σ ‖Δ‖²."""
        problem = self._problem
        places = problem.frequent.places
        change, *others = (replica.weights.sub_(problem.weights).index_fill_(0, places, 0.0) for replica in self.each)
        apart = sum(float(part @ part) for part in (change, *others))
        for part in others:
            change += part
        return change, apart

    def _space_for(self, change: Tensor, square: float, may_restrict: bool) -> FeatureSpace:
        """Return the space through which this rank's `change` travels. `square` is the squared size of its Δ."""
        problem = self._problem
        space = problem.rare_space
        if may_restrict and self._restricted is None and isinstance(space, OwnedFeatures):
            in_use = change != 0
            if problem.unsent is not None:  # remainders of earlier messages, which would otherwise hold the gap up
                in_use |= problem.unsent.abs() > math.sqrt(_NEGLIGIBLE * square / max(1, len(change)))
            self._restricted = space.restricted_to(in_use), problem.weights.clone()
        return space if self._restricted is None else self._restricted[0]

    def _merge_rare(self, duals: Tensor, lagging: Lagging, may_restrict: bool) -> None:
        """Keep as much of the step from `duals` and `lagging` as is sure to raise the dual objective."""
        problem = self._problem
        controls = self._controls
        sigma = controls.rare
        change, own_apart = self._rare_change()
        own_apart /= sigma**2
        space = self._space_for(change, own_apart, may_restrict)
        if problem.unsent is None:
            change /= sigma
        else:
            torch.add(problem.unsent, change, alpha=1 / sigma, out=change)

        def measure(owned: Tensor) -> Tensor:
            return torch.stack([owned @ owned, owned @ problem.centred.mean, owned.new_tensor(own_apart)])

        change, unsent, (together, mean_score, apart) = space.combine(change, torch.bfloat16, measure)
        if not space.is_split:
            (apart,) = problem.comm.sum_numbers(own_apart)
        controls.rare = controls.follow(together, apart, sigma)
        gain = max(0.0, self._gain) + sigma * apart - together
        self._gain = 0.0
        length = 1.0 if gain >= _SURE_GAIN * together else max(0.0, 0.5 + gain / (2 * together))
        problem.weights.add_(change, alpha=length)
        if length < 1:
            fields = problem.terms.fields
            problem.duals = duals.lerp_(problem.duals, length).clamp_(fields[LOWER], fields[UPPER])
            problem.lagging = lagging.towards(problem.lagging, length)
        if unsent is not None:  # it lies in a replica's memory, which the next sweeps need
            if problem.unsent is None:
                problem.unsent = torch.zeros_like(unsent)
            problem.unsent.lerp_(unsent, length)
        if problem.frequent.intercept is not None:
            # The intercept suits the mean score that each replica saw, and their sum must not move that.
            problem.lagging.intercept -= length * mean_score * (1 - sigma / controls.replicas)
