"""The LIBSVM reader."""

import bz2
import gzip
import lzma
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from support import run

import torch_ca
from torch_ca._cli.main import main
from torch_ca._tables import text
from torch_ca._tables.libsvm import parsed_rows
from torch_ca._tables.libsvm_parser import parse

CLEAN = "1 1:0.001 3:-2.5\n-1\n1 2:1 4:7\n"
MATRIX = [[0.001, 0, -2.5, 0], [0, 0, 0, 0], [0, 1, 0, 7]]
VARIANTS = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank-lines": f"\n{CLEAN}\n".encode(),
    "no-newline": CLEAN.strip().encode(),
    "tabs": CLEAN.replace(" ", " \t ").encode(),
    "comments": "# é 1:2\n+1 qid:3 3:-25e-1 1:1E-3#x\n-1.0 # y\n1. 4:+7 2:1.0\n".encode(),
    "from-zero": b"1 0:.001 2:-2.5\n-1\n1 1:1 3:7\n",
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


def read_on(group, path, by):
    X, y = torch_ca.read_libsvm(path, by, group=group)
    return X.local.to_dense().numpy(), y.numpy()


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_matrix_alone_and_on_ranks(name, tmp_path, ranks):
    (path := tmp_path / "data").write_bytes(VARIANTS[name])
    X, y = torch_ca.read_libsvm(path)
    assert (X.to_dense().tolist(), y.tolist()) == (MATRIX, [1, -1, 1])
    assert np.vstack([X for X, _ in ranks(4, read_on, path, "rows")]).tolist() == MATRIX
    parts = ranks(2, read_on, path, "columns")
    assert np.hstack([X for X, _ in parts]).tolist() == MATRIX and parts[1][1].tolist() == [1, -1, 1]


def test_parts_come_in_natural_order_and_a_test_file_is_padded(tmp_path, ranks):
    for name, line in zip(("part-2", "part-9", "part-10", "_SUCCESS"), [*CLEAN.splitlines(), "done"], strict=True):
        (tmp_path / name).write_text(line)
    for source in (tmp_path, tmp_path / "part-*"):
        assert np.vstack([X for X, _ in ranks(3, read_on, source, "rows")]).tolist() == MATRIX
    assert torch_ca.read_libsvm(tmp_path / "part-2", n_features=4)[0].to_dense().tolist() == MATRIX[:1]


def error_on(group, path):
    with pytest.raises(ValueError) as caught:
        torch_ca.read_libsvm(path, "rows", group=group)
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 7:1 2:1 7:2", "feature 7 appears twice"),
        ("1 3:", "'3:' is missing"),
        ("1 3:abc", "'3:abc'"),
        ("1 3:nan", "not a finite"),
        ("1 3:1e999", "too large"),
        ("nan 3:1", "label"),
        ("1 -3:1", "not index:value"),
        ("1 99999999999:1", "limit of 2,147,483,646"),
    ],
)
def test_errors_give_file_line_and_cause_on_every_rank(line, cause, tmp_path, ranks):
    (path := tmp_path / "train.svm").write_text(CLEAN * 3 + line)
    (message,) = set(ranks(2, error_on, path))
    assert f"{path}, line 10: " in message and cause in message


def test_archives_that_are_cut_off_and_sizes_that_cannot_fit_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "data"
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 2**20)
    monkeypatch.setattr("torch_ca._memory.memory_limit", lambda *_: 2**32)
    cases = [(VARIANTS[name][:-9], "cut off") for name in ("gzip", "bz2", "lzma")]
    for content, message in [
        *cases,
        (b"", "no samples"),
        (b"1 2000000000:1", "limit here is 4.0 GiB"),
        (b"1\n1" + b" " * 2**22, "line 2: longer than the limit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            torch_ca.read_libsvm(path)


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 9), st.just(5)),
        elements=st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False),
    ),
    st.integers(1, 12),
    st.integers(3, 99),
)
def test_any_matrix_comes_back_for_any_split_into_ranks(tmp_path_factory, table, count, chunk):
    path = tmp_path_factory.mktemp("data") / "data"
    path.write_text(
        "".join(
            f"{row[0]!r} " + " ".join(f"{j}:{v!r}" for j, v in enumerate(row) if j and v) + "\n"
            for row in table.tolist()
        )
    )
    with mock.patch.object(text, "CHUNK_BYTES", chunk):
        pieces = [rows for rank in range(count) for rows in parsed_rows(path, rank, count)]
    labels, counts, indices, values = map(np.concatenate, zip(*pieces, strict=True))
    found = np.c_[labels, np.zeros((len(labels), 4))]
    found[np.arange(len(labels)).repeat(counts), indices] = values
    np.testing.assert_array_equal(found, table)


