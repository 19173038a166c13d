"""Newton's method, for smooth losses in the primal."""

from ..._problems.smooth import Smooth
from .._linear.conjugate import ConjugateGradient
from .._run import Solver, budget_bytes
from .._working_set.rounds import WorkingSet, most_in_gram
from .least_squares import LeastSquaresRun
from .multinomial import SMALL, MultinomialRun
from .products import ProductsRun
from .rounds import NewtonRun


def start_newton(problem: Smooth, seed: int, inner: Solver) -> NewtonRun:
    """The form that suits `inner`, the solver for each round's quadratic model."""
    if problem.loss.outputs > 1 and isinstance(inner, WorkingSet):
        most = most_in_gram(budget_bytes(inner.memory_budget, problem.data.nbytes))
        on_gram = problem.terms.sparse or problem.coefficients.numel() <= min(SMALL, most)
        return MultinomialRun(problem, seed, most) if on_gram else ProductsRun(problem, seed)
    if isinstance(inner, ConjugateGradient) and problem.terms.is_quadratic:
        return ProductsRun(problem, seed)
    return LeastSquaresRun(problem, seed, inner)
