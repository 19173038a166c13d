"""L-BFGS with the rows left in place: one pass over each rank's rows, and one sum over the ranks, for an iteration.

A step is w ← clip(w − t·H·g), for the objective's gradient g and the memory's inverse Hessian H. With kinks or bounds
it is a two-metric method (Gafni and Bertsekas, 1984): H acts on the free coordinates, which stop at zero, and the
others take a proximal gradient step. A round starts with no memory, so it depends on the point and the seed alone.

Ranks that may round differently, as GPUs do, each evaluate the loss at their own trial point. The all-reduce of the
gradient carries rank 0's point, and all go on from that.
"""

import math
from collections.abc import Callable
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
from .._on_loss import LEAST_ROUNDED, NOISE, LossRun
from .face import Face, face_at, group_norms
from .memory import Memory
from .preconditioners import MOST_FREQUENT, FrequentBlock, Preconditioner, by_class_grams, by_diagonal, by_gram

# The length of a round, in iterations.
_ITERATIONS = 100  # the longest round
# The first round, if the preconditioner or the loss is renewed between rounds. Later ones double.
_FIRST_ITERATIONS = 10
_CERTIFY_EVERY = 4  # rounds
# The end of a round.
_NEAR = 30  # the gap is estimated only once the last three decreases are within this many times the goal
_FAR = 3  # no certificate could meet the goal if the estimated gap is this many times above it
# Where the gradient gives no estimate, the gap is taken as this many times the last few decreases.
_REMAINING_DECREASE = 3
_BLOCK = 0.03  # a working set is solved to this fraction of the whole gap before it is chosen again
# The line search.
_TRIALS = 25
_ARMIJO = 1e-4  # the fraction of the predicted decrease that a step must achieve
_LEAST_SHRINK = 0.01  # the least factor on a trial's length, for the next trial
_MOST_SHRINK = 0.5
_OVERFLOW_SHRINK = 0.05
_MOST_SEARCHED = 0.9  # a trial that rounding alone has failed is shortened too
# Mixed precision.
_FLOAT32_UNTIL = 1e-6  # the gap, relative to the loss, down to which float32 serves
# The loss counts as at least this fraction of the baseline: separated samples' losses vanish, but their rounding does
# not.
_FLOAT32_NOISE = 1e-7  # the relative error of a loss in float32
# Steps that gain less than this fraction of the loss only follow the rounding of a feature in huge units.
_FLOAT32_STANDSTILL = 1e-11
_FLOAT32_RANGE = 1e15  # float32 holds the gradients if the baseline is between this and its inverse
# The number of stored pairs.
_LEAST_MEMORY = 5
_MOST_MEMORY = 20
_MEMORY_READS = 8  # reads of a vector that each pair costs, to be set against a pass over the data
# The preconditioners.
_LEAST_CURVATURE = 1e-8  # relative to the constant model's curvature: separated samples have next to none
_BEFORE_CLASSES = 5  # steps, after which the probabilities show which classes are confused
# From a cold start, the shared Gram preconditioner usually takes this many more for each step so far.
_STEPS_TO_COME = 15
_LONG_WAY = 100  # an estimated gap of this many times the goal is worth a better preconditioner
_DIAGONAL_TRIAL = 12  # iterations, after which the frequent features get a Hessian of their own
_FEWEST_FREQUENT = 32
_FACTOR_FLOPS = 100  # a factorisation does this many in the time that a pass takes for one entry
# The frequent features' Hessian starts with this damping; at a tenth of it, steps on a click log zigzagged.
_FIRST_DAMPING = 0.03
_DAMPING_STEP = 4
_MOST_SHORTENED = 3  # the damping is raised once the line search has shortened this many steps, plus a quarter of all


class _Trial(NamedTuple):
    """What a line search knows of a point before it evaluates the loss there."""

    length: float
    predicted: float  # the objective's decrease, if the loss were linear
    penalty_rise: float
    trials_left: float


class _Step(NamedTuple):
    parameters: Tensor
    reached: Evaluation
    step: Tensor
    change: Tensor  # the change in the objective's gradient
    decrease: float  # the objective's decrease
    length: float
    earlier_gap: float  # rank 0's estimate for the point before the step


