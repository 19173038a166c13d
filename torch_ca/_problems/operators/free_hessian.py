"""Solve with an objective's Hessian on its free coefficients: those off zero and off their bounds.

The Hessian is Aᵀ·D·A + Λ, for the features A, the loss's curvature D and the penalty's Λ. Where each output has few
free coefficients, a Cholesky factor of its block solves the system with one collective. Where a softmax or a group
adds other terms, those factors precondition conjugate gradients. Where the factors would cost too much, the diagonal
is the preconditioner. Each iteration takes one collective. All tasks and outputs are solved together, in the shapes of
`TaskFeatures`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._comm import Communicator
from .task_features import TaskFeatures

Operator = Callable[[Tensor], Tensor]

_SMALL_PIVOT = 1e-10  # a squared pivot below this, relative to its diagonal entry, may mean a dependent column
# A relative shift of the diagonal. It exceeds a Gram matrix's rounding, so a singular one can be factored.
_SHIFT = 1e-13
_OWN_BLOCKS = 64  # with more free coefficients, a factor for each output costs more than the iterations that it saves
_MOST_ITERATIONS = 5000
_ITERATIONS_EACH = 10  # the most iterations for each unknown. Exact arithmetic would need one


class LossCurvature(NamedTuple):
    """Each row's Hessian with respect to its scores, times the row's weight."""

    diagonal: Tensor  # shape (tasks, outputs or 1, rows)
    chances: Tensor | None = None  # a softmax's probabilities. Its Hessian is diag(diagonal) − diagonal·chancesᵀ
    has_jumps: bool = False  # whether it is huge on some rows and zero on the others, as at a kink

    def times(self, change: Tensor) -> Tensor:
        if self.chances is None:
            return self.diagonal * change
        return self.diagonal * (change - (self.chances * change).sum(1, keepdim=True))


class PenaltyCurvature(NamedTuple):
    """The penalty's Hessian: diag(diagonal), minus radial·radialᵀ within each group."""

    diagonal: Tensor
    radial: Tensor | None = None
    group_sums: Operator = torch.clone
    spans_outputs: bool = False  # whether a group holds coefficients of several outputs

    def times(self, change: Tensor) -> Tensor:
        if self.radial is None:
            return self.diagonal * change
        return self.diagonal * change - self.radial * self.group_sums(self.radial * change)


class Solved(NamedTuple):
    values: Tensor  # zero where a coefficient is not free
    residuals: Tensor | None = None  # each system's relative residual, or None after a direct solve


class _Factors:
    """A Cholesky factor of each output's block. Columns that depend on earlier ones are held at zero."""

    def __init__(self, blocks: Tensor, used: Tensor | None, comm: Communicator) -> None:
        """Factorise `blocks`. `used` is False where a column only pads a block to the size of the largest."""
        self._used = used
        self.has_dependent = False
        self._factor, pivots = self._factored(blocks, 0.0)
        if comm.agree_on(float(pivots.min() >= _SMALL_PIVOT))[0]:
            return
        # A dependent column's squared pivot comes only from the shift, so it grows in proportion to the shift.
        independent = self._factored(blocks, 4 * _SHIFT)[1] < 2 * self._factored(blocks, _SHIFT)[1]
        independent = comm.agree(independent.double())[0].bool()
        self.has_dependent = not independent.all()
        self._used = independent if used is None else independent & used
        self._factor = self._factored(blocks, 0.0)[0]

    def _factored(self, blocks: Tensor, shift: float) -> tuple[Tensor, Tensor]:
        """Return the factors, and their squared pivots relative to the diagonal."""
        diagonal = blocks.diagonal(dim1=-2, dim2=-1)
        if self._used is not None:
            blocks.mul_(self._used[..., None] & self._used[..., None, :])
            diagonal.masked_fill_(~self._used, 1.0)
        if shift:
            blocks = blocks + torch.diag_embed((shift * diagonal).masked_fill_(diagonal <= 0, 1.0))
        factor, failed = torch.linalg.cholesky_ex(blocks)
        pivots = (factor.diagonal(dim1=-2, dim2=-1).square() / diagonal).nan_to_num_(0.0, 0.0, 0.0)
        places = torch.arange(1, blocks.shape[-1] + 1, device=blocks.device)
        return factor, pivots.masked_fill_((failed[..., None] > 0) & (places >= failed[..., None]), 0.0)

    def solve(self, rhs: Tensor) -> Tensor:
        rhs = rhs if self._used is None else rhs * self._used
        rows = rhs[:, None] if self._factor.shape[1] == 1 else rhs[:, :, None]  # outputs may share one factor
        half = torch.linalg.solve_triangular(self._factor.mT, rows, upper=True, left=False)
        return torch.linalg.solve_triangular(self._factor, half, upper=False, left=False).reshape(rhs.shape)


