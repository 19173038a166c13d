"""From a table's cells to features and targets. Every guess is reported, and what is doubtful is an error.

Every rank scans all the files, so that all judge them alike, and keeps its own rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .._matrix import Matrix, as_matrix
from .columns import MOST_LEVELS, NO_LEVEL, Column
from .frames import Categories, one_hot, warn_unseen
from .sources import MISSING, Heading, Source, is_position, key, open_parquet, open_text, open_workbook

_LIBRARIES = {".parquet": "pyarrow", ".pq": "pyarrow", ".xlsx": "openpyxl", ".xlsm": "openpyxl"}
_FEWEST_NAMES = 20  # distinct words, from which a column whose cells mostly differ is taken for names or IDs
_STRAY = "Correct them, or give --missing, --categorical or --ignore."


@dataclass
class TableOptions:
    """The command's flags of the same names."""

    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    fill: float | None = None
    header: bool | None = None
    strict: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    weight: str | None = None
    offset: str | None = None


@dataclass
class Layout:
    """What was decided for the training data. A model file carries it to the data that it predicts for."""

    names: list[str]
    categories: Categories
    fills: list[Any]  # for a missing cell: a number or a level; None if that is an error
    width: int | None = None  # of a file with no header
    missing: list[str] = field(default_factory=list)


@dataclass
class Table:
    X: Matrix
    y: np.ndarray | None
    layout: Layout
    extras: dict[str, np.ndarray]  # "weight", "offset", and which targets are "known" if some are not
    notes: list[str]


def _listed(items: Sequence[str]) -> str:
    more = f", and {len(items) - 8} more" if len(items) > 8 else ""
    return ", ".join(items[:8]) + more


