"""One rank's part of a table, from any file or data frame: Arrow columns, and where their rows came from."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import TEXT, Spelling, family, is_text, parse, plain_numbers
from .layout import Layout
from .locations import File, locate
from .text import line_at

_FEW_CELLS = 16  # up to which finding the distinct ones takes longer than reading each
_LONGEST_SHOWN = 60  # characters of a cell, in a message


class Coded(NamedTuple):
    entries: pa.Array  # each is used by any number of rows. A null stands for the missing cells
    codes: np.ndarray

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.entries))


class Reading(NamedTuple):
    """Holds a column's parsed entries. Text is parsed once for each distinct entry, unless it is all numbers."""

    entries: pa.Array
    codes: np.ndarray | None  # None if each row has its own entry
    values: np.ndarray
    kinds: np.ndarray

    def for_rows(self, each: np.ndarray) -> np.ndarray:
        return each if self.codes is None else each[self.codes]

    def first_rows(self, chosen: np.ndarray, count: int = 1) -> list[int]:
        """Return the first `count` rows that have one of the `chosen` entries."""
        return np.flatnonzero(self.for_rows(chosen))[:count].tolist() if chosen.any() else []

    def shown(self, row: int) -> str:
        text = str(self.entries[row if self.codes is None else int(self.codes[row])].as_py())
        return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "…")


