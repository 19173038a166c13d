"""Conjugate gradients whose products may be in float32, as iterative refinement.

Each certificate takes the true residual in float64, and the steps go on from it. The residual that they keep drifts
from the true one in proportion to their size, so each stretch gains some digits. If it does not, they turn to float64.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._types import State
from .conjugate_gradients import ConjugateRun

Precondition = Callable[[Tensor], Tensor]

# Limits on the drift's squared norm, as fractions of a residual's.
_FOR_FLOAT64 = 1e-3  # above this fraction of the last certificate's residual, a stretch in float32 gains little
_FOR_RESTART = 1e-2  # above this fraction of the true residual, the last direction is not conjugate to the next
_ROUNDING = 0.25  # above this fraction of the true residual, in float64, what is left is mostly rounding
_CHECKS_AT_ROUNDING = 3  # after this many such certificates, no round can help


class RefinedRun(ConjugateRun):
    limit = 1000

    def __init__(
        self, problem: Any, seed: int, prepare: Callable[[bool], Precondition], name: str, *, float32: bool
    ) -> None:
        """Start the run. `prepare(float32)` sets up steps in that precision, and returns their preconditioner."""
        super().__init__(problem, seed, prepare(float32), name)
        self._prepare = prepare
        self._float32 = float32
        self._start_sizes: Tensor | None = None  # the residuals' squared norms when this stretch began
        self._checks_at_rounding = 0

    def _turn_to_float64(self) -> None:
        self._float32 = False
        self.recurrence.precondition = Tensor.clone  # so that the last one's memory goes first
        self.recurrence.precondition = self._prepare(False)

    def _take_residual(self) -> None:
        kept = self.recurrence.residual
        has_stepped = self.rounds > self._checked
        super()._take_residual()
        residual = self.recurrence.residual
        drifts, sizes = self.problem.comm.agree((residual - kept).square().sum(0), residual.square().sum(0))
        start_sizes, self._start_sizes = self._start_sizes, sizes
        if start_sizes is None or not has_stepped:
            return
        self.recurrence.size = self.recurrence.size * (drifts <= _FOR_RESTART * sizes)
        if not self._float32:
            self._checks_at_rounding += bool((drifts >= _ROUNDING * sizes).all())
            self.stalled |= self._checks_at_rounding >= _CHECKS_AT_ROUNDING
        elif not (drifts <= _FOR_FLOAT64 * start_sizes).all():
            self._turn_to_float64()
            self.recurrence.size.zero_()

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"float32": self._float32}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        if self._float32 and not state.get("float32"):
            self._turn_to_float64()
