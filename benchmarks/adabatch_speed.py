"""On 2 Gloo ranks: VGG-19's time for a number of images at each batch size, and what scheduler and loader cost."""

import argparse
import statistics
import sys
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from common import header, is_first_rank, row, timed, under_torchrun
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.utils.data import DataLoader

from torch_ca._comm import join_group
from torch_ca.adabatch import Accumulator, AdaBatch, AdaBatchLoader

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "recipes"))
from cnn.data import InMemory  # noqa: E402
from cnn.models import MODELS, resnet20  # noqa: E402


def images(count: int) -> InMemory:
    """The time does not depend on what the pictures show."""
    return InMemory(torch.randint(256, (count, 3, 32, 32), dtype=torch.uint8), [k % 10 for k in range(count)], True)


def batch_sizes(count: int, sizes: list[int], network: str = "vgg19") -> None:
    model = torch.nn.parallel.DistributedDataParallel(MODELS[network](10))
    buckets: list[int] = []

    def counted(state: Any, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        buckets.append(bucket.buffer().nbytes)
        return allreduce_hook(state, bucket)

    model.register_comm_hook(None, counted)
    accumulator = Accumulator(model, torch.optim.SGD(model.parameters(), 1e-3, 0.9))

    def epoch(loader: AdaBatchLoader) -> None:
        for batch in loader.steps():
            accumulator.step(batch, lambda piece: F.cross_entropy(model(piece[0] / 255), piece[1]))

    epoch(AdaBatchLoader(images(8), 4))
    header(f"{network}: batch, for {count} images", "steps", "all-reduces of gradients", "MB", "seconds", "speed-up")
    times = []
    for size in sizes:
        loader = AdaBatchLoader(images(count), size, micro_batch=64)
        buckets.clear()
        times.append(timed(lambda: epoch(loader))[0])  # noqa: B023
        row(size, len(loader), len(buckets), round(sum(buckets) / 1e6), times[-1], times[0] / times[-1])


def overhead() -> None:
    """The two loops differ only in loading and scheduling, so those are timed alone and set against a training step."""
    dataset, model = images(4096), resnet20(10)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    alone: Any = dist.new_group([0])
    if not is_first_rank():
        return
    ours = AdaBatchLoader(dataset, 128, group=alone)
    loops: list[Any] = [
        (DataLoader(dataset, 128, shuffle=True), torch.optim.lr_scheduler.StepLR(optimizer, 99)),
        (ours, AdaBatch(optimizer, ours, 99)),
    ]
    x, y = next(iter(ours))
    step = timed(lambda: (F.cross_entropy(model(x / 255), y).backward(), optimizer.step()), 3)[0]
    rounds = [[timed(lambda: (list(loader), scheduler.step()))[0] for loader, scheduler in loops] for _ in range(7)]  # noqa: B023
    plain, adaptive = map(statistics.median, zip(*rounds, strict=True))
    header(
        "4,096 images, ResNet-20", "DataLoader and StepLR (s)", "ours (s)", "training steps (s)", "added to the epoch"
    )
    row("batch 128", plain, adaptive, 32 * step, f"{(adaptive - plain) / (plain + 32 * step):+.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=2048)
    parser.add_argument("--batches", type=int, nargs="+", default=[128, 256, 512, 1024, 2048])
    flags = parser.parse_args()
    under_torchrun(2)
    with join_group():
        batch_sizes(flags.images, flags.batches)
        overhead()
