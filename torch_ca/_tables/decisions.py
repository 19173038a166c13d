"""Decide each column's type, levels and fill, alike on all ranks. Guesses are reported, and doubts are errors.

A data frame's columns are the caller's own choice, so none is left out and no cell is filled. A file's are judged.
"""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._comm import Communicator
from .cells import TEXT, Kind, Spelling, family, mask, parse, text_of, tidy
from .columns import Column, Table
from .layout import Layout
from .levels import MOST_LEVELS, NO_LEVEL, RARE, Levels, gathered, united
from .options import TableOptions
from .tally import Tally, each_on_threads, tally_of

STRAY = "Correct them, or give --missing, --categorical or --ignore."
_FEWEST_NAMES = 20  # distinct words, from which a column whose cells mostly differ is taken for names or IDs
_MOST_STRAY = 5  # distinct words that, among more than `_FEWEST_NAMES` distinct numbers, are slips and not levels
_MOST_COMPARED = 200_000  # levels, among which lookalikes are sought
_LEAST_CODE = 10_000  # from which whole numbers in a text file may be postal codes or IDs
_FEWEST_TOTALLED = 4  # cells that are not zero, the total among them
_MOST_FAULTS = 20
_LOCAL_DATE = r"^(\d{1,4}[./-]\d\d?[./-]\d{1,4}|\d\d?[ -]\pL{3,9}[ -]\d{2,4}|\pL{3,9} \d\d?, \d{4})\b"
_TOTAL_ROUNDING = 1e-4  # by which a printed total may miss the sum of printed cells
_LONG_COLUMN = 20  # cells, from which one column's last is not the sum of the others by chance
_MOSTLY = 0.9  # of a column's words


def listed(items: Sequence[str]) -> str:
    more = f", and {len(items) - 8} more" if len(items) > 8 else ""
    return ", ".join(items[:8]) + more


def refuse(faults: Sequence[str]) -> None:
    if faults:
        more = f" And {len(faults) - _MOST_FAULTS} more columns." if len(faults) > _MOST_FAULTS else ""
        raise ValueError(" ".join(faults[:_MOST_FAULTS]) + more)


def surveyed(table: Table, columns: Sequence[Column], comm: Communicator) -> list[Tally]:
    """Tally each column over all ranks."""
    with comm.together() as notes:
        tallies = each_on_threads(lambda one: tally_of(table, one, table._spelling), columns, len(table) * len(columns))
        notes.append(list(map(asdict, tallies)) if comm.size > 1 else [])
    if comm.size == 1:
        return tallies
    return [reduce(Tally.merged, (Tally(**part) for part in parts)) for parts in zip(*notes, strict=True)]


def surveyed_files(table: Table, forced: Collection[str], comm: Communicator) -> list[Tally]:
    """Tally each column over all ranks. Where a file has nulls of its own, NA is a level like any other.

    Among numbers they stay missing cells, and only all the ranks together can tell which a column is.
    """
    tallies = surveyed(table, table._columns, comm)
    places = [
        k
        for k, tally in enumerate(tallies)
        if tally.has_nulls and tally.missing and tally.family == "text"
        if tally.declared or tally.name in forced or (tally.words and not tally.has_stray_words)
    ]
    for k in places:
        table._columns[k].is_literal = True
    if places:
        for k, tally in zip(places, surveyed(table, [table._columns[k] for k in places], comm), strict=True):
            tallies[k] = tally
    return tallies


def has_many_numbers(levels: pa.Array) -> bool:
    """Say whether the levels are many numbers and a few words, however often each occurs."""
    if (
        len(levels) <= _FEWEST_NAMES
        or (parse(levels[-_FEWEST_NAMES:], Spelling()).kinds == Kind.WORD).sum() > _MOST_STRAY
    ):
        return False
    numbers = int((parse(levels, Spelling()).kinds == Kind.NUMBER).sum())
    return numbers > _FEWEST_NAMES and len(levels) - numbers <= _MOST_STRAY


def _limited(name: str, levels: pa.Array) -> Levels:
    if len(levels) > MOST_LEVELS:
        raise ValueError(f"Column {name!r} has over {MOST_LEVELS:,} levels, the limit. Pool them, or leave it out.")
    return Levels(levels)


def _frame_levels(column: Column, tally: Tally, comm: Communicator) -> pa.Array:
    """Return a column's levels over all ranks. A declared order is kept if the ranks agree on it."""
    entries = column.coded().entries
    counts = column.coded().counts()
    kept = mask(entries.is_valid()) & ((counts > 0) | column.ordered)
    parts = gathered(entries.filter(kept), counts[kept], comm)
    if tally.ordered and all(part.equals(parts[0][0]) for part, _ in parts):
        return parts[0][0]
    return united(parts)[0]


