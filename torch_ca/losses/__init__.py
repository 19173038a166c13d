"""Losses ℓ(score, target), for `LinearModel` and the optimizers. Subclass `Loss` for one of your own."""

from ._base import Loss
from ._classification import Hinge, Logistic, Softmax, SquaredHinge
from ._regression import EpsilonInsensitive, Huber, Quantile, Squared
from ._tweedie import Gamma, Poisson, Tweedie

__all__ = [
    "EpsilonInsensitive",
    "Gamma",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Poisson",
    "Quantile",
    "Softmax",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]
