"""The base class of losses. It derives the derivatives and the conjugate of a loss that defines only its value."""

import math
from typing import Literal

import torch
from torch import Tensor

from .._math.conjugates import conjugate_bound
from .._math.terms import Terms

# These attributes depend on `value`. A subclass that overrides `value` must not inherit its parent's versions of them.
_DERIVED = (
    "derivative",
    "curvature",
    "conjugate",
    "minimum",
    "_slope_by_target",
    "_evaluate",
    "_constant",
    "_best_constant",
    "_dual_terms",
    "_quadratic",
    "_of_residual",
    "_trusted",
    "_on_soft_labels",
)

_BEYOND_NEWTON = 1.3  # overshooting Newton's step by this factor usually brackets a conjugate's maximiser at once
_BRACKET_WIDTH = 0.26  # `conjugate_bound`'s `width`. It is just over a quarter, so two bisections end the search


class Loss:
    """A convex function ℓ(score, target) of one sample. A smooth one needs only `value`, written in torch.

    Autograd then gives its derivatives, and its conjugate is bounded numerically, so the fit still has a true duality
    gap. Overriding `derivative`, `curvature` or `conjugate` only makes that quicker. A loss that is seen not to be
    convex, or that returns NaN or the wrong shape, raises a ValueError. All tensors are float64.

    Attributes:
        target_kind: "real" for numbers. "binary" for labels, which `value` sees as ±1. "classes" for `Softmax`.
        smooth: Whether the loss has a continuous derivative.
        minimum: The least value over the scores, if that is known and the same for every target.

    Example:
        >>> class PseudoHuber(Loss):
        ...     def value(self, scores, targets):
        ...         return torch.sqrt(1 + (scores - targets) ** 2) - 1
        >>> model = torch_ca.LinearModel(PseudoHuber(), torch_ca.penalties.L1(0.01)).fit(X, y)
    """

    target_kind: Literal["real", "binary", "classes"] = "real"
    smooth = True
    minimum: float | None = None
    _quadratic = False  # whether it is least squares, which has solvers of its own
    _of_residual = False  # whether it depends on target − score alone
    _trusted = False  # whether it is known to be convex, so that fits need not check

    def __init_subclass__(cls) -> None:
        if "value" in vars(cls):
            for name in _DERIVED:
                if name not in vars(cls):
                    setattr(cls, name, vars(Loss)[name])
            cls._trusted = cls.__module__.startswith(f"{__package__}.")

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"

    def value(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's loss, from that sample's score and target alone. Both have shape (samples,)."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, scores, targets).")

    def derivative(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's derivative with respect to its score."""
        return self._differentiated(scores, targets, 1)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's second derivative with respect to its score."""
        return self._differentiated(scores, targets, 2)

    def conjugate(self, duals: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
        """Return sup_z dual·z − ℓ(z, target) for each sample, or an upper bound. `scores` are near the maximiser."""
        newton = ((duals - self.derivative(scores, targets)) / self.curvature(scores, targets)).abs()
        # Newton's step is huge where the loss is nearly linear, so it is capped.
        step = torch.minimum(_BEYOND_NEWTON * newton.nan_to_num(math.inf), 1 + scores.abs())
        step = torch.where(step > 0, step, 1e-8)
        return conjugate_bound(self.value, self.derivative, duals, targets, scores, step=step, width=_BRACKET_WIDTH)

    def predict(self, scores: Tensor) -> Tensor:
        """Apply the inverse link, which turns scores into a regression's predictions. The default is the identity."""
        return scores

    def accepts(self, targets: Tensor) -> tuple[Tensor, str]:
        """Return a mask of the targets that the loss is defined for, and their range in words, such as "at least 0"."""
        return torch.ones_like(targets, dtype=torch.bool), "finite"

    def _differentiated(self, scores: Tensor, targets: Tensor, order: int) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            variable = scores.detach().clone().requires_grad_()
            result = self.value(variable, targets.clone())
            for remaining in reversed(range(order)):
                if not result.requires_grad:  # the derivative is constant
                    return torch.zeros_like(scores)
                (result,) = torch.autograd.grad(
                    result.sum(), variable, create_graph=remaining > 0, materialize_grads=True
                )
        return result.detach()

    def _slope_by_target(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's mixed second derivative, with respect to its score and its target."""
        with torch.inference_mode(False), torch.enable_grad():
            scores, targets = (part.detach().clone().requires_grad_() for part in (scores, targets))
            if type(self).derivative is Loss.derivative:
                (slopes,) = torch.autograd.grad(self.value(scores, targets).sum(), scores, create_graph=True)
            else:
                slopes = self.derivative(scores, targets)
            if not slopes.requires_grad:
                raise RuntimeError(f"y has no gradient, since autograd cannot follow the derivative of {self!r}.")
            return torch.autograd.grad(slopes.sum(), targets, materialize_grads=True)[0]

    def _evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values minus `_constant`, and the derivatives. A solver's inner loop needs both at once."""
        return self.value(scores, targets), self.derivative(scores, targets)

    def _constant(self, targets: Tensor) -> Tensor | None:
        """Return any part of the value that does not depend on the score, so that it is computed only once."""
        return None

    def _best_constant(self, mean: Tensor) -> Tensor | None:
        """Return the best constant score for targets with this weighted mean, or None if that is not enough to tell."""
        return None

    def _dual_terms(self, targets: Tensor, costs: Tensor) -> Terms | None:
        """Return the dual's separable terms g_i(a) = (cost_i·ℓ)*(−a), or None if `Terms` cannot express them.

        The model is then Σ a_i·x_i.
        """
        return None

    def _on_soft_labels(self) -> "Loss | None":
        """Return the version of this loss that takes soft labels, or None if there is none."""
        return None

    def _duals_at_bounds(self) -> bool:
        """Return whether many dual coefficients stay at a bound, as the hinge's do."""
        one = torch.ones(1, dtype=torch.float64)
        terms = self._dual_terms(one, one)
        return terms is not None and not terms.entropy and not terms.is_quadratic


def inverse(costs: Tensor) -> Tensor:
    """Return 1 / costs, and 1 where a cost is 0. That sample's dual is fixed at zero, so any finite number serves."""
    return torch.where(costs > 0, 1 / costs, 1.0)
