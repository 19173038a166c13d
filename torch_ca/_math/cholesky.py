"""Cholesky factors of Gram matrices, which may be singular."""

import torch
from torch import Tensor

from .._memory import empty

_DAMPING_STEP = 100  # the factor by which the damping grows after a failed factorisation
_MOST_DAMPING = 1e3  # relative to the diagonal. Only a matrix that has overflowed still fails with this much
LEAST_DAMPING = 1e-15  # a few machine epsilons, which suffice if a penalty already makes the matrix definite
_RANK_TOLERANCE = 1e-13  # an eigenvalue below this fraction of the largest is a zero plus rounding error


def factorise(hessian: Tensor, damping: float = 1e-13) -> Tensor:
    """Return the lower Cholesky factor of `hessian`, with its diagonal scaled by 1 + `damping`.

    The damping grows until the factorisation succeeds, so the matrix may be singular.
    """
    diagonal = hessian.diagonal()
    # LAPACK factors a column-major matrix in place. A symmetric one is its own transpose, so either order will do.
    damped = empty(*hessian.shape, dtype=hessian.dtype, device=hessian.device).T
    failed = torch.zeros((), dtype=torch.int32, device=hessian.device)
    while damping < _MOST_DAMPING:
        damped.T.copy_(hessian)
        damped.diagonal().copy_(torch.where(diagonal > 0, diagonal * (1 + damping), 1.0))
        factor, failed = torch.linalg.cholesky_ex(damped, out=(damped, failed))
        if not failed:
            return factor
        damping *= _DAMPING_STEP
    raise ValueError("The Gram matrix of X overflows. Scale the features.")


def substitute(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve with a Cholesky factor. `torch.cholesky_solve` would copy it first, which takes longer than the solve."""
    half = torch.linalg.solve_triangular(factor, rhs.reshape(len(rhs), -1), upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.T, half, upper=True)
    return solution.reshape(rhs.shape)


def pseudo_inverse(gram: Tensor) -> Tensor:
    """Return the pseudo-inverse of a Gram matrix, or of each in a batch.

    The rank is judged after scaling the diagonal to 1, so the features' units do not matter.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    scale = scale[..., None] * scale[..., None, :]
    return torch.linalg.pinv(gram * scale, rtol=_RANK_TOLERANCE, hermitian=True) * scale
