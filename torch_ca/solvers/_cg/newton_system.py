"""Newton's equations H·d = −∇P, solved by conjugate gradients on products with the Hessian.

A product takes one all-reduce. Where features have owners it takes an exchange each way, and an iteration takes one
short sum more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problems.forms.composite import Composite
from .hessian_preconditioners import BlockDiagonal
from .recurrence import Recurrence

_MOST_PRODUCTS = 500  # the most products with the Hessian for one step
_FAR_BELOW = 0.1  # an output's residual counts as at least this fraction of its goal, lest it make up for the others'
_LEAST_GAIN = 0.1  # a step aims at no more than this fraction of the gap that it starts from
# The gap is watched once the predicted decrease is within this many times the goal. Earlier, that would only cost time.
_NEAR = 10


class Solved(NamedTuple):
    step: Tensor  # shaped as the parameters
    products: int


class HessianProducts:
    """The objective's Hessian at the problem's point. Vectors are shaped as the parameters."""

    def __init__(self, problem: Composite, curvature: Tensor, message_dtype: torch.dtype) -> None:
        """Fix the Hessian at the problem's point. `curvature` is the diagonal of each sample's Hessian."""
        self._model = problem.model
        self._l2 = problem.l2
        self._message_dtype = message_dtype
        self._dtype = problem.product_dtype
        self._curvature = curvature.to(self._dtype)
        self._coupled = problem.loss.hessian(problem.scores) if problem.loss.coupled else None

    def _local_product(self, vector: Tensor, float32: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Over this rank's rows, return the features times the forces, their sum, and their sum with the scores."""
        model = self._model
        scores = model.scores(vector.to(self._dtype), float32)
        forces = self._curvature * scores if self._coupled is None else self._coupled(scores[:, :, None])[:, :, 0]
        bend = (forces * scores).sum() if model.space.is_split else forces.new_zeros(())
        return model.matrix.correlate(forces).double(), forces.sum(0, dtype=torch.float64), bend

    def times(self, vector: Tensor) -> Tensor:
        """Return H·vector, if every rank holds all features."""
        own, totals, _ = self._local_product(vector, float32=False)
        # It is centred before it is rounded, since a large mean would cancel the digits that are sent.
        product = self._model.comm.total(self._model.centred(own, totals).to(self._message_dtype))
        return torch.addcmul(product, self._l2, vector)

    def with_curvature(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return H·vector and vector·H·vector. With owners, `vector` is first rounded, in place, as it will be sent."""
        model = self._model
        if not model.space.is_split:
            product = self.times(vector)
            return product, product.flatten() @ vector.flatten()
        vector.copy_(vector.to(self._message_dtype))
        own, totals, bend = self._local_product(vector, float32=self._message_dtype == torch.float32)
        penalised = self._l2 * vector
        numbers = torch.cat([totals, (bend + penalised.flatten() @ vector.flatten())[None]])
        sums, numbers = model.space.reduce(own, numbers, self._message_dtype)
        return model.centred(sums, numbers[:-1]).add_(penalised), numbers[-1]


class _SmoothedRecurrence(Recurrence):
    """Conjugate gradients with minimal residual smoothing (Zhou and Walker, 1994), for one problem.

    The iterates minimise the objective's model. But the gap after a step is a norm of its residual, which swings while
    they resolve the directions that only a weak penalty curves. So a running average of the iterates is kept as well,
    whose weights minimise that norm.
    """

    def __init__(self, problem: Composite, residual: Tensor, preconditioner: BlockDiagonal) -> None:
        super().__init__(residual, torch.clone, problem.space)
        self._preconditioner = preconditioner
        self.size = residual.new_zeros(())
        self.step = torch.zeros_like(residual)
        self.smoothed_step = self.step
        self._least_residual: Tensor | None = None  # the smoothed step's, once smoothing has begun
        self.gap = residual.new_full((), math.inf)  # the gap after that step, if the loss were quadratic

    def begin_smoothing(self) -> None:
        if self._least_residual is None:
            self._least_residual = self.residual.flatten()
            self.smoothed_step = self.step.clone()

    def turn(self) -> Tensor:
        least = self._least_residual
        if least is None:
            preconditioned, size, _ = self._preconditioner.apply(self.residual)
        else:
            weights = self._preconditioner.gap_weights
            change = self.residual.flatten() - least
            weighted = change * weights
            own = torch.stack([(least * weights) @ least, weighted @ least, weighted @ change])
            preconditioned, size, (square, slope, bend) = self._preconditioner.apply(self.residual, own)
            weight = (-slope / bend).nan_to_num_(1.0).clamp_(0, 1)
            self._least_residual = change.mul_(weight).add_(least)
            self.smoothed_step.lerp_(self.step, weight)
            self.gap = (square + weight * (2 * slope + weight * bend)) / 2
        self.direction = preconditioned.addcmul_(self.direction, (size / self.size).nan_to_num_(0.0, 0.0, 0.0))
        self.size = size
        return self.direction

    def take(self, product: Tensor, curvature: Tensor) -> bool:
        """Step along the direction, and return whether it has any curvature."""
        length = torch.where(curvature > 0, self.size / curvature, 0.0)
        self.residual = torch.addcmul(self.residual, product, length, value=-1)
        self.step.addcmul_(self.direction, length)
        return bool(length > 0)


def _descent(problem: Composite) -> Tensor:
    """Return minus the objective's gradient."""
    return torch.addcmul(problem.evaluation().gradient, problem.l2, problem.parameters).neg_()


def solve_one(
    problem: Composite,
    hessian: HessianProducts,
    preconditioner: BlockDiagonal,
    forcing: Callable[[float], float],
    goal: float,
) -> Solved:
    """Stop once the step should bring the gap within `goal`, or the residual has fallen as `forcing` asks.

    `forcing` takes the fall that the preconditioner promises, and gives the fraction of it that may be left.
    """
    recurrence = _SmoothedRecurrence(problem, _descent(problem), preconditioner)
    first_direction = recurrence.turn()
    (square,) = problem.space.sum(preconditioner.gap_weights @ recurrence.residual.flatten().square())
    size = float(recurrence.size)
    gap = math.inf
    enough = forcing(size / 2) * size
    goal = min(goal, _LEAST_GAIN * float(square) / 2)
    is_curved = True
    has_moved = False
    products = 0
    while products < _MOST_PRODUCTS:
        if recurrence.should_stop(not is_curved or size <= enough or max(gap, size / 2) <= goal):
            break
        if size / 2 <= _NEAR * goal:
            recurrence.begin_smoothing()
        is_curved = recurrence.take(*recurrence.multiply(hessian.with_curvature))
        has_moved |= is_curved
        products += 1
        recurrence.turn()
        size, gap = torch.stack([recurrence.size, recurrence.gap]).tolist()
    if not has_moved:  # there is no curvature along the gradient, as beyond every kink
        return Solved(first_direction, products)
    return Solved(recurrence.smoothed_step if gap <= goal else recurrence.step, products)


def solve_each(
    problem: Composite, hessian: HessianProducts, precondition: Callable[[Tensor], Tensor], forcing: float
) -> Solved:
    """Solve for independent outputs, until their residuals have fallen to the fraction `forcing`."""
    recurrence = Recurrence(_descent(problem), precondition, problem.space)
    step = torch.zeros_like(recurrence.turn())
    goals = forcing * recurrence.size
    has_moved = True
    products = 0
    while products < _MOST_PRODUCTS:
        if recurrence.should_stop(not (has_moved and _is_far(recurrence.size, goals))):
            break
        length = recurrence.advance(recurrence.multiply(hessian.times))
        products += 1
        has_moved = bool(length.any())
        if has_moved:
            step.addcmul_(recurrence.direction, length)
            recurrence.turn()
    return Solved(step if step.any() else recurrence.direction, products)


def _is_far(sizes: Tensor, goals: Tensor) -> bool:
    """Return whether the residuals are above their goals, on the geometric mean. Later rounds serve the slowest."""
    return float((sizes / goals).nan_to_num(0.0).clamp(min=_FAR_BELOW).log().mean()) > 0
