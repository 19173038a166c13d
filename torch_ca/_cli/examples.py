"""Real data that scikit-learn ships, for recipes run with no --data."""

from typing import Any


def diabetes_products() -> tuple[Any, Any]:
    """Return `(X, y)` for the 442 patients of Efron et al. (2004): 10 measurements and their products, standardised.

    Example:
        >>> X, y = diabetes_products()
    """
    from sklearn.datasets import load_diabetes
    from sklearn.preprocessing import PolynomialFeatures, scale

    X, y = load_diabetes(return_X_y=True)
    return scale(PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X)), y


def odd_digits() -> tuple[Any, Any]:
    """Return `(X, y)` for 1,797 handwritten digits of 8 × 8 pixels, with the label 1 if odd and −1 if even.

    Example:
        >>> X, y = odd_digits()
    """
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return X / 16, 2 * (y % 2) - 1
