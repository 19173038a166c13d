"""The recipes' own data, for scripts that import it from here."""

from torch_ca.cli import diabetes_products, odd_digits

__all__ = ["diabetes_products", "odd_digits"]
