"""CSV, TSV and Parquet through pandas, as spreadsheets and people save them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .archive import PathLike, replacing
from .text import MAX_LINE_BYTES, unpacked, wide_encoding

_CHUNK_CELLS = 2**20
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is one number in English and another in German


def key(name: str) -> str:
    """Names match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table(NamedTuple):
    names: list[str]
    features: np.ndarray
    targets: np.ndarray | None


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
    _unit: str = "line"

    def _encoding(self) -> str:
        with unpacked(self.path) as stream:
            if known := self.encoding or wide_encoding(stream.peek(4)):
                try:
                    return (
                        "utf-8-sig"
                        if io.TextIOWrapper(io.BytesIO(), known).encoding.lower() in ("utf-8", "utf8")
                        else known
                    )
                except LookupError:
                    raise ValueError(f"--encoding {known} is not one that Python knows.") from None
            try:
                text = io.TextIOWrapper(stream, "utf-8")
                while text.read(2**20):
                    pass
            except UnicodeDecodeError:
                warnings.warn(
                    f"{self.path} is not UTF-8, and is read as Windows-1252. If it is not, give --encoding.",
                    stacklevel=2,
                )
                return "cp1252"
        return "utf-8-sig"

    def _header(self, lines: list[str]) -> tuple[str, int, list[str]]:
        """The delimiter, the lines up to and with the header, and its cells. It is the row with the wanted names."""
        wanted, best = {key(name) for name in self.features or [self.target or ""]}, (0, 0, ",", 0, [""])
        for delimiter in ",;\t|":
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for row in reader:
                rank = len(wanted & set(map(key, row))), sum(bool(cell.strip()) for cell in row)
                best = (*rank, delimiter, reader.line_num, row) if rank > best[:2] else best
        return best[2:]

    def _text_chunks(self) -> Iterator[Any]:
        import pandas as pd

        encoding = self._encoding()
        with unpacked(self.path) as stream:
            text = io.TextIOWrapper(stream, encoding)
            try:
                head = list(islice(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 50))
                if any(len(line) >= MAX_LINE_BYTES for line in head):
                    raise ValueError(f"{self.path} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")
                self._delimiter, skipped, header = self._header(head)
                total = len(head) + sum(block.count("\n") for block in iter(lambda: text.read(2**20), "")) + 1
                yield header, total
                text.seek(0)
                for _ in range(skipped):
                    text.readline()
                options: dict[str, Any] = {
                    "dtype": object,
                    "na_filter": False,
                    "skip_blank_lines": False,
                    "skipinitialspace": True,
                }
                # One spare column catches a row that is too long; pandas' own check misses the first of a chunk.
                options |= {
                    "names": range(len(header) + 1),
                    "index_col": False,
                    "chunksize": max(1, _CHUNK_CELLS // len(header)),
                }
                line = skipped + 1
                for chunk in pd.read_csv(text, sep=self._delimiter, header=None, **options):
                    cells = chunk.to_numpy(object, copy=True)
                    spans = 1 + np.array(
                        [sum(cell.count("\n") for cell in row) if "\n" in "".join(row) else 0 for row in cells], int
                    )
                    lines, line = line + spans.cumsum() - spans, line + int(spans.sum())
                    filled = np.array([bool("".join(row).strip(" \t\xa0\x1a")) for row in cells], bool)
                    for number in lines[cells[:, -1] != ""][:1]:
                        raise ValueError(f"{self.path}, line {number}: more cells than the header's {len(header)}.")
                    yield lines[filled], list(cells[filled].T)
            except (UnicodeError, csv.Error, pd.errors.ParserError) as error:
                cause = (
                    f"it is not {encoding} text. Give --encoding"
                    if isinstance(error, UnicodeError)
                    else str(error).strip()
                )
                raise ValueError(f"{self.path} is not a readable table: {cause}.") from error

    def _parquet_chunks(self) -> Iterator[Any]:
        import pyarrow.parquet as parquet

        try:
            file = parquet.ParquetFile(self.path)
        except ValueError as error:
            raise ValueError(f"{self.path} is cut off, or not a Parquet file.") from error
        self._unit, first = "row", 1
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        yield names, file.metadata.num_rows + 1
        for batch in file.iter_batches(max(1, _CHUNK_CELLS // max(1, len(names))), columns=names):
            columns = [column.to_numpy(zero_copy_only=False) for column in batch.columns]
            texts = [
                c if c.dtype.kind in "biuf" else np.array(["" if v is None else str(v) for v in c], object)
                for c in columns
            ]
            yield np.arange(first, first + len(batch)), texts
            first += len(batch)

    def _numbers(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
        def place(k: int) -> str:
            return f"{self.path}, {self._unit} {lines[k]}, column {name!r}"

        texts = cells
        if cells.dtype == object and len(cells):
            joined = "\0".join(cells)
            for mark in (mark for mark in ".," if mark in joined and (mark, False) not in self._marks):
                for k, cell in enumerate(cells):
                    if mark in cell and (mark, False) not in self._marks:
                        self._marks.setdefault(
                            (mark, bool(_GROUPED.fullmatch(cell.strip()))), f"{place(k)} has {cell!r}"
                        )
            if self.decimal:
                grouping = re.escape("." if self.decimal == "," else ",")
                joined = re.sub(rf"(?<=\d){grouping}(?=\d{{3}}(?!\d))", "", joined).replace(grouping[-1], "?")
            texts = np.array(joined.replace(",", ".").replace("_", "?").replace("\u2212", "-").split("\0"), object)
        try:
            if np.isfinite(values := texts.astype(np.float64)).all():
                return values
        except ValueError:
            pass
        k = next(k for k, text in enumerate(texts) if not _is_number(text))
        if not str(cells[k]).strip() or cells.dtype != object:
            raise ValueError(f"{place(k)}: the cell is empty or not finite. Fill it in, or drop the row.")
        remedy = (
            "Give --decimal"
            if re.fullmatch(r"[\d.,+-]+", cells[k]) and not self.decimal
            else "Encode the column, or leave it out with --ignore"
        )
        raise ValueError(f"{place(k)}: {cells[k]!r} is not a number. {remedy}.")

    def _check_marks(self) -> None:
        seen = {mark: self._marks.get((mark, False)) or self._marks.get((mark, True)) for mark in ".,"}
        usual = "," if getattr(self, "_delimiter", ",") == ";" else "."
        if self.decimal is None and all(seen.values()):
            raise ValueError(
                f"{seen[',']}, but other numbers have points. Say which is the decimal mark with --decimal."
            )
        for mark in ".,".replace(usual, "") if self.decimal is None else "":
            if seen[mark] and (mark, False) not in self._marks:
                raise ValueError(f"{seen[mark]}, where the mark may be decimal or group thousands. Give --decimal.")

    def _columns(self, header: list[str]) -> tuple[list[int], int | None]:
        keys = [key(name) for name in header]

        def find(name: str) -> int:
            if keys.count(key(name)) != 1:
                cause = "more than one column" if key(name) in keys else "no column"
                raise ValueError(f"{self.path} has {cause} named {name!r}. Its header reads: {', '.join(header)[:200]}")
            return keys.index(key(name))

        if self.features is not None:
            return [find(name) for name in self.features], find(self.target) if self.target and key(
                self.target
            ) in keys else None
        if self.target is None:
            raise ValueError(f"{self.path} is a table, so name the column to predict with --target.")
        target, left_out = find(self.target), [find(name) for name in self.ignore]
        return [find(name) for k, name in enumerate(header) if k != target and k not in left_out], target

    def read(self, rank: int = 0, ranks: int = 1) -> Table:
        """Every rank scans the whole file, so that all judge it alike, and keeps its own range of rows."""
        try:
            chunks = self._parquet_chunks() if self.path.suffix.lower() in (".parquet", ".pq") else self._text_chunks()
            cells, total = next(chunks)
        except ImportError as error:
            raise ImportError(
                f"Reading {self.path} needs pandas and pyarrow: install torch_ca's 'tables' extra."
            ) from error
        while len(cells) > 1 and not cells[-1].strip():
            cells.pop()
        header = [cell.strip() or f"column {k + 1}" for k, cell in enumerate(cells)]
        unnamed = [k for k, cell in enumerate(cells) if not cell.strip()]
        chosen, target = self._columns(header)
        chosen, blocks, targets, everything = [k for k in chosen if k not in unnamed], [], [], []
        for lines, columns in chunks:
            for k in (
                k
                for k in [*unnamed, *range(len(header), len(columns))]
                if self.features is None and f"column {k + 1}" not in self.ignore
            ):
                for line in lines[[bool(cell.strip()) for cell in columns[k]]][:1]:
                    raise ValueError(
                        f"{self.path}, line {line}: column {k + 1} has no name. "
                        f"Name it, or give --ignore 'column {k + 1}'."
                    )
            mine = (lines - 1) * ranks // total == rank
            block = np.empty((len(lines), len(chosen)))
            for slot, k in enumerate(chosen):
                block[:, slot] = self._numbers(columns[k], lines, header[k])
            blocks.append(block[mine])
            if target is not None:
                everything.append((columns[target], lines, mine))
        if not any(len(lines) for _, lines, _ in everything) and (everything or not blocks):
            raise ValueError(f"{self.path} holds no samples.")
        if target is not None:
            values, lines, mine = (np.concatenate(part) for part in zip(*everything, strict=True))
            targets.append(self._targets(values, lines, header[target])[mine])
        self._check_marks()
        return Table([header[k] for k in chosen], np.concatenate(blocks), targets[0] if targets else None)

    def _targets(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
        if cells.dtype == bool and self.labels:
            return cells
        texts = np.array([cell.strip() for cell in cells]) if cells.dtype == object else None
        if self.features is not None and texts is not None and not any(texts):
            return np.full(len(cells), np.nan)  # a file to predict for may leave the answers blank
        if (
            texts is not None
            and self.labels
            and all(texts)
            and not all(_is_number(t.replace(",", ".")) for t in set(texts))
        ):
            return texts
        return self._numbers(
            cells if texts is None or not self.labels or all(texts) else np.where(texts == "", "", "0").astype(object),
            lines,
            name,
        )


def _is_number(text: Any) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n"))
    return f"'{cell}" if risky else cell


def write_csv(path: PathLike | None, columns: dict[str, np.ndarray]) -> None:
    """To `path`, or to standard output."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(zip(*(map(_inert, column.tolist()) for column in columns.values()), strict=True))
    if path is None:
        print(text.getvalue(), end="")
        return
    with replacing(path) as file:
        file.write(text.getvalue().encode())
