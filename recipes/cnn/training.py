"""The training loop of both recipes."""

import math
import signal
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import tqdm

from torch_ca import join_group
from torch_ca.adabatch import Accumulator, AdaBatchLoader, Batch, NoisePolicy
from torch_ca.cli import reported, together

from . import ranks
from .checkpoints import Checkpoint, is_finite
from .comparison import PassTimer, compare
from .data import Images, augmented, mixup
from .flags import add_flags, changed_preset, check_numbers, check_outputs, micro_batch_on, precision_on
from .links import Link
from .models import load_weights
from .monitor import Monitor, Status, outlive_sigterm
from .presets import Preset
from .reports import Log, Reports, plot

__all__ = ["Training", "add_flags", "train"]


class Training:
    """One run of `preset`, on this process or on all ranks."""

    def __init__(self, model: nn.Module, images: Images, preset: Preset, flags: Any, device: torch.device) -> None:
        self.images = images
        self.preset = preset
        self.flags = flags
        self.device = device

        # The model.
        self.model = model.to(device).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = AveragedModel(self.model, use_buffers=True) if flags.ema else None
        self.parallel = ranks.parallel(self.model)
        self.forward = torch.compile(self.parallel) if flags.compile else self.parallel

        # The data.
        micro_batch = micro_batch_on(device, flags)
        if preset.noise and ranks.count() == 1:  # the policy compares the micro-batches of a step
            micro_batch = min(micro_batch, preset.batch_size // 2)
        options = {"num_workers": flags.workers, "pin_memory": device.type == "cuda", "seed": flags.seed}
        options["worker_init_fn"] = outlive_sigterm
        self.loader = AdaBatchLoader(images.train, preset.batch_size, micro_batch=micro_batch, **options)
        self.test_loader = AdaBatchLoader(images.test, min(micro_batch, 256) * ranks.count(), train=False, **options)
        self.mean = 255 * torch.tensor(images.mean, device=device).view(-1, 1, 1)
        self.deviation = 255 * torch.tensor(images.deviation, device=device).view(-1, 1, 1)
        self.mixup = mixup(flags.mixup, images.classes) if flags.mixup else None

        # The optimizer and its schedule.
        self.link = Link(self.parallel, preset.optimizer_for(self.model), flags)
        self.policy = NoisePolicy() if preset.noise else None
        self.scheduler = preset.scheduler(self.link.optimizer, self.loader, self.policy)
        self.precision = precision_on(device, flags)
        self.accumulator = Accumulator(
            self.parallel, self.link.optimizer, precision=self.precision, max_norm=flags.clip, policy=self.policy
        )

        # The record of the run.
        self.log: Log = []
        self.progress: dict[str, Any] = defaultdict(int)  # the figures of the epoch under way
        self.best_error = math.inf
        self.timer = PassTimer(self.model) if flags.compare else None
        self.monitor = Monitor(flags.checkpoint_every, device)
        self.checkpoint = self.make_checkpoint()

    def inputs(self, images: Tensor) -> Tensor:
        normalised = (images.to(self.device, non_blocking=True) - self.mean) / self.deviation
        return normalised.contiguous(memory_format=torch.channels_last)

    def loss(self, micro_batch: list[Tensor]) -> Tensor:
        images, labels = (part.to(self.device, non_blocking=True) for part in micro_batch)
        inputs = self.inputs(augmented(images) if getattr(self.images.train, "augment", False) else images)
        if self.mixup:
            inputs, labels = self.mixup(inputs, labels)
        with self.timer.forward_pass() if self.timer else nullcontext():
            return F.cross_entropy(self.forward(inputs), labels, label_smoothing=self.flags.label_smoothing)

    def train_step(self, batch: Batch) -> Tensor:
        """Take one optimizer step, and return this rank's estimate of the batch's mean loss."""
        step = self.progress["optimizer_steps"]
        position = self.flags.seed, len(self.log), step, ranks.rank()
        torch.manual_seed(hash(position) % 2**32)  # so that a resumed run draws the same augmentation and dropout
        if self.preset.moves_by_epochs:
            self.scheduler.warm_up(step / len(self.loader))
        if step == 0:
            self.progress.update(batch_size=self.loader.batch_size, rate=self.scheduler.get_last_lr()[0])
        self.progress.update(last_batch_size=self.loader.batch_size, optimizer_steps=step + 1)
        loss = self.accumulator.step(batch, self.loss)
        if not self.preset.moves_by_epochs:
            self.scheduler.step()
        if self.average:  # a larger batch decays it more, so that it spans the same number of samples throughout
            self.average.multi_avg_fn = get_ema_multi_avg_fn(self.flags.ema ** (batch.size / self.preset.batch_size))
            self.average.update_parameters(self.model)
        return loss

    def train_epoch(self) -> None:
        """Train for one epoch, or for the rest of one that was interrupted."""
        self.model.train()
        summed_loss = torch.zeros((), dtype=torch.float64, device=self.device)
        since = time.perf_counter()
        title = f"epoch {len(self.log) + 1}"
        done = self.progress["optimizer_steps"]
        bar = tqdm(self.loader.steps(), title, len(self.loader), False, initial=done, disable=ranks.rank() > 0 or None)
        for batch in bar:
            summed_loss += self.train_step(batch) * batch.size
            if self.monitor.is_due(batch.size):
                status = self.poll(summed_loss, since)
                if status.should_save:
                    self.save()
                self.stop_if_asked(status)
                since = time.perf_counter()
        self.link.end_epoch()
        self.poll(summed_loss, since)

    @torch.no_grad()
    def evaluate(self, model: nn.Module) -> list[float]:
        """Return the top-1 and top-5 errors of rank 0's `model`, in per cent."""
        model.eval()
        ranks.copy_from_first(model, buffers_only=model is self.model or not self.link.is_local)
        right = torch.zeros(2, dtype=torch.int64, device=self.device)
        for images, labels in self.test_loader:
            scores = model(self.inputs(images))
            hits = scores.topk(min(5, self.images.classes)).indices == labels.to(self.device)[:, None]
            hits &= scores.isfinite().all(1, keepdim=True)
            right += torch.stack([hits[:, 0].sum(), hits.sum()])
        total = len(self.images.test)
        return [100 * (total - count) / total for count in ranks.summed(right.tolist(), self.device)]

    def end_epoch(self) -> None:
        """Test the model, keep it if it is the best so far, and add the epoch to the log."""
        self.require_finite_weights()
        row = {"epoch": len(self.log) + 1, **self.progress}
        row["images_per_second"] = len(self.images.train) / row["seconds"]
        row["gradient_all_reduces"] = self.link.all_reduces(self.steps_in_log(), row["optimizer_steps"])
        models = {"": self.model} | ({"ema_": self.average.module} if self.average else {})
        for prefix, model in models.items():
            error, top5_error = self.evaluate(model)
            row |= {f"{prefix}test_error": error, f"{prefix}top5_error": top5_error}
            if error < self.best_error:
                self.best_error = error
                self.checkpoint.save_best(model)
        if self.preset.moves_by_epochs:
            self.scheduler.step()
        if self.policy:
            row["noise_scale"] = self.policy.noise_scale
        self.log.append(row)
        self.progress = defaultdict(int)

    def run(self) -> None:
        self.resume()
        with ExitStack() as stack:
            with together():
                reports = stack.enter_context(closing(Reports(self.flags, self.log))) if ranks.rank() == 0 else None
            if self.flags.checkpoint:
                stack.enter_context(self.monitor.catching_sigterm())
            if self.timer:
                stack.enter_context(self.timer.backward_passes())
            while len(self.log) < self.preset.epochs:
                self.train_epoch()
                self.end_epoch()
                with together():
                    if reports:
                        reports.add_epoch(self.log)
                self.save()
                self.stop_if_asked(self.monitor.poll(0.0))
        if self.flags.plot and ranks.rank() == 0:
            plot({self.flags.preset: self.log}, self.flags.plot)

    # What follows keeps a long run safe: it stops one that has diverged, saves, and resumes.

    def steps_in_log(self) -> int:
        return sum(row["optimizer_steps"] for row in self.log)

    def poll(self, summed_loss: Tensor, since: float) -> Status:
        """Move the loss and the time since the last poll into the epoch's figures."""
        status = self.monitor.poll(float(summed_loss))
        summed_loss.zero_()
        if not math.isfinite(status.loss):
            raise self.diverged("its loss is not finite")
        self.progress["train_loss"] += status.loss / (ranks.count() * len(self.images.train))
        self.progress["seconds"] += time.perf_counter() - since
        for key, seconds in self.timer.take().items() if self.timer else ():
            self.progress[key] += seconds
        return status

    def diverged(self, symptom: str) -> ValueError:
        path = self.flags.checkpoint
        kept = f" {path} keeps the last good state." if path and path.exists() else ""
        remedy = "Lower --rate, or use --warmup-epochs, --clip or a wider --precision."
        return ValueError(f"Training diverged in epoch {len(self.log) + 1}: {symptom}. {remedy}{kept}")

    def require_finite_weights(self) -> None:
        with together():
            if not is_finite(self.model.state_dict()):
                raise self.diverged("its weights are not finite")
            if self.accumulator.state_dict()["scaler"].get("scale") == 0:
                raise self.diverged("float16 overflows in every step")

    def stop_if_asked(self, status: Status) -> None:
        if status.should_stop:
            if ranks.rank() == 0:
                print(f"Stopped by SIGTERM. The same command resumes from {self.flags.checkpoint}.", flush=True)
            sys.exit(128 + signal.SIGTERM)

    def make_checkpoint(self) -> Checkpoint:
        settings = asdict(self.preset) | self.link.settings
        settings |= {name: getattr(self.flags, name) for name in ("seed", "clip", "label_smoothing", "mixup", "ema")}
        settings["classes"] = self.images.class_names or [str(number) for number in range(self.images.classes)]
        settings["samples"] = len(self.images.train)
        settings["parameters"] = sum(p.numel() for p in self.model.parameters())
        learned = {"model": self.model, "optimizer": self.link.optimizer, "accumulator": self.accumulator}
        shared = learned | {"loader": self.loader, "scheduler": self.scheduler}
        own: dict[str, Any] = {"link": self.link} | (learned if self.link.is_local else {})
        if self.average:
            shared["average"] = self.average
        if self.policy:
            own["policy"] = self.policy
        return Checkpoint(self.flags.checkpoint, settings, shared, own)

    def save(self) -> None:
        if self.flags.checkpoint:
            self.require_finite_weights()
            self.checkpoint.save(log=self.log, progress=dict(self.progress), best_error=self.best_error)
        self.monitor.saved()

    def resume(self) -> None:
        saved = self.checkpoint.read()
        if saved is None:
            return
        if ranks.count() > 1:  # DDP regroups the gradients after its first pass, and sums depend on those groups
            pair = torch.utils.data.default_collate([self.images.train[0]] * 2)
            with torch.autocast(self.device.type, self.precision, enabled=self.precision is not None):
                loss = self.loss(pair)
            loss.backward()
        self.checkpoint.restore(saved)
        self.log = saved["log"]
        self.progress = defaultdict(int, saved.get("progress", {}))
        self.best_error = saved.get("best_error", math.inf)
        steps = self.progress["optimizer_steps"]
        self.link.resume(self.steps_in_log() + steps)
        if ranks.rank() == 0:
            place = f"step {steps} of epoch {len(self.log) + 1}" if steps else f"epoch {len(self.log)}"
            print(f"Resuming after {place}.", flush=True)


def train(
    flags: Any,
    preset: Preset,
    load: Callable[[], Images],
    build: Callable[[int], nn.Module],
    baseline: Callable[[Preset], Preset] = Preset.fixed,
) -> None:
    """Run `preset`, as changed by `flags`, on this process or under torchrun.

    `load` gives the data, `build` makes a model for a number of classes, and `baseline` gives --compare its second run.
    """
    with reported(), join_group(flags.device, flags.timeout) as device:
        check_numbers(flags)
        preset = changed_preset(preset, flags)
        if preset.noise and ranks.count() > 1 and (flags.local_steps or flags.compress == "powersgd"):
            warnings.warn("Without exactly averaged gradients, the noise scale is not to be trusted.", stacklevel=2)
        with together():
            if ranks.rank() == 0:
                check_outputs(flags)
        with together() as found:
            images = load()
            found.append([len(images.train), len(images.test), images.class_names])
        if any(theirs != found[0] for theirs in found):
            raise ValueError("The ranks found different images or classes. Give every host the same data.")
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler")  # float16 may skip the very first step
        torch.backends.cudnn.benchmark = True  # the few shapes repeat for whole epochs

        def run(preset: Preset, flags: Any) -> Log:
            torch.manual_seed(flags.seed)
            with together():
                model = build(images.classes)
                if flags.weights:
                    load_weights(model, flags.weights)
            training = Training(model, images, preset, flags, device)
            training.run()
            return training.log

        if flags.compare is None:
            run(preset, flags)
        else:
            compare(run, preset, baseline(preset), flags)
