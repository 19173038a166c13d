"""Launch steps on a Gram matrix. They follow one another, so a single program takes them all."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._math.terms import Terms
from .. import tensor
from ..operands import Momentum, Steps
from . import kernels, launching
from .launching import MOST_IN_TURN, in_registers, table

_MOST_IN_REGISTERS = 2048  # a program holds up to five vectors of this many coordinates


class _Visits(NamedTuple):
    positions: Tensor
    steps: Tensor  # the step that each position belongs to
    curvatures: Tensor  # for each step


def _in_registers(
    gram: Tensor, terms: Terms, visits: _Visits, point: Sequence[Tensor], momentum: Momentum | None, moved: Tensor
) -> None:
    groups = visits.positions if terms.groups is None else terms.groups.contiguous()
    plan = visits.positions, visits.steps, len(visits.positions), visits.curvatures
    carried = [point[0]] * 4 if momentum is None else [*momentum[:2], *(part.contiguous() for part in momentum[2:])]
    constants = {"ENTROPY": terms.entropy, "GROUPS": terms.groups is not None, "MOMENTUM": momentum is not None}
    arguments = gram, len(gram), *table(terms), groups, *plan, *point, *carried, moved
    launching.launch(kernels.recur, 1, *arguments, **constants, **in_registers(len(gram)))


def _on_block(
    gram: Tensor, terms: Terms, visits: _Visits, point: Sequence[Tensor], momentum: Momentum | None, moved: Tensor
) -> None:
    """Step on the block of the visited coordinates, and then update the other gradients by a product.

    The block has a place for each visit, so its size is known without a wait. Each coordinate uses its first place.
    """
    visited = visits.positions
    places = torch.arange(len(visited), device=gram.device)
    first_places = places.new_full((len(gram),), len(visited)).scatter_reduce_(0, visited, places, "amin")[visited]
    terms = terms[visited]
    if terms.groups is not None:
        terms = Terms(terms.table, terms.groups.masked_fill(first_places != places, -1))
    rows = gram[visited]
    sequences = [point] if momentum is None else [point, momentum[:2]]
    parts = [[vector[visited] for vector in sequence] for sequence in sequences]
    own_momentum = None if momentum is None else momentum._replace(values=parts[1][0], gradient=parts[1][1])
    block = rows[:, visited].contiguous()
    _in_registers(block, terms, visits._replace(positions=first_places), parts[0], own_momentum, moved)
    for (values, gradient), (after, _) in zip(sequences, parts, strict=True):
        gradient.addmv_(rows.T, after - values[visited])
        values[visited] = after[first_places]


def _pieces(edges: Sequence[int], most: int) -> Iterator[slice]:
    """Yield ranges of at most `most` positions, which begin and end at `edges`."""
    first = 0
    while first < edges[-1]:
        last = edges[bisect_right(edges, first + most) - 1]
        yield slice(first, last)
        first = last


def recur(
    gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor, momentum: Momentum | None = None
) -> Tensor:
    count = len(steps.positions)
    edges = range(0, count + 1, steps.width) if steps.width else cast(Tensor, steps.starts).tolist()
    widest = steps.width or max((last - first for first, last in pairwise(edges)), default=0)
    if steps.inverses is not None or widest > _MOST_IN_REGISTERS:
        return tensor.recur(gram, terms, steps, values, gradient, momentum)
    if steps.width:
        step_of = torch.arange(count, device=gram.device) // steps.width
    else:
        step_of = torch.repeat_interleave(cast(Tensor, steps.starts).diff(), output_size=count)
    gram, positions, curvatures = (part.contiguous() for part in (gram, steps.positions, steps.curvatures))
    fits = len(gram) <= _MOST_IN_REGISTERS
    moved = gram.new_zeros(())
    for piece in _pieces(edges, MOST_IN_TURN if fits else _MOST_IN_REGISTERS):
        visits = _Visits(positions[piece], step_of[piece], curvatures)
        (_in_registers if fits else _on_block)(gram, terms, visits, (values, gradient), momentum, moved)
    return moved
