"""L-BFGS with the rows left in place: one pass over each rank's rows, and one all-reduce, for an iteration.

With kinks or bounds it is a two-metric method (Gafni and Bertsekas, 1984). A proximal gradient step says which
coordinates rest and on which side of zero the others lie; those others take the quasi-Newton step, and stop at zero.
A round starts with no memory, so it depends on the point and the seed alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import numbers
from ..._math.terms import L2, Terms
from ..._problems.forms.composite import Composite
from ..._problems.operators.linear_loss import Evaluation, LinearLoss
from ..._types import State
from .._on_loss import NOISE, LossRun
from .memory import Memory, Preconditioner, gram_preconditioner

_ITERATIONS = 100  # in a round, at most
_POWER = 0.5  # of the Hessian's diagonal, by which frequent sparse features are scaled
_LOUD = 300  # times the curvature of nearly all features: further than word counts ever spread
_BLOCK = 0.03  # of the whole gap, down to which a working set is solved before it is chosen again
_TRIALS = 25  # of one line search
_ROUGH_UNTIL = 1e-6  # the gap, beside the loss, down to which products in float32 serve


class _Face(NamedTuple):
    """The smooth piece of the objective that a point lies on."""

    gradient: Tensor  # of the objective, over the free coordinates
    free: Tensor | None = None  # 1 or 0
    settling: Tensor | None = None  # the step of the others
    lower: Tensor | None = None  # the piece's edges
    upper: Tensor | None = None


def _face(terms: Terms, values: Tensor, gradient: Tensor, diagonal: Tensor) -> _Face:
    l1, l2, _, lower, upper, radius = terms.fields
    smooth = torch.addcmul(gradient, l2, values)
    if terms.is_unconstrained:
        return _Face(smooth)
    target = terms.prox(diagonal * values - gradient, diagonal)
    kinked, side = (l1 + radius > 0) if terms.groups is None else (l1 > 0), target.sign()
    free = terms.interior(target) & ~(kinked & (values * side < 0))
    smooth.addcmul_(l1, side)
    if terms.groups is not None:
        norms = terms.group_sums(values * values).sqrt()
        heading = torch.where(
            norms > 0, values / norms, (target / terms.group_sums(target * target).sqrt()).nan_to_num(0.0)
        )
        smooth.addcmul_(radius, heading)
    weights = free.double()
    if not terms.sparse:
        return _Face(smooth.mul_(weights), weights, (target - values) * (1 - weights), lower, upper)
    lower = torch.where(free & kinked & (side > 0), lower.clamp(min=0), lower)
    upper = torch.where(free & kinked & (side < 0), upper.clamp(max=0), upper)
    return _Face(smooth.mul_(weights), weights, (target - values) * (1 - weights), lower, upper)


class QuasiNewtonRun(LossRun):
    name = "quasi-Newton"
    limit = 200

    def __init__(self, problem: Composite, seed: int, memory: int | None, preconditioner: str) -> None:
        super().__init__(problem, seed)
        if preconditioner == "gram" and not problem.terms.is_unconstrained:
            raise ValueError(
                "preconditioner='gram' needs an L2 penalty with no bounds. Use 'diagonal', or solver='newton'."
            )
        self._memory, self._by_gram = memory, preconditioner == "gram"
        self._rough = problem.model.precision(True) == torch.float32
        self.counters["steps"] = 0

    def _diagonal(self, features: Tensor, terms: Terms, scores: Tensor) -> Tensor:
        """The Hessian's, if all samples had the mean curvature. It is the same throughout a group."""
        problem, loss = self.problem, self.problem.loss
        mean = problem.constant.curvature
        if self.rounds or not loss.loss.smooth:
            total = loss.comm.total(problem.model.mean_curvature(scores).sum())
            mean = max(float(total) / problem.constant.weight, 1e-8 * mean)
        scatter = torch.cat([problem.scatter[features], problem.scatter.new_tensor([problem.constant.weight])])
        diagonal = (mean * scatter).repeat_interleave(loss.outputs)
        if terms.groups is not None:
            diagonal = terms.group_sums(diagonal) / terms.group_sums(torch.ones_like(diagonal))
        return diagonal.masked_fill_(diagonal <= 0, mean)

    def _preconditioner(self, terms: Terms, diagonal: Tensor, values: Tensor, scores: Tensor) -> Preconditioner:
        if self._by_gram:
            return gram_preconditioner(self.problem, scores, self.random())
        total = diagonal + terms.fields[L2]
        if terms.groups is not None:  # a short group bends sharply
            total += (
                (terms.fields[-1] / terms.group_sums(values * values).sqrt())
                .nan_to_num(0.0, 0.0)
                .clamp(max=1e3 * total)
            )
        if terms.is_quadratic and self.problem.data.local.sparse:
            # Full scaling scatters the eigenvalues that the penalty has clustered (Hsia, Chiang and Lin, 2018), so
            # frequent features are scaled half way. Those that stand far above the rest are in other units.
            outputs = self.problem.loss.outputs
            sample = total[:-outputs][:: max(1, len(total) // 4096)]
            base, loud = sample.median(), _LOUD * sample.quantile(0.98)
            total = torch.where(total > base, total * (base / total.clamp(max=loud)) ** _POWER, total)
        return total.reciprocal().mul

    def _size(self, model: LinearLoss) -> int:
        """Of the memory: as long as takes a fraction of a pass to read."""
        passes = model.data.entries / self.problem.comm.size / (model.width + 1)
        return self._memory or int(min(20, max(5, passes / 8)))

    def round(self) -> None:
        problem, outputs = self.problem, self.problem.loss.outputs
        rough = self._rough and self.goal >= _ROUGH_UNTIL * (problem.objective - problem.floor)
        known = problem.evaluation(rough)
        features = self.chosen_features(known.gradient, len(problem.parameters))
        model, (rows, terms) = self.restricted(features), self.rows_of(features)
        whole, parameters = len(rows) == len(problem.parameters), problem.parameters[rows]
        goal = self.inner_goal
        if not whole:  # the features outside keep the gap up, so the block needs only a share of it
            goal = max(goal, _BLOCK * self.whole_gap(rough))
            known = Evaluation(known.scores, known.value, known.gradient[rows], known.imbalance)
        padded = terms.with_free(parameters[:-1].numel(), outputs)
        diagonal = self._diagonal(features, padded, known.scores)
        memory = Memory(
            self._size(model), parameters, self._preconditioner(padded, diagonal, parameters.view(-1), known.scores)
        )
        face = _face(padded, parameters.view(-1), known.gradient.view(-1), diagonal)
        most = (
            min(_ITERATIONS, 10 << min(self.rounds, 4))
            if self._by_gram or not problem.loss.loss.smooth
            else _ITERATIONS
        )
        falls: list[float] = []
        while len(falls) < most:
            found = self._search(model, padded, parameters, known, face, memory, rough)
            if found is None and len(memory):
                memory.clear()
                found = self._search(model, padded, parameters, known, face, memory, rough)
            if found is None:
                break
            parameters, known, step, change, fall = found
            memory.add(step, change, face.free)
            face = _face(padded, parameters.view(-1), known.gradient.view(-1), diagonal)
            falls.append(fall)
            if sum(falls[-3:]) <= 30 * goal or len(falls) == most:  # the gap cannot be small before the steps are
                gap = self.foretold_gap(
                    terms, parameters[:-1].view(-1), known.gradient[:-1].view(-1), known.value - problem.floor
                )
                unpenalised = 3 * sum(falls[-10:]) if terms.free_count(parameters[:-1].numel()) else 0.0
                (self._foretold,) = problem.comm.agree_on(max(gap, unpenalised))
                if self._foretold <= goal:
                    break
        self.counters["steps"] += len(falls)
        problem.move(
            parameters if whole else problem.parameters.index_copy(0, rows, parameters),
            known.scores,
            known if whole else None,
        )
        tightened = problem.tighten(3 * sum(falls[-5:]), self.goal)
        self.stalled = not (falls or tightened or rough)
        self._rough &= found is not None
        self._foretold = (
            math.inf
            if tightened
            else 0.0
            if found is None
            else self._foretold
            if whole
            else max(self._foretold, self.whole_gap(rough))
        )

    def _search(
        self,
        model: LinearLoss,
        terms: Terms,
        parameters: Tensor,
        known: Evaluation,
        face: _Face,
        memory: Memory,
        rough: bool,
    ) -> tuple[Tensor, Evaluation, Tensor, Tensor, float] | None:
        """The next point and the loss there; the step and the change of gradient; and the objective's fall."""
        comm, values, length = self.problem.comm, parameters.view(-1), 1.0
        direction = memory.solve(face.gradient, face.free).neg_()
        direction = direction if face.settling is None else direction.add_(face.settling)
        noise = (1e-7 if rough else NOISE) * abs(known.value)
        for _ in range(_TRIALS):
            trial = torch.add(values, direction, alpha=length)
            if face.lower is not None:
                trial.clamp_(face.lower, face.upper)
            if terms.groups is not None:  # a group that would turn round stops at zero
                trial *= (terms.group_sums(trial * values) >= 0) | (terms.fields[-1] == 0)
            (trial,) = comm.agree(trial)
            step = trial - values
            slope, rise = comm.agree_on(*numbers(known.gradient.view(-1) @ step, terms.rise(values, trial)))
            if not slope + rise < 0:
                length /= 3
                continue
            reached = model.evaluate(trial.view_as(parameters), None, rough)
            change, fall = (reached.gradient - known.gradient).view(-1), known.value - reached.value - rise
            if abs(fall) <= noise:  # the gradients still tell
                (fall,) = comm.agree_on(-slope - rise - float(change @ step) / 2)
            if fall >= -1e-4 * (slope + rise):
                change.addcmul_(terms.fields[L2], step)
                if terms.groups is not None:
                    headings = [(v / terms.group_sums(v * v).sqrt()) for v in (values, trial)]
                    change += (terms.fields[-1] * (headings[1] - headings[0])).nan_to_num(0.0)
                return trial.view_as(parameters), reached, step, change, fall
            shorter = (slope + rise) / (2 * (slope + rise + fall))  # the parabola's minimum
            length *= min(0.5, max(shorter, 0.01)) if math.isfinite(fall) else 0.05
        return None

    def due(self) -> bool:
        return self._foretold <= self.goal or self.rounds % 4 == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"rough": self._rough}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._rough = state.get("rough", self._rough)