def _whole(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    cells = cells.cast(TEXT) if family(cells.type) == "text" else cells
    if isinstance(cells, pa.Array):
        return cells
    return cells.chunk(0) if cells.num_chunks == 1 else pa.concat_arrays([pa.array([], cells.type), *cells.chunks])


def coded(entries: pa.Array, codes: Sequence[np.ndarray]) -> Coded:
    """Join pieces of codes, where −1 is a missing cell, into the narrowest integer type that holds them."""
    joined = np.empty(sum(map(len, codes)), np.min_scalar_type(len(entries)))
    first = 0
    has_missing = False
    for piece in codes:
        own = joined[first : first + len(piece)]
        own[:] = piece
        if piece.min(initial=0) < 0:
            own[piece < 0] = len(entries)
            has_missing = True
        first += len(piece)
    entries = _whole(entries)
    return Coded(pa.concat_arrays([entries, pa.nulls(1, entries.type)]) if has_missing else entries, joined)


def _encoded(cells: pa.Array | pa.ChunkedArray) -> Coded:
    is_dictionary = pa.types.is_dictionary(cells.type)
    if not is_dictionary and (len(cells) <= _FEW_CELLS or family(cells.type) == "nothing"):
        return Coded(_whole(cells), np.arange(len(cells)))
    chunks = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    chunks = chunks.unify_dictionaries() if is_dictionary else pc.dictionary_encode(chunks)
    entries = (
        chunks.chunk(chunks.num_chunks - 1).dictionary if chunks.num_chunks else pa.array([], chunks.type.value_type)
    )
    indices = (chunk.indices.cast(pa.int32()) for chunk in chunks.chunks)
    return coded(entries, [(part.fill_null(-1) if part.null_count else part).to_numpy() for part in indices])


@dataclass(eq=False)
class Column:
    name: str
    cells: pa.Array | pa.ChunkedArray | Coded
    declared: bool = False  # whether its type says that it is a category
    ordered: bool = False  # and lists the levels, used or not
    untyped: bool = False  # whether its text may stand for any type, as a CSV file's does
    has_nulls: bool = False  # whether its files mark missing cells themselves, as Parquet does
    is_literal: bool = False  # whether NA and the like are words in it, and not missing cells
    source: str = ""  # the first file that gave it a type
    _reading: tuple[Spelling, Reading] | None = field(default=None, init=False)

    @property
    def type(self) -> pa.DataType:
        return self.cells.entries.type if isinstance(self.cells, Coded) else self.cells.type

    def coded(self) -> Coded:
        if isinstance(self.cells, Coded):
            return self.cells
        found = _encoded(self.cells)
        if family(self.type) == "text" or pa.types.is_dictionary(self.type):
            self.cells = found
        return found

    def whole(self) -> pa.Array:
        """Return one array with a cell for each row, in the column's own type."""
        if isinstance(self.cells, Coded) or pa.types.is_dictionary(self.type):
            entries, codes = self.coded()
            return entries.take(codes)
        return _whole(self.cells)

    def _read(self, spelling: Spelling) -> Reading:
        if not isinstance(self.cells, Coded) and not pa.types.is_dictionary(self.type):
            typed = plain_numbers(self.cells, spelling) if is_text(self.type) else self.cells
            if typed is not None and family(typed.type) != "text":
                self.cells = _whole(self.cells)
                return Reading(self.cells, None, *parse(_whole(typed), spelling))
        entries, codes = self.coded()
        return Reading(entries, codes, *parse(entries, spelling))

    def read(self, spelling: Spelling) -> Reading:
        spelling = spelling._replace(is_literal=self.is_literal)
        if self._reading is None or self._reading[0] != spelling:
            self._reading = spelling, self._read(spelling)
        return self._reading[1]

    def take(self, rows: np.ndarray) -> Column:
        other = copy(self)
        other._reading = None
        cells = self.cells
        other.cells = Coded(cells.entries, cells.codes[rows]) if isinstance(cells, Coded) else cells.take(rows)
        return other


class Stretch(NamedTuple):
    """Locates consecutive rows of one file, for messages."""

    path: str
    unit: str  # "line" or "row"
    offset: int  # the byte from which `numbers` count; lines before it are counted only for a message
    numbers: Sequence[int] | np.ndarray
    address: tuple[str, ...] = ()  # a text file's source and path, by which any rank can open it to count them

    def spot(self, number: int) -> list[Any]:
        """Locate a line or row in plain values, which `where` turns into words."""
        return [self.path, self.unit, self.offset, self.address, number]


def where(spot: Sequence[Any]) -> str:
    """Name the file, and the line or row, of a `Stretch.spot`."""
    name, unit, offset, address, number = spot
    if offset:
        source, path = address
        number += line_at(File(source, locate(source)[0], path), offset) - 1
    return f"{name}, {unit} {number}"


class Table:
    """Columns as they were read. A model encodes them by its own levels and fills.

    Attributes:
        shape: This rank's rows, and the columns that a fit would use.
        notes: What was decided, in words.
        sample_weight: The column that `weight` named, or None.
        offset: Likewise.
    """

    def __init__(self, columns: list[Column], stretches: list[Stretch], spelling: Spelling) -> None:
        self._columns = columns
        self._stretches = stretches
        self._spelling = spelling
        self._rows: np.ndarray | None = None  # their places among those of `_stretches`, if they are not all
        self._layout: Layout | None = None
        self._count = sum(len(stretch.numbers) for stretch in stretches)
        self._left_out: list[str] = []  # columns that the reader has dropped unasked, each with its cause
        self.notes: list[str] = []
        self.sample_weight: np.ndarray | None = None
        self.offset: np.ndarray | None = None

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<table of {self.shape[0]:,} rows and {self.shape[1]:,} columns>"

    @property
    def shape(self) -> tuple[int, int]:
        return self._count, len(self._columns if self._layout is None else self._layout.names)

    def __getitem__(self, rows: Any) -> Table:
        """Select rows by a slice, a mask or their indices."""
        places = np.atleast_1d(np.arange(self._count)[rows])
        other = copy(self)
        other._columns = [column.take(places) for column in self._columns]
        other._rows = places if self._rows is None else self._rows[places]
        other._count = len(places)
        other.sample_weight = None if self.sample_weight is None else self.sample_weight[places]
        other.offset = None if self.offset is None else self.offset[places]
        return other

    def _spot(self, row: int) -> list[Any]:
        """Locate a row's origin in plain values, which `where` turns into words."""
        row = row if self._rows is None else int(self._rows[row])
        for stretch in self._stretches:
            if row < len(stretch.numbers):
                return stretch.spot(int(stretch.numbers[row]))
            row -= len(stretch.numbers)
        raise IndexError(row)
