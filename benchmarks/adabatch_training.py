"""A growing batch beside fixed ones, on networks that two cores can train; and a probe of a pretrained network."""

import argparse
import json
import pydoc_data.topics
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from common import RECIPES, header, row, run_parts, timed
from data import fashion, find
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_ca.adabatch import Accumulator, AdaBatch, AdaBatchLoader

sys.path.insert(0, str(RECIPES))
import adabatch_transformer  # noqa: E402
from cnn import comparison, reports  # noqa: E402
from cnn.data import Images, small_folders  # noqa: E402
from cnn.flags import add_flags  # noqa: E402
from cnn.models import resnet, resnet20  # noqa: E402
from cnn.presets import Preset, cifar_presets  # noqa: E402
from cnn.training import Training, train  # noqa: E402

SEEDS = range(3)
_SMALL = Preset(128, rate=0.03, gamma=0.375).compressed(15)
PRESETS = {
    "small fixed batch": _SMALL,
    "growing batch": replace(_SMALL, growth=2),
    "large fixed batch, scaled and warmed up": replace(
        _SMALL, batch_size=2048, warmup_epochs=2, reference_batch_size=128
    ),
}
_COSINE = replace(_SMALL.compressed(10), schedule="cosine", warmup_epochs=0.5)
COSINE_PRESETS = {
    "cosine with a fixed batch": _COSINE,
    "cosine as a growing batch": replace(_COSINE, growth=2),
    "cosine with the noise policy": replace(_COSINE, growth=2, noise=True),
}


def images(part: str, count: int | None = None) -> TensorDataset:
    pixels, labels = fashion(part)
    return TensorDataset(torch.tensor(pixels[:count]).view(-1, 1, 28, 28), torch.tensor(labels[:count]).long())


def small_network() -> nn.Module:
    layers = [nn.Conv2d(1, 8, 5, 2, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.BatchNorm2d(16)]
    return nn.Sequential(*layers, nn.ReLU(), nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 10))


def train_cnn(
    job: tuple[str, int], *link_flags: str, epochs: int | None = None, samples: int | None = None
) -> reports.Log:
    """Train the small network by the recipes' loop. `job` names a preset and a seed."""
    name, seed = job
    preset = (PRESETS | COSINE_PRESETS)[name]
    # The noise policy needs two micro-batches in a step of 128, and its rivals get the same.
    micro_batch = 64 if name in COSINE_PRESETS else 256
    add_flags(parser := argparse.ArgumentParser(), micro_batch, workers=0)
    flags = parser.parse_args(["--seed", str(seed), "--micro-batch", str(micro_batch), *link_flags])
    fashion_mnist = Images(images("train", samples), images("t10k"), 10, mean=(0.0,), deviation=(1.0,))
    torch.manual_seed(seed)
    run = Training(
        small_network(), fashion_mnist, preset.compressed(epochs or preset.epochs), flags, torch.device("cpu")
    )
    with redirect_stdout(sys.stderr):
        run.run()
    return run.log


SCHEDULES = {  # whether the batch grows, and the recipe's flag
    "cosine": (False, "--no-keep-weight-decay"),
    "cosine as a growing batch": (True, "--no-keep-weight-decay"),
    "the same, with `keep_weight_decay`": (True, "--keep-weight-decay"),
}


def train_transformer(job: tuple[str, int]) -> tuple[float, int, float]:
    growing, flag = SCHEDULES[job[0]]
    flags = adabatch_transformer.parser().parse_args(["--seed", str(job[1]), flag])
    text = "".join(pydoc_data.topics.topics.values()).encode()
    return adabatch_transformer.train(text, flags, growing, torch.device("cpu"))


def by_seed(run_one: Any, kinds: Any) -> dict[Any, list[Any]]:
    """Make each kind of run with each seed, on one thread each and as many at a time as torch has threads."""
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        runs = {kind: [pool.submit(run_one, (kind, seed)) for seed in SEEDS] for kind in kinds}
        return {kind: [run.result() for run in started] for kind, started in runs.items()}


def small_cnn(presets: dict[str, Preset], plot: str, flags: Any) -> None:
    runs = by_seed(train_cnn, [name for name in presets if flags.match in name])
    print(comparison.table(runs))
    reports.plot({name: logs[0] for name, logs in runs.items()}, flags.out / plot)


def transformer(_: Any) -> None:
    header("schedule", "validation loss", "optimizer steps", "seconds")
    for name, runs in by_seed(train_transformer, SCHEDULES).items():
        losses, steps, seconds = np.array(runs).T
        row(name, f"{losses.mean():.3f} ± {losses.std(ddof=1):.3f}", int(steps[0]), seconds.mean())


