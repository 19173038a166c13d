"""The CNN recipes' loop: its settings, what it reports, and how it stops and resumes."""

import argparse
import io
import json
import math
import multiprocessing
import os
import runpy
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from cnn.data import Images, InMemory
from cnn.flags import add_flags, precision_on
from cnn.models import from_torchvision, load_weights
from cnn.presets import cifar_baseline, cifar_presets
from cnn.training import Training, train
from PIL import Image
from samples import make as samples
from support import ROOT
from torch import nn

CLASSES = 7


def pictures(count, seed, augment=False):
    """Each class has a colour of its own, under noise."""
    labels = torch.arange(count) % CLASSES
    colours = 150 * ((labels[:, None] + 1) >> torch.arange(3) & 1)
    noise = torch.randint(100, (count, 3, 32, 32), generator=torch.Generator().manual_seed(seed))
    return InMemory((colours[..., None, None] + noise).to(torch.uint8), labels.tolist(), augment)


def network(classes=CLASSES):
    layers = [nn.AvgPool2d(16), nn.Conv2d(3, 16, 2), nn.BatchNorm2d(16), nn.ReLU(), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(16, classes))


def outcome(action, after_step=None):
    """The exit status, and all that was printed. `after_step` gets the run and its count of steps."""
    train_step = Training.train_step

    def step_and_call(run, batch):
        loss = train_step(run, batch)
        if after_step:
            after_step(run, run.steps_in_log() + run.progress["optimizer_steps"])
        return loss

    said = io.StringIO()
    with mock.patch.object(Training, "train_step", step_and_call), redirect_stdout(said), redirect_stderr(said):
        try:
            action()
        except SystemExit as stop:
            return stop.code, said.getvalue()
    return 0, said.getvalue()


def fit(line, after_step=None, preset="multi-adaptive", augment=True):
    """Train the tiny network on 91 images."""
    add_flags(parser := argparse.ArgumentParser(), micro_batch=64, workers=0)
    flags = parser.parse_args(f"--epochs 3 --batch-size 8 --device cpu {line}".split())
    images = Images(pictures(91, 0, augment), pictures(30, 1), CLASSES, (0.5,) * 3, (0.25,) * 3)
    return outcome(lambda: train(flags, cifar_presets("resnet20")[preset], lambda: images, network), after_step)


def recipe(name, line, after_step=None):
    with mock.patch.object(sys, "argv", [name, "--device", "cpu", *line.split()]):
        return outcome(lambda: runpy.run_path(str(ROOT / f"recipes/adabatch_{name}.py"), None, "__main__"), after_step)


def sigterm_after(step):
    """As a job scheduler sends it: from another process, and to the loader's workers too."""

    def send(_, steps):
        if steps == step:
            for worker in set(multiprocessing.active_children()) - others:
                subprocess.run(["sh", "-c", f"kill -TERM {worker.pid}"], check=True)
            os.kill(os.getpid(), signal.SIGTERM)

    others = set(multiprocessing.active_children())
    return send


def log_of(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]


def assert_same_runs(first, second):
    first, second = torch.load(first), torch.load(second)
    for name in {"model", "average"} & first.keys():
        torch.testing.assert_close(first[name], second[name], rtol=0, atol=0)
    for ours, theirs in zip(first["log"], second["log"], strict=True):
        untimed = [key for key in ours if "second" not in key]
        assert [ours[key] for key in untimed] == pytest.approx([theirs[key] for key in untimed], rel=1e-12)


@pytest.fixture
def folders(tmp_path):
    random = np.random.default_rng(0)
    for part, count in (("train", 7), ("val", 2)):
        for label, name in enumerate(["cat", "dog"]):
            (folder := tmp_path / "images" / part / name).mkdir(parents=True)
            for k in range(count):
                Image.fromarray(random.integers(0, 128, (40, 48, 3), np.uint8) + 127 * label).save(folder / f"{k}.jpg")
    return tmp_path / "images"


