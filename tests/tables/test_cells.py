"""Typed cells keep their value, and other programs' ways of writing a table are read."""

import datetime
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn import linear_model

import torch_ca
from torch_ca import read_table
from torch_ca._cli.main import main
from torch_ca._comm import Communicator
from torch_ca._tables.datasets import read_dataset

VALUES = np.random.default_rng(0).normal(size=(31, 3)).round(5)


def matrix_in(path, target="y", **options):
    data = read_dataset(str(path), Communicator(), target, **options)
    return data.X.dense().numpy(), data.y


def test_a_word_for_missing_is_a_level_in_parquet_unless_it_stands_among_numbers(tmp_path):
    words = ["?", "NA", "ZA", "null", None, "none given"]
    frame = pd.DataFrame({"land": words * 3, "size": ["1.5", "NA", "2.5"] * 6, "y": [1.0, 2, 3, 4, 5, 5] * 3})
    frame.to_parquet(tmp_path / "t.parquet")
    X, y = read_table(tmp_path / "t.parquet", "y", missing="none given")
    model = torch_ca.Ridge(1e-9).fit(X, y)
    assert model.categories_ == [["(missing)", "?", "NA", "ZA", "null"], None]
    np.testing.assert_allclose([model.predict(X), model.predict(frame)], [y, y], atol=1e-5)


def test_na_is_a_class_in_parquet(tmp_path, capsys):
    pd.DataFrame({"x": [-2, -1, 1, 2, 3, 0], "y": ["NA", "NA", "EU", "EU", "NA", None]}).to_parquet(
        path := tmp_path / "t.pq"
    )
    assert read_table(path, "y")[1].tolist() == ["NA", "NA", "EU", "EU", "NA"]
    main(f"fit logistic --data {path} --test-data {path} --target y".split())
    assert "rows with no target, not scored: 1" in capsys.readouterr().out


def test_sparks_far_dates_keep_their_day(tmp_path):
    moments = [datetime.datetime(1, 1, 1), datetime.datetime(2020, 5, 6, 12), datetime.datetime(9999, 12, 31)]
    table = pa.table({"ends": moments, "y": [1, 2, 4]})
    pq.write_table(table, tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    days = [(moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(1) for moment in moments]
    assert matrix_in(tmp_path / "t.parquet")[0][:, 0].tolist() == days


@pytest.mark.parametrize("frequency", ["M", "W", "Q", "h"])
def test_periods_and_intervals_are_in_parquet_what_they_are_in_a_frame(tmp_path, frequency):
    periods = pd.period_range("2020-01", periods=31, freq=frequency)
    frame = pd.DataFrame({"when": periods, "bin": pd.interval_range(0, 3)[np.arange(31) % 3], "y": VALUES[:, 0]})
    frame.to_parquet(tmp_path / "t.parquet")
    days = (periods.start_time - pd.Timestamp("1970")) / pd.Timedelta(days=1)
    np.testing.assert_allclose(matrix_in(tmp_path / "t.parquet")[0], np.c_[days, np.eye(3)[np.arange(31) % 3]])
    X, y = read_table(tmp_path / "t.parquet", "y")
    model = torch_ca.Ridge().fit(X, y)
    for other in (frame, pq.read_table(tmp_path / "t.parquet")):
        np.testing.assert_allclose(model.predict(other), model.predict(X))


@pytest.mark.filterwarnings("error:.*never saw")
@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(16)])
def test_bytes_are_levels_or_are_left_out_as_ids(tmp_path, kind):
    digests = [uuid.uuid5(uuid.NAMESPACE_OID, str(k)).bytes for k in range(31)]
    table = pa.table(
        {"id": pa.array(digests, kind), "key": pa.array((digests[:2] * 16)[:31], kind), "y": np.arange(31) % 2}
    )
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=7)
    with pytest.warns(UserWarning, match=r"id \(names or IDs\)"):
        X, y = read_table(tmp_path / "t.parquet", "y")
    np.testing.assert_allclose(torch_ca.Ridge(1e-9).fit(X, y).predict(table), y, atol=1e-6)


def test_vectors_are_named_when_they_are_the_only_feature(tmp_path):
    pq.write_table(pa.table({"assembled": [{"values": [1.0]}] * 2, "y": [1, 2]}), tmp_path / "t.parquet")
    with pytest.raises(ValueError, match=r"assembled \(lists or records\)"):
        matrix_in(tmp_path / "t.parquet")


