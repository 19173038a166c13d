"""A smooth stand-in for a loss with kinks, by the method of multipliers.

With g the conjugate of such a loss, the stand-in is max_a −a·score − g(a) − width·(a − centre)²/2: a Huber function,
moved by the last dual point. Its minimiser is the next `centre`, so the fit is exact without `width` going to zero.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._math.terms import L1, LINEAR, LOWER, UPPER
from .._types import State
from .samples import ALL, ConstantModel, SampleLoss

# Each update multiplies the width by this. Smaller changes take more updates, and larger ones more Newton steps.
_NARROWING = 0.3
_NARROWEST = 1e-7  # the least width, relative to the first; the slopes lose as many digits
# A start at a dual point takes this fraction of the first width, since the widest stages would lead away from it.
_FROM_DUALS = _NARROWING**2
_SOLVED = 0.3  # the stand-in counts as solved once its error is below this fraction of its mismatch with the true loss


class SmoothedLoss(SampleLoss):
    """A smoothed loss. `value` and `conjugate` remain the true loss's, and the other methods are the stand-in's."""

    def __init__(self, true: SampleLoss, model: ConstantModel) -> None:
        super().__init__(
            true.loss, true.targets, true.weights, offset=true.offset, outputs=true.outputs, comm=true.comm
        )
        targets = self.targets.reshape(-1)
        terms = self.loss._dual_terms(targets, torch.ones_like(targets))
        if terms is None:
            raise ValueError(f"{self.loss!r} has smooth = False, and a loss of your own must be smooth.")
        self._linear, self._lower, self._upper = (
            terms.fields[k].reshape(self.targets.shape).contiguous() for k in (LINEAR, LOWER, UPPER)
        )
        if self.offset is not None:
            self._linear = self._linear - self.offset
        self._kink = float(terms.fields[L1][0]) if len(targets) else 0.0
        self.centre = torch.zeros_like(self._linear)
        self.width = self._first_width = 4 * model.baseline / model.weight / self.outputs or 1.0

    def _maximiser(self, scores: Tensor, rows: slice | Tensor) -> tuple[Tensor, Tensor]:
        residuals = self._linear[rows] - scores
        duals = torch.add(residuals, self.centre[rows], alpha=self.width)
        if self._kink:
            duals -= duals.clamp(-self._kink, self._kink)
        return duals.div_(self.width).clamp_(self._lower[rows], self._upper[rows]), residuals

    def _unsmoothed(self, duals: Tensor, residuals: Tensor) -> Tensor:
        return duals * residuals - self._kink * duals.abs() if self._kink else duals * residuals

    def evaluate(self, scores: Tensor, rows: slice = ALL) -> tuple[Tensor, Tensor]:
        duals, residuals = self._maximiser(scores, rows)
        values = self._unsmoothed(duals, residuals).sub_((duals - self.centre[rows]).square_(), alpha=self.width / 2)
        return self._total(values, rows), self._each(duals.neg_(), rows)

    def slopes(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        return self._each(self._maximiser(scores, rows)[0].neg_(), rows)

    def curvature(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        duals = self._maximiser(scores, rows)[0]
        inside = (duals > self._lower[rows]) & (duals < self._upper[rows])
        return self._each((inside & (duals != 0) if self._kink else inside).double() / self.width, rows)

    def centre_at(self, duals: Tensor) -> None:
        """Take a dual method's point, as minus the slopes that it stands for. The stand-in then keeps its progress."""
        each = duals if self.weights is None else (duals / self.weights).nan_to_num(0.0, 0.0, 0.0)
        self.centre = each[:, None].clamp(self._lower, self._upper)
        self.width = self._first_width * _FROM_DUALS

    def tighten(self, scores: Tensor, error: float, goal: float) -> bool:
        """Recentre and narrow the stand-in if it is what limits progress, and return whether it changed.

        `error` is how far the scores are from the stand-in's minimum, and `goal` the gap that is wanted.
        """
        duals, residuals = self._maximiser(scores, ALL)
        mismatch = float(self.comm.total(self.value(scores) - self._total(self._unsmoothed(duals, residuals), ALL)))
        if error > _SOLVED * mismatch or mismatch < 0.5 * goal:
            return False
        self.centre = duals
        self.width = max(self.width * _NARROWING, self._first_width * _NARROWEST)
        return True

    def state(self, gather: Callable[[Tensor], Tensor]) -> State:
        return {"centre": gather(self.centre).to("cpu", copy=True), "width": self.width}

    def load(self, state: State, local: Callable[[Tensor], Tensor]) -> None:
        if "centre" in state:
            self.centre = local(state["centre"].to(self.device, copy=True))
            self.width = state["width"]
