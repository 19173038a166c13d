"""Newton steps for many Lassos at once, each on its own support and with its signs held.

They finish what coordinate passes do slowly on correlated features. The supports are padded to one size, so that a GPU
factors them all in one call.
"""

import math

import torch
from torch import Tensor

from ..._compute.operands import Lassos

_STEPS = 6  # each takes some features out of a support; only passes can bring new ones in
_LENGTHS = 8  # the lengths that a step tries, from the first change of sign to the full step
_DAMPING = 1e-10  # this fraction of the diagonal is added, in case a support is singular
_NUMBERS = 2**25  # the most entries in the Gram blocks that are factored at once: 256 MB
_PAST_ZERO = 1 + 1e-12  # so that the coefficient which stops a step lands on zero


def _step(blocks: Tensor, l1: Tensor, l2: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
    """Return the values after one step. All arguments have a first dimension of targets."""
    is_free = values != 0
    slopes = (gradients + l2 * values + l1 * values.sign()) * is_free
    hessians = blocks * (is_free[:, :, None] & is_free[:, None])
    hessians.diagonal(dim1=1, dim2=2).mul_(1 + _DAMPING).add_(l2).masked_fill_(~is_free, 1.0)
    factors = torch.linalg.cholesky_ex(hessians).L  # a failure gives a step that gains nothing, and is not taken
    half = torch.linalg.solve_triangular(factors, slopes[:, :, None], upper=False)
    directions = -torch.linalg.solve_triangular(factors.mT, half, upper=True)[:, :, 0].nan_to_num(0.0, 0.0, 0.0)
    reach = torch.where(directions * values < 0, -values / directions, math.inf).amin(1, keepdim=True)
    powers = torch.linspace(0, 1, _LENGTHS, dtype=values.dtype, device=values.device)
    lengths = (_PAST_ZERO * reach).clamp(max=1) ** powers
    start = values[:, None]
    trials = start + lengths[:, :, None] * directions[:, None]  # (targets, lengths, features)
    trials *= trials * start > 0
    changes = trials - start
    rises = changes * (gradients[:, None] + changes @ blocks / 2 + l2[:, None] * (trials + start) / 2)
    rise, best = (rises + l1[:, None] * (trials.abs() - start.abs())).sum(2).nan_to_num(0.0, 0.0, 0.0).min(1)
    chosen = trials[torch.arange(len(best), device=best.device), best]
    return torch.where(rise[:, None] < 0, chosen, values)


def step_on_supports(lassos: Lassos, outputs: list[int]) -> None:
    """Update the values of `outputs`. Their gradients must be refreshed afterwards."""
    all_outputs = torch.tensor(outputs, device=lassos.values.device)
    size = max(1, int(lassos.values[all_outputs].count_nonzero(1).max()))
    l1, l2 = lassos.table.expand(len(lassos.gram), -1)[:, :2].T
    for some in all_outputs[:, None].split(max(1, _NUMBERS // size**2)):
        supports = lassos.values[some[:, 0]].abs().topk(size).indices
        blocks = lassos.gram[supports[:, :, None], supports[:, None]].double()
        values = lassos.values[some, supports]
        gradients = lassos.gradients[some, supports]
        penalty = l1[supports] * lassos.factors[some], l2[supports] * lassos.factors[some]
        for _ in range(_STEPS):
            after = _step(blocks, *penalty, values, gradients)
            gradients += ((after - values)[:, None] @ blocks)[:, 0]
            values = after
        lassos.values[some, supports] = values
