"""Minimise a loss plus a penalty for each of a batch of tasks.

A round is a damped Newton step on the free coefficients, with a line search for each system. Under a ridge with few
rows, it is taken in their span. A penalty with kinks or bounds first takes proximal gradient steps, which choose the
free coefficients. A loss with kinks is smoothed by the method of multipliers, so that the fit is still exact.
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
_MORE_STEPS = 5  # in each later round than in the last, since a hard problem needs a long run of momentum
_MOST_STEPS = 100
_ACCURACY = 0.03  # of an iterative solve for Newton's step, which then lowers the gap up to a thousandfold
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_LEVEL = 0.1  # of the slope at the start of a line: what may be left at its lowest point
_SHORTENING = 0.4  # of a projected step, at each trial
_MOST_TRIALS = 12  # in a line search. After them, the damping rises instead
_AFTER_FAILURE = 100.0  # the factor by which it does
_FIRST_DAMPING = 1e-6  # beside the Hessian's diagonal at the start
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e6
_LEAST_WITHOUT_RIDGE = 1e-9  # beside the present diagonal, since a singular factor ignores slopes in its null space
_NOISE = 1e-14  # of an objective: a change that rounding could explain
_IDLE_ROUNDS = 3  # that gain no more than that. Newton's steps still shrink the gradient, which a gap depends on
_SETTLED = 1e-12  # a relative gap that is taken to show the right free coefficients
_FINISHING_ROUNDS = 4  # at most. One or two nearly always settle them
_SOLVED = 0.3  # of the multipliers' move: a Newton decrement from which the smoothing is what holds the fit up
_NARROWING = 0.3  # of the smoothed loss's width, at each move
_WIDENING = 1000.0  # of the narrowest width, once rounding holds the fit up
_NARROWEST = 1e-6  # beside the first width. The multipliers lose as many digits


class BatchRun(Driven):
    """The driver sees each task as an output, with its objective counted from the least that its loss could be.

    Those least values are the `floors`. After the run, `optimum` and `model` hold all the tasks' answers.
    """

    name = "batched Newton"
    form = "primal"
    scale = 1.0
    limit = 500

    def __init__(self, whole: Tasks, start: Tensor | None) -> None:
        """`start` holds parameters."""
        super().__init__(seed=0)
        self._whole = whole
        true = whole.loss
        true.check(torch.zeros_like(true.targets), thoroughly=True)
        self._loss: TaskLoss = true if true.loss.smooth else SmoothedTaskLoss.of(true)
        self._span: Span | None
        self._problem, self._span = whole.in_span or (whole, None)
        self._start_at_constant()
        self._is_open = self._baselines[:, None, None] > 0
        self._slopes: Tensor | None = None  # of the last smoothed loss, which are a dual point of the true one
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
        """Return each system's mean curvature. For a straight loss it is what ends the slope after a move of 1."""
        by_system = self._problem.by_system
        outputs = self._scores.shape[1] if self._problem.is_one_system else 1
        if isinstance(self._loss, SmoothedTaskLoss):
            return by_system(1 / self._loss.width) / outputs
        curvature = self._loss.curvature(self._scores).diagonal.expand_as(self._scores)
        typical = by_system(curvature) / outputs
        typical = typical.where(typical > 0, by_system(self._loss.slopes(self._scores).abs()))
        return typical.where(typical > 0, 1.0)

    def _start_at(self, start: Tensor) -> None:
        """A system keeps the constant model if that is better."""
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
            # The multipliers are now nearly right, so a wider loss has the same optimum, and rounds them less.
            self._has_widened = True
            self._narrowest = _WIDENING * self._narrowest
            self._loss = replace(self._loss, width=self._loss.width.maximum(self._narrowest))
            self._move(self._parameters, self._scores)
        elif self._span is not None:
            self._leave(self._span)
        else:
            self.stalled = True

    def _newton_step(self) -> Tensor:
        """Return twice what the full step promised to gain."""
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
        """Take the whole `step` where it gains enough, and otherwise go to its lowest point.

        Backtracking would stop short of the rows that a piecewise quadratic loss is about to bend at, so that the next
        Hessian would miss them too. Returns the factor on each system's damping, which is 1 after a success.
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
        """Where the smoothed objective is as good as minimised, centre it on its own dual point, and narrow it."""
        duals = loss.duals(self._scores)
        self._slopes = -duals * loss.weights
        is_solved = self._is_open & (decrement <= _SOLVED * self._problem.by_system(loss.moved(duals)))
        self._loss = loss.recentred(duals, is_solved, torch.maximum(_NARROWING * loss.width, self._narrowest))
        self._move(self._parameters, self._scores)

    def _leave(self, span: Span) -> None:
        """The rows' Gram matrix has lost digits that the fit needs, as it does where features differ in scale."""
        parameters = span.expanded(self._parameters)
        self._problem, self._span = self._whole, None
        self._whole.in_span = None  # for the backward pass too
        self._squares = self._whole.features.squares(self._loss.weights)
        self._move(parameters, self._whole.features.scores(parameters))

    def baselines(self) -> list[float]:
        return self._baselines.tolist()

    def due(self) -> bool:
        """Return whether a certificate may show that all goals are met, by an estimate where one is far cheaper."""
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
        if not (self.rounds or self._is_warm) and self._is_open.any():  # the constant model's would say little
            return [Certificate(value, -math.inf) for value in (self._constants - self.floors).tolist()]
        parameters = self._parameters if self._span is None else self._span.expanded(self._parameters)
        self.optimum = Optimum(whole, parameters, whole.features.scores(parameters))
        objectives, bounds, roundings = whole.certify(parameters, self.optimum.scores, self._slopes)
        columns = torch.stack([objectives - self.floors, bounds - self.floors, roundings]).tolist()
        return list(map(Certificate, *columns))

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        """A task that has met its goal stays as it is."""
        self._gaps, self._goals = self._baselines.new_tensor([gaps, goals])
        self._is_open = self._is_open & (self._gaps > self._goals)[:, None, None]

    def finish(self) -> bool:
        """Go on until a round leaves the same coefficients free. A gradient jumps with those, however small the gap."""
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
