"""Kernel functions, as maps from inner products to kernel values."""

from dataclasses import dataclass

from torch import Tensor

from .._checks import choice, integer, number


@dataclass(frozen=True)
class Kernel:
    name: str
    gamma: float = 1.0
    degree: int = 3
    coef0: float = 0.0

    def __post_init__(self) -> None:
        choice("kernel", self.name, ("linear", "poly", "polynomial", "rbf"))
        number("gamma", self.gamma)
        if self.name.startswith("poly"):  # anything else need not be positive semidefinite, and has no certificate
            integer("degree", self.degree, 0)
            number("coef0", self.coef0)

    def __call__(self, products: Tensor, left_squares: Tensor, right_squares: Tensor) -> Tensor:
        """Overwrite `products` with the kernel's values. The squared norms broadcast against it."""
        if self.name == "rbf":
            products.mul_(2 * self.gamma).sub_(self.gamma * left_squares).sub_(self.gamma * right_squares)
            return products.clamp_(-600, 0).exp_()  # below that, results turn subnormal and slow
        return products if self.name == "linear" else products.mul_(self.gamma).add_(self.coef0).pow_(self.degree)
