"""`predict` writes the format that its file's name promises, with a row for each row."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_ca
from torch_ca._cli.main import main

NOTES = ["a\r=1+1", "b;=2", "c\t@d", 'e "f", g', "h\ni", "\r=3", "=4", "-5", "Köln"]
FRAME = pd.DataFrame({"x": np.arange(9.0), "note": NOTES, "lists": [[1]] * 9})


@pytest.fixture
def predict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch_ca.LinearRegression().fit(FRAME[["x"]], 2 * FRAME.x + 0.5).save("m.pt")
    FRAME.to_parquet("t.parquet")
    return lambda flags: main(f"predict --model m.pt --data t.parquet {flags}".split())


@pytest.mark.parametrize("name", ["p.csv", "p.csv.gz", "p.TSV", "p.tsv.xz", "p.json", "p.jsonl.bz2", "p.parquet", "p"])
def test_pandas_reads_the_output_by_its_name(predict, name):
    predict(f"--keep note --out {name}")
    expected = NOTES
    if ".json" in name:
        found = pd.read_json(name, lines=".jsonl" in name)
    elif ".parquet" in name:
        found = pd.read_parquet(name)
    else:
        found = pd.read_csv(name, sep="\t" if ".tsv" in name.lower() else ",")
        expected = [f"'{note}" if note in ("\r=3", "=4") else note for note in NOTES]
    assert found.note.tolist() == expected
    np.testing.assert_allclose(found.prediction, 2 * FRAME.x + 0.5)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_frees_a_formula_from_a_kept_cell(predict, delimiter):
    predict("--keep note --out p.csv")
    with open("p.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter=delimiter))
    assert len(rows) == 10 and not any(cell.lstrip().startswith(("=", "@")) for row in rows for cell in row)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [("p.xlsx", "", "written as .xlsx"), ("p.csv.zip", "", "written as .zip"), ("p.csv", "--keep lists", "'lists'")],
)
def test_what_cannot_be_written_is_refused(predict, capsys, name, flags, message):
    with pytest.raises(SystemExit):
        predict(f"--out {name} {flags}")
    assert message in capsys.readouterr().err and not Path(name).exists()
