"""Kernel functions."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._checks import choice, integer, number

_OF_PRODUCTS = ("linear", "poly", "polynomial", "rbf")
LEAST_EXPONENT = -600  # below it, results turn subnormal and slow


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

    def __call__(self, products: Tensor, left_squares: Tensor, right_squares: Tensor) -> Tensor:
        """Overwrite `products` with the kernel's values. The squared norms broadcast against it."""
        if self.name == "rbf":
            products.mul_(2 * self.gamma).sub_(self.gamma * left_squares).sub_(self.gamma * right_squares)
            return products.clamp_(LEAST_EXPONENT, 0).exp_()
        return products if self.name == "linear" else products.mul_(self.gamma).add_(self.coef0).pow_(self.degree)
