"""Write all ranks' predictions to one file, in the order of the input, with a batch in memory at a time."""

import csv
import io
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import torch
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from .._comm import Communicator
from .._storage.archive import replacing
from .._types import PathLike
from .cells import TEXT, is_text, matches, text_of
from .levels import packed, unpacked

_FORMULA = r"^(\s*[-=+@]|[\t\r\n])"
_NUMBER = r"^\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*$"


def _inert(cells: pa.Array) -> pa.Array:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    is_risky = matches(cells, _FORMULA) & ~matches(cells, _NUMBER)
    return pc.if_else(pa.array(is_risky), pc.utf8_replace_slice(cells, 0, 0, "'"), cells) if is_risky.any() else cells


def _as_written(cells: pa.Array) -> pa.Array:
    if pa.types.is_floating(cells.type):  # a whole one keeps its point, so that it is read back as a float
        return pc.replace_substring_regex(cells.cast(TEXT), r"^(-?\d+)$", r"\1.0")
    return _inert(cells) if is_text(cells.type) else text_of(cells)


def _csv_rows(columns: list[pa.Array]) -> bytes:
    table = pa.table(list(map(_as_written, columns)), list(map(str, range(len(columns)))))
    try:
        arrow_csv.write_csv(
            table, sink := pa.BufferOutputStream(), arrow_csv.WriteOptions(include_header=False, quoting_style="none")
        )
        return sink.getvalue().to_pybytes()
    except pa.ArrowInvalid:  # some cell needs quotes, which Arrow would give to all
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(zip(*table.to_pydict().values(), strict=True))
        return text.getvalue().encode()


class Spool:
    """One rank's batches, on its own disk until it is their turn."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lengths: list[int] = []
        self._schemas: list[pa.Schema] = []

    def add(self, columns: dict[str, Any]) -> None:
        table = pa.table(columns)
        self._lengths.append(self._file.write(packed(table)))
        typed = [
            field.with_type(pa.null()) if table[field.name].null_count == len(table) else field
            for field in table.schema
        ]
        self._schemas.append(pa.schema(typed))

    def _schema(self, comm: Communicator) -> pa.Schema:
        """That holds every batch's columns."""
        with comm.together():
            own = pa.unify_schemas(self._schemas, promote_options="permissive")
        schemas = [unpacked(message).schema for message in comm.gather_bytes(packed(own.empty_table()))]
        return pa.unify_schemas(schemas, promote_options="permissive")

    def _in_order(self, comm: Communicator) -> Iterator[bytes]:
        """All ranks' batches on rank 0, and empty ones on the others."""
        self._file.seek(0)
        lengths = iter(self._lengths)
        for rank, count in enumerate(comm.notes(len(self._lengths))):
            for _ in range(count):
                own = self._file.read(next(lengths)) if rank == comm.rank else b" "
                yield comm.to_first(torch.frombuffer(bytearray(own), dtype=torch.uint8))[rank].numpy().tobytes()

    def write(self, path: PathLike | None, comm: Communicator) -> None:
        """As Parquet or CSV, by the name; or to standard output."""
        try:
            schema = self._schema(comm)
        except (pa.ArrowException, TypeError) as error:
            raise ValueError(f"The files disagree on the type of a column to keep: {error}") from error
        with self._file, ExitStack() as stack:
            with comm.together():
                write = _writer(stack, path, schema) if comm.rank == 0 else None
            for message in self._in_order(comm):
                with comm.together():
                    if write is not None and len(table := unpacked(message)):
                        write(table)


def _writer(stack: ExitStack, path: PathLike | None, schema: pa.Schema) -> Any:
    file: BinaryIO | None = None if path is None else stack.enter_context(replacing(path))
    if path is not None and {".parquet", ".pq"} & {suffix.lower() for suffix in Path(path).suffixes[-2:]}:
        writer = stack.enter_context(parquet.ParquetWriter(file, schema))

        def typed(cells: pa.ChunkedArray, kind: pa.DataType) -> Any:
            return pa.nulls(len(cells), kind) if cells.null_count == len(cells) else cells.cast(kind)

        return lambda table: writer.write_table(pa.table(list(map(typed, table.columns, schema.types)), schema=schema))

    def write_rows(columns: list[pa.Array]) -> None:
        text = _csv_rows(columns)
        sys.stdout.write(text.decode()) if file is None else file.write(text)

    write_rows([pa.array([name]) for name in schema.names])
    return lambda table: write_rows([cells.combine_chunks() for cells in table.columns])
