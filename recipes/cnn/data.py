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

_SIDE = 32
_PADDING = 4


@dataclass(frozen=True)
class Images:
    train: Any
    test: Any
    classes: int
    mean: tuple[float, ...] = (0.4914, 0.4822, 0.4465)
    deviation: tuple[float, ...] = (0.2470, 0.2435, 0.2616)


class InMemory(Dataset[tuple[Tensor, int]]):
    """32 × 32 images. `augment` asks the training loop for `augmented`."""

    def __init__(self, images: Tensor, labels: list[int], augment: bool = False) -> None:
        self.images = images
        self.labels = labels
        self.augment = augment

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.images[index], self.labels[index]


def augmented(images: Tensor) -> Tensor:
    """CIFAR's usual random crop of the padded image, and mirror: one gather for the whole batch, on its device."""
    count = len(images)
    device = images.device
    rows, columns = torch.randint(2 * _PADDING + 1, (2, count, 1), device=device) + torch.arange(_SIDE, device=device)
    columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns, columns.flip(1))
    padded = F.pad(images, (_PADDING,) * 4)
    each = torch.arange(count, device=device)[:, None, None]
    return padded[each, :, rows[:, :, None], columns[:, None]].permute(0, 3, 1, 2)


def _read_image(path: str) -> Any:
    from PIL import Image

    try:
        with Image.open(path) as image:
            return image.convert("RGB")
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}. Replace or remove it.") from error


def class_folders(root: Path, train: Callable[[Any], Any] | None, test: Callable[[Any], Any] | None) -> tuple[Any, Any]:
    from torchvision.datasets import ImageFolder

    held_out = root / "test" if (root / "test").is_dir() and not (root / "val").is_dir() else root / "val"
    for folder in (root, root / "train", held_out):
        if not folder.is_dir():
            raise FileNotFoundError(f"The folder {folder} is missing. Expected train/CLASS/ and val/CLASS/ or test/.")
    sets = ImageFolder(root / "train", train, loader=_read_image), ImageFolder(held_out, test, loader=_read_image)
    if odd := set(sets[0].classes) ^ set(sets[1].classes):
        raise ValueError(f"The class {min(odd)} is in only one of {root / 'train'} and {held_out}.")
    return sets


def small_folders(root: Path) -> Images:
    """Class folders, resized to 32 × 32 and decoded once."""
    train, test = class_folders(root, None, None)

    def decoded(folder: Any) -> Tensor:
        return torch.from_numpy(np.stack([image.resize((_SIDE, _SIDE)) for image, _ in folder])).permute(0, 3, 1, 2)

    sets = InMemory(decoded(train), train.targets, augment=True), InMemory(decoded(test), test.targets)
    return Images(*sets, len(train.classes))


def cifar(name: str, root: Path, download: bool) -> Images:
    from torchvision import datasets

    sets = []
    for train in (True, False):
        try:
            source = getattr(datasets, name.upper())(root, train=train, download=download)
        except RuntimeError as error:
            raise FileNotFoundError(f"No {name} in {root}. Add --download to fetch it. ({error})") from error
        sets.append(InMemory(torch.from_numpy(source.data).permute(0, 3, 1, 2), source.targets, augment=train))
    return Images(sets[0], sets[1], len(source.classes))


def digits() -> Images:
    """scikit-learn's 8 × 8 digits, enlarged. They are not mirrored: that would change their meaning."""
    from sklearn.datasets import load_digits

    source = load_digits()
    grey = F.interpolate(torch.from_numpy(source.images)[:, None] * (255 / 16), _SIDE, mode="bilinear")
    images = grey.expand(-1, 3, -1, -1).to(torch.uint8)
    labels = source.target.tolist()
    sets = InMemory(images[:1500], labels[:1500]), InMemory(images[1500:], labels[1500:])
    return Images(*sets, 10, (0.3,) * 3, (0.3,) * 3)


def imagenet(root: Path, side: int) -> Images:
    from torchvision.transforms import v2

    train, test = class_folders(
        root,
        v2.Compose([v2.RandomResizedCrop(side), v2.RandomHorizontalFlip(), v2.PILToTensor()]),
        v2.Compose([v2.Resize(side * 8 // 7), v2.CenterCrop(side), v2.PILToTensor()]),
    )
    return Images(train, test, len(train.classes), (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
