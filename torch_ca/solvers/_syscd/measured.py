"""SySCD on the dual, with damping that follows how far the replicas' steps overlap.

Replicas collide on the frequent features, and hardly at all on the rare ones. So the frequent ones are merged several
times an epoch, in short messages, and the rare ones once a round. A round is an epoch. Where many duals stay at their
bounds, it goes on with sweeps over the samples that still move, which is LIBLINEAR's shrinking.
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
from .reconditioning import Reconditioning
from .replicas import Controls, Replicas, Swept

_WORTH_SHRINKING = 0.7  # the largest fraction of the samples that is worth sweeping again by itself
# Limits on a round, which must end so that the samples at their bounds are looked at again.
_MOST_SWEEPS = 40
_MOST_EPOCHS = 3
SWEEPS_APART = 2  # sweeps between merges of the rare features. After more, the replicas collide on those too
# Sweeps oscillate if one makes this many times the round's least progress. A merge of the rare features alone gives 4.
_OSCILLATING = 16
_STAGNANT = 0.8  # sweeps stagnate if one keeps this fraction of the progress two sweeps before
_FAR = 0.02  # above this relative gap, it is not yet known which duals will stay at their bounds
_RELAPSE = 4  # a gap of this many times the least so far is a relapse
_PROGRESS = 0.97  # a gap must fall below this fraction of the least so far to count as progress
_PATIENCE = 5  # certificates without such progress
_LEAST_MULTIPLIER_STEP = 1 / 64
_LONGEST_WAIT = 8  # rounds between certificates, or half of those so far
_WAIT_ONCE_RECONDITIONED = 4  # rounds, in which the model makes most of the way that longer steps allow
_SLOW = 0.25  # a gap above this fraction of the least so far suggests that the step sizes no longer suit
_PROBED = 4096  # samples, whose gaps say how near to moving the others are
_WITH_NEAREST = 1.5  # a round begins with this many times the moving samples, adding those nearest to moving
_SPARE = 100  # a round begins with this many samples more than that
_SAMPLES_A_LINE = 8192  # a bucket gets a cache line for this many samples, which leaves a thousand buckets to shuffle
_MOST_BUCKET_LINES = 8


def _bucket_lines(samples: int) -> int:
    """Return the cache lines of duals in a default bucket. Longer runs of rows are read faster."""
    return min(max(samples // _SAMPLES_A_LINE, 1), _MOST_BUCKET_LINES)


class MeasuredRun(Run[ProximalDual]):
    name = "SySCD"
    limit = 5000

    def __init__(self, problem: ProximalDual, seed: int, layout: Layout, merging: Merging) -> None:
        super().__init__(problem, seed)
        self._layout = layout
        self._slots = merging.merges
        self._nodes = layout.nodes(problem.columns())
        self.counters["threads"] = sum(node.threads for node in self._nodes)
        self._controls = Controls(merging.replicas, merging.multiplier_step, frequent=merging.replicas)
        self._progresses = [0.0]  # the progress of each sweep of the last round
        self._gap_each = 0.5  # the gap over the progress; this is typical, until a certificate tells
        self._least_gap = math.inf
        self._idle = 0  # certificates since it last fell
        self._most_sweeps = _MOST_SWEEPS if problem.loss.loss._duals_at_bounds() else 1
        self._shrunk = False  # whether the last round ended on few samples
        self._checked = 0  # the round of the last certificate
        self._reconditioning = Reconditioning(problem)
        self._is_slow = False  # whether a certificate has just shown little progress

    def _deal(self, replicas: Replicas, moving: Tensor | None, random: np.random.Generator) -> None:
        waiting = iter(replicas.each)
        for node in self._nodes:
            chosen = moving
            if moving is not None and len(self._nodes) > 1:
                chosen = moving[(moving >= node.span.start) & (moving < node.span.stop)] - node.span.start
            count = len(node.columns.lines) if chosen is None else len(chosen)
            for order in self._layout._orders(node, count, random, _bucket_lines(count)):
                next(waiting).orders = (order if chosen is None else chosen.take(order)).tensor_split(self._slots)

    def _first_samples(self) -> Tensor | None:
        """Return the samples that a round begins with, or None for all.

        After a certificate they are those off their bounds, and half as many again that are nearest to moving.
        """
        gaps = self.problem.take_gaps() if self._shrunk and self._checked == self.rounds else None
        if gaps is None:
            return None
        threshold = 0.0
        if len(gaps):
            wanted = min(1.0, (_WITH_NEAREST * int((gaps >= 0).sum()) + _SPARE) / len(gaps))
            threshold = min(0.0, float(gaps[:: 1 + len(gaps) // _PROBED].quantile(1 - wanted)))
        return (gaps >= threshold).nonzero()[:, 0]

    def _sweep(
        self, replicas: Replicas, moving: Tensor | None, random: np.random.Generator
    ) -> tuple[Swept, Tensor | None]:
        """Sweep the `moving` samples, or all. If duals may stay at their bounds, also return those that moved."""
        duals = self.problem.duals
        self._deal(replicas, moving, random)
        if self._most_sweeps == 1:
            return replicas.sweep(self._slots, lambda: len(duals)), None
        before = private_copy(duals) if moving is None else duals.take(moving)

        @cache
        def moved() -> Tensor:
            if moving is None:
                return (duals != before).nonzero()[:, 0]
            return moving.masked_select(duals.take(moving) != before)

        return replicas.sweep(self._slots, lambda: len(moved())), moved()

    def _has_settled(self) -> bool:
        """Say whether this round's sweeps have done enough, have begun to oscillate, or have stagnated.

        Far from the optimum, a lag that the moving samples cannot take up needs the others. Further sweeps would only
        let the lagging weights run away from those.
        """
        progresses = self._progresses
        last = progresses[-1]
        is_far = self.gap > _FAR * self.problem.baseline
        is_stagnant = is_far and len(progresses) > 3 and last > _STAGNANT * progresses[-3]
        return last <= self.accuracy() * progresses[0] or last > _OSCILLATING * min(progresses) or is_stagnant

    def round(self) -> None:
        self._progresses = []
        moving = self._first_samples()
        if self._is_slow and self.problem.has_outliers and self._reconditioning.attempt():
            self._nodes = self._layout.nodes(self.problem.columns())
        self._is_slow = False
        random = self.random()
        replicas = Replicas(self.problem, self._nodes, self._controls)
        few_moved = moving is not None  # since the last merge of the rare features
        samples = self.problem.data.shape[0]
        epochs = 0.0
        for count in range(1, self._most_sweeps + 1):
            swept, moving = self._sweep(replicas, moving, random)
            epochs += swept.visited / samples
            self._shrunk = swept.moved <= _WORTH_SHRINKING * samples
            self._progresses.append(swept.progress)
            if not self._shrunk or epochs > _MOST_EPOCHS or count == self._most_sweeps or self._has_settled():
                break
            if count % SWEEPS_APART == 0:
                replicas.merge_rare(few_moved)
                few_moved = True
        replicas.finish()
        self.counters["sweeps"] = self.counters.get("sweeps", 0) + count

    def _watch_gap(self, gap: float) -> None:
        """If the gap stops falling, move towards plain epochs with short multiplier steps.

        Those always converge (Hong and Luo, 2017). Under "auto", the driver has usually handed over long before.
        """
        controls = self._controls
        self._idle = 0 if gap < _PROGRESS * self._least_gap else self._idle + 1
        has_relapsed = self._shrunk and gap > _RELAPSE * self._least_gap  # past samples that were left out
        is_stuck = self._idle >= _PATIENCE
        if is_stuck:
            controls.multiplier_step = max(controls.multiplier_step / 2, _LEAST_MULTIPLIER_STEP)
        if has_relapsed or is_stuck:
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
        self._is_slow = gap > _SLOW * self._least_gap
        self._watch_gap(gap)
        return certificate

    def due(self) -> bool:
        """Say whether the sweeps' progress suggests a small enough gap, since a certificate reads all the data."""
        wait = _WAIT_ONCE_RECONDITIONED if self.problem.is_reconditioned else max(_LONGEST_WAIT, self._checked // 2)
        waited = self.rounds - self._checked >= wait
        return self._shrunk or waited or self._gap_each * self._progresses[-1] <= self.goal

    def state(self, portable: bool) -> State:
        controls = self._controls
        own = {"damping": [controls.frequent, controls.rare], "swing": [controls.multiplier_step]}
        return super().state(portable) | own | {"reach": controls.reach}

    def load(self, state: State, portable: bool) -> None:
        """Restore a state. Earlier versions stored further entries in both lists, which are ignored."""
        super().load(state, portable)
        controls = self._controls
        if "damping" in state:
            controls.frequent, controls.rare = (min(sigma, controls.replicas) for sigma in state["damping"][:2])
        if "swing" in state:
            controls.multiplier_step = state["swing"][0]
        controls.reach = state.get("reach", 0.0)
        self._shrunk = False
