"""The one stopping rule."""

import math
from dataclasses import dataclass

from .._problems.problem import Certifiable, Certificate

OWN_OBJECTIVE = 10  # times `tol`: the gap allowed beside a fit's own objective, however small that is
_FULL_PRECISION = 1e-14  # beside the baseline
_PROGRESS = 0.9  # a gap must fall below this share of the best so far to count as progress
_PATIENCE = 10  # certificates without progress, at least, before a fit that is within `tol` gives up on more


@dataclass
class Progress:
    """The best that is known of one objective, in the caller's units, whichever methods have worked on it."""

    tol: float
    bound: float = -math.inf
    objective: float = math.inf
    gap: float = math.inf
    baseline: float = 1.0
    wanted: float = 0.0  # the gap at which to stop
    doubt: str = ""  # why no smaller gap can be proved
    _at_rounding: bool = False
    _best: float = math.inf
    _checks: int = 0
    _best_at: int = 0

    def update(self, problem: Certifiable, certificate: Certificate) -> None:
        self.observe(certificate, problem.baseline, problem.scale, problem.floor)

    def observe(self, certificate: Certificate, baseline: float, scale: float, floor: float = 0.0) -> "Progress":
        if not math.isfinite(certificate.objective):
            raise ValueError("The objective overflowed. Scale X and y nearer to 1.")
        objective, bound, rounding = (
            certificate.objective * scale,
            certificate.bound * scale,
            certificate.rounding * scale,
        )
        floor, self.baseline = floor * scale, baseline * scale
        self.objective, self.bound = objective, max(self.bound, bound - rounding, floor)
        self.gap = max(0.0, objective - self.bound, rounding if objective > floor else 0.0)
        own = OWN_OBJECTIVE * self.tol / (1 + OWN_OBJECTIVE * self.tol) * (objective - floor)
        self.wanted = min(self.tol * self.baseline, max(own, 3 * rounding, _FULL_PRECISION * self.baseline))
        self._at_rounding = self.gap <= 3 * rounding
        self.doubt = "rounding hides any smaller gap" if self._at_rounding else certificate.doubt
        self._checks += 1
        if self.gap < _PROGRESS * self._best:
            self._best, self._best_at = self.gap, self._checks
        return self

    @property
    def relative_gap(self) -> float:
        return self.gap / self.baseline if self.baseline else 0.0

    @property
    def converged(self) -> bool:
        return self.relative_gap <= self.tol

    @property
    def met(self) -> bool:
        """Whether the gap is within `tol` of the baseline, and also small beside the objective itself."""
        return self.gap <= self.wanted or not self.baseline

    def goal(self, full_precision: bool) -> float:
        return min(self.wanted, _FULL_PRECISION * self.baseline) if full_precision else self.wanted

    def done(self, full_precision: bool) -> bool:
        """With `full_precision`, rounds are so cheap that a fit goes on for as long as they gain."""
        idle = self._checks - self._best_at
        if not self.tol:
            return not self.baseline or (self._checks == 1 and not self.gap)
        if self.met:
            return self.gap <= self.goal(full_precision) or idle > 0 or self._at_rounding
        return (self.converged and idle > max(_PATIENCE, self._best_at)) or (self._at_rounding and idle > 2)
