"""Ridge for many targets at once: (Q + D)·A = B by conjugate gradients, with a matrix product for each iteration.

In the primal and in the dual alike, a column's duality gap is rᵀ·D⁻¹·r/2, for its residual r.
"""

import torch
from torch import Tensor

from ..._math.terms import L2
from ..._problems.certificates.whitening import EPSILON
from ..._problems.forms.primal import Primal
from ..._problems.problem import Certificate
from .._stopping import SLACK
from .conjugate_gradients import ConjugateRun


def solve_columns(
    run: ConjugateRun, rhs: Tensor, baselines: Tensor, tol: float, most: float
) -> tuple[Tensor, list[Certificate], int]:
    """The coefficients, a certificate for each column, and the iterations. `run` is on any one of the targets."""
    problem, agree = run.problem, run.problem.comm.agree
    quadratic = problem.design if isinstance(problem, Primal) else problem.quadratic
    ridge, movable = (part.expand(problem.size)[:, None] for part in (problem.terms.fields[L2], problem.terms.movable))
    rhs = rhs * movable

    def product(directions: Tensor) -> Tensor:
        return quadratic.times(directions).addcmul_(ridge, directions).mul_(movable)

    def bounds() -> tuple[Tensor, Tensor]:
        gaps, gains = (residual.square() / ridge).sum(0) / 2, (values * (rhs + residual)).sum(0) / 2
        return (baselines - gains, gaps) if problem.form == "primal" else (gains + gaps, gaps)

    values, residual, directions, sizes, count = torch.zeros_like(rhs), rhs, 0 * rhs, 1.0 + 0 * baselines, 0
    while count < min(most, run.limit):
        preconditioned = run.precondition(residual)
        previous, sizes = sizes, (residual * preconditioned).sum(0)
        (directions,) = agree(preconditioned.addcmul_(directions, (sizes / previous).nan_to_num(0.0, 0.0)))
        products = product(directions)
        lengths = (sizes / (directions * products).sum(0)).nan_to_num(0.0, 0.0)
        values, residual = agree(values.addcmul_(directions, lengths), torch.addcmul(residual, products, -lengths))
        (objectives, gaps), count = bounds(), count + 1
        goals = torch.minimum(baselines, SLACK * objectives).clamp(min=1e-10 * baselines) * tol / 2
        if problem.comm.agree_on(bool((gaps <= goals).all()))[0]:
            break
    if count > 1:  # the recurrence drifts from the true residual
        residual = rhs - product(values)
    (objectives, gaps), norms = bounds(), quadratic.curvature.sqrt()[:, None]
    if isinstance(problem, Primal):
        norms = problem.design.norms[0][:, None]
    size = (norms * values).norm(dim=0)
    errors = EPSILON * (size + (2 * baselines).sqrt()) * float((norms.square() / ridge).max()) ** 0.5
    (figures,) = agree(torch.stack([objectives, objectives - gaps, EPSILON * size**2 + errors**2], 1))
    return values, [Certificate(*row) for row in figures.tolist()], count
