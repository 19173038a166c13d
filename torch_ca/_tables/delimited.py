"""CSV and its kin. Arrow parses a block whose lines are all rows of full width, and Python's reader any other."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from .cells import mask
from .columns import Stretch, where
from .headers import HEADER_WITHIN, Heading
from .locations import File
from .sources import Chunk, NoRows, OpenRecord, Source
from .text import MAX_LINE_BYTES, line_at, unpacked, wide_encoding

_BLOCK_BYTES = 2**24
_THREAD_BYTES = 2**21  # of a block, that one of Arrow's threads takes
_HEAD_BYTES = 2**16
_SPACES = " "  # the delimiter that stands for any run of blanks
_NOTHING = " \t\xa0\x1a"  # what an empty row may hold, beside delimiters
_END = "\ue000"  # a line that shows whether the one before it left a quoted cell open
# Spark's MLlib writes a label and its features as `1,0.5 2` or as `(1,[0.5,2])`.
_LABELLED_POINT = re.compile(r"N,N( +N)+|\(N,\[N(,N)*\]\)".replace("N", r"[-+]?[\d.]+([eE][-+]?\d+)?"))
_POINT_MARKS = bytes.maketrans(b",()[]", b"     ")


class _Block(NamedTuple):
    text: bytes  # whole lines of UTF-8
    stored: int  # its bytes in the file


class _Text:
    def __init__(self, path: File, encoding: str | None) -> None:
        self.path = path
        if encoding is not None:
            try:
                encoding = codecs.lookup(encoding).name
            except LookupError:
                raise ValueError(f"--encoding {encoding} is not one that Python knows.") from None
        self._is_guessed = encoding is None
        with unpacked(path) as stream:
            head = stream.peek(_HEAD_BYTES)
            is_packed = not isinstance(stream, io.BufferedReader)
        self._encoding = encoding or wide_encoding(head[:4]) or "utf-8"
        self._is_recoded = self._encoding != "utf-8" or (b"\r" in head[:-1] and b"\n" not in head)
        self.is_plain = not (is_packed or self._is_recoded)

    def _utf8(self, raw: bytes) -> bytes:
        if raw.isascii():
            return raw
        try:
            raw.decode()
        except UnicodeDecodeError:
            if not self._is_guessed:
                raise
            message = f"{self.path} is not UTF-8, and is read as Windows-1252. If it is not, give --encoding."
            warnings.warn(message, stacklevel=2)
            return raw.decode("cp1252").encode()
        return raw

    def _too_long(self, offset: int) -> ValueError:
        place = f"{self.path}, line {line_at(self.path, offset)}"
        return ValueError(f"{place}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")

    def _raw_blocks(self, start: int, stop: float, size: int) -> Iterator[bytes]:
        with unpacked(self.path) as stream:
            read_as = self._encoding
            written_as = "utf-8"
            if self._encoding == "utf-8":  # Latin-1 passes each byte through, and mends the line ends
                read_as = written_as = "latin-1"
            lines = io.TextIOWrapper(stream, read_as) if self._is_recoded else stream
            if start:
                stream.seek(start)
            while start < stop and (block := lines.read(int(min(size, stop - start)))):
                start += len(block)
                if block[-1:] not in (b"\n", "\n"):
                    rest = lines.readline(MAX_LINE_BYTES)
                    if len(rest) == MAX_LINE_BYTES:
                        raise self._too_long(start)
                    start += len(rest)
                    block += rest
                yield block if isinstance(block, bytes) else block.encode(written_as)

    def blocks(self, start: int = 0, stop: float = np.inf, size: int = _BLOCK_BYTES) -> Iterator[_Block]:
        """Yield blocks of the lines that begin from byte `start` up to `stop`. A line must begin at `start`."""
        try:
            for raw in self._raw_blocks(start, stop, size):
                yield _Block(self._utf8(raw if start else raw.removeprefix(codecs.BOM_UTF8)), len(raw))
                start += len(raw)
        except UnicodeError as error:
            raise ValueError(f"{self.path} is not {self._encoding} text. Give --encoding.") from error

    def head(self) -> list[str]:
        lines: list[str] = []
        for block in self.blocks(size=_HEAD_BYTES):
            lines += islice(io.StringIO(block.text.decode(), None), HEADER_WITHIN - len(lines))
            if len(lines) == HEADER_WITHIN:
                break
        if any("\0" in line for line in lines):
            raise ValueError(f"{self.path} holds a NUL character, so it is not text. Give --encoding.")
        return lines

    def line_start(self, offset: int, header_lines: int) -> int:
        """Return the first byte, from `offset` on, at which a line below the header begins."""
        with self.path.open() as file:
            for _ in range(header_lines):
                file.readline()
            if offset > file.tell():
                file.seek(offset - 1)
                if len(file.readline(MAX_LINE_BYTES)) == MAX_LINE_BYTES:
                    raise self._too_long(offset)
            return file.tell()


@contextmanager
def _long_cells() -> Iterator[None]:
    limit = csv.field_size_limit(MAX_LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _rows(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Split lines into rows of cells, and return those with the line on which each ends."""
    if delimiter == _SPACES:
        lines = [" ".join(line.split()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    ends = []
    with _long_cells():
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _delimiter(lines: list[str], heading: Heading) -> str:
    """Choose the delimiter that gives the best header, over rows of the header's width."""

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = _rows(lines, delimiter)[0] or [[]]
        header = max(rows, key=heading.score)
        matched, cells = heading.score(header)
        typical = int(np.median([len(row) for row in rows if row] or [0]))
        # Blanks also part the words of a title or a cell, so they are the last resort.
        return matched, typical > 1, 2 * typical > cells, delimiter != _SPACES, cells

    return max(",;\t|" + _SPACES, key=merit)


class _Parser:
    """Parses consecutive blocks of one file, and carries an unfinished row from one to the next."""

    def __init__(self, path: File, delimiter: str, width: int, offset: int, line: int) -> None:
        self._path = path
        self._delimiter = delimiter
        self._width = width
        self._stretch = Stretch(str(path), "line", offset, (), (path.source, path.path))
        self.line = line
        self.pending = b""  # the lines of a row that the last block left open

    def place(self, line: int) -> str:
        return where(self._stretch.spot(int(line)))

    def _by_arrow(self, text: bytes) -> list[pa.ChunkedArray] | None:
        has_quotes = b'"' in text
        if self._delimiter == _SPACES:
            if has_quotes:
                return None
            text = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t\r]+", b" ", text))
        elif has_quotes and (f'{self._delimiter} "'.encode() in text or b'  "' in text or text.startswith(b" ")):
            return None
        names = list(map(str, range(self._width)))
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(column_names=names, block_size=max(_THREAD_BYTES, 4096 * self._width)),
                arrow_csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        is_line_for_line = len(table) == text.count(b"\n") + (not text.endswith(b"\n"))
        return table.columns if is_line_for_line and "\n" not in (table[-1][-1].as_py() or "") else None

    def _by_python(self, text: bytes) -> tuple[list[pa.Array], np.ndarray, int]:
        """Parse with Python's reader. Return the columns, each row's line from 0, and the number of lines taken."""
        lines = list(io.StringIO(text.decode(), None))
        rows, ends = _rows([*lines, _END], self._delimiter)
        starts = np.array([0, *ends[:-1]])
        if rows.pop() != [_END]:
            self.pending = "".join(lines[starts[-1] :]).encode()
        for row, start in zip(rows, starts, strict=False):
            if len(row) > self._width and any(row[self._width :]):
                raise ValueError(f"{self.place(self.line + start)}: more cells than the header's {self._width}.")
        columns = [pa.array(cells, pa.string()) for cells in islice(zip_longest(*rows), self._width)]
        columns += [pa.nulls(len(rows), pa.string())] * (self._width - len(columns))
        return [pc.if_else(pc.equal(cells, ""), None, cells) for cells in columns], starts[:-1], int(starts[-1])

    def parse(self, text: bytes, places: Sequence[int]) -> tuple[Stretch, list[pa.Array]]:
        if b"\0" in text:
            raise ValueError(f"{self._path} holds a NUL character, so it is not text. Give --encoding.")
        text = self.pending + text
        if len(self.pending) > MAX_LINE_BYTES:
            raise ValueError(f"{self.place(self.line)}: a quoted cell never ends.")
        self.pending = b""
        columns = self._by_arrow(text)
        lines: Sequence[int] | np.ndarray
        if columns is None:
            columns, starts, count = self._by_python(text)
            lines = self.line + starts
        else:
            count = len(columns[0])
            lines = range(self.line, self.line + count)
        self.line += count
        is_empty = np.ones(len(lines), bool)
        for cells in columns:
            if is_empty.any():
                is_empty &= ~mask(pc.not_equal(pc.utf8_trim(cells, _NOTHING), ""))
        chosen = [columns[place] for place in places]
        if is_empty.any():
            lines = np.asarray(lines)[~is_empty]
            chosen = [cells.filter(~is_empty) for cells in chosen]
        return self._stretch._replace(numbers=lines), chosen


def _without_lines(blocks: Iterator[_Block], count: int) -> Iterator[_Block]:
    for text, stored in blocks:
        *skipped, rest = text.split(b"\n", count) if count else [text]
        count -= len(skipped)
        if rest and not count:
            yield _Block(rest, stored)


def open_text(path: File, heading: Heading, encoding: str | None, decimal: str | None) -> Source:
    text = _Text(path, encoding)
    head = text.head()
    has_points = all(_LABELLED_POINT.fullmatch(line.strip()) for line in head if line.strip())

    def unmarked(lines: bytes) -> bytes:
        return lines.translate(_POINT_MARKS) if has_points and decimal != "," else lines

    try:
        delimiter = _SPACES if has_points else _delimiter(head, heading)
        rows, ends = _rows([unmarked(line.encode()).decode() for line in head], delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table: {error}.") from error
    if not any(cell.strip() for row in rows for cell in row):
        raise NoRows(f"{path} holds no samples.")
    above, header, named = heading.find(rows)
    header_lines = ends[above - 1] if above else 0
    size = path.size

    def read(places: Sequence[int], start: float, stop: float) -> Iterator[Chunk]:
        first = text.line_start(round(start * size), header_lines) if start else 0
        last = text.line_start(round(stop * size), header_lines) if stop < 1 else np.inf
        skipped = 0 if start else header_lines
        parser = _Parser(path, delimiter, len(header), first, 1 + skipped)
        for block in _without_lines(text.blocks(first, last), skipped):
            yield Chunk(*parser.parse(unmarked(block.text), places), block.stored / size if text.is_plain else 0.0)
        if parser.pending and last < size:
            raise OpenRecord
        if parser.pending:
            raise ValueError(f"{parser.place(parser.line)}: a quoted cell never ends.")

    return Source(header=header, read=read, is_divisible=text.is_plain, untyped=True, named=named, delimiter=delimiter)