class FreeHessian:
    def __init__(
        self, features: TaskFeatures, loss: LossCurvature, penalty: PenaltyCurvature, free: Tensor | None
    ) -> None:
        """Set up the Hessian on the parameters that `free` marks. None stands for all."""
        self.features = features
        self.loss = loss
        self.penalty = penalty
        self.free = free
        self.is_singular = False  # whether solves hold some free coefficients at zero, since they are redundant
        self._is_exact = False  # whether the preconditioner is the inverse
        radial = penalty.radial
        self._penalty_diagonal = penalty.diagonal if radial is None else (penalty.diagonal - radial**2).clamp_(min=0)

    def solve(self, rhs: Tensor, accuracy: float) -> Solved:
        """Solve H·x = `rhs`. An iterative solve stops once each system's relative residual is within `accuracy`."""
        precondition = self._preconditioner
        rhs = self._masked(rhs)
        if self._is_exact:
            return Solved(precondition(rhs))
        return self._iterated(self._unshifted(rhs), lambda part: self._unshifted(precondition(part)), accuracy)

    def _times(self, parameters: Tensor) -> Tensor:
        of_loss = self.features.correlate(self.loss.times(self.features.scores(parameters)))
        return self._masked(of_loss + self.penalty.times(parameters))

    def _masked(self, values: Tensor) -> Tensor:
        return values if self.free is None else values * self.free

    @cached_property
    def shifts(self) -> Tensor | None:
        """A softmax's null space: a unit vector over the classes for each parameter that can shift alike in all."""
        if self.loss.chances is None:
            return None
        flat = self._masked(self._penalty_diagonal == 0).expand(*self.loss.chances.shape[:2], -1)
        shifts = flat & flat.all(1, keepdim=True)
        if self.features.mean is not None:  # the intercepts of classes that no row has are held, and do not matter
            shifts[..., -1] = flat[..., -1]
        return shifts / shifts.sum(1, keepdim=True, dtype=torch.float64).clamp_(min=1).sqrt_()

    def _unshifted(self, values: Tensor) -> Tensor:
        shifts = self.shifts
        return values if shifts is None else values - shifts * (shifts * values).sum(1, keepdim=True)

    @cached_property
    def _preconditioner(self) -> Operator:
        loss = self.loss
        if loss.chances is None:
            return self._by_blocks(loss.diagonal, self.free)
        own = loss.diagonal * (1 - loss.chances)
        if self.penalty.radial is not None or not (self.free is None or self.free[..., : self.features.count].all()):
            return self._by_blocks(own, self.free)
        # One factor serves the differences between classes, exactly so where those are equally likely. What is common
        # to all classes meets the penalty alone.
        between = self._by_blocks(own.sum(1, keepdim=True) / (own.shape[1] - 1), None)
        inverse = self._penalty_diagonal.reciprocal().nan_to_num_(posinf=0.0)

        def precondition(residual: Tensor) -> Tensor:
            common = residual.mean(1, keepdim=True)
            return self._masked(torch.addcmul(between(residual - common), common, inverse))

        return precondition

    def _by_blocks(self, curvature: Tensor, free: Tensor | None) -> Operator:
        """Return a preconditioner that inverts each output's block for this `curvature`, or only its diagonal."""
        features = self.features
        chosen = used = None
        size = features.width if free is None else max(1, int(free.sum(2).max()))
        if size > max(_OWN_BLOCKS, 2 * features.rows):  # iterations need no more steps than there are rows
            return self._by_diagonal(curvature)
        if free is not None:
            used, chosen = (part[..., :size].contiguous() for part in free.sort(dim=2, descending=True, stable=True))
        is_own = curvature.shape[1] == 1 or size <= _OWN_BLOCKS or self.loss.has_jumps
        blocks = features.grams(curvature if is_own else curvature.mean(1, keepdim=True), chosen)
        if blocks is None:
            return self._by_diagonal(curvature)
        added = self._penalty_diagonal
        if chosen is not None:
            added = added.expand(*chosen.shape[:2], -1).gather(2, chosen)
        elif added.ndim == 3:
            blocks = blocks.expand(-1, max(blocks.shape[1], added.shape[1]), -1, -1).contiguous()
        blocks.diagonal(dim1=2, dim2=3).add_(added)
        factors = _Factors(blocks, used, features.comm)
        self.is_singular = factors.has_dependent
        self._is_exact = is_own and self.loss.chances is None and self.penalty.radial is None
        if chosen is None:
            return factors.solve
        return lambda rhs: torch.zeros_like(rhs).scatter_(2, chosen, factors.solve(rhs.gather(2, chosen)))

    def _by_diagonal(self, curvature: Tensor) -> Operator:
        own = self._penalty_diagonal
        diagonal = own + self.features.squares(curvature)
        if self.loss.has_jumps or 2 * self.features.rows < self.features.width:
            # If the loss is curved on few rows, preconditioning by the penalty alone leaves few distinct eigenvalues.
            # Coefficients with no ridge are scaled to match, or their residuals would seem far smaller than the rest.
            trace = self._masked((diagonal - own) / own).nan_to_num_(0.0, 0.0).sum(2, keepdim=True)
            diagonal = torch.where(own > 0, own, diagonal / trace.clamp_(min=1))
        self.is_singular = bool(self._masked(diagonal <= 0).any())
        return self._masked(diagonal.reciprocal().nan_to_num_(posinf=0.0)).mul

    def _iterated(self, rhs: Tensor, precondition: Operator, accuracy: float) -> Solved:
        """Run preconditioned conjugate gradients, with separate step lengths for each independent system."""
        agree = self.features.comm.agree
        is_coupled = self.loss.chances is not None or self.penalty.spans_outputs

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return (left * right).sum((1, 2) if is_coupled else 2, keepdim=True)

        values = torch.zeros_like(rhs)
        residual = rhs
        direction = precondition(rhs)
        direction, size = agree(direction, dot(rhs, direction))
        first = size
        # One column in large units can make up nearly all of the first residual, and little of the solution. So the
        # residual is also compared with rhs·values, the solution's energy.
        energy = torch.zeros_like(first)
        unknowns = min(self.features.width, self.features.rows + 1) * (rhs.shape[1] if is_coupled else 1)
        for _ in range(min(_MOST_ITERATIONS, _ITERATIONS_EACH * (unknowns + 10))):
            is_open = size > accuracy**2 * first.minimum(energy)
            if not is_open.any():
                break
            product = self._times(direction)
            length = (size / dot(direction, product)).nan_to_num_(0.0, 0.0, 0.0).mul_(is_open)
            values.addcmul_(length, direction)
            energy.addcmul_(length, size)
            residual = torch.addcmul(residual, length, product, value=-1)
            preconditioned = precondition(residual)
            smaller = dot(residual, preconditioned)
            direction = preconditioned.addcmul_((smaller / size).where(is_open, 0.0), direction)
            direction, size, energy = agree(direction, smaller, energy)
        left = (size / first.minimum(energy)).where(size != 0, 0.0).nan_to_num_(torch.inf)
        return Solved(agree(values)[0], left.abs_().sqrt_())
