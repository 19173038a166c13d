"""Penalised least squares over the features: ‖X·a + intercept − target‖²_W / 2 + g(a)."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._compute import backend, numbers
from ..._math.terms import L1, L2, RADIUS, Terms
from ..certificates.penalty_side import DROPPED, MOST_FREE, TOO_MANY, orthogonalised, penalty_side
from ..certificates.whitening import EPSILON, Whitening, whiten
from ..operators.design import Design
from ..operators.quadratic import Explicit, Point
from ..problem import FINEST, Answer, Certificate, Problem

# A certificate from the Gram matrix is computed again on the data if its rounding error exceeds this fraction of the
# gap that must be proved.
_OF_GAP = 0.1
# That gap was set at an earlier point and may be far too large now, so this fraction of the objective is a limit too.
_OF_OBJECTIVE = 1e-4
# If the terms of X·a are this many times larger than the residual, the rounding of earlier steps could show in the
# running residual, so a certificate checks it against the data.
_MOST_CANCELLATION = 1e6
# The running residual is replaced once it drifts by this many times the estimated rounding of a fresh one. A product of
# thousands of terms stays within that.
_MOST_DRIFT = 30


@dataclass
class _Kept:
    """A cache that all penalties on the same targets share."""

    condensed: Explicit | None = None
    free: tuple[Tensor, Whitening] | None = None  # the unpenalised coordinates, and their whitening


class Primal(Problem):
    form = "primal"

    def __init__(self, design: Design, target: Tensor, terms: Terms, scale: float = 1.0) -> None:
        super().__init__(design, terms, scale)
        self.design = design
        weights = design.weights
        total = float(len(target) if weights is None else weights.sum())
        mean = 0.0
        if total and design.mean is not None:
            mean = float(target.sum() if weights is None else weights @ target) / total
        spread = target - mean
        parts = [[total, mean, float(spread @ design.weighted(spread))]]
        if design.data.by == "rows" and design.comm.size > 1:  # means and scatters combine without cancelling
            parts = [part.tolist() for part in design.comm.gather(target.new_tensor(parts[0]), [3] * design.comm.size)]
        self.weight = sum(total for total, _, _ in parts)
        self._mean = sum(total / (self.weight or 1.0) * mean for total, mean, _ in parts)
        self.baseline = sum(scatter + total * (mean - self._mean) ** 2 for total, mean, scatter in parts) / 2
        self.point.shared_vector = self._mean - target
        self._origin_shared_vector = self.point.shared_vector.clone()
        self._kept = _Kept()
        self._start_within_bounds()

    def _start_within_bounds(self) -> None:
        terms = self.terms
        if terms.boxed and (nearest := terms.clip(self.point.coefficients)).any():  # zero is out of bounds
            energy = self.design.evaluate(self.design.move(self.point, nearest))[1]
            (self.baseline,) = self.comm.agree_on(float(energy) / 2 + backend(nearest).penalty(terms, nearest))

    def penalised(self, terms: Terms, scale: float) -> "Primal":
        """Return a copy with another penalty, which shares this problem's caches. This one must still be at zero."""
        other = copy(self)
        other.terms = terms
        other.scale = scale
        other.point = self.point.copy()
        other._start_within_bounds()
        return other

    @property
    def on_data(self) -> Design:
        return self.design

    @property
    def is_condensed(self) -> bool:
        return self.quadratic is not self.design

    def condense(self) -> None:
        """Replace the data by its Gram matrix. Nothing is sent after this, unless rounding spoils a certificate."""
        if not self.is_condensed:
            self._kept.condensed = self._kept.condensed or self.design.condensed(self._origin_shared_vector)
            self.quadratic = self._kept.condensed
            self.point.shared_vector = self.quadratic.zeros(0)

    def expand(self) -> None:
        """Undo `condense`."""
        if self.is_condensed:
            self.quadratic = self.design
            self.point = self._point_on_data(self.point.coefficients)

    def start_at(self, answer: Answer, product: Tensor | None = None) -> None:
        """Move to the answer's coefficients, clipped to the bounds. `product` is X·coefficients, if it is known."""
        coefficients = self.terms.clip(answer.coefficients.flatten().to(self.quadratic.device))
        if product is None:
            self.quadratic.move(self.point, coefficients)
        else:
            self.point = Point(
                coefficients, self._origin_shared_vector + product, self.design.correction_of(coefficients)
            )

    def largest_factor(self) -> float:
        """Return the least factor on the penalty that zeroes every penalised coefficient. The point must be zero."""
        free = self.terms.free(self.size)
        point = self.point.copy()
        gradient = self.quadratic.evaluate(point)[0]
        if 0 < len(free) <= MOST_FREE:
            self.quadratic.assign(point, free, -self.whitening(free).solve(gradient[free]))
            gradient = self.quadratic.evaluate(point)[0]
        return self.comm.agree_on(self.terms.dual_norm(-gradient))[0]

    def whitening(self, which: Tensor) -> Whitening:
        kept = self._kept
        if kept.free is None or not torch.equal(kept.free[0], which):
            stored, given = (norms[which] for norms in self.design.norms)
            measure = partial(self.design.measure, which)
            kept.free = which, whiten(self.quadratic.block(which), stored, given, measure, self.comm)
        return kept.free[1]

    def answer(self) -> Answer:
        coefficients = self.point.coefficients.clone()
        return Answer(coefficients, self.intercept_for(coefficients))

    def intercept_for(self, coefficients: Tensor) -> Tensor:
        """Return the optimal intercept for a vector of coefficients, or for each row of a matrix of them."""
        design = self.design
        if design.mean is None or design.shift is None:
            return design.zeros(*coefficients.shape[:-1])
        return self.comm.agree(self._mean - coefficients @ (design.mean + design.shift))[0]

    def _point_on_data(self, coefficients: Tensor) -> Point:
        point = self.design.direction(coefficients)
        point.shared_vector += self._origin_shared_vector
        return point

    def _evaluate_on_data(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        return self.design.evaluate(self._point_on_data(coefficients))

    @cached_property
    def norms(self) -> Tensor:
        return self.design.norms[0]

    def _rounding(self, size: float, objective: float, condensed: bool) -> float:
        """Estimate a gap's rounding error. `size` is the norm of the coefficients, each times its column's norm.

        A Gram matrix also errs in the gradient, which a weak penalty magnifies.
        """
        if not condensed or not size:
            return EPSILON * size * (math.sqrt(2 * objective / self.design.data.shape[0]) + EPSILON * size)
        size += math.sqrt(2 * self.baseline)  # the target's own sums round too
        errors = self.norms * (EPSILON * size)
        fields = self.terms.fields
        slack = torch.minimum(errors.square() / fields[L2], errors * (objective / (fields[L1] + fields[RADIUS])))
        return EPSILON * size**2 + float(slack.nan_to_num(0.0, 0.0).max())

    def certify(self) -> Certificate:
        coefficients = self.point.coefficients
        self.point.coefficients, size = self.comm.agree(coefficients, (self.norms * coefficients).norm())
        gradient, twice = self.quadratic.evaluate(self.point)
        drift = 0.0
        if not self.is_condensed and size * size > _MOST_CANCELLATION**2 * twice:
            gradient, twice, drift = self._checked(gradient, twice, float(size))
        self.gradient = self.comm.agree(gradient)[0] if self.is_condensed else gradient
        certificate = self.certificate(self.terms, self.point.coefficients, self.gradient, twice)
        self.objective = certificate.objective
        return certificate._replace(rounding=certificate.rounding + drift)

    def _checked(self, gradient: Tensor, twice: Tensor, size: float) -> tuple[Tensor, Tensor, float]:
        """Check the running residual against the data. Return the gradient, twice the value, and the value's error.

        The residual is replaced only if it has clearly drifted. A new one's rounding would undo the last refinements.
        """
        point = self._point_on_data(self.point.coefficients)
        on_data = self.design.evaluate(point)
        drift = abs(float(on_data[1] - twice)) / 2
        if drift <= _MOST_DRIFT * self._rounding(size, float(twice) / 2, condensed=False):
            return gradient, twice, drift
        self.point.shared_vector.copy_(point.shared_vector)
        return *on_data, 0.0

    def certificate(self, terms: Terms, coefficients: Tensor, gradient: Tensor, twice: Tensor) -> Certificate:
        """Return the certificate of any coefficients, given the quadratic's gradient and twice its value there.

        The dual point is a multiple of the residual, once the unpenalised coefficients are refitted.
        """
        side = penalty_side(terms, coefficients, gradient)
        on_gram = self.is_condensed
        energy, size = numbers(twice, (self.norms * coefficients).norm())
        rounding = self._rounding(size, energy / 2 + side.penalty, on_gram)
        allowed = min(_OF_GAP * self.resolution, _OF_OBJECTIVE * (energy / 2 + side.penalty))
        if on_gram and self.comm.agree_on(float(rounding > max(allowed, FINEST * self.baseline)))[0]:
            gradient, twice = self._evaluate_on_data(coefficients)
            energy = float(twice)
            on_gram = False
            rounding = self._rounding(size, energy / 2 + side.penalty, on_gram)
            side = penalty_side(terms, coefficients, gradient)
        objective = max(energy / 2 + side.penalty, rounding)  # an objective that rounds to zero proves no gap of zero
        left = 0.0
        if terms.free_count(self.size):
            refit = _Refit(self, coefficients, gradient, energy, on_gram)
            dual = orthogonalised(terms, coefficients, gradient, refit)
            if dual is None:
                return Certificate(objective, 0.0, rounding, refit.doubt)
            side = penalty_side(terms, coefficients, dual)._replace(explained=float(refit.coefficients @ dual))
            energy = refit.energy
            left = refit.left
        bounds = (
            scale * (energy * (1 - scale / 2) - side.explained) - conjugate for scale, conjugate in side.conjugates
        )
        return Certificate(objective, max(bounds) - left, rounding)


class _Refit:
    """Refits some coefficients by least squares, with the others fixed. `orthogonalised` calls it."""

    def __init__(self, problem: Primal, coefficients: Tensor, gradient: Tensor, energy: float, on_gram: bool) -> None:
        self._problem = problem
        self._start = coefficients
        self._gradient = gradient
        self._on_gram = on_gram
        self.coefficients = coefficients
        self.energy = energy  # twice the quadratic's value at the refitted coefficients
        self.left = 0.0  # allows for what an exact refit would still gain over this rounded one
        self.doubt = ""

    def __call__(self, which: Tensor) -> Tensor | None:
        problem = self._problem
        if not len(which):
            return self._gradient
        if len(which) > MOST_FREE:
            self.doubt = TOO_MANY
            return None
        space = problem.whitening(which)
        if not space.proven:
            self.doubt = DROPPED
            return None
        step = space.solve(self._gradient[which])
        (self.coefficients,) = problem.comm.agree(self._start.index_add(0, which, step, alpha=-1))
        if self._on_gram and space.conditioned:
            point = replace(problem.point, coefficients=self.coefficients)
            corrected, twice = problem.comm.agree(*problem.quadratic.evaluate(point))
        else:
            corrected, twice = problem._evaluate_on_data(self.coefficients)
        self.energy = float(twice)
        self.left = float((corrected[which] @ space.basis).square().sum())
        return corrected.index_fill(0, which, 0.0)
