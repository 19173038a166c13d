"""The samples of each released format still open. They are never rewritten: a new version adds its own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from samples import make as samples
from samples import make_tables
from sklearn.base import clone, is_classifier
from support import objective, scores, unconverged

import torch_ca

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_models(version):
    folder = SAMPLES / version
    expected = json.loads((folder / "predictions.json").read_text())
    for name, predictions in expected.items():
        np.testing.assert_allclose(scores(torch_ca.load(folder / f"{name}.pt"), samples.X), predictions)
    assert set(expected) == set(samples.models())


@pytest.mark.parametrize("version", ["v4"])
def test_models_on_centres(version, tmp_path):
    expected = json.loads((SAMPLES / version / "centres.json").read_text())
    for name in samples.on_centres():
        model = torch_ca.load(SAMPLES / version / f"{name}.pt")
        assert model.n_components_ == 5
        np.testing.assert_allclose(scores(model, samples.X), expected[name])
    resumed = samples.resumable_on_centres(shutil.copy(SAMPLES / version / "centres-checkpoint.pt", tmp_path))
    rounds = []
    resumed.set_params(max_iter=None, callback=lambda row: rounds.append(row["round"])).fit(samples.X, samples.Y)
    anew = clone(resumed).set_params(checkpoint=None, callback=None).fit(samples.X, samples.Y)
    assert rounds[0] == 3 and resumed.n_iter_ == anew.n_iter_
    np.testing.assert_allclose(resumed.predict(samples.X), anew.predict(samples.X), atol=1e-4)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_checkpoints_and_states(version, tmp_path):
    folder, rounds = SAMPLES / version, []
    expected = json.loads((folder / "predictions.json").read_text())
    resumed = samples.resumable(shutil.copy(folder / "checkpoint.pt", tmp_path))
    resumed.set_params(max_iter=None, callback=lambda row: rounds.append(row["round"]))
    np.testing.assert_allclose(resumed.fit(samples.X, samples.Y).predict(samples.X), expected["Lasso"], atol=1e-4)
    assert rounds[0] == 3
    for name, part in samples.stateful().items():
        part.load_state_dict(torch.load(folder / "states.pt", weights_only=True)[name])
        assert part.state_dict()["solver"]["runs"][0]["rounds"] == 1 if name == "optimizer" else part.batch_size == 8


@pytest.mark.parametrize("name", ["Lasso", "Ridge", "LinearSVC", "LogisticRegression", "SVC", "KernelRidge"])
def test_a_checkpoint_of_the_first_release_s_default_solver(name, tmp_path):
    """Each is from one round with tol=0, of a method that "auto" may no longer choose."""
    model = samples.models()[name].set_params(tol=1e-10, random_state=0)
    y, rows = samples.LABELS == "a" if is_classifier(model) else samples.Y, []
    whole = clone(model).fit(samples.X, y)
    model.set_params(checkpoint=shutil.copy(SAMPLES / f"v1-auto/{name}.pt", tmp_path), callback=rows.append)
    found = model.fit(samples.X, y).result_  # by objective, since the SVC's best intercepts here are an interval
    assert found.converged and found.objective == pytest.approx(whole.result_.objective, rel=1e-8)
    assert rows[0]["round"] == 1 and rows[0]["relative_gap"] < 0.1  # it went on from the saved point


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_models_of_tables_predict_as_their_release_did_and_after_saving_again(version, tmp_path):
    folder = SAMPLES / version
    models = sorted(folder.glob("table-*.pt"))
    assert models
    for path in models:
        torch_ca.load(path).save(tmp_path / "again.pt")
        for model in (path, tmp_path / "again.pt"):
            make_tables.predict(model, folder / "table.csv", tmp_path / "found.csv")
            pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "found.csv"), pd.read_csv(path.with_suffix(".csv")))


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_model_of_a_data_frame(version):
    found = torch_ca.load(SAMPLES / version / "frame.pt").predict(make_tables.FRAME)
    np.testing.assert_allclose(found, pd.read_csv(SAMPLES / version / "frame.csv")["prediction"])


def after_the_last_batch(version, name, tmp_path):
    """The model, after it is also saved again on the way; its objective; and the optimum."""
    X, y = samples.BATCHED[name], samples.Y
    torch_ca.load(SAMPLES / version / f"{name}.pt").save(tmp_path / "again.pt")
    model = torch_ca.load(tmp_path / "again.pt").partial_fit(X[8:], y[8:])
    stacked = np.r_[X - X.mean(0), 0.1 * np.eye(X.shape[1])], np.r_[y - y.mean(), np.zeros(X.shape[1])]
    return model, objective(model, model, X, y), np.linalg.lstsq(*stacked, rcond=None)[1][0]


@pytest.mark.parametrize(("version", "name"), [("v3", "batches"), ("v4", "batches"), ("v4", "batches-times")])
def test_partial_fit_goes_on_from_a_file(version, name, tmp_path):
    model, found, least = after_the_last_batch(version, name, tmp_path)
    assert found == pytest.approx(least, rel=1e-5) and model.result_.gap < 1e-3 * least


def test_a_stored_gram_matrix_that_has_lost_the_answer_gives_a_warning_and_a_true_gap(tmp_path):
    with unconverged(), pytest.warns(UserWarning, match="too rounded"):
        model, found, least = after_the_last_batch("v3", "batches-times", tmp_path)
    assert found - least <= model.result_.gap and not model.result_.converged


def test_a_mapped_matrix():
    np.testing.assert_allclose(torch_ca.open_mapped(SAMPLES / "v1/mapped")[0].dense(), samples.X)


def test_a_training_checkpoint(tmp_path):
    shutil.copy(SAMPLES / "v1/training.pt", tmp_path / "old")
    resumed, whole = (samples.training(tmp_path / name, 3) for name in ("old", "new"))
    assert resumed.log[0] == torch.load(SAMPLES / "v1/training.pt", weights_only=True)["log"][0]
    assert [row["batch_size"] for row in resumed.log] == [row["batch_size"] for row in whole.log]
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


def test_a_released_checkpoint_that_holds_numpy_scalars_resumes(tmp_path):
    model = torch_ca.LogisticRegressionCV(Cs=2, cv=2, scoring="neg_log_loss", tol=1e-8)
    expected, rows = clone(model).fit(samples.X, samples.LABELS), []
    model.set_params(checkpoint=shutil.copy(SAMPLES / "v2/numpy-scalars.pt", tmp_path), callback=rows.append)
    np.testing.assert_allclose(model.fit(samples.X, samples.LABELS).scores_, expected.scores_, atol=1e-4)
    assert rows[0]["relative_gap"] <= 1e-8
