"""Factor a ridge problem's Hessian, of a linear model or of a kernel."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._compute.blas import product
from ..._math.cholesky import LEAST_DAMPING, factorise, substitute
from ..._math.terms import L2, Terms
from ..._problems.certificates.whitening import Whitening, whiten
from ..._problems.forms.ridges import Products
from ..._problems.forms.targets import epsilon_of, gram_of
from ..._problems.operators.design import Design
from ..._problems.operators.kernel import SplitSamples
from ..._problems.operators.quadratic import Cache
from ..._problems.problem import Problem

_CONDITIONED = 1e-9  # a penalty above this fraction of the Hessian's diagonal lets a factorisation keep six digits
_MOST_ERROR = 1e-5  # if coefficients may err by more, targets with no penalty are each refined on the data
_EXACT_UP_TO = 1500  # samples, whose factorisation in float64 is over before float32 would gain
_FLOAT32_RANGE = 1e10  # products neither overflow nor vanish if a kernel's diagonal and its inverse are below this
_FLOAT32_RIDGE = 3e-7  # a penalty above this fraction of the largest eigenvalue outweighs the rounding of float32
_DAMPING_STEP = 100  # the damping's growth between tries


class Factors(Cache):
    """The inverse of a quadratic's Hessian under the last penalty."""

    penalty: Tensor | None = None  # its curvature, with −1 for a coordinate that is held
    solve: Callable[[Tensor], Tensor]
    conditioned: bool  # whether the matrix that was factored holds all that the data says
    space: Whitening | None = None  # if the penalty is too weak to keep the Hessian definite

    def are_for(self, terms: Terms) -> bool:
        return self.penalty is not None and torch.equal(self.penalty, _signature(terms))


class _Float32Factors(Factors):
    products: Products


def _signature(terms: Terms) -> Tensor:
    return terms.fields[L2].where(terms.movable, -1.0)


def linear_factors(problem: Problem, design: Design, float32: bool) -> Factors:
    """Factor a linear model's Hessian, unless it is cached. `float32` multiplies its Gram matrix in float32."""
    known = design.cache(Factors)
    l2 = problem.terms.fields[L2]
    if known.are_for(problem.terms):
        return known
    movable = problem.terms.movable.expand(problem.size)
    hessian = design.full_gram(float32)
    hessian.diagonal().add_(l2)
    if not movable.all():
        hessian = hessian * movable[:, None] * movable
    known.penalty = _signature(problem.terms)
    known.space = None
    known.conditioned = problem.form == "dual" or bool((l2 > _CONDITIONED * hessian.diagonal()).all())
    if known.conditioned:
        known.solve = partial(substitute, factorise(hessian, LEAST_DAMPING))
        return known

    def measure(directions: Tensor) -> tuple[Tensor, Tensor]:
        products, small = design.measure(torch.arange(design.size, device=design.device), directions)
        return products + l2[:, None] * directions, small + directions.T @ (l2[:, None] * directions)

    stored, given = design.norms
    norms = (stored.square() + l2).sqrt() * movable
    known.space = space = whiten(hessian, norms, given, measure, design.comm).least_norm(measure, design.comm)
    known.solve = space.solve
    known.conditioned = space.conditioned
    return known


def float64_factors(problem: Problem) -> tuple[Products, Callable[[Tensor], Tensor]]:
    """Return the products and the solves of the whole Gram matrix, for many targets."""
    design = problem.on_data
    assert isinstance(design, Design)
    design.kept_gram()
    factors = linear_factors(problem, design, float32=False)
    products = Products.of(problem)
    space = factors.space
    if space is None:
        return products, factors.solve
    # Where the Gram matrix resolves every direction of the data, the true Hessian is at least half of this one.
    (magnification,) = design.comm.agree_on(2 * float(design.stored_norms.square() @ space.basis.square().sum(1)))
    if space.proven and magnification * products.epsilon < _MOST_ERROR:
        return products._replace(magnification=magnification, inverse=space.solve), space.solve
    return products._replace(magnification=math.inf, inverse=space.solve), space.solve  # each target needs the data


