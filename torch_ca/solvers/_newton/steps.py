"""One proximal Newton step on a given Hessian, and the damping that follows from how the last one went."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compute import numbers
from ..._math.cholesky import LEAST_DAMPING, factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.forms.block import Block
from ..._problems.operators.linear_loss import Evaluation
from .._block_solver import minimise
from .._on_loss import LEAST_ROUNDED, NOISE

# Strengths of the damping, as `ConstantModel.damping` takes them.
FIRST_DAMPING = 0.5
LEAST_IN_USE = 1e-7  # a damping below it is left out
MOST_DAMPING = 1e3
_DAMPING_FLOOR = 1e-10
_CUT_SHORT = 0.3  # the damping rises after a step shorter than this
_LEAST_RAISED = 1e-4  # the damping that it rises from, however low it had fallen
_MOST_RAISE = 30
_MATTERS = 1e-3  # a damping above this still shortens the steps
_SLOW_FALL = 3  # after a full step, such a damping is divided by this
_QUICK_FALL = 10

_SUFFICIENT = 0.1  # a full step that achieves this fraction of its predicted decrease is taken without a search
_SHIFT_CURVATURE = 1e-10  # this fraction of the diagonal curves the shift of all classes, which the loss ignores
_UNSEEN = 1e-6  # each feature gains this times the damping times its typical curvature, in case no curved row has it


class Step(NamedTuple):
    proposal: Tensor
    change: Tensor  # the change in the parameters
    slope: float  # the loss's derivative along the step
    rise: float  # the penalty's change over the step
    bend: float  # the penalty's curvature along the step

    @property
    def fall(self) -> float:
        """The objective's decrease, to first order in the loss."""
        return -self.slope - self.rise

    def suffices(self, before: Evaluation, after: Evaluation, baseline: float) -> bool:
        """Say whether the full step has achieved enough of its predicted decrease, as far as rounding shows."""
        noise = NOISE * max(abs(before.value), LEAST_ROUNDED * baseline)
        return after.value - before.value + self.rise <= -_SUFFICIENT * self.fall + noise


def terms_for_kernels(block: Block) -> Terms:
    """Return the terms of all the block's parameters, with the table stored row by row."""
    return replace(block.padded_terms, table=block.padded_terms.table.contiguous())


def make_definite(matrix: Tensor, block: Block, curvature: float, damping: float) -> None:
    """Give a little curvature to the directions that a Hessian may lack. `curvature` is a typical sample's."""
    loss = block.model.loss
    if loss.coupled:
        matrix.diagonal().mul_(1 + _SHIFT_CURVATURE)
    matrix.diagonal().add_(block.scatter.repeat_interleave(loss.outputs), alpha=_UNSEEN * damping * curvature)


def newton_step(
    matrix: Tensor, padded: Terms, block: Block, ratio: float, random: Callable[[], np.random.Generator]
) -> Step:
    """Minimise g·d + dᵀ·matrix·d/2 + penalty(w + d). With kinks or bounds, `ratio` is as `minimise` takes it."""
    parameters = block.parameters
    comm = block.model.comm
    gradient = block.known.gradient.flatten()
    values = parameters.flatten().clone()
    if padded.is_unconstrained:
        l2 = padded.fields[L2]
        values -= substitute(factorise(matrix + torch.diag(l2), LEAST_DAMPING), gradient + l2 * values)
        if block.model.loss.coupled:  # the optimum sums to zero over the classes, which a weak penalty hardly asks
            by_class = values.view_as(parameters)
            by_class -= by_class.mean(1, keepdim=True)
    else:
        minimise(matrix, padded, values, gradient.clone(), ratio=ratio, random=random())
    (proposal,) = comm.agree(values.view_as(parameters))
    change = proposal - parameters
    before = parameters[:-1].reshape(-1)
    after = proposal[:-1].reshape(-1)
    bend = (block.terms.fields[L2] * (after - before).square()).sum()
    figures = numbers(gradient @ change.flatten(), block.terms.rise(before, after), bend)
    return Step(proposal, change, *comm.agree_on(*figures))


def adapted(damping: float, length: float) -> float:
    """Return the damping after a step of this `length`.

    It rises by about as much as the step was cut short. It falls after a full step: slowly, while it still matters.
    """
    if length < _CUT_SHORT:
        factor = min(_MOST_RAISE, 0.5 / length) if length else _MOST_RAISE
        return min(MOST_DAMPING, max(damping, _LEAST_RAISED) * factor)
    if length < 1:
        return damping
    return max(damping / (_SLOW_FALL if damping > _MATTERS else _QUICK_FALL), _DAMPING_FLOOR)
