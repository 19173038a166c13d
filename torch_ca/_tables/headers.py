"""Find the header among the first rows of a text table or a sheet."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

HEADER_WITHIN = 50  # lines
MISSING = frozenset(("", "na", "n/a", "nan", "null", "?", ".", "#n/a", "<na>"))


def key(name: str) -> str:
    """Normalise a name, so that names match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_position(name: str | None) -> bool:
    return bool(re.fullmatch(r"-?[0-9]+", name or ""))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?", cell.strip()))


def _names_columns(first: list[str], below: list[list[str]], target: str) -> bool:
    """Say whether the first row is a header, although the target is given as a number."""
    cells = [cell.strip() for cell in first if cell.strip()]
    if cells in ([str(k + start) for k in range(len(cells))] for start in (0, 1)) and len(cells) > 2:
        return True
    if target in cells and int(target) >= len(first):
        return True
    for k, cell in enumerate(first):  # a word above numbers
        column = [row[k] for row in below if k < len(row) and key(row[k]) not in MISSING]
        if key(cell) not in MISSING and not _is_number(cell) and column and all(map(_is_number, column)):
            return True
    return False


def _lacks_first_name(header: list[str], below: list[list[str]]) -> bool:
    """Say whether the rows begin with names that the header has no cell for, as R's write.table has it."""
    labels = {row[0] for row in below}
    return (
        all(len(row) == len(header) + 1 for row in below)
        and any(row[-1].strip() for row in below)  # or else the rows merely end in a delimiter
        and len(labels) == len(below) > 1
        and all(label.isdigit() or not _is_number(label) for label in labels)
    )


class Heading(NamedTuple):
    """Holds what is known of a header, and finds it by that."""

    names: Sequence[str]  # that it should hold
    position: str | None  # the target, if that is a number, which may be a column's name or its place
    given: bool | None  # whether there is one, if the user said

    def score(self, row: list[str]) -> tuple[int, int]:
        """Count a row's wanted names and its filled cells. A numeric name could match data, so it is left out."""
        wanted = {key(name) for name in self.names if not is_position(name)}
        return len(wanted & set(map(key, row))), sum(bool(cell.strip()) for cell in row)

    def find(self, rows: list[list[str]]) -> tuple[int, list[str], bool]:
        """Return the number of rows to skip, the columns' names, and whether those come from the file."""
        best = max(range(len(rows)), key=lambda k: self.score(rows[k]))
        top = next(k for k, row in enumerate(rows) if self.score(row)[1])
        if self.given is not False and (best == top or not self.score(rows[best])[0]):
            below = [row for row in rows[top + 1 :] if self.score(row)[1]]
            is_above_data = bool(below) and any(map(_is_number, below[0])) and not any(map(_is_number, rows[top]))
            if is_above_data or self.score(rows[top])[0]:
                if _lacks_first_name(rows[top], below):
                    return top + 1, ["", *rows[top]], True
                if rows[top][0] == "" and self.score(rows[top])[1] == len(rows[best]) - 1:  # as pandas writes an index
                    return top + 1, rows[top], True
        if self.given is not False and (self.score(rows[best])[0] or not self.position):
            return best + 1, rows[best], True
        first = next(k for k, row in enumerate(rows) if len(row) >= len(rows[best]) and self.score(row)[1])
        if self.given or (self.given is None and _names_columns(rows[first], rows[first + 1 :], str(self.position))):
            return first + 1, rows[first], True
        return 0, [str(k) for k in range(len(rows[best]))], False
