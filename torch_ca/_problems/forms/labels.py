"""Many two-class models on the same features: Σ weight·loss(x·w + b, ±1) + ridge·‖w‖²/2 for each label.

Coefficients have shape (features, labels), and scores (this rank's rows, labels). Intercepts are those of the centred
features.
"""

import torch
from torch import Tensor

from ...losses import Loss
from ..certificates.whitening import EPSILON
from ..objective import WeightedData
from ..problem import Answer
from ..samples import SampleLoss


class ManyLabels:
    def __init__(self, features: WeightedData, loss: Loss, signs: Tensor, *, ridge: float, scale: float) -> None:
        """The data must be split by rows. Each label must have rows of both signs, if there is an intercept."""
        self.features = features
        self.centred = features.data.centred(features.weights, may_shift=features.intercept)
        self.data = self.centred.data
        self.comm = self.data.comm
        self.loss = loss
        self.signs = signs
        self.ridge = ridge
        self.scale = scale
        self.count = signs.shape[1]
        self.mean = self.centred.mean if features.intercept else None
        self.weights = signs.new_ones(len(signs)) if features.weights is None else features.weights
        self.best_constants = signs.new_zeros(self.count)
        if features.intercept:
            best = loss._best_constant(self.comm.total(self.weights @ signs) / self.centred.weight)
            assert best is not None
            (self.best_constants,) = self.comm.agree(best)
        self.baselines = self.comm.total(self.weights @ loss.value(self.best_constants.expand_as(signs), signs))

    def samples(self, which: Tensor) -> SampleLoss:
        return SampleLoss(self.loss, self.signs[:, which], self.features.weights, outputs=len(which), comm=self.comm)

    def scores(self, coefficients: Tensor, intercepts: Tensor) -> Tensor:
        """In the precision of `coefficients`."""
        if self.mean is not None:
            intercepts = intercepts - self.mean.to(coefficients) @ coefficients
        return self.data.local.times(coefficients.contiguous()).contiguous().add_(intercepts)

    def correlations(self, forces: Tensor) -> tuple[Tensor, Tensor]:
        """Of the centred features, and of the intercept, over all ranks."""
        products, totals = self.comm.sum(self.data.local.correlate(forces), forces.sum(0))
        if self.mean is None:
            return products, torch.zeros_like(totals)
        return products.addr_(self.mean.to(totals), totals, alpha=-1), totals

    def certify(self, which: Tensor, coefficients: Tensor, scores: Tensor, slopes: Tensor) -> Tensor:
        """For the labels `which`: a row each of the objective, a lower bound and their rounding.

        The dual point is `slopes`, which must lie where the loss's conjugate is finite, balanced for the intercept.
        """
        samples = self.samples(which)
        signs = samples.targets
        if self.mean is not None:
            slopes = samples.balanced(slopes, self.comm.total(samples.imbalance(slopes)))
        units = slopes / self.weights.clamp(min=1e-300)[:, None]
        own = [
            self.weights @ part for part in (self.loss.value(scores, signs), self.loss.conjugate(units, signs, scores))
        ]
        losses, conjugates, sizes = self.comm.sum(*own, slopes.abs().sum(0))
        objectives = losses + self.ridge / 2 * torch.linalg.vector_norm(coefficients, dim=0).square()
        bounds = -conjugates - torch.linalg.vector_norm(self.correlations(slopes)[0], dim=0).square() / (2 * self.ridge)
        typical = (self.centred.squares(about_mean=False) / self.centred.weight) @ coefficients.square()
        rounding = EPSILON * (objectives + sizes * typical.sqrt())
        return self.comm.agree(torch.stack([objectives, bounds, rounding], 1))[0]

    def answers(self, coefficients: Tensor, intercepts: Tensor) -> list[Answer]:
        """From a row of coefficients for each label."""
        rows = coefficients.clone(memory_format=torch.contiguous_format)
        intercepts = intercepts.clone() if self.mean is None else intercepts - rows @ (self.mean + self.centred.shift)
        rows, intercepts = self.comm.agree(rows, intercepts)
        return list(map(Answer, rows.unbind(), intercepts.unbind()))
