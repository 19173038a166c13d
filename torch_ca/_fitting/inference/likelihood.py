"""The losses that are half the deviance of an exponential family, and that family's log-likelihood."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ...losses import Logistic, Loss, Softmax, Tweedie
from ...losses._classification import LogisticShares


def variance_power(loss: Loss) -> float | None:
    """Return p, if the loss is that of a target whose variance is the dispersion times its mean to the power p."""
    if loss._quadratic:
        return 0.0
    return float(loss.power) if loss._trusted and isinstance(loss, Tweedie) else None


def is_log_loss(loss: Loss) -> bool:
    return loss._trusted and isinstance(loss, Logistic | LogisticShares | Softmax)


def _tweedie(targets: np.ndarray, dispersions: np.ndarray, power: float) -> np.ndarray:
    """Return the log density of a compound Poisson–Gamma distribution at its own mean.

    The density is a series, whose sum is Wright's generalised Bessel function.
    """
    shape = (2 - power) / (power - 1)
    argument = (targets / ((power - 1) * dispersions)) ** shape / ((2 - power) * dispersions)
    if hasattr(special, "log_wright_bessel"):  # from SciPy 1.14
        series = special.log_wright_bessel(shape, 0, argument)
    else:
        series = np.log(special.wright_bessel(shape, 0, argument))
    return series - np.log(targets) + targets ** (2 - power) / ((1 - power) * (2 - power) * dispersions)


def saturated_log_likelihoods(targets: Tensor, weights: Tensor, power: float, dispersion: float) -> Tensor:
    """Return each target's log density where its mean is the target itself. A weight divides its variance.

    With a power above 0, leave out the targets of zero. A mean of zero makes them certain, so they add nothing.
    """
    dispersions = dispersion / weights
    if power == 0:
        return -(2 * math.pi * dispersions).log() / 2
    if power == 1:
        return weights * (targets * targets.log() - targets - (targets + 1).lgamma())
    if power == 2:
        shapes = 1 / dispersions
        return shapes * shapes.log() - shapes - shapes.lgamma() - targets.log()
    return torch.from_numpy(_tweedie(targets.cpu().numpy(), dispersions.cpu().numpy(), power)).to(targets)