@dataclass
class TableReader:
    """With a `layout` its columns are read, and the target may be absent. Without, all columns are."""

    files: list[Path]
    target: str | None
    labels: bool  # whether the target may be text
    options: TableOptions
    layout: Layout | None = None
    rank: int = 0
    ranks: int = 1

    def _open(self, path: Path) -> Source:
        library = _LIBRARIES.get(path.suffix.lower(), "pandas")
        layout = self.layout
        if not find_spec(library):
            raise ImportError(f"Reading {path} needs {library}: install torch_ca's 'tables' extra.")
        if layout is None and self.target is None:
            raise ValueError(f"{path} is a table, so name the column to predict with --target.")
        by_place = is_position(self.target) if layout is None else layout.width is not None
        heading = Heading(
            layout.names if layout else [str(self.target)],
            (self.target or "0") if by_place else None,
            self.options.header,
        )
        if library == "pandas":
            return open_text(path, heading, self.options.encoding)
        return open_parquet(path) if library == "pyarrow" else open_workbook(path, heading, self.options.sheet)

    def _keys(self, path: Path, source: Source) -> list[str]:
        """What each column of a file is known by."""
        count = len(source.header)
        width = self.layout and self.layout.width
        if not width:
            return [key(cell.strip() or f"column {k + 1}") for k, cell in enumerate(source.header)]
        if count not in (width, width - 1):
            raise ValueError(f"{path} has {count} columns. The model takes {width}, or {width - 1} without the target.")
        return [str(k) for k in range(width) if count == width or k != int(str(self.target)) % width]

    def _find(self, path: Path, source: Source, name: str) -> int:
        keys = self._keys(path, source)
        if key(name) not in keys and is_position(name) and -len(keys) <= int(name) < len(keys):
            return int(name) % len(keys)
        if keys.count(key(name)) != 1:
            cause = "more than one column" if key(name) in keys else "no column"
            header = ", ".join(source.header)[:200]
            hint = "" if key(name) in keys else " If that is data, give a column's number, from 0."
            raise ValueError(f"{path} has {cause} named {name!r}. Its header reads: {header}.{hint}")
        return keys.index(key(name))

    def _chunks(self, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray, list[np.ndarray]]]:
        """Where the rows are, their lines, which of them are this rank's, and the cells of the named columns."""
        for index, path in enumerate(self.files):
            source = self._open(path)
            places = [self._find(path, source, name) for name in names]
            for lines, columns in source.chunks:
                owners = (lines - 1) * self.ranks // source.lines  # but several files are dealt whole, in order
                owners = owners if len(self.files) == 1 else 0 * lines + index * self.ranks // len(self.files)
                place = f"{path}, {'row' if _LIBRARIES.get(path.suffix.lower()) == 'pyarrow' else 'line'}"
                yield place, lines, owners == self.rank, [columns[k] for k in places]

    def _roles(self, source: Source) -> tuple[list[str], dict[str, str]]:
        """The names of the features, and of the target, weight and offset."""
        path = self.files[0]
        options = self.options
        layout = self.layout
        header = [cell.strip() or f"column {k + 1}" for k, cell in enumerate(source.header)]
        keys = self._keys(path, source)
        given = {"target": self.target, "weight": options.weight, "offset": options.offset}
        if layout is not None:
            if layout.width and self.target:
                given["target"] = str(int(self.target) % layout.width)
            return layout.names, {
                role: name for role, name in given.items() if name and (key(name) in keys or role == "offset")
            }
        roles = {role: header[self._find(path, source, name)] for role, name in given.items() if name is not None}
        skipped = [*roles.values(), *(header[self._find(path, source, name)] for name in options.ignore)]
        return [name for name in header if name not in skipped], roles

    def _doubtful_marks(self, columns: Sequence[Column], delimiter: str | None) -> list[str]:
        marks = {found: place for column in reversed(columns) for found, place in column.marks.items()}
        seen = {mark: marks.get((mark, False)) or marks.get((mark, True)) for mark in ".,"}
        unusual = "." if delimiter == ";" else ","
        if self.options.decimal is None and all(seen.values()):
            return [f"{seen[',']}, but other numbers have points. Say which is decimal with --decimal."]
        if self.options.decimal is None and seen[unusual] and (unusual, False) not in marks:
            return [f"{seen[unusual]}, where the mark may be decimal or group thousands. Give --decimal."]
        return []

    def _scan(self, columns: Sequence[Column], as_levels: bool) -> list[np.ndarray]:
        """This rank's rows of each column, as numbers or as codes."""
        parts: list[list[np.ndarray]] = [[np.empty(0, np.int32)] for _ in columns]
        for place, lines, mine, cells in self._chunks([column.name for column in columns]) if columns else ():
            for column, own, some in zip(columns, parts, cells, strict=True):
                own.append((column.read_levels(some) if as_levels else column.read_numbers(some, lines, place))[mine])
        return [np.concatenate(own) for own in parts]

    def _decide(self, source: Source, features: list[Column], forced: set[str], notes: list[str]) -> Layout:
        layout = Layout([], [], [], None if source.named else len(source.header), list(self.options.missing))
        left_out = []
        blank = {f"column {k + 1}" for k, cell in enumerate(source.header) if not cell.strip()}
        alike: list[str] = []
        for column in features:
            levels = sorted(column.levels)
            filled = column.numbers + column.words
            if not filled or column.name in blank:
                left_out += [f"{column.name} ({'no name' if filled else 'empty'})"] * bool(
                    filled or column.name not in blank
                )
            elif column.name not in forced and len(levels) > max(_FEWEST_NAMES, min(filled / 2, MOST_LEVELS)):
                left_out.append(f"{column.name} (names or IDs)")
            else:
                fill = column.total / (column.numbers or 1) if self.options.fill is None else self.options.fill
                commonest = max(levels, key=lambda level: column.counts[column.levels[level]], default=None)  # noqa: B023
                alike += column.lookalikes()
                layout.names.append(column.name)
                layout.categories.append([*levels] or None)
                usual = NO_LEVEL if NO_LEVEL in levels else commonest or fill
                layout.fills.append(None if self.options.strict else usual)
        pairs = zip(layout.names, layout.categories, strict=True)
        if categories := [f"{name} ({len(levels):,})" for name, levels in pairs if levels]:
            notes.append(f"categories, with their levels: {_listed(categories)}")
        if alike:
            notes.append(f"levels that look alike, and are kept apart: {_listed(alike)}")
        if left_out:
            notes.append(f"left out: {_listed(left_out)}. --categorical keeps a column of names")
        return layout

    def _faults(self, source: Source, features: list[Column], textual: list[Column], forced: set[str]) -> Iterator[str]:
        strict = self.options.strict
        fills = dict(zip(self.layout.names, self.layout.fills, strict=True)) if self.layout else {}
        blank = {f"column {k + 1}" for k, cell in enumerate(source.header) if not cell.strip()}
        for column in features:
            if column.name in blank and not self.layout:
                if strict and column.numbers + column.words:
                    yield f"{self.files[0]}: {column.name} has no name. Name it, or --ignore it."
            elif column in textual and len(column.levels) > MOST_LEVELS and column.name in forced:
                yield f"Column {column.name!r} has over {MOST_LEVELS:,} levels, the limit. Group them, or --ignore it."
            elif column.words and column.name not in forced and (column not in textual or column.has_many_numbers):
                yield column.fault("Encode the column, or leave it out with --ignore." if strict else _STRAY)
            elif column.missing and (strict or fills.get(column.name, 0) is None) and not column.words:
                yield column.fault("")

    def _features(self, layout: Layout, values: dict[str, np.ndarray], columns: dict[str, Column], keep: Any) -> Matrix:
        arrays = []
        for name, levels, fill in zip(layout.names, layout.categories, layout.fills, strict=True):
            if levels is None:
                arrays.append(np.where(np.isnan(values[name]), fill or 0.0, values[name])[keep])
                continue
            places = {level: k for k, level in enumerate(levels)}
            found = list(columns[name].levels)
            places.setdefault(NO_LEVEL, places.get(fill, -1))
            if unseen := [level for level in found if level not in places]:
                warn_unseen(name, unseen)
            arrays.append(np.array([places.get(level, -1) for level in found], np.int32)[values[name][keep]])
        if not arrays:
            raise ValueError(f"{self.files[0]} has no column left to serve as a feature.")
        return one_hot(arrays, layout.categories) if any(layout.categories) else as_matrix(np.stack(arrays, 1))

    def read(self) -> Table:
        source = self._open(self.files[0])
        options = self.options
        layout = self.layout
        names, roles = self._roles(source)
        absent = MISSING | {key(text) for text in [*options.missing, *(layout.missing if layout else ())]}
        order = [*names, *roles.values()]
        columns = {name: Column(name, options.decimal, absent) for name in order}
        values = dict(zip(columns, self._scan(list(columns.values()), False), strict=True))
        features = [columns[name] for name in names]
        target = columns.get(roles.get("target", ""))
        if not any(c.numbers + c.words + c.missing for c in columns.values()):
            raise ValueError(f"{self.files[0]} holds no samples.")
        if layout:
            forced = {name for name, levels in zip(names, layout.categories, strict=True) if levels}
        else:
            places = {self._find(self.files[0], source, name) for name in options.categorical}
            forced = {name for name in names if self._find(self.files[0], source, name) in places}
        guessing = not (layout or options.strict)
        textual = [c for c in features if c.name in forced or (guessing and c.words and not c.has_stray_words)]
        textual += [target] if target and target.words and self.labels else []
        values |= zip((column.name for column in textual), self._scan(textual, True), strict=True)
        faults = list(self._faults(source, features, textual, forced))
        for role, column in ((role, columns[name]) for role, name in roles.items()):
            needed = role != "target" or (not layout and (options.strict or not column.numbers + column.words))
            if (column.words and column not in textual) or (column.missing and needed):
                faults.append(
                    Column(column.name, first_missing=column.first_missing).fault("")
                    if column in textual
                    else column.fault(f"The {role} must be numbers.")
                )
        faults += self._doubtful_marks([c for c in columns.values() if c not in textual], source.delimiter)
        if faults:
            more = f" And {len(faults) - 20} more columns." if len(faults) > 20 else ""
            raise ValueError(" ".join(faults[:20]) + more)
        header = _listed(source.header) if source.named else "none, so the columns go by their numbers, from 0"
        notes = [] if layout else [f"header: {header}"]
        layout = layout or self._decide(source, features, forced, notes)
        if filled := [f"{name} ({columns[name].missing:,})" for name in layout.names if columns[name].missing]:
            how = "the training mean" if options.fill is None else f"{options.fill:g}"
            notes.append(f"missing cells, filled with {how} or as a category's level: {_listed(filled)}")
        y, known = self._targets(target, values)
        extras = {role: values[name] for role, name in roles.items() if role != "target"}
        keep = slice(None) if self.layout or y is None else known
        if target and target.missing and y is not None:
            notes.append(f"rows with no target, {'not scored' if self.layout else 'left out'}: {target.missing:,}")
            extras |= {"known": known} if self.layout else {}
        extras = {role: part[keep] for role, part in extras.items()}
        return Table(
            self._features(layout, values, columns, keep), None if y is None else y[keep], layout, extras, notes
        )

    def _targets(self, target: Column | None, values: dict[str, np.ndarray]) -> tuple[np.ndarray | None, np.ndarray]:
        if target is None or not target.numbers + target.words:  # a file to predict for may leave the answers blank
            return None, np.empty(0, bool)
        if target.levels:
            labels = np.array(list(target.levels))[values[target.name]]
            return labels, labels != NO_LEVEL
        y = values[target.name].astype(np.float64)
        return y.astype(bool) if target.booleans and self.labels else y, ~np.isnan(y)
