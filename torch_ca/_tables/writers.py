"""Write tables, a batch at a time, in the format that a file's name asks for."""

import bz2
import gzip
import json
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from .._storage.archive import replacing
from .._types import PathLike
from .cells import TEXT, family, is_text, matches, text_of

Write = Callable[[pa.Table], None]

_FORMULA = r"^(\s*[-=+@]|[\t\r\n])"
_NUMBER = r"^\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*$"
_NEEDS_QUOTES = r'[",;\t\r\n]'  # a spreadsheet may split at any of these, whatever the file's delimiter
_ARCHIVES: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", fileobj=file),  # with no name, or it would store the temporary one
    ".bz2": lambda file: bz2.open(file, "wb"),  # noqa: SIM115
    ".xz": lambda file: lzma.open(file, "wb"),  # noqa: SIM115
}
# Names that promise another format. Any other name, such as .txt or /dev/stdout, gets CSV.
_NOT_WRITTEN = (
    ".xlsx .xlsm .xls .ods .feather .arrow .ipc .orc .avro .npy .npz .pkl .pickle .pt .h5 .hdf5 .mat .rds .dta .sav "
    ".db .sqlite .xml .html .yaml .zip .zst .lz4 .7z .tar .tgz"
)


def _inert(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_risky = matches(cells, _FORMULA) & ~matches(cells, _NUMBER)
    return pc.if_else(pa.array(is_risky), pc.utf8_replace_slice(cells, 0, 0, "'"), cells) if is_risky.any() else cells


def _joined(*texts: pa.Array | str, between: str = "") -> pa.Array:
    """Join texts row by row, with a missing cell left blank."""
    parts = [pa.scalar(text, TEXT) if isinstance(text, str) else text for text in (*texts, between)]
    return pc.binary_join_element_wise(*parts, null_handling="replace")


def _as_written(cells: pa.Array) -> pa.Array:
    if pa.types.is_floating(cells.type):  # a whole one keeps its point, so that it is read back as a float
        return pc.replace_substring_regex(cells.cast(TEXT), r"^(-?\d+)$", r"\1.0")
    if not is_text(cells.type):
        return text_of(cells)
    texts = _inert(cells.cast(TEXT))
    quoted = _joined('"', pc.replace_substring(texts, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(texts, _NEEDS_QUOTES), quoted, texts)


@contextmanager
def _delimited(file: Any, schema: pa.Schema, delimiter: str = ",") -> Iterator[Write]:
    """Write CSV or its kin. Arrow's own writer would quote every cell as soon as one needs it."""
    for field in schema:
        if family(field.type) == "nested values":
            raise ValueError(f"Column {field.name!r} holds lists or records, so write Parquet or JSON to keep it.")

    def write_rows(columns: list[pa.Array]) -> None:
        text = "\n".join([*_joined(*map(_as_written, columns), between=delimiter).to_pylist(), ""])
        sys.stdout.write(text) if file is None else file.write(text.encode())

    write_rows([pa.array([name]) for name in schema.names])
    yield lambda table: write_rows([cells.combine_chunks() for cells in table.columns])


def _records(table: pa.Table) -> list[bytes]:
    """Encode each row as JSON, which has no NaN or infinity, so those are null. Dates and decimals are text."""
    for k, cells in enumerate(table.columns):
        if pa.types.is_floating(cells.type):
            table = table.set_column(k, table.field(k), pc.if_else(pc.is_finite(cells), cells, None))
    encoder = json.JSONEncoder(ensure_ascii=False, default=str)
    return [encoder.encode(row).encode() for row in table.to_pylist()]


@contextmanager
def _json_lines(file: Any, schema: pa.Schema) -> Iterator[Write]:
    yield lambda table: file.write(b"\n".join([*_records(table), b""]))


@contextmanager
def _json_array(file: Any, schema: pa.Schema) -> Iterator[Write]:
    separator = b"\n"

    def write(table: pa.Table) -> None:
        nonlocal separator
        file.write(separator + b",\n".join(_records(table)))
        separator = b",\n"

    file.write(b"[")
    yield write
    file.write(b"\n]\n")


@contextmanager
def _parquet(file: Any, schema: pa.Schema) -> Iterator[Write]:
    def typed(cells: pa.ChunkedArray, kind: pa.DataType) -> Any:
        return pa.nulls(len(cells), kind) if cells.null_count == len(cells) else cells.cast(kind)

    with parquet.ParquetWriter(file, schema) as writer:
        yield lambda table: writer.write_table(pa.table(list(map(typed, table.columns, schema.types)), schema=schema))


_FORMATS: dict[str, Any] = {
    **dict.fromkeys((".tsv", ".tab"), partial(_delimited, delimiter="\t")),
    **dict.fromkeys((".jsonl", ".ndjson"), _json_lines),
    ".json": _json_array,
}


def format_of(path: PathLike) -> tuple[Any, Any]:
    """Return the writer that a file's name asks for, and its compression or None."""
    suffixes = ["", "", *(suffix.lower() for suffix in Path(path).suffixes)]
    if {".parquet", ".pq"} & set(suffixes[-2:]):  # a name such as .parquet.gzip speaks of compression inside the file
        return _parquet, None
    archive = _ARCHIVES.get(suffixes[-1])
    suffix = suffixes[-2 if archive else -1]
    if suffix in _NOT_WRITTEN.split():
        raise ValueError(
            f"{path}: predictions cannot be written as {suffix}. "
            "Name it .parquet, .csv, .tsv, .json or .jsonl; the last four may be followed by .gz, .bz2 or .xz."
        )
    return _FORMATS.get(suffix, _delimited), archive


@contextmanager
def table_writer(path: PathLike | None, schema: pa.Schema) -> Iterator[Write]:
    """Give a function that appends a non-empty table to `path`, or as CSV to standard output."""
    writer, archive = (_delimited, None) if path is None else format_of(path)
    with ExitStack() as stack:
        file = None if path is None else stack.enter_context(replacing(path))
        if archive:
            file = stack.enter_context(archive(file))
        yield stack.enter_context(writer(file, schema))
