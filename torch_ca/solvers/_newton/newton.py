"""Proximal Newton on an explicit Hessian, made from a sample of the rows and corrected by BFGS updates.

A step minimises g·d + dᵀ·H·d/2 + penalty(w + d), and then searches along d. Rows are sampled by curvature times
leverage (Xu, Yang, Roosta, Ré and Mahoney, 2016), so a rare feature is not missed.
"""

import math

import torch
from torch import Tensor

from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import ALL_UP_TO, hessian, sample_rows
from ..._problems.operators.linear_loss import Evaluation, LinearLoss
from ..._types import State
from .._on_loss import LossRun
from .steps import (
    FIRST_DAMPING,
    LEAST_IN_USE,
    MOST_DAMPING,
    Step,
    adapted,
    make_definite,
    newton_step,
    terms_for_kernels,
)

ROWS_EACH = 12  # sampled rows for each parameter, at least; the Hessian then errs by about a half in some direction
_FEWEST_ROWS = 2000
_FLOPS_A_PASS = 40  # a matrix product does this many in the time that a pass takes for one entry and output
_LOSS_ENTRIES = 20  # entries' worth of time for the loss of one sample and output
_MOST_STEPS = 8  # the most steps on one Hessian
_FEWEST_SAMPLED_STEPS = 3  # the BFGS updates need a few to make up for the sample
_MOST_BLOCKS = 20  # a budget that holds only some features allows up to this many times the rounds
_EXPECTED_RATE = 0.3  # steps shrink by this factor on a good Hessian. If they shrink more slowly, the sample grows
_SAMPLE_GROWTH = 1.5
# A step that is cut to this length has run along a direction that the sample missed, such as the difference of two
# nearly equal features. Damping would not find it, so the sample grows instead.
_MISLED = 0.1
_MISLED_GROWTH = 10
_MOST_DISAGREEMENT = 20  # a step whose curvature differs from the Hessian's by a larger factor is taken for noise
_STEP_RATIO = 1e-8  # a step's own problem is solved once a pass makes this fraction of the first one's progress
_CERTIFY_EVERY = 8  # rounds


