"""A few steps of each CNN recipe, with its default precision. In place of the stand-in they take the CPU."""

import json
import math
import runpy
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from support import ROOT

from .bench import Bench, Cases


def _write_images(root: Path, count: int, side: int) -> None:
    """Each of three classes has a colour of its own, under noise."""
    from PIL import Image

    random = np.random.default_rng(0)
    for part, label, number in product(("train", "val"), range(3), range(count)):
        folder = root / part / str(label)
        folder.mkdir(parents=True, exist_ok=True)
        pixels = random.integers(100, size=(side, side, 3)) + 150 * np.eye(3)[label]
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{number}.jpg")


def trained(bench: Bench, script: str, side: int, flags: list[str]) -> str:
    count = bench.size(64, 2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_images(folder / "images", count, side)
        path = str(ROOT / "recipes" / script)
        arguments = [path, "--data", folder / "images", "--report", folder / "log", "--device", bench.plain_device]
        arguments += ["--epochs", bench.size(3, 1), "--batch-size", count, "--rate", 0.005, *flags]
        arguments += ["--checkpoint", folder / "state"]
        with mock.patch.object(sys, "argv", list(map(str, arguments))):
            runpy.run_path(path, run_name="__main__")
        losses = [json.loads(line)["train_loss"] for line in (folder / "log").read_text().splitlines()]
    assert len(losses) == bench.size(3, 1) and all(map(math.isfinite, losses)), losses
    return "losses of " + ", ".join(f"{loss:.3g}" for loss in losses)


def cases(bench: Bench) -> Cases:
    cifar: Callable[..., str] = partial(trained, bench, "adabatch_cifar.py", 32)
    yield "adabatch_cifar.py", partial(cifar, [])
    small = [] if bench.is_real else ["--arch", "squeezenet1_1", "--image-size", "32", "--workers", "0"]
    yield "adabatch_imagenet.py", partial(trained, bench, "adabatch_imagenet.py", bench.size(256, 32), small)
    if bench.is_real:
        yield "adabatch_cifar.py in float16", partial(cifar, ["--precision", "float16"])
