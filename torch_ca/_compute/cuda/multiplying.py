"""Launch the products with the data, in shapes that fill a GPU whether the lines are few and long or many and short."""

from typing import Any

import torch
from torch import Tensor

from ..operands import SEGMENT, Lines
from ..tensor.copies import entries
from ..tensor.products import inner_products
from . import launching, products
from .launching import mean_length, operands

# The tiles that a program reads at once, as lines × entries. Each is compiled by itself, so they are few.
_DENSE_TILES = (256, 8), (64, 32), (16, 128)  # 16 entries for each thread keep enough reads in flight
_SPARSE_TILES = (64, 8), (16, 32)  # these need an address for each entry, so more would not fit the registers
_PROGRAMS = 4096  # this many fill a large GPU several times over
_LEAST_TILES = 4  # each program takes at least this many, since more programs would only add atomic sums
_LONGEST_IN_PAIR = 2**15  # look-ups in a line this long take one program milliseconds, so longer lines are worth a copy
_OUTPUTS = 16  # the outputs that one program takes in a sparse product with a matrix


def _splits(steps: int, programs: int) -> int:
    """Return how many programs should share a loop of `steps`, which each of `programs` would otherwise take."""
    return max(1, min(steps // _LEAST_TILES, _PROGRAMS // max(1, programs)))


def _is_segmented(lines: Lines, which: Tensor | None = None) -> bool:
    """Say whether to cut the sparse lines into segments, since a very long line would hold up its program."""
    return lines.sparse and which is None and lines.longest > SEGMENT


def _summed(lines: Lines, which: Tensor | None, weights: Tensor | None, out: Tensor | None, squares: bool) -> Tensor:
    """Add the weighted sums across the lines to `out`. Without one, return the sums along each line.

    With `squares`, the result has a second row for the sums of squares.
    """
    whole = lines
    longest = lines.longest
    owners = None
    if _is_segmented(lines, which):
        lines, owners = lines.segments
        longest = SEGMENT
        weights = weights if weights is None or out is None else weights[owners]
    count = len(lines if which is None else which)
    tiles = _SPARSE_TILES if lines.sparse else _DENSE_TILES
    height, block = next((tile for tile in tiles if mean_length(lines) <= 1.5 * tile[1]), tiles[-1])
    programs = -(-count // height)
    steps = -(-longest // block)
    constants = {"CHOSEN": which is not None, "WEIGHTED": weights is not None, "SQUARES": squares}
    kernel: Any = products.accumulate
    if out is None:
        kernel = products.dots
        constants["SPARSE"] = lines.sparse
    elif not lines.sparse:
        kernel = products.column_sums
        programs, steps = (steps, programs) if count else (0, 0)
    splits = _splits(steps, programs)
    if out is None:
        make = torch.empty if splits == 1 else torch.zeros
        out = make((2, count) if squares else (count,), dtype=torch.float64, device=lines.values.device)
    chosen = out if which is None else which.contiguous()
    arguments = *operands(lines), chosen, count, splits, out if weights is None else weights.contiguous(), out
    launching.launch(kernel, programs * splits, *arguments, **constants, LINES=height, BLOCK=block)
    if owners is None or kernel is not products.dots:
        return out
    return out.new_zeros(*out.shape[:-1], len(whole)).index_add_(-1, owners, out)


def dots(lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
    return _summed(lines, which, vector, None, squares=False)


def accumulate(lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
    if out.is_contiguous():
        _summed(lines, which, factors, out, squares=False)
    else:
        out.copy_(_summed(lines, which, factors, out.contiguous(), squares=False))


def moments(lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
    out = None if along else lines.values.new_zeros((2, lines.width), dtype=torch.float64)
    return _summed(lines, None, weights, out, squares=True)


def _multiplied(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    outputs = matrix.shape[1]
    out = matrix.new_zeros(lines.width if transposed else len(lines), outputs)
    arguments = *operands(lines)[:3], matrix.contiguous(), outputs, out
    programs = len(lines) * -(-outputs // _OUTPUTS)
    launching.launch(products.multiply, programs, *arguments, TRANSPOSED=transposed, BLOCK=_OUTPUTS)
    return out


def multiply(lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
    if not _is_segmented(lines):
        return _multiplied(lines, matrix, transposed)
    segments, owners = lines.segments
    if transposed:
        return _multiplied(segments, matrix[owners], transposed)
    parts = _multiplied(segments, matrix, transposed)
    return parts.new_zeros(len(lines), matrix.shape[1]).index_add_(0, owners, parts)


def gram(lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
    if lines.longest > _LONGEST_IN_PAIR:
        from .. import cuda

        return inner_products(cuda, lines, which, which, weights)
    out = lines.values.new_empty((len(which), len(which)), dtype=torch.float64)
    arguments = *operands(lines)[:3], which.contiguous(), len(which), out if weights is None else weights.contiguous()
    launching.launch(products.gram, out.numel(), *arguments, out, WEIGHTED=weights is not None, BLOCK=32, num_warps=1)
    return out


def _crossed(left: Lines, right: Lines, weights: Tensor | None, transposed: bool) -> Tensor:
    """Return left·diag(weights)·right, or the same with the transpose of `left`."""
    out = left.values.new_zeros(left.width if transposed else len(left), right.width, dtype=torch.float64)
    for values, positions, owners in entries(left):
        inner, rows = (owners, positions) if transposed else (positions, owners)
        factors = values.double() if weights is None else values * weights[inner]
        arguments = factors.contiguous(), inner, rows, *operands(right), out
        launching.launch(products.cross, len(values), *arguments, BLOCK=32, num_warps=1)
    return out


def cross(left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
    return _crossed(left, right, weights, transposed=False)


def narrow_gram(rows: Lines, weights: Tensor | None) -> Tensor:
    return _crossed(rows, rows, weights, transposed=True)
