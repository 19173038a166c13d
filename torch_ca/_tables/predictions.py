"""Write all ranks' predictions to one file, in the order of the input, with a batch in memory at a time."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import torch

from .._comm import Communicator
from .._types import PathLike
from .levels import packed, unpacked
from .writers import table_writer


class Spool:
    """Keeps one rank's batches on its own disk, until it is their turn to be written."""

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
        """Return a schema that holds the columns of every rank's batches."""
        with comm.together():
            own = pa.unify_schemas(self._schemas, promote_options="permissive")
        schemas = [unpacked(message).schema for message in comm.gather_bytes(packed(own.empty_table()))]
        return pa.unify_schemas(schemas, promote_options="permissive")

    def _in_order(self, comm: Communicator) -> Iterator[bytes]:
        """Yield all ranks' batches on rank 0, and as many empty ones on the others."""
        self._file.seek(0)
        lengths = iter(self._lengths)
        for rank, count in enumerate(comm.notes(len(self._lengths))):
            for _ in range(count):
                own = self._file.read(next(lengths)) if rank == comm.rank else b" "
                yield comm.to_first(torch.frombuffer(bytearray(own), dtype=torch.uint8))[rank].numpy().tobytes()

    def write(self, path: PathLike | None, comm: Communicator) -> None:
        """Write all ranks' batches in the format that `path` asks for, or to standard output."""
        try:
            schema = self._schema(comm)
        except (pa.ArrowException, TypeError) as error:
            raise ValueError(f"The files disagree on the type of a column to keep: {error}") from error
        with self._file, ExitStack() as stack:
            with comm.together():
                write = stack.enter_context(table_writer(path, schema)) if comm.rank == 0 else None
            for message in self._in_order(comm):
                with comm.together():
                    if write is not None and len(table := unpacked(message)):
                        write(table)