class NewtonRun(LossRun):
    name = "Newton"
    certify_every = _CERTIFY_EVERY

    def __init__(self, problem: Composite, seed: int, most: int, sampled: bool) -> None:
        """Start the run. `most` is the order of the largest Hessian."""
        super().__init__(problem, seed)
        self._most = max(1, most // problem.loss.outputs - 1)
        self._sampled = sampled
        self.limit *= min(_MOST_BLOCKS, math.ceil(len(problem.parameters) / self._most))
        # A smooth loss of labels is curved wherever it has a slope, so its exact Hessian needs no damping. Other losses
        # may be straight there, and a sample of rows may miss a direction. Either would send a step far away.
        is_safe = problem.loss.loss.smooth and problem.loss.loss.target_kind != "real"
        self._damping = 0.0 if is_safe and problem.data.shape[0] <= _FEWEST_ROWS else FIRST_DAMPING
        self._boost = 1.0  # a factor on the sample's size
        self.counters["steps"] = 0

    @property
    def iterations(self) -> int:
        return self.counters["steps"]

    def _rows_in_a_pass(self, model: LinearLoss) -> float:
        """Return how many rows can be added to a Hessian in the time of one pass over the data."""
        samples = self.problem.data.shape[0]
        outputs = model.loss.outputs
        row_entries = max(1.0, model.data.entries / samples)
        row_flops: float = ((model.width + 1) * outputs) ** 2
        if outputs == 1 and model.matrix.sparse:
            row_flops = _FLOPS_A_PASS * row_entries**2 / 2
        return _FLOPS_A_PASS * samples * (row_entries + _LOSS_ENTRIES * outputs) / row_flops

    def _hessian(self, block: Block) -> tuple[Tensor, int, bool]:
        """Return the block's Hessian, how many steps its cost is worth, and whether it is from a sample."""
        problem = self.problem
        model = block.model
        scores = block.known.scores
        count = samples = problem.data.shape[0]
        in_a_pass = self._rows_in_a_pass(model)
        if self._sampled:
            wanted = max(ROWS_EACH * block.parameters.numel(), in_a_pass / 2, _FEWEST_ROWS)
            count = min(samples, int(self._boost * wanted))
        damping = problem.constant.damping(self._damping) if self._damping > LEAST_IN_USE else None
        if samples <= _FEWEST_ROWS:
            rows = torch.arange(len(scores), device=scores.device)
            factors = model.loss.zeros(len(rows)).add_(1.0)
        else:
            importance = model.mean_curvature(scores, damping)
            if count < samples / ALL_UP_TO:
                importance.mul_(problem.leverage)
            rows, factors = sample_rows(model, importance, count, self.random())
        matrix = hessian(model, scores, rows, factors, damping)
        make_definite(matrix, block, problem.constant.curvature, self._damping)
        steps = 1 if self.full_precision else min(_MOST_STEPS, 1 + int(2 * count / in_a_pass))
        if count < samples:
            steps = max(steps, _FEWEST_SAMPLED_STEPS)
        return matrix, steps, count < samples

    def _advance(self, block: Block, step: Step, is_complete: bool) -> tuple[float, Evaluation]:
        """Return the step's length, and the loss there. A full step, the usual case, takes one pass.

        `is_complete` says that no feature in use is left out of the block.
        """
        model = block.model
        known = block.known
        if is_complete and model.loss.loss.smooth:
            trial = model.evaluate(step.proposal)
            if step.suffices(known, trial, self.problem.baseline):
                return 1.0, trial
            change = trial.scores - known.scores
        else:
            change = model.scores(step.change)
        length = self.step_length(known, change, step.slope, step.rise, step.bend)
        if not length:
            return 0.0, known
        return length, model.evaluate(step.change, torch.add(known.scores, change, alpha=length))

    def _is_hessian_spent(self, block: Block, falls: list[float], length: float, steps: int) -> bool:
        """Update the estimate of the gap, and say whether the round should end.

        A Hessian serves for `steps` steps, and for a smooth loss for more, while they shrink as on a good one.
        """
        rate = falls[-1] / falls[-2] if len(falls) > 1 and falls[-2] > 0 else 1.0
        is_quick = rate < _EXPECTED_RATE and steps > 1 and block.model.loss.loss.smooth
        # A quick step costs one pass, and correcting the dual point several.
        self.expect(block, falls[-1] * min(1.0, rate), may_correct=not is_quick)
        is_slow = length < 0.5 or (len(falls) > 1 and falls[-1] > 0.5 * falls[-2])
        return self._estimated_gap <= self.inner_goal or is_slow or (len(falls) >= steps and not is_quick)

    def round(self) -> None:
        problem = self.problem
        block = self.working_set(problem.evaluation(), self._most)
        is_complete = int(block.parameters.count_nonzero()) == int(problem.parameters.count_nonzero())
        matrix, steps, is_sample = self._hessian(block)
        padded = terms_for_kernels(block)
        ratio = 0.0 if self.full_precision else _STEP_RATIO
        falls = []
        moved = False
        for _ in range(_MOST_STEPS):
            step = newton_step(matrix, padded, block, ratio, self.random)
            self.counters["steps"] += 1
            falls.append(step.fall)
            length, reached = self._advance(block, step, is_complete)
            is_misled = is_sample and length < _MISLED and problem.loss.loss.smooth
            if not is_misled:
                self._damping = adapted(self._damping, length)
            if not length:
                break
            moved |= bool(step.change.any())
            _correct(matrix, length * step.change.flatten(), (reached.gradient - block.known.gradient).flatten())
            block.parameters = torch.lerp(block.parameters, step.proposal, length)
            block.known = reached
            if self._is_hessian_spent(block, falls, length, steps):
                break
        if is_misled:
            self._boost *= _MISLED_GROWTH
        elif len(falls) > 2 and falls[-1] > _EXPECTED_RATE ** (len(falls) - 1) * falls[0]:
            self._boost *= _SAMPLE_GROWTH
        (block.parameters,) = problem.comm.agree(block.parameters)
        block.store_in(problem)
        tightened = problem.tighten(falls[-1] / 4 * max(1.0, self._damping), self.goal)  # damping hides what is left
        if tightened:
            self._estimated_gap = math.inf  # it described the old loss
        elif not block.is_whole:
            self._estimated_gap = max(self._estimated_gap, self.whole_gap())
        self.stalled = not (moved or tightened) and (falls[-1] <= 0 or self._damping >= MOST_DAMPING)

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"newton": [self._damping, self._boost]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping, self._boost = state.get("newton", [FIRST_DAMPING, 1.0])


def _correct(matrix: Tensor, step: Tensor, change: Tensor) -> None:
    """Apply the BFGS update, so that matrix·step = change, unless the two disagree too much."""
    product = matrix @ step
    modelled = float(step @ product)
    seen = float(step @ change)
    agrees = modelled > 0 and 1 / _MOST_DISAGREEMENT < seen / modelled < _MOST_DISAGREEMENT
    if agrees and float(change @ change) / seen < _MOST_DISAGREEMENT * float(matrix.trace()):
        matrix.addr_(product, product, alpha=-1 / modelled).addr_(change, change, alpha=1 / seen)
