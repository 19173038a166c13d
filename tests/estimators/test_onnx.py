"""Exported models give their own predictions in onnxruntime, in a process that never imports torch."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import problem, run

import torch_ca
from torch_ca import losses

SERVE = """
import pickle, sys, onnxruntime
jobs = pickle.load(open(sys.argv[1], "rb"))
found = {path: onnxruntime.InferenceSession(path).run(None, inputs) for path, inputs in jobs.items()}
assert "torch" not in sys.modules
pickle.dump(found, open(sys.argv[1], "wb"))
"""
X, Y = problem(60, 4)
CLASSES = np.array(list("abcd"))[np.digitize(Y, [0, 1, 2])]
MODELS = [
    (torch_ca.Lasso(0.01), Y),
    (torch_ca.Ridge(), np.c_[Y, -Y]),
    (torch_ca.PoissonRegressor(alpha=0.01), np.exp(Y / 3)),
    (torch_ca.LogisticRegression(), Y > 1),
    (torch_ca.LogisticRegression(), CLASSES),
    (torch_ca.LogisticRegression(), np.c_[Y > 1, Y > 2]),
    (torch_ca.LinearModel(losses.Logistic(), torch_ca.penalties.L2(0.1)), CLASSES),
    (torch_ca.LinearSVC(), np.digitize(Y, [0, 1])),
    *((torch_ca.KernelRidge(kernel=name), Y) for name in ("linear", "rbf", "poly", "laplacian", "cosine")),
    (torch_ca.SVR(), Y),
    (torch_ca.SVC(kernel="linear"), Y > 1),
    (torch_ca.SVC(probability=True), Y > 1),
    (torch_ca.SVC(probability=True, break_ties=True), CLASSES),
]


@pytest.mark.filterwarnings("ignore:.*training never saw")
def test_every_kind_of_model_on_a_matrix_and_on_a_table(tmp_path):
    frame = pd.DataFrame({"size": X[:, 0], "shop": np.resize(["north", "south", "NA"], 60), "age": X[:, 1]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    table, _ = torch_ca.read_table(tmp_path / "t.csv", missing=["-1"], header=True)
    frame.loc[0, "size"], frame.loc[1, "age"], frame.loc[3, "shop"], frame.loc[4, "shop"] = np.nan, -1, "new", ""
    columns = {name: np.array(column.tolist(), object if name == "shop" else float) for name, column in frame.items()}
    jobs, expected = {}, {}
    for k, (model, y) in enumerate(MODELS):
        for kind, (data, new, inputs) in enumerate([(X, X + 0.1, {"X": X + 0.1}), (table, frame, columns)]):
            model.fit(data, y).to_onnx(path := str(tmp_path / f"{k}-{kind}.onnx"))
            jobs[path] = inputs
            expected[path] = [
                getattr(model, name)(new) for name in ("predict", "predict_proba") if hasattr(model, name)
            ]
    (tmp_path / "jobs").write_bytes(pickle.dumps(jobs))
    run("-c", SERVE, tmp_path / "jobs")
    for path, outputs in pickle.loads((tmp_path / "jobs").read_bytes()).items():
        for found, wanted in zip(outputs, expected[path], strict=True):
            assert found.shape == wanted.shape, path
            if wanted.dtype.kind == "f":
                assert found == pytest.approx(wanted, abs=1e-8), path
            else:
                assert found.tolist() == wanted.tolist(), path


def test_code_of_the_callers_own_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no form in ONNX"):
        torch_ca.SVR(kernel=lambda a, b: a @ b.T).fit(X, Y).to_onnx(tmp_path / "m.onnx")