def float32_factors(problem: Problem) -> tuple[Products, Callable[[Tensor], Tensor]]:
    """Return the products and the solves of a Gram matrix that was multiplied in float32, for many targets."""
    design = problem.on_data
    assert isinstance(design, Design)
    known = design.cache(_Float32Factors)
    if known.are_for(problem.terms):
        return known.products, known.solve
    gram = gram_of(design, float32=True)
    epsilon = epsilon_of(design, float32=True)
    ridge = problem.terms.fields[L2].expand(problem.size)
    movable = problem.terms.movable.expand(problem.size)
    factor = factorise((gram + ridge.diag()).mul_(movable).mul_(movable[:, None]), LEAST_DAMPING)
    known.solve = partial(substitute, factor)
    squares = design.stored_norms.square() * movable
    magnification = float(squares @ ridge.reciprocal())
    if problem.form == "primal":  # tall data is curved far more than by its penalty
        inverse = torch.cholesky_inverse(factor)
        known.solve = partial(product, inverse)
        by_inverse = 2 * float(squares @ inverse.diagonal())
        if epsilon * by_inverse < 1:  # the true Hessian is then at least half of this one
            magnification = min(magnification, by_inverse)
    known.penalty = _signature(problem.terms)
    known.products = Products(partial(product, gram), design.stored_norms, epsilon, magnification, float32=True)
    return known.products, known.solve


def _float32_serves(matrix: Tensor, level: float, l2: Tensor) -> bool:
    if len(matrix) <= _EXACT_UP_TO or not 1 / _FLOAT32_RANGE < level < _FLOAT32_RANGE:
        return False
    probe = matrix @ (matrix[0] + level / len(matrix))
    largest = float((matrix @ probe).norm() / probe.norm())  # the largest eigenvalue, by the power method
    return float(l2.min()) > _FLOAT32_RIDGE * largest


def _kernel_factor(matrix: Tensor, terms: Terms, level: float, dtype: torch.dtype) -> Tensor:
    """Return the Cholesky factor of K + D. `level` is the mean of K's diagonal."""
    movable = terms.movable.expand(len(matrix))
    least_entry = level * (1e-12 if dtype == torch.float32 else 1e-40)  # keeps products from turning subnormal
    damping = 0.0
    while damping <= 1:
        factor = matrix.to(dtype, copy=True).add_(least_entry)
        factor.diagonal().add_(terms.fields[L2] + damping * level)
        if not movable.all():
            factor.mul_(movable).mul_(movable[:, None]).diagonal().add_(~movable)
        failed = torch.zeros((), dtype=torch.int32, device=matrix.device)
        factor, failed = torch.linalg.cholesky_ex(factor.T, out=(factor.T, failed))
        if not failed:
            return factor
        damping = _DAMPING_STEP * max(damping, torch.finfo(dtype).eps)
    raise ValueError("The kernel matrix is not positive semidefinite, so the fit has no optimum.")


def kernel_factors(quadratic: SplitSamples, terms: Terms) -> Factors:
    """Factor a kernel's Hessian. Where the penalty outweighs the rounding of float32, that halves the time."""
    known = quadratic.cache(Factors)
    l2 = terms.fields[L2]
    if known.are_for(terms):
        return known
    matrix = quadratic.keep()
    if quadratic.comm.size > 1:
        matrix = quadratic.data.gather_rows(matrix.T)
    level = float(matrix.diagonal().mean())
    dtype = torch.float32 if _float32_serves(matrix, level, l2) else torch.float64
    factor = _kernel_factor(matrix, terms, level, dtype)

    def solve(residual: Tensor) -> Tensor:
        size = residual.norm(dim=0).clamp(min=1e-300)  # float32 has a narrow range
        return substitute(factor, (residual / size).to(dtype)).double() * size

    known.penalty = _signature(terms)
    known.solve = solve
    known.conditioned = dtype == torch.float64
    return known
