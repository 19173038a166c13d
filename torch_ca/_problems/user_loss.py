"""Checks on a loss that a user wrote. A duality gap is only true for a convex function of each sample's own score."""

import torch
from torch import Tensor

from ..losses import Loss

_PROBED = 256  # the most samples on which the loss is probed
# The loss is probed this far from each score, and this many of the targets' standard deviations from each target.
_REACHES = [10.0 ** (k / 4) for k in range(-8, 9)]
_SLACK = 1e-7  # the relative tolerance of convexity: far above rounding error, and far below any real concavity


def not_convex(loss: Loss) -> ValueError:
    return ValueError(f"{loss!r} is not convex in the score, so no duality gap can be given. Use a convex loss.")


def _bends_down(values: Tensor, slopes: Tensor, scores: Tensor) -> Tensor:
    """Return whether convexity fails between any neighbours along the first dimension.

    A convex function's chord has a slope between the derivatives at its two ends.
    """
    widths = scores.diff(dim=0)
    rises = values.diff(dim=0)
    noise = _SLACK * (rises.abs() + (slopes[1:].abs() + slopes[:-1].abs()) * widths)
    noise += 1e-13 * (1 + values[1:].abs() + values[:-1].abs() + (slopes * scores)[1:].abs())
    return ((slopes[:-1] * widths > rises + noise) | (slopes[1:] * widths < rises - noise)).any()


def _along(loss: Loss, grid: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    arguments = grid.flatten(), targets.repeat(len(grid))
    return loss.value(*arguments).view_as(grid), loss.derivative(*arguments).view_as(grid)


def check_loss(loss: Loss, scores: Tensor, targets: Tensor) -> None:
    """Raise unless `loss` is well formed at `scores`, and convex on a wide grid around them and around the targets."""
    name = f"{type(loss).__name__}.value"
    count = len(scores)
    if not count:
        return
    with torch.inference_mode(False), torch.enable_grad():
        values = loss.value(scores.clone().requires_grad_(), targets.clone())
    if not isinstance(values, Tensor) or values.shape != (count,):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} returned {found}. It must return a tensor of shape ({count},), a number for each sample."
        )
    if values.dtype != torch.float64:
        raise ValueError(f"{name} returned {values.dtype}. It must keep the float64 of its scores.")
    if not values.requires_grad and type(loss).derivative is Loss.derivative:
        raise ValueError(f"{name} has no gradient. Write it in torch operations, or define derivative too.")
    chosen = torch.linspace(0, count - 1, min(count, _PROBED), device=scores.device, dtype=torch.float64).long()
    if not values.isnan().any() and not torch.allclose(
        loss.value(scores[chosen][1:], targets[chosen][1:]), values[chosen][1:]
    ):
        raise ValueError(f"{name} mixes the samples. Each number must depend on that sample's score and target alone.")
    scores = scores[chosen]
    targets = targets[chosen]
    reaches = scores.new_tensor(_REACHES)[:, None]
    steps = torch.cat([reaches, -reaches, 0 * reaches[:1]])
    spread = float(targets.std(correction=0)) or 1.0
    grid = torch.cat([scores + steps, targets + spread * steps]).sort(0).values
    along, slopes = _along(loss, grid, targets)
    near = (grid - scores).abs() <= 10  # further out, a careless exponential may overflow harmlessly
    if values.isnan().any() or (along.isnan() & near).any():
        raise ValueError(f"{name} returned NaN. It must be defined for every score, and for every target in y.")
    if loss.derivative(scores, targets).isnan().any():
        raise ValueError(f"The derivative of {name} is NaN. The loss must be smooth at every score.")
    if _bends_down(along, slopes, grid):
        raise not_convex(loss)


def concave_at(loss: Loss, scores: Tensor, targets: Tensor) -> Tensor:
    """Return 1 if any sample's loss is seen not to be convex between 0 and twice its score, and otherwise 0."""
    grid = (scores.new_tensor([0.0, 0.99, 1.0, 2.0])[:, None] * scores).sort(0).values
    return _bends_down(*_along(loss, grid, targets), grid).double()
