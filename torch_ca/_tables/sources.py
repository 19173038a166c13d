"""The cells of a text table, a workbook or a Parquet file, a chunk of rows at a time, as they are written."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .text import MAX_LINE_BYTES, unpacked, wide_encoding

_CHUNK_CELLS = 2**20
_HEADER_WITHIN = 50  # lines
_MOST_WORKBOOK_BYTES = 2**29  # unpacked; openpyxl takes minutes for more, and CSV is the better form
_SPACES = " "  # the delimiter that stands for any run of blanks
MISSING = frozenset(("", "na", "n/a", "nan", "null", "?", ".", "#n/a", "<na>"))
Chunks = Iterator[tuple[np.ndarray, list[np.ndarray]]]  # the rows' line numbers, and their cells by column


class Source(NamedTuple):
    header: list[str]
    lines: int  # at least the last row's number
    chunks: Chunks
    delimiter: str | None = None
    named: bool = True  # False if the file has no header, and the columns are known by their numbers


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


def is_position(name: str | None) -> bool:
    return bool(re.fullmatch(r"-?[0-9]+", name or ""))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?", cell.strip()))


def _names_columns(first: list[str], below: list[list[str]], target: str) -> bool:
    """Whether the first row is a header, although the target is given as a number."""
    cells = [cell.strip() for cell in first if cell.strip()]
    if cells in ([str(k + start) for k in range(len(cells))] for start in (0, 1)) and len(cells) > 2:
        return True
    if target in cells and int(target) >= len(first):
        return True
    for k, cell in enumerate(first):  # a word above numbers
        column = [row[k] for row in below if k < len(row) and key(row[k]) not in MISSING]
        if key(cell) not in MISSING and not _is_number(cell) and column and all(map(_is_number, column)):
            return True
    return False


class Heading(NamedTuple):
    """What tells where a header is."""

    names: Sequence[str]  # that it should hold
    position: str | None  # the target, if that is a number, which may be a column's name or its place
    given: bool | None  # whether there is one, if the user said

    def score(self, row: list[str]) -> tuple[int, int]:
        """A number among the names would also match the data."""
        wanted = {key(name) for name in self.names if not is_position(name)}
        return len(wanted & set(map(key, row))), sum(bool(cell.strip()) for cell in row)

    def find(self, rows: list[list[str]]) -> tuple[int, list[str], bool]:
        """The rows to skip, the columns' names, and whether those come from the file."""
        best = max(range(len(rows)), key=lambda k: self.score(rows[k]))
        if self.given is not False and (self.score(rows[best])[0] or not self.position):
            return best + 1, rows[best], True
        first = next(k for k, row in enumerate(rows) if len(row) >= len(rows[best]) and self.score(row)[1])
        if self.given or (self.given is None and _names_columns(rows[first], rows[first + 1 :], str(self.position))):
            return first + 1, rows[first], True
        return 0, [str(k) for k in range(len(rows[best]))], False


