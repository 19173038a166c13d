"""Preconditioners for kernel ridge regression: a factor of the kernel matrix, or of its rows for some landmarks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.operators.kernel import SplitSamples, tiles

_EXACT_UP_TO = 1500  # samples, whose factorisation in float64 is over before float32 would gain
LANDMARKS = 1536  # more cost as much to whiten as the iterations that they save


def nystrom(quadratic: SplitSamples, terms: Terms, budget: int, seed: int) -> Callable[[Tensor], Tensor]:
    """Applies (LᵀL + D)⁻¹ to a vector or a matrix. L takes up to half of `budget` on each rank.

    D is the penalty's diagonal plus what LᵀL leaves of the kernel's, which matters when the penalty is small.
    """
    data, comm = quadratic.data, quadratic.comm
    count = max(1, min(LANDMARKS, quadratic.size // 4, budget // (16 * max(data.sizes))))
    landmarks = torch.from_numpy(np.sort(np.random.default_rng(seed).choice(quadratic.size, count, replace=False)))
    samples = quadratic.samples(landmarks.to(quadratic.device))[0]
    root = factorise(quadratic.block(landmarks.to(quadratic.device)), 1e-8)
    factor, small = quadratic.zeros(quadratic.image_size, count), quadratic.zeros(count, count)  # Lᵀ, times the scale
    for down, across, tile in tiles(quadratic.kernel, samples, data.local):
        factor[across, down] = tile.T
    for piece in factor.split(2048):
        piece.copy_(torch.linalg.solve_triangular(root.T, piece, upper=True, left=False))
    rest = (quadratic.curvature - data.gather_rows(factor.norm(dim=1).square())).clamp(min=0)
    scale = (terms.movable / (terms.fields[L2] + rest)).sqrt()[:, None]
    small.addmm_(factor.mul_(data.local_rows(scale)).T, factor)
    small = factorise(comm.total(small) + torch.eye(count, dtype=small.dtype, device=small.device))

    def precondition(residual: Tensor) -> Tensor:
        scaled = scale * residual.reshape(len(scale), -1)
        weights = substitute(small, comm.total(data.local_rows(scaled).T @ factor).T)
        return (scale * (scaled - data.gather_rows(factor @ weights))).reshape(residual.shape)

    return precondition


def factorised(quadratic: SplitSamples, terms: Terms) -> tuple[Callable[[Tensor], Tensor], bool]:
    """Applies (K + D)⁻¹, and whether exactly. Where D outweighs the rounding of float32, that halves the time."""
    kept, l2, movable = quadratic.keep(), terms.fields[L2], terms.movable.expand(quadratic.size)
    matrix = quadratic.data.gather_rows(kept.T) if quadratic.comm.size > 1 else kept
    level, rough = float(matrix.diagonal().mean()), False
    if quadratic.size > _EXACT_UP_TO:
        probe = matrix @ (matrix[0] + level / quadratic.size)
        largest = float((matrix @ probe).norm() / probe.norm())  # of the eigenvalues, by the power method
        rough = 1e-10 < level < 1e10 and float(l2.min()) > 3e-7 * largest
    dtype, damping = torch.float32 if rough else torch.float64, 0.0
    while True:
        factor = matrix.to(dtype, copy=True).add_(
            level * (1e-12 if rough else 1e-40)
        )  # keeps products from turning subnormal
        factor.diagonal().add_(l2 + damping * level)
        if not movable.all():
            factor.mul_(movable).mul_(movable[:, None]).diagonal().add_(~movable)
        factor, failed = torch.linalg.cholesky_ex(
            factor.T, out=(factor.T, torch.zeros((), dtype=torch.int32, device=l2.device))
        )
        if not failed:
            break
        damping = max(100 * damping, torch.finfo(dtype).eps * 100)
        if damping > 1:
            raise ValueError("The kernel matrix is not positive semidefinite, so the fit has no optimum.")

    def solve(residual: Tensor) -> Tensor:
        size = residual.norm(dim=0).clamp(min=1e-300)  # float32 has a narrow range
        return substitute(factor, (residual / size).to(dtype)).double() * size

    return solve, not rough
