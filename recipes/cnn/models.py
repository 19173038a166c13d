"""The three CIFAR networks of the AdaBatch experiments, for 32 × 32 images."""

import torch.nn.functional as F
from torch import Tensor, nn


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


def resnet20(classes: int) -> nn.Module:
    """He et al. (2016), section 4.2."""
    widths = [16] * 4 + [32] * 3 + [64] * 3
    blocks = [_Residual(a, b) for a, b in zip(widths, widths[1:], strict=False)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, classes)]
    return nn.Sequential(*_convolution(3, 16), nn.ReLU(inplace=True), *blocks, *head)


def vgg19(classes: int) -> nn.Module:
    """The convolutions of Simonyan and Zisserman's configuration E, batch-normalised, under one linear layer."""
    layers: list[nn.Module] = []
    inputs = 3
    for width, depth in [(64, 2), (128, 2), (256, 4), (512, 4), (512, 4)]:
        for _ in range(depth):
            layers += [*_convolution(inputs, width, bias=True), nn.ReLU(inplace=True)]
            inputs = width
        layers.append(nn.MaxPool2d(2))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, classes))


def alexnet(classes: int) -> nn.Module:
    """Krizhevsky's five convolutions in one tower, under one linear layer."""
    layers: list[nn.Module] = []
    inputs = 3
    for index, (width, size) in enumerate([(64, 11), (192, 5), (384, 3), (256, 3), (256, 3)]):
        layers += [nn.Conv2d(inputs, width, size, 4 if index == 0 else 1, size // 2), nn.ReLU(inplace=True)]
        layers += [nn.MaxPool2d(2)] if index in (0, 1, 4) else []
        inputs = width
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, classes))


MODELS = {"resnet20": resnet20, "vgg19": vgg19, "alexnet": alexnet}
