"""The files of one table: which columns to take from each, and their cells as tables."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
from tqdm import tqdm

from .._comm import Communicator
from .._types import PathLike
from .cells import Spelling, family, text_of
from .columns import Column, Table
from .decisions import listed
from .delimited import open_text
from .headers import Heading, is_position, key
from .layout import Layout
from .locations import File
from .options import TableOptions
from .parquet import is_parquet, open_parquet
from .parts import Part, own_parts
from .sources import Chunk, NoRows, Source
from .tally import mismatch
from .workbooks import open_workbook

_BAR_AFTER = 2.0  # seconds
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


class Header(NamedTuple):
    """Holds the header of one file, or of all the parts together, as plain values."""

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
    has_nulls: list[bool]


class Finder:
    """Finds columns in one file, by name or by number."""

    def __init__(self, path: File, header: Header, layout: Layout | None, target: str | None) -> None:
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
    """Return a type that holds all these types, which are of one family."""
    kind = family(next(iter(types)))
    if kind == "text":
        return _CODED_TEXT if any(map(pa.types.is_dictionary, types)) else pa.string()
    if len(types) == 1 or kind == "nested values":
        return next(iter(types))
    if kind == "dates":
        return pa.timestamp("us")
    if kind == "durations":
        schemas = [pa.schema({"cells": one}) for one in types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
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
    try:
        kind = _common_type(types) if len(sources) == 1 else pa.string()
        cells = pa.chunked_array([_as_type(array, kind) for array in arrays], kind)
    except pa.ArrowException as error:
        raise ValueError(f"{next(iter(sources.values()))}: column {name!r} cannot be read ({error}).") from error
    declared = any(piece.declared[k] for piece in pieces)
    has_nulls = all(piece.has_nulls[k] for piece in pieces)
    source = next(iter(sources.values()), "")
    return Column(name, cells, declared=declared, untyped=untyped, has_nulls=has_nulls, source=source)


def _united(headers: Sequence[Header]) -> Header:
    """Extend the first header by the columns that only later ones have."""
    cells = list(headers[0].cells)
    known = set(map(key, headers[0].names))
    for header in headers[1:]:
        cells += [
            name
            for name, cell in zip(header.names, header.cells, strict=True)
            if cell.strip() and key(name) not in known
        ]
        known |= set(map(key, header.names))
    index_columns = dict.fromkeys(name for header in headers for name in header.index_columns)
    return headers[0]._replace(cells=cells, index_columns=list(index_columns))


@dataclass
class TableFiles:
    """Reads the parts of one table. The header is found by the columns of `layout`, or else by the target."""

    source: PathLike
    files: list[File]
    target: str | None
    options: TableOptions
    layout: Layout | None = None
    verbose: bool = False

    @property
    def _is_by_place(self) -> bool:
        return is_position(self.target) if self.layout is None else self.layout.file_width is not None

    def _opened(self, comm: Communicator) -> Iterator[tuple[Part, Source, Header]]:
        """Open this rank's parts, and skip the blank ones."""
        options = self.options
        names = [str(self.target)] if self.layout is None else self.layout.names
        heading = Heading(names, (self.target or "0") if self._is_by_place else None, options.header)
        for part in own_parts(self.files, comm.rank, comm.size):
            file = part.file
            try:
                if is_parquet(file):
                    source = open_parquet(file)
                elif file.suffix in (".xlsx", ".xlsm"):
                    source = open_workbook(file, heading, options.sheet, options.decimal)
                else:
                    source = open_text(file, heading, options.encoding, options.decimal)
            except NoRows:
                continue
            cells = [*source.header, *(name for name in file.partitions if name not in source.header)]
            yield part, source, Header(cells, source.named, source.delimiter, source.index_columns)

    def header(self, comm: Communicator) -> Header:
        """Return a header with every column that any part has. Each rank opens only its own parts."""
        with comm.together() as notes:
            distinct: dict[tuple[str, ...], tuple[str, Header]] = {}
            for part, _, header in self._opened(comm):
                distinct.setdefault(tuple(header.cells), (str(part.file), header))
            notes.append(list(distinct.values()))
        headers = {name: Header(*header) for own in notes for name, header in own}
        if not headers:
            raise ValueError(f"{self.source} holds no samples.")
        united = _united(list(headers.values()))
        if self._is_by_place and self.layout is not None:  # each part may have the target or not
            return next(iter(headers.values()))
        self._check_lacking(headers, united, should_warn=comm.rank == 0)
        return united

    def _check_lacking(self, headers: dict[str, Header], united: Header, should_warn: bool) -> None:
        """Warn of features that some parts lack. Refuse a part that seems to belong to another table."""
        unused = set(map(key, [str(self.target), *self.options.ignore, *united.index_columns]))
        features = [name for name in united.names if key(name) not in unused]
        if self.layout is not None:
            features = [name for name in self.layout.names if name in self.finder(united)]
        first = set(map(key, next(iter(headers.values())).names))
        lacking: dict[str, str] = {}  # the first part that lacks each
        for file, header in headers.items():
            own = set(map(key, header.names))
            absent = [name for name in features if key(name) not in own]
            is_foreign = len(absent) == len(features) or not own & first
            is_target_in_doubt = self.layout is None and self.target is not None and key(self.target) not in own
            if absent and (is_foreign or is_target_in_doubt or not united.named):
                raise ValueError(
                    f"{file} lacks {listed(absent)}, which other parts have. Its header reads: "
                    f"{', '.join(header.cells)[:200]}. Correct it, or give a pattern that leaves it out."
                )
            lacking = dict.fromkeys(absent, file) | lacking
        if lacking and should_warn:
            shown = listed([f"{name} (not in {file})" for name, file in lacking.items()])
            warnings.warn(f"Some parts lack a column, whose cells there count as missing: {shown}.", stacklevel=2)

    def finder(self, header: Header, file: File | None = None) -> Finder:
        return Finder(file or self.files[0], header, self.layout, self.target)

    def _places(self, names: Sequence[str], header: Header, file: File) -> list[int | None]:
        """Return the indices of the named columns in one part, with None for those that it lacks."""
        finder = self.finder(header, file)
        if self._is_by_place:
            return list(map(finder.place, names))
        if self.layout is None and self.target is not None:  # a fit would lose all the rows of a part without it
            finder.place(self.target)
        return [finder.place(name) if name in finder else None for name in names]

    def pieces(self, names: Sequence[str], united: Header, comm: Communicator, may_divide: bool) -> Iterator[Piece]:
        """Yield this rank's rows of the named columns. `united` is the table's header. This takes no collective."""
        if not self._is_by_place:  # a column that no part has is refused here
            spelled = united.names
            names = [spelled[place] for place in map(self.finder(united).place, names)]
        total = sum(file.size for file in self.files) // comm.size
        settings: dict[str, Any] = {"unit": "B", "unit_scale": True, "leave": False, "delay": _BAR_AFTER}
        with tqdm(desc="reading", total=total, disable=not self.verbose or comm.rank > 0, **settings) as bar:
            for part, source, header in self._opened(comm):
                if not (source.is_divisible and may_divide):
                    part = part.whole_or_nothing()
                places = self._places(names, header, part.file)
                # A column that the file does not store is one value throughout: its partition's, or null.
                constants = {
                    k: pa.scalar(None if place is None else part.file.partitions[header.cells[place]], pa.string())
                    for k, place in enumerate(places)
                    if place is None or place >= len(source.header)
                }
                stored = [place for k, place in enumerate(places) if place is not None and k not in constants]
                declared = [place is not None and header.cells[place] in source.declared for place in places]
                untyped = [place is not None and (source.untyped or k in constants) for k, place in enumerate(places)]
                has_nulls = [source.has_nulls or k in constants for k in range(len(places))]
                for chunk in source.read(stored, part.start, part.stop) if part.stop else ():
                    read = iter(chunk.cells)
                    rows = len(chunk.stretch.numbers)
                    cells = [pa.repeat(constants[k], rows) if k in constants else next(read) for k in range(len(names))]
                    bar.update(int(chunk.fraction * part.file.size))
                    yield Piece(chunk._replace(cells=cells), declared, untyped, has_nulls)

    def table(self, names: Sequence[str], pieces: Sequence[Piece]) -> Table:
        columns = [_joined(name, k, pieces) for k, name in enumerate(names)]
        missing = (*self.options.missing, *(self.layout.missing if self.layout else ()))
        return Table(columns, [piece.chunk.stretch for piece in pieces], Spelling(self.options.decimal, missing))
