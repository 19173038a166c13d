"""Checkpoints, model files, and faults."""

import os
import pickle
import signal
import subprocess
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import torch
import torch.distributed as dist
from sklearn.datasets import dump_svmlight_file
from support import PAIRS, command, fit_on, make, part_of, problem, scores, targets_for, unconverged

import torch_ca
from torch_ca import Checkpoint
from torch_ca._storage.archive import read_archive
from torch_ca.solvers import SStep

X, Y = problem(40, 150)


def crash_at(count):
    rows = []

    def callback(row):
        rows.append(row)
        if len(rows) == count:
            raise InterruptedError

    return callback


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_every_solver_resumes(name, solver, tmp_path):
    model, rounds = make(name, solver, tol=0, max_iter=9, checkpoint=Checkpoint(tmp_path / "c", every=0)), []
    y = targets_for(model, Y)
    with unconverged():
        whole = make(name, solver, tol=0, max_iter=9).fit(X, y)
        with pytest.raises(InterruptedError):
            model.set_params(callback=crash_at(len(whole.result_.history))).fit(X, y)
        model.set_params(callback=lambda row: rounds.append(row["round"])).fit(X, y)
    assert 0 < rounds[0] < 9 == rounds[-1]
    if solver in ("s-step", "blocks", "accelerated", "syscd"):
        np.testing.assert_array_equal(scores(model, X), scores(whole, X))
    assert abs(model.result_.objective - whole.result_.objective) <= model.result_.gap + whole.result_.gap + 1e-9


def stop_one_rank(group, model, kind):
    def callback(row):
        if row["round"] >= 4 and dist.get_rank(group) == 1:
            signal.raise_signal(kind)

    with pytest.raises((KeyboardInterrupt, SystemExit)):
        model.set_params(callback=callback).fit(*part_of(group, X, Y))


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_saves_and_other_ranks_resume_the_same_iterates(kind, ranks, tmp_path):
    settings = {"alpha": 0.05, "solver": SStep(16, accelerated=True), "tol": 1e-6, "random_state": 1}
    model = torch_ca.Lasso(**settings, checkpoint=tmp_path / "c")
    ranks(2, stop_one_rank, model, kind)
    assert read_archive(tmp_path / "c", "checkpoint", 3)["unfinished"]["run"]["rounds"] >= 4
    np.testing.assert_allclose(
        ranks(3, fit_on, model, X, Y)[2].coef_, torch_ca.Lasso(**settings).fit(X, Y).coef_, 0, 1e-10
    )


def test_a_path_resumes_where_it_stopped(tmp_path):
    settings, before, after = {"alphas": 200, "eps": 0.05, "tol": 1e-10, "random_state": 0}, [], []
    expected = torch_ca.lasso_path(X, Y, callback=before.append, **settings)[1]
    with pytest.raises(InterruptedError):
        torch_ca.lasso_path(
            X, Y, callback=crash_at(len(before) - 4), checkpoint=Checkpoint(tmp_path / "c", 0), **settings
        )
    np.testing.assert_allclose(
        torch_ca.lasso_path(X, Y, callback=after.append, checkpoint=tmp_path / "c", **settings)[1], expected, atol=1e-7
    )
    assert 0 < len(after) < len(before) / 2


def test_a_fit_that_ran_out_of_rounds_goes_on_with_a_tighter_goal(tmp_path):
    model = make("lasso", "s-step", checkpoint=tmp_path / "c", max_iter=2)
    with unconverged():
        model.fit(X, Y)
    assert model.set_params(max_iter=None, tol=1e-3).fit(X, Y).result_.relative_gap <= 1e-3
    assert model.set_params(tol=1e-8).fit(X, Y).result_.relative_gap <= 1e-8


def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path):
    model, changed = make("lasso", checkpoint=tmp_path / "c").fit(X, Y), X.copy()
    changed[3, 4] += 1e-6
    for data, reason in [
        ((changed, Y), "X differs"),
        ((X, Y[::-1]), "y differs"),
        ((X[1:], Y[1:]), "shape"),
        ((X, Y, 2), "sample_weight"),
    ]:
        with pytest.raises(ValueError, match=reason):
            model.fit(*data)
    with pytest.raises(ValueError, match="alpha = 0.05, not 0.1"):
        model.set_params(alpha=0.1).fit(X, Y)


def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path):
    model = make("lasso", checkpoint=tmp_path / "c").fit(X, Y)
    model.save(tmp_path / "m")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with mock.patch("os.fsync", side_effect=OSError(28, "No space left on device")):
        for write in (lambda: model.save(tmp_path / "m"), lambda: model.fit(X, Y)):
            with pytest.raises(OSError, match="No space left"):
                write()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


class RunsCode:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_bad_model_files_get_clear_errors_and_run_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make("lasso").fit(X, Y).save("m")
    good, content = Path("m").read_bytes(), torch.load("m", weights_only=True)
    flipped = good.replace(np.asarray(torch_ca.load("m").coef_).tobytes(), bytes(1200))
    for data in (good[:-40], flipped, b"", pickle.dumps(RunsCode())):
        Path("bad").write_bytes(data)
        with pytest.raises(ValueError, match="cut off, damaged, or not"):
            torch_ca.load("bad")
    for other, message in [
        (RunsCode(), "damaged"),
        ({"a": 1}, "not a torch_ca"),
        (content | {"version": content["version"] + 1}, "Upgrade"),
        (content | {"model": "load"}, "damaged"),
    ]:
        torch.save(other, "bad")
        with pytest.raises(ValueError, match=message):
            torch_ca.load("bad")
    assert not Path("ran").exists()


def test_torchrun_finishes_by_itself_after_a_rank_is_killed(tmp_path):
    dump_svmlight_file(X, Y, str(tmp_path / "data"))
    flags = (
        "fit lasso --data data --alpha 0.05 --s-step 16 --tol 1e-9 --checkpoint "
        "c --checkpoint-every 0.05 --out m --timeout 60"
    )
    job = subprocess.Popen(
        command("-m", "torch_ca", *flags.split(), ranks=2, options=["--max-restarts=1"]), cwd=tmp_path
    )
    try:
        while job.poll() is None and not (
            (tmp_path / "c").exists() and read_archive(tmp_path / "c", "checkpoint", 3)["unfinished"]
        ):
            time.sleep(0.02)
        workers = sorted(rank.pid for rank in psutil.Process(job.pid).children())
        os.kill(workers[-1], signal.SIGKILL)
        assert job.wait(200) == 0
    finally:
        job.terminate()
    assert not any(map(psutil.pid_exists, workers))
    expected = torch_ca.Lasso(0.05, solver=SStep(16), tol=1e-9, random_state=0).fit(X, Y)
    np.testing.assert_allclose(torch_ca.load(tmp_path / "m").coef_, expected.coef_, 0, 1e-10)


ABANDONED = []


def abandoned(_):
    dist.barrier()  # the timeout covers making the group too
    group = dist.new_group(backend="gloo", timeout=timedelta(seconds=4))
    ABANDONED.append(group)  # its connections stay open, so only the timeout can tell
    if dist.get_rank() == 0:
        return "raised elsewhere, and never came"
    with pytest.raises(ConnectionError) as caught:
        fit_on(group, make("lasso"), X, Y)
    return str(caught.value)


def test_the_others_stop_when_a_rank_falls_silent(ranks):
    assert all("lost its group" in message for message in ranks(4, abandoned)[1:])
