"""Exported models give their own predictions in onnxruntime, also in a process that never imports torch."""

import pickle

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from scipy import sparse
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
    (torch_ca.KernelRidge(kernel="rbf", n_components=9), np.c_[Y, -Y]),
    (torch_ca.SVC(n_components=9), CLASSES),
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


@pytest.fixture
def exported(tmp_path):
    """Export a model, and return a function from a matrix or a frame to the graph's outputs."""

    def export(model):
        model.to_onnx(tmp_path / "m.onnx")
        session = onnxruntime.InferenceSession(tmp_path / "m.onnx")

        def serve(data):
            if isinstance(data, np.ndarray):
                return session.run(None, {"X": data})
            kinds = {column.name: object if "string" in column.type else float for column in session.get_inputs()}
            return session.run(None, {name: data[name].to_numpy(kind) for name, kind in kinds.items()})

        return serve

    return export


def fitted_to_file(path, cells, **options):
    """Return a model in which each distinct cell has its own prediction."""
    frame = pd.DataFrame({"cell": cells, "other": "a b", "y": 2.0 ** np.arange(len(cells))})
    frame.loc[0, "other"] = "c"
    frame = pd.concat([frame] * 3)
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
    return torch_ca.Ridge(1e-3).fit(*torch_ca.read_table(path, target="y", categorical=["cell"], **options))


LEVELS = ["New York", "Köln", "7", "2.5", "0.0000001", "1", "False", "2024-03-01", "(0, 1]", "[1.0, 2.5)", "a.b"]
SPELLINGS = [
    *LEVELS,
    *(" New York", "New York    ", "New  York", "\tNew\xa0York\r\n", "New\u3000\u2009York", "NewYork", "new york"),
    *("Köln ", "7.0", " 7.000", "-7.0", "7.", "07", "2.50", "TRUE", "true ", "0", "0.0", "fALSE", "a.b ", "a.0"),
    *("2024-03-01 00:00:00", "2024-03-01T00:00:00.000", "2024-03-01 00:00:01", "(0.0, 1.0]", "(0, 1.0]", "[1, 2.5)"),
    *("", "  ", "NA", "Na", " n/A", "Null", "?", ".", "x", "#N/A", "-1", "-1.00", "NOT  known (yet)", None, np.nan),
]


@pytest.mark.filterwarnings("ignore:.*training never saw")
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("extra", [[], [None], ["NA", None], ["seldom"]], ids=str)
def test_a_cell_finds_the_level_that_predict_finds(extra, suffix, exported, tmp_path):
    cells, options = (2 * LEVELS + extra, {"min_count": 4}) if extra == ["seldom"] else (LEVELS + extra, {})
    model = fitted_to_file(tmp_path / f"t{suffix}", cells, missing=["-1", "not known (yet)"], **options)
    serve = exported(model)
    new = pd.DataFrame({"cell": pd.Series(SPELLINGS, dtype=object), "other": "a b"})
    expected = model.predict(new)
    assert len(set(expected.round(6))) > len(LEVELS)
    assert serve(new)[0] == pytest.approx(expected)
    assert [serve(new[k : k + 1])[0][0] for k in range(len(new))] == pytest.approx(expected)  # tidy batches too
    assert serve(new[:0])[0].shape == (0,)
    onnx.checker.check_model(tmp_path / "m.onnx", full_check=True)


@pytest.mark.parametrize(
    "levels",
    [
        [1.0, 2.5, 1e-7, 1e16, 1e22, 0.1 + 0.2, -3.0],
        np.float32([0.1, 2, 1e-7]),
        [True, False],
        [3, -4, 2**60],
        ["a", "a ", " a", "1", "1.0", "NA", ""],
        pd.to_datetime(["2024-03-01 00:00", "2024-03-01 12:30"]),
        pd.IntervalIndex.from_breaks([0.0, 1.0, 2.5]),
    ],
    ids=["floats", "float32", "truths", "integers", "lookalikes", "times", "bins"],
)
def test_a_frames_own_cells_find_their_levels(levels, exported):
    frame = pd.DataFrame({"cell": pd.Categorical(levels)})
    y = np.arange(len(levels)) ** 2 + 1.0
    serve = exported(torch_ca.Ridge(1e-9).fit(frame, y))
    assert serve(frame)[0] == pytest.approx(y, abs=1e-4)
    assert serve(frame.astype(str))[0] == pytest.approx(y, abs=1e-4)


