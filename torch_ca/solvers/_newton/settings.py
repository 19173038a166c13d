"""The public faces of these methods, and which of them a solver stands for on a loss that is not least squares."""

from dataclasses import dataclass

from ..._checks import choice, integer
from ..._problems.forms.composite import Composite
from ..._types import Budget
from .._cg.conjugate_gradients import Cholesky, ConjugateGradient
from .._cg.newton_cg import ProductsRun
from .._lbfgs.lbfgs import QuasiNewtonRun
from .._on_loss import CompositeRun
from .._proximal_newton import LeastSquaresRun
from .._run import Solver, budget_bytes
from .._working_set.multi_task import MultiTaskRun
from .._working_set.working_set import WorkingSet, most_in_gram
from .sampled_newton import HessianRun

_SMALL = 400  # parameters whose whole Hessian is cheaper than quasi-Newton steps


@dataclass(frozen=True)
class Newton(Solver):
    """Proximal Newton, for any loss and penalty on up to a few thousand features. It does not mind their units.

    The rows stay on their ranks. A round is one all-reduce of a Hessian, and a few of the gradient.

    Args:
        memory_budget: Bounds the Hessian. Beyond it, a round takes the features with the largest duality gaps.
        sampled: Make the Hessian of tall data from a sample of the rows.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=Newton()).fit(X, labels)
    """

    memory_budget: Budget = None
    sampled: bool = True

    def __post_init__(self) -> None:
        budget_bytes(self.memory_budget)
        choice("sampled", self.sampled, (True, False))


@dataclass(frozen=True)
class QuasiNewton(Solver):
    """L-BFGS, for any loss and penalty. With an L1 or group penalty it works on the features with the largest gaps.

    The rows stay on their ranks. An iteration is one pass over them, and one all-reduce of the gradient.

    Args:
        memory: How many steps the curvature is estimated from. By default 5 to 20, by what they cost beside a pass.
        preconditioner: "diagonal", or "gram" for the Gram matrix of a sample of rows, which needs an L2 penalty.

    Example:
        >>> model = torch_ca.LogisticRegression(solver=QuasiNewton(preconditioner="gram")).fit(X, labels)
    """

    memory: int | None = None
    preconditioner: str = "diagonal"

    def __post_init__(self) -> None:
        if self.memory is not None:
            integer("memory", self.memory)
        choice("preconditioner", self.preconditioner, ("diagonal", "gram"))


def start_on_loss(solver: Solver, problem: Composite, seed: int) -> CompositeRun:
    """A solver for least squares is given each round's quadratic model."""
    if isinstance(solver, Cholesky):
        solver = Newton(sampled=False)
    if isinstance(solver, WorkingSet) and problem.multi_task:
        return MultiTaskRun(problem, seed, most_in_gram(budget_bytes(solver.memory_budget, problem.data.nbytes)))
    if isinstance(solver, WorkingSet) and problem.loss.outputs > 1:
        small = problem.parameters.numel() <= _SMALL
        solver = Newton(solver.memory_budget) if small else QuasiNewton()
    if isinstance(solver, Newton):
        return HessianRun(
            problem, seed, most_in_gram(budget_bytes(solver.memory_budget, problem.data.nbytes)), solver.sampled
        )
    if isinstance(solver, QuasiNewton):
        return QuasiNewtonRun(problem, seed, solver.memory, solver.preconditioner)
    if isinstance(solver, ConjugateGradient) and problem.terms.is_quadratic:
        return ProductsRun(problem, seed)
    return LeastSquaresRun(problem, seed, solver)
