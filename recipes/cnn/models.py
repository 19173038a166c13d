"""The thesis's three networks for 32 × 32 images, torchvision's classifiers, and weights from a file."""

import warnings
from difflib import get_close_matches
from pathlib import Path
from textwrap import shorten
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.utils import consume_prefix_in_state_dict_if_present


def _convolution(inputs: int, outputs: int, stride: int = 1, bias: bool = False) -> list[nn.Module]:
    layer = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=bias)
    nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
    return [layer, nn.BatchNorm2d(outputs)]


class _Residual(nn.Module):
    """Two convolutions and a shortcut with no parameters, which subsamples and pads where the width doubles."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.extra = outputs - inputs
        first = _convolution(inputs, outputs, 2 if self.extra else 1)
        self.branch = nn.Sequential(*first, nn.ReLU(inplace=True), *_convolution(outputs, outputs))

    def forward(self, x: Tensor) -> Tensor:
        shortcut = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 0, self.extra)) if self.extra else x
        return F.relu(self.branch(x) + shortcut, inplace=True)


def resnet(classes: int, depth: int) -> nn.Module:
    """Build the residual network of He et al. (2016), section 4.2. Its depth is 6n + 2, for n blocks of each width."""
    widths = [16] + [width for width in (16, 32, 64) for _ in range((depth - 2) // 6)]
    blocks = [_Residual(a, b) for a, b in zip(widths, widths[1:], strict=False)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, classes)]
    return nn.Sequential(*_convolution(3, 16), nn.ReLU(inplace=True), *blocks, *head)


def resnet20(classes: int) -> nn.Module:
    return resnet(classes, 20)


def vgg19(classes: int) -> nn.Module:
    """Build the convolutions of Simonyan and Zisserman's configuration E, batch-normalised, under one linear layer."""
    layers: list[nn.Module] = []
    inputs = 3
    for width, depth in [(64, 2), (128, 2), (256, 4), (512, 4), (512, 4)]:
        for _ in range(depth):
            layers += [*_convolution(inputs, width, bias=True), nn.ReLU(inplace=True)]
            inputs = width
        layers.append(nn.MaxPool2d(2))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, classes))


def alexnet(classes: int) -> nn.Module:
    """Build Krizhevsky's five convolutions in one tower, under one linear layer."""
    layers: list[nn.Module] = []
    inputs = 3
    for index, (width, size) in enumerate([(64, 11), (192, 5), (384, 3), (256, 3), (256, 3)]):
        layers += [nn.Conv2d(inputs, width, size, 4 if index == 0 else 1, size // 2), nn.ReLU(inplace=True)]
        layers += [nn.MaxPool2d(2)] if index in (0, 1, 4) else []
        inputs = width
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, classes))


MODELS = {"resnet20": resnet20, "vgg19": vgg19, "alexnet": alexnet}


def from_torchvision(name: str, classes: int, side: int) -> nn.Module:
    """Build one of torchvision's classifiers, and check that it takes images of `side` pixels."""
    from torchvision import models

    known = models.list_models(models)
    if name not in known:
        similar = ", ".join(get_close_matches(name, known)) or "resnet50, convnext_tiny"
        raise ValueError(f"--arch {name} is none of torchvision's classifiers. Try one such as {similar}.")
    options: dict[str, Any] = {}
    if name.startswith("vit_"):
        options = {"image_size": side}
    elif name.startswith("maxvit_"):
        options = {"input_size": (side, side)}
    elif name in ("googlenet", "inception_v3"):  # the loop takes one output
        options = {"aux_logits": False, "init_weights": True}
    try:
        model = models.get_model(name, num_classes=classes, **options)
        with torch.no_grad():
            model.eval()(torch.zeros(1, 3, side, side))
    except (RuntimeError, AssertionError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"{name} cannot take images of {side} pixels. Choose another size or --arch. ({cause})"
        ) from error
    return model.train()


def _read_state_dict(path: Path) -> dict[str, Tensor]:
    with open(path, "rb") as file:
        try:
            content = torch.load(file, "cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{path} is damaged, or holds more than tensors. Save a model's state_dict().") from error
    if isinstance(content, dict):
        content = content.get("model", content.get("state_dict", content))
    if not isinstance(content, dict) or not all(isinstance(value, Tensor) for value in content.values()):
        raise ValueError(f"{path} holds no state dict. Save a model's state_dict().")
    for prefix in ("_orig_mod.", "module.", "_orig_mod."):  # of torch.compile and DDP, in either order
        consume_prefix_in_state_dict_if_present(content, prefix)
    return content


def load_weights(model: nn.Module, path: Path) -> None:
    """Start `model` from a file. If that is for another number of classes, the last layer keeps its random start."""
    weights = _read_state_dict(path)
    own = model.state_dict()
    head = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear | nn.Conv2d)][-1]
    theirs, ours = weights.get(f"{head}.weight"), own[f"{head}.weight"]
    if theirs is not None and len(theirs) != len(ours) and theirs.shape[1:] == ours.shape[1:]:
        warnings.warn(f"{path} is for {len(theirs)} classes, not {len(ours)}, so the head starts afresh.", stacklevel=2)
        weights.update({name: tensor for name, tensor in own.items() if name.startswith(f"{head}.")})
    for name in [name for name in weights if name.lower().startswith("aux") and name not in own]:
        del weights[name]  # GoogLeNet's and Inception's auxiliary classifiers
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = shorten(str(error).splitlines()[1], 160)
        raise ValueError(
            f"{path} does not fit this network. Give the --arch that it was saved from. ({cause})"
        ) from error
