"""The working set for many Lassos at once, whose rounds would each be nearly all overhead by themselves.

Many targets take coordinate passes over the whole Gram matrix together, which reads each row once for a tile of them.
On a CPU, one that the passes leave short is finished on a block of features. On a GPU, all those take Newton steps
together. The strengths of a path are all solved on one block, each from the one before, and certified by one product
with the data.
"""

import math

import torch
from torch import Tensor

from ..._math.terms import L1
from ..._problems.forms.lassos import ManyLassos
from .._block_solver import minimise, solving_device
from .._run import Run
from .gathered import GramStore
from .support_steps import step_on_supports
from .working_set import TINY_GRAM

_PASSES = 25  # passes in a round. A target that needs more has correlated features, and gets linear solves
_SPARE = 96  # features in a block, in addition to twice the support
_DRIFTING = 1e-9  # for a goal below this fraction of the baseline, the rounding of running gradients could count
# A block is solved once a pass makes this fraction of the first one's progress. A path's small block gets full
# precision for little more.
_SOLVED = 1e-10
_SOLVED_ON_PATH = 1e-16


def block_size(support: int, features: int) -> int:
    return min(features, _SPARE + 2 * support)


class ManyLassosRun(Run[ManyLassos]):
    def __init__(self, problem: ManyLassos, seed: int, most: int) -> None:
        """Start the run. `most` is the order of the largest Gram block that may be kept."""
        super().__init__(problem, seed)
        self._most = most
        self.name = "working set" if problem.is_path else "working set (whole Gram matrix)"
        self.limit = 1 if problem.is_path else 30  # the strengths that the block does not serve get another
        self.full_precision = problem.design.size <= TINY_GRAM and not problem.is_path

    def _block(self, first: int, last: int) -> Tensor:
        """Return the support of the output `first`, and the features that may join by the strength of `last`.

        Those are the ones that the sequential strong rule keeps (Tibshirani and others, 2012).
        """
        arrays = self.problem.arrays
        values = arrays.values[first]
        urges = (arrays.gradients[first].abs() / self.problem.terms.fields[L1]).masked_fill_(values != 0, math.inf)
        kept = int((urges > 2 * arrays.factors[last] - arrays.factors[first]).sum())
        return urges.topk(min(kept, block_size(int(values.count_nonzero()), len(values)))).indices

    def _gram(self, block: Tensor) -> Tensor:
        design = self.problem.design
        if not self.problem.is_path:
            return self.problem.arrays.gram[block[:, None], block].double()
        if design.keeps_gram:
            return design.kept_gram()[block[:, None], block]
        return design.cache(GramStore).of(block, self._most)

    def _solve_in_turn(self, outputs: range) -> None:
        """Solve outputs of one target on a block, each from the one before."""
        problem = self.problem
        arrays = problem.arrays
        block = self._block(outputs[0], outputs[-1])
        if not len(block):
            return
        gram = self._gram(block)
        device = solving_device(gram)  # so that a small block goes to the host once, and not for each strength
        gram = gram.to(device)
        terms = problem.terms[block].to(device)
        values = arrays.values[outputs[0], block].to(device)
        gradient = arrays.gradients[outputs[0], block].to(device)
        ratio = _SOLVED_ON_PATH if problem.is_path else _SOLVED
        random = self.random()
        solved = values.new_empty(len(outputs), len(block))
        for row, factor in zip(solved, arrays.factors[outputs.start : outputs.stop].tolist(), strict=True):
            minimise(gram, terms.scaled(factor), values, gradient, ratio=ratio, random=random)
            row.copy_(values)
        arrays.values[outputs.start : outputs.stop, block] = problem.comm.agree(solved.to(block.device))[0]

    def round(self) -> None:
        problem = self.problem
        unfinished = []
        if problem.is_path:
            self._solve_in_turn(range(len(problem.goals)))
        else:
            self.stalled = not problem.unfinished()
            problem.descend(_PASSES)
            unfinished = problem.unfinished()
        if problem.goals.is_cpu:
            for output in unfinished:
                self._solve_in_turn(range(output, output + 1))
        elif unfinished:
            step_on_supports(problem.arrays, unfinished)
        if problem.is_path or unfinished or torch.any(problem.goals < _DRIFTING * problem.baselines):
            problem.refresh()
            problem.descend(passes=0)
