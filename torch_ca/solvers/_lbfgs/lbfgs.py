"""L-BFGS with the rows left in place: one pass over each rank's rows, and one sum over the ranks, for an iteration.

A step is w ← clip(w − t·H·g), for the objective's gradient g and the memory's inverse Hessian H. With kinks or bounds
it is a two-metric method (Gafni and Bertsekas, 1984): H acts on the free coordinates, which stop at zero, and the
others take a proximal gradient step. A round starts with no memory, so it depends on the point and the seed alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compute import numbers
from ..._math.terms import L2, RADIUS
from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.operators.linear_loss import Evaluation
from ..._problems.problem import Certificate
from ..._types import State
from .._on_loss import NOISE, LossRun
from .face import Face, face_at, group_norms
from .memory import Memory
from .preconditioners import MOST_FREQUENT, FrequentBlock, Preconditioner, by_class_grams, by_diagonal, by_gram

_ITERATIONS = 100  # in a round, at most
_FIRST_ITERATIONS = 10  # where the preconditioner or the loss is renewed between rounds; they double from there
_BEFORE_CLASSES = 5  # steps, after which the chances show which classes are confused
_STEPS_TO_COME = 15  # for each so far, that a cold start's shared Gram preconditioner usually takes
_LONG_WAY = 100  # times the goal: an estimated gap that is worth a better preconditioner
_LEAST_ROUNDED = 0.03  # of the baseline: the losses of separated samples vanish, but their rounding does not
_BLOCK = 0.03  # of the whole gap, down to which a working set is solved before it is chosen again
_TRIALS = 25  # of one line search
_SUFFICIENT = 1e-4  # of the promised fall
_FLOAT32_UNTIL = 1e-6  # the gap, beside the loss, down to which float32 serves
_FLOAT32_NOISE = 1e-7  # of the loss, in float32
_FLOAT32_STANDSTILL = 1e-11  # of the loss: steps that gain no more only follow the rounding of a feature in huge units
_FLOAT32_RANGE = 1e15  # of the baseline and its inverse, within which it holds gradients
_NEAR = 30  # times the goal: the gap cannot be small before the last three falls are
_FAR = 3  # times the goal: an estimated gap that no certificate would bring within it
_LEAST_MEMORY = 5
_MOST_MEMORY = 20
_MEMORY_READS = 8  # for each remembered step, beside a pass over the data
_CERTIFY_EVERY = 4  # rounds
_DIAGONAL_TRIAL = 12  # iterations, after which the frequent features get a Hessian of their own
_FIRST_DAMPING = 0.03  # at a tenth of it, steps on a click log zigzagged
_DAMPING_STEP = 4
_MOST_CUT_SHORT = 3  # steps, beside a quarter of all, before it is raised
_FEWEST_FREQUENT = 32
_FACTOR_FLOPS = 100  # in a factorisation, in the time that a pass takes for one entry
_LEAST_CURVATURE = 1e-8  # of the constant model's: separated samples have next to none
_STILL_TO_FALL = 3  # times the last few falls, where no gradient foretells the gap
# Of a trial's length, for the next: at least, at most, and after an overflow.
_LEAST_SHRINK = 0.01
_MOST_SHRINK = 0.5
_OVERFLOW_SHRINK = 0.05


class _Step(NamedTuple):
    parameters: Tensor
    reached: Evaluation
    step: Tensor
    change: Tensor  # of the objective's gradient
    fall: float
    length: float


class QuasiNewtonRun(LossRun):
    name = "quasi-Newton"
    limit = 200
    certify_every = _CERTIFY_EVERY

    def __init__(
        self, problem: Composite, seed: int, memory: int | None, preconditioner: str, class_grams_cost: float
    ) -> None:
        """`class_grams_cost` is that of a Gram preconditioner for each class, in steps. It may be infinite."""
        super().__init__(problem, seed)
        if preconditioner == "gram" and not problem.terms.is_unconstrained:
            raise ValueError(
                "preconditioner='gram' needs an L2 penalty with no bounds. Use 'diagonal', or solver='newton'."
            )
        self._memory = memory
        self._by_gram = preconditioner == "gram"
        self._by_class = False
        # The steps of a round, after which each class gets its own. A warm start may need few more.
        self._steps_before_classes = class_grams_cost / (1 if problem.has_moved else _STEPS_TO_COME)
        if math.isfinite(class_grams_cost) and problem.has_moved:  # no step would undo a shift of all classes
            problem.move(problem.comm.agree(problem.parameters - problem.parameters.mean(1, keepdim=True))[0])
        self._float32 = problem.model.gains_by_float32 and 1 / _FLOAT32_RANGE < problem.baseline < _FLOAT32_RANGE
        self._damping = 0.0  # of the frequent features' Hessian, once the diagonal has proved too weak
        self.counters["steps"] = 0

    @property
    def iterations(self) -> int:
        return self.counters["steps"]

    def _diagonal(self, block: Block) -> Tensor:
        """The Hessian's, if all samples had the mean curvature. It is the same throughout a group."""
        problem = self.problem
        loss = self.problem.loss
        terms = block.padded_terms
        mean = problem.constant.curvature
        if (self.rounds and not loss.loss._quadratic) or not loss.loss.smooth:
            total = loss.comm.total(problem.model.mean_curvature(block.known.scores).sum())
            mean = max(float(total) / problem.constant.weight, _LEAST_CURVATURE * mean)
        diagonal = (mean * block.scatter).repeat_interleave(loss.outputs)
        if terms.groups is not None:
            diagonal = terms.group_sums(diagonal) / terms.group_sums(torch.ones_like(diagonal))
        return diagonal.masked_fill_(diagonal <= 0, mean)

    def _frequent_count(self, block: Block) -> int:
        """The features worth a Hessian of their own: as many as are factored in the time of a rank's pass, or none."""
        model = block.model
        terms = block.terms
        data = self.problem.data
        suits = model.matrix.sparse and model.features is None and not model.space.is_split and model.loss.outputs == 1
        if not (suits and terms.sparse and terms.groups is None and model.loss.loss.smooth):
            return 0
        count = min(model.width, MOST_FREQUENT, int((_FACTOR_FLOPS * data.entries / data.comm.size) ** (1 / 3)))
        return count if count >= _FEWEST_FREQUENT else 0

    def _preconditioner(self, block: Block, diagonal: Tensor) -> Preconditioner:
        if self._by_class:
            return by_class_grams(self.problem, block.known.scores, self.random())
        if self._by_gram:
            return by_gram(self.problem, block.known.scores, self.random())
        if self._damping and self._frequent_count(block):
            return FrequentBlock(block, diagonal, self._frequent_count(block), self._damping, self.random())
        return by_diagonal(self.problem, block, diagonal)

    def _memory_size(self, block: Block) -> int:
        """As long as takes a fraction of a pass to read."""
        model = block.model
        ranks = self.problem.comm.size
        held = model.space.width / ranks if model.space.is_split else model.width
        reads = model.data.entries / ranks / (held + 1)
        return self._memory or int(min(_MOST_MEMORY, max(_LEAST_MEMORY, reads / _MEMORY_READS)))

    def _most_iterations(self, block: Block) -> int:
        if not self.rounds and self._steps_before_classes <= _BEFORE_CLASSES:
            return _BEFORE_CLASSES
        if self._by_gram or not self.problem.loss.loss.smooth:
            return min(_ITERATIONS, _FIRST_ITERATIONS << min(self.rounds, 4))
        return _DIAGONAL_TRIAL if not self._damping and self._frequent_count(block) else _ITERATIONS

    def _descend(self, block: Block, goal: float, float32: bool) -> tuple[list[float], bool]:
        """Step until the block's gap should be within `goal`. Returns the falls, and whether a search failed."""
        terms = block.padded_terms
        diagonal = self._diagonal(block)
        most = self._most_iterations(block)
        precondition = self._preconditioner(block, diagonal)
        memory = Memory(self._memory_size(block), block.parameters, precondition, block.model.space)
        falls: list[float] = []
        cut_short = 0
        while len(falls) < most:
            face = face_at(terms, block.parameters.view(-1), block.known.gradient.view(-1), diagonal)
            found = self._search(block, face, memory, float32)
            if found is None and len(memory):
                memory.clear()
                found = self._search(block, face, memory, float32)
            if found is None:
                return falls, True
            block.parameters = found.parameters
            block.known = found.reached
            falls.append(found.fall)
            if sum(falls[-3:]) <= _NEAR * goal or len(falls) == most:
                self.expect(block, _STILL_TO_FALL * sum(falls[-10:]))
                if self._estimated_gap <= goal:
                    return falls, False
            if float32 and len(falls) >= 3 and sum(falls[-3:]) <= _FLOAT32_STANDSTILL * abs(block.known.value):
                return falls, True
            cut_short += found.length < 1
            if cut_short > _MOST_CUT_SHORT + len(falls) / 4 and 0 < self._damping < 1 and self._frequent_count(block):
                self._damping *= _DAMPING_STEP  # long steps between levels stop at zero, and then no longer descend
                self._estimated_gap = math.inf
                return falls, False
            memory.add(found.step, found.change, face.free)
        self._damping = self._damping or _FIRST_DAMPING
        return falls, False

    def certify(self) -> Certificate:
        """A warm start that is plainly far from the goal is spared the passes in float64."""
        problem = self.problem
        is_warm = self.rounds == 0 and self._float32 and problem.loss.loss.smooth and problem.has_moved
        if is_warm and self.whole_gap(float32=True) > _FAR * problem.resolution:
            (penalty,) = problem.space.total(problem.penalty(problem.parameters))
            problem.objective = problem.evaluation(float32=True).value + penalty
            return Certificate(problem.objective, -math.inf)
        return super().certify()

    def round(self) -> None:
        problem = self.problem
        rounded = max(problem.objective - problem.floor, _LEAST_ROUNDED * problem.baseline)
        float32 = self._float32 and self.goal >= _FLOAT32_UNTIL * rounded
        block = self.working_set(problem.evaluation(float32), problem.space.width)
        goal = self.inner_goal
        if not block.is_whole:  # the features outside keep the gap up, so the block needs only a share of it
            goal = max(goal, _BLOCK * self.whole_gap(float32))
        falls, search_failed = self._descend(block, goal, float32 and block.model.gains_by_float32)
        self.counters["steps"] += len(falls)
        self._by_class |= len(falls) >= self._steps_before_classes and self._estimated_gap > _LONG_WAY * goal
        block.store_in(problem)
        smoothing_changed = problem.tighten(_STILL_TO_FALL * sum(falls[-5:]), self.goal)
        self.stalled = not (falls or smoothing_changed or float32)
        if search_failed:
            self._float32 = False
        if smoothing_changed:
            self._estimated_gap = math.inf  # it described the old loss
        elif search_failed:
            self._estimated_gap = 0.0  # certify now: no more can be gained
        elif not block.is_whole:
            # A certificate can use the last round's gradient, unless it is in float32.
            may_be_last = self._estimated_gap <= self.goal
            self._estimated_gap = max(self._estimated_gap, self.whole_gap(float32 and not may_be_last))

    def _trial(self, block: Block, face: Face, step: Tensor, float32: bool) -> Tensor:
        terms = block.padded_terms
        values = block.parameters.view(-1)
        trial = values + step
        if face.lower is not None:
            trial.clamp_(face.lower, face.upper)
        if terms.groups is not None:  # a group that would turn round stops at zero
            trial *= (terms.group_sums(trial * values) >= 0) | (terms.fields[RADIUS] == 0)
        return block.model.space.agree(trial.to(block.model.message_precision(float32)).double())

    def _search(self, block: Block, face: Face, memory: Memory, float32: bool) -> _Step | None:
        terms = block.padded_terms
        known = block.known
        space = block.model.space
        values = block.parameters.view(-1)
        length = 1.0
        direction = memory.solve(face.gradient, face.free).neg_()
        if face.settling is not None:
            direction += face.settling
        noise = (_FLOAT32_NOISE if float32 else NOISE) * abs(known.value)
        for _ in range(_TRIALS):
            trial = self._trial(block, face, direction * length, float32)
            step = trial - values
            slope, rise = space.total(*numbers(known.gradient.view(-1) @ step, terms.rise(values, trial)))
            promised = -slope - rise
            if not promised > 0:
                length /= 3
                continue
            reached = block.model.evaluate(trial.view_as(block.parameters), None, float32)
            change = (reached.gradient - known.gradient).view(-1)
            fall = known.value - reached.value - rise
            if abs(fall) <= noise:  # the gradients still tell
                fall = promised - space.total(float(change @ step))[0] / 2
            if fall >= _SUFFICIENT * promised:
                change.addcmul_(terms.fields[L2], step)
                if terms.groups is not None:
                    turn = trial / group_norms(terms, trial) - values / group_norms(terms, values)
                    change += (terms.fields[RADIUS] * turn).nan_to_num(0.0)
                return _Step(trial.view_as(block.parameters), reached, step, change, fall, length)
            if math.isfinite(fall):
                parabola = promised / (2 * (promised - fall))  # its minimum
                length *= min(_MOST_SHRINK, max(parabola, _LEAST_SHRINK))
            else:
                length *= _OVERFLOW_SHRINK
        return None

    def state(self, portable: bool) -> State:
        classes = [self._by_class, self._steps_before_classes]
        return super().state(portable) | {"rough": self._float32, "damping": self._damping, "classes": classes}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._float32 = state.get("rough", self._float32)
        self._damping = state.get("damping", 0.0)
        if "classes" in state and math.isfinite(self._steps_before_classes):
            self._by_class, self._steps_before_classes = state["classes"]
