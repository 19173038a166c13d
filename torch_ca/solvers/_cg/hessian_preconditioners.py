"""Preconditioners for Newton's steps. They give every sample the mean curvature, so one serves many outputs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._problems.forms.composite import Composite
from ..._problems.forms.separate import SeparateLosses
from ..._problems.forms.targets import gram_of
from ..._problems.operators.design import Design
from ..._problems.operators.quadratic import Cache

_SCALING = 0.05  # the diagonal's share of the preconditioner: part-way, as Hsia, Chiang and Lin (2018) advise
_LEAST_OF_TYPICAL = 0.01  # curvature, for a feature whose samples have none now but may after the step


class Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor


class _KeptSpectrum(Cache):
    spectrum: Spectrum | None = None


def spectrum_of(design: Design, float32: bool) -> Spectrum:
    """Decompose the Gram matrix, once for all outputs and strengths."""
    kept = design.cache(_KeptSpectrum)
    if kept.spectrum is None:
        values, vectors = design.comm.agree(*torch.linalg.eigh(gram_of(design, float32)))
        kept.spectrum = Spectrum(values.abs(), vectors)
    return kept.spectrum


def part_way_diagonal(problem: Composite, curved: Tensor, total: float) -> Callable[[Tensor], Tensor]:
    """`curved` is the diagonal of the loss's Hessian, and `total` its entry for the intercept."""
    diagonal = curved + problem.l2[:-1, 0]
    own = float(diagonal.median()) if len(diagonal) else 0.0
    medians, owners = problem.space.total(own, float(len(diagonal) > 0))
    diagonal = _SCALING * diagonal + (1 - _SCALING) * medians / owners
    diagonal = F.pad(diagonal.masked_fill_(diagonal <= 0, 1.0), (0, 1), value=total)
    return diagonal.repeat_interleave(problem.loss.outputs).reciprocal().mul


def for_each_output(problem: SeparateLosses, spectrum: Spectrum | None) -> Callable[[Tensor], Tensor]:
    """Use the Gram matrix's `spectrum`, which needs the same penalty on all features, or else the diagonal."""
    l2 = problem.l2[:-1]
    curvature = problem.loss.curvature(problem.scores)
    totals = problem.comm.total(curvature.sum(0)) + l2.min()
    diagonal = (problem.scatter if spectrum is None else spectrum.values)[:, None] * (totals / problem.constant.weight)
    if problem.data.local.sparse and problem.has_uneven_units:  # each feature then has its own samples' curvature
        own = torch.stack([problem.data.local.moments(weights.contiguous())[1] for weights in curvature.T], 1)
        diagonal = problem.comm.total(own).add_(diagonal, alpha=_LEAST_OF_TYPICAL)
    diagonal += l2

    def precondition(residual: Tensor) -> Tensor:
        features = residual[:-1]
        scaled = (
            features / diagonal if spectrum is None else spectrum.vectors @ (spectrum.vectors.T @ features / diagonal)
        )
        return torch.cat([scaled, (residual[-1] / totals)[None]])

    return precondition
