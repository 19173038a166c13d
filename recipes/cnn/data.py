"""Image data sets. Samples are uint8 tensors; the training loop normalises them on its device."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

SIDE = 32
_PADDING = 4


@dataclass(frozen=True)
class Images:
    """A training set and a test set, with the mean and standard deviation of each colour."""

    train: Any
    test: Any
    classes: int
    mean: tuple[float, ...] = (0.4914, 0.4822, 0.4465)
    deviation: tuple[float, ...] = (0.2470, 0.2435, 0.2616)
    class_names: list[str] | None = None


class InMemory(Dataset[tuple[Tensor, int]]):
    """A set of 32 × 32 images. With `augment`, the training loop applies `augmented` to each batch."""

    def __init__(self, images: Tensor, labels: list[int], augment: bool = False) -> None:
        self.images = images
        self.labels = labels
        self.augment = augment

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.images[index], self.labels[index]


def augmented(images: Tensor) -> Tensor:
    """Apply CIFAR's usual random crop of the padded image, and mirroring, in one gather on the batch's device."""
    count = len(images)
    device = images.device
    rows, columns = torch.randint(2 * _PADDING + 1, (2, count, 1), device=device) + torch.arange(SIDE, device=device)
    columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns, columns.flip(1))
    padded = F.pad(images, (_PADDING,) * 4)
    each = torch.arange(count, device=device)[:, None, None]
    return padded[each, :, rows[:, :, None], columns[:, None]].permute(0, 3, 1, 2)


def mixup(alpha: float, classes: int) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Make the function that blends pairs of a batch's images, and their labels (Zhang et al., 2018)."""
    from torchvision.transforms import v2

    return v2.MixUp(alpha=alpha, num_classes=classes)


def class_folders(root: Path, train: Callable[[Any], Any] | None, test: Callable[[Any], Any] | None) -> tuple[Any, Any]:
    """Open the training and held-out images under `root`, with their transforms. Both have the training classes."""
    from .folders import LAYOUT, ClassFolders, classes_in, subfolders

    held_out = root / "test" if (root / "test").is_dir() and not (root / "val").is_dir() else root / "val"
    for folder in (root, root / "train", held_out):
        if not folder.is_dir():
            raise FileNotFoundError(f"The folder {folder} is missing. {LAYOUT}")
    classes = classes_in(root / "train")
    if unknown := set(subfolders(held_out)) - set(classes):
        raise ValueError(f"The class {min(unknown)} is in {held_out}, but not in {root / 'train'}. Add or remove it.")
    training = ClassFolders(root / "train", classes, train)
    if empty := set(range(len(classes))) - set(training.targets):
        raise ValueError(f"The class folder {root / 'train' / classes[min(empty)]} has no images. Fill or remove it.")
    return training, ClassFolders(held_out, classes, test)


def small_folders(root: Path) -> Images:
    """Read class folders into memory, resized to 32 × 32."""
    train, test = class_folders(root, None, None)

    def decoded(folder: Any) -> Tensor:
        return torch.from_numpy(np.stack([image.resize((SIDE, SIDE)) for image, _ in folder])).permute(0, 3, 1, 2)

    sets = InMemory(decoded(train), train.targets, augment=True), InMemory(decoded(test), test.targets)
    return Images(*sets, len(train.classes), class_names=train.classes)


def cifar(name: str, root: Path, download: bool) -> Images:
    from torchvision import datasets

    sets = []
    for train in (True, False):
        try:
            source = getattr(datasets, name.upper())(root, train=train, download=download)
        except RuntimeError as error:
            raise FileNotFoundError(f"No {name} in {root}. Add --download to fetch it. ({error})") from error
        sets.append(InMemory(torch.from_numpy(source.data).permute(0, 3, 1, 2), source.targets, augment=train))
    return Images(sets[0], sets[1], len(source.classes), class_names=source.classes)


def digits() -> Images:
    """Load scikit-learn's 8 × 8 digits, enlarged. They are not mirrored: that would change their meaning."""
    from sklearn.datasets import load_digits

    source = load_digits()
    grey = F.interpolate(torch.from_numpy(source.images)[:, None] * (255 / 16), SIDE, mode="bilinear")
    images = grey.expand(-1, 3, -1, -1).to(torch.uint8)
    labels = source.target.tolist()
    sets = InMemory(images[:1500], labels[:1500]), InMemory(images[1500:], labels[1500:])
    return Images(*sets, 10, (0.3,) * 3, (0.3,) * 3)


def imagenet(root: Path, side: int) -> Images:
    """Open class folders, with ImageNet's usual crops to `side` pixels."""
    from torchvision.transforms import v2

    train, test = class_folders(
        root,
        v2.Compose([v2.RandomResizedCrop(side), v2.RandomHorizontalFlip(), v2.PILToTensor()]),
        v2.Compose([v2.Resize(side * 8 // 7), v2.CenterCrop(side), v2.PILToTensor()]),
    )
    return Images(train, test, len(train.classes), (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), train.classes)
