"""Predictions as CSV."""

import csv
import io
from typing import Any

import numpy as np

from .._storage.archive import replacing
from .._types import PathLike


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n"))
    return f"'{cell}" if risky else cell


def write_csv(path: PathLike | None, columns: dict[str, np.ndarray]) -> None:
    """To `path`, or to standard output."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(zip(*(map(_inert, column.tolist()) for column in columns.values()), strict=True))
    if path is None:
        print(text.getvalue(), end="")
        return
    with replacing(path) as file:
        file.write(text.getvalue().encode())
