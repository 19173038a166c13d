"""What the CNN recipes make of image files and class folders."""

import shutil

import numpy as np
import pytest
import torch
from cnn.data import augmented, class_folders
from cnn.folders import read_image
from PIL import Image

GREYS = np.arange(256, dtype=np.uint8).reshape(8, 32)


def read_back(image, path, **options):
    image.save(path, **options)
    return np.asarray(read_image(path))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("16.png", GREYS.astype("<u2") * 257),
        ("16.pgm", GREYS.astype("<u2") * 257),
        ("big-endian.tif", (GREYS.astype("u2") * 257).astype(">u2")),
        ("float.tif", GREYS.astype("f4") / 255),
        ("whole.tif", GREYS.astype("i4")),
    ],
)
def test_deep_images_are_scaled_to_eight_bits(name, values, tmp_path):
    np.testing.assert_array_equal(read_back(Image.fromarray(values), tmp_path / name), np.dstack([GREYS] * 3))


def test_an_image_with_no_known_white_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"depth.tif: its 32-bit values run from -5 to 250"):
        read_back(Image.fromarray(GREYS.astype("f4") - 5), tmp_path / "depth.tif")


@pytest.mark.parametrize(("tag", "stored"), [(2, np.fliplr(GREYS)), (6, np.rot90(GREYS)), (8, np.rot90(GREYS, -1))])
@pytest.mark.parametrize("name", ["turned.png", "turned.tif"])
def test_turned_images_come_out_upright(name, tag, stored, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = tag
    np.testing.assert_array_equal(read_back(Image.fromarray(stored), tmp_path / name, exif=exif)[..., 0], GREYS)


@pytest.mark.parametrize("ink", [0, 255])
@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_drawing_shows_on_its_transparent_ground(mode, ink, tmp_path):
    drawing = np.full((4, 4, 4), ink, np.uint8)
    drawing[..., 3] = 255 * np.eye(4)
    found = read_back(Image.fromarray(drawing).convert(mode), tmp_path / "drawing.png")
    np.testing.assert_allclose(found[..., 1], np.where(np.eye(4), ink, 128), atol=1)


def write(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREYS).save(root / name, "JPEG")


def test_only_visible_images_are_samples_and_held_out_classes_keep_their_numbers(tmp_path):
    root = tmp_path / ".cache"
    write(root, "train/a/0.jfif", "train/a/more/1.JPG", "train/b/0.jpeg", "train/c/0.jpg", "val/a/0.jpg", "val/c/0.jpg")
    write(root, "train/.ipynb_checkpoints/0.jpg", "train/a/.old/0.jpg", "train/a/._0.jpg", "train/__MACOSX/0.jpg")
    write(root, "train/b/1.heic", "val/loose.jpg")
    with pytest.warns(UserWarning, match=r"1 \.heic"), pytest.warns(UserWarning, match="loose.jpg"):
        train, test = class_folders(root, None, None)
    assert (train.classes, train.targets, test.targets) == (["a", "b", "c"], [0, 0, 1, 2], [0, 2])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("train/all/a/0.jpg train/all/b/0.jpg val/all/a/0.jpg", "only one class, all.* up a level"),
        ("train/0.jpg val/0.jpg", "train has no class folders"),
        ("train/a/0.jpg train/b/0.jpg val/0.jpg", "val has no images in class folders"),
        ("train/a/0.jpg train/b/0.jpg val/c/0.jpg", "class c is in .*val, but not in"),
        ("train/a/0.jpg train/b/.0.jpg val/a/0.jpg", "train/b has no images"),
    ],
)
def test_a_wrong_layout_is_explained(names, message, tmp_path):
    write(tmp_path, *names.split())
    with pytest.raises(ValueError, match=message):
        class_folders(tmp_path, None, None)


def test_classes_inside_several_folders_are_noticed(tmp_path):
    write(tmp_path, *(f"train/{day}/{name}/0.jpg" for day in ("monday", "tuesday") for name in "ab"))
    shutil.copytree(tmp_path / "train", tmp_path / "test")
    with pytest.warns(UserWarning, match="up a level"):
        class_folders(tmp_path, None, None)


def test_augmentation_gives_shifts_and_mirrors_of_the_padded_image():
    image = torch.randint(1, 256, (3, 32, 32), dtype=torch.uint8)
    padded = torch.nn.functional.pad(image, (4,) * 4)
    crops = [padded[:, top : top + 32, left : left + 32] for top in range(9) for left in range(9)]
    expected = {view.numpy().tobytes() for crop in crops for view in (crop, crop.flip(2))}
    assert {view.numpy().tobytes() for view in augmented(image.expand(4000, -1, -1, -1))} == expected