@pytest.mark.parametrize("schedule", ["cosine", "steps"])
@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_todays_settings_give_the_weights_of_a_plain_loop(optimizer, schedule, tmp_path):
    line = f"--schedule {schedule} --optimizer {optimizer} --rate 0.02 --weight-decay 0.1 --label-smoothing 0.2"
    line += f" --ema 0.9 --warmup-epochs 0.5 --epochs 5 --max-batch-size 32 --checkpoint {tmp_path}/run"
    batches = []
    loss = Training.loss
    with mock.patch.object(Training, "loss", lambda run, batch: batches.append(batch) or loss(run, batch)):
        assert fit(line, augment=False)[0] == 0

    torch.manual_seed(0)
    model, average, seen = network(), None, 0
    if optimizer == "sgd":
        plain = torch.optim.SGD(model.parameters(), momentum=0.9, weight_decay=0.1)
    else:
        groups = [{"params": [p], "weight_decay": 0.1 * (p.ndim > 1)} for p in model.parameters()]
        plain = torch.optim.AdamW(groups)
    for images, labels in batches:
        step = seen // 8  # of 57 at the first batch size, of which 6 warm up
        stage = sum(step >= epoch * 91 // 8 for epoch in (1, 2, 3, 4))
        fall = 0.25**stage if schedule == "steps" else (1 + math.cos(math.pi * max(step - 6, 0) / 51)) / 2
        growth = min(4, 2 ** math.floor(math.log2(1 / fall) + 1e-9))
        assert len(labels) == 8 * growth or 91 - seen % 91 < 4 * 8 * growth
        for group in plain.param_groups:
            group["lr"] = 0.02 * min(1, 0.01 + 0.99 * step / 6) * fall * growth ** (1 if optimizer == "sgd" else 0.5)
        plain.zero_grad()
        F.cross_entropy(model((images / 255 - 0.5) / 0.25), labels, label_smoothing=0.2).backward()
        plain.step()
        head, kept = model[-1].weight.detach().clone(), 0.9 ** (len(labels) / 8)
        average = head if average is None else kept * average + (1 - kept) * head
        seen += len(labels)
    saved = torch.load(tmp_path / "run")
    assert seen == 5 * 91 and len(batches) < 45
    torch.testing.assert_close(saved["model"]["5.weight"], head, atol=1e-4, rtol=0)
    torch.testing.assert_close(saved["average"]["module.5.weight"], average, atol=1e-4, rtol=0)


def test_mixup_blends_the_labels():
    with mock.patch.object(F, "cross_entropy", wraps=F.cross_entropy) as loss:
        assert fit("--epochs 1 --mixup 5")[0] == 0
    labels = loss.call_args_list[0].args[1]
    assert labels.sum(1).tolist() == pytest.approx([1] * len(labels)) and labels.max(1).values.min() < 1


def test_the_report_tensorboard_and_the_best_model_agree(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def spoil(run, _):
        if len(run.log) == 2:
            run.model[-1].weight.data.normal_()

    line = f"--checkpoint {tmp_path}/run.pt --report {tmp_path}/log --tensorboard {tmp_path}/board"
    assert fit(line, spoil)[0] == 0
    log, tests = log_of(tmp_path / "log"), pictures(30, 1)

    def errors(name):
        load_weights(model := network(), tmp_path / name)
        scores = model.eval()((tests.images / 255 - 0.5) / 0.25)
        better = (scores > scores[range(30), tests.labels][:, None]).sum(1)
        return [100 * float((better >= k).double().mean()) for k in (1, 5)]

    assert errors("run.pt") == pytest.approx([log[-1]["test_error"], log[-1]["top5_error"]]) and log[-1]["top5_error"]
    assert errors("run-best.pt")[0] == pytest.approx(min(row["test_error"] for row in log)) != log[-1]["test_error"]
    assert log[0]["images_per_second"] == pytest.approx(91 / log[0]["seconds"])
    scalars = EventAccumulator(str(tmp_path / "board")).Reload().Scalars("train_loss")
    assert [event.value for event in scalars] == pytest.approx([row["train_loss"] for row in log])


def test_the_report_is_json_when_the_noise_scale_is_infinite(tmp_path):
    def lose_the_signal(run, _):
        run.policy._steps[-1][2] = 0

    assert fit(f"--epochs 1 --report {tmp_path}/log", lose_the_signal, "noise")[0] == 0
    assert log_of(tmp_path / "log")[0]["noise_scale"] is None


@pytest.mark.parametrize(
    ("preset", "line", "step"),
    [
        ("multi-adaptive-warmup", "--epochs 4 --warmup-epochs 2 --workers 1", 11),
        ("noise", "", 12),  # the last step of an epoch
        ("noise", "--schedule cosine --optimizer adamw --mixup 0.4 --ema 0.9", 14),
    ],
)
def test_a_run_that_gets_sigterm_resumes_exactly(preset, line, step, tmp_path):
    line += f" --checkpoint-every 0 --checkpoint {tmp_path}/"
    assert fit(line + "whole", None, preset)[0] == 0
    assert fit(line + "stopped", sigterm_after(step), preset)[0] == 143
    status, said = fit(line + "stopped", None, preset)
    assert status == 0 and said.startswith(f"Resuming after step {(step - 1) % 12 + 1} of epoch")
    assert_same_runs(tmp_path / "whole", tmp_path / "stopped")


def test_a_released_checkpoint_from_mid_epoch_resumes(tmp_path):
    shutil.copy(ROOT / "tests/samples/v4/training.pt", tmp_path / "old")
    assert torch.load(tmp_path / "old")["progress"]["optimizer_steps"] == 1
    resumed, whole = (samples.training(tmp_path / name, 3) for name in ("old", "new"))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


def interrupted_on_ranks(_, line, folder):
    """Rank 1 alone overflows in step 13, and rank 2 alone is told to stop after step 17."""
    hooks = []

    def overflow(run, steps):
        if steps == 12 and dist.get_rank() == 1 and "float16" in line:
            hooks.append(run.model[-1].weight.register_hook(lambda gradient: gradient * math.inf))
        elif hooks:
            hooks.pop().remove()

    def overflow_and_stop(run, steps):
        overflow(run, steps)
        sigterm_after(17 if dist.get_rank() == 2 else None)(run, steps)

    line += f" --schedule cosine --epochs 4 --batch-size 12 --max-batch-size 12 --checkpoint {folder}/"
    return [
        fit(f"{line}whole", overflow)[0],
        fit(f"{line}stopped --checkpoint-every 0.001", overflow_and_stop)[0],
        fit(f"{line}stopped")[0],
    ]


@pytest.mark.parametrize("line", ["--compress powersgd", "--local-steps 2 --local-after 4 --ema 0.5"])
def test_slow_links_survive_an_overflow_in_float16_and_resume_exactly(ranks, line, tmp_path):
    assert ranks(4, interrupted_on_ranks, f"{line} --precision float16", tmp_path) == [[0, 143, 0]] * 4
    assert_same_runs(tmp_path / "whole", tmp_path / "stopped")
    saved = torch.load(tmp_path / "whole")
    scales = [own.get("accumulator", saved["accumulator"])["scaler"]["scale"] for own in saved["ranks"]]
    assert 2**10 < min(scales) < 2**16  # some steps were skipped, but not all that followed
    assert saved["log"][3]["train_loss"] < saved["log"][1]["train_loss"]


@pytest.mark.parametrize(("every", "symptom"), [(600, "loss is not"), (0, "weights are not")])
def test_a_run_that_diverges_stops_and_keeps_its_last_good_checkpoint(every, symptom, tmp_path):
    def spoil(run, steps):
        if steps == 13:
            run.model[-1].weight.data[0, 0] = math.nan

    status, said = fit(f"--checkpoint {tmp_path}/run --checkpoint-every {every} --epochs 10", spoil)
    assert status == 1 and f"diverged in epoch 2: its {symptom} finite" in said
    saved = torch.load(tmp_path / "run")
    assert len(saved["log"]) == 1 and all(tensor.isfinite().all() for tensor in saved["model"].values())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--plot absent/run.png", "absent does not exist"),
        ("--checkpoint absent/run.pt", "absent does not exist"),
        ("--report .", "is a folder"),
        ("--plot run.doc", "End it in .png"),
        ("--report run --checkpoint ./run", "different files"),
        ("--weights absent.pt", "absent.pt"),
        ("--ema 1", "below 1"),
        ("--rate nan", "--rate must be"),
    ],
)
def test_a_bad_flag_is_refused_before_the_first_step(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, said = fit(line, lambda *_: pytest.fail("It took a step."))
    assert status == 1 and message in said


@pytest.mark.parametrize(("has_bfloat16", "expected"), [(True, torch.bfloat16), (False, torch.float16)])
def test_a_gpu_that_has_bfloat16_uses_it(has_bfloat16, expected):
    with mock.patch.object(torch.cuda, "is_bf16_supported", return_value=has_bfloat16):
        assert precision_on(torch.device("cuda"), argparse.Namespace(precision=None)) == expected


def test_weights_for_other_classes_give_all_but_the_last_layer(tmp_path):
    source, model = network(10), network()
    torch.save({f"module.{name}": tensor for name, tensor in source.state_dict().items()}, tmp_path / "weights")
    with pytest.warns(UserWarning, match="for 10 classes, not 7"):
        load_weights(model, tmp_path / "weights")
    assert torch.equal(model[1].weight, source[1].weight)
    with pytest.raises(ValueError, match="does not fit"):
        load_weights(nn.Sequential(network()), tmp_path / "weights")


def test_an_architecture_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="such as resnet18"):
        from_torchvision("resnet_18", 3, 32)
    with pytest.raises(ValueError, match="cannot take images of 8 pixels"):
        from_torchvision("squeezenet1_1", 3, 8)


