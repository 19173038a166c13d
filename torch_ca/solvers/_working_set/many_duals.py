"""Coordinate descent on the duals of many outputs. One product with the data certifies them all.

For an output, w = Σ a·(x − mean), and the intercept is the multiplier of Σ a = 0, as in `Dual`. A round sweeps each
output's samples that are off their bounds or near to moving. All the rows must be on this rank.

A thread of a CPU takes an output's whole round, while its vectors are in cache. A GPU takes each sweep for all outputs
at once, with a program for each.
"""

import numpy as np
import torch
from torch import Tensor

from ..._compute import backend
from ..._compute.tensor.descent import shuffles
from ..._compute.threads import side_by_side
from ..._math.terms import Terms
from ..._problems.forms.dual import augmentation_for
from ..._problems.forms.separate import SeparateLosses
from ..._problems.objective import Objective
from ..._problems.problem import Answer, Starts, start_rows
from ..._problems.samples import SampleLoss
from ..._types import State
from .._run import Run

_PASSES = 3  # passes over an output's support vectors, after each sweep of its chosen samples
UPDATES = 3  # updates of the intercept in a round
_SPARE = 200  # samples at their bounds that are swept, in addition to half as many as are moving
_MARGIN = 0.1  # a factor on the progress that would just reach the goal, since the gap falls more slowly than it


