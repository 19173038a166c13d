"""SySCD on the dual, with damping that follows how far the replicas' steps overlap.

Replicas collide on the frequent features, and hardly at all on the rare ones. So the frequent ones are merged many
times an epoch, in short messages, and the rare ones once a round. A round is an epoch, followed by sweeps over the
samples that still move, while those are few.
"""

import math
from functools import cache

import numpy as np
from torch import Tensor

from ..._problems.forms.proximal_dual import ProximalDual
from ..._problems.problem import Certificate
from ..._types import State
from .._run import Run
from .fixed import Layout, private_copy
from .merging import Merging
from .replicas import Replicas, Safeguards, Swept

_SHRUNK = 0.7  # the share of the samples, at most, that is worth sweeping again by itself
# In a round, which must end so that resting samples are looked at again.
_MOST_SWEEPS = 40
_MOST_EPOCHS = 3
SWEEPS_APART = 3  # after more, the replicas collide on the rare features too
_SWINGING = 4  # times the least progress of a round's sweeps
_STANDING = 0.8  # of the progress two sweeps before
_FAR = 0.02  # of the baseline: a gap at which it is not yet known which samples will rest
_RELAPSE = 4  # times the least gap
_PROGRESS = 0.97  # of the least gap
_CIRCLING = 5  # certificates without such progress: replicas of unlike rows then chase each other for ever
_HEAVY_DAMPING = 2.5  # with enough merges, σ stays under 2 for any number of replicas
_MOST_SLOTS = 12  # beyond them, merges save no further epoch
_LEAST_CATCHING = 1 / 64
_LONGEST_WAIT = 8  # rounds between certificates, or half of those so far
_PROBED = 4096  # samples, whose gaps say how near to moving the others are
_WITH_NEAREST = 1.5  # times the moving samples, with those that are nearest to joining them
_SPARE = 100  # samples more


