"""Reading tables: beside pyarrow, as the table grows, and for one row."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
from common import header, peak_above, row, run_parts, timed

import torch_ca


def text_log(rows: int, columns: int, levels: int) -> pa.Table:
    """Text columns of up to `levels` levels, and a target."""
    random = np.random.default_rng(5)
    names = pa.array(np.char.add("v", random.permutation(levels).astype(str)))
    sizes = np.geomspace(10, levels, columns).astype(int)
    fields = {f"field {k}": names.take(random.integers(size, size=rows)) for k, size in enumerate(sizes)}
    return pa.table(fields | {"y": random.integers(2, size=rows)})


def read(path: Path, columns: int) -> Any:
    return torch_ca.read_table(path, "y", categorical=[f"field {k}" for k in range(columns)])


def reading(_: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.parquet")
        header("Parquet: rows × columns, levels", "read_table (s)", "extra MB")
        pq.write_table(text_log(100, 10, 20), path)
        read(path, 10)
        for rows, columns, levels in [
            (500_000, 10, 20_000),
            (5_000_000, 10, 20_000),
            (500_000, 100, 20_000),
            (500_000, 10, 200_000),
        ]:
            pq.write_table(text_log(rows, columns, levels), path)
            pa.default_memory_pool().release_unused()
            extra, seconds = peak_above(partial(read, path, columns))[:2]
            row(f"{rows:,} × {columns}, {levels:,}", seconds, extra / 1e6)

        header("job", "torch_ca", "pyarrow", "ratio")
        path = Path(folder, "log.csv")
        arrow_csv.write_csv(text_log(3_000_000, 12, 50_000), path, arrow_csv.WriteOptions(quoting_style="none"))
        ours = timed(partial(read, path, 12), 2)[0]
        theirs = timed(partial(arrow_csv.read_csv, path), 2)[0]
        row("a CSV of 3,000,000 × 12 (s)", ours, theirs, ours / theirs)

    frame = text_log(200_000, 12, 30_000).to_pandas()
    y = frame.pop("y")
    model = torch_ca.LogisticRegression(C=0.01).fit(frame, y)
    seconds = timed(partial(model.predict, frame[:1]), 50)[0]
    row(f"predicting one row of a frame, with {model.coef_.size:,} levels (ms)", 1e3 * seconds, "", "")


if __name__ == "__main__":
    run_parts(__doc__, {"tables": reading})
