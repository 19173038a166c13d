"""Kernel functions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._checks import choice, integer, number

_OF_PRODUCTS = ("linear", "poly", "polynomial", "rbf")
LEAST_EXPONENT = -600  # below it, results turn subnormal and slow
OVERFLOWS = "The kernel overflows on X. Scale the features, or lower gamma or degree."
_FLOAT32_RANGE = 1e30  # of a squared norm or of gamma, within which an exponent neither overflows nor vanishes
_TERMS_AT_ONCE = 2**18  # of the χ² distance, which stay in cache


def laplacian(gamma: float, left: Tensor, right: Tensor) -> Tensor:
    return torch.cdist(left, right, p=1).mul_(-gamma).clamp_(min=LEAST_EXPONENT).exp_()


def cosine(left: Tensor, right: Tensor) -> Tensor:
    return normalize(left, eps=1e-300) @ normalize(right, eps=1e-300).T


def chi2(gamma: float, left: Tensor, right: Tensor) -> Tensor:
    """Return exp(−gamma·Σ (x − z)²/(x + z)). A feature that is 0 in both samples adds nothing."""
    if (left < 0).any() or (right < 0).any():
        raise ValueError('X has negative values, and the "chi2" kernel is for histograms. Use "rbf" or "laplacian".')
    distances = left.new_zeros(len(left), len(right))
    features = max(1, _TERMS_AT_ONCE // max(1, distances.numel()))
    for x, z in zip(left.T[:, :, None].split(features), right.T[:, None].split(features), strict=True):
        distances += (x - z).square_().div_((x + z).clamp_(min=1e-300)).sum(0)
    return distances.mul_(-gamma).clamp_(min=LEAST_EXPONENT).exp_()


@dataclass(frozen=True)
class Kernel:
    name: str
    gamma: float = 1.0
    degree: int = 3
    coef0: float = 0.0
    # For a kernel that is not a function of inner products: its values between two blocks of dense samples.
    between: Callable[[Tensor, Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.between is None:
            choice("kernel", self.name, _OF_PRODUCTS)
        number("gamma", self.gamma)
        if self.name.startswith("poly"):  # anything else need not be positive semidefinite, and has no certificate
            integer("degree", self.degree, 0)
            number("coef0", self.coef0)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.name, float(self.gamma), self.degree, self.coef0

    def rounding_norms(self, diagonal: Tensor, squares: Tensor) -> Tensor:
        """Return for each sample a number such that K_ij errs by about one rounding times those of i and j.

        An RBF kernel takes a squared distance as a difference of inner products, and so has their error.
        """
        growth = 1 + 2 * self.gamma * squares if self.name == "rbf" else 1.0
        return (diagonal.abs() * growth).sqrt()

    def fits_float32(self, squares: float) -> bool:
        """Return whether its values can be made in float32, for samples whose squared norms are at most `squares`.

        Only the RBF kernel's values are known to stay in range.
        """
        return self.name == "rbf" and max(squares, self.gamma, self.gamma * squares) < _FLOAT32_RANGE

    def __call__(self, products: Tensor, left_squares: Tensor, right_squares: Tensor) -> Tensor:
        """Overwrite `products` with the kernel's values. The squared norms broadcast against it."""
        if self.name == "rbf":
            products.mul_(2 * self.gamma).sub_(self.gamma * left_squares).sub_(self.gamma * right_squares)
            return products.clamp_(LEAST_EXPONENT, 0).exp_()
        return self.of_products(products)

    def of_products(self, products: Tensor) -> Tensor:
        """Overwrite `products` with the values of a linear or polynomial kernel."""
        return products if self.name == "linear" else products.mul_(self.gamma).add_(self.coef0).pow_(self.degree)
