"""What the runs on many labels share: each label has its own certificate, and leaves once that is good enough."""

import torch
from torch import Tensor

from .._problems.forms.labels import ManyLabels
from .._problems.problem import Answer, Certificate
from ._run import Driven


class LabelsRun(Driven):
    def __init__(self, problem: ManyLabels, seed: int) -> None:
        super().__init__(seed)
        self.problem = problem
        self.scale = problem.scale
        self.coefficients = problem.signs.new_zeros(problem.count, problem.data.shape[1])
        self.intercepts = problem.best_constants.clone()
        self.live = torch.arange(problem.count, device=problem.signs.device)
        self.gaps = problem.baselines.clone()
        self.goals = torch.zeros_like(self.gaps)
        self._figures = torch.stack([problem.baselines, self.goals, self.goals], 1)

    def certify_live(self, slopes: Tensor | None = None) -> Tensor:
        """By default with the loss's own slopes. Returns the live labels' scores."""
        problem = self.problem
        coefficients = self.coefficients[self.live].T.contiguous()
        scores = problem.scores(coefficients, self.intercepts[self.live])
        if slopes is None:
            slopes = problem.samples(self.live).slopes(scores)
        self._figures[self.live] = problem.certify(self.live, coefficients, scores, slopes)
        return scores

    def baselines(self) -> list[float]:
        return self.problem.baselines.tolist()

    def certificates(self) -> list[Certificate]:
        return [Certificate(*row) for row in self._figures.tolist()]

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self.gaps = self.gaps.new_tensor(gaps)
        self.goals = self.gaps.new_tensor(goals)
        self.live = (self.gaps > self.goals).nonzero()[:, 0]

    def answers(self) -> list[Answer]:
        return self.problem.answers(self.coefficients, self.intercepts)
