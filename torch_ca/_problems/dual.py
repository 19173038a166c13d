"""The dual of ‖w‖²/2 + Σ cost·loss, over the samples: aᵀ·K·a/2 + g(a), for a linear model or a kernel.

An intercept adds the constraint Σ a = 0. It is met by the method of multipliers: a penalty augmentation·(Σ a)²/2, and a
multiplier that `recentre` updates. The multiplier and the penalty's slope together are the intercept, and live in
`correction[0]`; so the gradient is the model's score on each sample.
"""

import torch
from torch import Tensor

from .._compute import backend
from .._objectives.losses import Loss, Squared
from .design import Design
from .problem import Answer, Certificate, Problem
from .quadratic import Quadratic


class Dual(Problem):
    form = "dual"

    def __init__(self, quadratic: Quadratic, loss: Loss, scale: float = 1.0) -> None:
        """`quadratic` has a basis if there is an intercept. `loss` covers all samples, on every rank."""
        super().__init__(quadratic, loss.terms, scale)
        self._intercept = quadratic.basis is not None
        start, self.baseline = loss.constant_model(loss.totals(), self._intercept)
        self.point.correction[0] = start[0]
        self._norms = quadratic.curvature.sqrt()
        # Centred ridge meets the constraint by itself. Otherwise the penalty must be too small to spoil the steps,
        # yet large enough to move the intercept when the costs are tiny.
        if self._intercept and not isinstance(loss, Squared):
            self.augmentation = float(0.1 * loss.costs @ quadratic.curvature + 10) / float(loss.costs.sum())
            self.quadratic = quadratic.augmented(self.augmentation)

    def start_at(self, answer: Answer) -> None:
        if answer.dual is not None and len(answer.dual) == self.size:
            self.quadratic.move(self.point, self.terms.clip(answer.dual.to(self.quadratic.device)))
            shift = getattr(self.quadratic, "shift", None)
            if shift is not None:
                self.point.correction[0] = answer.intercept + shift @ answer.coefficients

    def answer(self) -> Answer:
        design, point = self.quadratic, self.point
        dual, intercept = point.coefficients.clone(), point.correction[0].clone()
        if not isinstance(design, Design):
            return Answer(dual, intercept, dual)
        weights = design.gather_image(point.image).clone()
        if design.mean is not None and design.shift is not None:
            weights += point.correction[1] * design.mean
            intercept -= design.shift @ weights
        return Answer(weights, intercept, dual)

    def certify(self) -> Certificate:
        point, loops = self.point, backend(self.point.coefficients)
        dual, self.gradient = point.coefficients, self.quadratic.evaluate(point)[0]
        plain = self.gradient  # K·a, without the intercept
        if self._intercept:
            offset, design = point.correction[0], self.quadratic
            if isinstance(design, Design) and design.basis is not None:  # the intercept of the centred features
                offset = (
                    offset + dual @ design.basis[:, 1] + point.correction[1] * (design.core[0, 0] - self.augmentation)
                )
            plain = plain - offset
        norm = max(0.0, float(dual @ plain)) / 2
        self.objective = norm + loops.conjugate(self.terms, self.gradient, 1.0)
        if self._intercept:
            change = self._balancing(dual)
            norm += float(plain @ change + (self._norms @ change.abs()) ** 2 / 2)  # at least the balanced point's
            dual = dual + change
        return Certificate(self.objective, -norm - loops.penalty(self.terms, dual))

    def _balancing(self, dual: Tensor) -> Tensor:
        """A change that makes Σ a = 0. It shrinks the heavier sign, off the bounds if it can, where that is cheap."""
        excess = dual.sum()
        heavy = dual * (dual * excess > 0)
        inner = heavy * self.terms.interior(dual)
        chosen = torch.where(inner.sum().abs() >= excess.abs(), inner, heavy)
        return -chosen * (excess / chosen.sum()).nan_to_num(0.0).clamp(max=1)
