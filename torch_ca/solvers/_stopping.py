"""The one stopping rule. A fit ends once its duality gap is within

- `tol` of the baseline, the objective of the model with zero coefficients;
- 10·`tol` of its own objective, so that one column that explains nearly everything cannot end it early; and
- 10·`tol` of what it has gained over the baseline, which an outlier or noisy labels cannot inflate. For a classifier
  it is 100·`tol`: a label cannot be an outlier, and a hundredth of the gain leaves the ranking as it is.

The last two hold down to rounding.
"""

import math
from dataclasses import dataclass

from .._problems.problem import Certificate
from ._task import DEFAULT_TOL

SLACK = 10  # the factor on `tol` in the last two conditions. A fit that gains from a tenth to nine tenths feels neither
CLASSIFIER_SLACK = 100  # a classifier's factor in the last condition
FULL_PRECISION = 1e-14  # relative to the baseline
_ROUNDINGS = 3  # a gap within this many times a certificate's estimated rounding cannot be told from zero
_PROGRESS = 0.9  # a gap must fall below this fraction of the best so far to count as progress
_PATIENCE = 10  # certificates without progress, at least, before a fit that is within `tol` gives up on more
# A fit that is within `tol` and has gained nothing lowers its gap by this factor more, and then takes the constant
# model for the optimum. A gain that an outlier had hidden shows long before.
_SEARCH_FOR_GAIN = 1e-2


def objective_fraction(tol: float) -> float:
    """Return the gap, as a fraction of a fit's own objective, that puts it within SLACK·`tol` of the optimum."""
    return SLACK * tol / (1 + SLACK * tol)


@dataclass
class Progress:
    """The best that is known of one objective, in the caller's units, whichever methods have worked on it."""

    tol: float
    gain_slack: float = SLACK
    bound: float = -math.inf
    objective: float = math.inf
    gap: float = math.inf
    baseline: float = 1.0
    wanted: float = 0.0  # the gap at which to stop
    doubt: str = ""  # why no smaller gap can be proved
    _at_rounding: bool = False
    _best_gap: float = math.inf
    _checks: int = 0
    _best_check: int = 0
    _first_gap_within_tol: float | None = None

    def observe(self, certificate: Certificate, baseline: float, scale: float, floor: float = 0.0) -> "Progress":
        """Take in a certificate. `scale` converts to the caller's units, and `baseline` is counted from `floor`."""
        if not math.isfinite(certificate.objective):
            raise ValueError("The objective overflowed. Scale X and y nearer to 1.")
        rounding = certificate.rounding * scale
        floor *= scale
        self.baseline = baseline * scale
        self.objective = certificate.objective * scale
        self.bound = max(self.bound, certificate.bound * scale - rounding, floor)
        self.gap = max(0.0, self.objective - self.bound)
        if self.objective > floor:
            self.gap = max(self.gap, rounding)

        resolution = max(_ROUNDINGS * rounding, FULL_PRECISION * self.baseline)
        useful = self._useful_gap(self.objective - floor, resolution)
        self.wanted = min(self.tol * self.baseline, max(useful, resolution))
        self._at_rounding = self.gap <= _ROUNDINGS * rounding
        self.doubt = "rounding hides any smaller gap" if self._at_rounding else certificate.doubt

        self._checks += 1
        if self.gap < _PROGRESS * self._best_gap:
            self._best_gap = self.gap
            self._best_check = self._checks
        return self

    def _useful_gap(self, excess: float, resolution: float) -> float:
        """Return the gap that the last two conditions ask of an objective that is `excess` above the floor."""
        if math.isinf(excess):  # a loss with no least value
            return math.inf
        of_objective = objective_fraction(self.tol) * excess
        gain = self.baseline - excess
        if not self.converged:  # methods aim at this gap, and the gain may yet be as large as the gap
            return min(of_objective, self.gain_slack * self.tol * (gain + self.gap))
        if gain > resolution:
            return min(of_objective, self.gain_slack * self.tol * gain)
        if self._first_gap_within_tol is None:
            self._first_gap_within_tol = self.gap
        return min(of_objective, _SEARCH_FOR_GAIN * self._first_gap_within_tol)

    @property
    def relative_gap(self) -> float:
        return self.gap / self.baseline if self.baseline else 0.0

    @property
    def converged(self) -> bool:
        return self.relative_gap <= self.tol

    @property
    def met(self) -> bool:
        """Whether all three conditions hold."""
        return self.gap <= self.wanted or not self.baseline

    @property
    def distance(self) -> float:
        """The logarithm of the gap over the one that is wanted. With no `tol`, the default one stands in."""
        wanted = self.wanted or DEFAULT_TOL * self.baseline
        return math.log(self.gap) - math.log(wanted) if self.gap and not self.met else 0.0

    def goal(self, full_precision: bool) -> float:
        return min(self.wanted, FULL_PRECISION * self.baseline) if full_precision else self.wanted

    def done(self, full_precision: bool) -> bool:
        """Say whether the fit should stop. With `full_precision`, it goes on for as long as its rounds gain."""
        idle = self._checks - self._best_check
        if not self.tol:
            return not self.baseline or (self._checks == 1 and not self.gap)
        if self.met:
            return self.gap <= self.goal(full_precision) or idle > 0 or self._at_rounding
        if self._at_rounding and idle > 2:
            return True
        return self.converged and idle > max(_PATIENCE, self._best_check)
