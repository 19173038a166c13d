"""The dual of ‖w‖²/2 + Σ cost·loss, over the samples: aᵀ·K·a/2 + g(a), for a linear model or a kernel.

An intercept adds the constraint Σ a = 0. It is met by the method of multipliers: a penalty augmentation·(Σ a)²/2, and a
multiplier that `recentre` updates. The multiplier and the penalty's slope together are the intercept, and live in
`correction[0]`; so the gradient is the model's score on each sample.
"""

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute import backend, numbers
from ..._math.terms import Terms
from ..._matrix import Data
from ..._types import State
from ..certificates.whitening import EPSILON
from ..operators.design import Design
from ..operators.quadratic import Quadratic
from ..problem import Answer, Certificate, Problem
from ..samples import ConstantModel, SampleLoss

DRIFT = 30 * EPSILON  # of the weights from Σ a·x, beside the terms of that sum, after a thousand updates of each


def _summed(comm: Communicator, values: list[float]) -> list[float]:
    return comm.total(torch.tensor(values, dtype=torch.float64)).tolist()


def dual_bound(
    terms: Terms, duals: Tensor, intercept: bool, comm: Communicator, sums: list[float]
) -> tuple[list[float], float, float, Tensor | None]:
    """Make Σ a = 0, as an intercept demands, by shrinking the heavier sign, off the bounds if that is enough.

    Returns `sums` over the ranks, what Σ a was, g at the balanced point, and the change to it if there is one.
    """
    signed, change, excess = [duals.clamp(min=0), duals.clamp(max=0)] if intercept else [], None, 0.0
    inner = terms.interior(duals).double() if intercept and not terms.entropy else torch.zeros_like(duals)
    if terms.entropy:  # none is at a bound, and a few take up the change for a fraction of a pass
        inner[::8] = 1.0
    own = [total for part in signed for total in (part.sum(), part @ inner)]
    totals = numbers(*own) if own else [backend(duals).penalty(terms, duals)]
    found = _summed(comm, [*sums, *totals])
    sums, totals = found[: len(sums)], found[len(sums) :]
    if not intercept:
        return sums, 0.0, totals[0], None
    if excess := totals[0] + totals[2]:
        heavy, (everywhere, inside) = signed[excess < 0], totals[2 * (excess < 0) :][:2]
        change = (
            heavy * inner * (-excess / inside) if abs(inside) >= 2 * abs(excess) else heavy * (-excess / everywhere)
        )
    penalty = backend(duals).penalty(terms, duals if change is None else duals + change)
    return sums, excess, _summed(comm, [penalty])[0], change


def answer_with_own_duals(data: Data, answer: Answer, keeps_dual: bool) -> Answer:
    """The duals of all ranks are gathered only for a caller that needs them."""
    assert answer.own_dual is not None
    if keeps_dual or data.comm.size == 1:
        return Answer(answer.coefficients, answer.intercept, data.gather_rows(answer.own_dual))
    return answer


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

    def start_at(self, answer: Answer) -> None:
        point, design = self.point, self.quadratic
        dual = answer.duals_of(self.owners) if self.owners else answer.dual
        if dual is None or len(dual) != self.size:
            return
        dual = dual.to(design.device)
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
        weights, intercept = self.comm.agree(weights, intercept)
        if self.owners is None:
            return Answer(weights, intercept, dual)
        return answer_with_own_duals(self.owners, Answer(weights, intercept, own_dual=dual), self.keeps_dual)

    def certify(self) -> Certificate:
        point, loops, design = self.point, backend(self.point.coefficients), self.quadratic
        if not self.owners:
            point.coefficients, point.correction = self.comm.agree(point.coefficients, point.correction)
        dual, self.gradient = point.coefficients, design.evaluate(point)[0]
        centred = isinstance(design, Design) and design.basis is not None
        mean_score = dual @ design.basis[:, 1] if centred and design.basis is not None else design.zeros()
        *sums, multiplier, slope, square = numbers(
            dual @ self.gradient, (self._norms * dual).square().sum(), mean_score, *point.correction, design.core[0, 0]
        )
        (product, size, offset, loss), excess, penalty, change = dual_bound(
            self.terms, dual, self._intercept, self._across, [*sums, loops.conjugate(self.terms, self.gradient, 1.0)]
        )
        if self._intercept:  # K·a is the gradient less this: the intercept of the centred features
            offset += multiplier + centred * slope * (square - self.augmentation)
        norm = max(0.0, product - offset * excess) / 2
        self.objective = norm + loss
        if change is not None:  # at least the balanced point's
            slope, length = self._across.total(
                torch.stack([self.gradient @ change, self._norms @ change.abs()])
            ).tolist()
            norm += slope + offset * excess + length**2 / 2
        return Certificate(self.objective, -norm - penalty, DRIFT**2 * size)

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
