"""The inverse Hessian that L-BFGS starts from."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._compute import numbers
from ..._compute.blas import product
from ..._math.bulk import bulk_level
from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, RADIUS
from ..._memory import empty
from ..._problems.forms.block import Block
from ..._problems.forms.composite import Composite
from ..._problems.operators.hessian import gram, sample_rows
from .face import group_norms

# It takes a vector of the flattened parameters, and which of them are free (1 or 0; None if all are).
Preconditioner = Callable[[Tensor, Tensor | None], Tensor]

_ROWS_EACH = 6  # sampled rows for each feature of a Gram preconditioner
_LEAST_ROWS = 1000
_POWER = 0.5  # frequent sparse features are scaled by this power of the Hessian's diagonal
_RANK_A_SAMPLE = 0.5  # large eigenvalues, for `bulk_level`: some samples have next to no curvature
# A feature is large-scale at this many times the curvature of nearly all others. Word counts never spread so far.
_LARGE_SCALE = 300
_PROBED = 4096  # features, whose curvatures stand for all
_SHARPEST_GROUP = 1e3  # a short group's own curvature counts for at most this many times the diagonal
MOST_FREQUENT = 1024  # features in a block that is factored anew whenever the free ones change
_FREQUENT_ROWS_EACH = 100  # the rarest of them is in about one row of a thousand
_NEARLY_ALL = 0.98  # the quantile of the features' curvatures that stands for nearly all
_UNSAMPLED = 1e-9  # each feature gains this fraction of its typical curvature, in case the sampled rows miss it
_FLOAT32_DAMPING = 1e-6  # this fraction of the diagonal covers the Gram matrix's rounding


def preconditioner_rows(samples: int, features: int, entries: float) -> int:
    """Return how many rows to sample. Short rows tell little and cost little, so half a pass's products are allowed."""
    row_length = max(1.0, entries / samples)
    return max(_ROWS_EACH * (features + 1) + _LEAST_ROWS, int(samples / row_length / 2))


def _gram_factor(problem: Composite, weights: Tensor, random: np.random.Generator) -> Tensor:
    """Return the Cholesky factor of one output's Hessian, from a sample of rows with the curvatures `weights`."""
    model = problem.model
    count = preconditioner_rows(*problem.data.shape, problem.data.entries)
    rows, factors = sample_rows(model, weights * problem.leverage, count, random)
    matrix = gram(model, rows, weights[rows] * factors, torch.float32)
    l2 = problem.terms.fields[L2].expand(problem.coefficients.numel())[:: problem.loss.outputs]
    typical = problem.constant.curvature * F.pad(problem.scatter, (0, 1), value=problem.constant.weight)
    matrix.diagonal().add_(typical, alpha=_UNSAMPLED)[:-1].add_(l2)
    return factorise(matrix, _FLOAT32_DAMPING)


def by_gram(problem: Composite, scores: Tensor, random: np.random.Generator) -> Preconditioner:
    """Return a preconditioner from the Hessian of a sample of rows, with every output given the mean curvature."""
    size = len(problem.parameters)
    factor = _gram_factor(problem, problem.model.mean_curvature(scores), random)
    if problem.loss.outputs > 2:  # a product is several times as quick as two triangular solves
        inverse = torch.cholesky_inverse(factor)
        return lambda vector, _: product(inverse, vector.view(size, -1)).reshape(-1)
    return lambda vector, _: substitute(factor, vector.view(size, -1)).reshape(-1)


def by_class_grams(problem: Composite, scores: Tensor, random: np.random.Generator) -> Preconditioner:
    """Return a preconditioner for softmax from each class's block of the Hessian, sampled where it is uncertain.

    The loss ignores a shift common to all classes, which the blocks cannot know, so none is let in or out.
    """
    size = len(problem.parameters)
    lower = empty(problem.loss.outputs, size, size, device=scores.device).mT  # by columns, as LAPACK reads them
    for factor, weights in zip(lower, problem.loss.curvature(scores).T, strict=True):
        factor.copy_(_gram_factor(problem, weights.double().contiguous(), random))

    def precondition(vector: Tensor, _: Tensor | None) -> Tensor:
        by_class = vector.view(size, -1).T[:, :, None]
        half = torch.linalg.solve_triangular(lower, by_class - by_class.mean(0), upper=False)
        solved: Tensor = torch.linalg.solve_triangular(lower.mT, half, upper=True)
        return (solved - solved.mean(0))[:, :, 0].T.reshape(-1)

    return precondition


