"""Ridge problems as linear systems: conjugate gradients, the papers' baseline, and a factorisation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, LINEAR
from ..._memory import require_memory
from ..._problems.certificates.whitening import whiten
from ..._problems.forms.primal import Primal
from ..._problems.operators.design import Design
from ..._problems.operators.kernel import SplitSamples
from ..._problems.operators.quadratic import Cache, Explicit, Point
from ..._problems.problem import Certificate, Problem
from ..._types import Budget, State
from .._run import Run, Solver, budget_bytes
from .nystrom import factorised, nystrom
from .recurrence import Iteration

_CONDITIONED = 1e-9  # the penalty's share of the Hessian's diagonal from which a factorisation keeps six digits
_ROUGH_FROM = 1e10  # multiplications in a dense Gram matrix from which float32 and a few iterations are quicker


def _float32_serves(design: Design, l2: Tensor) -> bool:
    """Whether a Gram matrix in float32 is worth having as a preconditioner, and is damped enough to be one."""
    large = design.data.shape[0] * design.size**2 > _ROUGH_FROM
    return large and not design.matrix.sparse and bool((l2 > 1e-6 * design.curvature).all())


def _require_linear_system(problem: Problem, name: str) -> None:
    if not problem.terms.is_quadratic or not isinstance(problem.quadratic, Design | Explicit):
        raise ValueError(
            f"{name} does not serve this model, but only ridge problems without positive=True. Use solver='auto'."
        )


@dataclass(frozen=True)
class ConjugateGradient(Solver):
    """For ridge: one iteration, and one all-reduce of a whole vector, in each round.

    With a kernel, a round computes all kernel rows, a few at a time. For another loss with an L2 penalty, it is
    Newton's method with conjugate gradients inside.

    Args:
        memory_budget: Bounds a kernel's preconditioner. The kernel matrix is kept if it takes at most half.

    Example:
        >>> model = torch_ca.Ridge(solver=ConjugateGradient()).fit(X, y)
    """

    memory_budget: Budget = None

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        if isinstance(kernel := problem.quadratic, SplitSamples) and problem.terms.is_quadratic:
            budget = budget_bytes(self.memory_budget, kernel.data.nbytes)
            if 8 * kernel.size * max(kernel.data.sizes) <= budget // 2:
                kernel.keep()
            precondition = nystrom(kernel, problem.terms, budget, seed)
            run = ConjugateRun(problem, seed, precondition, "conjugate gradients (Nyström)")
            run.limit, run.always_due = 1000, True
            return run
        _require_linear_system(problem, "ConjugateGradient")
        diagonal = problem.quadratic.curvature + problem.terms.fields[L2]
        # Scaling by the diagonal evens out units, but scatters the eigenvalues that the penalty has clustered.
        # With no penalty on wide data it would also lead away from the solution of least norm.
        underdetermined = not problem.terms.fields[L2].any() and problem.size >= problem.quadratic.workload.height
        tall = problem.quadratic.workload.height >= 2 * problem.size  # so that few eigenvalues are the penalty's
        uneven = diagonal.max() > (100 if tall else 1e4) * diagonal.median() and not underdetermined
        scale = torch.where(diagonal > 0, 1 / diagonal, 0.0) if uneven else torch.ones_like(diagonal)
        return ConjugateRun(problem, seed, lambda residual: (residual.t() * scale).t(), "conjugate gradients")


class _Factorisation(Cache):
    """The inverse of a design's Hessian under the last penalty."""

    l2: Tensor | None = None
    solve: Callable[[Tensor], Tensor]
    conditioned: bool  # whether the Gram matrix alone holds all that the data says


def _factorised(problem: Problem, design: Design, rough: bool) -> _Factorisation:
    known, l2 = design.cache(_Factorisation), problem.terms.fields[L2]
    if known.l2 is not None and torch.equal(known.l2, l2):
        return known
    movable = problem.terms.movable.expand(problem.size)
    hessian = design.full_gram(rough)
    hessian.diagonal().add_(l2)
    hessian = hessian if movable.all() else hessian * movable[:, None] * movable
    known.l2, known.conditioned = l2, problem.form == "dual" or bool((l2 > _CONDITIONED * hessian.diagonal()).all())
    if known.conditioned:
        known.solve = partial(substitute, factorise(hessian, 1e-15))
        return known

    def measure(directions: Tensor) -> tuple[Tensor, Tensor]:
        products, small = design.measure(torch.arange(design.size, device=design.device), directions)
        return products + l2[:, None] * directions, small + directions.T @ (l2[:, None] * directions)

    stored, given = design.norms
    space = whiten(hessian, (stored.square() + l2).sqrt(), given, measure, design.comm).least_norm(measure, design.comm)
    known.solve, known.conditioned = space.solve, space.conditioned
    return known


