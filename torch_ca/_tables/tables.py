"""Read a table to fit to: its features, its targets, and what was decided."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from .._checks import choice
from .._comm import Communicator
from .._host import shielded
from .._matrix import Shard
from .._types import PathLike
from .cells import Kind
from .columns import Column, Table
from .decisions import FileJudge, level_texts, listed, refuse, surveyed_files, totals_row
from .encoding import Findings
from .files import Header, TableFiles
from .locations import part_files
from .options import TableOptions
from .parts import divided_if_possible
from .tally import Tally, doubtful_marks

_CELLS_FOR_A_WORD = 100  # a target with fewer numbers for each word holds labels, and not stray words


def labels_in(table: Table, column: Column) -> np.ndarray:
    """Return a column's labels as text."""
    texts = level_texts(column, table._spelling).to_numpy(zero_copy_only=False).astype(str)
    return texts[column.coded().codes]


def numbers_in(table: Table, column: Column) -> np.ndarray:
    reading = column.read(table._spelling)
    return np.array(reading.for_rows(reading.values))


def known_rows(table: Table, column: Column) -> np.ndarray:
    reading = column.read(table._spelling)
    return reading.for_rows(reading.kinds != Kind.MISSING)


def holds_labels(tally: Tally) -> bool:
    """Say whether a column holds words, as opposed to numbers or typed truth values."""
    return tally.family == "text" and tally.filled > tally.counts[Kind.NUMBER]


def number_faults(tally: Tally, role: str, may_lack: bool) -> list[str]:
    if tally.words:
        return [tally.word_fault(f"The {role} must be numbers.")]
    if tally.family == "nested values":
        return [f"{tally.source}: the {role} {tally.name!r} holds lists or records."]
    return [tally.missing_fault()] if tally.missing and not may_lack else []


def _roles(files: TableFiles, header: Header) -> tuple[list[str], dict[str, str]]:
    """Return the names of the features, and by their roles those of the target, weight and offset."""
    options = files.options
    finder = files.finder(header)
    names = header.names
    given = {"target": files.target, "weight": options.weight, "offset": options.offset}
    roles = {role: names[finder.place(name)] for role, name in given.items() if name is not None}
    forced = {names[finder.place(name)] for name in options.categorical}
    skipped = {
        *roles.values(),
        *(names[finder.place(name)] for name in options.ignore),
        *set(header.index_columns) - forced,
    }
    return [name for name in names if name not in skipped], roles


def _targets(table: Table, column: Column, tally: Tally, labels: bool) -> np.ndarray:
    if labels and holds_labels(tally):
        return labels_in(table, column)
    values = np.nan_to_num(numbers_in(table, column))
    return values.astype(bool) if labels and tally.is_all(Kind.BOOLEAN) else values


def read_to_fit(files: TableFiles, labels: bool | None, comm: Communicator) -> tuple[Table, np.ndarray | None]:
    """Read this rank's rows. `labels` says whether the target may be text; None leaves it to the cells."""
    options = files.options
    header = files.header(comm)
    features, roles = _roles(files, header)
    names = [*features, *roles.values()]
    table = divided_if_possible(
        lambda divide: files.table(names, list(files.pieces(names, header, comm, divide))), comm
    )
    finder = files.finder(header)
    forced = {header.names[finder.place(name)] for name in options.categorical}
    tallies = surveyed_files(table, forced, comm)
    pa.default_memory_pool().release_unused()
    if not any(sum(tally.counts) for tally in tallies):
        raise ValueError(f"{files.source} holds no samples.")
    refuse(totals_row(tallies))
    others = dict(zip(roles, zip(table._columns[len(features) :], tallies[len(features) :], strict=True), strict=True))
    table._columns = table._columns[: len(features)]
    unnamed = {name for name, cell in zip(header.names, header.cells, strict=True) if not cell.strip()}
    judge = FileJudge(table, tallies[: len(features)], options, forced)
    judge.find_levels(comm)

    faults = list(judge.faults(unnamed))
    numeric = [tally for tally in tallies[: len(features)] if tally.name not in judge.levels]
    for role, (_, tally) in others.items():
        may_lack = role == "target" and not options.strict and tally.filled > 0
        if role == "target" and labels is None:
            labels = not tally.has_stray_words or tally.filled < _CELLS_FOR_A_WORD * tally.words
        if role == "target" and labels and holds_labels(tally):
            faults += [tally.missing_fault()] if tally.missing and not may_lack else []
        else:
            faults += number_faults(tally, role, may_lack)
            numeric.append(tally)
    refuse(faults + doubtful_marks(numeric, options.decimal, header.delimiter))

    layout, notes = judge.layout(unnamed)
    table._left_out = judge.left_out
    layout.file_width = None if header.named else len(header.cells)
    layout.target = files.target
    table._layout = layout
    table.notes = _notes(header, [name for name in header.index_columns if name not in names]) + notes
    filled = Findings()
    filled.filled.update({tally.name: tally.missing for tally in tallies if tally.name in set(layout.names)})
    table.notes += filled.notes(options.fill)
    table.sample_weight, table.offset = (
        numbers_in(table, others[role][0]) if role in others else None for role in ("weight", "offset")
    )
    if "target" not in others:
        return table, None
    column, tally = others["target"]
    known = known_rows(table, column)
    y = _targets(table, column, tally, bool(labels))
    if not tally.missing:
        return table, y
    table.notes.append(f"rows with no target, left out: {tally.missing:,}")
    return table[known], y[known]


