"""Accelerated proximal gradient steps (Beck and Teboulle's FISTA), which find out which coefficients are free.

Each system has a step size of its own. If a step meets more curvature than was assumed, that system rejects the step
and shortens the next. So no step waits for another system's line search, or for the host.
"""

import torch
from torch import Tensor

from ..._problems.forms.tasks import Tasks
from ..._problems.task_loss import TaskLoss

_LENGTHENING = 0.9  # the factor on the assumed curvature after a good step, so that steps grow where they can


class ProximalGradient:
    def __init__(self, problem: Tasks, squares: Tensor, curvature: Tensor) -> None:
        """Set the first step sizes from the columns' weighted `squares` and each system's typical `curvature`."""
        terms = problem.penalty.extended
        if terms.groups is not None:  # the proximal map needs one step size for a whole group
            squares = terms.group_sums(squares) / terms.group_sums(torch.ones_like(squares))
        self._problem = problem
        self._metric = squares.where(squares > 0, 1.0)
        self._curvature = curvature

    def descend(self, loss: TaskLoss, parameters: Tensor, scores: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Take `steps` steps, and return the new parameters and their scores."""
        problem = self._problem
        ahead, scores_ahead = parameters, scores
        age = torch.zeros_like(self._curvature)  # steps since the momentum was last dropped
        for _ in range(steps):
            slopes = loss.slopes(scores_ahead)
            inverse_step = self._curvature * self._metric
            rhs = (inverse_step * ahead).sub_(problem.features.correlate(slopes))
            trial = problem.penalty.prox(rhs, inverse_step)
            trial_scores = problem.features.scores(trial)
            change = trial - ahead
            gradient_map = inverse_step * change
            met = problem.by_system((loss.slopes(trial_scores) - slopes).mul_(trial_scores - scores_ahead))
            assumed = problem.by_system(gradient_map * change)
            is_good = (met <= assumed) | (assumed == 0)
            excess = (met / assumed).nan_to_num_(4.0).clamp_(1.5, 4.0)
            self._curvature = self._curvature * excess.masked_fill_(is_good, _LENGTHENING).masked_fill_(assumed == 0, 1)
            trial, trial_scores = trial.where(is_good, parameters), trial_scores.where(is_good, scores)
            # As in O'Donoghue and Candès, the momentum is dropped where it points uphill.
            age = (age + 1).mul_(problem.by_system(gradient_map.mul_(trial - parameters)) >= 0)
            momentum = (1 - age).clamp_(max=0).div_(age + 2).mul_(is_good)
            ahead, scores_ahead = trial.lerp(parameters, momentum), trial_scores.lerp(scores, momentum)
            parameters, scores = trial, trial_scores
        return parameters, scores