def test_a_checkpoint_of_other_classes_is_refused(folders, tmp_path):
    line = f"--data {folders} --epochs 1 --batch-size 4 --checkpoint {tmp_path}/run --plot {tmp_path}/run.png"
    assert recipe("cifar", line)[0] == 0 and Image.open(tmp_path / "run.png").width > 500
    for part in ("train", "val"):
        (folders / part / "cat").rename(folders / part / "kitten")
    status, said = recipe("cifar", line)
    assert status == 1 and "other classes: cat is in only one" in said


@pytest.mark.parametrize("name", ["cifar", "imagenet"])
def test_a_missing_folder_or_unreadable_image_is_named(name, folders):
    (folders / "train/dog/3.jpg").write_bytes(b"not a picture")
    for data, culprit in ((folders / "absent", "absent"), (folders, "train/dog/3.jpg")):
        status, said = recipe(name, f"--data {data} --epochs 1 --arch squeezenet1_1")
        assert status == 1 and culprit in said.splitlines()[-1]


def imagenet_on_ranks(_, line):
    return recipe("imagenet", line)


def test_the_imagenet_recipe_resumes_in_mid_epoch_on_another_number_of_ranks(ranks, folders, tmp_path):
    line = "--arch squeezenet1_1 --epochs 2 --batch-size 8 --micro-batch 2 --image-size 32 --workers 0 --rate 0.01"
    line += f" --data {folders} --checkpoint {tmp_path}/run --checkpoint-every 0"
    assert recipe("imagenet", line, sigterm_after(1))[0] == 143
    statuses, said = zip(*ranks(4, imagenet_on_ranks, line), strict=True)
    lines = said[0].splitlines()
    assert statuses == (0,) * 4 and lines[0] == "Resuming after step 1 of epoch 1."
    assert "epoch   2  batch     14" in lines[2] and "test error" in lines[2]