def test_numbers_round_as_python_rounds_them():
    random = np.random.default_rng(0)
    numbers = random.normal(size=30_000) * 10.0 ** random.integers(-70, 70, 30_000)
    words = [f"{number:.{k % 22}e}" for k, number in enumerate(numbers)] + [
        "9007199254740993",
        "4503599627370497.5",
        "5e-324",
        "-0.0",
    ]
    assert parse("\n".join(words).encode()).labels.tolist() == [float(word) for word in words]


def test_arbitrary_bytes_give_a_matrix_or_a_clear_error_with_bounds_checks_on():
    matrices, errors = map(int, run("tests/fuzz_libsvm.py", env={"NUMBA_BOUNDSCHECK": "1"}).stdout.split())
    assert matrices > 100 < errors


@pytest.mark.parametrize("name", ["a9a.t", "cpusmall", "w8a", "leu.gz"])
def test_real_files_have_scikit_learns_values(real_data, name):
    import os

    expected, labels = real_data(name)
    X, y = torch_ca.read_libsvm(os.path.join(os.environ["TORCH_CA_DATA"], name))
    assert (X.to_dense().numpy() == expected.toarray()).all() and (y.numpy() == labels).all()


def tags_on(group, path, by):
    return torch_ca.read_libsvm(path, by, group=group, multilabel=True)[1].numpy()


def test_lines_with_several_labels_give_scikit_learns_matrix_and_model(tmp_path, ranks, monkeypatch):
    random = np.random.default_rng(0)
    X = random.normal(size=(101, 3))
    tags = (X + random.normal(size=X.shape) > 0).astype(int)
    dump_svmlight_file(X, tags, path := f"{tmp_path}/t.svm", zero_based=False, multilabel=True)
    monkeypatch.setattr(text, "CHUNK_BYTES", 500)
    rows, found = torch_ca.read_libsvm(path, n_labels=4)
    np.testing.assert_allclose(np.c_[rows.to_dense(), found], np.c_[X, tags, np.zeros(101)])
    np.testing.assert_array_equal(np.vstack(ranks(3, tags_on, path, "rows")), tags)
    np.testing.assert_array_equal(ranks(2, tags_on, path, "columns")[1], tags)
    with pytest.raises(ValueError, match="multilabel=True"):
        torch_ca.read_libsvm(path)
    main(f"fit logistic --data {path} --test-data {path} --tol 1e-10 --out {tmp_path}/m.pt".split())
    expected = OneVsRestClassifier(LogisticRegression(tol=1e-10)).fit(X, tags).predict_proba(X)
    np.testing.assert_allclose(torch_ca.load(tmp_path / "m.pt").predict_proba(X), expected, atol=1e-4)


@pytest.mark.parametrize(("model", "line"), [("logistic", "1:2"), ("ridge", "1,5 1:2")])
def test_a_lost_label_or_a_decimal_comma_is_not_taken_for_many_labels(tmp_path, capsys, model, line):
    (tmp_path / "t.svm").write_text(f"0 1:1\n1 1:3\n{line}\n")
    with pytest.raises(SystemExit):
        main(f"fit {model} --data {tmp_path}/t.svm".split())
    assert "t.svm, line 3: the line has" in capsys.readouterr().err
