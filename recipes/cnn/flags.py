"""The flags of both recipes: what they are, their checks, and how they change a preset."""

import argparse
import math
import os
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from .links import add_link_flags
from .presets import Preset

_CPU_MICRO_BATCH = 64  # activations then stay in cache; 2,048 at once takes 1.8 times as long
_PRECISIONS = {"float32": None, "float16": torch.float16, "bfloat16": torch.bfloat16}
_COSINE_WARMUP = 0.05  # of the run, like the usual 5 epochs of 100
_ADAMW = {"rate": 1e-3, "weight_decay": 0.05}  # as in the usual recipes for vision transformers and ConvNeXt
_PRESET_FIELDS = ("batch_size", "max_batch_size", "rate", "schedule", "optimizer", "weight_decay", "warmup_epochs")
# The least value of each number, and the bound that it must stay below.
_RANGES = {
    **dict.fromkeys(("epochs", "compare", "batch_size", "local_steps", "powersgd_rank"), (1, math.inf)),
    **dict.fromkeys(("rate", "weight_decay", "warmup_epochs", "mixup", "workers", "checkpoint_every"), (0, math.inf)),
    **dict.fromkeys(("label_smoothing", "ema"), (0, 1)),
}


def _add_schedule_flags(add: Callable[..., Any]) -> None:
    add("--schedule", choices=["steps", "cosine"], help="the preset's steps (default), or cosine with warm-up")
    add("--optimizer", choices=["sgd", "adamw"], help="default: sgd, with momentum 0.9")
    add("--epochs", type=int, help="compress the preset's schedule to this many epochs")
    add("--warmup-epochs", type=float, help="default: the preset's, or else a twentieth of a cosine schedule")
    add("--batch-size", type=int, help="the first global batch, in place of the preset's")
    add("--max-batch-size", type=int, help="the largest global batch, in place of the preset's")
    add("--rate", type=float, help="the learning rate of the first batch size (default: the preset's; adamw: 0.001)")
    add("--weight-decay", type=float, help="default: the preset's; adamw: 0.05")


def _add_training_flags(add: Callable[..., Any]) -> None:
    add("--weights", type=Path, metavar="FILE", help="start from a state dict, or from a checkpoint's model")
    add("--label-smoothing", type=float, default=0.0, help="such as 0.1")
    add("--mixup", type=float, default=0.0, metavar="ALPHA", help="blend pairs of images, with an alpha such as 0.2")
    add("--ema", type=float, default=0.0, metavar="DECAY", help="also test a moving average of the weights: 0.999, say")
    add("--clip", type=float, help="largest gradient norm")
    add("--seed", type=int, default=0)
    add("--compare", type=int, metavar="SEEDS", help="run the preset and its fixed-batch baseline, and print a table")


def _add_machine_flags(add: Callable[..., Any], micro_batch: int, workers: int) -> None:
    add("--device", default="auto", help="auto, cpu or cuda")
    add("--precision", choices=list(_PRECISIONS), help="default: bfloat16 if the GPU has it, or float16; CPU: float32")
    add("--micro-batch", type=int, help=f"most samples in a rank's pass (default: {micro_batch}; on a CPU, 64 at most)")
    add("--workers", type=int, default=workers, help="loader processes for each rank")
    add("--compile", action="store_true", help="use torch.compile")
    add("--timeout", type=float, default=600, help="seconds to wait for a silent rank")


def _add_output_flags(add: Callable[..., Any]) -> None:
    add("--checkpoint", type=Path, help="resumed from if it exists; the best model goes beside it, as NAME-best")
    add("--checkpoint-every", type=float, default=600, metavar="SECONDS", help="besides each epoch's end, and SIGTERM")
    add("--report", type=Path, help="JSON Lines log, a line for each epoch")
    add("--plot", type=Path, help="picture of error, batch and rate")
    add("--tensorboard", type=Path, metavar="FOLDER", help="write the log for TensorBoard too")


def add_flags(parser: argparse.ArgumentParser, micro_batch: int, workers: int) -> None:
    _add_schedule_flags(parser.add_argument_group("schedule").add_argument)
    _add_training_flags(parser.add_argument_group("training").add_argument)
    _add_machine_flags(parser.add_argument_group("machine").add_argument, micro_batch, workers)
    _add_output_flags(parser.add_argument_group("output").add_argument)
    add_link_flags(parser)
    parser.set_defaults(usual_micro_batch=micro_batch)


def check_numbers(flags: Any) -> None:
    for name, (least, bound) in _RANGES.items():
        value = getattr(flags, name)
        if value is not None and not least <= value < bound:
            below = f" and below {bound}" if bound < math.inf else ""
            raise ValueError(f"--{name.replace('_', '-')} must be at least {least}{below}, not {value}.")


def _check_writable(flag: str, path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder. Name a file in it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {flag} {path}: the folder {path.parent} does not exist. Make it first.")
    is_device = path.exists() and not path.is_file()
    if not is_device and not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {flag} {path}: the folder {path.parent} is read-only. Choose another.")


def check_outputs(flags: Any) -> None:
    """Refuse now whatever would fail only after hours of training."""
    files = {f"--{name}": path for name in ("checkpoint", "report", "plot") if (path := getattr(flags, name))}
    for flag, path in files.items():
        _check_writable(flag, path)
    paths = [path.resolve() for path in (*files.values(), flags.weights) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("--checkpoint, --report, --plot and --weights must name different files.")
    for flag, package in (("plot", "matplotlib"), ("tensorboard", "tensorboard")):
        if getattr(flags, flag) and not find_spec(package):
            raise ImportError(f"--{flag} needs {package}. Install it, or torch_ca's '{flag}' extra.")
    if flags.plot and flags.plot.suffix:
        from matplotlib.backend_bases import FigureCanvasBase

        if flags.plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot {flags.plot} is no kind of picture that matplotlib writes. End it in .png.")


def changed_preset(preset: Preset, flags: Any) -> Preset:
    """Return `preset` with the settings that the flags give."""
    if flags.epochs is not None:
        preset = preset.compressed(flags.epochs)
    changes: dict[str, Any] = dict(_ADAMW) if flags.optimizer == "adamw" else {}
    if flags.schedule == "cosine" and not preset.warmup_epochs:
        changes["warmup_epochs"] = _COSINE_WARMUP * preset.epochs
    given = {name: value for name in _PRESET_FIELDS if (value := getattr(flags, name)) is not None}
    return replace(preset, **(changes | given))


def precision_on(device: torch.device, flags: Any) -> torch.dtype | None:
    """Choose the type for autocast. bfloat16 has float32's range, so it never skips a step for overflow."""
    if flags.precision is not None:
        return _PRECISIONS[flags.precision]
    if device.type != "cuda":
        return None
    return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16


def micro_batch_on(device: torch.device, flags: Any) -> int:
    if flags.micro_batch is not None:
        return flags.micro_batch
    return flags.usual_micro_batch if device.type == "cuda" else min(flags.usual_micro_batch, _CPU_MICRO_BATCH)