def _for_l2(block: Block, diagonal: Tensor, total: Tensor, has_uneven_units: bool) -> Tensor:
    """Return the diagonal to scale by under an L2 penalty. `total` is the loss's `diagonal` plus the penalty's.

    Full scaling scatters the eigenvalues that the penalty has clustered (Hsia, Chiang and Lin, 2018). So features that
    differ only in how frequent they are get half of it. Those in unlike units get all, down to the level of the bulk.
    """
    model = block.model
    outputs = block.parameters.shape[1]
    if has_uneven_units:
        samples, features = model.data.shape
        own = diagonal[:-outputs:outputs]
        bulk = np.mean(model.space.each(bulk_level(own, _RANK_A_SAMPLE * samples * len(own) / features)))
        return total + (float(bulk) - diagonal).clamp_(min=0)
    sample = total[:-outputs][:: max(1, len(total) // _PROBED)]
    figures = model.space.each(*numbers(sample.median(), sample.quantile(_NEARLY_ALL)))
    base, nearly_all = np.mean(figures, 0).tolist()
    return torch.where(total > base, total * (base / total.clamp(max=_LARGE_SCALE * nearly_all)) ** _POWER, total)


def by_diagonal(problem: Composite, block: Block, diagonal: Tensor) -> Preconditioner:
    """Return a diagonal preconditioner, from the `diagonal` of the loss's Hessian and the penalty's curvature."""
    terms = block.padded_terms
    total = diagonal + terms.fields[L2]
    if terms.groups is not None:  # a short group bends sharply
        bend = terms.fields[RADIUS] / group_norms(terms, block.parameters.view(-1))
        total += bend.nan_to_num(0.0, 0.0).clamp(max=_SHARPEST_GROUP * total)
    if terms.is_quadratic:
        total = _for_l2(block, diagonal, total, problem.has_uneven_units)
    inverse = total.reciprocal()
    return lambda vector, _: vector * inverse


class FrequentBlock:
    """The Hessian of the most frequent features, from a sample of rows, and the diagonal for the others.

    The levels of categories are nearly collinear, and that mostly through their frequent ones. It takes one output.
    """

    def __init__(self, block: Block, diagonal: Tensor, count: int, damping: float, random: np.random.Generator) -> None:
        """Sample the Hessian of the `count` most frequent features, and add the fraction `damping` of its diagonal.

        The levels of a category add up to the intercept, so some damping is needed.
        """
        model = block.model
        l2 = block.padded_terms.fields[L2]
        self._inverse = (diagonal + l2).reciprocal()
        features = block.scatter[:-1].topk(count).indices.sort().values
        self._places = F.pad(features, (0, 1), value=model.width)
        weights = model.mean_curvature(block.known.scores)
        rows, factors = sample_rows(model, weights, _FREQUENT_ROWS_EACH * count, random)
        self._hessian = gram(model.on_features(features), rows, weights[rows] * factors)
        self._hessian.diagonal().add_(l2[self._places]).add_(diagonal[self._places], alpha=damping)
        self._free = self._places[:0]
        self._factor = self._hessian[:0, :0]

    def __call__(self, vector: Tensor, free: Tensor | None) -> Tensor:
        inside = torch.arange(len(self._places), device=vector.device)
        if free is not None:
            inside = free[self._places].nonzero()[:, 0]
        if not torch.equal(inside, self._free):
            self._free = inside
            self._factor = factorise(self._hessian[inside][:, inside])
        places = self._places[inside]
        return (vector * self._inverse).index_copy_(0, places, substitute(self._factor, vector[places]))
