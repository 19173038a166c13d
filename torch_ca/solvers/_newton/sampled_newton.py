"""Proximal Newton on an explicit Hessian, made from a sample of the rows and corrected by BFGS updates.

A step minimises g·d + dᵀ·H·d/2 + penalty(w + d), and then searches along d. Rows are sampled by curvature times
leverage (Xu, Yang, Roosta, Ré and Mahoney, 2016), so a rare feature is not missed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import numbers
from ..._math.cholesky import LEAST_DAMPING, factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import ALL_UP_TO, hessian, sample_rows
from ..._problems.operators.linear_loss import Evaluation, LinearLoss
from ..._types import State
from .._block_solver import minimise
from .._on_loss import NOISE, LossRun

ROWS_EACH = 12  # sampled rows for each parameter, at least; the Hessian then errs by about a half in some direction
_FEWEST_ROWS = 2000
_FLOPS_A_PASS = 40  # of a matrix product, in the time that a pass takes for one entry and output
_LOSS_ENTRIES = 20  # entries' worth of time for the loss of one sample and output
_MOST_STEPS = 8  # on one Hessian
_FEWEST_SAMPLED_STEPS = 3  # the BFGS updates need a few to make up for the sample
_MOST_BLOCKS = 20  # a budget that holds only some features allows up to this many times the rounds
# As `ConstantModel.damping` takes it.
_FIRST_DAMPING = 0.5
_DAMPING_FLOOR = 1e-10
_NO_DAMPING_BELOW = 1e-7
_MOST_DAMPING = 1e3
_EXPECTED_RATE = 0.3  # at which steps shrink on a good Hessian; with slower ones the sample grows
_SAMPLE_GROWTH = 1.5
_SUFFICIENT = 0.1  # of the promised fall, for a full step to be taken without a search
_MOST_DISAGREEMENT = 20  # between the Hessian's curvature and a step's; more is noise
_CUT_SHORT = 0.3  # a step's length, below which the damping rises
_LEAST_RAISED = 1e-4  # the damping that it rises from, however low it had fallen
_MOST_RAISE = 30
_MATTERS = 1e-3  # a damping that still shortens the steps
_SLOW_FALL = 3  # above that
_QUICK_FALL = 10
_UNSAMPLED = 1e-6  # of its typical curvature, times the damping, for a feature that the sample has missed
_SHIFT_CURVATURE = 1e-10  # of the diagonal, for the shift of all classes, which the loss ignores
_STEP_RATIO = 1e-8  # of the first pass's progress, at which a step's own problem counts as solved
_CERTIFY_EVERY = 8  # rounds
_CERTIFY_TINY_EVERY = 3


class _Step(NamedTuple):
    proposal: Tensor
    change: Tensor  # of the parameters
    slope: float  # of the loss
    rise: float  # of the penalty
    bend: float  # its curvature


class NewtonRun(LossRun):
    name = "Newton"

    def __init__(self, problem: Composite, seed: int, most: int, sampled: bool) -> None:
        """`most` is the side of the largest Hessian."""
        super().__init__(problem, seed)
        self._most = max(1, most // problem.loss.outputs - 1)
        self._sampled = sampled
        self.limit *= min(_MOST_BLOCKS, math.ceil(len(problem.parameters) / self._most))
        self._damping = _FIRST_DAMPING
        self._boost = 1.0  # on the sample's size
        self.counters["steps"] = 0

    def _rows_in_a_pass(self, model: LinearLoss) -> float:
        """That enter a Hessian in the time of a pass over the data."""
        samples = self.problem.data.shape[0]
        outputs = model.loss.outputs
        row_entries = max(1.0, model.data.entries / samples)
        row_flops: float = ((model.width + 1) * outputs) ** 2
        if outputs == 1 and model.matrix.sparse:
            row_flops = _FLOPS_A_PASS * row_entries**2 / 2
        return _FLOPS_A_PASS * samples * (row_entries + _LOSS_ENTRIES * outputs) / row_flops

    def _hessian(self, block: Block) -> tuple[Tensor, int]:
        """And how many steps it is worth, by what it cost beside a pass."""
        problem = self.problem
        model = block.model
        scores = block.known.scores
        count = samples = problem.data.shape[0]
        in_a_pass = self._rows_in_a_pass(model)
        if self._sampled:
            wanted = max(ROWS_EACH * block.parameters.numel(), in_a_pass / 2, _FEWEST_ROWS)
            count = min(samples, int(self._boost * wanted))
        damping = problem.constant.damping(self._damping) if self._damping > _NO_DAMPING_BELOW else None
        importance = model.mean_curvature(scores, damping)
        if count < samples / ALL_UP_TO:
            importance.mul_(problem.leverage)
        matrix = hessian(model, scores, *sample_rows(model, importance, count, self.random()), damping)
        if problem.loss.coupled:
            matrix.diagonal().mul_(1 + _SHIFT_CURVATURE)
        typical = problem.constant.curvature * block.scatter.repeat_interleave(problem.loss.outputs)
        matrix.diagonal().add_(typical, alpha=_UNSAMPLED * self._damping)
        steps = 1 if self.full_precision else min(_MOST_STEPS, 1 + int(2 * count / in_a_pass))
        if count < samples:
            steps = max(steps, _FEWEST_SAMPLED_STEPS)
        return matrix, steps

    def _step(self, matrix: Tensor, padded: Terms, block: Block) -> _Step:
        parameters = block.parameters
        gradient = block.known.gradient.flatten()
        terms = block.terms
        values = parameters.flatten().clone()
        if padded.is_unconstrained:
            l2 = padded.fields[L2]
            values -= substitute(factorise(matrix + torch.diag(l2), LEAST_DAMPING), gradient + l2 * values)
            if self.problem.loss.coupled:  # the optimum sums to zero over the classes, which a weak penalty hardly asks
                by_class = values.view_as(parameters)
                by_class -= by_class.mean(1, keepdim=True)
        else:
            ratio = 0.0 if self.full_precision else _STEP_RATIO
            minimise(matrix, padded, values, gradient.clone(), ratio=ratio, random=self.random())
        (proposal,) = self.problem.comm.agree(values.view_as(parameters))
        change = proposal - parameters
        before = parameters[:-1].reshape(-1)
        after = proposal[:-1].reshape(-1)
        bend = (terms.fields[L2] * (after - before).square()).sum()
        figures = numbers(gradient @ change.flatten(), terms.rise(before, after), bend)
        return _Step(proposal, change, *self.problem.comm.agree_on(*figures))

    def _advance(self, block: Block, step: _Step, is_complete: bool) -> tuple[float, Evaluation]:
        """The step's length, and the loss there. A full step, the usual case, takes one pass.

        `is_complete` says that no feature in use is left out of the block.
        """
        model = block.model
        known = block.known
        if is_complete and model.loss.loss.smooth:
            trial = model.evaluate(step.proposal)
            allowed = _SUFFICIENT * (step.slope + step.rise) + NOISE * abs(known.value)
            if trial.value - known.value + step.rise <= allowed:
                return 1.0, trial
            change = trial.scores - known.scores
        else:
            change = model.scores(step.change)
        length = self.step_length(known, change, step.slope, step.rise, step.bend)
        if not length:
            return 0.0, known
        return length, model.evaluate(step.change, torch.add(known.scores, change, alpha=length))

    def _is_hessian_spent(self, block: Block, falls: list[float], length: float) -> bool:
        """Whether the round should end. It also foretells the gap."""
        rate = falls[-1] / falls[-2] if len(falls) > 1 and falls[-2] > 0 else 1.0
        self._foretold = self.foretold_gap(block)
        if block.terms.free_count(block.parameters[:-1].numel()):  # which that leaves out
            self._foretold = max(self._foretold, falls[-1] * min(1.0, rate))
        is_slow = length < 0.5 or (len(falls) > 1 and falls[-1] > 0.5 * falls[-2])
        is_noise = falls[-1] <= NOISE * (block.known.value - self.problem.floor)
        return self._foretold <= self.inner_goal or is_slow or is_noise

    def round(self) -> None:
        problem = self.problem
        block = self.working_set(problem.evaluation(), self._most)
        is_complete = int(block.parameters.count_nonzero()) == int(problem.parameters.count_nonzero())
        matrix, steps = self._hessian(block)
        padded = replace(block.padded_terms, table=block.padded_terms.table.contiguous())  # as the kernels read it
        falls = []
        moved = False
        for _ in range(steps):
            step = self._step(matrix, padded, block)
            self.counters["steps"] += 1
            falls.append(-step.slope - step.rise)
            length, reached = self._advance(block, step, is_complete)
            self._damping = _adapted(self._damping, length)
            if not length:
                break
            moved |= bool(step.change.any())
            _correct(matrix, length * step.change.flatten(), (reached.gradient - block.known.gradient).flatten())
            block.parameters = torch.lerp(block.parameters, step.proposal, length)
            block.known = reached
            if self._is_hessian_spent(block, falls, length):
                break
        if len(falls) > 2 and falls[-1] > _EXPECTED_RATE ** (len(falls) - 1) * falls[0]:
            self._boost *= _SAMPLE_GROWTH
        (block.parameters,) = problem.comm.agree(block.parameters)
        block.store_in(problem)
        tightened = problem.tighten(falls[-1] / 4 * max(1.0, self._damping), self.goal)  # damping hides what is left
        if tightened:
            self._foretold = math.inf  # it described the old loss
        elif not block.is_whole:
            self._foretold = max(self._foretold, self.whole_gap())
        self.stalled = not (moved or tightened) and (falls[-1] <= 0 or self._damping >= _MOST_DAMPING)

    def due(self) -> bool:
        every = _CERTIFY_TINY_EVERY if self.full_precision else _CERTIFY_EVERY
        return self._foretold <= self.goal or self.rounds % every == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"newton": [self._damping, self._boost]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping, self._boost = state.get("newton", [_FIRST_DAMPING, 1.0])


def _adapted(damping: float, length: float) -> float:
    """It rises by about as much as a step was cut short, and falls after a full step: slowly while it still matters."""
    if length < _CUT_SHORT:
        factor = min(_MOST_RAISE, 0.5 / length) if length else _MOST_RAISE
        return min(_MOST_DAMPING, max(damping, _LEAST_RAISED) * factor)
    if length < 1:
        return damping
    return max(damping / (_SLOW_FALL if damping > _MATTERS else _QUICK_FALL), _DAMPING_FLOOR)


def _correct(matrix: Tensor, step: Tensor, change: Tensor) -> None:
    """The BFGS update, so that matrix·step = change."""
    product = matrix @ step
    modelled = float(step @ product)
    seen = float(step @ change)
    agrees = modelled > 0 and 1 / _MOST_DISAGREEMENT < seen / modelled < _MOST_DISAGREEMENT
    if agrees and float(change @ change) / seen < _MOST_DISAGREEMENT * float(matrix.trace()):
        matrix.addr_(product, product, alpha=-1 / modelled).addr_(change, change, alpha=1 / seen)