def _notes(header: Header, index: list[str]) -> list[str]:
    names = listed(header.cells) if header.named else "none, so the columns go by their numbers, from 0"
    notes = [f"header: {names}"]
    if index:
        notes.append(f"left out, as the index of a data frame: {listed(index)}. --categorical keeps it")
    return notes


@shielded
def read_table(
    path: PathLike,
    target: str | int | None = None,
    by: str | None = None,
    *,
    group: Any = None,
    min_count: int = 1,
    verbose: bool = False,
    **options: Any,
) -> tuple[Any, np.ndarray | None]:
    """Read `(X, y)` from Parquet, a text table or a workbook; or from a folder, pattern or Hive partitions of parts.

    X is a table for `fit`, `predict` and `evaluate`. A model keeps its training table's levels and fills, and takes
    the columns of any later table or data frame by name. `X.notes` says what was decided; on a shard, `X.local.notes`.

    Args:
        path: The file, folder or pattern. It may be any URL that fsspec or Arrow opens, such as s3://bucket/clicks.
        target: The column for y, by name or by number from 0. Rows that lack it are left out. None gives no y.
        by: With "rows", all ranks of `group` call this. Each reads its own rows, and X is a shard.
        group: A process group. By default the world.
        min_count: Levels in fewer rows are pooled as "(rare)", which new levels then join.
        verbose: Show a progress bar on a long read, and print the notes. Without it, a column that is left
            out gives a warning.
        options: The command's flags: `ignore`, `categorical`, `missing`, `fill`, `header`, `strict`, `sheet`,
            `encoding` and `decimal`. `weight` and `offset` name columns for `X.sample_weight` and `X.offset`.

    Example:
        >>> from pathlib import Path
        >>> size = Path("sales.csv").write_text("shop,price,sold\\nnorth,2.5,10\\nsouth,3,7\\nnorth,,9\\n")
        >>> table, sold = read_table("sales.csv", target="sold")
        >>> names = torch_ca.Ridge().fit(table, sold).coef_names_
    """
    choice("by", by, (None, "rows"))
    comm = Communicator() if by is None else Communicator.of(group)
    with comm.together():
        settings = TableOptions(min_count=min_count, **options)
        files = TableFiles(path, part_files(path), None if target is None else str(target), settings, verbose=verbose)
    table, y = read_to_fit(files, None, comm)
    if verbose and comm.rank == 0:
        print("\n".join(table.notes))
    elif table._left_out and comm.rank == 0:
        warnings.warn(f"Left out: {listed(table._left_out)}. Name each in `ignore` or `categorical`.", stacklevel=3)
    if y is not None and y.dtype.kind == "f" and all(comm.notes(bool(((y == y.round()) & (abs(y) < 2**53)).all()))):
        y = y.astype(np.int64)
    return table if by is None else Shard(table, by, group), y
