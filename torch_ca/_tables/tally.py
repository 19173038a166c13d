"""A short summary of what one column holds. Ranks exchange these, and so judge a table alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow.compute as pc

from .._compute.threads import thread_count
from .cells import Kind, Spelling, family, mask, matches, tidy
from .columns import Column, Reading, Table, where

Item = TypeVar("Item")
Made = TypeVar("Made")

_AMBIGUOUS = r"^\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*$"  # 1,234 is one number in English and another in German
_FORMATTED = r"^[+-]?([$€£¥] ?[+-]?\d[\d.,]*|\d[\d.,]* ?[%$€£]|\d{1,3}([.,'’ ]\d{3})+([.,]\d+)?)$"
_WITH_UNIT = r"^[+-]?\d[\d.,]* ?[\pL°][\pL/²³]{0,7}$"
_SHOWN = 3  # places, for each fault
_PROBED = 1000  # cells that are looked at first, since they nearly always settle the matter
_SUMMED = ("counts", "total", "non_zeros", "formatted", "with_units")


def each_on_threads(task: Callable[[Item], Made], items: Sequence[Item], cells: int) -> list[Made]:
    """Map `task` over the items, on threads if there are enough cells. Arrow and NumPy release the GIL."""
    threads = thread_count(cells)
    if threads == 1:
        return list(map(task, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


@dataclass
class Tally:
    name: str
    family: str = "nothing"
    source: str = ""
    declared: bool = False
    ordered: bool = False
    untyped: bool = False
    has_nulls: bool = False
    counts: list[int] = field(default_factory=lambda: [0] * len(Kind))  # of cells, by their kind
    total: float = 0.0  # of the values
    non_zeros: int = 0
    last: float = 0.0  # the last row's value
    is_whole: bool = True  # whether all its numbers are
    least: float = np.inf
    has_leading_zero: bool = False
    formatted: int = 0  # words that are numbers with a currency, a per cent sign or grouped thousands
    with_units: int = 0  # and those that are a number followed by letters
    first_missing: list[Any] = field(default_factory=list)  # its spot, if there is one
    first_words: list[Any] = field(default_factory=list)  # the spot, and the cell
    marks: dict[str, Any] = field(default_factory=dict)  # "." and ",", with "?" if ambiguous: the spot, and the cell

    @property
    def missing(self) -> int:
        return self.counts[Kind.MISSING]

    @property
    def filled(self) -> int:
        return sum(self.counts) - self.missing

    def is_all(self, kind: Kind) -> bool:
        """Say whether all filled cells are of this kind. Only untyped files write dates or truth values as text."""
        return self.counts[kind] == self.filled > 0 and (self.untyped or self.family != "text")

    @property
    def words(self) -> int:
        return 0 if self.is_all(Kind.DATE) or self.is_all(Kind.BOOLEAN) else self.filled - self.counts[Kind.NUMBER]

    @property
    def numbers(self) -> int:
        return self.filled - self.words

    @property
    def is_code(self) -> bool:
        """Say whether the column holds digits that are no amount, such as 00164."""
        return self.has_leading_zero and self.is_whole and not self.words

    @property
    def has_stray_words(self) -> bool:
        """Say whether the column is numbers but for a few words, such as a typing slip, a bound or a note."""
        is_few = self.numbers >= 4 * self.words or self.words <= min(2, self.numbers)
        return self.words > 0 and (is_few or 2 * self.formatted >= self.words)

    def merged(self, later: Tally) -> Tally:
        if "nothing" not in (self.family, later.family) and self.family != later.family:
            if self.source and not (self.untyped or later.untyped):
                raise mismatch(self.name, (self.source, self.family), (later.source, later.family))
            return replace(self, family="text").merged(replace(later, family="text"))
        typed = later if self.family == "nothing" else self
        return Tally(
            **{name: np.add(getattr(self, name), getattr(later, name)).tolist() for name in _SUMMED},
            name=self.name,
            family=typed.family,
            source=typed.source,
            declared=self.declared or later.declared,
            ordered=self.ordered and later.ordered,
            untyped=self.untyped or later.untyped,
            has_nulls=self.has_nulls and later.has_nulls,
            last=later.last if sum(later.counts) else self.last,
            is_whole=self.is_whole and later.is_whole,
            least=min(self.least, later.least),
            has_leading_zero=self.has_leading_zero or later.has_leading_zero,
            first_missing=self.first_missing or later.first_missing,
            first_words=(self.first_words + later.first_words)[:_SHOWN],
            marks=later.marks | self.marks,
        )

    def missing_fault(self) -> str:
        place = f"{where(self.first_missing)}, column {self.name!r}"
        return f"{place}: the cell is empty or NaN. Fill it in, or drop the row."

    def word_fault(self, remedy: str) -> str:
        (spot, cell), *others = self.first_words
        more = "".join(f", nor {cell} ({where(spot).rsplit(', ', 1)[1]})" for spot, cell in others)
        if self.words > _SHOWN:
            more += f"; {self.words:,} such cells in all"
        if self.formatted:
            remedy = "If its marks group thousands, give --decimal; remove any units."
        return f"{where(spot)}, column {self.name!r}: {cell} is not a number{more}. {remedy}"


def mismatch(name: str, first: tuple[str, str], second: tuple[str, str]) -> ValueError:
    """Make the error for a column whose type differs between two files. Each pair is a file and what it holds."""
    return ValueError(f"{second[0]} has {second[1]} in column {name!r}, where {first[0]} has {first[1]}.")


def shown_rows(table: Table, reading: Reading, chosen: np.ndarray, count: int = _SHOWN) -> list[Any]:
    return [[table._spot(row), reading.shown(row)] for row in reading.first_rows(chosen, count)]


def marks_in(table: Table, reading: Reading) -> dict[str, Any]:
    """Find the decimal marks, in the form of `Tally.marks`. An ambiguous one matters only while no other is known."""
    marks = {}
    for mark in ".,":
        places = np.flatnonzero(mask(pc.match_substring(reading.entries, mark)) & (reading.kinds == Kind.NUMBER))
        is_ambiguous = matches(reading.entries.take(places[:_PROBED]), _AMBIGUOUS)
        if is_ambiguous.all():
            is_ambiguous = matches(reading.entries.take(places), _AMBIGUOUS)
        chosen = np.zeros(len(reading.kinds), bool)
        chosen[places if is_ambiguous.all() else places[np.flatnonzero(~is_ambiguous)]] = True
        for found in shown_rows(table, reading, chosen, 1):
            marks[mark + "?" if is_ambiguous.all() else mark] = found
    return marks


def _tally_text(tally: Tally, table: Table, reading: Reading, counts: np.ndarray) -> None:
    if tally.counts[Kind.NUMBER]:
        tally.marks = marks_in(table, reading)
        if tally.is_whole:
            from_zero = mask(pc.starts_with(pc.ascii_ltrim_whitespace(reading.entries), "0")) & (counts > 0)
            tally.has_leading_zero = bool(matches(reading.entries.filter(from_zero), r"^\s*0\d+\s*$").any())
    if tally.counts[Kind.WORD]:
        words = np.flatnonzero((reading.kinds == Kind.WORD) & matches(reading.entries, r"^[^a-zA-Z]"))
        texts = tidy(reading.entries.take(words))
        tally.formatted = int(counts[words] @ matches(texts, _FORMATTED))
        tally.with_units = int(counts[words] @ matches(texts, _WITH_UNIT))


def tally_of(table: Table, column: Column, spelling: Spelling) -> Tally:
    kind = family(column.type)
    tally = Tally(column.name, kind, column.source, column.declared, column.ordered, column.untyped, column.has_nulls)
    if kind == "nested values" or not len(table):
        tally.family = kind if len(table) else "nothing"
        return tally
    reading = column.read(spelling)
    counts = np.broadcast_to(1, len(table))
    if reading.codes is not None:
        counts = np.bincount(reading.codes, minlength=len(reading.kinds))
    tally.counts = [int(counts[reading.kinds == kind].sum()) for kind in Kind]
    is_value = ~np.isnan(reading.values) & (counts > 0)
    values = reading.values[is_value]
    tally.total = float((values * counts[is_value]).sum())
    tally.non_zeros = int(counts[is_value][values != 0].sum())
    tally.last = float(np.nan_to_num(reading.values[-1 if reading.codes is None else reading.codes[-1]]))
    tally.is_whole = bool((values == values.round()).all())
    tally.least = float(values.min(initial=np.inf))
    if tally.missing:
        tally.first_missing = table._spot(reading.first_rows(reading.kinds == Kind.MISSING)[0])
    if kind == "text" or tally.counts[Kind.WORD]:
        tally.first_words = shown_rows(table, reading, reading.kinds > Kind.NUMBER)
    if kind == "text":
        _tally_text(tally, table, reading, counts)
    if not tally.filled:
        tally.family = "nothing"
    return tally


def doubtful_marks(tallies: Sequence[Tally], decimal: str | None, delimiter: str | None) -> list[str]:
    places = {mark: (tally.name, *found) for tally in reversed(tallies) for mark, found in tally.marks.items()}
    seen = {mark: places.get(mark) or places.get(mark + "?") for mark in ".,"}

    def described(mark: str) -> str:
        name, spot, cell = seen[mark] or ()
        return f"{where(spot)}, column {name!r} has {cell}"

    unusual = "." if delimiter == ";" else ","
    if decimal is None and all(seen.values()):
        return [f"{described(',')}, but other numbers have points. Say which is decimal with --decimal."]
    if decimal is None and seen[unusual] and unusual not in places:
        return [f"{described(unusual)}, where the mark may be decimal or group thousands. Give --decimal."]
    return []
