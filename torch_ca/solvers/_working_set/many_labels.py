"""Coordinate descent on the duals of many labels. Threads share the labels out, and one product certifies them all.

For a label, w = Σ a·(x − mean), and the intercept is the multiplier of Σ a = 0, as in `Dual`. A round sweeps each
label's samples that are off their bounds or near to moving. All the rows must be on this rank.
"""

import numpy as np
import torch
from torch import Tensor

from ..._compute import backend
from ..._compute.threads import side_by_side
from ..._problems.forms.dual import augmentation_for
from ..._problems.forms.labels import ManyLabels
from .._labels import LabelsRun

_PASSES = 3  # over a label's support vectors, after each sweep of its chosen samples
_UPDATES = 3  # of the intercept, in a round
_SPARE = 200  # resting samples that are swept, beside half as many as are moving
_MARGIN = 0.1  # on the progress that would just reach the goal, since the gap falls more slowly than it


class DualLabelsRun(LabelsRun):
    name = "working set"
    form = "dual"
    limit = 40

    def __init__(self, problem: ManyLabels, seed: int) -> None:
        super().__init__(problem, seed)
        design = problem.features.design("dual", "columns")
        self._augmentation = 0.0
        if problem.mean is not None:
            squares = float(problem.weights @ design.curvature)
            self._augmentation = augmentation_for(squares, problem.ridge, problem.centred.weight)
            design = design.augmented(self._augmentation)
        self._design = design
        self._lines = design.matrix.by_columns()
        self._signs = problem.signs.T.contiguous()
        self._costs = problem.weights / problem.ridge
        self._duals = torch.zeros_like(self._signs)
        self._images = torch.zeros_like(self.coefficients)
        self._corrections = design.zeros(problem.count, 2)
        self._corrections[:, 0] = self.intercepts
        self._scores: dict[int, Tensor] = {}  # of each label, at its last certificate

    def _chosen(self, gaps: Tensor) -> Tensor:
        moving = int((gaps >= 0).sum())
        return gaps.topk(min(len(gaps), moving + moving // 2 + _SPARE), sorted=False).indices

    def _descend(self, label: int, seed: int) -> None:
        design = self._design
        duals = self._duals[label]
        image = self._images[label]
        correction = self._corrections[label]
        loops = backend(duals)
        terms = self.problem.loss._dual_terms(self._signs[label], self._costs)
        assert terms is not None
        chosen = self._lines.numbers
        if label in self._scores and not terms.entropy:
            chosen = self._chosen(loops.gaps(terms, duals, self._scores[label], 1.0))
        columns = design.columns(self._lines, slice(None), terms)
        ratio = float(_MARGIN * self.goals[label] / self.gaps[label]) ** (1 / _UPDATES)
        random = np.random.default_rng([seed, label])
        for update in range(_UPDATES):
            correction[0] -= self._augmentation * correction[1]
            order = chosen[torch.from_numpy(random.permutation(len(chosen))).to(chosen.device)]
            loops.sweep(columns, order, duals, image, correction)
            support = duals.nonzero()[:, 0]
            loops.descend(columns, support, duals, image, correction, _PASSES, ratio, seed + update)

    def round(self) -> None:
        labels = self.live.tolist()
        if not labels:
            return
        seed = int(self.random().integers(2**61))
        if self._duals.is_cpu:
            side_by_side(lambda k: self._descend(labels[k], seed), len(labels))
        else:
            for label in labels:
                self._descend(label, seed)
        mean = self.problem.mean
        self.coefficients = self._images if mean is None else torch.addr(self._images, self._corrections[:, 1], mean)
        if mean is not None:
            self.intercepts = self._corrections[:, 0] + self.coefficients @ mean
        scores = self.certify_live(slopes=self._duals[self.live].T.contiguous().mul_(-self.problem.ridge))
        self._scores.update(zip(labels, scores.T.contiguous(), strict=True))
