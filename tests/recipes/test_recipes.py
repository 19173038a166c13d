"""The recipes, as a user starts them."""

import json
import runpy
import shutil
import sys
from unittest import mock

import numpy as np
import pytest
import torch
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


def test_channels_are_pruned_and_refitted(folders, tmp_path, capsys):
    import timm

    torch.manual_seed(0)
    model = timm.create_model("test_resnet")
    model.pretrained_cfg["input_size"] = (3, 32, 32)
    timm.models._hub.save_for_hf(model, tmp_path, safe_serialization=True)
    call(
        "prune_channels",
        "--model",
        f"local-dir:{tmp_path}",
        "--data",
        folders,
        "--layer",
        "layer1.0.conv2",
        "--keep",
        0.25,
    )
    lines = capsys.readouterr().out.splitlines()
    chosen, refitted, by_magnitude, both = (float(line.split()[-3][:-1]) for line in lines[:4])
    assert lines[0].startswith("8 channels by the group penalty") and refitted < min(chosen, both) < by_magnitude
