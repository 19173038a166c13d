"""The dual of ‖w‖²/2 + Σ cost·loss, over the samples: aᵀ·K·a/2 + g(a), for a linear model or a kernel.

An intercept adds the constraint Σ a = 0. It is met by the method of multipliers: a penalty augmentation·(Σ a)²/2, and a
multiplier that `recentre` updates. The multiplier and the penalty's slope together are the intercept, and live in
`correction[0]`; so the gradient is the model's score on each sample.
"""

from functools import cached_property

from torch import Tensor

from ..._compute import backend, numbers
from ..._matrix import Data
from ..._types import State
from ..certificates.dual_side import DRIFT, Balance
from ..certificates.whitening import EPSILON
from ..operators.design import Design
from ..operators.kernel import KernelQuadratic
from ..operators.quadratic import Quadratic
from ..problem import Answer, Certificate, Problem
from ..samples import ConstantModel, SampleLoss

# The augmentation adds up these multiples of a sample's mean curvature, and of the penalty over the total weight.
_OF_CURVATURE = 0.1
_OF_PENALTY = 10


def answer_with_own_duals(data: Data, answer: Answer, keeps_dual: bool) -> Answer:
    """Return `answer`, with the duals of all ranks gathered only if the caller keeps them."""
    assert answer.own_dual is not None
    if keeps_dual or data.comm.size == 1:
        return Answer(answer.coefficients, answer.intercept, data.gather_rows(answer.own_dual))
    return answer


def augmentation_for(squares: float, ridge: float, weight: float) -> float:
    """Return an augmentation too small to spoil the steps, yet able to move the intercept when the costs are tiny.

    `squares` is the weighted sum of the samples' squared norms.
    """
    return (_OF_CURVATURE * squares + _OF_PENALTY * ridge) / weight


class Dual(Problem):
    form = "dual"

    def __init__(
        self,
        quadratic: Quadratic,
        loss: SampleLoss,
        constant: ConstantModel,
        *,
        ridge: float,
        scale: float,
        owners: Data | None = None,
    ) -> None:
        """Set up the dual of scale·(loss + ridge·‖w‖²/2). `quadratic` has a basis if there is an intercept.

        `quadratic` and `loss` cover all samples on every rank. Given `owners`, they cover just this rank's rows of it.
        """
        terms = loss.dual_terms(ridge)
        assert terms is not None
        super().__init__(quadratic, terms, scale * ridge, owners.comm if owners else None)
        self.owners = owners
        self._across = loss.comm
        self.keeps_dual = True
        self._intercept = quadratic.basis is not None
        self.baseline = constant.baseline / ridge
        self.point.correction[0] = constant.intercept[0]
        self.samples = owners.shape[0] if owners else self.size
        self._norms = quadratic.curvature.sqrt()
        # Centred ridge meets the constraint by itself.
        if self._intercept and (owners or not loss.loss._quadratic):
            squares = quadratic.curvature.sum() if loss.weights is None else loss.weights @ quadratic.curvature
            augmentation = augmentation_for(float(self._across.total(squares)), ridge, constant.weight)
            (self.augmentation,) = self.comm.agree_on(augmentation)
            self.quadratic = quadratic.augmented(self.augmentation)

    @cached_property
    def norms(self) -> Tensor:
        return self.quadratic.rounding_norms if isinstance(self.quadratic, KernelQuadratic) else self._norms

    def start_at(self, answer: Answer) -> None:
        point = self.point
        design = self.quadratic
        dual = answer.duals_of(self.owners) if self.owners else answer.dual
        if dual is None or len(dual) != self.size:
            return
        dual = dual.to(design.device)
        change = design.move(design.origin(), self.terms.clip(dual))
        point.coefficients = change.coefficients
        point.shared_vector, correction = self._across.sum(change.shared_vector, change.correction)
        point.correction += correction
        if isinstance(design, Design) and design.shift is not None and self.augmentation:
            point.correction[0] = (
                answer.intercept.to(dual).sum() + design.shift @ answer.coefficients.to(dual).flatten()
            )

    def answer(self) -> Answer:
        design = self.quadratic
        point = self.point
        dual = point.coefficients.clone()
        intercept = point.correction[0].clone()
        if not isinstance(design, Design):
            return Answer(dual, intercept, dual)
        weights = design.gather_shared_vector(point.shared_vector).clone()
        if design.mean is not None and design.shift is not None:
            weights += point.correction[1] * design.mean
            intercept -= design.shift @ weights
        weights, intercept = self.comm.agree(weights, intercept)
        if self.owners is None:
            return Answer(weights, intercept, dual)
        return answer_with_own_duals(self.owners, Answer(weights, intercept, own_dual=dual), self.keeps_dual)

    def certify(self) -> Certificate:
        point = self.point
        loops = backend(self.point.coefficients)
        design = self.quadratic
        if not self.owners:
            point.coefficients, point.correction = self.comm.agree(point.coefficients, point.correction)
        dual = point.coefficients
        self.gradient = design.evaluate(point)[0]
        is_centred = isinstance(design, Design) and design.basis is not None
        mean_score = dual @ design.basis[:, 1] if is_centred and design.basis is not None else design.zeros()
        *sums, multiplier, slope, mean_square = numbers(
            dual @ self.gradient, (self.norms * dual).square().sum(), mean_score, *point.correction, design.core[0, 0]
        )
        sums.append(loops.conjugate(self.terms, self.gradient, 1.0))
        balance = Balance(self.terms, dual) if self._intercept else None
        product, size, offset, loss, *balancing = self._across.sum_numbers(*sums, *(balance.sums if balance else ()))
        # K·a is the gradient less `offset`, the intercept of the centred features.
        excess = balancing[0] if balance else 0.0
        offset += multiplier
        if is_centred:
            offset += slope * (mean_square - self.augmentation)
        norm = max(0.0, product - offset * excess) / 2
        self.objective = norm + loss
        change = balance.change(balancing) if balance else None
        if change is None:
            (penalty,) = self._across.sum_numbers(loops.penalty(self.terms, dual))
        else:
            own = numbers(self.gradient @ change, self._norms @ change.abs())
            penalty, rise, length = self._across.sum_numbers(loops.penalty(self.terms, dual + change), *own)
            norm += rise + offset * excess + length**2 / 2  # at least the balanced point's
        # The error in a linear model's weights is squared in ‖w‖². That in a kernel matrix is not.
        epsilon = EPSILON if isinstance(design, KernelQuadratic) else DRIFT**2
        return Certificate(self.objective, -norm - penalty, epsilon * size)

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
