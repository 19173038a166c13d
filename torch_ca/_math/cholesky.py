"""Cholesky factors of Gram matrices, which may be singular."""

import torch
from torch import Tensor

from .._memory import empty

_DAMPING_STEP = 100  # between tries
_MOST_DAMPING = 1e3  # times the diagonal. Only a matrix that has overflowed fails there
LEAST_DAMPING = 1e-15  # a few roundings, for a matrix that a penalty already keeps definite
_RANK_TOLERANCE = 1e-13  # of the largest eigenvalue: what rounding leaves of a zero one


def factorise(hessian: Tensor, damping: float = 1e-13) -> Tensor:
    """A Cholesky factor, with the least relative damping that a singular matrix needs."""
    diagonal = hessian.diagonal()
    # LAPACK factors a matrix that is stored by columns where it lies. A symmetric one is its own transpose.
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
    """Of one Gram matrix or a batch. Rank is judged after scaling the diagonal to 1, so units do not matter."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    scale = scale[..., None] * scale[..., None, :]
    return torch.linalg.pinv(gram * scale, rtol=_RANK_TOLERANCE, hermitian=True) * scale
