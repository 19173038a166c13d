"""The recipes, as a user starts them."""

import json
import runpy
import shutil
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from cnn.data import augmented
from cnn.training import Training
from PIL import Image
from support import ROOT, run


def call(recipe, *flags):
    with mock.patch.object(sys, "argv", [recipe, *map(str, flags)]):
        runpy.run_path(str(ROOT / "recipes" / f"{recipe}.py"), run_name="__main__")


def test_the_main_job_shows_the_same_objective_for_far_fewer_collectives(tmp_path):
    copy = shutil.copy(ROOT / "recipes/ca_lasso.py", tmp_path)  # it needs nothing that lies beside it
    output = run(copy, "--plot", tmp_path / "gap.png", "--report", tmp_path / "r.json", ranks=2).stdout
    single, large, auto = ([float(cell) for cell in line.split()[-5:]] for line in output.splitlines()[1:4])
    assert single[0] == pytest.approx(large[0], rel=1e-9) == pytest.approx(auto[0], rel=1e-4)
    assert single[3] > 50 * large[3] > 50 * auto[3]
    assert (
        json.loads((tmp_path / "r.json").read_text())["world_size"] == 2
        and Image.open(tmp_path / "gap.png").width > 500
    )


@pytest.mark.parametrize(
    "line",
    ["ca_ridge --s-step 4096", "ca_svm", "ca_kernel", "ca_kernel --model kernel-ridge", "syscd_logistic", "duhl"],
)
def test_convex_recipes_converge_on_their_own_data(line, tmp_path):
    call(*line.split(), "--report", tmp_path / "r.json")
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["converged"] and report["test_score"] > 0.25


def test_a_released_script_still_finds_its_examples():
    from examples import diabetes_products, odd_digits

    assert diabetes_products()[0].shape == (442, 55) and set(odd_digits()[1]) == {-1, 1}


def test_the_probe_learns(capsys):
    call("linear_probe", "--epochs", 1)
    assert float(capsys.readouterr().out.split()[-1][:-1]) > 70


@pytest.fixture
def folders(tmp_path):
    random = np.random.default_rng(0)
    for part, count in (("train", 7), ("val", 2)):
        for label in range(2):
            (folder := tmp_path / "images" / part / str(label)).mkdir(parents=True)
            for k in range(count):
                Image.fromarray(random.integers(0, 128, (40, 48, 3), np.uint8) + 127 * label).save(folder / f"{k}.jpg")
    return tmp_path / "images"


@contextmanager
def stopping_after_an_epoch():
    save = Training.save
    with (
        mock.patch.object(Training, "save", lambda self: (save(self), sys.exit(9))),
        pytest.raises(SystemExit, match="9"),
    ):
        yield


def test_an_interrupted_run_resumes_to_the_same_weights(folders, tmp_path):
    flags = ["--data", folders, "--epochs", 3, "--batch-size", 4, "--preset", "noise", "--workers", 1, "--checkpoint"]
    call("adabatch_cifar", *flags, tmp_path / "whole", "--plot", tmp_path / "plot.png")
    with stopping_after_an_epoch():
        call("adabatch_cifar", *flags, tmp_path / "broken")
    call("adabatch_cifar", *flags, tmp_path / "broken", "--report", tmp_path / "log")
    whole, resumed = (torch.load(tmp_path / name, weights_only=True)["model"] for name in ("whole", "broken"))
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)
    assert [json.loads(line)["epoch"] for line in (tmp_path / "log").read_text().splitlines()] == [1, 2, 3]


@pytest.mark.parametrize("recipe", ["adabatch_cifar", "adabatch_imagenet"])
def test_a_missing_folder_or_unreadable_image_is_named(recipe, folders, capsys):
    (folders / "train/1/3.jpg").write_bytes(b"not a picture")
    for data, name in ((folders / "absent", "absent"), (folders, "train/1/3.jpg")):
        with pytest.raises(SystemExit):
            call(recipe, "--data", data, "--epochs", 1)
        assert name in capsys.readouterr().err.splitlines()[-1]


def test_the_imagenet_recipe_trains_evaluates_and_resumes_on_two_ranks(folders, tmp_path):
    flags = ["--epochs", "2", "--batch-size", "8", "--micro-batch", "2", "--image-size", "32", "--workers", "0"]
    flags += ["--data", folders, "--checkpoint", tmp_path / "run"]
    with stopping_after_an_epoch():
        call("adabatch_imagenet", *flags)
    lines = run("recipes/adabatch_imagenet.py", *flags, ranks=2).stdout.splitlines()
    assert lines[0] == "Resuming after epoch 1." and "epoch   2  batch     14" in lines[1] and "test error" in lines[1]


def test_a_preset_runs_beside_its_baseline(folders, tmp_path, capsys):
    call(
        "adabatch_cifar",
        "--data",
        folders,
        "--epochs",
        2,
        "--batch-size",
        4,
        "--compare",
        2,
        "--report",
        tmp_path / "r",
    )
    adaptive, baseline = capsys.readouterr().out.splitlines()[-2:]
    errors = [json.loads((tmp_path / f"r-baseline-{k}").read_text().splitlines()[-1])["test_error"] for k in (0, 1)]
    assert "4 to 14" in adaptive and baseline.split("|")[4].startswith(f" {np.mean(errors):.2f} ±")


def test_augmentation_gives_shifts_and_mirrors_of_the_padded_image():
    image = torch.randint(1, 256, (3, 32, 32), dtype=torch.uint8)
    padded = torch.nn.functional.pad(image, (4,) * 4)
    crops = [padded[:, top : top + 32, left : left + 32] for top in range(9) for left in range(9)]
    expected = {view.numpy().tobytes() for crop in crops for view in (crop, crop.flip(2))}
    assert {view.numpy().tobytes() for view in augmented(image.expand(4000, -1, -1, -1))} == expected


def test_the_transformer_learns_in_fewer_steps(capsys):
    call("adabatch_transformer", "--steps", 60, "--width", 16, "--context", 16, "--rate", 0.02)
    cosine, growing = ([float(line.split()[k]) for k in (-6, -5)] for line in capsys.readouterr().out.splitlines())
    assert cosine[1] == 60 > 1.3 * growing[1] and max(cosine[0], growing[0]) < 3.5


def test_a_backbone_in_a_folder_is_probed(folders, tmp_path, capsys):
    import timm

    (tmp_path / "net").mkdir()
    torch.manual_seed(0)
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path / "net", safe_serialization=True)
    call(
        "linear_probe",
        "--backbone",
        f"local-dir:{tmp_path}/net",
        "--data",
        folders,
        "--image-size",
        32,
        "--alpha",
        1e-7,
    )
    assert capsys.readouterr().out.splitlines()[0].endswith("100.0%")
    flags = ["--backbone", f"local-dir:{tmp_path}/net", "--data", folders, "--image-size", 32, "--sweep"]
    chosen, score = run("recipes/linear_probe.py", *flags, ranks=2).stdout.splitlines()[-2:]
    assert chosen.startswith("the validation set chose alpha") and score.endswith("100.0%")
