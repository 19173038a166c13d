"""SySCD on the dual, with damping that follows how far the replicas' steps overlap.

Replicas collide on the frequent features, and hardly at all on the rare ones. So the frequent ones are merged many
times an epoch, in short messages, and the rare ones once a round. Each kind is damped by ‖Σ Δ‖² / Σ ‖Δ‖² at its last
merge, which is 1 for steps that are orthogonal and the number of replicas for steps that are alike. A line search on
the round's whole step keeps the dual objective rising.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._compute import Columns, Damping, backend
from ..._compute.threads import side_by_side
from ..._problems.dual import Dual
from ..._types import State
from .._run import accuracy
from .syscd import Layout, SySCDRun, private_copy
from .topology import pinned

_MOST_FREQUENT = 8192  # features in a short merge; so many words take about as long as the latency
_FREQUENT_FROM = 1.0  # samples' worth of curvature, over all ranks: below it, the penalty absorbs a collision
_MERGE_ENTRIES = {False: 6e5, True: 1.5e6}  # that a sweep reads in ten times a merge's time, among threads and ranks
_SHRUNK = 0.7  # the share of the samples, at most, that is worth sweeping again by itself
_MOST_SWEEPS, _MOST_EPOCHS = 40, 3  # in a round, which must end so that resting samples are looked at again


@dataclass
class _Replica:
    node: int
    image: Tensor
    correction: Tensor
    order: Tensor  # the node's samples that it is to visit in this sweep


class MeasuredRun(SySCDRun):
    problem: Dual

    def __init__(self, problem: Dual, seed: int, settings: Layout, merges: int | None) -> None:
        super().__init__(problem, seed, settings)
        assert problem.owners is not None
        data, comm = problem.owners, problem.comm
        self._replicas = int(comm.total(self.design.zeros() + sum(node.threads for node in self.nodes)))
        work = data.entries * (1.0 if data.local.sparse else 0.25) / self._replicas
        self._merges = merges or int(min(64, max(self._replicas, 4, min(16, work / _MERGE_ENTRIES[comm.size > 1]))))
        self._damping = [float(self._replicas), 1.0]  # of the frequent features, and of the rare
        self._resting, self._shrunk = problem.rests, False  # whether the last round swept few samples
        self._frequent: Tensor | slice = slice(None)
        self._columns = [node.columns for node in self.nodes]
        self._marks: Tensor | None = None
        self._mean, self._marked = self.design.mean, self._curvature
        # All replicas answer an error in Σ a alike, so its penalty is always damped by their number. They keep the
        # weight that suits a single one, and the problem's own is that much smaller.
        self._local_augmentation = problem.augmentation
        problem.augment(problem.augmentation / self._replicas)
        if self._replicas == 1:
            self._merges = 1
        elif data.local.sparse:
            self._part_features()

    def _part_features(self) -> None:
        """Find the frequent features. Only they are centred here, so that the correction belongs to their merges."""
        problem, design = self.problem, self.design
        held = problem.feature_curvature()
        frequent = (held >= _FREQUENT_FROM).nonzero()[:, 0]
        if len(frequent) > _MOST_FREQUENT:
            frequent = frequent[held[frequent].topk(_MOST_FREQUENT, sorted=False).indices].sort().values
        marks = torch.zeros(len(held), dtype=torch.uint8, device=held.device).index_fill_(0, frequent, 1)
        mean = design.zeros(len(held)) if design.mean is None else design.mean * marks
        squares, marked, products = backend(mean).tiers(design.matrix.columns, marks, mean)
        basis, core = None, design.core.clone()
        if design.mean is not None:
            core[0, 0] = mean @ mean + self._local_augmentation
            basis, centring = torch.stack([torch.ones_like(products), products], 1), core[0, 0] - 2 * products
            squares, marked = squares + centring, marked + centring
        self._frequent, self._marks, self._marked = frequent, marks, marked
        self._mean = None if design.mean is None else mean[frequent]
        self._columns = [
            Columns(
                node.columns.lines,
                node.columns.terms,
                squares[node.span],
                None,
                None if basis is None else basis[node.span],
                core,
            )
            for node in self.nodes
        ]

    def _norm(self, change: Tensor, correction: Tensor) -> Tensor:
        """Twice the quadratic's value at a change of the frequent features. correction[1] is minus the sum of duals."""
        if self._mean is None:
            return change @ change
        centred = change + correction[1] * self._mean
        return centred @ centred + self.problem.augmentation * correction[1] ** 2

    def _measured(self, together: float, apart: float, before: float) -> float:
        ratio = min(max(together / apart, 1.0), self._replicas) if apart > 0 else before
        return max(ratio, math.sqrt(ratio * before))  # it rises at once, and falls by halves

    def _deal_out(self, replicas: list[_Replica], moving: Tensor | None, random: np.random.Generator) -> None:
        from ..._compute.cpu.descent import deal

        for k, node in enumerate(self.nodes):
            chosen = moving
            if moving is not None and len(self.nodes) > 1:
                chosen = moving[(moving >= node.span.start) & (moving < node.span.stop)] - node.span.start
            count, size = len(node.columns.lines) if chosen is None else len(chosen), self.bucket_size
            hands = np.array_split(random.permutation(-(-count // size)), node.threads)
            for replica, hand in zip((r for r in replicas if r.node == k), hands, strict=True):
                order = deal(hand, size, count, size, int(random.integers(2**62))).to(self.design.device)
                replica.order = order if chosen is None else chosen[order]

    def _sweep(self, replicas: list[_Replica], merges: int, shared: Tensor) -> tuple[float, float]:
        """Visit each replica's samples, with `merges` short merges into `shared`: the frequent features, then the
        correction. Returns Σ curvature·δ², and what the damping added to twice the fall of the objective."""
        point, comm, frequent = self.problem.point, self.problem.comm, self._frequent
        progress = surplus = 0.0

        def work(task: int) -> Tensor | float:
            replica = replicas[task]
            node, columns, count = self.nodes[replica.node], self._columns[replica.node], len(replica.order)
            order, (strong, weak) = (
                replica.order[count * merge // merges : count * (merge + 1) // merges],
                self._damping,
            )
            if self._marks is not None:
                columns = columns._replace(damping=Damping(self._marks, self._marked[node.span], strong - weak))
            with pinned(node.cpus):
                state = point.coefficients[node.span], replica.image, replica.correction
                return backend(order).sweep(columns, order, *state, strong if self._marks is None else weak)

        for merge in range(merges):  # noqa: B007
            moved, strong = sum(map(float, side_by_side(work, len(replicas)))), self._damping[0]
            changes = [(torch.cat([r.image[frequent], r.correction]) - shared).div_(strong) for r in replicas]
            apart = sum(float(self._norm(change[:-2], change[-2:])) for change in changes)
            total, sums = comm.sum(sum(changes[1:], changes[0]), shared.new_tensor([moved, apart]))
            together, moved, apart = comm.agree_on(float(self._norm(total[:-2], total[-2:])), *sums.tolist())
            total[-2] += (self._local_augmentation - self.problem.augmentation) * total[-1]
            shared += total
            for replica in replicas:
                replica.image[frequent], replica.correction[:] = shared[:-2], shared[-2:]
            progress, surplus = progress + moved, surplus + strong * apart - together
            self._damping[0] = self._measured(together, apart, strong)
        return progress, surplus

    def _share(self, samples: Tensor) -> float:
        return float(self.problem.comm.total(self.design.zeros() + len(samples))) / self.problem.samples

    def _unsettled(self) -> tuple[Tensor | None, float]:
        """After a certificate: the samples off their bounds, with those nearest to moving, and their share."""
        problem = self.problem
        if not (self._shrunk and self._checked == self.rounds):
            return None, 1.0
        gaps = backend(problem.gradient).gaps(
            problem.terms, problem.point.coefficients, problem.gradient, problem.objective
        )
        count = int((gaps >= 0).sum())
        chosen = gaps.topk(min(len(gaps), count + count // 2 + 100), sorted=False).indices.sort().values
        return chosen, self._share(chosen)

    def due(self) -> bool:
        return self._shrunk or super().due()

    def round(self) -> None:
        """An epoch, and then further sweeps over the samples that moved, while those are few."""
        point, random, frequent = self.problem.point, self.random(), self._frequent
        start, shared = point.coefficients.clone(), torch.cat([point.image[frequent], point.correction])
        owners = [k for k, node in enumerate(self.nodes) for _ in range(node.threads)]
        images = side_by_side(lambda _: private_copy(point.image), len(owners))
        replicas = [
            _Replica(k, image, point.correction.clone(), start[:0]) for k, image in zip(owners, images, strict=True)
        ]
        moving, share = self._unsettled()
        before, gain, spent, first = start, 0.0, 0.0, 0.0
        for _ in range(_MOST_SWEEPS):
            self._deal_out(replicas, moving, random)
            progress, surplus = self._sweep(replicas, math.ceil(self._merges * share), shared)
            gain, first, spent = gain + progress + surplus, first or progress, spent + share
            if not self._resting or progress <= accuracy(self) * first or spent > _MOST_EPOCHS:
                break
            moving, before = (point.coefficients != before).nonzero()[:, 0], point.coefficients.clone()
            share = self._share(moving)
            if share > _SHRUNK:
                break
        self._shrunk = share <= _SHRUNK
        self._merge(replicas, shared, start, gain)
        self._progress = first
        self._progress_at_check = self._progress_at_check or first
        self.problem.recentre(point)

    def _merge(self, replicas: list[_Replica], shared: Tensor, start: Tensor, gain: float) -> None:
        """Add up the rare features, and take as much of the round's step as is sure to help.

        Without them, `gain` is at least twice what the step takes off the negated dual objective.
        """
        point, comm, frequent, rare = self.problem.point, self.problem.comm, self._frequent, self._damping[1]
        common = shared - torch.cat([point.image[frequent], point.correction])
        curvature, change = float(self._norm(common[:-2], common[-2:])), common[:-2]
        if self._marks is not None:
            assert isinstance(frequent, Tensor)
            changes = [replica.image.sub_(point.image).index_fill_(0, frequent, 0.0) for replica in replicas]
            own = sum(part @ part for part in changes) / rare**2
            for part in changes[1:]:
                changes[0] += part
            change, own = comm.sum(changes[0], torch.as_tensor(own))
            together, apart = comm.agree_on(float(change.div_(rare) @ change), float(own))
            gain, curvature = gain + rare * apart - together, curvature + together
            self._damping[1] = self._measured(together, apart, rare)
            change[frequent] = common[:-2]
        (length,) = comm.agree_on(1.0 if gain >= 0.2 * curvature else max(0.0, 0.5 + gain / (2 * curvature)))
        if length < 1:
            point.coefficients.copy_(self.problem.terms.clip(start.lerp_(point.coefficients, length)))
        if length < 0.3:
            self._damping = [float(self._replicas), min(2 * self._damping[1], self._replicas)]
        point.image.add_(change, alpha=length)
        point.correction.add_(common[-2:], alpha=length)

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"damping": [*self._damping]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping = [min(damping, self._replicas) for damping in state.get("damping", self._damping)]
