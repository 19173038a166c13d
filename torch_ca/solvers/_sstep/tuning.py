"""Choose `s`: from the cost model at first, and then, on a group, by climbing on timed rounds."""

import statistics
from collections.abc import Generator
from dataclasses import replace

from ..._comm.calibration import calibrate
from ..._comm.cost import MOST_STEPS, TYPICAL_CORE
from ..._memory import require_memory
from ..._problems.problem import Problem
from .._budget import DEFAULT_BUDGET

_TRIAL_SECONDS = 0.03
_TRIAL_ROUNDS = 6
_QUICKER = 0.95  # a trial must beat this fraction of the best time so far, since a smaller gain is within its noise
_BLOCK_BYTES = 64  # for each entry of a step's own block, with its inverse and their temporaries


class Tuner:
    """Holds the `s` and `overlap` for the next round. They change on all ranks at once."""

    def __init__(self, problem: Problem, s: int | str, overlap: bool | str, block_size: float) -> None:
        self._comm = problem.comm
        self._zeros = problem.quadratic.zeros
        self._workload = replace(problem.quadratic.workload, block_size=block_size)
        ranks = self._comm.size
        self.overlap = overlap is True
        self._climb: Generator[None, float, None] | None = None
        if s != "auto":
            self.s = int(s)
            needed = self._extra_bytes(self.s) + _BLOCK_BYTES * self.s * block_size**2
            what = f"A round with s={self.s:,}, with its Gram block,"
            require_memory(needed, what, "Lower s or block_size.", problem.quadratic.device)
            return
        # Alone there is no latency to measure, and a choice that ignores the clock keeps fits repeatable.
        self._machine = TYPICAL_CORE if ranks == 1 else calibrate(self._comm, problem.quadratic.device)
        self.s = self._workload.best_s(ranks, self._machine)
        if ranks > 1:
            self._climb = self._climbing(overlap == "auto" and self._workload.method == "linear")
            next(self._climb)

    def _extra_bytes(self, s: int) -> float:
        return 8 * (self._workload.cost(s, self._comm.size).memory - self._workload.cost(0, self._comm.size).memory)

    @property
    def timing(self) -> bool:
        return self._climb is not None

    def observe(self, seconds: float) -> None:
        if self._climb is not None:
            try:
                self._climb.send(seconds)
            except StopIteration:
                self._climb = None

    def _trial(self, s: int, overlap: bool) -> Generator[None, float, float]:
        """Time some rounds with these settings, and return the seconds for a step, averaged over the ranks."""
        self.s = s
        self.overlap = overlap
        expected = s * self._workload.step_seconds(s, self._comm.size, self._machine)
        times = []
        for _ in range(1 + max(_TRIAL_ROUNDS, int(_TRIAL_SECONDS / expected))):
            times.append((yield))
        return float(self._comm.total(self._zeros() + statistics.mean(sorted(times)[:-1]))) / s

    def _climbing(self, try_overlap: bool) -> Generator[None, float, None]:
        start = best = self.s
        overlap = self.overlap
        quickest = yield from self._trial(best, overlap)
        if try_overlap and (seconds := (yield from self._trial(best, True))) < quickest:
            overlap = True
            quickest = seconds
        for factor in (2, 0.5):
            while 1 <= (s := int(best * factor)) <= MOST_STEPS and self._extra_bytes(s) <= DEFAULT_BUDGET:
                seconds = yield from self._trial(s, overlap)
                if seconds > _QUICKER * quickest:
                    break
                best = s
                quickest = seconds
            if best != start:
                break
        self.s = best
        self.overlap = overlap