class QuasiNewtonRun(LossRun):
    name = "quasi-Newton"
    limit = 200
    certify_every = _CERTIFY_EVERY

    def __init__(
        self, problem: Composite, seed: int, memory: int | None, preconditioner: str, class_grams_cost: float
    ) -> None:
        """Start the run. `class_grams_cost` is the cost in steps of a Gram matrix for each class, or infinity."""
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
        self._damping = 0.0  # the frequent features' Hessian has one, once the diagonal has proved too weak
        self.counters["steps"] = 0

    @property
    def iterations(self) -> int:
        return self.counters["steps"]

    def _diagonal(self, block: Block) -> Tensor:
        """Return the Hessian's diagonal if all samples had the mean curvature. It is the same throughout a group."""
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
        """Count the features that get a Hessian of their own: as many as are factored in the time of one pass."""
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
        """Return the number of stored pairs: by default, as many as are read in a fraction of a pass over the data."""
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
        """Step until the block's gap should be within `goal`. Returns each decrease, and whether a search failed."""
        terms = block.padded_terms
        space = block.model.space
        diagonal = self._diagonal(block)
        most = self._most_iterations(block)
        precondition = self._preconditioner(block, diagonal)
        memory = Memory(self._memory_size(block), block.parameters, precondition, space)
        decreases: list[float] = []
        shortened = 0
        own_gap = math.inf  # this rank's estimate, where agreeing on one would take a collective
        while len(decreases) < most:
            face = face_at(terms, block.parameters.view(-1), block.known.gradient.view(-1), diagonal)
            found = self._search(block, face, memory, float32, own_gap)
            if found is None and len(memory):
                memory.clear()
                found = self._search(block, face, memory, float32, own_gap)
            if found is None:
                return decreases, True
            block.parameters = found.parameters
            block.known = found.reached
            decreases.append(found.decrease)
            recent = sum(decreases[-3:])
            is_near = recent <= _NEAR * goal
            if len(decreases) == most or (is_near and (found.earlier_gap <= goal or not space.copies_may_differ)):
                self.expect(block, _REMAINING_DECREASE * sum(decreases[-10:]))
                if self._estimated_gap <= goal:
                    return decreases, False
            if is_near and space.copies_may_differ:
                with space.agreeing():
                    own_gap = self.estimate_gap(block)
            if float32 and len(decreases) >= 3 and recent <= _FLOAT32_STANDSTILL * abs(block.known.value):
                return decreases, True
            shortened += found.length < 1
            overshoots = shortened > _MOST_SHORTENED + len(decreases) / 4
            if overshoots and 0 < self._damping < 1 and self._frequent_count(block):
                self._damping *= _DAMPING_STEP  # long steps between levels stop at zero, and then no longer descend
                self._estimated_gap = math.inf
                return decreases, False
            memory.add(found.step, found.change, face.free)
        self._damping = self._damping or _FIRST_DAMPING
        return decreases, False

    def certify(self) -> Certificate:
        """Certify the point. A warm start that is plainly far from the goal is spared the passes in float64."""
        problem = self.problem
        is_warm = self.rounds == 0 and self._float32 and problem.loss.loss.smooth and problem.has_moved
        if is_warm and self.whole_gap(float32=True) > _FAR * problem.resolution:
            return self._unproved(float32=True)
        return super().certify()

    def round(self) -> None:
        problem = self.problem
        rounded = max(problem.objective - problem.floor, LEAST_ROUNDED * problem.baseline)
        float32 = self._float32 and self.goal >= _FLOAT32_UNTIL * rounded
        block = self.working_set(problem.evaluation(float32), problem.space.width)
        goal = self.inner_goal
        if not block.is_whole:  # the features outside keep the gap up, so the block need only reach a fraction of it
            goal = max(goal, _BLOCK * self.whole_gap(float32))
        decreases, search_failed = self._descend(block, goal, float32 and block.model.gains_by_float32)
        self.counters["steps"] += len(decreases)
        self._by_class |= len(decreases) >= self._steps_before_classes and self._estimated_gap > _LONG_WAY * goal
        block.store_in(problem)
        if block.model.space.copies_may_differ:  # the scores are of each rank's own point, so they prove nothing
            problem.move(problem.parameters)
        smoothing_changed = problem.tighten(_REMAINING_DECREASE * sum(decreases[-5:]), self.goal)
        self.stalled = not (decreases or smoothing_changed or float32)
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

    def _projected(self, block: Block, face: Face, step: Tensor, float32: bool) -> Tensor:
        """Return the point after `step`, projected onto the face."""
        terms = block.padded_terms
        values = block.parameters.view(-1)
        point = values + step
        if face.lower is not None:
            point.clamp_(face.lower, face.upper)
        if terms.groups is not None:  # a group that would reverse its direction stops at zero
            point *= (terms.group_sums(point * values) >= 0) | (terms.fields[RADIUS] == 0)
        return point.to(block.model.message_precision(float32)).double()

    def _next_trial(
        self, block: Block, point_at: Callable[[float], Tensor], length: float, trials_left: float
    ) -> tuple[Tensor, _Trial]:
        """Shorten a step until its projection is a descent direction, or no trials are left. It reads no data."""
        values = block.parameters.view(-1)
        while True:
            point = point_at(length)
            own = block.known.gradient.view(-1) @ (point - values), block.padded_terms.rise(values, point)
            slope, rise = numbers(*block.model.space.sum(*own))
            trials_left -= 1
            if -slope - rise > 0 or not trials_left:
                return point, _Trial(length, -slope - rise, rise, trials_left)
            length /= 3

    def _search(self, block: Block, face: Face, memory: Memory, float32: bool, own_gap: float) -> _Step | None:
        """Backtrack along the quasi-Newton direction. Rank 0's trial and its `own_gap` ride on each evaluation."""
        terms = block.padded_terms
        known = block.known
        space = block.model.space
        values = block.parameters.view(-1)
        direction = memory.solve(face.gradient, face.free).neg_()
        if face.settling is not None:
            direction += face.settling
        noise = (_FLOAT32_NOISE if float32 else NOISE) * abs(known.value)

        def point_at(length: float) -> Tensor:
            return self._projected(block, face, direction * length, float32)

        length = 1.0
        trials_left: float = _TRIALS
        while trials_left:
            point, trial = self._next_trial(block, point_at, length, trials_left)
            if not (trial.predicted > 0 or space.copies_may_differ):
                return None
            with space.agreeing([point], [*trial, own_gap]) as agreed:
                reached = block.model.evaluate(point.view_as(block.parameters), None, float32)
            length, predicted, rise, trials_left, earlier_gap = agreed
            if not predicted > 0:
                return None
            step = point - values
            change = (reached.gradient - known.gradient).view(-1)
            decrease = known.value - reached.value - rise
            if abs(decrease) <= noise:  # it is lost in the loss's rounding, so take it from the gradients
                decrease = predicted - space.total(float(change @ step))[0] / 2
            if decrease >= _ARMIJO * predicted:
                change.addcmul_(terms.fields[L2], step)
                if terms.groups is not None:
                    turn = point / group_norms(terms, point) - values / group_norms(terms, values)
                    change += (terms.fields[RADIUS] * turn).nan_to_num(0.0)
                return _Step(point.view_as(block.parameters), reached, step, change, decrease, length, earlier_gap)
            length *= self._shortening(block, step, reached, _Trial(*agreed[:4]), decrease)
        return None

    def _shortening(self, block: Block, step: Tensor, reached: Evaluation, trial: _Trial, decrease: float) -> float:
        """Return the factor on a `step` that has failed."""
        terms = block.padded_terms
        space = block.model.space
        if not math.isfinite(decrease):
            return _OVERFLOW_SHRINK
        if terms.is_unconstrained and block.model.loss.loss.smooth and not space.copies_may_differ:
            # The step is straight, so its scores show the loss all along it. A parabola would misjudge a loss that is
            # flat at first and then steep, as on separated samples.
            (bend,) = space.total(float((terms.fields[L2] * step) @ step))
            slope = -trial.predicted - trial.penalty_rise
            change = reached.scores - block.known.scores
            return min(_MOST_SEARCHED, self.step_length(block.known, change, slope, trial.penalty_rise, bend))
        minimum = trial.predicted / (2 * (trial.predicted - decrease))  # of the interpolating parabola
        return min(_MOST_SHRINK, max(minimum, _LEAST_SHRINK))

    def state(self, portable: bool) -> State:
        classes = [self._by_class, self._steps_before_classes]
        return super().state(portable) | {"rough": self._float32, "damping": self._damping, "classes": classes}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._float32 = state.get("rough", self._float32)
        self._damping = state.get("damping", 0.0)
        if "classes" in state and math.isfinite(self._steps_before_classes):
            self._by_class, self._steps_before_classes = state["classes"]
