"""What solver="auto" picks, from shape, sparsity, ranks, device and budget."""

from dataclasses import dataclass
from typing import Any

from .._comm.calibration import calibrate
from .._compute.threads import thread_count
from .._matrix import Data
from .._memory import memory_limit
from .._objectives.losses import Hinge, Logistic, Loss
from .._objectives.terms import Terms
from .._problems.design import gram_passes
from ._linear.conjugate import Cholesky, ConjugateGradient
from ._replicas.duhl import DuHL
from ._replicas.syscd import SySCD
from ._run import DEFAULT_BUDGET, Solver, budget_bytes
from ._sstep import SStep
from ._working_set.rounds import WorkingSet, is_tall, kernel_block_size, most_in_gram

NAMED: dict[str, Any] = {
    "working-set": WorkingSet,
    "s-step": SStep,
    "accelerated": lambda: SStep(accelerated=True),
    "syscd": SySCD,
    "duhl": DuHL,
    "cg": ConjugateGradient,
    "cholesky": Cholesky,
}
# scikit-learn's names, so that code written for it runs unchanged. They all mean "auto".
_THEIRS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga", "svd", "lsqr", "sparse_cg")
_CG_ITERATIONS = 100  # a guess, against which a factorisation is weighed


def resolve(solver: Any, budget: Any) -> Solver | None:
    """The settings object that `solver` stands for, or None for "auto"."""
    budget_bytes(budget)
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver in ("auto", *_THEIRS):
        return None
    if not isinstance(solver, str) or solver not in NAMED:
        raise ValueError(
            f"solver must be 'auto', one of {', '.join(map(repr, NAMED))}, or a solver object, not {solver!r}."
        )
    return NAMED[solver](budget) if budget is not None and solver in ("working-set", "duhl") else NAMED[solver]()


@dataclass
class Chooser:
    """Each method returns a solver, and whether it is to work on the dual."""

    data: Data
    solver: Solver | None
    memory_budget: Any
    ranks: int  # as when the fit first started, so that a resumed fit chooses as it did then

    def __post_init__(self) -> None:
        share = self.data.nbytes // self.ranks
        self.budget = budget_bytes(self.memory_budget, share)
        self.too_large = share > self.budget and self.memory_budget is not None
        if self.data.mapped and self.memory_budget is None and share > DEFAULT_BUDGET:
            limit = min(self.data.comm.notes(memory_limit()))
            self.too_large, self.budget = share > limit // 4, max(self.budget, limit // 8)

    def _duhl(self, design: Data) -> DuHL | None:
        """DuHL, if the data is over the budget and the budget is sure to hold a few columns."""
        fits = self.budget >= 2 * design.shape[0] * design.local.stored.entry_bytes
        return DuHL(self.budget) if self.too_large and fits else None

    def _worth_factorising(self, design: Data) -> bool:
        size = design.shape[1]
        if size > most_in_gram(self.budget):
            return False
        passes = gram_passes(design, size, design.entries) + size**3 / 40 / max(1, design.entries)
        cheap = size <= 300 or passes <= _CG_ITERATIONS * (0.5 if design.local.sparse else 2)
        if cheap or self.ranks == 1:
            return cheap
        machine = calibrate(design.comm, design.local.device)
        one_pass = 2 * design.entries / self.ranks * machine.gamma * machine.irregular
        factorising = passes * one_pass + size**3 / 3 * machine.gamma + size**2 / 2 * machine.beta
        return factorising < _CG_ITERATIONS * (2 * one_pass + machine.alpha + size * machine.beta)

    def least_squares(self, terms: Terms, dual: bool | str = False) -> tuple[Solver, bool]:
        """`dual` is "auto" where the dual is possible and the caller leaves the choice."""
        samples, features = self.data.shape
        on_dual = samples < features if dual == "auto" else bool(dual)
        if self.solver is not None:
            return self.solver, on_dual
        design = self.data.T if on_dual else self.data
        if terms.is_quadratic and not self.data.mapped and self._worth_factorising(design):
            return Cholesky(), on_dual
        if terms.groups is None and not is_tall(self.data, self.budget) and (duhl := self._duhl(design)):
            return duhl, on_dual
        if not terms.is_quadratic:
            return WorkingSet(self.budget), False
        if dual == "auto" and self.ranks > 1:  # conjugate gradients is as quick either way, so leave the data be
            on_dual = self.data.by == "columns"
        if on_dual and self.ranks == 1 and self.data.local.device.type == "cpu" and self.data.local.sparse:
            return WorkingSet(self.budget), True  # a pass of coordinate steps gains about as much as three iterations
        return ConjugateGradient(), on_dual

    def kernel(self, ridge: bool, budget: Any) -> Solver:
        """Every sample counts in ridge, and blocks of them converge slowly unless one block holds them all."""
        whole = self.data.shape[0] <= kernel_block_size(budget_bytes(budget, self.data.nbytes), ridge)
        return self.solver or (ConjugateGradient(budget) if ridge and not whole else WorkingSet(budget))

    def classifier(self, loss: type[Loss], terms: Terms, outputs: int = 1) -> tuple[Solver, bool]:
        """Off the dual, the solver is the one for Newton's least-squares problems."""
        data, has_dual = self.data, terms.is_quadratic and outputs == 1
        if self.solver is not None:
            newton_only = isinstance(self.solver, Cholesky | ConjugateGradient)
            newton_only |= isinstance(self.solver, WorkingSet) and loss is Logistic
            return self.solver, loss is Hinge or (has_dual and not newton_only)
        if outputs == 1 and (duhl := self._duhl(data.T if has_dual else data)):
            return duhl, has_dual
        if loss is Hinge:  # a working set starts with every sample, which a group could only gather if it is small
            return (WorkingSet(self.budget) if self.ranks == 1 or data.nbytes <= self.budget // 2 else SySCD()), True
        if not has_dual:
            return WorkingSet(self.budget), False
        if is_tall(data, self.budget):
            return Cholesky(), False
        if self.ranks > 1 or data.local.device.type != "cpu" or data.entries < 100_000:
            return (Cholesky() if data.shape[1] <= min(1000, most_in_gram(self.budget)) else ConjugateGradient()), False
        if loss is not Logistic:
            return WorkingSet(self.budget), True
        return SySCD(1 if thread_count() < 3 else None), True  # two replicas take nearly twice the epochs of one