def _on_kernel(problem: Problem, kernel: SplitSamples, seed: int) -> Run[Problem]:
    require_memory(
        16 * problem.size**2, f"Factorising a kernel matrix of {problem.size:,}²", "Use solver='auto'.", kernel.device
    )
    known, l2 = kernel.cache(_Factorisation), problem.terms.fields[L2]
    if known.l2 is None or not torch.equal(known.l2, l2):
        known.l2, (known.solve, known.conditioned) = l2, factorised(kernel, problem.terms)
    run = ConjugateRun(problem, seed, known.solve, "Cholesky")
    run.full_precision, run.limit, run.always_due = known.conditioned and problem.size <= 256, 50, True
    return run


@dataclass(frozen=True)
class Cholesky(Solver):
    """For ridge: one all-reduce of the whole Gram matrix, and its factorisation. Further rounds refine the answer.

    With no penalty it gives the solution of least norm. For another loss it is `Newton`, with the exact Hessian.

    Example:
        >>> model = torch_ca.Ridge(solver=Cholesky()).fit(X, y)
    """

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        if isinstance(problem.quadratic, SplitSamples) and problem.terms.is_quadratic:
            return _on_kernel(problem, problem.quadratic, seed)
        _require_linear_system(problem, "Cholesky")
        require_memory(32 * problem.size**2, f"Factorising a Gram matrix of {problem.size:,}²", "Use solver='auto'.")
        design = problem.design if isinstance(problem, Primal) else problem.quadratic
        assert isinstance(design, Design)
        rough = _float32_serves(design, problem.terms.fields[L2])
        if isinstance(problem, Primal) and not rough:
            problem.condense()
        known = _factorised(problem, design, rough)
        if isinstance(problem, Primal) and not known.conditioned:
            problem.expand()
        run = ConjugateRun(problem, seed, known.solve, "Cholesky")
        run.full_precision, run.limit, run.always_due = not rough, 50, not rough
        return run


class ConjugateRun(Run[Problem]):
    limit = 10_000
    always_due = False
    needs_certificate = True

    def __init__(self, problem: Problem, seed: int, precondition: Callable[[Tensor], Tensor], name: str) -> None:
        super().__init__(problem, seed)
        self.name, self._iteration = name, Iteration(problem.quadratic.zeros(problem.size), precondition, problem.comm)
        self._checked, self.precondition = 0, precondition

    def certify(self) -> Certificate:
        certificate, problem = super().certify(), self.problem
        l2, linear = problem.terms.fields[L2], problem.terms.fields[LINEAR]
        residual = linear - problem.gradient - l2 * problem.point.coefficients
        self._iteration.residual = residual * problem.terms.movable
        self._checked = self.rounds
        return certificate

    def _product(self, direction: Tensor) -> tuple[Point, Tensor]:
        quadratic = self.problem.quadratic
        if isinstance(quadratic, Explicit):
            return Point(direction, quadratic.zeros(0), quadratic.zeros(2)), quadratic.gram @ direction
        assert isinstance(quadratic, Design | SplitSamples)
        step = quadratic.direction(direction)
        return step, quadratic.evaluate(step)[0]

    def round(self) -> None:
        terms, direction = self.problem.terms, self._iteration.turn()
        step, product = self._product(direction)
        if length := self._iteration.advance((product + terms.fields[L2] * direction) * terms.movable):
            self.problem.point.add(step, length)

    def due(self) -> bool:
        """With a ridge penalty the gap follows from the residual, so a certificate is needed only to confirm it."""
        l2, waited = self.problem.terms.fields[L2], self.rounds - self._checked
        if self.always_due or waited >= max(24, self._checked // 2):
            return True
        residual = self._iteration.residual
        return self.problem.comm.agree_on(float(residual @ (residual / l2)))[0] / 2 <= self.goal

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"direction": self._iteration.direction.cpu(), "size": self._iteration.size}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._iteration.direction = state["direction"].to(self.problem.quadratic.device)
        self._iteration.size = state["size"]
