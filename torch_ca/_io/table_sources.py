"""The cells of a CSV, TSV or Parquet file, a chunk of rows at a time, before any is taken for a number."""

import codecs
import csv
import io
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .text import MAX_LINE_BYTES, unpacked, wide_encoding

_CHUNK_CELLS = 2**20
_HEADER_WITHIN = 50  # lines
Chunks = Iterator[tuple[np.ndarray, list[np.ndarray]]]  # the rows' line numbers, and their cells by column


class Source(NamedTuple):
    header: list[str]
    lines: int  # at least the last row's number
    chunks: Chunks
    delimiter: str | None = None


def key(name: str) -> str:
    """Names match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _encoding(path: Path, given: str | None) -> str:
    if given is not None:
        try:
            return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given
        except LookupError:
            raise ValueError(f"--encoding {given} is not one that Python knows.") from None
    with unpacked(path) as stream:
        if wide := wide_encoding(stream.peek(4)):
            return wide
        text = io.TextIOWrapper(stream, "utf-8")
        try:
            while text.read(2**20):
                pass
        except UnicodeDecodeError:
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If it is not, give --encoding.", stacklevel=2
            )
            return "cp1252"
    return "utf-8-sig"


def _header(lines: list[str], names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the lines up to and with the header, and its cells. It is the row with most of `names`."""
    wanted, best = set(map(key, names)), (0, 0, ",", 0, [""])
    for delimiter in ",;\t|":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            rank = len(wanted & set(map(key, row))), sum(bool(cell.strip()) for cell in row)
            best = (*rank, delimiter, reader.line_num, row) if rank > best[:2] else best
    return best[2:]


def _text_chunks(path: Path, encoding: str, delimiter: str, skipped: int, width: int) -> Chunks:
    import pandas as pd

    options: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    # One spare column catches a row that is too long; pandas' own check misses the first of a chunk.
    options |= {"names": range(width + 1), "index_col": False, "chunksize": max(1, _CHUNK_CELLS // width)}
    with unpacked(path) as stream:
        text, line = io.TextIOWrapper(stream, encoding), skipped + 1
        for _ in range(skipped):
            text.readline()
        try:
            for chunk in pd.read_csv(text, sep=delimiter, header=None, **options):
                cells = chunk.to_numpy(object)
                rows = ["".join(row) for row in cells]
                spans = np.array([1 + row.count("\n") for row in rows], int)  # a quoted cell may hold line breaks
                lines, line = line + spans.cumsum() - spans, line + int(spans.sum())
                if len(long := lines[cells[:, -1] != ""]):
                    raise ValueError(f"{path}, line {long[0]}: more cells than the header's {width}.")
                filled = np.array([bool(row.strip(" \t\xa0\x1a")) for row in rows], bool)
                yield lines[filled], list(cells[filled, :-1].T)
        except pd.errors.ParserError as error:
            raise ValueError(f"{path} is not a readable table below its header: {str(error).strip()}") from error


def open_text(path: Path, names: Sequence[str], encoding: str | None) -> Source:
    encoding = _encoding(path, encoding)
    with unpacked(path) as stream:
        text = io.TextIOWrapper(stream, encoding)
        try:
            head = list(islice(iter(lambda: text.readline(MAX_LINE_BYTES), ""), _HEADER_WITHIN))
            if any(len(line) >= MAX_LINE_BYTES for line in head):
                raise ValueError(f"{path} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")
            delimiter, skipped, header = _header(head, names)
            lines = len(head) + sum(block.count("\n") for block in iter(lambda: text.read(2**20), "")) + 1
        except UnicodeError as error:
            raise ValueError(f"{path} is not {encoding} text. Give --encoding.") from error
        except csv.Error as error:
            raise ValueError(f"{path} is not a readable table: {error}.") from error
    return Source(header, lines, _text_chunks(path, encoding, delimiter, skipped, len(header)), delimiter)


def open_parquet(path: Path) -> Source:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(path)
    except ValueError as error:
        raise ValueError(f"{path} is cut off, or not a Parquet file.") from error
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]

    def plain(column: np.ndarray) -> np.ndarray:
        if column.dtype.kind in "biuf":
            return column
        return np.array(["" if value is None else str(value) for value in column], object)

    def chunks() -> Chunks:
        first = 1
        for batch in file.iter_batches(max(1, _CHUNK_CELLS // max(1, len(names))), columns=names):
            yield np.arange(first, first + len(batch)), [plain(c.to_numpy(zero_copy_only=False)) for c in batch.columns]
            first += len(batch)

    return Source(names, file.metadata.num_rows + 1, chunks())
