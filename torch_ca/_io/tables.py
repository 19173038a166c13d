"""From a table's cells to features and targets. What is doubtful is an error, never a guess."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .table_sources import Source, key, open_parquet, open_text

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is one number in English and another in German


class Table(NamedTuple):
    names: list[str]
    features: np.ndarray
    targets: np.ndarray | None


def _is_number(text: Any) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


@dataclass
class TableReader:
    """With `features` those columns are read, in that order, and the target may be absent. Without, all are."""

    path: Path
    target: str | None
    labels: bool  # whether the target may be text
    features: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    _marks: dict[tuple[str, bool], str] = field(default_factory=dict)  # where each mark was seen, ambiguously or not

    @property
    def _parquet(self) -> bool:
        return self.path.suffix.lower() in (".parquet", ".pq")

    def _place(self, line: int, name: str) -> str:
        return f"{self.path}, {'row' if self._parquet else 'line'} {line}, column {name!r}"

    def _normalised(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
        """Text for `float`. Commas count as decimal marks here, and `_check_marks` judges that at the end."""
        joined = "\0".join(cells)
        for mark in (mark for mark in ".," if mark in joined):
            for line, cell in zip(lines, cells, strict=True):
                if (mark, False) in self._marks:
                    break
                if mark in cell:
                    ambiguous = bool(_GROUPED.fullmatch(cell.strip()))
                    self._marks.setdefault((mark, ambiguous), f"{self._place(line, name)} has {cell!r}")
        if self.decimal:
            grouping = "." if self.decimal == "," else ","
            joined = re.sub(rf"(?<=\d)[{grouping}](?=\d{{3}}(?!\d))", "", joined).replace(grouping, "?")
        return np.array(joined.replace(",", ".").replace("_", "?").replace("\u2212", "-").split("\0"), object)

    def _numbers(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
        texts = self._normalised(cells, lines, name) if cells.dtype == object and len(cells) else cells
        try:
            if np.isfinite(values := texts.astype(np.float64)).all():
                return values
        except ValueError:
            pass
        k = next(k for k, text in enumerate(texts) if not _is_number(text))
        place = self._place(lines[k], name)
        if cells.dtype != object or not cells[k].strip():
            raise ValueError(f"{place}: the cell is empty or not finite. Fill it in, or drop the row.")
        if re.fullmatch(r"[\d.,+-]*\d[\d.,]*", cells[k]) and not self.decimal:
            raise ValueError(f"{place}: {cells[k]!r} is not a number. If its marks group thousands, give --decimal.")
        raise ValueError(f"{place}: {cells[k]!r} is not a number. Encode the column, or leave it out with --ignore.")

    def _check_marks(self, delimiter: str | None) -> None:
        seen = {mark: self._marks.get((mark, False)) or self._marks.get((mark, True)) for mark in ".,"}
        unusual = "." if delimiter == ";" else ","
        if all(seen.values()):
            raise ValueError(f"{seen[',']}, but other numbers have points. Say which is decimal with --decimal.")
        if seen[unusual] and (unusual, False) not in self._marks:
            raise ValueError(f"{seen[unusual]}, where the mark may be decimal or group thousands. Give --decimal.")

    def _targets(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray | None:
        if cells.dtype != object:
            return cells if cells.dtype == bool and self.labels else self._numbers(cells, lines, name)
        texts = np.array([cell.strip() for cell in cells])
        if self.features is not None and not any(texts):
            return None  # a file to predict for may leave the answers blank
        if not self.labels or all(_is_number(text.replace(",", ".")) for text in set(texts)):
            return self._numbers(cells, lines, name)
        if not all(texts):
            raise ValueError(
                f"{self._place(lines[texts == ''][0], name)}: the cell is empty. Fill it in, or drop the row."
            )
        return texts

    def _open(self) -> Source:
        if not find_spec(library := "pyarrow" if self._parquet else "pandas"):
            raise ImportError(f"Reading {self.path} needs {library}: install torch_ca's 'tables' extra.")
        if self.features is None and self.target is None:
            raise ValueError(f"{self.path} is a table, so name the column to predict with --target.")
        if self._parquet:
            return open_parquet(self.path)
        return open_text(self.path, self.features or [str(self.target)], self.encoding)

    def _columns(self, header: list[str]) -> tuple[list[int], int | None]:
        keys = [key(name) for name in header]

        def find(name: str) -> int:
            if keys.count(key(name)) != 1:
                cause = "more than one column" if key(name) in keys else "no column"
                raise ValueError(f"{self.path} has {cause} named {name!r}. Its header reads: {', '.join(header)[:200]}")
            return keys.index(key(name))

        if self.features is not None:
            present = self.target is not None and key(self.target) in keys
            return [find(name) for name in self.features], find(str(self.target)) if present else None
        target, left_out = find(str(self.target)), [find(name) for name in self.ignore]
        return [find(name) for k, name in enumerate(header) if k != target and k not in left_out], target

    def read(self, rank: int = 0, ranks: int = 1) -> Table:
        """Every rank scans the whole file, so that all judge it alike, and keeps its own range of rows."""
        source = self._open()
        header = [cell.strip() or f"column {k + 1}" for k, cell in enumerate(source.header)]
        chosen, target = self._columns(header)
        unnamed = [k for k in chosen if not source.header[k].strip()]
        chosen, blocks, answers = [k for k in chosen if k not in unnamed], [], []
        for lines, columns in source.chunks:
            for k in unnamed:  # an empty one is only a stray delimiter
                if len(used := lines[[bool(cell.strip()) for cell in columns[k]]]):
                    raise ValueError(f"{self.path}, line {used[0]}: {header[k]} has no name. Name it, or --ignore it.")
            mine, block = (lines - 1) * ranks // source.lines == rank, np.empty((len(lines), len(chosen)))
            for slot, k in enumerate(chosen):
                block[:, slot] = self._numbers(columns[k], lines, header[k])
            blocks.append(block[mine])
            answers.append((columns[target or 0].copy(), lines, mine))
        if not any(len(lines) for _, lines, _ in answers):
            raise ValueError(f"{self.path} holds no samples.")
        cells, lines, mine = (np.concatenate(part) for part in zip(*answers, strict=True))
        targets = None if target is None else self._targets(cells, lines, header[target])
        if self.decimal is None:
            self._check_marks(source.delimiter)
        return Table([header[k] for k in chosen], np.concatenate(blocks), None if targets is None else targets[mine])
