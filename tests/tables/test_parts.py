"""Every row and column of a data set's parts is read or named, on a disk and behind a URL."""

import gzip
import io
import warnings
from contextlib import contextmanager
from unittest import mock

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from sklearn import linear_model

import torch_ca
from torch_ca import read_table
from torch_ca._cli.main import main

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(61, 3)).round(6), columns=["a", "b", "y"])


def stored(name, frame):
    if name.endswith(".parquet"):
        return frame.to_parquet(index=False)
    if name.endswith(".xlsx"):
        frame.to_excel(sink := io.BytesIO(), index=False)
        return sink.getvalue()
    text = frame.to_csv(index=False).encode()
    return gzip.compress(text) if name.endswith(".gz") else text


def write(root, parts):
    for name, content in parts.items():
        scheme = "memory" if str(root).startswith("memory://") else "file"
        data = content if isinstance(content, bytes) else stored(name, content)
        fsspec.filesystem(scheme, auto_mkdir=True).pipe_file(f"{root}/{name}", data)


@contextmanager
def in_memory(parts):
    write("memory://bucket/log", parts)
    try:
        yield "memory://bucket/log"
    finally:
        fsspec.filesystem("memory").rm("/bucket", recursive=True)


@pytest.fixture(params=["absolute", "relative", "file://", "memory://", "arrow"])
def root(request, tmp_path, monkeypatch):
    if request.param == "memory://":
        with in_memory({"_SUCCESS": b""}) as url:
            yield url
        return
    (folder := tmp_path / "run=[1]").mkdir()  # neither a partition nor a pattern
    monkeypatch.chdir(folder)
    if request.param == "arrow":  # as for a store whose fsspec driver is not installed
        monkeypatch.setattr("fsspec.core.url_to_fs", mock.Mock(side_effect=ImportError("no driver")))
    yield {"absolute": f"{tmp_path}/log", "relative": "log"}.get(request.param, f"file://{tmp_path}/log")


def assert_fits_as(source, design, y):
    X, found = read_table(source, "y")
    np.testing.assert_allclose(found, y)
    expected = linear_model.Ridge().fit(design, y).predict(design)
    np.testing.assert_allclose(torch_ca.Ridge(tol=1e-12).fit(X, found).predict(X), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [".parquet", ".csv", ".csv.gz", ".xlsx"])
def test_subfolders_and_partitions_are_read_and_hidden_or_blank_files_are_not(root, kind):
    parts = {
        f"_shop=NA/a{kind}": FRAME[:0],
        f"_shop=NA/late/part-2{kind}": FRAME[:20],
        f"_shop=NA/late/part-10{kind}": FRAME[20:27][["y", "b", "a"]],
        f"_shop=Z%2FA/part{kind}": FRAME[27:50],
        f"_shop=__HIVE_DEFAULT_PARTITION__/part{kind}": FRAME[50:],
        "_shop=A/blank.csv": b"",
        "_shop=A/blank.csv.gz": gzip.compress(b"\n"),
        f"_temporary/0/part{kind}": FRAME,
        f"_shop=NA/.ipynb_checkpoints/part{kind}": FRAME,
        "_shop=NA/.part.crc": b"\0",
    }
    write(root, parts)
    design = np.c_[FRAME[["a", "b"]], np.eye(3).repeat([27, 23, 11], 0)]
    for source in (root, f"{root}/*", f"{root}/**/*{kind}"):
        assert_fits_as(source, design, FRAME.y)
    assert_fits_as(f"{root}/_temporary/0/part{kind}", FRAME[["a", "b"]], FRAME.y)


@pytest.mark.parametrize("kind", [".parquet", ".csv"])
@pytest.mark.parametrize("lacking", [0, 1])
def test_a_column_that_a_part_lacks_is_missing_there_and_named(tmp_path, kind, lacking):
    halves = [FRAME[:10], FRAME[10:]]
    filled = FRAME.assign(b=FRAME.b.drop(halves[lacking].index)).fillna({"b": halves[1 - lacking].b.mean()})
    halves[lacking] = halves[lacking].drop(columns="b")
    write(tmp_path, {f"part-{k}{kind}": half for k, half in enumerate(halves)})
    with pytest.warns(UserWarning, match=rf"b \(not in .*part-{lacking}"):
        assert_fits_as(tmp_path, filled[["a", "b"]], FRAME.y)
    with warnings.catch_warnings(action="error"):
        assert read_table(tmp_path, "y", ignore="b")[0].shape == (61, 1)


@pytest.mark.parametrize(
    ("first", "second", "target"),
    [
        (FRAME, FRAME.drop(columns="y"), "y"),
        (FRAME.drop(columns="y"), FRAME, "y"),
        (FRAME, b"1,2,3\n4,5,6\n", None),
        (b"1,2,3\n4,5,6\n", b"1,2,3,4\n5,6,7,8\n", -1),
        (FRAME, FRAME.assign(c=1.5), -1),
    ],
)
def test_a_part_that_would_lose_or_move_the_target_is_refused(tmp_path, first, second, target):
    write(tmp_path, {"0.csv": first, "1.csv": second})
    with pytest.raises(ValueError, match=r"[01]\.csv (lacks|has no column)"):
        read_table(tmp_path, target)


