"""When one method should hand over to another, judged by the progress of its gap.

No clock is read, so a fit stays repeatable. A method's time is the iterations that it has taken, at the price that its
own `Cost` gave them. One that has not been tried is expected to take its whole estimate, and more if the problem has
proved hard for the others.
"""

import math
from collections.abc import Sequence

from .._types import State
from ._task import Cost

_SWITCHING = 2.0  # a change repays a rival's set-up only if the method still needs this many times the rival's estimate
_PATIENCE = 3.0  # a method gets this many times its own estimate before it is first judged
_STALLED = 25.0  # a method whose gap has stopped falling is taken to need this many times its time so far


def _remaining(trace: Sequence[tuple[float, float]], distance: float, spent: float) -> float:
    """Extrapolate the second half of a run by `distance`. `spent` also counts the method's earlier runs."""
    now, level = trace[-1]
    before, earlier_level = next(point for point in reversed(trace) if point[0] <= now / 2 or point is trace[0])
    seconds = _STALLED * spent
    if earlier_level > level:
        seconds = min(seconds, distance * (now - before) / (earlier_level - level))
    # A gap often stands still and then falls at once, as under Newton's method. So a long way is believed only in part.
    return min(seconds, math.sqrt(seconds * spent))


class Forecast:
    """The modelled seconds that each of several methods still needs."""

    def __init__(self, costs: Sequence[Cost]) -> None:
        self._costs = costs
        self._remaining = [cost.seconds for cost in costs]
        self._earlier = [0.0] * len(costs)  # the seconds of each method's earlier runs
        self._current = 0
        self._trace: list[tuple[float, float]] = []  # for each certificate of this run: its seconds, and its level

    def begin(self, index: int) -> None:
        if self._trace:
            self._earlier[self._current] += self._trace[-1][0]
        self._current = index
        self._trace = []

    def _seconds(self, iterations: int) -> float:
        cost = self._costs[self._current]
        return cost.seconds * iterations / cost.iterations

    def _may_judge(self, seconds: float) -> bool:
        """Say whether a run has had its time: at first a few times its estimate, later as long as its earlier runs."""
        allowed = self._earlier[self._current] or _PATIENCE * self._costs[self._current].seconds
        return seconds > 0 and seconds >= allowed

    def observe(self, iterations: int, level: float, distance: float) -> None:
        """Take a certificate. `level` is the logarithm of its gap, in any unit, and must fall by `distance` more."""
        seconds = self._seconds(iterations)
        self._trace.append((seconds, level))
        if self._may_judge(seconds):
            self._remaining[self._current] = _remaining(self._trace, distance, self._earlier[self._current] + seconds)

    def retire(self, index: int) -> None:
        """Never choose this method again."""
        self._remaining[index] = math.inf

    def retire_all_but(self, index: int) -> None:
        self._remaining = [seconds if k == index else math.inf for k, seconds in enumerate(self._remaining)]

    def _expected(self, index: int) -> float:
        """Return what a method still needs. An untried one shares in the others' overrun, on a logarithmic scale."""
        if self._earlier[index]:
            return self._remaining[index]
        spent = sum(self._earlier) + (self._trace[-1][0] if self._trace else 0.0)
        least = min(cost.seconds for cost in self._costs)
        overrun = spent / least if spent > least > 0 else 1.0
        return self._remaining[index] * math.sqrt(overrun)

    def rival(self) -> int | None:
        """Return the other method that should need the least time, if any is left."""
        others = [k for k, seconds in enumerate(self._remaining) if k != self._current and seconds < math.inf]
        return min(others, key=self._expected, default=None)

    def _would_yield(self, seconds: float, remaining: float) -> bool:
        rival = self.rival()
        return rival is not None and self._may_judge(seconds) and remaining > _SWITCHING * self._expected(rival)

    def is_outpaced(self) -> bool:
        """Say whether the last certificate shows that the rival should take over."""
        return bool(self._trace) and self._would_yield(self._trace[-1][0], self._remaining[self._current])

    def wants_certificate(self, iterations: int) -> bool:
        """Say whether the run has doubled since its last certificate, and a poor one would now end it."""
        seconds = self._seconds(iterations)
        if self._trace and seconds < 2 * self._trace[-1][0]:
            return False
        return self._would_yield(seconds, math.sqrt(_STALLED) * (self._earlier[self._current] + seconds))

    def state(self) -> State:
        return {"remaining": list(self._remaining), "earlier": list(self._earlier), "trace": list(self._trace)}

    def load(self, state: State) -> None:
        self._remaining = list(state["remaining"])
        self._earlier = list(state["earlier"])
        self._trace = list(state["trace"])
