"""A table to predict for, a few hundred thousand rows at a time, encoded by a model's layout."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._comm import Communicator
from .._matrix import Matrix
from .cells import Kind
from .columns import Table
from .decisions import refuse
from .encoding import Findings, encode
from .files import Piece, TableFiles
from .headers import MISSING, key
from .sources import CHUNK_CELLS
from .tables import holds_labels, known_rows, labels_in, number_faults, numbers_in
from .tally import Tally, doubtful_marks, tally_of


class Batch(NamedTuple):
    X: Matrix
    y: np.ndarray | None
    extras: dict[str, np.ndarray]  # "weight", "offset", and which targets are "known"
    kept: dict[str, pa.Array]


class TableStream:
    """Streams a table's rows to a model, and carries the `keep` columns through. Making one takes a collective."""

    def __init__(self, files: TableFiles, classes: np.ndarray | None, keep: Sequence[str], comm: Communicator) -> None:
        assert files.layout is not None
        self._files = files
        self._layout = layout = files.layout
        self._classes = classes
        self._comm = comm
        self._header = files.header(comm)
        finder = files.finder(self._header)
        target = files.target
        if layout.file_width and target:
            target = str(int(target) % layout.file_width)
        given = {"target": target, "weight": files.options.weight, "offset": files.options.offset}
        self._roles = {role: name for role, name in given.items() if name and (name in finder or role == "offset")}
        self._keep = [self._header.names[finder.place(name)] for name in keep]
        self._names = [*layout.names, *self._roles.values(), *keep]
        self._findings = Findings()
        self._rows = 0
        self._without_target = 0

    def _target(self, table: Table, place: int) -> tuple[np.ndarray, np.ndarray]:
        column = table._columns[place]
        column.is_literal = self._classes is not None and any(key(str(label)) in MISSING for label in self._classes)
        tally = tally_of(table, column, table._spelling)
        known = known_rows(table, column)
        self._without_target += tally.missing
        if self._classes is not None and (holds_labels(tally) or self._classes.dtype.kind in "OU"):
            return labels_in(table, column), known
        refuse(number_faults(tally, "target", may_lack=True))
        self._findings.marks[column.name] = tally.marks | self._findings.marks.get(column.name, {})
        values = numbers_in(table, column)
        return values == 1 if self._classes is not None and tally.is_all(Kind.BOOLEAN) else values, known

    def _batch(self, pieces: list[Piece]) -> Batch:
        table = self._files.table(self._names, pieces)
        self._rows += len(table)
        count = len(self._layout.names)
        kept = zip(self._keep, table._columns[count + len(self._roles) :], strict=True)
        batch_kept = {name: column.whole() for name, column in kept}
        y = None
        extras = {}
        for place, role in enumerate(self._roles, count):
            column = table._columns[place]
            if role == "target":
                y, extras["known"] = self._target(table, place)
            else:
                refuse(number_faults(tally_of(table, column, table._spelling), role, may_lack=False))
                extras[role] = numbers_in(table, column)
        table._columns = table._columns[:count]
        return Batch(encode(table, self._layout, by_name=False, findings=self._findings), y, extras, batch_kept)

    def batches(self, may_divide: bool, at_once: bool = False) -> Iterator[Batch]:
        """Yield this rank's batches, of which there is at least one. This takes no collective."""
        self._rows = 0
        self._findings = Findings()
        self._without_target = 0
        pieces: list[Piece] = []
        for piece in self._files.pieces(self._names, self._header, self._comm, may_divide):
            held = sum(len(held.chunk.stretch.numbers) for held in pieces) * len(self._names)
            if held >= CHUNK_CELLS / 2 and not at_once:
                yield self._batch(pieces)
                pieces = []
            pieces.append(piece)
        yield self._batch(pieces)

    def notes(self) -> list[str]:
        """Return the notes, and refuse or warn of what only the whole table shows. All ranks call it at the end."""
        own = self._findings
        unseen = {name: list(map(str, levels)) for name, levels in own.unseen.items()}
        notes = self._comm.notes([self._rows, own.filled, unseen, own.marks, self._without_target])
        counts, filled, unseen_by_rank, marks, without_target = zip(*notes, strict=True)
        if not sum(counts):
            raise ValueError(f"{self._files.source} holds no samples.")
        tallies = [Tally(name, marks=found) for part in marks for name, found in part.items()]
        refuse(doubtful_marks(tallies, self._files.options.decimal, self._header.delimiter))
        findings = Findings(sum(map(Counter, filled), Counter()))
        for part in reversed(unseen_by_rank):
            findings.unseen |= part
        findings.warn()
        lines = findings.notes(self._files.options.fill)
        if 0 < sum(without_target) < sum(counts):
            lines.append(f"rows with no target, not scored: {sum(without_target):,}")
        return lines
