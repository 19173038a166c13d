"""Preconditioners for ridge problems: the Hessian's diagonal, and for kernels a factor of some landmarks' rows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._math.bulk import bulk_level
from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.operators.kernel import SplitSamples, tiles
from ..._problems.problem import Problem

_LANDMARK_DAMPING = 1e-8  # near samples make their kernel matrix singular
_ROWS_AT_A_TIME = 2048  # so that the solve needs no second copy of L
LANDMARKS = 1536  # more cost as much to whiten as the iterations that they save

# Times the median: a diagonal so uneven that scaling is worth scattering the eigenvalues that the penalty has
# clustered.
_UNEVEN_IF_TALL = 100  # there few eigenvalues are the penalty's
_UNEVEN = 1e4


def diagonal_preconditioner(problem: Problem) -> Callable[[Tensor], Tensor]:
    """For a vector, or for each column of a matrix."""
    l2 = problem.terms.fields[L2]
    height = problem.quadratic.workload.height
    diagonal = problem.quadratic.curvature + l2
    uneven = diagonal.max() > (_UNEVEN_IF_TALL if height >= 2 * problem.size else _UNEVEN) * diagonal.median()
    underdetermined = not l2.any() and problem.size >= height  # scaling would lead away from the least norm
    if underdetermined or not uneven:
        return torch.clone
    diagonal = problem.quadratic.curvature.clamp(min=bulk_level(problem.quadratic.curvature, height)) + l2
    scale = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    return lambda residual: (residual.t() * scale).t()


def nystrom(quadratic: SplitSamples, terms: Terms, budget: int, seed: int) -> Callable[[Tensor], Tensor]:
    """Applies (LᵀL + D)⁻¹ to a vector or a matrix. L takes up to half of `budget` on each rank.

    D is the penalty's diagonal plus what LᵀL leaves of the kernel's, which matters when the penalty is small.
    """
    data = quadratic.data
    comm = quadratic.comm
    count = max(1, min(LANDMARKS, quadratic.size // 4, budget // (16 * max(data.sizes))))
    landmarks = torch.from_numpy(np.sort(np.random.default_rng(seed).choice(quadratic.size, count, replace=False)))
    samples = quadratic.samples(landmarks.to(quadratic.device))[0]
    root = factorise(quadratic.block(landmarks.to(quadratic.device)), _LANDMARK_DAMPING)
    factor = quadratic.zeros(quadratic.shared_vector_size, count)  # Lᵀ, and later times the scale
    for down, across, tile in tiles(quadratic.kernel, samples, data.local):
        factor[across, down] = tile.T
    for piece in factor.split(_ROWS_AT_A_TIME):
        piece.copy_(torch.linalg.solve_triangular(root.T, piece, upper=True, left=False))
    rest = (quadratic.curvature - data.gather_rows(factor.norm(dim=1).square())).clamp(min=0)
    scale = (terms.movable / (terms.fields[L2] + rest)).sqrt()[:, None]
    factor *= data.local_rows(scale)
    capacitance = comm.total(factor.T @ factor)  # of the Woodbury identity
    capacitance.diagonal().add_(1.0)
    small = factorise(capacitance)

    def precondition(residual: Tensor) -> Tensor:
        scaled = scale * residual.reshape(len(scale), -1)
        weights = substitute(small, comm.total(data.local_rows(scaled).T @ factor).T)
        return (scale * (scaled - data.gather_rows(factor @ weights))).reshape(residual.shape)

    return precondition