class ManyDualsRun(Run[SeparateLosses]):
    name = "working set"
    limit = 200
    needs_certificate = True

    def __init__(self, objective: Objective, seed: int, starts: Starts) -> None:
        problem = objective.separate()
        super().__init__(problem, seed)
        self.form = "dual"
        self._ridge = objective.terms.ridge
        self._keeps_dual = objective.keeps_dual
        design = objective.features.design("dual", "columns")
        self._augmentation = 0.0
        if problem.fit_intercept:
            squares = float(objective.features.row_weights @ design.curvature)
            self._augmentation = augmentation_for(squares, self._ridge, problem.constant.weight)
            design = design.augmented(self._augmentation)
        self._design = design
        self._lines = design.matrix.by_columns()
        # Each of these has a row for each output.
        self._duals = design.zeros(objective.count, design.size)
        self._shared_vectors = design.zeros(objective.count, design.shared_vector_size)
        self._corrections = design.zeros(objective.count, 2)
        self._corrections[:, 0] = problem.constant.intercept
        self._has_moved = False
        self._start_at([start if start and start.dual is not None else None for start in starts])

    def _terms(self, outputs: Tensor) -> Terms:
        """Return the terms of the duals of `outputs`, one output after another."""
        loss = self.problem.whole_loss.of_outputs(outputs)
        if len(outputs) > 1:
            weights = None if loss.weights is None else loss.weights.repeat(len(outputs))
            offset = None if loss.offset is None else loss.offset.expand_as(loss.targets).T.reshape(-1)
            loss = SampleLoss(loss.loss, loss.targets.T.reshape(-1), weights, offset=offset)
        terms = loss.dual_terms(self._ridge)
        assert terms is not None
        return terms

    def _start_at(self, starts: Starts) -> None:
        if not any(starts):
            return
        duals = start_rows(starts, self._duals, "dual")
        at_once = 1 if duals.is_cpu else len(duals)  # the terms take six numbers for each dual
        each = zip(self.problem.live.split(at_once), duals.split(at_once), strict=True)
        self._duals = torch.cat([self._terms(outputs).clip(rows.flatten()).view_as(rows) for outputs, rows in each])
        self._shared_vectors = self._design.matrix.times(self._duals.T.contiguous()).T.contiguous()
        if self.problem.fit_intercept:
            shifts = start_rows(starts, torch.zeros_like(self._shared_vectors)) @ self.problem.shift
            self._corrections[:, 0] = start_rows(starts, self._corrections[:, 0], "intercept") + shifts
            self._corrections[:, 1] = -self._duals.sum(1)
        self._move_problem()

    def _move_problem(self) -> None:
        problem = self.problem
        coefficients = self._shared_vectors[problem.live]
        intercepts, excesses = self._corrections[problem.live].T
        if problem.model.mean is not None:
            coefficients.addr_(excesses, problem.model.mean)
            intercepts = intercepts + coefficients @ problem.model.mean
        problem.move(torch.cat([coefficients.T, intercepts[None]]))
        problem.dual_slopes = self._duals[problem.live].T.contiguous().mul_(-self._ridge)
        self._has_moved = True

    def _chosen(self, gaps: Tensor) -> Tensor:
        moving = int((gaps >= 0).sum())
        return gaps.topk(min(len(gaps), moving + moving // 2 + _SPARE), sorted=False).indices

    def _ratios(self, outputs: int | Tensor) -> Tensor:
        """Return by how much the passes after each update of the intercept should reduce their progress."""
        return (_MARGIN * self.problem.goals[outputs] / self.problem.gaps[outputs]).nan_to_num(0.0) ** (1 / UPDATES)

    def _descend(self, output: int, scores: Tensor, seed: int) -> None:
        duals = self._duals[output]
        shared_vector = self._shared_vectors[output]
        correction = self._corrections[output]
        loops = backend(duals)
        terms = self._terms(torch.tensor([output], device=duals.device))
        chosen = self._lines.numbers
        if self._has_moved and not terms.entropy:
            chosen = self._chosen(loops.gaps(terms, duals, scores, 1.0))
        columns = self._design.columns(self._lines, slice(None), terms)
        ratio = float(self._ratios(output))
        random = np.random.default_rng([seed, output])
        for update in range(UPDATES):
            correction[0] -= self._augmentation * correction[1]
            order = chosen[torch.from_numpy(random.permutation(len(chosen)))]
            loops.sweep(columns, order, duals, shared_vector, correction)
            support = duals.nonzero()[:, 0]
            loops.descend(columns, support, duals, shared_vector, correction, _PASSES, ratio, seed + update)

    def _descend_together(self, outputs: Tensor, scores: Tensor, seed: int) -> None:
        """Take the steps of `_descend` for all `outputs` at once. The host waits for none of them."""
        wholes = self._duals, self._shared_vectors, self._corrections
        duals, _, corrections = point = tuple(whole[outputs] for whole in wholes)
        loops = backend(duals)
        terms = self._terms(outputs)
        size = len(self._lines)
        chosen = torch.ones_like(duals, dtype=torch.bool)
        if self._has_moved and not terms.entropy:
            gaps = loops.gaps(terms, duals.view(-1), scores.view(-1), 1.0).view_as(duals)
            moving = (gaps >= 0).sum(1, keepdim=True)
            last = (moving + moving // 2 + _SPARE).clamp(max=size) - 1
            chosen = gaps >= gaps.sort(descending=True).values.gather(1, last)
        columns = self._design.columns(self._lines, slice(None), terms)
        ratios = self._ratios(outputs)
        random = np.random.default_rng(seed)
        for _ in range(UPDATES):
            corrections[:, 0] -= self._augmentation * corrections[:, 1]
            first_order, *orders = shuffles(1 + _PASSES, size, random, duals.device)
            loops.sweep_each(columns, first_order, chosen, point)
            support = duals != 0
            enough = None
            for order in orders:
                moved = loops.sweep_each(columns, order, support, point)
                enough = ratios * moved if enough is None else enough
                support &= (moved > enough)[:, None]
        for whole, part in zip(wholes, point, strict=True):
            whole[outputs] = part

    def round(self) -> None:
        scores = self.problem.scores.T.contiguous()
        seed = int(self.random().integers(2**61))
        if backend(scores).ON_CPU:
            outputs = self.problem.live.tolist()
            side_by_side(lambda k: self._descend(outputs[k], scores[k], seed), len(outputs))
        else:
            self._descend_together(self.problem.live, scores, seed)
        self._move_problem()

    def answers(self) -> list[Answer]:
        answers = super().answers()
        if not self._keeps_dual:
            return answers
        return [answer._replace(dual=dual) for answer, dual in zip(answers, self._duals.clone(), strict=True)]

    def state(self, portable: bool) -> State:
        parts = self._duals, self._shared_vectors, self._corrections
        return super().state(portable) | {"duals": [part.to("cpu", copy=True) for part in parts]}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._duals, self._shared_vectors, self._corrections = (
            part.to(self._duals, copy=True) for part in state["duals"]
        )
        self._move_problem()
        self._has_moved = bool(self._duals.any())