def frame_layout(table: Table, comm: Communicator) -> Layout:
    """Lay out a data frame. Text that reads as numbers is numeric, unless its type or a leading zero says otherwise."""
    levels: list[Levels | None] = []
    tallies = surveyed(table, table._columns, comm)
    for column, tally in zip(table._columns, tallies, strict=True):
        if tally.family == "nested values":
            raise ValueError(f"Column {column.name!r} of X holds lists or records. Flatten it, or leave it out.")
        if not (tally.declared or tally.is_code or (tally.family == "text" and tally.words)):
            levels.append(None)
            continue
        found = _frame_levels(column, tally, comm)
        if not tally.declared and tally.words and has_many_numbers(found):
            raise ValueError(tally.word_fault("Correct them, or make the column a category."))
        levels.append(_limited(column.name, found))
    pairs = zip(tallies, levels, strict=True)
    digits = [tally.name for tally, found in pairs if found is None and tally.family == "text" and tally.is_whole]
    if digits:
        warnings.warn(
            f"Text of digits is read as numbers: {listed(digits)}. For levels, make it a category.", stacklevel=2
        )
    dates = [found is None and tally.family == "dates" for tally, found in zip(tallies, levels, strict=True)]
    return Layout(names=[tally.name for tally in tallies], levels=levels, fills=[None] * len(levels), dates=dates)


def level_texts(column: Column, spelling: Spelling) -> pa.Array:
    """Return the level that each entry of a file's coded column stands for."""
    entries = column.coded().entries
    kinds = column.read(spelling).kinds if family(column.type) == "text" else parse(entries, spelling).kinds
    if len(kinds) != len(entries):  # it was read as numbers, row by row
        kinds = parse(entries, spelling).kinds
    texts = tidy(text_of(entries))
    return pc.if_else(pa.array(kinds == Kind.MISSING), pa.scalar(NO_LEVEL, TEXT), texts) if not kinds.all() else texts


def _lookalikes(name: str, levels: pa.Array) -> list[str]:
    """List the pairs of levels that differ only in case, Unicode form or a final full stop."""
    if len(levels) > _MOST_COMPARED:
        return []
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(levels, "NFKD")), ".")
    firsts = pc.index_in(plain, plain).to_numpy()
    later = np.flatnonzero(firsts != np.arange(len(levels)))
    pairs = zip(levels.take(firsts[later]).to_pylist(), levels.take(later).to_pylist(), strict=True)
    return [f"{one!r} and {other!r} in {name}" for one, other in pairs]


def _are_dates(levels: pa.Array) -> bool:
    return bool(mask(pc.match_substring_regex(levels[:_FEWEST_NAMES], _LOCAL_DATE)).mean() > 0.5)


def _pooled(levels: pa.Array, counts: np.ndarray, least: int) -> tuple[pa.Array, np.ndarray]:
    is_rare = (counts < least) & mask(pc.not_equal(levels, NO_LEVEL))
    if not is_rare.any():
        return levels, counts
    return united([(levels.filter(~is_rare), counts[~is_rare]), (pa.array([RARE], TEXT), counts[is_rare].sum()[None])])


def totals_row(tallies: Sequence[Tally]) -> list[str]:
    """Report a fault if, in most columns of numbers, the last row is the sum of the others."""
    numeric = [tally for tally in tallies if tally.untyped and tally.counts[Kind.NUMBER] >= _FEWEST_TOTALLED]
    summed = [
        tally.name
        for tally in numeric
        if tally.non_zeros >= _FEWEST_TOTALLED
        and tally.last
        and math.isclose(tally.total, 2 * tally.last, rel_tol=_TOTAL_ROUNDING)
    ]
    if not summed or 2 * len(summed) < len(numeric):
        return []
    if len(summed) == 1 and len(numeric) > 1 and numeric[0].filled < _LONG_COLUMN:
        return []
    return [f"{numeric[0].source}: the last row is the total of the others, in {listed(summed)}. Remove that row."]


