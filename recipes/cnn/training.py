"""The training loop of both AdaBatch recipes, with its flags, log, plot and checkpoints."""

import argparse
import json
import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from torch_ca import join_group
from torch_ca.adabatch import Accumulator, AdaBatchLoader, NoisePolicy
from torch_ca.cli import read_archive, replacing, reported, together, write_archive

from .data import Images, augmented
from .links import Link, add_link_flags
from .presets import Preset
from .reports import compare, plot

_KIND = "training checkpoint"
_VERSION = 1
_CPU_MICRO_BATCH = 64  # activations then stay in cache; 2,048 at once takes 1.8 times as long
_PRECISIONS = {"float32": None, "float16": torch.float16, "bfloat16": torch.bfloat16}


def add_flags(parser: argparse.ArgumentParser, micro_batch: int, workers: int) -> None:
    add = parser.add_argument
    add("--epochs", type=int, help="compress the preset's schedule to this many epochs")
    add("--batch-size", type=int, help="the first global batch, in place of the preset's")
    add("--rate", type=float, help="the first learning rate, in place of the preset's")
    add("--micro-batch", type=int, help=f"most samples in a rank's pass (default: {micro_batch}; on a CPU, 64 at most)")
    parser.set_defaults(usual_micro_batch=micro_batch)
    add("--compile", action="store_true", help="use torch.compile")
    add("--compare", type=int, metavar="SEEDS", help="run the preset and its fixed-batch baseline, and print a table")
    add("--precision", choices=list(_PRECISIONS), help="default: float16 on a GPU, float32 on a CPU")
    add("--clip", type=float, help="largest gradient norm")
    add("--workers", type=int, default=workers, help="loader processes for each rank")
    add("--device", default="auto", help="auto, cpu or cuda")
    add("--seed", type=int, default=0)
    add("--timeout", type=float, default=600, help="seconds to wait for a silent rank")
    add("--checkpoint", type=Path, help="written after each epoch, and resumed from if it exists")
    add("--report", type=Path, help="JSON Lines log, a line for each epoch")
    add("--plot", type=Path, help="picture of error, batch and rate")
    add_link_flags(parser)


