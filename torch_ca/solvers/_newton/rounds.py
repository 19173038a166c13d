"""What the forms of Newton's method share: how exactly to solve a round's quadratic model, and the line search."""

import math

import torch
from torch import Tensor

from ..._problems.smooth import Smooth
from .._run import Run

_LOOSEST = 0.03  # the least reduction of an inner problem's gap


class NewtonRun(Run[Smooth]):
    needs_certificate = True

    def __init__(self, problem: Smooth, seed: int) -> None:
        super().__init__(problem, seed)
        self.full_precision = problem.coefficients.numel() <= 128 and problem.data.entries <= 20_000

    def forcing(self) -> float:
        """By how much to reduce the inner problem's gap: more as the answer nears, which keeps Newton's rate."""
        if not self.gap:
            return _LOOSEST
        return min(_LOOSEST, max(math.sqrt(self.gap / self.problem.baseline), 0.3 * self.goal / self.gap))

    def search(self, coefficients: Tensor, intercept: Tensor, score_change: Tensor | None = None) -> None:
        """Move towards a proposed model, as far as Armijo's rule allows."""
        problem, length = self.problem, 1.0
        if score_change is None:
            score_change = problem.scores_of(coefficients - problem.coefficients, intercept - problem.intercept)
        promised = problem.penalty(coefficients) - problem.penalty(problem.coefficients)
        linear = (problem.slopes * score_change).sum()
        for _ in range(50):
            trial = torch.lerp(problem.coefficients, coefficients, length)
            scores = problem.scores + length * score_change
            value, slope = map(float, problem.summed(problem.loss.value(scores), linear))
            value += problem.penalty(trial)
            if value <= problem.objective * (1 + 1e-14) + 1e-3 * length * min(0.0, slope + promised):
                problem.coefficients, problem.scores, problem.objective = trial, scores, value
                problem.intercept = torch.lerp(problem.intercept, intercept, length)
                return
            length /= 2
