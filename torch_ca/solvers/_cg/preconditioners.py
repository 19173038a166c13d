"""Preconditioners for ridge problems: the Hessian's diagonal, and for kernels a factor of some landmarks' rows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._compute import Lines
from ..._math.bulk import bulk_level
from ..._math.cholesky import factorise, substitute
from ..._math.terms import L2, Terms
from ..._matrix import matrix_of
from ..._matrix.kernel import KernelMatrix
from ..._memory import empty
from ..._problems.operators.kernel import SplitSamples
from ..._problems.problem import Problem
from .._budget import most_in_gram

_LANDMARK_DAMPING = {torch.float64: 1e-8, torch.float32: 1e-5}  # near samples make their kernel matrix singular
_ROWS_AT_A_TIME = 2048  # so that the solve needs no second copy of L
_LANDMARKS = 1536  # with a kept kernel matrix, more cost as much to whiten as the iterations that they save
_SETUP_PASSES = 8  # the landmarks may take as long as this many passes over a kernel matrix that is not kept
_PROBED = 256  # samples, whose kernel matrix shows the mean value
_MOST_CONDITION = 3e5  # up to this condition number, Woodbury's identity does not cancel all the digits of float32
_LEAST_IN_FLOAT32 = 1e-12  # smaller entries of the factor would make products subnormal and slow

# If the diagonal's largest entry is this many times its median, scaling is worth scattering the eigenvalues that the
# penalty has clustered.
_UNEVEN_IF_TALL = 100  # there few eigenvalues are the penalty's
_UNEVEN = 1e4


def diagonal_preconditioner(problem: Problem) -> Callable[[Tensor], Tensor]:
    """Return a Jacobi preconditioner for a vector or a matrix, or the identity where scaling would not help."""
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


def landmark_count(samples: int, value_flops: float) -> int:
    """Return how many landmarks repay their set-up.

    Whitening takes 2·samples·landmarks² flops, and a pass makes samples²/2 kernel values.
    """
    return min(samples // 4, max(_LANDMARKS, math.isqrt(int(_SETUP_PASSES * samples * value_flops / 4))))


def nystrom(quadratic: SplitSamples, terms: Terms, budget: int, seed: int, float32: bool) -> Callable[[Tensor], Tensor]:
    """Return the product of (LᵀL + D)⁻¹ with a vector or a matrix. L takes up to half of `budget` on each rank.

    D is the penalty's diagonal plus what LᵀL leaves of the kernel's, which matters when the penalty is small.
    With `float32`, L is stored in it where the penalty allows.
    """
    data = quadratic.data
    comm = quadratic.comm
    order = np.random.default_rng(seed).permutation(quadratic.size)

    def drawn(count: int) -> Tensor:
        return torch.from_numpy(np.sort(order[:count])).to(quadratic.device)

    if float32:  # the kernel's largest eigenvalue is about its mean row sum
        largest = quadratic.size * float(quadratic.block(drawn(_PROBED)).mean())
        (float32,) = map(bool, comm.agree_on(largest <= _MOST_CONDITION * float(terms.fields[L2].min())))
    dtype = torch.float32 if float32 else torch.float64
    wanted = landmark_count(quadratic.size, 0 if quadratic.is_kept else quadratic.value_flops)
    landmarks = drawn(max(1, min(wanted, budget // (2 * dtype.itemsize * max(data.sizes)), most_in_gram(budget // 2))))
    root = factorise(quadratic.block(landmarks), _LANDMARK_DAMPING[dtype]).to(dtype)
    if float32:
        root.masked_fill_(root.abs() < _LEAST_IN_FLOAT32, 0.0)
    values = KernelMatrix(quadratic.kernel, data.local, quadratic.samples(landmarks)[0], dtype)
    factor = empty(*values.shape, dtype=dtype, device=quadratic.device)  # Lᵀ, and later times the scale
    for rows, tile in values.tiles(_ROWS_AT_A_TIME):
        factor[rows] = torch.linalg.solve_triangular(root.T, tile, upper=True, left=False)
    rest = (quadratic.curvature - data.gather_rows(factor.norm(dim=1).double().square())).clamp(min=0)
    scale = (terms.movable / (terms.fields[L2] + rest)).sqrt()[:, None]
    factor *= data.local_rows(scale).to(dtype)
    # The small matrix of Woodbury's identity.
    capacitance = comm.total(matrix_of(Lines(factor, len(landmarks))).gram(float32=float32))
    capacitance.diagonal().add_(1.0)
    small = factorise(capacitance)

    def precondition(residual: Tensor) -> Tensor:
        scaled = scale * residual.reshape(len(scale), -1)
        size = scaled.norm(dim=0).clamp_(min=1e-300)  # float32 has a narrow range
        sums = comm.total(((data.local_rows(scaled) / size).T.to(dtype) @ factor).double())
        explained = data.gather_rows(factor @ substitute(small, sums.T).to(dtype))
        return (scale * (scaled - explained * size)).reshape(residual.shape)

    return precondition