class MeasuredRun(Run[ProximalDual]):
    name = "SySCD"
    limit = 5000

    def __init__(self, problem: ProximalDual, seed: int, layout: Layout, merging: Merging) -> None:
        super().__init__(problem, seed)
        self._layout = layout
        self._slots = merging.merges
        self._nodes = layout.nodes(problem.columns())
        self.counters["threads"] = sum(node.threads for node in self._nodes)
        self._safeguards = Safeguards(merging.replicas, frequent=merging.replicas)
        self._progresses = [0.0]  # of the last round's sweeps
        self._least_progress = math.inf  # of any whole epoch
        self._gap_each = 0.5  # the gap over the progress; this is typical, until a certificate tells
        self._least_gap = math.inf
        self._idle = 0  # certificates since it last fell
        self._most_sweeps = _MOST_SWEEPS if problem.loss.loss._duals_at_bounds() else 1
        self._shrunk = False  # whether the last round ended on few samples
        self._checked = 0

    def _deal(self, replicas: Replicas, moving: Tensor | None, slots: int, random: np.random.Generator) -> None:
        waiting = iter(replicas.each)
        for node in self._nodes:
            chosen = moving
            if moving is not None and len(self._nodes) > 1:
                chosen = moving[(moving >= node.span.start) & (moving < node.span.stop)] - node.span.start
            count = len(node.columns.lines) if chosen is None else len(chosen)
            for order in self._layout._orders(node, count, random):
                next(waiting).orders = (order if chosen is None else chosen.take(order)).tensor_split(slots)

    def _unsettled(self) -> tuple[Tensor | None, float]:
        """After a certificate: the samples off their bounds, with half as many again that are nearest to moving."""
        problem = self.problem
        gaps = problem.take_gaps() if self._shrunk and self._checked == self.rounds else None
        if gaps is None:
            return None, 1.0
        threshold = 0.0
        if len(gaps):
            wanted = min(1.0, (_WITH_NEAREST * int((gaps >= 0).sum()) + _SPARE) / len(gaps))
            threshold = min(0.0, float(gaps[:: 1 + len(gaps) // _PROBED].quantile(1 - wanted)))
        chosen = (gaps >= threshold).nonzero()[:, 0]
        return chosen, problem.comm.sum_numbers(len(chosen))[0] / problem.data.shape[0]

    def _sweep(
        self, replicas: Replicas, moving: Tensor | None, random: np.random.Generator
    ) -> tuple[Swept, Tensor | None]:
        """Over the `moving` samples, or all. Also returns those that moved, if any may rest."""
        duals = self.problem.duals
        slots = self._slots
        self._deal(replicas, moving, slots, random)
        if self._most_sweeps == 1:
            return replicas.sweep(slots, lambda: len(duals)), None
        before = private_copy(duals) if moving is None else duals.take(moving)

        @cache
        def moved() -> Tensor:
            if moving is None:
                return (duals != before).nonzero()[:, 0]
            return moving.masked_select(duals.take(moving) != before)

        return replicas.sweep(slots, lambda: len(moved())), moved()

    def _calm(self) -> None:
        """Short enough multiplier steps always converge (Hong and Luo, 2017), so shorten them."""
        self._safeguards.catching = max(self._safeguards.catching / 2, _LEAST_CATCHING)
        self._safeguards.raise_least()

    def _merge_more(self) -> None:
        """A σ that stays high shows replicas that part too far between merges, as those of unlike rows do."""
        if self._safeguards.frequent > _HEAVY_DAMPING and 2 * self._slots <= _MOST_SLOTS:
            self._slots *= 2

    def _steady(self, progress: float) -> None:
        """Epochs that grow mean that the lagging weights swing."""
        if progress > 2 * self._least_progress:
            self._calm()
            self._least_progress = progress
        self._least_progress = min(self._least_progress, progress)

    def _replicas(self) -> Replicas:
        return Replicas(self.problem, self._nodes, self._safeguards)

    def _has_settled(self) -> bool:
        """Whether this round's sweeps have done enough, have begun to swing, or have come to a stand.

        Far from the optimum, a lag that the moving samples cannot take up needs the resting ones. Further sweeps would
        only let the lagging weights run away from those.
        """
        progresses = self._progresses
        last = progresses[-1]
        is_far = self.gap > _FAR * self.problem.baseline
        stands = is_far and len(progresses) > 3 and last > _STANDING * progresses[-3]
        return last <= self.accuracy() * progresses[0] or last > _SWINGING * min(progresses) or stands

    def round(self) -> None:
        self._progresses = []
        moving, share = self._unsettled()
        random = self.random()
        replicas = self._replicas()
        gain = 0.0
        epochs = 0.0
        for count in range(1, self._most_sweeps + 1):
            swept, moving = self._sweep(replicas, moving, random)
            if share == 1:
                self._merge_more()
                self._steady(swept.progress)
            if swept.gain < 0:  # the merges may have undone the steps, which the full damping rules out
                self._safeguards.raise_least()
            gain += swept.gain
            epochs += share
            share = swept.moved / self.problem.data.shape[0]
            self._shrunk = share <= _SHRUNK
            self._progresses.append(swept.progress)
            if not self._shrunk or epochs > _MOST_EPOCHS or count == self._most_sweeps or self._has_settled():
                break
            if count % SWEEPS_APART == 0 and replicas.has_rare:
                replicas.finish(gain)
                replicas = self._replicas()
                gain = 0.0
        replicas.finish(gain)
        self.counters["sweeps"] = self.counters.get("sweeps", 0) + count

    def _watch_gap(self, gap: float) -> None:
        self._idle = 0 if gap < _PROGRESS * self._least_gap else self._idle + 1
        has_relapsed = self._shrunk and gap > _RELAPSE * self._least_gap  # past samples that were taken to rest
        is_circling = self._idle >= _CIRCLING and self._safeguards.replicas > 1
        if is_circling:
            self._calm()
        if has_relapsed or is_circling:
            self._most_sweeps = max(1, self._most_sweeps // 4)
            self._shrunk = False
            self._least_gap = gap
            self._idle = 0
        self._least_gap = min(self._least_gap, gap)

    def certify(self) -> Certificate:
        certificate = super().certify()
        self._checked = self.rounds
        gap = certificate.objective - certificate.bound
        if self._progresses[-1]:
            self._gap_each = gap / self._progresses[-1]
        self._watch_gap(gap)
        return certificate

    def due(self) -> bool:
        """A certificate reads all the data, so wait until the sweeps' progress foretells a small enough gap."""
        waited = self.rounds - self._checked >= max(_LONGEST_WAIT, self._checked // 2)
        return self._shrunk or waited or self._gap_each * self._progresses[-1] <= self.goal

    def state(self, portable: bool) -> State:
        guards = self._safeguards
        own = {
            "damping": [guards.frequent, guards.rare, guards.least],
            "slots": self._slots,
            "swing": [guards.catching, self._least_progress],
        }
        return super().state(portable) | own

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        guards = self._safeguards
        if "damping" in state:
            guards.frequent, guards.rare, guards.least = (min(sigma, guards.replicas) for sigma in state["damping"])
        self._slots = state.get("slots", self._slots)
        guards.catching, self._least_progress = state.get("swing", [1.0, math.inf])
        self._shrunk = False
