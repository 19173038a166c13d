"""The layer that an optimizer fits, seen as a matrix with a row for each output and a bias."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._memory import require_memory
from .._problems.problem import Answer

_MOST_DIMENSIONS = 5  # the weight of `nn.Conv3d` has this many


@dataclass(frozen=True)
class Convolution:
    """How a convolution moves over its input. Each tuple has an entry for each spatial dimension."""

    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]  # before and after
    padding_mode: str = "constant"

    @classmethod
    def plain(cls, dimensions: int) -> Convolution:
        """Return a convolution with a stride of 1, and no padding or dilation."""
        return cls((1,) * dimensions, (1,) * dimensions, ((0, 0),) * dimensions)

    def patches(self, inputs: Tensor, kernel: Sequence[int]) -> Tensor:
        """Turn inputs of shape (batch, channels, …) into (batch, *positions, features), in the weight's order."""
        sides = [side for pair in reversed(self.padding) for side in pair]
        windows = F.pad(inputs, sides, self.padding_mode) if any(sides) else inputs
        for axis, (size, stride, dilation) in enumerate(zip(kernel, self.stride, self.dilation, strict=True), 2):
            span = dilation * (size - 1) + 1
            if span > windows.shape[axis]:
                raise ValueError(f"X has shape {tuple(inputs.shape)}, which is smaller than the convolution's kernel.")
            windows = windows.unfold(axis, span, stride)[..., ::dilation]
        what = f"Copying the patches of an input of shape {tuple(inputs.shape)}"
        require_memory(windows.numel() * inputs.element_size(), what, "Use fewer samples.", inputs.device)
        return windows.movedim(1, len(kernel) + 1).flatten(len(kernel) + 1)


def convolution_of(module: nn.Module) -> Convolution | None:
    """Check that a module can be fitted. Return its settings if it is a convolution."""
    name = type(module).__name__
    if not isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d):
        raise ValueError(f"params must be an nn.Linear, Conv1d, Conv2d or Conv3d, or its parameters, not a {name}.")
    if not isinstance(module.weight, nn.Parameter):
        raise ValueError(f"The weight of this {name} is computed from other tensors. Remove its parametrization.")
    if isinstance(module, nn.Linear):
        return None
    if module.groups != 1:
        raise ValueError(
            f"This {name} has groups={module.groups}, and each group has features of its own. "
            "Fit a convolution with groups=1 to each group's channels."
        )
    if isinstance(module.padding, str):
        spans = zip(module.kernel_size, module.dilation, strict=True)
        totals = [dilation * (size - 1) if module.padding == "same" else 0 for size, dilation in spans]
    else:
        totals = [2 * side for side in module.padding]
    padding = tuple((total // 2, total - total // 2) for total in totals)
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    return Convolution(tuple(module.stride), tuple(module.dilation), padding, mode)


@dataclass(frozen=True, eq=False)
class Layer:
    weight: Tensor
    bias: Tensor | None
    convolution: Convolution | None = None  # known only if the caller gave a convolution's module

    def __post_init__(self) -> None:
        has_matching_bias = self.bias is None or self.bias.numel() == self.outputs
        if not (1 <= self.weight.ndim <= _MOST_DIMENSIONS and has_matching_bias):
            raise ValueError("params must be the weight, and optionally the bias, of one linear layer or convolution.")

    @property
    def outputs(self) -> int:
        return len(self.weight) if self.weight.ndim > 1 else 1

    @property
    def features(self) -> int:
        return math.prod(self.weight.shape[1:]) if self.weight.ndim > 1 else len(self.weight)

    @property
    def has_frozen_bias(self) -> bool:
        """Whether the weight requires a gradient and the bias does not. If neither does, both are fitted."""
        return self.bias is not None and self.weight.requires_grad and not self.bias.requires_grad

    @property
    def has_intercept(self) -> bool:
        return self.bias is not None and not self.has_frozen_bias

    def read(self, device: torch.device) -> Answer:
        """Return float64 copies of the weight, as (outputs, features), and of the bias, which is zero if missing."""
        bias = self.weight.new_zeros(self.outputs) if self.bias is None else self.bias.reshape(-1)
        parts = self.weight.reshape(self.outputs, -1), bias
        weight, bias = (part.detach().to(device, torch.float64, copy=True) for part in parts)
        return Answer(weight, bias)

    def write(self, model: Answer) -> None:
        """Set the parameters in place, except for a frozen bias."""
        with torch.inference_mode(self.weight.is_inference()), torch.no_grad():
            self.weight.copy_(model.coefficients.reshape(self.weight.shape))
            if self.bias is not None and not self.has_frozen_bias:
                self.bias.copy_(model.intercept.reshape(self.bias.shape))