def added_seconds(dataset: Any) -> tuple[float, float]:
    """Time a plain step with a trivial network, and what our loop adds to it."""
    trivial = nn.Linear(3, 10)
    optimizers = [torch.optim.SGD(trivial.parameters(), 0.01) for _ in range(2)]
    plain = DataLoader(dataset, 128, shuffle=True)
    ours = AdaBatchLoader(dataset, 128)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 10**6) for optimizer in optimizers]
    scheduler = AdaBatch.from_scheduler(schedules[1], ours)
    accumulator = Accumulator(trivial, optimizers[1])

    def loss_of(piece: Any) -> torch.Tensor:
        return F.cross_entropy(trivial(piece[0][:, :, 0, 0]), piece[1])

    def plain_epoch() -> None:
        for piece in plain:
            optimizers[0].zero_grad()
            loss_of(piece).backward()
            optimizers[0].step()
            schedules[0].step()

    def our_epoch() -> None:
        for batch in ours.steps():
            accumulator.step(batch, loss_of)
            scheduler.step()

    turns = np.array([[timed(epoch)[0] / len(plain) for epoch in (plain_epoch, our_epoch)] for _ in range(31)])
    return statistics.median(turns[:, 0]), statistics.median(turns[:, 1] - turns[:, 0])


def overhead(_: Any) -> None:
    """The loops differ only round the network, so they are timed with a trivial one, and set against real steps."""
    tensors = TensorDataset(torch.rand(4096, 3, 32, 32), torch.arange(4096) % 10)
    x, y = tensors[:128]
    passes = {}
    for name, model, pixels in (("ResNet-20", resnet20(10), x), ("the small CNN", small_network(), x[:, :1, 4:, 4:])):
        passes[name] = timed(lambda: F.cross_entropy(model(pixels), y).backward(), 5)[0]  # noqa: B023
    header(
        "network and data, at batch 128", "plain step (ms)", "added by scheduler, loader and accumulator (ms)", "share"
    )
    for kind, dataset in (("sample by sample", Subset(tensors, range(4096))), ("a `TensorDataset`", tensors)):
        plain, added = added_seconds(dataset)
        for name, seconds in passes.items():
            row(f"{name}, {kind}", 1e3 * (plain + seconds), 1e3 * added, f"{added / (plain + seconds):.1%}")


@contextmanager
def cifar_folder(flags: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, tarfile.open(find(flags.data, "cifar10_jpeg.tar")) as archive:
        archive.extractall(folder, filter="data")
        yield next(Path(folder).rglob("train")).parent


def cifar_runs(flags: Any, presets: dict[str, Preset], depth: int, line: str, plot: str) -> None:
    """Train a ResNet by the recipes' loop, with each preset and a line of flags. Runs resume from runs/."""
    saved = RECIPES.parent / "runs"
    saved.mkdir(exist_ok=True)
    with cifar_folder(flags) as folder:
        cifar10 = small_folders(folder)
    add_flags(parser := argparse.ArgumentParser(), micro_batch=64, workers=0)
    logs = {}
    for name in (name for name in presets if flags.match in name):
        stem = saved / name.replace(" ", "-")
        own = parser.parse_args([*line.split(), "--checkpoint", f"{stem}.pt", "--report", f"{stem}.jsonl"])
        with redirect_stdout(sys.stderr):
            train(own, presets[name], lambda: cifar10, partial(resnet, depth=depth))
        logs[name] = list(map(json.loads, own.report.read_text().splitlines()))
    header("run", "batch", "best error (%)", "final error (%)", "optimizer steps")
    for name, log in logs.items():
        errors = [entry["test_error"] for entry in log]
        batch = f"{log[0]['batch_size']:,} to {log[-1].get('last_batch_size', log[-1]['batch_size']):,}"
        row(name, batch, f"{min(errors):.2f}", f"{errors[-1]:.2f}", sum(entry["optimizer_steps"] for entry in log))
    reports.plot(logs, flags.out / plot)


def cifar(flags: Any) -> None:
    presets = {name: cifar_presets("resnet20")[name] for name in ("multi-fixed", "multi-adaptive")}
    cifar_runs(flags, presets, 20, "--epochs 20 --precision bfloat16 --micro-batch 128", "cifar.png")


def cifar_cosine(flags: Any) -> None:
    fixed = cifar_presets("resnet20")["multi-fixed"]
    presets = {"cosine with a fixed batch": fixed, "cosine as a growing batch": replace(fixed, growth=2)}
    cifar_runs(flags, presets, 8, "--schedule cosine --epochs 6", "cifar-cosine.png")


def probe(flags: Any) -> None:
    with cifar_folder(flags) as folder:
        command = [sys.executable, RECIPES / "linear_probe.py", "--backbone", "timm/resnet18.a1_in1k"]
        command += ["--data", folder, "--samples", 4000, "--image-size", 96]
        lines = subprocess.check_output([*map(str, command), "--tol", "1e-4"], text=True).splitlines()
    header("head", "seconds", "test accuracy")
    for line in lines:
        row(*(line.split()[k] for k in (0, 1, -1)))


if __name__ == "__main__":
    parts: dict[str, Any] = {
        "cifar": cifar,
        "cifar-cosine": cifar_cosine,
        "cnn": partial(small_cnn, PRESETS, "adabatch.png"),
        "cnn-cosine": partial(small_cnn, COSINE_PRESETS, "cnn-cosine.png"),
        "transformer": transformer,
        "overhead": overhead,
        "probe": probe,
    }
    run_parts(__doc__, parts)
