"""The hot loops for CUDA tensors: Triton where it matters, and the tensor operations for the rest."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._objectives.terms import Terms
from .. import tensor
from ..operands import Columns, Lines, Momentum, Steps
from ..tensor import (
    conjugate,
    feasible_scale,
    moments,
    multiply,
    pack,
    penalty,
    restrict,
    take,
    tiers,
    transpose,
    unpack,
)
from . import kernels

__all__ = [
    "NAME",
    "SERIAL",
    "accumulate",
    "conjugate",
    "cross",
    "descend",
    "dots",
    "feasible_scale",
    "gaps",
    "moments",
    "multiply",
    "narrow_gram",
    "pack",
    "penalty",
    "recur",
    "restrict",
    "sweep",
    "take",
    "tiers",
    "transpose",
    "unpack",
]

NAME: str = "triton"
SERIAL: bool = False
_BLOCK = 128
_MOST_IN_REGISTERS = 4096
_PROGRAMS = (512, 64, 8, 1)  # coordinates in flight, tried in turn; the last is the sequential method


def _launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **constants)


def _operands(lines: Lines) -> tuple[Any, ...]:
    return (*(lines.parts if lines.sparse else [lines.values] * 3), lines.width)


def _chosen(lines: Lines, which: Tensor | None) -> Tensor:
    return torch.arange(len(lines), device=lines.values.device) if which is None else which.contiguous()


def _table(terms: Terms) -> tuple[Tensor, int]:
    return terms.table.contiguous(), 6 * (len(terms.table) > 1)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    which = _chosen(lines, which)
    out = vector.new_empty(len(which))
    _launch(
        kernels.dots, len(which), *_operands(lines), which, vector.contiguous(), out, SPARSE=lines.sparse, BLOCK=_BLOCK
    )
    return out


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    if not lines.sparse:  # every line would add to the same addresses, which a matrix product does better
        return tensor.accumulate(lines, factors, out, which)
    which = _chosen(lines, which)
    _launch(
        kernels.accumulate, len(which), *_operands(lines), which, factors.contiguous(), out, SPARSE=True, BLOCK=_BLOCK
    )


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    values, inner, _ = left.parts
    factors = values.double() if weights is None else values * weights[inner]
    out = factors.new_zeros(len(left), right.width)
    _launch(kernels.cross, len(values), factors, inner, tensor.owners(left), *_operands(right), out, BLOCK=32)
    return out


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    return cross(transpose(rows), rows, weights)


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    if terms.groups is not None or terms.entropy:
        return tensor.gaps(terms, values, gradient, objective)
    out, size = values.new_empty(len(values)), len(values)
    vectors = values.contiguous(), gradient.contiguous(), values.new_full((1,), objective)
    _launch(kernels.gaps, -(-size // _BLOCK), *_table(terms), *vectors, size, out, BLOCK=_BLOCK)
    return out


def recur(
    gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor, momentum: Momentum | None = None
) -> Tensor:
    if steps.starts is not None or len(gram) > _MOST_IN_REGISTERS:
        return tensor.recur(gram, terms, steps, values, gradient, momentum)
    moved = gram.new_zeros(())
    plan = steps.positions.contiguous(), steps.curvatures.contiguous(), len(steps.positions)
    constants = {
        "ENTROPY": terms.entropy,
        "MOMENTUM": momentum is not None,
        "BLOCK": max(16, 1 << (len(gram) - 1).bit_length()),
    }
    point = values, gradient, *(momentum or [values] * 4)
    _launch(kernels.recur, 1, gram.contiguous(), len(gram), *_table(terms), *plan, *point, moved, **constants)
    return moved


def _parallel_pass(
    columns: Columns, order: Tensor, point: tuple[Tensor, ...], replicas: float, programs: int
) -> list[Tensor]:
    lines, terms, curvature, weights, basis, core, _ = columns
    results, unused = [part.clone() for part in point], curvature
    problem = (
        curvature.contiguous(),
        unused if weights is None else weights,
        unused if basis is None else basis.contiguous(),
        core,
    )
    flags = {
        "SPARSE": lines.sparse,
        "WEIGHTED": weights is not None,
        "LOW_RANK": basis is not None,
        "ENTROPY": terms.entropy,
    }
    arguments = (
        *_operands(lines),
        order.contiguous(),
        len(order),
        *_table(terms),
        *problem,
        curvature.new_full((1,), replicas),
    )
    _launch(kernels.sweep, min(programs, len(order)), *arguments, point[0], *results, **flags, BLOCK=_BLOCK)
    return results


def sweep(
    columns: Columns, order: Tensor, values: Tensor, image: Tensor, correction: Tensor, replicas: float = 1.0
) -> Tensor:
    """Steps taken at once can overshoot together on correlated columns, so a pass is kept only if it lowers the
    objective about as a sequential one would. Otherwise it is done again with fewer in flight."""
    if columns.damping is not None:
        return tensor.damped(sweep, columns, order, values, image, correction, replicas)
    if len(order.unique()) < len(order):
        return tensor.sweep(columns, order, values, image, correction, replicas)
    weights, old_terms = 1.0 if columns.weights is None else columns.weights, columns.terms.values(values)
    for programs in _PROGRAMS:
        after, new_image, new_correction = _parallel_pass(
            columns, order, (values, image, correction), replicas, programs
        )
        moved = replicas * columns.curvature @ (after - values) ** 2
        change = ((new_image - image) * weights) @ (new_image + image) / (2 * replicas)
        change += (columns.terms.values(after) - old_terms).sum()
        if columns.basis is not None:
            change += ((after - values) @ columns.basis) @ (new_correction + correction) / 2
        if change <= -0.1 * moved + 1e-15 * (old_terms.abs().sum() + (image * weights) @ image):
            break
    for part, new in zip((values, image, correction), (after, new_image, new_correction), strict=True):
        part.copy_(new)
    return moved


descend = partial(tensor.descend, one_pass=sweep)
