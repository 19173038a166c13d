"""From a table's columns to features, by a layout.

A category stays as its codes: they are the column indices of sparse rows, which also hold the numeric columns.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from .._compute import Lines
from .._compute.operands import starts_of
from .._matrix import Matrix, matrix_of
from .._matrix.intake import MAX_SIDE
from .._memory import empty, require_memory
from .cells import Kind, Spelling, family, parse, ticks
from .columns import Column, Table
from .decisions import STRAY, listed, refuse
from .headers import key
from .layout import Layout
from .levels import NO_LEVEL, RARE, Levels
from .tally import Tally, each_on_threads, marks_in, shown_rows

_PIECE = 2**16  # cells, which stay in cache while their columns are written
_LARGEST = 1e150  # its square still fits
_SHOWN = 5  # unseen levels


@dataclass
class Findings:
    """Records the missing cells, unseen levels and decimal marks that encoding met, in one table or a stream."""

    filled: Counter[str] = field(default_factory=Counter)  # missing cells, by column
    unseen: dict[str, list[Any]] = field(default_factory=dict)  # the first few levels
    marks: dict[str, dict[str, Any]] = field(default_factory=dict)  # as `Tally.marks`

    def warn(self) -> None:
        for name, levels in self.unseen.items():
            shown = ", ".join(map(repr, levels[:_SHOWN])) + (" and more" if len(levels) > _SHOWN else "")
            message = f"Column {name!r} has levels that training never saw, which contribute nothing: {shown}."
            warnings.warn(message, stacklevel=2)

    def notes(self, fill: float | None) -> list[str]:
        filled = [f"{name} ({count:,})" for name, count in self.filled.items() if count]
        how = "the training mean" if fill is None else f"{fill:g}"
        return [f"missing cells, filled with {how} or as a category's level: {listed(filled)}"] if filled else []


class _Encoder:
    def __init__(self, table: Table, layout: Layout, findings: Findings) -> None:
        self._table = table
        self._layout = layout
        self._findings = findings
        own = table._spelling
        missing = tuple(dict.fromkeys([*own.missing, *layout.missing]))
        self._spelling = Spelling(own.decimal, missing, own.is_loose or layout.by_name)
        self.faults: dict[int, str] = {}

    def _missing(self, k: int, column: Column, is_missing: np.ndarray) -> Any:
        """Count a column's missing cells, and return the value that fills them."""
        count = int(is_missing.sum())
        if count and self._layout.fills[k] is None:
            spot = self._table._spot(int(is_missing.argmax()))
            self.faults.setdefault(k, Tally(column.name, first_missing=spot).missing_fault())
        self._findings.filled[column.name] += count
        return self._layout.fills[k]

    def numbers(self, k: int, column: Column) -> np.ndarray:
        dates = self._layout.dates
        if dates is None and not self._layout.by_name and pa.types.is_temporal(column.type):
            message = (
                f"The model does not say in which unit it took column {column.name!r}, so the column's own is used."
            )
            warnings.warn(f"{message} Fit it again.", stacklevel=2)
            column = Column(column.name, pa.array(ticks(column.whole())))
        reading = column.read(self._spelling)
        kinds = reading.kinds
        wants_dates = dates is not None and dates[k]
        is_wrong = (kinds != Kind.DATE) if wants_dates else (kinds == Kind.WORD) | (kinds == Kind.DATE)
        is_wrong = (is_wrong & (kinds != Kind.MISSING)) | (np.abs(reading.values) > _LARGEST)
        wrong = shown_rows(self._table, reading, is_wrong)
        if wrong:
            fault = Tally(column.name, first_words=wrong).word_fault(STRAY if self._layout.by_name else "Correct them.")
            self.faults[k] = fault.replace("not a number", "not a date") if wants_dates else fault
        if family(column.type) == "text" and self._spelling.is_loose:
            marks = self._findings.marks
            marks[column.name] = marks_in(self._table, reading) | marks.get(column.name, {})
        values = reading.for_rows(reading.values)
        if kinds.all():
            return values
        is_missing = reading.for_rows(kinds == Kind.MISSING)
        return np.where(is_missing, self._missing(k, column, is_missing) or 0.0, values)

    def codes(self, k: int, column: Column, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's index among the levels, or −1, and each row's entry."""
        entries, codes = column.coded()
        places = levels.places(entries)
        others = np.flatnonzero(places < 0)
        if not len(others):
            return places, codes
        is_missing = np.zeros(len(entries), bool)
        is_missing[others] = parse(entries.take(others), self._spelling).kinds == Kind.MISSING
        places[others] = levels.place(RARE)
        if is_missing.any():
            fill = self._missing(k, column, is_missing[codes])
            places[is_missing] = levels.place(NO_LEVEL if fill is None else fill)
        unseen = np.flatnonzero((places < 0) & ~is_missing & (column.coded().counts() > 0))
        if len(unseen):
            known = self._findings.unseen.setdefault(column.name, [])
            known[:] = list(dict.fromkeys(known + entries.take(unseen[: _SHOWN + 1]).to_pylist()))[: _SHOWN + 1]
        return places, codes

    def __call__(self, job: tuple[int, Column]) -> Any:
        k, column = job
        if family(column.type) == "nested values":
            raise ValueError(f"Column {column.name!r} holds lists or records, where the model takes single values.")
        levels = self._layout.levels[k]
        return self.numbers(k, column) if levels is None else self.codes(k, column, levels)


def _pieces(rows: int, columns: int) -> list[slice]:
    size = max(64, _PIECE // columns)
    return [slice(first, first + size) for first in range(0, rows, size)]


def _dense(parts: list[np.ndarray], rows: int) -> Matrix:
    values = empty(rows, len(parts))
    np.stack(parts, 1, out=values.numpy())
    return matrix_of(Lines(values, len(parts)))


def _one_hot(parts: list[Any], layout: Layout, rows: int) -> Matrix:
    """Build sparse rows. If all columns are categories, every entry refers to one stored 1."""
    starts = layout.starts
    has_numbers = any(levels is None for levels in layout.levels)
    indices = empty(rows, len(parts), dtype=torch.int32)
    values = (
        empty(rows, len(parts)).fill_(1)
        if has_numbers
        else torch.ones(1, 1, dtype=torch.uint8).expand(rows, len(parts))
    )
    coded = []
    for k, part in enumerate(parts):
        if layout.levels[k] is None:
            indices[:, k] = starts[k]
            values.numpy()[:, k] = part
        else:
            places = layout.level_features(k, part[0])
            coded.append((k, np.where(places < 0, -1, places + starts[k]).astype(np.int32), part[1]))
    table = indices.numpy()

    def fill(piece: slice) -> None:
        for k, features, codes in coded:
            table[piece, k] = features.take(codes[piece])

    each_on_threads(fill, _pieces(rows, min(16, len(parts))), table.size)
    if all(features.min(initial=0) >= 0 for _, features, _ in coded):
        row_starts = torch.arange(rows + 1) * len(parts)
        return matrix_of(Lines(values.view(-1), starts[-1], indices.view(-1), row_starts))
    is_kept = table >= 0  # an unseen level or a reference has no entry
    kept = torch.from_numpy(table[is_kept])
    values = torch.from_numpy(values.numpy()[is_kept]) if has_numbers else values.view(-1)[: len(kept)]
    counts = len(parts) - np.bincount(np.flatnonzero(~is_kept) // len(parts), minlength=rows)
    return matrix_of(Lines(values, starts[-1], kept, starts_of(torch.from_numpy(counts))))


def _by_name(table: Table, layout: Layout) -> list[Column]:
    if [column.name for column in table._columns] == layout.names:
        return table._columns
    found: dict[str, list[Column]] = {}
    for column in table._columns:
        found.setdefault(key(column.name), []).append(column)
    for name in layout.names:
        if len(found.get(key(name), ())) != 1:
            cause = "more than one column" if key(name) in found else "no column"
            raise ValueError(f"X has {cause} named {name!r}, which the model takes.")
    return [found[key(name)][0] for name in layout.names]


def encode(table: Table, layout: Layout, *, by_name: bool, findings: Findings | None = None) -> Matrix:
    """Turn a table into features. Without `findings` to add to, unseen levels are warned of at once."""
    columns = _by_name(table, layout) if by_name else table._columns
    rows = len(table)
    if len(columns) != len(layout.names):
        expected = f"the model is expecting {len(layout.names)} features as input"
        raise ValueError(f"X has {len(columns)} features, but {expected}.")
    if not columns:
        causes = f" Left out: {listed(table._left_out)}." if table._left_out else ""
        raise ValueError(f"The table has no column left to serve as a feature.{causes}")
    if layout.starts[-1] > MAX_SIDE:
        raise ValueError(f"The columns have over {MAX_SIDE:,} levels in all, the limit. Pool the rare ones.")
    require_memory(4 * rows * len(columns), f"Encoding {rows:,} rows", "Use more ranks.")
    own = Findings() if findings is None else findings
    encoder = _Encoder(table, layout, own)
    parts = each_on_threads(encoder, list(enumerate(columns)), rows * len(columns))
    refuse([fault for _, fault in sorted(encoder.faults.items())])
    if findings is None:
        own.warn()
    return _one_hot(parts, layout, rows) if layout.has_levels else _dense(parts, rows)
