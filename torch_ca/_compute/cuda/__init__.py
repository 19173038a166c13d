"""The hot loops for CUDA tensors: Triton where it matters, and the tensor operations for the rest."""

import torch
from torch import Tensor

from ..._math.terms import Terms
from .. import tensor
from ..merges import add_shared, load_shared, shared_change
from ..operands import Lines, Momentum, Steps
from ..tensor import add_at, moments, pack, pick, put_at, renumber, restrict, take, tiers, touched, transpose, unpack
from . import kernels, launching, products, sums
from .launching import BLOCK, MOST_IN_TURN, blocks, operands, table
from .passes import descend, sweep

__all__ = [
    "NAME",
    "ON_CPU",
    "accumulate",
    "add_at",
    "add_shared",
    "conjugate",
    "cross",
    "descend",
    "dots",
    "duality",
    "gaps",
    "gram",
    "load_shared",
    "moments",
    "multiply",
    "narrow_gram",
    "pack",
    "penalty",
    "pick",
    "put_at",
    "recur",
    "renumber",
    "restrict",
    "shared_change",
    "sweep",
    "take",
    "tiers",
    "touched",
    "transpose",
    "unpack",
]

NAME: str = "triton"
ON_CPU: bool = False
_ROWS = 256  # dense lines for each atomic sum
_MOST_IN_REGISTERS = 4096


def _chosen(lines: Lines, which: Tensor | None) -> Tensor:
    return lines.numbers if which is None else which.contiguous()


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    which = _chosen(lines, which)
    out = vector.new_empty(len(which))
    launching.launch(
        products.dots, len(which), *operands(lines), which, vector.contiguous(), out, SPARSE=lines.sparse, BLOCK=BLOCK
    )
    return out


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    which = _chosen(lines, which)
    if not lines.sparse:
        programs = -(-len(which) // _ROWS) * -(-lines.width // BLOCK)
        dense = (lines.values, lines.width, which)
        return launching.launch(
            products.column_sums, programs, *dense, len(which), factors.contiguous(), out, ROWS=_ROWS, BLOCK=BLOCK
        )
    launching.launch(
        products.accumulate, len(which), *operands(lines), which, factors.contiguous(), out, SPARSE=True, BLOCK=BLOCK
    )


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    outputs = matrix.shape[1]
    out = matrix.new_zeros(lines.width if transposed else len(lines), outputs)
    programs = len(lines) * -(-outputs // 16)
    launching.launch(
        products.multiply, programs, *lines.parts, matrix.contiguous(), outputs, out, TRANSPOSED=transposed, BLOCK=16
    )
    return out


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    out = lines.values.new_empty((len(which), len(which)), dtype=torch.float64)
    arguments = *lines.parts, which.contiguous(), len(which), out if weights is None else weights.contiguous(), out
    launching.launch(products.gram, out.numel(), *arguments, WEIGHTED=weights is not None, BLOCK=32)
    return out


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    values, inner, _ = left.parts
    factors = values.double() if weights is None else values * weights[inner]
    out = factors.new_zeros(len(left), right.width)
    launching.launch(products.cross, len(values), factors, inner, tensor.owners(left), *operands(right), out, BLOCK=32)
    return out


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    return cross(transpose(rows), rows, weights)


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    if not terms.is_plain:
        return tensor.gaps(terms, values, gradient, objective)
    out = values.new_empty(len(values))
    size = len(values)
    vectors = values.contiguous(), gradient.contiguous(), values.new_full((1,), objective)
    launching.launch(kernels.gaps, -(-size // BLOCK), *table(terms), *vectors, size, out, BLOCK=BLOCK)
    return out


def recur(
    gram: Tensor, terms: Terms, steps: Steps, values: Tensor, gradient: Tensor, momentum: Momentum | None = None
) -> Tensor:
    width = steps.width
    if not 0 < width <= MOST_IN_TURN or steps.inverses is not None or len(gram) > _MOST_IN_REGISTERS:
        return tensor.recur(gram, terms, steps, values, gradient, momentum)
    moved = gram.new_zeros(())
    gram = gram.contiguous()
    constants = {
        "ENTROPY": terms.entropy,
        "MOMENTUM": momentum is not None,
        "BLOCK": max(16, 1 << (len(gram) - 1).bit_length()),
    }
    for first in range(0, len(steps.curvatures), MOST_IN_TURN // width):
        positions = steps.positions[first * width :][: MOST_IN_TURN // width * width].contiguous()
        plan = positions, steps.curvatures[first:].contiguous(), len(positions), width
        carried = [*momentum[:2], momentum.blend[first:], momentum.carry[first:]] if momentum else [values] * 4
        launching.launch(
            kernels.recur, 1, gram, len(gram), *table(terms), *plan, values, gradient, *carried, moved, **constants
        )
    return moved


def _summed(terms: Terms, values: Tensor, gradient: Tensor, scale: Tensor | float) -> list[float]:
    out = values.new_zeros(5)
    vectors = (values.contiguous(), gradient.contiguous())
    out[2] = scale
    launching.launch(sums.duality, blocks(len(values)), *table(terms), *vectors, len(values), out, BLOCK=BLOCK)
    return out.tolist()


def penalty(terms: Terms, values: Tensor) -> float:
    return _summed(terms, values, values, 1.0)[0] if terms.is_plain else tensor.penalty(terms, values)


def conjugate(terms: Terms, gradient: Tensor, scale: float) -> float:
    return _summed(terms, gradient, gradient, scale)[3] if terms.is_plain else tensor.conjugate(terms, gradient, scale)


def duality(terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
    if not terms.is_plain:
        return tensor.duality(terms, values, gradient)
    if not terms.sparse:
        return _summed(terms, values, gradient, 1.0)
    scales = values.new_empty(blocks(len(values)))
    launching.launch(sums.scales, len(scales), *table(terms), gradient.contiguous(), len(values), scales, BLOCK=BLOCK)
    return _summed(terms, values, gradient, scales.min())