@pytest.mark.parametrize("pattern", ["", "*/*.csv"])
def test_a_broken_link_is_named_and_a_sound_one_is_followed(tmp_path, pattern):
    write(tmp_path, {"log/a/part-0.csv": FRAME[:9], "store/part-1.csv": FRAME[9:]})
    (tmp_path / "log/b").symlink_to(tmp_path / "store")
    (tmp_path / "log/a/.lock").symlink_to("nowhere")
    assert_fits_as(tmp_path / "log" / pattern, FRAME[["a", "b"]], FRAME.y)
    (tmp_path / "store/part-2.csv").symlink_to("nowhere")
    with pytest.raises(FileNotFoundError, match="part-2.csv is a broken link"):
        read_table(tmp_path / "log" / pattern, "y")


def test_a_delta_table_is_never_taken_for_plain_parts(root):
    write(root, {"t/day=1/a.parquet": FRAME, "t/_delta_log/0.json": b"{}"})
    for source in (root, f"{root}/t", f"{root}/t/day=1"):
        with pytest.raises(ValueError, match="Delta table"):
            read_table(source, "y")
    with pytest.warns(UserWarning, match="Delta table"):
        assert len(read_table(f"{root}/t/*/*.parquet", "y")[0]) == 61


def opened_on(group, parts):
    opened = set()

    def watched(self, path, *arguments, plain_open=MemoryFileSystem._open, **options):
        opened.add(path.rpartition("/")[2])
        return plain_open(self, path, *arguments, **options)

    with in_memory(parts) as url, mock.patch.object(MemoryFileSystem, "_open", watched):
        try:
            if "0.svm" in parts:
                return None, torch_ca.read_libsvm(url, "rows", group=group)[1].tolist(), opened
            X, y = read_table(url, "y", by="rows", group=group)
        except ValueError as error:
            return str(error)
    return torch_ca.Ridge(tol=1e-12).fit(X, y).coef_, y.tolist(), opened


@pytest.mark.parametrize("kind", [".parquet", ".csv"])
def test_each_rank_opens_only_its_own_parts_of_a_url(ranks, kind):
    parts = {f"{k}{kind}": FRAME[10 * k : 10 * k + 10] for k in range(6)}
    coefficients, targets, opened = zip(*ranks(3, opened_on, parts), strict=True)
    assert list(opened) == [{f"{k}{kind}", f"{k + 1}{kind}"} for k in (0, 2, 4)]
    assert sum(targets, []) == FRAME.y[:60].tolist()
    np.testing.assert_allclose(coefficients[2], linear_model.Ridge().fit(FRAME[["a", "b"]][:60], FRAME.y[:60]).coef_)


def test_each_rank_opens_only_its_own_libsvm_parts(ranks):
    found = ranks(2, opened_on, {f"{k}.svm": gzip.compress(f"{k} 1:1\n".encode()) for k in range(4)})
    assert [part[1:] for part in found] == [([0, 1], {"0.svm", "1.svm"}), ([2, 3], {"2.svm", "3.svm"})]


def test_ranks_agree_on_a_column_and_a_level_that_one_of_them_has(ranks):
    parts = {"shop=NA/0.parquet": FRAME[:30].drop(columns="b"), "shop=ZA/1.parquet": FRAME[30:]}
    design = np.c_[FRAME.a, np.eye(2).repeat([30, 31], 0), FRAME.b.where(FRAME.index >= 30, FRAME.b[30:].mean())]
    for coefficients, *_ in ranks(3, opened_on, parts):
        np.testing.assert_allclose(coefficients, linear_model.Ridge().fit(design, FRAME.y).coef_, atol=1e-6)


def test_a_fault_behind_a_url_has_its_line_on_every_rank(ranks):
    (message,) = set(ranks(2, opened_on, {"t.csv": stored("t.csv", FRAME) + b"1,oops,2\n"}))
    assert "memory://bucket/log/t.csv, line 63, column 'b': 'oops'" in message


@pytest.mark.parametrize("data", ["t.parquet --target y", "t.npy --target -1", "t.svm"])
def test_the_command_takes_urls(data, tmp_path):
    np.save(array := io.BytesIO(), FRAME.to_numpy())
    lines = "".join(f"{y} 1:{a} 2:{b}\n" for a, b, y in FRAME.to_numpy())
    with in_memory({"t.parquet": FRAME, "t.npy": array.getvalue(), "t.svm": lines.encode()}) as url:
        source = f"{url}/{data.split()[0]}"
        main(f"fit ridge --alpha 1 --data {url}/{data} --test-data {source} --out {tmp_path}/m.pt".split())
        main(f"predict --model {tmp_path}/m.pt --data {source} --out {tmp_path}/p.csv".split())
    expected = linear_model.Ridge().fit(FRAME[["a", "b"]], FRAME.y).predict(FRAME[["a", "b"]])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").prediction, expected, atol=1e-6)


def test_an_unknown_scheme_and_an_absent_url_are_named():
    with pytest.raises(ValueError, match="nosuch://a cannot be opened"):
        read_table("nosuch://a", "y")
    with pytest.raises(FileNotFoundError, match="memory://absent: no such file"):
        read_table("memory://absent", "y")
