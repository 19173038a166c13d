"""A basis in which some columns are orthonormal, found to the precision of the data and not of its Gram matrix.

A Gram matrix squares the condition number, so it cannot tell a small singular value from zero. Here the directions
that it leaves in doubt are measured again on the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm import Communicator

EPSILON = 2.0**-52
_RESOLVED = 1e-9  # a Gram matrix gives six digits of eigenvalues down to this fraction of its largest
_CLEAR = 1e-9  # a singular value above which the dropped ones stand apart, as those of repeated columns do

# Maps directions, as columns, to the Hessian times them and to their own Gram matrix, both computed on the data.
Measure = Callable[[Tensor], tuple[Tensor, Tensor]]


class Whitening(NamedTuple):
    basis: Tensor  # basis·basisᵀ is a generalised inverse of the Hessian
    null: Tensor  # directions that change the data's products by no more than rounding
    conditioned: bool  # whether the Gram matrix alone sufficed
    proven: bool = True  # False if singular values fade into the rounding, so that a dropped one may be real

    def solve(self, rhs: Tensor) -> Tensor:
        return self.basis @ (self.basis.T @ rhs)

    def least_norm(self, measure: Measure, comm: Communicator) -> "Whitening":
        """Return this whitening with its basis orthogonal to the null space, unless that costs its accuracy."""
        if not self.null.numel() or not self.basis.numel():
            return self
        null = torch.linalg.qr(self.null).Q
        basis = self.basis - null @ (null.T @ self.basis)
        probe = basis.new_ones(basis.shape[1], 1) / basis.shape[1] ** 0.5
        (error,) = comm.agree_on(float(measure((basis - self.basis) @ probe)[1]))
        return self._replace(basis=basis) if error < 1e-12 else self


def whiten(gram: Tensor, norms: Tensor, given_norms: Tensor, measure: Measure, comm: Communicator) -> Whitening:
    """Find a basis in which the columns behind `gram` are orthonormal.

    `norms` are the columns' norms as they are stored, and `given_norms` as the caller gave them, before any shift.
    """
    scale = torch.where(norms > 0, 1 / norms, 0.0)
    small = gram * scale[:, None] * scale
    small.diagonal().add_(norms == 0)  # an empty column has nothing to resolve
    factor, failed = torch.linalg.cholesky_ex(small)
    inverse = torch.linalg.solve_triangular(factor.T, torch.eye(len(gram)).to(gram), upper=True)
    if comm.agree_on(float(not failed and float(inverse.square().sum()) * _RESOLVED < 1))[0]:
        return Whitening(inverse * scale[:, None], gram[:, :0], True)
    rest = torch.diag(scale)[:, norms > 0]
    basis = gram[:, :0]
    least = 1.0
    small = small[norms > 0][:, norms > 0]
    for level in range(4):
        values, vectors = torch.linalg.eigh(small)
        rest = rest @ vectors
        values, rest, noise = comm.agree(values, rest, (16 * EPSILON * (given_norms @ rest.abs())).square())
        good = (values > _RESOLVED * (values[-1] if level else values[-1].clamp(min=1))) & (values > noise)
        if good.any():
            least = min(least, float(values[good].min()) ** 0.5)
        basis = torch.cat([basis, rest[:, good] * values[good].rsqrt()], 1)
        rest = rest[:, ~good]
        if not rest.numel() or (level and not good.any()):
            break
        for _ in range(2):
            rest = rest - basis @ (basis.T @ measure(rest)[0])
        small = measure(rest)[1]
    return Whitening(basis, rest, False, not rest.numel() or least > _CLEAR)
