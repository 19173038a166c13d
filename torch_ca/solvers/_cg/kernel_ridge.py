"""Conjugate gradients on a kernel ridge problem over all the samples, under a Nyström preconditioner."""

from functools import lru_cache, partial
from typing import Any

import torch

from ..._math.terms import L2
from ..._problems.forms.ridges import ManyRidges, Products
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Problem, Starts
from .conjugate_gradients import ConjugateRun
from .preconditioners import nystrom
from .refinement import RefinedRun

_NAME = "conjugate gradients (Nyström)"
_NOISE = 0.1  # the rounding of float32 may add this fraction of the penalty's curvature to the kernel matrix


class _OnTiles(RefinedRun):
    """A run that computes the kernel matrix anew in each round, a tile at a time."""

    kernel: SplitSamples

    def for_all(self, objective: Any, starts: Starts) -> ConjugateRun:
        ridges = ManyRidges(objective, self.problem, Products.of(self.problem), starts)
        run = _OnTiles(ridges, self.seed, self._prepare, self.name, float32=self._float32)
        run.kernel = self.kernel
        return run

    def round(self) -> None:
        if self._float32:
            self.problem.expect_drift()
        with self.kernel.values_in(torch.float32 if self._float32 else torch.float64):
            super().round()


def kernel_ridge_run(problem: Problem, kernel: SplitSamples, budget: int, seed: int) -> ConjugateRun:
    """Start a run. It keeps the kernel matrix if that fits half of `budget`, and is slower to make than to read."""
    prepare = partial(nystrom, kernel, problem.terms, budget, seed)
    if 8 * kernel.size * max(kernel.data.sizes) <= budget // 2 and not kernel.is_cheap:
        kernel.keep()
        run = ConjugateRun(problem, seed, prepare(False), _NAME)
        run.limit = RefinedRun.limit
        run.always_due = True
        return run
    float32 = kernel.float32_error * kernel.size**0.5 <= _NOISE * float(problem.terms.fields[L2].min())
    on_tiles = _OnTiles(problem, seed, lru_cache(1)(prepare), _NAME, float32=bool(kernel.comm.agree_on(float32)[0]))
    on_tiles.kernel = kernel
    return on_tiles