def _parsed(lines: list[str], heading: Heading) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter that gives the best header, the rows, and the line on which each ends."""
    found = []
    for delimiter in ",;\t|" + _SPACES:
        texts = [" ".join(line.split()) for line in lines] if delimiter == _SPACES else lines
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
        rows, ends = zip(*[(row, reader.line_num) for row in reader] or [([], 0)], strict=True)
        matched, cells = max(map(heading.score, rows))
        typical = int(np.median([len(row) for row in rows if row] or [0]))
        # Blanks also part the words of a title or a cell, so they are the last resort.
        found.append(((matched, typical > 1, delimiter != _SPACES, cells), delimiter, list(rows), list(ends)))
    return max(found, key=lambda candidate: candidate[0])[1:]


def _text_chunks(path: Path, encoding: str, delimiter: str, skipped: int, width: int) -> Chunks:
    import pandas as pd

    options: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    # One spare column catches a row that is too long; pandas' own check misses the first of a chunk.
    options |= {"names": range(width + 1), "index_col": False, "chunksize": max(1, _CHUNK_CELLS // width)}
    with unpacked(path) as stream:
        text = io.TextIOWrapper(stream, encoding)
        line = skipped + 1
        for _ in range(skipped):
            text.readline()
        try:
            for chunk in pd.read_csv(text, sep=r"\s+" if delimiter == _SPACES else delimiter, header=None, **options):
                cells = chunk.to_numpy(object)
                rows = ["".join(row) for row in cells]
                spans = np.array([1 + row.count("\n") for row in rows], int)  # a quoted cell may hold line breaks
                lines = line + spans.cumsum() - spans
                line = line + int(spans.sum())
                if len(long := lines[cells[:, -1] != ""]):
                    raise ValueError(f"{path}, line {long[0]}: more cells than the header's {width}.")
                filled = np.array([bool(row.strip(" \t\xa0\x1a")) for row in rows], bool)
                yield lines[filled], list(cells[filled, :-1].T)
        except pd.errors.ParserError as error:
            raise ValueError(f"{path} is not a readable table below its header: {str(error).strip()}") from error


def open_text(path: Path, heading: Heading, encoding: str | None) -> Source:
    encoding = _encoding(path, encoding)
    with unpacked(path) as stream:
        text = io.TextIOWrapper(stream, encoding)
        try:
            head = list(islice(iter(lambda: text.readline(MAX_LINE_BYTES), ""), _HEADER_WITHIN))
            if any(len(line) >= MAX_LINE_BYTES for line in head):
                raise ValueError(f"{path} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")
            delimiter, rows, ends = _parsed(head, heading)
            if not any(cell.strip() for row in rows for cell in row):
                raise ValueError(f"{path} holds no samples.")
            above, header, named = heading.find(rows)
            lines = len(head) + sum(block.count("\n") for block in iter(lambda: text.read(2**20), "")) + 1
        except UnicodeError as error:
            raise ValueError(f"{path} is not {encoding} text. Give --encoding.") from error
        except csv.Error as error:
            raise ValueError(f"{path} is not a readable table: {error}.") from error
    chunks = _text_chunks(path, encoding, delimiter, ends[above - 1] if above else 0, len(header))
    return Source(header, lines, chunks, delimiter, named)


def open_workbook(path: Path, heading: Heading, sheet: str | None) -> Source:
    """A formula counts as the value that was last saved for it."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        book = None if size > _MOST_WORKBOOK_BYTES else load_workbook(path, read_only=True, data_only=True)
    except Exception as error:
        raise ValueError(f"{path} is cut off, locked by a password, or not an .xlsx workbook.") from error
    if book is None:
        raise ValueError(f"{path} unpacks to over {_MOST_WORKBOOK_BYTES >> 20} MiB, the limit. Save it as CSV.")
    try:
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"{path} has no sheet {sheet!r}, but {', '.join(map(repr, book.sheetnames))}.")
        found: list[tuple[str, list[list[str]]]] = []
        for page in book.worksheets if sheet is None else [book[sheet]]:
            page.reset_dimensions()  # some writers state them wrongly
            found.append((page.title, list(islice(_sheet_rows(page), _HEADER_WITHIN))))
        title, head = max(found, key=lambda page: max(map(heading.score, page[1]), default=(-1, 0))[0])
        if not any(cell.strip() for row in head for cell in row):
            raise ValueError(f"{path} holds no samples.")
        above, header, named = heading.find(head)
        rows = [(line, row) for line, row in enumerate(_sheet_rows(book[title]), 1) if line > above and any(row)]
    except (SyntaxError, zipfile.BadZipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged workbook: {error}.") from error
    finally:
        book.close()
    if long := next((line for line, row in rows if any(row[len(header) :])), None):
        raise ValueError(f"{path}, line {long}: more cells than the header's {len(header)}.")
    cells = np.array([list(islice(chain(row, repeat("")), len(header))) for _, row in rows], object)
    lines = np.array([line for line, _ in rows], int)
    return Source(
        header, int(lines.max(initial=1)), iter([(lines, list(cells.reshape(-1, len(header)).T))]), None, named
    )


def _sheet_rows(page: Any) -> Iterator[list[str]]:
    return (["" if cell is None else str(cell) for cell in row] for row in page.iter_rows(values_only=True))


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
