"""What one column of a table holds, tallied as its cells go by: numbers, words and missing cells."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .sources import MISSING, key

NO_LEVEL = "(missing)"  # the level of a category's missing cells
MOST_LEVELS = 100_000
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is one number in English and another in German
_DRESSED = re.compile(r"[+-]?([$€£¥] ?[+-]?\d[\d.,]*|\d[\d.,]* ?[%$€£]|\d{1,3}([.,'’ ]\d{3})+([.,]\d+)?)")
_SHOWN = 3  # places, for each fault


def tidy(cell: str) -> str:
    """Without outer blanks, and with any inner run of them, no-break spaces too, as one space."""
    return " ".join(cell.split())


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


@dataclass(eq=False)
class Column:
    name: str
    decimal: str | None = None
    absent: frozenset[str] = MISSING  # the cells that count as missing
    numbers: int = 0
    total: float = 0.0
    missing: int = 0
    words: int = 0
    dressed: int = 0  # words that are numbers with a currency, a per cent sign or grouped thousands
    booleans: bool = False  # whether the file stores it as such
    first_missing: str = ""
    first_words: list[tuple[str, str]] = field(default_factory=list)  # the place, and the cell
    marks: dict[tuple[str, bool], str] = field(default_factory=dict)  # where each was seen, ambiguously or not
    levels: dict[str, int] = field(default_factory=dict)  # their codes, in order of appearance
    counts: Counter[int] = field(default_factory=Counter)

    def _parsed(self, cells: np.ndarray) -> np.ndarray:
        """Commas count as decimal marks here, and the table judges that at the end."""
        joined = "\0".join(cells)
        if self.decimal:
            grouping = "." if self.decimal == "," else ","
            joined = re.sub(rf"(?<=\d)[{grouping}](?=\d{{3}}(?!\d))", "", joined).replace(grouping, "?")
        texts = joined.replace(",", ".").replace("_", "?").replace("\u2212", "-").split("\0")
        if len(texts) != len(cells):
            raise ValueError(f"Column {self.name!r} holds a NUL character, so the file is not text. Give --encoding.")
        try:
            return np.array(texts, object).astype(np.float64)
        except ValueError:
            known = {text: _number(text) for text in set(texts)}
            return np.array([known[text] for text in texts])

    def read_numbers(self, cells: np.ndarray, lines: np.ndarray, place: str) -> np.ndarray:
        """NaN for a cell that is not a finite number. `place` and a line's number make up where a cell is."""
        textual = cells.dtype == object and len(cells) > 0
        values = self._parsed(cells) if textual else cells.astype(np.float64)
        if numeric := [float(text) for text in self.absent - MISSING if np.isfinite(_number(text))]:
            values[np.isin(values, numeric)] = np.nan
        good = np.isfinite(values)
        self.booleans = cells.dtype == bool
        for mark in (
            mark for mark in ".," if textual and (mark, False) not in self.marks and mark in "".join(cells[good])
        ):
            for line, cell in zip(lines[good], cells[good], strict=True):
                if mark in cell:
                    ambiguous = bool(_AMBIGUOUS.fullmatch(cell.strip()))
                    self.marks.setdefault((mark, ambiguous), f"{place} {line}, column {self.name!r} has {cell!r}")
                    if not ambiguous:
                        break
        self.numbers = self.numbers + int(good.sum())
        self.total = self.total + float(values[good].sum())
        others = [str(cell) for cell in cells[~good]]
        where = lines[~good]
        gone = {cell: key(cell) in self.absent or _number(cell) in numeric for cell in set(others)}
        for cell, count in Counter(others).items():
            self.missing = self.missing + count * gone[cell]
            if not gone[cell]:
                self.words += count
            self.dressed += count * bool(not gone[cell] and _DRESSED.fullmatch(tidy(cell)))
        absent = np.array([gone[cell] for cell in others], bool)
        self.first_missing = self.first_missing or "".join(f"{place} {line}" for line in where[absent][:1])
        self.first_words += [
            (f"{place} {where[k]}", others[k]) for k in np.flatnonzero(~absent)[: _SHOWN - len(self.first_words)]
        ]
        return np.where(good, values, np.nan)

    def read_levels(self, cells: np.ndarray) -> np.ndarray:
        """Codes into `levels`. Beyond the limit on those, no more are learnt."""
        texts = cells.tolist() if cells.dtype == object else [f"{cell:.15g}" for cell in cells.tolist()]
        codes = dict.fromkeys(texts, 0)
        for text in codes if len(self.levels) <= MOST_LEVELS else ():
            codes[text] = self.levels.setdefault(NO_LEVEL if key(text) in self.absent else tidy(text), len(self.levels))
        result = np.array([codes[text] for text in texts], np.int32)
        self.counts.update(result.tolist())
        return result

    @property
    def has_stray_words(self) -> bool:
        """Whether it is numbers but for a few words, which may be anything: a typing slip, a bound, a note."""
        return bool(self.words) and (
            self.numbers >= 4 * self.words or self.words <= min(2, self.numbers) or 2 * self.dressed >= self.words
        )

    @property
    def has_many_numbers(self) -> bool:
        """Once the levels are read: whether they are many numbers and a few words, however often those come."""
        numeric = sum(np.isfinite(_number(level.replace(",", "."))) for level in self.levels)
        return numeric > 20 and len(self.levels) - numeric <= 5

    def lookalikes(self) -> list[str]:
        """Pairs of levels that differ only in case, Unicode form or a final full stop."""
        first: dict[str, str] = {}
        pairs = [(first.setdefault(key(level).rstrip("."), level), level) for level in self.levels]
        return [f"{one!r} and {other!r} in {self.name}" for one, other in pairs if one != other]

    def fault(self, remedy: str) -> str:
        """For a column that must hold numbers, and has words or missing cells."""
        if not self.words:
            return f"{self.first_missing}, column {self.name!r}: the cell is empty. Fill it in, or drop the row."
        (place, cell), *others = self.first_words
        more = "".join(f", nor {cell!r} ({place.rsplit(', ', 1)[1]})" for place, cell in others)
        if self.words > _SHOWN:
            more += f"; {self.words:,} such cells in all"
        remedy = "If its marks group thousands, give --decimal; remove any units." if self.dressed else remedy
        return f"{place}, column {self.name!r}: {cell!r} is not a number{more}. {remedy}"
