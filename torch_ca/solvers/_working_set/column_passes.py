"""Coordinate descent on the columns of a Newton step's quadratic model, as in newGLMNET (Yuan, Ho and Lin, 2012).

It takes no certificate of that model, and forms no Gram matrix until its passes stall. All the rows must be on this
process.
"""

import numpy as np

from ..._compute import backend
from ..._problems.forms.composite import Composite
from ..._problems.forms.primal import Primal
from ..._problems.operators.design import Design, gram_passes
from ..._types import State
from .._block_solver import minimise
from .._on_loss import is_tiny
from .._proximal_newton import InnerSolver
from .momentum import STALLS_FOR_MOMENTUM, descend_with_momentum

_PASSES = 20  # the most passes over the columns in a round
_RATIO = 2e-2  # a round ends once a pass makes this fraction of the first one's progress
_GRAM_RATIO = 1e-4  # the same fraction on a Gram matrix, where passes are cheap
_CHEAP_GRAM = 2**20  # a Gram matrix of this many entries is cheap whatever the data's size


def suits_column_passes(problem: Composite) -> bool:
    data = problem.data
    samples, features = data.shape
    is_local = data.comm.process_group is None and data.on_cpu and not data.mapped
    has_short_columns = data.local.sparse or samples < features
    is_plain = problem.loss.outputs == 1 and problem.loss.loss.smooth and problem.terms.groups is None
    return is_local and has_short_columns and is_plain and not is_tiny(problem)


class ColumnPasses(InnerSolver):
    name = "working set"
    takes_working_set = True

    def __init__(self, most: int) -> None:
        """Start with no stalls. `most` is the order of the largest Gram matrix."""
        super().__init__()
        self._most = most
        self._stalls = 0  # rounds whose passes fell short

    def _gram_is_cheaper(self, design: Design) -> bool:
        entries = design.data.entries
        fits = design.size <= self._most and design.size**2 <= max(2 * entries, _CHEAP_GRAM)
        return fits and gram_passes(design.data, design.size, entries) <= _PASSES * self._stalls

    def improve(self, model: Primal, forcing: float, random: np.random.Generator) -> None:
        design = model.design
        point = model.point
        if self._stalls and self._gram_is_cheaper(design):
            gradient = design.evaluate(point)[0]
            minimise(design.full_gram(), model.terms, point.coefficients, gradient, ratio=_GRAM_RATIO, random=random)
            return
        lines = design.matrix.by_columns()
        columns = design.columns(lines, slice(None), model.terms)
        if self._stalls >= STALLS_FOR_MOMENTUM:
            point.coefficients, is_solved = descend_with_momentum(columns, lines.numbers, point, _RATIO, random)
        else:
            seed = int(random.integers(2**62))
            reached = backend(point.shared_vector).descend(
                columns, lines.numbers, *point.parts(), _PASSES, _RATIO, seed
            )
            is_solved = reached <= _RATIO
        self._stalls += not is_solved

    def state(self) -> State:
        return {"stalls": self._stalls}

    def load(self, state: State) -> None:
        self._stalls = state.get("stalls", 0)
