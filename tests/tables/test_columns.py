"""One table gives one model, whatever file or frame it comes in; and no column is misread."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn import kernel_ridge, linear_model

import torch_ca
from torch_ca import read_table

WORDS = ["north", "south, east", 'the "west"', "Köln", "two\nlines", "x1"]


def random_table(seed, rows=40):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "amount": random.normal(size=rows).round(6),
            "count": random.integers(-5, 99, rows),
            "region": random.choice(WORDS[: 4 + seed % 2 * 2], rows),
            "postcode": random.choice(["00164", "10115", "80331"], rows),
            "member": random.random(rows) < 0.5,
            "opened": pd.Timestamp("2021-03-01") + pd.to_timedelta(random.integers(0, 900, rows), "h"),
        }
    )
    frame.loc[0, "postcode"] = "00164"
    days = (frame.opened - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    return frame, random.normal(size=rows), pd.get_dummies(frame.assign(opened=days)).to_numpy(float)


def every_form(frame, y, folder):
    whole = frame.assign(y=y)
    whole.to_csv(folder / "a.csv", index=False)
    whole.to_csv(folder / "b.csv.gz", index=False, sep=";", decimal=",")
    whole.to_excel(folder / "c.xlsx", index=False)
    whole.astype({"region": "category"}).to_parquet(folder / "d.parquet.gzip", compression="gzip")
    pl.from_pandas(whole).write_parquet(folder / "e.parquet", row_group_size=7)
    files = [
        read_table(folder / name, "y")[0] for name in ("a.csv", "b.csv.gz", "c.xlsx", "d.parquet.gzip", "e.parquet")
    ]
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    other_unit = frame.astype({"opened": "datetime64[s]", "region": object})
    return files, [frame, other_unit, pl.from_pandas(frame), arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)]


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1000))
def test_every_form_gives_the_same_model_and_predicts_from_every_other(tmp_path, seed):
    frame, y, design = random_table(seed)
    files, frames = every_form(frame, y, tmp_path)
    expected = linear_model.Ridge().fit(design, y).predict(design)
    for X in files + frames:
        torch_ca.Ridge(tol=1e-12).fit(X, y).save(tmp_path / "model")
        model = torch_ca.load(tmp_path / "model")
        for other in files + frames:
            np.testing.assert_allclose(model.predict(other), expected, atol=1e-5)
        np.testing.assert_allclose(model.predict(frame[:1]), expected[:1], atol=1e-5)


def names_from(path, **options):
    X, y = read_table(path, "y", **options)
    return list(torch_ca.Ridge().fit(X, y).coef_names_), "\n".join(X.notes)


def test_long_ids_and_declared_codes_are_exact_levels(tmp_path):
    ids = 10**17 + np.arange(30) % 3
    frame = pd.DataFrame({"id": ids, "zone": pd.Categorical(["10", "20"] * 15), "y": ids % 10 * 1.0})
    frame.to_parquet(tmp_path / "t.parquet")
    model = torch_ca.Ridge(1e-9).fit(*read_table(tmp_path / "t.parquet", "y", categorical="id"))
    assert model.categories_ == [[str(10**17 + k) for k in range(3)], ["10", "20"]]
    np.testing.assert_allclose(model.predict(frame.assign(zone=frame.zone.astype(float))), frame.y, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([" ", *map(str, np.arange(29) * 1.5)], "row 0, column 'a': ' ' is not a number"),
        ([pd.NaT, *pd.date_range("2020", periods=29)], "row 0, column 'a': the cell is empty or NaN"),
        ([None, *["x"] * 29], "row 0, column 'a': the cell is empty or NaN"),
        ([[1, 2]] * 30, "'a' of X holds lists"),
    ],
)
def test_a_frames_fault_names_its_column(column, message):
    with pytest.raises(ValueError, match=message):
        torch_ca.Ridge().fit(pd.DataFrame({"a": column, "b": np.arange(30)}), np.arange(30))


def test_kernel_models_take_categories():
    frame, y, _ = random_table(0)
    frame = frame[["amount", "region"]]
    dense = pd.get_dummies(frame).to_numpy(float)
    expected = kernel_ridge.KernelRidge(kernel="rbf", gamma=0.5).fit(dense, y).predict(dense)
    np.testing.assert_allclose(
        torch_ca.KernelRidge(kernel="rbf", gamma=0.5).fit(frame, y).predict(frame), expected, 1e-4
    )


@pytest.mark.parametrize("code", ["-200", "-200,0", "-200.00"])
def test_a_missing_code_is_known_by_its_value(tmp_path, code):
    (tmp_path / "t.csv").write_text("t;y\n1,5;1\n-200,0;2\n-200;3\n2,5;4\n")
    X, y = read_table(tmp_path / "t.csv", "y", missing=code)
    found = torch_ca.Ridge().fit(X, y).predict(X)
    np.testing.assert_allclose(found, linear_model.Ridge().fit(plain := [[1.5], [2], [2], [2.5]], y).predict(plain))


def test_a_workbooks_numbers_are_never_parsed(tmp_path):
    pd.DataFrame({"a": [1.234, 2.5, 3], "b": [1.234, "2,5", 3], "y": [1.234, 2.5, 3]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    X, y = read_table(tmp_path / "t.xlsx", "y", decimal=",")
    np.testing.assert_allclose(torch_ca.LinearRegression().fit(X, y).coef_, [0.5, 0.5])


def test_partitions_are_columns_and_an_index_is_not(tmp_path):
    frame = pd.DataFrame({"row": np.arange(12) ** 2, "region": ["a b", "c"] * 6, "x": np.arange(12.0), "y": 1.0})
    frame.set_index("row").to_parquet(tmp_path / "sales", partition_cols=["region"])
    for path in (tmp_path / "sales", tmp_path / "sales/*/*.parquet"):
        names, notes = names_from(path)
        assert names == ["x", "region[a b]", "region[c]"] and "index of a data frame: row" in notes


def test_rows_aligned_by_spaces_under_a_header_with_tabs(tmp_path):
    rows = [f'{18 + k}.0   8   {300 + k}.0\t"{name} wagon"' for k, name in enumerate(["ford", "fiat"] * 4)]
    (tmp_path / "t.data").write_text("\n".join(["y\tcylinders\tsize\tname", *rows]))
    assert names_from(tmp_path / "t.data")[0] == ["cylinders", "size", "name[fiat wagon]", "name[ford wagon]"]


def test_totals_units_and_endless_lines_are_named(tmp_path, monkeypatch):
    path = tmp_path / "t.csv"
    path.write_text("a,y\n1,2\n3,5\n4,1\n2,2\n10,10\n")
    with pytest.raises(ValueError, match="last row is the total"):
        read_table(path, "y")
    path.write_text("\n".join(["a,b,y", *(f"{k}.1 mm,{k % 4},{k % 3}" for k in range(30))]))
    assert "remove the units in: a (such as '0.1 mm')" in names_from(path)[1]
    monkeypatch.setattr("torch_ca._tables.delimited.MAX_LINE_BYTES", 2**17)
    path.write_text("a,y\n" + "1,2\n" * 60 + "9" * 2**18 + ",1\n")
    with pytest.raises(ValueError, match="line 62: longer than the limit"):
        read_table(path, "y")


def test_rare_levels_are_pooled_and_new_ones_join_them(tmp_path):
    pd.DataFrame({"a": list("aaabbbcd"), "y": [1, 1, 1, 2, 2, 2, 7, 7]}).to_csv(tmp_path / "t.csv", index=False)
    model = torch_ca.Ridge(1e-9).fit(*read_table(tmp_path / "t.csv", "y", min_count=2))
    assert model.categories_ == [["(rare)", "a", "b"]]
    np.testing.assert_allclose(
        model.predict(pd.DataFrame({"other": 0, "A": ["new", "c", "b", None]})), [7, 7, 2, 1], 1e-6
    )


def test_a_warm_start_keeps_old_levels_when_new_ones_appear():
    random = np.random.default_rng(0)
    codes = random.integers(1, 40, 3000)
    frame = pd.DataFrame({"shop": pd.Series(codes).map("s{:02}".format)})
    y = random.random(3000) < codes / 40
    model = torch_ca.LogisticRegression(warm_start=True, tol=1e-8).fit(frame, y)
    frame.loc[0, "shop"] = "a new one"
    assert model.fit(frame[::-1][1:], y[::-1][1:]).result_.history[0]["relative_gap"] < 1e-2 and model.coef_.size == 40


def fitted_on(group, path):
    X, y = read_table(path, "y", by="rows", group=group, min_count=2)
    model = torch_ca.Ridge(tol=1e-12).fit(X, y)
    return y.tolist(), model.predict(X).tolist(), X.local.notes


@pytest.mark.parametrize("kind", ["parts", "one.parquet", "one.csv", "quoted.csv"])
def test_ranks_read_their_own_shares_and_decide_as_one_process_does(ranks, tmp_path, kind):
    frame, y, _ = random_table(kind == "quoted.csv", 90)
    frame = frame.assign(y=y).sort_values("region")
    frame.loc[frame.index[:3], "amount"] = np.nan
    if kind == "quoted.csv":
        frame["region"] += "\n\n" * 40
    if kind == "parts":
        (tmp_path / kind).mkdir()
        for k, rows in enumerate([slice(0, 50), slice(50, 50), slice(50, 55), slice(55, 90)]):
            frame[rows].to_parquet(tmp_path / kind / f"part-{k}.parquet", index=False)
    elif kind.endswith("csv"):
        frame.to_csv(tmp_path / kind, index=False)
    else:
        frame.to_parquet(tmp_path / kind, index=False, row_group_size=20)
    X, y = read_table(tmp_path / kind, "y", min_count=2)
    targets, predictions, notes = zip(*ranks(3, fitted_on, tmp_path / kind), strict=True)
    assert sum(targets, []) == frame.y.tolist() and notes == (X.notes,) * 3
    assert kind == "quoted.csv" or max(map(len, targets)) < 60
    np.testing.assert_allclose(sum(predictions, []), torch_ca.Ridge(tol=1e-12).fit(X, y).predict(X), atol=1e-5)


def refusal_on(group, path):
    with pytest.raises(ValueError) as caught:
        read_table(path, "y", by="rows", group=group)
    return str(caught.value)


@pytest.mark.parametrize("last", [{"a": ["x"], "y": [1]}, {"y": [1]}, {"a": [datetime.date.today()], "y": [1]}, None])
def test_a_bad_part_is_named_on_every_rank(ranks, tmp_path, last):
    pq.write_table(pa.table({"a": [1.0], "y": [1]}), tmp_path / "0.parquet")
    if last is None:
        Path(tmp_path, "1.parquet").write_bytes(Path(tmp_path, "0.parquet").read_bytes()[:-9])
    else:
        pq.write_table(pa.table(last), tmp_path / "1.parquet")
    first, second = ranks(2, refusal_on, tmp_path)
    assert first == second and "1.parquet" in first


@pytest.mark.parametrize("day", ["0{}/02/2024", "{}.2.2024", "{} Feb 2024", "February {}, 2024"])
def test_dates_in_a_local_form_are_named(day, tmp_path):
    pd.DataFrame({"sold": [day.format(k) for k in (1, 2, 3)], "shop": list("aba"), "y": [1, 2, 4]}).to_csv(
        tmp_path / "t.csv", index=False
    )
    notes = read_table(tmp_path / "t.csv", "y")[0].notes
    assert "dates that are levels, since they are not written as 2024-12-31 is: sold" in notes


def test_a_column_is_never_left_out_in_silence(tmp_path, recwarn):
    path = tmp_path / "t.csv"
    path.write_text("\n".join(["sold,size,y", *(f"{day}/03/2024,{day % 5},{day % 3}" for day in range(1, 29))]))
    assert read_table(path, "y", ignore=["sold"])[0].shape == (28, 1) and not recwarn
    with pytest.warns(UserWarning, match=r"Left out: sold \(dates that are not written as 2024-12-31"):
        assert read_table(path, "y")[0].shape == (28, 1)
