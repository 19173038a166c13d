"""Proximal Newton on data so small that a step's time is that of its tensor calls.

It keeps a dense, centred copy of the rows, so a gradient or an exact Hessian is one product. A round is one step.
"""

import torch
from torch import Tensor

from ..._problems.forms.block import whole_block
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import centred_rows, hessian_of_rows
from ..._problems.operators.linear_loss import Evaluation
from ..._types import State
from .._on_loss import NOISE, LossRun
from .steps import FIRST_DAMPING, LEAST_IN_USE, MOST_DAMPING, adapted, make_definite, newton_step, terms_for_kernels

_MOST_NUMBERS = 2**17  # in the copy, for all outputs: it then stays in a core's cache
_MOST_FLOPS = 4e7  # in a Hessian, which then takes about as long as the calls that a sampled one would add
_CERTIFY_EVERY = 12  # rounds, for whoever watches


def is_small(samples: int, features: int, outputs: int) -> bool:
    parameters = (features + 1) * outputs
    return samples * parameters <= _MOST_NUMBERS and (samples + parameters) * parameters**2 <= _MOST_FLOPS


class SmallNewtonRun(LossRun):
    """For a smooth loss, on one process."""

    name = "Newton"

    def __init__(self, problem: Composite, seed: int) -> None:
        super().__init__(problem, seed)
        loss = problem.loss
        self._rows = centred_rows(problem.model, torch.arange(loss.size, device=loss.device), torch.float64)
        self._whole = whole_block(problem, problem.evaluation())
        self._padded = terms_for_kernels(self._whole)
        # A loss of labels is curved wherever it has a slope. Others may be straight, and send a step far away.
        self._damping = FIRST_DAMPING if loss.loss.target_kind == "real" else 0.0
        self.counters["steps"] = 0

    def _evaluation(self, parameters: Tensor) -> Evaluation:
        loss = self.problem.loss
        scores = self._rows @ parameters
        value, slopes = loss.evaluate(scores)
        return Evaluation(scores, float(value + loss.constant), self._rows.T @ slopes, loss.imbalance(slopes))

    def round(self) -> None:
        problem = self.problem
        block = self._whole
        block.parameters = problem.parameters
        block.known = known = problem.evaluation()

        damping = problem.constant.damping(self._damping) if self._damping > LEAST_IN_USE else None
        matrix = hessian_of_rows(problem.loss, self._rows, known.scores, damping=damping)
        make_definite(matrix, block, problem.constant.curvature, self._damping)
        step = newton_step(matrix, self._padded, block, 0.0, self.random)
        self.counters["steps"] += 1

        length = 1.0
        block.parameters = step.proposal
        block.known = self._evaluation(step.proposal)
        if not step.suffices(known, block.known):
            length = self.step_length(known, self._rows @ step.change, step.slope, step.rise, step.bend)
            block.parameters = torch.lerp(problem.parameters, step.proposal, length)
            block.known = self._evaluation(block.parameters)
        block.store_in(problem)
        self._damping = adapted(self._damping, length)

        has_moved = length > 0 and bool(step.change.any())
        self.stalled = not has_moved and (step.fall <= 0 or self._damping >= MOST_DAMPING)
        self._foretold = self.foretold_gap(block)
        if block.terms.free_count(block.parameters[:-1].numel()):  # which that leaves out
            self._foretold = max(self._foretold, step.fall)
        if step.fall <= NOISE * (known.value - problem.floor):
            self._foretold = 0.0  # certify now: no more can be gained

    def due(self) -> bool:
        return self._foretold <= self.goal or self.rounds % _CERTIFY_EVERY == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"newton": [self._damping, 1.0]}  # as `NewtonRun`, which may resume it

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping = state.get("newton", [self._damping])[0]
        if self.rounds:  # by the same products as before, so that the bits are the same
            known = self._evaluation(self.problem.parameters)
            self.problem.move(self.problem.parameters, known.scores, known)
