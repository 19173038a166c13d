"""Preconditioners for Newton's steps. Several outputs share their costly parts."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._math.bulk import bulk_level
from ..._math.cholesky import substitute
from ..._problems.forms.composite import Composite
from ..._problems.forms.separate import SeparateLosses
from ..._problems.forms.targets import gram_of
from ..._problems.operators.design import Design
from ..._problems.operators.quadratic import Cache

# A feature gets this fraction of its typical curvature, since its samples may gain some in the step.
_LEAST_OF_TYPICAL = 0.01
_LEAST_CURVATURE = 1e-8  # relative to the constant model's curvature, for a point where no sample has any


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


class BlockDiagonal:
    """The Hessian's block for the heavy columns and the intercept, and its diagonal for the other columns.

    Several outputs share it. Scaling every column would scatter the eigenvalues that the penalty has clustered (Hsia,
    Chiang and Lin, 2018), so the diagonal is raised to the level of the bulk.
    """

    def __init__(self, problem: Composite, curvatures: Tensor, message_dtype: torch.dtype) -> None:
        """Build the preconditioner from `curvatures`, which has an entry for each of this rank's rows."""
        self._heavy = heavy = problem.heavy
        self._space = space = problem.space
        constant = problem.constant
        own = torch.stack([curvatures.sum(), curvatures @ curvatures])
        squares, (total, total_square) = space.reduce(problem.model.matrix.moments(curvatures)[1], own, message_dtype)
        total = total.clamp(min=_LEAST_CURVATURE * constant.curvature * constant.weight)
        # Centring is taken to remove the same fraction of a column's squares as it does with even curvatures.
        diagonal = (problem.scatter / problem.squares).nan_to_num_(0.0).mul_(squares)
        diagonal.add_(problem.scatter * (_LEAST_OF_TYPICAL * total / constant.weight))
        curved_samples = float((total.square() / total_square).clamp(max=problem.data.shape[0]))
        level = bulk_level(diagonal, curved_samples * len(diagonal) / space.width)
        l2 = problem.l2
        inverse = (F.pad(diagonal, (0, 1), value=float(total))[:, None] + l2).reciprocal_().nan_to_num_(posinf=0.0)
        self._inverse = (F.pad(diagonal.clamp_(min=level), (0, 1))[:, None] + l2).reciprocal_().nan_to_num_(posinf=0.0)
        self._inverse[heavy.places] = 0.0
        self._inverse[-1] = 0.0
        self._factor = heavy.factor(heavy.gram(curvatures), total, problem.heavy_l2[:, :1])
        # The gap is about Σ weight·gradient²/2. A certificate corrects the heavy columns and refits the free ones.
        weights = torch.where(l2 > 0, l2.reciprocal(), inverse)
        weights[heavy.places] = inverse[heavy.places]
        self.gap_weights = weights.flatten()

    def apply(self, residual: Tensor, riders: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return M⁻¹·residual and its product with `residual`. The same sum over the owners also totals `riders`."""
        result = residual * self._inverse
        own = result.flatten() @ residual.flatten(), self._heavy.own_part(residual)
        size, block, riders = self._space.sum(*own, residual.new_zeros(0) if riders is None else riders)
        solved = substitute(self._factor, block)
        self._heavy.store(solved, result)
        return result, size + solved.flatten() @ block.flatten(), riders


def for_each_output(
    problem: SeparateLosses, curvature: Tensor, spectrum: Spectrum | None
) -> Callable[[Tensor], Tensor]:
    """Return a preconditioner for independent outputs: from the Gram matrix's `spectrum`, or else its diagonal.

    A spectrum needs the same penalty on all features.
    """
    l2 = problem.l2[:-1]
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
