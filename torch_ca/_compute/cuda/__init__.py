"""The hot loops for CUDA tensors: Triton where it matters, and the tensor operations for the rest."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._objectives.terms import Terms
from .. import tensor
from ..operands import Columns, Lines, Momentum, Steps, Width
from ..tensor import (
    conjugate,
    feasible_scale,
    moments,
    pack,
    penalty,
    restrict,
    take,
    tiers,
    transpose,
    unpack,
)
from . import kernels, products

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
    "gram",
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
_ROWS = 256  # dense lines for each atomic sum
_MOST_IN_REGISTERS = 4096
_MOST_IN_TURN = 4096  # steps of one program; a display's watchdog ends a kernel that runs for seconds
_RETRY = 8  # sweeps, after which more programs are tried again
_PROGRAMS = (512, 64, 8, 1)  # coordinates in flight, tried in turn; the last is the sequential method


def _launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **constants)


def _operands(lines: Lines) -> tuple[Any, ...]:
    return (*(lines.parts if lines.sparse else [lines.values] * 3), lines.width)


def _chosen(lines: Lines, which: Tensor | None) -> Tensor:
    return lines.numbers if which is None else which.contiguous()


def _table(terms: Terms) -> tuple[Tensor, int]:
    return terms.table.contiguous(), 6 * (len(terms.table) > 1)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    which = _chosen(lines, which)
    out = vector.new_empty(len(which))
    _launch(
        products.dots, len(which), *_operands(lines), which, vector.contiguous(), out, SPARSE=lines.sparse, BLOCK=_BLOCK
    )
    return out


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    which = _chosen(lines, which)
    if not lines.sparse:
        programs, operands = -(-len(which) // _ROWS) * -(-lines.width // _BLOCK), (lines.values, lines.width, which)
        return _launch(
            products.column_sums, programs, *operands, len(which), factors.contiguous(), out, ROWS=_ROWS, BLOCK=_BLOCK
        )
    _launch(
        products.accumulate, len(which), *_operands(lines), which, factors.contiguous(), out, SPARSE=True, BLOCK=_BLOCK
    )


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    outputs = matrix.shape[1]
    out, programs = matrix.new_zeros(lines.width if transposed else len(lines), outputs), len(lines) * -(-outputs // 16)
    _launch(
        products.multiply, programs, *lines.parts, matrix.contiguous(), outputs, out, TRANSPOSED=transposed, BLOCK=16
    )
    return out


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    out = lines.values.new_empty((len(which), len(which)), dtype=torch.float64)
    operands = *lines.parts, which.contiguous(), len(which), out if weights is None else weights.contiguous(), out
    _launch(products.gram, out.numel(), *operands, WEIGHTED=weights is not None, BLOCK=32)
    return out


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    values, inner, _ = left.parts
    factors = values.double() if weights is None else values * weights[inner]
    out = factors.new_zeros(len(left), right.width)
    _launch(products.cross, len(values), factors, inner, tensor.owners(left), *_operands(right), out, BLOCK=32)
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
    width = steps.width
    if not 0 < width <= _MOST_IN_TURN or steps.inverses is not None or len(gram) > _MOST_IN_REGISTERS:
        return tensor.recur(gram, terms, steps, values, gradient, momentum)
    moved, gram = gram.new_zeros(()), gram.contiguous()
    constants = {
        "ENTROPY": terms.entropy,
        "MOMENTUM": momentum is not None,
        "BLOCK": max(16, 1 << (len(gram) - 1).bit_length()),
    }
    for first in range(0, len(steps.curvatures), _MOST_IN_TURN // width):
        positions = steps.positions[first * width :][: _MOST_IN_TURN // width * width].contiguous()
        plan = positions, steps.curvatures[first:].contiguous(), len(positions), width
        carried = [*momentum[:2], momentum.blend[first:], momentum.carry[first:]] if momentum else [values] * 4
        _launch(
            kernels.recur, 1, gram, len(gram), *_table(terms), *plan, values, gradient, *carried, moved, **constants
        )
    return moved


def _parallel_pass(
    columns: Columns, order: Tensor, point: tuple[Tensor, ...], replicas: float, programs: int
) -> list[Tensor]:
    lines, terms, curvature, weights, basis, core, *_ = columns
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
    factor = curvature.new_full((1,), replicas)
    for some in order.contiguous().split(programs * _MOST_IN_TURN):
        arguments = *_operands(lines), some, len(some), *_table(terms), *problem, factor, point[0], *results
        _launch(kernels.sweep, min(programs, len(some)), *arguments, **flags, BLOCK=_BLOCK)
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
    width = columns.width or Width()
    width.sweeps += 1
    for level in range(max(0, width.level - (width.sweeps % _RETRY == 0)), len(_PROGRAMS)):
        width.level, programs = level, _PROGRAMS[level]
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
