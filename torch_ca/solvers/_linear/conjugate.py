"""Ridge problems as linear systems: conjugate gradients, the papers' baseline, and a factorisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._memory import require_memory
from ..._objectives.terms import L2, LINEAR
from ..._problems.design import Design
from ..._problems.kernel import SplitSamples
from ..._problems.primal import Primal
from ..._problems.problem import Certificate, Problem
from ..._problems.quadratic import Explicit, Point
from .._block_solver import factorise
from .._run import Run, Solver, budget_bytes
from .iteration import Iteration
from .nystrom import nystrom

_ROUGH_FROM = 1e10  # multiplications in a dense Gram matrix from which float32 and a few iterations are quicker


def _float32_serves(design: Design, l2: Tensor) -> bool:
    """Whether a Gram matrix in float32 is worth having as a preconditioner, and is damped enough to be one."""
    large = design.image_size * design.size**2 > _ROUGH_FROM
    return large and design.comm.size == 1 and not design.matrix.sparse and bool((l2 > 1e-6 * design.curvature).all())


def _require_linear_system(problem: Problem, name: str) -> None:
    if not problem.terms.is_quadratic or not isinstance(problem.quadratic, Design | Explicit):
        raise ValueError(
            f"{name} does not serve this model, but only ridge problems without positive=True. Use solver='auto'."
        )


@dataclass(frozen=True)
class ConjugateGradient(Solver):
    """For ridge: one iteration, and one all-reduce of a whole vector, in each round.

    With a kernel, a round computes all kernel rows, a few at a time, and `memory_budget` bounds the preconditioner.
    """

    memory_budget: int | float | str | None = None

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        if isinstance(kernel := problem.quadratic, SplitSamples) and problem.terms.is_quadratic:
            precondition = nystrom(kernel, problem.terms, budget_bytes(self.memory_budget, kernel.data.nbytes), seed)
            run = ConjugateRun(problem, seed, precondition, "conjugate gradients (Nyström)")
            run.limit, run.always_due = 1000, True
            return run
        _require_linear_system(problem, "ConjugateGradient")
        diagonal = problem.quadratic.curvature + problem.terms.fields[L2]
        # Scaling by the diagonal evens out units, but scatters the eigenvalues that the penalty has clustered.
        uneven = diagonal.max() > 1e4 * diagonal.median()
        scale = torch.where(diagonal > 0, 1 / diagonal, 0.0) if uneven else torch.ones_like(diagonal)
        return ConjugateRun(problem, seed, lambda residual: residual * scale, "conjugate gradients")


@dataclass(frozen=True)
class Cholesky(Solver):
    """For ridge: one all-reduce of the whole Gram matrix, and its factorisation. Further rounds refine the answer."""

    def _start(self, problem: Problem, seed: int) -> Run[Problem]:
        _require_linear_system(problem, "Cholesky")
        require_memory(32 * problem.size**2, f"Factorising a Gram matrix of {problem.size:,}²", "Use solver='auto'.")
        design, l2 = problem.quadratic, problem.terms.fields[L2]
        rough = isinstance(design, Design) and _float32_serves(design, l2)
        if isinstance(problem, Primal) and not rough:
            problem.condense()
        quadratic = problem.quadratic
        assert isinstance(quadratic, Design | Explicit)
        if "factor" not in quadratic.kept or not torch.equal(quadratic.kept["factor"][0], l2):
            hessian = quadratic.gram.clone() if isinstance(quadratic, Explicit) else quadratic.full_gram(rough)
            movable = problem.terms.movable.expand(problem.size)
            hessian.diagonal().add_(l2)
            quadratic.kept["factor"] = l2, factorise(hessian * movable[:, None] * movable, 1e-15 if l2.all() else 1e-11)
        factor = quadratic.kept["factor"][1]
        run = ConjugateRun(problem, seed, lambda r: torch.cholesky_solve(r[:, None], factor)[:, 0], "Cholesky")
        run.full_precision, run.limit, run.always_due = not rough, 50, not rough
        return run


class ConjugateRun(Run[Problem]):
    limit = 10_000
    always_due = False

    def __init__(self, problem: Problem, seed: int, precondition: Callable[[Tensor], Tensor], name: str) -> None:
        super().__init__(problem, seed)
        self.name, self._iteration = name, Iteration(problem.quadratic.zeros(problem.size), precondition)
        self._checked = 0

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
        return float(residual @ (residual / l2)) / 2 <= self.goal

    def state(self, portable: bool) -> dict[str, Any]:
        return super().state(portable) | {"direction": self._iteration.direction.cpu(), "size": self._iteration.size}

    def load(self, state: dict[str, Any], portable: bool) -> None:
        super().load(state, portable)
        self._iteration.direction = state["direction"].to(self.problem.quadratic.device)
        self._iteration.size = state["size"]
