"""A kernel model's dual, whose steps may keep K·a only approximately: in float32, or for some of the samples."""

from ..._types import State
from ..operators.kernel import SplitSamples
from ..operators.quadratic import Point
from ..problem import Certificate
from .dual import Dual


class KernelDual(Dual):
    _exact: Point | None = None  # the last point whose K·a was right, if the present one's need not be

    def expect_drift(self) -> None:
        """Call this before a step that leaves K·a inexact. The next certificate then makes it anew, in float64."""
        if self._exact is None:
            self._exact = self.point.copy()

    def certify(self) -> Certificate:
        if self._exact is not None:
            assert isinstance(self.quadratic, SplitSamples)
            point = self.point
            (point.coefficients,) = self.comm.agree(point.coefficients)
            change = point.coefficients - self._exact.coefficients
            point.shared_vector = self._exact.shared_vector + self.quadratic.change_of_shared_vector(change)
            self._exact = None
        return super().certify()

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"has_drifted": self._exact is not None}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._exact = self.quadratic.origin() if state.get("has_drifted") else None
