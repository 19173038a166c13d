"""The dual of ‖w‖²/2 + Σ cost·loss, over the samples: aᵀ·K·a/2 + g(a), for a linear model or a kernel.

An intercept adds the constraint Σ a = 0. It is met by the method of multipliers: a penalty augmentation·(Σ a)²/2, and a
multiplier that `recentre` updates. The multiplier and the penalty's slope together are the intercept, and live in
`correction[0]`; so the gradient is the model's score on each sample.
"""

import torch
from torch import Tensor

from .._compute import backend
from .._matrix import Data
from .._types import State
from .design import Design
from .problem import Answer, Certificate, Problem
from .quadratic import Quadratic
from .samples import ConstantModel, SampleLoss
from .whitening import EPSILON

_DRIFT = 30 * EPSILON  # of the weights from Σ a·x, beside the terms of that sum, after a thousand updates of each


class Dual(Problem):
    form = "dual"

    def __init__(
        self,
        quadratic: Quadratic,
        loss: SampleLoss,
        constant: ConstantModel,
        ridge: float,
        scale: float,
        owners: Data | None = None,
    ) -> None:
        """For scale·(loss + ridge·‖w‖²/2). `quadratic` has a basis if there is an intercept.

        It and `loss` cover all samples, on every rank; or, given the `owners`, just this rank's rows of that data.
        """
        terms = loss.dual_terms(ridge)
        assert terms is not None
        super().__init__(quadratic, terms, scale * ridge, owners.comm if owners else None)
        self.owners, self._across, self.keeps_dual = owners, loss.comm, True
        self._intercept = quadratic.basis is not None
        self.baseline, self.point.correction[0] = constant.baseline / ridge, constant.intercept[0]
        self._weights, self._ridge, self._constant = loss.weights, ridge, constant
        self.rests = loss.loss._duals_rest()
        self.samples = owners.shape[0] if owners else self.size
        self._norms = quadratic.curvature.sqrt()
        # Centred ridge meets the constraint by itself. Otherwise the penalty must be too small to spoil the steps,
        # yet large enough to move the intercept when the costs are tiny.
        if self._intercept and (owners or not loss.loss._quadratic):
            squares = quadratic.curvature.sum() if loss.weights is None else loss.weights @ quadratic.curvature
            (self.augmentation,) = self.comm.agree_on(
                (0.1 * float(self._across.total(squares)) + 10 * ridge) / constant.weight
            )
            self.quadratic = quadratic.augmented(self.augmentation)

    def augment(self, augmentation: float) -> None:
        """Change the weight of the penalty on Σ a."""
        self.quadratic, self.augmentation = self.quadratic.augmented(augmentation - self.augmentation), augmentation

    def feature_curvature(self) -> Tensor:
        """For each feature, how many samples' worth of the coordinates' curvature it holds over all ranks."""
        assert self.owners is not None
        scatter, constant = self.owners.centred(self._weights, self._intercept).scatter, self._constant
        return self.comm.agree(
            scatter
            / (self._ridge / constant.curvature + scatter.sum() / constant.weight)
            * (self.samples / constant.weight)
        )[0]

    def start_at(self, answer: Answer) -> None:
        dual, point, design = answer.dual, self.point, self.quadratic
        if dual is None or len(dual) != self.samples:
            return
        dual = (self.owners.local_rows(dual) if self.owners else dual).to(design.device)
        change = design.move(design.origin(), self.terms.clip(dual))
        point.coefficients, (point.image, correction) = (
            change.coefficients,
            self._across.sum(change.image, change.correction),
        )
        point.correction += correction
        if isinstance(design, Design) and design.shift is not None and self.augmentation:
            point.correction[0] = (
                answer.intercept.to(dual).sum() + design.shift @ answer.coefficients.to(dual).flatten()
            )

    def answer(self) -> Answer:
        design, point = self.quadratic, self.point
        dual, intercept = point.coefficients.clone(), point.correction[0].clone()
        if not isinstance(design, Design):
            return Answer(dual, intercept, dual)
        weights = design.gather_image(point.image).clone()
        if design.mean is not None and design.shift is not None:
            weights += point.correction[1] * design.mean
            intercept -= design.shift @ weights
        if self.owners and not self.keeps_dual:
            return Answer(*self.comm.agree(weights, intercept))
        weights, intercept = self.comm.agree(weights, intercept)
        return Answer(weights, intercept, self.owners.gather_rows(dual) if self.owners else dual)

    def certify(self) -> Certificate:
        point, loops, design = self.point, backend(self.point.coefficients), self.quadratic
        if not self.owners:
            point.coefficients, point.correction = self.comm.agree(point.coefficients, point.correction)
        dual, self.gradient = point.coefficients, design.evaluate(point)[0]
        centred = isinstance(design, Design) and design.basis is not None
        sums = [dual @ self.gradient, dual.new_tensor(loops.conjugate(self.terms, self.gradient, 1.0))]
        sums += [
            (self._norms * dual).square().sum(),
            dual @ design.basis[:, 1] if centred and design.basis is not None else sums[0],
        ]
        # Each sign's total: of all coordinates, and of those off their bounds.
        signed = [dual.clamp(min=0), dual.clamp(max=0)] if self._intercept else []
        inner = self.terms.interior(dual).double() if self._intercept else dual
        sums += [total for part in signed for total in (part.sum(), part @ inner)]
        product, loss, size, mean_score, *totals = self._across.total(torch.stack(sums)).tolist()
        offset, excess = 0.0, totals[0] + totals[2] if totals else 0.0
        if self._intercept:  # K·a is the gradient less this: the intercept of the centred features
            offset = float(point.correction[0])
            offset += (
                mean_score + float(point.correction[1] * (design.core[0, 0] - self.augmentation)) if centred else 0.0
            )
        norm = max(0.0, product - offset * excess) / 2
        self.objective, extra = norm + loss, [0.0, 0.0]
        if excess:  # make Σ a = 0, by shrinking the heavier sign, off the bounds if that is enough
            heavy, (everywhere, inside) = signed[excess < 0], totals[2 * (excess < 0) :][:2]
            change = (
                heavy * inner * (-excess / inside) if abs(inside) >= abs(excess) else heavy * (-excess / everywhere)
            )
            dual, extra = dual + change, [float(self.gradient @ change), float(self._norms @ change.abs())]
        penalty, slope, length = self._across.total(dual.new_tensor([loops.penalty(self.terms, dual), *extra])).tolist()
        norm += slope + offset * excess + length**2 / 2  # at least the balanced point's
        return Certificate(self.objective, -norm - penalty, _DRIFT**2 * size)

    def state(self, portable: bool) -> State:
        state = super().state(portable)
        if portable and self.owners:
            state["point"][0] = self.owners.gather_rows(self.point.coefficients).cpu()
        return state

    def load(self, state: State, portable: bool) -> None:
        coefficients, *others = state["point"]
        if self.owners and len(coefficients) == self.samples:
            coefficients = self.owners.local_rows(coefficients)
        super().load({"point": [coefficients, *others]}, portable)
