"""Images in class folders, read as a viewer shows them. It needs torch_ca's 'vision' extra."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from PIL import Image, ImageOps
from torchvision.datasets import ImageFolder

_BACKGROUND = (128, 128, 128, 255)  # behind transparent pixels; black and white drawings both show on grey
LAYOUT = "Expected train/CLASS/ and val/CLASS/ or test/CLASS/."
_SUFFIXES = {
    suffix
    for suffix, kind in Image.registered_extensions().items()
    if kind in Image.OPEN and Image.MIME.get(kind, "").startswith("image/")
}


def _in_eight_bits(image: Image.Image) -> Image.Image:
    """Scale a grey image of 16 or 32 bits, which `convert` would clip."""
    is_sixteen_bit = image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM"))
    values = image.convert("F")
    darkest, brightest = cast(tuple[float, float], values.getextrema())
    if is_sixteen_bit:
        white = 65535
    elif image.mode == "F" and brightest <= 1:
        white = 1
    else:
        white = 255
    if not 0 <= darkest <= brightest <= white:
        raise ValueError(f"its 32-bit values run from {darkest:g} to {brightest:g}, which says nothing of white")
    return values.point(lambda value: value * (255 / white) + 0.5).convert("L")


def read_image(path: str) -> Image.Image:
    """Read an image upright, in 8-bit RGB, with any transparent pixels on grey."""
    try:
        with open(path, "rb") as file, Image.open(file) as stored:  # given a path, Pillow scrambles a turned TIFF
            ImageOps.exif_transpose(stored, in_place=True)
            if stored.mode.startswith(("I", "F")):
                return _in_eight_bits(stored).convert("RGB")
            if stored.has_transparency_data:
                background = Image.new("RGBA", stored.size, _BACKGROUND)
                return Image.alpha_composite(background, stored.convert("RGBA")).convert("RGB")
            return stored.convert("RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}. Replace or remove it.") from error


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def subfolders(folder: Path) -> list[str]:
    return sorted(entry.name for entry in os.scandir(folder) if entry.is_dir() and not _is_hidden(entry.name))


class ClassFolders(ImageFolder):
    """An ImageFolder with given classes. It skips hidden files, and warns of any other file that it leaves out."""

    def __init__(self, folder: Path, classes: list[str], transform: Callable[[Any], Any] | None) -> None:
        self.classes = classes
        self._prefix = os.path.join(folder, "")
        self._unknown: Counter[str] = Counter()
        super().__init__(str(folder), transform, loader=read_image, is_valid_file=self._is_sample, allow_empty=True)
        if not self.samples:
            raise ValueError(f"{folder} has no images in class folders. {LAYOUT}")
        if self._unknown:
            kinds = ", ".join(f"{count:,} {suffix or 'without a suffix'}" for suffix, count in self._unknown.items())
            warnings.warn(f"Left out files in {folder} that Pillow does not know as images: {kinds}.", stacklevel=2)
        loose = [name for name in os.listdir(folder) if Path(name).suffix.lower() in _SUFFIXES and not _is_hidden(name)]
        if loose:
            warnings.warn(f"Left out images in {folder} that are in no class folder, such as {loose[0]}.", stacklevel=2)

    def find_classes(self, directory: str | Path) -> tuple[list[str], dict[str, int]]:
        return self.classes, {name: number for number, name in enumerate(self.classes)}

    def _is_sample(self, path: str) -> bool:
        if any(map(_is_hidden, path.removeprefix(self._prefix).split(os.sep))):
            return False
        suffix = os.path.splitext(path)[1].lower()
        if suffix not in _SUFFIXES:
            self._unknown[suffix] += 1
        return suffix in _SUFFIXES


def classes_in(folder: Path) -> list[str]:
    """List the training classes, and notice if their folders lie a level too deep."""
    classes = subfolders(folder)
    if not classes:
        raise ValueError(f"{folder} has no class folders. {LAYOUT}")
    inner = subfolders(folder / classes[0])
    advice = f"If the classes are the folders in {folder / classes[0]}, move those up a level." if inner else LAYOUT
    if len(classes) == 1:
        raise ValueError(f"{folder} has only one class, {classes[0]}. {advice}")
    if len(inner) > 1 and all(subfolders(folder / name) == inner for name in classes):
        warnings.warn(f"All {len(classes)} classes in {folder} hold folders of the same names. {advice}", stacklevel=2)
    return classes
