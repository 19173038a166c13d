"""pandas, Polars and Arrow frames as tables, and the features that a fit or a model takes from them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyarrow as pa

from .._comm import Communicator
from .._matrix import Shard
from .._matrix.intake import collected, is_lazy
from .._types import Features
from .arrays import from_pandas, plain
from .cells import Spelling
from .columns import Column, Stretch, Table, coded
from .decisions import frame_layout
from .encoding import encode
from .layout import Layout


def names_of(frame: Features) -> list[Any]:
    if is_lazy(frame):
        return list(frame.collect_schema())
    return list(frame.column_names if hasattr(frame, "column_names") else frame.columns)


def _holds_numbers(frame: Features) -> bool:
    """Say whether the frame is a matrix as it stands."""
    if hasattr(frame, "iloc"):
        return all(dtype.kind in "biufc" for dtype in frame.dtypes)
    return hasattr(frame, "dtypes") and all(d.is_integer() or d.is_float() or str(d) == "Boolean" for d in frame.dtypes)


def _pandas_column(name: str, values: Any, for_fit: bool) -> Column:
    if not hasattr(values, "categories"):
        return _arrow_column(name, from_pandas(values))
    if not for_fit and len(values) < len(values.categories):
        return Column(name, from_pandas(values.categories.array.take(values.codes, allow_fill=True)), declared=True)
    return Column(name, coded(from_pandas(values.categories.array), [values.codes]), declared=True, ordered=True)


def _arrow_column(name: str, cells: pa.Array | pa.ChunkedArray) -> Column:
    return Column(name, plain(cells), declared=pa.types.is_dictionary(cells.type))


def _polars_column(series: Any) -> Column:
    if not hasattr(series.dtype, "categories") or str(series.dtype).startswith("Categorical"):
        return _arrow_column(series.name, series.to_arrow())
    codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
    return Column(series.name, coded(series.dtype.categories.to_arrow(), [codes]), declared=True, ordered=True)


def table_of(frame: Features, for_fit: bool = False) -> Table:
    if hasattr(frame, "iloc"):
        columns = [_pandas_column(str(name), series.array, for_fit) for name, series in frame.items()]
    elif hasattr(frame, "get_columns"):
        columns = list(map(_polars_column, frame.get_columns()))
    else:
        columns = list(map(_arrow_column, frame.column_names, frame.columns))
    return Table(columns, [Stretch("X", "row", 0, range(len(frame)))], Spelling(is_loose=False))


def _plain_layout(frame: Features) -> Layout:
    names = list(map(str, names_of(frame)))
    return Layout(names=names, levels=[None] * len(names), fills=[None] * len(names), dates=[False] * len(names))


def _fitted_rows(frame: Features, comm: Communicator, drop_first: bool = False) -> tuple[Features, Layout]:
    if isinstance(frame, Table):
        assert frame._layout is not None
        layout = frame._layout.with_references() if drop_first else frame._layout
        with comm.together() as notes:
            matrix = encode(frame, layout, by_name=True)
            notes.append([frame._layout.names, frame._layout.starts])
        if any(note != notes[0] for note in notes):
            raise ValueError('The ranks have other columns or levels. Read the table with by="rows" on all of them.')
        return matrix, layout
    with comm.together() as notes:
        frame = collected(frame)
        notes.append([list(map(str, names_of(frame))), _holds_numbers(frame)])
    if any(names != notes[0][0] for names, _ in notes):
        raise ValueError("The ranks disagree on the columns of X. Give every rank the same, in the same order.")
    if all(is_matrix for _, is_matrix in notes):
        return frame, _plain_layout(frame)
    with comm.together():
        table = table_of(frame, for_fit=True)
    layout = frame_layout(table, comm)
    layout = layout.with_references() if drop_first else layout
    with comm.together():
        matrix = encode(table, layout, by_name=False)
    return matrix, layout


def features_to_fit(X: Features, drop_first: bool = False) -> tuple[Features, Layout | None]:
    """Encode a frame, a table or a shard of one, with the levels numbered alike on all ranks."""
    if not isinstance(X, Shard):
        return _fitted_rows(X, Communicator(), drop_first)
    comm = Communicator.of(X.group)
    if X.by == "rows":
        local, layout = _fitted_rows(X.local, comm, drop_first)
        return replace(X, local=local), layout
    with comm.together():
        local, layout = _fitted_rows(X.local, Communicator())
        if not layout.is_plain:
            raise ValueError("A data frame with categories or dates must be split by rows, not by columns.")
    return replace(X, local=local), None


def features_by(layout: Layout | None, frame: Features) -> Features:
    """Encode a frame or a table for a model that was fitted with `layout`, or with None to a matrix."""
    if layout is None and isinstance(frame, Table):
        layout = frame._layout
        if layout is None or layout.has_levels:
            raise ValueError(
                "The model was fitted to a matrix, so it does not know the levels of a table's categories."
            )
    if isinstance(frame, Table):
        assert layout is not None
        return encode(frame, layout, by_name=True)
    frame = collected(frame)
    layout = layout or _plain_layout(frame)
    if layout.is_plain and _holds_numbers(frame):
        return frame
    names = names_of(frame)
    is_unnamed = len(names) == len(layout.names) and not any(isinstance(name, str) for name in names)
    return encode(table_of(frame), layout, by_name=layout.by_name and not is_unnamed)