class Training:
    def __init__(self, model: nn.Module, images: Images, preset: Preset, flags: Any, device: torch.device) -> None:
        self.preset = preset
        self.flags = flags
        self.device = device
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        self.model = model.to(device).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.parallel: nn.Module = self.model
        if self.ranks > 1:  # under post-local SGD, a broadcast in every step would undo the saving
            self.parallel = DistributedDataParallel(self.model, broadcast_buffers=flags.local_steps is None)
        self.forward = torch.compile(self.parallel) if flags.compile else self.parallel
        self.augment = getattr(images.train, "augment", False)
        self.mean = 255 * torch.tensor(images.mean, device=device).view(3, 1, 1)
        self.deviation = 255 * torch.tensor(images.deviation, device=device).view(3, 1, 1)
        usual = flags.usual_micro_batch if device.type == "cuda" else min(flags.usual_micro_batch, _CPU_MICRO_BATCH)
        micro_batch = usual if flags.micro_batch is None else flags.micro_batch
        if preset.noise and self.ranks == 1:  # the policy compares pieces of a batch
            micro_batch = min(micro_batch, preset.batch_size // 2)
        options = {"num_workers": flags.workers, "pin_memory": device.type == "cuda", "seed": flags.seed}
        self.loader = AdaBatchLoader(images.train, preset.batch_size, micro_batch=micro_batch, **options)
        self.test_loader = AdaBatchLoader(images.test, min(micro_batch, 256) * self.ranks, train=False, **options)
        self.policy = NoisePolicy() if preset.noise else None
        optimizer = torch.optim.SGD(model.parameters(), preset.rate, momentum=0.9, weight_decay=preset.weight_decay)
        self.link = Link(self.parallel, optimizer, flags)
        self.scheduler = preset.scheduler(self.link.optimizer, self.loader, self.policy)
        precision = _PRECISIONS[flags.precision or ("float16" if device.type == "cuda" else "float32")]
        self.accumulator = Accumulator(
            self.parallel, self.link.optimizer, precision=precision, max_norm=flags.clip, policy=self.policy
        )
        self.parts: dict[str, Any] = {
            "model": self.model,
            "optimizer": self.link.optimizer,
            "scheduler": self.scheduler,
            "accumulator": self.accumulator,
        }
        self.settings = asdict(preset) | {
            **self.link.settings,
            "seed": flags.seed,
            "clip": flags.clip,
            "samples": len(images.train),
            "parameters": sum(p.numel() for p in model.parameters()),
        }
        self.log: list[dict[str, Any]] = []

    def _steps_so_far(self) -> int:
        return sum(row["optimizer_steps"] for row in self.log)

    def _summed(self, value: Tensor) -> Tensor:
        if self.ranks > 1:
            dist.all_reduce(value)
        return value

    def _inputs(self, images: Tensor) -> Tensor:
        normalised = (images.to(self.device, non_blocking=True) - self.mean) / self.deviation
        return normalised.contiguous(memory_format=torch.channels_last)

    def _loss(self, piece: list[Tensor]) -> Tensor:
        images, labels = (part.to(self.device, non_blocking=True) for part in piece)
        return F.cross_entropy(self.forward(self._inputs(augmented(images) if self.augment else images)), labels)

    def train_epoch(self) -> dict[str, Any]:
        epoch = self.scheduler.last_epoch
        steps = len(self.loader)
        start = time.perf_counter()
        rate = self.scheduler.get_last_lr()[0]
        torch.manual_seed(hash((self.flags.seed, epoch, self.rank)) % 2**32)  # so a resumed epoch repeats
        self.model.train()
        loss = torch.zeros((), device=self.device)
        bar = tqdm(self.loader.steps(), f"epoch {epoch + 1}", steps, False, disable=self.rank > 0 or None)
        for step, batch in enumerate(bar):
            self.scheduler.warm_up(step / steps)
            loss += self.accumulator.step(batch, self._loss) * batch.size
        self.link.end_epoch()
        return {
            "epoch": epoch + 1,
            "batch_size": self.loader.batch_size,
            "rate": rate,
            "train_loss": float(self._summed(loss)) / (self.ranks * len(self.loader.dataset)),
            "optimizer_steps": steps,
            "gradient_all_reduces": self.link.all_reduces(self._steps_so_far(), steps),
            "seconds": time.perf_counter() - start,
        }

    @torch.no_grad()
    def test_error(self) -> float:
        self.model.eval()
        averages = [buffer for buffer in self.model.buffers() if buffer.is_floating_point()]
        for buffer in averages if self.ranks > 1 else ():  # evaluate the model that is saved: rank 0's
            dist.broadcast(buffer, 0)
        wrong = torch.zeros((), dtype=torch.int64, device=self.device)
        for images, labels in self.test_loader:
            wrong += (self.model(self._inputs(images)).argmax(1) != labels.to(self.device)).sum()
        return 100 * int(self._summed(wrong)) / len(self.test_loader.dataset)

    def resume(self) -> None:
        path = self.flags.checkpoint
        with together() as epochs:
            if path and path.exists():
                saved = read_archive(path, _KIND, _VERSION)
                for name, value in self.settings.items():
                    if (theirs := saved["settings"].get(name)) != value:
                        raise ValueError(f"{path} is of a run with {name} = {theirs}, not {value}. Use another file.")
                for name, part in self.parts.items():
                    part.load_state_dict(saved[name])
                self.log = saved["log"]
                self.link.resume(self._steps_so_far())
            epochs.append(len(self.log))
        if len(set(epochs)) > 1:
            raise ValueError(f"The ranks see different files at {path}. Put the checkpoint on a shared disk.")

    def save(self) -> None:
        if self.flags.checkpoint:
            states = {name: part.state_dict() for name, part in self.parts.items()}
            write_archive(
                self.flags.checkpoint, _KIND, _VERSION, {"settings": self.settings, "log": self.log, **states}
            )
        if self.flags.report:
            with replacing(self.flags.report) as file:
                file.write("".join(json.dumps(row) + "\n" for row in self.log).encode())

    def run(self) -> None:
        self.resume()
        if self.log and self.rank == 0:
            print(f"Resuming after epoch {len(self.log)}.")
            self.save()
        while len(self.log) < self.preset.epochs:
            row = self.train_epoch() | {"test_error": self.test_error()}
            self.scheduler.step()
            if self.policy:
                row["noise_scale"] = self.policy.noise_scale if math.isfinite(self.policy.noise_scale) else None
            self.log.append(row)
            if self.rank == 0:
                self.save()
                line = "epoch {epoch:3}  batch {batch_size:6}  rate {rate:.4f}  loss {train_loss:.3f}"
                print((line + "  test error {test_error:5.2f}%  {seconds:.1f} s").format(**row), flush=True)
        if self.flags.plot and self.rank == 0:
            plot({self.flags.preset: self.log}, self.flags.plot)


def train(flags: Any, preset: Preset, load: Callable[[], Images], build: Callable[[int], nn.Module]) -> None:
    """Run `preset`, as changed by `flags`, on this process or under torchrun."""
    with reported(), join_group(flags.device, flags.timeout) as device:
        if flags.epochs is not None:
            if flags.epochs < 1:
                raise ValueError(f"--epochs must be at least 1, not {flags.epochs}.")
            preset = preset.compressed(flags.epochs)
        changes = {name: getattr(flags, name) for name in ("batch_size", "rate") if getattr(flags, name) is not None}
        with together():
            images = load()
        torch.backends.cudnn.benchmark = True  # the few shapes repeat for whole epochs

        def run(preset: Preset, flags: Any) -> list[dict[str, Any]]:
            torch.manual_seed(flags.seed)
            (training := Training(build(images.classes), images, preset, flags, device)).run()
            return training.log

        (run if flags.compare is None else partial(compare, run))(replace(preset, **changes), flags)