class FileJudge:
    """Decides what each feature column of a file is. `forced` names those that must be categories."""

    def __init__(self, table: Table, tallies: list[Tally], options: TableOptions, forced: Collection[str]) -> None:
        self._table = table
        self._options = options
        self._tallies = tallies
        self._forced = {tally.name for tally in tallies if tally.name in forced or tally.declared}
        self.levels: dict[str, tuple[pa.Array, np.ndarray]] = {}
        self.left_out: list[str] = []  # each with its cause, once there is a layout

    def _is_category(self, tally: Tally) -> bool:
        if tally.family == "nested values" or (self._options.strict and tally.name not in self._forced):
            return False
        return tally.name in self._forced or tally.is_code or (tally.words > 0 and not tally.has_stray_words)

    def find_levels(self, comm: Communicator) -> None:
        table = self._table
        chosen = [
            column for column, tally in zip(table._columns, self._tallies, strict=True) if self._is_category(tally)
        ]

        def own_levels(column: Column) -> tuple[pa.Array, np.ndarray]:
            counts = column.coded().counts()
            return level_texts(column, table._spelling).filter(counts > 0), counts[counts > 0]

        cells = len(table) * len(chosen)
        with comm.together():
            own = each_on_threads(own_levels, chosen, cells)
        found = each_on_threads(united, [gathered(*part, comm) for part in own], cells)
        self.levels = {column.name: levels for column, levels in zip(chosen, found, strict=True)}

    def faults(self, unnamed: Collection[str]) -> Iterator[str]:
        strict = self._options.strict
        for tally in self._tallies:
            if tally.name in unnamed:
                if strict and tally.filled:
                    yield f"{tally.source}: {tally.name} has no name. Name it, or --ignore it."
            elif tally.words and tally.name not in self._forced:
                if tally.name not in self.levels or has_many_numbers(self.levels[tally.name][0]):
                    yield tally.word_fault("Encode the column, or leave it out with --ignore." if strict else STRAY)
            elif strict and tally.missing and not tally.words:
                yield tally.missing_fault()

    def _why_left_out(self, tally: Tally, unnamed: Collection[str]) -> str | None:
        if tally.family == "nested values":
            return "lists or records"
        if not tally.filled:
            return "empty"
        if tally.name in unnamed:
            return "no name"
        count = len(self.levels[tally.name][0]) if tally.name in self.levels else 0
        if tally.name in self._forced or count <= max(_FEWEST_NAMES, tally.filled / 2):
            return None
        if _are_dates(self.levels[tally.name][0]):
            return "dates that are not written as 2024-12-31 is"
        return "numbers with units" if self._has_units(tally) else "names or IDs"

    def _has_units(self, tally: Tally) -> bool:
        is_varied = tally.name in self.levels and len(self.levels[tally.name][0]) > _FEWEST_NAMES
        return is_varied and tally.with_units >= _MOSTLY * tally.words > 0

    def _notes(self, layout: Layout, kept: list[Tally]) -> Iterator[str]:
        named = list(zip(layout.names, layout.levels, strict=True))
        numeric = [tally for tally, levels in zip(kept, layout.levels, strict=True) if levels is None]
        digits = [t for t in numeric if t.family == "text" and t.is_whole and t.counts[Kind.NUMBER]]
        lines = {
            "categories, with their levels: {}": [f"{name} ({len(found):,})" for name, found in named if found],
            "levels that look alike, and are kept apart: {}": [
                pair for name, found in named if found for pair in _lookalikes(name, found.values)
            ],
            "dates, as days since 1970: {}": [tally.name for tally in numeric if tally.is_all(Kind.DATE)],
            "dates that are levels, since they are not written as 2024-12-31 is: {}": [
                name for name, found in named if found and _are_dates(found.values)
            ],
            "digits, read as numbers: {}. If they are codes, give --categorical": [
                tally.name for tally in digits if not tally.untyped or tally.least >= _LEAST_CODE
            ],
            "left out: {}. --categorical keeps a column of names": self.left_out,
            "cells with a unit are not numbers, so remove the units in: {}": [
                f"{tally.name} (such as {tally.first_words[0][1]})" for tally in self._tallies if self._has_units(tally)
            ],
        }
        return (line.format(listed(items)) for line, items in lines.items() if items)

    def layout(self, unnamed: Collection[str]) -> tuple[Layout, list[str]]:
        """Return the layout, and the notes that say what was decided."""
        options = self._options
        layout = Layout(names=[], levels=[], fills=[], by_name=True, missing=list(options.missing))
        kept = []
        for tally in self._tallies:
            cause = self._why_left_out(tally, unnamed)
            if cause is not None:
                if tally.filled or tally.name not in unnamed:
                    self.left_out.append(f"{tally.name} ({cause})")
                continue
            levels = None
            fill: str | float = tally.total / tally.filled if options.fill is None else options.fill
            if tally.name in self.levels:
                found, counts = _pooled(*self.levels[tally.name], options.min_count)
                levels = _limited(tally.name, found)
                fill = NO_LEVEL if tally.missing else found[int(counts.argmax())].as_py()
            kept.append(tally)
            layout.names.append(tally.name)
            layout.levels.append(levels)
            layout.fills.append(None if options.strict else fill)
        layout.dates = [t.is_all(Kind.DATE) and levels is None for t, levels in zip(kept, layout.levels, strict=True)]
        return layout, list(self._notes(layout, kept))
