"""The working-set method on a kernel model's dual."""

from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Problem
from .._budget import GRAM_COPIES, most_in_gram
from .selection import balanced
from .working_set import GramRun

_KERNEL_BLOCK = 1024  # samples
_TINY_KERNEL = 256  # samples, up to which full precision costs next to nothing
_KERNEL_RATIO = 1e-3  # of the first pass's progress, at which a block is solved


def kernel_block_size(budget: int, ridge: bool) -> int:
    """Ridge blocks are solved by one factorisation, so they can be larger."""
    return min(most_in_gram(budget // 2), (4 if ridge else 1) * _KERNEL_BLOCK)


class KernelRun(GramRun):
    name = "working set (kernel rows)"
    limit = 10_000

    def __init__(self, problem: Problem, seed: int, budget: int) -> None:
        super().__init__(problem, seed, budget)
        assert isinstance(problem.quadratic, SplitSamples)
        self.size = kernel_block_size(budget, problem.terms.is_quadratic)
        self.full_precision = problem.size <= min(self.size, _TINY_KERNEL)
        if problem.size > self.size:
            problem.quadratic.cache_rows(budget - 8 * GRAM_COPIES * self.size**2)

    def round(self) -> None:
        self._recentre()
        block = balanced(self.problem, self.units, self.size, self.random())
        self._solve_on_gram(block, 0.0 if self.problem.terms.is_quadratic else _KERNEL_RATIO)