def test_a_level_that_reads_as_a_null_is_warned_of(exported, tmp_path):
    model = fitted_to_file(tmp_path / "t.csv", ["Stone", "None", "NA"])
    with pytest.warns(UserWarning, match="'cell' has the level 'None'"):
        serve = exported(model)
    assert serve(pd.DataFrame({"cell": ["None", ""], "other": "a b"}))[0] == pytest.approx([2, 4], abs=0.01)


def test_a_row_that_predict_refuses_gets_no_answer(exported):
    frame = pd.DataFrame({"size": X[:, 0], "shop": np.resize(["north", "south"], 60)})
    no_size, no_shop = frame.assign(size=frame["size"].shift()), frame.assign(shop=frame["shop"].shift())
    serve = exported(torch_ca.Ridge().fit(frame, Y))
    assert np.isnan(serve(no_size)[0]).tolist() == [True] + [False] * 59
    with pytest.raises(Exception, match="'shop' has a missing cell"):
        serve(no_shop)
    for model in (torch_ca.LinearSVC(), torch_ca.SVC()):
        with pytest.raises(Exception, match="has no class"):
            exported(model.fit(frame, CLASSES))(no_size)


def test_chi2_and_precomputed_kernels(exported):
    counts = np.abs(X).round()
    model = torch_ca.KernelRidge(kernel="chi2").fit(counts, Y)
    assert exported(model)(counts)[0] == pytest.approx(model.predict(counts))
    model = torch_ca.KernelRidge(kernel="precomputed").fit(X @ X.T, Y)
    assert exported(model)(X[:7] @ X.T)[0] == pytest.approx(model.predict(X[:7] @ X.T))
    numbered = np.c_[np.arange(1, 61), X @ X.T]
    model = torch_ca.SVC(kernel="precomputed").fit(numbered[::-2], CLASSES[::-2])
    assert exported(model)(numbered)[0].tolist() == model.predict(numbered).tolist()


@pytest.mark.parametrize("name", ["", "prediction"])
def test_a_name_that_no_input_can_have_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=f"named {name!r}"):
        torch_ca.Ridge().fit(pd.DataFrame(X[:, :2], columns=[name, "age"]), Y).to_onnx(tmp_path / "m.onnx")


def test_many_classes_get_their_probabilities_from_a_file_the_size_of_the_model(exported, tmp_path):
    random = np.random.default_rng(0)
    classes = np.arange(160) % 16
    features = 2 * random.normal(size=(16, 8))[classes] + random.normal(size=(160, 8))
    model = torch_ca.SVC(probability=True, break_ties=True).fit(features, classes)
    serve = exported(model)
    labels, chances = serve(features)
    assert labels.tolist() == model.predict(features).tolist()
    assert chances == pytest.approx(model.predict_proba(features), abs=1e-10)
    assert serve(features[:0])[1].shape == (0, 16)
    onnx.checker.check_model(tmp_path / "m.onnx")
    stored = [onnx.numpy_helper.to_array(part) for part in onnx.load(tmp_path / "m.onnx").graph.initializer]
    assert len({(part.dtype, part.shape, part.tobytes()) for part in stored}) == len(stored)
    assert sum(part.size for part in stored) < 1.5 * (model.support_vectors_.size + model.dual_coef_.size)


def test_a_graph_over_the_limit_is_refused_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_ca._onnx.graph._MOST_BYTES", 10_000)
    monkeypatch.setattr(sparse.csr_matrix, "toarray", None)  # the refusal must come before the dense copy
    wide = sparse.random(60, 400, 0.01, format="csr", random_state=0)
    names = pd.DataFrame({"name": [f"{k:0200}" for k in range(60)]})
    for model in (
        torch_ca.Ridge().fit(wide, X),  # one constant
        torch_ca.KernelRidge(kernel="rbf").fit(X, np.outer(Y, range(17))),  # only the sum of them
        torch_ca.SVR().fit(wide, Y),
        torch_ca.Ridge().fit(names, Y),
    ):
        with pytest.raises(ValueError, match="ONNX's limit"):
            model.to_onnx(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())
