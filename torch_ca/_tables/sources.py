"""What every kind of table file offers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from .columns import Stretch

CHUNK_CELLS = 2**23


class Chunk(NamedTuple):
    stretch: Stretch
    cells: Sequence[pa.Array | pa.ChunkedArray]  # for each column that was asked for
    fraction: float  # of the file that the chunk covers


class NoRows(ValueError):
    """A file is blank. Among other parts that is no fault: Spark writes one for an empty partition."""


class OpenRecord(Exception):
    """A range of a text file ended within a quoted cell, so the next range did not start at a row."""


@dataclass(kw_only=True)
class Source:
    header: list[str]
    # From the places of some columns, and where to start and stop as fractions of the file.
    read: Callable[[Sequence[int], float, float], Iterator[Chunk]]
    is_divisible: bool  # whether a part of it can be read without the rest
    untyped: bool
    has_nulls: bool = False  # whether it marks its missing cells itself, so that a word such as NA need not
    named: bool = True  # False if the file has no header, and the columns are known by their numbers
    delimiter: str | None = None
    declared: set[str] = field(default_factory=set)  # the columns whose type is a category
    index_columns: list[str] = field(default_factory=list)  # those that label the rows
