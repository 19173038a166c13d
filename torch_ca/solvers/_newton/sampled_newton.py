"""Proximal Newton on an explicit Hessian, made from a sample of the rows and corrected by BFGS updates.

Rows are sampled by curvature times leverage (Xu, Yang, Roosta, Ré and Mahoney, 2016), so a rare feature is not missed.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import hessian, sample_rows
from ..._problems.operators.linear_loss import Evaluation, LinearLoss
from ..._types import State
from .._block_solver import minimise
from .._on_loss import NOISE, LossRun

ROWS_EACH = 12  # sampled rows for each parameter, at least; the Hessian then errs by about a half in some direction
_FLOPS_A_PASS = 40  # of a matrix product, in the time that a pass takes for one entry and output
_MOST_STEPS = 8  # on one Hessian
_FIRST_DAMPING, _LEAST_DAMPING = 0.5, 1e-10  # as `ConstantModel.damping` takes it


class NewtonRun(LossRun):
    name = "Newton"

    def __init__(self, problem: Composite, seed: int, most: int, sampled: bool) -> None:
        super().__init__(problem, seed)
        self._most, self._sampled = max(1, most // problem.loss.outputs - 1), sampled
        self.limit *= min(20, -(-len(problem.parameters) // self._most))
        self._damping = _FIRST_DAMPING
        self._boost = 1.0  # on the sample's size
        self.counters["steps"] = 0

    def _hessian(self, model: LinearLoss, scores: Tensor) -> tuple[Tensor, int]:
        """And how many steps it is worth, by what it cost beside a pass."""
        problem, size = self.problem, (model.width + 1) * model.loss.outputs
        samples, row_entries = problem.data.shape[0], max(1.0, model.data.entries / problem.data.shape[0])
        row_cost = size**2 if model.loss.outputs > 1 or not model.matrix.sparse else _FLOPS_A_PASS * row_entries**2 / 2
        in_a_pass = _FLOPS_A_PASS * samples * (row_entries + 20 * model.loss.outputs) / row_cost
        count = int(self._boost * max(ROWS_EACH * size, in_a_pass / 2, 2000)) if self._sampled else samples
        damping = problem.constant.damping(self._damping) if self._damping > 1e-7 else None
        importance = model.mean_curvature(scores, damping)
        if count < samples / 1.5:
            importance = importance.mul_(problem.leverage)
        rows, factors = sample_rows(model, importance, min(count, samples), self.random())
        steps = 1 if self.full_precision else min(_MOST_STEPS, 1 + int(2 * min(count, samples) / in_a_pass))
        return hessian(model, scores, rows, factors, damping), max(steps, 3 * (count < samples))

    def _proposal(self, matrix: Tensor, terms: Terms, parameters: Tensor, gradient: Tensor) -> Tensor:
        values, slopes = parameters.flatten().clone(), gradient.flatten().clone()
        if terms.is_unconstrained:
            l2 = terms.fields[L2]
            values -= substitute(factorise(matrix + torch.diag(l2), 1e-15), slopes + l2 * values)
            if self.problem.loss.coupled:  # the optimum sums to zero over the classes, which a weak penalty hardly asks
                by_class = values.view_as(parameters)
                by_class -= by_class.mean(1, keepdim=True)
        else:
            minimise(matrix, terms, values, slopes, 0.0 if self.full_precision else 1e-8, self.random())
        return self.problem.comm.agree(values.view_as(parameters))[0]

    def round(self) -> None:
        problem, outputs = self.problem, self.problem.loss.outputs
        known = problem.evaluation()
        features = self.chosen_features(known.gradient, self._most)
        model, (rows, terms) = self.restricted(features), self.rows_of(features)
        parameters, known = (
            problem.parameters[rows],
            Evaluation(known.scores, known.value, known.gradient[rows], known.imbalance),
        )
        complete = int(parameters.count_nonzero()) == int(
            problem.parameters.count_nonzero()
        )  # no feature in use is left out
        matrix, steps = self._hessian(model, known.scores)
        scatter = torch.cat([problem.scatter[features], problem.scatter.new_tensor([problem.constant.weight])])
        typical = problem.constant.curvature * scatter.repeat_interleave(outputs)
        # The relative part serves the shift of all classes, which the loss ignores.
        matrix.diagonal().mul_(1 + 1e-10 * problem.loss.coupled).add_(typical, alpha=1e-6 * self._damping)
        padded, falls, moved = terms.with_free(parameters[:-1].numel(), outputs), [], False
        padded = replace(padded, table=padded.table.contiguous())  # as the coordinate kernels read it
        for _ in range(steps):
            proposal = self._proposal(matrix, padded, parameters, known.gradient)
            step = proposal - parameters
            before, after = parameters[:-1].reshape(-1), proposal[:-1].reshape(-1)
            slope, rise, bend = problem.comm.agree_on(
                float(known.gradient.flatten() @ step.flatten()),
                float(terms.rise(before, after)),
                float((terms.fields[L2] * (after - before).square()).sum()),
            )
            self.counters["steps"] = self.counters["steps"] + 1
            falls.append(-slope - rise)
            length, reached = self._advance(model, known, proposal if complete else None, step, slope, rise, bend)
            self._damping = _adapted(self._damping, length)
            if not length:
                break
            moved |= bool(step.any())
            _correct(matrix, length * step.flatten(), (reached.gradient - known.gradient).flatten())
            parameters, known = torch.lerp(parameters, proposal, length), reached
            excess = known.value - problem.floor
            ahead = falls[-1] * min(1.0, falls[-1] / falls[-2] if len(falls) > 1 and falls[-2] > 0 else 1.0)
            gap = self.foretold_gap(terms, parameters[:-1].reshape(-1), known.gradient[:-1].reshape(-1), excess)
            (self._foretold,) = problem.comm.agree_on(max(gap, ahead if terms.free_count(len(before)) else 0.0))
            if (
                self._foretold <= self.inner_goal
                or length < 0.5
                or (len(falls) > 1 and falls[-1] > 0.5 * falls[-2])
                or falls[-1] <= NOISE * excess
            ):
                break
        if len(falls) > 2 and falls[-1] > 0.3 ** (len(falls) - 1) * falls[0]:  # slow, so the sample was too small
            self._boost *= 1.5
        whole = len(rows) == len(problem.parameters)
        problem.move(
            problem.comm.agree(problem.parameters.index_copy(0, rows, parameters))[0],
            known.scores,
            known if whole else None,
        )
        tightened = problem.tighten(falls[-1] / 4, self.goal)
        self._foretold = math.inf if tightened else self._foretold if whole else max(self._foretold, self.whole_gap())
        self.stalled = not (moved or tightened) and (falls[-1] <= 0 or self._damping >= 1e3)

    def _advance(
        self,
        model: LinearLoss,
        known: Evaluation,
        proposal: Tensor | None,
        step: Tensor,
        slope: float,
        rise: float,
        bend: float,
    ) -> tuple[float, Evaluation]:
        """The step's length, and the loss there. A full step, the usual case, takes one pass."""
        if proposal is not None and model.loss.loss.smooth:
            trial = model.evaluate(proposal)
            if trial.value - known.value + rise <= 0.1 * (slope + rise) + NOISE * abs(known.value):
                return 1.0, trial
            change = trial.scores - known.scores
        else:
            change = model.scores(step)
        length = self.step_length(known.scores, change, known.value, slope, rise, bend)
        return length, model.evaluate(step, torch.add(known.scores, change, alpha=length)) if length else known

    def due(self) -> bool:
        return self._foretold <= self.goal or self.rounds % (3 if self.full_precision else 8) == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"newton": [self._damping, self._boost]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping, self._boost = state.get("newton", [_FIRST_DAMPING, 1.0])


def _adapted(damping: float, length: float) -> float:
    if length < 0.3:
        return min(1e3, max(damping, 1e-4) * min(30, 0.5 / (length + 1e-9)))
    return max(damping / (3 if damping > 1e-3 else 10), _LEAST_DAMPING) if length == 1 else damping


def _correct(matrix: Tensor, step: Tensor, change: Tensor) -> None:
    """The BFGS update, so that matrix·step = change. It is skipped where the two disagree wildly, as noise does."""
    product = matrix @ step
    modelled, seen = float(step @ product), float(step @ change)
    if modelled > 0 and 0.05 < seen / modelled < 20 and float(change @ change / seen) < 20 * float(matrix.trace()):
        matrix.addr_(product, product, alpha=-1 / modelled).addr_(change, change, alpha=1 / seen)
