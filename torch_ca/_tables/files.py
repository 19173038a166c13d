"""The files of one table: which columns to take from each, and their cells as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from tqdm import tqdm

from .._comm import Communicator
from .._types import PathLike
from .cells import Spelling, family, text_of
from .columns import Column, Table
from .delimited import open_text
from .headers import Heading, is_position, key
from .layout import Layout
from .options import TableOptions
from .parquet import is_parquet, open_parquet
from .parts import own_parts, partitions
from .sources import Chunk, Source
from .tally import mismatch
from .workbooks import open_workbook

_BAR_AFTER = 2.0  # seconds
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


class Header(NamedTuple):
    """The first file's, as plain values."""

    cells: list[str]
    named: bool
    delimiter: str | None
    index_columns: list[str]

    @property
    def names(self) -> list[str]:
        return [cell.strip() or f"column {k + 1}" for k, cell in enumerate(self.cells)]


class Piece(NamedTuple):
    chunk: Chunk
    declared: list[bool]  # as in `Column`, for each of the chunk's
    untyped: list[bool]


class Finder:
    """Of columns in one file, by name or by number."""

    def __init__(self, path: Path, header: Header, layout: Layout | None, target: str | None) -> None:
        self._path = path
        self._cells = header.cells
        count = len(header.cells)
        width = layout.file_width if layout else None
        keys = list(map(key, header.names))
        if width:
            if count not in (width, width - 1):
                raise ValueError(
                    f"{path} has {count} columns. The model takes {width}, or {width - 1} without the target."
                )
            keys = [str(k) for k in range(width) if count == width or k != int(str(target)) % width]
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(keys):
            self._places.setdefault(name, []).append(place)

    def __contains__(self, name: str) -> bool:
        return key(name) in self._places

    def place(self, name: str) -> int:
        places = self._places.get(key(name), [])
        count = len(self._cells)
        if not places and is_position(name) and -count <= int(name) < count:
            return int(name) % count
        if len(places) != 1:
            cause = "more than one column" if places else "no column"
            hint = "" if places else " If that is data, give a column's number, from 0."
            raise ValueError(
                f"{self._path} has {cause} named {name!r}. Its header reads: {', '.join(self._cells)[:200]}.{hint}"
            )
        return places[0]


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    """Of one family."""
    kind = family(next(iter(types)))
    if kind == "text":
        return _CODED_TEXT if any(map(pa.types.is_dictionary, types)) else pa.string()
    if len(types) == 1 or kind == "nested values":
        return next(iter(types))
    if kind == "dates":
        return pa.timestamp("us")
    return pa.int64() if all(map(pa.types.is_integer, types)) else pa.float64()


def _as_type(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if cells.type == kind:
        return cells
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), kind)
    if family(kind) == "text" and not pa.types.is_dictionary(cells.type):
        texts = text_of(cells).cast(pa.string())
        return texts.dictionary_encode() if kind == _CODED_TEXT else texts
    return cells.cast(kind, safe=False)


def _joined(name: str, k: int, pieces: Sequence[Piece]) -> Column:
    untyped = any(piece.untyped[k] for piece in pieces)
    arrays: list[pa.Array] = []
    sources: dict[str, str] = {}  # by family
    for piece in pieces:
        cells = piece.chunk.cells[k]
        arrays += cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
        if cells.null_count < len(cells):
            sources.setdefault(family(cells.type), piece.chunk.stretch.path)
    if len(sources) > 1 and not untyped:
        first, second, *_ = ((path, kind) for kind, path in sources.items())
        raise mismatch(name, first, second)
    types = {array.type for array in arrays if array.null_count < len(array)}
    kind = _common_type(types) if len(sources) == 1 else pa.string()
    try:
        cells = pa.chunked_array([_as_type(array, kind) for array in arrays], kind)
    except pa.ArrowException as error:
        raise ValueError(f"{next(iter(sources.values()))}: column {name!r} cannot be read ({error}).") from error
    declared = any(piece.declared[k] for piece in pieces)
    return Column(name, cells, declared=declared, untyped=untyped, source=next(iter(sources.values()), ""))


@dataclass
class TableFiles:
    """With a `layout`, its columns tell where the header is. Without, the target does."""

    source: PathLike
    files: list[Path]
    target: str | None
    options: TableOptions
    layout: Layout | None = None
    verbose: bool = False

    def _open(self, path: Path) -> tuple[Source, Header]:
        layout = self.layout
        options = self.options
        by_place = is_position(self.target) if layout is None else layout.file_width is not None
        names = [str(self.target)] if layout is None else layout.names
        heading = Heading(names, (self.target or "0") if by_place else None, options.header)
        if is_parquet(path):
            source = open_parquet(path)
        elif path.suffix.lower() in (".xlsx", ".xlsm"):
            source = open_workbook(path, heading, options.sheet, options.decimal)
        else:
            source = open_text(path, heading, options.encoding)
        from_folders = [name for name in partitions(path, self.source) if name not in source.header]
        return source, Header([*source.header, *from_folders], source.named, source.delimiter, source.index_columns)

    def header(self, comm: Communicator) -> Header:
        with comm.together() as notes:
            if comm.rank == 0:
                notes.append(self._open(self.files[0])[1])
        return Header(*notes[0])

    def finder(self, header: Header, path: Path | None = None) -> Finder:
        return Finder(path or self.files[0], header, self.layout, self.target)

    def pieces(self, names: Sequence[str], comm: Communicator, may_divide: bool) -> Iterator[Piece]:
        """This rank's rows of the named columns. It takes no collective."""
        parts = own_parts(self.files, comm)
        total = sum((part.stop - part.start) * part.path.stat().st_size for part in parts)
        settings: dict[str, Any] = {"unit": "B", "unit_scale": True, "leave": False, "delay": _BAR_AFTER}
        with tqdm(desc="reading", total=round(total), disable=not self.verbose or comm.rank > 0, **settings) as bar:
            for part in parts:
                source, header = self._open(part.path)
                if not (source.is_divisible and may_divide):
                    part = part.whole_or_nothing()
                places = list(map(self.finder(header, part.path).place, names))
                stored = [place for place in places if place < len(source.header)]
                declared = [header.cells[place] in source.declared for place in places]
                untyped = [source.untyped or place >= len(source.header) for place in places]
                constants = partitions(part.path, self.source)
                for chunk in source.read(stored, part.start, part.stop) if part.stop else ():
                    read = iter(chunk.cells)
                    rows = len(chunk.stretch.numbers)
                    cells = [
                        next(read)
                        if place < len(source.header)
                        else pa.repeat(pa.scalar(constants[header.cells[place]], pa.string()), rows)
                        for place in places
                    ]
                    bar.update(int(chunk.share * part.path.stat().st_size))
                    yield Piece(chunk._replace(cells=cells), declared, untyped)

    def table(self, names: Sequence[str], pieces: Sequence[Piece]) -> Table:
        columns = [_joined(name, k, pieces) for k, name in enumerate(names)]
        missing = (*self.options.missing, *(self.layout.missing if self.layout else ()))
        return Table(columns, [piece.chunk.stretch for piece in pieces], Spelling(self.options.decimal, missing))
