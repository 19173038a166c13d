"""torch-ca, on files as people have them."""

import csv
import gzip
import io
import json
import re
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model as linear
from sklearn.datasets import dump_svmlight_file
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import d2_tweedie_score, log_loss, roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import problem, run

import torch_ca
from torch_ca._cli.flags import CLASSIFIERS, MODELS
from torch_ca._cli.main import main
from torch_ca._comm import Communicator
from torch_ca._tables.datasets import read_dataset

X, Y = problem(60, 5)
POWERS = {"poisson": 1, "gamma": 2, "tweedie": 1.5}
CLEAN = "größe,weight,price\n1.5,-2,10\n0.25,3,20.5\n"
VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
    "title": f"Prices, 2020\n\n{CLEAN}".encode(),
    "empty-rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "case": CLEAN.replace("price", '"PRICE"').encode(),
    "trailing": CLEAN.replace("\n", ",\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(X, Y, "numbers", zero_based=False)
    dump_svmlight_file(X, np.exp(Y / 2), "amounts", zero_based=False)
    dump_svmlight_file(X, Y > 1, "labels", zero_based=False)

    def call(line, fails=None):
        capsys.readouterr()
        if fails is None:
            main(line.split())
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        (message,) = [line for line in capsys.readouterr().err.splitlines() if "compiling kernels" not in line]
        assert stop.value.code and fails in message

    return call


def predicted(command, data):
    return np.array([row[0] for row in csv.reader(command(f"predict --model m.pt --data {data}").splitlines()[1:])])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("flags", ["--solver s-step --s-step 64 --alpha-ratio 0.1", "--cv 2 --standardize"])
def test_every_model_fits_reports_and_predicts(command, tmp_path, model, flags):
    data = "labels" if model in CLASSIFIERS else "amounts" if model in POWERS else "numbers"
    assert "(converged)" in command(f"fit {model} --data {data} --test-data {data} --out m.pt --report r.json {flags}")
    report, values = json.loads((tmp_path / "r.json").read_text()), predicted(command, data).astype(float)
    score = np.mean(values == (Y > 1)) if model in CLASSIFIERS else 1 - np.mean((values - Y) ** 2) / Y.var()
    score = d2_tweedie_score(np.exp(Y / 2), values, power=POWERS[model]) if model in POWERS else score
    assert [report["training_score"], report["test_score"]] == pytest.approx([score, score]) and score > 0.3
    assert report["world_size"] == 1 and report["nonzeros"] > 0 and report["history"]


@pytest.mark.parametrize(
    "model",
    ["lasso", "elastic-net", "group-lasso --group-size 2 --l1-ratio 0.3", "logistic --l1-ratio 1", "svm --l1-ratio 1"],
)
def test_an_alpha_ratio_of_one_is_where_the_zeros_begin(command, model):
    line = (
        f"fit {model} --data {'labels' if model[0] == 's' or model[1] == 'o' else 'numbers'} --tol 1e-12 --alpha-ratio"
    )
    assert " 0 of 5" in command(f"{line} 1.001") and " 0 of 5" not in command(f"{line} 0.999")


@pytest.mark.parametrize("model", ["logistic --balanced", "logistic --no-intercept", "svm"])
def test_the_zeros_begin_there_with_three_unequal_classes(command, model):
    dump_svmlight_file(X + 1, np.digitize(Y, np.quantile(Y, [0.15, 0.45])), "three", zero_based=False)
    line = f"fit {model} --l1-ratio 1 --data three --tol 1e-12 --alpha-ratio"
    assert " 0 of 15" in command(f"{line} 1.001") and " 0 of 15" not in command(f"{line} 0.999")


def test_standardising_counts_weights_as_repeated_rows(command):
    counts = np.where(X[:, 0] > 1, 9, 1)
    pd.DataFrame(X, columns=list("abcde")).assign(y=Y, w=counts).to_csv("t.csv", index=False)
    command("fit lasso --data t.csv --target y --weight w --alpha 0.1 --standardize --tol 1e-12 --out m.pt")
    expected = make_pipeline(StandardScaler(), linear.Lasso(0.1, tol=1e-12)).fit(X.repeat(counts, 0), Y.repeat(counts))
    np.testing.assert_allclose(predicted(command, "t.csv").astype(float), expected.predict(X), atol=1e-6)


def test_a_kernel_search_chooses_as_scikit_learn_does(command):
    command("fit kernel-ridge --data numbers --gamma 0.1 --cv 3 --report r.json")

    def error(alpha):
        model = KernelRidge(alpha, kernel="rbf", gamma=0.1)
        return np.sum((cross_val_predict(model, X, Y, cv=PredefinedSplit(np.arange(60) % 3)) - Y) ** 2)

    assert json.loads(Path("r.json").read_text())["alpha"] == min(10.0 ** np.arange(-3, 4), key=error)


def test_a_model_of_several_labels_scores_a_file_that_has_fewer(command):
    labels = (X[:, :3] > 0).astype(int)
    dump_svmlight_file(X + 1, labels, "all", zero_based=False, multilabel=True)
    dump_svmlight_file(X + 1, labels * [1, 0, 0], "few", zero_based=False, multilabel=True)
    command("fit logistic --data all --test-data few --out m.pt --report r.json")
    right = (torch_ca.load("m.pt").predict(X + 1) == labels * [1, 0, 0]).all(1).mean()
    assert json.loads(Path("r.json").read_text())["test_accuracy"] == pytest.approx(right)
    for flags in ("--alpha-ratio 0.5", "--cv 2", "--validation-data few"):
        command(f"fit svm --data all {flags}", fails="several labels")


def test_every_format_gives_the_standardised_fit(command):
    frame = pd.DataFrame(X, columns=list("abcde")).assign(y=Y)
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    frame.iloc[:, ::-1].drop(columns="y").rename(columns=str.upper).assign(note="text").to_csv(
        "new.tsv", sep="\t", index=False
    )
    np.savez("t.npz", X=X, y=Y)
    np.save("t.npy", frame.to_numpy())
    np.save("y.npy", Y)
    sp.save_npz("s.npz", sp.csr_matrix(X))
    command("convert --data numbers --out folder")
    expected = make_pipeline(StandardScaler(), linear.Lasso(0.1, tol=1e-12)).fit(X, Y).predict(X)
    for data in (
        "numbers",
        "folder",
        "t.npz",
        "t.npy --target -1",
        "s.npz --target y.npy",
        "t.parquet --target y",
        "t.csv --target y",
    ):
        command(f"fit lasso --alpha 0.1 --standardize --out m.pt --data {data}")
        np.testing.assert_allclose(predicted(command, data.split()[0]).astype(float), expected)
    np.testing.assert_allclose(predicted(command, "new.tsv").astype(float), expected)
    assert list(torch_ca.load("m.pt").feature_names_in_) == list("abcde")


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", VARIANTS)
def test_spreadsheet_variants_give_the_clean_table(name, tmp_path):
    (tmp_path / "t.csv").write_bytes(VARIANTS[name])
    table = read_dataset(str(tmp_path / "t.csv"), Communicator(), "price")
    assert (table.layout.names, table.X.dense().tolist(), table.y.tolist()) == (
        ["größe", "weight"],
        [[1.5, -2], [0.25, 3]],
        [10, 20.5],
    )


def read_on(group, path):
    table = read_dataset(path, Communicator(group), "y", labels=True)
    return table.X.dense().tolist(), table.y.tolist()


def test_ranks_share_a_table_and_judge_its_labels_alike(tmp_path, ranks):
    (tmp_path / "t.csv").write_text("a,y\n1,1\n2,1\n3,2\n4,x\n")
    rows, labels = (sum(parts, []) for parts in zip(*ranks(3, read_on, str(tmp_path / "t.csv")), strict=True))
    assert (rows, labels) == ([[1], [2], [3], [4]], ["1", "1", "2", "x"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,y\n1,2\n\n,3\n", "line 4, column 'a': the cell is empty"),
        ("a,y\n1,2\nred,3\n", "line 3, column 'a': 'red' is not a number"),
        ("a,y\n1_0,2\n", "'1_0' is not a number"),
        ("a,y\nNaN,2\n", "line 2, column 'a'"),
        ("a,y\n1,2,3\n", "line 2: more cells"),
        ("a,y\n1,2\n1\n", "line 3, column 'y'"),
        ('a,y\n"1,234",2\n', "--decimal"),
        ("a;y\n1.234;2\n", "--decimal"),
        ("a;y\n1,5;2.5\n", "--decimal"),
        ("a,A,y\n1,2,3\n", "more than one column"),
        (",a,y\n0,1,2\n", "has no name"),
        ("a,b\n1,2\n", "no column named 'y'"),
        ("a,y\n", "no samples"),
    ],
)
def test_doubtful_tables_are_never_misread(command, tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    command("fit ridge --data t.csv --target y --strict", fails=message)


def test_labels_cannot_run_as_formulas(command):
    pd.DataFrame({"a": [-2, -1, 1, 2], "y": ["=1+1", "=1+1", "@x", "@x"]}).to_csv("t.csv", index=False)
    command("fit logistic --data t.csv --target y --out m.pt")
    assert predicted(command, "t.csv").tolist() == ["'=1+1", "'=1+1", "'@x", "'@x"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit lasso --data absent", "no such file"),
        ("fit lasso", "--data"),
        ("fit lasso --data numbers --alpha -1", "alpha must"),
        ("fit lasso --data numbers --s-step 0", "s must"),
        ("fit lasso --data numbers --kernel rbf", "does not apply"),
        ("fit lasso --data numbers --out numbers", "overwritten"),
        ("fit lasso --data numbers --out no/m.pt", "Cannot write"),
        ("fit lasso --data numbers --device cuda:63", "not there"),
        ("fit svm --data numbers", "continuous"),
        ("predict --model numbers --data numbers", "not a torch_ca model"),
        ("plan --shape 9 9 --ranks 4", "cannot time a network"),
        ("plan --shape 9 9 --machine cloud --components 4", "--components is for a kernel model"),
    ],
)
def test_a_mistake_is_one_line(command, line, message):
    command(line, fails=message)


def test_plan_recommends_a_larger_s_on_a_slower_network(command):
    lines = [
        command(f"plan --shape 100000 50000 --density 0.01 --ranks 64 --machine {name}")
        for name in ("exascale", "cloud")
    ]
    fast, slow = (int(text.split("with s = ")[1].split(".")[0]) for text in lines)
    assert 1 < fast < slow


@pytest.mark.parametrize("model", ["kernel-ridge", "kernel-svm"])
def test_plan_prices_a_kernel_model_by_its_centres(command, model):
    plan = f"plan --model {model} --shape 1000000 50 --machine cloud"
    texts = [command(plan + more) for more in (" --components 1000", " --components 2000", "")]
    few, more, all_rows = (float(re.search(r"^ +1 +(\S+) +1.0x", text, re.MULTILINE)[1]) for text in texts)
    assert "on the centres" in texts[0] and 1.9 * few < more < 2.5 * few < all_rows / 10


def test_help_and_import_load_nothing_heavy():
    script = (
        "import sys, torch_ca._cli.main; assert 'torch' not in sys.modules; "
        "torch_ca.AdaBatch, torch_ca.shard, torch_ca.optim"
    )
    run("-c", f"{script}; assert not {{'numba', 'sklearn'}} & set(sys.modules)")
    assert "--alpha-ratio" in run("-m", "torch_ca", "fit", "--help").stdout


def untidy_table():
    """With a category, names, and missing cells; and the design and targets that it should give."""
    colours = np.array(["red", "green", "blue"])[np.arange(60) % 3]
    frame = pd.DataFrame({"name": [f"n{k}" for k in range(60)], "size": X[:, 0], "colour": colours, "y": Y})
    frame = frame.assign(y=Y + 2 * (colours == "red"))
    frame.loc[[3, 8], "size"], frame.loc[5, "y"] = np.nan, np.nan
    design = pd.get_dummies(frame[["size", "colour"]].fillna({"size": frame["size"].mean()})).to_numpy(float)
    return frame, design


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.txt", "t.parquet"])
def test_an_untidy_table_fits_at_the_first_try_and_says_what_was_decided(command, name):
    frame, design = untidy_table()
    frame.to_csv("t.csv", index=False, na_rep="?")
    frame.to_excel("t.xlsx", index=False)
    frame.to_string("t.txt", index=False, na_rep="NA", float_format="%.15g".__mod__)
    frame.to_parquet("t.parquet")
    said = command(f"fit ridge --data {name} --target y --out m.pt")
    assert all(text in said for text in ("colour (3)", "name (names or IDs)", "size (2)", "no target, left out: 1"))
    known = frame.y.notna().to_numpy()
    expected = linear.Ridge().fit(design[known], frame.y[known])
    np.testing.assert_allclose(predicted(command, name).astype(float), expected.predict(design))
    frame.assign(colour="pink").to_csv("new.csv", index=False)
    with pytest.warns(UserWarning, match="pink"):
        values = predicted(command, "new.csv").astype(float)
    np.testing.assert_allclose(values, expected.intercept_ + expected.coef_[0] * design[:, 0])


def test_a_table_with_no_header_keeps_all_its_rows(command):
    table = np.c_[X, Y].round(2)
    table[20, 1] = 4
    np.savetxt("t.data", table, "%g", ",")
    command("fit ridge --data t.data --target 4 --out m.pt")
    features = np.delete(table, 4, 1)
    expected = linear.Ridge().fit(features, table[:, 4]).predict(features)
    np.testing.assert_allclose(predicted(command, "t.data").astype(float), expected)


def test_labels_are_matched_across_spellings(command, tmp_path):
    (tmp_path / "t.csv").write_text("a,y\n-2,low pay\n-1,low\u00a0pay\n1, high\n2,high\n")
    (tmp_path / "u.csv").write_text("a,y\n-2,low pay.\n2,high.\n")
    with pytest.warns(UserWarning, match="'high.' for 'high'"):
        assert "test accuracy      1.0000" in command(
            "fit logistic --data t.csv --target y --test-data u.csv --out m.pt"
        )
    assert torch_ca.load("m.pt").classes_.tolist() == ["high", "low pay"]


def test_stray_words_in_several_columns_are_one_message(command, tmp_path):
    rows = [f"{k},{'tbd' if k == 4 else k},{'<5' if k == 9 else k},{k}" for k in range(30)]
    (tmp_path / "t.csv").write_text("\n".join(["a,b,c,y", *rows]))
    for fault in ("line 6, column 'b': 'tbd'", "line 11, column 'c': '<5'"):
        command("fit ridge --data t.csv --target y", fails=fault)


@pytest.mark.parametrize("twin", ["KÖLN", "Köln.", "Ko\u0308ln", "\uff2böln"])
def test_levels_that_look_alike_are_named(command, tmp_path, twin):
    (tmp_path / "t.csv").write_text(f"town,y\nKöln,1\nOslo,2\n{twin},3\nOslo,4\n", encoding="utf-8")
    said = command("fit ridge --data t.csv --target y")
    first, second = sorted(["Köln", twin])
    assert f"kept apart: {first!r} and {second!r} in town\n" in said and "town (3)" in said


def test_the_summary_prints_on_an_ascii_terminal(command, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    command("fit ridge --data t.csv --target price")
    assert rb"header: gr\xf6\xdfe, weight, price" in terminal.buffer.getvalue()


def test_uneven_columns_get_a_warning(command):
    pd.DataFrame(X * [1e6, 1, 1, 1, 1], columns=list("abcde")).assign(y=Y).to_csv("t.csv", index=False)
    with pytest.warns(UserWarning, match="a spreads by .* --standardize"):
        command("fit lasso --data t.csv --target y")


def test_weight_and_offset_columns_under_torchrun(command, tmp_path):
    frame = untidy_table()[0].dropna().drop(columns="name")
    frame = frame.assign(y=frame.y.abs().round(), w=1 + frame.index % 3, log=np.log(1 + frame.index % 4))
    frame.sort_values("colour").to_csv("t.csv", index=False)
    line = f"fit poisson --data {tmp_path}/t.csv --target y --weight w --offset log --tol 1e-12 --out {tmp_path}/m.pt"
    run("-m", "torch_ca", *line.split(), ranks=2)
    design, exposure = pd.get_dummies(frame[["size", "colour"]]), np.exp(frame.log)
    expected = linear.PoissonRegressor(
        alpha=1e-4 * frame.w.sum() / (frame.w @ exposure), solver="newton-cholesky", tol=1e-12
    )
    expected.fit(design, frame.y / exposure, frame.w * exposure)
    np.testing.assert_allclose(torch_ca.load("m.pt").coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize("model", ["lasso", "svm", "poisson", "kernel-ridge"])
def test_plan_wants_fewer_ranks_for_the_default_solver_on_a_slower_network(command, model):
    rows = 10**6 * (4 if model == "svm" else 1)  # its many merges need more work on each rank to pay for them
    plan = f"plan --model {model} --shape {rows} 50000 --density 0.002 --ranks 8 --plot p.png --machine"
    fast, slow = (
        int(re.search(r"([\d,]+) .*quickest", command(f"{plan} {name}"))[1].replace(",", ""))
        for name in ("exascale", "cloud")
    )
    assert fast >= 256 and (slow < fast or "kernel" in model) and Path("p.png").exists()


def click_parts(folder, rows=600, seed=0):
    random = np.random.default_rng(seed)
    shops = random.integers(0, 12 + seed, rows)
    frame = pd.DataFrame(
        {"id": 10**17 + np.arange(rows), "shop": [f"s{k}" for k in shops], "x": random.normal(size=rows)}
    )
    frame["click"] = (random.random(rows) < shops / 15).astype(int)
    Path(folder).mkdir()
    for k in range(3):
        frame[k * rows // 3 : (k + 1) * rows // 3].to_parquet(f"{folder}/part-{k}.parquet", index=False)
    return frame


@pytest.mark.filterwarnings("ignore:.*training never saw")
def test_from_parts_to_predictions_in_order_on_ranks(command, tmp_path):
    click_parts("old")
    new = click_parts("new", seed=1)
    fit = "fit logistic --target click --ignore id --report r.json"
    said = command(f"{fit} --data old --validation-data new --scoring roc_auc --test-data new --out m.pt")
    model, report = torch_ca.load("m.pt"), json.loads(Path("r.json").read_text())
    chances = model.predict_proba(new)[:, 1]
    assert report["test_roc_auc"] == pytest.approx(roc_auc_score(new.click, chances)) == model.scores_.max()
    assert f"test log loss      {log_loss(new.click, chances):.4f}" in said
    line = f"predict --model {tmp_path}/m.pt --data {tmp_path}/new --keep id --probabilities --out {tmp_path}/p"
    run("-m", "torch_ca", *f"{line}.parquet".split(), ranks=2)
    command(f"{line}.csv")
    for written in (pd.read_parquet("p.parquet"), pd.read_csv("p.csv")):
        assert written.id.tolist() == new.id.tolist() and written["P(1)"].to_numpy() == pytest.approx(chances)
    command(f"{fit} --data old --out m.pt")
    command(f"{fit} --data old --warm-start m.pt --standardize --C 1e6 --out m.pt --tol 1e-9")
    command(f"{fit} --data old --warm-start m.pt --standardize --C 1e6 --tol 1e-3")
    assert json.loads(Path("r.json").read_text())["history"][0]["relative_gap"] < 0.01
    command("export --model m.pt --out m.onnx")
    assert [column.name for column in onnx.load("m.onnx").graph.input] == ["shop", "x"]


@pytest.mark.parametrize("model", ["lasso", "ridge", "kernel-ridge"])
def test_validation_data_chooses_by_any_metric(command, model):
    said = command(f"fit {model} --data numbers --validation-data numbers --scoring neg_mean_absolute_error")
    assert "training neg_mean_absolute_error -0." in said
