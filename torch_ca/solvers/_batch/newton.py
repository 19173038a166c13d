"""Minimise a loss plus a penalty for each of a batch of tasks.

A round is a damped Newton step on the free coefficients, with a line search for each system. With a ridge penalty and
fewer rows than features, the step is taken in the span of the rows. If the penalty has kinks or bounds, proximal
gradient steps first choose the free coefficients. A loss with kinks is smoothed by the method of multipliers, so that
the fit is still exact. `Tasks` says what a system is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..._problems.forms.tasks import Optimum, Tasks
from ..._problems.operators.free_hessian import FreeHessian
from ..._problems.operators.task_features import Span
from ..._problems.problem import Answer, Certificate
from ..._problems.task_loss import SmoothedTaskLoss, TaskLoss
from .._run import Driven
from .._stopping import SLACK
from .proximal_gradient import ProximalGradient

_FIRST_STEPS = 15  # proximal gradient steps in the first round. They cost about as much as a Newton step
_MORE_STEPS = 5  # each later round takes this many more, since a hard problem needs a long run of momentum
_MOST_STEPS = 100
_ACCURACY = 0.03  # the relative residual of an iterative Newton solve. Its step can lower the gap a thousandfold
_SUFFICIENT = 1e-4  # Armijo's constant: the fraction of the predicted decrease that a step must achieve
_LEVEL = 0.1  # a line search ends once the slope has fallen to this fraction of its value at the start
_SHORTENING = 0.4  # the factor on the length of a projected step, after each failed trial
_MOST_TRIALS = 12  # a line search gives up after this many trials, and the damping rises instead
_AFTER_FAILURE = 100.0  # the factor on the damping after a failed line search
_FIRST_DAMPING = 1e-6  # the damping is relative to the Hessian's diagonal at the start
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e6
# The least damping without a ridge, relative to the current diagonal. A singular factor would ignore the part of the
# gradient that lies in its null space.
_LEAST_WITHOUT_RIDGE = 1e-9
_NOISE = 1e-14  # a relative change in an objective that rounding could explain
# This many rounds in a row that gain only noise are a stall. Until then they may still shrink the gradient, on which
# the gap depends.
_IDLE_ROUNDS = 3
_SETTLED = 1e-12  # at this relative gap, the set of free coefficients is taken to be right
_FINISHING_ROUNDS = 4  # the most extra rounds to settle that set. One or two nearly always do
# The smoothed problem counts as solved once Newton's decrement is below this fraction of the multipliers' proximal
# term. The smoothing is then what limits progress.
_SOLVED = 0.3
_NARROWING = 0.3  # the factor on the smoothed loss's width, at each update of the multipliers
_WIDENING = 1000.0  # the factor on the narrowest width, once rounding stalls the fit
_NARROWEST = 1e-6  # the least width, relative to the first. The multipliers lose as many digits


class BatchRun(Driven):
    """Newton's method under way on a batch of tasks, each of which the driver sees as one output.

    Objectives are reported above the `floors`, which are the least values that the tasks' losses could take. After the
    run, `optimum` and `model` hold all the tasks' answers.
    """

    name = "batched Newton"
    form = "primal"
    scale = 1.0
    limit = 500

    def __init__(self, whole: Tasks, start: Tensor | None) -> None:
        """Start at the parameters `start`, laid out as in `TaskFeatures`, or at the constant model if it is None."""
        super().__init__(seed=0)
        self._whole = whole
        true = whole.loss
        true.check(torch.zeros_like(true.targets), thoroughly=True)
        self._loss: TaskLoss = true if true.loss.smooth else SmoothedTaskLoss.of(true)
        self._span: Span | None
        self._problem, self._span = whole.in_span or (whole, None)
        self._start_at_constant()
        self._is_open = self._baselines[:, None, None] > 0
        self._slopes: Tensor | None = None  # the last smoothed loss's slopes: a dual point for the true loss
        self._idle = 0
        if not whole.is_quadratic:
            self._typical = self._typical_curvature()
            self._damping = torch.full_like(self._values, _FIRST_DAMPING)
            self._squares = self._problem.features.squares(true.weights)
        if not whole.terms.is_unconstrained:
            self._gradient_steps = ProximalGradient(whole, self._squares, self._typical)
        if isinstance(self._loss, SmoothedTaskLoss):
            self._narrowest = _NARROWEST * self._loss.width
            self._has_widened = False
        self._is_warm = start is not None
        if start is not None:
            self._start_at(start)
        elif whole.is_quadratic:  # one step solves it, so no certificate need come before
            self.step()

    def _move(self, parameters: Tensor, scores: Tensor, values: Tensor | None = None) -> None:
        self._parameters, self._scores = parameters, scores
        self._values = self._problem.objectives(self._loss, parameters, scores) if values is None else values
        vars(self).pop("_descent", None)

    @cached_property
    def _descent(self) -> Tensor:
        """Minus the objective's gradient, for the free parameters."""
        problem = self._problem
        of_loss = problem.features.correlate(self._loss.slopes(self._scores))
        return of_loss.add_(problem.penalty.gradient(self._parameters)).neg_()

    def _start_at_constant(self) -> None:
        """Move to zero coefficients, or as near as the bounds allow. That model's objective is the baseline."""
        problem = self._problem
        true = problem.loss
        parameters = true.targets.new_zeros(*true.targets.shape[:2], problem.features.width)
        if problem.has_intercept:
            parameters[..., -1:] = true.best_intercepts()
        parameters = problem.penalty.extended.clip(parameters) if problem.terms.boxed else parameters
        self._move(parameters, problem.features.scores(parameters))
        values = self._values if self._loss is true else problem.objectives(true, parameters, self._scores)
        self._constants = values.sum((1, 2))
        if not math.isfinite(self._constants.sum()):
            raise ValueError(f"{true.loss!r} is not finite at the model with zero coefficients. Check y and offset.")
        floors = torch.minimum(true.floors(self._scores), self._constants)
        self._baselines = self._constants - floors
        self.floors = floors
        if problem.has_intercept and true.loss._trusted and true.offset is None and not problem.terms.boxed:
            # Where the intercepts explain all targets, what is left is rounding.
            self._baselines *= torch.ne(*true.extremes).flatten(1).any(1)
        if true.loss.minimum is None and floors.isinf().any():  # the baseline is what a step on each row would gain
            squares = (true.slopes(self._scores).square() / true.weights).nan_to_num_(0.0)
            gains = problem.by_system(squares) / (2 * self._typical_curvature())
            self._baselines = gains.sum((1, 2))
            self.floor = -math.inf
            self.floors = torch.zeros_like(floors)

    def _typical_curvature(self) -> Tensor:
        """Return each system's mean curvature. Where that is zero, use the slope's size, which gives steps near 1."""
        by_system = self._problem.by_system
        outputs = self._scores.shape[1] if self._problem.is_one_system else 1
        if isinstance(self._loss, SmoothedTaskLoss):
            return by_system(1 / self._loss.width) / outputs
        curvature = self._loss.curvature(self._scores).diagonal.expand_as(self._scores)
        typical = by_system(curvature) / outputs
        typical = typical.where(typical > 0, by_system(self._loss.slopes(self._scores).abs()))
        return typical.where(typical > 0, 1.0)

    def _start_at(self, start: Tensor) -> None:
        """Move to `start`, except in the systems where the constant model is better."""
        start = self._whole.penalty.extended.clip(start)
        if self._span is not None:
            start = self._span.reduced(start.where(self._span.inverse_ridge == 0, start * self._whole.penalty.l2))
        scores = self._problem.features.scores(start)
        self._take(start, scores, self._problem.objectives(self._loss, start, scores) < self._values)

    def _take(self, parameters: Tensor, scores: Tensor, which: Tensor) -> None:
        self._move(parameters.where(which, self._parameters), scores.where(which, self._scores))

    def round(self) -> None:
        before = self._values
        noise = _NOISE * before.abs()
        if not self._problem.terms.is_unconstrained:
            steps = min(_MOST_STEPS, _FIRST_STEPS + _MORE_STEPS * self.rounds)
            parameters, scores = self._gradient_steps.descend(self._loss, self._parameters, self._scores, steps)
            is_lower = self._problem.objectives(self._loss, parameters, scores) <= before + noise
            self._take(parameters, scores, is_lower & self._is_open)
        decrement = self._newton_step()
        if isinstance(self._loss, SmoothedTaskLoss):
            self._move_multipliers(self._loss, decrement)
        self._idle = 0 if ((self._values - before).abs() > noise).any() else self._idle + 1
        if self._idle < _IDLE_ROUNDS:
            return
        self._idle = 0
        if isinstance(self._loss, SmoothedTaskLoss) and not self._has_widened:
            # The multipliers are now nearly right, so a wider smoothing has the same optimum, with less rounding.
            self._has_widened = True
            self._narrowest = _WIDENING * self._narrowest
            self._loss = replace(self._loss, width=self._loss.width.maximum(self._narrowest))
            self._move(self._parameters, self._scores)
        elif self._span is not None:
            self._leave(self._span)
        else:
            self.stalled = True

    def _newton_step(self) -> Tensor:
        """Take a damped Newton step. Return each system's decrement, which is twice the full step's predicted gain."""
        problem, loss, parameters = self._problem, self._loss, self._parameters
        penalty = problem.penalty
        descent = self._descent
        if problem.is_quadratic:
            hessian = problem.constant_hessian
        else:
            curvature = loss.curvature(self._scores)
            is_ridged = problem.terms.strongly_convex and not problem.terms.free_count(1)
            least = 0.0 if is_ridged else _LEAST_WITHOUT_RIDGE * problem.by_system(curvature.diagonal)
            damped = penalty.curvature(parameters, (self._damping * self._typical + least) * self._squares)
            hessian = FreeHessian(problem.features, curvature, damped, penalty.free(parameters))
        step = hessian.solve(descent, _ACCURACY).values.nan_to_num_(0.0, 0.0, 0.0).mul_(self._is_open)
        decrement = problem.by_system(step * descent)
        is_straight = problem.terms.is_unconstrained
        excess = self._search_line(step, decrement) if is_straight else self._search_projected(step, descent)
        if not problem.is_quadratic:
            raised = self._damping.clamp(min=_FIRST_DAMPING) * excess
            self._damping = torch.where(excess > 1, raised, self._damping / 10).clamp_(_LEAST_DAMPING, _MOST_DAMPING)
        return decrement

    def _gains_enough(self, values: Tensor, promised: Tensor | float) -> Tensor:
        return values <= self._values + _NOISE * self._values.abs() - _SUFFICIENT * promised

    def _search_line(self, step: Tensor, decrement: Tensor) -> Tensor:
        """Take the whole `step` where it gains enough, and otherwise minimise the objective along it.

        Return the factor on each system's damping, which is 1 after a success. Backtracking is avoided because, on a
        piecewise quadratic loss, it stops before rows cross into their curved piece. The next Hessian would then miss
        those rows too.
        """
        problem, loss = self._problem, self._loss
        change = problem.features.scores(step)
        lengths = torch.ones_like(decrement)
        parameters, scores = self._parameters + step, self._scores + change
        values = problem.objectives(loss, parameters, scores)
        is_done = self._gains_enough(values, decrement)
        if is_done.all():
            self._move(parameters, scores, values)
            return torch.ones_like(values)

        # Newton's method on the slope along the line, within a bracket.
        penalty_slope = problem.by_system(problem.penalty.gradient(self._parameters) * step)
        penalty_bend = problem.by_system(problem.penalty.gradient(step) * step)
        lower, upper = torch.zeros_like(lengths), lengths
        for _ in range(_MOST_TRIALS):
            slope = problem.by_system(loss.slopes(scores) * change) + penalty_slope + lengths * penalty_bend
            is_done |= slope.abs() <= _LEVEL * decrement
            if is_done.all():
                break
            lower, upper = lengths.where(slope < 0, lower), upper.where(slope < 0, lengths)
            bend = problem.by_system(loss.curvature(scores).times(change) * change) + penalty_bend
            trial = lengths - slope / bend
            trial = trial.where((lower < trial) & (trial < upper), (lower + upper) / 2)
            lengths = lengths.where(is_done, trial)
            scores = torch.addcmul(self._scores, lengths, change)
        parameters = torch.addcmul(self._parameters, lengths, step)
        is_lower = self._gains_enough(problem.objectives(loss, parameters, scores), 0.0)
        self._take(parameters, scores, is_lower)
        return torch.where(is_done & is_lower, 1.0, _AFTER_FAILURE)

    def _search_projected(self, step: Tensor, descent: Tensor) -> Tensor:
        """Backtrack along `step`, with coefficients stopped at kinks and bounds. Return the factor on the damping."""
        problem = self._problem
        start = self._parameters
        lengths = torch.ones_like(self._values)
        for _ in range(_MOST_TRIALS):
            trial = problem.penalty.stopped_at_kinks(torch.addcmul(start, lengths, step), start)
            scores = problem.features.scores(trial)
            promised = problem.by_system((trial - start).mul_(descent)).clamp_(min=0)
            is_enough = self._gains_enough(problem.objectives(self._loss, trial, scores), promised)
            if is_enough.all():
                break
            lengths = lengths.where(is_enough, _SHORTENING * lengths)
        self._take(trial, scores, is_enough)
        return 1 / lengths

    def _move_multipliers(self, loss: SmoothedTaskLoss, decrement: Tensor) -> None:
        """Update the multipliers and narrow the smoothing, in each system whose smoothed problem is nearly solved."""
        duals = loss.duals(self._scores)
        self._slopes = -duals * loss.weights
        is_solved = self._is_open & (decrement <= _SOLVED * self._problem.by_system(loss.moved(duals)))
        self._loss = loss.recentred(duals, is_solved, torch.maximum(_NARROWING * loss.width, self._narrowest))
        self._move(self._parameters, self._scores)

    def _leave(self, span: Span) -> None:
        """Go on in the features' own coordinates, instead of in the span of the rows.

        This follows a stall. The rows' Gram matrix has then lost digits that the fit needs, as it does when features
        differ greatly in scale.
        """
        parameters = span.expanded(self._parameters)
        self._problem, self._span = self._whole, None
        self._whole.in_span = None  # for the backward pass too
        self._squares = self._whole.features.squares(self._loss.weights)
        self._move(parameters, self._whole.features.scores(parameters))

    def baselines(self) -> list[float]:
        return self._baselines.tolist()

    def due(self) -> bool:
        """Return whether a certificate might show that all goals are met. A far cheaper estimate may rule that out."""
        problem = self._problem
        is_smooth = problem.loss.loss.smooth
        if self._idle or not problem.terms.is_unconstrained or not (is_smooth or self._span):
            return True
        if is_smooth:  # the next step needs this gradient anyway
            gaps = problem.penalty.conjugates(self._descent).sum((1, 2))
        else:
            gaps = torch.sub(*problem.certify(self._parameters, self._scores, self._slopes)[:2])
        shrinking = (SLACK * (self._values.sum((1, 2)) - self.floors) / self._baselines).clamp_(max=1)
        return not ((gaps > shrinking * self._goals) & self._is_open.flatten()).any()

    def certificates(self) -> list[Certificate]:
        whole = self._whole
        if not (self.rounds or self._is_warm) and self._is_open.any():  # the constant model is not worth a bound
            return [Certificate(value, -math.inf) for value in (self._constants - self.floors).tolist()]
        parameters = self._parameters if self._span is None else self._span.expanded(self._parameters)
        self.optimum = Optimum(whole, parameters, whole.features.scores(parameters))
        objectives, bounds, roundings = whole.certify(parameters, self.optimum.scores, self._slopes)
        columns = torch.stack([objectives - self.floors, bounds - self.floors, roundings]).tolist()
        return list(map(Certificate, *columns))

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        """Record the tasks' gaps and goals, and freeze each task that has met its goal."""
        self._gaps, self._goals = self._baselines.new_tensor([gaps, goals])
        self._is_open = self._is_open & (self._gaps > self._goals)[:, None, None]

    def finish(self) -> bool:
        """Take rounds until the set of free coefficients stops changing, and return whether any was taken.

        The fit's gradient jumps when that set changes, however small the gap is.
        """
        penalty = self._problem.penalty
        free = penalty.free(self._parameters)
        if free is None or not self._problem.loss.loss.smooth:
            return False
        self._is_open = ((self._gaps > _SETTLED * self._baselines) & (self._baselines > 0))[:, None, None]
        for count in range(_FINISHING_ROUNDS):
            if not self._is_open.any():
                return count > 0
            self.round()
            before, free = free, penalty.free(self._parameters)
            assert free is not None
            self._is_open &= (free ^ before).flatten(1).any(1)[:, None, None]
        return True

    def answers(self) -> list[Answer]:
        self.model = self._whole.features.model(self.optimum.parameters)
        return list(map(Answer, *(part.unbind() for part in self.model)))
