"""Launch the kernels for the separable terms' part of a certificate."""

from torch import Tensor

from ..._math.terms import Terms
from .. import tensor
from . import kernels, launching, sums
from .launching import BLOCK, blocks, table


def gaps(terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
    if not terms.is_plain:
        return tensor.gaps(terms, values, gradient, objective)
    out = values.new_empty(len(values))
    size = len(values)
    vectors = values.contiguous(), gradient.contiguous(), values.new_full((1,), objective)
    launching.launch(kernels.gaps, blocks(size), *table(terms), *vectors, size, out, BLOCK=BLOCK)
    return out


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
