"""A growing batch beside fixed ones, on networks that two cores can train; and a probe of a pretrained network."""

import argparse
import json
import os
import pydoc_data.topics
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from common import RECIPES, header, row, run_parts, timed
from data import fashion, find
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_ca.adabatch import Accumulator, AdaBatch, AdaBatchLoader

sys.path.insert(0, str(RECIPES))
import adabatch_transformer  # noqa: E402
from cnn import reports  # noqa: E402
from cnn.links import Link, add_link_flags  # noqa: E402
from cnn.models import resnet20  # noqa: E402
from cnn.presets import Preset  # noqa: E402

SEEDS = range(3)
_SMALL = Preset(128, rate=0.03, gamma=0.375).compressed(15)
PRESETS = {
    "small fixed batch": _SMALL,
    "growing batch": replace(_SMALL, growth=2),
    "large fixed batch, scaled and warmed up": replace(
        _SMALL, batch_size=2048, warmup_epochs=2, reference_batch_size=128
    ),
}


def images(part: str, count: int | None = None) -> TensorDataset:
    pixels, labels = fashion(part)
    return TensorDataset(torch.tensor(pixels[:count]).view(-1, 1, 28, 28), torch.tensor(labels[:count]).long())


def small_network() -> nn.Module:
    layers = [nn.Conv2d(1, 8, 5, 2, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.BatchNorm2d(16)]
    return nn.Sequential(*layers, nn.ReLU(), nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 10))


def train_cnn(
    job: tuple[str, int], *link_flags: str, epochs: int = _SMALL.epochs, samples: int | None = None
) -> reports.Log:
    preset = PRESETS[job[0]].compressed(epochs)
    tests, answers = images("t10k").tensors
    log = []
    torch.manual_seed(job[1])
    model = small_network()
    loader = AdaBatchLoader(images("train", samples), preset.batch_size, micro_batch=256)
    parallel = nn.parallel.DistributedDataParallel(model, broadcast_buffers=False) if dist.is_initialized() else model
    optimizer = torch.optim.SGD(model.parameters(), preset.rate, 0.9, weight_decay=preset.weight_decay)
    add_link_flags(parser := argparse.ArgumentParser())
    link = Link(parallel, optimizer, parser.parse_args(link_flags))
    scheduler = preset.scheduler(link.optimizer, loader, None)
    accumulator = Accumulator(parallel, link.optimizer)
    for epoch in range(1, preset.epochs + 1):
        start = time.perf_counter()
        steps = len(loader)
        for step, batch in enumerate(loader.steps()):
            scheduler.warm_up(step / steps)
            accumulator.step(batch, lambda piece: F.cross_entropy(parallel(piece[0] / 255), piece[1]))
        link.end_epoch()
        figures = {"epoch": epoch, "batch_size": loader.batch_size, "rate": scheduler.get_last_lr()[0]}
        figures |= {"optimizer_steps": steps, "seconds": time.perf_counter() - start}
        with torch.no_grad():
            guesses = torch.cat([model.eval()(part / 255).argmax(1) for part in tests.split(500)])
        log.append(figures | {"test_error": 100 * float((guesses != answers).float().mean())})
        model.train()
        scheduler.step()
    return log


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


def by_seed(train: Any, kinds: Any) -> dict[Any, list[Any]]:
    """Each kind of run with each seed, two at a time on one thread each."""
    with ProcessPoolExecutor(2, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        runs = {kind: [pool.submit(train, (kind, seed)) for seed in SEEDS] for kind in kinds}
        return {kind: [run.result() for run in started] for kind, started in runs.items()}


def cnn(flags: Any) -> None:
    runs = by_seed(train_cnn, PRESETS)
    print(reports.table(runs))
    reports.plot({name: logs[0] for name, logs in runs.items()}, flags.out / "adabatch.png")


def transformer(_: Any) -> None:
    header("schedule", "validation loss", "optimizer steps", "seconds")
    for name, runs in by_seed(train_transformer, SCHEDULES).items():
        losses, steps, seconds = np.array(runs).T
        row(name, f"{losses.mean():.3f} ± {losses.std(ddof=1):.3f}", int(steps[0]), seconds.mean())


def added_seconds(dataset: Any) -> tuple[float, float]:
    """A plain step with a trivial network, and what our loop adds to it."""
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


def cifar(flags: Any) -> None:
    """ResNet-20 by the recipe, each schedule on one core. They go on from their checkpoints in runs/."""
    presets = ("multi-fixed", "multi-adaptive")
    runs = RECIPES.parent / "runs"
    runs.mkdir(exist_ok=True)
    with cifar_folder(flags) as folder:
        jobs = []
        for preset in presets:
            command = [sys.executable, RECIPES / "adabatch_cifar.py", "--data", folder, "--preset", preset]
            command += ["--epochs", 20, "--precision", "bfloat16", "--micro-batch", 128]
            command += ["--checkpoint", runs / f"{preset}.pt", "--report", runs / f"{preset}.jsonl"]
            jobs.append(subprocess.Popen([*map(str, command)], env=os.environ | {"OMP_NUM_THREADS": "1"}))
        if sum(abs(job.wait()) for job in jobs):
            sys.exit(1)
    logs = {name: list(map(json.loads, (runs / f"{name}.jsonl").read_text().splitlines())) for name in presets}
    header("preset", "batch", "best error (%)", "final error (%)", "optimizer steps")
    for name, log in logs.items():
        errors = [entry["test_error"] for entry in log]
        batch = f"{log[0]['batch_size']:,} to {log[-1]['batch_size']:,}"
        row(name, batch, f"{min(errors):.2f}", f"{errors[-1]:.2f}", sum(entry["optimizer_steps"] for entry in log))
    reports.plot(logs, flags.out / "cifar.png")


def probe(flags: Any) -> None:
    with cifar_folder(flags) as folder:
        command = [sys.executable, RECIPES / "linear_probe.py", "--backbone", "timm/resnet18.a1_in1k"]
        command += ["--data", folder, "--samples", 4000, "--image-size", 96]
        lines = subprocess.check_output([*map(str, command), "--tol", "1e-4"], text=True).splitlines()
    header("head", "seconds", "test accuracy")
    for line in lines:
        row(*(line.split()[k] for k in (0, 1, -1)))


if __name__ == "__main__":
    run_parts(__doc__, {"cifar": cifar, "cnn": cnn, "transformer": transformer, "overhead": overhead, "probe": probe})