def test_a_preset_runs_beside_its_baseline(folders, tmp_path):
    said = recipe("cifar", f"--data {folders} --epochs 2 --batch-size 4 --compare 2 --report {tmp_path}/r")[1]
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in said.splitlines()[-4:])
    adaptive, baseline = (dict(zip(header, row, strict=True)) for row in rows)
    logs = {name: [log_of(tmp_path / f"r-{name}-{seed}") for seed in (0, 1)] for name in ("adaptive", "baseline")}
    assert (adaptive["batch"], baseline["batch"]) == ("4 to 14", "4 to 4")
    assert baseline["final error (%)"].startswith(f"{np.mean([log[-1]['test_error'] for log in logs['baseline']]):.2f}")
    for part in ("forward", "backward"):
        ours, theirs = (sum(row[f"{part}_seconds"] for log in runs for row in log) for runs in logs.values())
        assert adaptive[f"{part} speed-up"] == f"{theirs / ours:.2f}"
    for row in logs["baseline"][0]:
        assert min(row["forward_seconds"], row["backward_seconds"]) > 0
        assert row["forward_seconds"] + row["backward_seconds"] < row["seconds"]


@pytest.mark.parametrize("arch", ["resnet20", "alexnet"])
def test_each_baseline_is_the_thesiss(arch):
    presets = cifar_presets(arch)
    for name, preset in presets.items():
        assert cifar_baseline(name, preset) == presets["multi-fixed" if "multi" in name else "fixed-small"]
