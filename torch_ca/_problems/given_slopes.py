"""A loss whose slopes are given, so that a certificate can use a dual point that a method has found by itself."""

from torch import Tensor

from .samples import ALL, SampleLoss


class GivenSlopes(SampleLoss):
    """A loss that reports the derivatives given to it. Its `value` and `conjugate` remain those of the true loss."""

    def __init__(self, true: SampleLoss) -> None:
        super().__init__(
            true.loss, true.targets, true.weights, offset=true.offset, outputs=true.outputs, comm=true.comm
        )

    def give(self, slopes: Tensor, curvature: Tensor) -> None:
        """Set each sample's slope and curvature. Any correction of the slopes is in proportion to `curvature`."""
        self._slopes = slopes[:, None]
        self._curvature = curvature[:, None]

    def slopes(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        return self._slopes[rows].clone()

    def curvature(self, scores: Tensor, rows: slice | Tensor = ALL) -> Tensor:
        return self._curvature[rows].clone()

    def secant_curvature(self, scores: Tensor, radius: float) -> Tensor:
        return self.curvature(scores)

    def evaluate(self, scores: Tensor, rows: slice = ALL) -> tuple[Tensor, Tensor]:
        return self.value(scores, rows), self.slopes(scores, rows)