@pytest.mark.parametrize("kinds", [(pa.duration("s"), pa.duration("ns")), (pa.time32("ms"), pa.time64("ns"))])
def test_parts_may_count_time_in_other_units(tmp_path, kinds):
    for k, kind in enumerate(kinds):
        noon = datetime.timedelta(hours=12) if pa.types.is_duration(kind) else datetime.time(12)
        pq.write_table(pa.table({"took": pa.array([noon], kind), "y": [k]}), tmp_path / f"{k}.parquet")
    assert matrix_in(tmp_path)[0].tolist() == [[0.5], [0.5]]
    pq.write_table(pa.table({"took": [43200], "y": [2]}), tmp_path / "2.parquet")
    with pytest.raises(ValueError, match="2.parquet has numbers in column 'took', where .* has durations"):
        matrix_in(tmp_path)


@pytest.mark.parametrize(
    "form", ["{0:%Y/%m/%d %H:%M:%S}", "{0.year}/{0.month}/{0.day} {0.hour}:00", "{0:%Y.%m.%d %H:%M}"]
)
def test_dates_that_begin_with_the_year_are_read(tmp_path, form):
    moments = pd.date_range("2024-09-25", periods=31, freq="31h")
    pd.DataFrame({"sold": map(form.format, moments), "y": VALUES[:, 0]}).to_csv(tmp_path / "t.csv", index=False)
    days = (moments - pd.Timestamp("1970")) / pd.Timedelta(days=1)
    np.testing.assert_allclose(matrix_in(tmp_path / "t.csv")[0][:, 0], days, rtol=1e-14)


@pytest.mark.parametrize("right", [True, False])
def test_bins_match_whether_their_edges_are_whole_or_floats(right):
    frames = [pd.DataFrame({"age": pd.cut([-5, 5, 50] * 4, [-10, 0, 10, top], right=right)}) for top in (100, 100.0)]
    y = [1.0, 5.0, 2.0] * 4
    for trained, later in (frames, frames[::-1]):
        np.testing.assert_allclose(torch_ca.Ridge(1e-9).fit(trained, y).predict(later), y, atol=1e-6)


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize("label", ["{}", '"{}"', '"car {}"'])
def test_rs_row_names_shift_no_column(tmp_path, delimiter, label):
    rows = [['"a"', '"b"', '"y"'], *([label.format(k), *map(str, row)] for k, row in enumerate(VALUES, 1))]
    (path := tmp_path / "t.txt").write_text("\n".join(map(delimiter.join, rows)))
    np.testing.assert_array_equal(np.c_[matrix_in(path)], VALUES)
    with pytest.warns(UserWarning, match="no name"):
        assert read_table(path)[0].shape == (31, 3)


@pytest.mark.parametrize("form", ["{2},{0} {1}", "({2},[{0},{1}])"])
def test_mllibs_labelled_points_are_read(tmp_path, form):
    (tmp_path / "t.data").write_text("\n".join(form.format(*row) for row in VALUES))
    np.testing.assert_array_equal(np.c_[matrix_in(tmp_path / "t.data", "0")], VALUES)


@pytest.mark.parametrize("columns", [["a", "b"], ["a", "shop"]])
def test_a_lazy_frame_is_a_frame(columns):
    frame = pl.DataFrame({"a": VALUES[:, 0], "b": VALUES[:, 1], "shop": list("xyz" * 11)[:31]}).select(columns)
    design = pd.get_dummies(frame.to_pandas()).to_numpy(float)
    model = torch_ca.Ridge().fit(frame.lazy(), VALUES[:, 2])
    expected = linear_model.Ridge().fit(design, VALUES[:, 2]).predict(design)
    np.testing.assert_allclose(model.predict(frame.lazy()), expected, atol=1e-6)
    assert model.feature_names_in_.tolist() == columns
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.lazy().select(columns[::-1]))


def test_bfloat16_in_numpy_is_fitted():
    X = VALUES[:, :2].astype(pytest.importorskip("ml_dtypes").bfloat16)
    expected = linear_model.Ridge().fit(X.astype(float), VALUES[:, 2]).coef_
    np.testing.assert_allclose(torch_ca.Ridge().fit(X, VALUES[:, 2]).coef_, expected, atol=1e-4)
