"""Excel workbooks. A formula counts as the value that was last saved for it."""

import datetime
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.util import find_spec
from itertools import islice
from typing import Any

import pyarrow as pa

from .columns import Stretch
from .headers import HEADER_WITHIN, Heading
from .locations import File
from .sources import Chunk, NoRows, Source

_MOST_BYTES = 2**29  # unpacked; openpyxl takes minutes for more, and CSV is the better form
_ONE_TYPE = ({int}, {float}, {int, float}, {bool}, {datetime.datetime}, {datetime.timedelta}, {datetime.time})


def _head(page: Any) -> list[list[str]]:
    rows = islice(page.iter_rows(values_only=True), HEADER_WITHIN)
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def _column(cells: list[Any], decimal: str | None) -> pa.Array:
    """Convert a sheet's cells. Those of one type keep it; among text, a number takes the text's decimal mark."""
    if {type(cell) for cell in cells if cell is not None} in _ONE_TYPE:
        return pa.array(cells)

    def written(cell: Any) -> str | None:
        if isinstance(cell, float):
            return repr(cell).replace(".", decimal or ".")
        return None if cell is None else str(cell)

    return pa.array(map(written, cells), pa.string())


def _loaded(path: File, stream: Any) -> Any:
    if not find_spec("openpyxl"):
        raise ImportError(f"Reading {path} needs openpyxl: install torch_ca's 'tables' extra.")
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= _MOST_BYTES:
            return load_workbook(stream, read_only=True, data_only=True)
    except Exception as error:
        raise ValueError(f"{path} is cut off, locked by a password, or not an .xlsx workbook.") from error
    raise ValueError(f"{path} unpacks to over {_MOST_BYTES >> 20} MiB, the limit. Save it as CSV.")


@contextmanager
def _opened(path: File) -> Iterator[Any]:
    with path.open() as stream, closing(_loaded(path, stream)) as book:
        try:
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state them wrongly
            yield book
        except (SyntaxError, zipfile.BadZipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged workbook: {error}.") from error


def open_workbook(path: File, heading: Heading, sheet: str | None, decimal: str | None) -> Source:
    with _opened(path) as book:
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"{path} has no sheet {sheet!r}, but {', '.join(map(repr, book.sheetnames))}.")
        heads = {page.title: _head(page) for page in (book.worksheets if sheet is None else [book[sheet]])}
    title = max(heads, key=lambda title: max(map(heading.score, heads[title]), default=(-1, 0))[0])
    if not any(cell.strip() for row in heads[title] for cell in row):
        raise NoRows(f"{path} holds no samples.")
    above, header, named = heading.find(heads[title])

    def read(places: Sequence[int], start: float, stop: float) -> Iterator[Chunk]:
        with _opened(path) as book:
            numbered = islice(enumerate(book[title].iter_rows(values_only=True), 1), above, None)
            rows = {line: row for line, row in numbered if any(cell not in (None, "") for cell in row)}
        for line, row in rows.items():
            if any(cell not in (None, "") for cell in row[len(header) :]):
                raise ValueError(f"{path}, line {line}: more cells than the header's {len(header)}.")
        own = slice(round(start * len(rows)), round(stop * len(rows)))
        cells = [_column([row[k] if k < len(row) else None for row in rows.values()], decimal)[own] for k in places]
        yield Chunk(Stretch(str(path), "line", 0, list(rows)[own]), cells, stop - start)

    return Source(header=header, read=read, is_divisible=True, untyped=True, named=named)
