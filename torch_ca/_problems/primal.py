"""Penalised least squares over the features: ‖X·a + intercept − target‖²_W / 2 + g(a)."""

from typing import Any

import torch
from torch import Tensor

from .._compute import backend
from .._objectives.terms import L1, L2, LOWER, RADIUS, Terms
from .design import Design
from .problem import Answer, Certificate, Problem
from .quadratic import Explicit, Point

_MOST_FREE = 4096  # unpenalised coordinates whose Gram matrix a certificate may invert


def pseudo_inverse(gram: Tensor) -> Tensor:
    """Of one Gram matrix or a batch. Rank is judged after scaling the diagonal to 1, so units do not matter."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    scale = scale[..., None] * scale[..., None, :]
    return torch.linalg.pinv(gram * scale, rtol=1e-13, hermitian=True) * scale


def _residual_bound(scale: Any, energy: Any, explained: Any) -> Any:
    """The dual objective at `scale` times the residual, before the penalty's conjugate is taken off."""
    return scale * (energy * (1 - scale / 2) - explained)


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
        self.point.image = self._mean - target
        self._origin_image = self.point.image.clone()
        self._inverse: tuple[Tensor, Tensor] | None = None
        self._last: tuple[Tensor, Tensor] | None = None
        self._known: tuple[Tensor, Tensor] | None = None

    def condense(self) -> None:
        """Trade the data for its Gram matrix. Nothing is sent after this."""
        if not isinstance(self.quadratic, Explicit):
            self.quadratic = self.design.condensed(self._origin_image)
            self.point.image = self.quadratic.zeros(0)

    def start_at(self, answer: Answer, product: Tensor | None = None) -> None:
        """`product` is X·coefficients, if the caller has it."""
        coefficients = self.terms.clip(answer.coefficients.flatten().to(self.quadratic.device))
        self._known = self._last = None
        if product is None:
            self.quadratic.move(self.point, coefficients)
        else:
            self.point = Point(coefficients, self._origin_image + product, self.design.correction_of(coefficients))

    def repenalise(self, terms: Terms) -> None:
        """Go on to the next problem of a path. The point has not moved since its certificate, whose pass is reused."""
        self.terms, self._known = terms, self._last

    def largest_factor(self) -> float:
        """The least factor on the penalty that keeps every penalised coefficient at zero. The point must be zero."""
        free, point = self.terms.free(self.size), self.point.copy()
        gradient = self.quadratic.evaluate(point)[0]
        if 0 < len(free) <= _MOST_FREE:
            self.quadratic.assign(point, free, -pseudo_inverse(self.quadratic.block(free)) @ gradient[free])
            gradient = self.quadratic.evaluate(point)[0]
        kinks = self.terms.fields[L1] + self.terms.fields[RADIUS]
        if not kinks.any() or not gradient.any():
            return 0.0
        uniform = self.terms.groups is None and len(kinks) == 1
        beyond = float(4 * kinks.max() / gradient.abs().max()) * (1 if uniform else 1e3)
        scale = backend(gradient).feasible_scale(self.terms, beyond * gradient)
        return 1 / (beyond * scale)

    def answer(self) -> Answer:
        return self.answer_for(self.point.coefficients.clone())

    def answer_for(self, coefficients: Tensor) -> Answer:
        design = self.design
        if design.mean is None or design.shift is None:
            return Answer(coefficients, design.zeros())
        return Answer(coefficients, self._mean - (design.mean + design.shift) @ coefficients)

    def certify(self) -> Certificate:
        terms, coefficients = self.terms, self.point.coefficients
        self.gradient, energy = self._last = self._known or self.quadratic.evaluate(self.point)
        self._known = None
        self.objective = float(energy) / 2 + backend(coefficients).penalty(terms, coefficients)
        free = terms.free(self.size)
        if len(free):
            return Certificate(self.objective, self._bound_with_free(free))
        return Certificate(self.objective, self._bound(coefficients, self.gradient, float(energy)))

    def _bound(self, coefficients: Tensor, gradient: Tensor, energy: float) -> float:
        """The dual objective at a multiple of the residual: the one that is feasible, or 1 where that is too."""
        terms, loops = self.terms, backend(gradient)
        scales = {loops.feasible_scale(terms, gradient) if terms.sparse else 1.0}
        if terms.strongly_convex:
            scales.add(1.0)
        explained = float(coefficients @ gradient)
        return max(_residual_bound(s, energy, explained) - loops.conjugate(terms, gradient, s) for s in scales)

    def _bound_with_free(self, free: Tensor) -> float:
        """A dual point must be orthogonal to unpenalised columns, so take the residual left once they are refitted.

        One that is held at zero by its sign may correlate one way. With too many of them, the bound is just 0.
        """
        coefficients = self.point.coefficients
        held = (coefficients[free] == 0) & (self.terms[free].fields[LOWER] == 0) & (self.gradient[free] > 0)
        for _ in range(3):
            refitted = free[~held]
            if len(refitted) > _MOST_FREE:
                break
            point, gradient = self.point.copy(), self.gradient
            if len(refitted):
                if self._inverse is None or not torch.equal(self._inverse[0], refitted):
                    self._inverse = refitted, pseudo_inverse(self.quadratic.block(refitted))
                self.quadratic.assign(point, refitted, coefficients[refitted] - self._inverse[1] @ gradient[refitted])
            gradient, energy = self.quadratic.evaluate(point)
            wrong = held & (gradient[free] < 0)
            if not wrong.any():
                return self._bound(point.coefficients, gradient, float(energy))
            held &= ~wrong
        return 0.0

    def _evaluate_many(self, block: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`evaluate`, for each row of `values` as the coefficients of `block`, with the others at zero."""
        quadratic, design = self.quadratic, self.design
        if isinstance(quadratic, Explicit):
            slope, energy = quadratic.evaluate(quadratic.origin())
            gradients = torch.addmm(slope, values, quadratic.gram[block])
            return gradients, (values * (gradients[:, block] + slope[block])).sum(1) + energy
        images = design.matrix.take(block).times(values.T) + self._origin_image[:, None]
        weighted = images if design.weights is None else images * design.weights[:, None]
        gradients, energies = design.comm.sum(design.matrix.correlate(weighted), (weighted * images).sum(0))
        if design.basis is not None:
            projected = values @ design.basis[block]
            gradients = torch.addmm(gradients, design.basis, design.core @ projected.T)
            energies = energies + (projected @ design.core * projected).sum(1)
        return gradients.T, energies

    def certify_many(self, unit: Terms, factors: Tensor, block: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`certify` for each row of `values` at once, under its own factor on `unit`, a single elastic-net term."""
        gradients, energies = self._evaluate_many(block, values)
        l1, l2 = factors * unit.fields[L1], factors * unit.fields[L2]
        forces = gradients.abs() if unit.fields[LOWER] < 0 else gradients.neg().clamp_(min=0)
        explained = (values * gradients[:, block]).sum(1)
        bounds = _residual_bound((l1 / forces.amax(1)).clamp(max=1), energies, explained)
        if unit.strongly_convex:
            conjugates = (forces - l1[:, None]).clamp_(min=0).square_().sum(1) / (2 * l2)
            bounds = torch.maximum(bounds, _residual_bound(1.0, energies, explained) - conjugates)
        return energies / 2 + l1 * values.abs().sum(1) + l2 * values.square().sum(1) / 2, bounds
