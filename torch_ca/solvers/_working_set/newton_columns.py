"""Proximal Newton with coordinate descent on a working set of sparse or short columns (Yuan, Ho and Lin, 2012).

A round copies the chosen columns, and lowers the loss's quadratic model on them. It forms no Gram matrix until passes
stall, and reads the other columns only for the next gradient. All the rows must be on this process.
"""

import math

import torch
from torch import Tensor

from ..._compute import backend, numbers
from ..._math.terms import Terms
from ..._problems.forms.composite import Composite
from ..._problems.operators.design import Design, gram_passes
from ..._problems.operators.linear_loss import Evaluation
from ..._problems.operators.quadratic import Point
from ..._types import State
from .._block_solver import minimise
from .._on_loss import NOISE, LossRun, is_tiny
from .._proximal_newton import floored_curvature
from .momentum import STALLS_FOR_MOMENTUM, descend_with_momentum

_PASSES = 20  # over the columns in a round
_RATIO = 2e-2  # of the first pass's progress, at which a round ends
_GRAM_RATIO = 1e-4  # likewise on a Gram matrix, where passes are cheap
_CHEAP_GRAM = 2**20  # entries
_CERTIFY_EVERY = 8  # rounds, for whoever watches


def suits_columns(problem: Composite) -> bool:
    data = problem.data
    samples, features = data.shape
    is_at_hand = data.comm.process_group is None and data.serial and not data.mapped
    has_short_columns = data.local.sparse or samples < features
    is_plain = problem.loss.outputs == 1 and problem.loss.loss.smooth and problem.terms.groups is None
    return is_at_hand and has_short_columns and is_plain and not is_tiny(problem)


class NewtonOnColumnsRun(LossRun):
    name = "Newton with working set"

    def __init__(self, problem: Composite, seed: int, most: int) -> None:
        """`most` is the side of the largest Gram matrix."""
        super().__init__(problem, seed)
        self._most = most
        self._stalls = 0  # rounds whose passes fell short
        if problem.data.local.sparse:
            problem.data.local.by_columns()  # now, so that a resumed run sums in the same order from its first round

    def _features(self, known: Evaluation) -> Tensor:
        problem = self.problem
        if problem.terms.sparse:
            return self._chosen_features(known.gradient, problem.model.width)
        return torch.arange(problem.model.width, device=known.gradient.device)

    def _gram_is_cheaper(self, design: Design) -> bool:
        entries = design.data.entries
        fits = design.size <= self._most and design.size**2 <= max(2 * entries, _CHEAP_GRAM)
        return fits and gram_passes(design.data, design.size, entries) <= _PASSES * self._stalls

    def _lowered(self, design: Design, terms: Terms, point: Point) -> Tensor:
        """Better coefficients for the weighted least squares `design`. `point` is used up."""
        values = point.coefficients
        if self._stalls and self._gram_is_cheaper(design):
            gradient = design.matrix.correlate(design.weighted(point.image))
            minimise(design.full_gram(), terms, values, gradient, ratio=_GRAM_RATIO, random=self.random())
            return values
        lines = design.matrix.by_columns()
        columns = design.columns(lines, slice(None), terms)
        if self._stalls >= STALLS_FOR_MOMENTUM:
            values, is_solved = descend_with_momentum(columns, lines.numbers, point, _RATIO, self.random())
        else:
            seed = int(self.random().integers(2**62))
            is_solved = backend(values).descend(columns, lines.numbers, *point.parts(), _PASSES, _RATIO, seed) <= _RATIO
        self._stalls += not is_solved
        return values

    def round(self) -> None:
        problem = self.problem
        data = problem.data
        known = problem.evaluation()
        features = self._features(known)
        is_in_place = data.local.sparse and len(features) == problem.model.width
        matrix = data.local if is_in_place else data.local.take(features)
        terms = problem.terms[features]

        slopes, curvature = floored_curvature(problem, 0)
        design = Design.primal(data.alone(matrix), curvature, problem.fit_intercept, may_shift=False)
        shift = -slopes.sum() / curvature.sum() if problem.fit_intercept else slopes.new_zeros(())
        before = problem.coefficients[features]
        residuals = (slopes / curvature).nan_to_num_(0.0).add_(shift)
        after = self._lowered(design, terms, Point(before.clone(), residuals, design.zeros(2)))

        step = after - before
        proposal = problem.parameters.clone()
        proposal[features, 0] = after
        if design.mean is not None and problem.model.mean is not None:
            shift -= design.mean @ step
            proposal[-1] += shift + problem.model.mean[features] @ step
        change = matrix.times(step).add_(shift)
        slope, rise = numbers(slopes @ change, terms.rise(before, after))
        length = self.step_length(known, change[:, None], slope, rise)
        problem.move(torch.lerp(problem.parameters, proposal, length), known.scores.add(change[:, None], alpha=length))

        fall = -slope - rise
        self.stalled = not length
        self._foretold = self.whole_gap()
        if problem.terms.free_count(problem.model.width):  # which that leaves out
            self._foretold = max(self._foretold, fall)
        if fall <= NOISE * (known.value - problem.floor) or math.isnan(self._foretold):
            self._foretold = 0.0  # certify now: no more can be gained

    def due(self) -> bool:
        return self._foretold <= self.goal or self.rounds % _CERTIFY_EVERY == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"stalls": self._stalls}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._stalls = state.get("stalls", 0)
