"""Launch the steps of many outputs, with one program for each."""

import torch
from torch import Tensor

from ..._math.terms import Terms
from .. import tensor
from ..operands import Columns, Lassos, Pairs
from . import launching, output_kernels
from .launching import MOST_IN_TURN, curvatures_and_basis, flags, for_one_line, in_registers, operands, table

_MOST_FEATURES = 2**14  # one program can hold vectors this long, if partly outside its registers


def _lasso_passes(lassos: Lassos, live: Tensor, passes: int) -> None:
    size = len(lassos.gram)
    if size > _MOST_FEATURES:
        return tensor.outputs.lasso_passes(lassos, live, passes)
    problem = lassos.gram, size, *table(Terms(lassos.table)), lassos.factors
    arguments = *problem, live.int(), lassos.values, lassos.gradients, passes
    launching.launch(output_kernels.lasso_passes, len(live), *arguments, **in_registers(size))


def descend_lassos(lassos: Lassos, goals: Tensor, passes: int) -> Tensor:
    return tensor.descend_lassos(lassos, goals, passes, _lasso_passes)


def sweep_each(columns: Columns, order: Tensor, chosen: Tensor, point: tuple[Tensor, ...]) -> Tensor:
    lines = columns.lines
    marks = chosen[:, order]
    places = marks.cumsum(1)
    counts = places[:, -1].contiguous()
    # Each output's chosen coordinates come first. The others all go to the last place, which is then not read.
    orders = order.new_empty(chosen.shape)
    orders.scatter_(1, torch.where(marks, places - 1, len(lines) - 1), order.expand(len(chosen), -1))
    moved = point[0].new_zeros(len(chosen))
    problem = table(columns.terms)[0], *curvatures_and_basis(columns), columns.core.contiguous()
    for begin in range(0, len(order), MOST_IN_TURN):
        arguments = *operands(lines), len(lines), orders, counts, begin, MOST_IN_TURN, *problem, *point, moved
        launching.launch(output_kernels.sweep_each, len(chosen), *arguments, **flags(columns), **for_one_line(lines))
    return moved


def step_pairs(pairs: Pairs, live: Tensor, steps: int) -> None:
    size = pairs.members.shape[1]
    problem = pairs.matrix, len(pairs.matrix), pairs.members, size, pairs.costs
    arguments = *problem, pairs.values, pairs.gradients, live.int(), steps
    launching.launch(output_kernels.step_pairs, len(live), *arguments, **in_registers(size))
