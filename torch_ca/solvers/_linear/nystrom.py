"""A preconditioner for kernel ridge regression: the kernel matrix as LᵀL, from its rows for some random landmarks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._objectives.terms import L2, Terms
from ..._problems.kernel import SplitSamples, tiles
from .._block_solver import factorise

_LANDMARKS = 1536


def nystrom(quadratic: SplitSamples, terms: Terms, budget: int, seed: int) -> Callable[[Tensor], Tensor]:
    """Applies (LᵀL + D)⁻¹, with D the penalty's diagonal. L takes up to half of `budget` on each rank."""
    data, comm = quadratic.data, quadratic.comm
    count = max(1, min(_LANDMARKS, quadratic.size // 4, budget // (16 * max(data.sizes))))
    landmarks = torch.from_numpy(np.sort(np.random.default_rng(seed).choice(quadratic.size, count, replace=False)))
    samples = quadratic.samples(landmarks.to(quadratic.device))[0]
    root = factorise(quadratic.block(landmarks.to(quadratic.device)), 1e-8)
    scale = (terms.movable / terms.fields[L2]).sqrt()
    factor, small = quadratic.zeros(quadratic.image_size, count), quadratic.zeros(count, count)  # Lᵀ, times the scale
    for down, across, tile in tiles(quadratic.kernel, samples, data.local):
        factor[across, down] = tile.T
    for piece, scales in zip(factor.split(2048), data.local_rows(scale).split(2048), strict=True):
        piece.copy_(torch.linalg.solve_triangular(root.T, piece, upper=True, left=False) * scales[:, None])
        small.addmm_(piece.T, piece)
    small = factorise(comm.total(small) + torch.eye(count, dtype=small.dtype, device=small.device))

    def precondition(residual: Tensor) -> Tensor:
        scaled = scale * residual
        weights = torch.cholesky_solve(comm.total(data.local_rows(scaled) @ factor)[:, None], small)[:, 0]
        return scale * (scaled - data.gather_rows(factor @ weights))

    return precondition
