"""Newton's method for many labels at once, by conjugate gradients whose products are with a column for each.

A label's step solves (XᵀDX + ridge·I)·s = −g. Its preconditioner gives every sample the label's mean curvature, so
one eigendecomposition of the Gram matrix serves all labels. The rows stay on their ranks.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._problems.conditioning import units_differ
from ..._problems.forms.labels import ManyLabels
from ..._problems.forms.targets import fits_float32, gram_of
from ..._problems.operators.quadratic import Cache
from .._labels import LabelsRun
from .recurrence import Recurrence

_MOST_DECOMPOSED = 2048  # features; beyond them the preconditioner is the diagonal
_MOST_PRODUCTS = 40  # in a round
_FORCING = 0.02  # by which a round lowers the square of a residual
_LEAST_OF_TYPICAL = 0.01  # curvature, for a feature whose samples have none now but may after the step
_HALVINGS = 20
_SUFFICIENT = 1e-3  # of the fall that a step promises


class _Spectrum(Cache):
    values: Tensor | None = None
    vectors: Tensor


class NewtonLabelsRun(LabelsRun):
    name = "Newton with conjugate gradients"
    form = "primal"
    limit = 40

    def __init__(self, problem: ManyLabels, seed: int) -> None:
        super().__init__(problem, seed)
        matrix = problem.data.local
        self._scatter = problem.centred.squares(about_mean=problem.mean is not None)
        is_rough = matrix.dtype != torch.float64 and fits_float32(self._scatter + problem.ridge)
        self._dtype = torch.float32 if is_rough else torch.float64  # of the Hessian's products
        self._scores = self.intercepts.expand_as(problem.signs).clone()
        self._has_own_diagonals = matrix.sparse and units_differ(problem.centred)
        self._vectors = None
        self._values = self._scatter
        if not matrix.sparse and len(self._scatter) <= _MOST_DECOMPOSED:
            design = problem.features.design("primal", "rows")
            spectrum = design.cache(_Spectrum)
            if spectrum.values is None:
                spectrum.values, spectrum.vectors = problem.comm.agree(*torch.linalg.eigh(gram_of(design, is_rough)))
            self._values = spectrum.values.abs()
            self._vectors = spectrum.vectors

    def _diagonal(self, curvature: Tensor, totals: Tensor) -> Tensor:
        """Of the loss's Hessian for each label: by the mean curvature, or for sparse features by their own samples'."""
        problem = self.problem
        typical = self._values[:, None] * (totals / problem.centred.weight)
        if not self._has_own_diagonals:
            return typical
        matrix = problem.data.local
        own = torch.stack([matrix.moments(weights.contiguous())[1] for weights in curvature.T], 1)
        return problem.comm.total(own).add_(typical, alpha=_LEAST_OF_TYPICAL)

    def _preconditioner(self, curvature: Tensor) -> Callable[[Tensor], Tensor]:
        """Vectors end in the intercept's row."""
        problem = self.problem
        totals = problem.comm.total(curvature.sum(0)) + problem.ridge
        diagonal = self._diagonal(curvature, totals) + problem.ridge
        vectors = self._vectors

        def precondition(residual: Tensor) -> Tensor:
            features = residual[:-1]
            scaled = features / diagonal if vectors is None else vectors @ ((vectors.T @ features) / diagonal)
            return torch.cat([scaled, (residual[-1] / totals)[None]])

        return precondition

    def _gathered(self, forces: Tensor, coefficients: Tensor) -> Tensor:
        products, totals = self.problem.correlations(forces)
        return torch.cat([products + self.problem.ridge * coefficients, totals[None].double()])

    def _newton_step(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        problem = self.problem
        recurrence = Recurrence(-gradient, self._preconditioner(curvature), FeatureSpace(problem.comm, len(gradient)))
        curvature = curvature.to(self._dtype)
        step = torch.zeros_like(recurrence.turn())
        goals = _FORCING * recurrence.size
        for _ in range(_MOST_PRODUCTS):
            direction = recurrence.direction
            rough = direction.to(self._dtype)
            forces = problem.scores(rough[:-1], rough[-1]).mul_(curvature)
            step.addcmul_(direction, recurrence.advance(self._gathered(forces, direction[:-1])))
            recurrence.turn()
            if (recurrence.size <= goals).all():
                break
        return step

    def _lengths(self, scores: Tensor, coefficients: Tensor, step: Tensor, promised: Tensor) -> Tensor:
        """For each label, the first of 1, 1/2, … by which its objective falls enough."""
        problem = self.problem
        signs = problem.signs[:, self.live]
        change = problem.scores(step[:-1].to(self._dtype), step[-1].to(self._dtype))
        along = problem.ridge * (coefficients * step[:-1]).sum(0)
        square = problem.ridge * step[:-1].square().sum(0) / 2
        before = problem.loss.value(scores, signs)
        lengths = torch.ones_like(promised)
        for _ in range(_HALVINGS):
            rises = problem.loss.value(torch.addcmul(scores, change, lengths), signs).sub_(before)
            rises = problem.comm.total(problem.weights @ rises) + lengths * (along + lengths * square)
            (falls,) = problem.comm.agree((rises <= _SUFFICIENT * lengths * promised).double())
            if falls.all():
                break
            lengths = lengths * (1 + falls) / 2
        return lengths

    def round(self) -> None:
        live = self.live
        if not len(live):
            return
        samples = self.problem.samples(live)
        scores = self._scores[:, live]
        coefficients = self.coefficients[live].T
        gradient = self._gathered(samples.slopes(scores), coefficients)
        step = self._newton_step(gradient, samples.curvature(scores))
        (step,) = self.problem.comm.agree(step * self._lengths(scores, coefficients, step, (gradient * step).sum(0)))
        self.coefficients[live] += step[:-1].T
        self.intercepts[live] += step[-1]
        self._scores[:, live] = self.certify_live()
