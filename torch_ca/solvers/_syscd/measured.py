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

from ..._compute import Damping, backend
from ..._compute.threads import side_by_side
from ..._problems.forms.proximal_dual import ProximalDual
from ..._problems.problem import Certificate
from ..._types import State
from .._run import Run
from .fixed import Layout, Node, private_copy
from .topology import cache_line_bytes, pinned

_SHRUNK = 0.7  # the share of the samples, at most, that is worth sweeping again by itself
_MOST_SWEEPS, _MOST_EPOCHS = 40, 3  # in a round, which must end so that resting samples are looked at again


def usual_merges(replicas: int, ranks: int, sparse: bool) -> int:
    """In an epoch; more gain no epochs. Dense features are all shared, and usually correlated.

    Threads are dealt like samples, but ranks may hold unlike ones, whose models part much faster.
    """
    return max(2 + replicas * (2 if sparse else 4), 22 * (ranks > 1))


@dataclass
class _Replica:
    node: Node
    weights: Tensor
    correction: Tensor  # the intercept, and minus the change of Σ a since the sweep began
    order: Tensor  # the node's samples that it is to visit in this sweep


class MeasuredRun(Run[ProximalDual]):
    name = "SySCD"
    limit = 5000
    _progress = 0.0  # Σ curvature·δ² of the last sweep, over all ranks
    _gap_each = 0.5  # the gap over that; this is typical, until a certificate tells
    _least_damping, _drift = 1.0, 0.0
    _catching = 1.0  # the share of its usual step by which a lagging weight catches up
    _least_progress = math.inf  # of any whole epoch
    _sweeps, _least_gap = _MOST_SWEEPS, math.inf
    _checked = 0

    def __init__(self, problem: ProximalDual, seed: int, settings: Layout, merges: int | None) -> None:
        super().__init__(problem, seed)
        data, self._bucket = problem.data, settings.bucket_size or cache_line_bytes() // 8
        self._nodes = settings.nodes(problem.columns())
        self.counters["threads"] = threads = sum(node.threads for node in self._nodes)
        self._replicas = int(problem.comm.total(problem.weights.new_tensor(threads)))
        self._merges = (
            1 if self._replicas == 1 else merges or usual_merges(self._replicas, problem.comm.size, data.local.sparse)
        )
        self._damping = [float(self._replicas), 1.0]  # of the frequent features, and of the rare
        self._resting, self._shrunk = problem.loss.loss._duals_rest(), False  # whether the last round swept few samples
        self._softened, self._roots = problem.shares * problem.mean, problem.shares.rsqrt()

    def _measured(self, together: float, apart: float, before: float) -> float:
        ratio = min(max(together / apart, 1.0), self._replicas) if apart > 0 else before
        return max(ratio, math.sqrt(ratio * before))  # it rises at once, and falls by halves

    def _norm(self, change: Tensor) -> float:
        """Twice the quadratic's value at a change of the frequent weights, followed by that of the correction."""
        excess = float(change[-1])
        centred = torch.add(change[:-2], self._softened, alpha=excess).mul_(self._roots)
        return float(centred.dot(centred)) + self.problem.augmentation * excess**2

    def _deal_out(self, replicas: list[_Replica], moving: Tensor | None, random: np.random.Generator) -> None:
        from ..._compute.cpu.descent import deal

        for node in self._nodes:
            chosen = moving
            if moving is not None and len(self._nodes) > 1:
                chosen = moving[(moving >= node.span.start) & (moving < node.span.stop)] - node.span.start
            count, size = len(node.columns.lines) if chosen is None else len(chosen), self._bucket
            hands = np.array_split(random.permutation(-(-count // size)), node.threads)
            for replica, hand in zip((r for r in replicas if r.node is node), hands, strict=True):
                order = deal(hand, size, count, size, int(random.integers(2**62))).to(replica.weights.device)
                replica.order = order if chosen is None else chosen[order]

    def _sweep(self, replicas: list[_Replica], merges: int, shared: Tensor) -> tuple[float, float]:
        """Visit each replica's samples, with `merges` short merges into `shared`: the frequent weights, then the
        correction. Returns Σ curvature·δ², and what the damping added to twice the fall of the objective."""
        problem, comm, frequent = self.problem, self.problem.comm, self.problem.frequent
        message, progress, surplus = shared.new_empty(len(shared) + 2), 0.0, 0.0
        total, sums, weights, correction = message[:-2], message[-2:], shared[:-2], shared[-2:]
        changes = [total, *(torch.empty_like(shared) for _ in replicas[1:])]
        marked = [problem.marked[replica.node.span] for replica in replicas]
        orders = [replica.order.tensor_split(merges) for replica in replicas]
        duals, dense = [problem.duals[r.node.span] for r in replicas], len(frequent) == len(problem.weights)

        def work(task: int) -> tuple[float, float]:
            replica, change = replicas[task], changes[task]
            replica.weights.copy_(weights) if dense else replica.weights.index_copy_(0, frequent, weights)
            replica.correction.copy_(correction)
            columns = replica.node.columns._replace(damping=Damping(problem.marks, factors, marked[task], strong))
            with pinned(replica.node.cpus):
                moved = sweep(columns, orders[task][merge], duals[task], replica.weights, replica.correction, weak)
            own = replica.weights if dense else replica.weights.index_select(0, frequent)
            torch.cat([own, replica.correction], out=change).sub_(shared).div_(strong)
            return float(moved), self._norm(change)

        sweep = backend(shared).sweep
        for merge in range(merges):  # noqa: B007
            strong, weak = self._damping
            factors = problem.factors(strong, weak)
            found = side_by_side(work, len(replicas))
            for other in changes[1:]:
                total += other
            sums.copy_(torch.from_numpy(np.sum(found, 0)))
            comm.sum_in_place(message)
            (moved, apart), (together,) = sums.tolist(), comm.agree_on(self._norm(total))
            shared += total
            progress, surplus = progress + moved, surplus + strong * apart - together
            self._damping[0] = max(self._measured(together, apart, strong), self._least_damping)
        return progress, surplus

    def _share(self, samples: Tensor) -> float:
        return (
            float(self.problem.comm.total(self.problem.weights.new_tensor(len(samples)))) / self.problem.data.shape[0]
        )

    def _unsettled(self) -> tuple[Tensor | None, float]:
        """After a certificate: the samples off their bounds, with those nearest to moving, and their share."""
        problem = self.problem
        if not (self._shrunk and self._checked == self.rounds):
            return None, 1.0
        gaps = backend(problem.gradient).gaps(problem.terms, problem.duals, problem.gradient, problem.objective)
        count = int((gaps >= 0).sum())
        wanted, sample = min(1.0, (1.5 * count + 100) / max(1, len(gaps))), gaps[:: 1 + len(gaps) // 4096]
        chosen = (gaps >= (min(0.0, float(sample.quantile(1 - wanted))) if len(gaps) else 0.0)).nonzero()[:, 0]
        return chosen, self._share(chosen)

    def _catch_up(self, before: Tensor, shared: Tensor) -> float:
        """After a sweep from `before`: update the true sums, and move lagging weights. Returns the lag's square."""
        problem, change = self.problem, float(shared[-1])
        weights = shared[:-2].add_(self._softened, alpha=change)
        problem.sums, problem.excess = problem.sums + (weights - before) / problem.shares, problem.excess - change
        lag = problem.sums - weights
        step = lag * problem.shares * self._catching
        weights += step
        shared[-2] += self._catching * problem.augmentation * problem.excess - float(problem.mean @ step)
        shared[-1] = 0.0
        shared.copy_(problem.comm.agree(shared)[0])
        return problem.comm.agree_on(float(lag @ lag))[0]

    def _pass(self, moving: Tensor | None, share: float, random: np.random.Generator) -> tuple[float, Tensor]:
        """Sweep over the `moving` samples, which are a `share` of all. Returns the progress and the earlier duals."""
        problem, owners = self.problem, [node for node in self._nodes for _ in range(node.threads)]
        start, own = (problem.duals.clone(), problem.sums, problem.excess), problem.weights[problem.frequent]
        shared = torch.cat([own, own.new_tensor([problem.intercept, 0.0])])
        apart = self._replicas > 1 and len(own) < len(problem.weights)  # whether there are rare features to add up
        copies = side_by_side(lambda k: private_copy(problem.weights) if apart or k else problem.weights, len(owners))
        replicas = [
            _Replica(node, copy, shared[-2:].clone(), own[:0]) for node, copy in zip(owners, copies, strict=True)
        ]
        self._deal_out(replicas, moving, random)
        # Fewer samples collide less, but those that still move are more alike. Of the powers tried, this was quickest.
        progress, surplus = self._sweep(replicas, math.ceil(self._merges * share**0.75), shared)
        lag = self._catch_up(own, shared)
        if progress + surplus < 0:  # the merges may have undone the steps, which the full damping rules out
            self._least_damping = min(self._replicas, 1.5 * self._least_damping)
        length = self._add_rare(replicas, max(0.0, progress + surplus)) if apart else 1.0
        if length < 1:
            problem.duals = problem.terms.clip(start[0].lerp(problem.duals, length))
            problem.sums, problem.excess = (
                start[1].lerp(problem.sums, length),
                start[2] + length * (problem.excess - start[2]),
            )
        problem.weights.index_copy_(0, problem.frequent, own.lerp_(shared[:-2], length))
        problem.intercept += length * (float(shared[-2]) - problem.intercept) - self._drift
        return progress + lag, start[0]

    def _add_rare(self, replicas: list[_Replica], gain: float) -> float:
        """Add as much of the rare features' changes as is sure to help, and return that share.

        Without them, `gain` is about twice what the sweep took off the negated dual objective, or less.
        """
        problem, comm, rare = self.problem, self.problem.comm, self._damping[1]

        def change_of(k: int) -> Tensor:
            return replicas[k].weights.sub_(problem.weights).index_fill_(0, problem.frequent, 0.0)

        change, *others = (change_of(k) for k in range(len(replicas)))
        squares = sum(float(part @ part) for part in (change, *others))
        for part in others:
            change += part
        comm.sum_in_place(change)
        together, shift = comm.agree_on(float(change @ change) / rare**2, float(change @ problem.centre))
        apart = float(comm.total(change.new_tensor(squares / rare**2)))
        gain, self._damping[1] = gain + rare * apart - together, self._measured(together, apart, rare)
        length = 1.0 if gain >= 0.2 * together else max(0.0, 0.5 + gain / (2 * together))
        problem.weights.add_(change, alpha=length / rare)
        # The intercept suits the mean score that each replica saw, and their sum must not move that.
        self._drift = shift * length * (1 / rare - 1 / self._replicas)
        return length

    def _steady(self, progress: float) -> None:
        """Steps that grow mean that the lagging weights swing. Short enough multiplier steps always converge (Hong and
        Luo, 2017), so shorten them."""
        if progress > 2 * self._least_progress:
            self._catching, self._least_progress = max(self._catching / 2, 1 / 64), progress
            self._least_damping = min(self._replicas, 1.5 * self._least_damping)
        self._least_progress = min(self._least_progress, progress)

    def round(self) -> None:
        """An epoch, and then further sweeps over the samples that moved, while those are few."""
        (moving, share), random, spent, first = self._unsettled(), self.random(), 0.0, 0.0
        for _ in range(self._sweeps):
            progress, before = self._pass(moving, share, random)
            if share == 1:
                self._steady(progress)
            swinging = bool(first) and progress > 1.5 * self._progress
            first, spent, self._progress = first or progress, spent + share, progress
            if swinging or progress <= self.accuracy() * first or spent > _MOST_EPOCHS or not self._resting:
                break
            moving = (self.problem.duals != before).nonzero()[:, 0]
            share = self._share(moving)
            if share > _SHRUNK:
                break
        self._shrunk = share <= _SHRUNK

    def certify(self) -> Certificate:
        certificate, self._checked = super().certify(), self.rounds
        gap = certificate.objective - certificate.bound
        if self._progress:
            self._gap_each = gap / self._progress
        if self._shrunk and gap > 2 * self._least_gap:  # lagging weights ran past samples that were taken to rest
            self._sweeps, self._shrunk, self._least_gap = max(1, self._sweeps // 4), False, gap
            self._resting = self._sweeps > 1
        self._least_gap = min(self._least_gap, gap)
        return certificate

    def due(self) -> bool:
        """A certificate reads all the data, so wait until the sweeps' progress foretells a small enough gap."""
        waited = self.rounds - self._checked >= max(8, self._checked // 2)
        return self._shrunk or waited or self._gap_each * self._progress <= self.goal

    def state(self, portable: bool) -> State:
        return super().state(portable) | {
            "damping": [*self._damping, self._least_damping],
            "swing": [self._catching, self._least_progress],
        }

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        saved = state.get("damping", [*self._damping, 1.0])
        *self._damping, self._least_damping = (min(damping, self._replicas) for damping in saved)
        (self._catching, self._least_progress), self._shrunk = state.get("swing", [1.0, math.inf]), False
