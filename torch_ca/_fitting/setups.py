"""Build a fit's problems, each in the layout that its solver needs."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import penalties
from .._matrix import Data
from .._objectives.losses import Loss, Multinomial, SmoothLoss
from .._problems.design import Design
from .._problems.dual import Dual
from .._problems.problem import Answer
from .._problems.smooth import Smooth
from ..solvers._newton import start_newton
from ..solvers._run import Run, Solver
from .arguments import Fit


def primal_design(fit: Fit, solver: Solver, intercept: bool, weights: Tensor | None = None) -> Design:
    """In the layout that `solver` needs. `weights` replaces the fit's own."""
    data = fit.data.split(solver._split)
    weights = fit.weights if weights is None and fit.weighted else weights
    return Design.primal(data, None if weights is None else fit.data.carry(weights, data), intercept)


def dual_design(data: Data, solver: Solver, intercept: bool, weights: Tensor) -> Design:
    """`weights` covers all samples."""
    data = data.split("columns" if solver._split == "rows" else "rows")
    return Design.dual(data, data.local_rows(weights), intercept)


def signs(chosen: Tensor) -> Tensor:
    return 2 * chosen.double() - 1


def starter(
    fit: Fit,
    loss: type[Loss],
    targets: Tensor,
    costs: Tensor,
    l1_ratio: float,
    intercept: bool,
    start: Answer | None,
    scale: float = 1.0,
) -> Callable[[int], Run[Any]]:
    """For Σ costs·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2, given this rank's targets and costs."""
    outputs = len(fit.classes) if loss is Multinomial else 1
    terms = penalties.ElasticNet(1.0, l1_ratio)._terms(fit.data.shape[1], costs.device)

    def begin(seed: int) -> Run[Any]:
        solver, on_dual = fit.chooser.classifier(loss, terms, outputs)
        if on_dual:
            whole = loss(fit.data.gather_rows(targets), fit.data.gather_rows(costs))
            dual = Dual(dual_design(fit.data, solver, intercept, whole.costs), whole, scale)
            if start is not None:
                dual.start_at(start)
            return solver._start(dual, seed)
        data = fit.data.split(solver._split)
        mine = fit.data.carry(targets, data), fit.data.carry(costs, data)
        smooth = Multinomial(*mine, outputs) if outputs > 1 else loss(*mine)
        assert isinstance(smooth, SmoothLoss)
        problem = Smooth(data, smooth, terms, intercept, scale)
        if start is not None:
            problem.start_at(start)
        return start_newton(problem, seed, solver)

    return begin
